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
_LEAST_SQUARES = {
    (
        "rsquared rsquared_adj centered_tss uncentered_tss ess mse_model mse_resid mse_total"
    ): "correlated errors leave no sum of squares to split. See the scores of cross_validate().",
    "ssr": "sse is the sum of the squared one-step errors.",
    "wresid": "standardized_forecasts_error holds the whitened residuals.",
    (
        "HC0_se HC1_se HC2_se HC3_se cov_HC0 cov_HC1 cov_HC2 cov_HC3 get_robustcov_results"
    ): 'it needs independent rows. See cov_params_robust, or fit with cov_type="robust".',
    "compare_f_test compare_lm_test": "use compare_lr_test, or f_test on the larger model.",
    "condition_number eigenvals": "cov_params() shows how the estimates depend on each other.",
    "summary2": "use summary(), or statsmodels' summary_col for a table of several fits.",
}


class NoAttributeError(NotApplicableError, AttributeError):
    """An attribute that other results have, with the reason why these do not."""


def refuse_least_squares(owner: Any, name: str) -> None:
    """If only statsmodels' regression results have this attribute, say what serves here."""
    for names, reason in _LEAST_SQUARES.items():
        if name in names.split():
            raise NoAttributeError(f"{name} does not apply to {type(owner).__name__}: {reason}")


def pass_over(given: Iterable[str], idle: Iterable[str], *own: str) -> None:
    """Refuse keywords but the `idle` ones. The method's `own` are offered for a misspelt one."""
    if unknown := sorted(set(given) - set(idle)):
        near = get_close_matches(unknown[0], own, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise TypeError(f"Unexpected keyword arguments: {unknown}.{hint}")


def either(name: str, value: Any, other_name: str, other: Any) -> Any:
    """The value of an argument that has two names, and is None under the one not used."""
    if value is not None and other is not None:
        raise TypeError(f"{other_name} is another name for {name}. Give only one.")
    return other if value is None else value


def refuse(owner: Any, name: str, reason: str) -> NoReturn:
    """Explain why an inherited method does not apply."""
    raise NotApplicableError(f"{name} does not apply to {type(owner).__name__}: {reason}")
