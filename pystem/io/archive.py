"""The container of every file that pystem stores: a zip of one JSON document and NumPy arrays.

docs/format.md specifies it. Nothing in it is executed, and no size that it declares is believed.
"""

import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from pystem import __version__
from pystem._arrays import Array
from pystem.errors import InputError, PystemError, require_memory
from pystem.io.replacing import replacing_under_lock

FilePath: TypeAlias = str | os.PathLike[str]

_DOCUMENT = "pystem.json"
_ZIP_SIGNATURE = b"PK\x03\x04"
_CHUNK = 2**20
# Python objects take about this many times the bytes of the JSON that describes them.
_JSON_GROWTH = 32
_DTYPES = {
    np.dtype(code).newbyteorder("<").str
    for code in ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8")
}


@dataclass(frozen=True)
class Archive:
    """What a file holds: the `content` that was written, as this `kind` and format `version`."""

    kind: str
    version: int
    content: dict[str, Any]
    written_by: str


def write_archive(path: FilePath, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Write `content`, so that `path` holds either all of it or what it held before.

    `content` nests dicts with text keys, lists, None, text, booleans, integers, floats (NaN and
    infinities too) and arrays of booleans, integers or floats. Tuples come back as lists.
    """
    arrays: dict[str, Array] = {}
    document = {
        "format": "pystem",
        "kind": kind,
        "version": version,
        "written_by": __version__,
        "content": _to_json(content, arrays),
    }
    with replacing_under_lock(_as_path(path)) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(_entry(_DOCUMENT), json.dumps(document, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(_entry(name), "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read_archive(path: FilePath, versions: Mapping[str, int]) -> Archive:
    """Read a file whose kind is a key of `versions`, at that format version or an earlier one.

    A damaged, newer or foreign file raises InputError, and one that cannot be opened OSError.
    """
    with _as_path(path).open("rb") as file, reporting_damage(path):
        start = file.read(64)
        if not (start.startswith(_ZIP_SIGNATURE) and _DOCUMENT.encode() in start):
            _require_ours(file, start, path)
        with zipfile.ZipFile(file) as archive:
            _check_sizes(archive, os.fstat(file.fileno()).st_size, path)
            with archive.open(_DOCUMENT) as member:
                document = json.loads(_read_rest(member))
            _check_document(document, versions, path)
            unread = set(archive.namelist())
            content = dict(_from_json(document["content"], archive, unread).items())
            writer = f"{document.get('written_by')!s:.20}"
            return Archive(document["kind"], document["version"], content, writer)


@contextmanager
def reporting_damage(path: FilePath) -> Iterator[None]:
    """Report any failure to make sense of a file's content as damage to that file."""
    try:
        yield
    except PystemError:
        raise
    except Exception as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or repr(error)
        raise damaged(path, cause) from error


def damaged(path: FilePath, cause: str) -> InputError:
    """The error for one of our files that has been cut short or altered."""
    return InputError(
        f"{_shown(path)} is damaged: {cause.rstrip('.')[:300]}. Restore it from a copy, or "
        "write it again."
    )


def expect(value: Any, kind: Any, name: str) -> Any:
    """A field, which must be of this class."""
    if not isinstance(value, kind) or (kind is int and isinstance(value, bool)):
        raise TypeError(f"{name} cannot be of type {type(value).__name__}")
    return value


def expect_array(value: Any, shape: tuple[int | None, ...], name: str, kinds: str = "f") -> Array:
    """A field, which must be an array of this shape (None is any length) and kind of number."""
    array: Array = expect(value, np.ndarray, name)
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(size not in (None, found) for size, found in sizes):
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} cannot hold {array.dtype}")
    return array


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f'path must be a file name, such as "fit.pystem"; got {path!r:.80}.')
    return Path(os.path.expanduser(path))


def _shown(path: FilePath) -> str:
    return f"The file '{os.fspath(path)}'"


def _entry(name: str) -> zipfile.ZipInfo:
    """A member without a time stamp, so that equal content gives equal bytes."""
    entry = zipfile.ZipInfo(name)
    entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return entry


