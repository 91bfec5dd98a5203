"""A fit carried over to its data and newer ones, which may add sites and revise old values."""

from contextlib import suppress
from typing import Any

import numpy as np

from pystem.data.columns import as_pandas, listing
from pystem.data.panel import Panel
from pystem.data.time_axis import CONTINUOUS, TimeAxis
from pystem.data.time_rows import ContinuousAxis
from pystem.errors import InputError
from pystem.fit.specification import Fit
from pystem.parameters.layout import P


def append(fit: Fit[P], endog: Any, exog: Any, overlap: bool, future: dict[str, Any]) -> Fit[P]:
    """The estimates on the old data and the new. `future` continues options that vary in time."""
    return _append(fit, endog, exog, overlap, future)[0]


def extend(fit: Fit[P], endog: Any, exog: Any, overlap: bool, future: dict[str, Any]) -> Fit[P]:
    """The estimates on the new data's times alone, given all the data before those."""
    if not overlap:
        fit, endog = _with_new_sites(fit, endog)
        later = _later_panel(fit, endog, exog, future)
        return fit.spec.rebuilder.fit_on_later_times(fit, later, **future)
    whole, start = _append(fit, endog, exog, overlap, future)
    if not start:
        return whole
    # The old fit's last state has seen the values that are replaced, so it cannot be carried.
    earlier = whole.moved_to(whole.spec.rebuilder.with_panel(whole.panel.window(0, start)))
    return earlier.spec.rebuilder.fit_on_later_times(
        earlier, whole.panel.window(start, len(whole.panel.times))
    )


def _append(
    fit: Fit[P], endog: Any, exog: Any, overlap: bool, future: dict[str, Any]
) -> tuple[Fit[P], int]:
    """`append`, and the position at which the new data start."""
    fit, endog = _with_new_sites(fit, endog)
    later = _later_panel(fit, endog, exog, future, overlap=overlap)
    spec = fit.spec.rebuilder.with_later_times(fit.panel.concat(later, overlap=overlap), **future)
    return fit.moved_to(spec), int(fit.panel.times.earlier_rows(later.times.labels(0))[0])


def _later_panel(fit: Fit[P], endog: Any, exog: Any, future: dict[str, Any], **when: bool) -> Panel:
    """The new data, whose times are checked with the old ones as those of a new model would be."""
    axis, step = fit.panel.times.distinct, future.pop("time_step", None)
    later = fit.spec.rebuilder.read_panel(endog, exog, future, follows=True, **when)
    if step is not None:
        if not _is_own_step(axis, step):
            raise InputError(f"time_step must be the fit's own, {axis.step_text!r}; got {step!r}.")
        return later
    if isinstance(axis, ContinuousAxis):
        axis.refuse_mistyped(fit.source.panel.times.joined(later.times))
        return later
    # After `extend`, the record began with the data that the estimates came from.
    with suppress(InputError):
        axis = axis.window(min(axis.positions(fit.source.panel.times.labels(0))[0], 0), len(axis))
    counts = (~np.isnan(later.endog)).sum(axis=1)
    counts = np.add.reduceat(counts, later.times.first_rows)
    times = np.union1d(np.flatnonzero(counts), [len(counts) - 1])
    axis.refuse_far_times(axis.positions(later.times.distinct.labels(times)), counts[times])
    return later


def _is_own_step(axis: TimeAxis, step: Any) -> bool:
    if axis.continuous or str(step) == CONTINUOUS:
        return str(step) == axis.step_text
    return TimeAxis.infer(axis.labels([0, 1]), axis.name, step).step == axis.step


def _with_new_sites(fit: Fit[P], data: Any) -> tuple[Fit[P], Any]:
    """The fit with blank columns for the sites that only `data` have, and those data."""
    spec = fit.spec
    data = data if spec.panel.design is None else as_pandas(data)
    if (panel := spec.rebuilder.panel_with_new_sites(data)) is spec.panel:
        return fit, data
    names = spec.layout.names
    try:
        if name := spec.estimator.site_parameter(np.ones(len(names), bool)):
            raise InputError(f"It has parameters for each site, such as {name!r}.")
        wider = spec.rebuilder.fit_on_more_sites(fit, panel)
        if added := [name for name in wider.spec.layout.names if name not in names]:
            raise InputError(f"It would need the further parameter {listing(added)}.")
    except InputError as error:
        raise InputError(
            f"The new data have the site {listing(panel.sites.difference(spec.panel.sites))}, "
            f"which this model cannot add. {error} Drop those rows, or fit a new model to all "
            "the data."
        ) from None
    wider.spec.given_options = spec.given_options
    return wider, data
