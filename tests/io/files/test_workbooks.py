"""What is particular to workbooks."""

import datetime
import io
import re
import struct
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

from pystem.errors import InputError, PystemWarning, TooLargeError
from tests.io.files.samples import read, xls

NAMESPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
    for name in ("office", "style", "table", "text")
)
HIDDEN = '<style:style style:name="h"><style:table-properties table:display="false"/></style:style>'


def cell(shown="", kind="string", repeated=1, **values):
    given = "".join(f' office:{key.replace("_", "-")}="{value}"' for key, value in values.items())
    return (
        f'<table:table-cell office:value-type="{kind}" table:number-columns-repeated="{repeated}"'
        f"{given}><text:p>{shown}</text:p></table:table-cell>"
    )


def number(value, shown="", repeated=1):
    return cell(shown, "float", repeated, value=value)


def row(*cells, repeated=1):
    content = "".join(cells)
    return f'<table:table-row table:number-rows-repeated="{repeated}">{content}</table:table-row>'


def sheet(*rows, name="data", style="s"):
    content = "".join(rows)
    return f'<table:table table:name="{name}" table:style-name="{style}">{content}</table:table>'


def ods(*sheets):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        content = f"<office:document {NAMESPACES}>{HIDDEN}{''.join(sheets)}</office:document>"
        archive.writestr("content.xml", content)
    return buffer.getvalue()


def test_runs_of_equal_cells_and_rows_are_expanded_but_blank_margins_are_not():
    margin = cell(repeated=16_000)
    content = ods(
        sheet(
            row(*map(cell, ["site", "a", "b", "c", "d"]), margin),
            row(number(7, "007"), number(1.25, "1.3", repeated=2), cell(), number(4), repeated=2),
            row(margin, repeated=3),
            row(cell("Bad<text:s/><text:span>Ems</text:span>"), number(2, repeated=4)),
            row(margin, repeated=1_048_000),
        )
    )
    assert read(content).fillna(-1).to_numpy().tolist() == [
        *[["007", 1.25, 1.25, -1, 4]] * 2,
        ["Bad Ems", 2, 2, 2, 2],
    ]


def test_a_run_beyond_the_limits_is_refused_before_it_is_expanded():
    with pytest.raises(TooLargeError, match="limits"):
        read(ods(sheet(row(number(1, repeated=16_000), repeated=10**6))))


def test_a_comment_and_a_failed_formula_are_no_values():
    comment = "<office:annotation><text:p>check</text:p></office:annotation><text:p>"
    failed = number(0, "#DIV/0!").replace(
        "<table:table-cell", '<table:table-cell table:formula="x"'
    )
    rows = row(cell("A").replace("<text:p>", comment), failed), row(cell("B"), number(0.5))
    table = read(ods(sheet(row(cell("site"), cell("v")), *rows)))
    assert table.fillna(-1).to_numpy().tolist() == [["A", -1], ["B", 0.5]]


def test_a_hidden_sheet_is_read_only_by_name():
    def table(value, **options):
        return sheet(
            row(cell("t"), cell("v")), row(number(value, repeated=2), repeated=2), **options
        )

    content = ods(table(1, name="old", style="h"), table(2), table(3, name="more"))
    with pytest.warns(PystemWarning, match="sheets 'data', 'more'"):
        assert read(content).v[0] == 2
    assert read(content, sheet="old").v[0] == 1


def hours_in_ods():
    day = cell(kind="date", date_value="2005-01-03")
    rows = (row(day, cell(kind="time", time_value=f"PT{h}H00M00S"), number(h)) for h in (23, 24))
    return ods(sheet(row(*map(cell, ["date", "hour", "v"])), *rows))


def hours_in_xls():
    book = xlwt.Workbook()
    page = book.add_sheet("data")
    for column, name in enumerate(["date", "hour", "v"]):
        page.write(0, column, name)
    for line, hour in enumerate((23, 24), start=1):
        page.write(line, 0, datetime.date(2005, 1, 3), xlwt.easyxf(num_format_str="YYYY-MM-DD"))
        page.write(line, 1, hour / 24, xlwt.easyxf(num_format_str="[h]:mm"))
        page.row(line).set_cell_error(2, "#DIV/0!")
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize("make", [hours_in_ods, hours_in_xls])
def test_times_of_day_up_to_midnight(make):
    times = read(make(), time=["date", "hour"])["time"]
    assert times.tolist() == [pd.Timestamp("2005-01-03 23:00"), pd.Timestamp("2005-01-04")]


