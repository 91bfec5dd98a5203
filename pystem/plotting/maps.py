"""Maps of a table of predictions."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_floats
from pystem.data.columns import as_pandas, as_table, finite_columns, require_columns
from pystem.errors import InputError, require_extra
from pystem.io.geo_objects import geometry_column, time_labels
from pystem.io.regions import read_polygons, shapes_in
from pystem.plotting.canvas import (
    DATA_COLOR,
    MODEL_COLOR,
    add_legend,
    literal,
    prepare_axes,
    with_units,
)
from pystem.plotting.surface import draw_outline, draw_regions, draw_surface, map_aspect
from pystem.spatial.distance import check_distance
from pystem.spatial.reference_systems import continuous, implied_system, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "mean": "Prediction",
    "median": "Median",
    "mean_se": "Standard error",
    "mean_ci_lower": "Lower limit",
    "mean_ci_upper": "Upper limit",
}
_PROBABILITY_WORDS = ("exceed", "probability")
# A map that is narrower than this share of its height has room for one thing below it.
_NARROW = 0.5


def plot_map(
    predictions: Any,
    columns: str | Sequence[str] = ("mean", "mean_se"),
    *,
    time: Any = None,
    stations: Any = None,
    coords: Sequence[str] | None = None,
    distance: str | None = None,
    units: str | None = None,
    cmap: Any = None,
    limits: Any = None,
    ax: Any = None,
    outline: Any = None,
    crs: Any = None,
) -> "Figure":
    """Map predictions and their standard errors side by side, or any other columns.

    Places on a regular grid, whole or masked, are drawn as an image, and others as points. Regions
    are drawn as their polygons. With one coordinate the map is a profile along it.

    Parameters
    ----------
    predictions : DataFrame
        What `krige` or `aggregate` returns, or any table with one row per place and time.
    columns : str or list of str
        One panel for each.
    time : optional
        The time to show, if the table has several.
    stations : DataFrame or (n, d) array, optional
        Places to mark. A table needs the same coordinate columns, and may repeat its rows.
    coords : list of str, optional
        The coordinate columns, if the table did not come from `krige`.
    distance : {"euclidean", "great_circle"}, optional
        "great_circle" stretches degrees of latitude, so that shapes look right.
    units : str, optional
        The response's units, for the colour bars.
    cmap, limits : optional
        A matplotlib colour map, and the (low, high) ends of its scale: one for all panels, or a
        dict by column. Give `limits` to compare several maps.
    ax : Axes or list of Axes, optional
        One for each column.
    outline : optional
        Polygons whose borders are drawn: a GeoPackage, Shapefile or GeoJSON file, or GeoPandas.
    crs : optional
        The reference system of the coordinates, if the table does not record one.

    Returns
    -------
    Figure
    """
    table = as_table(predictions, "predictions")
    about = dict(getattr(predictions, "attrs", {}))
    columns = [columns] if isinstance(columns, str) else list(columns)
    if not columns or table.empty:
        raise InputError("There is nothing to map: predictions has no rows, or columns is empty.")
    require_columns(table, columns, "the map")
    names = _coordinate_names(coords, about)
    if "statistic" in table and about.get("over"):
        if len(kinds := table["statistic"].unique()) > 1:
            raise InputError(f"A map shows one statistic. Select the rows of one of {list(kinds)}.")
        about["statistic"] = float(kinds[0]) if kinds[0][0].isdigit() else kinds[0]
    table, when = _at_one_time(table, about.get("time"), time, about.get("over"))
    if distance is not None:
        check_distance(distance)
    distance = distance or about.get("distance")
    crs = implied_system(crs or about.get("crs"), names, distance)
    if (regions := _regions(table, names, crs)) is not None:
        bounds = require_extra("shapely", "geo").bounds(regions)
        places = bounds[np.isfinite(bounds).all(axis=1)].reshape(-1, 2)
        values = as_floats(table[columns], f"The columns {columns}", allow_nan=True)
    else:
        places, values = _one_row_per_place(table, names, columns)
    marks = None if stations is None else _station_coords(stations, names)
    middle = None
    if distance == "great_circle":
        places = np.column_stack([continuous(places[:, 0]), places[:, 1:]])
        middle = float(places[:, 0].min() + places[:, 0].max()) / 2
        if marks is not None:
            marks = np.column_stack([wrapped(marks[:, 0], middle), marks[:, 1:]])
        regions = _regions(table, names, crs, middle)
    borders = None if outline is None else shapes_in(read_polygons(outline), crs, middle)
    if marks is not None and len(np.unique(np.vstack([places, marks]), axis=0)) == len(marks):
        marks = None  # Every place is a station, whose mark would hide its value.

    aspect = map_aspect(places, distance) if len(names) == 2 else None
    scales = [
        _colors(column, shown, _for_column(cmap, column), _for_column(limits, column))
        for column, shown in zip(columns, values.T, strict=True)
    ]
    size = _panel_size(places, aspect)
    across = 1 if size[0] > 2 * size[1] else 3
    figure, axes = prepare_axes(ax, len(columns), columns=across, size=size)
    for one, column, shown, colors in zip(axes, columns, values.T, scales, strict=True):
        title, label = _words(column, shown, about, units)
        if aspect is None:
            _draw_profile(one, places[:, 0], shown, marks, label)
        else:
            if regions is None:
                surface = draw_surface(one, places, shown, **colors)
            else:
                surface = draw_regions(one, regions, shown, **colors)
            _finish_map(one, surface, places * [1, aspect], shown, marks, label)
            if borders is not None:
                draw_outline(one, borders)
            one.set(aspect=aspect, ylabel=literal(names[1]))
        if when:
            title += f", {when}"
        elif period := about.get("period"):  # Two dates need a line of their own.
            title += f"\n{period}"
        one.set(title=literal(title), xlabel=literal(names[0]))
    if marks is not None:
        width, height = np.ptp(places, axis=0) * [1, aspect] if aspect else (1, 0)
        _explain_stations(axes[0 if across > 1 else -1], width < _NARROW * height)
    return figure


def _coordinate_names(coords: Any, about: dict[str, Any]) -> list[str]:
    names = about.get("coords", []) if coords is None else coords
    names = [names] if isinstance(names, str) else list(names)
    if len(names) not in (1, 2):
        raise InputError(
            f"A map needs one or two coordinate columns; got {names}. Name them, as in "
            'coords=["x", "y"].'
        )
    return names


def _at_one_time(
    table: pd.DataFrame, name: str | None, time: Any, over: Any
) -> tuple[pd.DataFrame, str]:
    """The rows of one time, and that time in words."""
    if name not in table:
        if time is not None:
            raise InputError(
                "time was given, but predictions has no known time column. Select the rows of "
                "one time yourself, and leave time out."
            )
        return table, ""
    times = pd.Index(table[name].unique()).sort_values()
    shown = time_labels(times, over)
    span = f"{len(times)} time(s), from {shown[0]} to {shown[-1]}"
    if time is None and len(times) > 1:
        raise InputError(f"predictions holds {span}, and a map shows one. Choose it with time=.")
    try:
        found = np.atleast_1d(np.arange(len(times))[0 if time is None else times.get_loc(time)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        found = np.empty(0, dtype=int)
    if len(found) != 1:
        raise InputError(f"time must be one of the table's {span}; got {time!r}.")
    when = f"{name} {shown[found[0]]}" if times.dtype.kind in "iuf" else shown[found[0]]
    return table[table[name] == times[found[0]]], when


def _regions(table: pd.DataFrame, names: list[str], crs: Any, middle: float | None = None) -> Any:
    """Each row's polygons in the map's system, if the rows have those and no coordinates."""
    if (column := geometry_column(table)) is None or set(names) <= set(table.columns):
        return None
    layer = read_polygons(require_extra("geopandas", "geo").GeoSeries(table[column].array))
    return shapes_in(layer, crs or layer.crs, middle)


def _one_row_per_place(
    table: pd.DataFrame, names: list[str], columns: list[str]
) -> tuple[Array, Array]:
    places = finite_columns(table, names, "the coordinates")
    values = as_floats(table[columns], f"The columns {columns}", allow_nan=True)
    rows = pd.DataFrame(np.hstack([places, values])).drop_duplicates()
    if rows.iloc[:, : len(names)].duplicated().any():
        raise InputError(
            "predictions has several values at one place, and a map would hide all but one. "
            "Select the rows of one time, or average them first."
        )
    return places[rows.index], values[rows.index]


def _station_coords(stations: Any, names: list[str]) -> Array:
    if isinstance(as_pandas(stations), pd.DataFrame | Mapping):
        marks = finite_columns(as_table(stations, "stations"), names, "the stations")
    else:
        marks = as_floats(stations, "stations")
        marks = marks[:, None] if marks.ndim == 1 else marks
    if marks.ndim != 2 or marks.shape[1] != len(names):
        raise InputError(
            f"stations must be a table with the columns {names}, or an (n, {len(names)}) array; "
            f"got shape {marks.shape}."
        )
    return np.unique(marks, axis=0)


def _panel_size(places: Array, aspect: float | None) -> tuple[float, float]:
    """With width to spare: matplotlib's layout lets labels collide if width limits the map."""
    if aspect is None:
        return 5.0, 3.5
    width, height = np.ptp(places, axis=0) * [1, aspect]
    shape = float(np.clip(height / width, 0.2, 1.8)) if width else 1.0
    tall = min(4.0 * np.sqrt(shape), 6.0 * shape)
    return tall / shape + 2.1, tall + 0.7


