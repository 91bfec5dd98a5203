"""Cross-validation at fixed parameters, against universal kriging with a dense covariance."""

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.assess import cross_validation
from pystem.assess.folds import folds_of
from pystem.assess.without_refit import shortcuts
from pystem.errors import InputError, NotApplicableError, PystemWarning
from pystem.parts import Common, Field, Nugget, Site
from pystem.spacetime.leave_out import residual_precision
from tests.models.assessment import cases as papers
from tests.models.spacetime.cases import COLUMNS, FORMULA, random_case, random_params, table

MOMENTS = ["mean", "mean_se"]
PARTS = [Field("ar1"), Site("permanent"), Common("ar1"), Nugget()]
DESIGNS = [
    {"by": "site", "folds": "all"},
    {"by": "site", "folds": 2, "rng": 0},
    {"by": "time", "folds": "all"},
    {"by": "cell", "folds": "all"},
    {"by": "cell", "folds": 4, "rng": 0},
    {"by": "future", "folds": "all", "origins": "spread"},
    {"by": "future", "folds": 2, "horizon": 2},
]


def at_random_parameters(data, formula=FORMULA, parts=PARTS, **options):
    model = pystem.SpaceTimeModel.from_formula(formula, data, **COLUMNS, parts=parts, **options)
    return model.smooth(random_params(model, np.random.default_rng(0)), cov_type="none")


def by_smooths(results, monkeypatch, **design):
    with monkeypatch.context() as patch:
        patch.setattr(cross_validation, "shortcuts", lambda *_: iter(()))
        return results.cross_validate(refit=False, **design).predictions


def shortcut_count(results, by, folds, rng=None, origins=None, horizon=None):
    fit = results.__fit__
    return len(dict(shortcuts(fit, folds_of(fit.panel, by, folds, horizon, rng, origins))))


def universal_kriging(cov, exog, values, seen, held):
    """The textbook system, with Lagrange multipliers."""
    count = exog.shape[1]
    system = np.block([[cov[seen][:, seen], exog[seen]], [exog[seen].T, np.zeros((count, count))]])
    right = np.vstack([cov[seen][:, held], exog[held].T])
    weights = np.linalg.solve(system, right)
    variance = cov.diagonal()[held] - (weights * right).sum(axis=0)
    return np.column_stack([values[seen] @ weights[:-count], np.sqrt(variance)])


@pytest.mark.parametrize(("seed", "solver"), [(0, "kalman"), (1, "kalman"), (2, "dense")])
@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: f"{design['by']}{design['folds']}")
def test_a_fold_is_universal_kriging_from_the_rest(seed, solver, design):
    model, params, dense = random_case(seed, solver)
    found = model.smooth(params).cross_validate(refit=False, **design).predictions
    rows = dense.data.merge(found[["station", "day", "fold", *MOMENTS]], how="left")
    cov, exog = dense.cov(params, dense.data, dense.data), dense.design(rows)
    assert rows["mean"].notna().sum() == len(found) > 0
    for _, own in rows.groupby("fold"):
        held = rows.index.isin(own.index)
        seen = (rows.day < own.day.min()).to_numpy() if design["by"] == "future" else ~held
        expected = universal_kriging(cov, exog, rows.z.to_numpy(), seen, held)
        np.testing.assert_allclose(own[MOMENTS], expected, 1e-7, 1e-9)


def test_small_folds_need_no_smooth_of_their_own():
    results = at_random_parameters(table(), solver="kalman")
    assert shortcut_count(results, "site", "all") == 6
    assert shortcut_count(results, "cell", "all") == len(table())
    assert shortcut_count(results, "future", "all", origins="spread") == 5


@pytest.mark.parametrize("solver", ["kalman", "dense"])
def test_the_precision_of_the_residuals_is_that_of_the_formula(solver):
    model, params, dense = random_case(3, solver)
    rows, fit = dense.data, model.smooth(params).__fit__
    inverse, exog = np.linalg.inv(dense.cov(params, rows, rows)), dense.design(rows)
    solved = inverse @ exog
    expected = inverse - solved @ np.linalg.solve(exog.T @ solved, solved.T)
    cells = rows.day, fit.panel.sites.get_indexer(rows.station)
    precision, columns = residual_precision(fit), np.random.default_rng(0).normal(size=(7, 6, 2))
    np.testing.assert_allclose(precision.weights[cells], expected @ rows.z, atol=1e-9)
    np.testing.assert_allclose(
        precision.times(columns)[cells], expected @ columns[cells], atol=1e-9
    )
    for site, group in precision.sites():
        own = cells[1] == site
        np.testing.assert_allclose(group.precision, expected[own][:, own], atol=1e-9)


@pytest.mark.parametrize("design", [DESIGNS[0], DESIGNS[2], DESIGNS[5]], ids=lambda d: d["by"])
@pytest.mark.parametrize("case", ["gain", "responses", "extended", "offset"])
def test_the_shortcuts_agree_with_a_smooth_of_the_rest(case, design, monkeypatch):
    data = table(times=9).eval("w = z + wind")
    if case == "gain":
        results = at_random_parameters(data, source="kind", reference="rural", gain="estimate")
    elif case == "responses":
        results = at_random_parameters(data, ["z ~ wind", "w ~ 1"]).for_response("w")
    elif case == "extended":
        results = at_random_parameters(data.query("day < 3")).extend(data.query("day >= 3"))
    else:
        results = at_random_parameters(data, "z ~ height + offset(wind)")
    found = results.cross_validate(refit=False, **design).predictions
    assert found["mean"].notna().all()
    pd.testing.assert_frame_equal(found, by_smooths(results, monkeypatch, **design), rtol=1e-7)


