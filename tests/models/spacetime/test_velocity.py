"""Fields that move, against a dense Gaussian that is written from the table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

import pystem
from pystem.cli.parts import read_parts
from pystem.errors import InputError, PystemWarning
from pystem.parts import Cycle, Field, Nugget, Site

RADIUS = 6371.0088
MOVING = Field("ar1", velocity="estimate")
CASES = {
    "plain": (MOVING, {}),
    "fixed and frozen": (Field("permanent", velocity=(1.5, -0.7)), {}),
    "anisotropic cycle": (Field(Cycle(5), velocity="estimate", anisotropic=True), {}),
    "sphere": (MOVING, {"distance": "great_circle"}),
    "continuous": (MOVING, {"time_step": "continuous", "duplicates": "keep"}),
}


def build(table, parts, **options):
    return pystem.SpaceTimeModel.from_formula(
        "z ~ 1", table, site="site", time="t", coords=["x", "y"], parts=parts, **options
    )


def on_globe(table):
    lon, lat = np.radians(np.asarray(table, float).T)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def signal_cov(p, a, b, centre):
    v = np.array([p.get("f.velocity.x", 1.5), p.get("f.velocity.y", -0.7)])

    def at_rest(table):
        places, t = table[["x", "y"]].to_numpy(), table[["t"]].to_numpy()
        if centre is not None:
            east = np.cross([0, 0, 1], centre) / np.hypot(*centre[:2])
            axis = np.cross(centre, v[0] * east + v[1] * np.cross(centre, east)) / RADIUS
            return RADIUS * Rotation.from_rotvec(-t * axis).apply(on_globe(places))
        angle = np.radians(p.get("f.angle", 0))
        long, short = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
        return (places - t * v) @ np.column_stack([long, short / p.get("f.ratio", 1)])

    lag = np.abs(a[["t"]].to_numpy() - b["t"].to_numpy())
    kept = (
        np.exp(-lag / p["f.timescale"]) if "f.timescale" in p else p.get("f.persistence", 1) ** lag
    )
    kept = kept * np.cos(2 * np.pi * lag / 5) if "f.angle" in p else kept
    same = a[["site"]].to_numpy() == b["site"].to_numpy()
    moving = p["f.var"] * kept * np.exp(-cdist(at_rest(a), at_rest(b)) / p["f.range"])
    return moving + p["own.var"] * same


@pytest.mark.parametrize(
    ("name", "solver"),
    [*((name, "dense") for name in CASES), ("plain", "kalman"), ("sphere", "blocks")],
)
def test_likelihood_score_kriging_and_draws_equal_a_dense_gaussian(name, solver, tmp_path):
    (field, options), rng = CASES[name], np.random.default_rng(len(name))
    places = pd.DataFrame(rng.uniform([0, 40], [10, 50], (7, 2)), columns=["x", "y"])
    times = pd.DataFrame({"t": rng.uniform(0, 6, 6) if "time_step" in options else range(6)})
    table = times.merge(places.rename_axis("site").reset_index(), how="cross")
    table = table.sample(38, replace="duplicates" in options, random_state=0)
    table["z"], centre = rng.normal(size=38), None
    model = build(
        table, {"f": field, "own": Site("permanent"), "e": Nugget()}, solver=solver, **options
    )
    p = pd.Series(model.start_params, model.param_names) * rng.uniform(
        0.7, 1.05, len(model.param_names)
    )
    unit = 100 if name == "sphere" else 1
    p[p.index.str.contains("velocity|range")] = (
        unit * rng.uniform(1, 3, 3)[: 1 + 2 * (field.velocity == "estimate")]
    )
    if name == "sphere":
        centre = on_globe(places).mean(axis=0)
        centre /= np.linalg.norm(centre)

    def data(p):
        cov = signal_cov(p, table, table, centre) + p["e.var"] * np.eye(len(table))
        return multivariate_normal(np.full(len(table), p["Intercept"]), cov)

    assert_allclose(model.loglike(p), data(p).logpdf(table["z"]), rtol=1e-10)
    steps = np.diag(1e-5 * np.abs(p))
    slopes = [
        (data(p + h).logpdf(table["z"]) - data(p - h).logpdf(table["z"])) / (2 * h.sum())
        for h in steps
    ]
    assert_allclose(model.score(p), slopes, rtol=1e-5, atol=1e-8)

    with model.fix_params({"Intercept": p["Intercept"]}):
        pystem.save(model.smooth(p, includes_fixed=True, cov_type="none"), tmp_path / "fit")
    results = pystem.load(tmp_path / "fit")
    new = pd.DataFrame({"site": [0, 9], "x": [places["x"][0], 5], "y": [places["y"][0], 45]})
    new = pd.DataFrame({"t": [-2, 3, 6, 7]}).merge(new, how="cross")
    weights = np.linalg.solve(data(p).cov, cross := signal_cov(p, table, new, centre))
    mean = p["Intercept"] + (table["z"].to_numpy() - p["Intercept"]) @ weights
    cov = signal_cov(p, new, new, centre) - cross.T @ weights
    errors = np.sqrt(cov.diagonal())
    assert_allclose(results.krige(new)[["mean", "mean_se"]].T, [mean, errors], rtol=1e-7)
    draws = results.simulate_conditional(new, 4000, rng=0).values.reshape(4000, -1)
    assert_allclose((draws.mean(axis=0) - mean) / errors, 0, atol=4.5 / 4000**0.5)
    assert_allclose((np.cov(draws.T) - cov) / np.outer(errors, errors), 0, atol=4.5 / 2000**0.5)
    if "time_step" not in options:
        assert_allclose(results.forecast(2)[0], mean[4::2], rtol=1e-7)


def images(velocity, persistence, seed=0, side=8, times=5):
    rng, (t, x, y) = np.random.default_rng(seed), np.indices((times, side, side)).reshape(3, -1)
    table = pd.DataFrame({"t": t, "x": x, "y": y, "site": x * side + y})
    p = {"f.velocity.x": velocity[0], "f.velocity.y": velocity[1], "f.persistence": persistence}
    cov = signal_cov(p | {"f.var": 1, "f.range": 1.5, "own.var": 0}, table, table, None)
    return table.assign(z=np.linalg.cholesky(cov + 0.05 * np.eye(len(t))) @ rng.normal(size=len(t)))


def test_a_velocity_of_several_cells_is_found_from_the_automatic_start():
    results = build(images((2.6, -1.7), 0.9), {"f": MOVING, "e": Nugget()}).fit()
    names = ["f.velocity.x", "f.velocity.y"]
    assert (abs(results.params[names] - [2.6, -1.7]) < 3 * results.bse[names]).all()
    assert (results.bse[names] < 0.2).all()


def test_a_velocity_that_the_data_leave_open_is_named():
    model = build(images((0, 0), 0.0), {"f": MOVING, "e": Nugget()})
    with pytest.warns(PystemWarning, match="do not determine 'f.velocity.x', 'f.velocity.y'"):
        results = model.fit(model.start_params)
    assert "too little to determine: f.velocity.x, f.velocity.y" in str(results.summary())


def test_the_command_line_reads_a_velocity():
    assert read_parts(["f=Field(ar1, velocity=(2, -1.5))"])["f"].velocity == (2, -1.5)
    assert read_parts(["f=Field(ar1, velocity=estimate)"])["f"] == MOVING


def test_what_cannot_move_is_refused():
    table = images((0, 0), 0.5, side=3)
    for memory in (None, "walk"):
        with pytest.raises(InputError, match="needs the memory"):
            Field(memory, velocity="estimate")
    for velocity in ("fast", True, (1, np.nan), ()):
        with pytest.raises(InputError, match="velocity must be"):
            Field("ar1", velocity=velocity)
    with pytest.raises(InputError, match=r"a number for each of \['x', 'y'\]"):
        build(table, [Field("ar1", velocity=2)])
    with pytest.raises(InputError, match="cannot be anisotropic and move"):
        build(table, [Field("ar1", velocity=(1, 1), anisotropic=True)], distance="great_circle")
    with pytest.raises(InputError, match="no step for the part 'field_ar1', which moves"):
        build(table, [MOVING, Nugget()]).fit(method="em")
