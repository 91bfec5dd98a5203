"""Terms that formulaic alone would evaluate wrongly, and the advice for those it cannot."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose

import pystem
from pystem.data.formula import FormulaDesign
from pystem.errors import InputError, TooLargeError

KEYS = {"site": "site", "time": "t", "coords": ["x", "y"]}


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": list("abcd") * 15, "t": np.arange(15).repeat(4)})
    data["x"], data["y"] = np.tile([0.0, 30, 5, 60], 15), np.tile([0.0, 10, 50, 40], 15)
    data["north"] = 5_600_000 + rng.integers(0, 10**6, 60)
    return data.assign(w=rng.gamma(3, 1, 60), v=rng.normal(size=60), east=data.north[::-1].values)


@pytest.mark.parametrize(
    "term",
    [
        "I(north**3)",
        "I(north * north * east / 1e18)",
        "np.power(north, 3)",
        "center(north**3)",
        "poly(north, 4, raw=True)",
        "north:east:I(north + 1)",
        "I(north**2):I(east**2)",
    ],
)
def test_whole_numbers_do_not_wrap_round(rows, term):
    real = rows.astype({"north": float, "east": float})
    expected = model_matrix(term, real)
    for training in (rows, real):
        design = FormulaDesign(term, training)
        assert design.names == tuple(expected.columns)
        assert_allclose(design.training_matrix(), expected)
        assert_allclose(design.matrix(rows), expected)


@pytest.mark.parametrize("term", ["C(t * 2 % 3)", "I(t**2 & 1)", "w:C(site, contr.sum) + site"])
def test_whole_numbers_that_fit_stay_whole(rows, term):
    design, expected = FormulaDesign(term, rows), model_matrix(term, rows)
    assert design.names == tuple(expected.columns)
    assert list(design.terms)[1:] == [str(each) for each in expected.model_spec.terms][1:]
    assert_allclose(design.matrix(rows), expected)


@pytest.mark.parametrize("quoted", ["`{}`", "Q('{}')"])
@pytest.mark.parametrize("call", ["center({})", "scale({})", "bs({}, df=4)", "poly({}, 2)"])
def test_each_quoted_name_has_its_own_state(rows, quoted, call):
    rows = rows.assign(**{"t-1": rows.w, "t+1": 100 + rows.w**2, "u": 100 + rows.w**2})
    terms = [call.format(quoted.format(name)) for name in ("t-1", "t+1")]
    design = FormulaDesign(" + ".join(terms), rows)
    expected = model_matrix(f"{call.format('w')} + {call.format('u')}", rows)
    assert_allclose(design.matrix(rows.head(3)), expected.head(3))
    assert list(design.terms)[1:] == terms


def test_quoted_names_in_one_term_are_told_apart(rows):
    rows = rows.assign(**{"t-1": rows.w, "t+1": rows.v})
    assert_allclose(FormulaDesign("I(`t+1` - `t-1`)", rows).matrix(rows)[:, 1], rows.v - rows.w)


@pytest.mark.parametrize("spline", ["cr", "cc"])
def test_the_remedy_for_a_cubic_spline_works(rows, spline):
    with pytest.raises(InputError, match=f"{spline}.. the argument constraints='center'"):
        pystem.StemModel.from_formula(f"v ~ {spline}(w, df=4)", rows, **KEYS)
    formula = f"v ~ {spline}(w, df=4, constraints='center')"
    assert pystem.StemModel.from_formula(formula, rows, **KEYS).exog.shape[2] == 5


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("(1|site)", r"add Group\('site'\) to"),
        ("w + (1 + w | site)", r"Group\('site'\) and Group\('site', by='w'\)"),
        ("(0 + w || site)", r"add Group\('site', by='w'\) to"),
        ("as.factor(t)", r"Write C\(x\)"),
        ("factor(t)", r"Write C\(x\)"),
        ("sqrt(w)", r"Write np.sqrt"),
    ],
)
def test_r_terms_are_given_their_counterpart(rows, term, advice):
    with pytest.raises(InputError, match=advice):
        pystem.SpaceTimeModel.from_formula(f"v ~ {term}", rows, **KEYS)


def test_an_or_within_code_is_no_random_effect(rows):
    rows = rows.assign(a=rows.w > 3, b=rows.v > 0)
    assert_allclose(FormulaDesign("I(2 * (a | b))", rows).matrix(rows)[:, 1], 2 * (rows.a | rows.b))


@pytest.mark.parametrize("term", ["bs(np.log(w), df=5)", "cr(np.log(w), 4, extrapolation='raise')"])
def test_a_spline_counts_the_rows_beyond_its_range(rows, term):
    deeper = pd.DataFrame({"w": [3.0, 50, 60]})
    with pytest.raises(InputError, match=r"np.log\(w\).* 2 of 3 rows.*extrapolation='clip'"):
        FormulaDesign(term, rows).matrix(deeper)
    clipped = FormulaDesign("bs(np.log(w), df=5, extrapolation='clip')", rows)
    assert_allclose(clipped.matrix(deeper)[1], clipped.matrix(rows.nlargest(1, "w"))[0])


@pytest.mark.parametrize("term", ["C(k)", "name", "C(k % 50):C(k // 50)"])
def test_a_design_too_large_is_refused_before_it_is_made(term, monkeypatch):
    monkeypatch.setattr("pystem._memory.available_memory", lambda: 2**28)
    many = pd.DataFrame({"k": np.arange(20_000) % 2500})
    many["name"] = "s" + many.k.astype(str)
    with pytest.raises(TooLargeError, match=r"20,000 rows and about 2,501 columns.*Group"):
        FormulaDesign(term, many)
    assert len(FormulaDesign("C(k % 3)", many).names) == 3


@pytest.mark.parametrize("model", ["StemModel", "FieldModel", "SpaceTimeModel"])
def test_missing_and_subset_choose_rows(rows, model):
    def endog(data, **options):
        return getattr(pystem, model).from_formula("v ~ w", data, **KEYS, **options).endog

    holed = rows.assign(w=rows.w.mask(rows.index == 9))
    assert_allclose(endog(holed, missing="drop"), endog(rows.drop(9)))
    rows = rows.set_axis(pd.Index(rows.index + 100, name="id"))
    late = rows.t > 3
    for subset in (late, late[::-1], late.to_numpy(), rows.index[late]):
        assert_allclose(endog(rows, subset=subset), endog(rows[late]))
    with pytest.raises(InputError, match="subset must be"):
        endog(rows, subset=[True, False])
    with pytest.raises(InputError, match="missing must be"):
        endog(rows, missing="omit")
