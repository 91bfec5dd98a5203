"""The results of a `FieldModel`."""

from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError, warn
from pystem.fit.field_laplace import LaplacePosterior, filtered_laplace, likelihood_error
from pystem.fit.field_means import mean_roots
from pystem.models.core import new_data, residuals
from pystem.models.core.results import PanelResults
from pystem.models.field.inputs import taking_areas
from pystem.models.field.parameters import FieldParameters
from pystem.models.prediction import forecast
from pystem.parameters.means import MeanRoot
from pystem.solvers.statespace.kriging import Kriging
from pystem.solvers.statespace.posterior import Posterior
from pystem.spatial.areas import AreaGeometry

if TYPE_CHECKING:
    from pystem.models.field.model import FieldModel

# Below this mean of the smaller of a cell's count and its complement, see docs/field.md.
_SPARSE_COUNT = 0.6
# For each cell that is not 0. Sound fits stay below 0.05, and those on a false peak pass 0.2.
_ERROR_PER_CELL = 0.1
# The diagonal, in ranges, at which the quadrature's error passes 2%.
_WIDEST_AREA = 6.0
_FAILED = "The Laplace approximation fails on these counts"


class FieldResults(PanelResults[FieldParameters]):
    """A `FieldModel` at its estimates, or at given parameters.

    The state is the field u at the model's sites, without the regression.
    """

    model: "FieldModel"

    append = taking_areas(new_data.append)
    extend = taking_areas(new_data.extend)
    apply = taking_areas(new_data.apply)

    @wraps(forecast.get_prediction)
    def get_prediction(self, *args: Any, **kwargs: Any) -> forecast.Prediction:
        prediction = forecast.get_prediction(self, *args, **kwargs)
        future = prediction._sizes[max(self.nobs - prediction._rows.start, 0) :]
        if future.size and np.isnan(future).all():
            name = self.model._family.size_name
            raise InputError(
                f"A forecast of counts needs the {name}, which the data do not hold constant. "
                f"Pass {name}= as a number, one value for each site, or (steps, sites)."
            )
        return prediction

    @cached_property
    def standardized_forecasts_error(self) -> Array:  # type: ignore[override]
        """One-step errors, decorrelated in the order of the sites, (n, T); NaN in the gaps."""
        if self.model._counts is None:
            return residuals.standardized_forecasts_error(self)
        errors, result = np.asarray(self.resid), np.full(self.model.endog.shape, np.nan)
        covs, observed = self.get_prediction().var_pred_mean, self.model._observations.gaps.observed
        for t, seen in enumerate(observed):
            factor = np.linalg.cholesky(covs[t][np.ix_(seen, seen)])
            result[t, seen] = np.linalg.solve(factor, errors[t, seen])
        return result.T

    def _posterior_for(self, information_set: str, rows: slice) -> Posterior:
        """Counts are linearised without later data, unless those are asked for or absent."""
        later_data = self.model._observations.gaps.counts[rows.start :].any()
        if self.model._counts is None or information_set == "smoothed" or not later_data:
            return self._posterior
        return self._filtered_posterior

    @cached_property
    def _filtered_posterior(self) -> Posterior:
        assert self.model._counts is not None
        with self.model._computing(self.parameters):
            return filtered_laplace(self._posterior.system, self.model._counts)

    def _remarks(self) -> list[str]:
        notes, counts = [], self.model._counts
        if counts is not None:
            notes.append(
                "The likelihood is approximate (Laplace), and so are AIC and BIC. Its error is "
                f"roughly {self._likelihood_error:+.1f}."
            )
            notes += self._doubts()
        if isinstance(geometry := self.model._geometry, AreaGeometry):
            ranges = geometry.areas.diagonals(geometry.distance).max() / self.parameters.range
            if ranges > _WIDEST_AREA:
                notes.append(
                    f"An observed area is {ranges:.0f} ranges across, so the variance of its "
                    "average is overstated."
                )
        if abs(self.parameters.persistence) > 1:
            notes.append("The persistence exceeds 1 in size, so forecasts will grow.")
        return notes

    @cached_property
    def _likelihood_error(self) -> float:
        assert isinstance(self._posterior, LaplacePosterior)
        assert self.model._counts is not None
        return likelihood_error(self._posterior, self.model._counts)

    def _doubts(self) -> list[str]:
        """What to say if the counts are where the Laplace approximation is known to fail."""
        if (counts := self.model._counts) is None:
            return []
        values, error = counts.data.endog, self._likelihood_error
        rarer = values
        if 2 * values.sum() > counts.family.most(counts.size).sum():
            rarer = counts.size - values
        if abs(error) > max(_ERROR_PER_CELL * np.count_nonzero(rarer), 1.0):
            return [
                f"{_FAILED}: its log-likelihood is off by about {error:+.0f}, so the estimates "
                "may be far off too. Pool sites or times into larger counts, or use the model's "
                "sample(), which is exact."
            ]
        if rarer.sum() < _SPARSE_COUNT * counts.data.count:
            return [
                "The counts are sparse, so the approximation may bias the variances. Check them "
                "with the model's sample(), or pool sites or times."
            ]
        return []

    def _warn_if_misled(self) -> None:
        for doubt in self._doubts():
            if doubt.startswith(_FAILED):
                warn(doubt)

    def _covariance(self, cov_type: str) -> Array:
        (self._origin or self).model._latest_mode = None
        return super()._covariance(cov_type)

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        """A root of the joint covariance of β, (k, f), and the sites' offsets, (n, f)."""
        if self._origin is not None:
            return self._origin._roots
        free = self.model._layout.masks(self._free)
        indicators = self.model._sources.indicators[:, free["offsets"]]
        with self.model._computing(self.parameters):
            beta, offsets = mean_roots(self._posterior, free["beta"], indicators)
        return beta, indicators @ offsets

    @cached_property
    def _mean_root(self) -> MeanRoot:
        beta = self._roots[0]
        return self._carried_root or MeanRoot(beta, np.zeros((self.model.k_states, beta.shape[1])))

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self._posterior, self._mean_root, self._roots[1])
