"""Refit without some cells, predict them, and score the predictions."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.assess.attempts import Attempt, attempt
from pystem.assess.folds import Folds
from pystem.data import recoding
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


@dataclass(frozen=True)
class _HeldOut:
    """One fold's cells, from a fit without them: rows of means, variances and family parameters."""

    fit: Fit[Any]
    folds: Folds

    def __call__(self, fold: int) -> Attempt:
        return attempt(lambda: self._predict(fold))

    @cached_property
    def _rows(self) -> Array:
        return recoding.training_rows(self.fit.panel)

    def _predict(self, fold: int) -> tuple[Fit[Any], Array]:
        hidden, wanted, spec = self.folds.hidden(fold), self.folds.scored(fold), self.fit.spec
        if self.folds.origins is not None:
            spec = spec.rebuilder.truncated_at(self.folds.origins[fold])
        training = recoding.without(self.fit.panel, self._rows, hidden, wanted)
        spec = spec.rebuilder.from_scratch(training.panel)
        spec.layout.check_names(self.fit.fixed)
        fit = self.fit.refit(spec, {}, spec.estimator.held_in_folds() | self.fit.fixed)
        # With a family these are the moments of the linear predictor.
        scale = scale_of(fit, "fitted", "observation")
        mean, variance = (part[wanted] for part in site_moments(fit, scale.kind))
        mean, variance = training.shift + training.factor * mean, training.factor**2 * variance
        own = () if fit.family is None else fit.family.values
        return fit, np.stack(np.broadcast_arrays(mean, variance + scale.link_nugget, *own))


def run_folds(
    fit: Fit[Any], folds: Folds, scale: Scale, alpha: float, executor: Executor
) -> tuple[pd.DataFrame, list[Attempt]]:
    """The held-out predictions on this scale, one row for each cell; and each fold's record."""
    names = fit.panel.site_name, fit.panel.time_name, *fit.panel.coord_names
    horizon = ["horizon"] * (folds.origins is not None)
    require_free(names, ["fold", "actual", *FIGURES, "crps", "log_score", *horizon])
    if folds.by == "site" and (own := fit.spec.estimator.site_parameter(fit.free)):
        warn(
            f"Each site has parameters of its own, such as {own}. A fold cannot estimate those of "
            "the sites that it holds out, so they stay near their starting values. Prefer "
            'by="time" or by="cell".'
        )
    finished: dict[int, Attempt] = {}
    # A copy drops what is cached, as pickling does, so that every executor rounds alike.
    job = _HeldOut(copy.copy(fit), folds)
    executor.run(job, range(len(folds)), finished.__setitem__, "Cross-validation")
    attempts = [finished[fold] for fold in range(len(folds))]
    if all(each.values is None for each in attempts):
        raise InputError(f"No fold could be fitted. The first gave {attempts[0].reason}")
    rows = 2 if fit.family is None else 2 + len(fit.family.kinds)
    moments = np.full((rows, *folds.assignment.shape), np.nan)
    for fold, result in finished.items():
        if result.values is not None:
            moments[:, folds.scored(fold)] = result.values
    # The folds' variances already hold their own nuggets.
    scale = replace(scale, link_nugget=0)
    table = _predictions(fit.panel, folds, moments, scale, alpha)
    return described(table, fit.panel, scale, None, fit.spec.distance), attempts


def _predictions(
    panel: Panel, folds: Folds, moments: Array, scale: Scale, alpha: float
) -> pd.DataFrame:
    held = folds.assignment >= 0
    fold, actual = folds.assignment[held], scale.data(panel)[held]
    table = cell_labels(panel)[held.ravel()].reset_index(drop=True)
    table["fold"] = folds.labels[fold]
    if folds.origins is not None:
        table["horizon"] = np.nonzero(held)[0] - folds.origins[fold] + 1
    moments, sizes = moments[:, held], scale.site_sizes(panel)[held]
    below, parts = panel.below_limit[held], []
    # Each fold has its own estimates of the family's parameters, if there are any.
    for cells in table.groupby(fold * (len(moments) > 2)).indices.values():
        mean, variance, *own = moments[:, cells]
        if scale.family is not None and not np.isnan(own).any():
            scale = replace(scale, family=scale.family.at(np.array([row[0] for row in own])))
        values = scale.distribution(mean, variance, sizes[cells])
        parts.append(_scored(values, actual[cells], below[cells], alpha).set_index(cells))
    table = table.assign(actual=actual).join(pd.concat(parts))
    return table.assign(below_limit=below) if below.any() else table


def _scored(values: Predictive, actual: Array, below: Array, alpha: float) -> pd.DataFrame:
    """The predictions and their scores. Where `below`, `actual` is a limit, which has no CRPS."""
    crps, log_density = values.crps(actual), values.log_density(actual)
    if below.any():
        with np.errstate(divide="ignore"):
            log_density = np.where(below, np.log(values.rank(actual, np.ones(1))), log_density)
    scored = {"crps": np.where(below, np.nan, crps), "log_score": -log_density}
    return pd.DataFrame(prediction_columns(values, alpha, None) | scored)


def scores(predictions: pd.DataFrame, groups: pd.Series) -> pd.DataFrame:
    """The scores of each group of rows, and the `count` of the predictions behind them."""
    actual = predictions["actual"]
    errors = predictions["mean"] - actual
    inside = actual.between(predictions["mean_ci_lower"], predictions["mean_ci_upper"])
    parts = (errors**2, errors.abs(), errors, predictions["crps"], predictions["log_score"], inside)
    cells = pd.DataFrame(dict(zip(SCORES, parts, strict=True)), dtype=float)
    if "below_limit" in predictions:  # Only the log score needs no more than the limit.
        cells.loc[predictions["below_limit"], cells.columns != "log_score"] = np.nan
    grouped = cells.where(errors.notna(), axis=0).groupby(groups, observed=True)
    table = grouped.mean()
    return table.assign(
        rmse=np.sqrt(table["rmse"]), count=errors.groupby(groups, observed=True).count()
    )
