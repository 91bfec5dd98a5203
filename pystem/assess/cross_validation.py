"""Predict some cells from the others, with or without a refit, and score the predictions."""

import copy
import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.assess.attempts import Attempt, attempt
from pystem.assess.folds import Folds
from pystem.assess.without_refit import conditioned_on_rest, shortcuts
from pystem.data import recoding
from pystem.data.boxcox_panel import BoxCoxPanel
from pystem.data.censoring import SIDES, censoring, flag_columns
from pystem.data.panel import Panel
from pystem.errors import InputError, warn
from pystem.families.transforms import Predictive
from pystem.fit.specification import Fit
from pystem.parallel.executors import Executor
from pystem.predict.kriging import scale_of, site_moments
from pystem.predict.scales import Scale
from pystem.predict.tables import (
    FIGURES,
    cell_labels,
    described,
    prediction_columns,
    require_free,
)

SCORES = ("rmse", "mae", "bias", "crps", "log_score", "coverage")
EXCEEDANCE_SCORES = ("brier", "hit_rate", "false_alarm_rate")
_HELD = {"converged": True, "iterations": 0, "reason": "the parameters were held"}


@dataclass(frozen=True)
class _HeldOut:
    """One fold's cells, from a fit without them: rows of means, variances, powers and so on."""

    fit: Fit[Any]
    folds: Folds
    refit: bool

    def __call__(self, fold: int) -> Attempt:
        return attempt(lambda: self._predict(fold))

    @cached_property
    def _rows(self) -> Array:
        return recoding.training_rows(self.fit.spec.panel)

    def _predict(self, fold: int) -> tuple[Fit[Any], Array]:
        hidden, wanted, spec = self.folds.hidden(fold), self.folds.scored(fold), self.fit.spec
        if self.folds.origins is not None:
            spec = spec.rebuilder.truncated_at(self.folds.origins[fold])
        if self.refit:
            training = recoding.without(self.fit.spec.panel, self._rows, hidden, wanted)
            spec = spec.rebuilder.from_scratch(training.panel)
            spec.layout.check_names(self.fit.fixed)
            fit = self.fit.refit(spec, {}, spec.estimator.held_in_folds() | self.fit.fixed)
        else:
            fit = conditioned_on_rest(self.fit, spec, self.folds, fold)
            fit.report.update(_HELD)
            training = recoding.Training(fit.panel)
        # With a family these are the moments of the linear predictor.
        scale = scale_of(fit, "fitted", "observation")
        mean, variance = (part[wanted] for part in site_moments(fit, scale.kind))
        mean, variance = training.shift + training.factor * mean, training.factor**2 * variance
        return fit, _with_family(fit, mean, variance + scale.link_nugget)


def _with_family(fit: Fit[Any], mean: Array, variance: Array) -> Array:
    own = () if fit.family is None else fit.family.values
    power = fit.panel.power if isinstance(fit.panel, BoxCoxPanel) else 1.0
    return np.stack(np.broadcast_arrays(*np.vstack([mean.T, variance.T]), power, *own))


def _by_shortcuts(fit: Fit[Any], folds: Folds) -> dict[int, Attempt]:
    """The folds that need no smooth of their own. They share their time equally."""
    start, found = time.perf_counter(), dict(shortcuts(fit, folds))
    seconds = (time.perf_counter() - start) / max(1, len(found))
    return {
        fold: Attempt(_with_family(fit, *moments), True, 0, np.nan, seconds, str(_HELD["reason"]))
        for fold, moments in found.items()
    }


def run_folds(
    fit: Fit[Any],
    folds: Folds,
    scale: Scale,
    alpha: float,
    executor: Executor,
    *,
    refit: bool,
    exceed: float | None,
) -> tuple[pd.DataFrame, list[Attempt]]:
    """The held-out predictions on this scale, one row for each cell; and each fold's record."""
    names = fit.panel.site_name, fit.panel.time_name, *fit.panel.coord_names
    horizon = ["horizon"] * (folds.origins is not None)
    chance = ["exceedance"] * (exceed is not None)
    require_free(names, ["fold", "actual", *FIGURES, "crps", "log_score", *horizon, *chance])
    estimator = fit.spec.estimator
    own = estimator.site_parameter(fit.free) or (None if refit else estimator.site_effect())
    if folds.by == "site" and own:
        effect = "stay near their starting values" if refit else "come from the held-out data"
        warn(
            f"Each site has parameters of its own, such as {own}. A fold cannot estimate those of "
            f'the sites that it holds out, so they {effect}. Prefer by="time" or by="cell".'
        )
    finished = {} if refit else _by_shortcuts(fit, folds)
    # A copy drops what is cached, as pickling does, so that every executor rounds alike.
    if others := [fold for fold in range(len(folds)) if fold not in finished]:
        job = _HeldOut(copy.copy(fit), folds, refit)
        executor.run(job, others, finished.__setitem__, "Cross-validation")
    attempts = [finished[fold] for fold in range(len(folds))]
    if all(each.values is None for each in attempts):
        raise InputError(f"No fold could be fitted. The first gave {attempts[0].reason}")
    rows = 3 if fit.family is None else 2 * fit.family.predictors + 1 + len(fit.family.kinds)
    moments = np.full((rows, *folds.assignment.shape), np.nan)
    for fold, result in finished.items():
        if result.values is not None:
            moments.reshape(rows, -1)[:, folds.cells[fold]] = result.values
    # The folds' variances already hold their own nuggets.
    scale = replace(scale, link_nugget=0)
    table = _predictions(fit.panel, folds, moments, scale, alpha, exceed)
    return described(table, fit.panel, scale, exceed, fit.spec.distance), attempts


