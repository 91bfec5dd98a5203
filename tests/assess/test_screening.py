"""Planted faults in a simulated network, and the score of a shape against a dense Gaussian."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import norm

import pystem
from pystem.errors import NotApplicableError
from pystem.parts import Field, Nugget, Site

SITES, TIMES = 12, 90
DAYS = pd.date_range("2024-01-01", periods=TIMES)
COORDS = np.random.default_rng(0).uniform(0, 50, (SITES, 2))
SPACE = 0.2 * np.exp(-cdist(COORDS, COORDS) / 500) + 0.005 * np.eye(SITES)
PARTS = {"field": Field(), "site": Site("permanent"), "noise": Nugget()}
PARAMS = {"Intercept": 3.0, "field.var": 0.2, "field.range": 500.0, "site.var": 0.04}
PARAMS["noise.var"] = 0.005


def clean(seed=1):
    rng = np.random.default_rng(seed)
    levels = rng.normal(3, 0.2, SITES)
    return np.exp(rng.multivariate_normal(levels, SPACE, TIMES))


def smoothed(values, formula="np.log(pm) ~ 1", params=PARAMS):
    table = pd.DataFrame({"pm": values.ravel(), "day": DAYS.repeat(SITES)})
    table["site"], table[["x", "y"]] = np.tile(np.arange(SITES), TIMES), np.tile(COORDS, (TIMES, 1))
    keys = {"site": "site", "time": "day", "coords": ["x", "y"], "parts": PARTS}
    model = pystem.SpaceTimeModel.from_formula(formula, table, **keys)
    return model.smooth(model.start_params if params is None else params, cov_type="none")


def test_each_kind_of_fault_is_found_with_its_dates_and_size():
    truth = clean()
    values = truth.copy()
    values[50:, 1] *= 1.5
    values[20:, 3] *= np.exp(np.linspace(0, np.log(0.4), 70))
    values[30:40, 5] = values[30, 5]
    values[:, 7] *= np.exp(np.random.default_rng(2).normal(0, 0.3, TIMES))
    values[[10, 55], 1] = np.nan
    results = smoothed(values)
    table = results.screen_sites()
    found = table[table["p_value"] < 0.05].set_index("fault")
    assert found.loc[["step", "drift", "stuck"], "site"].tolist() == [1, 3, 5]
    assert 7 in found.loc[["noisy"], "site"].tolist()
    assert set(found["site"]) == {1, 3, 5, 7}
    assert found.loc["stuck", ["start", "end"]].tolist() == list(DAYS[[30, 39]])
    assert found.loc["step", ["start", "end"]].tolist() == list(DAYS[[50, -1]])
    assert abs(found.loc["drift", "start"] - DAYS[20]).days <= 14
    assert found.loc["step", "size"] == pytest.approx(0.5 * truth[50:, 1].mean(), 0.2)
    assert found.loc["drift", "size"] == pytest.approx(-0.6 * truth[20:, 3].mean(), 0.2)
    axes = results.plot_screening(1, faults=table).axes
    assert axes[1].get_title("left").startswith("Step of +")
    assert len(axes[1].patches) == 1


def test_the_p_value_of_a_step_allows_for_the_search():
    values = clean()
    values[45:, 2] *= 1.2
    row = smoothed(values).screen_sites().iloc[0]
    cov = np.kron(np.eye(TIMES), SPACE) + 0.04 * np.kron(np.ones((TIMES, TIMES)), np.eye(SITES))
    inverse = np.linalg.inv(cov)
    precision = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    shape = np.outer((row["start"] <= DAYS) & (row["end"] >= DAYS), np.arange(SITES) == 2).ravel()
    z = shape @ precision @ np.log(values).ravel() / np.sqrt(shape @ precision @ shape)
    alone = 2 * norm.sf(abs(z))
    assert (row["site"], row["fault"]) == (2, "step")
    assert SITES * alone < row["p_value"] < 1e-3


def test_dry_spells_are_not_stuck_values_but_one_dry_station_is():
    rain = np.maximum(clean() - 25, 0).round(1)
    rain[20:45] = 0
    params = PARAMS | {"field.var": 60.0, "site.var": 5.0, "noise.var": 3.0}
    stuck = "fault == 'stuck' and p_value < 0.05"
    assert smoothed(rain, "pm ~ 1", params).screen_sites().query(stuck).empty
    rain = clean().round(1)
    rain[20:35, 4] = 0
    assert smoothed(rain, "pm ~ 1", params).screen_sites().query(stuck)["site"].tolist() == [4]


def test_a_coefficient_for_each_station_is_refused():
    with pytest.raises(NotApplicableError, match="coefficient of its own"):
        smoothed(clean(), "np.log(pm) ~ C(site)", None).screen_sites()
