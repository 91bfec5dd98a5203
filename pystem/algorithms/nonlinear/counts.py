"""Counts whose predictor is itself normal: in an ensemble's analysis, and under a nugget."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import roots_hermitenorm

from pystem._arrays import Array
from pystem.families.base import Family, Size

_NODES, _NODE_WEIGHTS = roots_hermitenorm(31)
_LOG_WEIGHTS = np.log(_NODE_WEIGHTS / np.sqrt(2 * np.pi)) + _NODES**2 / 2
_MOST_NEWTON_STEPS = 50
_CELLS_AT_ONCE = 2**12


def predictor_given(
    family: "Density", y: Array, size: Size, mean: Array, variance: float
) -> tuple[Array, Array, Array]:
    """The posterior of x ~ N(mean, variance) given `y`, by Gauss-Hermite quadrature at its mode.

    Returns x - mean at the nodes and their weights, (..., nodes), and log E exp(kernel).
    """
    # Newton's method, with bisection where a step would leave the bracket.
    mode, low, high = family.crude_link(y, size), np.array(-np.inf), np.array(np.inf)
    for _ in range(_MOST_NEWTON_STEPS):
        first, second = family.derivatives(y, mode, size)[:2]
        width = np.sqrt(variance / (1 - variance * second))
        step = (first - (mode - mean) / variance) * width**2
        if not (np.abs(step) > 1e-2 * width).any():
            break
        low, high = np.where(step > 0, mode, low), np.where(step < 0, mode, high)
        inside = (low <= mode + step) & (mode + step <= high)
        mode = np.where(inside, mode + step, (np.maximum(low, -1e300) + high) / 2)
    y, size, mean, shift, width = (
        np.asarray(part)[..., None] for part in (y, size, mean, mode - mean, width)
    )
    moves = shift + width * _NODES
    logs = family.log_kernel(y, mean + moves, size) - moves**2 / (2 * variance) + _LOG_WEIGHTS
    largest = logs.max(axis=-1, keepdims=True)
    weights = np.exp(logs - largest)
    total = weights.sum(axis=-1, keepdims=True)
    return moves, weights / total, (largest + np.log(total * width / np.sqrt(variance)))[..., 0]


@dataclass(frozen=True)
class Overdispersed:
    """Counts at the predictor x + v, with v ~ N(0, variance) integrated out.

    It has the methods of a `Family` that the filters use, and is log-concave as those are.
    """

    counts: Family
    variance: float

    def log_kernel(self, y: Array, x: Array, size: Size) -> Array:
        if np.ndim(x) > 1 and len(x) > 1 and x.size > _CELLS_AT_ONCE:
            halves = np.array_split(x, 2)
            return np.concatenate([self.log_kernel(y, half, size) for half in halves])
        return predictor_given(self.counts, y, size, x, self.variance)[2]

    def log_constant(self, y: Array, size: Size) -> Array:
        return self.counts.log_constant(y, size)

    def crude_link(self, y: Array, size: Size) -> Array:
        return self.counts.crude_link(y, size)

    def derivatives(self, y: Array, x: Array, size: Size) -> tuple[Array, Array]:
        """The first two."""
        moves, weights, _ = predictor_given(self.counts, y, size, x, self.variance)
        y, x, size = (np.asarray(part)[..., None] for part in (y, x, size))
        first = self.counts.derivatives(y, x + moves, size)[0]
        slope = (weights * first).sum(axis=-1)
        # Var(v | y) / variance² - 1 / variance by parts, so that nothing cancels at either extreme.
        shift = (weights * moves).sum(axis=-1, keepdims=True)
        bend = (weights * (moves - shift) * (first - slope[..., None])).sum(axis=-1) / self.variance
        return slope, bend


Density: TypeAlias = Family | Overdispersed
