"""statsmodels' predictions and forecasts at the model's own sites."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_count, check_alpha, check_limit
from pystem.data.panel import Panel
from pystem.errors import InputError, require_memory, warn
from pystem.families.transforms import Unchanged
from pystem.linalg.stacks import sandwich, transform
from pystem.predict.scales import Scale

if TYPE_CHECKING:
    from pystem.models.core.results import PanelResults

_INFORMATION_SETS = ("predicted", "filtered", "smoothed")


class Prediction:
    """Predictions, one row per time and one column per site, with the parameters taken as known.

    Attributes
    ----------
    predicted_mean, se_mean : (times, n)
    var_pred_mean : (times, n, n)
        Formed on first use.
    """

    def __init__(
        self,
        results: "PanelResults[Any]",
        rows: slice,
        information_set: str,
        signal_only: bool,
        scale: Scale,
    ) -> None:
        posterior, panel = results._posterior_for(information_set, rows), results.model._panel
        system, after_start = posterior.system, slice(rows.start + 1, rows.stop + 1)
        self._panel, self._rows, self._scale = panel, rows, scale
        self._smoother, self._given = posterior.smoother, information_set
        self._noise = None if signal_only else system.noise.during(rows)
        self._design = system.design if system.design.ndim == 2 else system.design[rows]
        self.row_labels = panel.times.index[rows]
        mean = transform(self._design, getattr(posterior.means, information_set)[after_start])
        variance = posterior.smoother.variances(self._design, information_set, after_start)
        if self._noise is not None:
            mean, variance = mean + system.trend(panel.exog)[rows], variance + self._noise.variances
        self._center, self._sizes = mean, scale.site_sizes(panel)[rows]
        self._values = scale.distribution(mean, variance, self._sizes)

    @property
    def predicted_mean(self) -> Any:
        return wide(self._panel, self._values.mean, self.row_labels)

    @property
    def se_mean(self) -> Any:
        return wide(self._panel, np.sqrt(self._values.variance), self.row_labels)

    @cached_property
    def var_pred_mean(self) -> Array:
        (times, sites), rows = self._center.shape, self._rows
        what = f"{times:,} covariance matrices of {sites:,} sites"
        require_memory(4 * times * sites**2, what, "Use se_mean, or predict fewer times.")
        states = self._smoother.during(f"{self._given}_cov", slice(rows.start + 1, rows.stop + 1))
        covs = sandwich(self._design, states)
        if self._noise is not None:
            covs += self._noise.matrices()
        return self._scale.covariances(self._center, covs, self._sizes)

    def exceedance(self, limit: float) -> Any:
        """The probability of lying above `limit`, (times, n)."""
        check_limit(limit, "limit")
        self._scale.check_reach(limit, self._panel)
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
        column = endog if isinstance(endog, int | np.integer) else sites.get_indexer([endog])[0]
        if not 0 <= column < len(sites):
            raise InputError(f"endog must be a site's name or a position below {len(sites)}.")
        parts = (self._values.mean, np.asarray(self.se_mean), *self._limits(alpha))
        names = pd.Index(["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"], name=sites[column])
        values = np.column_stack([part[:, column] for part in parts])
        return pd.DataFrame(values, index=self.row_labels, columns=names)

    def _limits(self, alpha: float) -> tuple[Array, Array]:
        check_alpha(alpha)
        return self._values.quantile(alpha / 2), self._values.quantile(1 - alpha / 2)


def get_prediction(
    results: "PanelResults[Any]",
    start: Any = None,
    end: Any = None,
    dynamic: Any = False,
    information_set: str = "predicted",
    signal_only: bool = False,
    index: Any = None,
    exog: Any = None,
    *,
    scale: str = "fitted",
    **future: Any,
) -> Prediction:
    """Predict at the sites, within the sample or beyond it, as in statsmodels.

    Parameters
    ----------
    start, end : int or date, optional
        The first and last time. An integer is a position, counted from 0.
    dynamic : bool, int or date
        Use no data from this time on. True means `start`, and an integer counts from it.
    information_set : {"predicted", "filtered", "smoothed"}
        Whether the state is given the data before each time, up to it, or all of them. This
        concerns the state alone: `fill_gaps` and `krige` also use the neighbours' errors.
    signal_only : bool
        Predict only the state's part, without the regression and the errors.
    index : optional
        Labels for the rows.
    exog : optional
        Covariates beyond the sample: a long table, or an array (steps, n, k). Covariates that are
        constant at each site need not be given.
    scale : str
        As in `krige`: "original" undoes a logarithm or a square root. Counts are always predicted
        as counts.
    """
    report = _scale(results, scale, signal_only)
    if information_set not in _INFORMATION_SETS:
        raise InputError(f"information_set must be one of {_INFORMATION_SETS}.")
    panel = results.model._panel
    first = 0 if start is None else position(panel, start, "start")
    last = max(len(panel.times) - 1, first) if end is None else position(panel, end, "end")
    if last < first:
        raise InputError(f"end ({end!r}) lies before start ({start!r}).")
    beyond = max(last + 1 - len(panel.times), 0)
    if exog is not None and not beyond:
        warn("exog is for times beyond the sample, and is not used. For new places, use krige.")
    longer = (
        panel.window(0, len(panel.times) + beyond) if signal_only else panel.future(beyond, exog)
    )
    if dynamic is not False and dynamic is not None:
        offset = 0 if dynamic is True else dynamic
        cut = first + offset if _is_integer(offset) else position(panel, offset, "dynamic")
        longer = longer.with_endog(
            np.where(np.arange(len(longer.times))[:, None] < cut, longer.endog, np.nan)
        )
    if longer is not panel or future:
        results = results._moved_to(results.model._lengthened(longer, **future))
    prediction = Prediction(results, slice(first, last + 1), information_set, signal_only, report)
    if index is not None:
        if len(index) != last + 1 - first:
            raise InputError(f"index must hold {last + 1 - first} labels; got {len(index)}.")
        prediction.row_labels = pd.Index(index)
    return prediction


def get_forecast(results: "PanelResults[Any]", steps: Any = 1, **options: Any) -> Prediction:
    """Forecast the sites for `steps` times, or up to a date. See `get_prediction` for `exog`."""
    is_count = isinstance(steps, int | float | np.number)
    end = results.nobs + as_count(steps, "steps") - 1 if is_count else steps
    forecast: Prediction = results.get_prediction(results.nobs, end, **options)
    return forecast


def forecast(results: "PanelResults[Any]", steps: Any = 1, **options: Any) -> Any:
    """The means of `get_forecast`, (steps, n)."""
    return results.get_forecast(steps, **options).predicted_mean


def position(panel: Panel, key: Any, name: str) -> int:
    """A label's first position, or as the "end" its last. An integer is one, as in statsmodels."""
    if _is_integer(key):
        at = int(key) + (len(panel.times) if key < 0 else 0)
        _check_not_a_label(panel, at, name)
    else:
        at = panel.times.span(key)[name == "end"]
    if at < 0:
        raise InputError(
            f"{name}={key!r} lies before the data begin, at {panel.times.describe(0)}."
        )
    return at


