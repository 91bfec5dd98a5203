"""The diagnostics' numbers, against loops over statsmodels' dense filter and against SciPy."""

from itertools import combinations

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.tsa.stattools import acf

import pystem
from pystem.assess import diagnostics
from pystem.errors import InputError
from tests.models.stem_cases import from_arrays, network
from tests.storage.cases import made

EDGES = [0, 15, 30, 45, 200]


def variogram_by_loops(errors, covs, apart):
    """From errors (n, T) with NaN in the gaps, and their covariances (n, n, T)."""
    rows = [
        (
            apart[i, j],
            (errors[i, t] - errors[j, t]) ** 2 / 2,
            (covs[i, i, t] + covs[j, j, t]) / 2 - covs[i, j, t],
        )
        for t in range(1, errors.shape[1])
        for i, j in combinations(np.flatnonzero(~np.isnan(errors[:, t])), 2)
    ]
    rows = np.array(rows)
    classes = np.digitize(rows[:, 0], EDGES, right=True)
    return [[(classes == k).sum(), *rows[classes == k].mean(axis=0)] for k in np.unique(classes)]


def separations(results):
    coords = results.model._spec.panel.coords
    return np.linalg.norm(coords[:, None] - coords, axis=-1)


def figures(table):
    return table[["pairs", "distance", "empirical", "fitted"]]


@pytest.mark.parametrize(
    "name",
    ["stem_eof", "dstm_design", "dstm_by_time", "dstm_fusion", "neighborhood", "field_areas"],
)
def test_the_variogram_is_that_of_the_dense_filter(name, monkeypatch):
    monkeypatch.setattr("pystem.linalg.stacks._CHUNK", 500)
    results = made(name)
    dense, gaps = results.smoother_results, np.isnan(results.model.endog.T)
    errors = np.where(gaps, np.nan, dense.forecasts_error)
    expected = variogram_by_loops(errors, dense.forecasts_error_cov, separations(results))
    assert_allclose(figures(results.variogram(EDGES)), expected, rtol=1e-6)


def test_the_variogram_of_a_moments_fit_is_that_of_its_own_forecasts():
    results = made("dstm_moments")
    errors, covs = results.forecasts_error, results.forecasts_error_cov
    expected = variogram_by_loops(errors, covs, separations(results))
    assert_allclose(figures(results.variogram(EDGES)), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["field_poisson", "field_binomial"])
def test_the_variogram_of_counts_is_that_of_pearson_residuals(name, monkeypatch):
    monkeypatch.setattr("pystem.linalg.stacks._CHUNK", 300)
    results = made(name)
    covs = results.forecasts_error_cov
    spreads = np.sqrt(np.einsum("iit->it", covs))
    expected = variogram_by_loops(
        results.forecasts_error / spreads, covs / spreads / spreads[:, None], separations(results)
    )
    assert_allclose(figures(results.variogram(EDGES)), expected, rtol=1e-6)


def test_one_common_factor_leaves_the_textbook_variogram():
    endog, exog, _ = network(sites=2, gaps=0)
    model = pystem.StemModel(endog, exog, coords=[[0, 0], [0, 1]], distance="great_circle")
    results = model.smooth(model.start_params)
    p, degree = results.parameters, 6371.0088 * np.pi / 180
    ((distance, fitted),) = results.variogram()[["distance", "fitted"]].to_numpy()
    assert distance == pytest.approx(degree)
    assert fitted == pytest.approx(p.nugget_var + p.spatial_var * (1 - np.exp(-degree / p.range)))


def test_the_correlogram_pairs_only_values_a_lag_apart():
    results = made("stem")
    residuals, table = results.standardized_forecasts_error, results.correlogram(lags=3)
    for lag, row in table.iterrows():
        pairs = [(z[t], z[t - lag]) for z in residuals for t in range(lag, len(z))]
        a, b = np.array([pair for pair in pairs if not np.isnan(pair).any()]).T
        assert_allclose(row, [a @ b / np.sqrt((a @ a) * (b @ b)), len(a), len(a) ** -0.5])


