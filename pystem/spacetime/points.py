"""The sites of a panel, and the places of new data, as the `Points` that parts read."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.area_columns import read_areas
from pystem.data.columns import finite_columns, listing, match_labels, numbers, require_columns
from pystem.data.formula import FormulaDesign
from pystem.data.formula_text import columns_read
from pystem.data.inputs import caller_names
from pystem.data.known import Unknown, site_numbers, with_cell_values
from pystem.data.loadings import Loadings, resolve_loadings
from pystem.data.panel import Panel
from pystem.data.requests import Grid
from pystem.errors import InputError
from pystem.parts.catalogue import Part, coded_key, factor_key, level_key
from pystem.parts.graph import Graph
from pystem.parts.neighbors import Nodes
from pystem.parts.process import Points
from pystem.spacetime.responses import Responses
from pystem.spatial.areas import AreaGeometry
from pystem.spatial.geometry import Geometry


@contextmanager
def naming(name: str, what: str = "In the part") -> Iterator[None]:
    """Errors within this give the `name`, if there is one."""
    try:
        yield
    except InputError as error:
        if not name:
            raise
        raise type(error)(f"{what} {name!r}: {error}") from None


def names_needed(parts: Mapping[str, Part]) -> list[str]:
    """The columns that the parts read, and the caller's variables that their terms use."""
    columns: list[str] = []
    for name, part in parts.items():
        needs = part.needs
        with naming(name):
            read = [column for term in needs.terms for column in columns_read(term)]
        columns += [*needs.axes, *needs.factors, *needs.levels, *read]
    return list(dict.fromkeys(columns))


