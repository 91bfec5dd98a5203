"""A process in time: the means and covariances of one knot's states, and products with them.

An array of *states* has the shape (s, q, T, c): s states at each of q knots and T times, in c
columns. Nothing here conjugates, so a complex step gives the exact derivative of any result.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from pystem._arrays import Array
from pystem.linalg.stacks import covariance_factor, product, sandwich
from pystem.parts.process import Dynamics

_STEP = 1e-20
# Products of smaller numbers are subnormal, and slow BLAS down.
_NEGLIGIBLE = 1e-100
# Below this many numbers at a time, log T sweeps over all times beat a loop over the times.
_NARROW = 200
# From this many on, that loop also beats SciPy's scalar filter.
_WIDE = 500


@dataclass(frozen=True, eq=False)
class Timeline:
    """When the `count` rows of the data were taken, in the unit of the processes' time steps.

    `known` holds the increasing times of the first rows, and may go on beyond the data. Each later
    row comes one unit after the row before it. So with no known times, row t has the time t.
    """

    count: int
    known: Array

    def at(self, rows: Array) -> Array:
        """The times of these rows, in their shape."""
        if not len(self.known):
            return rows * 1.0
        within = np.minimum(rows, len(self.known) - 1)
        return np.asarray(self.known[within] + (rows - within))

    def steps(self, count: int) -> tuple[list[float], Array]:
        """The distinct steps between the first `count` rows, and each row's number among them.

        The numbers, (count,), start from 1. The first row, to which no step leads, has 0.
        """
        if self.regular or count < 2:
            return [1.0], np.minimum(np.arange(count), 1)
        lengths, number = np.unique(np.diff(self.at(np.arange(count))), return_inverse=True)
        return lengths.tolist(), np.append(0, number + 1)

    @cached_property
    def regular(self) -> bool:
        """Whether every step is 1."""
        return bool((np.diff(self.known) == 1).all())


@dataclass(frozen=True, eq=False)
class MarkovChain:
    """The s states of one knot at T times: x_t = A_t x_{t-1} + w_t, with w_t ~ N(0, Q_t).

    The recursion starts from x_{-1} = `start`, so Q_0 is the covariance of the first states.

    Attributes
    ----------
    transitions, shocks : (U, s, s)
        The distinct pairs of A and Q.
    start : (s,)
    step : (T,) of int
        Which pair leads to each time. Only the first time has the pair 0.
    """

    transitions: Array
    shocks: Array
    start: Array
    step: Array

    @classmethod
    def of(cls, by_step: Sequence[Dynamics], step: Array, first: float = 1.0) -> "MarkovChain":
        """The chain with these dynamics for the steps 1, 2, .... A derivative has `first` = 0."""
        transitions, shocks, (first_cov, *_), (start, *_) = zip(*by_step, strict=True)
        identity = first * np.eye(len(start))
        return cls(np.array([identity, *transitions]), np.array([first_cov, *shocks]), start, step)

    def derivative(self, function: Callable[["MarkovChain"], Array], of: "MarkovChain") -> Array:
        """The derivative of a function of the chain, given that `of` the chain's own arrays."""
        moved = MarkovChain(
            self.transitions + _STEP * 1j * of.transitions,
            self.shocks + _STEP * 1j * of.shocks,
            self.start + _STEP * 1j * of.start,
            self.step,
        )
        return np.asarray(function(moved).imag / _STEP)

    def at(self, times: Array) -> "MarkovChain":
        """The chain that the states form at some distinct, increasing times."""
        if not len(times) or times[-1] == len(times) - 1:
            return replace(self, step=self.step[: len(times)])
        firsts = np.append(0, times[:-1] + 1)
        depth = np.arange(times[-1] + 1) - firsts.repeat(times + 1 - firsts)
        transitions, shocks = self._composed(depth)
        return MarkovChain(transitions[times], shocks[times], self.start, np.arange(len(times)))

    @cached_property
    def means(self) -> Array:
        """The states' means, (T, s)."""
        means = np.zeros((len(self.start), 1, len(self.step), 1), self.transitions.dtype)
        means[:, 0, 0, 0] = self.transitions[0] @ self.start
        return _accumulate(self.transitions, self.step[1:], means)[:, 0, :, 0].T

    @cached_property
    def marginals(self) -> tuple[Array, Array]:
        """The states' means (T, s) and covariances (T, s, s)."""
        transitions, covs = self._composed(np.arange(len(self.step)))
        return transitions @ self.start, covs

    @cached_property
    def shock_factors(self) -> Array:
        """Lower-triangular factors L, (U, s, s), of the `shocks`: L L' = Q."""
        if len(self.start) == 1:
            return np.asarray(np.sqrt(self.shocks))
        return np.array([covariance_factor(cov) for cov in self.shocks])

    def cov(self, ours: Array, theirs: Array) -> Array:
        """The covariances (len(ours) s, len(theirs) s) of the states at two increasing times."""
        if len(ours) < len(theirs):
            return self.cov(theirs, ours).T
        times, size = np.union1d(ours, theirs), len(self.start)
        units = np.zeros((size, 1, len(times), len(theirs), size))
        units[:, 0, times.searchsorted(theirs), np.arange(len(theirs))] = np.eye(size)[:, None]
        columns = self.at(times).cov_times(units.reshape(size, 1, len(times), len(theirs) * size))
        cov = columns[:, 0, times.searchsorted(ours)].swapaxes(0, 1)
        cov[np.abs(cov) < _NEGLIGIBLE] = 0
        return cov.reshape(len(ours) * size, len(theirs) * size)

    def cov_times(self, states: Array) -> Array:
        """The covariance (T s, T s) of all times, times states (s, q, T, c), in O(T) operations."""
        sums = states.astype(self.transitions.dtype)
        _accumulate(self.transitions.mT, self.step[:0:-1], sums[:, :, ::-1])
        shocks = mix(self.shocks[1] if len(self.shocks) == 2 else self.shocks[self.step], sums)
        shocks[:, :, :1] = mix(self.shocks[0], sums[:, :, :1])
        return _accumulate(self.transitions, self.step[1:], shocks)

    def paths(self, normals: Array) -> Array:
        """Turn standard normals (T, s, ...) into draws of the states less their mean, in place."""
        if normals.size:
            factors = self.shock_factors
            normals[0] = mix(factors[0], normals[0])
            for earlier, later, u in zip(normals, normals[1:], self.step[1:], strict=False):
                np.add(mix(factors[u], later), mix(self.transitions[u], earlier), out=later)
        return normals

    def backward_sums(
        self, derivatives: Sequence["MarkovChain"], pieces: Iterable[Array]
    ) -> Iterator[Array]:
        """r_t = A_{t+1}' r_{t+1} + g_t, and its derivative for each of the chain's `derivatives`.

        The g_t come in `pieces` (times, 1, s, q, c), the last times first. Each result has that
        piece's r and then its derivatives along the second axis.
        """
        count, later = len(self.start), None
        joint = np.kron(np.eye(1 + len(derivatives)), self.transitions.mT)
        joint[:, :, :count] = np.hstack([each.transitions.mT for each in (self, *derivatives)])
        matrices = map(list(joint).__getitem__, [0, *self.step[:0:-1].tolist()])
        for piece in pieces:
            states = piece.reshape(len(piece), count, -1)
            sums = np.empty((len(piece), joint.shape[1], states.shape[2]))
            later = np.zeros(sums.shape[1:]) if later is None else later
            for now, own, added in zip(sums[::-1], sums[::-1, :count], states[::-1], strict=True):
                later = np.dot(next(matrices), later, out=now)
                own += added
            yield sums.reshape(len(piece), -1, *piece.shape[2:])

    def _composed(self, depth: Array) -> tuple[Array, Array]:
        """For each time t, the A and Q of its own step and the ``depth[t]`` before it, as one."""
        step, lag = self.step[: len(depth)], 1
        transitions, shocks = self.transitions[step], self.shocks[step]
        while (rows := np.flatnonzero(depth >= lag)).size:
            later = transitions[rows]
            shocks[rows] += sandwich(later, shocks[rows - lag])
            later = product(later, transitions[rows - lag])
            transitions[rows], lag = np.where(np.abs(later) < _NEGLIGIBLE, 0, later), 2 * lag
        return transitions, shocks


