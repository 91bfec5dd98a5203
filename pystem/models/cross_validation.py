"""Cross-validation as the user sees it."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystem.assess.attempts import Attempt, attempts_table, failures
from pystem.assess.cross_validation import SCORES, run_folds, scores
from pystem.assess.folds import Folds
from pystem.errors import InputError, warn
from pystem.fit.specification import Fit
from pystem.io.archive import expect
from pystem.models.summary import TextSummary, facts_table, figure, figures_table
from pystem.parallel.executors import Executor
from pystem.predict.scales import Scale

_HELD_OUT = {"site": "sites", "time": "blocks of time", "cell": "cells", "future": "the future"}
_SITES_SHOWN = 5


class CrossValidationResults:
    """Predictions of data that their fit never saw. Get one from the results' `cross_validate`.

    The scores are `rmse`, `mae`, `bias` (prediction less actual value), `crps`, `log_score` (minus
    the log predictive density), the intervals' `coverage`, and the `count` of predictions.

    Attributes
    ----------
    predictions : DataFrame
        One row per held-out cell: its site, time and `fold`, the `actual` value, the columns of
        `krige`, `crps` and `log_score`. Forecasts also have their `horizon`, in time steps.
    """

    def __init__(
        self, predictions: pd.DataFrame, folds: Folds, attempts: list[Attempt], alpha: float
    ) -> None:
        self.predictions = predictions
        self._folds, self._attempts, self._alpha = folds, attempts, alpha
        self._names = dict(predictions.attrs)

    def __repr__(self) -> str:
        return (
            f"<CrossValidationResults: {len(self._folds)} folds by {self._folds.by}, "
            f"RMSE {self.scores['rmse']:.4g}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @cached_property
    def scores(self) -> pd.Series:
        """The scores over all predictions."""
        return scores(self.predictions, pd.Series(0, self.predictions.index)).iloc[0].rename(None)

    @property
    def by_site(self) -> pd.DataFrame:
        """The scores of each site."""
        return self.scores_by(self._names["site"])

    @property
    def by_fold(self) -> pd.DataFrame:
        """The scores of each fold, and how its fit went."""
        fits = attempts_table(self._attempts, "fold").set_axis(self._folds.labels)
        return self.scores_by("fold").reindex(fits.index).join(fits).rename_axis("fold")

    def scores_by(self, groups: Any) -> pd.DataFrame:
        """The scores by a column of `predictions`, such as "horizon", or by one label per row."""
        table = self.predictions
        if np.ndim(groups) == 0 and groups in table.columns:
            return scores(table, table[groups])
        if np.shape(groups) != (len(table),):
            raise InputError(
                f"groups must be one of the columns {list(table.columns)}, or hold a label for "
                f"each of the {len(table):,} predictions; got {groups!r:.60}."
            )
        return scores(table, pd.Series(groups, table.index))

    def summary(self) -> TextSummary:
        """The scores overall, and at the sites with the largest errors."""
        by_site, total = self.by_site, self.scores
        left = [
            ("Dep. Variable:", self._names["response"]),
            ("Held Out:", _HELD_OUT[self._folds.by]),
            ("Intervals:", f"{100 * (1 - self._alpha):g}%"),
        ]
        right = [
            ("No. Folds:", f"{len(self._folds):,}"),
            ("Not Converged:", f"{sum(not each.converged for each in self._attempts):,}"),
            ("No. Predictions:", f"{int(total['count']):,}"),
        ]
        worst = by_site.dropna(subset="rmse").nlargest(_SITES_SHOWN, "rmse")
        rows = [
            [*(figure(row[name]) for name in SCORES[:-1]), f"{row['coverage']:.1%}"]
            for row in (total, *(row for _, row in worst.iterrows()))
        ]
        headers = ["RMSE", "MAE", "bias", "CRPS", "log score", "coverage"]
        tables = [
            facts_table("Cross-Validation", left, right),
            figures_table(headers, ["overall", *map(str, worst.index)], rows),
        ]
        notes = ["The bias is the prediction less the actual value. Lower scores are better."]
        if len(worst) < len(by_site):
            notes.append(f"These sites have the largest RMSE; `by_site` has all {len(by_site):,}.")
        return TextSummary(tables, notes + _troubles(self.predictions, self._attempts))

    def __to_archive__(self) -> dict[str, Any]:
        folds = self._folds
        return {
            "predictions": self.predictions,
            "attrs": self._names,
            "alpha": self._alpha,
            "by": folds.by,
            "assignment": folds.assignment,
            "labels": folds.labels,
            "origins": folds.origins,
            "fits": attempts_table(self._attempts, "fold"),
        }

    @classmethod
    def __from_archive__(cls, fields: dict[str, Any]) -> "CrossValidationResults":
        table, fits = (expect(fields[name], pd.DataFrame, name) for name in ("predictions", "fits"))
        table.attrs = expect(fields["attrs"], dict, "attrs")
        folds = Folds(fields["by"], fields["assignment"], fields["labels"], fields["origins"])
        # A fold's values are in the predictions, so only whether it had any is restored.
        attempts = [
            Attempt(
                None if f.failed else np.empty(0),
                f.converged,
                f.iterations,
                f.llf,
                f.seconds,
                f.reason,
            )
            for f in fits.itertuples()
        ]
        validation = cls(table, folds, attempts, float(fields["alpha"]))
        validation.summary(), validation.by_fold
        return validation


def validate(
    fit: Fit[Any], folds: Folds, scale: Scale, alpha: float, executor: Executor, about: str = ""
) -> CrossValidationResults:
    """Run the folds and score them. A warning of failed ones begins with `about`."""
    table, attempts = run_folds(fit, folds, scale, alpha, executor)
    for trouble in _troubles(table, attempts):
        warn(about + trouble)
    return CrossValidationResults(table, folds, attempts, alpha)


def _troubles(predictions: pd.DataFrame, attempts: list[Attempt]) -> list[str]:
    if not (account := failures(attempts, "folds")):
        return []
    lost = int(predictions["mean"].isna().sum())
    effect = f"{lost:,} cells have no prediction" if lost else "Their predictions are scored"
    return [f"{account} {effect}; see `by_fold`."]
