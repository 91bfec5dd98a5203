"""Fits that start from the Whittle likelihood, or stop there."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from benchmarks.networks import DEFAULT, FORMULA, KEYS, Network
from pystem.errors import InputError
from pystem.parts import Field, Nugget, Site
from pystem.solvers.exact import ExactSolver
from pystem.spacetime import estimator

TRUTH = {k: v for k, v in DEFAULT.items() if not k.startswith(("common", "field_p", "site_ar1"))}
PARTS = [Field("ar1"), Site("permanent"), Nugget()]


def network(sites=14, days=300):
    """A third of the stations open late, and a third are out for months."""
    data = Network(sites).table(TRUTH, days)[0]
    late, out = (data.station % 3 == rest for rest in (0, 1))
    return data[~(late & (data.day < days / 3) | out & data.day.between(days / 2, 0.8 * days))]


def build(data=None, parts=PARTS, **options):
    data = network() if data is None else data
    return pystem.SpaceTimeModel.from_formula(FORMULA, data, **KEYS, parts=parts, **options)


@pytest.fixture(scope="module")
def plain():
    """The fit that takes every step on the exact likelihood."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimator, "surrogate_of", lambda spec: None)
        return build().fit(tol=1e-7)


@pytest.fixture
def exact_runs(monkeypatch):
    runs, condition = [], ExactSolver.condition

    def counted(self, *args, **keywords):
        runs.append(self)
        return condition(self, *args, **keywords)

    monkeypatch.setattr(ExactSolver, "condition", counted)
    return runs


def test_a_few_exact_runs_reach_the_exact_maximum(plain, exact_runs):
    results = build().fit()
    assert "Whittle" not in str(results.summary())
    assert len(exact_runs) <= 4
    assert results.mle_retvals["converged"]
    assert abs(results.llf - plain.llf) < 3e-4
    assert_allclose(results.bse, plain.bse, rtol=0.01)
    assert results.llf == results.model.loglike(results.params)


def test_a_start_at_the_maximum_stays(plain):
    results = build().fit(plain.params)
    assert results.mle_retvals["iterations"] == 0
    assert_allclose(results.params, plain.params, rtol=1e-4)


def test_held_parameters_stay():
    held = {"field_ar1.range": 300.0, "altitude": -0.5}
    ours, theirs = (build().fit_constrained(held, method=m) for m in ("quasi_newton", "bfgs"))
    assert ours.params[list(held)].to_dict() == held
    assert abs(ours.llf - theirs.llf) < 1e-3


def test_a_variance_at_zero_is_reported():
    data = network()
    data["value"] = np.random.default_rng(0).normal(size=len(data))
    data["value"] -= data.groupby("station").value.transform("mean")
    results = build(data, [Site("permanent"), Nugget()]).fit()
    assert results.mle_retvals["boundary"] == ["site_permanent.var"]


def test_the_whittle_fit_is_near_and_says_so(plain, exact_runs, tmp_path):
    results = build().fit(method="whittle")
    assert "come from the Whittle" in " ".join(str(results.summary()).split())
    assert not exact_runs
    assert (abs(results.params - plain.params) < plain.bse / 2).all()
    assert_allclose(results.bse, plain.bse, rtol=0.1)
    new = pd.DataFrame({"x": [500.0], "y": 400.0, "altitude": 0.3, "day": [7]})
    exact = results.model.smooth(results.params)
    assert_allclose(results.krige(new)["mean"], exact.krige(new)["mean"])
    pystem.save(results, tmp_path / "fit.pystem")
    loaded = pystem.load(tmp_path / "fit.pystem")
    assert loaded.llf == results.llf != exact.llf
    assert loaded.bse.equals(results.bse)
    assert loaded.krige(new).equals(results.krige(new))


def test_its_likelihood_is_not_set_beside_an_exact_one(plain):
    smaller = build(parts=[Field("ar1"), Nugget()]).fit(method="whittle")
    with pytest.raises(InputError, match="not of one kind.*Whittle"):
        plain.compare_lr_test(smaller)


def test_two_responses_and_a_smooth_term():
    data, rng = network(8, 200), np.random.default_rng(0)
    data["wind"] = rng.uniform(size=len(data))
    data["other"] = data.value / 2 + np.sin(5 * data.wind) + rng.normal(0, 0.2, len(data))
    formulas = ["value ~ 1", "other ~ s(wind, k=6)"]
    model = pystem.SpaceTimeModel.from_formula(formulas, data, **KEYS, parts=PARTS[::2])
    quick, exact = model.fit(method="whittle"), model.fit()
    assert quick.llf != model.loglike(quick.params)
    # Half a standard error in each of its 16 parameters would lose 2.
    assert 0 < exact.llf - model.loglike(quick.params) < 2


def test_what_it_cannot_state_is_fitted_exactly():
    data = network(12, 100).assign(wind=lambda rows: np.cos(rows.day + rows.station))
    model = build(data, [Field("ar1", by="wind"), Nugget()])
    results = model.fit(method="whittle")
    assert results.llf == model.fit().llf
    assert "was not used: a site's share" in " ".join(str(results.summary()).split())


def test_blocks_stop_at_the_whittle_likelihood_unless_more_is_asked():
    model = build(network(30, 120), solver=pystem.Blocks(size=8, neighbors=10))
    quick, close = model.fit(), model.fit(tol=0.01)
    assert (quick.mle_settings["optimizer"], close.mle_settings["optimizer"]) == (
        "whittle",
        "quasi_newton",
    )
    assert close.llf == model.loglike(close.params)
    assert (abs(quick.params - close.params) < close.bse).all()
    assert_allclose(quick.bse, close.bse, rtol=0.2)
    assert model.fit(n_jobs=2).params.equals(quick.params)
