"""Unbounded, unit-free coordinates for the free parameters.

A variance becomes a standard deviation and a covariance matrix its Cholesky factor, not a
logarithm: a maximum at 0 is then an ordinary peak, which an optimiser reaches in a few steps.
"""

from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import covariance_root
from pystem.parameters.layout import Layout

_LARGEST_LOG = 300.0


class Coordinates:
    """Maps the entries of `params` flagged in `free` to a vector x, and back.

    Attributes
    ----------
    roots, logs : bool, like x
        The coordinates that are standard deviations (or diagonal entries of a Cholesky factor),
        and those that are logarithms.
    """

    def __init__(self, layout: Layout[Any], params: Array, free: Array) -> None:
        self._held, self._free = params, free
        kinds, scale = layout.kinds(), np.ones(len(params))
        slot = np.cumsum(free) - 1
        self._factors: list[tuple[slice, tuple[Array, ...]]] = []
        factored = np.zeros(len(params), bool)
        for block, part in zip(layout.blocks, layout.slices, strict=True):
            if block.kind != "covariance" or block.index is None:
                scale[part] = block.scale
                continue
            deviations = np.sqrt(np.broadcast_to(block.scale, block.index[0].max() + 1))
            scale[part] = deviations[block.index[0]] * deviations[block.index[1]]
            if free[part].all():
                self._factors.append((slice(slot[part][0], slot[part][-1] + 1), block.index))
                factored[part] = True
        self._scale = scale[free]
        self.roots = (kinds == "variance")[free]
        self.logs = (kinds == "positive")[free]
        self._squares = self.roots & ~factored[free]
        self._tanhs = (kinds == "correlation")[free]

    def to_params(self, x: Array) -> Array:
        """The whole parameter vector at x."""
        values = np.where(self._squares, x * x, x)
        values[self.logs] = np.exp(np.clip(x[self.logs], -_LARGEST_LOG, _LARGEST_LOG))
        values[self._tanhs] = np.tanh(x[self._tanhs])
        for part, index in self._factors:
            factor = _lower(x[part], index)
            values[part] = (factor @ factor.T)[index]
        params = self._held.copy()
        params[self._free] = values * self._scale
        return params

    def to_x(self, params: Array, near: Array | None = None) -> Array:
        """The coordinates of `params`. Square roots take their signs from `near`."""
        x: Array = params[self._free] / self._scale
        signs = np.ones(len(x)) if near is None else np.where(near < 0, -1.0, 1.0)
        x[self._squares] = np.sqrt(np.maximum(x[self._squares], 0)) * signs[self._squares]
        x[self.logs] = np.log(x[self.logs])
        x[self._tanhs] = np.arctanh(x[self._tanhs])
        for part, index in self._factors:
            lower = _lower(x[part], index)
            factor = covariance_root(lower + np.tril(lower, -1).T)
            flips = np.where(factor.diagonal() < 0, -1.0, 1.0) * signs[part][index[0] == index[1]]
            x[part] = (factor * flips)[index]
        return x

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """A derivative in the whole parameter vector, as a derivative in x."""
        result: Array = gradient[self._free] * self._scale
        result[self._squares] *= 2 * x[self._squares]
        result[self.logs] *= np.exp(np.clip(x[self.logs], -_LARGEST_LOG, _LARGEST_LOG))
        result[self._tanhs] *= 1 - np.tanh(x[self._tanhs]) ** 2
        for part, index in self._factors:
            lower = _lower(result[part], index)
            result[part] = ((lower + lower.T) @ _lower(x[part], index))[index]
        return result

    def steps(self, x: Array, relative: float) -> Array:
        """Step sizes for differentiating in x."""
        floor = np.where(self.roots, 0.01, 1.0)
        result: Array = relative * np.where(self.logs, 1.0, np.maximum(np.abs(x), floor))
        return result


def _lower(entries: Array, index: tuple[Array, ...]) -> Array:
    order = index[0][-1] + 1
    matrix = np.zeros((order, order))
    matrix[index] = entries
    return matrix
