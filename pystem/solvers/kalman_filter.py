"""The Kalman recursions for a state that stacks several terms.

The covariances do not depend on the data, so they run once. Any columns are then whitened by a
forward pass, and a backward pass completes Σ⁻¹ (de Jong, "Smoothing and interpolation with the
state-space model"). Z reads the p states, F is the covariance of a time's errors, and L L' = F.

BLAS works in place on the transposes of C-ordered arrays, which are in Fortran's order.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import lru_cache
from math import isqrt
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.linalg.blas import dgemm, dtrmm
from scipy.linalg.lapack import dpotrf, dtrtri

from pystem._arrays import Array
from pystem.linalg.stacks import is_diagonal
from pystem.solvers.recycling import recycled
from pystem.solvers.terms import Gradient, ObservationMatrix, Term

KEPT = 2**24
"""The number of doubles up to which every time's covariance is kept, and not only checkpoints."""

# A covariance has settled when a step changes it by less than this, relative to its diagonal.
_SETTLED = 1e-13


class Observations:
    """The sparse matrices Z with which each time's cells read the stacked states.

    A term's states stand together, state after state. `bounds` are the times' first cells.
    """

    def __init__(self, matrices: Sequence[ObservationMatrix], bounds: Array) -> None:
        self.bounds: list[int] = bounds.tolist()
        self.size, self.blocks = 0, []
        index, weight = [np.zeros((bounds[-1], 0), int)], [np.zeros((bounds[-1], 0))]
        for reading in matrices:
            seen, knots = np.flatnonzero(reading.weight.any(axis=0)), len(reading.knots)
            index.append(self.size + seen * knots + reading.knot[:, None])
            weight.append(reading.weight[:, seen])
            self.blocks.append(slice(self.size, self.size + knots * reading.weight.shape[1]))
            self.size = self.blocks[-1].stop
        self.index = np.ascontiguousarray(np.hstack(index), np.int32)
        self.weight = np.ascontiguousarray(np.hstack(weight))

    def each(self, backward: bool = False) -> Iterator[tuple[int, slice, Any]]:
        """Each time, its cells, and its Z; or from the last time on, with Z'.

        A matrix holds only until the next one comes: making one costs more than a product with it.
        """
        made: dict[int, Any] = {}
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
def _blank(count: int, width: int, size: int, transposed: bool) -> Any:
    """A sparse matrix (count, size) with room for `width` entries in each row."""
    starts, index = np.arange(count + 1, dtype=np.int32) * width, np.zeros(count * width, np.int32)
    matrix = sparse.csr_array((np.zeros(len(index)), index, starts), (count, size))
    return matrix.T if transposed else matrix


class Transition:
    """The transition T of the stacked states. It is elementwise unless a term mixes its states."""

    def __init__(self, terms: Sequence[Term]) -> None:
        pairs = [(term.dynamics.transition, len(term.knots)) for term in terms]
        self._matrix: Any = None
        if all(is_diagonal(matrix) for matrix, _ in pairs):
            factors = np.concatenate([[], *(m.diagonal().repeat(knots) for m, knots in pairs)])
            self._factors, self._outer = factors[:, None], np.outer(factors, factors)
        else:
            blocks = [sparse.kron(matrix, sparse.eye_array(knots)) for matrix, knots in pairs]
            self._matrix = sparse.block_diag(blocks, "csr")
            self._transposed = self._matrix.T.tocsr()

    def times(self, states: Array, transposed: bool = False) -> Array:
        """T or T' times states (p, c), which it may overwrite."""
        if self._matrix is None:
            states *= self._factors
            return states
        return np.asarray((self._transposed if transposed else self._matrix) @ states)

    def around(self, cov: Array, out: Array) -> None:
        """T cov T'."""
        if self._matrix is None:
            np.multiply(cov, self._outer, out=out)
        else:
            out[:] = self._matrix @ (self._matrix @ cov).T

    def back(self, precision: Array) -> tuple[Array, Array]:
        """N T and T' N T, for a symmetric N."""
        if self._matrix is None:
            return precision * self._factors.T, precision * self._outer
        half = np.ascontiguousarray((self._transposed @ precision).T)
        return half, self._transposed @ half


