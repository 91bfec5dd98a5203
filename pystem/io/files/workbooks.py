"""The rows of a worksheet in xlsx, xls or ods, with the values that its formulas last had.

calamine reads ods. It does not report a cell's number format, which alone holds the zeros of a
code such as 007, so Excel's two formats go through openpyxl and xlrd.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

from pystem.data.columns import listing
from pystem.errors import InputError, PystemError, require_extra, warn
from pystem.io.files.cells import Row, looks_like_value
from pystem.io.files.opening import check_shape

DAY_ZERO = datetime.date(1899, 12, 30)
"""From which spreadsheets usually count their days."""

_SAMPLE = 200
_UNCALCULATED = "\ue000"  # Stands for a formula without a value, until the warning is given.
_XLSX_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_ODS_SHOWN = re.compile(rb"(<table:table-cell\b[^>]*)>(?=<text:p>(?:0\d+<|(#|Err:)))")
_ODS_VALUE = re.compile(rb' office:(?:value|value-type|string-value)="[^"]*"')
_ODS_UNCALCULATED = re.compile(
    rb"<table:table-cell\b(?=[^>]* table:formula=)(?![^>]* office:(?:\w+-)?value=)"
    rb"(?=[^>]*(?:/>|></table:))"
)
_ODS_EMPTY_TEXT = re.compile(
    rb' office:value-type="string"([^>]*><text:p(?:/>|></text:p>)</table:table-cell>)'
)
_ODS_RUN = re.compile(rb'<table:table-row\b[^>]*rows-repeated="(\d+)".*?</table:table-row>', re.S)
_ODS_FILLED = re.compile(rb'<table:table-cell\b(?=[^>]*value=)[^>]*columns-repeated="(\d+)"')


class Sheet(NamedTuple):
    title: str
    is_visible: bool
    rows: Callable[[], Iterator[Sequence[Any]]]
    day_zero: datetime.date


def read_sheet(
    content: bytes, kind: str, wanted: str | int | None
) -> tuple[Iterator[Row], datetime.date]:
    """The rows of the sheet of that name or number, and the date that its day 0 stands for."""
    with _reporting_damage():
        sheets = {"xlsx": _xlsx_sheets, "xls": _xls_sheets, "ods": _ods_sheets}[kind](content)
        sheet = _chosen(sheets, wanted)
    return _numbered_rows(sheet), sheet.day_zero


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (PystemError, Warning, KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException as error:  # Whatever the parsers raise, even a panic in Rust.
        raise InputError(
            f"The workbook is too large, damaged or has a password ({error}). Save its table "
            "again as xlsx or CSV."
        ) from error


def _chosen(sheets: Sequence[Sheet], wanted: str | int | None) -> Sheet:
    if wanted is None:
        tables = [each for each in sheets if each.is_visible and _holds_table(each)] or sheets[:1]
        if len(tables) > 1:
            warn(
                f"The workbook has tables on the sheets {listing(s.title for s in tables)}. Only "
                f"the first was read; choose another as in sheet={tables[1].title!r}."
            )
        return tables[0]
    for each in sheets:
        if each.title.strip().casefold() == str(wanted).strip().casefold():
            return each
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    titles = listing(each.title for each in sheets)
    raise InputError(f"sheet={wanted!r} is not in the workbook, which has {titles}.")


def _holds_table(sheet: Sheet) -> bool:
    filled = ([cell for cell in row if cell != ""] for row in islice(sheet.rows(), _SAMPLE))
    return sum(len(row) > 1 and any(map(looks_like_value, row)) for row in filled) > 1


def _numbered_rows(sheet: Sheet) -> Iterator[Row]:
    lacking = []
    with _reporting_damage():
        for line, row in enumerate(sheet.rows(), start=1):
            cells = list(row)
            while _UNCALCULATED in cells:
                lacking.append((column := cells.index(_UNCALCULATED), line))
                cells[column] = ""
            yield line, cells
    if lacking:
        names = listing(f"{_letters(column)}{line}" for column, line in lacking)
        warn(
            f"On the sheet {sheet.title!r}, the formula in cell {names} was never calculated, or "
            "left no value, and counts as missing. To calculate it, open the workbook in a "
            "spreadsheet program and save it."
        )


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _as_cell(value: Any, number_format: str = "") -> Any:
    """A spreadsheet's value as the text that a CSV would hold. Fractions stay floats."""
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):  # How a spreadsheet keeps 24:00.
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime.datetime):  # Fractions of a day carry rounding errors.
        return (value + datetime.timedelta(milliseconds=500)).isoformat(timespec="seconds")
    if isinstance(value, float) and not (value.is_integer() and abs(value) < 1e15):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        # "00000" displays the leading zeros of a code.
        return str(int(value)).zfill(len(number_format) if set(number_format) == {"0"} else 0)
    return str(value)


