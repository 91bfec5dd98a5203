"""`lag(x, k)` against the same model with the lag computed by pandas."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.cli import main
from pystem.errors import InputError, PystemWarning
from pystem.parts import Field, Nugget

KEYS = {"site": "site", "time": "t", "coords": ["x", "y"]}
LAGGED, BY_HAND = "v ~ lag(w) + np.log(lag(w, k=2))", "v ~ w1 + np.log(w2)"
RAW = ["site", "t", "x", "y", "w", "v"]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": list("abcde") * 16, "t": np.arange(16).repeat(5)})
    data["x"], data["y"] = np.tile([0.0, 30, 5, 60, 20], 16), np.tile([0.0, 10, 50, 40, 25], 16)
    data = data.assign(w=rng.gamma(3, 1, 80), kind=rng.choice(["p", "q"], 80))
    by_site = data.groupby("site")
    data = data.assign(w1=by_site.w.shift(1), w2=by_site.w.shift(2), kind1=by_site.kind.shift(1))
    data["v"] = data.w1.fillna(3) + rng.normal(size=80)
    return data.assign(v1=data.groupby("site").v.shift(1)).sample(frac=1, random_state=0)


def build(formula, data, **options):
    parts = [Field("ar1"), Nugget()]
    return pystem.SpaceTimeModel.from_formula(formula, data, **KEYS, parts=parts, **options)


def pair(data, lagged=LAGGED, by_hand=BY_HAND):
    """Both models at the same parameters."""
    theirs = build(by_hand, data, missing="drop")
    params = np.asarray(theirs.start_params)
    return build(lagged, data[[*RAW, "kind"]]).smooth(params), theirs.smooth(params)


@pytest.mark.parametrize(
    ("lagged", "by_hand"),
    [
        (LAGGED, BY_HAND),
        ("v ~ lag(np.log(w), 2) + w", "v ~ np.log(w2) + w"),
        ("v ~ center(lag(lag(`w`)))", "v ~ center(w2)"),
        ("v ~ I(w - lag(w)) + lag(kind)", "v ~ I(w - w1) + kind1"),
        ("v ~ lag(v)", "v ~ v1"),
        ("v ~ w + offset(lag(w))", "v ~ w + offset(w1)"),
    ],
)
def test_a_lag_is_the_sites_own_earlier_value(rows, lagged, by_hand, tmp_path):
    ours, theirs = pair(rows, lagged, by_hand)
    assert_allclose(ours.model.endog, theirs.model.endog)
    assert_allclose(ours.llf, theirs.llf)
    pystem.save(pair(rows[rows.t < 13], lagged, by_hand)[0], tmp_path / "a.pystem")
    later = pystem.load(tmp_path / "a.pystem").append(rows.loc[rows.t >= 13, [*RAW, "kind"]])
    assert_allclose(later.model.endog, theirs.model.endog)
    if "center" not in lagged:
        assert_allclose(later.model.loglike(np.asarray(theirs.params)), theirs.llf)


def test_terms_keep_their_names(rows):
    ours = pickle.loads(pickle.dumps(pair(rows)[0]))
    assert list(ours.params.index[:3]) == ["Intercept", "lag(w)", "np.log(lag(w, k=2))"]


def test_an_absent_row_is_not_skipped_and_may_come_late(rows):
    absent = (rows.site == "b") & (rows.t == 7)
    with pytest.warns(PystemWarning, match=r"1 observed value.*gaps.*site 'b', t [89]"):
        model = build(LAGGED, rows.loc[~absent, RAW])
    assert np.isnan(model.endog[7:10, 1]).all()
    whole = pair(rows)[1]
    late = model.smooth(np.asarray(whole.params)).append(rows.loc[absent, RAW], replace=True)
    assert_allclose(late.llf, whole.llf)


def test_a_revised_covariate_reaches_the_later_cells(rows):
    cell = (rows.site == "b") & (rows.t == 7)
    revised = rows[RAW].assign(w=rows.w.mask(cell, 9.0))
    ours = pair(rows)[0]
    expected = build(LAGGED, revised).loglike(np.asarray(ours.params))
    assert_allclose(ours.append(revised[cell], replace=True).llf, expected)


def test_extending_day_by_day_remembers_the_lags(rows):
    ours, theirs = pair(rows[rows.t < 13])
    for t in (13, 14, 15):
        ours, theirs = ours.extend(rows.loc[rows.t == t, RAW]), theirs.extend(rows[rows.t == t])
        assert_allclose(ours.llf, theirs.llf)


def test_a_forecast_goes_as_far_as_its_lags_are_known(rows):
    ours, theirs = pair(rows[rows.t < 13])
    future = rows[rows.t >= 13].drop(columns="v")
    assert_allclose(ours.forecast(1), theirs.forecast(1, exog=future))
    with pytest.raises(InputError, match=r"t 14, lag\(w\), but 'w' is unknown there 1 step"):
        ours.forecast(2)
    given = future.loc[future.t < 15, ["site", "t", "w"]]
    assert_allclose(ours.forecast(3, exog=given), theirs.forecast(3, exog=future))


def test_kriging_takes_lags_from_the_place_itself(rows):
    ours, theirs = pair(rows[rows.site != "e"])
    new = rows[rows.site == "e"]
    expected = theirs.krige(new.dropna())["mean"]
    with pytest.warns(PystemWarning, match="2 row.* get no prediction"):
        assert_allclose(ours.krige(new[["t", "x", "y", "w"]])["mean"], expected)
    named = new.dropna().rename(columns={"w1": "lag(w)", "w2": "lag(w, 2)"})
    assert_allclose(ours.krige(named.drop(columns="w"))["mean"], expected)
    own = rows[rows.site == "b"].dropna().sort_values("t")
    for place in ({"site": ["b"]}, {"x": [30.0], "y": [10.0]}):
        assert_allclose(ours.krige(place)["mean"], theirs.krige(own)["mean"])
    with pytest.raises(InputError, match=r"needs lag\(w\), but 'w' is unknown"):
        ours.krige({"x": [1.0], "y": [2.0], "w": [3.0]}, times=5)


def test_a_column_that_follows_the_time_has_lags_everywhere(rows):
    rows = rows.assign(w=1 + rows.t % 3, w1=1.0 + (rows.t - 1) % 3)
    rows = rows[(rows.site != "b") | (rows.t != 7)]
    ours, theirs = pair(rows.assign(w1=rows.w1.mask(rows.t == 0)), "v ~ lag(w)", "v ~ w1")
    place = {"x": [1.0], "y": [2.0]}
    assert_allclose(ours.krige(place, times=8)["mean"], theirs.krige(place, times=8)["mean"])


def test_folds_keep_the_lags_and_never_leak_the_response(rows):
    ours, theirs = pair(rows, "v ~ center(lag(w))", "v ~ center(w1)")
    found, expected = (each.cross_validate("site", 2, rng=0).predictions for each in (ours, theirs))
    assert_allclose(found["mean"], expected["mean"], 1e-6)
    with pytest.raises(pystem.errors.PystemError, match="would leak"):
        pair(rows, "v ~ lag(v)", "v ~ v1")[0].cross_validate("site", 2, rng=0)


def test_the_commands_make_the_lags(rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ours, theirs = pair(rows[(rows.t < 15) & (rows.site != "e")])
    pystem.save(ours, "a.pystem")
    today = rows[(rows.t == 15) & (rows.site != "e")]
    today[RAW].to_csv("today.csv", index=False)
    assert main(["update", "a.pystem", "today.csv"]) == 0
    assert_allclose(pystem.load("a.pystem").llf, theirs.append(today).llf)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("v ~ lag(w, 0.5)", "whole number of time steps"),
        ("I(v - lag(v)) ~ 1", "response .* has a lag"),
        ("v ~ lag(wind)", "no column 'wind'"),
    ],
)
def test_a_lag_without_meaning_is_refused(rows, formula, message):
    with pytest.raises(InputError, match=message):
        build(formula, rows)


@pytest.mark.parametrize(("name", "llf"), [("lag", -29.6091795), ("wrapped", -29.8630269)])
def test_a_fit_stored_with_a_wrong_coding_opens_as_it_was(name, llf):
    path = Path(__file__).parents[1] / f"storage/fixtures/literal/{name}.pystem"
    with pytest.warns(PystemWarning, match="Fit the model again"):
        assert pystem.load(path).llf == pytest.approx(llf)
