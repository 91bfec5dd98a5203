"""Whether a prediction is one that the data can support: warnings that every route shares.

They concern what goes in, places and covariates far from the data's, and what comes out, means far
beyond the response's range. `fit.separation` finds the levels whose coefficients are infinite.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.known import site_numbers
from pystem.data.panel import Panel
from pystem.data.requests import Request, covariates
from pystem.errors import warn
from pystem.families.base import IDENTITY
from pystem.families.transforms import Unchanged
from pystem.fit.specification import Fit
from pystem.predict.scales import Scale

# Each of these counts widths of the data's range: by which a covariate, or a mean, lies beyond it;
# and in a standard error.
_FAR_COVARIATE, _FAR_MEAN, _HUGE_ERROR = 4.0, 1.0, 3.0
# A place that has a site's name may lie this share of the network's width from it.
_MISPLACED = 0.05


def check_request(fit: Fit[Any], request: Request) -> None:
    """Warn of places, and of covariates there, about which the fit's data say nothing."""
    panel, places = fit.panel, request.places
    if not request.size:
        return
    if request.paired:
        design = panel.new_covariates(places.table, request.times)
    else:
        design = covariates(places, request.times[-1:], panel).reshape(len(places), -1)
    check_covariates(fit, design, lambda row: f"row {places.table.index[row]} of newdata")
    if panel.coords is None:
        return
    measured = np.any([~np.isnan(each.endog) for each in fit.source.spec.panels], axis=(0, 1))
    if fit.source.report and len(own := np.asarray(fit.source.panel.coords)[measured]):
        if (own == own[0]).all() and not np.allclose(places.coords, own[0]):
            warn(
                "All the data come from one place, so they do not tell how other places differ "
                "from it, and the intervals there are too narrow. Fit several stations."
            )
        elif panel.site_name in places.table and places.areas is None:
            _check_names(request, panel)


def _check_names(request: Request, panel: Panel) -> None:
    """The numbers of a grid's cells must not pass for those of the stations."""
    table, coords = request.places.table, np.asarray(panel.coords)
    sites = site_numbers(table, panel)
    apart = np.abs(request.places.coords - coords[sites]).max(axis=1)
    turned = np.isclose(apart, 360)
    if (
        moved := (sites >= 0) & ~turned & (apart > _MISPLACED * np.ptp(coords, axis=0).max())
    ).any():
        row = int(moved.argmax())
        warn(
            f"{moved.sum():,} row(s) of newdata name a fitted {panel.site_name} but lie elsewhere, "
            f"such as {table[panel.site_name].tolist()[row]!r} in row {table.index[row]}. They "
            "get that site's own effects. Give new places other names, or drop the column."
        )


def check_covariates(fit: Fit[Any], design: Array, where: Callable[[int], str]) -> None:
    """Warn of rows of a design, (rows, k), far outside those from which β was estimated."""
    source = _estimated_from(fit)
    seen = source.exog[~np.isnan(source.endog)]
    if not seen.size or seen.shape[1] != design.shape[1]:
        return
    low, high = seen.min(axis=0), seen.max(axis=0)
    far = (np.maximum(low - design, design - high) > _FAR_COVARIATE * (high - low)) & (high > low)
    if far.any():
        row, column = np.argwhere(far)[0]
        warn(
            f"The covariate {source.exog_names[column]!r} is {design[row, column]:.4g} at "
            f"{where(row)} ({far.any(axis=1).sum():,} in all), far outside the {low[column]:.4g} "
            f"to {high[column]:.4g} of the data. Check its units, or leave such places out."
        )


def check_means(
    fit: Fit[Any], scale: Scale, mean: Array, error: Array, sizes: Array | float = 1.0
) -> None:
    """Warn of means, or standard errors, that dwarf every value in the data.

    An exponential or a square makes them from a large variance on the fitted scale. `sizes` are
    the exposures behind the predictions, which are compared for one unit of it.
    """
    is_rate = scale.family is not None and scale.family.link != IDENTITY
    if scale.transform == Unchanged() and not is_rate:
        return
    data = _reported_data(fit, scale)
    if not data.size or not (width := np.ptp(data)) > 0:
        return
    largest, fitted = data.max(), _estimated_from(fit)
    # A count for a far smaller exposure than the data's is rightly a noisy measure of its rate.
    usual = np.nanmedian(scale.site_sizes(fitted)[~np.isnan(fitted.endog)])
    with np.errstate(divide="ignore", invalid="ignore"):
        far = mean / sizes > largest + _FAR_MEAN * width
        far |= error / np.maximum(sizes, usual) > _HUGE_ERROR * width
    if far.any():
        row = np.where(far, mean, -np.inf).argmax()
        warn(
            f"{far.sum():,} prediction(s) of {scale.name} leave the range of the data by far, such "
            f"as {mean.flat[row]:.3g} ± {error.flat[row]:.3g}; the data reach {largest:.3g}"
            f"{' for each unit' * bool(np.any(sizes != 1))}. Where the fit knows little, a long "
            "tail rules the mean. Rely on the interval there, and check the covariates."
        )


def _reported_data(fit: Fit[Any], scale: Scale) -> Array:
    """The observations on the scale of the report, for one unit of exposure or one trial."""
    panel, family = _estimated_from(fit), fit.family
    if family is None or family.link == IDENTITY:
        values = scale.data(panel)
    else:
        with np.errstate(all="ignore"):
            values = panel.endog / panel.extras.get(family.size_name, 1.0)
            values = scale.response_transform.original(values)
    return np.asarray(values[np.isfinite(values)])


def _estimated_from(fit: Fit[Any]) -> Panel:
    """The panel of the predicted response, as it was when the parameters were estimated."""
    own = (each for each in fit.source.spec.panels if each.response_name == fit.panel.response_name)
    return next(own, fit.panel)