def _xlsx_sheets(content: bytes) -> list[Sheet]:
    openpyxl = require_extra("openpyxl", "files")

    @cache
    def book(values: bool) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About styles, which we do not read.
            return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)

    def cells(title: str, values: bool) -> Iterator[Any]:
        sheet = book(values)[title]
        sheet.reset_dimensions()  # Some programs record a wrong size.
        yield from sheet.iter_rows()

    def rows(title: str) -> Iterator[list[Any]]:
        formulas = cells(title, False) if has_formulas else iter(())
        for row in cells(title, True):
            found = [_as_cell(cell.value, cell.number_format or "") for cell in row]
            for k, written in enumerate(next(formulas, ())):
                if written.data_type == "f" and row[k].data_type == "n" and found[k] in no_value:
                    found[k] = _UNCALCULATED
            yield found

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(map(_XLSX_FORMULA.search, parts))
        # XlsxWriter stores 0 for every formula, and asks for a calculation on opening.
        settings = b"".join(archive.read(n) for n in archive.namelist() if "workbook.xml" in n)
        no_value = ("", "0") if re.search(rb'fullCalcOnLoad="(1|true)"', settings) else ("",)
    zero = book(True).epoch.date()
    return [
        Sheet(each.title, each.sheet_state == "visible", partial(rows, each.title), zero)
        for each in book(True).worksheets
    ]


def _xls_sheets(content: bytes) -> list[Sheet]:
    xlrd = require_extra("xlrd", "files")
    _refuse_circular_streams(xlrd.compdoc.CompDoc(content, logfile=io.StringIO()))
    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        """The format keeps dates, truth values and errors as numbers."""
        match cell.ctype:
            case xlrd.XL_CELL_NUMBER:
                shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
                return _as_cell(cell.value, (shown and shown.format_str) or "")
            case xlrd.XL_CELL_DATE if 0 <= cell.value <= 1:
                return _as_cell(datetime.timedelta(days=cell.value))
            case xlrd.XL_CELL_DATE:
                return _as_cell(xlrd.xldate_as_datetime(cell.value, book.datemode))
            case xlrd.XL_CELL_BOOLEAN:
                return _as_cell(bool(cell.value))
            case xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            case xlrd.XL_CELL_TEXT:  # An empty cell has a type of its own; this is a formula's.
                return cell.value or _UNCALCULATED
        return ""

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return (list(map(value, cells)) for cells in sheet.get_rows())

    zero = datetime.date(1904, 1, 1) if book.datemode else DAY_ZERO
    return [Sheet(s.name, s.visibility == 0, partial(rows, s), zero) for s in book.sheets()]


def _refuse_circular_streams(document: Any) -> None:
    """xlrd follows a small stream's chain of sectors without end, if damage has closed it."""
    for entry in document.dirlist:
        if entry.name.lower() in ("workbook", "book") and (
            entry.tot_size < document.min_size_std_stream
        ):
            sector, seen = entry.first_SID, set()
            while sector >= 0:
                if sector in seen:
                    raise ValueError("its sectors form a circle")
                seen.add(sector)
                sector = document.SSAT[sector]


def _ods_sheets(content: bytes) -> list[Sheet]:
    calamine = require_extra("python_calamine", "files")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        xml = archive.read("content.xml")
    for run in _ODS_RUN.finditer(xml):  # A few bytes can stand for billions of equal cells.
        if width := sum(map(int, _ODS_FILLED.findall(run[0]))):
            check_shape(int(run[1]), width)
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "")
        archive.writestr("content.xml", _as_shown(xml))
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(copy.getvalue()))

    def rows(title: str) -> Iterator[list[Any]]:
        cells = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        return (list(map(_ods_cell, row)) for row in cells)

    own = re.search(rb'<table:null-date [^>]*date-value="([\d-]{10})', xml)
    zero = datetime.date.fromisoformat(own[1].decode()) if own else DAY_ZERO
    visible = calamine.SheetVisibleEnum.Visible
    return [
        Sheet(each.name, each.visible == visible, partial(rows, each.name), zero)
        for each in book.sheets_metadata
    ]


def _ods_cell(value: Any) -> Any:
    """calamine leaves a time of day from 24:00 on as it is stored."""
    if isinstance(value, str) and (time := re.fullmatch(r"PT(\d+)H(\d\d)M(\d\d)S", value)):
        return ":".join(time.groups())
    return _as_cell(value)


def _as_shown(xml: bytes) -> bytes:
    """Make text of the cells whose value would mislead: 7 for the code 007, or 0 for an error."""

    def as_text(cell: re.Match[bytes]) -> bytes:
        if cell[2] and b"table:formula" not in cell[1]:
            return cell[0]
        return _ODS_VALUE.sub(b"", cell[1]) + b' office:value-type="string">'

    marked = f'<table:table-cell office:string-value="{_UNCALCULATED}"'.encode()
    xml = _ODS_EMPTY_TEXT.sub(rb"\1", xml)  # Or a blank margin would count as cells.
    return _ODS_SHOWN.sub(as_text, _ODS_UNCALCULATED.sub(marked, xml))