class PointReader:
    """Reads what the `parts` need from the responses' panels, and from new data.

    Attributes
    ----------
    sites
        The points of the responses' columns.
    terms, loadings, levels
        What it derived from the data, unless `learned` pinned it: the coding of each term, the
        loadings of each latent part, and the levels of each column whose levels have parameters.
    labels
        See `Setting`.
    groups
        The levels of each column of a `Group`, in the order of their codes.
    """

    def __init__(
        self,
        responses: Responses,
        parts: Mapping[str, Part],
        distance: str,
        learned: Mapping[str, Any],
    ) -> None:
        panel, self._responses = responses.main, responses
        self._panel, self._parts, self._distance = panel, parts, distance
        self.terms: dict[str, FormulaDesign] = dict(learned.get("terms", {}))
        self.loadings: dict[str, Loadings] = dict(learned.get("loadings", {}))
        self.levels: dict[str, pd.Index] = dict(learned.get("levels", {}))
        self.labels: dict[str, tuple[str, ...]] = {}
        self.groups: dict[str, pd.Index] = {}
        self._graphs = {k: part.neighbors for k, part in parts.items() if isinstance(part, Graph)}
        self._nodes: dict[str, Nodes] = {}
        columns: dict[str, Array] = {}
        for name, part in parts.items():
            with naming(name):
                needed, own = responses.observed_by(part.responses, part.source), self._own(part)
                columns |= self._own_columns(part, needed)
                if graph := self._graphs.get(name):
                    self._nodes[name] = graph.nodes_of(panel.sites, panel.site_name)
                    columns[graph.key] = self._nodes[name].numbers(panel.sites)
                for coding in part.needs.coded:
                    cells = own if own.varies_in_time(coding.variables) else own.window(0, 1)
                    matrix = coding.matrix(cells.cell_table(coding.variables))
                    for j, what in enumerate(coding.names):
                        columns[coded_key(name, j)] = self._complete(matrix[:, j], what, needed)
                for option in part.needs.loadings:
                    given = self.loadings.get(name, option)
                    self.loadings[name] = resolve_loadings(given, own, distance)
                    self.labels[name] = self.loadings[name].names
        matrices = {name: each.matrix for name, each in self.loadings.items()}
        coords, rule = panel.coords, None
        if coords is None:
            coords = self._layout(panel.sites, np.arange(len(panel.sites)))
        elif isinstance(self._geometry, AreaGeometry):
            rule = self._geometry.rule
        sites = Points.at(coords, columns=columns, loadings=matrices, rule=rule)
        self._network = replace(sites, source=responses.sources.of_site)
        self.sites = for_responses(self._network, range(len(responses.panels)))

    def sources(self, grid: Grid) -> Array:
        """The source of each place: that of its row, else of its station, else the reference."""
        sources, panel = self._responses.sources, self._panel
        if grid.places is None:
            return sources.of_site
        table = grid.places.table
        if len(sources) == 1 or sources.column in table:
            return sources.of_rows(table)
        known = site_numbers(table, panel)
        return np.where(known < 0, 0, sources.of_site[known])

    def at(self, grid: Grid, source: Array, names: list[str], range_: float) -> Points:
        """A grid's places, with what the parts `names` need. Areas are resolved to `range_`."""
        if grid.places is None:
            return replace(self._at_sites(grid.times, names), source=source)
        panel, places, count = self._panel, grid.places, len(grid.places)
        site = len(panel.sites) + np.arange(count)
        if panel.site_name in places.table:
            codes = pd.factorize(places.table[panel.site_name])[0]
            site = np.where(codes < 0, site, len(panel.sites) + count + codes)
        known = site_numbers(places.table, panel)
        site = np.where(known < 0, site, known)
        columns: dict[str, Array] = {}
        loadings = {}
        for name in names:
            with naming(name):
                columns |= self._new_columns(self._parts[name], grid, source)
                columns |= self._new_coded(name, grid)
                if graph := self._graphs.get(name):
                    require_columns(places.table, [panel.site_name], "the graph")
                    columns[graph.key] = self._nodes[name].numbers(places.table[panel.site_name])
                if name in self.loadings:
                    loadings[name] = self.loadings[name].at(places, panel)
        rule = None if places.areas is None else places.areas.quadrature_for(self._geometry, range_)
        coords = places.coords
        if panel.coords is None:
            coords = self._layout(places.table[panel.site_name], site)
        return Points(coords, site, np.zeros(count, int), source, columns, loadings, rule)

    def unknown(self, response: int, kind: str) -> list[Unknown]:
        """The parts' columns that some cells of the sites lack, though their `kind` needs them.

        A group is not among them: where it is unknown, a site has a new level.
        """
        found, responses, columns = [], self._responses, self._network.columns
        for name, part in self._parts.items():
            if part.responses and responses.names[response] not in part.responses:
                continue
            reached = np.full(self._panel.endog.shape, kind == "observation" or part.source is None)
            if part.source is not None:
                reached &= responses.sources.of_site == responses.source_names.index(
                    str(part.source)
                )
            for term in part.needs.terms:
                names = self.terms[term].variables
                found.append(Unknown(names, reached & np.isnan(columns[term]), name))
            for coding in part.needs.coded:
                cells = np.isnan(columns[coded_key(name, 0)])
                found.append(Unknown(coding.variables, reached & cells, name))
            for column in part.needs.levels if kind == "observation" else ():
                cells = reached & np.isnan(columns[level_key(column)])
                found.append(Unknown((column,), cells, name, only_variance=True))
        return [each for each in found if each.cells.any()]

    def offset(self, grid: Grid, response: int) -> Array:
        """A response's formula's offset at a grid's new places."""
        panel = self._responses.panels[response]
        design = panel.design
        if design is None or design.offset is None:
            return np.zeros(())
        cells = new_cells(grid, design.offset.variables, panel)
        return panel.new_offset(*cells).reshape(-1, len(grid.new_places()[0]))

    @cached_property
    def _geometry(self) -> Geometry:
        """It serves only to give an observed area one quadrature, in the fit and in predictions."""
        panel = self._panel
        assert panel.coords is not None
        areas = read_areas(panel.site_table, panel.coord_names, panel.coords)
        if areas is None or areas.is_point.all():
            return Geometry(panel.coords, "exponential", self._distance)
        return AreaGeometry(panel.coords, "exponential", self._distance, areas)

    def _layout(self, labels: Any, numbers: Array) -> Array:
        """In the place of coordinates, where a solver is to take these sites to lie, (m, 2)."""
        for name, graph in self._graphs.items():
            return np.asarray(graph.layout[self._nodes[name].numbers(labels).astype(int)])
        side = 1 + math.isqrt(len(self._panel.sites))
        return np.column_stack(np.divmod(numbers, side)).astype(float)

    def _own(self, part: Part) -> Panel:
        """The panel of a part's first response."""
        named = dict(zip(self._responses.names, self._responses.panels, strict=True))
        return named.get(part.responses[0], self._panel) if part.responses else self._panel

    def _new_coded(self, name: str, grid: Grid) -> dict[str, Array]:
        """The columns of a part's own coding at a grid's new places."""
        columns, panel = {}, self._own(self._parts[name])
        for coding in self._parts[name].needs.coded:
            matrix = panel.new_matrix(coding, *new_cells(grid, coding.variables, panel))
            for j, values in enumerate(matrix.T):
                columns[coded_key(name, j)] = by_site(values.reshape(-1, len(grid.new_places()[0])))
        return columns

    def _own_columns(self, part: Part, needed: Array) -> dict[str, Array]:
        """What a part reads at the sites, which the `needed` cells must have."""
        needs, columns = part.needs, {}
        for term in needs.terms:
            if term not in self.terms:
                self.terms[term] = self._coding(term, needed.ravel())
            coding = self.terms[term]
            columns[term] = self._complete(
                coding.matrix(self._cells(coding.variables)), term, needed
            )
        for axis in needs.axes:
            columns[axis] = self._complete(numbers(self._cells([axis])[axis]), axis, needed)
            if columns[axis].ndim == 2 or np.isnan(columns[axis]).any():
                raise InputError(f"the extra axis {axis!r} must have one value at each site.")
        for column in needs.factors + needs.levels:
            labels = self._cells([column])[column]
            codes, levels = pd.factorize(labels, sort=column in needs.levels)
            codes = self._complete(np.where(codes < 0, np.nan, codes), column, needed)
            if column in needs.factors:
                self.groups[column], columns[factor_key(column)] = pd.Index(levels), codes
                continue
            levels = self.levels.setdefault(column, pd.Index(np.asarray(levels)))
            self.labels[level_key(column)] = tuple(map(str, levels))
            codes = self._level_codes(labels, column, needed)
            columns[level_key(column)] = by_site(codes)
        return columns

    def _cells(self, names: Sequence[str], every_time: bool = False) -> pd.DataFrame:
        """These columns by cell; or by site, if none of them changes in time."""
        panel = self._panel
        if panel.design is None and (coded := set(names) & set(panel.exog_names)):
            exog = panel.exog.reshape(panel.endog.size, -1)
            table = panel.cell_table([name for name in names if name not in coded])
            return table.assign(**{name: exog[:, panel.exog_names.index(name)] for name in coded})
        return (
            panel if every_time or panel.varies_in_time(names) else panel.window(0, 1)
        ).cell_table(names)

    def _coding(self, term: str, observed: Array) -> FormulaDesign:
        """A term's coding, which is learned from the observed cells."""
        panel, context = self._panel, caller_names()
        known = {*panel.site_table, *panel.kept, *panel.variables, panel.site_name, panel.time_name}
        names = [name for name in columns_read(term) if name in known or name not in context]
        table = self._cells(names, every_time=True)
        coding = FormulaDesign(f"0 + {term}", table[observed] if observed.any() else table, context)
        coding.refuse_smooths("in a part's by")
        if len(coding.names) != 1:
            raise InputError(
                f"by={term!r} must give one column of numbers, not {listing(coding.names)}. For an "
                "effect of each level, use a Group."
            )
        return coding

    def _complete(self, values: Array, what: str, needed: Array) -> Array:
        """The values of `_cells`, which the `needed` cells must have, as `Points` holds them."""
        values = values.reshape(-1, len(self._panel.sites))
        if (lacking := ~np.isfinite(values) & needed).any():
            cell = self._panel.describe_cell(*np.argwhere(lacking)[0])
            raise InputError(
                f"{what!r} is missing where the response is observed: at {cell} "
                f"({lacking.sum()} cell(s) in all). Fill it in, or drop those rows."
            )
        return by_site(np.where(np.isfinite(values), values, np.nan))

    def _level_codes(self, labels: pd.Series, column: str, needed: Array) -> Array:
        """Positions among the levels that have parameters, (times, m). NaN if there is none."""
        codes = match_labels(labels, self.levels[column]).reshape(-1, needed.shape[-1])
        if (unknown := (codes < 0) & needed).any():
            label = np.broadcast_to(labels.to_numpy().reshape(codes.shape), unknown.shape)[unknown][
                0
            ]
            raise InputError(
                f"there is a variance for each {column} of {listing(self.levels[column])}, but "
                f'none for {label!r}. A prediction with kind="signal" needs none.'
            )
        return np.where(codes < 0, np.nan, codes)

    def _at_sites(self, times: Array, names: list[str]) -> Points:
        """The sites at some times. Where a group is unknown, each site has a new level."""
        points = self._network.during(times)
        columns, new = dict(points.columns), -1.0 - np.arange(len(points))
        for column in {column for name in names for column in self._parts[name].needs.factors}:
            codes = columns[factor_key(column)]
            columns[factor_key(column)] = np.where(np.isnan(codes), new, codes)
        return replace(points, columns=columns)

    def _new_columns(self, part: Part, grid: Grid, source: Array) -> dict[str, Array]:
        panel, needs, places = self._panel, part.needs, grid.new_places()[0]
        columns = {}
        # A column that is some part's axis has one value at a place, also where it is a term.
        axes = [axis for other in self._parts.values() for axis in other.needs.axes]
        for axis in {*needs.axes, *needs.terms} & set(axes):
            columns[axis] = finite_columns(places.table, [axis], "the extra axis")[:, 0]
        for term in set(needs.terms) - set(axes):
            cells = new_cells(grid, self.terms[term].variables, panel)
            columns[term] = panel.new_matrix(self.terms[term], *cells).reshape(-1, len(places))
        for column in needs.factors + needs.levels:
            if column == self._responses.sources.column:
                table = pd.DataFrame({column: self._responses.sources.names[source]})
            else:
                table = panel.new_columns(*new_cells(grid, [column], panel), [column])
            if column in needs.levels:
                require_columns(table, [column], "the variance of an observation")
                needed = np.ones(len(places), bool)
                columns[level_key(column)] = self._level_codes(table[column], column, needed)
                continue
            labels = table.get(column, pd.Series(np.nan, table.index))
            known, unseen = match_labels(labels, self.groups[column]), pd.factorize(labels)[0]
            codes = np.where(known < 0, len(self.groups[column]) + unseen, known)
            codes, unnamed = (each.reshape(-1, len(places)) for each in (codes, unseen < 0))
            columns[factor_key(column)] = np.where(unnamed, -1.0 - np.arange(len(places)), codes)
        return {key: by_site(np.atleast_2d(values)) for key, values in columns.items()}


def for_responses(points: Points, responses: Sequence[int]) -> Points:
    """The same places once for each response."""
    repeated = points
    if len(responses) > 1:
        repeated = points.take(np.tile(np.arange(len(points)), len(responses)))
    return replace(repeated, response=np.repeat(responses, len(points)))


def new_cells(grid: Grid, names: Sequence[str], panel: Panel) -> tuple[pd.DataFrame, Array]:
    """The rows and times of a grid's cells; of its first time alone, if that says it all."""
    places = grid.new_places()[0]
    table, times = places.table, grid.times.repeat(len(places))
    if grid.table is None and all(name in table and not table[name].hasnans for name in names):
        return table, grid.times[:1]
    table = with_cell_values(grid.cell_table(), panel, times, names)
    if grid.rows is not None and (unasked := grid.rows.ravel() < 0).any():
        # What no row asks for must not be refused, so it repeats a cell that one does.
        cells = np.where(unasked, unasked.argmin(), np.arange(len(times)))
        table, times = table.iloc[cells], times[cells]
    return table, times


def by_site(values: Array) -> Array:
    """Values (times, m) as (m,), if they are known throughout and do not change."""
    same = (values == values[0]) | np.isnan(values).all(axis=0)
    return np.array(values[0]) if same.all() else values
