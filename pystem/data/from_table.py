"""A panel from a formula and a long table, and what can be wrong with the table's rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data import ecosystem
from pystem.data.columns import (
    as_table,
    constant_within,
    finite_columns,
    listing,
    match_columns,
    numbers,
    require_columns,
)
from pystem.data.formula import FormulaDesign, lags_read
from pystem.data.formula_code import Lag
from pystem.data.formula_text import columns_read
from pystem.data.lags import taken, with_lags
from pystem.data.missing_codes import warn_of_codes
from pystem.data.panel import Panel
from pystem.data.time_axis import TimeAxis
from pystem.data.time_rows import ListedAxis, read_axis
from pystem.errors import InputError, warn

SAME_PLACE = 1e-9
"""Coordinates that differ by less than this share of their size differ by rounding alone."""


def panel_from_table(
    formula: str,
    data: Any,
    *,
    site: str | None,
    time: str | None,
    coords: Sequence[str] | str | None = None,
    context: Mapping[str, Any] | None = None,
    time_step: Any = None,
    duplicates: str | None = None,
    extras: Mapping[str, str] | None = None,
    keep: Iterable[str] = (),
    offsets: bool = False,
    subset: Array | None = None,
    missing: str = "raise",
) -> Panel:
    """Arrange a table with one row per site and time, in any order and with any gaps.

    Parameters
    ----------
    formula
        Such as ``"np.log1p(pm10) ~ altitude_m"``.
    data
        A data frame of any library, a GeoDataFrame of points or an xarray Dataset.
    site, time, coords
        The names of the columns that identify a row, and of one to three coordinates. A
        GeoDataFrame's points serve as coordinates by default. With `site` None, each distinct
        place is a site. With `time` None, all rows are at one time, which is 0.
    context
        Functions and variables that the formula may use.
    time_step
        The step of the time grid, when it is not the spacing of the times; or "continuous".
    duplicates
        "keep" allows several rows for one site and time.
    extras
        For each further per-cell array to keep, its name and its column.
    keep
        Further columns to keep as they are, for `Panel.cell_table`.
    offsets
        Whether the model can use the formula's `offset(...)` and `s(...)` terms.
    subset, missing
        See `row_options`.
    """
    extra_columns, keep = dict(extras or {}), list(keep)
    if not isinstance(site, str | int | None):
        raise InputError(
            f"site must be a column's name, not {type(site).__name__}. If the sites have only "
            "coordinates, pass site=None and name those in coords."
        )
    for purpose, name in {"time": "" if time is None else time, **extra_columns}.items():
        if not isinstance(name, str | int):
            raise InputError(f"{purpose} must be a column's name, not {type(name).__name__}.")
    in_formula = [name for name in columns_read(formula) if not _is_variable(name, context or {})]
    named = [site, time, *extra_columns.values(), *in_formula, *keep]
    needed = [name for name in named if name is not None]
    table, coord_names, distance, crs = _located(data, _names(coords), needed)
    table = table if subset is None else _chosen(table, subset)
    if missing == "drop":
        table = table.dropna(subset=[name for name in (site, time) if name in table.columns])
    if site is None:
        if not coord_names:
            raise InputError(
                "Without a site column, coords must name the columns that tell the sites."
            )
        names = place_names(finite_columns(table, coord_names, "the argument coords"))
        table, site = _with_column(table, "site", names)
    if time is None:
        table, time = _with_column(table, "time", 0)
    _check_identifiers(table, site, time, coord_names, extra_columns)
    i, sites = _sorted_sites(table[site])
    times = read_axis(table[time], i, time, time_step, duplicates, listed=offsets)
    t = times.reading_rows(table[time], i)
    table = table.copy(deep=False)
    table[time] = times.labels(np.arange(len(times))).array.take(t)
    if lags := lags_read(formula, table.columns, context or {}):
        table = _with_own_lags(table, lags, times, t, i, time)
    design = FormulaDesign(formula, table, context)
    if design.response_name is None:
        raise InputError(f"The formula {formula!r} has no response. Write it as 'y ~ {formula}'.")
    if design.offset is not None:
        if not offsets:
            raise InputError(
                "Only SpaceTimeModel takes offset(...) in a formula. Use that model, subtract the "
                "offset from the response inside I(...), or give a Poisson FieldModel an exposure."
            )
        keep += design.offset.variables
    if not offsets:
        design.refuse_smooths("in this model")
        if design.boxcox:
            raise InputError(
                "Only SpaceTimeModel takes boxcox(...) in a formula. Use that model, or a fixed "
                "transform such as np.log or np.sqrt."
            )
    keep += [name for name in design.smooth_columns if name in table.columns]
    if lags:  # Later data may supply a lag, and the cell is then coded from these.
        keep += [*design.variables, *design.response_variables, *(c for c, _ in lags.values())]
    keep = [name for name in dict.fromkeys(keep) if name not in lags]
    require_columns(table, keep, "the model")

    places = site_coordinates(table, coord_names, sites, i) if coord_names else None
    others = table.drop(columns=[site, time, *lags])
    site_table = constant_within(others, i, len(sites)).set_axis(sites)
    in_use = [name for name in dict.fromkeys([*design.variables, *keep]) if name in others]
    if len(table) == len(sites) and len(times) > 1:
        # With one row at each site, a column that follows the time would pass for the site's.
        by_time = _constant_within_times(others[in_use], t, len(times))
        site_table = site_table.drop(columns=[c for c in by_time if by_time[c].nunique() > 1])
    for j, name in enumerate(coord_names):
        if name not in site_table:  # It varies by rounding.
            site_table[name] = np.asarray(places)[:, j]
    nothing = np.empty(0)
    outline = Panel(
        endog=nothing,
        exog=nothing,
        coords=places,
        times=times,
        sites=sites,
        response_name=design.response_name,
        exog_names=design.names,
        coord_names=coord_names,
        site_name=site,
        time_name=time,
        design=design,
        site_table=site_table,
        labelled=True,
        extras=dict.fromkeys(extra_columns, nothing),
        extra_columns=extra_columns,
        distance=distance,
        crs=crs,
        kept=table[keep].iloc[:0].reset_index(drop=True) if keep else pd.DataFrame(),
    )
    panel = outline.blank(times)
    require_distinct_cells(panel, t, i)
    place_response(panel, design.training, t, i)
    if missing == "drop":
        read = [*design.training, *extra_columns.values()]
        lacking = table[read].isna().any(axis=1).to_numpy()
        panel.endog[t[lacking], i[lacking]] = np.nan
    panel = with_covariates(panel, table, design.training_matrix(), t, i)
    place_extras(panel, table, t, i)
    if varying := panel.unknowable(in_use):
        panel = replace(panel, time_table=_constant_within_times(table[varying], t, len(times)))
    panel.fill_known()
    return panel


def row_options(data: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Take statsmodels' `subset` and `missing` out of `options`, as `panel_from_table` wants them.

    `subset` is a flag for each row of `data`, or labels of its index; it is returned as flags.
    With `missing="drop"`, a row that lacks a covariate is a gap, and not an error.
    """
    subset, missing = options.pop("subset", None), options.pop("missing", "raise")
    if not isinstance(missing, str) or missing not in ("raise", "none", "drop"):
        raise InputError(f'missing must be "raise", "none" or "drop"; got {missing!r:.60}.')
    if subset is not None:
        table = data if isinstance(data, pd.DataFrame) else as_table(data, "data")
        rows = pd.Series(np.arange(len(table)), table.index)
        try:
            chosen = rows.loc[subset(table) if callable(subset) else subset]
        except (LookupError, TypeError, ValueError, pd.errors.IndexingError) as error:
            raise InputError(
                f"subset must be True or False for each of the {len(rows):,} rows, or labels of "
                f"the table's index ({error!s:.120})."
            ) from None
        subset = np.isin(rows, chosen)
    return {"subset": subset, "missing": missing}


