"""The prior of a list of cells, as a sum of terms: one for each process.

Solvers hold the N observed cells as a flat list, in the order of time. A term's states are an array
(s, q, T, c): s states at q knots and T times, for c columns. A permanent term has one time.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from pystem._arrays import Array
from pystem.parts.process import Dynamics, Knots, Points, Process, size_of, split
from pystem.solvers import dynamics as in_time
from pystem.solvers.protocols import Design, Targets

CHUNK = 2**22
"""The number of doubles in a temporary array, where work can be split."""

# So many doubles, and a few arrays like them, stay in the processor's cache.
_CACHED = 2**17
# A knot that the others explain up to this share of its variance adds nothing to them.
_EXPLAINED = 1e-12


@dataclass(frozen=True, eq=False)
class ObservationMatrix:
    """How a flat list of N cells reads a process.

    Attributes
    ----------
    time, knot : (N,) of int
    weight : (N, s)
        0 for a cell that lacks the process.
    steady
        Whether a place has the same knot and weight at all times.
    """

    process: Process
    knots: Knots
    time: Array
    knot: Array
    weight: Array
    steady: bool

    @classmethod
    def of(
        cls, process: Process, points: Points, row: Array, place: Array, time: Array
    ) -> "ObservationMatrix":
        """The cells at these places and times, whose columns that change are in `row`."""
        knots, knot, weight = process.place(points)
        steady = knot.ndim == 1 and weight.ndim == 2
        knot = knot[place] if knot.ndim == 1 else knot[row, place]
        weight = weight[place] if weight.ndim == 2 else weight[row, place]
        used = np.bincount(knot + 1, minlength=len(knots) + 1)[1:] > 0
        number = np.append(np.cumsum(used) - 1, 0)
        time = np.zeros_like(time) if process.memory_kind == "permanent" else time
        return cls(process, knots.take(np.flatnonzero(used)), time, number[knot], weight, steady)

    @classmethod
    def of_targets(cls, process: Process, targets: Targets) -> "ObservationMatrix":
        """The targets, time after time."""
        shape = len(targets.times), len(targets.points)
        row, place = np.indices(shape).reshape(2, -1)
        time = np.broadcast_to(targets.times, shape).ravel()
        return cls.of(process, targets.points, row, place, time)

    def take(self, cells: Array | slice) -> "ObservationMatrix":
        """Some of the cells, with all the knots."""
        return replace(
            self, time=self.time[cells], knot=self.knot[cells], weight=self.weight[cells]
        )

    @cached_property
    def white(self) -> bool:
        """Whether it is an independent error of each cell."""
        if not (self.process.diagonal and self.process.memory_kind == "instant"):
            return False
        slots = (self.time * len(self.knots) + self.knot)[self.weight[:, 0] != 0]
        return bool(np.bincount(slots).max(initial=0) <= 1)

    @cached_property
    def by_time(self) -> tuple[Array, sparse.csr_array]:
        """The U distinct times, and the weights (N, U s) of the states at them."""
        times, position = np.unique(self.time, return_inverse=True)
        states = self.weight.shape[1]
        index = position[:, None] * states + np.arange(states)
        return times, sparse_rows(index, self.weight, len(times) * states)

    def collect(self, matrix: Array, weighted: bool = True) -> Array:
        """Sum a symmetric matrix over the cells of each knot: (q, q), or (q,) if it is diagonal."""
        weight = self.weight if weighted else np.ones((len(self.knot), 1))
        loading = sparse_rows(self.knot[:, None], weight, len(self.knots))
        half = loading.T @ matrix
        if self.process.diagonal:
            own = half[self.knot, np.arange(len(self.knot))] * weight[:, 0]
            return np.bincount(self.knot, own, len(self.knots))
        return np.asarray(loading.T @ half.T)


class Cells:
    """The flagged cells of a design as a flat list, and how they read each process."""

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
        """Each process at its own entries of `theta`."""
        own = split(self.design.processes, np.array(theta, dtype=float))
        return [Term(*pair, len(self.flags)) for pair in zip(self.matrices, own, strict=True)]

    def table(self, values: Array, gap: float = 0.0) -> Array:
        """Flat values (N, ...) as (T, n, ...)."""
        table = np.full(self.flags.shape + values.shape[1:], gap)
        table[self.flags] = values
        return table


class Gradient(NamedTuple):
    """The derivative of a number in the matrices of a term.

    `first` and `later` are for the covariance of the first states and of the later shocks. They are
    (s, s, q, q), or (s, s, q) for a diagonal process. `transition` is (s, s).
    """

    first: Array
    later: Array
    transition: Array


class PivotedFactor:
    """A factor R, (q, rank), of a covariance that may be singular: R R' is the covariance.

    Rounding is judged against `variances`, which are the covariance's own by default.
    """

    def __init__(self, cov: Array, variances: Array | None = None) -> None:
        scale = np.sqrt(cov.diagonal() if variances is None else variances)
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        factor, order, rank = np.zeros((len(cov), 0)), np.arange(1, len(cov) + 1), 0
        if scale.any():
            scaled = cov * np.outer(inverse, inverse)
            factor, order, rank, _ = lapack.dpstrf(scaled.T, _EXPLAINED, lower=1, overwrite_a=1)
        self.pivots = order[:rank] - 1
        self.factor = np.empty((len(cov), rank))
        self.factor[order - 1] = np.tril(factor[:, :rank]) * scale[order - 1, None]
        self._triangle = self.factor[self.pivots]

    def whiten(self, cross: Array) -> Array:
        """The loadings (m, rank) on the factors of m values with these covariances (m, q)."""
        return self._solve(cross[:, self.pivots], "N")

    def weights(self, loadings: Array) -> Array:
        """The combinations (m, q) of the knots that have these loadings on the factors."""
        weights = np.zeros((len(loadings), len(self.factor)))
        weights[:, self.pivots] = self._solve(loadings, "T")
        return weights

    def _solve(self, rows: Array, trans: str) -> Array:
        if not rows.size:
            return rows
        solved = solve_triangular(self._triangle, rows.T, trans, lower=True, check_finite=False)
        return np.asarray(solved.T)


class Term:
    """One process at given parameters, as the cells of `reading` see it over `times` times."""

    def __init__(self, reading: ObservationMatrix, theta: Array, times: int) -> None:
        self.matrix, self.theta, self.process = reading, theta, reading.process
        self.knots, self.dynamics = reading.knots, self.process.dynamics(theta)
        self.moves = self.process.memory_kind == "dynamic"
        times = 1 if self.process.memory_kind == "permanent" else times
        self.shape = (reading.weight.shape[1], len(self.knots), times)

    @cached_property
    def cov(self) -> Array:
        """The covariance of the knots: (q, q), or its diagonal for a diagonal process."""
        if self.process.diagonal:
            return self.process.variances(self.theta, self.knots)
        return self.process.cov(self.theta, self.knots, self.knots)

    @cached_property
    def cov_derivatives(self) -> Mapping[int, Array]:
        """The derivatives of `cov`."""
        slopes = (
            self.process.variance_derivatives
            if self.process.diagonal
            else self.process.cov_derivatives
        )
        return slopes(self.theta, self.knots)

    @cached_property
    def dynamics_derivatives(self) -> Mapping[int, Dynamics]:
        """The derivatives of `dynamics`."""
        return self.process.dynamics_derivatives(self.theta)

    @cached_property
    def root(self) -> PivotedFactor:
        """A factor of the knots' covariance."""
        return PivotedFactor(self.between(self.knots, self.knots))

    @cached_property
    def loading(self) -> sparse.csr_array:
        """The matrix that takes flattened states to the cells."""
        reading, (states, knots, times) = self.matrix, self.shape
        index = (np.arange(states) * knots + reading.knot[:, None]) * times + reading.time[:, None]
        return sparse_rows(index, reading.weight, states * knots * times)

    @cached_property
    def _gathering(self) -> sparse.csc_array:
        return self.loading.T

    def between(self, ours: Knots, theirs: Knots) -> Array:
        """The covariances of two sets of knots."""
        if ours is theirs is self.knots:
            return np.diag(self.cov) if self.process.diagonal else self.cov
        if not len(ours) or not len(theirs):
            return np.zeros((len(ours), len(theirs)))
        return self.process.cov(self.theta, ours, theirs)

    def interpolation(self, knots: Knots) -> tuple[Array, Array]:
        """The kriging weights (m, q) of other knots, and their covariances (m, q) with ours."""
        cross = self.between(knots, self.knots)
        if self.process.diagonal:
            return np.divide(cross, self.cov, out=np.zeros_like(cross), where=self.cov > 0), cross
        return self.root.weights(self.root.whiten(cross)), cross

    def mean(self, cells: ObservationMatrix) -> Array:
        """The prior mean of cells."""
        if not self.dynamics.first_mean.any():
            return np.zeros(len(cells.time))
        return _mean(cells, self.dynamics)

    def variances(self, cells: ObservationMatrix) -> Array:
        """The prior variances of cells."""
        if not len(cells.knots):
            return np.zeros(len(cells.time))
        in_space = self.process.variances(self.theta, cells.knots)[cells.knot]
        return np.asarray(in_space * self.variances_in_time(cells))

    def variances_in_time(self, cells: ObservationMatrix) -> Array:
        """The prior variances that cells would have if their knots' variances were 1."""
        if not self.moves:
            return cells.weight[:, 0] ** 2
        covs = in_time.marginals(self.dynamics, cells.time)
        return np.asarray(np.einsum("ia,iab,ib->i", cells.weight, covs, cells.weight))

    def in_space(
        self, ours: ObservationMatrix, theirs: ObservationMatrix, cov: Array | None = None
    ) -> Array:
        """The covariances of two lists of cells' knots. `cov` is `between` them, if it is known."""
        cov = self.between(ours.knots, theirs.knots) if cov is None else cov
        if not cov.size:
            return np.zeros((len(ours.knot), len(theirs.knot)))
        for axis, knot in enumerate([ours.knot, theirs.knot]):
            if not np.array_equal(knot, np.arange(cov.shape[axis])):
                cov = cov.take(knot, axis)
        return cov

    def in_time(self, ours: ObservationMatrix, theirs: ObservationMatrix) -> Array:
        """The factor of two lists of cells' covariances that their times and weights give."""
        (first, left), (second, right) = ours.by_time, theirs.by_time
        return np.asarray(left @ (right @ in_time.kernel(self.dynamics, second, first)).T)

    def covariance(
        self, ours: ObservationMatrix, theirs: ObservationMatrix, cov: Array | None = None
    ) -> Array:
        """The prior covariances of two lists of cells. `cov` is as in `in_space`."""
        product = self.in_time(ours, theirs)
        product *= self.in_space(ours, theirs, cov)
        return product

    def at_once(self, cells: ObservationMatrix) -> Array:
        """The covariances of cells of one time, for a term that does not move."""
        weight = cells.weight[:, 0]
        if self.process.diagonal:
            in_space = np.equal.outer(cells.knot, cells.knot) * self.cov[cells.knot]
        else:
            in_space = self.in_space(cells, cells)
        return np.asarray(in_space * np.outer(weight, weight))

    def gather(self, columns: Array) -> Array:
        """Weighted sums of columns (N, c) over the cells of each state."""
        return np.asarray(self._gathering @ columns).reshape(*self.shape, columns.shape[1])

    def scatter(self, states: Array) -> Array:
        """What the cells read of these states, (N, c)."""
        return np.asarray(self.loading @ states.reshape(self.loading.shape[1], states.shape[-1]))

    def times_kernel(self, states: Array) -> Array:
        """The covariance in time, times states."""
        return in_time.times_kernel(self.dynamics, states) if self.moves else states

    def smooth(self, columns: Array, times: Array) -> Array:
        """The covariance of the states at these times with the cells, times columns (N, c)."""
        last = self.shape[2] - 1
        result = np.empty((*self.shape[:2], len(times), columns.shape[1]))
        for some in self._chunks(columns):
            states = self.times_kernel(self.gather(columns[:, some]))
            result[..., some] = times_cov(self.cov, states[:, :, np.minimum(times, last)])
        if (ahead := times > last).any():
            lags = times[ahead] - last
            moves = in_time.powers(self.dynamics.transition, lags.max() + 1)[lags]
            result[:, :, ahead] = np.einsum("tab,bqtc->aqtc", moves, result[:, :, ahead])
        return result

    def derivatives_times(self, columns: Array) -> Iterator[tuple[int, Array]]:
        """The derivatives of the cells' covariance times columns (N, c), by position in theta.

        A position comes twice if its parameter acts both in space and in time.
        """
        gathered = self.gather(columns)
        states = self.times_kernel(gathered)
        for position, slope in self.cov_derivatives.items():
            yield position, self.scatter(times_cov(slope, states))
        for position, change in self.dynamics_derivatives.items():
            product = partial(in_time.times_kernel, states=gathered)
            moved = in_time.derivative(product, self.dynamics, change)
            yield position, self.scatter(times_cov(self.cov, moved))

    def mean_derivatives(self) -> dict[int, Array]:
        """The derivatives of the cells' mean, by position in theta, but for those that are 0."""
        return {
            position: in_time.derivative(partial(_mean, self.matrix), self.dynamics, change)
            for position, change in self.dynamics_derivatives.items()
            if change.first_mean.any() or self.dynamics.first_mean.any()
        }

    def square_derivatives(self, columns: Array) -> Array:
        """The derivative in theta of Σ a' C a over columns a, with C the cells' covariance.

        That sum is Σ r' Q r over the times, with Q the covariance of a time's shocks and r as in
        `sums_back`. So one pass from the last time on, a few times at once, gives all its slopes.
        """
        slopes, total = np.zeros(len(self.theta)), np.zeros(())
        changes = [change.transition for change in self.dynamics_derivatives.values()]
        pieces = self._gather_back(columns)
        if self.moves:
            pieces = in_time.sums_back(self.dynamics.transition, changes, pieces)
        for piece in pieces:
            sums, *moved = piece.swapaxes(0, 1)
            total = total + self._squares(sums)
            if moved:
                spread = self.cov[:, None] * sums if self.process.diagonal else self.cov @ sums
            for position, change in zip(self.dynamics_derivatives, moved, strict=True):
                slopes[position] += 2 * np.vdot(self.dynamics.shock_cov, _dots(spread, change))
        start = self.dynamics.first_cov - self.dynamics.shock_cov
        for position, change in zip(self.dynamics_derivatives, moved, strict=True):
            slopes[position] += 2 * np.vdot(start, _dots(spread[:1], change[:1]))
        first = self._squares(sums[:1])
        return slopes + self.chain(Gradient(first, total - first, 0 * self.dynamics.transition))

    def _gather_back(self, columns: Array) -> Iterator[Array]:
        """What `gather` gives, as pieces (times, 1, s, q, c) from the last times on."""
        reading, (count, knots, times) = self.matrix, self.shape
        for span in reversed(slices(times, _CACHED // (count * knots * columns.shape[1]))):
            cells = slice(*np.searchsorted(reading.time, [span.start, span.stop]))
            state = (reading.time[cells, None] - span.start) * count + np.arange(count)
            size = (span.stop - span.start) * count * knots
            reads = sparse_rows(
                state * knots + reading.knot[cells, None], reading.weight[cells], size
            )
            yield (reads.T @ columns[cells]).reshape(-1, 1, count, knots, columns.shape[1])

    def chain(self, gradient: Gradient) -> Array:
        """The derivative in theta, from that in the term's matrices."""
        first, later, transition = gradient
        in_cov = np.tensordot(self.dynamics.first_cov, first)
        slopes = self.chain_cov(in_cov + np.tensordot(self.dynamics.shock_cov, later))
        first, later = (np.tensordot(x, self.cov, self.cov.ndim) for x in (first, later))
        for position, change in self.dynamics_derivatives.items():
            products = first * change.first_cov + later * change.shock_cov
            slopes[position] += np.sum(products + transition * change.transition)
        return slopes

    def chain_cov(self, gradient: Array) -> Array:
        """The derivative in theta, from that in `cov`."""
        slopes = np.zeros(size_of(self.process))
        for position, slope in self.cov_derivatives.items():
            slopes[position] = np.vdot(gradient, slope)
        return slopes

    def _squares(self, states: Array) -> Array:
        """Σ x x' over the times and columns of states (times, s, q, c), as in `Gradient`."""
        count, knots = self.shape[:2]
        if self.process.diagonal:
            return np.asarray(np.vecdot(states[:, :, None], states[:, None]).sum(axis=0))
        rows = states.transpose(1, 2, 0, 3).reshape(count * knots, -1)
        return np.asarray(rows @ rows.T).reshape(count, knots, count, knots).swapaxes(1, 2)

    def _chunks(self, columns: Array) -> list[slice]:
        return slices(columns.shape[1], 4 * CHUNK // max(1, self.loading.shape[1]))


def times_cov(cov: Array, states: Array) -> Array:
    """A matrix (m, q) over the knots, or a diagonal (q,), times states (s, q, T, c)."""
    if cov.ndim == 1:
        return np.asarray(cov[:, None, None] * states)
    count, knots, times, columns = states.shape
    product = cov @ states.reshape(count, knots, times * columns)
    return np.asarray(product).reshape(count, len(cov), times, columns)


def sparse_rows(index: Array, weight: Array, width: int) -> sparse.csr_array:
    """The sparse matrix whose rows have these weights (N, J) in these columns."""
    if not width:
        return sparse.csr_array((len(index), 0))
    starts = np.arange(len(index) + 1) * index.shape[1]
    return sparse.csr_array((weight.ravel(), index.ravel(), starts), (len(index), width))


def slices(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size`, and at least one, that cover `count` items."""
    size = max(1, size)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def wanted(terms: Sequence[Term], targets: Targets) -> list[Term]:
    """The terms that the targets include."""
    if targets.only is None:
        return [term for term in terms if not term.process.measurement]
    return [term for term in terms if term.process.name in targets.only]


def _dots(left: Array, right: Array) -> Array:
    """The inner products (s, s) of two arrays of states (times, s, q, c)."""
    left, right = (x.reshape(*x.shape[:2], -1) for x in (left, right))
    return np.asarray(np.vecdot(left[:, :, None], right[:, None]).sum(axis=0))


def _mean(cells: ObservationMatrix, dynamics: Dynamics) -> Array:
    return np.asarray((cells.weight * in_time.means(dynamics, cells.time)).sum(axis=1))
