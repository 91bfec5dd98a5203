"""`effect` against the mixed model's equations, and `plot_effects`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.spatial.distance import cdist

import pystem
from pystem.data.splines import Spline
from pystem.errors import InputError
from pystem.parts import Common, Field, Group, Nugget
from tests.models.spacetime.test_smooths import LAYOUT, SITES, TIMES, model, table  # noqa: F401

FIGURES = ["mean", "mean_se"]
# ruff: noqa: F811


def mixed(y, fixed, random, prior, noise, rows):
    """The mean and error of `rows` times the coefficients, with a flat prior on the fixed ones."""
    columns = np.hstack([fixed, random])
    precision = columns.T @ columns / noise
    precision[fixed.shape[1] :, fixed.shape[1] :] += np.linalg.inv(prior)
    cov = np.linalg.inv(precision)
    mean = rows @ cov @ columns.T @ y / noise
    return np.column_stack([mean, np.sqrt(np.einsum("ia,ab,ib->i", rows, cov, rows))])


def test_a_smooth_is_that_of_the_mixed_model(table):
    results = model("y ~ wind + s(np.log(x), k=6)", table).fit(cov_type="average")
    x, values = np.log(table["x"].to_numpy()), np.array([0.1, 2, 5, 30])
    spline, at = Spline(x, 6), np.log(values)
    fixed = np.column_stack([table["wind"], spline.unpenalised(x)])
    rows = np.column_stack([np.zeros((4, 2)), at - x.mean(), spline.penalised(at)])
    var, noise = results.params.iloc[-2:]
    expected = mixed(table["y"], fixed, spline.penalised(x), var * np.eye(4), noise, rows)
    for name in ("s(np.log(x))", "s(np.log(x),k=6)", "x"):
        found = results.effect(name, values)
        assert found["x"].tolist() == values.tolist()
        np.testing.assert_allclose(found[FIGURES], expected, 1e-6)


def test_plain_terms_have_the_intervals_of_least_squares(table):
    formula = "y ~ x + I(x**2) + gear + wind:hour"
    results, ols = model(formula, table).fit(reml=True), smf.ols(formula, table).fit()
    design = pd.DataFrame(ols.model.exog, columns=ols.params.index)
    cases = {
        "x": ([1.0, 4.0], {"x": [1, 4], "I(x ** 2)": [1, 16]}),
        "gear": (["a", "c"], {"gear[T.b]": [0, 0], "gear[T.c]": [0, 1]}),
        "wind:hour": ({"wind": [1, 2], "hour": [3, 4]}, {"wind:hour": [3, 8]}),
    }
    for term, (values, rows) in cases.items():
        contrasts = (pd.DataFrame(rows) - design.mean())[design.columns].fillna(0)
        found = results.effect(term, values, alpha=0.1)[["mean_ci_lower", "mean_ci_upper"]]
        np.testing.assert_allclose(found, ols.t_test(contrasts.to_numpy()).conf_int(0.1), atol=2e-4)


def test_the_original_scale_has_the_other_terms_at_their_means(table):
    results = model("count ~ wind + s(x, k=5)", table, family="poisson").fit()
    found = results.effect("s(x)", [1, 4], "original")
    rows = table[:2].assign(x=[1, 4], wind=table["wind"].mean())
    expected = results.krige(rows, scale="original")
    np.testing.assert_allclose(found.iloc[:, 1:], expected[found.columns[1:]], 1e-6)


def test_a_slope_that_varies_is_whole_and_has_its_error(table):
    parts = {"slope": Field("permanent", by="scale(wind)"), "nugget": Nugget()}
    built = model("y ~ wind + x", table, parts=parts)
    with built.fix_params({"slope.var": 0.05, "slope.range": 30.0, "nugget.var": 0.4}):
        results = built.fit(cov_type="average")
    grid = pd.DataFrame({"east": [10.0, 50.0], "north": [20.0, 70.0]})
    places = np.vstack([table[["east", "north"]][:SITES], grid])
    wind = table["wind"].to_numpy()
    random = np.eye(len(places))[table["site"]] * ((wind - wind.mean()) / wind.std(ddof=1))[:, None]
    fixed = np.column_stack([np.ones(len(wind)), wind, table["x"]])
    rows = np.hstack([np.tile([0, 1, 0], (len(places), 1)), np.eye(len(places)) / wind.std(ddof=1)])
    expected = mixed(
        table["y"], fixed, random, 0.05 * np.exp(-cdist(places, places) / 30), 0.4, rows
    )
    for name in ("wind", "slope"):
        found = pd.concat([results.effect(name), results.effect(name, grid)])
        np.testing.assert_allclose(found[FIGURES], expected, 1e-6)
    assert len(results.plot_map(results.effect("wind", grid)).axes) == 2
    assert results.effect("wind", [0, 1])["mean"].diff()[1] == pytest.approx(results.params["wind"])


@pytest.mark.parametrize(
    ("terms", "parts", "term", "labels"),
    [
        ("wind", [Common("ar1", by="center(wind)")], "wind", ["date"]),
        ("wind", [Group("boat", by="wind")], "wind", ["boat"]),
        ("wind", [Field("ar1", by="wind")], "wind", ["site", "east", "north", "date"]),
        ("1", [Group("boat", by="wind")], "wind", ["boat"]),
        ("wind + s(hour, by=wind, k=5)", [], "s(hour):wind", ["hour"]),
        ("s(hour, by=wind, cyclic=24)", [], "s(hour):wind", ["hour"]),
    ],
)
def test_a_slope_is_the_change_of_the_signal(table, terms, parts, term, labels):
    built = model(f"y ~ {terms}", table, parts=[*parts, Nugget()])
    results = built.smooth(built.start_params)
    found = results.effect(term)
    assert list(found.columns[:-4]) == labels
    rows = table.iloc[[0] * len(found)].assign(**{name: found[name].array for name in labels})
    low, high = (results.krige(rows.assign(wind=wind))["mean"].to_numpy() for wind in (0, 1))
    np.testing.assert_allclose(found["mean"], high - low, atol=1e-9)


def test_several_responses_have_their_own_terms(table):
    formulas = ["y ~ s(x, k=5)", "count ~ s(boat) + s(hour, k=5)"]
    both = model(formulas, table, parts=[Nugget(responses="y"), Nugget(responses="count")]).fit()
    alone = model(formulas[1], table).fit()
    for term in ("s(boat)", "s(hour)"):
        found = both.effect(term, response="count")
        np.testing.assert_allclose(found[FIGURES], alone.effect(term)[FIGURES], atol=5e-3)
    with pytest.raises(InputError, match=r"It has 's\(x\)'"):
        both.effect("s(hour)", response="y")


def test_a_model_of_arrays_has_effects(table):
    exog = np.stack([np.ones(len(table)), table["x"]], axis=1).reshape(TIMES, SITES, 2)
    endog, coords = table["y"].to_numpy().reshape(TIMES, SITES), table[["east", "north"]][:SITES]
    results = pystem.SpaceTimeModel(endog, exog, coords=coords, parts=[Nugget()]).fit()
    name = results.model.param_names[1]
    expected = model("y ~ x", table).fit().effect("x", [1, 2])
    np.testing.assert_allclose(results.effect(name, [1, 2])[FIGURES], expected[FIGURES])


def test_each_term_has_a_panel(table):
    terms = "gear + wind + s(x, by=gear, k=5) + s(date.dt.day, k=4) + s(boat) + C(date.dt.day > 8)"
    built = model(f"y ~ {terms}", table, parts=[Field("permanent", by="wind"), Nugget()])
    results = built.smooth(built.start_params)
    figure = results.plot_effects()
    assert [ax.get_title() for ax in figure.axes if ax.get_title()] == [
        *("gear", "wind", "C(date.dt.day > 8)", "s(x):gear", "s(date.dt.day)", "s(boat)"),
        "Slope on wind",
    ]
    curves = results.effect("s(x):gear")
    for line, (_, own) in zip(figure.axes[3].lines, curves.groupby("gear"), strict=False):
        np.testing.assert_allclose(line.get_xydata(), own[["x", "mean"]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("depth",), "no term 'depth'"),
        (("s(np.log(x))", [-1]), "not finite at"),
        (("gear", ["z"]), "has the levels"),
        (("wind", None, "original"), "fitted scale only"),
    ],
)
def test_mistakes_are_named(table, arguments, message):
    built = model("y ~ s(np.log(x)) + gear", table, parts=[Group("boat", by="wind"), Nugget()])
    with pytest.raises(InputError, match=message):
        built.smooth(built.start_params).effect(*arguments)
