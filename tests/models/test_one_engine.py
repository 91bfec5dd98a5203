"""The papers' models are processes behind the one `Posterior`, and equal their lists of parts."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.parts import Field, Latent, Nugget
from pystem.solvers.dense import DenseSolver
from pystem.solvers.protocols import Targets
from tests.models.dstm import cases as dstm
from tests.models.prediction.dense_cases import ENDOG, EXOG, SITES, TIMES, fitted
from tests.oracles import numerical_gradient


def neighborhood():
    endog, exog = ENDOG[:TIMES, :SITES], EXOG[:TIMES, :SITES]
    mask, errors = np.tri(SITES, dtype=bool), 0.2 * np.eye(SITES) + 0.1
    model = pystem.NeighborhoodModel(endog, exog, mask=mask, state_cov=0.5, obs_cov=errors)
    return model.smooth(np.r_[2.0, 0.5, np.linspace(0.6, -0.3, mask.sum())])


@cache
def small(name):
    if name in ("stem", "field"):
        return fitted(name).__fit__
    return (neighborhood() if name == "neighborhood" else dstm.make_case(name, 5).results).__fit__


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-8, atol=1e-8)


# Only the smoother takes dynamics that vary in time. tests/models/dstm has their own oracle.
CONSTANT = [
    name
    for name in dstm.NAMES
    if name not in ("varying M", "varying Q", "varying Q, scalar M", "fusion, all varying")
]


@pytest.mark.parametrize("name", ["stem", "field", "neighborhood", *CONSTANT])
def test_the_smoother_answers_as_the_dense_solver_does_on_the_same_processes(name):
    ours = small(name).posterior
    design, system = ours.design, ours.smoothing.system
    values = small(name).panel.endog - system.offset
    dense = DenseSolver(design).condition(values, np.zeros(0), ours.beta)
    for member in ("llf", "beta_score", "weights", "precisions"):
        close(getattr(ours, member), getattr(dense, member))
    free = np.ones(len(ours.beta), bool)
    close(ours.beta_cov(free), dense.beta_cov(free))
    close(ours.solve(design.exog), dense.solve(design.exog))

    expected = dense.one_step()
    for found, value in zip(
        ours.one_step(), expected._replace(mean=expected.mean + system.offset), strict=True
    ):
        close(found, value)

    factor, times = np.tri(len(free)) / 3, np.array([0, 1, 4])
    for only in (None, tuple(process.name for process in design.processes)):
        targets = Targets(design.points.during(times), times[:, None], design.exog[times], only)
        close(ours.moments(targets, factor), dense.moments(targets, factor))
        close(ours.covariance(targets, factor), dense.covariance(targets, factor))
    targets = replace(targets, times=(times[:, None] + np.arange(len(design.points))) % 5)
    close(ours.moments(targets), dense.moments(targets))


@pytest.mark.parametrize("name", ["stem", "field"])
def test_the_score_and_information_are_in_the_models_own_parameters(name):
    fit = small(name)
    likelihood, (beta, theta) = fit.spec.likelihood, np.split(fit.params, [2])

    def at(theta):
        return likelihood.posterior(np.append(beta, theta))

    assert_allclose(fit.posterior.score, numerical_gradient(lambda x: at(x).llf, theta), 1e-5)
    first = numerical_gradient(lambda x: at(x).score[0], theta)
    assert_allclose(fit.posterior.information[0], -first, rtol=1e-4, atol=1e-6)


# The whole German year

KEYS = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
PLACES = pd.DataFrame({"x_km": [500, 700], "y_km": [5500, 5800], "altitude_m": [100, 600]})
DAYS = ["2005-01-01", "2005-01-02", "2005-07-01", "2005-12-31", "2006-01-03"]
STEM_NAMES = {"e.var": "spatial_var", "e.range": "range", "n.var": "nugget_var"}


def german(cls, **options):
    data = pystem.datasets.german_pm10()
    return cls.from_formula("np.log1p(pm10) ~ altitude_m", data, **KEYS, **options)


@cache
def stem_pair():
    """The paper's fit, the model of parts, and its names for the paper's parameters."""
    model = german(pystem.SpaceTimeModel, parts={"y": Latent(), "e": Field(), "n": Nugget()})
    names = [STEM_NAMES.get(name, name.removeprefix("y.")) for name in model.param_names]
    return german(pystem.StemModel).fit(), model, names


def assert_same_kriging(paper, parts):
    for kind in ("signal", "observation"):
        ours, theirs = (each.krige(PLACES, times=DAYS, kind=kind) for each in (parts, paper))
        assert_allclose(ours[["mean", "mean_se"]], theirs[["mean", "mean_se"]], rtol=1e-7)


def test_latent_field_and_nugget_fit_to_the_stem_models_maximum_with_its_errors():
    paper, model, names = stem_pair()
    parts = model.fit(cov_type="oim")
    assert parts.llf == pytest.approx(paper.llf, abs=2e-3)
    assert (abs(parts.params - paper.params[names].values) < 0.064 * parts.bse).all()
    assert_allclose(parts.bse, paper.bse[names], rtol=0.02)


def test_they_have_its_likelihood_at_an_explosive_transition():
    paper, model, names = stem_pair()
    params = paper.params.copy()
    params["transition.factor"] = 1.1
    assert model.loglike(params[names].values) == pytest.approx(paper.model.loglike(params), 1e-10)


def test_they_krige_as_it_does():
    """The first mean is held: a `StemModel` adds the error of its estimate, and a `Latent` not."""
    paper, model, names = stem_pair()
    first = paper.params["initial_mean.factor"]
    with (
        paper.model.fix_params({"initial_mean.factor": first}),
        model.fix_params({"y.initial_mean.factor": first}),
    ):
        held = paper.model.smooth(paper.params, includes_fixed=True)
        parts = model.smooth(paper.params[names].values, includes_fixed=True)
    assert_same_kriging(held, parts)


def test_a_field_with_memory_and_a_nugget_are_the_field_model():
    paper = german(pystem.FieldModel).fit()
    model = german(pystem.SpaceTimeModel, parts={"u": Field("ar1"), "n": Nugget()})

    def as_parts(params):
        intercept, slope, alpha, variance, range_, nugget = params
        return np.array([intercept, slope, variance / (1 - alpha**2), range_, alpha, nugget])

    assert model.fit().llf == pytest.approx(paper.llf, abs=2e-3)
    parts = model.smooth(as_parts(paper.params), cov_type="oim")
    assert parts.llf == pytest.approx(paper.llf, abs=1e-6)
    assert_same_kriging(paper, parts)
    jacobian = np.array(
        [numerical_gradient(lambda x, i=i: as_parts(x)[i], paper.params.values) for i in range(6)]
    )
    cov = jacobian @ paper.cov_params().values @ jacobian.T
    assert_allclose(parts.bse, np.sqrt(cov.diagonal()), rtol=2e-3)
