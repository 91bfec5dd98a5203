"""Predictions for times that have no row: before the data begin, or between their instants."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from pystem.data.time_axis import BeforeDataError, TimeAxis
from pystem.data.time_rows import ContinuousAxis, UnlistedTimesError
from pystem.errors import InputError
from pystem.fit.specification import Fit

_P = ParamSpec("_P")
_T = TypeVar("_T")
# A time that precedes the record by more than its length, and than this, is taken for mistyped.
_ALWAYS_ALLOWED = 50


def reaching_back(
    predict: Callable[Concatenate[Fit[Any], _P], _T],
) -> Callable[Concatenate[Fit[Any], _P], _T]:
    """Let a function of a fit answer for times that have no row, by adding blank rows there."""

    @wraps(predict)
    def answer(fit: Fit[Any], /, *args: _P.args, **options: _P.kwargs) -> _T:
        try:
            return predict(fit, *args, **options)
        except (BeforeDataError, UnlistedTimesError) as error:
            wider = with_missing_rows(fit, error)
        return predict(wider, *args, **options)

    return answer


def with_missing_rows(fit: Fit[Any], error: BeforeDataError | UnlistedTimesError) -> Fit[Any]:
    """The fit with blank rows at the times whose absence caused an `error`."""
    axis = fit.panel.times
    if isinstance(error, UnlistedTimesError):
        times: TimeAxis = error.wider
    elif error.steps > max(len(axis), _ALWAYS_ALLOWED):
        raise error
    else:
        times = axis.window(-error.steps, len(axis))
    if times.start == axis.start:
        return _on_times(fit, times)
    if (earlier := _starting_earlier(fit, times)) is None:
        raise InputError(
            f"{axis.name} {times.describe(0)} lies before the data, which begin at "
            f"{axis.describe(0)}. Ask for that time or a later one. This model starts from a state "
            "of its own at the first time, as a random walk or a latent series does, and says "
            "nothing of what came before."
        ) from None
    return earlier


def with_instants_between(fit: Fit[Any], rows: slice, count: int) -> tuple[Fit[Any], slice]:
    """For a plot in continuous time: the fit with `count` even instants among some of its `rows`.

    Those rows are returned too, with the new ones. A fit on a grid stays as it is.
    """
    axis = fit.panel.times
    if not isinstance(axis, ContinuousAxis):
        return fit, rows
    first, last = axis.ticks[[rows.start, rows.stop - 1]]
    ticks = np.linspace(first, last, count)[1:-1].astype(axis.ticks.dtype)
    times = axis.joined(axis.with_ticks(np.unique(ticks)))
    start, stop = times.rows_of(axis)[[rows.start, rows.stop - 1]]
    return _on_times(fit, times), slice(start, stop + 1)


def _on_times(fit: Fit[Any], times: TimeAxis) -> Fit[Any]:
    return fit.moved_to(fit.spec.rebuilder.with_panel(fit.panel.on_times(times)))


def _starting_earlier(fit: Fit[Any], times: TimeAxis) -> Fit[Any] | None:
    """The fit with blank times first; None unless it is stationary, and so keeps its likelihood."""
    try:
        earlier = _on_times(fit, times)
        rounding = 1e-10 if fit.spec.description.family_approximation is None else 1e-6
        same = np.isclose(earlier.llf, fit.posterior.llf, rounding, rounding)
        return earlier if same else None
    except InputError:
        return None
