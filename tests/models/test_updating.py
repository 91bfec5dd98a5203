"""`append` and `extend` with new stations, absent stations and revised values."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pystem
from pystem.errors import InputError
from pystem.parts import Common, Field, Group, Latent, Nugget, Site
from tests.models.stem_cases import KEYS, long_table, network

DAYS = pd.date_range("2020-01-01", periods=20)
PLACES = pd.DataFrame({"east": [20.0, 70], "north": [40.0, 10], "wind": 0.5, "height": 0.2})
STEM = {"initial_cov": 1}
PARTS = [
    Field("ar1"),
    Site("permanent"),
    Common("ar1", by="height"),
    Common(by="wind"),
    Group("crew"),
    Nugget(per="kind"),
]
MODELS = {
    "stem": (pystem.StemModel, STEM),
    "stem with loadings": (pystem.StemModel, STEM | {"loadings": "1 + height"}),
    "field": (pystem.FieldModel, {}),
    "field from zero": (pystem.FieldModel, {"start": "zero"}),
    "field with sources": (pystem.FieldModel, {"source": "kind", "reference": "a"}),
    "dstm": (pystem.DSTM, STEM | {"basis": "1 + height", "fine_var": 0.1}),
    "spacetime": (pystem.SpaceTimeModel, {"parts": PARTS}),
}


@pytest.fixture(scope="module")
def final():
    """The network in the end: s02 opened on day 17, and s04 was silent from day 16."""
    table = long_table(*network(sites=7, times=20))
    table["kind"] = np.where(table.station < "s04", "b", "a")
    table["crew"] = np.where(table.date < DAYS[17], np.resize(["x", "y"], len(table)), "new")
    opened = (table.station != "s02") | (table.date >= DAYS[16])
    return table[opened & ((table.station != "s04") | (table.date < DAYS[15]))]


def build(name, table, formula="z ~ wind + height", **more):
    cls, options = MODELS[name]
    return cls.from_formula(formula, table, **KEYS | options | more)


def first_days(name, final, **more):
    """Results on 14 days, of which the last has provisional values."""
    early = final[final.date <= DAYS[13]]
    model = build(name, early.assign(z=early.z + (early.date == DAYS[13])), **more)
    return model.smooth(model.start_params)


def daily_files(final):
    """Each repeats the day before."""
    return [final[final.date.between(DAYS[day - 1], DAYS[day])] for day in range(14, 20)]


@pytest.mark.filterwarnings("ignore:.*stay NaN")
@pytest.mark.parametrize("name", MODELS)
def test_daily_updates_equal_one_smooth_of_all(name, final, tmp_path):
    appended = extended = first = first_days(name, final)
    for table in daily_files(final):
        appended = appended.append(table, replace=True)
        extended = extended.extend(table, replace=True)
    pystem.save(appended, tmp_path / "fit")
    whole = build(name, final).smooth(first.params)
    for found in (appended, pystem.load(tmp_path / "fit")):
        assert_allclose(found.llf, whole.llf, rtol=1e-10)
        assert_frame_equal(found.smoothed_signal, whole.smoothed_signal, rtol=1e-8)
        assert_allclose(found.krige(PLACES)["mean"], whole.krige(PLACES)["mean"], rtol=1e-8)
    assert_frame_equal(extended.smoothed_signal, whole.smoothed_signal[-2:], rtol=1e-8)
    assert_frame_equal(extended.fittedvalues, whole.fittedvalues[-2:], rtol=1e-8)
    last = [results.krige(PLACES, times=DAYS[-1]) for results in (extended, appended)]
    assert_frame_equal(*last, rtol=1e-8)
    again = appended.append(daily_files(final)[-1], replace=True)
    assert_frame_equal(again.fill_gaps(), appended.fill_gaps())


@pytest.mark.parametrize("name", ["stem with loadings", "field with sources"])
def test_a_refit_with_a_new_station_reaches_the_maximum_of_all(name, final):
    first = first_days(name, final)
    refitted = first.append(final[final.date >= DAYS[13]], refit=True, replace=True)
    # So few data can have two peaks, and a refit climbs the one that it starts on.
    assert_allclose(refitted.llf, build(name, final).fit(first.params).llf, atol=1e-3)
    assert refitted.mle_retvals["converged"]
    assert len(refitted.cross_validate("time", 2, rng=1).by_site) == 7


@pytest.mark.parametrize("basis", [pystem.EOF(2), pystem.Polynomial(1)])
@pytest.mark.parametrize("name", ["stem", "dstm", "spacetime"])
def test_a_basis_reaches_a_new_station_as_it_does_any_place(name, basis, final, tmp_path):
    options = {
        "stem": {"loadings": basis},
        "dstm": {"basis": basis},
        "spacetime": {"parts": [Latent(basis), Nugget()]},
    }
    results = first_days(name, final, **options[name])
    blank = final[final.date == DAYS[16]].assign(z=np.nan)
    pystem.save(results.append(blank), tmp_path / "fit")
    longer = pystem.load(tmp_path / "fit")
    place = blank[blank.station == "s02"].drop(columns=["station", "z"])
    expected = results.krige(place)["mean"].item()
    assert_allclose(longer.smoothed_signal["s02"].iloc[-1], expected)
    old = results.smoothed_signal
    assert_frame_equal(longer.smoothed_signal.loc[old.index, old.columns], old, rtol=1e-8)


def test_a_new_station_may_be_an_area(final):
    half = np.where(final.station == "s02", 8, np.nan)
    sides = {"min": -half, "max": half}
    boxes = {f"{c}_{end}": final[c] + h for c in ("east", "north") for end, h in sides.items()}
    results, table = first_days("field", final), final.assign(**boxes)
    found = results.append(table[table.date >= DAYS[13]], replace=True).llf
    assert_allclose(found, build("field", table).loglike(results.params))
    assert abs(found - build("field", final).loglike(results.params)) > 1e-3


def test_counts_keep_their_exposure(final):
    final = final.assign(z=np.round(np.exp(final.z / 2)), hours=1 + final.wind.abs())
    options = {"family": "poisson", "exposure": "hours"}
    results = first_days("field", final, **options)
    found = results.append(pl.from_pandas(final[final.date >= DAYS[13]]), replace=True)
    assert_allclose(found.llf, build("field", final, **options).loglike(results.params))


@pytest.mark.parametrize(
    ("name", "formula"), [("field", "z ~ 1"), ("spacetime", "z ~ offset(wind)")]
)
def test_a_survey_gains_its_new_places(name, formula, final):
    nameless = final.drop(columns=["station"])
    results = first_days(name, nameless, formula=formula, site=None)
    found = results.append(nameless[nameless.date >= DAYS[13]], replace=True)
    assert_allclose(found.llf, build(name, final, formula).loglike(results.params))


def test_only_a_value_replaces_a_value(final):
    results = first_days("stem", final)
    old = results.fill_gaps().query("observed").set_index(["date", "station"])["mean"]
    revised = final[final.date == DAYS[5]].dropna()[["station", "date", "wind"]].head(2)
    updated = results.append(revised.assign(z=[np.nan, 7.5]), replace=True)
    old.loc[DAYS[5], revised.station.iloc[1]] = 7.5
    assert updated.fill_gaps().query("observed")["mean"].tolist() == old.tolist()
    wide = pd.DataFrame({revised.station.iloc[1]: 7.5}, [DAYS[5]])
    assert results.append(wide, revised.tail(1), replace=True).llf == updated.llf


def test_a_stations_number_as_text_is_no_new_station(final):
    numbered = final.assign(station=final.station.str[1:].astype(int))
    later = numbered[numbered.date == DAYS[14]].astype({"station": str})
    assert list(first_days("stem", numbered).append(later).resid.columns) == [0, 1, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("cls", "options", "why"),
    [
        (pystem.NeighborhoodModel, {"mask": pystem.Neighborhood(nearest=1)}, "each site"),
        (pystem.DSTM, {"transition": "diagonal", "state_cov": "diagonal"}, "each site"),
        (pystem.DSTM, {"basis": "1", "obs_cov": "diagonal"}, "each site.*obs_cov"),
        (
            pystem.DSTM,
            {"basis": "1", "design": np.eye(6), "cells": PLACES.iloc[[0, 1] * 3].reset_index()},
            "cells",
        ),
        (pystem.StemModel, {"loadings": np.arange(1.0, 7)}, "array"),
        (pystem.FieldModel, {"source": "own"}, "offset.new"),
        (pystem.SpaceTimeModel, {"parts": [Field(), Nugget(per="station")]}, "each site"),
        (pystem.SpaceTimeModel, {"parts": [Latent(np.arange(1.0, 7)), Nugget()]}, "array"),
    ],
)
def test_a_model_that_cannot_take_a_new_station_says_why(cls, options, why, final):
    final = final.assign(own=np.where(final.station == "s02", "new", "old"))
    model = cls.from_formula("z ~ 1", final[final.date <= DAYS[15]], **KEYS, **options)
    results = model.smooth(model.start_params)
    for update in (results.append, results.extend):
        with pytest.raises(InputError, match=f"'s02'.*{why}"):
            update(final[final.date > DAYS[15]])
    known = final[(final.date >= DAYS[15]) & (final.station != "s02")]
    assert results.append(known, replace=True).nobs == 20


def test_mistakes_in_an_update(final):
    results, later = first_days("stem", final), final[final.date >= DAYS[14]]
    for table, options, message in [
        (final, {}, "overlap.*replace=True"),
        (
            later.assign(date=later.date - pd.Timedelta(days=20)),
            {"replace": True},
            "before the old",
        ),
        (later.drop(columns="east"), {}, "'east'.*new site 's02'"),
        (later.drop(columns="height"), {}, "'height' is missing.*'s02'"),
    ]:
        with pytest.raises(InputError, match=message):
            results.append(table, **options)
