"""A permanent group whose levels are each seen at one time is among the Kalman filter's errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pystem.parts import Group
from tests.predict.north import FIGURES, PARTS, model, north


@pytest.mark.parametrize("rows_in_level", [1, 2])
def test_it_gives_what_the_dense_solver_does(rows_in_level):
    table = north(16).assign(trip=lambda d: 100 * d["date"].dt.day + d["k"] // rows_in_level)
    parts = [*PARTS[: 1 + rows_in_level], Group("trip")]
    ours, dense = (model("pm10 ~ 1", table, parts, solver=name) for name in ("kalman", "dense"))
    params = ours.start_params
    assert ours.__specification__.assembly.gaussian_solver._arrangement.passing
    assert_allclose(ours.loglike(params), dense.loglike(params))
    assert_allclose(ours.score(params), dense.score(params), atol=1e-9)
    rows = table.iloc[::40].assign(x_km=lambda d: d["x_km"] + 1)
    for asked in (rows, rows.assign(date=np.roll(rows["date"], 1)), rows.drop(columns="trip")):
        found, expected = (each.smooth(params).krige(asked)[FIGURES] for each in (ours, dense))
        assert_allclose(found, expected, 1e-6)


def test_so_are_the_sites_of_a_survey():
    table = north(10).assign(x_km=lambda d: d["x_km"] + d["u"])
    ours, dense = (model("pm10 ~ 1", table, site=None, solver=name) for name in ("kalman", "dense"))
    assert ours.__specification__.assembly.gaussian_solver._arrangement.passing
    assert_allclose(ours.score(ours.start_params), dense.score(ours.start_params), atol=1e-9)
    found, expected = (each.smooth(ours.start_params).krige(table[:3]) for each in (ours, dense))
    assert_allclose(found[FIGURES], expected[FIGURES], 1e-6)
