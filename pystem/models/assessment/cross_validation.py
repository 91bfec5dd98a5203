"""Cross-validation as the user sees it."""

import re
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, Seed, check_alpha
from pystem.assess.cross_validation import SCORES, run_folds, scores
from pystem.assess.folds import Folds, make_folds
from pystem.assess.protocol import Attempt, attempts_table, failures
from pystem.data.archive import expect
from pystem.data.panel import Panel
from pystem.errors import InputError, warn
from pystem.models.assessment.refitting import Refitter
from pystem.models.prediction.gap_filling import cell_labels
from pystem.models.prediction.krige import described, prediction_columns
from pystem.models.summary import TextSummary, facts_table, figure, figures_table
from pystem.parallel.executors import Executor
from pystem.predict.scales import Scale

if TYPE_CHECKING:
    from pystem.models.core.results import PanelResults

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
        return TextSummary(tables, notes + self._trouble())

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

    def _trouble(self) -> list[str]:
        if not (account := failures(self._attempts, "folds")):
            return []
        lost = len(self.predictions) - int(self.scores["count"])
        effect = f"{lost:,} cells have no prediction" if lost else "Their predictions are scored"
        return [f"{account} {effect}; see `by_fold`."]


def cross_validate(
    results: "PanelResults[Any]",
    by: str = "site",
    folds: Any = None,
    *,
    horizon: int | None = None,
    scale: str = "fitted",
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> CrossValidationResults:
    """Hide part of the data, fit the rest from scratch, and predict what was hidden; in turn.

    Each fold derives its own loadings, basis, starting values and formula coding (such as a
    spline's knots), so it learns nothing from the rows that it predicts.

    Parameters
    ----------
    by : {"site", "time", "cell", "future"}
        Hold out random groups of sites, consecutive blocks of time, or random cells; or forecast
        each of the last blocks of time from the data before it alone (rolling origin).
    folds : int, "all" or labels, optional
        The number of folds, by default 10; "all" leaves out one site, time or cell at a time. Or
        the fold of each site (a dict or Series by name, an array, or the name of a column of the
        data), of each time, or of each cell, (T, n). What has the label NaN is never held out.
    horizon : int, optional
        With "future", the length of each block. By default the blocks fill the second half.
    scale, alpha
        As in `krige`. Counts are always scored as counts.
    rng : int or Generator, optional
        Draws the groups of sites or cells.
    n_jobs, client, progress
        As in `bootstrap`.
    """
    check_alpha(alpha)
    report = Scale.of(
        results.model._panel, *results.model._count_family(results.parameters), scale, "observation"
    )
    design = folds_of(results.model._panel, by, folds, horizon, rng)
    validation = validate(results, design, report, alpha, Executor(n_jobs, client, progress))
    for trouble in validation._trouble():
        warn(trouble)
    return validation


def folds_of(panel: Panel, by: Any, folds: Any, horizon: Any, rng: Any) -> Folds:
    """The design for the user's arguments, with labels matched to sites and times by name."""
    if by == "site" and isinstance(folds, str) and folds != "all":
        if folds not in panel.site_table:
            raise InputError(
                f'folds must be a number, "all", labels, or a column that is constant at each '
                f"site: one of {list(panel.site_table)}. Got {folds!r}."
            )
        folds = panel.site_table[folds].to_numpy()
    if isinstance(folds, dict | pd.Series) and by in ("site", "time"):
        given, units = pd.Series(folds), panel.sites if by == "site" else panel.times.index
        at = units.get_indexer(given.index) if by == "site" else panel.times.positions(given.index)
        if (unknown := (at < 0) | (at >= len(units))).any() or not given.index.is_unique:
            odd = given.index[unknown | given.index.duplicated()][0]
            raise InputError(
                f"folds must name each {by} of the model at most once; {odd!r} is unknown or "
                "repeated. For labels in the model's order, pass a list or an array."
            )
        folds = np.full(len(units), None)
        folds[at] = given.to_numpy(dtype=object)
    elif isinstance(folds, pd.DataFrame) and set(folds.columns) == set(panel.sites):
        folds = folds[panel.sites]
    return make_folds(~np.isnan(panel.endog), by, folds, horizon, rng)


def validate(
    results: "PanelResults[Any]", folds: Folds, scale: Scale, alpha: float, executor: Executor
) -> CrossValidationResults:
    """Run the folds, and score them on this scale."""
    if folds.by == "site" and (own := _site_parameter(results)):
        warn(
            f"Each site has parameters of its own, such as {own}. A fold cannot estimate those of "
            "the sites that it holds out, so they stay near their starting values. Prefer "
            'by="time" or by="cell".'
        )
    moments, attempts = run_folds(Refitter(results), folds, executor)
    if all(each.values is None for each in attempts):
        raise InputError(f"No fold could be fitted. The first gave {attempts[0].reason}")
    # The folds' variances already hold their own nuggets.
    table = _predictions(results.model._panel, folds, moments, replace(scale, link_nugget=0), alpha)
    return CrossValidationResults(table, folds, attempts, alpha)


def _site_parameter(results: "PanelResults[Any]") -> str | None:
    """The name of one, if every site has a free parameter that bears its name."""
    free = "\n".join(np.array(results.model.param_names)[results._free])
    for site in results.model._panel.sites:
        if not (found := re.search(rf"^\w+\.{re.escape(str(site))}(?:(?:\.|<-).*)?$", free, re.M)):
            return None
    return found[0] if found else None


def _predictions(
    panel: Panel, folds: Folds, moments: Array, scale: Scale, alpha: float
) -> pd.DataFrame:
    held = folds.assignment >= 0
    fold, actual = folds.assignment[held], scale.data(panel)[held]
    table = cell_labels(panel)[held.ravel()].reset_index(drop=True)
    table["fold"] = folds.labels[fold]
    if folds.origins is not None:
        table["horizon"] = np.nonzero(held)[0] - folds.origins[fold] + 1
    mean, variance = moments[:, held]
    values = scale.distribution(mean, variance, scale.site_sizes(panel)[held])
    table = table.assign(
        actual=actual,
        **prediction_columns(values, alpha, None),
        crps=values.crps(actual),
        log_score=-values.log_density(actual),
    )
    return described(table, panel, scale)
