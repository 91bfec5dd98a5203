"""REML, weak priors and a penalty from outside the package, against dense Gaussians."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp

import pystem
from pystem.errors import InputError, PystemWarning
from pystem.fit.objective import Objective, Penalty
from pystem.fit.reml import Restriction
from pystem.parts import Field, Nugget, Site
from tests.models.spacetime.cases import COLUMNS, FORMULA, Dense, new_rows, random_case, table

PARTS = {"weather": Field("ar1"), "own": Site("permanent"), "noise": Nugget()}
TRUTH = {"Intercept": 1.0, "height": 0.1, "wind": 0.5, "weather.var": 0.6, "weather.range": 4.0}
TRUTH = pd.Series(TRUTH | {"weather.persistence": 0.5, "own.var": 0.8, "noise.var": 0.3})


def drawn(sites=10, times=8):
    data = table(1, sites, times)
    dense, rng = Dense(data, PARTS), np.random.default_rng(0)
    factor = np.linalg.cholesky(dense.cov(TRUTH, data, data))
    return data.assign(z=dense.design(data) @ TRUTH.iloc[:3] + factor @ rng.normal(size=len(data)))


def build(data, formula=FORMULA, parts=PARTS, **options):
    return pystem.SpaceTimeModel.from_formula(formula, data, **COLUMNS, parts=parts, **options)


def dense_maximum(dense, start, penalty):
    """The parameters that maximise the dense likelihood plus `penalty`, and that maximum."""
    bounds = [(None, None)] * 3 + [(1e-6, 50), (1e-2, 500), (-0.99, 0.99), (1e-6, 50), (1e-6, 50)]

    def loss(values):
        params = pd.Series(values, start.index)
        return -dense.llf(params) - penalty(params)

    found = optimize.minimize(loss, start, bounds=bounds, options={"ftol": 1e-12})
    return pd.Series(found.x, start.index), -found.fun


def restriction(cov, exog):
    """What REML adds to the log-likelihood."""
    return -np.linalg.slogdet(exog.T @ np.linalg.solve(cov, exog) / (2 * np.pi))[1] / 2


def differences(function, at, step=1e-6):
    return [(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))]


class Shrinkage(Penalty):
    """Pulls one parameter towards a value."""

    def __init__(self, position, towards, weight):
        self.position, self.towards, self.weight = position, towards, weight

    def value(self, params, posterior):
        return -self.weight * (params[self.position] - self.towards) ** 2 / 2

    def gradient(self, params, posterior):
        unit = np.eye(len(params))[self.position]
        return -self.weight * (params[self.position] - self.towards) * unit

    def information(self, params, posterior):
        return self.weight * np.diag(np.eye(len(params))[self.position])


def test_a_penalty_from_outside_is_fitted_and_kriged():
    dense, penalty = Dense(data := drawn(), PARTS), Shrinkage(5, -0.3, 40.0)
    results = build(data).fit(objective=Objective((penalty,)), tol=1e-9, cov_type="average")
    expected, _ = dense_maximum(dense, TRUTH, lambda at: penalty.value(at.to_numpy(), None))
    assert_allclose(results.params, expected, rtol=2e-3, atol=2e-4)
    assert abs(results.params - build(data).fit().params)["weather.persistence"] > 0.1
    mean, cov = dense.predict(results.params, new := new_rows(data))
    assert_allclose(results.krige(new)[["mean", "mean_se"]].T, [mean, np.sqrt(cov.diagonal())])
    with pytest.raises(InputError, match="EM maximises only the plain likelihood"):
        build(data).fit(objective=Objective((penalty,)), method="em")


def test_a_penalty_on_a_coefficient_is_refused():
    with pytest.raises(ValueError, match="must not depend on"):
        build(drawn()).fit(objective=Objective((Shrinkage(2, 0.0, 40.0),)))


# REML


@pytest.mark.parametrize("solver", ["kalman", "dense", "blocks"])
@pytest.mark.parametrize("seed", range(4))
def test_the_restricted_likelihood_and_its_score_are_a_dense_gaussians(seed, solver):
    model, params, dense = random_case(seed, solver)
    free = np.array([True, seed > 0, True])

    def expected(values):
        cov = dense.cov(pd.Series(values, params.index), dense.data, dense.data)
        return restriction(cov, dense.design(dense.data)[:, free])

    at = params.to_numpy(), model.smooth(params).__fit__.posterior
    assert Restriction(free).value(*at) == pytest.approx(expected(at[0]), abs=1e-9)
    assert_allclose(Restriction(free).gradient(*at), differences(expected, at[0]), atol=1e-6)


def test_the_restriction_with_a_gain_is_a_dense_gaussians():
    data = drawn()
    model = build(data, source="kind", reference="rural", gain="estimate")
    params = pd.Series(TRUTH.to_dict() | {"offset.urban": 0.4, "gain.urban": 1.7})[
        model.param_names
    ]
    dense, urban = Dense(data, PARTS), (data.kind == "urban").to_numpy()

    def expected(values):
        at = pd.Series(values, params.index)
        gain = np.where(urban, at["gain.urban"], 1)[:, None]
        exog = np.column_stack([gain * dense.design(data), urban])
        return restriction(gain * dense.cov(at, data, data) * gain.T, exog)

    term, at = (
        Restriction(np.ones(4, bool)),
        (params.to_numpy(), model.smooth(params).__fit__.posterior),
    )
    assert term.value(*at) == pytest.approx(expected(at[0]), abs=1e-9)
    assert_allclose(term.gradient(*at), differences(expected, at[0]), atol=1e-6)


def test_reml_reaches_the_dense_maximum_and_is_stored_and_repeated(tmp_path):
    dense, results = Dense(data := drawn(), PARTS), build(drawn()).fit(reml=True, tol=1e-9)
    expected, top = dense_maximum(
        dense, TRUTH, lambda at: restriction(dense.cov(at, data, data), dense.design(data))
    )
    assert_allclose(results.params, expected, rtol=2e-3, atol=2e-4)
    assert results.llf == pytest.approx(top, abs=1e-6)
    assert "by REML" in str(results.summary())
    pystem.save(results, tmp_path / "fit")
    loaded = pystem.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(results.summary())
    assert loaded.apply(data, refit=True).llf == pytest.approx(top, abs=1e-6)


def test_reml_of_counts_is_near_the_likelihood_with_the_intercept_integrated_out():
    rng, data = np.random.default_rng(0), table(0, 6, 12, kept=1)
    data["z"] = rng.poisson(np.exp(1 + rng.normal(size=6)[data.station.str[1:].astype(int)]))
    results = build(data, "z ~ 1", [Site("permanent")], family="poisson").fit(reml=True)
    grid, step = np.linspace(-8, 10, 901, retstep=True)
    counts = data.pivot(index="station", columns="day", values="z").to_numpy()
    by_site = stats.poisson.logpmf(counts[..., None], np.exp(grid)).sum(axis=1)
    by_site = np.exp(by_site)

    def integrated(variance):
        sites = by_site @ stats.norm.pdf(grid[:, None], grid, np.sqrt(variance)) * step
        with np.errstate(divide="ignore"):
            return logsumexp(np.log(sites).sum(axis=0)) + np.log(step)

    best = optimize.minimize_scalar(lambda v: -integrated(v), bounds=(0.02, 5))
    # Plain maximum likelihood would be a sixth lower.
    assert results.params.iloc[1] == pytest.approx(best.x, rel=0.03)
    assert results.llf == pytest.approx(-best.fun, abs=0.05)


def test_reml_likelihoods_are_compared_only_for_one_regression():
    data, fewer = drawn(), {"own": Site("permanent"), "noise": Nugget()}
    full, plain = build(data).fit(reml=True), build(data, parts=fewer).fit()
    same = build(data.iloc[::-1], "z ~ wind + height", fewer).fit(reml=True)
    with pytest.warns(PystemWarning, match="at its bound"):
        assert full.compare_lr_test(same)[0] == pytest.approx(2 * (full.llf - same.llf))
    others = [
        build(data, "z ~ wind").fit(reml=True),
        build(data, "z ~ wind + I(2 * height)", fewer).fit(reml=True),
        build(data).fit_constrained({"height": 0}, reml=True),
        plain,
    ]
    for other in others:
        with pytest.raises(InputError, match=r"REML likelihood.* cannot be compared"):
            full.compare_lr_test(other)
    with pytest.warns(PystemWarning, match="different regressions"):
        scored = pystem.compare_models([full, others[0]], "cell", 2, rng=0)
    assert scored[["llf", "aic", "bic"]].isna().all(axis=None)
    assert scored["rmse"].notna().all()


# Weak priors


def test_weak_priors_give_the_mode_in_the_logarithms():
    dense, model = Dense(data := drawn(), PARTS), build(drawn())
    results = model.fit(priors="weak", tol=1e-9)
    exog, places = dense.design(data), data[["x", "y"]].drop_duplicates().to_numpy()
    spread = np.std(data.z - exog @ np.linalg.lstsq(exog, data.z)[0])
    apart = np.linalg.norm(places - places[:, None], axis=2)
    typical = apart[apart > 0].mean() / 20

    def log_prior(at):
        deviations, range_ = np.sqrt(at.filter(like=".var")), at["weather.range"]
        own = (stats.expon.logpdf(deviations, scale=spread) + np.log(deviations)).sum()
        return own + stats.invweibull.logpdf(range_, 1, scale=typical) + np.log(range_)

    assert_allclose(results.params, dense_maximum(dense, TRUTH, log_prior)[0], rtol=2e-3, atol=2e-4)
    assert results.llf == pytest.approx(dense.llf(results.params))
    with pytest.raises(InputError, match="priors"):
        results.compare_lr_test(model.fit_constrained({"wind": 0}, priors="weak"))


def test_weak_priors_keep_a_variance_from_zero():
    data = table()
    data["z"] -= data.groupby("station").z.transform("mean")
    model = build(data, "z ~ 1", [Site("permanent"), Nugget()])
    assert model.fit().mle_retvals["boundary"]
    results = model.fit(priors="weak", reml=True)
    assert results.mle_retvals["converged"]
    assert not results.mle_retvals["boundary"]
    assert (results.bse > 0).all()


@pytest.mark.parametrize("options", [{"reml": "yes"}, {"priors": "strong"}, {"priors": True}])
def test_a_bad_objective_is_refused(options):
    with pytest.raises(InputError, match=f"{next(iter(options))} must be"):
        build(table()).fit(**options)


def test_a_stored_reml_fit_with_priors_opens_as_it_was():
    loaded = pystem.load(Path(__file__).parents[2] / "storage/fixtures/objectives/reml.pystem")
    assert loaded.cov_type == "satterthwaite"
    assert (loaded.mle_settings["reml"], loaded.mle_settings["priors"]) == (True, "weak")
    found = loaded.llf, loaded.bse["height"], loaded.params_df["height"]
    assert_allclose(found, [-94.625729, 0.11096253, 9.593027], rtol=1e-6)