def _is_probability(column: Any, values: Array) -> bool:
    named = any(word in str(column).lower() for word in _PROBABILITY_WORDS)
    return named and not ((values < 0) | (values > 1)).any()


def _words(column: str, values: Array, about: dict[str, Any], units: str | None) -> tuple[str, str]:
    """A panel's title, and the label of its scale."""
    if not _is_probability(column, values):
        name = about.get("response") or column if column in _TITLES else column
        title = _TITLES.get(column, column)
        if column in _TITLES and about.get("over"):
            figure = _figure_of_period(about)
            title = figure if column == "mean" else title
            if about.get("statistic") == "count":
                return title, figure
        return title, with_units(name, units)
    if column != "exceedance":
        return column, "Probability"
    limit = about.get("exceed")
    title = "Exceedance" if limit is None else f"Above {limit:g} {units or ''}".rstrip()
    return title, "Probability"


def _figure_of_period(about: dict[str, Any]) -> str:
    """In words, the statistic that `aggregate` took of each period."""
    statistic = about.get("statistic")
    if statistic == "count":
        return f"Times above {about['above']:g}"
    if isinstance(statistic, float):
        return f"Quantile {statistic:g}"
    words = {"mean": "Mean", "sum": "Sum", "max": "Maximum", "trend": "Change in a year"}
    return words.get(str(statistic), _TITLES["mean"])


