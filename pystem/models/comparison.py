"""Several models side by side: information criteria, and scores on the same folds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Seed, check_alpha
from pystem.assess.cross_validation import scores
from pystem.assess.folds import folds_of
from pystem.data.boxcox_panel import BoxCoxPanel
from pystem.data.censoring import SIDES, censoring
from pystem.data.columns import listing
from pystem.errors import InputError, warn
from pystem.fit.reml import is_restricted, why_incomparable
from pystem.models.cross_validation import CrossValidationResults, validate
from pystem.models.results import PanelResults
from pystem.parallel.executors import Executor
from pystem.predict.kriging import scale_of
from pystem.predict.scales import Scale


def compare_models(
    fits: Mapping[Any, PanelResults[Any]] | Sequence[PanelResults[Any]],
    by: str = "site",
    folds: Any = None,
    *,
    horizon: int | None = None,
    origins: Any = None,
    refit: bool = True,
    exceed: float | None = None,
    scale: str | Mapping[Any, str] = "fitted",
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Cross-validate several fits to the same data, of any classes, on the same folds.

    Parameters
    ----------
    fits : dict or list
        Results, by name.
    scale : str or dict
        As in `krige`, for all the fits or for each by name. Fits whose responses are transformed
        differently need ``scale="original"``.
    by, folds, horizon, origins, refit, exceed, alpha, rng, n_jobs, client, progress
        As in the results' `cross_validate`.

    Returns
    -------
    DataFrame
        One row per fit, in the order given: `df_model`, `llf`, `aic`, `bic`, the scores over the
        cells that every fit predicted, and the number of folds `not_converged`. Where transforms
        differ, `llf`, `aic` and `bic` include each one's Jacobian, so that they can be compared.
        Pass a fit of several responses as `for_response` gives it. Those three are NaN unless all
        fits have the same other responses and censored values.
    """
    check_alpha(alpha)
    named, executor = _named(fits), Executor(n_jobs, client, progress)
    scales = {
        name: scale_of(
            fit.__fit__,
            scale.get(name) if isinstance(scale, Mapping) else scale,
            "observation",
        )
        for name, fit in named.items()
    }
    _require_same_data(named, scales)
    _warn_of_shortcuts(named)
    design = folds_of(next(iter(named.values())).__fit__.panel, by, folds, horizon, rng, origins)
    runs = {
        name: validate(
            fit.__fit__,
            design,
            scales[name],
            alpha,
            executor,
            f"For {name!r}: ",
            refit=refit,
            exceed=exceed,
        )
        for name, fit in named.items()
    }
    return _criteria(named, scales).join(_common_scores(runs, exceed)).rename_axis("model")


def _named(fits: Any) -> dict[Any, PanelResults[Any]]:
    named = dict(enumerate(fits)) if isinstance(fits, list | tuple) else fits
    if not isinstance(named, Mapping) or not named:
        raise InputError(f'fits must be a dict such as {{"simple": results}}; got {fits!r:.60}.')
    for name, fit in named.items():
        if not isinstance(fit, PanelResults):
            raise InputError(
                f"fits[{name!r}] must be the results of a pystem model's fit(); got "
                f"{type(fit).__name__}."
            )
    return dict(named)


def _require_same_data(fits: Mapping[Any, PanelResults[Any]], scales: Mapping[Any, Scale]) -> None:
    (first, panel), *others = ((name, fit.__fit__.panel) for name, fit in fits.items())
    data = scales[first].data(panel)
    for name, other in others:
        same_cells = panel.sites.equals(other.sites) and panel.times.index.equals(other.times.index)
        if not (same_cells and np.array_equal(np.isnan(data), np.isnan(other.endog))):
            raise InputError(
                f"The fits {first!r} and {name!r} differ in their sites, times or gaps, so they "
                "cannot share folds. Fit both to the same rows."
            )
        rounding = 1e-9 * np.nanmax(np.abs(data))
        if not np.allclose(data, scales[name].data(other), 0, rounding, equal_nan=True):
            raise InputError(
                f"The fits {first!r} and {name!r} predict different values: {scales[first].name} "
                f'and {scales[name].name}. For transforms of one column, pass scale="original".'
            )