def _chosen(table: pd.DataFrame, subset: Array) -> pd.DataFrame:
    if len(subset) != len(table):
        raise InputError("subset needs a table with rows. Select from these data before the call.")
    return table[subset]


def _with_own_lags(
    table: pd.DataFrame, lags: dict[str, Lag], times: TimeAxis, t: Array, i: Array, time: str
) -> pd.DataFrame:
    """The table with its lags. A column that follows the time needs no earlier row at the site."""
    if isinstance(times, ListedAxis):
        raise InputError(
            f"{next(iter(lags))} is a site's one value at an earlier step, which has no meaning "
            'with time_step="continuous" or duplicates="keep". Make that column yourself.'
        )

    def by_time(column: str, at: Array) -> pd.Series | None:
        if column == time:
            return pd.Series(times.labels(at))
        known = _constant_within_times(table[[column]], t, len(times))
        return taken(known[column], known.index.get_indexer(at)) if column in known else None

    return with_lags(table, lags, t, i, by_time)


def _is_variable(name: str, context: Mapping[str, Any]) -> bool:
    """Whether the caller supplies a name. A table is often called after its own response."""
    value = context.get(name)
    return name in context and not (hasattr(value, "columns") or ecosystem.is_xarray(value))


def _located(data: Any, coords: tuple[str, ...], needed: list[str]) -> ecosystem.Located:
    """Any kind of table as a plain one, with its columns spelt as the caller spells them."""
    needed = [*needed, *coords]
    if ecosystem.is_xarray(data):
        table = match_columns(ecosystem.dataset_table(data, needed), needed)
        return ecosystem.locate_dataset(data, table, coords)
    table = match_columns(as_table(data, "data"), needed)
    if ecosystem.is_geographic(table):
        return ecosystem.locate(table, coords)
    return ecosystem.Located(table, coords)


