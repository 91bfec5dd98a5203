import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal

from pystem.data.formula import FormulaDesign
from pystem.data.from_table import panel_from_table
from pystem.errors import InputError


@pytest.mark.parametrize(
    "formula",
    [
        "pm ~ 1",
        "pm ~ 0 + wind",
        "np.log1p(pm) ~ np.sqrt(wind) + altitude",
        "I(pm / 2) ~ wind * kind",
        "scale(pm) ~ center(wind) + poly(altitude, 2) + bs(sun, df=4)",
        "pm ~ C(kind, contr.sum) + I(date.dt.day)",
    ],
)
def test_new_rows_get_the_coding_that_formulaic_gives_the_whole_table(table, formula):
    expected = model_matrix(formula, table)
    design = FormulaDesign(formula, table)
    assert design.names == tuple(expected.rhs.columns)
    assert design.response_name == expected.lhs.columns[0]
    assert_allclose(design.training_matrix(), expected.rhs)
    assert_allclose(design.matrix(table.iloc[[5, 1]]), expected.rhs.iloc[[5, 1]])
    assert_allclose(design.response(table.iloc[[5, 1]]), expected.lhs.iloc[[5, 1], 0])


@pytest.mark.parametrize("formula", ["wind + sun", "center(wind) + kind"])
def test_incomplete_rows_stay_as_nan(table, formula):
    table.loc[3, "wind"] = np.nan
    matrix = FormulaDesign(formula, table).matrix(table)
    assert_array_equal(np.isnan(matrix).all(axis=1), table.index == 3)
    assert np.isfinite(np.delete(matrix, 3, axis=0)).all()


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_one_known_level_then_an_unseen_one(table, dtype):
    design = FormulaDesign("kind", table.astype({"kind": dtype}))
    assert design.names == ("Intercept", "kind[T.rural]", "kind[T.urban]")
    assert_array_equal(design.matrix(pd.DataFrame({"kind": ["urban"]}, dtype=dtype)), [[1, 0, 1]])
    with pytest.raises(InputError, match=r"'forest'.*has not seen"):
        design.matrix(pd.DataFrame({"kind": ["forest"]}, dtype=dtype))


def test_odd_column_names_and_types(table):
    table["wind.speed"], table["max temp"] = table.wind, table.sun.astype("Float64")
    table["small"] = np.int8(100)
    design = FormulaDesign("`wind.speed` + np.exp(`max temp`) + I(small**2) + Q('sun')", table)
    assert set(design.variables) == {"wind.speed", "max temp", "small", "sun"}
    expected = [1, table.wind[0], np.exp(table.sun[0]), 10_000, table.sun[0]]
    assert_allclose(design.matrix(table)[0], expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(wind - wind.mean())",
        "I(date.dt.day - date.dt.day.min())",  # A sorted table's first row holds the minimum.
        "I(date == date.max())",
        "I(wind > wind.quantile(0.95))",
        "np.minimum(wind, wind.quantile(0.95))",
        "kind:I(x / x.max())",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused_on_new_data(table, term):
    design = FormulaDesign(term, table)
    assert_allclose(design.training_matrix(), model_matrix(term, table, na_action="ignore"))
    with pytest.raises(InputError, match=r"other rows.*center"):
        design.matrix(table.head(2))


def test_a_response_that_depends_on_other_rows_is_refused_on_new_data(table):
    design = FormulaDesign("I(pm / pm.max()) ~ 1", table)
    with pytest.raises(InputError, match=r"The response.*other rows"):
        design.response(table.head(2))
    assert_allclose(design.response(design.training), table.pm / table.pm.max())


@pytest.mark.parametrize("name", ["zone", "zone (id)"])
def test_numbers_as_text_are_a_factor_only_when_declared(name):
    data = pd.DataFrame({name: list("12345")})
    with pytest.raises(InputError, match="numbers written as text") as refusal:
        FormulaDesign(f"`{name}`", data)
    advised = re.search(r"write (.*) in the formula", str(refusal.value))[1]
    for formula in (advised, f"C(Q('{name}'))"):
        assert len(FormulaDesign(formula, data).names) == 5


def test_a_table_named_after_its_response_does_not_hide_the_column(table):
    data = table.rename(columns={"pm": "PM", "sun": "K"})
    context = {"pm": data, "k": 3}
    panel = panel_from_table("pm ~ I(k * wind)", data, site="station", time="date", context=context)
    assert_allclose(panel.endog.ravel(), table.pm)
    assert_allclose(panel.exog[:, :, 1].ravel(), 3 * table.wind)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("pm ~ Altitude", "Did you mean 'altitude'"),
        ("pm ~ scale", "no column 'scale'"),
        ("pm ~ wind +* sun", "cannot be used"),
        ("pm + sun ~ wind", "one response"),
        ("pm ~ wind | sun", "one response"),
        ("pm ~ np.nothing(wind)", "cannot be used"),
        ("pm ~ date", r"write I\(date.dt.year \+"),
        ("pm ~ I(altitude^2)", r"Write I\(altitude \*\* 2\)"),
        ("pm ~ I(wind^(1/2))", "not a power"),
        ("pm ~ . - x", "Name the covariates"),
    ],
)
def test_refusals(table, formula, message):
    with pytest.raises(InputError, match=message):
        FormulaDesign(formula, table)


def test_callers_functions_survive_pickling_into_a_new_process(table):
    context = {"half": lambda v: v / 2, "shift": 3, "numpy": np, "unused": sys.stdout}
    design = FormulaDesign("half(wind + shift) + center(numpy.exp(sun))", table, context)
    assert set(design.context) == {"half", "shift", "numpy"}
    assert list(design.training) == ["wind", "sun"]
    code = "import pickle, sys; d = pickle.load(sys.stdin.buffer); print(*d.matrix(d.training)[7])"
    run = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(design), capture_output=True, check=True
    )
    expected = [1, (table.wind[7] + 3) / 2, np.exp(table.sun[7]) - np.exp(table.sun).mean()]
    assert_allclose([float(word) for word in run.stdout.split()], expected)


@pytest.mark.parametrize(("name", "written"), [("PM µg/m³", "`PM µg/m³`"), ("pm_µg", "pm_µg")])
def test_a_name_that_python_would_rewrite(table, name, written):
    data = table.rename(columns={"pm": name})
    panel = panel_from_table(f"wind ~ np.log({written})", data, site="station", time="date")
    assert_allclose(panel.exog[:, :, 1].ravel(), np.log(table.pm))
    assert_allclose(panel.new_covariates(data, 0)[:, 1], np.log(table.pm))


def test_a_variable_hides_a_built_in_name_only_where_it_is_not_called(table):
    design = FormulaDesign("C(kind) + I(wind * scale)", table, {"C": {}, "scale": 2})
    assert design.context == {"scale": 2}
    assert_allclose(design.training_matrix()[:, -1], 2 * table.wind)
