"""The quicker routes of a large survey, against the general ones."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import pystem
from pystem.parts import Field
from pystem.solvers import dense
from pystem.spacetime import standard_errors


def survey(solver="dense"):
    rng = np.random.default_rng(0)
    tows = pd.DataFrame({"year": rng.integers(4, size=120), "x": rng.uniform(0, 50, 120)})
    tows["y"] = rng.uniform(0, 50, 120)
    mean = np.exp(1 + np.sin(tows["x"] / 5) + np.sin(tows["y"] / 5 + 2 * tows["year"]))
    options = {"family": "poisson", "parts": [Field("permanent"), Field()], "solver": solver}
    return pystem.SpaceTimeModel.from_formula(
        "n ~ 1", tows.assign(n=rng.poisson(mean)), time="year", coords=["x", "y"], **options
    )


def test_a_field_that_is_split_by_time_equals_the_filters(monkeypatch):
    monkeypatch.setattr(dense, "_SMALLEST_BLOCK", 35)
    monkeypatch.setattr(dense, "_TILE", 16)
    found, expected = (
        model.smooth(model.start_params, cov_type="none").__fit__.posterior
        for model in (survey(), survey("kalman"))
    )
    for name in ("llf", "score", "information"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-6)


def test_one_sided_differences_give_the_errors_of_central_ones(monkeypatch):
    results = survey().fit()
    expected = np.sqrt(results.__fit__.covariance("oim").diagonal())
    monkeypatch.setattr(standard_errors, "MANY_CELLS", 0)
    found = np.sqrt(results.__fit__.covariance("oim").diagonal())
    assert_allclose(found, expected, 0.01)
    assert not np.allclose(found, expected, 1e-6)
