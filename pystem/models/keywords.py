"""statsmodels' keywords and methods that have no effect or no meaning here."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, NoReturn

from pystem.errors import NotApplicableError

# How statsmodels' own filter runs and differentiates, which changes no result of ours.
_FILTER = (
    "complex_step",
    "conserve_memory",
    "filter_method",
    "inversion_method",
    "low_memory",
    "smooth_method",
    "smoother_output",
    "stability_method",
    "tolerance",
)
LIKELIHOOD = (*_FILTER, "approx_centered", "approx_complex_step", "method")
SMOOTH = (*_FILTER, "cov_kwds", "results_class", "results_wrapper_class")
FIT = ("cov_kwds", "full_output", "low_memory")
SUMMARY = (
    "display_diagnostics",
    "display_max_endog",
    "display_params",
    "extra_top_left",
    "extra_top_right",
    "model_name",
    "start",
    "truncate_endog_names",
)


def pass_over(given: Iterable[str], idle: Iterable[str], *own: str) -> None:
    """Refuse keywords but the `idle` ones. The method's `own` are offered for a misspelt one."""
    if unknown := sorted(set(given) - set(idle)):
        near = get_close_matches(unknown[0], own, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise TypeError(f"Unexpected keyword arguments: {unknown}.{hint}")


def refuse(owner: Any, name: str, reason: str) -> NoReturn:
    """Explain why an inherited method does not apply."""
    raise NotApplicableError(f"{name} does not apply to {type(owner).__name__}: {reason}")
