"""Parts from outside the package are fitted and kriged as a dense Gaussian says, by any solver."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

import pystem
from pystem.parts import Common, Nugget
from pystem.parts.storable import ADDED, Storable
from tests.models.stem_cases import KEYS, long_table, network
from tests.solvers.own_processes import Hats, Moving, Windy


def lags(a, b, column):
    apart = np.subtract.outer(a[column].to_numpy(), b[column].to_numpy())
    return apart / np.timedelta64(1, "D") if column == "date" else apart


def hats(a, b, var):
    left, right = (np.maximum(1 - np.abs(x[["wind"]].values - np.arange(-9, 9)), 0) for x in (a, b))
    return var * left @ right.T


def windy(a, b, var, persistence, gamma):
    factors = np.outer(np.exp(gamma * a.wind), np.exp(gamma * b.wind))
    return var * factors * persistence ** np.abs(lags(a, b, "date"))


def moving(a, b, var, range_, velocity):
    east, north, days = (lags(a, b, column) for column in ("east", "north", "date"))
    return var * np.exp(-((east - velocity * days) ** 2 + north**2) / range_**2 - np.abs(days) / 3)


CASES = {
    "basis": (Hats(column="wind"), hats, [1.0]),
    "weights": (Windy(Common("ar1")), windy, [1.0, 0.6, 0.4]),
    "not Markov": (Moving(), moving, [1.0, 4.0, 1.5]),
}


@pytest.mark.parametrize("solver", ["kalman", "dense", "blocks"])
@pytest.mark.parametrize("name", CASES)
def test_a_part_of_ones_own_is_fitted_and_kriged(name, solver):
    (part, cov, truth), (endog, exog, coords) = CASES[name], network(sites=8, times=12)
    table = long_table(endog, exog, coords / 10)
    new, table = table[table.station == "s03"].tail(5), table.dropna().query("station != 's03'")
    new = new.assign(date=new.date + pd.Timedelta(days=2)).drop(columns="z")

    def data_cov(params):
        return cov(table, table, *params[1:-1]) + params[-1] * np.eye(len(table))

    def llf(params):
        return multivariate_normal.logpdf(table.z - params[0], cov=data_cov(params))

    factor = np.linalg.cholesky(data_cov([0, *truth, 0.2]))
    table = table.assign(z=2 + factor @ np.random.default_rng(1).normal(size=len(table)))
    parts = [part, Nugget()]
    model = pystem.SpaceTimeModel.from_formula("z ~ 1", table, **KEYS, parts=parts, solver=solver)
    results = model.fit(cov_type="average")
    params = results.params.to_numpy()
    assert results.llf == pytest.approx(llf(params), abs=1e-8)
    # At the maximum, a move of one standard error changes the likelihood little, to first order.
    assert_allclose(approx_fprime(params, llf, 1e-7) * results.bse, 0, atol=0.05)

    cross, precision = cov(new, table, *params[1:-1]), np.linalg.inv(data_cov(params))
    weights, kriged = cross @ precision, results.krige(new)
    variance = np.diag(cov(new, new, *params[1:-1]) - weights @ cross.T)
    variance = variance + (1 - weights.sum(axis=1)) ** 2 / precision.sum()
    assert_allclose(kriged["mean"], params[0] + weights @ (table.z - params[0]), rtol=1e-8)
    assert_allclose(kriged["mean_se"] ** 2, variance, rtol=1e-7)


def test_parts_that_name_the_same_parameter_share_it():
    table = long_table(*network(sites=5, times=12)).dropna()
    parts = {"slow": Windy(Common("ar1")), "noise": Windy(Nugget())}
    results = pystem.SpaceTimeModel.from_formula("z ~ 1", table, **KEYS, parts=parts).fit()
    assert results.model.param_names[1:] == [
        "slow.var",
        "slow.persistence",
        "scale.wind",
        "noise.var",
    ]

    def llf(params):
        cov = windy(table, table, *params[1:4])
        cov += np.diag(params[4] * np.exp(2 * params[3] * table.wind))
        return multivariate_normal.logpdf(table.z - params[0], cov=cov)

    params = results.params.to_numpy()
    assert results.llf == pytest.approx(llf(params), abs=1e-8)
    assert_allclose(approx_fprime(params, llf, 1e-7) * results.bse, 0, atol=0.05)


@dataclass(frozen=True)
class Grown(Storable):
    order: int = 1
    velocity: object = field(default=None, metadata=ADDED)


def test_an_added_option_is_stored_only_where_it_is_used():
    assert Grown().stored_options() == {"order": 1}
    assert Grown.from_stored({"order": 2}) == Grown(2)
    assert Grown.from_stored(Grown(2, "estimate").stored_options()) == Grown(2, "estimate")
    with pytest.raises(KeyError):
        Grown.from_stored({"velocity": "estimate"})
