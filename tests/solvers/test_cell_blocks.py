"""Blocks in space and time against the dense Gaussian: exactly with one, and by definition."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem import Blocks
from pystem.errors import InputError
from pystem.parts import Common, Cycle, Field, Group, Latent, Nugget, Site
from pystem.solvers import choice, remainders
from pystem.solvers.blocks import cell_design
from pystem.solvers.blocks.cells import CellSolver
from pystem.solvers.dense import DenseSolver
from pystem.solvers.protocols import Targets
from tests.solvers.gaussian import random_case, random_points, random_targets
from tests.solvers.test_against_gaussian import GENERAL, case_named

PARTS = [
    Field("ar1"),
    Common("ar1"),
    Field("permanent"),
    Site("permanent"),
    Group("ship"),
    Nugget(),
]
MEMORIES = [Field(Cycle(4.5), by="wind"), Site("walk"), Field(), Common(), Nugget("ship")]
ONE_BLOCK = partial(CellSolver, option=Blocks(size=500, unit="cell"))
BLOCKS = partial(CellSolver, option=Blocks(size=25, neighbors=50, unit="cell"))
FREE = np.ones(2, bool)
SMALL = {
    "network": lambda: random_case(0, PARTS, noise=True),
    "memories": lambda: random_case(1, MEMORIES),
    "two responses": lambda: random_case(2, PARTS, responses=2),
    **{name: partial(case_named, name) for name in GENERAL},
}


@cache
def van():
    """Data that are drawn from the model, at places that seldom recur, and their posterior."""
    case = random_case(0, PARTS, places=120, times=30, gaps=0.9)
    case.theta[-1] = 0.1
    root = np.linalg.cholesky(case.data_prior()[1])
    case.values[case.design.observed] = root @ np.random.default_rng(0).normal(size=len(root))
    return case, case.condition(BLOCKS)


def grid(places, times):
    points = random_points(np.random.default_rng(5), places, len(times), 1000)
    return Targets(points, np.array(times)[:, None], np.ones((len(times), places, 2)))


@pytest.mark.parametrize("name", SMALL)
def test_one_block_is_the_exact_model(name, monkeypatch):
    if name == "memories":
        monkeypatch.setattr(cell_design, "_TABULATED", 0)
    case = SMALL[name]()
    if cell_design.unlistable(case.design):
        with pytest.raises(InputError, match="cannot hold the part"):
            choice.choose_solver(case.design, Blocks(unit="cell"))
        return
    ours, exact = case.condition(ONE_BLOCK), case.condition(DenseSolver)
    for member in ("llf", "beta", "score", "weights", "precisions"):
        assert_allclose(getattr(ours, member), getattr(exact, member), 1e-8, 1e-8, err_msg=member)
    assert_allclose(ours.beta_cov(FREE), exact.beta_cov(FREE), 1e-8)
    targets, factor = random_targets(case, 0), np.array([[0.3, 0.0], [0.1, 0.2]])
    mean, cov = case.kriging(targets, ours.beta, factor)
    assert_allclose(
        np.reshape(ours.moments(targets, factor), (2, -1)), [mean, cov.diagonal()], 1e-7, 1e-8
    )
    assert_allclose(ours.covariance(targets, factor).reshape(cov.shape), cov, 1e-7, 1e-8)
    for found, expected in zip(ours.one_step(), exact.one_step(), strict=True):
        seen = case.design.observed if found.ndim == 2 else slice(None)
        assert_allclose(found[seen], expected[seen], 1e-7, 1e-8)


def test_the_likelihood_is_the_sum_of_the_blocks_conditional_densities():
    case, posterior = van()
    mean, cov = case.data_prior()
    residual, llf, earlier = case.residual(posterior.beta, mean), 0, set()
    for block in BLOCKS(case.design).blocks.partition.blocks:
        assert earlier.issuperset(block.neighbors)
        assert earlier.isdisjoint(block.members)
        earlier.update(block.members)
        for sign, own in [(1, block.points), (-1, block.neighbors)]:
            part = cov[np.ix_(own, own)]
            square = residual[own] @ np.linalg.solve(part, residual[own])
            llf -= sign * (np.linalg.slogdet(2 * np.pi * part)[1] + square) / 2
    assert len(earlier) == len(residual)
    assert_allclose([posterior.llf, posterior.one_step().llf.sum()], llf)


def test_blocks_come_near_the_exact_estimates_errors_and_predictions():
    case, ours = van()
    exact, targets = case.condition(DenseSolver), grid(30, [3, 15, 31])
    assert abs(ours.llf - exact.llf) < 0.1 * case.design.observed.sum()
    errors = np.sqrt(exact.beta_cov(FREE).diagonal())
    assert (np.abs(ours.beta - exact.beta) < errors).all()
    assert_allclose(np.sqrt(ours.beta_cov(FREE).diagonal()), errors, 0.25)
    (mean, variance), (best, least) = ours.moments(targets), exact.moments(targets)
    assert np.mean((mean - best) ** 2 / least) < 0.15
    assert 1 <= np.mean(variance / least) < 1.15


@pytest.mark.parametrize("largest_exact", [1024, 100], ids=["whole", "by neighbours"])
def test_draws_have_the_moments_and_a_place_keeps_its_error_through_time(
    largest_exact, monkeypatch
):
    monkeypatch.setattr(remainders, "EXACT", largest_exact)
    monkeypatch.setattr(remainders, "_FIRST", 32)
    (case, ours), targets, rng = van(), grid(4, range(0, 30, 3)), np.random.default_rng(0)
    factor = np.linalg.cholesky(ours.beta_cov(FREE))
    draws = ours.sample(3000, rng, beta_factor=factor).at(targets, rng, joint=False)(slice(None))
    mean, variance = ours.moments(targets, factor)
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(variance / 3000)).max() < 4
    assert_allclose(draws.var(axis=0), variance, 0.15)
    exact = case.condition(DenseSolver).covariance(targets, factor).mean(axis=(0, 2)).diagonal()
    assert_allclose(draws.mean(axis=1).var(axis=0), exact, 0.2)


def test_auto_cuts_in_time_only_where_places_seldom_recur(monkeypatch):
    monkeypatch.setattr(choice, "_SLOW", 1.0)
    monkeypatch.setattr(choice, "_WORTHWHILE", 1e-9)
    for times, gaps, unit in [(1, 0, "cells"), (40, 0.97, "cells"), (4, 0.1, "sites")]:
        design = random_case(0, PARTS, places=500, times=times, gaps=gaps).design
        assert f" {unit} " in choice.choose_solver(design).name
    design = random_case(0, [Latent(), Nugget()], places=500, times=40, gaps=0.97).design
    assert " sites " in choice.choose_solver(design).name
    with pytest.raises(InputError, match="unit of Blocks"):
        Blocks(unit="time")


@pytest.mark.parametrize("asked", [Blocks(size=60, neighbors=60, unit="cell"), "auto"], ids=str)
def test_a_fit_is_near_the_exact_one_and_is_stored_with_its_blocks(asked, monkeypatch, tmp_path):
    rng, keys = np.random.default_rng(1), {"site": "place", "time": "hour", "coords": ["x", "y"]}
    rows = pd.DataFrame(rng.uniform(0, 10, (400, 2)), columns=["x", "y"])
    rows = rows.assign(place=np.arange(400), hour=rng.integers(0, 20, 400), z=rng.normal(size=400))
    build = partial(
        pystem.SpaceTimeModel.from_formula, "z ~ x", **keys, parts=[Field("ar1"), Nugget()]
    )
    truth = build(rows, solver="dense").smooth([0, 0.1, 1, 4, 0.7, 0.2])
    rows["z"] = (
        truth.simulate(20, rng=2)
        .stack()
        .loc[list(zip(rows.hour, rows.place, strict=True))]
        .to_numpy()
    )
    exact = build(rows, solver="dense").fit()
    with monkeypatch.context() as patch:
        patch.setattr(choice, "_SLOW", 1.0)
        patch.setattr(choice, "_WORTHWHILE", 1e-9)
        results = build(rows, solver=asked).fit()
    assert "cells given" in " ".join(str(results.summary()).split())
    assert (np.abs(results.params - exact.params) < exact.bse).all()
    assert_allclose(results.bse, exact.bse, 0.3)
    pystem.save(results, tmp_path / "fit.pystem")
    loaded, new = pystem.load(tmp_path / "fit.pystem"), rows.head(20).drop(columns="place")
    assert loaded.llf == pytest.approx(results.llf, abs=1e-8)
    pd.testing.assert_frame_equal(loaded.krige(new), results.krige(new))
    ours, best = (
        each.cross_validate("site", "all", refit=False).scores for each in (results, exact)
    )
    assert ours["rmse"] == pytest.approx(best["rmse"], rel=0.03)


def test_a_stored_fit_keeps_its_blocks_and_stored_forecasts_their_scores():
    folder = Path(__file__).parents[1] / "storage/fixtures/cells"
    fit, forecasts = (pystem.load(folder / f"{name}.pystem") for name in ("fit", "forecasts"))
    found = fit.llf, forecasts.scores["brier"], forecasts.persistence.loc["persistence", "rmse"]
    assert_allclose(found, [-112.7960224, 0.23220255, 1.64229784])
