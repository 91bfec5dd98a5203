"""Unbounded, unit-free coordinates for the free parameters.

A variance becomes a standard deviation and a covariance matrix its Cholesky factor, not a
logarithm: a maximum at 0 is then an ordinary peak, which an optimiser reaches in a few steps.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import covariance_factor
from pystem.parameters.autoregression import from_partials, to_partials
from pystem.parameters.layout import Layout, symmetric, triangle

_LARGEST_LOG = 300.0
_KNEE = 0.15
_Map = Callable[[Array], Array]


class Coordinates:
    """Maps the entries of `params` flagged in `free` to a vector x, and back.

    With `stretched`, a variance's coordinate is its square root only near 0, and else a
    logarithm. Ridges such as a constant variance over range are then straight, for Newton's steps.

    Attributes
    ----------
    roots, logs : bool, like x
        The coordinates that are standard deviations (or diagonal entries of a Cholesky factor),
        and those that are logarithms.
    small_root
        The coordinate of a variance at a thousandth of its typical size.
    """

    def __init__(
        self, layout: Layout[Any], params: Array, free: Array, stretched: bool = False
    ) -> None:
        self._held, self._free = params, free
        kinds, scale = layout.kinds(), np.ones(len(params))
        slot = np.cumsum(free) - 1
        self._factors: list[tuple[slice, tuple[Array, ...]]] = []
        self._linked: list[tuple[slice, _Map, _Map]] = []
        factored = np.zeros(len(params), bool)
        for block, part in zip(layout.blocks, layout.slices, strict=True):
            slots = slice(slot[part][0], slot[part][-1] + 1)
            if block.kind in _JOINT and free[part].all():
                self._linked.append((slots, *_JOINT[block.kind]))
                factored[part] = True
            if block.kind != "covariance":
                scale[part] = block.scale
                continue
            rows, columns = triangle(len(block.names))
            deviations = np.sqrt(np.broadcast_to(block.scale, rows[-1] + 1))
            scale[part] = deviations[rows] * deviations[columns]
            if free[part].all():
                self._factors.append((slots, (rows, columns)))
                factored[part] = True
        self._scale = scale[free]
        self.roots = (kinds == "variance")[free]
        self.logs = (kinds == "positive")[free]
        self._squares = self.roots & ~factored[free]
        self._stretched = self._squares & stretched
        self.small_root = 0.03 / _KNEE if stretched else 0.03
        self._tanhs = ((kinds == "correlation") | (kinds == "correlations") & ~factored)[free]
        # A power is 1.5 + tanh(x) / 2, and a share is 1 less.
        self._middle = (1.5 * (kinds == "power") + 0.5 * (kinds == "share"))[free]
        self._tanhs |= self._middle > 0
        self._scale[self._middle > 0] = 0.5

    def to_params(self, x: Array) -> Array:
        """The whole parameter vector at x."""
        values = np.where(self._squares, x * x, x)
        values[self._stretched] = (_KNEE * np.sinh(x[self._stretched])) ** 2
        values[self.logs] = np.exp(np.clip(x[self.logs], -_LARGEST_LOG, _LARGEST_LOG))
        values[self._tanhs] = np.tanh(x[self._tanhs])
        for part, index in self._factors:
            factor = _lower(x[part], index)
            values[part] = (factor @ factor.T)[index]
        for part, forward, _ in self._linked:
            values[part] = forward(x[part])
        params = self._held.copy()
        params[self._free] = values * self._scale + self._middle
        return params

    def to_x(self, params: Array, near: Array | None = None) -> Array:
        """The coordinates of `params`. Square roots take their signs from `near`."""
        x: Array = (params[self._free] - self._middle) / self._scale
        signs = np.ones(len(x)) if near is None else np.where(near < 0, -1.0, 1.0)
        x[self._squares] = np.sqrt(np.maximum(x[self._squares], 0)) * signs[self._squares]
        x[self._stretched] = np.arcsinh(x[self._stretched] / _KNEE)
        x[self.logs] = np.log(x[self.logs])
        x[self._tanhs] = np.arctanh(x[self._tanhs])
        for part, index in self._factors:
            lower = _lower(x[part], index)
            factor = covariance_factor(lower + np.tril(lower, -1).T)
            flips = np.where(factor.diagonal() < 0, -1.0, 1.0) * signs[part][index[0] == index[1]]
            x[part] = (factor * flips)[index]
        for part, _, inverse in self._linked:
            x[part] = inverse(x[part])
        return x

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """A derivative in the whole parameter vector, as a derivative in x."""
        result: Array = gradient[self._free] * self._scale
        derivatives = 2 * x
        derivatives[self._stretched] = _KNEE**2 * np.sinh(derivatives[self._stretched])
        result[self._squares] *= derivatives[self._squares]
        result[self.logs] *= np.exp(np.clip(x[self.logs], -_LARGEST_LOG, _LARGEST_LOG))
        result[self._tanhs] *= 1 - np.tanh(x[self._tanhs]) ** 2
        for part, index in self._factors:
            lower = _lower(result[part], index)
            result[part] = ((lower + lower.T) @ _lower(x[part], index))[index]
        for part, forward, _ in self._linked:
            nudged = x[part] + 1e-20j * np.eye(len(x[part]))
            result[part] = np.array([forward(row).imag for row in nudged]) @ result[part] * 1e20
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


def _correlations(angles: Array) -> Array:
    """The correlations whose partial correlations are the sines of `angles`.

    A correlation of ±1 is then an ordinary peak too.
    """
    index = triangle(len(angles))
    order = index[0][-1] + 2
    below = (index[0] + 1, index[1])
    sines, cosines = np.eye(order, dtype=angles.dtype), np.ones((order, order + 1), angles.dtype)
    sines[below], cosines[:, 1:][below] = np.sin(angles), np.cos(angles)
    factor = sines * np.cumprod(cosines, axis=1)[:, :-1]
    return np.asarray((factor @ factor.T)[below])


def _angles(correlations: Array) -> Array:
    """The inverse of `_correlations`."""
    factor = covariance_factor(symmetric(correlations, unit_diagonal=True))
    factor *= np.where(factor.diagonal() < 0, -1.0, 1.0)
    rows, columns = triangle(len(correlations))
    rest = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1))[:, ::-1]
    return np.asarray(np.arctan2(factor[rows + 1, columns], rest[rows + 1, columns + 1]))


def _coefficients(x: Array) -> Array:
    """Those of the autoregression whose partial autocorrelations are tanh(x)."""
    return from_partials(np.tanh(x))


def _unbounded_partials(coefficients: Array) -> Array:
    """The inverse of `_coefficients`."""
    return np.asarray(np.arctanh(to_partials(coefficients)))


_JOINT: dict[str, tuple[_Map, _Map]] = {
    "correlations": (_correlations, _angles),
    "autoregression": (_coefficients, _unbounded_partials),
}
"""The kinds whose entries constrain each other: the map from their coordinates, and its inverse."""
