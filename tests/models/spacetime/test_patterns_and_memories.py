"""`Graph`, `AR` and an estimated smoothness, each against a dense Gaussian written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.linalg import toeplitz
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from statsmodels.tsa.arima_process import arma_acf

import pystem
from pystem.errors import InputError
from pystem.parts import AR, Common, Cycle, Field, Graph, Nugget, Site

NODES, TIMES = 10, 8
NAMES = [f"d{i}" for i in range(NODES)]
# A grid of three by three, and an island. The middle one has no data, and no row.
CELLS = np.array([*np.ndindex(3, 3), (7, 7)])
BORDERS = (cdist(CELLS, CELLS, "cityblock") == 1).astype(int)
SQUARE = pd.DataFrame(BORDERS, NAMES, NAMES)
PLACES = CELLS + np.random.default_rng(1).uniform(0, 0.5, CELLS.shape)
LAGS = np.abs(np.subtract.outer(*[np.arange(TIMES + 1)] * 2))


def leroux(dependence):
    laplacian = np.diag(BORDERS.sum(axis=1)) - BORDERS
    cov = np.linalg.inv((1 - dependence) * np.eye(NODES) + dependence * laplacian)
    return cov / np.exp(np.log(cov.diagonal()).mean())


def autoregression(*coefficients):
    return toeplitz(arma_acf([1, *np.negative(coefficients)], [1], TIMES + 1))


def matern(range_, smoothness):
    u = np.maximum(cdist(PLACES, PLACES) / range_, 1e-30)
    return (
        2 ** (1 - smoothness)
        / special.gamma(smoothness)
        * u**smoothness
        * special.kv(smoothness, u)
    )


# Each has its part, its parameters after the variance, and its correlations in time and in space.
CASES = {
    "permanent graph": (Graph(SQUARE), [0.7], lambda d: (LAGS * 0 + 1, leroux(d))),
    "instant graph": (Graph(SQUARE, None), [0.2], lambda d: (LAGS == 0, leroux(d))),
    "fading graph": (Graph(SQUARE, "ar1"), [0.9, 0.6], lambda d, p: (p**LAGS, leroux(d))),
    "walking graph": (
        Graph(SQUARE, "walk"),
        [0.5],
        lambda d: (np.minimum.outer(LAGS[0], LAGS[0]), leroux(d)),
    ),
    "cycling graph": (
        Graph(SQUARE, Cycle(4)),
        [0.5, 0.8],
        lambda d, p: (p**LAGS * np.cos(np.pi * LAGS / 2), leroux(d)),
    ),
    "graph with AR": (
        Graph(SQUARE, AR(2)),
        [0.6, 1.1, -0.5],
        lambda d, *ar: (autoregression(*ar), leroux(d)),
    ),
    "common AR": (
        Common(AR(3)),
        [0.4, -0.3, 0.35],
        lambda *ar: (autoregression(*ar), np.ones((NODES, NODES))),
    ),
    "AR of order 1": (Site(AR(1)), [-0.4], lambda ar: (autoregression(ar), np.eye(NODES))),
    "smooth field": (
        Field("ar1", correlation=pystem.Matern("estimate")),
        [0.8, 2.3, 0.5],
        lambda r, nu, p: (p**LAGS, matern(r, nu)),
    ),
    "rough field": (
        Field(correlation=pystem.Matern("estimate")),
        [2.0, 0.4],
        lambda r, nu: (LAGS == 0, matern(r, nu)),
    ),
}


@pytest.fixture(scope="module")
def cells():
    time, node = np.divmod(np.arange((TIMES + 1) * NODES), NODES)
    table = pd.DataFrame({"district": np.array(NAMES)[node], "week": time})
    rng = np.random.default_rng(0)
    table[["x", "y"]], table["value"] = PLACES[node], rng.normal(1, 1, len(table))
    table["seen"] = (node != 4) & (time < TIMES) & (rng.random(len(table)) < 0.9)
    return table


def built(part, table, **options):
    options["coords"] = ["x", "y"] if isinstance(part, Field) else None
    return pystem.SpaceTimeModel.from_formula(
        "value ~ 1", table, site="district", time="week", parts=[part, Nugget()], **options
    )


@pytest.mark.parametrize("solver", ["dense", "kalman", "blocks"])
@pytest.mark.parametrize("name", CASES)
def test_likelihood_score_and_kriging_are_a_dense_gaussians(cells, name, solver):
    part, shape, correlations = CASES[name]
    seen, y = cells["seen"].to_numpy(), cells["value"].to_numpy()

    def llf(params):
        cov = params[1] * np.kron(*correlations(*params[2:-1])) + params[-1] * np.eye(len(y))
        return multivariate_normal.logpdf(y[seen] - params[0], cov=cov[np.ix_(seen, seen)])

    model, params = built(part, cells[seen], solver=solver), np.array([0.8, 0.7, *shape, 0.3])
    assert model.loglike(params) == pytest.approx(llf(params), abs=1e-8)
    slopes = (approx_fprime(params, llf, 1e-5) + approx_fprime(params, llf, -1e-5)) / 2
    np.testing.assert_allclose(model.score(params), slopes, 1e-5, 1e-6)
    with model.fix_params({"Intercept": 0.8}):
        found = model.smooth(params, includes_fixed=True).krige(cells)
    cov = 0.7 * np.kron(*correlations(*shape))
    weights = np.linalg.solve(cov[np.ix_(seen, seen)] + 0.3 * np.eye(seen.sum()), cov[seen]).T
    np.testing.assert_allclose(found["mean"], 0.8 + weights @ (y[seen] - 0.8), atol=1e-8)
    np.testing.assert_allclose(
        found["mean_se"] ** 2, (cov - weights @ cov[seen]).diagonal(), atol=1e-8
    )


@pytest.mark.parametrize(("name", "times"), [("graph with AR", 300), ("smooth field", 300)])
def test_a_fit_recovers_the_parameters(name, times):
    part, shape, _ = CASES[name]
    time, node = np.divmod(np.arange(times * NODES), NODES)
    table = pd.DataFrame({"district": np.array(NAMES)[node], "week": time, "value": np.nan})
    table[["x", "y"]], truth = PLACES[node], np.array([0.8, 0.7, *shape, 0.05])
    table["value"] = built(part, table).simulate(truth, times, rng=0).to_numpy().ravel()
    results = built(part, table).fit()
    assert results.mle_retvals["converged"]
    assert (np.abs(results.params - truth) < 4 * results.bse).all()
    assert (results.bse.iloc[2:-1] < 0.3 * np.abs(shape)).all()


def test_an_autoregression_must_be_stationary_and_regular(cells):
    model = built(Common(AR(2)), cells)
    assert model.param_names[1:4] == ["common_ar2.var", "common_ar2.ar.1", "common_ar2.ar.2"]
    with pytest.raises(InputError, match="must be stationary"):
        model.smooth([0, 1, 0.7, 0.5, 1])
    with pytest.raises(InputError, match="regular time step"):
        built(Common(AR(2)), cells, time_step="continuous")
    with pytest.raises(InputError, match="whole number"):
        AR(1.5)
    with model.fix_params({"common_ar2.ar.2": 0.1}):
        assert model.fit().params["common_ar2.ar.2"] == 0.1


def test_only_a_field_estimates_its_smoothness(cells):
    keys = {"site": "district", "time": "week", "coords": ["x", "y"]}
    with pytest.raises(InputError, match="Only a Field"):
        pystem.StemModel.from_formula(
            "value ~ 1", cells, **keys, correlation=pystem.Matern("estimate")
        )
