"""statsmodels' predictions and simulations at the model's own sites."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, check_alpha, check_limit
from pystem.data.columns import match_labels
from pystem.data.new_data import with_future
from pystem.data.requests import Grid, position
from pystem.errors import InputError, require_memory, warn
from pystem.families.transforms import Unchanged
from pystem.fit.prediction import Shocks
from pystem.fit.specification import Fit
from pystem.predict.kriging import scale_of, with_replicates
from pystem.predict.plausibility import check_covariates, check_means
from pystem.predict.scales import Scale
from pystem.predict.tables import wide
from pystem.predict.unknown import UnknownInputs

_INFORMATION_SETS = ("predicted", "filtered", "smoothed")


class SiteForecast:
    """The distribution of the sites' values at the times `rows`. See `Predictor.at_sites`.

    Attributes
    ----------
    center, variance, sizes : (rows, n)
        The moments on the scale on which the model is linear, and the exposures or trials.
    values
        Each cell's distribution on the `scale` that is reported.
    """

    def __init__(
        self, fit: Fit[Any], rows: slice, given: str, signal_only: bool, scale: Scale
    ) -> None:
        self.fit, self.rows, self.scale, self._which = fit, rows, scale, (given, signal_only)
        with fit.computing():
            moments = fit.predictor.at_sites(rows, given, signal_only)
        self.unknown = UnknownInputs.of_parts(fit, "signal" if signal_only else "observation")
        self.center, self.variance = self.unknown.blanked(*moments, rows)
        self.sizes = scale.site_sizes(fit.panel)[rows]
        self.values = scale.distribution(self.center, self.variance, self.sizes)

    @classmethod
    def one_step(cls, fit: Fit[Any]) -> "SiteForecast":
        """Each time of the sample, given those before it."""
        rows = slice(0, len(fit.panel.times))
        return cls(fit, rows, "predicted", False, _observed_scale(fit, "fitted", False))

    def covariances(self, part: slice) -> Array:
        """The covariance matrices of a part of the rows, (part, n, n)."""
        covs = self._linear_covariances(part)
        return self.scale.covariances(self.center[part], covs, self.sizes[part])

    def _linear_covariances(self, part: slice) -> Array:
        rows = slice(self.rows.start + part.start, self.rows.start + part.stop)
        return self.fit.predictor.site_covariances(rows, *self._which)


class ReplicatedForecast(SiteForecast):
    """A forecast whose variances allow for the error of all the parameters, as those of `krige` do.

    They are its mean square errors over the bootstrap's `replicates`. The sites' errors keep the
    correlations that they have at the estimates.
    """

    def __init__(self, fit: Fit[Any], rows: slice, scale: Scale, replicates: Array) -> None:
        super().__init__(fit, rows, "predicted", False, scale)
        moments = with_replicates(fit, replicates, self._moments)
        self.variance = self.unknown.blanked(*moments, rows)[1]
        self.values = scale.distribution(self.center, self.variance, self.sizes)

    def _moments(self, fit: Fit[Any]) -> tuple[Array, Array]:
        """They include the error of β."""
        own = scale_of(fit, "fitted", "observation")
        with fit.computing():
            times = np.arange(self.rows.start, self.rows.stop)
            mean, variance = fit.predictor.moments(Grid(times), own.kind)
        return mean, variance + own.link_nugget

    def _linear_covariances(self, part: slice) -> Array:
        covs = super()._linear_covariances(part)
        factors = np.sqrt(self.variance[part] / covs.diagonal(axis1=1, axis2=2))
        return np.asarray(covs * factors[:, :, None] * factors[:, None, :])


class Prediction:
    """Predictions, one row per time and one column per site.

    They take the parameters as known, unless a forecast was given a bootstrap.

    Attributes
    ----------
    predicted_mean, se_mean : (times, n)
    var_pred_mean : (times, n, n)
        Formed on first use.
    """

    def __init__(self, forecast: SiteForecast, index: Any = None) -> None:
        self._forecast, self._panel, self._values = forecast, forecast.fit.panel, forecast.values
        self.row_labels = self._panel.times.index[forecast.rows]
        if index is not None:
            if len(index) != len(self.row_labels):
                raise InputError(
                    f"index must hold {len(self.row_labels)} labels; got {len(index)}."
                )
            self.row_labels = pd.Index(index)

    @property
    def predicted_mean(self) -> Any:
        return wide(self._panel, self._values.mean, self.row_labels)

    @property
    def se_mean(self) -> Any:
        return wide(self._panel, np.sqrt(self._values.variance), self.row_labels)

    @cached_property
    def var_pred_mean(self) -> Array:
        times, sites = self._forecast.sizes.shape
        what = f"{times:,} covariance matrices of {sites:,} sites"
        require_memory(4 * times * sites**2, what, "Use se_mean, or predict fewer times.")
        blank = np.where(self._forecast.unknown.cells()[self._forecast.rows], np.nan, 0.0)
        covs = self._forecast.covariances(slice(0, times))
        return np.asarray(covs + blank[:, :, None] + blank[:, None, :])

    def exceedance(self, limit: float) -> Any:
        """The probability of lying above `limit`, (times, n)."""
        check_limit(limit, "limit")
        self._forecast.scale.check_reach(limit, self._panel)
        return wide(self._panel, self._values.exceedance(float(limit)), self.row_labels)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The lower limits of all sites, then the upper ones: (times, 2n)."""
        limits = np.hstack(self._limits(alpha))
        if not self._panel.labelled:
            return limits
        names = [f"{side} {site}" for side in ("lower", "upper") for site in self._panel.sites]
        return pd.DataFrame(limits, index=self.row_labels, columns=names)

    def summary_frame(self, endog: Any = 0, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, error and interval of one site, given by position or by name."""
        sites = self._panel.sites
        column = endog if isinstance(endog, int | np.integer) else match_labels([endog], sites)[0]
        if not 0 <= column < len(sites):
            raise InputError(f"endog must be a site's name or a position below {len(sites)}.")
        parts = (self._values.mean, np.asarray(self.se_mean), *self._limits(alpha))
        names = pd.Index(["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"], name=sites[column])
        values = np.column_stack([part[:, column] for part in parts])
        return pd.DataFrame(values, index=self.row_labels, columns=names)

    def _limits(self, alpha: float) -> tuple[Array, Array]:
        check_alpha(alpha)
        return self._values.quantile(alpha / 2), self._values.quantile(1 - alpha / 2)


def forecast_sites(
    fit: Fit[Any],
    start: Any,
    end: Any,
    dynamic: Any,
    information_set: str,
    signal_only: bool,
    exog: Any,
    scale: str,
    future: dict[str, Any],
    replicates: Array | None = None,
) -> SiteForecast:
    """What the results' `get_prediction` asks for."""
    report = _observed_scale(fit, scale, signal_only)
    if information_set not in _INFORMATION_SETS:
        raise InputError(f"information_set must be one of {_INFORMATION_SETS}.")
    panel, spec = fit.panel, fit.spec
    first = 0 if start is None else position(panel, start, "start")
    last = max(len(panel.times) - 1, first) if end is None else position(panel, end, "end", True)
    if last < first:
        raise InputError(f"end ({end!r}) lies before start ({start!r}).")
    beyond = max(last + 1 - len(panel.times), 0)
    if replicates is not None and (first < len(panel.times) or signal_only):
        raise InputError(
            "bootstrap is for forecasts of observations beyond the sample. For anything else, pass "
            "it to krige or fill_gaps."
        )
    if exog is not None and not beyond:
        warn("exog is for times beyond the sample, and is not used. For new places, use krige.")
    longer = (
        panel.window(0, len(panel.times) + beyond)
        if signal_only
        else with_future(panel, beyond, exog)
    )
    if dynamic is not False and dynamic is not None:
        offset = 0 if dynamic is True else dynamic
        counted = isinstance(offset, int | np.integer)
        cut = first + offset if counted else position(panel, offset, "dynamic")
        spec = spec.rebuilder.truncated_at(cut)
        longer = longer.with_endog(
            np.where(np.arange(len(longer.times))[:, None] < cut, longer.endog, np.nan)
        )
    if longer is not panel or future:
        fit = fit.moved_to(spec.rebuilder.with_later_times(longer, **future))
    if replicates is None:
        forecast = SiteForecast(fit, slice(first, last + 1), information_set, signal_only, report)
    else:
        forecast = ReplicatedForecast(fit, slice(first, last + 1), report, replicates)
    if beyond and report.family is not None and np.isnan(forecast.sizes[-beyond:]).all():
        name = report.family.size_name
        raise InputError(
            f"A forecast of counts needs the {name}, which the data do not hold constant. "
            f"Pass {name}= as a number, one value for each site, or (steps, sites)."
        )
    if beyond:
        _check_future(forecast, max(first, len(panel.times)))
    return forecast


def _check_future(forecast: SiteForecast, first: int) -> None:
    """Tell what the times from position `first` on lack, and what is implausible there."""
    fit, scale, ahead = forecast.fit, forecast.scale, slice(first - forecast.rows.start, None)
    panel, unknown = fit.panel, forecast.unknown
    lacking = unknown.cells() & (np.arange(len(panel.times)) >= first)[:, None]
    if lacking.any():
        remedy = f"Pass exog: a table with that, {panel.site_name!r} and {panel.time_name!r}."
        if unknown.cells(of_mean=True)[first:].all():
            raise InputError(f"Nothing can be forecast: {unknown.describe(lacking)}. {remedy}")
        what = "" if unknown.cells(of_mean=True)[first:].any() else "The errors of "
        warn(f"{what}{lacking.sum():,} forecast(s) are NaN: {unknown.describe(lacking)}. {remedy}")
    design, sites = np.concatenate(panel.exog[first:]), len(panel.sites)
    check_covariates(
        fit, design, lambda row: panel.describe_cell(first + row // sites, row % sites)
    )
    errors = np.sqrt(forecast.values.variance[ahead])
    check_means(fit, scale, forecast.values.mean[ahead], errors, forecast.sizes[ahead])


def simulate(
    fit: Fit[Any], rows: slice, count: int, rng: np.random.Generator, shocks: Shocks | None = None
) -> Array:
    """`count` new data sets at some of the fit's times, given those before: (rows, n, count)."""
    draws = fit.spec.prediction.simulate(fit, rows, count, rng, shocks or Shocks())
    if fit.family is None:
        return draws
    sizes = fit.panel.extras.get(fit.family.size_name)
    return fit.family.draw(draws, 1.0 if sizes is None else sizes[rows, :, None], rng)


def _observed_scale(fit: Fit[Any], scale: str, signal_only: bool) -> Scale:
    report = scale_of(
        fit,
        scale,
        "signal" if signal_only else "observation",
    )
    if signal_only and report.transform != Unchanged():
        raise InputError(
            f"signal_only gives one term of a sum, which has no meaning with scale={scale!r}. For "
            'the process without its errors, use fill_gaps or krige with kind="signal".'
        )
    # The predictor's variances already hold the nugget of counts.
    return replace(report, link_nugget=0.0)
