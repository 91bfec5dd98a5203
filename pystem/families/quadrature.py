"""Integrals over a normal linear predictor, for every cell of a flat array at once."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pystem._arrays import Array

HERMITE_NODES, _weights = np.polynomial.hermite_e.hermegauss(32)
HERMITE_WEIGHTS = _weights / _weights.sum()

_CHUNK = 2**10
_MOST_NEWTON_STEPS = 200
# An integrand is followed until its logarithm has fallen by this much.
_DROP = 30.0
_NODES = 64


class Tilted(NamedTuple):
    """log Z, for Z = ∫ p(y | x) N(x; center, variance) dx, and its derivatives in the center.

    Given y, x has the mean center + variance slope, and the variance
    variance + variance² curvature.
    """

    log_z: Array
    slope: Array
    curvature: Array


def chunks(count: int) -> Iterator[slice]:
    """Runs of cells whose nodes fit in the processor's cache. There is at least one."""
    return (slice(start, start + _CHUNK) for start in range(0, max(count, 1), _CHUNK))


def graded_rule(low: Array, high: Array, focus: Array, width: Array) -> tuple[Array, Array]:
    """Nodes and weights, (nodes, cells), that are dense within `width` of `focus`.

    It is the trapezoid rule after a hyperbolic sine, for integrands that vanish at both ends.
    """
    first, last = np.arcsinh((low - focus) / width), np.arcsinh((high - focus) / width)
    step = (last - first) / (_NODES - 1)
    grown = np.exp(first + np.arange(_NODES)[:, None] * step)
    shrunk = 1 / grown
    return focus + width / 2 * (grown - shrunk), width * step / 2 * (grown + shrunk)


def tilt_log_concave(
    kernel: Callable[[Array], Array],
    derivatives: Callable[[Array], tuple[Array, ...]],
    center: Array,
    variance: Array,
    focus: Array,
    width: Array,
) -> Tilted:
    """`Tilted` for the concave log-density `kernel`, which bends within `width` of `focus`."""
    variance = np.maximum(variance, 1e-14 * width**2)
    mode, scale = _mode(derivatives, center, variance, focus, width)

    def height(x: Array) -> Array:
        return np.asarray(kernel(x) - (x - center) ** 2 / (2 * variance))

    peak = height(mode)
    ends = mode + np.sqrt(2 * _DROP) * np.array([-scale, scale])
    for _ in range(2):  # The tangent of a concave function lies above it, so these stay outside.
        ends -= (height(ends) - peak + _DROP) / (derivatives(ends)[0] - (ends - center) / variance)
    reach = np.sqrt(2 * _DROP * variance)
    low, high = np.fmax(ends[0], mode - reach), np.fmin(ends[1], mode + reach)
    x, weights = graded_rule(low, high, focus, 2 * width)
    weights *= np.exp(height(x) - peak)
    total = weights.sum(axis=0)
    weights /= total
    moves = x - mode
    shift = (weights * moves).sum(axis=0)
    slope = (mode + shift - center) / variance
    curvature = ((weights * (moves - shift) ** 2).sum(axis=0) / variance - 1) / variance
    # Where the observation says little, those moments are the normal's but for rounding.
    if (weak := variance * curvature > -1e-3).any():
        first, second = derivatives(x)[:2]
        mean = (weights * first).sum(axis=0)
        bend = (weights * (second + (first - mean) ** 2)).sum(axis=0)
        slope, curvature = np.where(weak, mean, slope), np.where(weak, bend, curvature)
    return Tilted(peak + np.log(total / np.sqrt(2 * np.pi * variance)), slope, curvature)


def _mode(
    derivatives: Callable[[Array], tuple[Array, ...]],
    center: Array,
    variance: Array,
    focus: Array,
    width: Array,
) -> tuple[Array, Array]:
    """The integrand's mode and its width there, by Newton's steps within a bracket."""
    mode = center + (focus - center) * variance / (variance + width**2)
    low, high = np.full(mode.shape, -np.inf), np.full(mode.shape, np.inf)
    longest = 2 * np.maximum(width, 1.0)
    for _ in range(_MOST_NEWTON_STEPS):
        first, second = derivatives(mode)[:2]
        scale = (1 / variance - np.minimum(second, 0)) ** -0.5
        move = (first - (mode - center) / variance) * scale**2
        if not (open_ := np.abs(move) > 1e-2 * scale).any():
            break
        low, high = np.where(move > 0, mode, low), np.where(move < 0, mode, high)
        moved = mode + move.clip(-longest, longest)
        with np.errstate(invalid="ignore"):
            moved = np.where((low < moved) & (moved < high), moved, (low + high) / 2)
        mode, longest = np.where(open_, moved, mode), 1.5 * longest
    return mode, scale
