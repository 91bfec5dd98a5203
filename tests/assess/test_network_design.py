"""The gains of new sites and the losses of closed ones, against a dense Gaussian."""

from itertools import combinations

import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import pystem
from pystem.assess import network_design
from pystem.cli import main
from pystem.errors import InputError, NotApplicableError
from pystem.parts import Common, Cycle, Field, Nugget, Site

SITES, CANDIDATES, CELLS = 6, 5, 7
RNG = np.random.default_rng(0)
PLACES = pd.DataFrame(RNG.uniform(0, 100, (SITES + CANDIDATES + CELLS, 2)), columns=["x", "y"])
PLACES = PLACES.assign(height=RNG.normal(size=len(PLACES)), people=RNG.uniform(0, 5, len(PLACES)))
NEW, GRID = PLACES[SITES:-CELLS], PLACES[-CELLS:]
PARTS = {
    "weather": Field("ar1"),
    "week": Field(Cycle(7)),
    "slope": Common("walk", by="height"),
    "local": Site("ar1"),
    "region": Field("permanent"),
    "noise": Nugget(),
}
PARAMS = {"Intercept": 1.0, "height": 0.3, "noise.var": 0.2, "slope.var": 0.01}
PARAMS |= {"weather.var": 0.5, "weather.range": 60.0, "weather.persistence": 0.6}
PARAMS |= {"week.var": 0.2, "week.range": 90.0, "week.persistence": 0.9}
PARAMS |= {"local.var": 0.05, "local.persistence": 0.95, "region.var": 0.3, "region.range": 40.0}


def network(times):
    table = PLACES[:SITES].assign(site=list("ABCDEF"))
    table = table.merge(pd.DataFrame({"day": pd.date_range("2024-01-01", periods=times)}), "cross")
    rng = np.random.default_rng(1)
    return table.assign(z=rng.poisson(5, len(table)), wind=rng.normal(size=len(table)))


def build(table, formula="z ~ height", **options):
    keys = {"site": "site", "time": "day", "coords": ["x", "y"]}
    return pystem.SpaceTimeModel.from_formula(formula, table, **keys, **{"parts": PARTS} | options)


