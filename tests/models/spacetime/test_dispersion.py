"""`dispformula` and `measurement_se`, against a dense Gaussian that is written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import pystem
from pystem.cli import main
from pystem.errors import InputError
from pystem.parts import Field, Nugget, Site
from tests.models.spacetime.test_boxcox import LAYOUT, differences

PARTS = {"field": Field("ar1"), "drift": Site("ar1"), "level": Site("permanent"), "noise": Nugget()}
VALUES = {"Intercept": 1.0, "field.var": 1.0, "field.range": 0.4, "field.persistence": 0.6}
VALUES |= {"drift.var": 0.2, "drift.persistence": 0.8, "level.var": 0.3, "noise.var": 0.4}
VALUES |= {"disp.season": 0.7, "disp.wind": -0.4, "disp.s(site).sd": 0.8}
OPTIONS = {"dispformula": "~ season + wind + s(site)", "measurement_se": "se"}


def covariance(table, p, means, errors=True):
    """`season` is shared, and scales the field too. A site without an effect is new."""
    effects = [p.get(f"disp.s(site)[{i}]", p["disp.s(site).sd"] ** 2 / 2) for i in table["site"]]
    shared = p["disp.season"] * (table["season"] - means["season"]).to_numpy()
    own = shared + p["disp.wind"] * (table["wind"] - means["wind"]).to_numpy() + effects
    space = np.exp(-cdist(*[table[["east", "north"]]] * 2) / p["field.range"])
    lags = np.abs(np.subtract.outer(*[table["time"].to_numpy()] * 2))
    same = np.equal.outer(*[table["site"].to_numpy()] * 2)
    field = p["field.var"] * space * p["field.persistence"] ** lags
    local = p["drift.var"] * same * p["drift.persistence"] ** lags
    local += errors * p["noise.var"] * np.eye(len(table))
    cov = field * np.exp(np.add.outer(shared, shared) / 2) + p["level.var"] * same
    return cov + local * np.exp(np.add.outer(own, own) / 2) + errors * np.diag(table["se"] ** 2)


def network(sites, times):
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(times), range(sites)], names=["time", "site"])
    table = index.to_frame(index=False)
    table = table.assign(wind=rng.normal(size=len(table)), se=rng.uniform(0, 0.4, len(table)))
    table[["east", "north"]] = rng.random((sites, 2))[table["site"]]
    table["season"] = np.cos(table["time"] / 4)
    truth = VALUES | {f"disp.s(site)[{i}]": 0.8 * rng.normal() for i in range(sites)}
    cov = covariance(table, truth, table.mean())
    table["y"] = 1 + np.linalg.cholesky(cov) @ rng.normal(size=len(table))
    return table[rng.random(len(table)) > 0.1], pd.Series(truth)


def model_of(table, formula="y ~ 1", **options):
    options = {"parts": PARTS, **OPTIONS, **options}
    return pystem.SpaceTimeModel.from_formula(formula, table, **LAYOUT, **options)


@pytest.fixture(scope="module")
def small():
    table, truth = network(5, 10)
    model = model_of(table)
    return table, model.smooth(truth[model.param_names], cov_type="none")


@pytest.mark.parametrize("solver", ["kalman", "dense", pystem.Blocks(size=3, neighbors=3)])
def test_likelihood_and_score_are_the_dense_ones(small, solver):
    table, p = small[0], small[1].params

    def llf(at):
        cov = covariance(table, at, table.mean())
        return stats.multivariate_normal(cov=cov).logpdf(table["y"] - at["Intercept"])

    model = model_of(table, solver=solver)
    assert model.loglike(p) == pytest.approx(llf(p), rel=1e-10)
    np.testing.assert_allclose(model.score(p), differences(llf, p), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["signal", "observation"])
def test_an_unseen_station_allows_for_the_spread(small, kind):
    table, results = small
    known = table[table["site"] == 2].tail(1).assign(time=10, season=0.3)
    new = pd.concat([known, known.assign(site=99, east=0.5, time=4, season=np.cos(1))])
    both = pd.concat([table, new])
    cov = covariance(both, results.params, table.mean())
    prior = covariance(new, results.params, table.mean(), kind == "observation")
    weights = np.linalg.solve(cov[:-2, :-2], np.column_stack([cov[:-2, -2:], np.ones(len(table))]))
    variance = np.diag(prior - cov[-2:, :-2] @ weights[:, :2])
    variance = variance + (1 - weights[:, :2].sum(axis=0)) ** 2 / weights[:, 2].sum()
    found = results.krige(new.drop(columns="y"), kind=kind)
    np.testing.assert_allclose(found["mean"], 1 + (table["y"] - 1) @ weights[:, :2])
    np.testing.assert_allclose(found["mean_se"] ** 2, variance)


def test_the_objective_has_its_own_gradient_with_a_smooth(small):
    from pystem.spacetime.objectives import objective_of

    model = model_of(small[0], dispformula="~ s(wind, k=5) + s(site) + s(season, k=4, cyclic=2)")
    spec, p = model.__specification__, np.array(model.start_params)
    p += 0.3 * np.array(["[" in name for name in model.param_names]) * np.cos(np.arange(len(p)))
    objective, at = objective_of(spec, {}, p == p), spec.likelihood.posterior
    expected = differences(lambda q: objective.value(q, at(q)), p)
    np.testing.assert_allclose(objective.gradient(p, at(p), model.score(p)), expected, atol=1e-5)


def test_the_factors_and_their_spread_are_recovered(tmp_path):
    table, truth = network(20, 60)
    fit = model_of(table).fit()
    assert fit.mle_retvals["converged"]
    effects = [name for name in truth.index if "[" in name]
    assert np.corrcoef(fit.params[effects], truth[effects])[0, 1] > 0.8
    truth["disp.s(site).sd"] = truth[effects].std()
    for name in ("disp.season", "disp.wind", "disp.s(site).sd"):
        assert abs(fit.params[name] - truth[name]) < 2.5 * fit.bse[name] < 0.6
    pystem.save(fit, tmp_path / "fit.pystem")
    loaded, new = pystem.load(tmp_path / "fit.pystem"), table.head(3).assign(site=-1, east=0.1)
    pd.testing.assert_frame_equal(*(r.krige(new, kind="observation") for r in (loaded, fit)))
    assert "disp.s(site).sd" in str(fit.summary())


def test_equal_stations_are_shrunk_together():
    table = network(12, 40)[0]
    table["y"] = np.random.default_rng(1).normal(size=len(table))
    fit = model_of(table, parts=[Nugget()], dispformula="~ s(site)", measurement_se=None).fit()
    assert fit.mle_retvals["converged"]
    own = np.log(table.groupby("site")["y"].var())
    assert fit.params.filter(like="[").std() < 0.7 * own.std()


def test_an_observation_needs_its_standard_error_and_the_signal_does_not(small):
    table, results = small
    new = table.head(2).drop(columns=["se", "y"]).assign(site=-1, east=0.5)
    assert results.krige(new)["mean_se"].notna().all()
    with pytest.raises(InputError, match="'se'"):
        results.krige(new, kind="observation")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dispformula": "y ~ wind"}, "without a response"),
        ({"dispformula": "~ y"}, "cannot depend on the response"),
        ({"dispformula": "~ wind + I(2 * wind)"}, "follows from the terms before"),
        ({"dispformula": "~ gust"}, "gust"),
        ({"parts": [Field("ar1")]}, "no part to scale"),
        ({"measurement_se": "wind"}, "negative"),
        ({"measurement_se": 0.1}, "name of a column"),
    ],
)
def test_refusals(small, options, words):
    with pytest.raises(InputError, match=words):
        model_of(small[0], **options)


def test_em_is_refused(small):
    with pytest.raises(InputError, match="EM cannot"):
        model_of(small[0], dispformula="~ wind").fit(method="em")


def test_a_fold_learns_the_terms_again_with_the_names_of_the_caller(small):
    def doubled(x):
        return 2 * x

    options = {"parts": [Nugget()], "dispformula": "~ doubled(wind) + s(site)", **LAYOUT}
    fit = pystem.SpaceTimeModel.from_formula("y ~ 1", small[0], **options).fit()
    del doubled
    assert fit.cross_validate("time", 2).by_fold["converged"].all()


def test_the_command_line_gives_the_same_fit(small, tmp_path):
    table = small[0].assign(y=np.exp(small[0]["y"] / 3))
    table.to_csv(tmp_path / "data.csv", index=False)
    words = ["--site", "site", "--time", "time", "--coords", "east", "north"]
    words += ["--part", "Nugget", "--measurement-se", "se"]
    words += ["--formula", "boxcox(y) ~ 1", "--dispformula", "~ wind"]
    assert not main(
        ["fit", str(tmp_path / "data.csv"), *words, "--save", str(tmp_path / "f.pystem")]
    )
    expected = model_of(table, "boxcox(y) ~ 1", parts=[Nugget()], dispformula="~ wind").fit()
    np.testing.assert_allclose(
        pystem.load(tmp_path / "f.pystem").params, expected.params, rtol=1e-5
    )


def test_a_new_station_can_be_appended_and_a_held_one_is_warned_of(small):
    table, results = small
    new = table.tail(1).assign(time=10, site=99, east=0.5)
    both = pd.concat([table, new])
    expected = stats.multivariate_normal(cov=covariance(both, results.params, table.mean()))
    assert results.append(new).llf == pytest.approx(expected.logpdf(both["y"] - 1))
    with pytest.warns(UserWarning, match="come from the held-out data"):
        results.cross_validate("site", 2, refit=False, rng=0)
