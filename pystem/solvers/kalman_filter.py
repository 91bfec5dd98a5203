"""The Kalman filter and smoother, on arrays. The model has p states x, and n_t cells at time t:

    y_t = Z_t x_t + e_t,        e_t ~ N(0, R_t),
    x_t = T_t x_{t-1} + w_t,    w_t ~ N(0, Q_t),    from x_{-1} = 0.

With P_t the covariance of x_t given the earlier data, the filter computes

    P_t = T_t (P_{t-1} - G_{t-1}' G_{t-1}) T_t' + Q_t,
    L_t L_t' = F_t = Z_t P_t Z_t' + R_t,        G_t = L_t⁻¹ Z_t P_t.

These do not depend on the data, so they run once. They amount to a factor W of the inverse of the
cells' covariance, Σ⁻¹ = W' W. Any columns are multiplied by W in a forward pass, and by W' in a
backward pass (de Jong, "Smoothing and interpolation with the state-space model").

BLAS works in place on the transposes of C-ordered arrays, which are in Fortran's order.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property, lru_cache, partial
from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.linalg.blas import dgemm, dtrmm
from scipy.linalg.lapack import dpotrf, dtrtri

from pystem._arrays import Array
from pystem.linalg.chunks import CHUNK
from pystem.linalg.sparse import Sparse
from pystem.linalg.stacks import is_diagonal
from pystem.solvers.dynamics import MarkovChain
from pystem.solvers.observation import ObservationMatrix
from pystem.solvers.recycling import recycled

KEPT = 2**24
"""The number of doubles up to which every time's covariance is kept, and not only checkpoints."""

# A covariance has settled when a step changes it by less than this, relative to its diagonal.
_SETTLED = 1e-13


class Observations:
    """The sparse matrices Z_t, from those of several processes, whose states are set end to end.

    Attributes
    ----------
    bounds
        Time t has the cells from ``bounds[t]`` up to ``bounds[t + 1]``.
    size, ranges
        The number p of states, and where each process's lie among them.
    index, weight : (N, entries)
        The columns and the values of each cell's row.
    """

    def __init__(self, matrices: Sequence[ObservationMatrix], bounds: Array) -> None:
        self.bounds: list[int] = bounds.tolist()
        self.size, self.ranges = 0, []
        index, weight = [np.zeros((bounds[-1], 0), int)], [np.zeros((bounds[-1], 0))]
        for matrix in matrices:
            columns, values = matrix.entries(np.flatnonzero(matrix.weight.any(axis=0)))
            index.append(self.size + columns)
            weight.append(values)
            self.ranges.append(
                slice(self.size, self.size + len(matrix.knots) * matrix.weight.shape[1])
            )
            self.size = self.ranges[-1].stop
        self.index = np.ascontiguousarray(np.hstack(index), np.int32)
        self.weight = np.ascontiguousarray(np.hstack(weight))

    def each(self, backward: bool = False) -> Iterator[tuple[int, slice, Sparse]]:
        """For each time: the time, the slice of its cells, and Z_t; `backward`, Z_t' in reverse.

        A matrix is valid only until the next one comes, since making one costs more than a product.
        """
        made: dict[int, Sparse] = {}
        width, times = self.index.shape[1], range(len(self.bounds) - 1)
        index, weight = self.index.ravel(), self.weight.ravel()
        for time in reversed(times) if backward else times:
            start, stop = self.bounds[time], self.bounds[time + 1]
            entries = slice(start * width, stop * width)
            if (matrix := made.get(count := stop - start)) is None:
                matrix = made[count] = copy(_blank(count, width, self.size, backward))
            matrix.data, matrix.indices = weight[entries], index[entries]
            yield time, slice(start, stop), matrix


@lru_cache(1024)
def _blank(count: int, width: int, size: int, transposed: bool) -> Sparse:
    """A sparse matrix (count, size) with room for `width` entries in each row."""
    starts, index = np.arange(count + 1, dtype=np.int32) * width, np.zeros(count * width, np.int32)
    matrix = sparse.csr_array((np.zeros(len(index)), index, starts), (count, size))
    return matrix.T if transposed else matrix