def test_without_gaps_it_is_statsmodels_acf_but_for_end_effects():
    series = np.convolve(np.random.default_rng(0).normal(size=5000), [1, 0.8, 0.4], "valid")
    series -= series.mean()
    found = diagnostics.autocorrelations(series[:, None], 3).values
    assert_allclose(found, acf(series, nlags=3)[1:], atol=3 * series.max() ** 2 / (series @ series))


def test_the_error_of_a_pooled_correlogram_allows_for_correlated_sites():
    rng, repeats = np.random.default_rng(0), 400
    draws = rng.normal(size=(repeats, 100, 1)) + rng.normal(size=(repeats, 100, 10))
    values, _, errors = np.squeeze([diagnostics.autocorrelations(z, 1) for z in draws]).T
    assert np.std(values / errors) == pytest.approx(1, abs=4 / np.sqrt(2 * repeats))


def test_quantile_residuals_of_gaussian_data():
    results = made("stem")
    dense = results.smoother_results
    expected = dense.forecasts_error / np.sqrt(np.einsum("iit->it", dense.forecasts_error_cov))
    expected = np.where(np.isnan(results.model.endog), np.nan, expected.T)
    assert_allclose(results.quantile_residuals(), expected, rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_counts_residual_is_drawn_from_its_step_of_the_distribution(family):
    results = made(f"field_{family}")
    panel, p = results.model._spec.panel, results.parameters
    field = results.get_prediction(signal_only=True)
    nodes, weights = hermegauss(150)
    link = (panel.exog @ p.beta + np.asarray(field.predicted_mean))[..., None]
    link = link + np.sqrt(np.asarray(field.se_mean) ** 2 + p.nugget_var)[..., None] * nodes
    size = next(iter(panel.extras.values()))[..., None]
    law = stats.binom(size, expit(link))
    law = stats.poisson(size * np.exp(link)) if family == "poisson" else law
    low, high = (law.cdf(panel.endog[..., None] - k) @ weights / weights.sum() for k in (1, 0))
    expected = low + np.random.default_rng(3).random(low.shape) * (high - low)
    assert_allclose(stats.norm.cdf(results.quantile_residuals(rng=3)), expected, atol=1e-5)


def test_counts_from_the_model_have_standard_normal_residuals_and_gaps_stay():
    rng, sites, times = np.random.default_rng(0), 8, 150
    field = np.zeros((times + 1, sites))
    for t in range(times):
        field[t + 1] = 0.6 * field[t] + 0.5 * rng.normal(size=sites)
    counts, exposure = rng.poisson(np.exp(field[1:])).astype(float), np.ones((times, sites))
    counts[3, 1], counts[4, 2], exposure[4, 2] = np.nan, 0, 0
    model = pystem.FieldModel(
        counts, coords=np.arange(sites)[:, None], family="poisson", exposure=exposure, start="zero"
    )
    results = model.smooth({"persistence": 0.6, "innovation_var": 0.25, "range": 0.01})
    residuals = results.quantile_residuals()
    assert np.argwhere(np.isnan(residuals)).tolist() == [[3, 1], [4, 2]]
    assert stats.kstest(residuals[~np.isnan(residuals)], "norm").pvalue > 0.001
    table = results.correlogram(lags=2)
    assert (table["autocorrelation"].abs() < 4 * table["se"]).all()
    assert np.isfinite(results.variogram()).all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.variogram(0), "bins must be"),
        (lambda r: r.variogram([3, 2]), "increasing order"),
        (lambda r: r.variogram([0, 9], max_distance=5), "Leave max_distance out"),
        (lambda r: r.variogram(max_distance=-1), "positive"),
        (lambda r: r.variogram(max_distance=0.001), "No two sites"),
        (lambda r: r.correlogram("nowhere"), "must be among 's00'"),
        (lambda r: r.correlogram(lags=0), "lags must be"),
        (lambda r: r.quantile_residuals(rng="x"), "rng must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call(made("stem"))


def test_a_silent_site_has_no_correlogram():
    endog, exog, coords = network(sites=4, times=10)
    endog[:, 2] = np.nan
    model = from_arrays((endog, exog, coords))
    with pytest.raises(InputError, match="no observations"):
        model.smooth(model.start_params).correlogram(2)
