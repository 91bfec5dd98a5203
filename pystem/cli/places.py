"""The places and times at which `pystem krige` predicts."""

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pystem.cli.arguments import reading_options, refuse_for_netcdf
from pystem.cli.grid import near_stations, regular_grid
from pystem.data.area_columns import GEOMETRY, bound_names
from pystem.data.columns import listing, match_columns, require_columns, spellings
from pystem.data.files.columns import ColumnRules, interpret
from pystem.data.files.formats import naming_file, open_table
from pystem.data.files.layout import Layout
from pystem.data.files.numbers import NumberRules
from pystem.data.files.reading import read_table
from pystem.data.files.stations import station_rows
from pystem.data.geo_files import is_layer, is_netcdf, open_layer, open_netcdf
from pystem.data.geo_objects import to_geodataframe
from pystem.data.panel import Panel
from pystem.data.reference_systems import check_system, reference_system
from pystem.data.time_values import as_period
from pystem.errors import InputError, warn
from pystem.models.assessment.diagnostics import distance_kind
from pystem.spatial.distance import EARTH_RADIUS_KM

_KM_PER_DEGREE = np.radians(EARTH_RADIUS_KM)


def reference_system_of(model: Any, given: str | None) -> str | None:
    """The system of the model's coordinates. Great circles imply longitude and latitude."""
    own = model._panel.crs
    if given is None:
        return str(own) if own else "EPSG:4326" if distance_kind(model) == "great_circle" else None
    system = reference_system(given)
    if own is not None and system != reference_system(own):
        raise InputError(f"The fit's coordinates are in {own}; --crs does not reproject them.")
    if distance_kind(model) == "great_circle" and not system.is_geographic:
        raise InputError(f"The fit is in degrees, not in {given}; --crs does not reproject it.")
    if model._panel.coords is not None:
        check_system(model._panel.coords, given, refuse=True)
    return given


def requested(model: Any, options: argparse.Namespace, crs: str | None) -> pd.DataFrame:
    """The table of places, from the file or the grid, with the covariates of --set."""
    panel: Panel = model._panel
    if options.file is not None:
        table = _from_file(options.file, panel, options, crs)
        return table.assign(**_settings(options.set, panel))
    if panel.coords is None:
        raise InputError("This model has no coordinates, so it has no grid.")
    table = regular_grid(
        panel.coords, panel.coord_names, options.grid, options.spacing, options.bounds
    )
    if (options.spacing or 0) >= 1 and distance_kind(model) == "great_circle":
        given = options.spacing
        warn(
            f"--spacing is in degrees, so the grid's rows are {given * _KM_PER_DEGREE:,.0f} km "
            f"apart. For {given:g} km, give --spacing {given / _KM_PER_DEGREE:.2g}."
        )
    if options.within is not None:
        table = near_stations(table, panel.coords, options.within, distance_kind(model))
    table = table.assign(**_settings(options.set, panel))
    known = {*table.columns, panel.time_name, *panel.time_table.columns}
    if absent := [name for name in _covariates(panel) if name not in known]:
        raise InputError(
            f"The formula needs {listing(absent)} at every place, and a grid has only coordinates. "
            f"Give a FILE of places with them, or hold each at a value: --set {absent[0]}=VALUE."
        )
    return table


def requested_times(model: Any, table: pd.DataFrame, options: argparse.Namespace) -> Any:
    """The labels of --times or of --start to --end; None for the table's own, or for all."""
    axis = model._panel.times
    times = options.times and _typed_times(options.times, "--times", options)
    if options.start or options.end:
        start, end = (_range_end(name, options) for name in ("start", "end"))
        times = axis.labels(axis.select(slice(start, end)))
        if not len(times):
            raise InputError(
                f"The times end at {end or axis.describe(len(axis) - 1)}, before --start."
            )
    own = table.get(axis.name)
    if own is not None and times is not None:
        raise InputError(f"{options.file} has its own times. Leave out --times, --start and --end.")
    asked = own if own is not None else axis.index if times is None else times
    if options.plot and len(np.unique(axis.positions(asked))) > 1:
        raise InputError(f"--plot shows one time. Choose it, as in --times '{axis.describe(0)}'.")
    return times


def with_labels(predictions: pd.DataFrame, table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The predictions, which run through the places at each time, with more of their columns."""
    table = match_columns(table, names)
    require_columns(table, names, "--keep")
    rows = np.arange(len(predictions)) % len(table)
    for name in reversed(names):
        if name not in predictions:
            predictions.insert(0, name, table[name].array.take(rows))
    return predictions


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
    return list(panel.design.variables)


def _kind(panel: Panel, name: str) -> str:
    """NumPy's letter for what the fit had in a column: "O" is text, and "b" True or False."""
    trained = (
        panel.site_table if name in panel.site_table else getattr(panel.design, "training", {})
    )
    return str(trained[name].dtype.kind) if name in trained and name != panel.time_name else ""


def _usable(panel: Panel) -> list[str]:
    """The columns that a prediction may draw on: for the formula, the loadings or the counts."""
    return list(
        dict.fromkeys([*_covariates(panel), *panel.site_table, *panel.extra_columns.values()])
    )


def _settings(assignments: list[str], panel: Panel) -> dict[str, Any]:
    allowed = [name for name in _usable(panel) if name not in (*panel.coord_names, panel.time_name)]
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
        if is_layer(path):
            return _in_system(open_layer(path), panel, crs)
        if not is_netcdf(path):
            return _from_table_file(path, panel, options, crs)
        refuse_for_netcdf(reading_options(options))
        table = panel.new_table(open_netcdf(path))
        static = [name for name in _covariates(panel) if name in table]
        return table.dropna(subset=static, how="all") if static else table  # Masked cells.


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
    names = [site, time, *panel.coord_names, *_usable(panel)]
    labels = [name for name in options.keep if name not in names]
    names += [*bound_names(panel.coord_names), GEOMETRY, *labels]
    given = {key: reading[key] for key in ("encoding", "delimiter", "header_line", "sheet")}
    raw = open_table(path, Layout(**given, wanted=names))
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
    require_columns(cells, labels, "--keep")
    cells = cells.loc[:, cells.columns.isin(names)]
    reading["text"] = [n for n in cells if n in (*options.text, *labels) or _kind(panel, n) == "O"]
    table = read_table(
        raw._replace(cells=cells),
        site=site if site in cells else None,
        time=time if time in cells else None,
        columns=list(cells.columns),
        **reading,
    )
    if site in table and not set(panel.coord_names) & set(table.columns):
        rows = station_rows(table[site], panel.sites.to_series())
        table[site] = panel.sites[rows].astype(object).where(rows >= 0, table[site].to_numpy())
    return table
