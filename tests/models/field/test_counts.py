"""Poisson and binomial data, against a dense Laplace computation and against quadrature."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

import pystem
from pystem.errors import InputError, NotApplicableError, PystemWarning
from pystem.papers.field.counts import likelihood_error
from tests.models.field import cases
from tests.models.field.cases import KEYS, TRUTH, moments
from tests.oracles import numerical_gradient

SIZES = {"poisson": "exposure", "binomial": "trials"}
families = pytest.mark.parametrize("family", SIZES)


def build(table, family="poisson", formula="z ~ wind", **options):
    options = {SIZES[family]: "size"} | options
    return pystem.FieldModel.from_formula(formula, table, **KEYS, family=family, **options)


@families
@pytest.mark.parametrize(
    ("sites", "nugget", "start"),
    [(4, False, "stationary"), (4, True, "zero"), (13, True, "stationary"), (13, False, "zero")],
)
def test_likelihood_and_score_are_the_dense_laplace_ones(family, sites, nugget, start):
    table = cases.simulated(sites, 6, family)
    table.loc[table["time"] == 2, "z"] = np.nan
    values = TRUTH | ({"nugget_var": 0.2} if nugget else {})
    model, at = build(table, family, nugget=nugget, start=start), np.array(list(values.values()))

    def dense(x):
        return cases.dense_laplace(table, family, dict(zip(values, x, strict=True)), start)

    assert model.loglike(at) == pytest.approx(dense(at), abs=1e-9)
    assert model.loglikeobs(at).sum() == pytest.approx(dense(at), abs=1e-6)
    assert_allclose(model.score(at), numerical_gradient(dense, at), rtol=1e-5, atol=1e-6)


@families
def test_the_fit_is_the_dense_laplace_maximum_with_its_curvature(family):
    table = cases.simulated(8, 20, family)
    results = build(table, family).fit()
    root = np.linalg.cholesky(results.cov_params())

    def dense(move):
        return cases.dense_laplace(table, family, results.params + root @ move)

    steps = 0.01 * np.eye(len(root))
    up, down = (np.array([dense(sign * step) for step in steps]) for sign in (1, -1))
    assert np.abs(up - down).max() / 0.02 < 0.005
    curvatures = (2 * results.llf - up - down) / 0.01**2
    assert_allclose(curvatures, 1, rtol=0.005)
    assert "approximate (Laplace)" in str(results.summary())


def independent_cells(family):
    """With no persistence and no range, each cell is a problem in one dimension."""
    table = cases.simulated(4, 5, family, gaps=0.0)
    values = TRUTH | {"persistence": 0.0, "range": 1e-3, "innovation_var": 0.5}
    model = build(table, family)
    with model.fix_params({name: values[name] for name in ("Intercept", "wind")}):
        results = model.smooth(list(values.values()), includes_fixed=True)
    link = np.linspace(-8, 8, 4001)[:, None]
    joint = cases.distribution(family, link, table["size"]).pmf(table["z"])
    joint *= stats.norm.pdf(link, TRUTH["Intercept"] + TRUTH["wind"] * table["wind"], 0.5**0.5)
    return table, results, link, joint


@families
def test_the_reported_error_is_the_true_one_for_independent_cells(family):
    _, results, link, joint = independent_cells(family)
    exact = np.log(integrate.trapezoid(joint, link, axis=0)).sum()
    assert abs(results.llf - exact) > 1e-3
    error = likelihood_error(results.__fit__.posterior, results.model._spec.distribution)
    assert error == pytest.approx(results.llf - exact, abs=1e-5)


@families
def test_predictions_are_the_posterior_mean_and_not_its_mode(family):
    table, results, link, joint = independent_cells(family)
    joint /= joint.sum(axis=0)
    mean = (joint * link).sum(axis=0)
    variance = (joint * (link - mean) ** 2).sum(axis=0)
    # From the third on, the log-posterior's derivatives f are minus the count's cumulants.
    prior, size = (
        TRUTH["Intercept"] + TRUTH["wind"] * table["wind"].to_numpy(),
        table["size"].values,
    )
    mode = link[joint.argmax(axis=0), 0]
    for _ in range(5):
        given = cases.distribution(family, mode, size)
        v = 1 / (given.var() + 1 / 0.5)
        mode = mode + v * (table["z"].to_numpy() - given.mean() - (mode - prior) / 0.5)
    f3 = -given.var() * (1 - 2 * expit(mode) * (family == "binomial"))

    kriged, c = results.krige(table), given.var() * v
    assert_allclose(kriged["mean"], mode + f3 * v**2 / 2, atol=1e-7)
    assert_allclose(kriged["mean_se"] ** 2, v, atol=1e-7)
    # Those are the first terms of the moments' series in v. The next are f5 v³/8 + 2 f3 f4 v⁴/3 +
    # 5 f3³ v⁵/8 and f4 v³/2 + f3² v⁴, and none of these cumulants exceeds the count's variance.
    assert (abs(kriged["mean"] - mean) < v**2 * (c / 8 + 2 * c**2 / 3 + 5 * c**3 / 8)).all()
    assert (abs(kriged["mean_se"] ** 2 - variance) < v**2 * (c / 2 + c**2)).all()


@families
def test_link_rate_and_count_scales(family):
    table = cases.simulated(5, 8, family)
    results = build(table, family, nugget=True).smooth(TRUTH | {"nugget_var": 0.1})
    new = table.tail(3).assign(x=[10, 50, 90], size=[2, 5, 30])
    link, rate = results.krige(new), results.krige(new, scale="original")
    inverse, limits = np.exp if family == "poisson" else expit, ["mean_ci_lower", "mean_ci_upper"]
    assert_allclose(rate[limits], inverse(link[limits]))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    mean, spread = moments(link).T
    weights /= weights.sum()
    assert_allclose(rate["mean"], weights @ inverse(mean + spread * nodes[:, None]), rtol=1e-6)
    given = cases.distribution(
        family, mean + np.sqrt(spread**2 + 0.1) * nodes[:, None], new["size"]
    )
    expected = weights @ given.mean()
    variance = weights @ (given.var() + (given.mean() - expected) ** 2)
    counts = results.krige(new, kind="observation")
    assert_allclose(moments(counts).T, [expected, np.sqrt(variance)], rtol=1e-5)
    assert (counts[limits] % 1 == 0).all(axis=None)


def test_the_nugget_takes_up_overdispersion():
    table = cases.simulated(25, 40, "poisson", nugget=0.3)
    plain, with_nugget = build(table).fit(), build(table, nugget=True).fit()
    truth, limits = [*TRUTH.values(), 0.3], with_nugget.conf_int(0.003)
    assert ((limits[0] < truth) & (limits[1] > truth)).all()
    assert with_nugget.aic < plain.aic - 10
    assert plain.params["persistence"] < TRUTH["persistence"] - 3 * plain.bse["persistence"]


@families
def test_one_step_errors_use_no_later_data_and_have_unit_variance(family):
    table = cases.simulated(14, 40, family)
    whole, early = (build(t, family).smooth(TRUTH) for t in (table, table[table["time"] < 7]))
    assert_allclose(whole.fittedvalues[:7], early.fittedvalues, rtol=1e-7)
    errors = whole.standardized_forecasts_error
    assert np.array_equal(np.isnan(errors.T), np.isnan(whole.model.endog))
    squares = errors[~np.isnan(errors)] ** 2
    assert abs(squares.mean() - 1) < 3 * stats.sem(squares)


def test_the_likelihood_after_extend_allows_for_the_mean_that_is_carried_in():
    table = cases.simulated(4, 7, "poisson", gaps=0.0)
    early, last = build(table[table["time"] < 6]).smooth(TRUTH), table[table["time"] == 6]
    mean, cov = early.predicted_state[:, -1], early.predicted_state_cov[..., -1]
    mean = mean + TRUTH["Intercept"] + TRUTH["wind"] * last["wind"].to_numpy()
    counts, size, mode = last["z"].to_numpy(), last["size"].to_numpy(), mean
    for _ in range(30):
        curvature = np.linalg.inv(cov) + np.diag(rates := size * np.exp(mode))
        mode = mode + np.linalg.solve(curvature, counts - rates - np.linalg.solve(cov, mode - mean))
    expected = stats.poisson.logpmf(counts, rates).sum() - np.linalg.slogdet(curvature)[1] / 2
    expected += stats.multivariate_normal.logpdf(mode, mean, cov) + 2 * np.log(2 * np.pi)
    assert early.extend(last).llf == pytest.approx(expected, abs=1e-8)


def test_exposure_is_an_offset_in_any_form():
    table = cases.simulated(4, 12, "poisson")
    results, scaled = build(table).fit(), build(table, exposure=1000 * table["size"]).fit()
    assert_allclose(scaled.params + np.log([1000, 1, 1, 1, 1]), results.params, rtol=1e-3)
    model, coords = results.model, table[["x", "y"]][:4]
    exposure = table["size"].to_numpy().reshape(12, 4)
    arrays = pystem.FieldModel(
        model.endog, model.exog, coords=coords, family="poisson", exposure=exposure
    )
    assert arrays.loglike(results.params.to_numpy()) == pytest.approx(results.llf)


@families
def test_a_forecast_needs_the_sizes_unless_they_are_constant(family):
    table, name = cases.simulated(4, 8, family), SIZES[family]
    values = {key: value for key, value in TRUTH.items() if key != "wind"}
    results = build(table, family, "z ~ 1").smooth(values)
    with pytest.raises(InputError, match=f"needs the {name}"):
        results.forecast(2)
    assert_allclose(results.forecast(2, **{name: 6}), 6 * results.forecast(2, **{name: 1}))
    constant = build(table.assign(size=9), family, "z ~ 1").smooth(values)
    assert_allclose(constant.forecast(2), constant.forecast(2, **{name: 9}))


def test_a_cell_without_exposure_is_a_gap():
    table = cases.simulated(4, 8, "poisson", gaps=0.0)
    unexposed = table.copy()
    unexposed.loc[5, ["z", "size"]] = 0
    assert build(unexposed).loglike(TRUTH) == pytest.approx(build(table.drop(5)).loglike(TRUTH))


def test_standard_errors_do_not_depend_on_the_fits_path():
    results = build(cases.simulated(4, 15, "poisson")).fit()
    assert pickle.loads(pickle.dumps(results)).bse.equals(results.bse)


@pytest.mark.parametrize(
    ("family", "column", "value", "message"),
    [
        ("poisson", "z", -1, "none negative"),
        ("poisson", "z", 2.5, "whole numbers.*exposure"),
        ("binomial", "z", 0.5, "whole numbers.*trials"),
        ("binomial", "z", 99, "must not exceed the number of trials"),
        ("binomial", "size", 8.5, "trials must be whole"),
        ("poisson", "size", -1, "exposure"),
        ("poisson", "size", np.nan, "size|exposure"),
        ("poisson", "size", 0, "must be 0 where the exposure is 0"),
    ],
)
def test_bad_counts_are_refused_by_site_and_time(family, column, value, message):
    table = cases.simulated(4, 5, family, gaps=0.0).astype({"size": float}).assign(z=1.0)
    table.loc[(table["site"] == 3) & (table["time"] == 2), column] = value
    with pytest.raises(InputError, match=message) as refusal:
        build(table, family)
    assert refusal.match("site 3.*time 2")


def test_counts_that_cannot_give_a_rate():
    table = cases.simulated(4, 8, "poisson")
    with pytest.raises(InputError, match="Every count in z is 0"):
        build(table.assign(z=0)).fit()
    with pytest.raises(InputError, match="equals its number of trials"):
        build(table.assign(z=table["size"]), "binomial").fit()
    with pytest.raises(InputError, match="whose counts are all 0"):
        build(table.assign(z=table["z"] * (table["site"] > 0)), formula="z ~ C(site)").fit()
    with pytest.raises(NotApplicableError, match="poisson counts"):
        _ = build(table).smooth(TRUTH).smoother_results


@pytest.mark.filterwarnings("ignore:The Laplace approximation fails")
@pytest.mark.parametrize(("family", "largest"), [("poisson", 1), ("binomial", 1), ("poisson", 40)])
def test_a_count_likelihood_is_never_above_zero(family, largest):
    table = cases.cells(cases.scattered(4), 13).assign(z=0, size=40)
    table.loc[[7, 30], "z"] = 1, largest
    model = build(table, family, "z ~ 1")
    results = model.fit()
    assert results.mle_retvals["converged"]
    assert -np.inf < results.llf < 0
    for level, variance in [(-30, 1e-6), (-30, 1e3), (-5, 50), (5, 1e-6)]:
        assert -np.inf < model.loglike([level, 0.99, variance, 40]) < 0


def test_a_false_peak_of_the_approximation_warns():
    table = cases.cells(cases.scattered(10), 30).assign(size=1)
    table["z"] = np.random.default_rng(0).poisson(0.1, len(table))
    model = build(table, formula="z ~ 1")
    with (
        model.fix_params({"persistence": 0.0, "range": 0.01}),
        pytest.warns(PystemWarning, match="Laplace approximation fails"),
    ):
        results = model.fit({"innovation_var": 6.0})
    assert results.mle_retvals["converged"]
    assert "Laplace approximation fails" in str(results.summary())