def _predictions(
    panel: Panel, folds: Folds, moments: Array, scale: Scale, alpha: float, exceed: float | None
) -> pd.DataFrame:
    held = folds.assignment >= 0
    fold, actual = folds.assignment[held], scale.data(panel)[held]
    table = cell_labels(panel)[held.ravel()].reset_index(drop=True)
    table["fold"] = folds.labels[fold]
    if folds.origins is not None:
        time = panel.times.time_numbers
        table["horizon"] = time[np.nonzero(held)[0]] - time[folds.origins[fold]] + 1
    moments, sizes = moments[:, held], scale.site_sizes(panel)[held]
    sides, parts = censoring(panel)[held], []
    # A refitted fold has its own estimates of the power and of the family's parameters.
    count = 1 if scale.family is None else scale.family.predictors
    alike = pd.DataFrame(np.column_stack([0 * fold, moments[2 * count :].T]))
    for cells in alike.groupby(list(alike), dropna=False).indices.values():
        mean, variance, (power, *own) = np.split(moments[:, cells], [count, 2 * count])
        mean, variance = (each[0] if count == 1 else each.T for each in (mean, variance))
        if scale.family is not None and not np.isnan(own).any():
            scale = replace(scale, family=scale.family.at(np.array([row[0] for row in own])))
        known = isinstance(panel, BoxCoxPanel) and not np.isnan(power[0])
        in_fold = scale.from_power(panel, power[0]) if known else scale
        values = in_fold.distribution(mean, variance, sizes[cells])
        parts.append(_scored(values, actual[cells], sides[cells], alpha, exceed).set_index(cells))
    table = table.assign(actual=actual).join(pd.concat(parts))
    return table.assign(**flag_columns(sides))


def _scored(
    values: Predictive, actual: Array, sides: Array, alpha: float, exceed: float | None
) -> pd.DataFrame:
    """The predictions and their scores. A censored `actual` is a limit, which has no CRPS."""
    crps, log_density = values.crps(actual), values.log_density(actual)
    if sides.any():
        below = values.rank(actual, np.ones(1))
        with np.errstate(divide="ignore"):
            log_density = np.where(
                sides, np.log(np.where(sides < 0, below, 1 - below)), log_density
            )
    scored = {"crps": np.where(sides, np.nan, crps), "log_score": -log_density}
    return pd.DataFrame(prediction_columns(values, alpha, exceed) | scored)


def last_readings(panel: Panel, folds: Folds, scale: Scale) -> Array:
    """The forecast of persistence for each scored cell: its site's last value before the origin.

    A count is scaled by its exposure or trials. It is NaN where the site has no earlier value.
    """
    assert folds.origins is not None
    held, sizes = folds.assignment >= 0, scale.site_sizes(panel)
    rates = scale.data(panel) / np.where(sizes > 0, sizes, np.nan)
    origins = folds.origins[folds.assignment[held]]
    latest = pd.DataFrame(rates).ffill().to_numpy()
    return np.asarray(latest[origins - 1, np.nonzero(held)[1]] * sizes[held])


def scores(
    predictions: pd.DataFrame, groups: pd.Series, exceed: float | None = None
) -> pd.DataFrame:
    """The scores of each group of rows, and the `count` of the predictions behind them."""
    actual = predictions["actual"]
    errors = predictions["mean"] - actual
    inside = actual.between(predictions["mean_ci_lower"], predictions["mean_ci_upper"])
    parts = (errors**2, errors.abs(), errors, predictions["crps"], predictions["log_score"], inside)
    cells = pd.DataFrame(dict(zip(SCORES, parts, strict=True)), dtype=float)
    for flags in SIDES.keys() & predictions:  # Only the log score needs no more than the limit.
        cells.loc[predictions[flags], cells.columns != "log_score"] = np.nan
    if exceed is not None:
        cells = cells.join(_exceedance_scores(predictions, exceed))
    grouped = cells.where(errors.notna(), axis=0).groupby(groups, observed=True)
    table = grouped.mean()
    return table.assign(
        rmse=np.sqrt(table["rmse"]), count=errors.groupby(groups, observed=True).count()
    )


def _exceedance_scores(predictions: pd.DataFrame, limit: float) -> pd.DataFrame:
    """Each cell's terms of the means. An alarm is a probability above one half."""
    chance, actual = predictions["exceedance"], predictions["actual"]
    higher = predictions.get("above_limit", np.False_)
    above = (actual > limit) | (higher & (actual == limit))
    alarm = (chance > 0.5).astype(float)
    terms = ((chance - above) ** 2, alarm.where(above), alarm.where(~above))
    # A value that is censored towards `limit` may have lain on either side of it.
    unknown = (above & predictions.get("below_limit", False)) | (~above & higher)
    return pd.DataFrame(dict(zip(EXCEEDANCE_SCORES, terms, strict=True))).mask(unknown, axis=0)
