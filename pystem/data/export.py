"""Writing tables as files."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from pystem.data.columns import as_table, listing
from pystem.data.ecosystem import reference_system
from pystem.data.geo_objects import as_instants, to_geodataframe, to_xarray
from pystem.data.replacing import replacing
from pystem.errors import InputError, require_extra

__all__ = ["to_geodataframe", "to_xarray", "write_table"]

_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], *, crs: Any = None) -> None:
    """Write a table in the format that the file's ending names.

    The endings are .csv, .csv.gz, .tsv, .parquet, and for predictions .nc (NetCDF) and .gpkg
    (GeoPackage). A failed write leaves an earlier file as it was. In CSV and TSV, text that a
    spreadsheet would run as a formula gets an apostrophe in front, which `read_table` removes.
    The index is written as columns, unless it is unnamed and only numbers the rows.

    `crs` names the reference system of the coordinates, where the table does not record one.
    """
    target = Path(path).expanduser()
    writer = writer_for(target)
    plain = _with_row_labels(as_table(table, "table")).copy(deep=False)
    plain.attrs = dict(table.attrs) if isinstance(table, pd.DataFrame) else {}
    if crs is not None:
        plain.attrs["crs"] = reference_system(crs).to_string()
    with replacing(target, RuntimeError) as draft:
        writer(plain, draft)


def writer_for(path: Path) -> Callable[[pd.DataFrame, Path], None]:
    """The writer for a file's ending, once it is known that its libraries are installed."""
    for ending, (writer, extra, modules) in _FORMATS.items():
        if path.name.lower().endswith(ending):
            for module in modules:
                require_extra(module, extra)
            return writer
    raise InputError(f"The name {path.name!r} must end in one of {listing(_FORMATS)}.")


def _with_row_labels(table: pd.DataFrame) -> pd.DataFrame:
    """An index without a name is kept too, as the column "index", unless it only numbers rows."""
    if table.index.dtype.kind in "iu" or any(name is not None for name in table.index.names):
        return table
    return table.reset_index()


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA_START.match(cell) else cell


def _write_text(table: pd.DataFrame, path: Path) -> None:
    safe = table.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, table.iloc[:, position].map(_as_text))
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    texts = (column.unique() for _, column in safe.items() if column.dtype.kind == "O")
    plain = all(str(cell).isascii() for cells in (safe.columns, *texts) for cell in cells)
    safe.rename(columns=_as_text).to_csv(
        path, sep=separator, index=False, encoding="utf-8" if plain else "utf-8-sig"
    )


def _write_parquet(table: pd.DataFrame, path: Path) -> None:
    mixed = [name for name, c in table.items() if "mixed" in pd.api.types.infer_dtype(c)]
    table.astype(dict.fromkeys(mixed, str)).rename(columns=str).to_parquet(path, index=False)


def _write_netcdf(table: pd.DataFrame, path: Path) -> None:
    dataset = to_xarray(table)
    legal = {name: re.sub(r"^\W|/", "_", str(name)) for name in dataset.variables}
    dataset = dataset.rename({old: new for old, new in legal.items() if old != new})
    for variable in dataset.data_vars.values():
        if variable.dtype.kind == "f":
            variable.encoding |= {"zlib": True, "complevel": 1}
    dataset.to_netcdf(path, engine="netcdf4")


def _write_geopackage(table: pd.DataFrame, path: Path) -> None:
    points = to_geodataframe(table)
    for name, dtype in table.dtypes.items():
        if isinstance(dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
            instants = as_instants(table[name])
            points[name] = instants.dt.tz_localize("UTC") if dtype.kind == "M" else instants
    points.to_file(path, driver="GPKG", layer="predictions", index=False)


_FORMATS: dict[str, tuple[Callable[[pd.DataFrame, Path], None], str, tuple[str, ...]]] = {
    ".csv": (_write_text, "", ()),
    ".csv.gz": (_write_text, "", ()),
    ".tsv": (_write_text, "", ()),
    ".parquet": (_write_parquet, "files", ("pyarrow",)),
    ".nc": (_write_netcdf, "geo", ("xarray", "netCDF4")),
    ".gpkg": (_write_geopackage, "geo", ("geopandas",)),
}
