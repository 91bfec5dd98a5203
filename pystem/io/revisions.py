"""A network's newest files beside the panel of a fit: what they must hold, and what they change."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystem.data import ecosystem
from pystem.data.from_table import SAME_PLACE, place_names
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.io.files.stations import station_rows


def own_names(panel: Panel) -> dict[str, Any]:
    """The keywords of `read_table` for files whose columns are named as the panel's were."""
    names = {"site": [panel.site_name], "time": [panel.time_name]}
    if panel.coords is not None and list(panel.sites) == list(place_names(panel.coords)):
        del names["site"]
    training = pd.DataFrame() if panel.design is None else panel.design.training
    labels = [n for n in panel.variables if n in training and training[n].dtype.kind in "OU"]
    if text := [name for name in labels if name not in (panel.site_name, panel.time_name)]:
        names["text"] = text
    return names | ({"coords": list(panel.coord_names)} if panel.coord_names else {})


def columns_needed(panels: Sequence[Panel], coords: list[str]) -> tuple[list[str], list[str]]:
    """The columns that new data must have, and those that they may: a new site's, for one.

    `panels` are those of all responses. Of several, the data may lack some.
    """
    responses: list[str] = []
    others: list[str] = []
    for panel in panels:
        design = panel.design
        responses += [panel.response_name] if design is None else design.response_variables
        others += panel.unknowable() if design is None else [*panel.variables, *panel.kept]
        if design is not None and design.lags:  # They are made, and the response is kept for them.
            others = [n for n in others if n not in (*design.lags, *design.response_variables)]
        others += panel.extra_columns.values()
    fixed = [name for name in panel.site_table if name not in (*responses, *panel.coord_names)]
    known = (*fixed, *panel.coord_names, panel.site_name, panel.time_name)
    others = [name for name in dict.fromkeys(others) if name not in known]
    if len(panels) > 1:
        return others, [*responses, *fixed, *coords]
    return [*responses, *others], [*fixed, *coords]


def in_panel_terms(
    panel: Panel, data: Any, roles: dict[str, Any], moved: str | None
) -> tuple[pd.DataFrame, int]:
    """A long table with the panel's names of columns and sites; and the rows left out as too early.

    `roles` name the data's `site`, `time` and `coords`, and `moved` is `read_table`'s rule.
    """
    theirs = [roles["site"], roles["time"], *(roles["coords"] or ())]
    names = dict(zip(theirs, [panel.site_name, panel.time_name, *panel.coord_names], strict=False))
    if not ecosystem.is_xarray(data):
        data = data.rename(columns=names)
    table = panel.new_table(data, "The new data")
    early = panel.times.earlier_rows(table[panel.time_name]) < 0
    if early.all():
        raise InputError(f"All the rows lie before the fit's start, {panel.times.describe(0)}.")
    table = table[~early]
    if panel.site_name in table:
        table = _with_known_sites(panel, table, moved)
    return table, int(early.sum())


def as_arguments(panel: Panel, table: pd.DataFrame) -> tuple[Any, Any]:
    """`append`'s endog and exog. A model that was built from arrays takes its response wide."""
    if panel.design is not None:
        return table, None
    keys = {"index": panel.time_name, "columns": panel.site_name}
    if table.duplicated(list(keys.values())).any():
        raise InputError("A site and time occur twice. Merge them, as in duplicates='mean'.")
    return table.pivot(**keys, values=panel.response_name), table if panel.unknowable() else None


@dataclass(frozen=True)
class Changes:
    """How a panel differs from the one that it continues. It is false if it does not.

    `added` and `replaced` count values, and `revised` those that stayed, with other covariates.
    """

    times: int
    sites: list[Any]
    added: int
    replaced: int
    revised: int
    example: str

    @classmethod
    def between(cls, old: Sequence[Panel], new: Sequence[Panel]) -> "Changes":
        """Over the panels of all responses."""
        each = list(map(cls._of_response, old, new))
        counts = np.sum([(one.added, one.replaced, one.revised) for one in each], axis=0).tolist()
        example = next((one.example for one in each if one.example), "")
        return cls(each[0].times, each[0].sites, counts[0], counts[1], counts[2], example)

    @classmethod
    def _of_response(cls, old: Panel, new: Panel) -> "Changes":
        common = np.ix_(new.times.rows_of(old.times), new.sites.get_indexer(old.sites))
        had = ~np.isnan(old.endog)
        replaced = had & (old.endog != new.endog[common])
        revised = ~np.isclose(old.exog, new.exog[common], rtol=1e-12, atol=0).all(axis=2)
        for name, values in old.extras.items():
            revised |= values != new.extras[name][common]
        for name, column in old.cell_table(list(old.kept)).items():
            now = new.cell_table([name])[name].to_numpy(object).reshape(new.endog.shape)[common]
            revised |= column.to_numpy(object).reshape(had.shape) != now
        return cls(
            len(new.times.distinct) - len(old.times.distinct),
            list(new.sites.difference(old.sites, sort=False)),
            int((~np.isnan(new.endog)).sum() - had.sum()),
            int(replaced.sum()),
            int((revised & had & ~replaced).sum()),
            old.describe_cell(*np.argwhere(replaced)[0]) if replaced.any() else "",
        )

    def __bool__(self) -> bool:
        return any((self.times, self.sites, self.added, self.replaced, self.revised))


def _with_known_sites(panel: Panel, table: pd.DataFrame, moved: str | None) -> pd.DataFrame:
    """One day's codes may have lost their zeros, or be numbers where the fit's are names."""
    rows, codes = pd.factorize(table[panel.site_name])
    known = station_rows(codes, panel.sites.to_series())
    inexact = np.array([str(code) for code in codes]) != panel.sites.astype(str)[known]
    known[inexact & pd.Index(known).duplicated(keep=False)] = -1
    own = codes.astype(object) if panel.sites.dtype.kind in "iuf" else codes.astype(str)
    sites = [code if k < 0 else panel.sites[k] for code, k in zip(own, known, strict=True)]
    coords = list(panel.coord_names)
    if moved is not None and panel.coords is not None and set(coords) <= set(table):
        places = table[coords].groupby(rows).first().to_numpy(float, copy=True)
        if moved == "split":
            sites = _by_position(panel, sites, places)
        else:  # The fit has settled where its stations are.
            places[known >= 0] = panel.coords[known[known >= 0]]
            table = table.assign(**dict(zip(coords, places[rows].T, strict=True)))
    return table.assign(**{panel.site_name: pd.Index(sites).take(rows).array})


def _by_position(panel: Panel, sites: list[Any], places: Any) -> list[str]:
    """Names for the positions of stations that move: the fit's own, or else the next "A (3)"."""

    def station(name: Any) -> str:
        return re.sub(r" \(\d+\)$", "", str(name))

    named = dict(zip(map(str, panel.sites), np.asarray(panel.coords), strict=True))
    found = []
    for site, place in zip(sites, places, strict=True):
        same = [name for name in named if station(name) == station(site)]
        there = (name for name in same if np.allclose(named[name], place, SAME_PLACE, 0))
        found.append(next(there, f"{station(site)} ({len(same) + 1})" if same else str(site)))
        named.setdefault(found[-1], place)
    return found
