"""The block solver against the dense Gaussian: exactly with one block, and by its definition."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pystem import Blocks
from pystem.errors import InputError
from pystem.parts import Common, Field, Group, Latent, Nugget, Site
from pystem.parts.process import Points
from pystem.solvers import choice, remainders
from pystem.solvers.blocks.partition import Partition
from pystem.solvers.choice import choose_solver
from pystem.solvers.protocols import Design, Targets
from tests.solvers.gaussian import random_case, random_points

PARTS = [
    Field("ar1"),
    Common("ar1", by="height"),
    Field("permanent"),
    Site("permanent"),
    Group("ship"),
    Nugget(),
]
BLOCKS = partial(choose_solver, option=Blocks(size=10, neighbors=12))
FREE = np.ones(2, bool)


@cache
def network():
    """Data that are drawn from the model, and the Gaussian's and the blocks' posteriors."""
    case = random_case(0, PARTS, places=90, times=5, gaps=0.1)
    case.theta[-1] = 0.1
    root = np.linalg.cholesky(case.data_prior()[1])
    case.values[case.design.observed] = root @ np.random.default_rng(0).normal(size=len(root))
    return case, case.condition(BLOCKS)


def implied_precision(case, cov):
    """Q and log det, from the blocks of the true covariance."""
    place = np.nonzero(case.design.observed)[1]
    precision, logdet = np.zeros_like(cov), 0
    for block in BLOCKS(case.design).partition.blocks:
        for sign, points in [(1, block.points), (-1, block.neighbors)]:
            own = np.ix_(*[np.isin(place, points)] * 2)
            precision[own] += sign * np.linalg.inv(cov[own])
            logdet += sign * np.linalg.slogdet(2 * np.pi * cov[own])[1]
    return precision, logdet


def grid(places, times):
    points = random_points(np.random.default_rng(5), places, len(times), 1000)
    return Targets(points, np.array(times)[:, None], np.ones(2))


def test_every_point_is_in_one_block_after_its_neighbors():
    rng = np.random.default_rng(0)
    coords = np.vstack([rng.normal(0, 0.01, (900, 2)), rng.uniform(-9, 9, (300, 2))]).repeat(2, 0)
    observed = rng.random((3, len(coords))) < 0.7
    design = Design([], Points.at(coords), observed, np.ones((*observed.shape, 1)))
    earlier = set()
    for block in Partition(design, Blocks(size=20, neighbors=30)).blocks:
        assert earlier.issuperset(block.neighbors)
        assert earlier.isdisjoint(block.members)
        assert len(np.unique(coords[block.neighbors], axis=0)) == (30 if earlier else 0)
        with_data = block.members[observed[:, block.members].any(axis=0)]
        assert len(np.unique(coords[with_data], axis=0)) <= (20 if earlier else 50)
        earlier.update(block.members)
    assert len(earlier) == len(coords)


def test_the_site_that_says_most_about_a_common_slope_is_in_every_block_and_tile():
    case, _ = network()
    points = case.design.points
    heights = points.columns["height"].copy()
    heights[17] = 20 * np.abs(heights).max()
    design = replace(
        case.design, points=replace(points, columns=points.columns | {"height": heights})
    )
    partition = BLOCKS(design).partition
    assert all(17 in block.points for block in partition.blocks)
    assert all(17 in partition.tile(tile) for tile in range(3))
    assert 17 in partition.cover(10)
    assert not all(17 in block.points for block in BLOCKS(case.design).partition.blocks)


def test_the_likelihood_and_the_sandwich_follow_their_definitions():
    case, posterior = network()
    mean, cov = case.data_prior()
    precision, logdet = implied_precision(case, cov)
    residual, solved = case.residual(posterior.beta, mean), precision @ case.exog
    assert_allclose(posterior.llf, -(logdet + residual @ precision @ residual) / 2)
    assert_allclose(solved.T @ residual, 0, atol=1e-9)
    assert_allclose(posterior.one_step().llf.sum(), posterior.llf)
    bread = np.linalg.inv(case.exog.T @ solved)
    assert_allclose(posterior.beta_cov(FREE), bread @ solved.T @ cov @ solved @ bread)


def test_the_score_is_the_derivative_of_the_profile_likelihood():
    case = random_case(1, [Latent(), Field("ar1"), Nugget()], places=30, times=4)
    solver = BLOCKS(case.design)
    posterior = case.condition(lambda _: solver)
    for j, step in enumerate(np.diag(1e-5 * np.maximum(case.theta, 0.1))):
        up, down = (
            replace(case, theta=case.theta + h).condition(lambda _: solver) for h in (step, -step)
        )
        assert_allclose(posterior.score[j], (up.llf - down.llf) / (2 * step[j]), 1e-5, 1e-6)


def test_the_sandwich_of_many_sites_needs_no_whole_covariance(monkeypatch):
    case, posterior = network()
    exact = posterior.beta_cov(FREE)
    for name, value in {"EXACT": 20, "_FIRST": 20, "_BLOCK": 10}.items():
        monkeypatch.setattr(remainders, name, value)
    sparse = case.condition(BLOCKS).beta_cov(FREE).diagonal()
    assert_allclose(sparse, exact.diagonal(), rtol=0.02)
    assert (sparse != exact.diagonal()).all()


def test_predictions_are_near_the_exact_ones_and_no_surer():
    case, posterior = network()
    targets = grid(60, [0, 4, 6])
    mean, cov = case.kriging(replace(targets, exog=np.ones((3, 60, 2))), posterior.beta)
    moments, errors = posterior.moments(targets), np.sqrt(cov.diagonal())
    assert np.mean(((moments.mean.ravel() - mean) / errors) ** 2) < 0.03
    ratios = np.sqrt(moments.variance.ravel()) / errors
    assert 0.995 < ratios.min() < ratios.mean() < 1.03


def test_shared_parts_have_one_estimate_from_all_over():
    case, posterior = network()
    targets = replace(grid(40, [2]), exog=np.zeros((1, 40, 2)))
    targets.points.columns["height"][:] = 1
    for name, levels in [("p1", 1), ("p4", 3)]:
        alone = replace(targets, only=(name,))
        mean, cov = case.kriging(alone, posterior.beta)
        estimate = posterior.moments(alone).mean.ravel()
        assert len(np.unique(estimate.round(9))) == levels
        assert (np.abs(estimate - mean) < np.sqrt(cov.diagonal())).all()


def test_a_map_has_no_seams():
    posterior, line = network()[1], grid(20000, [2])
    line.points.coords[:] = np.linspace([0, 1], [10, 8], 20000)
    for values in line.points.columns.values():
        values[:] = 1
    for values in posterior.moments(line):
        # A jump shows as a second difference of its own size, and a kink as a far smaller one.
        steps = np.diff(values[0])
        assert np.abs(np.diff(steps)).max() < np.abs(steps).max() < 2e-3


def test_draws_are_joint_across_tiles():
    case, posterior = network()
    targets, rng = grid(80, [2, 8]), np.random.default_rng(0)
    mean, cov = case.kriging(replace(targets, exog=np.ones((2, 80, 2))), posterior.beta)
    draws = posterior.sample(1000, rng, times=np.array([2, 8])).at(targets, rng)(slice(None))
    assert_allclose(draws.std(axis=0).ravel(), np.sqrt(cov.diagonal()), rtol=0.15)
    exact = np.sqrt(np.einsum("kmkn->k", cov.reshape(2, 80, 2, 80))) / 80
    assert_allclose(draws.mean(axis=2).std(axis=0), exact, rtol=0.15)
    assert (np.abs(draws.mean(axis=(0, 2)) - mean.reshape(2, 80).mean(axis=1)) < exact / 2).all()


@pytest.mark.parametrize(
    ("places", "times", "filled", "name"),
    [
        (69, 365, 0.9, "kalman"),
        (2000, 9, 0.12, "dense"),
        (200, 365, 0.9, "kalman"),
        (300, 30, 0.9, "kalman"),
        (700, 30, 0.9, "blocks"),
        (1000, 365, 0.9, "blocks"),
        (60000, 1, 1, "blocks"),
    ],
)
def test_the_choice_of_a_solver(places, times, filled, name):
    case = random_case(0, [Field("ar1"), Site("ar1"), Field("permanent"), Nugget()], places=2)
    rng = np.random.default_rng(0)
    observed = rng.random((times, places)) < filled
    points = Points.at(rng.uniform(size=(places, 2)))
    design = Design(case.design.processes, points, observed, np.ones((times, places, 1)))
    assert choose_solver(design).name.startswith(name)


def test_what_does_not_fit_in_memory_is_refused_or_split(monkeypatch):
    design = random_case(0, PARTS, places=400, times=20).design
    monkeypatch.setattr("pystem._memory.available_memory", lambda: 4e7)
    monkeypatch.setattr(choice, "_SLOW", np.inf)
    assert not choose_solver(design).exact
    with pytest.raises(MemoryError, match='400 sites by 20 times.*solver="blocks"'):
        choose_solver(design, "kalman")


@pytest.mark.parametrize(
    "make", [lambda: Blocks(size=0), lambda: Blocks(neighbors=2.5), lambda: choose_solver(None, [])]
)
def test_a_bad_option_is_refused(make):
    with pytest.raises(InputError, match="must be"):
        make()
