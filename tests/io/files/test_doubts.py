import gzip
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pystem.errors import InputError, PystemWarning, TooLargeError
from pystem.io.files import opening as file_bytes
from pystem.io.files.reading import read_table
from tests.io.files.samples import (
    CLEAN,
    ROLES,
    assert_like_clean,
    binary,
    csv,
    read,
)

SETTLED = {
    "dayfirst=True": (
        csv(CLEAN[CLEAN.date < "2005-01-13"], date_format="%d/%m/%Y"),
        {"dayfirst": True},
    ),
    r"missing=\[-999\]": (csv(na_rep="-999"), {"missing": [-999]}),
    r"missing=\[999.9\]": (csv(na_rep="999.9"), {"missing": [999.9]}),
    "censored=": (csv(na_rep="<0.5"), {"censored": "missing"}),
    "moved=": (csv().replace("007,2005-01-09,0.25", "007,2005-01-09,0.5"), {"moved": "first"}),
}


@pytest.mark.parametrize("option", SETTLED)
def test_the_option_that_a_message_names_gives_the_clean_fit(option):
    content, options = SETTLED[option]
    with pytest.raises(InputError, match=option):
        read(content, **ROLES)
    table = read(content, **ROLES, **options)
    assert_like_clean(pd.concat([table, CLEAN[CLEAN.date > table.date.max()]]))


FEW = "site,date,v\nA,01/02/2005,{}\nA,02/02/2005,3.5\nA,03/02/2005,4.25\n"


@pytest.mark.parametrize(
    ("cell", "message", "option", "value"),
    [
        ("-999", r"'-999' \(line 2, column 'v'\).*missing=\[-999\]", {"missing": [-999]}, np.nan),
        ("-9999.0", r"valid=\[-9999\]", {"valid": -9999}, -9999),
        ("9999", "missing=", {"missing": "9999"}, np.nan),
        ("1e20", "missing=", {"missing": [1e20]}, np.nan),
        ("<0.5", "detection limit.*'<0.5'.*censored=", {"censored": "half"}, 0.25),
        ("< 0.5", "censored=", {"censored": "missing"}, np.nan),
        ("n.d.", r"line 2.*missing=\['n.d.'\]", {"missing": ["N.D."]}, np.nan),
        ("inf", "hold text", {"missing": ["inf"]}, np.nan),
    ],
)
def test_doubtful_numbers_name_the_option_that_settles_them(cell, message, option, value):
    with pytest.raises(InputError, match=message):
        read(FEW.format(cell), dayfirst=True)
    assert_array_equal(read(FEW.format(cell), dayfirst=True, **option).v, [value, 3.5, 4.25])


@pytest.mark.parametrize(
    ("cells", "code", "expected"),
    [
        (["1", "1,000", "2"], "1,000", [1, None, 2]),
        (["1", "1.000", "2"], "1.000", [1, None, 2]),
        (["1", "1000", "2.5"], "1,000", [1, None, 2.5]),
        (["1", "1000", "2,5"], "1,000", [None, 1000, 2.5]),
        (["9,999", "9.999", "2,5"], "9.999", [9.999, None, 2.5]),
        (["1", "-99,90", "2,5"], "-99.9", [1, None, 2.5]),
        (["1", "-99.90", "2.5"], "-99,9", [1, None, 2.5]),
        (["1", "-9,9990", "2,5"], -9.999, [1, None, 2.5]),
    ],
)
def test_a_code_for_missing_is_read_in_its_columns_notation(cells, code, expected):
    content = "t\tv\n" + "".join(f"{k}\t{cell}\n" for k, cell in enumerate(cells))
    assert read(content, missing=[code]).v.equals(pd.Series(expected, dtype=float))


def test_sentinels_are_found_in_typed_files_too():
    content = binary(CLEAN.fillna(-999.9).astype({"pm10": "float32"}).to_parquet)
    with pytest.raises(InputError, match="row 5, column 'pm10'"):
        read(content)
    assert read(content, missing=[-999.9]).pm10.isna().sum() == 2


def test_day_or_month_first():
    with pytest.raises(InputError, match=r"2005-02-01 or 2005-01-02.*dayfirst=True"):
        read(FEW.format(1))
    assert list(read(FEW.format(1), dayfirst=True).date.dt.day) == [1, 2, 3]
    assert list(read(FEW.format(1), dayfirst=False).date.dt.month) == [1, 2, 3]
    assert list(read(FEW.format(1), date_format="%m/%d/%Y").date.dt.month) == [1, 2, 3]


