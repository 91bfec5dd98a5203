"""The places and times at which `pystem krige` predicts."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pystem._arrays import Array
from pystem.cli.arguments import reading_options, refuse_for_netcdf
from pystem.cli.grid import corners, near_stations, numbered_as, regular_grid
from pystem.data.area_columns import GEOMETRY, bound_names
from pystem.data.columns import listing, match_columns, require_columns, spellings
from pystem.data.ecosystem import with_points
from pystem.data.known import fitted_column, input_columns
from pystem.data.panel import Panel
from pystem.data.places import Places
from pystem.data.time_values import as_period
from pystem.errors import InputError, warn
from pystem.io.files.columns import ColumnRules, interpret
from pystem.io.files.formats import naming_file, open_table
from pystem.io.files.geo import is_layer, is_netcdf, open_layer, open_netcdf
from pystem.io.files.layout import FileLayout
from pystem.io.files.numbers import NumberRules
from pystem.io.files.reading import read_table
from pystem.io.files.stations import station_rows
from pystem.io.geo_objects import to_geodataframe
from pystem.io.rasters import raster_lattice, raster_table, sampled
from pystem.io.regions import is_polygons, outline_bounds, touched
from pystem.spatial.distance import EARTH_RADIUS_KM
from pystem.spatial.lattice import Lattice
from pystem.spatial.reference_systems import check_system, implied_system, is_angular, own_system

_KM_PER_DEGREE = np.radians(EARTH_RADIUS_KM)


@dataclass(frozen=True)
class PlaceOptions:
    """The options of `pystem krige`, read for a fit with this panel, distance and system.

    `factors` are the columns whose values the fit's parts take as labels.
    """

    options: argparse.Namespace
    panel: Panel
    distance: str
    crs: Any
    factors: Sequence[str] = ()

    @classmethod
    def of(cls, model: Any, options: argparse.Namespace) -> "PlaceOptions":
        """Settle the reference system: the fit's own, that of --crs, or degrees."""
        panel, distance = model.__specification__.panel, model.__specification__.distance
        crs = own_system(panel.crs, options.crs)
        crs = implied_system(crs, panel.coord_names, distance, panel.coords)
        if distance == "great_circle" and not is_angular(crs):
            raise InputError(f"The fit is in degrees, not in {crs}; --crs does not reproject it.")
        if options.crs is not None and panel.coords is not None:
            check_system(panel.coords, options.crs, refuse=True)
        parts = getattr(model, "parts", {}).values()
        factors = [name for part in parts for name in (*part.needs.factors, *part.needs.levels)]
        return cls(options, panel, distance, crs, factors)

    def places(self, polygons: str | None) -> pd.DataFrame:
        """The table of places with their covariates. A grid spans any `polygons` of regions."""
        options, panel = self.options, self.panel
        settings = _settings(options.set, panel)
        if options.file is None:
            table = self._grid(options.clip or polygons, set(settings)).assign(**settings)
        else:
            table = _from_file(options.file, panel, options, self.crs).assign(**settings)
        if options.file is not None and (options.clip or options.raster or polygons):
            table = self._located(table)
        if polygons and self.crs and not panel.crs:  # The polygons are projected to the places.
            table = with_points(table, panel.new_coords(table), self.crs)
        return table

    def times(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
        """The places, and the labels of --times or --start to --end; None for theirs, or all."""
        options, axis = self.options, self.panel.times
        times = self._asked_times()
        if (own := table.get(axis.name)) is not None and options.file is None:
            times = None  # The rasters were read at these.
        elif own is not None and times is not None:
            raise InputError(
                f"{options.file} has its own times. Leave out --times, --start and --end."
            )
        asked = table.get(axis.name, axis.index if times is None else times)
        if options.plot and not options.over and len(np.unique(axis.positions(asked))) > 1:
            raise InputError(
                f"--plot shows one time. Choose it, as in --times '{axis.describe(0)}'."
            )
        return table, times

    def labelled(self, predictions: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
        """The predictions, with the columns of --keep, their reference system and their grid."""
        names, rows = self.options.keep, np.arange(len(predictions)) % len(table)
        require_columns(table := match_columns(table, names), names, "--keep")
        if names and self.options.over and self.panel.time_name in table:  # A place has many rows.
            given, found = (Places.read(each, self.panel).coords for each in (table, predictions))
            rows = KDTree(given).query(found)[1]
        for name in reversed(names):
            if name not in predictions:
                predictions.insert(0, name, table[name].array.take(rows))
        predictions.attrs |= {"crs": self.crs, "grid": table.attrs.get("grid")}
        return predictions

    def _asked_times(self) -> Any:
        options, axis = self.options, self.panel.times
        if not (options.start or options.end):
            return options.times and _typed_times(options.times, "--times", options)
        start, end = (_range_end(name, options) for name in ("start", "end"))
        if not len(times := axis.between(start, end)):
            raise InputError("The times end before --start.")
        return times

    def _grid(self, outline: str | None, settings: set[str]) -> pd.DataFrame:
        options, panel, stations = self.options, self.panel, self.panel.coords
        if stations is None:
            raise InputError("This model has no coordinates, so it has no grid.")
        if (outline or options.raster) and len(panel.coord_names) != 2:
            raise InputError(f"Rasters and polygons need two coordinates, not {panel.coord_names}.")
        if (given := options.spacing or 0) >= 1 and self.distance == "great_circle":
            warn(
                f"--spacing is in degrees, so the grid's rows are {given * _KM_PER_DEGREE:,.0f} km "
                f"apart. For {given:g} km, give --spacing {given / _KM_PER_DEGREE:.2g}."
            )
        table = self._cells(stations, outline) if options.raster else self._nodes(stations, outline)
        known = {*panel.coord_names, *settings, *dict(options.raster), *panel.time_table.columns}
        if absent := [name for name in _covariates(panel) if name not in {*known, panel.time_name}]:
            raise InputError(
                f"The formula needs {listing(absent)} at every place, and a grid has only "
                f"coordinates. Give --raster {absent[0]}=FILE or a FILE of places, or hold each at "
                f"a value: --set {absent[0]}=VALUE."
            )
        names = list(panel.coord_names)
        if self.distance == "great_circle":
            table[names[0]] = numbered_as(table[names[0]].to_numpy(), stations[:, 0])
        if options.within is not None:
            table = table[
                near_stations(table[names].to_numpy(), stations, options.within, self.distance)
            ]
        return table.reset_index(drop=True)

    def _nodes(self, stations: Array, outline: str | None) -> pd.DataFrame:
        options, angular = self.options, self.distance == "great_circle"
        span = stations if outline is None else outline_bounds(outline, self.crs)
        table = regular_grid(
            span, self.panel.coord_names, options.grid, options.spacing, options.bounds, angular
        )
        points = table.to_numpy()
        lattice = (
            Lattice.through(points[:, 0], points[:, 1], angular) if points.shape[1] == 2 else None
        )
        table.attrs["grid"] = grid = lattice and lattice.record
        return table if outline is None else table[touched(outline, points, self.crs, grid)]

    def _cells(self, stations: Array, outline: str | None) -> pd.DataFrame:
        options, panel, rasters = self.options, self.panel, dict(self.options.raster)
        box = options.bounds and np.array(
            corners(stations, panel.coord_names, options.bounds, is_angular(self.crs))
        )
        lattice, crs = raster_lattice(
            rasters, self.crs, options.spacing, outline, box, panel.time_name
        )
        if crs != self.crs:
            raise InputError(
                f"The rasters are in {crs.name}. Name the reference system of the fit's "
                f"coordinates {list(panel.coord_names)} too, as in --crs EPSG:32632."
            )
        formula = getattr(panel.design, "formula", "")
        classes = [n for n in rasters if re.search(rf"\bC\(\s*`?{re.escape(n)}\b", formula)]
        how = dict.fromkeys([*classes, *self.factors, options.regions], "mode")
        how[options.weights] = "sum"
        how = {name: method for name, method in how.items() if name in rasters}
        when = panel.time_name, self._asked_times(), panel.times.index
        return raster_table(rasters, lattice, panel.coord_names, crs, outline, how, *when)

    def _located(self, table: pd.DataFrame) -> pd.DataFrame:
        """A file's places as coordinates, within --clip and with the values of --raster."""
        options, panel = self.options, self.panel
        places = Places.read(table, panel)
        table = panel.new_table(places.table)
        if options.clip:
            table = table[touched(options.clip, places.coords, self.crs)]
        if not options.raster:
            return table
        time = panel.time_name if panel.time_name in table else None
        rasters = dict(options.raster)
        table = sampled(table, rasters, panel.coord_names, self.crs, time, panel.times.index)
        return panel.new_table(table.dropna(subset=list(rasters)))


def _range_end(name: str, options: argparse.Namespace) -> Any:
    """--start or --end, as a label that covers the whole month or day if it names no less."""
    if not (text := getattr(options, name)) or (as_period(text) and not options.date_format):
        return text or None
    time = _typed_times([text], f"--{name}", options)[0]
    numbers = re.findall(r"\d+", text)
    has_clock = ":" in text or len(numbers) > 3 or len("".join(numbers)) > 8
    if not isinstance(time, pd.Timestamp) or has_clock or time != time.normalize():
        return time
    has_day = "%d" in (options.date_format or "") or len(re.findall(r"\d+|[^\W\d]+", text)) != 2
    is_month = options.date_format == "%Y%m" or (time.day == 1 and not has_day)
    return time.to_period("M" if is_month else "D")


def _typed_times(texts: list[str], option: str, options: argparse.Namespace) -> Any:
    """Times on the command line may be spelt in any way that a file may."""
    column = pd.Series(texts, dtype=object, name=option)
    rules = ColumnRules(
        NumberRules(), time=option, dayfirst=options.dayfirst, date_format=options.date_format
    )
    return interpret(column.to_frame(), rules, None)[option].array


def _covariates(panel: Panel) -> list[str]:
    if panel.design is None:
        return [name for name in panel.exog_names if name != "const"]
    lags = panel.lags  # A lag is made from the column that it reads.
    return list(dict.fromkeys(lags[n][0] if n in lags else n for n in panel.design.variables))


def _kind(panel: Panel, name: str) -> str:
    """NumPy's letter for what the fit had in a column: "O" is text, and "b" True or False."""
    fitted = None if name == panel.time_name else fitted_column(panel, name)
    return "" if fitted is None else str(fitted.dtype.kind)


def _settings(assignments: list[str], panel: Panel) -> dict[str, Any]:
    fixed = (*panel.coord_names, panel.time_name)
    allowed = [name for name in input_columns(panel) if name not in fixed]
    settings: dict[str, Any] = {}
    for assignment in assignments:
        name, _, text = (part.strip() for part in assignment.partition("="))
        if name not in allowed:
            name = next((each for each in allowed if spellings(each) == spellings(name)), name)
        if name not in allowed or not text:
            known = f"one of {listing(allowed)}" if allowed else "a covariate, and the fit has none"
            raise InputError(f"--set takes COL=VALUE, where COL is {known}; got {assignment!r}.")
        try:
            settings[name] = _setting(text, _kind(panel, name))
        except ValueError:
            raise InputError(f"--set {name} needs a number, not {text!r}.") from None
    return settings


def _setting(text: str, kind: str) -> str | bool | float:
    if kind == "O":
        return text
    number = float({"true": "1", "false": "0"}.get(text.lower(), text))
    return bool(number) if kind == "b" and number in (0, 1) else number


def _from_file(
    path: Path, panel: Panel, options: argparse.Namespace, crs: str | None
) -> pd.DataFrame:
    with naming_file(path):
        if path.suffix.lower() in (".tif", ".tiff"):
            raise InputError(f"Give a raster with the name of its column: --raster NAME={path}.")
        if is_layer(path):
            return _in_system(open_layer(path), panel, crs)
        if not is_netcdf(path):
            return _from_table_file(path, panel, options, crs)
        refuse_for_netcdf(reading_options(options))
        dataset = open_netcdf(path)
        return Places.read(dataset, replace(panel, crs=panel.crs or options.crs)).table


def _in_system(layer: Any, panel: Panel, crs: str | None) -> Any:
    if crs is None and not set(panel.coord_names) <= set(layer.columns):
        raise InputError(
            "To place its geometry, name the reference system of the fit's coordinates "
            f"{list(panel.coord_names)}, as in --crs EPSG:32632."
        )
    return layer.to_crs(crs) if crs and layer.crs else layer


def _from_table_file(
    path: Path, panel: Panel, options: argparse.Namespace, crs: str | None
) -> pd.DataFrame:
    """Only the columns that the model can use are read, so only they need to be readable."""
    site, time, reading = panel.site_name, panel.time_name, reading_options(options)
    names = [site, time, *panel.coord_names, *input_columns(panel)]
    names += [options.weights] * (options.weights is not None)
    grouping = options.regions not in (None, "all") and not is_polygons(options.regions)
    labels = [options.regions] if grouping else options.keep
    labels = [name for name in labels if name not in (*names, *dict(options.raster))]
    names += [*bound_names(panel.coord_names), GEOMETRY, *labels]
    given = {key: reading[key] for key in ("encoding", "delimiter", "header_line", "sheet")}
    raw = open_table(path, FileLayout(**given, wanted=names))
    if raw.points:  # GeoParquet.
        points = to_geodataframe(raw.cells, coords=raw.points, crs=raw.crs)
        return _in_system(points.drop(columns=list(raw.points)), panel, crs)
    cells = match_columns(raw.cells, names)
    absent = [name for name in panel.coord_names if name not in cells]
    if absent and not {site, GEOMETRY, *bound_names(panel.coord_names)} & set(cells.columns):
        raise InputError(
            f"The places need the fit's coordinates {listing(absent)}. The file's columns "
            f"are {listing(cells.columns)}."
        )
    require_columns(cells, labels, "--regions" if grouping else "--keep")
    cells = cells.loc[:, cells.columns.isin(names)]
    reading["text"] = [n for n in cells if n in (*options.text, *labels) or _kind(panel, n) == "O"]
    table = read_table(
        raw._replace(cells=cells),
        site=site if site in cells else None,
        time=time if time in cells else None,
        columns=list(cells.columns),
        **reading,
    )
    if site in table:
        rows = station_rows(table[site], panel.sites.to_series())
        table[site] = panel.sites[rows].astype(object).where(rows >= 0, table[site].to_numpy())
    return table