class StateEquation:
    """T_t and Q_t, for processes whose states are set end to end.

    Process i has the transition A ⊗ I and the shocks Q ⊗ S, with A and Q from ``chains[i]``, and S
    ``knot_covs[i]``. Times that have the same number in `step`, (T,), share their matrices.

    Attributes
    ----------
    start : (p,)
        The mean of the first states.
    """

    def __init__(
        self, chains: Sequence[MarkovChain], knot_covs: Sequence[Array], step: Array
    ) -> None:
        self._chains, self._knot_covs, self.step = chains, knot_covs, step.tolist()
        counts = [len(cov) for cov in knot_covs]
        sizes = [len(chain.start) for chain in chains]
        # For each of the p states: its number among all the chains' states, and among all knots.
        self._state = np.arange(sum(sizes)).repeat(np.repeat(counts, sizes).astype(int))
        knots = np.split(np.arange(sum(counts)), np.cumsum(counts, dtype=int))
        self._knot = np.concatenate([knots[-1], *map(np.tile, knots, sizes)])
        self.start = np.concatenate([[], *(chain.start for chain in chains)])[self._state]
        self._made: dict[int, Transition] = {}

    def joined(self, in_time: Iterable[Array]) -> Array:
        """The covariance (p, p) of the states, from each process's covariance (s, s) in time."""
        cov, first = np.zeros((len(self.start),) * 2), 0
        for own, in_space in zip(in_time, self._knot_covs, strict=True):
            last = first + len(own) * len(in_space)
            product = own[:, None, :, None] * in_space[:, None]
            cov[first:last, first:last], first = product.reshape(last - first, -1), last
        return cov

    def into(self, time: int) -> "Transition":
        """The matrices that lead to a time. Nothing follows the last time, so any serve there."""
        step = self.step[time if time < len(self.step) else -1]
        if step not in self._made:
            if len(self._made) * len(self.start) ** 2 > CHUNK:
                self._made.clear()
            moves = block_diag(np.zeros((0, 0)), *(c.transitions[step] for c in self._chains))
            shocks = partial(self.joined, [chain.shocks[step] for chain in self._chains])
            if is_diagonal(moves):
                self._made[step] = Transition(moves.diagonal()[self._state], shocks)
            else:
                rows, columns = self._same_knot
                entries = moves[self._state[rows], self._state[columns]], (rows, columns)
                self._made[step] = Transition(sparse.csr_array(entries), shocks)
        return self._made[step]

    @cached_property
    def _same_knot(self) -> tuple[Array, ...]:
        return np.nonzero(self._knot[:, None] == self._knot)


class Transition:
    """One step of the states: T, as a sparse matrix or as its diagonal, and a source of Q."""

    def __init__(self, matrix: Sparse, shock: Callable[[], Array]) -> None:
        self._matrix: Sparse = None if matrix.ndim == 1 else matrix
        self._shock = shock
        if self._matrix is None:
            self._factors = matrix[:, None]
        else:
            self._transposed = self._matrix.T.tocsr()

    @cached_property
    def shock(self) -> Array:
        """Q, (p, p)."""
        return self._shock()

    @cached_property
    def _outer(self) -> Array:
        return np.asarray(self._factors * self._factors.T)

    def times(self, states: Array, transposed: bool = False) -> Array:
        """T or T' times states (p, c), which it may overwrite."""
        if self._matrix is None:
            states *= self._factors
            return states
        return np.asarray((self._transposed if transposed else self._matrix) @ states)

    def predict(self, cov: Array, out: Array) -> None:
        """Write T cov T' + Q into `out`."""
        if self._matrix is None:
            np.multiply(cov, self._outer, out=out)
        else:
            out[:] = self._matrix @ (self._matrix @ cov).T
        out += self.shock

    def back(self, precision: Array) -> tuple[Array, Array]:
        """The pair N T and T' N T, for a symmetric `precision` N, (p, p)."""
        if self._matrix is None:
            return precision * self._factors.T, precision * self._outer
        half = np.ascontiguousarray((self._transposed @ precision).T)
        return half, self._transposed @ half


class Step(NamedTuple):
    """One time's L⁻¹, (n, n) in Fortran's order, and its gain G, (n, p)."""

    whitener: Array
    gain: Array


