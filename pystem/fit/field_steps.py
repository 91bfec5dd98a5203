"""A persistent field's exact score, M-step and starting values.

The M-step is built from the score, by Fisher's identity. Given the Laplace likelihood's exact
score, the same formulas make a step whose fixed point is that likelihood's maximum.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pystem._arrays import Array
from pystem.fit.field_laplace import LaplacePosterior
from pystem.fit.m_steps import ShockMoments, expected_scatter
from pystem.fit.spatial_step import SpatialCov, spatial_start, spatial_step
from pystem.linalg.stacks import invert_covariance
from pystem.solvers.statespace.field_smoothers import FieldSmoother
from pystem.solvers.statespace.posterior import Posterior
from pystem.spatial.geometry import Geometry

_NEARLY_ONE = 1 - 1e-12
_LARGEST_START = 0.95


class Dynamics(NamedTuple):
    """α, σ² and the range."""

    persistence: float
    innovation_var: float
    range: float


@dataclass(frozen=True)
class FieldScore:
    """d llf / d each entry of M, Σ_η and C_0, (n, n), and of each cell's error variance, (T, n)."""

    transition: Array
    state_cov: Array
    initial_cov: Array
    noise: Array

    @classmethod
    def of(cls, posterior: Posterior) -> "FieldScore":
        """The score of the Gaussian or the Laplace likelihood."""
        smoother = posterior.smoother
        assert isinstance(smoother, FieldSmoother)
        parts = _products(posterior.means.scores, posterior.means.smoothed)
        noise = posterior.precision.gradient(posterior.weights, smoother.site_variances)
        if isinstance(posterior, LaplacePosterior):
            # The score is linear in the skewness series, so its square is taken out again.
            parts -= _products(posterior.skew.scores, posterior.skew.smoothed)
            noise -= posterior.skew_weights**2 / 2
        totals = smoother.totals
        return cls(
            transition=parts[0] - totals.score_state_cov,
            state_cov=(parts[1] - totals.score_cov) / 2,
            initial_cov=(parts[2] - totals.initial_score_cov) / 2,
            noise=noise,
        )

    def chain_rule(self, geometry: Geometry, at: Dynamics, stationary: bool) -> Dynamics:
        """The derivatives in α, σ² and the range. If `stationary`, C_0 depends on all three."""
        alpha, slope, gradient = at.persistence, float(np.trace(self.transition)), self.state_cov
        if stationary:
            gradient = gradient + self.initial_cov / (1 - alpha**2)
            start = at.innovation_var * np.vdot(self.initial_cov, geometry.matrix(at.range))
            slope += float(start) * 2 * alpha / (1 - alpha**2) ** 2
        spatial = SpatialCov(at.innovation_var, 0.0, at.range).chain_rule(geometry, gradient)
        return Dynamics(slope, spatial["spatial_var"], spatial["range"])


def dynamics_step(
    posterior: Posterior,
    score: FieldScore,
    geometry: Geometry,
    distinct: Array,
    at: Dynamics,
    free: Array,
    stationary: bool,
    steps: int,
) -> Dynamics:
    """The next α, then the next σ² and range; LinAlgError if Σ_η cannot be inverted.

    Sites at one place share one value of the field, so the complete data are the field at the
    `distinct` sites, whose `geometry` this is.
    """
    system, smoother, block = posterior.system, posterior.smoother, np.ix_(distinct, distinct)
    assert isinstance(smoother, FieldSmoother)
    states = posterior.means.smoothed[:-1]
    moments = ShockMoments(
        count=len(states),
        lagged=(states.T @ states + smoother.totals.lagged_state_cov)[block],
        cross=(system.state_cov @ score.transition)[block],
        shocks=expected_scatter(system.state_cov, score.state_cov, len(states))[block],
    )
    initial = expected_scatter(system.initial_cov, score.initial_cov, 1)[block]
    precision, _ = invert_covariance(system.state_cov[block])
    alpha = at.persistence
    if free[0]:
        alpha = _best_persistence(alpha, precision, moments, initial if stationary else None)
    scatter, count = moments.scatter((alpha - at.persistence) * np.eye(len(distinct))), len(states)
    if stationary:
        scatter, count = scatter + (1 - alpha**2) * initial, count + 1
    current, flags = SpatialCov(at.innovation_var, 0.0, at.range), np.insert(free[1:], 1, False)
    spatial = spatial_step(geometry, current, scatter / count, flags, steps)
    return Dynamics(alpha, spatial.spatial_var, spatial.range)


def gradient_step(at: Dynamics, slopes: Dynamics, free: Array, count: int) -> Dynamics:
    """A short step up the score, for a field so smooth that EM could not move its range."""
    scales = np.array([1.0, at.innovation_var, at.range])
    moves = (free * scales * slopes / count).clip(-0.5, 0.5)
    alpha = at.persistence + moves[0] * min(abs(1 - at.persistence**2) + 1e-12, 1.0)
    return Dynamics(alpha, *(scales[1:] * np.exp(2 * moves[1:])).tolist())


def field_start(geometry: Geometry, residuals: Array, observed: Array) -> tuple[Dynamics, float]:
    """Rough dynamics and error variance from a regression's residuals, (T, n), 0 in the gaps."""
    variance, pairs = np.vdot(residuals, residuals) / observed.sum(), observed[1:] & observed[:-1]
    lag_one = np.vdot(residuals[1:], residuals[:-1]) / max(pairs.sum(), 1) / variance
    alpha = float(np.clip(lag_one, -_LARGEST_START, _LARGEST_START))
    shocks, seen = (residuals[1:] - alpha * residuals[:-1]) * pairs, pairs
    if pairs.sum() < observed.sum() / 4:
        shocks, seen = residuals * np.sqrt(1 - alpha**2), observed
    scatter = shocks.T @ shocks * (shocks.shape[1] / seen.sum())
    scatter.flat[:: len(scatter) + 1] += 0.01 * variance
    spatial = spatial_start(geometry, scatter)
    return Dynamics(alpha, spatial.spatial_var, spatial.range), spatial.nugget_var


def _products(scores: Array, states: Array) -> Array:
    shocks = scores[1:]
    return np.stack([shocks.T @ states[:-1], shocks.T @ shocks, np.outer(scores[0], scores[0])])


def _best_persistence(
    alpha: float, precision: Array, moments: ShockMoments, initial: Array | None
) -> float:
    pull, stiffness = (float(np.vdot(precision, m)) for m in (moments.cross, moments.lagged))
    if not stiffness > 0:
        return alpha
    if initial is None:
        return alpha + pull / stiffness
    start = float(np.vdot(precision, initial))

    def slope(value: float) -> float:
        from_start = value * (start - len(precision) / (1 - value**2))
        return pull - (value - alpha) * stiffness + from_start

    if not slope(-_NEARLY_ONE) > 0 > slope(_NEARLY_ONE):
        return alpha
    return float(brentq(slope, -_NEARLY_ONE, _NEARLY_ONE, xtol=1e-15))
