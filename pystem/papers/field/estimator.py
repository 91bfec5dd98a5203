"""How a `FieldModel` is fitted: its starting values, and what it refuses."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pystem._arrays import Array
from pystem.data.inputs import require_variation
from pystem.errors import InputError, warn
from pystem.fit.options import FitOptions, Start
from pystem.fit.specification import Fit
from pystem.papers.field.description import FieldDescription
from pystem.papers.field.likelihood import FieldLikelihood
from pystem.papers.field.parameters import FieldParameters
from pystem.papers.field.setup import FieldSetup
from pystem.papers.spatial_step import SpatialCov, spatial_start
from pystem.papers.starts import regression_fit
from pystem.papers.statespace import StateSpaceEstimator
from pystem.parameters.layout import Masks
from pystem.spatial.geometry import Geometry

_LARGEST_START = 0.95
# Tolerances of the Laplace mode. Standard errors need a score that is exact to many digits.
_FOR_SEARCH, _FOR_DIFFERENCES = 1e-8, 1e-13


class FieldEstimator(StateSpaceEstimator[FieldParameters]):
    """How a `FieldModel` is fitted."""

    spec: FieldSetup
    memory_fields = ("persistence",)

    def maximize(
        self, start: Start, fixed: dict[str, float], options: FitOptions
    ) -> Fit[FieldParameters]:
        with self._searching(float(np.clip(options.tol / 100, _FOR_DIFFERENCES, _FOR_SEARCH))):
            fit = super().maximize(start, fixed, options)
        if self.spec.counts is not None:
            description = FieldDescription(self.spec)
            for failure in description.failures(description.likelihood_error(fit)):
                warn(failure)
        return fit

    def covariance(self, fit: Fit[FieldParameters], cov_type: str) -> Array:
        with self._searching(_FOR_DIFFERENCES):
            return super().covariance(fit, cov_type)

    @contextmanager
    def _searching(self, tolerance: float) -> Iterator[None]:
        """A context in which each E-step for counts starts from the modes of those before it."""
        spec = self.spec
        spec.search = None if spec.counts is None else FieldLikelihood(spec).laplace(tolerance)
        try:
            yield
        finally:
            spec.search = None

    def start_parameters(self, free: Masks) -> FieldParameters:
        """From a regression of the data, on the scale of the link."""
        spec, sources, data = self.spec, self.spec.sources, self.spec.on_link_scale()
        beta, residuals, variance = regression_fit(data)
        self._require_mixed_outcomes()
        require_variation(variance, spec.panel)
        sources.require_distinct_from_covariates(spec.panel, free["offsets"])
        observed = data.gaps.observed
        counts = observed.sum(axis=0) @ sources.indicators
        levels = residuals.sum(axis=0) @ sources.indicators / np.maximum(counts, 1)
        centred = residuals - levels[sources.of_site] * observed
        alpha, cov = _rough_dynamics(
            spec.geometry, centred if centred.any() else residuals, observed
        )
        has_nugget = len(spec.layout.positions("nugget_var")) > 0
        nugget = spec.layout.template.nugget_var + cov.nugget_var * has_nugget
        offsets = np.where(counts > 0, levels - levels[0], 0.0)
        return FieldParameters(beta, alpha, cov.spatial_var, cov.range, nugget, offsets)

    def _require_mixed_outcomes(self) -> None:
        if (counts := self.spec.counts) is None:
            return
        values = counts.data.endog
        if not values.any() or (values == counts.family.most(counts.size)).all():
            what = "equals its number of trials" if values.any() else "is 0"
            raise InputError(
                f"Every count in {self.spec.panel.response_name} {what}, so no rate can be "
                "estimated. Check the response column."
            )


def _rough_dynamics(
    geometry: Geometry, residuals: Array, observed: Array
) -> tuple[float, SpatialCov]:
    """α, and the shocks' covariance with a nugget, from residuals (T, n) that are 0 in the gaps."""
    variance, pairs = np.vdot(residuals, residuals) / observed.sum(), observed[1:] & observed[:-1]
    lag_one = np.vdot(residuals[1:], residuals[:-1]) / max(pairs.sum(), 1) / variance
    alpha = float(np.clip(lag_one, -_LARGEST_START, _LARGEST_START))
    shocks, seen = (residuals[1:] - alpha * residuals[:-1]) * pairs, pairs
    if pairs.sum() < observed.sum() / 4:
        shocks, seen = residuals * np.sqrt(1 - alpha**2), observed
    scatter = shocks.T @ shocks * (shocks.shape[1] / seen.sum())
    scatter.flat[:: len(scatter) + 1] += 0.01 * variance
    return alpha, spatial_start(geometry, scatter)
