import io
import warnings
from contextlib import suppress
from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pystem.data.from_table import panel_from_table
from pystem.errors import InputError, PystemError, PystemWarning
from pystem.io.files import delimited
from pystem.io.files.formats import open_table
from pystem.io.files.layout import FileLayout
from tests.io.files.samples import (
    CLEAN,
    FORMS,
    FORMULA,
    ROLES,
    STATIONS,
    WIDE,
    csv,
    read,
)


def result_or_our_error(content, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PystemWarning)
        try:
            table = read(content, **options)
            assert len(table)
            panel_from_table(FORMULA, table, **ROLES)
        except PystemError:
            pass


PIECES = st.sampled_from(
    [*',;\t\n\r" .-:/<#0189eT', "", "NA", "-999", "1e999", "2005", "24:00", "+01:00", "é", "٣", "²"]
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={name: st.just(value) for name, value in ROLES.items()}
    | {
        "value": st.just("pm10"),
        "stations": st.just(STATIONS),
        "columns": st.just(["pm10", "altitude"]),
        "timezone": st.just("Europe/Berlin"),
        "moved": st.sampled_from(["split", "mean"]),
        "censored": st.just("half"),
        "dayfirst": st.booleans(),
    },
)


@settings(max_examples=100)
@given(
    st.sampled_from([csv(CLEAN[::13]), csv(WIDE[:3], sep=";", date_format="%d/%m/%y %H:%M")]),
    st.lists(st.tuples(st.integers(0, 300), st.integers(0, 9), PIECES), max_size=4),
    OPTIONS,
)
def test_edited_text_gives_a_table_or_one_of_our_errors(text, edits, options):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    result_or_our_error(text, **options)


@given(
    st.sampled_from(["xlsx", "xls", "ods", "parquet", "gzip", "zip", "UTF-16"]),
    st.floats(0, 1),
    st.binary(),
)
def test_damaged_files_give_a_table_or_one_of_our_errors(form, where, noise):
    content = FORMS[form]()
    start = int(where * len(content))
    result_or_our_error(content[:start] + noise + content[start + len(noise) :])
    result_or_our_error(content[:start])


@settings(max_examples=100)
@given(
    st.sampled_from([csv(CLEAN[::9]), csv(CLEAN[::9], sep="\t", quoting=1, lineterminator="\r\n")]),
    st.lists(st.tuples(st.integers(30, 400), st.integers(0, 30), PIECES), max_size=2),
)
def test_the_quick_parser_agrees_with_the_careful_one(text, edits):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]

    def outcome():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                table = (
                    open_table(io.StringIO(text), FileLayout())
                    .cells.map(str.strip)
                    .to_dict("split")
                )
            except InputError as error:
                table = str(error)
        return table, [str(each.message) for each in caught]

    quick = outcome()
    with mock.patch.object(delimited, "full_rows", return_value=None):
        assert outcome() == quick


def test_only_odd_lines_are_left_to_the_careful_parser():
    text = csv(CLEAN[:2]) + "\n,,,,,\n" + csv(CLEAN[2:], lineterminator="\r\n") + "A note\n"
    table, chunks, _ = delimited.text_table(iter([text.encode()]), FileLayout())
    with mock.patch.object(table, "cells", wraps=table.cells) as careful:
        full, rest = chunks
    assert list(full.index) == [2, 3, *range(7, 85)]
    assert (careful.call_count, len(rest)) == (1, 0)


@given(
    st.lists(st.integers(-(10**9), 10**9).map(lambda n: (10 * n + 1) / 1000), min_size=1),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
)
def test_numbers_come_back_in_any_notation(values, marks):
    notation = str.maketrans(dict(zip(",.", marks, strict=True)))
    rows = [f"{k}\t{value:,.3f}".translate(notation) for k, value in enumerate(values)]
    content = "\n".join(["t\tv", *rows])
    assert_array_equal(read(content, decimal=marks[1]).v, values)
    with suppress(InputError):  # Unaided, it may ask; it must not misread.
        assert_array_equal(read(content).v, values)