class Smoothed(NamedTuple):
    """What the backward pass knows at a time. N is the information of a time and all later ones.

    Attributes
    ----------
    filtered
        The covariance of the states given the data so far.
    ahead, later
        N T and T' N T, with the next time's N.
    cross
        F⁻¹ Z P times `later`, (n, p).
    precision
        The block of Σ⁻¹ for this time's cells.
    information
        This time's N.
    """

    filtered: Array
    ahead: Array
    later: Array
    cross: Array
    precision: Array
    information: Array


class Filter:
    """The factor W of Σ⁻¹ = W' W. Building it runs the recursion for the covariances.

    It raises LinAlgError if an F_t is not positive definite. Once P_t has settled, times that
    repeat the one before share its `Step`.

    Parameters
    ----------
    add_errors
        Adds R_t to a matrix in place, given the slice of that time's cells.
    repeats : (T,) of bool
        Whether a time has the same Z and R as the time before.
    """

    def __init__(
        self,
        equation: StateEquation,
        observations: Observations,
        add_errors: Callable[[Array, slice], None],
        repeats: Array,
    ) -> None:
        self.equation, self.observations = equation, observations
        repeats = repeats & (np.diff(equation.step, prepend=-1) == 0)
        size, times, counts = observations.size, len(repeats), np.diff(observations.bounds)
        self._stride = 1 if times * size**2 <= KEPT else isqrt(times)
        self.steps: list[Step] = []
        self._checkpoints: list[Array] = []
        self.scales = np.empty(counts.sum())
        """The diagonal of each L⁻¹."""
        # Large blocks come in huge pages, and the pages that settled times skip cost nothing.
        gains, squares = recycled(counts.sum(), size), recycled(int(counts @ counts))
        kept, spare = recycled(-(-times // self._stride), size, size), np.empty((2, size, size))
        cov, settled, used = np.zeros((size, size)), False, 0
        for time, cells, reads in observations.each():
            if not (settled and repeats[time]):
                last, count = cov, cells.stop - cells.start
                if time % self._stride:
                    cov = spare[1] if np.may_share_memory(last, spare[0]) else spare[0]
                else:
                    cov = kept[time // self._stride]
                (transition := equation.into(time)).predict(last, cov)
                whitener = squares[used : used + count**2].reshape(count, count)
                step, used = Step(whitener.T, gains[cells]), used + count**2
                if count:
                    step.gain[:] = reads @ cov
                    whitener[:] = reads @ step.gain.T
                    add_errors(whitener, cells)
                    if dpotrf(step.whitener, 1, 1, 1)[1] or dtrtri(step.whitener, 1, 0, 1)[1]:
                        raise np.linalg.LinAlgError("not positive definite")
                    _triangular(step.whitener, step.gain)
                    cov -= step.gain.T @ step.gain  # NumPy computes one triangle.
                settled = repeats[time] and _close(cov, last, transition.shock.diagonal())
            elif not time % self._stride and np.may_share_memory(cov, spare):
                cov = cov.copy()
            self.steps.append(step)
            self.scales[cells] = step.whitener.diagonal()
            if not time % self._stride:
                self._checkpoints.append(cov)

    def whiten(self, columns: Array, with_mean: int | None = None) -> Array:
        """W times C-ordered columns (N, c), in place: each time's errors L⁻¹ (y - Z E[x | past]).

        For the column `with_mean` the states start from their first mean, and for the others from
        0. That removes the prior mean without forming it, which would cancel digits if it grows.
        """
        states = np.zeros((self.observations.size, columns.shape[1]))
        if with_mean is not None:
            states[:, with_mean] = self.equation.start
        for time, cells, reads in self.observations.each():
            if (errors := columns[cells]).size:
                whitener, gain = self.steps[time]
                errors -= reads @ states
                _triangular(whitener, errors)
                _add_product(states, 1.0, gain, errors, True)
            states = self.equation.into(time + 1).times(states)
        return columns

    def unwhiten(self, columns: Array) -> Array:
        """W' times columns (N, c), in place. After `whiten`, that makes Σ⁻¹ times the columns."""
        states = np.zeros((self.observations.size, columns.shape[1]))
        for time, cells, gathers in self.observations.each(backward=True):
            if (errors := columns[cells]).size:
                whitener, gain = self.steps[time]
                _add_product(errors, -1.0, gain, states)
                _triangular(whitener, errors, True)
                states += gathers @ errors
            states = self.equation.into(time).times(states, True)
        return columns

    def predictions(self, whitened: Array) -> Iterator[tuple[Array, Array]]:
        """Each time's mean (p,) and covariance P of the states, given earlier `whitened` data."""
        mean, cov = self.equation.start, self.equation.into(0).shock.copy()
        for time, cells, _ in self.observations.each():
            yield mean, cov
            gain, transition = self.steps[time].gain, self.equation.into(time + 1)
            mean = transition.times((mean + whitened[cells] @ gain)[:, None])[:, 0]
            transition.predict(cov - gain.T @ gain, cov)

    def state_precision(self, time: int, smoothed: Smoothed, states: Array | slice) -> Array:
        """Σ⁻¹ Cov(y, x_t), in the rows of that time's cells and the columns of some `states`."""
        whitener, gain = self.steps[time]
        return np.asarray(
            whitener.T @ gain[:, states] - smoothed.cross @ smoothed.filtered[states].T
        )

    def backward(self) -> Iterator[tuple[int, slice, Smoothed]]:
        """Each time, its cells, and what the backward pass knows there, from the last time on."""
        information = np.zeros((self.observations.size,) * 2)
        previous, settled = None, False
        times = zip(self.observations.each(backward=True), self._filtered(), strict=True)
        for (time, cells, gathers), filtered in times:
            whitener, gain = step = self.steps[time]
            if not (settled and step is previous):
                ahead, later = self.equation.into(time + 1).back(information)
                cross, precision = gain @ later, whitener.copy("C")
                updated = later
                if len(gain):
                    _triangular(whitener, cross, True)
                    precision += gain @ cross.T
                    _triangular(whitener, precision, True)
                    # With H = D Z / 2 - cross, the time's data add Z' H + H' Z.
                    half = np.multiply((gathers @ precision).T, 0.5, order="C")
                    half -= cross
                    change = gathers @ half
                    updated = change + change.T
                    updated += later
                settled = step is previous and _close(updated, information)
                information = updated
                smoothed = Smoothed(filtered, ahead, later, cross, precision, information)
            previous = step
            yield time, cells, smoothed

    def _filtered(self) -> Iterator[Array]:
        """Each P - G' G from the last time on. Those between checkpoints are computed again."""
        for start in reversed(range(0, len(self.steps), self._stride)):
            covs = [self._checkpoints[start // self._stride]]
            for time in range(start + 1, min(start + self._stride, len(self.steps))):
                cov, step = covs[-1], self.steps[time]
                if step is not self.steps[time - 1]:
                    self.equation.into(time).predict(covs[-1], cov := np.empty_like(cov))
                    cov -= step.gain.T @ step.gain
                covs.append(cov)
            yield from reversed(covs)


def _triangular(lower: Array, columns: Array, transposed: bool = False) -> None:
    """Multiply columns (n, c) in place by a lower triangle (n, n), or by its transpose."""
    if columns.size:
        dtrmm(1.0, lower, columns.T, 1, 1, not transposed, 0, 1)


def _add_product(
    total: Array, factor: float, left: Array, right: Array, transposed: bool = False
) -> None:
    """Add ``factor * left @ right``, or the same with the transpose of `left`."""
    if left.size and right.size:
        dgemm(factor, right.T, left.T, 1.0, total.T, 0, transposed, 1)


def _close(new: Array, old: Array, added: Array | float = 0.0) -> bool:
    """Whether two covariances agree up to rounding, on the scale of the diagonal plus `added`.

    States that are seen without error have a filtered covariance of rounding errors alone, so the
    next shocks' variances must set the scale.
    """
    diagonal = np.abs(new.diagonal()) + added
    if (np.abs(new.diagonal() - old.diagonal()) > _SETTLED * diagonal).any():
        return False
    return bool(((new - old) ** 2 <= np.outer(_SETTLED**2 * diagonal, diagonal)).all())