class Step(NamedTuple):
    """L⁻¹, in Fortran's order, and the gain L⁻¹ Z P, (n, p). Settled times share one step."""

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
    """A factor of the covariance Σ of cells that read moving states, with errors.

    Parameters
    ----------
    add_errors
        Adds the covariance of a slice of cells' errors to a matrix, in place.
    repeats : (T,) of bool
        Whether a time has the cells, weights and errors of the time before.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        observations: Observations,
        add_errors: Callable[[Array, slice], None],
        repeats: Array,
    ) -> None:
        self._terms, self._observations = terms, observations
        self.transition = Transition(terms)
        self.first = self.stack(term.dynamics.first_cov for term in terms)
        self.shock = self.stack(term.dynamics.shock_cov for term in terms)
        size, times, counts = observations.size, len(repeats), np.diff(observations.bounds)
        self._stride = 1 if times * size**2 <= KEPT else isqrt(times)
        self._steps: list[Step] = []
        self._checkpoints: list[Array] = []
        self.scales = np.empty(counts.sum())
        """The diagonal of each L⁻¹."""
        # Large blocks come in huge pages, and the pages that settled times skip cost nothing.
        gains, squares = recycled(counts.sum(), size), recycled(int(counts @ counts))
        kept, spare = recycled(-(-times // self._stride), size, size), np.empty((2, size, size))
        cov, settled, used = self.first, False, 0
        for time, cells, reads in observations.each():
            if not (settled and repeats[time]):
                last, count = cov, cells.stop - cells.start
                if time % self._stride:
                    cov = spare[1] if np.may_share_memory(last, spare[0]) else spare[0]
                else:
                    cov = kept[time // self._stride]
                self.predict(last if time else None, cov)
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
                settled = repeats[time] and _close(cov, last, self.shock.diagonal())
            elif not time % self._stride and np.may_share_memory(cov, spare):
                cov = cov.copy()
            self._steps.append(step)
            self.scales[cells] = step.whitener.diagonal()
            if not time % self._stride:
                self._checkpoints.append(cov)

    def stack(self, in_time: Iterable[Array]) -> Array:
        """The covariance of the stacked states, from each term's covariance (s, s) in time."""
        pairs = zip(in_time, self._terms, strict=True)
        blocks = [np.kron(cov, term.between(term.knots, term.knots)) for cov, term in pairs]
        return np.asarray(block_diag(np.zeros((0, 0)), *blocks))

    def predict(self, filtered: Array | None, out: Array) -> None:
        """The next time's covariance, or for None the first time's."""
        if filtered is None:
            out[:] = self.first
        else:
            self.transition.around(filtered, out)
            out += self.shock

    def whiten(self, columns: Array) -> Array:
        """Each time's standardized errors, for C-ordered columns (N, c), in place."""
        states = np.zeros((self._observations.size, columns.shape[1]))
        for time, cells, reads in self._observations.each():
            if (errors := columns[cells]).size:
                whitener, gain = self._steps[time]
                errors -= reads @ states
                _triangular(whitener, errors)
                _add_product(states, 1.0, gain, errors, True)
            states = self.transition.times(states)
        return columns

    def unwhiten(self, columns: Array) -> Array:
        """The transpose of `whiten`, in place. After it, the columns are multiplied by Σ⁻¹."""
        states = np.zeros((self._observations.size, columns.shape[1]))
        for time, cells, gathers in self._observations.each(backward=True):
            if (errors := columns[cells]).size:
                whitener, gain = self._steps[time]
                _add_product(errors, -1.0, gain, states)
                _triangular(whitener, errors, True)
                states += gathers @ errors
            states = self.transition.times(states, True)
        return columns

    def predictions(self, whitened: Array) -> Iterator[tuple[Array, Array]]:
        """Each time's mean (p, c) and covariance of the states, given the earlier times."""
        states = np.zeros((self._observations.size, whitened.shape[1]))
        cov = self.first.copy()
        for time, cells, _ in self._observations.each():
            yield states, cov
            gain = self._steps[time].gain
            states = self.transition.times(states + gain.T @ whitened[cells])
            self.predict(cov - gain.T @ gain, cov)

    def step(self, time: int) -> Step:
        """A time's factor and gain."""
        return self._steps[time]

    def backward(self) -> Iterator[tuple[int, slice, Smoothed]]:
        """Each time, its cells, and what the backward pass knows there, from the last time on."""
        information = np.zeros_like(self.first)
        previous, settled = None, False
        times = zip(self._observations.each(backward=True), self._filtered(), strict=True)
        for (time, cells, gathers), filtered in times:
            whitener, gain = step = self._steps[time]
            if not (settled and step is previous):
                ahead, later = self.transition.back(information)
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

    def traces(self, visit: Callable[[slice, Array], None]) -> dict[Term, Gradient]:
        """The derivatives of log det Σ. `visit` is shown each time's cells and block of Σ⁻¹.

        Koopman and Shephard, "Exact score for time series models in state space form".
        """
        total = first = np.zeros_like(self.first)
        own = np.zeros(len(total))
        pairs = list(zip(self._terms, self._observations.blocks, strict=True))
        mixing = [(term, block) for term, block in pairs if term.shape[0] > 1]
        moves = {term: np.zeros_like(term.dynamics.transition) for term, _ in mixing}
        for time, cells, smoothed in self.backward():
            visit(cells, smoothed.precision)
            if time:
                total += smoothed.information
            else:
                first = smoothed.information
            own += np.vecdot(smoothed.ahead, smoothed.filtered)
            for term, block in mixing:
                ahead = smoothed.ahead[block].reshape(term.shape[0], -1)
                moves[term] += ahead @ smoothed.filtered[block].reshape(term.shape[0], -1).T
        return {
            term: Gradient(
                _own(first, term, block),
                _own(total, term, block),
                2 * moves.get(term, own[block].sum().reshape(1, 1)),
            )
            for term, block in pairs
        }

    def _filtered(self) -> Iterator[Array]:
        """The filtered covariances from the last time on, made again between the checkpoints."""
        for start in reversed(range(0, len(self._steps), self._stride)):
            covs = [self._checkpoints[start // self._stride]]
            for time in range(start + 1, min(start + self._stride, len(self._steps))):
                cov, step = covs[-1], self._steps[time]
                if step is not self._steps[time - 1]:
                    self.predict(covs[-1], cov := np.empty_like(cov))
                    cov -= step.gain.T @ step.gain
                covs.append(cov)
            yield from reversed(covs)


def _own(matrix: Array, term: Term, block: slice) -> Array:
    """A term's block of a matrix over the stacked states, shaped as in `Gradient`."""
    own = matrix[block, block].reshape(term.shape[:2] * 2).swapaxes(1, 2)
    return own.diagonal(axis1=2, axis2=3) if term.process.diagonal else own


def _triangular(lower: Array, columns: Array, transposed: bool = False) -> None:
    """Multiply the columns by a lower triangle, or by its transpose."""
    if columns.size:
        dtrmm(1.0, lower, columns.T, 1, 1, not transposed, 0, 1)


def _add_product(
    total: Array, factor: float, left: Array, right: Array, transposed: bool = False
) -> None:
    """Add ``factor * left @ right``, or the same with the transpose of `left`."""
    if left.size and right.size:
        dgemm(factor, right.T, left.T, 1.0, total.T, 0, transposed, 1)


def _close(new: Array, old: Array, added: Array | float = 0.0) -> bool:
    """Whether they differ by little beside the diagonal, and beside what is next `added` to it.

    States that are seen without error have a filtered covariance of rounding errors alone.
    """
    diagonal = np.abs(new.diagonal()) + added
    if (np.abs(new.diagonal() - old.diagonal()) > _SETTLED * diagonal).any():
        return False
    return bool(((new - old) ** 2 <= np.outer(_SETTLED**2 * diagonal, diagonal)).all())
