"""The online filter as a user meets it: tables, refusals, warnings, files and plots."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import pystem
from pystem.errors import InputError, PystemWarning, TooLargeError
from validation.field_quadrature import SITES, TRUTH, simulate_field

pytestmark = pytest.mark.filterwarnings("ignore::pystem.errors.PystemWarning")

_rng = np.random.default_rng(0)
PLACES = pd.DataFrame(_rng.uniform(0, 100, (5, 2)), list("abcde"), ["x", "y"])
COUNTS = _rng.poisson(8, (6, 5)).astype(float)
WIDE = pd.DataFrame(COUNTS, pd.date_range("2020-01-01", periods=6, name="day"), PLACES.index)
LONG = WIDE.rename_axis(columns="town").stack().rename("cases").reset_index().join(PLACES, "town")
LONG = LONG.assign(people=_rng.uniform(1, 3, 30), heat=_rng.normal(size=30))
SMALL = {"family": "poisson", "n_samples": 20, "ranges": [10, 30, 90], "rng": 1}


def from_arrays(coords=PLACES, **options):
    return pystem.OnlineFilter(coords, **SMALL | options)


def from_table(**options):
    layout = {"site": "town", "time": "day", "coords": ["x", "y"], "exposure": "people"}
    return pystem.OnlineFilter.from_formula("cases ~ heat", LONG, **SMALL | layout | options)


def numbers(estimate):
    tables = (estimate.summary_frame(), estimate.state_conf_int(), estimate.log_bayes_factors)
    return np.concatenate([np.ravel(each) for each in (*tables, estimate.ess)])


def test_every_form_of_the_data_gives_the_same_numbers():
    expected = numbers(from_arrays().run(COUNTS)[-1])
    assert_array_equal(numbers(from_arrays().run(WIDE[list("edcba")])[-1]), expected)
    for form in (np.asarray, list, dict, lambda row: row[::-1]):
        online = from_arrays()
        for _, row in WIDE.iterrows():
            online.update(form(row))
        assert_array_equal(numbers(online.estimate), expected)


def test_a_table_of_exposure_is_aligned_by_time_and_site():
    people = WIDE + 1
    expected = numbers(from_arrays().run(WIDE, exposure=people.to_numpy())[-1])
    shuffled = people.iloc[::-1, ::-1]
    assert_array_equal(numbers(from_arrays().run(WIDE, exposure=shuffled)[-1]), expected)


def test_a_formula_equals_its_arrays():
    exog = np.dstack([np.ones((6, 5)), LONG["heat"].to_numpy().reshape(6, 5)])
    people = LONG["people"].to_numpy().reshape(6, 5)
    whole, stepwise, by_day = from_arrays(), from_arrays(), from_table()
    whole.run(COUNTS, exog, exposure=people)
    for t, (_, rows) in enumerate(LONG.groupby("day")):
        stepwise.update(COUNTS[t], exog[t], exposure=people[t])
        by_day.update(rows[::-1])
    shuffled = from_table().run(LONG.sample(frac=1, random_state=0))
    for estimate in (stepwise.estimate, by_day.estimate, shuffled[-1]):
        assert_array_equal(numbers(estimate), numbers(whole.estimate))
    assert list(shuffled.params) == ["Intercept", "heat", "persistence", "innovation_var", "range"]
    assert list(shuffled.times) == list(WIDE.index)


def test_a_skipped_day_is_a_blank_one():
    blank, skipping = WIDE.copy(), from_arrays()
    blank.iloc[4] = np.nan
    skipping.run(WIDE[:4])
    assert_array_equal(
        numbers(skipping.update(WIDE.iloc[5])), numbers(from_arrays().run(blank)[-1])
    )
    assert skipping.nobs == 6


def test_the_field_starts_with_the_first_observation():
    late = from_arrays().run(np.vstack([np.full((2, 5), np.nan), COUNTS]))
    assert late[1].params.isna().all()
    assert_array_equal(numbers(late[-1]), numbers(from_arrays().run(COUNTS)[-1]))


def test_covariates_of_one_time_are_not_reused():
    online = from_arrays()
    online.update(COUNTS[0], np.column_stack([np.ones(5), LONG["heat"][:5]]))
    with pytest.raises(InputError, match="each time needs them"):
        online.update(COUNTS[1])


def test_units_change_nothing_else():
    options = {"family": "gaussian", "ranges": None, "coarse_ranges": 4}
    plain = from_arrays(nugget_var=0.5, **options).run(COUNTS)[-1]
    scaled = from_arrays(PLACES * 1e3, nugget_var=50, **options).run(10 * COUNTS + 1e6)[-1]
    assert_allclose((scaled.params - [1e6, 0, 0, 0]) / [10, 1, 100, 1e3], plain.params, rtol=1e-4)


DAY = LONG[15:20]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.update(DAY.assign(cases=-1)), "none negative"),
        (lambda f: f.update(DAY.assign(cases=1.5)), "whole numbers"),
        (lambda f: f.update(DAY.assign(cases=np.inf)), "infinite|not finite"),
        (lambda f: f.update(DAY.assign(cases=1e300)), "too extreme"),
        (lambda f: f.update(DAY.assign(heat=np.nan)), "heat"),
        (lambda f: f.update(DAY.assign(people=0)), "exposure is 0"),
        (lambda f: f.update(DAY.drop(columns="people")), "exposure|people"),
        (lambda f: f.update(DAY.assign(town=list("abcdz"))), "'z'"),
        (lambda f: f.update(DAY, trials=3), "trials belongs"),
        (lambda f: f.update(LONG[10:15]), "later times"),
        (lambda f: f.update(LONG[15:25]), "use run"),
        (lambda f: f.update(COUNTS[3, :4]), "each of the 5 sites"),
        (lambda f: f.run(LONG[15:].assign(cases=[*[1] * 14, 1e300])), "too extreme"),
        (lambda f: f.krige(DAY.drop(columns="day"), times="2020-01-02"), "no earlier field"),
        (lambda f: f.krige(LONG), "no earlier field"),
        (lambda f: f.forecast(1), "heat"),
    ],
)
def test_a_refusal_leaves_the_filter_as_it_was(call, message):
    online, untroubled = from_table(history=True), from_table()
    for each in (online, untroubled):
        each.run(LONG[:15])
    with pytest.raises(InputError, match=message):
        call(online)
    assert online.nobs == len(online.history) == 3
    assert_array_equal(numbers(online.update(DAY)), numbers(untroubled.update(DAY)))


def test_a_refused_first_observation_sets_nothing():
    online = from_arrays()
    with pytest.raises(InputError, match="too extreme"):
        online.update(COUNTS[0] * 1e300, np.ones((5, 2)))
    assert_array_equal(numbers(online.update(COUNTS[0])), numbers(from_arrays().update(COUNTS[0])))


def test_predicting_does_not_disturb_the_stream():
    online = from_arrays()
    online.run(COUNTS[:3])
    online.krige([[1, 2]]), online.forecast(2)
    assert_array_equal(numbers(online.run(COUNTS[3:])[-1]), numbers(from_arrays().run(COUNTS)[-1]))


def test_a_forecast_count_is_its_exposure_times_its_rate():
    online = from_arrays(exposure=[1, 2, 3, 4, 5])
    online.run(COUNTS)
    link, rate = online.forecast(), online.forecast(scale="original")["mean"]
    assert_allclose(rate, np.exp(link["mean"] + link["mean_se"] ** 2 / 2))
    assert_allclose(online.forecast(kind="observation")["mean"], rate * [1, 2, 3, 4, 5])
    assert_allclose(online.forecast(kind="observation", exposure=7)["mean"], rate * 7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gaussian"}, "needs nugget_var"),
        ({"family": "gaussian", "nugget_var": 0}, "must be positive"),
        ({"family": "gamma"}, "family must be"),
        ({"nugget_var": 1}, "nugget_var belongs"),
        ({"exposure": -1}, "not negative"),
        ({"ranges": [-1, 2]}, "none negative"),
        ({"ranges": [1e9], "correlation": "gaussian"}, "singular"),
        ({"coarse_ranges": 0}, "coarse_ranges"),
        ({"n_samples": 1}, "n_samples"),
        ({"proposal": "prior"}, "proposal must be"),
        ({"coords": PLACES.to_numpy()[[0, 1, 0]]}, "same place"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        from_arrays(**options)


def test_the_family_is_gaussian_by_default_as_in_the_field_model():
    assert pystem.OnlineFilter(PLACES, nugget_var=1).family == "gaussian"


def test_too_many_samples_are_refused_before_they_are_drawn():
    with pytest.raises(TooLargeError, match="n_samples"):
        from_arrays(n_samples=10**11)


@pytest.mark.parametrize("options", [{}, {"ranges": [1.0]}, {"coarse_ranges": [1.0, 2.0]}])
def test_too_many_sites_are_refused_before_their_distances_are_computed(options, monkeypatch):
    monkeypatch.delattr("pystem.spatial.geometry.Geometry.separations")
    with pytest.raises(TooLargeError, match="200,000 sites"):
        pystem.OnlineFilter(np.arange(200_000.0)[:, None], family="poisson", **options)


def test_too_long_a_forecast_is_refused():
    online = from_arrays()
    online.update(COUNTS[0])
    with pytest.raises(TooLargeError, match="steps"):
        online.forecast(10**11)


def test_the_papers_grids_can_be_set():
    fine = np.append(0, 10 ** -(0.5 + 0.015 * np.arange(101)))
    online = from_arrays(SITES, ranges=fine, coarse_ranges=np.sort(fine)[3::4])
    assert (len(online.ranges), len(online.coarse_ranges)) == (102, 25)
    assert_array_equal(online.update(np.arange(11)).log_bayes_factors.index, np.sort(fine))


def test_the_state_does_not_grow_unless_a_history_is_asked_for():
    sizes = {}
    for history in (False, True):
        online = from_arrays(history=history)
        for _ in range(2):
            online.run(np.tile(COUNTS, (3, 1)))
            sizes.setdefault(history, []).append(len(pickle.dumps(online)))
    assert abs(sizes[False][1] - sizes[False][0]) < 16  # Integers vary in length.
    assert sizes[True][1] > sizes[True][0] + 10_000
    assert len(online.history) == 36
    assert from_arrays().history is None


CONTINUE = """
import sys, pandas, pystem
rest = pandas.read_pickle(sys.argv[1])
for path in sys.argv[2:]:
    online = pystem.load(path)
    online.run(rest[rest["day"] > online.estimate.time] if online.nobs else rest)
    pystem.save(online, path)
