"""R's data files: `load`, `readRDS`, `save`, `saveRDS` and `data`, through the rdata package."""

import gzip
import io
import shutil
import subprocess
import tempfile
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from pystem.compat._from_r import Reader
from pystem.compat._model import Origin
from pystem.compat._rlist import RList
from pystem.compat._to_r import serialized
from pystem.errors import InputError, require_extra, warn
from pystem.io.replacing import replacing

# R leaves the name in a gzip header empty. Ours tells `verify` that a file is not R's own.
_WRITER, _WRITER_OFFSET = "pystem", 10
_EXPORT_PM10 = 'data(pm10, package = "Stem"); save(pm10, file = "pm10.rda")'


def load(file: str | PathLike[str]) -> RList:
    """R's ``load``: the objects in an .rda or .RData file, by name.

    Named lists become `RList`, matrices and vectors NumPy arrays (with `dimnames`, if they have
    names), vectors of length one scalars, raw vectors bytes, and a model of either version of Stem,
    fitted or not, the same here. Data frames, factors, dates, times and durations become pandas'
    own. Functions are left out, with a warning. R is not needed.
    """
    objects, left_out = read_any(file)
    if left_out is None:
        raise InputError(f"{file} holds one object without a name: read it with readRDS.")
    if left_out:
        warn(left_out)
    return RList(objects)


def readRDS(file: str | PathLike[str]) -> Any:
    """R's ``readRDS``: the one object in an .rds file, converted as `load` converts it."""
    found, left_out = read_any(file)
    if left_out:
        warn(left_out)
    return found


def read_any(file: str | PathLike[str]) -> tuple[Any, str | None]:
    """An .rds file's object, and None; or an .rda file's objects, and a note on any left out."""
    reader, node = _parse(file)
    if node.info.type.name != "LIST" or node.tag is None:
        return reader.read(node), None
    objects, skipped = RList(), []
    # One at a time, so that an object that cannot be converted does not cost the others.
    for name, item in reader.pairs(node).items():
        try:
            objects[name] = reader.read(item)
        except InputError as error:
            skipped.append(f"{name}: {error}")
    return objects, f"Left out of {file}: {' '.join(skipped)}" if skipped else ""


def saveRDS(obj: Any, path: str | PathLike[str]) -> None:
    """R's ``saveRDS``: write one object to an .rds file. R is not needed.

    R reads models, fits, and the results of kriging and the bootstrap as R Stem's own.
    Dicts become named lists, lists unnamed ones, arrays and Series vectors or matrices with their
    names, and DataFrames data frames. Categoricals become factors, and NaN becomes NA. Dates become
    Date, and times POSIXct. If writing fails, a file that was at `path` stays as it was.
    """
    _write(path, obj, "rds", "saveRDS(fit, path)")


def save(path: str | PathLike[str], /, **objects: Any) -> None:
    """R's ``save``: write objects to an .rda file under their keywords, converted as by `saveRDS`.

    After ``save("work.rda", fit=fit, boot=boot)``, R's ``load("work.rda")`` defines both names.
    """
    example = 'save("work.rda", fit=fit)'
    if not objects or "" in objects:
        raise InputError(f"save needs the objects, each with a name, as in {example}.")
    _write(path, objects, "rda", example)


def data(name: str) -> RList:
    """R's ``data(pm10)``: `coords`, `covariates` and `z`, from an installed R Stem.

    pystem does not ship this data set. Without R Stem, the error says how to export it.
    """
    if name != "pm10":
        raise InputError(f'R Stem has one data set, "pm10"; got {name!r}.')
    rscript, problem = shutil.which("Rscript"), "Rscript is not on the PATH"
    if rscript is not None:
        with tempfile.TemporaryDirectory() as folder:
            script, exported = Path(folder, "export.R"), Path(folder, "pm10.rda")
            script.write_text(f"setwd(commandArgs(TRUE)[1]); {_EXPORT_PM10}\n")
            subprocess.run([rscript, script, folder], capture_output=True, check=False)
            if exported.exists():
                return RList(load(exported).pm10)
        problem = "R could not load it, so Stem is probably not installed"
    raise InputError(
        f"The pm10 data belong to the R package Stem, and {problem}. Where R has Stem, run\n"
        f"    {_EXPORT_PM10}\n"
        'and read the file here with pystem.compat.load("pm10.rda").pm10.'
    )


def _parse(file: str | PathLike[str]) -> tuple[Reader, Any]:
    """A reader for the file's objects, and the outermost of them."""
    require_extra("rdata", "files")
    from pystem.compat._r_parser import parse  # Imported here, because it needs the extra.

    contents = Path(file).expanduser().read_bytes()
    if contents.startswith(b"PK"):
        raise InputError(f"{file} is not an R data file. If pystem.save wrote it, use pystem.load.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Unknown file type|Wrong extension")
            parsed = parse(contents)
    except InputError as error:
        raise InputError(f"{file} cannot be read. {error}") from error
    except Exception as error:  # A damaged file can fail anywhere in the parser.
        raise InputError(
            f"{file} cannot be read as an R data file ({error!r}). Write it in R with save() or "
            "saveRDS()."
        ) from error
    version = ".".join(str(parsed.versions.serialized >> shift & 255) for shift in (16, 8, 0))
    is_ours = contents.startswith(f"{_WRITER}\0".encode(), _WRITER_OFFSET)
    return Reader(parsed, Origin(r_version=None if is_ours else version)), parsed.object


def _write(path: object, value: Any, file_type: str, example: str) -> None:
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must be a file's name, as in {example}; got {type(path).__name__}.")
    packed = io.BytesIO()
    with gzip.GzipFile(_WRITER, "wb", compresslevel=6, fileobj=packed, mtime=0) as stream:
        stream.write(serialized(value, file_type))
    with replacing(Path(path).expanduser()) as draft:
        draft.write_bytes(packed.getbuffer())