@pytest.mark.parametrize("content", ["a;b\n1.234;2.500\n", "a\tb\n1,234\t2,500\n"])
def test_thousands_or_decimals(content):
    with pytest.raises(InputError, match=r"could be .*1234.*decimal="):
        read(content)
    assert {read(content, decimal=mark).a[0] for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize(
    ("rule", "sites", "x"),
    [
        ("first", "AAAB", [1, 1, 1, 9]),
        ("last", "AAAB", [4, 4, 4, 9]),
        ("mean", "AAAB", [2, 2, 2, 9]),
        ("split", ["A (2)", "A", "A", "B"], [4, 1, 1, 9]),
    ],
)
def test_a_station_that_moves(rule, sites, x):
    content, roles = (
        "s,t,x\nA,3,4\nA,1,1\nA,2,1\nB,1,9\n",
        {"site": "s", "time": "t", "coords": "x"},
    )
    with pytest.raises(InputError, match=r"site 'A' change.*moved="):
        read(content, **roles)
    table = read(content, moved=rule, **roles)
    assert (list(table.s), list(table.x)) == (list(sites), x)


def column(*cells, low=0.25, high=270.0):
    """Many ordinary values, and then these."""
    values = [*np.linspace(low, high, 100).round(2), *cells]
    return "t,v\n" + "".join(f"{k},{value}\n" for k, value in enumerate(values))


@pytest.mark.parametrize(
    ("content", "codes"),
    [
        (column(999), "999"),
        (column(99.9, high=12), "99.9"),
        (column(-99, low=-30, high=40), "-99"),
        (column(-999, 9999), "-999, 9999"),
    ],
)
def test_codes_near_a_wide_range_of_values(content, codes):
    with pytest.raises(InputError, match=rf"missing=\[{codes}\]"):
        read(content)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        column(999, high=850),
        column(99, high=60),
        column(-99, low=-95, high=-70),
        column(-1, -1, -1, low=-5),
    ],
)
def test_real_values_that_resemble_codes_are_read(content):
    assert read(content).v.notna().all()


def test_an_unusual_code_gives_a_warning():
    with pytest.warns(PystemWarning, match=r"missing=\[-200\].*taken as real"):
        assert read(column(-200, -200, -200)).v.min() == -200


def test_mixed_units():
    with pytest.raises(InputError, match="mixes the units 'km', 'm'"):
        read("t,v\n1,1.5 km\n2,300 m\n")


def test_one_station_under_two_spellings():
    with pytest.warns(PystemWarning, match="'007', '7' count as different sites"):
        read("s,t,v\n007,1,1\n7,2,1\n", site="s", time="t")
    with pytest.warns(PystemWarning, match="'Köln €', 'Koeln' count.*share a place"):
        read(csv().replace("Köln €,2005-01-09", "Koeln,2005-01-09"), **ROLES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("station,date\n", "no rows"),
        (csv(header=False), "no header"),
        (csv() + "A,2005-01-01,1,2,3,4,5\n", "Line 82 has 7 cells"),
        ('s,t,v\n"A,1,2\nB,1,3\nC,1,4\n', "Line 2 opens a quote"),
        (csv() + "007,,,,,1234\n", "no time.*line 82"),
        (csv().replace("2005-01-05", "2005-02-30"), "'2005-02-30' .line 4"),
        (csv().replace("007,2005-01-05", '"007,2005-01-05'), "Line 4.*[Qq]uote"),
        (gzip.compress(csv().encode())[:200], "damaged"),
        (b"\x89PNG\r\n\x1a\n\x00\x00" + bytes(range(256)), "binary"),
        (b"\xd0\xcf\x11\xe0", "damaged or has a password"),
        (b"PAR1 and no more", "damaged"),
    ],
)
def test_refusals(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_columns_that_are_not_asked_for_need_not_be_readable():
    content = "site,v,other\nA,1,<2\nB,2,3\n"
    assert list(read(content, columns=["v"]).columns) == ["site", "v"]
    with pytest.raises(InputError, match=r"no column 'othr'.*Did you mean 'other'"):
        read(content, columns=["othr"])


def test_size_limits(monkeypatch, tmp_path):
    with pytest.raises(TooLargeError, match="50,000 columns"):
        read("a," * 60_000 + "a\n" + "1," * 60_000 + "1\n")
    monkeypatch.setattr(file_bytes, "MAX_BYTES", 1000)
    (path := tmp_path / "data.csv").write_text(csv(), encoding="utf-8")
    for source in (path, io.BytesIO(gzip.compress(path.read_bytes()))):
        with pytest.raises(TooLargeError, match="limit"):
            read_table(source)
