"""How a part is correlated in space, with a variance of 1."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from pystem._arrays import Array
from pystem.parts.process import Knots, Parameters, Points
from pystem.spatial.areas import Quadrature
from pystem.spatial.correlation import Correlation, Matern, resolve_correlation
from pystem.spatial.distance import EARTH_RADIUS_KM, distances, unit_vectors

# Far correlations are cut to 0 here: products of smaller ones are subnormal, and slow BLAS down.
_NEGLIGIBLE = 1e-100
_CHUNK = 2**21


class Pattern(Protocol):
    """The correlation between the knots of a separable part."""

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        """Its entries of theta, named without the part's key."""

    @property
    def independent(self) -> bool:
        """Whether knots whose features differ are uncorrelated."""

    def features(self, points: Points) -> Array:
        """What tells knots apart: (m, f), or (times, m, f). NaN where a point lacks the part."""

    def correlation(self, theta: Array, a: Knots, b: Knots) -> Array:
        """The correlations (len(a), len(b))."""

    def diagonal(self, theta: Array, knots: Knots) -> Array:
        """Each knot's correlation with itself, which is below 1 for the average over an area."""

    def derivatives(self, theta: Array, knots: Knots, correlation: Array) -> list[Array]:
        """The derivative of the knots' `correlation` in each parameter."""

    def canonical(self, theta: Array) -> Array:
        """Of the parameters that give the same pattern, those to report."""


@dataclass(frozen=True)
class Levels:
    """Independent values, one for each level that `codes` finds in the points."""

    codes: Callable[[Points], Array]
    parameters: tuple[Parameters, ...] = ()
    independent: bool = True

    def features(self, points: Points) -> Array:
        return np.asarray(self.codes(points), dtype=float)[..., None]

    def correlation(self, theta: Array, a: Knots, b: Knots) -> Array:
        return np.asarray(a.features == b.features.T, dtype=float)

    def diagonal(self, theta: Array, knots: Knots) -> Array:
        return np.ones(len(knots))

    def derivatives(self, theta: Array, knots: Knots, correlation: Array) -> list[Array]:
        return []

    def canonical(self, theta: Array) -> Array:
        return theta