def _for_column(option: Any, column: str) -> Any:
    return option.get(column) if isinstance(option, Mapping) else option


def _colors(column: str, values: Array, cmap: Any, limits: Any) -> dict[str, Any]:
    """Errors and probabilities look unlike predictions, and probabilities run from 0 to 1."""
    probability = _is_probability(column, values)
    if cmap is None:
        cmap = "YlOrRd" if probability else "magma_r" if str(column).endswith("_se") else "viridis"
    if limits is None:
        all_zero = not np.nan_to_num(values).any()  # Else errors of 0 get a scale below 0.
        limits = (0, 1) if probability or all_zero else (None, None)
    is_pair = np.shape(limits) == (2,) and all(isinstance(end, Real | None) for end in limits)
    if not is_pair or (None not in tuple(limits) and not limits[0] < limits[1]):
        raise InputError(f"limits must be a pair (low, high) with low < high; got {limits!r}.")
    return {"cmap": cmap, "vmin": limits[0], "vmax": limits[1]}


def _finish_map(
    ax: "Axes", surface: Any, places: Array, values: Array, marks: Array | None, label: str
) -> None:
    """Add the colour bar, the ticks and the stations."""
    # As an inset, the bar is as tall as the map whatever the map's shape.
    bar = ax.inset_axes((1.03, 0, 0.04, 1))
    below, above = (values < surface.norm.vmin).any(), (values > surface.norm.vmax).any()
    extend = ["neither", "min", "max", "both"][below + 2 * above]
    ax.figure.colorbar(surface, cax=bar, label=label, extend=extend)
    ax.ticklabel_format(style="plain", useOffset=False)
    spans = np.ptp(places, axis=0)
    for axis, share in zip((ax.xaxis, ax.yaxis), spans / (spans.max() or 1), strict=True):
        locator: Any = axis.get_major_locator()
        locator.set_params(nbins=max(round(5 * share), 1), min_n_ticks=2 if share > 0.35 else 1)
    if marks is not None:
        # Stations far outside a small map must not shrink it.
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        size = float(np.clip(1500 / max(len(marks), 1), 4, 16))
        style: dict[str, Any] = {"marker": "^", "edgecolors": "black", "linewidths": 0.5}
        ax.scatter(marks[:, 0], marks[:, 1], size, "white", label="Stations", **style)


def _explain_stations(ax: "Axes", narrow: bool) -> None:
    """A legend beside the label of the x axis, or under it, where it hides nothing."""
    from matplotlib.transforms import offset_copy

    marks = [(one, "Stations") for one in ax.get_children() if one.get_label() == "Stations"]
    below = offset_copy(
        ax.transAxes, ax.figure.figure, x=-25, y=-32 if narrow else -14, units="points"
    )
    place = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": below}
    add_legend(ax, marks[-1:], handletextpad=0, **place)


def _draw_profile(ax: "Axes", x: Array, values: Array, marks: Array | None, label: str) -> None:
    order = np.argsort(x)
    ax.plot(x[order], values[order], color=MODEL_COLOR, marker="." if len(x) < 30 else "")
    ax.set(ylabel=label, xlim=ax.get_xlim())
    if marks is not None:
        bottom, floor = np.full(len(marks), 0.02), ax.get_xaxis_transform()
        ax.plot(marks[:, 0], bottom, "^", color=DATA_COLOR, transform=floor, label="Stations")
