"""Which cells each kind of fold hides and scores."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pystem.assess.folds import make_folds
from pystem.errors import InputError

FULL = np.ones((20, 6), bool)


@given(st.sampled_from(["site", "time", "cell"]), st.integers(2, 5), st.integers(0, 1000))
def test_folds_share_out_the_observed_cells_evenly(by, count, seed):
    observed = np.random.default_rng(seed).random((20, 7)) < 0.8
    observed[3], observed[:, 2] = False, False
    folds = make_folds(observed, by, count, None, seed)
    scored = np.array([folds.scored(fold) for fold in range(count)])
    np.testing.assert_array_equal(scored.sum(axis=0), observed)
    units = {"site": scored.any(axis=1), "time": scored.any(axis=2), "cell": scored}[by]
    assert units.sum(axis=0).max() == 1
    assert np.ptp(units.reshape(count, -1).sum(axis=1)) <= 1
    if by == "time":
        assert (np.diff(folds.assignment[observed]) >= 0).all()


def test_the_seed_decides_the_groups():
    first, again, other = (make_folds(FULL, "cell", 4, None, rng).assignment for rng in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.parametrize(
    ("count", "horizon", "origins", "steps"),
    [(2, None, [10, 15], 5), (None, 4, [12, 16], 4), (4, 4, [4, 8, 12, 16], 4), (1, 1, [19], 1)],
)
def test_a_forecast_sees_nothing_from_its_origin_on(count, horizon, origins, steps):
    folds, times = make_folds(FULL, "future", count, horizon, None), np.arange(20)[:, None]
    assert len(folds) == len(origins)
    for fold, origin in enumerate(origins):
        assert (folds.hidden(fold) == (times >= origin)).all()
        assert (folds.scored(fold) == ((times >= origin) & (times < origin + steps))).all()


def test_labels_name_the_folds_and_nan_is_never_held_out():
    folds = make_folds(FULL, "site", ["b", np.nan, "a", "b", None, "a"], None, None)
    assert list(folds.labels) == ["b", "a"]
    assert list(folds.assignment[0]) == [0, -1, 1, 0, -1, 1]


@pytest.mark.parametrize(
    ("by", "folds", "horizon", "message"),
    [
        ("station", 3, None, "by must be one of"),
        ("site", 7, None, "exceeds the 6 sites"),
        ("site", 1, None, "2 or more"),
        ("site", 2.5, None, "whole number"),
        ("site", [0, 1], None, "one label for each site"),
        ("site", [0] * 6, None, "both to fit and to predict"),
        ("time", 2, 3, "horizon applies only"),
        ("future", [0] * 20, None, "number of origins"),
        ("future", 2, 0, "horizon must be"),
        ("future", 2, 30, "blocks of 30 times"),
    ],
)
def test_bad_designs_are_refused(by, folds, horizon, message):
    with pytest.raises(InputError, match=message):
        make_folds(FULL, by, folds, horizon, None)
