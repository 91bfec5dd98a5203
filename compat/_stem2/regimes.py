"""Stem 2.0's functions for several regimes, each of which says what pystem has in its place."""

from collections.abc import Callable
from typing import Any, NoReturn

from pystem.errors import NotApplicableError


def several_regimes(what: str, nearest: str) -> NotApplicableError:
    """The error for a call that needs more than one regime."""
    return NotApplicableError(
        f"{what} is for several regimes of sites, which pystem does not estimate. The nearest is "
        f"{nearest}. If the groups of sites are known, fit each by itself, or give each its own "
        'coefficients with a formula such as "z ~ C(group) * x" in pystem.SpaceTimeModel.'
    )


def _refusing(name: str, nearest: str) -> Callable[..., NoReturn]:
    def function(*args: Any, **kwargs: Any) -> NoReturn:
        raise several_regimes(name, nearest)

    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"Not supported, as it is for several regimes. The nearest is {nearest}."
    return function


SCSTEM_Estimation = _refusing("SCSTEM_Estimation", "STEM_Fit, for one regime")
SCSTEM_Infocrit = _refusing("SCSTEM_Infocrit", "to_native_results(fit).aic, or its bic")
SCSTEM_Select = _refusing("SCSTEM_Select", "pystem.compare, on native fits")
SCSTEM_Bootstrap = _refusing("SCSTEM_Bootstrap", "STEM_Bootstrap")
SCSTEM_BootInference = _refusing("SCSTEM_BootInference", "to_native(fit).fit().bootstrap(B)")
SCSTEM_CV = _refusing("SCSTEM_CV", "to_native(fit).fit().cross_validate()")
SCSTEM_Signal = _refusing("SCSTEM_Signal", "STEM_Signal")
SCSTEM_Complete = _refusing("SCSTEM_Complete", "STEM_Complete")
