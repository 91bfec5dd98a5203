"""The process of most parts, whose covariance is a product.

Between two knots and times it is V[kind, kind'] · ρ(knot, knot') · M(t, t'): a covariance between
the responses, a `Pattern` in space, and a `Memory` in time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.parts.memories import Memory
from pystem.parts.patterns import Pattern
from pystem.parts.process import Dynamics, Knots, Parameters, Placement, Points


@dataclass(frozen=True)
class Variances:
    """A part's variance for each level and response, and the correlations of the responses.

    The kind of a knot is ``level * len(responses) + response``. `start` has one value for each
    kind. A part with one level, or a model with one response, has the one label "".
    `correlations`, a lower triangle by rows, start at 0 by default.
    """

    start: Array
    levels: Sequence[str] = ("",)
    responses: Sequence[str] = ("",)
    correlations: Array | None = None

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        """The variances, and then the correlations."""
        labels = [("var", response, level) for level in self.levels for response in self.responses]
        names = tuple(".".join(filter(None, label)) for label in labels)
        pairs = [(i, j) for i in range(len(self.responses)) for j in range(i)]
        links = tuple(f"corr.{self.responses[j]}.{self.responses[i]}" for i, j in pairs)
        start = np.zeros(len(links)) if self.correlations is None else self.correlations
        return (
            Parameters(names, "variance", self.start, self.start),
            Parameters(links, "correlations", start),
        )

    def matrix(self, theta: Array) -> Array:
        """V, the covariance between the kinds, from the variances and correlations in `theta`."""
        deviations = np.sqrt(theta[: len(self.start)])
        return np.asarray(np.outer(deviations, deviations) * self._linked(theta[len(self.start) :]))

    def derivatives(self, theta: Array) -> list[Array]:
        """The derivative of `matrix` in each parameter."""
        variances, links = np.split(theta, [len(self.start)])
        # At a variance of 0 the derivative of a covariance is infinite.
        deviations = np.sqrt(np.maximum(variances, 1e-30 * self.start))
        linked, derivatives = self._linked(links), []
        for unit, deviation in zip(np.eye(len(variances)), deviations, strict=True):
            half = np.outer(unit, deviations / (2 * deviation))
            derivatives.append((half + half.T) * linked)
        for unit in np.eye(len(links)):
            derivatives.append(np.outer(deviations, deviations) * self._linked(unit, diagonal=0.0))
        return derivatives

    def _linked(self, links: Array, diagonal: float = 1.0) -> Array:
        if not len(links):
            return diagonal * np.eye(len(self.levels))
        lower = np.zeros((len(self.responses),) * 2)
        lower[np.tril_indices(len(lower), -1)] = links
        return np.kron(np.eye(len(self.levels)), lower + lower.T + diagonal * np.eye(len(lower)))


@dataclass(frozen=True)
class Reach:
    """Which points have a part, and how strongly.

    Attributes
    ----------
    responses
        The numbers of the responses that have it.
    source
        The number of the one source that has it; None for all.
    by, per
        The columns that multiply the part, and that give the level of its variance.
    """

    responses: tuple[int, ...] = (0,)
    source: int | None = None
    by: str | None = None
    per: str | None = None

    def weights(self, points: Points) -> Array:
        """The multiplier of each point, (m,) or (times, m); 0 where it lacks the part."""
        reached = np.isin(points.response, self.responses)
        if self.source is not None:
            reached &= points.source == self.source
        by = 1.0 if self.by is None else points.columns[self.by]
        return np.where(reached & ~np.isnan(by), by, 0.0)

    def kinds(self, points: Points) -> Array:
        """Which variance each point has, (m,) or (times, m); NaN where its level is unknown."""
        level = 0.0 if self.per is None else points.columns[self.per]
        response = np.searchsorted(self.responses, points.response)
        return np.asarray(level * len(self.responses) + response, dtype=float)


class Separable:
    """A `Process` whose theta holds the parameters of `variances`, `pattern` and `memory`.

    Points that have the same features and kind share a knot, and read its first state with the
    weight that `reach` gives them.
    """

    def __init__(
        self,
        name: str,
        variances: Variances,
        pattern: Pattern,
        memory: Memory,
        reach: Reach,
        measurement: bool = False,
    ) -> None:
        self.name, self.measurement, self.memory_kind = name, measurement, memory.memory_kind
        self.independent = pattern.independent
        self.diagonal = pattern.independent and len(variances.responses) == 1
        self._variances, self._pattern, self._memory = variances, pattern, memory
        self._reach = reach
        groups = [variances.parameters, pattern.parameters, memory.parameters]
        self.parameters: Sequence[Parameters] = [
            block._replace(names=tuple(f"{name}.{label}" for label in block.names))
            for group in groups
            for block in group
            if block.names
        ]
        first, second, _ = np.cumsum([sum(len(b.names) for b in group) for group in groups])
        self._sizes, self._space = slice(0, int(first)), slice(int(first), int(second))
        self._time = slice(int(second), None)

    def place(self, points: Points) -> Placement:
        weights, features = self._reach.weights(points), self._pattern.features(points)
        rule = None if self.independent else points.rule
        areas = 0 if rule is None else np.where(rule.counts > 1, 1 + np.arange(len(points)), 0)
        keys = np.broadcast_arrays(*np.moveaxis(features, -1, 0), self._reach.kinds(points), areas)
        table = np.stack(keys, axis=-1)
        used = (weights != 0).any(axis=0) if weights.ndim > keys[0].ndim else weights != 0
        used = used & ~np.isnan(table).any(axis=-1)
        # Knots keep the order of their points, so that most placements are the identity.
        rows, index = table[used], np.full(used.shape, -1)
        index[used], first = _distinct(rows)
        if rule is not None:
            rule = rule.take(np.nonzero(used)[-1][first])
        knots = Knots(rows[first, :-2], rows[first, -2].astype(int), rule)
        seen = np.eye(1, self._memory.states)[0]
        return Placement(knots, index, np.where(used, weights, 0.0)[..., None] * seen)

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        correlation = self._pattern.correlation(theta[self._space], a, b)
        correlation *= _spread(self._variances.matrix(theta[self._sizes]), a, b)
        return correlation

    def variances(self, theta: Array, knots: Knots) -> Array:
        return np.asarray(theta[knots.kind] * self._pattern.diagonal(theta[self._space], knots))

    def cov_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        sizes, space = theta[self._sizes], theta[self._space]
        correlation = self._pattern.correlation(space, knots, knots)
        scale = _spread(self._variances.matrix(sizes), knots, knots)
        derivatives = [
            correlation * _spread(s, knots, knots) for s in self._variances.derivatives(sizes)
        ]
        derivatives += [
            scale * derivative
            for derivative in self._pattern.derivatives(space, knots, correlation)
        ]
        return dict(enumerate(derivatives))

    def variance_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        return {kind: (knots.kind == kind) * 1.0 for kind in range(self._sizes.stop)}

    def dynamics(self, theta: Array, step: float = 1.0) -> Dynamics:
        return self._memory.dynamics(theta[self._time], step)

    def dynamics_derivatives(self, theta: Array, step: float = 1.0) -> Mapping[int, Dynamics]:
        return dict(enumerate(self._memory.derivatives(theta[self._time], step), self._time.start))

    def canonical(self, theta: Array) -> Array:
        space = self._pattern.canonical(theta[self._space])
        return np.concatenate([theta[self._sizes], space, theta[self._time]])


def _distinct(rows: Array) -> tuple[Array, Array]:
    """Each row's number among the distinct ones, in the order met, and where each first stands."""
    numbers = np.zeros(len(rows), int)
    for column in rows.T[(rows != rows[:1]).any(axis=0)]:
        numbers = pd.factorize(numbers * len(rows) + pd.factorize(column)[0])[0]
    return numbers, np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))


def _spread(matrix: Array, a: Knots, b: Knots) -> Array:
    """A matrix over the kinds, as one that broadcasts over two sets of knots."""
    return matrix if len(matrix) == 1 else matrix[np.ix_(a.kind, b.kind)]
