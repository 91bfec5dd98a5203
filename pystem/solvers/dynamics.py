"""Means and covariances in time of one knot's states, and products with those covariances.

Nothing here conjugates, so that a complex step gives the exact derivative of any result.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from pystem._arrays import Array
from pystem.parts.process import Dynamics

_STEP = 1e-20
# Products of smaller numbers are subnormal, and slow BLAS down.
_NEGLIGIBLE = 1e-100
# Below this many numbers at a time, log T sweeps over all times beat a loop over the times.
_NARROW = 200
# From this many on, that loop also beats SciPy's scalar filter.
_WIDE = 500


def derivative(function: Callable[[Dynamics], Array], at: Dynamics, slope: Dynamics) -> Array:
    """The derivative of a function of the dynamics in the direction `slope`."""
    moved = Dynamics(*(x + _STEP * 1j * dx for x, dx in zip(at, slope, strict=True)))
    return np.asarray(function(moved).imag / _STEP)


def powers(transition: Array, count: int) -> Array:
    """The first `count` powers of the transition, (count, s, s), from the identity on."""
    result = np.eye(len(transition), dtype=transition.dtype)[None]
    while len(result) < count:
        result = np.concatenate([result, result[: count - len(result)] @ transition])
        transition = transition @ transition
    result[np.abs(result) < _NEGLIGIBLE] = 0
    return result


def means(dynamics: Dynamics, times: Array) -> Array:
    """The states' means at these times, (len(times), s)."""
    return np.asarray((powers(dynamics.transition, _end(times)) @ dynamics.first_mean)[times])


def marginals(dynamics: Dynamics, times: Array) -> Array:
    """The states' covariances at these times, (len(times), s, s)."""
    moves = powers(dynamics.transition, _end(times))
    covs = moves @ dynamics.first_cov @ moves.mT
    covs[1:] += np.cumsum(moves[:-1] @ dynamics.shock_cov @ moves[:-1].mT, axis=0)
    return np.asarray(covs[times])


def kernel(dynamics: Dynamics, ours: Array, theirs: Array) -> Array:
    """The covariances between the states at two lists of times, (len(ours) s, len(theirs) s)."""
    lag = np.subtract.outer(ours, theirs)
    moves = powers(dynamics.transition, _end(np.abs(lag)))[np.abs(lag)]
    after = np.einsum("ijab,jbc->iajc", moves, marginals(dynamics, theirs))
    before = np.einsum("iab,ijcb->iajc", marginals(dynamics, ours), moves)
    states = len(dynamics.transition)
    joined = np.where(lag[:, None, :, None] >= 0, after, before)
    return np.asarray(joined).reshape(len(ours) * states, len(theirs) * states)


def mix(matrix: Array, states: Array) -> Array:
    """An (s, s) matrix times states (s, ...)."""
    if len(matrix) == 1:
        return np.asarray(matrix[0, 0] * states)
    return np.asarray(matrix @ states.reshape(len(matrix), -1)).reshape(states.shape)


def accumulate(transition: Array, states: Array) -> Array:
    """Turn shocks (s, q, T, c) into the path x_t = transition x_{t-1} + shock_t, in place."""
    times = states.shape[2]
    if len(transition) == 1 and states.size < _WIDE * times:
        states[:] = lfilter([1.0], [1.0, -transition[0, 0]], states, axis=2)
        return states
    if states.size >= _NARROW * times:
        by_time = np.moveaxis(states, 2, 0)
        for earlier, later in pairwise(by_time):
            later += mix(transition, earlier)
        return states
    lag = 1
    while lag < times and np.abs(transition).max() > _NEGLIGIBLE:
        states[:, :, lag:] += mix(transition, states[:, :, :-lag])
        transition, lag = transition @ transition, 2 * lag
    return states


def accumulate_back(transition: Array, states: Array) -> Array:
    """The transpose of `accumulate`: r_t = transition' r_{t+1} + states_t, in place."""
    accumulate(transition.T, states[:, :, ::-1])
    return states


def sums_back(
    transition: Array, changes: Sequence[Array], pieces: Iterable[Array]
) -> Iterator[Array]:
    """r_t = transition' r_{t+1} + states_t, and its derivative for each change of the transition.

    The states come in pieces (times, 1, s, q, c), the last times first. A result has r and then
    those derivatives along its second axis.
    """
    count, later = len(transition), None
    joint = np.kron(np.eye(1 + len(changes)), transition.T)
    joint[:, :count] = np.vstack([transition.T, *(change.T for change in changes)])
    for piece in pieces:
        states = piece.reshape(len(piece), count, -1)
        sums = np.empty((len(piece), len(joint), states.shape[2]))
        later = np.zeros(sums.shape[1:]) if later is None else later
        for now, own, added in zip(sums[::-1], sums[::-1, :count], states[::-1], strict=True):
            later = np.dot(joint, later, out=now)
            own += added
        yield sums.reshape(len(piece), -1, *piece.shape[2:])


def shocked(dynamics: Dynamics, states: Array) -> Array:
    """The path whose shocks are their own covariance times `states`, (s, q, T, c)."""
    shocks = mix(dynamics.shock_cov, states)
    shocks[:, :, 0] = mix(dynamics.first_cov, states[:, :, 0])
    return accumulate(dynamics.transition, shocks)


def times_kernel(dynamics: Dynamics, states: Array) -> Array:
    """The covariance of all times with each other, times `states`, (s, q, T, c)."""
    copy = states.astype(dynamics.transition.dtype)
    return shocked(dynamics, accumulate_back(dynamics.transition, copy))


def _end(times: Array) -> int:
    return int(times.max(initial=0)) + 1
