"""The bootstrap's draws, statistics and failures, and the predictions that use them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import pystem
from pystem.assess.bootstrap import Replicates, accuracy
from pystem.errors import InputError, NotApplicableError, PystemWarning
from pystem.parallel.streams import entropy_of, stream
from tests.models.assessment.cases import NAMES, SITES, TIMES, build, fitted, table
from tests.oracles import JointGaussian


@pytest.fixture(scope="module")
def replicates():
    return fitted().bootstrap(8, rng=1)


@pytest.mark.parametrize("name", NAMES)
def test_a_replicate_is_a_fit_to_simulated_data_with_the_same_gaps(name):
    results, rows = fitted(name), table(name)
    found = results.bootstrap(2, rng=3)
    drawn = results.simulate(TIMES, rng=stream(entropy_of(3), 1)).to_numpy()
    rows["z"] = drawn.ravel() + 0 * rows["z"]
    by_hand = results.apply(rows, refit=True)
    assert found.replicates["converged"].all()
    np.testing.assert_allclose(found.draws.loc[1], by_hand.params, rtol=1e-8)

    plain, wider = (results.fill_gaps(kind="signal", bootstrap=b) for b in (None, found))
    np.testing.assert_array_equal(wider["mean"], plain["mean"])
    assert (wider["mean_se"] / plain["mean_se"]).between(0.2, 5).all()
    assert np.isfinite(results.simulate_conditional(draws=3, bootstrap=found, rng=1).values).all()


def test_slopes_have_the_exact_distribution_of_least_squares():
    """With every covariance held, the estimates of β are normal, and we know their covariance."""
    model, count = build(), 100
    with model.fix_params(fitted().params.iloc[2:].to_dict()):
        results = model.fit()
    found = results.bootstrap(count, rng=2)
    assert list(found.draws) == ["Intercept", "wind"]
    cov = dense(results.parameters).gls_step(model.endog, model.exog, initial=False)[1]
    scores = np.linalg.solve(np.linalg.cholesky(cov), (found.draws - found.params).T)
    assert np.abs(scores.mean(axis=1)).max() < 4 / count**0.5
    assert np.abs(np.cov(scores) - np.eye(2)).max() < 4 * (2 / count) ** 0.5


def dense(given, new=()):
    """The Stem model at the sites and, without a nugget or wind, at `new` places."""
    coords = np.vstack([table()[["east", "north"]][:SITES], *new])
    errors = given.spatial_var * np.exp(-cdist(coords, coords) / given.range)
    errors += np.diag(given.nugget_var * (np.arange(len(coords)) < SITES))
    state = (given.transition, given.state_cov, given.initial_mean, given.initial_cov)
    return JointGaussian(
        with_new(len(new))[1] @ given.beta, np.ones((len(coords), 1)), errors, *state
    )


def with_new(count):
    model = fitted().model
    endog = np.hstack([model.endog, np.full((TIMES, count), np.nan)])
    return endog, np.hstack([model.exog, np.tile([1.0, 0], (TIMES, count, 1))])


def test_kriging_adds_the_mean_square_error_over_the_replicates(replicates):
    results, place = fitted(), pd.DataFrame({"east": [40.0], "north": 55.0, "wind": 0.0})
    (endog, exog), new = with_new(1), place[["east", "north"]].to_numpy()

    def kriged(params):
        step = dense(results.model.smooth(params).parameters, new).gls_step(endog, exog)[0]
        params = params.copy()
        params[["Intercept", "wind", "initial_mean.factor"]] += step
        joint = dense(results.model.smooth(params).parameters, new)
        return np.array(joint.cells(endog, exog, initial=True))[..., -1]

    mean = kriged(results.params)[0]
    means, variances = np.stack([kriged(row) for _, row in replicates.draws.iterrows()], axis=1)
    found = results.krige(place, bootstrap=replicates)
    np.testing.assert_allclose(found["mean"], mean, rtol=1e-7)
    np.testing.assert_allclose(found["mean_se"] ** 2, np.mean(variances + (means - mean) ** 2, 0))

    # The draws are shared among the replicates in turn.
    values = results.simulate_conditional(place, 8 * 300, bootstrap=replicates, rng=1).values
    scores = (values.reshape(300, 8, TIMES) - means) / np.sqrt(variances)
    assert np.abs(scores.mean(axis=0)).max() < 5 / 300**0.5
    assert np.abs(scores.var(axis=0) - 1).max() < 5 * (2 / 300) ** 0.5


def test_the_summary_holds_the_papers_statistics(replicates):
    frame, draws = replicates.summary_frame(alpha=0.2), replicates.draws
    np.testing.assert_array_equal(frame["estimate"], fitted().params)
    np.testing.assert_allclose(frame["bias"], draws.mean() - fitted().params)
    np.testing.assert_allclose(frame["se"], draws.std())
    np.testing.assert_allclose(frame[["ci_lower", "ci_upper"]], draws.quantile([0.1, 0.9]).T)
    np.testing.assert_allclose(frame["jb_pvalue"], stats.jarque_bera(draws, axis=0).pvalue)
    lower, upper = np.sqrt(7 / stats.chi2.ppf([0.975, 0.025], 7))
    np.testing.assert_allclose(frame["delta"], draws.std() * (upper - lower))
    np.testing.assert_allclose(replicates.cov_params(), draws.cov())
    text = str(replicates.summary())
    assert "0 (0.0%)" in text
    assert f"{replicates.replicates['iterations'].mean():.1f}" in text
    assert all(name in text for name in draws)


def test_the_accuracy_is_that_of_the_papers_table():
    found = accuracy(np.array([0.00518, 0.04544, 1.17414]), 500)
    np.testing.assert_allclose(found, [0.00064, 0.00566, 0.14621], atol=1e-5)


def test_one_seed_gives_the_same_draws_for_any_workers_and_any_count(replicates):
    parallel = fitted().bootstrap(5, rng=1, n_jobs=2)
    pd.testing.assert_frame_equal(parallel.draws, replicates.draws[:5], check_exact=True)
    assert not np.isin(fitted().bootstrap(2, rng=2).draws, replicates.draws).any()
    assert replicates.draws["wind"].is_unique


def test_failed_replicates_are_counted_and_shown(replicates, monkeypatch):
    refit, calls = Replicates.refit, iter(range(8))

    def fragile(self, replicate):
        if next(calls) in (1, 4):
            raise np.linalg.LinAlgError("singular")
        return refit(self, replicate)

    monkeypatch.setattr(Replicates, "refit", fragile)
    with pytest.warns(PystemWarning, match="2 of 8 replicates did not converge.*singular"):
        found = fitted().bootstrap(8, rng=1)
    assert list(np.flatnonzero(found.replicates["failed"])) == [1, 4]
    assert found.draws.loc[[1, 4]].isna().all(axis=None)
    np.testing.assert_allclose(found.bse, replicates.draws.drop([1, 4]).std())
    assert "2 (25.0%)" in str(found.summary())


def test_refits_keep_the_options_and_so_can_all_stop_short():
    with pytest.warns(ConvergenceWarning):
        results = build().fit(maxiter=1)
    with pytest.warns(PystemWarning, match="3 of 3 replicates did not converge"):
        found = results.bootstrap(3, rng=1)
    assert found.draws.notna().all(axis=None)
    assert found.bse.isna().all()
    assert "3 (100.0%)" in str(found.summary())
    with pytest.raises(InputError, match="No replicate of this bootstrap converged"):
        results.fill_gaps(bootstrap=found)


def test_moment_estimates_get_their_errors_from_moment_refits():
    found = build("dstm").fit(method="moments").bootstrap(3, rng=1)
    assert (found.replicates["iterations"] == 0).all()
    assert (found.bse[["wind", "transition.eof1"]] > 0).all()


def test_a_bootstrap_serves_its_fit_on_later_data_and_no_other_fit(replicates):
    later = table().assign(date=lambda rows: rows["date"] + pd.Timedelta(days=TIMES))
    appended, extended = (
        move(later).fill_gaps(bootstrap=replicates).tail(len(later))
        for move in (fitted().append, fitted().extend)
    )
    # What `extend` carries in stays at the estimates, so the two differ by a part of the effect.
    effect = appended["mean_se"] - fitted().extend(later).fill_gaps()["mean_se"].to_numpy()
    assert (
        np.abs(appended["mean_se"].to_numpy() - extended["mean_se"]).max() < effect.abs().max() / 10
    )
    with pytest.raises(InputError, match="another fit, which differs in its model"):
        fitted("field").fill_gaps(bootstrap=replicates)


@pytest.mark.parametrize("progress", [True, False])
def test_the_progress_bar(progress, capsys):
    fitted().bootstrap(2, rng=1, progress=progress)
    assert ("2/2" in capsys.readouterr().err) == progress


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"B": 1}, "B must be a whole number, 2 or more"),
        ({"B": 1e3}, "B must be a whole number"),
        ({"rng": -1}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"client": "a cluster"}, "client must be a dask.distributed.Client"),
        ({"checkpoint": True}, "checkpoint must be a file name"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        fitted().bootstrap(**arguments)


def test_nothing_to_estimate():
    model = build()
    with model.fix_params(fitted().params.to_dict()), pytest.raises(NotApplicableError):
        model.fit().bootstrap()


def test_the_error_of_a_fields_offsets_is_not_counted_twice():
    rng = np.random.default_rng(0)
    endog = rng.normal(size=(30, 1)) + rng.normal(size=(30, 6)) + np.repeat([0, 2], 3)
    coords, source = rng.uniform(size=(6, 2)), np.repeat(["a", "b"], 3)
    model = pystem.FieldModel(endog, coords=coords, source=source)
    with model.fix_params({"range": 1.0}):
        results = model.fit()
    draws = results.bootstrap(3, rng=1)
    variants = [results.__fit__.at_replicate(params).parameters for params in draws._vectors]
    assert draws.bse["offset.b"] > 0
    assert {each.offsets[1] for each in variants} == {results.parameters.offsets[1]}
    assert len({each.persistence for each in variants}) == 3