def criterion(sites, times, length):
    """The weighted mean variance of the means over each `length` times, by universal kriging."""
    at, t = [*sites, *GRID.index], np.arange(times)
    apart, lag = cdist(*[PLACES.loc[at, ["x", "y"]]] * 2), abs(t[:, None] - t)
    height, known = PLACES["height"].to_numpy()[at], len(sites) * times
    cov = 0.5 * np.kron(np.exp(-apart / 60), 0.6**lag)
    cov += 0.2 * np.kron(np.exp(-apart / 90), 0.9**lag * np.cos(2 * np.pi * lag / 7))
    cov += 0.01 * np.kron(np.outer(height, height), np.minimum.outer(t, t))
    cov += 0.05 * np.kron(np.eye(len(at)), 0.95**lag) + 0.3 * np.kron(np.exp(-apart / 40), lag**0)
    exog = np.column_stack([height**0, height]).repeat(times, axis=0)
    inverse = np.linalg.inv(cov[:known, :known] + 0.2 * np.eye(known))
    weights = cov[known:, :known] @ inverse
    left, information = (
        exog[known:] - weights @ exog[:known],
        exog[:known].T @ inverse @ exog[:known],
    )
    errors = cov[known:, known:] - weights @ cov[:known, known:]
    errors += left @ np.linalg.solve(information, left.T)
    means = np.kron(np.eye(len(errors) // length), np.full(length, 1 / length))
    variances = np.vecdot(means @ errors, means).reshape(CELLS, -1).mean(axis=1)
    return np.average(variances, weights=GRID["people"])


@pytest.mark.parametrize(("over", "length"), [("all", 14), (None, 1), ("week", 7)])
@pytest.mark.parametrize("solver", ["kalman", pystem.Blocks(size=2, neighbors=2)])
def test_gains_and_losses_equal_a_dense_gaussian(over, length, solver):
    results, sites = build(network(14), solver=solver).smooth(PARAMS), list(range(SITES))
    added = results.propose_sites(GRID, 2, NEW, "people", over)
    path = np.array([criterion([*sites, *added.index[:k]], 14, length) for k in range(3)])
    assert_allclose(added["gain"], 1 - path[1:] / path[:-1], 1e-7)
    pairs = combinations(NEW.index, 2)
    assert path[-1] == pytest.approx(min(criterion([*sites, *two], 14, length) for two in pairs))
    for _, row in results.redundant_sites(GRID, 3, "people", over).iterrows():
        without = {i: criterion([s for s in sites if s != i], 14, length) for i in sites}
        least = min(without, key=without.get)
        assert "ABCDEF"[least] == row["site"]
        assert row["loss"] == pytest.approx(without[least] / criterion(sites, 14, length) - 1, 1e-7)
        sites.remove(least)


@pytest.mark.parametrize(("over", "length"), [("all", 84), (None, 1)])
def test_a_long_record_in_bands_is_within_five_percent(over, length, monkeypatch):
    monkeypatch.setattr(network_design, "_MOST_JOINT", 4)
    added = build(network(84)).smooth(PARAMS).propose_sites(GRID, 1, NEW, "people", over)
    before, after = (criterion([*range(SITES), *more], 84, length) for more in ([], added.index))
    assert added["gain"].item() == pytest.approx(1 - after / before, 0.05)


def test_gaps_closed_sites_and_covariates_that_change_play_no_part():
    table = network(12)
    expected = build(table[table["site"] != "F"]).smooth(PARAMS).propose_sites(GRID, 2, NEW)
    table = table[(table["site"] != "F") | (table["day"] < "2024-01-06")].drop(index=[3, 17])
    found = (
        build(table, "z ~ height + wind").smooth(PARAMS | {"wind": 1}).propose_sites(GRID, 2, NEW)
    )
    pd.testing.assert_frame_equal(found, expected)


def test_counts_gain_as_gaussian_data_with_the_noise_of_their_mean():
    parts, params = {"region": PARTS["region"]}, {"region.var": 0.01, "region.range": 40.0}
    table, params = network(14).assign(z=50), params | {"Intercept": np.log(50)}
    counts = build(table, "z ~ 1", parts=parts, family="poisson").smooth(params)
    plain = build(table, "z ~ 1", parts=parts | {"noise": Nugget()})
    plain = plain.smooth(params | {"noise.var": 1 / 50})
    assert_allclose(counts.propose_sites(GRID, 2, NEW), plain.propose_sites(GRID, 2, NEW), 0.01)


def test_what_cannot_be_planned_is_refused():
    results = build(network(8)).smooth(PARAMS)
    for ask, words in [
        (lambda: results.propose_sites(GRID, 6, NEW), "only 5 candidates"),
        (lambda: results.redundant_sites(GRID, 6), "below the 6 sites"),
        (lambda: results.redundant_sites(GRID, 5), "Only 4 site"),
        (lambda: results.propose_sites(GRID.drop(columns="height")), "height"),
        (lambda: results.propose_sites(GRID, weights="height"), "0 or more"),
    ]:
        with pytest.raises(InputError, match=words):
            ask()
    model = build(network(8), parts=[Site("ar1", by="wind"), Nugget()])
    with pytest.raises(NotApplicableError, match="site_ar1_wind"):
        model.smooth(model.start_params).propose_sites(GRID)


def test_the_plot_marks_both_choices():
    results = build(network(8)).smooth(PARAMS)
    added, closed = results.propose_sites(GRID, 2), results.redundant_sites(GRID, 1)
    marks = results.plot_design(GRID, added, closed).axes[0].collections[-2:]
    assert_allclose(marks[0].get_offsets(), added[["x", "y"]])
    assert_allclose(marks[1].get_offsets(), closed[["x", "y"]])


def test_the_command_writes_both_lists(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pystem.save(results := build(network(8)).smooth(PARAMS), "fit.pystem")
    GRID.to_csv("grid.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    line = "design fit.pystem grid.csv --candidates new.csv --weights people --add 2 --close 1"
    assert main(f"{line} --out sites.csv --plot sites.png".split()) == 0
    found = pd.read_csv("sites.csv")
    assert found["action"].tolist() == ["add", "add", "close"]
    assert_allclose(found[["x", "y", "gain"]][:2], results.propose_sites(GRID, 2, NEW, "people"))
    assert found["site"][2] == results.redundant_sites(GRID, 1, "people")["site"].item()
    line = (
        "design fit.pystem --grid 4 --set height=0 --crs EPSG:3857 --close 1 --add 1 --out a.gpkg"
    )
    assert main(line.split()) == 0
    assert geopandas.read_file("a.gpkg")["action"].tolist() == ["add", "close"]


def test_a_transform_a_smooth_and_unequal_stations_are_planned_for():
    options = {"parts": [Field("ar1"), Nugget()], "dispformula": "~ s(site)"}
    model = build(network(8), "boxcox(z, shift=1) ~ s(height, k=4) + s(wind, k=4)", **options)
    results = model.smooth(model.start_params, cov_type="none")
    assert 0 < results.propose_sites(GRID, 1, NEW)["gain"].item() < 1
    assert 0 < results.redundant_sites(GRID, 1)["loss"].item() < 1
