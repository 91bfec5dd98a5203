"""Predictions for times before the data begin."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from pystem.data.time_axis import BeforeDataError
from pystem.errors import InputError
from pystem.fit.specification import Fit

_P = ParamSpec("_P")
_T = TypeVar("_T")
# A time that precedes the record by more than its length, and than this, is taken for mistyped.
_ALWAYS_ALLOWED = 50


def reaching_back(
    predict: Callable[Concatenate[Fit[Any], _P], _T],
) -> Callable[Concatenate[Fit[Any], _P], _T]:
    """Let a function of a fit answer for earlier times, by putting blank times before the data."""

    @wraps(predict)
    def answer(fit: Fit[Any], /, *args: _P.args, **options: _P.kwargs) -> _T:
        try:
            return predict(fit, *args, **options)
        except BeforeDataError as error:
            if error.steps > max(len(fit.panel.times), _ALWAYS_ALLOWED):
                raise
            if (earlier := _starting_earlier(fit, error.steps)) is None:
                raise InputError(
                    f"{error} This model starts from a state of its own at the first time, as a "
                    "random walk or a latent series does, and says nothing of what came before."
                ) from None
        return predict(earlier, *args, **options)

    return answer


def _starting_earlier(fit: Fit[Any], steps: int) -> Fit[Any] | None:
    """The fit with blank times first; None unless it is stationary, and so keeps its likelihood."""
    try:
        earlier = fit.moved_to(
            fit.spec.rebuilder.with_panel(fit.panel.window(-steps, len(fit.panel.times)))
        )
        rounding = 1e-10 if fit.spec.description.family_approximation is None else 1e-6
        return earlier if np.isclose(earlier.llf, fit.llf, rounding, rounding) else None
    except InputError:
        return None
