"""The bootstrap, cross-validation, stored files and plots are the same for every model."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import pystem
from pystem.errors import InputError
from tests.models.conformance_cases import CASES, SITES, TIMES

pytestmark = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def test_the_bootstrap_is_seeded_and_keeps_fixed_parameters(case, tmp_path):
    results = case.build().fit_constrained({"wind": 0.25})
    boot = results.bootstrap(3, rng=1)
    free = results.params.index.drop("wind")
    assert boot.draws.columns.equals(free)
    assert boot.replicates["converged"].all()
    assert boot.bse.index.equals(free)
    assert boot.conf_int().columns.equals(results.conf_int().columns)
    assert boot.bse["Intercept"] > 0
    assert all(name in str(boot.summary()) for name in free)
    assert_frame_equal(results.bootstrap(2, rng=1).draws, boot.draws.head(2))
    pystem.save(boot, tmp_path / "boot.pystem")
    assert_frame_equal(pystem.load(tmp_path / "boot.pystem").draws, boot.draws)


def test_cross_validation_equals_hiding_the_cells_by_hand(case):
    table = case.table
    hidden = (np.arange(len(table)) % 7 == 0) & table["z"].notna().to_numpy()
    folds = np.where(hidden, 0, np.nan).reshape(TIMES, SITES)
    scored = case.results.cross_validate(by="cell", folds=folds)
    by_hand = case.build(table.assign(z=table["z"].mask(hidden))).fit()
    expected = by_hand.fill_gaps()[hidden]
    assert_array_equal(scored.predictions["actual"], table["z"][hidden])
    assert_allclose(scored.predictions["mean"], expected["mean"], rtol=1e-6, atol=1e-6)
    errors = expected["mean"].to_numpy() - table["z"][hidden].to_numpy()
    assert_allclose(scored.scores["rmse"], np.sqrt((errors**2).mean()), rtol=1e-6)
    assert scored.by_site["count"].sum() == hidden.sum()


def test_cross_validating_the_future_equals_a_forecast(case):
    table, past = case.table, SITES * (TIMES - 3)
    scored = case.results.cross_validate(by="future", folds=1, horizon=3).predictions
    ahead = case.build(table[:past]).fit().append(table[past:].assign(z=np.nan)).fill_gaps()
    expected = ahead[past:][table["z"][past:].notna().to_numpy()]
    # Two fits that stop within 1e-6 of the maximum differ by up to 0.001 standard errors.
    error = scored["mean"].to_numpy() - expected["mean"].to_numpy()
    assert (np.abs(error) < 1e-3 * expected["mean_se"]).all()


def test_a_stored_fit_comes_back_whole(case, tmp_path):
    results = case.results
    pystem.save(results, tmp_path / "fit.pystem")
    loaded = pystem.load(tmp_path / "fit.pystem")
    assert type(loaded) is type(results)
    assert_series_equal(loaded.params, results.params, check_exact=True)
    assert str(loaded.summary()) == str(results.summary())
    assert_frame_equal(loaded.fill_gaps(), results.fill_gaps(), check_exact=True)
    assert_frame_equal(loaded.forecast(3, exog=case.later), results.forecast(3, exog=case.later))
    assert loaded.append(case.later).llf == results.append(case.later).llf


def test_conditional_draws_have_the_smoothed_moments(case):
    draws, results = 1000, case.results
    values = results.simulate_conditional(draws=draws, rng=1).values
    assert values.shape == (draws, TIMES, SITES)
    errors = values.mean(axis=0) - results.smoothed_signal.to_numpy()
    # Bonferroni's bound over 300 cells, for a false alarm once in a thousand runs.
    assert (np.abs(errors) <= 4.7 * results.smoothed_signal_se.to_numpy() / draws**0.5 + 1e-6).all()


@pytest.mark.parametrize("name", ["series", "states", "variogram", "diagnostics", "trace"])
def test_plots_return_a_figure_with_something_on_it(case, name):
    name = "components" if name == "states" and not case.has_states else name
    figure = getattr(case.results, f"plot_{name}")()
    assert isinstance(figure, Figure)
    assert figure.axes[0].has_data()
    plt.close(figure)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda results: results.bootstrap(0), "B"),
        (lambda results: results.cross_validate(by="station"), "by must be"),
        (lambda results: results.fill_gaps(kind="data"), "kind must be"),
        (lambda results: results.conf_int(alpha=95), "alpha"),
        (lambda results: results.simulate(3, rng="one"), "rng"),
        (lambda results: results.model.fit(method="EM"), "method must be"),
        (lambda results: results.apply(pd.DataFrame({"z": [1.0]})), "station|date|site"),
    ],
    ids=["B", "by", "kind", "alpha", "rng", "method", "columns"],
)
def test_the_same_mistake_gets_the_same_error(case, attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(case.results)
