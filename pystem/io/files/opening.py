"""Opening data files: their names, size, compression, kind and encoding."""

import bz2
import codecs
import glob
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pystem._runtime import progress_bar
from pystem.errors import InputError, TooLargeError, require_memory, warn

MAX_BYTES = 2**31
"""Of what is held in memory: a workbook after decompression, or the selected part of a text."""

MAX_CELLS = 200_000_000
MAX_COLUMNS = 50_000
BLOCK = 2**23
"""The characters of text that are read at once."""

_LONGEST_LINE = 2**26
_LINES_IN_A_CELL = 100
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ZIP = b"PK\x03\x04"
_SIGNATURES = {
    _ZIP: "xlsx",
    b"PAR1": "parquet",
    b"SQLite format 3": "geopackage",
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"\xd0\xcf\x11\xe0": "xls",
}
_WINDOWS_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="backslashreplace")
    for byte in range(0x80, 0x100)
}
_DAMAGE = (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.error)


def listed_files(source: Any) -> list[Any]:
    """The files that a path, a pattern or a list of those stands for. A pattern's are sorted."""
    if type(source) in (list, tuple) or (
        isinstance(source, Iterator) and not hasattr(source, "read")
    ):
        if not (files := [file for each in source for file in listed_files(each)]):
            raise InputError("The list of files is empty.")
        return files
    if not isinstance(source, str | os.PathLike):
        return [source]
    pattern = os.path.expanduser(source)
    if os.path.exists(pattern) or not re.search(r"[*?[]", pattern):
        return [source]
    if not (files := sorted(filter(os.path.isfile, glob.glob(pattern, recursive=True)))):
        raise InputError(f"{pattern}: No such file, and none matches it as a pattern.")
    return files


def twice(source: Any) -> tuple[Any, Any]:
    """A source for each of two readings. An open file gives its content only once."""
    if not hasattr(source, "read"):
        return source, source
    with DataFile(source) as file:
        return io.BytesIO(content := file.content()), io.BytesIO(content)


class DataFile:
    """The content of a path or an open file, unpacked as it is read. Use it in a `with`."""

    def __init__(self, source: Any) -> None:
        with ExitStack() as stack:
            self._file = _seekable(source, stack)
            self._size = self._file.seek(0, os.SEEK_END)
            with _reporting_damage():
                self.stream = stack.enter_context(_unpacked(self._file))
                self._head = _head(self.stream)
            self._stack = stack.pop_all()

    def __enter__(self) -> "DataFile":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def kind(self) -> str:
        """What the first bytes say the file is. Its name may say otherwise."""
        if _is_opendocument(self._head):
            return "ods"
        if re.match(rb"(?s)[\x01\r\n -~]{0,100}?GRIB.{3}[\x01\x02]", self._head):  # Its edition.
            return "grib"
        return next((v for start, v in _SIGNATURES.items() if self._head.startswith(start)), "text")

    def content(self) -> bytes:
        content = io.BytesIO()
        with _reporting_damage():
            while block := self.stream.read(BLOCK):
                check_size(content.tell() + len(block))
                content.write(block)
        return content.getvalue()

    def blocks(self, encoding: str | None, progress: bool | None = False) -> Iterator[bytes]:
        """The text as UTF-8, in pieces of whole rows. A legacy code page is a guess, and warns."""
        marked, reader, warned = _marked_encoding(self._head), self.stream, False
        encoding = marked if encoding is None or (marked or "").startswith(encoding) else encoding
        if encoding or b"\n" not in self._head:  # Only text knows a bare return as a line's end.
            try:
                errors = "strict" if encoding else "surrogateescape"
                reader = io.TextIOWrapper(self.stream, encoding or "utf-8", errors, newline="")
            except LookupError:
                raise InputError(f"{encoding=} is unknown. Try 'utf-8' or 'cp1252'.") from None
            self._stack.enter_context(reader)
        line = 1
        with progress_bar(progress, "Reading", total=self._size, unit="B", unit_scale=True) as bar:
            while block := _whole_rows(reader).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00"):
                if b"\x00" in block:
                    raise _not_text(block, line)
                line += count_byte(block, b"\n")
                if not _is_utf8(block):
                    block, warned = _western(block, quietly=warned).encode(), True
                bar.update(self._file.tell() - bar.n)
                yield block


def _not_text(block: bytes, line: int) -> InputError:
    """The error for a block with a NUL, which starts at this line. A logger may leave a run."""
    before = block[: block.index(b"\x00")]
    if (line > 1 or b"\n" in before) and not re.search(rb"[\x01-\x08\x0e-\x19]", block):
        line += count_byte(before, b"\n")
        return InputError(
            f"Line {line} holds a NUL character, as a write that was cut short leaves. Correct or "
            "delete that line."
        )
    return InputError(
        "The file holds binary data, not a table. Give CSV, TSV, xlsx or Parquet; if it is text, "
        "name its encoding, as in encoding='utf-16-le'."
    )


