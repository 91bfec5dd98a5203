"""Cross-validation as the user sees it."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, check_limit
from pystem.assess.attempts import Attempt, attempts_table, failures
from pystem.assess.cross_validation import (
    EXCEEDANCE_SCORES,
    SCORES,
    last_readings,
    run_folds,
    scores,
)
from pystem.assess.folds import Folds
from pystem.errors import InputError, NotApplicableError, warn
from pystem.fit.specification import Fit
from pystem.io.archive import expect, expect_array
from pystem.models.quality import QualityIndicator
from pystem.models.summary import TextSummary, facts_table, figure, figures_table
from pystem.parallel.executors import Executor
from pystem.predict.scales import Scale

_HELD_OUT = {"site": "sites", "time": "blocks of time", "cell": "cells", "future": "the future"}
_SITES_SHOWN = 5


class CrossValidationResults:
    """Predictions of data that their fit never saw. Get one from the results' `cross_validate`.

    The scores are `rmse`, `mae`, `bias` (prediction less actual value), `crps`, `log_score` (minus
    the log predictive density), the intervals' `coverage`, and the `count` of predictions. With
    `exceed` they add the `brier` score, the `hit_rate` (the share of values above the limit that
    had an alarm) and the `false_alarm_rate` (the share of the others that had one). An alarm is a
    probability above one half.

    Attributes
    ----------
    predictions : DataFrame
        One row per held-out cell: its site, time and `fold`, the `actual` value, the columns of
        `krige`, `crps` and `log_score`. Forecasts also have their `horizon`, in time steps.
    """

    def __init__(
        self,
        predictions: pd.DataFrame,
        folds: Folds,
        attempts: list[Attempt],
        alpha: float,
        refit: bool = True,
        last_values: Array | None = None,
    ) -> None:
        self.predictions = predictions
        self._folds, self._attempts, self._alpha = folds, attempts, alpha
        self._names, self._refit, self._last_values = dict(predictions.attrs), refit, last_values
        self._exceed = self._names.get("exceed")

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
        return self.scores_by(np.zeros(len(self.predictions))).iloc[0].rename(None)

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
            return scores(table, table[groups], self._exceed)
        if np.shape(groups) != (len(table),):
            raise InputError(
                f"groups must be one of the columns {list(table.columns)}, or hold a label for "
                f"each of the {len(table):,} predictions; got {groups!r:.60}."
            )
        return scores(table, pd.Series(groups, table.index), self._exceed)

    @property
    def persistence(self) -> pd.DataFrame:
        """For forecasts, the scores of the "model" and of "persistence", on the cells of both.

        Persistence forecasts each site's last value before the origin. It has no interval.
        """
        if self._last_values is None:
            raise NotApplicableError(
                'Only forecasts are set beside persistence. Run cross_validate(by="future").'
            )
        table, last = self.predictions, self._last_values
        naive = table.assign(mean=last, crps=np.abs(last - table["actual"]))
        if self._exceed is not None:
            naive["exceedance"] = (last > self._exceed).astype(float)
        both = table["mean"].notna() & naive["mean"].notna()
        stacked = pd.concat([table[both], naive[both]], ignore_index=True)
        names = ["model", "persistence"]
        found = scores(stacked, pd.Series(np.repeat(names, both.sum())), self._exceed)
        return found.reindex(names).drop(columns=["log_score", "coverage"])

    def mqi(
        self, pollutant: str, term: str = "short", *, constants: Any = None, year: int | None = None
    ) -> QualityIndicator:
        """FAIRMODE's modelling quality indicator of these predictions, which must be in µg/m³.

        Parameters
        ----------
        pollutant : {"pm10", "pm25", "no2", "o3"}
            Or any name, with all four `constants`.
        term : {"short", "long"}
            Judge each day's value (each hour's for NO2, and the day's highest mean of 8 hours for
            ozone), or a year's mean.
        constants : dict, optional
            Replaces any of these: the `limit` value; a reading's uncertainty `at_limit` and
            `at_zero`, in the data's units; and the `ratio` of a model's uncertainty to that.
        year : int, optional
            Use only this calendar year.

        Returns
        -------
        QualityIndicator
            It has the table `by_site`, the `percentile_90` over the sites that have 75% of the
            times, whether that is `ok`, the `constants`, and `plot()`. It is a technical check, and
            no proof of compliance with any law.
        """
        table = self.predictions.copy()
        table.attrs = self._names
        return QualityIndicator(table, pollutant, term, constants, year)

    def summary(self) -> TextSummary:
        """The scores overall, and at the sites with the largest errors."""
        by_site, total = self.by_site, self.scores
        failed = sum(not each.converged for each in self._attempts)
        left = [
            ("Dep. Variable:", self._names["response"]),
            ("Held Out:", _HELD_OUT[self._folds.by]),
            ("Intervals:", f"{100 * (1 - self._alpha):g}%"),
        ]
        right = [
            ("No. Folds:", f"{len(self._folds):,}"),
            ("Not Converged:" if self._refit else "Failed:", f"{failed:,}"),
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
        return TextSummary(tables, notes + self._notes())

    def _notes(self) -> list[str]:
        notes, total = [], self.scores
        if not self._refit:
            notes.append(
                "The folds estimate the coefficients again, and hold all other parameters."
            )
        if self._exceed is not None:
            brier, hits, false_alarms = (total[name] for name in EXCEEDANCE_SCORES)
            notes.append(
                f"For the limit {self._exceed:g}, the Brier score is {brier:.4f}, the hit rate "
                f"{_percent(hits)}, and the false alarm rate {_percent(false_alarms)}."
            )
        if self._last_values is not None and (rmse := self.persistence["rmse"]).notna().all():
            notes.append(
                f"Persistence, a site's last value, has an RMSE of {figure(rmse['persistence'])}; "
                f"the model has {figure(rmse['model'])} on the same cells."
            )
        return notes + _troubles(self.predictions, self._attempts)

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
            "refit": self._refit,
            "last_values": self._last_values,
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
        if (last := fields.get("last_values")) is not None:
            last = expect_array(last, (len(table),), "last_values")
        validation = cls(
            table, folds, attempts, float(fields["alpha"]), bool(fields.get("refit", True)), last
        )
        validation.summary(), validation.by_fold
        return validation


def validate(
    fit: Fit[Any],
    folds: Folds,
    scale: Scale,
    alpha: float,
    executor: Executor,
    about: str = "",
    *,
    refit: bool = True,
    exceed: float | None = None,
) -> CrossValidationResults:
    """Run the folds and score them. A warning of failed ones begins with `about`."""
    check_limit(exceed)
    if not isinstance(refit, bool | np.bool_):
        raise InputError(f"refit must be True or False; got {refit!r:.60}.")
    table, attempts = run_folds(fit, folds, scale, alpha, executor, refit=refit, exceed=exceed)
    for trouble in _troubles(table, attempts):
        warn(about + trouble)
    last = None if folds.origins is None else last_readings(fit.panel, folds, scale)
    return CrossValidationResults(table, folds, attempts, alpha, bool(refit), last)


def _percent(share: float) -> str:
    return "undefined" if np.isnan(share) else f"{share:.1%}"


def _troubles(predictions: pd.DataFrame, attempts: list[Attempt]) -> list[str]:
    if not (account := failures(attempts, "folds")):
        return []
    lost = int(predictions["mean"].isna().sum())
    effect = f"{lost:,} cells have no prediction" if lost else "Their predictions are scored"
    return [f"{account} {effect}; see `by_fold`."]
