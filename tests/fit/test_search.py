"""A fit says "converged" only at a maximum, and from its own start at the highest one."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pystem
from pystem.algorithms.nonlinear.optimizer import maximize
from pystem.fit.profile import ProfileLikelihood
from pystem.fit.search import Search
from tests.fit.sampling_designs import DESIGNS, MODELS, best_of_other_starts, every_kth, simulated
from tests.models.conformance_cases import CASES

GERMAN = pystem.datasets.german_pm10()
WINTER = GERMAN[GERMAN.date < "2005-03-01"]


def german(cls, table, **options):
    keys = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
    return cls.from_formula("np.log1p(pm10) ~ altitude_m", table, **keys, **options)


@pytest.mark.parametrize("start", [None, {"persistence": 0}])
def test_no_two_consecutive_steps_are_observed(start):
    model = german(pystem.FieldModel, WINTER[WINTER.date.dt.day_of_week.isin([0, 2, 4])])
    results = model.fit(start)
    assert (results.llf, results.params.persistence) == pytest.approx((-343.94, 0.81), abs=0.005)


@pytest.mark.parametrize("name", MODELS)
def test_a_start_without_memory_is_left_where_the_design_makes_it_stationary(name):
    model = simulated(name, every_kth, 4)
    none = {n: 0 for n in model.param_names if "persistence" in n or "transition" in n}
    results = model.fit(none)
    assert results.llf > model.fit_constrained(none, results.params.copy(), maxiter=50).llf + 1
    assert np.all(np.diff(results.mle_retvals["llf_path"]) > 0)


def test_very_sparse_data_reach_the_higher_peak():
    results = german(pystem.StemModel, GERMAN.sample(100, random_state=11)).fit()
    assert results.llf == pytest.approx(-70.05, abs=0.005)
    assert results.params["range"] == pytest.approx(298, abs=1)


@pytest.mark.parametrize(
    ("method", "start"),
    [
        ("newton", {"range": 0.1}),
        ("bfgs", {"range": 0.1}),
        ("lbfgs", {"range": 0.1}),
        ("bfgs", {"spatial_var": 0}),
        ("lbfgs", {"state_cov.factor": 0}),
    ],
)
def test_an_optimiser_leaves_a_flat_edge(method, start):
    results = german(pystem.StemModel, WINTER).fit(start, method=method)
    assert results.mle_retvals["converged"]
    assert results.llf == pytest.approx(-977.96, abs=0.005)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_model_leaves_a_variance_of_0_or_says_that_it_failed(case):
    name = next(n for n in case.results.params.index if re.search(r"var|obs_cov|cov\.s0", n))
    with warnings.catch_warnings(action="ignore"):
        results = case.build().fit({name: 1e-14}, method="bfgs", maxiter=100)
    assert results.mle_retvals["converged"] == (results.llf > case.results.llf - 0.01)


def test_a_plateau_within_the_usual_ranges_is_left():
    # Below the spacing of a grid, a spherical correlation does not depend on its range.
    coords = np.indices((4, 4)).reshape(2, -1).T
    rng = np.random.default_rng(0)
    endog = rng.normal(size=(60, 2)) @ coords.T + rng.normal(size=(60, 16))
    model = pystem.StemModel(endog, coords=coords, correlation="spherical")
    assert model.fit({"range": 0.9}).llf == pytest.approx(model.fit().llf, abs=0.01)


def test_a_flat_edge_at_the_last_iteration_is_no_maximum():
    model = german(pystem.StemModel, WINTER)
    stuck = model.fit_constrained({"range": 0.1}).params
    with pytest.warns(UserWarning, match="did not converge"):
        assert not model.fit(stuck, method="lbfgs", maxiter=1).mle_retvals["converged"]


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4)
@given(st.sampled_from(DESIGNS), st.integers(0, 10**6))
def test_no_other_start_beats_the_automatic_one(name, design, seed):
    model = simulated(name, design, seed)
    assert model.fit().llf > best_of_other_starts(model, seed, 3) - 0.01


@pytest.mark.parametrize("cls", [pystem.StemModel, pystem.FieldModel, pystem.SpaceTimeModel])
def test_an_ordinary_fit_pays_nothing_for_the_search(cls, monkeypatch):
    calls, better = [], Search.better
    options = {"parts": [pystem.parts.Field("ar1"), pystem.parts.Nugget()]}

    def counted(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(ProfileLikelihood, "evaluate", lambda _, x: calls.append(x))
            calls.append("asked")
            return better(*arguments)

    monkeypatch.setattr(Search, "better", counted)
    german(cls, WINTER, **(options if cls is pystem.SpaceTimeModel else {})).fit()
    assert calls == ["asked"]


@pytest.mark.parametrize("name", ["stem", "field", "dstm", "neighborhood"])
@settings(max_examples=6)
@given(st.sampled_from(DESIGNS), st.integers(0, 10**6))
def test_the_plain_em_step_never_lowers_the_likelihood(name, design, seed):
    # The loop refuses a step that does, so only the bare step can show it.
    spec = simulated(name, design, seed).__specification__
    free = spec.layout.masks(spec.layout.free({}))
    parameters, heights = spec.layout.unflatten(spec.estimator.start({})), []
    for _ in range(6):
        posterior = spec.likelihood.condition(parameters)
        heights.append(posterior.llf)
        parameters = spec.likelihood.m_step(parameters, posterior, free, False)
    assert np.diff(heights).min() > -1e-9
    assert heights[-1] > heights[0]


def test_the_nonlinear_fit_leaves_a_saddle():
    def height(point):
        return -((point[0] ** 2 - 1) ** 2) - (point[1] - 2) ** 2

    start, limit = np.zeros(2), np.full(2, np.inf)
    point, llf, converged, *_ = maximize(height, start, height(start), -limit, limit, 100)
    assert converged
    assert (abs(point[0]), point[1], llf) == pytest.approx((1, 2, 0), abs=0.01)