"""


def test_a_new_process_continues_exactly(tmp_path):
    options = {"history": True, "correlation": pystem.Matern(1.5), "ranges": None}
    options |= {"prior": pystem.FieldPrior.paper(beta_var=[9, 4]), "coarse_ranges": 3}
    unbroken, paths = from_table(**options), [tmp_path / "new", tmp_path / "halfway"]
    pystem.save(unbroken, paths[0])
    unbroken.run(LONG[:15])
    pystem.save(unbroken, paths[1])
    unbroken.run(LONG[15:])
    LONG.to_pickle(tmp_path / "rest")
    command = [sys.executable, "-W", "ignore", "-c", CONTINUE, tmp_path / "rest", *paths]
    subprocess.run(command, check=True)
    places = DAY.drop(columns="day")
    for resumed in map(pystem.load, paths):
        assert_array_equal(*([*map(numbers, each.history)] for each in (resumed, unbroken)))
        assert list(resumed.history.times) == list(WIDE.index)
        assert_frame_equal(resumed.krige(places), unbroken.krige(places), check_exact=True)


def test_a_filter_saved_before_any_data_still_learns_its_covariates(tmp_path):
    online, exog = from_arrays(), np.arange(10.0).reshape(5, 2)
    pystem.save(online, tmp_path / "filter")
    loaded = pystem.load(tmp_path / "filter")
    assert_array_equal(*(numbers(each.update(COUNTS[0], exog)) for each in (loaded, online)))


def warnings_of(y, coords=SITES, **options):
    options = {"family": "gaussian", "nugget_var": 1e-3, "n_samples": 100, "rng": 1} | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pystem.OnlineFilter(coords, **options).run(y)
    assert all(each.category is PystemWarning and each.filename == __file__ for each in caught)
    return " ".join(str(each.message) for each in caught)


def test_warnings_come_when_they_should():
    rng = np.random.default_rng(1)
    y = simulate_field(15, rng, truth=TRUTH | {"range": 0.2})
    assert warnings_of(y, ranges=[0.05, 0.2, 0.8]) == ""
    assert "longer ranges" in warnings_of(y, ranges=[0.02, 0.04])
    assert "shorter ranges" in warnings_of(y, ranges=[1, 2])
    assert "suit the estimated range" in warnings_of(
        rng.normal(y), nugget_var=1, ranges=[0.001, 0.2], coarse_ranges=[0.001], n_samples=2
    )
    y[-1, 3] += 50
    assert "Look for an outlier" in warnings_of(y, nugget_var=0.1, ranges=[0.05, 0.2, 0.8])


def test_samples_that_share_their_past_warn():
    rng = np.random.default_rng(1)
    options = {"nugget_var": 2, "ranges": [0.03, 0.1, 0.3, 0.9], "n_samples": 10, "rng": rng}
    online = pystem.OnlineFilter(SITES, family="gaussian", **options)
    with pytest.warns(PystemWarning, match="mostly Monte Carlo error"):
        list(map(online.update, rng.normal(simulate_field(80, rng), 2**0.5)))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("exposure", "silent", "warns"), [(1000, 0, False), (1, 0, True), (1000, 0.6, True)]
)
def test_data_that_leave_much_of_the_field_unknown_warn_with_any_seed(
    exposure, silent, warns, seed
):
    rng, coords = np.random.default_rng(seed), np.arange(30) / 10
    counts = rng.poisson(exposure * np.exp(simulate_field(8, rng, coords))).astype(float)
    counts[rng.random(counts.shape) < silent] = np.nan
    options = {"exposure": exposure, "ranges": [0.02, 0.05, 0.1], "n_samples": 60, "rng": rng}
    with warnings.catch_warnings(record=True, action="always") as caught:
        pystem.OnlineFilter(coords, family="poisson", **options).run(counts)
    assert any("field unknown" in str(each.message) for each in caught) == warns


def test_a_run_shows_its_progress(capsys):
    from_arrays().run(COUNTS, progress=True)
    assert "6/6" in capsys.readouterr().err


def test_plots_show_the_estimates():
    history = from_arrays().run(WIDE)
    panels = history.plot_params(truth={"persistence": 0.5}).axes
    for axes, (name, values) in zip(panels, history.params.items(), strict=True):
        assert axes.get_title(loc="left") == name
        assert any(np.array_equal(line.get_ydata(), values) for line in axes.lines)
    (axes,) = history.plot_states("c").axes
    assert any(np.array_equal(line.get_ydata(), history.state_mean["c"]) for line in axes.lines)
    for figure in (history.plot_bayes_factors(), history[-1].plot_bayes_factors()):
        assert_array_equal(figure.axes[0].lines[-1].get_ydata(), history[-1].log_bayes_factors)
    pyplot.close("all")


def test_it_runs_through_the_wrens(shared):
    data = pd.read_csv(shared / "data" / "missouri_wrens.csv")
    online = pystem.OnlineFilter.from_formula(
        "count ~ 1", data, site="route", time="year", coords=["lon", "lat"], family="poisson",
        distance="great_circle", ranges=[60, 120, 240], n_samples=20, rng=1,
    )  # fmt: skip
    field = online.run(data).state_mean
    counts = data.pivot(index="year", columns="route", values="count")
    assert np.isfinite(field).all(axis=None)
    assert field.stack().corr(np.log(counts.stack())) > 0.9