def test_an_error_in_xls_is_not_read_as_its_code():
    assert read(hours_in_xls(), time=["date", "hour"]).v.isna().all()


def test_xls_keeps_the_zeros_that_a_format_shows():
    content = xls(pd.DataFrame({"site": [7, 12], "v": [1.5, 2.5]}), number_format="000")
    assert read(content).site.tolist() == ["007", "012"]


def test_a_circle_of_sectors_in_xls_is_refused():
    content = bytearray(xls(pd.DataFrame({"site": ["A"], "v": [1.5]})))
    content[512:1024] = bytes(512)  # As the table of small sectors, this leads from 0 to 0.
    struct.pack_into("<ii", content, 60, 0, 1)
    struct.pack_into("<i", content, 512 * (struct.unpack_from("<i", content, 76)[0] + 1), -2)
    for name in ("Root Entry", "Workbook"):
        entry = content.index(name.encode("utf-16-le"))
        struct.pack_into("<ii", content, entry + 116, 1 if name == "Root Entry" else 0, 64)
    with pytest.raises(InputError, match="damaged.*circle"):
        read(bytes(content))


def xlsx(*rows, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for each in rows:
        book.active.append(each)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def with_stored_value(content, cell):
    """The xlsx workbook with other XML in place of its formula's cell."""
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(new := io.BytesIO(), "w") as to,
    ):
        for name in old.namelist():
            to.writestr(name, re.sub(rb'<c r="B3"><f>.*?</c>', cell, old.read(name)))
    return new.getvalue()


def formula_in_xls():
    book = xlwt.Workbook()
    page = book.add_sheet("data")
    for line, cells in enumerate([("t", "v"), (1, 2.5), (2, xlwt.Formula("20+7"))]):
        for column, value in enumerate(cells):
            page.write(line, column, value)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


FORMULA = xlsx(["t", "v"], [1, 2.5], [2, "=20+7"])
UNCALCULATED = {
    "xlsx": FORMULA,
    "xlsx with 0 in its place": with_stored_value(FORMULA, b'<c r="B3"><f>20+7</f><v>0</v></c>'),
    "xls": formula_in_xls(),
    "ods": ods(
        sheet(
            row(cell("t"), cell("v")),
            row(number(1), number(2.5)),
            row(number(2), '<table:table-cell table:formula="of:=20+7"/>'),
        )
    ),
}


@pytest.mark.parametrize("kind", UNCALCULATED)
def test_a_formula_without_a_value_is_named(kind):
    with pytest.warns(PystemWarning, match="cell 'B3' was never calculated"):
        assert read(UNCALCULATED[kind]).v.fillna(-1).tolist() == [2.5, -1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("stored", "value"), [(b"><f>1</f><v>27", 27), (b' t="str"><f>1</f><v>', -1)]
)
def test_a_calculated_formula_gives_its_value(stored, value):
    content = with_stored_value(FORMULA, b'<c r="B3"' + stored + b"</v></c>")
    assert read(content).v.fillna(-1).tolist() == [2.5, value]


DAYS = pd.DataFrame({"date": [36891, 36892.5], "v": [1.5, 2.5]})
SINCE_1904 = {
    "xlsx": xlsx(list(DAYS), *DAYS.to_numpy().tolist(), epoch=datetime.datetime(1904, 1, 1)),
    "xls": xls(DAYS, dates_1904=True),
    "ods": ods(
        '<table:calculation-settings><table:null-date table:date-value="1904-01-01"/>'
        "</table:calculation-settings>",
        sheet(row(cell("date"), cell("v")), *(row(*map(number, each)) for each in DAYS.to_numpy())),
    ),
}


@pytest.mark.parametrize("kind", SINCE_1904)
def test_day_numbers_follow_the_workbooks_own_calendar(kind):
    dates = read(SINCE_1904[kind], date_format="excel").date
    assert dates.tolist() == [pd.Timestamp("2005-01-01"), pd.Timestamp("2005-01-02 12:00")]


def test_a_stray_cell_in_the_far_corner_of_ods_does_not_exhaust_memory():
    gap = '<table:table-cell table:number-columns-repeated="16000"/>'
    rows = row(cell("t"), cell("v")), row(gap, repeated=10**6), row(gap, number(1))
    with pytest.raises(InputError, match="too large"):
        read(ods(sheet(*rows)))