def _with_column(table: pd.DataFrame, name: str, values: Any) -> tuple[pd.DataFrame, str]:
    """The table with a further column, and the unused name that it was given."""
    while name in table.columns:
        name += "_"
    return table.assign(**{name: values}), name


def _names(coords: Any) -> tuple[str, ...]:
    names = () if coords is None else (coords,) if isinstance(coords, str) else coords
    if not pd.api.types.is_list_like(names) or np.ndim(names) != 1 or len(names) > 3:
        raise InputError(
            "With a formula, coords must name one to three columns of the table, as in "
            "coords=['x', 'y']."
        )
    return tuple(names)


def _check_identifiers(
    table: pd.DataFrame, site: str, time: str, coords: tuple[str, ...], extras: dict[str, str]
) -> None:
    for purpose, name in {"site": site, "time": time, **extras}.items():
        require_columns(table, [name], f"the argument {purpose}")
    require_columns(table, coords, "the argument coords")
    if time in (site, *coords) or len(set(coords)) < len(coords):
        raise InputError(
            f"site, time and coords must name different columns, not {site!r}, {time!r} and "
            f"{list(coords)}."
        )
    if not len(table):
        raise InputError("The table has no rows. Check any filter that was applied to it.")


def _sorted_sites(column: pd.Series) -> tuple[Array, pd.Index]:
    try:
        i, sites = site_labels(column).factorize(sort=True)
    except TypeError as error:
        raise InputError(f"The site column {column.name!r} must hold names or numbers.") from error
    return i, sites.rename(column.name)


def _constant_within_times(table: pd.DataFrame, t: Array, count: int) -> pd.DataFrame:
    # With one row at each time, every column would pass for constant.
    return constant_within(table, t, count) if np.bincount(t).max() > 1 else pd.DataFrame()