def check_size(size: int) -> None:
    remedy = "Keep fewer columns or rows, with the options columns and where, or split the file."
    if size > MAX_BYTES:
        raise TooLargeError(
            f"The data take more than the limit of {MAX_BYTES / 2**20:,.0f} MB. {remedy}"
        )
    if size > BLOCK:
        require_memory(size / 2, f"Reading {size / 2**20:,.0f} MB of data", remedy)


def check_shape(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise TooLargeError(
            f"The table has {columns:,} columns and at least {rows:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Keep fewer columns, sites or times."
        )


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(
            f"The file is not in the encoding expected ({error}). Name its own, as in "
            "encoding='cp1252'."
        ) from error
    except _DAMAGE as error:
        raise InputError(f"The archive is damaged or cut short ({error}). Get it again.") from error


def _seekable(source: Any, stack: ExitStack) -> Any:
    """A binary file of our own. A pipe or the caller's file is copied, to disk if it is large."""
    if not hasattr(source, "read") and not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a path or an open file, not {type(source).__name__}.")
    try:
        if not hasattr(source, "read"):
            source = stack.enter_context(Path(source).expanduser().open("rb"))
            if source.seekable():
                return source
        copy = stack.enter_context(tempfile.SpooledTemporaryFile(2**26))  # noqa: SIM115
        while block := source.read(BLOCK):
            copy.write(block.encode() if isinstance(block, str) else block)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}. Check the path.") from error
    return copy


def _head(stream: Any) -> bytes:
    stream.seek(0)
    head: bytes = stream.read(2000)
    stream.seek(0)
    return head


def _unpacked(file: Any) -> Any:
    """A workbook or a plain file as it is, or the one file in an archive."""
    head = _head(file)
    for signature, opener in _DECOMPRESSORS.items():
        if head.startswith(signature):
            return opener(file)
    if not head.startswith(_ZIP):
        return file
    archive = zipfile.ZipFile(file)
    members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
    if "[Content_Types].xml" in archive.namelist() or _is_opendocument(head):
        check_size(sum(member.file_size for member in members))
        return file
    if len(members) != 1:
        raise InputError(
            f"This is a zip archive of {len(members)} files, not a table or a workbook. "
            "Unpack it, or save the sheet as xlsx or CSV."
        )
    return archive.open(members[0])


def _is_opendocument(head: bytes) -> bool:
    """Its first member, which is never compressed, is its media type."""
    return head.startswith(_ZIP) and b"application/vnd.oasis.opendocument.spreadsheet" in head[:200]


def _whole_rows(reader: Any) -> bytes:
    """A block that ends with a line, and not within a quoted cell of several lines."""
    pieces: list[bytes] = []
    quotes = 0
    with _reporting_damage():
        while len(pieces) < 2 or (quotes % 2 and len(pieces) < _LINES_IN_A_CELL):
            piece = reader.readline(_LONGEST_LINE) if pieces else reader.read(BLOCK)
            if len(piece) == _LONGEST_LINE:
                raise TooLargeError(f"A line is beyond the limit of {_LONGEST_LINE:,} characters.")
            pieces.append(
                piece.encode(errors="surrogateescape") if isinstance(piece, str) else piece
            )
            quotes += count_byte(pieces[-1], b'"')
    return b"".join(pieces)


def count_byte(content: bytes, byte: bytes) -> int:
    """Several times faster than `bytes.count`."""
    found = byte in content and np.count_nonzero(np.frombuffer(content, np.uint8) == ord(byte))
    return int(found)


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 still shows in the zero beside every digit and separator.
    even, odd = (head[start::2].count(0) for start in (0, 1))
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(content: bytes) -> bool:
    try:
        with suppress(ImportError):  # Arrow checks without decoding.
            import pyarrow as pa

            return content.isascii() or bool(pa.array([content], pa.binary()).cast(pa.string()))
        return bool(content.decode())
    except ValueError:
        return False


def _western(content: bytes, quietly: bool) -> str:
    """Windows-1252: for all of the text, or for its stray bytes if it is mostly UTF-8."""
    text = content.decode(errors="surrogateescape")
    valid = content.decode(errors="ignore")
    strays, letters = len(text) - len(valid), len(valid) - len(valid.encode("ascii", "ignore"))
    if letters < strays:
        text = content.decode("ascii", errors="surrogateescape")
    at = found.start() if (found := re.search("[\udc80-\udcff]", text)) else 0
    for code, letter in _WINDOWS_LETTERS.items():  # Many times faster than str.translate.
        text = text.replace(chr(code), letter)
    if not quietly:
        warn(
            f"The file is not UTF-8, so it was read as Western European Windows text, which gives "
            f"{text[max(0, at - 8) : at + 9]!r}. If that looks wrong, name its code page, as in "
            "encoding='cp1250'."
        )
    return text
