"""SpaceTimeModel against a dense Gaussian, on seeded random lists of parts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.parts import Field, Latent, Nugget
from tests.models.spacetime.cases import COLUMNS, FORMULA, new_rows, random_case, table

cases = pytest.mark.parametrize("seed", range(8))
solvers = pytest.mark.parametrize("solver", ["kalman", "dense"])


@cases
@solvers
def test_likelihood_score_and_kriging(seed, solver):
    model, params, dense = random_case(seed, solver)
    assert_allclose(model.loglike(params), dense.llf(params), rtol=1e-10)
    steps = 1e-5 * np.eye(len(params))
    slopes = [(dense.llf(params + h) - dense.llf(params - h)) / 2e-5 for h in steps]
    assert_allclose(model.score(params), slopes, rtol=1e-5, atol=1e-6)

    results, new = model.smooth(params), new_rows(dense.data)
    mean, cov = dense.predict(params, new)
    signal, observation = (results.krige(new, kind=kind) for kind in ("signal", "observation"))
    assert_allclose(signal["mean"], mean, atol=1e-8)
    assert_allclose(signal["mean_se"] ** 2, cov.diagonal(), atol=1e-8)
    noise = dense.cov(params, new, new, ["noise"]).diagonal()
    assert_allclose(observation["mean_se"] ** 2, cov.diagonal() + noise, atol=1e-8)


@pytest.mark.parametrize("seed", range(8, 12))
@solvers
def test_forecasts_and_joint_draws(seed, solver):
    model, params, dense = random_case(seed, solver)
    results, data = model.smooth(params), dense.data
    future = pd.concat([data[data.day == 6].assign(day=day) for day in (7, 8)]).drop(columns="z")
    mean, cov = dense.predict(params, future, uncertain=False)
    cov = cov + dense.cov(params, future, future, ["noise"])
    forecast = results.get_forecast(2, exog=future)
    assert_allclose(np.ravel(forecast.predicted_mean), mean, atol=1e-8)
    assert_allclose(np.ravel(forecast.se_mean) ** 2, cov.diagonal(), atol=1e-8)

    new, count = new_rows(data), 20_000
    mean, cov = dense.predict(params, new)
    draws = results.simulate_conditional(new, draws=count, rng=seed).values.reshape(count, -1)
    variances = cov.diagonal() + 1e-12
    assert (np.abs(draws.mean(axis=0) - mean) < 4.5 * np.sqrt(variances / count)).all()
    error = np.sqrt((np.outer(variances, variances) + cov**2) / count)
    assert (np.abs(np.cov(draws.T) - cov) < 4.5 * error).all()


@cases
def test_components_and_shares(seed):
    model, params, dense = random_case(seed)
    results, data = model.smooth(params), dense.data
    components = data[["station", "day"]].merge(results.components())
    for key, rows in components.groupby("component", observed=True):
        keys, regression = [key] * (key != "regression"), key == "regression"
        mean, cov = dense.predict(params, data, keys, regression)
        assert_allclose(rows["mean"], mean, atol=1e-8)
        assert_allclose(rows["mean_se"] ** 2, cov.diagonal(), atol=1e-8)
    assert set(components["component"]) == {"regression", *model.parts}
    variances = np.array([dense.cov(params, data, data, [key]).trace() for key in model.parts])
    assert_allclose(results.variance_shares, variances / variances.sum())


@cases
def test_new_data_keep_the_origin_of_a_walk(seed):
    model, params, dense = random_case(seed)
    data, new = dense.data, new_rows(dense.data, days=(5, 9))
    early, late = data[data.day < 4], data[data.day >= 4]
    first = pystem.SpaceTimeModel.from_formula(FORMULA, early, **COLUMNS, parts=model.parts)
    first, mean = first.smooth(params), dense.predict(params, new)[0]
    appended, extended = first.append(late), first.extend(late)
    assert_allclose(appended.llf, dense.llf(params))
    assert_allclose(extended.llf, dense.llf(params) - dense.llf(params, early))
    assert_allclose(extended.llf_obs.sum(), extended.llf)
    assert_allclose(appended.krige(new)["mean"], mean, atol=1e-8)
    assert_allclose(extended.krige(new)["mean"], mean, atol=1e-8)


def test_the_papers_models_are_lists_of_parts():
    data, options = table(), {"transition": "full", "state_cov": "full"}
    parts = {"y": Latent("1 + height", **options), "e": Field(), "n": Nugget()}
    model = pystem.SpaceTimeModel.from_formula(FORMULA, data, **COLUMNS, parts=parts)
    stem = pystem.StemModel.from_formula(FORMULA, data, **COLUMNS, loadings="1 + height", **options)
    params = pd.Series(stem.start_params, stem.param_names)
    names = {"e.var": "spatial_var", "e.range": "range", "n.var": "nugget_var"}
    ours = [params[names.get(name, name.removeprefix("y."))] for name in model.param_names]
    assert_allclose(model.loglike(ours), stem.loglike(params))