def site_labels(column: pd.Series) -> pd.Index:
    """A table's site column, which must have no gaps."""
    if (absent := column.isna().to_numpy()).any():
        raise InputError(
            f"The site column {column.name!r} is missing in {absent.sum()} row(s); the first is "
            f"row {column.index[absent.argmax()]}. Give every row a site, or drop those rows."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    return pd.Index(column)


def place_names(coords: Array) -> Array:
    """A name for each row of (rows, d) coordinates, such as "124.5, -29"."""
    places, rows = np.unique(coords + 0.0, axis=0, return_inverse=True)
    names = [", ".join(f"{value:.12g}" for value in place) for place in places]
    return np.array(names, dtype=object)[rows.ravel()]


def site_coordinates(
    table: pd.DataFrame, names: Sequence[str], sites: pd.Index, i: Array, known: Array | None = None
) -> Array:
    """The (n, d) place of each site. Rows may leave it blank, but must not disagree."""
    coords = np.empty((len(sites), len(names)))
    for j, name in enumerate(names):
        values = numbers(table[name])
        low = np.full(len(sites), np.nan) if known is None else known[:, j].copy()
        high = low.copy()
        np.fmin.at(low, i, values)
        np.fmax.at(high, i, values)
        if (absent := ~(np.isfinite(low) & np.isfinite(high))).any():
            raise InputError(
                f"The coordinate {name!r} is missing or infinite for site {listing(sites[absent])}"
                ". Give every site its coordinates, or drop its rows."
            )
        if (moved := high - low > SAME_PLACE * np.abs(high)).any():
            first = moved.argmax()
            raise InputError(
                f"The coordinates of site {listing(sites[moved])} change: {name!r} is both "
                f"{low[first]} and {high[first]} for {str(sites[first])!r}. Correct them, or give "
                "each position a site name of its own, as reading the file with moved='split' "
                "does; 'first', 'last' and 'mean' keep one position."
            )
        coords[:, j] = low
    return coords


def require_distinct_cells(panel: Panel, t: Array, i: Array) -> None:
    """Refuse two rows for one site and time."""
    counts = np.bincount(t * len(panel.sites) + i)
    if len(repeated := np.flatnonzero(counts > 1)):
        cells = "; ".join(panel.describe_cell(*divmod(c, len(panel.sites))) for c in repeated[:3])
        advice = (
            "If they are replicates, or several counts, build a SpaceTimeModel with "
            "duplicates='keep'. Else drop or average them, as reading with duplicates='mean' does."
        )
        if "hour" in panel.times.step_text or "minute" in panel.times.step_text:
            advice += " If the clocks went back then, give the times their time zone."
        raise InputError(
            f"The table has duplicate rows for {len(repeated)} pair(s) of site and time: {cells}"
            f"{'; ...' if len(repeated) > 3 else ''}. {advice}"
        )


def place_response(panel: Panel, table: pd.DataFrame, t: Array, i: Array) -> None:
    """Write the rows' responses into a panel under construction."""
    assert panel.design is not None
    values, columns = panel.design.response(table), list(panel.design.response_variables)
    if (bad := ~np.isfinite(values)).any():
        bad &= table[columns].notna().all(axis=1).to_numpy()
        _refuse_not_finite(panel, f"response {panel.response_name}", table[columns], bad, t, i)
    panel.endog[t, i] = values


def with_covariates(panel: Panel, table: pd.DataFrame, matrix: Array, t: Array, i: Array) -> Panel:
    """A panel under construction, which has its responses, with the rows' design and columns."""
    assert panel.design is not None
    _blank_without_lags(panel, table, t, i)
    observed = ~np.isnan(panel.endog[t, i])
    panel.exog[t, i] = _usable(panel, panel.design, table, matrix, observed, t, i)
    if (offset := panel.design.offset) is not None:
        _usable(panel, offset, table, offset.matrix(table), observed, t, i)
    names = [*panel.design.response_variables, *panel.design.variables, *panel.kept]
    known = [panel.site_name, panel.time_name, *panel.lags]
    for name in table.columns.intersection(names).difference(known):
        if table[name].dtype.kind in "iuf" and name not in panel.coord_names:
            where = lambda row: panel.describe_cell(t[row], i[row])  # noqa: E731
            warn_of_codes(numbers(table[name]), name, where, table.attrs.get("valid", ()))
    if not len(panel.kept.columns):
        return panel
    kept = table.reindex(columns=panel.kept.columns).set_axis(t * len(panel.sites) + i)
    if len(earlier := panel.kept[~panel.kept.index.isin(kept.index)]):
        kept = pd.concat([earlier, kept.dropna(axis=1, how="all")])
    return replace(panel, kept=kept.sort_index())


def _blank_without_lags(panel: Panel, table: pd.DataFrame, t: Array, i: Array) -> None:
    """Make a gap of each response whose lag is unknown. At the record's ends that is no news."""
    for name, lag in panel.lags.items():
        lacking = table[name].isna().to_numpy() & ~np.isnan(panel.endog[t, i])
        panel.endog[t[lacking], i[lacking]] = np.nan
        at_start = (t < lag.steps) & (not len(panel.kept))
        if (lost := lacking & ~at_start & (t - lag.steps < len(panel.times))).any():
            row = _earliest(lost, t, i)
            warn(
                f"{lost.sum():,} observed value(s) count as gaps, because {name} is unknown there; "
                f"the first is {panel.describe_cell(t[row], i[row])}. To use them, give "
                f"{lag.column!r} in the rows that are absent or lack it."
            )


def _usable(
    panel: Panel,
    coding: FormulaDesign,
    table: pd.DataFrame,
    matrix: Array,
    observed: Array,
    t: Array,
    i: Array,
) -> Array:
    """The coded rows, with NaN throughout one that is not finite. An observed one must be."""
    finite: Array = np.isfinite(matrix)
    if finite.all():
        return matrix
    unusable = np.asarray(~finite.all(axis=1))
    needed = unusable & observed
    for name in coding.variables:
        _refuse_missing(panel, name, needed & table[name].isna().to_numpy(), t, i)
    for j, name in enumerate(coding.names):
        sources = table[[column for column in coding.variables if column in name]]
        _refuse_not_finite(panel, f"covariate {name}", sources, needed & ~finite[:, j], t, i)
    return np.where(unusable[:, None], np.nan, matrix)


def place_extras(panel: Panel, table: pd.DataFrame, t: Array, i: Array) -> None:
    """Write the extra columns that the table has into a panel under construction."""
    for name, column in panel.extra_columns.items():
        if column in table.columns:
            values = numbers(table[column])
            _refuse_missing(
                panel, column, ~np.isfinite(values) & ~np.isnan(panel.endog[t, i]), t, i
            )
            panel.extras[name][t, i] = values


def _earliest(bad: Array, t: Array, i: Array) -> int:
    """The flagged row to show, whatever the order of the rows."""
    rows = np.flatnonzero(bad)
    return int(rows[np.lexsort((i[rows], t[rows]))[0]])


def _refuse_missing(panel: Panel, column: str, bad: Array, t: Array, i: Array) -> None:
    if bad.any():
        row = _earliest(bad, t, i)
        raise InputError(
            f"Column {column!r} is missing in {bad.sum()} row(s) where the response is observed; "
            f"the first is {panel.describe_cell(t[row], i[row])}. Fill it in, or drop those rows."
        )


def _refuse_not_finite(
    panel: Panel, what: str, sources: pd.DataFrame, bad: Array, t: Array, i: Array
) -> None:
    if not bad.any():
        return
    row = _earliest(bad, t, i)
    values = ", ".join(f"{name} = {column.iloc[row]}" for name, column in sources.items())
    zeros = int((sources[bad] == 0).any(axis=1).sum())
    cause = f", {zeros} of them because of zeros" if zeros else ""
    remedy = (
        "Use a transform that allows 0, such as np.log1p or np.sqrt" if zeros else "Correct them"
    )
    raise InputError(
        f"The {what} is infinite or undefined in {bad.sum()} row(s){cause}; the first is "
        f"{panel.describe_cell(t[row], i[row])}, where {values}. {remedy}, or set those values to "
        "NaN if they are missing."
    )
