"""Several responses and sources, against a dense Gaussian that is written out from the formulas."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import pystem
from pystem.cli import main
from pystem.errors import InputError, NotApplicableError, PystemWarning
from pystem.parts import Common, Field, Nugget, Site
from tests.models.spacetime.cases import COLUMNS, Dense, new_rows, random_parts, table

FORMULAS = ["z ~ height + offset(wind)", "w ~ wind"]
SOURCES = {"source": "kind", "reference": "rural", "gain": "estimate"}
build = pystem.SpaceTimeModel.from_formula


def both(seed=0, **size):
    """Each response has gaps of its own, and the station s1 never measures w."""
    data, rng = table(seed, **size), np.random.default_rng(seed)
    data["w"] = 0.7 * data["z"] + rng.normal(size=len(data))
    data.loc[(rng.random(len(data)) < 0.2) | (data["station"] == "s1"), "w"] = np.nan
    data.loc[rng.random(len(data)) < 0.15, "z"] = np.nan
    return data


def stacked(rows, names=("z", "w")):
    return pd.concat([rows.assign(response=name, value=rows.get(name)) for name in names])


class Joint:
    """value = offset + gain (regression + parts), on rows that have a response and a kind."""

    def __init__(self, data, parts, params):
        self.data, self.parts, self.p = stacked(data).dropna(subset="value"), parts, params

    def lookup(self, rows, name, default):
        keys = zip(rows["response"], rows["kind"], strict=True)
        return np.array([self.p.get(name.format(*key), default) for key in keys])

    def gain(self, rows):
        return self.lookup(rows, "gain.{}.{}", 1.0)

    def design(self, rows):
        z, w, gain = rows["response"] == "z", rows["response"] == "w", self.gain(rows)
        columns = [gain * z, gain * z * rows["height"], gain * w, gain * w * rows["wind"]]
        return np.column_stack([*columns, *((rows["kind"] == "urban") & own for own in (z, w))])

    def mean(self, rows):
        known = self.gain(rows) * rows["wind"] * (rows["response"] == "z")
        return self.design(rows) @ self.p.iloc[:6] + known.to_numpy()

    def cov(self, a, b, keys):
        total = np.zeros((len(a), len(b)))
        for key in keys:
            part = self.parts[key]
            unit = {**self.p, **{f"{key}.var{level}": 1 for level in ("", ".rural", ".urban")}}
            name = f"{key}.var.{{}}" + (".{}" if getattr(part, "per", None) else "")
            sd = [
                np.sqrt(self.lookup(rows, name, 0.0))
                * (rows["kind"] == (part.source or rows["kind"]))
                for rows in (a, b)
            ]
            same = np.equal.outer(*(rows["response"].to_numpy() for rows in (a, b)))
            link = np.where(same, 1, self.p.get(f"{key}.corr.z.w", 0))
            total += Dense(None, self.parts).part_cov(key, unit, a, b) * np.outer(*sd) * link
        return total * np.outer(self.gain(a), self.gain(b))

    def llf(self, last_day=np.inf):
        rows = self.data[self.data["day"] <= last_day]
        normal = multivariate_normal(self.mean(rows), self.cov(rows, rows, self.parts))
        return normal.logpdf(rows["value"].astype(float))

    def predict(self, new, kind="signal", uncertain=True, last_day=np.inf):
        data, keys = self.data[self.data["day"] <= last_day], list(self.parts)
        if kind == "signal":
            new = new.assign(kind="rural")
            keys = [key for key in keys if key != "noise" and self.parts[key].source is None]
        precision, design = np.linalg.inv(self.cov(data, data, self.parts)), self.design(data)
        cross = self.cov(new, data, keys)
        if kind == "observation":  # Where the value is known, this is a second measurement.
            cell = ["station", "day", "response"]
            again = new.merge(data[cell].assign(seen=1), how="left")["seen"].notna().to_numpy()
            cross[again] -= self.cov(new, data, ["noise"])[again]
        weights = cross @ precision
        mean = self.mean(new) + weights @ (data["value"].astype(float) - self.mean(data))
        cov, slope = (
            self.cov(new, new, keys) - weights @ cross.T,
            self.design(new) - weights @ design,
        )
        if uncertain:
            cov += slope @ np.linalg.solve(design.T @ precision @ design, slope.T)
        return mean, cov


@cache
def case(seed, solver="auto"):
    rng, data = np.random.default_rng(seed), both(seed)
    parts = random_parts(rng) | {"drift": Site("ar1", source="urban")}
    parts["own"] = Common("ar1", responses="w")
    model = build(FORMULAS, data, **COLUMNS, **SOURCES, parts=parts, solver=solver)
    limits = {"range": (2, 9), "angle": (0, 180), "corr": (-0.9, 0.9), "persistence": (-0.5, 0.9)}
    kinds = [name.split(".")[1] for name in model.param_names]
    params = pd.Series([rng.uniform(*limits.get(k, (0.4, 1.6))) for k in kinds], model.param_names)
    return model.smooth(params), Joint(data, parts, params), data


def assert_moments(table, mean, cov):
    assert_allclose(table["mean"], mean, atol=1e-8)
    assert_allclose(table["mean_se"] ** 2, cov.diagonal(), atol=1e-8)


@pytest.mark.parametrize(
    ("seed", "solver"), [(0, "kalman"), (1, "kalman"), (1, "dense"), (2, "kalman")]
)
def test_likelihood_score_and_cokriging(seed, solver):
    results, joint, data = case(seed, solver)
    assert_allclose([results.llf, results.llf_obs.sum()], joint.llf(), rtol=1e-10)
    params = joint.p
    for direction in np.random.default_rng(seed).normal(size=(2, len(params))):
        ahead, behind = (Joint(data, joint.parts, params + h * direction) for h in (1e-6, -1e-6))
        slope = (ahead.llf() - behind.llf()) / 2e-6
        assert_allclose(results.model.score(params) @ direction, slope, rtol=1e-6)
    new = new_rows(data)
    for name, kind in (("z", "signal"), ("w", "observation"), ("z", "observation")):
        found = results.krige(new, response=name, kind=kind)
        assert_moments(found, *joint.predict(stacked(new, [name]), kind))


def test_gaps_borrow_the_other_responses_error():
    results, joint, data = case(0)
    gaps = data[data["w"].isna()]
    with pytest.warns(PystemWarning, match="stay NaN"):
        filled = gaps[["station", "day"]].merge(results.fill_gaps(response="z", kind="signal"))
    assert_moments(filled, *joint.predict(stacked(gaps, ["z"])))
    with pytest.warns(PystemWarning, match="stay NaN"):
        filled = gaps[["station", "day"]].merge(results.fill_gaps(response="w"))
    assert_moments(filled, *joint.predict(stacked(gaps, ["w"]), "observation"))
    # A station's name stands for its instrument.
    assert_allclose(
        results.krige(gaps.drop(columns="kind"), response="w", kind="observation")["mean"],
        filled["mean"],
    )
    parts = results.components(response="w").groupby(["station", "day"], as_index=False)["mean"]
    rows = data.dropna(subset="w").merge(parts.sum())
    assert_allclose(rows["mean"], rows["w"])


def test_forecasts_use_no_later_value_of_any_response():
    results, joint, data = case(1)
    last = data[data["day"] == 6]
    expected = joint.predict(stacked(last, ["w"]), "observation", False, 5)
    for dynamic in (False, True):
        found = results.get_prediction(6, 6, dynamic=dynamic, response="w")
        assert_allclose(np.ravel(found.predicted_mean), expected[0], atol=1e-8)
        assert_allclose(found.var_pred_mean[0], expected[1], atol=1e-8)
        assert_allclose(np.ravel(found.se_mean) ** 2, expected[1].diagonal(), atol=1e-8)
    future = last.assign(day=7)
    mean = joint.predict(stacked(future, ["w"]), "observation")[0]
    assert_allclose(np.ravel(results.forecast(1, exog=future, response="w")), mean, atol=1e-8)


def assert_draws(draws, mean, cov):
    variances = cov.diagonal() + 1e-12
    assert (np.abs(draws.mean(axis=0) - mean) < 4.5 * np.sqrt(variances / len(draws))).all()
    error = np.sqrt((np.outer(variances, variances) + cov**2) / len(draws))
    assert (np.abs(np.cov(draws.T) - cov) < 4.5 * error).all()


@pytest.mark.parametrize("kind", ["signal", "observation"])
def test_draws_are_joint_over_the_responses(kind):
    results, joint, data = case(2)
    new = new_rows(data, days=(3, 9))
    if kind == "observation":
        new = new[new["station"] != "s1"]
    drawn = results.simulate_conditional(new, draws=10_000, kind=kind, rng=1)
    assert list(drawn.places["response"].unique()) == ["z", "w"]
    rows = stacked(new).sort_values("day", kind="stable")
    assert_draws(drawn.values.reshape(10_000, -1), *joint.predict(rows, kind))


def test_draws_in_gaps_and_new_data():
    results, joint, data = case(2)
    gaps = data[(data["station"] == "s1") & data["z"].notna()]
    drawn = results.simulate_conditional(gaps, 10_000, kind="observation", response="w", rng=1)
    assert_draws(drawn.values[..., 0], *joint.predict(stacked(gaps, ["w"]), "observation"))
    future = data[data["day"] == 6].assign(day=7)
    drawn = results.simulate(1, anchor="end", exog=future, repetitions=10_000, rng=2)
    draws = drawn.to_numpy().reshape(-1, 10_000).T
    assert_draws(draws, *joint.predict(stacked(future), "observation", uncertain=False))


def test_calibrated_readings_lose_offset_gain_and_drift():
    results, joint, data = case(0)
    rows = stacked(data.dropna(subset="z"), ["z"])
    residual = joint.data["value"].astype(float) - joint.mean(joint.data)
    weights = np.linalg.solve(joint.cov(joint.data, joint.data, joint.parts), residual)
    errors = (
        joint.lookup(rows, "offset.{}.{}", 0) + joint.cov(rows, joint.data, ["drift"]) @ weights
    )
    found = results.calibrated(response="z")
    assert_allclose(found["mean"], (rows["z"] - errors) / joint.gain(rows))
    assert_allclose(found["reading"], rows["z"])
    assert ((found["mean_se"] > 0) == (found["kind"] == "urban")).all()


def test_later_data_and_stored_fits(tmp_path):
    _, joint, data = case(1)
    early, late = data[(data["day"] < 4) & (data["station"] != "s5")], data[data["day"] >= 4]
    joint = Joint(pd.concat([early, late]), joint.parts, joint.p)
    first = build(FORMULAS, early, **COLUMNS, **SOURCES, parts=joint.parts).smooth(joint.p)
    new, extended = new_rows(data, days=(5, 9)), first.extend(late)
    mean = joint.predict(stacked(new, ["w"]))[0]
    assert_allclose(extended.llf, joint.llf() - joint.llf(3))
    pystem.save(extended, tmp_path / "fit")
    revised = first.append(late.assign(w=0.0)).extend(late.dropna(subset="w"), replace=True)
    for other in (
        first.append(late),
        pystem.load(tmp_path / "fit"),
        pickle.loads(pickle.dumps(extended)),
    ):
        assert_allclose(other.krige(new, response="w")["mean"], mean, atol=1e-8)
    zeros = Joint(pd.concat([early, late.assign(w=late["w"].fillna(0))]), joint.parts, joint.p)
    assert_allclose(revised.llf, zeros.llf() - zeros.llf(3))
    alone = Joint(pd.concat([early, late.assign(z=np.nan)]), joint.parts, joint.p)
    assert_allclose(first.append(late.drop(columns="z")).llf, alone.llf())


@cache
def network(seed=0, sites=12, times=30):
    """Two responses that share a field; the urban sensors read z with a gain of 1.5."""
    data, rng = table(seed, sites, times, kept=1), np.random.default_rng(seed)
    places = data[["x", "y"]].to_numpy()[:sites]
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places - places[:, None], axis=2) / 9))
    first, second = (rng.normal(size=(2, times, sites)) @ root.T).reshape(2, -1)
    noise = 0.3 * rng.normal(size=(2, len(data)))
    data["z"], data["w"] = 3 + first + noise[0], 0.8 * first + 0.6 * second + noise[1]
    data["read"] = np.where(data["kind"] == "urban", 2 + 1.5 * data["z"], data["z"])
    data["count"] = rng.poisson(np.exp(1 + 0.5 * data["w"]))
    return data


def simple(formulas, data, **options):
    options.setdefault("parts", {"f": Field(), "e": Nugget()})
    return build(formulas, data, **COLUMNS, **options)


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_unlinked_responses_are_separate_models(family):
    data, second = network(times=10), "w" if family == "gaussian" else "count"
    parts = {"a": Field(responses="z"), "b": Field(responses=second), "e": Nugget()}
    model = simple(["z ~ height", f"{second} ~ 1"], data, parts=parts, family={second: family})
    held = {} if family == "gaussian" else {"dispersion": 0.05}
    with model.fix_params({f"e.corr.z.{second}": 0} | {f"count.{k}": v for k, v in held.items()}):
        results = model.fit(tol=1e-6)
    first, other = (
        simple("z ~ height", data).fit(tol=1e-6),
        simple(f"{second} ~ 1", data, family=family),
    )
    with other.fix_params(held):
        other = other.fit(tol=1e-6)
    assert_allclose(results.llf, first.llf + other.llf, atol=1e-4)
    new = data[:1].assign(station="new", x=5.0)
    for name, alone in (("z", first), (second, other)):
        ours, theirs = (
            results.krige(new, kind="observation", response=name),
            alone.krige(new, kind="observation"),
        )
        assert_allclose(ours[["mean", "mean_se"]], theirs[["mean", "mean_se"]], rtol=3e-3)


def test_the_errors_of_gain_and_offset_are_those_of_the_likelihood():
    parts = {"f": Field(), "e": Nugget(per="kind")}
    results = simple("read ~ height", network(), **SOURCES, parts=parts).fit()
    lower, upper = results.conf_int().loc["gain.urban"]
    assert 1 < lower < 1.5 < upper < 2
    # The average information differs from the observed one by sampling error alone.
    observed = pd.Series(np.sqrt(results.cov_params_oim.diagonal()), results.params.index)
    assert_allclose(results.bse, observed, rtol=0.1)
    other = simple(
        "read ~ height",
        network().eval("read = read * (1 + 999 * (kind == 'urban'))"),
        **SOURCES,
        parts=parts,
    ).fit()
    assert_allclose(other.params["gain.urban"], 1000 * results.params["gain.urban"], rtol=1e-6)


def test_one_response_is_held_out_and_the_other_kept():
    data = network(times=10)
    results = simple(["z ~ 1", "w ~ 1"], data).fit()
    assert "f.corr.z.w" in str(results.summary())
    assert (
        0.5 < results.conf_int().loc["f.corr.z.w", 0] < results.conf_int().loc["f.corr.z.w", 1] < 1
    )
    held = results.cross_validate("site", {"s2": 0}, response="w").predictions
    rest = data.assign(w=data["w"].where(data["station"] != "s2"))
    filled = simple(["z ~ 1", "w ~ 1"], rest).fit().fill_gaps(response="w")
    assert_allclose(held["mean"], filled.loc[~filled["observed"], "mean"], atol=1e-6)
    ahead = results.cross_validate("future", 1, horizon=2, response="w").predictions
    forecast = simple(["z ~ 1", "w ~ 1"], data[data["day"] < 8]).fit().forecast(2, response="w")
    assert_allclose(ahead["mean"], np.ravel(forecast), atol=1e-6)
    fits = [results.for_response("w"), simple("w ~ 1", data).fit()]
    compared = pystem.compare_models(fits, "site", {"s2": 0})
    assert compared["rmse"].is_monotonic_increasing
    assert compared["aic"].isna().all()
    bootstrap = results.for_response("w").bootstrap(2, rng=0)
    assert (abs(bootstrap.draws["z.Intercept"] - 3) < 1).all()
    assert len(results.krige(data[:1], response="z", bootstrap=bootstrap)) == 1


def test_what_the_data_cannot_determine_is_named():
    data = network(times=10)
    apart = data.assign(
        z=data["z"].where(data["kind"] == "rural"), w=data["w"].where(data["kind"] == "urban")
    )
    results = simple(["z ~ 1", "w ~ 1"], apart).fit()
    assert results.params["e.corr.z.w"] == 0
    assert "do not determine: e.corr.z.w" in str(results.summary())
    assert results.bse["f.corr.z.w"] < 0.3
    parts = [Field(source="rural"), Field(source="urban"), Nugget(per="kind")]
    with pytest.warns(PystemWarning, match="do not determine 'gain.urban'"):
        results = simple("read ~ 1", data, **SOURCES, parts=parts).fit()
    assert results.bse[["gain.urban", "offset.urban"]].isna().all()


def test_a_perfect_correlation_is_at_its_boundary():
    data = network(times=10)
    parts = {"f": Field(), "e": Nugget(responses="w")}
    # The noise that is held leaves nothing for a field of the second response's own.
    model = simple(["z ~ 1", "w ~ 1"], data.eval("w = 2 * z + wind / 10"), parts=parts)
    with model.fix_params({"e.var.w": 1.0}):
        results = model.fit()
    assert results.mle_retvals["boundary"] == ["f.corr.z.w"]
    assert np.isnan(results.bse["f.corr.z.w"])


def test_the_default_parts():
    model = build(["read ~ height", "w ~ 1"], network(), **COLUMNS, **SOURCES)
    assert list(model.parts) == [
        *("field_ar1", "common_ar1", "common_ar1_center_height_read", "site_ar1"),
        *("field_permanent", "site_permanent", "common_ar1_urban", "site_ar1_urban"),
        *("site_permanent_urban", "nugget"),
    ]
    assert model.parts["nugget"] == Nugget(per="kind")
    assert (model.responses, model.sources) == (["read", "w"], ["rural", "urban"])
    # A response that the reference never measures takes its scale from the next source.
    data = network().assign(w=lambda data: data["w"].where(data["kind"] == "urban"))
    names = build(["read ~ 1", "w ~ 1"], data, **COLUMNS, **SOURCES).param_names
    assert [name for name in names if name.startswith(("gain", "offset"))] == [
        "offset.read.urban",
        "gain.read.urban",
    ]


def test_a_sources_slope_needs_its_column_only_there():
    data = network(times=10).assign(wind=lambda data: data["wind"].where(data["kind"] == "urban"))
    parts = [Field(), Common("permanent", by="wind", source="urban"), Nugget()]
    ours, zeros = (
        simple("z ~ 1", rows, source="kind", parts=parts) for rows in (data, data.fillna(0))
    )
    results = ours.smooth(zeros.start_params)
    assert_allclose(results.llf, zeros.loglike(zeros.start_params))
    assert results.krige(data[["x", "y"]][:1], times=0)["mean"].notna().all()


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (["z ~ 1", "np.exp(z) ~ 1"], {}, "Two formulas have the response 'z'"),
        (["z ~ 1", "w ~ absent"], {}, "For the response 'w'.*absent"),
        (["z ~ 1", "I(w * np.nan) ~ 1"], {}, "For the response 'w'.*undefined"),
        (["z ~ 1", "blank ~ 1"], {}, "'blank' has no value"),
        (["z ~ 1", 3], {}, "one text for each response"),
        (["z ~ 1", "w ~ 1"], {"family": {"v": "gamma"}}, "family names 'v'"),
        (["z ~ 1", "w ~ 1"], {"parts": [Field(responses="v")]}, "no response 'v'"),
        ("z ~ 1", {"gain": "estimate"}, "needs source"),
        ("z ~ 1", {"source": "kind", "gain": 1.4}, "fix_params"),
        ("z ~ 1", {"source": "crew"}, "one source"),
        ("count ~ 1", {**SOURCES, "family": "poisson"}, "offset already is a factor"),
        ("z ~ kind", {"source": "kind"}, "offset.urban.*collinear"),
    ],
)
def test_bad_models_are_refused(formulas, options, message):
    with pytest.raises(InputError, match=message):
        simple(formulas, network(times=10).assign(blank=np.nan), **options).fit()


def test_a_response_must_be_chosen():
    results, _, data = case(0)
    for ask in (lambda: results.krige(data), lambda: results.resid, results.cross_validate):
        with pytest.raises(InputError, match="Choose one, with response='z'"):
            ask()
    with pytest.raises(InputError, match="no response 'v'"):
        results.fill_gaps(response="v")
    assert list(results.variance_shares) == ["z", "w"]
    assert results.variance_shares.loc["own", "z"] == 0
    single = simple("z ~ 1", data)
    with pytest.raises(NotApplicableError, match="source="):
        single.smooth(single.start_params).calibrated()


def test_blocks_take_responses_and_offsets():
    data, options = network(times=10), {"source": "kind"}
    exact = simple(["read ~ 1", "w ~ 1"], data, **options)
    blocks = simple(
        ["read ~ 1", "w ~ 1"], data, **options, solver=pystem.Blocks(size=2, neighbors=9)
    )
    ours, theirs = (model.smooth(exact.start_params) for model in (blocks, exact))
    assert "approximate" in str(ours.summary())
    assert_allclose(ours.llf, theirs.llf, atol=0.1)
    gaps = data.assign(w=data["w"].where(data["station"] != "s2"))
    ours, theirs = (r.apply(gaps).fill_gaps(response="w")["mean"] for r in (ours, theirs))
    assert_allclose(ours, theirs, atol=0.02)
    with pytest.raises(InputError, match="A gain needs an exact solver"):
        simple("read ~ 1", data, **SOURCES, solver=pystem.Blocks(size=2, neighbors=9))


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = network(times=10)
    early, late = data[data["day"] < 8], data[data["day"] >= 8].drop(columns="read")
    for name, rows in {"early": early, "late": late, "places": data[["x", "y"]][:2]}.items():
        rows.to_csv(f"{name}.csv", index=False)
    fit = "fit early.csv --formula read~1 --formula w~wind --site station --time day --coords x y"
    fit += " --source kind --reference rural --gain --part f=Field --part e=Nugget --save fit"
    assert main([*fit.split(), "--out", "report"]) == 0
    expected = simple(["read ~ 1", "w ~ wind"], early, **SOURCES).fit()
    calibrated = expected.calibrated(response="read")["mean"]
    assert_allclose(pd.read_csv("report/calibrated.csv")["mean"], calibrated, atol=1e-6)
    assert main(["update", "fit", "late.csv"]) == 0
    assert "Added 24 values" in capsys.readouterr().out
    krige = ["krige", "fit", "places.csv", "--times", "9", "--out", "map.csv"]
    assert main(krige) != 0
    assert "Give --response, as one of ['read', 'w']" in capsys.readouterr().err
    assert main([*krige, "--response", "read"]) == 0
    expected = expected.append(late).krige(data[["x", "y"]][:2], times=9, response="read")
    assert_allclose(pd.read_csv("map.csv")["mean"], expected["mean"], atol=1e-6)