def _warn_of_shortcuts(fits: Mapping[Any, PanelResults[Any]]) -> None:
    shortcuts = {name: fit.__fit__.solver_approximation for name, fit in fits.items()}
    if len(set(shortcuts.values())) > 1:
        told = "; ".join(f"{name!r} from {how}" for name, how in shortcuts.items() if how)
        warn(
            f"Some likelihoods are approximate, and so too low: {told}. Their llf, aic and bic "
            "cannot be set beside the others'. Compare by the scores, or use one solver for all."
        )


def _criteria(fits: Mapping[Any, PanelResults[Any]], scales: Mapping[Any, Scale]) -> pd.DataFrame:
    kinds = {(scales[name].transform, type(fit.__fit__.panel)) for name, fit in fits.items()}
    differ = len(kinds) > 1
    rows = []
    for name, fit in fits.items():
        jacobian = _log_jacobian(fit, scales[name]) if differ else 0.0
        if differ and isinstance(fit.__fit__.panel, BoxCoxPanel):  # Its llf has the whole Jacobian.
            jacobian -= _log_jacobian(fit, scale_of(fit.__fit__, "original", "observation"))
        rows.append(
            [fit.df_model, fit.llf + jacobian, fit.aic - 2 * jacobian, fit.bic - 2 * jacobian]
        )
    table = pd.DataFrame(rows, list(fits), ["df_model", "llf", "aic", "bic"])
    # Likelihoods that also cover other responses are comparable only if those are the same.
    others = {
        frozenset(p.response_name for p in spec.panels) - {spec.panel.response_name}
        for spec in (fit.__fit__.spec for fit in fits.values())
    }
    reason = why_incomparable([fit.__fit__ for fit in fits.values()])
    if differ and any(is_restricted(fit.__fit__) for fit in fits.values()):
        reason = "REML likelihoods of different transforms cannot be compared"
    if reason:
        warn(f"{reason}, so llf, aic and bic are NaN. Compare by the scores, or fit without reml.")
    elif len({censoring(fit.__fit__.panel).tobytes() for fit in fits.values()}) > 1:
        warn(
            "The fits differ in the values that they take as censored, so llf, aic and bic cannot "
            "be compared, and are NaN. The scores are for the values on which they agree."
        )
    elif len(others) == 1:
        if len(undefined := table.index[table["llf"].isna()]):
            warn(
                f"llf, aic and bic are NaN for {listing(undefined)}: its transform has no finite "
                "slope at some of the data, as a square root has none at 0. Compare by the scores."
            )
        return table
    return table.assign(llf=np.nan, aic=np.nan, bic=np.nan)


def _log_jacobian(fit: PanelResults[Any], scale: Scale) -> float:
    """NaN for the square root of data with zeros, where the density has no finite value."""
    panel, family = fit.__fit__.panel, scale.family
    at_end = False if family is None or family.discrete else panel.endog == family.least
    # A probability has no unit.
    data = np.where((censoring(panel) != 0) | at_end, np.nan, scale.data(panel))
    with np.errstate(divide="ignore"):
        total = float(scale.transform.log_slope(data[~np.isnan(data)]).sum())
    return total if np.isfinite(total) else np.nan


def _common_scores(
    runs: Mapping[Any, CrossValidationResults], exceed: float | None
) -> pd.DataFrame:
    """A model must not gain from failing on the hard folds."""
    common = np.all([run.predictions["mean"].notna() for run in runs.values()], axis=0)
    # A limit has no error, and its score is a probability's: it counts only if all fits flag it.
    tables = [run.predictions for run in runs.values()]
    for name in SIDES:
        flags = [table.get(name, pd.Series(False, table.index)) for table in tables]
        common &= np.all(flags, axis=0) == np.any(flags, axis=0)
        tables = [table.assign(**{name: flags[0]}) for table in tables]
    stacked = pd.concat([table[common] for table in tables], ignore_index=True)
    table = scores(stacked, pd.Series(np.arange(len(runs)).repeat(common.sum())), exceed)
    table = table.reindex(range(len(runs))).set_axis(list(runs))
    return table.assign(not_converged=[(~run.by_fold["converged"]).sum() for run in runs.values()])
