"""`check` passes data of its own model, finds each planted defect, and its advice mends it."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import pystem
from pystem.parts import Cycle, Field, Nugget

SITES, TIMES = 16, 120
COORDS = np.random.default_rng(0).uniform(0, 100, (SITES, 2))
FACTOR = np.linalg.cholesky(np.exp(-cdist(COORDS, COORDS) / 300))
PARTS = {"field": Field(), "noise": Nugget()}
KEYS = {"site": "station", "time": "date", "coords": ["x", "y"]}


def table(defect=None):
    rng = np.random.default_rng(1)
    field, noise = rng.normal(size=(2, TIMES, SITES))
    field, day = field @ FACTOR.T, np.arange(TIMES)[:, None]
    values = {
        None: field + 0.5 * noise,
        "cycle": field + 0.5 * noise + 1.5 * np.sin(2 * np.pi * day / 7),
        "transform": np.exp(0.6 * (field + 0.5 * noise)),
        "tails": field + 0.4 * rng.standard_t(2.5, noise.shape),
        "stations": field + np.resize([0.25, 0.5, 1.2], SITES) * noise,
        "lasting": field + 0.5 * noise + rng.normal(size=SITES),
    }[defect]
    rows = pd.DataFrame({"z": values.ravel(), "station": np.tile(np.arange(SITES), TIMES)})
    rows[["x", "y"]] = np.tile(COORDS, (TIMES, 1))
    return rows.assign(date=pd.date_range("2024-01-01", periods=TIMES).repeat(SITES))


def checked(defect, formula="z ~ 1", cls=pystem.SpaceTimeModel, **options):
    options = ({"parts": PARTS} if cls is pystem.SpaceTimeModel else {}) | options
    model = cls.from_formula(formula, table(defect), **KEYS, **options)
    return model.fit(cov_type="none").check()


@pytest.mark.parametrize("cls", [pystem.SpaceTimeModel, pystem.StemModel, pystem.FieldModel])
def test_a_right_model_passes(cls):
    verdict = checked(None, cls=cls)
    assert verdict["ok"].tolist() == [True] * len(verdict)
    assert str(verdict) == f"The fit passes all {len(verdict)} checks."


@pytest.mark.parametrize(
    ("defect", "check", "code", "mended"),
    [
        (
            "cycle",
            "correlation in time",
            "Field(Cycle(7))",
            {"parts": PARTS | {"added": Field(Cycle(7))}},
        ),
        (
            "transform",
            "coverage by level",
            "boxcox(z)",
            {"formula": "boxcox(z) ~ 1"},
        ),
        ("tails", "tails", 'family="student_t"', {"family": "student_t", "parts": [Field()]}),
        (
            "stations",
            "coverage by station",
            'dispformula="~ s(station)"',
            {"dispformula": "~ s(station)"},
        ),
    ],
)
def test_a_defect_is_found_and_its_advice_mends_it(defect, check, code, mended):
    verdict = checked(defect)
    row = verdict.set_index("check").loc[check]
    assert not row["ok"]
    assert code in row["advice"]
    assert row["advice"] in str(verdict)
    assert checked(defect, **mended).set_index("check").loc[check, "ok"]


def test_a_papers_model_is_told_of_lasting_differences():
    row = checked("lasting", cls=pystem.StemModel).set_index("check").loc["lasting differences"]
    assert (row["ok"], row["advice"]) == (False, "Try pystem.SpaceTimeModel.")


def test_what_cannot_be_checked_says_so_and_a_short_search_fails():
    model = pystem.SpaceTimeModel.from_formula("z ~ 1", table().head(SITES), **KEYS, parts=PARTS)
    verdict = model.smooth(model.start_params).check().set_index("check")
    assert verdict.loc[["convergence", "correlation in time"], "ok"].isna().all()
    assert verdict.loc["correlation in time", "finding"] == "Not checked. There are too few times."
    with pytest.warns(Warning, match="converge"):
        assert "Convergence: The search stopped early" in str(model.fit(maxiter=0).check())
