"""The tables of `effect`: which term a name means, and its values with intervals."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import stats

from pystem._arrays import Array
from pystem.data.columns import as_pandas, listing
from pystem.data.requests import Grid, Request, chunks
from pystem.errors import InputError
from pystem.fit.information import degrees_of_freedom
from pystem.fit.specification import Fit
from pystem.parts.catalogue import Common, Group
from pystem.parts.smooth import Smooth
from pystem.predict.kriging import scale_of
from pystem.predict.tables import cell_labels, described, prediction_columns, with_columns
from pystem.spacetime import curves
from pystem.spacetime.curves import Curve
from pystem.spacetime.effects import sums_of_parts
from pystem.spacetime.setup import SpaceTimeParameters
from pystem.spacetime.slopes import Slope, varying_slopes, with_idle_columns
from pystem.spacetime.specification import SpaceTimeSpecification


class Effects:
    """The terms of the response that a fit is turned to.

    Attributes
    ----------
    names
        Those of all the terms, then of the permanent groups, then of a part of each varying slope.
    """

    def __init__(self, fit: Fit[SpaceTimeParameters]) -> None:
        self._fit, self._spec = fit, cast(SpaceTimeSpecification, fit.spec)
        responses = self._spec.assembly.responses
        self._panel, response = responses.panels[self._spec.own], responses.names[self._spec.own]
        self._parts = {
            key: part
            for key, part in self._spec.assembly.parts.items()
            if not part.responses or response in part.responses
        }
        self._prefix = f"{response}." if response else ""
        self._terms, self._slopes = curves.plain_terms(self._panel), varying_slopes(self._spec)
        keys = [key for key, part in self._parts.items() if isinstance(part, Smooth)]
        keys += [key for key, part in self._parts.items() if _is_level(part) and not _by(part)]
        keys += [next(iter(slope.parts)) for slope in self._slopes.values()]
        self.names = [*self._terms, *(key.removeprefix(self._prefix) for key in keys)]

    def table(self, term: Any, values: Any, times: Any, scale: str, alpha: float) -> pd.DataFrame:
        """The table of the results' `effect`."""
        if not isinstance(term, str):
            raise InputError(f"term must be one of {listing(self.names)}; got {term!r:.60}.")
        key = next((k for k in self._parts if _same(term, k, k.removeprefix(self._prefix))), None)
        at_places = values is None or np.ndim(as_pandas(values)) == 2 or hasattr(values, "keys")
        for name, slope in self._slopes.items():
            if key in slope.parts or (at_places and _same(term, name)):
                return self._slope(name, slope, values, times, scale, alpha)
        if times is not None:
            raise InputError(f"times is for a slope that varies, and {term!r} is none.")
        return self.of_curve(term, self.curve(term, values), scale, alpha)

    def panels(self, terms: Any, scale: str, alpha: float) -> Iterator[pd.DataFrame]:
        """A table to draw for each term. A slope that varies everywhere is at the last time."""
        for term in self.names if terms is None else [terms] if isinstance(terms, str) else terms:
            keys = {str(term), f"{self._prefix}{term}"}
            slope = next((s for s in self._slopes.values() if keys & s.parts.keys()), None)
            if slope is None and (term in self._terms or term not in self._slopes):
                curve = self.curve(str(term), None)
                yield self.of_curve(term, curve, "fitted" if curve.is_slope else scale, alpha)
                continue
            slope = slope or self._slopes[term]
            moves = any(part.memory != "permanent" for part in slope.parts.values())
            last = self._fit.panel.times.index[-1:] if moves and not _is_common(slope) else None
            yield self.table(term, None, last, "fitted", alpha)

    def curve(self, term: str, values: Any) -> Curve:
        """That of a smooth, a group or a term; or of all that read one column and no other."""
        panel, smooths = self._panel, [p for p in self._parts.values() if isinstance(p, Smooth)]
        for key, part in self._parts.items():
            names = [key, key.removeprefix(self._prefix)]
            if isinstance(part, Smooth) and _same(term, *names, part.term.call.text):
                return curves.curve_of_smooth(panel, part, values)
            if isinstance(part, Group) and _is_level(part) and _same(term, *names):
                return self._levels(Slope(np.zeros(len(panel.exog_names)), {key: part}, {}), values)
        alone = [name for name in self._terms if curves.variables_of(name, panel) == (term,)]
        smooths = [smooth for smooth in smooths if smooth.term.variables == (term,)]
        terms = alone or [name for name in self._terms if _same(term, name)]
        if not terms and not smooths:
            raise InputError(f"The model has no term {term!r}. It has {listing(self.names)}.")
        return curves.curve_of_terms(panel, terms, smooths, values)

    def of_curve(self, term: str, curve: Curve, scale: str, alpha: float) -> pd.DataFrame:
        """A curve's table. Off the fitted scale, the other terms are at their means."""
        fit, spec = self._fit, self._spec
        if (bad := ~np.isfinite(np.column_stack([curve.exog, *curve.columns.values()]))).any():
            row = curve.labels.iloc[bad.any(axis=1).argmax()].to_dict()
            raise InputError(f"{term} is missing or not finite at {row}. Leave that value out.")
        _require_fitted(scale, term, curve.is_slope)
        exog = curve.exog + (0 if scale == "fitted" else curves.mean_covariates(self._panel))
        mean, variance = sums_of_parts(fit, exog, curve.parts, curve.columns)
        df = np.full(len(mean), np.inf)
        if not curve.parts:
            contrasts = np.zeros((len(exog), len(fit.params)))
            rows = spec.assembly.regression.rows(spec.own, exog, np.zeros(len(exog), int))
            contrasts[:, spec.layout.positions("beta")] = rows
            df = degrees_of_freedom(fit.source, contrasts)
        table = with_columns(curve.labels, **self._figures(mean, variance, df, scale, alpha))
        name = scale_of(fit, scale, "signal").name
        what = "Slope of" if curve.is_slope else "Change in" if scale == "fitted" else ""
        table.attrs = {"term": term, "response": f"{what} {name}".strip(), "centred": bool(what)}
        return table

    def _figures(
        self, mean: Array, variance: Array, df: Any, scale: str, alpha: float
    ) -> dict[str, Array]:
        report = scale_of(self._fit, scale, "signal")
        widening = (stats.t.ppf(alpha / 2, df) / stats.norm.ppf(alpha / 2)) ** 2
        usual, wide = (
            prediction_columns(report.distribution(mean, each), alpha, None)
            for each in (variance, variance * widening)
        )
        return usual | {name: wide[name] for name in ("mean_ci_lower", "mean_ci_upper")}

    def _levels(self, slope: Slope, values: Any) -> Curve:
        groups = cast(dict[str, Group], slope.parts)
        levels = self._spec.assembly.reader.groups[next(iter(groups.values())).column]
        return curves.curve_of_levels(groups, levels, slope.exog, slope.by, values)

    def _slope(
        self, name: str, slope: Slope, values: Any, times: Any, scale: str, alpha: float
    ) -> pd.DataFrame:
        _require_fitted(scale, name, True)
        fit, parts = self._fit, slope.parts.values()
        by_level = all(map(_is_level, parts)) and len({p.needs.factors for p in parts}) == 1
        if by_level and not hasattr(values, "keys"):
            return self.of_curve(name, self._levels(slope, values), scale, alpha)
        panel = fit.panel
        table = None if values is None else with_idle_columns(self._spec, values)
        timeless = all(part.memory == "permanent" and not part.needs.factors for part in parts)
        timeless &= times is None and (table is None or panel.time_name not in table)
        times = panel.times.index[-1:] if timeless else times
        if table is None:
            positions = np.unique(panel.times.select(times))
            fit = fit.padded_to(int(positions.max(initial=0)) + 1)
            cells = len(panel.sites) * positions[:, None] + np.arange(len(panel.sites))
            labels = cell_labels(fit.panel).iloc[cells.ravel()].reset_index(drop=True)
            pieces = [(np.arange(cells.size).reshape(cells.shape), Grid(positions))]
        else:
            request = Request.read(table, times, panel)
            fit, labels = (
                fit.padded_to(int(request.times.max(initial=0)) + 1),
                request.labels(panel),
            )
            columns = fit.spec.prediction.place_columns
            pieces = list(chunks(request, fit.panel, columns, fit.predictor.chunk_size))
        # The spare last entry takes the cells of a chunk that no row asked for.
        mean, variance = np.empty((2, len(labels) + 1))
        with fit.computing():
            for cells, grid in pieces:
                mean[cells], variance[cells] = slope.moments(fit, grid)
        result = with_columns(
            labels, **self._figures(mean[:-1], variance[:-1], np.inf, scale, alpha)
        )
        if timeless:
            result = result.drop(columns=panel.time_name)
        elif table is None and _is_common(slope):
            result = result.iloc[:: len(panel.sites), -5:].reset_index(drop=True)
        report = scale_of(fit, scale, "signal")
        result = described(result, panel, report, None, fit.spec.distance, values)
        result.attrs |= {"term": f"Slope on {name}", "response": f"Slope of {report.name}"}
        return result


def _same(term: str, *names: str) -> bool:
    return "".join(term.split()) in ("".join(name.split()) for name in names)


def _by(part: Any) -> str | None:
    return getattr(part, "by", None)


def _is_level(part: Any) -> bool:
    return isinstance(part, Group) and part.memory == "permanent"


def _is_common(slope: Slope) -> bool:
    return all(isinstance(part, Common) for part in slope.parts.values())


def _require_fitted(scale: str, term: str, is_slope: bool) -> None:
    if is_slope and scale != "fitted":
        raise InputError(f"The effect {term} is a slope, which is on the fitted scale only.")
