"""`get_forecast(bootstrap=)` gives the mean square errors that `krige` gives."""

import numpy as np
import pytest

import pystem
from pystem.errors import InputError
from tests.models.spacetime.test_boxcox import LAYOUT, PARTS, network

MODELS = {
    "parts": lambda table: pystem.SpaceTimeModel.from_formula(
        "boxcox(y) ~ 1", table, **LAYOUT, parts=PARTS
    ),
    "stem": lambda table: pystem.StemModel.from_formula("np.log(y) ~ 1", table, **LAYOUT),
}


@pytest.mark.filterwarnings("ignore:.*converge")
@pytest.mark.parametrize("name", MODELS)
def test_a_forecast_with_replicates_is_their_kriging(name):
    table = network(6, 15)
    fit = MODELS[name](table).fit()
    replicates, sites = fit.bootstrap(4, rng=0), table.groupby("site")[["east", "north"]].first()
    options = {"scale": "original", "bootstrap": replicates}
    forecast = fit.get_forecast(2, **options)
    kriged = fit.krige(sites.reset_index(), times=[15, 16], kind="observation", **options)
    np.testing.assert_allclose(np.ravel(forecast.predicted_mean), kriged["mean"])
    np.testing.assert_allclose(np.ravel(forecast.se_mean), kriged["mean_se"])
    wider, plain = fit.get_forecast(2, bootstrap=replicates), fit.get_forecast(2)
    np.testing.assert_allclose(wider.predicted_mean, plain.predicted_mean)
    np.testing.assert_allclose(wider.var_pred_mean.diagonal(0, 1, 2), wider.se_mean**2)
    assert not np.allclose(wider.se_mean, plain.se_mean)
    with pytest.raises(InputError, match="beyond the sample"):
        fit.get_prediction(bootstrap=replicates)
