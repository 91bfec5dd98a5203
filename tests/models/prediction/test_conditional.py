"""Conditional simulation against the dense Gaussian, jointly over places and times."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pystem
from pystem.errors import InputError, PystemWarning, TooLargeError
from tests.models.dstm import cases as dstm
from tests.models.prediction.dense_cases import (
    DATA,
    ENDOG,
    EXOG,
    FIELD,
    NEW,
    PLACES,
    SITES,
    TABLE,
    TIMES,
    dense,
    fitted,
)
from tests.models.stem_cases import KEYS
from tests.oracles import JointGaussian

DRAWS = 6000


def assert_gaussian(values, mean, cov):
    """Every sample mean and covariance lies within its Monte Carlo error, 1e-4 for all together."""
    values, mean = values.reshape(len(values), -1), mean.ravel()
    variance, errors = np.maximum(cov.diagonal(), 0), values - mean
    bound = stats.norm.isf(1e-4 / (len(mean) * (len(mean) + 3))) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(errors.mean(axis=0)), bound * variance**0.5 + 1e-6)
    scatter = errors.T @ errors / len(values)
    spread = np.sqrt(np.outer(variance, variance) + cov**2)
    np.testing.assert_array_less(np.abs(scatter - cov), bound * spread + 1e-6)


@pytest.mark.parametrize("kind", ["signal", "observation"])
@pytest.mark.parametrize("name", ["stem", "field"])
def test_new_places_at_scattered_times_and_in_the_future(name, kind):
    times = [0, 1, 2, 5, 7]
    rows = PLACES[PLACES["date"].isin(TABLE["date"].unique()[times])]
    found = fitted(name).simulate_conditional(rows, DRAWS, kind=kind, rng=1)
    assert_gaussian(found.values, *dense(name, kind, times, np.arange(SITES, SITES + NEW)))


@pytest.mark.parametrize("kind", ["signal", "observation"])
@pytest.mark.parametrize("name", ["stem", "field"])
def test_the_sites_themselves(name, kind):
    found = fitted(name).simulate_conditional(None, DRAWS, kind=kind, rng=2)
    assert_gaussian(found.values, *dense(name, kind, slice(TIMES), np.arange(SITES)))


@pytest.mark.parametrize("obs_cov", [0.3, 0.2 * np.eye(SITES) + 0.1])
def test_a_neighborhood_model(obs_cov):
    endog, exog = ENDOG[:TIMES, :SITES], EXOG[:TIMES, :SITES]
    mask = np.tri(SITES, dtype=bool)
    model = pystem.NeighborhoodModel(endog, exog, mask=mask, state_cov=0.5, obs_cov=obs_cov)
    results = model.smooth(np.r_[2.0, 0.5, np.linspace(0.6, -0.3, mask.sum())])
    given, identity = results.parameters, np.eye(SITES)
    errors = obs_cov * (identity if np.ndim(obs_cov) == 0 else 1)
    form = (identity, errors, given.transition, 0.5 * identity, np.zeros(SITES), given.initial_cov)
    joint = JointGaussian(exog @ [2.0, 0.5], *form)
    mean, cov = joint.given(endog, exog)
    found = results.simulate_conditional(None, DRAWS, kind="observation", rng=3)
    assert_gaussian(found.values, mean[joint.start :], cov[joint.start :, joint.start :])


def dstm_moments(joint, endog, targets):
    """Universal kriging of `targets`, which are rows of the DSTM's `joint` Gaussian."""
    seen, flat = joint.readings[~np.isnan(endog)], targets.reshape(-1, len(joint.cov))
    inverse = np.linalg.inv(seen @ joint.cov @ seen.T)
    weights = flat @ joint.cov @ seen.T @ inverse
    rest, means = flat - weights @ seen, slice(1, joint.means)
    estimated = np.linalg.inv(seen[:, means].T @ inverse @ seen[:, means])
    cov = rest @ joint.cov @ rest.T + rest[:, means] @ estimated @ rest[:, means].T
    return flat[:, 0] + weights @ (endog[~np.isnan(endog)] - seen[:, 0]), cov


