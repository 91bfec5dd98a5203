"""SpaceTimeModel on the block solver: its fit beside the exact one, its words and its workers."""

import os
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import pystem
from benchmarks.networks import FIELD_PARTS, FORMULA, KEYS, PERSISTENT_FIELD, Network
from pystem.cli import main
from pystem.errors import InputError, PystemWarning
from pystem.parts import Field, Nugget, Site
from pystem.solvers.blocks.tiles import Tiles

BLOCKS = pystem.Blocks(size=10, neighbors=15)


@cache
def tables():
    return Network(170).table(PERSISTENT_FIELD, 6, held_out=20)


def model(solver=BLOCKS, data=None, parts=None, **options):
    data, parts = tables()[0] if data is None else data, parts or [Field("ar1"), Nugget()]
    return pystem.SpaceTimeModel.from_formula(
        FORMULA, data, **KEYS, parts=parts, solver=solver, **options
    )


@cache
def fitted(solver=BLOCKS):
    return model(solver).fit()


def test_the_fit_is_near_the_exact_one():
    ours, exact = fitted(), fitted("kalman")
    assert ours.mle_retvals["converged"]
    assert (np.abs(ours.params - exact.params) < exact.bse / 2).all()
    assert_allclose(ours.bse, exact.bse, rtol=0.15)
    for ask in (
        lambda results: results.krige(tables()[1]),
        lambda results: results.fill_gaps(kind="signal"),
        lambda results: results.krige(tables()[1].query("day == 0").assign(day=8)),
    ):
        near, truth = ask(ours), ask(exact)
        assert np.mean(((near["mean"] - truth["mean"]) / truth["mean_se"]) ** 2) < 0.02
        assert_allclose(near["mean_se"], truth["mean_se"], rtol=0.06)
    near, truth = (
        r.aggregate(tables()[1], over="all", regions="all", rng=0) for r in (ours, exact)
    )
    assert_allclose(near["mean"], truth["mean"], atol=truth["mean_se"].iloc[0] / 2)
    assert_allclose(near["mean_se"], truth["mean_se"], rtol=0.2)


def test_counts_are_fitted_near_the_exact_solver():
    data = tables()[0].query("station < 45")
    data = data.assign(value=np.random.default_rng(0).poisson(np.exp(data["value"] - 1)))
    options = {"data": data, "parts": [Field("ar1")], "family": "poisson"}
    ours, exact = model(**options).fit(), model("kalman", **options).fit()
    assert (np.abs(ours.params - exact.params) < exact.bse / 2).all()
    assert_allclose(ours.bse, exact.bse, rtol=0.3)


def test_the_draws_of_one_time_take_one_pass_over_the_tiles(monkeypatch):
    data = Network(60).table(PERSISTENT_FIELD, 50)[0]
    model = pystem.SpaceTimeModel.from_formula(
        FORMULA, data, **KEYS, parts=FIELD_PARTS, solver=pystem.Blocks(size=10, neighbors=10)
    )
    results = model.smooth([PERSISTENT_FIELD[name] for name in model.param_names])
    passes, sample = [], Tiles.sample
    monkeypatch.setattr(Tiles, "sample", lambda *given: passes.append(given[1]) or sample(*given))
    monkeypatch.setattr("pystem.predict.draws._BATCH", 60 * 50 * 4)
    place = {"x": [500.0], "y": [500.0], "altitude": [0.3]}
    results.simulate_conditional(place, 100, times=[20], rng=0)
    assert passes == [100]


def test_the_approximation_is_named():
    assert "are approximate: they come from blocks of 10" in " ".join(
        str(fitted().summary()).split()
    )
    assert "approximate" not in str(fitted("kalman").summary())
    with pytest.raises(InputError, match="errors that are too small"):
        model().fit(cov_type="oim")
    fits = {"blocks": fitted(), "exact": fitted("kalman")}
    with pytest.warns(PystemWarning, match="'blocks' from blocks of 10 sites"):
        table = pystem.compare_models(fits, folds=2, rng=0)
    assert_allclose(*table["rmse"], rtol=0.02)


def test_a_saved_fit_keeps_its_blocks(tmp_path):
    pystem.save(fitted(), tmp_path / "fit.pystem")
    loaded = pystem.load(tmp_path / "fit.pystem")
    assert_allclose(loaded.llf, fitted().llf, rtol=1e-12)
    pd.testing.assert_frame_equal(loaded.krige(tables()[1]), fitted().krige(tables()[1]))


def test_a_saved_fit_keeps_errors_that_were_computed(tmp_path, monkeypatch):
    summary = str(fitted().summary())
    pystem.save(fitted(), tmp_path / "fit.pystem")
    monkeypatch.delattr("pystem.solvers.blocks.solver.covariance_of_sums")
    assert str(pystem.load(tmp_path / "fit.pystem").summary()) == summary
    assert re.search("Covariance Type: +sandwich", summary)


