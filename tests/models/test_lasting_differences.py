"""The papers' models say when stations differ for long, and are quiet on their own data."""

import numpy as np
import pytest

import pystem

KEYS = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
NOTE = "differ in lasting ways"
CASES = [
    (pystem.StemModel, {}),
    (pystem.FieldModel, {}),
    (pystem.FieldModel, {"family": "poisson"}),
]


def says(results):
    return NOTE in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("cls", [pystem.StemModel, pystem.FieldModel])
def test_the_german_stations_differ(cls):
    data = pystem.datasets.german_pm10()
    model = cls.from_formula("np.log1p(pm10) ~ altitude_m", data[data.date < "2005-05"], **KEYS)
    results = model.fit(cov_type="none")
    assert says(results)
    assert "SpaceTimeModel" in str(results.summary())


@pytest.mark.parametrize("case", CASES, ids=["stem", "field", "poisson"])
def test_a_models_own_data_pass_until_the_sites_are_shifted(case):
    (cls, options), rng = case, np.random.default_rng(0)
    coords, exog = rng.uniform(0, 10, (8, 2)), np.ones((60, 8, 1))
    blank = cls(rng.poisson(5, (60, 8)), exog, coords=coords, **options)
    params = dict.fromkeys(blank.param_names, 0.1) | {blank.param_names[0]: 2.0, "range": 3.0}

    def says_of(endog):
        return says(cls(endog, exog, coords=coords, **options).smooth(params, cov_type="none"))

    for draws in np.moveaxis(blank.simulate(params, 60, repetitions=5, rng=rng), -1, 0):
        draws[rng.random(draws.shape) < 0.1] = np.nan
        assert not says_of(draws)
    assert says_of(draws + np.resize([0, 1], 8) * np.ceil(np.nanstd(draws)))
