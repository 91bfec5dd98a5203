"""Every solver gives the answers of a dense Gaussian, on random and on awkward lists of parts."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pystem.parts import Common, Cycle, Field, Group, Latent, Nugget, Site
from pystem.parts.process import start_of
from pystem.solvers import derivatives, kalman_filter
from pystem.solvers.choice import choose_solver
from pystem.solvers.dense import DenseSolver
from pystem.solvers.kalman import KalmanSolver
from pystem.solvers.stacked import StackedSolver
from pystem.solvers.statespace.field_system import ModalSmoother
from pystem.solvers.statespace.smoother import Smoother
from tests.solvers.gaussian import SHIP, random_case, random_targets
from tests.solvers.own_processes import Hats, Moving, dispersed

NETWORK = [
    Field("ar1"),
    Common("ar1"),
    Common("ar1", by="height"),
    Site("ar1"),
    Field("permanent"),
    Site("permanent"),
    Nugget(),
]
ROOT = np.array([[0.5, 0.0], [0.2, 0.3]])


def without(case, *names):
    """The case with the variances of some parts at exactly 0."""
    labels = [n for p in case.design.processes for block in p.parameters for n in block.names]
    return replace(
        case, theta=np.where(np.isin(labels, [f"{n}.var" for n in names]), 0, case.theta)
    )


def coincide(points):
    points.coords[1:3] = points.coords[0]
    return points


def no_ships(points):
    points.columns[SHIP][:] = np.nan
    return points


def vague(case):
    case.noise_var[::2, ::2], case.noise_var[1::2, ::3] = 1e10, 0
    return case


def irregular(case):
    steps = np.random.default_rng(0).choice([0.4, 1, 1, 2.5], len(case.values) + 2)
    return replace(case, design=replace(case.design, times=3 + steps.cumsum()))


def scaled(case, *positions):
    """The case with one factor, which has two parameters, on some of its processes."""
    own = [dispersed(p) if i in positions else p for i, p in enumerate(case.design.processes)]
    theta = start_of(own) * np.linspace(0.7, 1, len(start_of(own))) + 0.05
    return replace(case, design=replace(case.design, processes=own), theta=theta)


MEMORIES = [Field("ar1"), Common(Cycle(4.5)), Site("walk"), Field("permanent"), Field(), Nugget()]
BASES = [Hats(), Hats("ar1", "wind"), Hats(None), Hats(Cycle(3)), Hats(column="wind"), Nugget()]
GENERAL = {
    "irregular": lambda: irregular(random_case(30, MEMORIES, times=9)),
    "irregular without gaps": lambda: irregular(random_case(31, NETWORK, 3, times=40, gaps=0)),
    "basis": lambda: random_case(32, BASES),
    "steady basis": lambda: random_case(33, [Hats("ar1"), Hats(None), Site(), Nugget()]),
    "shared factor": lambda: scaled(random_case(34, MEMORIES), 0, 1, 2, 4, 5),
    "factor on a mean": lambda: scaled(random_case(35, [Latent(), *NETWORK[3:]]), 0, 2, 3),
    "factor on noise": lambda: scaled(random_case(36, [Latent(), Nugget()]), 1),
    "not Markov": lambda: random_case(37, [Moving(), Site("ar1"), Nugget()]),
    "all at once": lambda: irregular(scaled(random_case(38, [Moving(), *BASES]), *range(7))),
}
CASES = {
    **GENERAL,
    **{f"random {i}": lambda i=i: random_case(i, noise=i % 3 == 0) for i in range(10)},
    **{f"two responses {i}": lambda i=i: random_case(i, responses=2) for i in range(20, 23)},
    "network": lambda: random_case(0, NETWORK),
    "one time": lambda: random_case(1, NETWORK, times=1),
    "zero variances": lambda: without(random_case(2, NETWORK), "p0", "p3", "p4", "p5"),
    "coincident sites": lambda: random_case(3, [*NETWORK, Field()], edit=coincide),
    "no nugget": lambda: random_case(4, NETWORK[:-1]),
    "pseudo-observations": lambda: vague(random_case(5, NETWORK[:-1], noise=True)),
    "exact walk": lambda: random_case(6, [Site("walk"), Field("permanent")]),
    "no state": lambda: random_case(7, [Field(), Group("ship"), Site(), Nugget()]),
    "noise alone": lambda: random_case(8, [Nugget()]),
    "no knots": lambda: random_case(
        9, [Group("ship", m) for m in (None, "ar1", "permanent")] + [Nugget()], edit=no_ships
    ),
    "settles": lambda: random_case(
        11, [Field("ar1"), Common("permanent"), Site(), Nugget()], places=3, times=45, gaps=0
    ),
    "settles without noise": lambda: random_case(11, [Field("ar1")], places=8, times=30, gaps=0),
    "cycle": lambda: random_case(12, [Field(Cycle(3)), Site("permanent"), Nugget()], times=12),
}
# Those with a fast path, and the smoother that it takes.
FAST = {
    "stem": (lambda: random_case(13, [Latent(transition="full"), Field(), Nugget()]), Smoother),
    "small state": (
        lambda: random_case(
            14, [Common(Cycle(3)), Common("walk"), Site("permanent"), Nugget("ship")], noise=True
        ),
        Smoother,
    ),
    "sparse times": (
        lambda: random_case(15, [Common("ar1", by="height"), Field(), Site(), Nugget()], gaps=0.6),
        Smoother,
    ),
    "whole field": (
        lambda: random_case(16, [Field("ar1"), Nugget()], places=14, times=4, gaps=0),
        ModalSmoother,
    ),
    "whole walk": (lambda: random_case(17, [Field("walk"), Nugget()], gaps=0), ModalSmoother),
}
CASES |= {name: case for name, (case, _) in FAST.items()}
SOLVERS = {
    "one block": partial(choose_solver, option="blocks"),
    "stacked": StackedSolver,
    "kalman": KalmanSolver,
    "checkpoints": KalmanSolver,
    "dense": DenseSolver,
}
# The variants differ from the two plain solvers in a few ways only, which these cases reach.
SOME = [
    "network",
    "random 0",
    "random 3",
    "two responses 21",
    "no knots",
    "settles",
    "cycle",
    "stem",
    "all at once",
]
FOR = {
    "one block": [*SOME, "basis", "shared factor"],
    "checkpoints": SOME,
    "stacked": [*FAST, "settles", "zero variances", *GENERAL],
}
PAIRS = [(name, solver) for solver in SOLVERS for name in FOR.get(solver, CASES)]
each_pair = pytest.mark.parametrize(("name", "solver"), PAIRS, indirect=["solver"])


@cache
def case_named(name):
    return CASES[name]()


@cache
def slopes_of(name):
    return list(case_named(name).slopes())


@pytest.fixture
def case(name):
    return case_named(name)


@pytest.fixture
def solver(request, monkeypatch):
    if request.param == "checkpoints":
        monkeypatch.setattr(kalman_filter, "KEPT", 0)
        monkeypatch.setattr(derivatives, "_CACHED", 200)
    return SOLVERS[request.param]


def close(actual, expected, tolerance=1e-9):
    assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


@each_pair
def test_likelihood_and_solves(case, solver):
    posterior, seen = case.condition(solver, profile=(True, False)), case.design.observed
    mean, cov = case.data_prior()
    precision, residual = np.linalg.inv(cov), case.residual(posterior.beta, mean)
    square = residual @ precision @ residual
    close(posterior.llf, -(np.linalg.slogdet(2 * np.pi * cov)[1] + square) / 2)
    close(posterior.beta_score, case.exog.T @ precision @ residual)
    close([posterior.beta[1], posterior.beta_score[0]], [-0.2, 0])
    close(posterior.beta_cov(np.ones(2, bool)), np.linalg.inv(case.exog.T @ precision @ case.exog))
    close(posterior.weights[seen], precision @ residual)
    close(posterior.precisions[seen], precision.diagonal())
    solved = posterior.solve(case.design.exog)
    close(solved[seen], precision @ case.exog)
    assert not np.any([solved[~seen, 0], posterior.weights[~seen]])


@each_pair
def test_score_and_information(name, case, solver):
    posterior = case.condition(solver)
    mean, cov = case.data_prior()
    precision = np.linalg.inv(cov)
    weights = precision @ case.residual(posterior.beta, mean)
    means, covs = map(np.array, zip(*slopes_of(name), strict=True))
    moved = covs @ weights
    score = means @ weights + (moved @ weights - np.tensordot(covs, precision)) / 2
    close(posterior.score, score, 1e-6)
    information = moved @ precision @ moved.T / 2 + means @ precision @ means.T
    close(posterior.information, information, 1e-6)


@each_pair
def test_kriging_and_forecasts(case, solver):
    posterior = case.condition(solver)
    for own_times, only, root in [(False, None, ROOT), (True, None, None), (False, ("p0",), ROOT)]:
        targets = random_targets(case, 0, own_times, only)
        mean, cov = case.kriging(targets, posterior.beta, root)
        moments = posterior.moments(targets, root)
        close(moments.mean.ravel(), mean)
        close(moments.variance.ravel(), cov.diagonal())
        close(posterior.covariance(targets, root).reshape(cov.shape), cov)


@each_pair
def test_one_step(case, solver):
    posterior = case.condition(solver)
    steps, (times, places) = posterior.one_step(), case.values.shape
    mean, cov = case.table_prior()
    mean = mean + case.design.exog.reshape(-1, 2) @ posterior.beta
    residual = case.values.ravel() - mean
    some = np.arange(0, times, 1 + times // 10)
    for time, matrix in zip(some, posterior.one_step_covariances(some), strict=True):
        now = np.arange(places) + time * places
        past = np.flatnonzero(case.seen[: now[0]])
        weights = np.linalg.solve(cov[np.ix_(past, past)], cov[np.ix_(past, now)]).T
        left = cov[np.ix_(now, now)] - weights @ cov[np.ix_(past, now)]
        close(steps.mean[time], mean[now] + weights @ residual[past])
        close(steps.variance[time], left.diagonal() + 0 * mean[now])
        noise = 0 if case.noise_var is None else np.diag(case.noise_var[time])
        close(matrix + noise, left + 0 * np.outer(mean[now], mean[now]))
        seen = case.seen[now]
        errors = (case.values[time] - steps.mean[time])[seen]
        lower = np.linalg.cholesky(left[np.ix_(seen, seen)])
        close(steps.standardized[time, seen], np.linalg.solve(lower, errors))
    close(steps.llf.sum(), posterior.llf)


@pytest.mark.parametrize(
    ("name", "solver"),
    [pair for pair in PAIRS if pair[1] == "kalman" or pair[0] in [*SOME[:4], "all at once"]],
    indirect=["solver"],
)
def test_draws_have_the_posterior_moments(case, solver):
    posterior, rng, count = case.condition(solver), np.random.default_rng(0), 3000
    sample = posterior.sample(count, rng, times=np.arange(len(case.values) + 6), beta_factor=ROOT)
    for own_times, joint in [(False, True), (True, True), (False, False)]:
        targets = random_targets(case, 1, own_times)
        mean, cov = case.kriging(targets, posterior.beta, ROOT)
        errors = sample.at(targets, rng, joint=joint)(slice(None)).reshape(count, -1) - mean
        # No one of some 30,000 comparisons should be out by 5.5 Monte Carlo errors.
        variances, place = cov.diagonal(), np.arange(len(cov)) % 4
        assert (np.abs(errors.mean(axis=0)) < 5.5 * np.sqrt(variances / count)).all()
        limit = 5.5 * np.sqrt((np.outer(variances, variances) + cov**2) / count)
        wrong = np.abs(errors.T @ errors / count - cov) > limit
        assert not wrong[joint | (place[:, None] == place)].any()


@pytest.mark.parametrize("solver", SOLVERS, indirect=True)
def test_a_singular_covariance_is_refused(solver):
    with pytest.raises(np.linalg.LinAlgError):
        random_case(0, [Field("ar1"), Field("permanent")], edit=coincide, gaps=0).condition(solver)


@pytest.mark.parametrize("name", FAST)
def test_the_fast_paths_are_taken_and_give_draws(name, case):
    fast = case.condition(StackedSolver)
    assert type(fast._smoother) is FAST[name][1]
    test_draws_have_the_posterior_moments(case, StackedSolver)


@pytest.mark.parametrize(("name", "least"), [("settles", 3), ("settles without noise", 1)])
def test_covariances_that_have_settled_are_not_computed_again(monkeypatch, name, least):
    factored, factor = [], kalman_filter.dpotrf
    monkeypatch.setattr(kalman_filter, "dpotrf", lambda *x: factored.append(1) or factor(*x))
    case_named(name).condition(KalmanSolver)
    assert least < len(factored) < 25


def test_without_data_the_posterior_is_the_prior():
    case = case_named("network")
    case = replace(case, design=replace(case.design, observed=case.design.observed & False))
    posterior, targets = case.condition(choose_solver, (False, False)), random_targets(case, 0)
    assert posterior.llf == 0
    close(
        posterior.moments(targets).variance.ravel(),
        case.kriging(targets, posterior.beta)[1].diagonal(),
    )