@pytest.mark.parametrize(("then", "now"), [(1.0, np.inf), (np.inf, 1.0)])
def test_a_saved_fit_keeps_the_automatic_choice_of_its_solver(tmp_path, monkeypatch, then, now):
    monkeypatch.setattr("pystem.solvers.choice._WORTHWHILE", 1e-3)
    monkeypatch.setattr("pystem.solvers.choice._SLOW", then)
    results = model("auto").smooth(fitted().params)
    pystem.save(results, tmp_path / "fit.pystem")
    monkeypatch.setattr("pystem.solvers.choice._SLOW", now)
    assert abs(model("auto").loglike(results.params) - results.llf) > 0.01
    assert_allclose(pystem.load(tmp_path / "fit.pystem").llf, results.llf, rtol=1e-12)


def test_no_z_test_contradicts_its_interval():
    parts = [Field("ar1"), Site("ar1"), Nugget()]
    results = model("kalman", parts=parts).smooth([3, -0.85, 1, 150, 0.8, 0.02, 0.99, 0.05])
    assert results.pvalues["site_ar1.persistence"] < 0.05
    assert results.conf_int().loc["site_ar1.persistence", 0] < 0
    cells = {row[0].data: row[4].data for row in results.summary().tables[1]}
    assert (cells["site_ar1.persistence"], cells["field_ar1.persistence"]) == ("", "0.000")
    assert "see the interval: site_ar1.persistence" in str(results.summary())


def mortal_correlation(flag, parent):
    """The exponential function, which kills the first worker that calls it once `flag` exists."""

    def correlation(distance):
        if os.getpid() != parent:
            try:
                flag.unlink()
            except FileNotFoundError:
                pass
            else:
                os._exit(1)
        return np.exp(-distance)

    return correlation


@pytest.mark.parametrize("where", ["cores", "dask"])
def test_the_answer_outlives_a_worker_and_does_not_depend_on_it(where, tmp_path):
    flag, iterations = tmp_path / "die", []
    parts = [Field("ar1", correlation=mortal_correlation(flag, os.getpid())), Nugget()]
    data = tables()[0].query("station < 60")

    def doom(params):
        iterations.append(params)
        if len(iterations) == 1:
            flag.touch()

    if where == "cores":
        results = model(data=data, parts=parts).fit(n_jobs=2, callback=doom)
    else:
        options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            results = model(data=data, parts=parts).fit(client=client, callback=doom)
    assert iterations
    assert not flag.exists()
    alone = model(data=data, parts=parts).fit()
    assert_array_equal(results.params, alone.params)
    assert_array_equal(results.bse, alone.bse)


def test_the_command_fits_by_blocks(tmp_path, capsys):
    tables()[0].to_csv(path := tmp_path / "data.csv", index=False)
    roles = ["--site", "station", "--time", "day", "--coords", "x", "y", "--formula", FORMULA]
    parts = ["--part", "Field(ar1)", "--part", "Nugget"]
    assert not main(["fit", str(path), *roles, *parts, "--solver", "blocks", "--jobs", "2"])
    assert "blocks (approximate)" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options", [{"correlation": "gaussian"}, {"family": "poisson", "exposure": "x"}]
)
def test_a_field_model_that_is_too_large_shows_a_call_that_works(options, monkeypatch):
    data = tables()[0].assign(value=lambda rows: rows["value"].abs().round())
    with monkeypatch.context() as patch:
        patch.setattr("pystem._memory.available_memory", lambda: 1e6)
        with pytest.raises(MemoryError) as refusal:
            pystem.FieldModel.from_formula(FORMULA, data, **KEYS, **options)
    other = eval(str(refusal.value).splitlines()[-1], {"pystem": pystem, "data": data})
    field = pystem.FieldModel.from_formula(FORMULA, data, **KEYS, **options)
    # A field model's variance is that of its shocks.
    ours = [0.5, 0.1, 0.64, 50.0, 0.6, 0.1][: len(other.param_names)]
    theirs = [0.5, 0.1, 0.6, 0.64**2, 50.0, 0.1][: len(field.param_names)]
    assert_allclose(
        other.loglike(ours), field.loglike(theirs), rtol=0.01 if "family" in options else 1e-9
    )


def test_the_variogram_is_the_exact_one_of_some_sites():
    thinned = fitted().__fit__.spec.rebuilder.fit_on_fewer_sites(fitted().__fit__).panel.sites
    assert 75 <= len(thinned) < 150
    some = model("kalman", tables()[0][tables()[0]["station"].isin(thinned)])
    pd.testing.assert_frame_equal(fitted().variogram(), some.smooth(fitted().params).variogram())
