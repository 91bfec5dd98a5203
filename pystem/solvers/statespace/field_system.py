"""The state-space form of a persistent field: H = I, M = α I and independent errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.solvers.statespace.field_smoothers import FieldSmoother, ModalSmoother, SteppedSmoother
from pystem.solvers.statespace.noise import DiagonalNoise, Noise, Precision
from pystem.solvers.statespace.observations import Gaps
from pystem.solvers.statespace.recursions import LARGEST_MERGED_ORDER
from pystem.solvers.statespace.smoother import Smoother
from pystem.solvers.statespace.system import StateSpace

LEAST_ERROR_SHARE = 1e-8
"""The smoother divides by the error variances, so none counts as less than this of the field's."""

# How many (T, n, n) arrays a fit holds at once: two for each of four points.
_DENSE_ARRAYS = 8


@dataclass(frozen=True)
class SiteNoise(DiagonalNoise):
    """Independent errors on a state that is observed directly. `least` is their floor."""

    least: float = 0.0

    def precision(self, gaps: Gaps, design: Array) -> Precision:
        return SitePrecision(np.maximum(self.variances, self.least), gaps)  # type: ignore[return-value]


class SitePrecision:
    """`inverse`, (T, n), holds one over each error variance, and 0 in the gaps."""

    def __init__(self, variances: Array, gaps: Gaps) -> None:
        variances = np.where(gaps.observed, variances, 1.0)
        if not (variances > 0).all():
            raise np.linalg.LinAlgError("an observation variance is not positive")
        self.inverse = gaps.observed / variances
        self.logdets = np.log(variances).sum(axis=1)

    @cached_property
    def information(self) -> Array:
        times, sites = self.inverse.shape
        matrices = np.zeros((times, sites * sites))
        matrices[:, :: sites + 1] = self.inverse
        return matrices.reshape(times, sites, sites)

    def solve(self, columns: Array) -> Array:
        return np.asarray(columns * self.inverse)

    def gradient(self, weights: Array, state_cov: Array) -> Array:
        """Per cell. `state_cov` may be the smoothed variances alone, (T, n)."""
        variances = state_cov if state_cov.ndim == 2 else state_cov.diagonal(axis1=1, axis2=2)
        return np.asarray((weights**2 + (variances * self.inverse - 1) * self.inverse) / 2)


@dataclass(frozen=True)
class FieldSystem(StateSpace):
    """A `StateSpace` that picks the smoother to suit its gaps. Build one with `field_system`."""

    def smoother(self, precision: Precision) -> Smoother:
        assert isinstance(precision, SitePrecision)
        inverse, (times, sites) = precision.inverse, precision.inverse.shape
        seen = inverse[inverse.any(axis=1)]
        ratio = np.trace(self.initial_cov) / (np.trace(self.state_cov) or 1.0)
        alike = np.allclose(self.initial_cov, ratio * self.state_cov, rtol=1e-12, atol=1e-300)
        if alike and seen.all() and (seen == seen[:1]).all():
            return ModalSmoother(self, inverse, ratio)
        require_memory(
            _DENSE_ARRAYS * times * sites**2,
            f"A field with gaps or counts at {sites:,} sites and {times:,} times",
            "Use fewer sites or times, complete Gaussian data, or pystem.StemModel.",
        )
        if sites > LARGEST_MERGED_ORDER:
            return SteppedSmoother(self, inverse)
        return FieldSmoother(
            self.transition, self.state_cov, self.initial_cov, precision.information
        )


def field_system(
    persistence: float,
    state_cov: Array,
    noise: Noise,
    beta: Array,
    offset: Array | float,
    stationary: bool,
) -> FieldSystem:
    """u_t = α u_{t-1} + η_t, from its stationary distribution or from u_0 = 0."""
    identity = np.eye(len(state_cov))
    initial_cov = state_cov / (1 - persistence**2) if stationary else np.zeros(state_cov.shape)
    return FieldSystem(
        design=identity,
        noise=noise,
        transition=persistence * identity,
        state_cov=state_cov,
        initial_mean=np.zeros(len(identity)),
        initial_cov=initial_cov,
        beta=beta,
        offset=offset,
    )