def _check_not_a_label(panel: Panel, at: int, name: str) -> None:
    """Warn where a position far beyond the sample is close to its labels, as a year is."""
    index, reach = panel.times.index, 2 * len(panel.times)
    if not (isinstance(index, pd.RangeIndex) and at > reach):
        return
    if 0 <= (meant := (at - index.start) // index.step) < reach and index.start > 1:
        warn(
            f"As in statsmodels, {name}={at} is a position, and so the {panel.time_name} "
            f"{panel.times.describe(at)}. The {panel.time_name} {at} has the position {meant}."
        )


def wide(panel: Panel, values: Array, index: pd.Index | None = None) -> Any:
    """A (times, n) array, labelled if the data were."""
    if not panel.labelled:
        return values
    return pd.DataFrame(values, panel.times.index if index is None else index, panel.sites)


def _scale(results: "PanelResults[Any]", scale: str, signal_only: bool) -> Scale:
    report = Scale.of(
        results.model._panel,
        *results.model._count_family(results.parameters),
        scale,
        "signal" if signal_only else "observation",
    )
    if signal_only and report.transform != Unchanged():
        raise InputError(
            f"signal_only gives one term of a sum, which has no meaning with scale={scale!r}. For "
            'the process without its errors, use fill_gaps or krige with kind="signal".'
        )
    # The system's noise already holds the nugget of counts.
    return replace(report, link_nugget=0.0)


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer)
