"""A stored fit with `boxcox`, `dispformula` and `measurement_se`. Mend the code, never the file.

`python -m tests.storage.test_fixtures_of_variances` made it.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.parts import Field, Nugget

FILE = Path(__file__).parent / "fixtures/variances/variances.pystem"


def model():
    row = np.arange(32)
    table = pd.DataFrame({"station": row % 4, "x": row % 4, "y": row % 4 % 3, "day": row // 4})
    table = table.assign(z=2 + np.sin(row**2), se=0.1 + row % 3 / 10)
    options = {"dispformula": "~ s(station) + s(day, k=4)", "measurement_se": "se"}
    options |= {"site": "station", "time": "day", "coords": ["x", "y"]}
    return pystem.SpaceTimeModel.from_formula(
        "boxcox(z, shift=1) ~ 1", table, parts=[Field("ar1"), Nugget()], **options
    )


def test_the_stored_fit_predicts_as_its_model_does():
    stored, place = pystem.load(FILE), {"x": [1.5], "y": [1.0], "se": [0.2]}
    fresh = model().smooth(stored.params, cov_type="none")
    assert stored.llf == pytest.approx(fresh.llf, rel=1e-10)
    asked = {"times": 3, "kind": "observation", "scale": "original"}
    pd.testing.assert_frame_equal(*(each.krige(place, **asked) for each in (stored, fresh)))


if __name__ == "__main__":
    FILE.parent.mkdir()
    built = model()
    params = built.start_params + np.sin(np.arange(len(built.param_names))) ** 2 / 10
    pystem.save(built.smooth(params, cov_type="none"), FILE)
