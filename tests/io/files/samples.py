"""One small table, and the forms in which people save it."""

import bz2
import gzip
import io
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import xlwt
from numpy.testing import assert_allclose, assert_array_equal

from pystem.data.from_table import panel_from_table
from pystem.io.files.reading import read_table
from pystem.models.stem import StemModel

ROLES = {"site": "station", "time": "date", "coords": ["x", "y"]}
FORMULA = "pm10 ~ altitude"


def clean_table():
    rng = np.random.default_rng(1)
    stations = pd.DataFrame(
        {
            "station": ["007", "07", "Köln €", "NA", "Straße; 3, Süd"],
            "x": [0.25, 3.5, 1.75, 4.25, 2.5],
            "y": [1.5, 0.75, 3.25, 4.5, 2.25],
            "altitude": [12, 1450, 88, 300, 999],
        }
    )
    table = stations.merge(
        pd.DataFrame({"date": pd.date_range("2005-01-03", periods=16)}), how="cross"
    )
    table["pm10"] = (20 + np.tile(3 * rng.normal(size=16), 5) + rng.normal(size=80)).round(2)
    table.loc[[4, 37], "pm10"] = np.nan
    return table[["station", "date", "x", "y", "altitude", "pm10"]]


CLEAN = clean_table()
STATIONS = CLEAN.drop(columns=["date", "pm10"]).drop_duplicates()
WIDE = CLEAN.pivot(index="date", columns="station", values="pm10").reset_index()


def csv(table=CLEAN, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def binary(write, **options):
    buffer = io.BytesIO()
    write(buffer, index=False, **options)
    return buffer.getvalue()


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", text)
    return buffer.getvalue()


def xls(table=CLEAN, dates_1904=False, number_format="General"):
    book = xlwt.Workbook()
    book.dates_1904 = dates_1904
    sheet = book.add_sheet("data")
    date, number = (xlwt.easyxf(num_format_str=form) for form in ("DD.MM.YYYY", number_format))
    for line, row in enumerate([table.columns, *table.to_numpy()]):
        for column, value in enumerate(row):
            if not pd.isna(value):
                sheet.write(
                    line, column, value, date if isinstance(value, pd.Timestamp) else number
                )
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def read(content, **options):
    return read_table(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


FORMS = {
    "clean": csv,
    "byte-order mark": lambda: csv().encode("utf-8-sig"),
    "UTF-16": lambda: csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda: csv().encode("utf-16-be"),
    "CRLF": lambda: csv(lineterminator="\r\n"),
    "CR": lambda: csv(lineterminator="\r"),
    "gzip": lambda: gzip.compress(csv().encode()),
    "bzip2": lambda: bz2.compress(csv().encode()),
    "zip": lambda: zipped(csv()),
    "xlsx": lambda: binary(CLEAN.to_excel, startrow=2, startcol=1),
    "xls": xls,
    "xls with days since 1904": lambda: xls(dates_1904=True),
    "ods": lambda: binary(CLEAN.to_excel, engine="odf", startrow=2, startcol=1),
    "parquet": lambda: binary(CLEAN.to_parquet),
    "semicolons and decimal commas": lambda: csv(sep=";", decimal=","),
    "quoted decimal commas": lambda: csv(decimal=","),
    "thousands": lambda: csv(sep=";", decimal=",").replace(";1450;", ";1.450;"),
    "declared delimiter": lambda: "sep=|\n" + csv(sep="|"),
    "spaces": lambda: csv(sep=" ", na_rep="NA"),
    "title": lambda: "PM10, daily means, 2005\nSource:,Agency\n\n" + csv(),
    "padded title": lambda: "Report;;;;;\n;;;;;\n" + csv(sep=";"),
    "blank rows": lambda: csv().replace("\nNA,", "\n\n,,,,,\nNA,") + "\n\n",
    "trailing delimiters": lambda: csv().replace("\n", ",\n"),
    "units in the cells": lambda: csv(CLEAN.assign(altitude=CLEAN.altitude.map("{} m".format))),
    "other spaces and accents": lambda: csv().replace("Köln €", "Ko\u0308ln\u00a0€", 3),
    "full-width digits": lambda: csv().replace(",88,", ",８８,"),
    "all quoted": lambda: csv(quoting=1),
    "row numbers": lambda: csv(index=True),
    "joined files": lambda: csv(CLEAN[:30]) + csv(CLEAN[30:]),
    "untidy names": lambda: csv(header=[" Station", "DATE ", "X", "Y", "Altitude (m)", "PM 10"]),
    "padded cells": lambda: csv(sep="\t").replace("\t", " \t "),
    **{
        f"missing as {word}": lambda word=word: csv(na_rep=word)
        for word in ("NA", "n/a", "NULL", "-", "#N/A", "NaN", ".")
    },
    **{
        f"dates as {form}": lambda form=form: csv(date_format=form)
        for form in (
            *("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%d.%m.%y"),
            *("%m/%d/%y", "%B %d, %Y", "%a, %d %b %Y", "%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p"),
            *("%m.%d.%Y", "%d%b%Y:%H:%M:%S", "%Y年%m月%d日"),
        )
    },
}


@cache
def clean_fit():
    return StemModel.from_formula(FORMULA, CLEAN, **ROLES).fit(progress=False)


def assert_like_clean(table, refit=True):
    found, expected = (panel_from_table(FORMULA, data, **ROLES) for data in (table, CLEAN))
    assert list(found.sites) == list(expected.sites)
    assert list(found.times.index) == list(expected.times.index)
    for name in ("endog", "exog", "coords"):
        assert_array_equal(getattr(found, name), getattr(expected, name))
    if refit:
        fit = StemModel.from_formula(FORMULA, table, **ROLES).fit(progress=False)
        assert_allclose(fit.params, clean_fit().params, rtol=1e-10)
