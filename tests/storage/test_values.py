"""Every type of column and of option that a file can hold."""

import dataclasses
import datetime
import decimal
import uuid

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import pystem
from pystem.io.archive import read_archive, write_archive
from pystem.papers.dstm.by_time import ByTime
from pystem.storage.forms import Supplied
from pystem.storage.times import read_frequency, write_frequency
from pystem.storage.values import TAGS, decode, encode
from tests.storage.cases import assert_identical, made

# A file keeps its unit, while pandas' default differs between releases.
DAYS = pd.to_datetime(["2020-10-24", None, "2020-10-26"]).as_unit("us")
COLUMNS = [
    pd.Series(["007", None, "=1+1"]),
    pd.Series(["a", None, "b"], dtype="string"),
    pd.Series(["a", np.nan, 2, (1, "x"), b"\xff", decimal.Decimal("1.10"), uuid.UUID(int=5)]),
    pd.Series([datetime.date(2020, 1, 2), datetime.time(3, 4), pd.Period("2020Q1"), DAYS[0]]),
    pd.Series([2**62 + 1, None], dtype="Int64"),
    pd.Series([True, None], dtype="boolean"),
    pd.Series([0.1, np.inf], dtype=np.float32),
    pd.Series(pd.cut([1, 5, np.nan], [0, 2, 6])),
    pd.Series(pd.Categorical(["b", None], ["c", "b"], ordered=True)),
    pd.Series(DAYS.as_unit("ns")),
    pd.Series(DAYS.tz_localize("Europe/Berlin")),
    pd.Series(DAYS.tz_localize("UTC")),
    pd.Series(DAYS.tz_localize("-03:30")),
    pd.Series(DAYS.to_period("W-WED")),
    pd.Series(DAYS - DAYS[0]),
    pd.Series([], dtype=object),
]
OPTIONS = [
    {"type": "panel", "$array": (1, [2.5, None]), "correlation": pystem.Matern(2)},
    {1: "a", (2, "b"): {3, 4}},
    np.array([["a", None], ["b", 1]], dtype=object)[:, :1],
    np.array(["2020-01-01"], "M8[s]"),
    np.zeros(()),
    pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["x", None]),
    pd.NA,
    [pd.Timedelta(1, "h"), pd.Interval(1, 2)],
    pd.date_range("2020", periods=3, unit="us"),
]


def through_a_file(value, folder):
    write_archive(folder / "value", "test", 1, encode({"value": value}))
    return decode(read_archive(folder / "value", {"test": 1}).content, Supplied())["value"]


@pytest.mark.parametrize("column", COLUMNS, ids=lambda column: str(column.dtype))
def test_columns_keep_their_type(column, tmp_path):
    frame = pd.concat([column, column], axis=1, keys=["type", "type"])
    for value in (column, frame, pd.Index(column, name=("a", 1))):
        assert_identical(through_a_file(value, tmp_path), value)


@pytest.mark.parametrize("value", OPTIONS, ids=lambda value: type(value).__name__)
def test_options_keep_their_type(value, tmp_path):
    assert_identical(through_a_file(value, tmp_path), value)


def test_other_spellings_keep_their_meaning(tmp_path):
    zone = through_a_file(tz.gettz("America/New_York"), tmp_path)
    assert_identical(DAYS.tz_localize(zone), DAYS.tz_localize("America/New_York"))
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"a": [1, 2], "b": ["x", "y"], "c": DAYS[::2], "d": [True, False]})
    found = through_a_file(frame.convert_dtypes(dtype_backend="pyarrow"), tmp_path)
    assert found.to_dict() == frame.to_dict()


@pytest.mark.parametrize("name", ["PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64"])
def test_a_generator_continues_its_stream(name, tmp_path):
    rng = np.random.Generator(getattr(np.random, name)(1))
    rng.integers(5, size=3, dtype=np.uint32)
    np.testing.assert_array_equal(through_a_file(rng, tmp_path).random(5), rng.random(5))


@pytest.mark.parametrize(
    ("alias", "unit", "multiple", "ends"),
    [
        ("Y-JUN", "year", 1, 6),
        ("Q-NOV", "quarter", 1, 11),
        ("2M", "month", 2, None),
        ("W-THU", "week", 1, 3),
        ("D", "day", 1, None),
        ("6h", "hour", 6, None),
        ("15min", "minute", 15, None),
        ("ms", "millisecond", 1, None),
    ],
)
def test_periods_are_stored_in_our_own_terms(alias, unit, multiple, ends):
    frequency = {"unit": unit, "multiple": multiple, "ends": ends}
    assert (write_frequency(alias), read_frequency(frequency)) == (frequency, alias)
    stored = encode({"value": pd.period_range("1970-01-01", periods=2, freq=alias).array})
    assert stored["value"]["ticks"].tolist() == [0, multiple]


def test_no_field_of_an_option_is_forgotten():
    basis = made("dstm_moments").model._spec.rebuilder.learned_options()["basis"]
    instrument = pystem.Instrument(["a"])
    options = [pystem.EOF(1), pystem.Polynomial(1), pystem.Matern(1), ByTime(np.ones(1))]
    for value in [*options, instrument, basis, basis.rule]:
        stored = next(form for form in TAGS.values() if form.accepts is type(value)).write(value)
        assert stored.keys() == {field.name for field in dataclasses.fields(value)}