@pytest.mark.parametrize("design", [DESIGNS[0], DESIGNS[3]], ids=lambda d: d["by"])
def test_blocks_leave_a_site_out_within_its_tile(design):
    data = table(sites=40, times=4)
    found, exact = (
        at_random_parameters(data, solver=solver).cross_validate(refit=False, **design).predictions
        for solver in (pystem.Blocks(size=10, neighbors=12), "kalman")
    )
    assert ((found["mean"] - exact["mean"]) / exact["mean_se"]).std() < 0.2
    assert (found["mean_se"] / exact["mean_se"]).between(0.98, 1.1).all()


def test_counts_are_conditioned_again_and_single_cells_take_their_cavities(monkeypatch):
    data = table().assign(z=lambda rows: np.round(np.exp(1 + rows.z / 2)))
    results = at_random_parameters(data, "z ~ 1", PARTS[:3], family="poisson")
    assert shortcut_count(results, "site", "all") == 0
    found = results.cross_validate("cell", "all", refit=False).predictions
    expected = by_smooths(results, monkeypatch, by="cell", folds="all")
    assert ((found["mean"] - expected["mean"]).abs() < 0.05 * expected["mean_se"]).all()


@pytest.mark.parametrize("name", papers.NAMES)
def test_the_papers_models_equal_a_fit_of_the_coefficients_alone(name):
    results, rows = papers.fitted(name), papers.table(name)
    time = np.indices((papers.TIMES, papers.SITES))[0]
    held = ((time >= 12) & (time < 17)).ravel() & rows["z"].notna()
    labels = np.where((time[:, 0] >= 12) & (time[:, 0] < 17), 1.0, np.nan)
    found = results.cross_validate("time", labels, refit=False).predictions
    spec = results.__fit__.spec
    means = results.params.index[spec.layout.positions(*spec.likelihood.profiled)]
    rest = results.apply(rows.assign(z=rows["z"].mask(held)))
    expected = rest.model.fit_constrained(dict(results.params.drop(means))).fill_gaps()[held]
    # A fold holds a source's offset and keeps its error, which a constraint does not.
    same = ["mean"] if name == "areas" else MOMENTS
    np.testing.assert_allclose(found[same], expected[same], 2e-3, 1e-4)
    for by in ("cell", "future"):
        assert results.cross_validate(by, 2, refit=False, rng=0).predictions["mean"].notna().all()


def test_a_coefficient_of_the_held_out_site_alone_fails_its_fold():
    results = at_random_parameters(table(), "z ~ I(1.0 * (station == 's2'))")
    with pytest.warns(PystemWarning, match="1 of 6 folds"):
        validation = results.cross_validate("site", "all", refit=False)
    assert validation.by_site["count"].eq(0).tolist() == [site == 2 for site in range(6)]


def test_the_scores_of_a_limit_and_of_persistence_follow_their_definitions(tmp_path):
    data = table(times=12)
    results = at_random_parameters(data)
    validation = results.cross_validate("future", origins=[4, 9], horizon=2, refit=False, exceed=0)
    rows = validation.predictions
    assert set(rows.day) == {4, 5, 9, 10}
    above, alarm = rows.actual > 0, rows.exceedance > 0.5
    expected = [((rows.exceedance - above) ** 2).mean(), alarm[above].mean(), alarm[~above].mean()]
    np.testing.assert_allclose(validation.scores["brier":"false_alarm_rate"], expected)
    last = [
        data[(data.station == row.station) & (data.day <= row.day - row.horizon)].z.iloc[-1]
        for row in rows.itertuples()
    ]
    naive = validation.persistence.loc["persistence"]
    assert naive["rmse"] == pytest.approx(np.sqrt(np.mean((last - rows.actual) ** 2)))
    assert naive["brier"] == pytest.approx(np.mean(np.greater(last, 0) != above))
    pystem.save(validation, tmp_path / "scores.pystem")
    text = str(pystem.load(tmp_path / "scores.pystem").summary())
    assert text == str(validation.summary())
    assert all(words in text for words in ("Brier", "Persistence", "hold all other"))
    compared = pystem.compare_models([results], "time", 2, refit=False, exceed=0)
    assert compared["brier"].between(0, 1).all()
    with pytest.raises(NotApplicableError, match="Only forecasts"):
        _ = results.cross_validate("time", 2, refit=False).persistence


def test_spread_origins_cover_the_record():
    panel = at_random_parameters(table(times=40, sites=3)).__fit__.panel
    assert folds_of(panel, "future", 3, 2, None, "spread").origins.tolist() == [4, 22, 38]
    assert folds_of(panel, "future", "all", None, None, "spread").origins.tolist() == [
        *range(4, 40)
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "site", "origins": "spread"}, "applies only"),
        ({"by": "future", "origins": "evenly"}, "list of times"),
        ({"by": "future", "origins": [0]}, "must lie after"),
        ({"by": "future", "origins": [3, 4], "horizon": 2}, "apart"),
        ({"refit": "no"}, "True or False"),
        ({"exceed": "high"}, "exceed"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        at_random_parameters(table()).cross_validate(**options)