def _to_json(value: Any, arrays: dict[str, Array]) -> Any:
    """Plain JSON. Keys that start with one $ are ours; a caller's get a second."""
    if isinstance(value, np.ndarray) and value.dtype.newbyteorder("<").str in _DTYPES:
        name = f"{len(arrays)}.npy"
        arrays[name] = np.asarray(value, value.dtype.newbyteorder("<"), order="C")
        return {"$array": name}
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_to_json(item, arrays) for item in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"$" * k.startswith("$") + k: _to_json(v, arrays) for k, v in value.items()}
    raise TypeError(f"An archive cannot hold this {type(value).__name__}: {value!r:.80}")


def _from_json(value: Any, archive: zipfile.ZipFile, unread: set[str]) -> Any:
    if isinstance(value, list):
        return [_from_json(item, archive, unread) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        # Each is read once, so that references cannot multiply the memory.
        unread.remove(value["$array"])
        with archive.open(value["$array"]) as member:
            return _read_array(member)
    return {k.removeprefix("$"): _from_json(v, archive, unread) for k, v in value.items()}


def _read_array(member: IO[bytes]) -> Array:
    if np.lib.format.read_magic(member) != (1, 0):
        raise ValueError("an array has an unknown layout")
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
    if dtype.str not in _DTYPES or fortran:
        raise ValueError(f"an array has the type {dtype}, or is not stored by rows")
    data = _read_rest(member)
    if len(data) != math.prod(shape) * dtype.itemsize or min(shape, default=0) < 0:
        raise ValueError(f"an array of shape {shape} has {len(data)} bytes")
    return np.frombuffer(data, dtype).reshape(shape)


def _read_rest(member: IO[bytes]) -> bytearray:
    """Memory grows with the bytes that really come. The checksum is verified at the end."""
    data = bytearray()
    while chunk := member.read(_CHUNK):
        data += chunk
    return data


def _require_ours(file: IO[bytes], start: bytes, path: FilePath) -> None:
    """Refuse a foreign file, but not one of ours that another tool has zipped again."""
    if start.startswith(_ZIP_SIGNATURE) and zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            if _DOCUMENT in archive.namelist():
                return
    hint = {b"": "it is empty", b"\x80": "it looks like a pickle, which could run code"}
    cause = hint.get(start[:1], f"it is not a zip archive that holds {_DOCUMENT}")
    raise InputError(
        f"{_shown(path)} is not a pystem file: {cause}. Give a file that pystem has saved."
    )


def _check_sizes(archive: zipfile.ZipFile, size: int, path: FilePath) -> None:
    """zipfile yields no more than a member declares, so bounding the declarations is enough."""
    entries = archive.infolist()
    if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in entries):
        raise ValueError("a part has an unknown compression")
    # Deflate shrinks nothing by more than 1032 to 1.
    if sum(e.compress_size for e in entries) > size or any(
        e.file_size > 1032 * e.compress_size for e in entries
    ):
        raise ValueError("it declares more data than it can hold")
    needed = sum(e.file_size * (_JSON_GROWTH if e.filename == _DOCUMENT else 1) for e in entries)
    require_memory(needed / 8, _shown(path), "Open it on a larger machine.")


def _check_document(document: Any, versions: Mapping[str, int], path: FilePath) -> None:
    if not isinstance(document, dict) or document.get("format") != "pystem":
        raise InputError(f"{_shown(path)} is not a pystem file. Give a file that pystem has saved.")
    kind, version = document["kind"], document["version"]
    if not isinstance(kind, str) or type(version) is not int or version < 1:
        raise ValueError("its kind or version is not valid")
    writer = f"pystem {document.get('written_by')!s:.20}"
    if kind not in versions:
        raise InputError(
            f"{_shown(path)} is of the kind {kind!r:.60}, written by {writer}; expected "
            f"{' or '.join(map(repr, versions))}. Give another file, or upgrade pystem if it is "
            "from a later release."
        )
    if version > versions[kind]:
        raise InputError(
            f"{_shown(path)} has format version {version}, written by {writer}. This is pystem "
            f"{__version__}, which reads up to version {versions[kind]}. Upgrade pystem."
        )
