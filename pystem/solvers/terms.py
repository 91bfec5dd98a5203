"""The prior of a list of cells, as a sum of terms: one for each process.

A term's states x have the covariance K ⊗ S, with K that in time and S that between the knots. The
cells read them through the observation matrix Z, so the term adds C = Z (K ⊗ S) Z' to the cells'
covariance. An array of states is (s, q, T, c): s states at q knots and T times, in c columns. A
process whose states never change has T = 1.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from pystem._arrays import Array
from pystem.linalg.chunks import CHUNK, slices
from pystem.linalg.operators import CovarianceOperator, DenseCovariance, DiagonalCovariance
from pystem.linalg.sparse import Sparse
from pystem.parts.process import Knots, Points, Process, is_timeless, split
from pystem.solvers.dynamics import MarkovChain, Timeline
from pystem.solvers.observation import ObservationMatrix
from pystem.solvers.protocols import Design, Targets


class Cells:
    """The cells of a design that are true in `flags`, (T, n), as a flat list in the order of time.

    Attributes
    ----------
    time, place : (N,) of int
        Each cell's row and column.
    bounds : (T + 1,) of int
        Time t has the cells from ``bounds[t]`` up to ``bounds[t + 1]``.
    exog : (N, k)
    matrices
        The observation matrix of each process.
    """

    def __init__(self, design: Design, flags: Array) -> None:
        self.design, self.flags = design, flags
        self.time, self.place = np.nonzero(flags)
        self.bounds = np.searchsorted(self.time, np.arange(len(flags) + 1))
        self.exog = design.exog[flags]
        self.matrices = [
            ObservationMatrix.of(process, design.points, self.time, self.place, self.time)
            for process in design.processes
        ]

    def __len__(self) -> int:
        return len(self.time)

    def terms(self, theta: Array) -> list["Term"]:
        """A term for each process, at its own entries of `theta`."""
        own, timeline = split(self.design.processes, np.array(theta, float)), self.design.timeline
        return [Term(*pair, timeline) for pair in zip(self.matrices, own, strict=True)]

    def table(self, values: Array, gap: float = 0.0) -> Array:
        """Values (N, ...) of the cells as a table (T, n, ...), with `gap` in all other cells."""
        table = np.full(self.flags.shape + values.shape[1:], gap)
        table[self.flags] = values
        return table


class Term:
    """One process at the parameters `theta`, as the cells of an observation `matrix` see it.

    Attributes
    ----------
    moves
        Whether its states carry over from one time to the next, and change.
    shape
        (s, q, T) of its states.
    """

    def __init__(self, matrix: ObservationMatrix, theta: Array, timeline: Timeline) -> None:
        self.matrix, self.theta, self.timeline = matrix.at(theta), theta, timeline
        self.process, self.knots = matrix.process, matrix.knots
        self.moves = self.process.memory_kind == "dynamic"
        times = 1 if is_timeless(self.process) else timeline.count
        self.shape = (matrix.weight.shape[1], len(self.knots), times)

    @classmethod
    def of_table(cls, process: Process, theta: Array, points: Points, timeline: Timeline) -> "Term":
        """The term whose cells are all the points at all the data's times, time after time."""
        times = np.arange(timeline.count)[:, None]
        matrix = ObservationMatrix.of_table(process, points, times, timeline.at(times))
        return cls(matrix, theta, timeline)

    def matrix_of(self, targets: Targets) -> ObservationMatrix:
        """The observation matrix of the targets, time after time."""
        when = targets.times, self.timeline.at(targets.times)
        return ObservationMatrix.of_table(self.process, targets.points, *when).at(self.theta)

    # In space

    @cached_property
    def cov(self) -> CovarianceOperator:
        """S, the covariance of the knots."""
        if self.process.diagonal:
            return DiagonalCovariance(self.process.variances(self.theta, self.knots))
        return DenseCovariance(self.process.cov(self.theta, self.knots, self.knots))

    @cached_property
    def cov_derivatives(self) -> Mapping[int, Array]:
        """The derivatives of ``cov.values``, by position in `theta`."""
        if self.process.diagonal:
            return self.process.variance_derivatives(self.theta, self.knots)
        return self.process.cov_derivatives(self.theta, self.knots)

    def between(self, ours: Knots, theirs: Knots) -> Array:
        """The covariances (len(ours), len(theirs)) of two sets of knots."""
        if ours is theirs is self.knots:
            return self.cov.dense()
        if not len(ours) or not len(theirs):
            return np.zeros((len(ours), len(theirs)))
        return self.process.cov(self.theta, ours, theirs)

    def interpolation(self, knots: Knots) -> tuple[Array, Array]:
        """The kriging weights (m, q) of m other knots on ours, and their covariances with ours."""
        cross = self.between(knots, self.knots)
        return self.cov.kriging_weights(cross), cross

    # In time

    @cached_property
    def chain(self) -> MarkovChain:
        """The dynamics of one knot's states over the data's times."""
        return self._chain(self.timeline.count)

    @cached_property
    def chain_derivatives(self) -> Mapping[int, MarkovChain]:
        """The derivatives of `chain`'s arrays, by position in `theta`."""
        lengths, step = self.timeline.steps(self.timeline.count)
        found = [self.process.dynamics_derivatives(self.theta, length) for length in lengths]
        return {i: MarkovChain.of([each[i] for each in found], step, 0.0) for i in found[0]}

    def chain_for(self, times: Array) -> MarkovChain:
        """`chain`, made longer if any of these times lies beyond the data."""
        count = int(times.max(initial=0)) + 1
        return self.chain if count <= self.timeline.count else self._chain(count)

    def _chain(self, count: int) -> MarkovChain:
        lengths, step = self.timeline.steps(count)
        return MarkovChain.of([self.process.dynamics(self.theta, each) for each in lengths], step)

    # The prior of cells

    def mean(self, cells: ObservationMatrix, chain: MarkovChain | None = None) -> Array:
        """The prior means (N,) of cells, under the term's own dynamics or those of `chain`."""
        if chain is None:
            if not (self.moves and self.chain.start.any()):
                return np.zeros(len(cells))
            chain = self.chain_for(cells.time)
        mean = (cells.weight * chain.means.take(cells.time, 0)).sum(axis=1)
        return np.asarray(mean if cells.basis is None else mean * cells.basis.sum(axis=1))

    def variances(self, cells: ObservationMatrix) -> Array:
        """The prior variances (N,) of cells."""
        knot, basis = cells.knot, cells.basis
        if not len(cells.knots):
            return np.zeros(len(cells))
        if basis is None or knot.shape[1] == 1:
            in_space = self.process.variances(self.theta, cells.knots)[knot[:, 0]]
            in_space = in_space if basis is None else in_space * basis[:, 0] ** 2
        else:
            cov, pairs = self.between(cells.knots, cells.knots), zip(knot.T, basis.T, strict=True)
            in_space = np.sum([b * np.vecdot(cov[k[:, None], knot], basis) for k, b in pairs], 0)
        if not self.moves:
            return np.asarray(in_space * cells.weight[:, 0] ** 2)
        covs = self.chain_for(cells.time).marginals[1].take(cells.time, 0)
        return np.asarray(in_space * np.einsum("ia,iab,ib->i", cells.weight, covs, cells.weight))

    def covariance(
        self, ours: ObservationMatrix, theirs: ObservationMatrix, cov: Array | None = None
    ) -> Array:
        """The prior covariances of two lists of cells: `in_time` times `in_space`, by element."""
        product = self.in_time(ours, theirs)
        product *= self.in_space(ours, theirs, cov)
        return product

    def in_space(
        self, ours: ObservationMatrix, theirs: ObservationMatrix, cov: Array | None = None
    ) -> Array:
        """B S B' for two lists of cells. `cov` is S between their knots, if that is at hand."""
        cov = self.between(ours.knots, theirs.knots) if cov is None else cov
        if not cov.size:
            return np.zeros((len(ours), len(theirs)))
        if ours.basis is not None or theirs.basis is not None:
            return ours.combine(theirs.combine(cov.T).T)
        for axis, knot in enumerate([ours.knot[:, 0], theirs.knot[:, 0]]):
            if not np.array_equal(knot, np.arange(cov.shape[axis])):
                cov = cov.take(knot, axis)
        return cov

    def in_time(self, ours: ObservationMatrix, theirs: ObservationMatrix) -> Array:
        """The covariances that two lists of cells would have if all read one knot, with S = 1."""
        (first, left), (second, right) = ours.by_time, theirs.by_time
        if not self.moves:
            return np.asarray(left @ (right @ np.equal.outer(second, first)).T)
        cov = self.chain_for(np.append(first, second)).cov(second, first)
        return np.asarray(left @ (right @ cov).T)

    def at_once(self, cells: ObservationMatrix) -> Array:
        """The covariances (n, n) of n cells of one time, for a term that does not move."""
        if self.process.diagonal and cells.basis is None:  # There may be far more knots than cells.
            in_space = (cells.knot == cells.knot.T) * self.cov.values[cells.knot]
        else:
            in_space = self.in_space(cells, cells)
        return np.asarray(in_space * (cells.weight * cells.weight.T))

    # Products with Z and with K ⊗ S

    @cached_property
    def loading(self) -> Sparse:
        """Z, (N, s q T), which takes flattened states to the term's own cells."""
        return self.matrix.sparse(self.shape[2])

    @cached_property
    def _gathering(self) -> Sparse:
        return self.loading.T

    def gather(self, columns: Array) -> Array:
        """Z' times columns (N, c), as states."""
        return np.asarray(self._gathering @ columns).reshape(*self.shape, columns.shape[1])

    def scatter(self, states: Array) -> Array:
        """Z times states, (N, c)."""
        return np.asarray(self.loading @ states.reshape(self.loading.shape[1], states.shape[-1]))

    def time_cov_times(self, states: Array) -> Array:
        """K times states, which may go on beyond the data's times."""
        if not self.moves:
            return states
        return self.chain_for(np.array(states.shape[2] - 1)).cov_times(states)

    def cov_times(self, columns: Array) -> Array:
        """C times columns (N, c)."""
        return self.scatter(over_knots(self.cov, self.time_cov_times(self.gather(columns))))

    def smooth(self, columns: Array, times: Array) -> Array:
        """Cov(states at these times, cells) times columns (N, c), as states (s, q, len(times), c).

        For the column Σ⁻¹ r, that is what the data add to the states' prior mean.
        """
        ahead = max(0, int(times.max(initial=0)) + 1 - self.shape[2])
        result = np.empty((*self.shape[:2], len(times), columns.shape[1]))
        size = self.shape[0] * self.shape[1] * (self.shape[2] + ahead)
        for some in slices(columns.shape[1], 4 * CHUNK // max(1, size)):
            states = self.gather(columns[:, some])
            states = np.pad(states, [(0, 0), (0, 0), (0, ahead), (0, 0)]) if ahead else states
            result[..., some] = over_knots(self.cov, self.time_cov_times(states)[:, :, times])
        return result


def over_knots(matrix: CovarianceOperator, states: Array) -> Array:
    """A matrix (m, q) over the knots times states (s, q, T, c): the result is (s, m, T, c)."""
    count, knots, times, columns = states.shape
    product = matrix.times(states.reshape(count, knots, times * columns))
    return product.reshape(count, product.shape[1], times, columns)


def wanted(terms: Sequence[Term], targets: Targets) -> list[Term]:
    """The terms that the targets include: those they name, or all but measurement errors."""
    if targets.only is None:
        return [term for term in terms if not term.process.measurement]
    return [term for term in terms if term.process.name in targets.only]