class Distance:
    """A function of the scaled distance d, with d² = (h / range)² + Σ (Δaxis / its range)².

    Its parameters are the range, then one for each extra axis, then the ratio and the angle, and
    last a Matérn function's smoothness if that is `free`. On the sphere, extra axes, anisotropy
    and a free smoothness take h along the chord, which keeps the covariance positive definite, and
    the ratio scales the polar axis.
    """

    independent = False

    def __init__(
        self,
        function: Correlation,
        distance: str,
        range_: float,
        axes: dict[str, float],
        anisotropic: bool,
        free: bool = False,
    ) -> None:
        self._function, self._distance = function, distance
        self._axes, self._anisotropic = tuple(axes), anisotropic
        self._turns = anisotropic and distance != "great_circle"
        ranges = np.array([range_, *axes.values()])
        names = ("range", *(f"range.{axis}" for axis in axes))
        self.parameters: tuple[Parameters, ...] = (Parameters(names, "positive", ranges, ranges),)
        if anisotropic:
            self.parameters += (Parameters(("ratio",), "positive", np.array([0.8])),)
        if self._turns:
            self.parameters += (Parameters(("angle",), "real", np.array([70.0]), 45.0),)
        self._free, self._geometric = free, sum(len(block.names) for block in self.parameters)
        if free:
            self.parameters += (Parameters(("smoothness",), "positive", np.ones(1)),)

    def features(self, points: Points) -> Array:
        return np.column_stack([points.coords, *(points.columns[axis] for axis in self._axes)])

    def correlation(self, theta: Array, a: Knots, b: Knots) -> Array:
        return self._averaged(partial(self._between, theta), a, b)[0]

    def diagonal(self, theta: Array, knots: Knots) -> Array:
        result = np.ones(len(knots))
        if knots.rule is not None:
            for knot in np.flatnonzero(knots.rule.counts > 1):
                area = knots.take([knot])
                result[knot] = self.correlation(theta, area, area)[0, 0]
        return result

    def derivatives(self, theta: Array, knots: Knots, correlation: Array) -> list[Array]:
        known = correlation if knots.rule is None else None
        return self._averaged(partial(self._derivatives, theta, known), knots, knots)

    def canonical(self, theta: Array) -> Array:
        whole = theta.copy()
        theta = whole[: self._geometric]
        if self._turns:
            if theta[-2] > 1:  # The range belongs to the long axis.
                theta[0], theta[-2], theta[-1] = theta[0] * theta[-2], 1 / theta[-2], theta[-1] + 90
            theta[-1] %= 180
        return whole

    def _function_at(self, smoothness: float) -> Correlation:
        """The correlation function. Only a `free` one depends on the argument."""
        if not self._free:
            return self._function
        return resolve_correlation(Matern(smoothness), "euclidean")

    def _scaled(self, theta: Array, features: Array) -> Array:
        """Coordinates whose Euclidean distance is d. The short axis is the last of the space."""
        extra = len(self._axes)
        space, axes = np.split(features, [features.shape[1] - extra], axis=1)
        if self._distance == "great_circle":
            space = EARTH_RADIUS_KM * unit_vectors(space)
        elif self._turns:
            angle = np.radians(theta[2 + extra])
            sin, cos = np.sin(angle), np.cos(angle)
            space = space @ np.array([[sin, cos], [cos, -sin]])
        space = space / theta[0]
        if self._anisotropic:
            space[:, -1] /= theta[1 + extra]
        return np.column_stack([space, axes / theta[1 : 1 + extra]])

    def _separations(self, theta: Array, a: Array, b: Array) -> Array:
        if self._geometric > 1:
            return np.asarray(cdist(self._scaled(theta, a), self._scaled(theta, b)))
        return np.asarray(self._function.separation(distances(a, b, self._distance)) / theta[0])

    def _between(self, theta: Array, a: Array, b: Array) -> list[Array]:
        values = self._function_at(theta[-1])(self._separations(theta, a, b))
        if values.min(initial=1.0) < _NEGLIGIBLE:
            values[np.abs(values) < _NEGLIGIBLE] = 0.0
        return [values]

    def _derivatives(self, theta: Array, known: Array | None, a: Array, b: Array) -> list[Array]:
        d, function = self._separations(theta, a, b), self._function_at(theta[-1])
        derivative, last = function.log_range_slope(d, function(d) if known is None else known), []
        if self._free:  # K has no closed derivative in its order. This one has about 8 digits.
            step = 1e-4 * theta[-1]
            above, below = (self._function_at(theta[-1] + each)(d) for each in (step, -step))
            theta, last = theta[:-1], [(above - below) / (2 * step)]
        if len(theta) == 1:
            return [derivative / theta[0], *last]
        # Each axis has its share of d², and so of the derivative in the log of a common range.
        derivative = np.divide(derivative, d * d, out=np.zeros_like(d), where=d > 0)
        ours, theirs = self._scaled(theta, a).T, self._scaled(theta, b).T
        steps = [np.subtract.outer(x, y) for x, y in zip(ours, theirs, strict=True)]
        count = len(steps) - len(self._axes)
        shares = [sum(step**2 for step in steps[:count]), *(step**2 for step in steps[count:])]
        if self._anisotropic:
            shares.append(steps[count - 1] ** 2)
        derivatives = [
            derivative * share / value for share, value in zip(shares, theta, strict=False)
        ]
        if self._turns:
            derivatives.append(
                derivative * steps[0] * steps[1] * np.radians(1 / theta[-2] - theta[-2])
            )
        return derivatives + last

    @staticmethod
    def _averaged(
        function: Callable[[Array, Array], list[Array]], a: Knots, b: Knots
    ) -> list[Array]:
        """Functions of two sets of features, averaged over the knots that are areas."""
        if a.rule is None and b.rule is None:
            return function(a.features, b.features)
        ours, theirs = _over_nodes(a), _over_nodes(b)
        step, by_node = max(1, _CHUNK // max(1, len(theirs.nodes))), ours.weights.tocsc()
        totals: list[Array] = []
        for start in range(0, max(1, len(ours.nodes)), step):
            values = function(ours.nodes[start : start + step], theirs.nodes)
            terms = [by_node[:, start : start + step] @ (theirs.weights @ v.T).T for v in values]
            totals = [x + y for x, y in zip(totals, terms, strict=True)] if totals else terms
        return totals


def _over_nodes(knots: Knots) -> Quadrature:
    """The knots' rule, with whole features at its nodes."""
    if knots.rule is None:
        return Quadrature.of_points(knots.features)
    features = knots.features.repeat(knots.rule.counts, axis=0)
    features[:, : knots.rule.nodes.shape[1]] = knots.rule.nodes
    return Quadrature(features, knots.rule.weights)
