"""A persistent field's exact score, M-step and starting values, and the error of its offsets.

The M-step is built from the score, by Fisher's identity. Given the Laplace likelihood's exact
score, the same formulas make a step whose fixed point is that likelihood's maximum.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pystem._arrays import Array
from pystem.fit.m_steps import ShockMoments, expected_scatter
from pystem.fit.spatial_step import SpatialCov, spatial_start, spatial_step
from pystem.linalg.stacks import invert_covariance
from pystem.solvers.statespace.posterior import StatePosterior
from pystem.spatial.geometry import Geometry

_NEARLY_ONE = 1 - 1e-12
_LARGEST_START = 0.95
_ESTIMABLE = 1e-10


class FieldDynamics(NamedTuple):
    """α, σ² and the range."""

    persistence: float
    innovation_var: float
    range: float


def field_score(
    posterior: StatePosterior, geometry: Geometry, at: FieldDynamics, stationary: bool
) -> FieldDynamics:
    """The derivatives in α, σ² and the range. If `stationary`, C_0 depends on all three."""
    gradients, alpha = posterior.state_gradients, at.persistence
    slope, gradient = float(np.trace(gradients["transition"])), gradients["state_cov"]
    if stationary:
        gradient = gradient + gradients["initial_cov"] / (1 - alpha**2)
        start = at.innovation_var * np.vdot(gradients["initial_cov"], geometry.matrix(at.range))
        slope += float(start) * 2 * alpha / (1 - alpha**2) ** 2
    spatial = SpatialCov(at.innovation_var, 0.0, at.range).chain_rule(geometry, gradient)
    return FieldDynamics(slope, spatial["spatial_var"], spatial["range"])


def field_step(
    posterior: StatePosterior,
    geometry: Geometry,
    distinct: Array,
    at: FieldDynamics,
    free: Array,
    stationary: bool,
    steps: int,
) -> FieldDynamics:
    """The next α, then the next σ² and range; LinAlgError if Σ_η cannot be inverted.

    Sites at one place share one value of the field, so the complete data are the field at the
    `distinct` sites, whose `geometry` this is.
    """
    system, block = posterior.system, np.ix_(distinct, distinct)
    moments = ShockMoments.of(posterior).restricted(distinct, distinct)
    initial = expected_scatter(system.initial_cov, posterior.state_gradients["initial_cov"], 1)[
        block
    ]
    precision, _ = invert_covariance(system.state_cov[block])
    alpha = at.persistence
    if free[0]:
        alpha = _best_persistence(alpha, precision, moments, initial if stationary else None)
    scatter, count = (
        moments.scatter((alpha - at.persistence) * np.eye(len(distinct))),
        moments.count,
    )
    if stationary:
        scatter, count = scatter + (1 - alpha**2) * initial, count + 1
    current, flags = SpatialCov(at.innovation_var, 0.0, at.range), np.insert(free[1:], 1, False)
    spatial = spatial_step(geometry, current, scatter / count, flags, steps)
    return FieldDynamics(alpha, spatial.spatial_var, spatial.range)


def gradient_step(
    at: FieldDynamics, slopes: FieldDynamics, free: Array, count: int
) -> FieldDynamics:
    """A short step up the score, for a field so smooth that EM could not move its range."""
    scales = np.array([1.0, at.innovation_var, at.range])
    moves = (free * scales * slopes / count).clip(-0.5, 0.5)
    alpha = at.persistence + moves[0] * min(abs(1 - at.persistence**2) + 1e-12, 1.0)
    return FieldDynamics(alpha, *(scales[1:] * np.exp(2 * moves[1:])).tolist())


def field_start(
    geometry: Geometry, residuals: Array, observed: Array
) -> tuple[FieldDynamics, float]:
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
    return FieldDynamics(alpha, spatial.spatial_var, spatial.range), spatial.nugget_var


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


def mean_roots(
    posterior: StatePosterior, free_beta: Array, indicators: Array
) -> tuple[Array, Array]:
    """The rows for β, (k, f), and for the offsets, (q, f), of a root of their joint covariance.

    `indicators`, (n, q), flags the sites that each offset applies to. An offset that the data do
    not reach, such as that of a blank source, counts as known.
    """
    regressors = posterior.data.regressors(free_beta)
    slopes, observed = len(regressors.columns), posterior.data.gaps.observed
    columns = np.concatenate([regressors.columns, indicators.T[:, None, :] * observed])
    if not len(columns):
        return regressors.to_beta, np.zeros((0, 0))
    means, solved = posterior.smooth(columns, np.zeros((len(indicators), len(columns))))
    weights = solved - posterior.precision.solve(means.smoothed[1:].transpose(2, 0, 1))
    gram = np.tensordot(columns, weights, axes=([1, 2], [1, 2]))
    scale = np.sqrt(np.abs(gram.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 / np.outer(scale, scale))
    kept = values > _ESTIMABLE
    root = vectors[:, kept] / scale[:, None] / np.sqrt(values[kept])
    return regressors.to_beta @ root[:slopes], root[slopes:]