def mix(matrix: Array, states: Array) -> Array:
    """A matrix (s, s) times states (s, ...); or each time's own, (T, s, s), times (s, q, T, c)."""
    if matrix.ndim == 3:
        return np.asarray(np.einsum("tab,bqtc->aqtc", matrix, states))
    if len(matrix) == 1:
        return np.asarray(matrix[0, 0] * states)
    return np.asarray(matrix @ states.reshape(len(matrix), -1)).reshape(states.shape)


def _accumulate(transitions: Array, step: Array, states: Array) -> Array:
    """Turn shocks w, (s, q, T, c), into x_t = transitions[step[t - 1]] x_{t-1} + w_t, in place."""
    times, regular, lag = states.shape[2], len(transitions) == 2, 1
    if regular and len(states) == 1 and 0 < states.size < _WIDE * times:
        states[:] = lfilter([1.0], [1.0, -transitions[1, 0, 0]], states, axis=2)
    elif states.size >= _NARROW * times:
        by_time = np.moveaxis(states, 2, 0)
        for earlier, later, u in zip(by_time, by_time[1:], step, strict=False):
            later += mix(transitions[u], earlier)
    else:
        moves = transitions[1] if regular else transitions[step]
        while lag < times and np.abs(moves).max() > _NEGLIGIBLE:
            states[:, :, lag:] += mix(moves, states[:, :, :-lag])
            moves, lag = moves @ moves if regular else moves[lag:] @ moves[:-lag], 2 * lag
    return states
