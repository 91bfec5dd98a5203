"""The three filters and their smoothers, against the dense Gaussian and against quadrature."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.optimize import minimize, minimize_scalar
from scipy.sparse.linalg import aslinearoperator
from statsmodels.tools.numdiff import approx_hess3

import pystem
from pystem import EnsembleKalmanFilter, ExtendedKalmanFilter, Localization, NonlinearModel
from pystem.algorithms.nonlinear.counts import Overdispersed
from pystem.families.counts import Poisson
from tests.models.nonlinear.cases import FILTERS, Linear
from tests.oracles import JointGaussian
from validation.studies.filters import count_series, on_a_grid
from validation.studies.neighborhood import rms

LINEAR = Linear()
BOTH = pytest.mark.parametrize("kind", ["filter", "smooth"])


def as_functions(parts, **options):
    return parts | {
        "transition": lambda state, time: state @ parts["transition"].T,
        "observation": lambda state, time: state @ parts["observation"].T,
        "obs_cov": lambda time: parts["obs_cov"],
        **options,
    }


FORMS = {
    "matrices": dict,
    "functions": as_functions,
    "vectorized": lambda parts: as_functions(parts, vectorized=True),
    "jacobians": lambda parts: as_functions(
        parts,
        transition_jacobian=lambda state, time: parts["transition"],
        observation_jacobian=lambda state, time: sparse.csr_array(parts["observation"]),
    ),
    "operators": lambda parts: (
        parts
        | {
            "transition": aslinearoperator(parts["transition"]),
            "observation": sparse.coo_matrix(parts["observation"]),
            "state_cov": pystem.CovarianceRoot(
                sparse.csr_array(np.linalg.cholesky(parts["state_cov"]))
            ),
        }
    ),
}


@BOTH
@pytest.mark.parametrize("form", [*FORMS, "varying", "iterated"])
def test_the_extended_filter_equals_the_kalman_filter(form, kind):
    case = Linear(varying=True) if form == "varying" else LINEAR
    model = NonlinearModel(**FORMS.get(form, dict)(case.parts))
    iterations = 5 if form == "iterated" else None
    found = getattr(ExtendedKalmanFilter(model, iterations=iterations), kind)(case.endog)
    means, covs = case.exact(kind)
    assert_allclose(found.mean, means, atol=1e-8)
    assert_allclose(found.cov, covs, atol=1e-8)
    assert_allclose(found.llf, case.llf, atol=1e-8)
    design = case.parts["observation"]
    signal = case.parts["offset"] + (design @ means[..., None])[..., 0]
    assert_allclose(found.signal, signal, atol=1e-8)
    assert_allclose(found.signal_se**2, (design @ covs @ design.mT).diagonal(0, 1, 2), atol=1e-8)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_extended_filter_is_the_textbooks_in_any_units(unit):
    """A pendulum, seen through its sine. Its angle starts exactly known, and gets no shocks."""

    def swing(x):
        return np.array([x[0] + 0.1 * x[1], x[1] - np.sin(x[0])])

    model = NonlinearModel(
        transition=lambda state, time: unit * swing(state / unit),
        observation=lambda state, time: np.sin(state[0] / unit),
        state_cov=np.array([0, 0.01]) * unit**2,
        obs_cov=0.05,
        initial_mean=[unit, 0.0],
        initial_cov=np.array([0, 0.1]) * unit**2,
    )
    endog = model.simulate(25, rng=1)[1][:, 0]
    mean, cov, llf, steps = np.array([1.0, 0]), np.diag([0, 0.1]), 0, []
    for value in endog:
        slope = np.array([[1, 0.1], [-np.cos(mean[0]), 1]])
        ahead, spread = swing(mean), slope @ cov @ slope.T + np.diag([0, 0.01])
        row = np.array([np.cos(ahead[0]), 0])
        variance = row @ spread @ row + 0.05
        llf += stats.norm.logpdf(value, np.sin(ahead[0]), variance**0.5)
        gain = spread @ row / variance
        steps.append((mean, cov @ slope.T @ np.linalg.inv(spread), ahead))
        mean, cov = ahead + gain * (value - np.sin(ahead[0])), spread - np.outer(gain, row @ spread)
    smoothed = [mean]
    for filtered, gain, ahead in steps[:0:-1]:
        smoothed.insert(0, filtered + gain @ (smoothed[0] - ahead))
    found = ExtendedKalmanFilter(model).smooth(endog)
    assert_allclose(found.mean / unit, smoothed, atol=1e-7)
    assert_allclose(found.llf, llf, atol=1e-7)


@pytest.mark.parametrize("count", [0, 3, 10**6])
def test_for_a_count_the_extended_filter_finds_the_mode(count):
    model = NonlinearModel(
        transition=1, state_cov=0, initial_mean=[0.0], initial_cov=4, family="poisson"
    )
    found = ExtendedKalmanFilter(model).update(count)
    mode = minimize_scalar(lambda x: np.exp(x) - count * x + x**2 / 8, (-1, 1), tol=1e-12).x
    assert_allclose(found.mean, mode, atol=1e-6)
    assert_allclose(found.se, (np.exp(mode) + 1 / 4) ** -0.5, rtol=1e-6)


@BOTH
@pytest.mark.filterwarnings("ignore:The effective sample size")
@pytest.mark.parametrize("name", ["ensemble", "particle", "guided"])
def test_samplers_converge_at_the_monte_carlo_rate(name, kind):
    means, covs = LINEAR.exact(kind)
    se, errors = np.sqrt(covs.diagonal(0, 1, 2)), []
    for count in (50, 5000):
        runs = [
            getattr(FILTERS[name](LINEAR.model, count, seed), kind)(LINEAR.endog)
            for seed in range(8)
        ]
        errors.append(
            [
                rms([(run.mean - means) / se for run in runs]),
                rms([run.se / se - 1 for run in runs]),
                rms([run.llf - LINEAR.llf for run in runs]),
            ]
        )
    # A hundred times the samples leave a tenth of the error. Each figure for the moments pools
    # about 50 independent errors and the llf's 8, so the log ratios are good to 0.15 and 0.35.
    surprise = np.log(np.divide(*errors) / 10) / [0.15, 0.15, 0.35]
    assert_allclose(surprise, 0, atol=3.5)


@pytest.mark.filterwarnings("ignore:The effective sample size")
@pytest.mark.parametrize("name", ["particle", "guided"])
def test_the_particle_likelihood_is_unbiased(name):
    llf = np.array([FILTERS[name](LINEAR.model, 60, s).filter(LINEAR.endog).llf for s in range(50)])
    ratios = np.exp(llf - LINEAR.llf)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.5


@BOTH
@pytest.mark.parametrize(
    "case", [("poisson", 2), ("binomial", 3), ("poisson", 20, 0.3), ("binomial", 9, 1.0)]
)
def test_counts_against_quadrature(case, kind):
    model, endog, exact = count_series(*case)
    mean, se = exact[kind]
    for name in FILTERS:
        options = () if name == "extended" else (2000,)
        found = getattr(FILTERS[name](model, *options), kind)(endog)
        # Particles are exact but for their number, of which about a quarter are effective. The
        # others take each belief as normal, and the extended filter reports its mode.
        bias = {"extended": 0.25, "ensemble": 0.05}.get(name, 0)
        tolerance = bias + 2 / np.sqrt(2000 / 4) * bool(options)
        assert rms((found.mean[:, 0] - mean) / se) < tolerance, name
        assert rms(found.se[:, 0] / se - 1) < tolerance, name
        assert abs(found.llf - exact["llf"]) < tolerance * np.sqrt(len(endog)), name


@pytest.mark.parametrize("variance", [1e-10, 0.3, 3.0])
@pytest.mark.parametrize("count", [0, 4, 50_000])
def test_a_nugget_is_integrated_out(count, variance):
    density, y, x = Overdispersed(Poisson(), variance), np.array([count]), np.log([count + 2.0])
    v = np.linspace(-9, 9, 200_001) * variance**0.5
    terms = stats.poisson.pmf(count, np.exp(x + v)) * stats.norm.pdf(v, 0, variance**0.5)
    found = density.log_kernel(y, x, 1.0) + density.log_constant(y, 1.0)
    assert_allclose(found, np.log(np.trapezoid(terms, v)), atol=1e-4)
    low, level, high = (density.log_kernel(y, x + move, 1.0) for move in (-0.01, 0, 0.01))
    first, second = density.derivatives(y, x, 1.0)
    assert_allclose(second, (high - 2 * level + low) / 1e-4, rtol=5e-3)
    assert_allclose(first, (high - low) / 0.02, atol=1e-3 * abs(second[0]))


@BOTH
def test_particles_follow_a_posterior_with_two_modes(kind):
    model = NonlinearModel(
        transition=lambda x, time: x / 2 + np.tanh(x),
        observation=lambda x, time: x**2,
        state_cov=0.5,
        obs_cov=1.0,
        initial_mean=[0.3],
        initial_cov=1.0,
        vectorized=True,
    )
    endog = model.simulate(10, rng=1)[1][:, 0]
    exact = on_a_grid(
        lambda x: x / 2 + np.tanh(x), 0.5, lambda z, x: stats.norm.pdf(z, x**2), endog, (0.3, 1)
    )
    runs = [getattr(FILTERS["particle"](model, 4000, seed), kind)(endog) for seed in range(10)]
    found = np.array([np.r_[run.mean[:, 0], run.se[:, 0], run.llf] for run in runs])
    errors = found.mean(axis=0) - np.r_[*exact[kind], exact["llf"]]
    assert (np.abs(errors) < 5 * stats.sem(found)).all()


@pytest.mark.parametrize("localization", [None, Localization(1e9, [0, 1], [0, 1, 2])])
@pytest.mark.parametrize("inflation", [1.0, 1.3])
def test_an_analysis_is_the_kalman_update_of_the_ensembles_own_moments(inflation, localization):
    options = {"inflation": inflation, "localization": localization, "rng": 1}
    prior = EnsembleKalmanFilter(LINEAR.model, 6, **options).update(None)
    values = np.array([1.0, np.nan, -2.0])
    found = EnsembleKalmanFilter(LINEAR.model, 6, **options).update(values)
    offset, design, obs_cov = (LINEAR.parts[key] for key in ("offset", "observation", "obs_cov"))
    still = np.eye(2), np.zeros((2, 2))
    joint = JointGaussian(offset[None], design, obs_cov, *still, prior.mean, inflation * prior.cov)
    means, covs = joint.states(values[None])
    assert_allclose(found.mean, means[1], atol=1e-9)
    assert_allclose(found.cov, covs[1, :, 1], atol=1e-9)
    assert_allclose(found.llf, joint.loglike(values[None]), atol=1e-9)


def test_the_fixed_lag_smoother_is_exact_for_the_data_that_it_uses():
    found = EnsembleKalmanFilter(LINEAR.model, 20_000, lag=1, rng=1).smooth(LINEAR.endog)
    for t in range(8):
        means, covs = LINEAR.joint.states(
            np.where(np.arange(8)[:, None] > t + 1, np.nan, LINEAR.endog)
        )
        # The errors of the mean and of the gain each have about this size.
        error = np.sqrt(covs[t + 1, :, t + 1].diagonal() / 20_000)
        assert (np.abs(found.mean[t] - means[t + 1]) < 4 * np.sqrt(2) * error).all()


@pytest.mark.parametrize(
    ("coords", "options", "distances"),
    [
        ([0, 1, 3, 9], {}, [0, 1, 3, 9]),
        ([0, 1, 3, 9], {"period": 10}, [0, 1, 3, 1]),
        ([[0, 0], [0, 9], [9, 0], [-1e-17, 2]], {"period": [10, 0]}, [0, 9, 1, 2]),
        (
            [[179.99, 0], [-179.99, 0], [179.99, 0.01], [0, 0]],
            {"distance": "great_circle"},
            [0, 2.2239, 1.11195, 20_000],
        ),
    ],
)
def test_localization_tapers_the_gain_by_gaspari_and_cohns_function(coords, options, distances):
    model = NonlinearModel(
        transition=1, state_cov=1, obs_cov=1, initial_mean=np.zeros(4), initial_cov=1
    )
    values, localization = [5, np.nan, np.nan, np.nan], Localization(4, coords, **options)
    prior, free, local = (
        EnsembleKalmanFilter(model, 5, localization=taper, rng=1).update(data).mean
        for taper, data in ((None, None), (None, values), (localization, values))
    )
    z = np.array(distances) / 2
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    assert_allclose(
        (local - prior) / (free - prior), np.select([z < 1, z < 2], [near, far]), atol=1e-5
    )


def test_ten_thousand_cells_need_no_state_by_state_matrix():
    cells, rng = np.arange(10_000), np.random.default_rng(1)
    blur = sparse.diags_array([0.3] * 11, offsets=range(-5, 6), shape=(10_000, 10_000))
    tracemalloc.start()
    model = NonlinearModel(
        transition=0.9,
        observation=sparse.eye_array(10_000, format="csr")[::10],
        state_cov=pystem.CovarianceRoot(blur),
        obs_cov=0.1,
        initial_mean=np.zeros(10_000),
        initial_cov=pystem.CovarianceRoot(blur),
    )
    states, endog = model.simulate(2, rng=rng)
    localization = Localization(15, cells, cells[::10])
    found = EnsembleKalmanFilter(model, 30, localization=localization, rng=rng).smooth(endog)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2 * 8 / 20
    assert rms(found.mean - states) < 0.75 * states.std()
    # A spread from 30 members has a relative error of 1 / √58 in each cell.
    assert_allclose(rms(found.mean - states), rms(found.se), rtol=0.15)


@pytest.mark.parametrize("name", FILTERS)
def test_one_time_at_a_time_equals_all_at_once(name):
    for model, endog in ((LINEAR.model, LINEAR.endog), count_series("poisson", 2, 0.1)[:2]):
        whole, stream, resumed = (
            FILTERS[name](model).filter(endog),
            *map(FILTERS[name], [model] * 2),
        )
        for t, values in enumerate(endog):
            stream.forecast(2)
            estimate = stream.update(values)
            assert_array_equal([estimate.mean, estimate.se], [whole.mean[t], whole.se[t]])
            assert_array_equal([estimate.llf, estimate.ess], [whole.llf_obs[t], whole.ess[t]])
        assert_allclose([stream.llf, stream.nobs], [whole.llf, len(endog)])
        resumed.smooth(endog[:-1])
        assert_array_equal(resumed.update(endog[-1]).mean, whole.mean[-1])


def test_forecasts_equal_the_dense_gaussian():
    stream, endog = ExtendedKalmanFilter(LINEAR.model), LINEAR.endog.copy()
    stream.filter(endog[:5])
    endog[5:] = np.nan
    assert_allclose(stream.forecast(3).signal, LINEAR.joint.cells(endog)[0][5:], atol=1e-10)


def test_fitting_a_linear_h_gives_the_dense_gaussians_maximum_and_curvature():
    case = Linear(times=15)
    offset, design, obs_cov, *rest = case.parts.values()
    model = case.model.replace(
        observation=lambda state, time, gain, bias: bias + gain * design @ state,
        observation_jacobian=lambda state, time, gain: gain * design,
        params={"gain": 3.0, "bias": 0.0},
    )
    fit = ExtendedKalmanFilter(model).fit(case.endog)

    def loss(x):
        trend = np.broadcast_to(offset + x[1], (15, 3))
        return -JointGaussian(trend, x[0] * design, obs_cov, *rest).loglike(case.endog)

    best = minimize(loss, [1, 0])
    assert fit.mle_retvals["converged"]
    assert_allclose([fit.llf, fit.aic], [-best.fun, 2 * best.fun + 4], atol=1e-5)
    assert_allclose(fit.params, best.x, atol=1e-3)
    assert_allclose(fit.cov_params(), np.linalg.inv(approx_hess3(best.x, loss)), rtol=1e-2)
    assert_allclose(ExtendedKalmanFilter(fit.model).filter(case.endog).llf, fit.llf)


def test_a_sensors_saturation_is_recovered():
    truth = NonlinearModel(
        transition=0.9,
        observation=lambda state, time, ceiling: np.r_[state, ceiling * np.tanh(state / ceiling)],
        state_cov=300.0,
        obs_cov=lambda time, noise: noise,
        initial_mean=[0.0],
        initial_cov=300.0,
        params={"ceiling": 40.0, "noise": 4.0},
    )
    start = truth.replace(params={"ceiling": 100.0, "noise": 1.0})
    fit = ExtendedKalmanFilter(start, iterations=2).fit(truth.simulate(25, rng=1)[1])
    assert (abs(fit.params - truth.params) < 4 * fit.bse).all()
    assert fit.bse["ceiling"] < 2
