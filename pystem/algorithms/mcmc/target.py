"""The posterior of the field model, in the coordinates in which MCMC moves.

A `position` holds α, log σ², and the logarithms of the range and nuggets if free. The path and β
are given by the standard normals of `whitened_field`, so that a change of position carries them
along, and mixes almost as if they were integrated out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pystem._arrays import Array
from pystem.algorithms.mcmc.whitened_field import CellQuadratic, WhitenedField
from pystem.algorithms.priors import ConjugatePrior, FieldPrior, complete_prior, rough_fit
from pystem.errors import InputError
from pystem.families.base import Family
from pystem.linalg.stacks import invert_covariance
from pystem.papers.spatial_step import typical_distance
from pystem.spatial.geometry import Geometry

_HALVINGS, _WELL_CONDITIONED = 20, 1e-6
_LARGEST_LOG = 200.0
_NEWTON_STEPS, _NEWTON_TOLERANCE, _LONGEST_STEP = 50, 1e-2, 2.0


@dataclass(frozen=True)
class Evaluation:
    """A position, with the normal approximation there and its log-posterior without remainder."""

    position: Array
    field: WhitenedField
    correlation_inverse: Array
    log_density: float


@dataclass(frozen=True)
class FieldTarget:
    """The data and priors.

    Attributes
    ----------
    y, size : (T, n)
        NaN in `y` is a gap. Gaussian data do not use `size`.
    exog : (T, n, k)
        Finite everywhere.
    correlation
        R as a function of the range.
    log_medians, log_sds : (1 + nuggets,)
        The log-normal priors of the range and the nuggets.
    nugget_of_site : (n,)
        Which nugget each site of Gaussian data has.
    expansion : (T, n)
        The linear predictor, less `offset`, at which the likelihood of counts is expanded.
    held : (1 + nuggets,)
        The values at which the range and the nuggets are held; NaN for those that are sampled.
    """

    family: Family
    y: Array
    size: Array
    exog: Array
    correlation: Callable[[float], Array]
    prior: ConjugatePrior
    log_medians: Array
    log_sds: Array
    nugget_of_site: Array
    expansion: Array
    held: Array

    @property
    def free(self) -> Array:
        """Flags for those of the range and the nuggets that are sampled."""
        return np.asarray(np.isnan(self.held))

    def scales(self, position: Array) -> Array:
        """The range and the nuggets at a position."""
        values = self.held.copy()
        values[self.free] = np.exp(position[2:])
        return values

    @property
    def is_gaussian(self) -> bool:
        """Whether the normal approximation is exact."""
        return self.family.quadratic

    @cached_property
    def offset(self) -> Array:
        """G times the prior mean of β, from which the field is measured."""
        return np.asarray(self.exog @ self.prior.beta_mean)

    def at(self, position: Array) -> Evaluation | None:
        """The approximation at a position, or None where the posterior vanishes."""
        prior, (alpha, log_variance) = self.prior, position[:2]
        if not (abs(alpha) < prior.max_persistence and np.abs(position).max() < _LARGEST_LOG):
            return None
        variance, scales = np.exp(log_variance), self.scales(position)
        quadratic, nugget, constant = self._likelihood(scales[1:])
        sites, k = self.exog.shape[1:]
        try:
            inverse, logdet = invert_covariance(self.correlation(float(scales[0])))
            innovation = inverse / variance, -logdet - sites * log_variance
            coefficients = prior.beta_precision / variance, -k * log_variance
            field = WhitenedField(quadratic, self.exog, alpha, innovation, coefficients, nugget)
        except np.linalg.LinAlgError:
            return None
        rate = prior.scale + prior.persistence_precision * (alpha - prior.persistence_mean) ** 2 / 2
        log_prior = -(prior.shape + 0.5) * log_variance - rate / variance
        scores = (position[2:] - self.log_medians[self.free]) / self.log_sds[self.free]
        log_prior -= scores @ scores / 2
        return Evaluation(position, field, inverse, log_prior + constant + field.log_evidence)

    def remainder(self, predictor: Array) -> float:
        """What the quadratic leaves of the log-likelihood of counts."""
        exact = self.family.log_kernel(self.y, predictor + self.offset, self.size).sum()
        return float(exact) - self._quadratic.at(predictor)

    def remainder_slope(self, predictor: Array) -> Array:
        """Its gradient."""
        first = self.family.derivatives(self.y, predictor + self.offset, self.size)[0]
        return np.asarray(first - self._quadratic.evidence + self._quadratic.curvature * predictor)

    def expanded_at_mode(self, position: Array) -> Self:
        """The same posterior, with counts expanded at their most likely linear predictor."""
        target = self
        for _ in range(0 if self.is_gaussian else _NEWTON_STEPS):
            if (point := target.at(position)) is None:
                break
            step = point.field.color(np.zeros(point.field.size))[2] - target.expansion
            step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP) * ~np.isnan(self.y)
            target = replace(target, expansion=target.expansion + step)
            if np.abs(step).max() < _NEWTON_TOLERANCE:
                break
        return target

    @cached_property
    def _quadratic(self) -> CellQuadratic:
        """For Gaussian data, at a precision of 1."""
        size = 1.0 if self.is_gaussian else self.size
        first, second, _ = self.family.derivatives(self.y, self.expansion + self.offset, size)
        return CellQuadratic(first - second * self.expansion, -second)

    def _likelihood(self, nuggets: Array) -> tuple[CellQuadratic, float, float]:
        """The quadratic, the variance inside the link, and the terms that depend on neither."""
        unit = self._quadratic
        if not self.is_gaussian:
            return unit, float(nuggets.sum()), 0.0
        errors = nuggets[self.nugget_of_site]
        constant = -np.sum(unit.evidence**2 / errors + unit.curvature * np.log(errors)) / 2
        return CellQuadratic(unit.evidence / errors, unit.curvature / errors), 0.0, float(constant)


def field_target(
    family: Family,
    y: Array,
    size: Array,
    exog: Array,
    geometry: Geometry,
    prior: FieldPrior,
    source_of_site: Array,
    held: Array,
) -> tuple[FieldTarget, Array]:
    """The posterior under the completed `prior`, and a position from which to look for its mode.

    The arguments are `FieldTarget`'s. With several nuggets in `held`, each source has its own.
    """
    seen, link, nuggets = ~np.isnan(y), family.crude_link(y, size), len(held) - 1
    beta, spread = rough_fit(link[seen], exog[seen])
    unit = spread if family.quadratic else 1.0
    conjugate = complete_prior(prior, beta, exog[seen], unit)
    medians = [prior.range_median or typical_distance(geometry) / 2]
    medians += [prior.nugget_median or unit / 10] * nuggets
    target = FieldTarget(
        family=family,
        y=y,
        size=size,
        exog=exog,
        correlation=geometry.matrix,
        prior=conjugate,
        log_medians=np.log(medians),
        log_sds=np.array([prior.range_log_sd] + [prior.nugget_log_sd] * nuggets),
        nugget_of_site=source_of_site * (nuggets > 1),
        expansion=np.where(seen, link - exog @ conjugate.beta_mean, 0.0),
        held=held,
    )
    dynamics = [min(0.5, prior.max_persistence / 2), np.log(max(spread, unit / 100) / 2)]
    start = np.append(dynamics, target.log_medians[target.free])
    for _ in range(_HALVINGS):  # A smooth correlation function is near singular at long ranges.
        if np.linalg.eigvalsh(geometry.matrix(target.scales(start)[0]))[0] > _WELL_CONDITIONED:
            break
        start[2:3] -= np.log(2) * target.free[0]
    if target.at(start) is None:
        raise InputError(
            "The sites' correlation matrix is singular. Use a shorter range, or a rougher "
            "correlation function."
        )
    return target, start
