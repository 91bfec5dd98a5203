"""A file of any supported format as a table whose cells are not yet interpreted."""

import datetime
import io
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import pandas as pd

from pystem.data import ecosystem
from pystem.data.columns import as_table, match_columns
from pystem.errors import InputError, PystemError, require_extra
from pystem.io.files.cells import CodedColumn, Row
from pystem.io.files.delimited import text_table
from pystem.io.files.geo import is_layer, open_layer
from pystem.io.files.layout import FileLayout, NoRowsError, Table, sheet_table
from pystem.io.files.opening import DataFile, check_shape, check_size
from pystem.io.files.workbooks import DAY_ZERO, read_sheet

_CHECK_EVERY = 16  # Chunks; asking for the free memory is slow.
_PARQUET_BATCH = 500_000

Sieve = Callable[[pd.DataFrame], pd.DataFrame]
"""Picks the rows and columns to keep from a piece of a file."""


class RawTable(NamedTuple):
    """Cells indexed by their line in the file, under the caller's spelling of their columns.

    A GIS layer's geometry has become the two columns `points`, in the reference system `crs`.
    """

    cells: pd.DataFrame
    delimiter: str | None = None
    points: tuple[str, ...] = ()
    crs: str | None = None
    above: Sequence[Row] = ()
    day_zero: datetime.date = DAY_ZERO
    passed_over: int = 0


def open_table(
    source: Any,
    layout: FileLayout,
    sieve: Sieve = lambda cells: cells,
    progress: bool | None = False,
) -> RawTable:
    """Read a path, an open file or a DataFrame, by what it holds rather than by its name."""

    def sift(cells: pd.DataFrame) -> pd.DataFrame:
        names = [name or f"column {k}" for k, name in enumerate(cells.columns, start=1)]
        unnamed.update(set(names) - set(cells.columns))
        return sieve(match_columns(cells.set_axis(names, axis=1), layout.wanted))

    unnamed: set[str] = set()
    if isinstance(source, str | os.PathLike) and is_layer(source):
        source = open_layer(source)
    if isinstance(source, RawTable):
        raw = source._replace(cells=sift(source.cells))
    elif isinstance(source, pd.DataFrame):
        raw = _typed([source], sift)
    else:
        with DataFile(source) as file:
            raw = _from_file(file, layout, sift, progress)
    margins = [n for n in unnamed if n in raw.cells and not any(CodedColumn.of(raw.cells[n]).texts)]
    return raw._replace(cells=raw.cells.drop(columns=margins))


def _from_file(file: DataFile, layout: FileLayout, sift: Sieve, progress: bool | None) -> RawTable:
    if file.kind == "text":
        table, chunks, delimiter = text_table(file.blocks(layout.encoding, progress), layout)
        cells = _gathered(table, chunks, sift)
        return RawTable(cells, delimiter, above=table.above, passed_over=table.passed_over)
    if file.kind == "parquet":
        return _typed(_parquet(file.stream), sift)
    if file.kind == "grib":
        raise InputError(
            "This is a GRIB file, which holds grids. Convert it to NetCDF, as with ecCodes' "
            "grib_to_netcdf or with cdo -f nc copy; or open it with xarray and cfgrib."
        )
    if file.kind in ("geopackage", "netcdf"):
        raise InputError(
            f"This is a {file.kind} file. Its name must end in .gpkg for a GeoPackage. Open "
            "NetCDF, ending in .nc, with xarray: the models take a Dataset as it is."
        )
    rows, day_zero = read_sheet(file.content(), file.kind, layout.sheet)
    table, chunks = sheet_table(rows, layout)
    return RawTable(_gathered(table, chunks, sift), above=table.above, day_zero=day_zero)


def _gathered(table: Table, chunks: Iterable[pd.DataFrame], sift: Sieve) -> pd.DataFrame:
    """What the sieve keeps of each chunk, in the order of the lines."""
    kept, rows, size = list[pd.DataFrame](), 0, 0
    for chunk in filter(len, chunks):
        cells = sift(chunk.set_axis(table.names, axis=1))
        check_shape(rows := rows + len(cells), cells.shape[1])
        size += sum(column.nbytes for _, column in cells.items())
        if len(kept) % _CHECK_EVERY == 0:
            check_size(size)
        kept.append(cells)
    check_size(size)
    table.report()
    if not kept:
        raise NoRowsError(f"There are no rows of data below the header on line {table.line}.")
    # Arrow holds text in a fraction of the memory, so the few other rows take its type.
    kind = next((each.dtypes.iloc[0] for each in kept if each.dtypes.iloc[0] != "object"), object)
    cells = pd.concat([each if each.dtypes.iloc[0] == kind else each.astype(kind) for each in kept])
    return (cells if cells.index.is_monotonic_increasing else cells.sort_index()).rename_axis(
        "line"
    )


@contextmanager
def naming_file(source: Any) -> Iterator[None]:
    """Name the file in errors, since there may be two."""
    try:
        yield
    except InputError as error:
        if isinstance(source, str | os.PathLike):
            error.args = (f"{os.fspath(source)}: {error}",)
        raise


def _typed(frames: Iterable[pd.DataFrame], sift: Sieve) -> RawTable:
    """The successive pieces of a table whose columns have their types."""
    kept, rows, size = [], 0, 0
    for frame in frames:
        if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
            frame = frame.rename_axis("time")
        located = ecosystem.Located(as_table(frame, "The table"), ())
        if ecosystem.is_geographic(frame):
            located = ecosystem.locate(located.table, ())
        table = pd.DataFrame(located.table).rename(columns=lambda name: " ".join(str(name).split()))
        lines = pd.RangeIndex(rows + 1, (rows := rows + len(table)) + 1, name="row")
        if table.size:  # A sieve would not know to keep a layer's coordinates.
            cells = sift(table.set_axis(lines))
            points = {name: table[name].set_axis(lines)[cells.index] for name in located.coords}
            kept.append(cells.assign(**points))
            check_size(size := size + kept[-1].memory_usage().sum())
    if not kept:
        raise NoRowsError("The table has no rows of data.")
    return RawTable(pd.concat(kept), None, located.coords, located.crs)


def _parquet(stream: Any) -> Iterator[pd.DataFrame]:
    parquet = require_extra("pyarrow.parquet", "files")
    try:
        file = parquet.ParquetFile(stream)
        about = file.metadata
        check_shape(min(about.num_rows, _PARQUET_BATCH), about.num_columns)
        if b"geo" in (about.metadata or {}):
            check_shape(about.num_rows, about.num_columns)
            stream.seek(0)
            yield require_extra("geopandas", "geo").read_parquet(io.BytesIO(stream.read()))
        elif about.num_rows <= _PARQUET_BATCH or _has_named_range(file.schema_arrow):
            check_shape(about.num_rows, about.num_columns)
            yield file.read().to_pandas()
        else:
            yield from (batch.to_pandas() for batch in file.iter_batches(_PARQUET_BATCH))
    except PystemError:
        raise
    except Exception as error:  # Arrow, Thrift and pandas each raise their own.
        raise InputError(f"The Parquet file is damaged ({error}). Get it again.") from error


def _has_named_range(schema: Any) -> bool:
    """pandas stores such an index as its ends, which describe no batch but only the whole."""
    levels = (schema.pandas_metadata or {}).get("index_columns", [])
    return any(isinstance(level, dict) and level["name"] for level in levels)
