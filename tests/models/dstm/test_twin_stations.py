"""Two stations almost at one point act like two that share it, wherever EOFs are interpolated."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem

MUNICH = {"x_km": [691], "y_km": [5335], "altitude_m": [520]}


def munich(cls, shifts, **options):
    winter = pystem.datasets.german_pm10().query("date < '2005-03-01'")
    one = winter[winter.station == "DEBY109"]
    twins = [one.assign(station=f"at {d}", x_km=one.x_km + d, pm10=1.2 * one.pm10) for d in shifts]
    keys = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
    table = pd.concat([winter, *twins])
    results = cls.from_formula("np.log1p(pm10) ~ altitude_m", table, **keys, **options).fit()
    return results.krige(MUNICH, times="2005-02-07", scale="original")[["mean", "mean_se"]].iloc[0]


@pytest.mark.parametrize("shift", [0.001, 0.1])
def test_dstm(shift):
    assert_allclose(munich(pystem.DSTM, [shift], basis=pystem.EOF(3)), [37.9, 7.3], atol=0.05)


def test_a_chain_of_stations_with_stem_loadings():
    apart, together = (
        munich(pystem.StemModel, shifts, loadings=pystem.EOF(2))
        for shifts in ([0.5, 1.0], [1e-12, 2e-12])
    )
    assert_allclose(apart, together, rtol=0.02)
