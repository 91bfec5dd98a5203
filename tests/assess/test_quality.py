"""The modelling quality indicator, on cases that are worked out here."""

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.assess.quality import percentile_90
from pystem.errors import InputError, PystemWarning
from pystem.models.quality import QualityIndicator


def indicator(actual, errors, pollutant="PM10", term="short", constants=None, year=None, **others):
    """From readings (times,) that all sites share, and errors (times, sites)."""
    errors = np.array(errors, float)
    days = pd.date_range("2019-01-01", periods=len(actual), freq=others.get("step", "D"))
    table = pd.DataFrame({"day": days, "actual": actual}).merge(
        pd.DataFrame({"site": [f"${i}$" for i in range(errors.shape[1])]}), how="cross"
    )
    table["mean"] = table["actual"] + errors.ravel()
    table.attrs = {"site": "site", "time": "day", "response": others.get("response", "pm10")}
    return QualityIndicator(table, pollutant, term, constants, year)


def test_the_short_term_by_hand():
    # U is 4 at 0, 7.625 at 22.5, 11.25 at 45 and 22.5 at 90, so its mean square is 176.73828125.
    allowed = np.sqrt((1 + 2.2**2) * 176.73828125)
    errors = [[3, 40, 1], [-4, 40, np.nan], [0, 40, np.nan], [5, 40, 1]]
    found = indicator([0, 22.5, 45, 90], errors)
    expected = np.array([np.sqrt(12.5), 40]) / allowed
    np.testing.assert_allclose(found.by_site["mqi"][:2], expected)
    np.testing.assert_allclose(
        found.by_site.iloc[0][["bias", "centered_rmse"]].astype(float),
        np.array([1, np.sqrt(11.5)]) / allowed,
    )
    assert found.by_site["counted"].tolist() == [True, True, False]
    assert found.percentile_90 == pytest.approx(expected[0] + 0.8 * (expected[1] - expected[0]))
    assert not found.ok


@pytest.mark.parametrize(("level", "uncertainty"), [(10, 4), (30, 6)])
def test_the_long_term_by_hand(level, uncertainty):
    found = indicator(level + np.resize([-5, 5], 364), np.resize([-9, 3], (364, 1)), term="long")
    assert found.percentile_90 == pytest.approx(3 / (np.sqrt(1 + 1.3**2) * uncertainty))
    assert found.ok
    assert found.plot().axes[0].get_xlabel() == "observed mean"


def test_one_site_in_ten_may_fail_but_none_among_nine():
    own = {"limit": 100, "at_limit": 1, "at_zero": 1, "ratio": 0}
    ten, nine = (indicator([1], [[0.1] * n + [1.5]], "soot", constants=own) for n in (9, 8))
    assert (ten.ok, nine.ok) == (True, False)
    assert [ten.percentile_90, nine.percentile_90] == pytest.approx([0.1, 0.24])
    assert percentile_90(np.arange(15.0, 0, -1)) == pytest.approx(13.5)


def test_the_target_puts_each_site_at_its_indicator_on_the_side_of_its_cause():
    found = indicator([10, 20, 30, 40], [[-14, 10], [-4, -10], [6, 10], [16, -10]])
    x, y = found.plot().axes[0].lines[2].get_data()
    np.testing.assert_allclose(np.hypot(x, y), found.by_site["mqi"])
    assert np.sign(np.asarray(x)).tolist() == [1, -1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"response": "np.log1p(pm10)"}, "original"),
        ({"pollutant": "no2"}, "every 1h"),
        ({"pollutant": "o3", "term": "long"}, "no long-term constants"),
        ({"term": "year"}, "term must"),
        ({"constants": {"beta": 2}}, "constants must"),
        ({"constants": {"limit": 0}}, "above 0"),
        ({"term": "long", "step": "YS"}, "one year"),
        ({"year": 2020}, "one of"),
    ],
)
def test_what_would_mislead_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        indicator([10, 20, 30], [[1], [2], [3]], **options)


def test_it_comes_from_a_cross_validation():
    data = pystem.datasets.german_pm10().query("date < '2005-01-15' and y_km > 5700")
    keys = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
    results = pystem.StemModel.from_formula("np.log1p(pm10) ~ 1", data, **keys).fit()
    validation = results.cross_validate("site", 3, refit=False, scale="original", rng=0)
    usual, strict = validation.mqi("pm10"), validation.mqi("pm10", constants={"ratio": 0})
    assert strict.percentile_90 == pytest.approx(usual.percentile_90 * np.hypot(1, 2.2))
    with pytest.warns(PystemWarning, match="span 13 days"):
        validation.mqi("pm10", term="long", year=2005)
