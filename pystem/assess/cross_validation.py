"""Refit without some cells, predict them, and score the predictions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.assess.folds import Folds
from pystem.assess.protocol import Attempt, Refittable, attempt
from pystem.parallel.executors import Executor

SCORES = ("rmse", "mae", "bias", "crps", "log_score", "coverage")


@dataclass(frozen=True)
class _HeldOut:
    """One fold: the means and variances, (2, cells), of its cells, from a fit without them."""

    fit: Refittable
    folds: Folds

    def __call__(self, fold: int) -> Attempt:
        return attempt(lambda: self.fit.hold_out(self.folds.hidden(fold), self.folds.scored(fold)))


def run_folds(fit: Refittable, folds: Folds, executor: Executor) -> tuple[Array, list[Attempt]]:
    """Held-out means and variances, (2, T, n), NaN where there are none; and each fold's record."""
    finished: dict[int, Attempt] = {}
    executor.run(_HeldOut(fit, folds), range(len(folds)), finished.__setitem__, "Cross-validation")
    moments = np.full((2, *folds.assignment.shape), np.nan)
    for fold, result in finished.items():
        if result.values is not None:
            moments[:, folds.scored(fold)] = result.values
    return moments, [finished[fold] for fold in range(len(folds))]


def scores(predictions: pd.DataFrame, groups: pd.Series) -> pd.DataFrame:
    """The scores of each group of rows, and the `count` of the predictions behind them."""
    actual = predictions["actual"]
    errors = predictions["mean"] - actual
    inside = actual.between(predictions["mean_ci_lower"], predictions["mean_ci_upper"])
    parts = (errors**2, errors.abs(), errors, predictions["crps"], predictions["log_score"], inside)
    cells = pd.DataFrame(dict(zip(SCORES, parts, strict=True)), dtype=float)
    grouped = cells.where(errors.notna(), axis=0).groupby(groups, observed=True)
    table = grouped.mean()
    return table.assign(rmse=np.sqrt(table["rmse"]), count=grouped["bias"].count())
