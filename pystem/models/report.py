"""What a fit has to say to a reader who is no statistician: the sections of `results.report`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pystem import __version__
from pystem._arrays import Array, check_limit
from pystem.data.panel import Panel
from pystem.data.time_values import show_time
from pystem.errors import InputError, NotApplicableError, PystemError, PystemWarning
from pystem.io.regions import is_polygons
from pystem.io.replacing import replacing
from pystem.plotting.page import Section, render
from pystem.predict.aggregate_statistics import Statistic

_FOLDS, _MOST_SINGLY, _MOST_PLOTS, _MOST_YEARS, _LEVEL = 10, 300, 3, 4, 0.05
_FAULTS = {
    "step": "Its readings shifted.",
    "drift": "Its readings drifted.",
    "stuck": "It repeated one value.",
    "noisy": "It is unusually noisy.",
}


@dataclass
class Report:
    """The arguments of the results' `report`. `command` is the line that asked for it, if any."""

    results: Any
    grid: Any = None
    limit: float | None = None
    regions: Any = None
    weights: str | None = None
    units: str | None = None
    command: str | None = None

    def write(self, path: Any) -> None:
        """Write the page. A section that does not apply says why; a user's mistake is raised."""
        check_limit(self.limit, "limit")
        if self.grid is None and any(
            x is not None for x in (self.regions, self.weights, self.limit)
        ):
            raise InputError("limit, regions and weights are for the maps, so they need a grid.")
        with replacing(Path(path)) as draft:
            maps = [self._section("Maps", self._maps), self._section("Regions", self._regions)]
            sections = [
                self._section("The data", self._data),
                self._section("Can the fit be trusted?", self._verdict),
                self._section("How well does it predict?", self._scores, PystemError),
                self._section("Stations to look at", self._stations, PystemError),
                *maps,
                self._section("How to repeat this", self._method),
            ]
            draft.write_text(render(f"Report on {self._name}", sections), encoding="utf-8")

    def _section(
        self,
        title: str,
        fill: Callable[[Section], None],
        excused: type[Exception] = NotApplicableError,
    ) -> Section:
        section = Section(title)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", PystemWarning)
            try:
                fill(section)
            except excused as error:
                section = Section(title, [("aside", f"This section is left out. {error}")])
        for note in dict.fromkeys(str(w.message) for w in seen if w.category is PystemWarning):
            section.text(f"Note: {note}", "aside")
        return section

    @property
    def _panel(self) -> Panel:
        panel: Panel = self.results.__fit__.panel
        return panel

    @property
    def _name(self) -> str:
        design = self._panel.design
        names = design.response_variables if design else ()
        return str(names[0] if names else self._panel.response_name)

    def _amount(self, value: float, sign: str = "") -> str:
        return f"{_number(value, sign)} {self.units or ''}".rstrip()

    def _data(self, section: Section) -> None:
        panel, observed = self._panel, self.results.__fit__.spec.observed
        first, last = (panel.times.describe(t) for t in (0, len(panel.times) - 1))
        section.text(
            f"The model was fitted to {observed.sum():,} readings of {self._name} from "
            f"{observed.any(axis=0).sum():,} sites, between {first} and {last}. The sites have a "
            f"reading at {observed.mean():.0%} of the {len(panel.times):,} times."
        )

    def _verdict(self, section: Section) -> None:
        verdict = self.results.check()
        section.text(
            f"{verdict.headline} They compare the readings with what the model expects of them. A "
            "failed check means that some of the stated uncertainties are too small or too large."
        )
        result = verdict["ok"].map({True: "Passed", False: "Failed"}).fillna("Not made")
        table = {"Check": verdict["check"].str.capitalize(), "Result": result}
        section.table(pd.DataFrame(table | {"Finding": verdict["finding"]}))
        for row in verdict[verdict["advice"] != ""].itertuples():
            section.text(f"For the analyst, on {row.check}: {row.advice}", "aside")

    def _scores(self, section: Section) -> None:
        fit, sites = self.results.__fit__, len(self._panel.sites)
        singly = (
            fit.family is None and hasattr(self.results, "screen_sites") and sites <= _MOST_SINGLY
        )
        folds = "all" if singly or sites <= _FOLDS else _FOLDS
        validation = self.results.cross_validate(
            "site", folds, refit=False, scale="original", rng=0
        )
        scores, rows = validation.scores, validation.predictions
        means = rows.groupby(self._panel.site_name, observed=True)[["mean", "actual"]].mean()
        section.text(
            f"{'Each station' if folds == 'all' else 'A tenth of the stations'} was hidden in turn "
            "and predicted from the others. This shows how far off a map is where nothing is "
            "measured. The model's variances were not estimated again, which flatters it slightly."
        )
        figures = {
            "Mean of the readings": self._amount(rows["actual"].mean()),
            "Mean error of one reading, without its sign": self._amount(scores["mae"]),
            "Root mean square error of one reading": self._amount(scores["rmse"]),
            "Mean error of a station's average, without its sign": self._amount(
                (means["mean"] - means["actual"]).abs().mean()
            ),
            "Bias (above 0 if the predictions are too high)": self._amount(scores["bias"], "+"),
            "Readings within their 95% interval": f"{scores['coverage']:.1%}",
        }
        section.table(pd.DataFrame({"Measure": figures.keys(), "Value": figures.values()}))

    def _stations(self, section: Section) -> None:
        if not hasattr(self.results, "screen_sites"):
            raise NotApplicableError("Only a SpaceTimeModel can screen its stations.")
        faults = self.results.screen_sites().query(f"p_value < {_LEVEL}")
        if faults.empty:
            section.text(
                "No station departs from its neighbours by more than chance would explain."
            )
            return
        sites = faults[self._panel.site_name]
        section.text(
            "These stations depart from what their neighbours predict by more than chance would "
            "explain, the clearest first. The cause may be the instrument or a change nearby. "
            "Their readings were used all the same."
        )
        table = {"Station": sites, "Finding": faults["fault"].map(_FAULTS)}
        table |= {"From": faults["start"].map(show_time), "To": faults["end"].map(show_time)}
        section.table(
            pd.DataFrame(table | {"Size": [self._amount(x, "+") for x in faults["size"]]})
        )
        for site in sites.unique()[:_MOST_PLOTS]:
            figure = self.results.plot_screening(site, faults=faults, units=self.units)
            caption = f"Station {site} against the prediction from the other stations."
            section.picture(figure, f"{caption} The lower panel shades the suspect period.")

    @cached_property
    def _periods(self) -> dict[str, dict[str, Any]]:
        """The latest whole years, or else the whole record: each name, with its times."""
        axis, years = self._panel.times, {}
        if isinstance(axis.index, pd.DatetimeIndex) and axis.step_length and not axis.continuous:
            around = axis.labels(np.array([-1, len(axis)])).year
            years = {str(y): {"times": str(y)} for y in range(around[0] + 1, around[1])}
        whole = f"{axis.describe(0)} to {axis.describe(len(axis) - 1)}"
        return dict(list(years.items())[-_MOST_YEARS:]) or {whole: {}}

    def _aggregate(self, period: str, **asked: Any) -> pd.DataFrame:
        return self.results.aggregate(
            self.grid, over="all", rng=0, **self._periods[period], **asked
        )

    def _maps(self, section: Section) -> None:
        if self.grid is None:
            raise NotApplicableError("No grid of places was given.")
        section.text(
            f"The maps show the mean of {self._name} over each period, and its standard error. The "
            "true mean lies within about two standard errors of the estimate, 19 times in 20."
        )
        drawn = {
            "units": self.units,
            "outline": self.regions if is_polygons(self.regions) else None,
        }
        for period in self._periods:
            table = self._aggregate(period, exceed=self.limit)
            table.attrs["period"] = period
            caption = f"The mean for {period}, and its standard error. Triangles mark the stations."
            section.picture(self.results.plot_map(table, **drawn), caption)
            if self.limit is not None:
                caption = (
                    f"The chance that the mean for {period} is above {self._amount(self.limit)}."
                )
                section.picture(self.results.plot_map(table, "exceedance", **drawn), caption)

    def _regions(self, section: Section) -> None:
        if self.grid is None:
            raise NotApplicableError("No grid of places was given.")
        section.text("Each figure has its 95% interval in brackets.")
        statistics: list[Any] = ["mean"]
        if self.limit is not None:
            statistics.append(Statistic("above", partial(_is_above, self.limit), plain=False))
        asked = {
            "regions": "all" if self.regions is None else self.regions,
            "statistic": statistics,
        }
        above, units = (
            f"above {self._amount(self.limit or 0)}",
            f" ({self.units})" * bool(self.units),
        )
        for period in self._periods:
            table = self._aggregate(period, **asked)
            means = table[table["statistic"] == "mean"]
            named = table.columns[0] != "statistic"
            columns = {"Region": means.iloc[:, 0].to_numpy() if named else ["All places"]}
            columns[f"Mean for {period}{units}"] = _intervals(means)
            if self.limit is not None:
                columns[f"Area {above} (%)"] = _intervals(table[table["statistic"] == "above"], 100)
            if self.weights is not None:
                everyone = Statistic("all", partial(_is_above, -np.inf), plain=False)
                weighted = asked | {"statistic": [*statistics, everyone], "weights": self.weights}
                sums = dict(
                    list(self._aggregate(period, **weighted, total=True).groupby("statistic"))
                )
                totals = sums["all"]["mean"].replace(0, np.nan).to_numpy()
                columns[f"Mean, weighted by {self.weights}"] = _intervals(sums["mean"], 1 / totals)
                if self.limit is not None:
                    columns[f"{self.weights} {above}"] = _intervals(sums["above"])
            section.table(pd.DataFrame(columns))

    def _method(self, section: Section) -> None:
        model, design = self.results.model, self._panel.design
        lines = [f"formula: {design.formula}"] if design else []
        rows = self.results.__fit__.spec.description.summary_rows()
        lines += [f"{name.lower()} {value}" for name, value in rows]
        lines += [f"part {key}: {part!r}" for key, part in getattr(model, "parts", {}).items()]
        section.text(f"The model is a {type(model).__name__} of pystem {__version__}:")
        section.text("\n".join(lines), "code")
        given = {name: getattr(self, name) for name in ("limit", "weights", "units")}
        words = [
            f"{name}={name}" for name in ("grid", "regions") if getattr(self, name) is not None
        ]
        words += [f"{name}={value!r}" for name, value in given.items() if value is not None]
        section.text("With the saved fit, this gives the same report again:")
        section.text(self.command or f"results.report({', '.join(['path', *words])})", "code")


def _is_above(limit: float, values: Array, absent: Array | None) -> Array:
    """Whether each place's mean over time is above the limit."""
    means = np.mean(values, axis=1, where=True if absent is None else ~absent)
    return np.asarray(means > limit, float)


def _number(value: float, sign: str = "") -> str:
    return f"{value:{sign},.0f}" if abs(value) >= 100 else f"{value:{sign}.3g}"


def _intervals(rows: pd.DataFrame, factor: Any = 1.0) -> list[str]:
    figures = rows[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy().T * factor
    return [
        "{} ({} to {})".format(*map(_number, row)) if np.isfinite(row[0]) else ""
        for row in figures.T
    ]
