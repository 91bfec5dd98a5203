"""FieldModel.sample against exact posteriors and ArviZ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less

import pystem
from pystem.algorithms.mcmc.convergence import mean_error
from pystem.errors import InputError, PystemWarning
from tests.models.online.oracles import (
    PRIOR,
    by_prior_draws,
    by_quadrature,
    count_case,
    gaussian_case,
)

short_chains = pytest.mark.filterwarnings("ignore:The chains may not have converged")
BRIEF = {"draws": 10, "chains": 2, "warmup": 4, "rng": 1}


def gaussian_model(**options):
    y, exog, coords = gaussian_case()
    return pystem.FieldModel(y[:6, :4], exog[:6, :4], coords=coords[:4], **options)


@pytest.fixture(scope="module")
def samples():
    return gaussian_model().sample(500, chains=3, warmup=100, prior=PRIOR, rng=1)


def assert_posterior(samples, exact, kept=slice(None)):
    """Means and variances of the parameters and the field, within 4 Monte Carlo errors."""
    times, sites = samples.field.shape[2:]
    field = samples.field.reshape(*samples.field.shape[:2], -1)
    values = np.dstack([*samples.to_dict().values(), field])
    mean = np.append(exact.mean[kept], exact.field_mean[:times, :sites])
    sd = np.append(exact.sd[kept], exact.field_sd[:times, :sites])
    scores = ((values - mean) / sd).transpose(2, 0, 1)
    for power, largest_error in ((1, 0.1), (2, 0.5)):
        error = [np.hypot(mean_error(z), z.std() / exact.effective**0.5) for z in scores**power]
        assert_array_less(error, largest_error)
        assert_array_less(np.abs(np.mean(scores**power, axis=(1, 2)) - power + 1) / 4, error)


def test_gaussian_draws_match_quadrature(samples):
    names = ["const", "x1", "persistence", "innovation_var", "range", "nugget_var"]
    assert list(samples.params.index) == names
    assert_posterior(samples, by_quadrature(*gaussian_case()))


def test_the_range_and_nugget_can_be_held():
    model = gaussian_model()
    with model.fix_params({"range": 0.5, "nugget_var": 0.3}):
        held = model.sample(300, chains=2, warmup=50, prior=PRIOR, rng=1)
    assert_posterior(held, by_quadrature(*gaussian_case(), 0.5, 0.3), slice(4))


@pytest.mark.parametrize(
    ("family", "size_name", "nugget"),
    [("poisson", "exposure", True), ("binomial", "trials", False)],
)
def test_count_draws_match_weighted_prior_draws(family, size_name, nugget):
    y, size, coords = count_case(family)
    options = {"family": family, size_name: size, "nugget": nugget}
    model = pystem.FieldModel(y, np.ones((3, 3, 1)), coords=coords, **options)
    exact = by_prior_draws(y, size, coords, family, nugget=None if nugget else 0.0)
    drawn = model.sample(400, chains=2, warmup=80, prior=PRIOR, rng=1)
    assert_posterior(drawn, exact, slice(4 + nugget))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_draws_and_agrees(samples):
    arviz = pytest.importorskip("arviz")
    names = {"mean": "estimate", "sd": "se", "mcse_mean": "mc_error"}
    ours = samples.summary_frame().drop(columns=["ci_lower", "ci_upper"])
    # ArviZ 1 has other default tails than the 5% of Vehtari and others.
    tails = arviz.ess(samples.to_xarray(), method="tail", prob=(0.05, 0.95))
    assert_allclose(ours.pop("ess_tail"), [tails[name] for name in ours.index], rtol=1e-6)
    for form in (samples.to_xarray(), samples.to_dict()):
        theirs = arviz.summary(form, round_to="none").rename(columns=names)
        assert_allclose(ours, theirs.loc[ours.index, ours.columns], rtol=1e-6)
    whole = samples.to_xarray(field=True)
    assert arviz.rhat(whole)["field"].dims == ("time", "site")
    assert_allclose(whole["field"].mean(["chain", "draw"]), samples.field_mean)


def test_every_posterior_reports_in_the_shapes_of_a_fit(samples):
    y, _, coords = gaussian_case()
    options = {"family": "gaussian", "nugget_var": 0.3, "n_samples": 20, "rng": 1}
    online = pystem.OnlineFilter(coords, ranges=[0.2, 0.5], **options).update(y[0])
    for posterior in (samples, online):
        limits, frame = posterior.conf_int(0.1), posterior.summary_frame(0.1)
        assert list(limits.columns) == [0, 1]
        expected = np.column_stack([posterior.params, posterior.bse, limits])
        assert_array_equal(frame[["estimate", "se", "ci_lower", "ci_upper"]], expected)
        assert f"{limits.loc['persistence', 1]:.4f}" in posterior.summary(0.1).as_text()


def test_saved_draws_come_back(samples, tmp_path):
    pystem.save(samples, tmp_path / "draws.pystem")
    loaded = pystem.load(tmp_path / "draws.pystem")
    for name in ("draws", "field_se", "acceptance"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(samples, name))


def test_traces_show_each_chain(samples):
    (axes,) = samples.plot_trace("range").axes
    assert_array_equal([line.get_ydata() for line in axes.lines], samples.to_dict()["range"])


def test_short_chains_warn():
    with pytest.warns(PystemWarning, match="may not have converged"):
        gaussian_model().sample(**BRIEF)


@short_chains
def test_a_seed_repeats_and_thinning_changes_nothing_else():
    whole, thinned = (gaussian_model().sample(**BRIEF, field_every=step) for step in (1, 3))
    assert_array_equal(thinned.draws, whole.draws)
    assert_array_equal(thinned.field, whole.field[:, thinned.field_draws])


@short_chains
def test_the_default_prior_has_no_units():
    y, exog, coords = (each[:6, :4] for each in gaussian_case())
    plain = pystem.FieldModel(y, exog, coords=coords[:4]).sample(300, chains=2, warmup=50, rng=1)
    model = pystem.FieldModel(1e3 * y + 5e4, exog * [1, 1e-2], coords=1e4 * coords[:4])
    scaled = model.sample(300, chains=2, warmup=50, rng=1)
    units = [1e3, 1e5, 1, 1e6, 1e4, 1e6]
    change = (scaled.params - [5e4, 0, 0, 0, 0, 0]) / units - plain.params
    assert_array_less(change.abs(), 4 * np.hypot(plain.mc_error, scaled.mc_error / units))


@short_chains
def test_sources_get_their_own_offset_and_nugget():
    rng = np.random.default_rng(0)
    coords, second = rng.uniform(size=(8, 2)), np.arange(8) >= 5
    field = rng.normal(size=(25, 1)) + np.zeros(8)
    y = rng.normal(field + 3 * second, np.where(second, 1.0, 0.2))
    model = pystem.FieldModel(
        y, np.ones((25, 8, 1)), coords=coords, source=np.where(second, "b", "a")
    )
    drawn = model.sample(60, chains=2, warmup=30, rng=1)
    limits = drawn.conf_int(0.01)
    assert list(limits.index) == model.param_names
    offset, *_, exact, noisy = limits.to_numpy()[1:]
    assert offset[0] < 3 < offset[1]
    assert exact[1] < 0.2 < noisy[0]
    assert np.abs(drawn.field_mean - field).max(axis=None) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 2}, "draws must be"),
        ({"chains": 0}, "chains must be"),
        ({"prior": {"beta_var": 1}}, "FieldPrior"),
        ({"prior": pystem.FieldPrior(beta_var=[1, 2, 3])}, "beta_var"),
        ({"rng": "one"}, "rng must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        gaussian_model().sample(**options)


def test_models_that_cannot_be_sampled_say_why():
    with pytest.raises(InputError, match="needs a nugget"):
        gaussian_model(nugget=False).sample()
    model = gaussian_model()
    with model.fix_params({"persistence": 0.5}), pytest.raises(InputError, match="can hold only"):
        model.sample()
    y, exog, coords = gaussian_case()
    with pytest.raises(InputError, match="same place"):
        pystem.FieldModel(y[:6, :4], exog[:6, :4], coords=coords[[0, 1, 2, 0]]).sample()
