"""The process of a few latent series with known loadings, as in the Stem model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.parameters.layout import covariance_block, labelled, transition_block
from pystem.parts.process import Dynamics, Knots, MemoryKind, Parameters, Placement, Points
from pystem.parts.separable import Reach

_START_TRANSITION = 0.7


class LatentSeries:
    """One knot whose p states follow y_t = G y_{t-1} + η_t, from one step before the data.

    `variances`, (p,), are the series' typical variances, and those of the first y.
    """

    memory_kind: MemoryKind = "dynamic"
    measurement = False
    independent = diagonal = True

    def __init__(
        self,
        name: str,
        labels: Sequence[str],
        variances: Array,
        transition: Any,
        state_cov: Any,
        reach: Reach,
    ) -> None:
        self.name, self._reach, self._initial_cov = name, reach, np.diag(variances)
        self._transition, self._moves = transition_block(transition, labels, np.sqrt(variances))
        self._state_cov, self._shocks = covariance_block(state_cov, "state_cov", labels, variances)
        starts = [_START_TRANSITION * np.eye(len(labels)), np.diag(variances / 10)]
        blocks = [
            Parameters(block.names, block.kind, block.take(start), block.scale)
            for block, start in zip([self._moves, self._shocks], starts, strict=True)
            if block.names
        ]
        means = labelled("initial_mean", labels)
        blocks.append(Parameters(means, "real", 0 * variances, np.sqrt(variances)))
        self.parameters: Sequence[Parameters] = [
            block._replace(names=labelled(name, block.names)) for block in blocks
        ]

    def place(self, points: Points) -> Placement:
        weights = self._reach.weights(points)
        knots = Knots(np.zeros((1, 1)), np.zeros(1, int))
        return Placement(
            knots, np.where(weights, 0, -1), weights[:, None] * points.loadings[self.name]
        )

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        return np.ones((len(a), len(b)))

    def variances(self, theta: Array, knots: Knots) -> Array:
        return np.ones(len(knots))

    def cov_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        return {}

    def variance_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        return {}

    def dynamics(self, theta: Array, step: float = 1.0) -> Dynamics:
        if step != 1:
            raise InputError(
                f"The latent part {self.name!r} moves by one step at a time, so it needs regular "
                "times. Use Common, with by= for its loadings."
            )
        transition, state_cov, mean = self._unpack(theta, held=1.0)
        first_cov = transition @ self._initial_cov @ transition.T + state_cov
        return Dynamics(transition, state_cov, first_cov, transition @ mean)

    def dynamics_derivatives(self, theta: Array, step: float = 1.0) -> Mapping[int, Dynamics]:
        transition, _, mean = self._unpack(theta, held=1.0)
        derivatives = {}
        for position, unit in enumerate(np.eye(len(theta))):
            moved, shocked, shifted = self._unpack(unit, held=0.0)
            half = moved @ self._initial_cov @ transition.T
            first_mean = moved @ mean + transition @ shifted
            derivatives[position] = Dynamics(moved, shocked, half + half.T + shocked, first_mean)
        return derivatives

    def canonical(self, theta: Array) -> Array:
        return theta

    def _unpack(self, theta: Array, held: float) -> tuple[Array, Array, Array]:
        """G, the covariance of η and the first mean, with `held` times what is no parameter."""
        ends = np.cumsum([len(self._moves.names), len(self._shocks.names)])
        moves, shocks, mean = np.split(theta, ends)
        transition, state_cov = held * self._transition, held * self._state_cov
        return (
            self._moves.put(transition, moves) if len(moves) else transition,
            self._shocks.put(state_cov, shocks) if len(shocks) else state_cov,
            mean,
        )
