"""Carrying a fit over to new data: statsmodels' `append`, `extend` and `apply`."""

from typing import TYPE_CHECKING, Any, TypeVar

from pystem.parameters.means import MeanRoot

if TYPE_CHECKING:
    from pystem.models.core.model import PanelModel
    from pystem.models.core.results import PanelResults

R = TypeVar("R", bound="PanelResults[Any]")


def append(
    results: R,
    endog: Any,
    exog: Any = None,
    refit: bool = False,
    fit_kwargs: dict[str, Any] | None = None,
    copy_initialization: bool = False,
    **future: Any,
) -> R:
    """Results for the old data followed by later ones from the same sites.

    Parameters
    ----------
    endog, exog
        A long table like the original, or wide data (T', n) with covariates (T', n, k).
    refit : bool
        Whether to estimate again, starting from the present values. Loadings and other things
        that were derived from the old data are kept either way.
    fit_kwargs : dict, optional
        Keywords for that fit.
    copy_initialization : bool
        statsmodels' option, without effect: the start follows from the parameters, and is kept.
    """
    panel = results.model._panel
    joined = panel.concat(panel.like(endog, exog, follows=True))
    return _carried(results, results.model._lengthened(joined, **future), refit, fit_kwargs)


def extend(
    results: R,
    endog: Any,
    exog: Any = None,
    fit_kwargs: dict[str, Any] | None = None,
    **future: Any,
) -> R:
    """Results for later data alone, with the state carried in from the old data.

    On the new times this gives what `append` does, without going through the old ones again.
    Nothing is fitted, so statsmodels' `fit_kwargs` has no effect.
    """
    panel, posterior = results.model._panel, results._posterior
    model = results.model._continued(panel.like(endog, exog, follows=True), **future)
    model._carried_state = (posterior.means.filtered[-1], posterior.smoother.at("filtered_cov", -1))
    # The state that is carried in depends on β and the initial mean, and so shares their error.
    root = MeanRoot(results._mean_root.beta, -results._kriging.mean_effects.filtered[-1])
    return results._moved_to(model, root)


def apply(
    results: R,
    endog: Any,
    exog: Any = None,
    refit: bool = False,
    fit_kwargs: dict[str, Any] | None = None,
    copy_initialization: bool = False,
    **options: Any,
) -> R:
    """Results for another period at the same sites. The arguments are those of `append`."""
    panel = results.model._panel.like(endog, exog, follows=False)
    model = results.model._on(panel, **options)
    model._carried_state = None
    return _carried(results, model, refit, fit_kwargs)


def _carried(
    results: R, model: "PanelModel[Any]", refit: bool, fit_kwargs: dict[str, Any] | None
) -> R:
    if refit:
        refitted: R = results._refit(model, **(fit_kwargs or {}))
        return refitted
    if model._carried_state is None and results._origin is not None:
        return results._moved_to(model, results._origin._mean_root)
    return results._moved_to(model)
