"""The covariance σ²ρ(h / range) + τ²I: its derivatives, starting values and M-step."""

from typing import NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import invert_covariance
from pystem.spatial.geometry import Geometry

_LONGEST_LOG_STEP = 2.0
_MOST_HALVINGS = 12
_NEGLIGIBLE_STEP = 1e-9
_START_NUGGET_SHARE = 0.25
_START_RANGES = 2.0 ** np.arange(-4, 2)


class SpatialCov(NamedTuple):
    """A spatial field's variance and range, and the variance of independent noise on top."""

    spatial_var: float
    nugget_var: float
    range: float

    def matrix(self, geometry: Geometry) -> Array:
        """The covariance between the sites, (n, n)."""
        cov: Array = self.spatial_var * geometry.matrix(self.range)
        cov.flat[:: len(cov) + 1] += self.nugget_var
        return cov

    def chain_rule(self, geometry: Geometry, gradient: Array) -> dict[str, float]:
        """Derivatives in the three parameters, from the derivative in the matrix's entries."""
        derivative = np.vdot(gradient, geometry.log_range_slope(self.range))
        return {
            "spatial_var": float(np.vdot(gradient, geometry.matrix(self.range))),
            "nugget_var": float(np.trace(gradient)),
            "range": float(derivative) * self.spatial_var / self.range,
        }


def typical_distance(geometry: Geometry) -> float:
    """The mean distance between distinct places; 1 if there is only one."""
    apart = np.count_nonzero(geometry.separations)
    return float(geometry.separations.sum() / apart) if apart else 1.0


def spatial_start(geometry: Geometry, target: Array) -> SpatialCov:
    """The best of a few ranges for the covariance estimate `target`, at a fixed nugget share."""
    best_misfit, best = np.inf, None
    for range_ in typical_distance(geometry) * _START_RANGES:
        shape = SpatialCov(1 - _START_NUGGET_SHARE, _START_NUGGET_SHARE, float(range_))
        try:
            precision, logdet = invert_covariance(shape.matrix(geometry))
        except np.linalg.LinAlgError:
            continue
        scale = float(np.vdot(precision, target)) / len(target)
        misfit = logdet + len(target) * np.log(scale)
        if misfit < best_misfit:
            best_misfit, best = misfit, _rescaled(shape, scale)
    if best is None:
        raise np.linalg.LinAlgError("the correlation is not positive definite at any range")
    return best


def spatial_step(
    geometry: Geometry, current: SpatialCov, target: Array, free: Array, steps: int = 1
) -> SpatialCov:
    """Fisher scoring in the logarithms, towards the mean scatter matrix `target`, (n, n).

    Each step is halved until it lowers log det Σ + tr(Σ⁻¹ target). `free` flags the three
    parameters. Many `steps` solve the M-step exactly; one is enough for EM to improve.
    """
    if not free.any():
        return current
    precision, logdet = invert_covariance(current.matrix(geometry))
    misfit = logdet + float(np.vdot(precision, target))
    scalable = (free | (np.array(current) == 0))[:2].all()
    for _ in range(steps):
        direction = _scoring_direction(geometry, current, precision, target, free)
        if np.abs(direction).max() < _NEGLIGIBLE_STEP:
            break
        found = _shorten(geometry, current, direction, target, misfit, scalable)
        if found is None:
            break
        current, precision, misfit = found
    return current


def _rescaled(cov: SpatialCov, scale: float) -> SpatialCov:
    return SpatialCov(cov.spatial_var * scale, cov.nugget_var * scale, cov.range)


def _scoring_direction(
    geometry: Geometry, current: SpatialCov, precision: Array, target: Array, free: Array
) -> Array:
    # Σ⁻¹ times the derivative of Σ in each logarithm. Only the range's needs a product.
    sites = len(precision)
    derivatives = np.empty((3, sites, sites))
    np.multiply(precision, current.nugget_var, out=derivatives[1])
    np.negative(derivatives[1], out=derivatives[0])
    derivatives[0].flat[:: sites + 1] += 1
    np.matmul(precision, geometry.log_range_slope(current.range), out=derivatives[2])
    derivatives[2] *= current.spatial_var
    excess = target @ precision
    excess.flat[:: sites + 1] -= 1
    flat = derivatives.reshape(3, -1)
    gradient, information = flat @ excess.ravel(), flat @ flat.T
    information[2, 2] = np.einsum("ij,ji->", derivatives[2], derivatives[2])

    # The damping keeps still a parameter that has no effect, such as the range of a nil field.
    information += 1e-10 * sites * np.eye(3)
    direction = np.zeros(3)
    direction[free] = np.linalg.solve(information[free][:, free], gradient[free])
    longest = np.abs(direction).max()
    if longest > _LONGEST_LOG_STEP:
        # Raising the damping shortens the ill-determined parts of the step, and keeps the rest.
        information += np.linalg.norm(gradient[free]) / _LONGEST_LOG_STEP * np.eye(3)
        direction[free] = np.linalg.solve(information[free][:, free], gradient[free])
    return direction


def _shorten(
    geometry: Geometry,
    current: SpatialCov,
    direction: Array,
    target: Array,
    misfit: float,
    scalable: bool,
) -> tuple[SpatialCov, Array, float] | None:
    sites = len(target)
    for halvings in range(_MOST_HALVINGS):
        candidate = SpatialCov(*(np.array(current) * np.exp(direction / 2**halvings)).tolist())
        try:
            precision, logdet = invert_covariance(candidate.matrix(geometry))
        except np.linalg.LinAlgError:
            continue
        trace = float(np.vdot(precision, target))
        # The common scale of the two variances has a closed form.
        scale = trace / sites if scalable and trace > 0 else 1.0
        reached = logdet + sites * np.log(scale) + trace / scale
        # Near the optimum the gain is below rounding, and the step is still right.
        if reached <= misfit + 1e-13 * (abs(logdet) + sites):
            return _rescaled(candidate, scale), precision / scale, reached
    return None
