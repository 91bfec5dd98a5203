"""Stored fits with listed times and a velocity. Mend the code, never these files.

`python -m tests.storage.test_fixtures_of_times` made them.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.parts import Field, Nugget

FOLDER = Path(__file__).parent / "fixtures/times"
KEEP = {"duplicates": "keep"}
CASES = {
    "replicates": KEEP | {"parts": [Field("ar1", velocity=(1, -2)), Nugget()]},
    "continuous": KEEP | {"time_step": "continuous", "parts": [Field("ar1"), Nugget()]},
    "sphere": KEEP
    | {"distance": "great_circle", "parts": [Field("ar1", velocity="estimate"), Nugget()]},
}


def model(name):
    row = np.arange(24)
    table = pd.DataFrame({"x": row % 4, "y": 50 + row % 4 % 3, "z": np.sin(row**2)})
    table["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(row**2 % 7, "D")
    return pystem.SpaceTimeModel.from_formula(
        "z ~ 1", table, time="date", coords=["x", "y"], **CASES[name]
    )


@pytest.mark.parametrize("name", CASES)
def test_a_stored_fit_predicts_as_its_model_does(name):
    stored, place = pystem.load(FOLDER / f"{name}.pystem"), {"x": [1.5], "y": [51.0]}
    fresh = model(name).smooth(stored.params, cov_type="none")
    assert stored.llf == pytest.approx(fresh.llf, rel=1e-10)
    # A file keeps the unit of its dates, and pandas' own default differs between its versions.
    tables = (each.krige(place, times="2020-01-07") for each in (stored, fresh))
    pd.testing.assert_frame_equal(*(each.astype({"date": "datetime64[s]"}) for each in tables))


if __name__ == "__main__":
    FOLDER.mkdir()
    for name in CASES:
        built = model(name)
        pystem.save(built.smooth(built.start_params, cov_type="none"), FOLDER / f"{name}.pystem")