@pytest.mark.parametrize("name", dstm.NAMES)
def test_every_kind_of_dstm_at_its_sites(name):
    setup = dstm.make_case(name, 6)
    joint = dstm.Joint(setup, setup.results)
    for kind, targets in {"signal": joint.signal, "observation": joint.readings}.items():
        mean, cov = dstm_moments(joint, setup.endog, targets)
        found = setup.results.simulate_conditional(None, DRAWS // 2, kind=kind, rng=4)
        assert_gaussian(found.values, mean, cov)
        filled = setup.results.fill_gaps(kind=kind)
        np.testing.assert_allclose(filled["mean"], mean, atol=1e-7)
        np.testing.assert_allclose(filled["mean_se"] ** 2, cov.diagonal(), atol=1e-7)


@pytest.mark.parametrize("name", ["eof", "fine", "fusion", "moving", "weekly, fine"])
def test_a_dstm_at_points_two_of_which_share_a_cell(name):
    setup, cells = dstm.make_case(name, 5), [0, 4, 5, 0]
    joint = dstm.Joint(setup, setup.results)
    coords = dstm.SITE_COORDS if setup.owners is None else dstm.GRID.to_numpy()
    points = pd.DataFrame(coords[cells], columns=["x", "y"]).assign(x1=0.7)
    targets = joint.process[:, cells] + np.array([1, 0.7]) @ joint.beta
    found = setup.results.simulate_conditional(points, DRAWS // 2, rng=5)
    assert_gaussian(found.values, *dstm_moments(joint, setup.endog, targets))


@pytest.mark.parametrize("name", ["stem", "field"])
def test_an_area_is_the_mean_of_its_points(name):
    side = np.arange(21, 40, 2.0)
    points = pd.DataFrame({"east": side.repeat(10), "north": np.tile(side, 10)})
    area = pd.DataFrame({"east_min": [20], "east_max": 40, "north_min": 20, "north_max": 40})
    table, results = pd.concat([area, points], ignore_index=True).assign(wind=0.0), fitted(name)
    times = DATA["date"].unique()[:2]
    values = results.simulate_conditional(table, 500, times=times, rng=6).values
    # The midpoint rule on 100 points is good to 2% of the field's deviation; a single point, 40%.
    assert np.std(values[..., 0] - values[..., 1:].mean(axis=-1)) < 0.03
    assert np.std(values[..., 0] - values[..., 1]) > 0.2


@pytest.mark.parametrize("options", [{"family": "poisson"}, {"family": "binomial", "nugget": True}])
def test_each_count_has_the_distribution_that_kriging_gives(options):
    size = "exposure" if options["family"] == "poisson" else "trials"
    table = DATA.assign(z=DATA["z"].abs().round(), size=9)
    model = pystem.FieldModel.from_formula("z ~ wind", table, **KEYS, **options, **{size: "size"})
    given = FIELD | {"Intercept": -1.0}
    results = model.smooth({name: given[name] for name in model.param_names})
    rows = PLACES.assign(size=np.arange(len(PLACES)) + 1)
    for newdata, expected in (
        (rows, results.krige(rows, kind="observation", exceed=2)),
        (None, results.fill_gaps(exceed=2)),
    ):
        values = results.simulate_conditional(newdata, DRAWS, kind="observation", rng=7).values
        values, chance = values.reshape(DRAWS, -1), expected["exceedance"]
        bound = 4.5 / np.sqrt(DRAWS)
        assert (values == values.round()).all()
        assert (abs(values.mean(axis=0) - expected["mean"]) <= bound * expected["mean_se"]).all()
        assert (
            abs((values > 2).mean(axis=0) - chance) <= bound * (chance * (1 - chance)) ** 0.5
        ).all()


def test_summaries_are_those_of_the_histories():
    rows = PLACES.drop(PLACES.index[4])
    found = fitted("stem").simulate_conditional(rows, 200, scale="exp", rng=8)
    plain = fitted("stem").simulate_conditional(rows, 200, rng=8).values
    np.testing.assert_allclose(found.values, np.exp(plain))
    assert np.argwhere(np.isnan(found.values).any(axis=0)).tolist() == [[1, 1]]
    assert list(found.places["station"]) == ["s05", "s06", "s07"]
    assert list(found.times) == list(PLACES["date"].unique())
    for table, figures in (
        (found.time_mean(exceed=7), np.nanmean(found.values, axis=1)),
        (found.count_above(5, exceed=7), (found.values > 5).sum(axis=1)),
        (found.summarize(np.nanmax, exceed=7), np.nanmax(found.values, axis=(1, 2))[:, None]),
    ):
        np.testing.assert_allclose(table["mean"], figures.mean(axis=0))
        np.testing.assert_allclose(table["mean_se"], figures.std(axis=0, ddof=1))
        np.testing.assert_allclose(table["mean_ci_lower"], np.sort(figures, axis=0)[4])
        np.testing.assert_allclose(table["mean_ci_upper"], np.sort(figures, axis=0)[194])
        np.testing.assert_allclose(table["exceedance"], (figures > 7).mean(axis=0))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"draws": 0}, InputError, "draws must be a whole number"),
        ({"draws": 10**13}, TooLargeError, "fewer draws"),
        ({"rng": "one"}, InputError, "rng must be"),
        ({"kind": "mean"}, InputError, "kind must be"),
        ({"bootstrap": 500}, InputError, "what the results' bootstrap"),
        ({"newdata": PLACES.iloc[[0, 1, 0]]}, InputError, "repeats the place and time"),
        ({"times": []}, InputError, "nothing to simulate"),
    ],
)
def test_bad_requests_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        fitted("stem").simulate_conditional(**arguments)


def test_sites_whose_covariates_are_unknown_stay_blank_with_a_warning():
    with pytest.warns(PystemWarning, match="5 cell.s. have no draws.*'wind' is unknown"):
        found = fitted("stem").simulate_conditional(times=TABLE["date"].unique()[5:7], rng=1)
    assert np.isnan(found.values).all(axis=(0, 2)).tolist() == [False, True]


def test_bad_summaries_are_refused():
    found = fitted("stem").simulate_conditional(draws=2, rng=1)
    with pytest.raises(InputError, match="one for each of the 5 places"):
        found.summarize(lambda history: history.mean(axis=1))
    with pytest.raises(InputError, match="limit must be one finite number"):
        found.count_above(None)
