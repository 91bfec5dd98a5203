"""Stem 2.0's functions, against `StemModel`, a dense Gaussian and least squares."""

import copy
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import pystem
from pystem import compat
from pystem.cli import main
from pystem.compat import (
    RList,
    Stem,
    STEM_Bootstrap,
    STEM_Complete,
    STEM_control,
    STEM_Estimation,
    STEM_Fit,
    STEM_Kriging,
    STEM_Model,
    STEM_Signal,
    STEM_Simulation,
    set_seed,
    verify,
)
from pystem.compat import _r_session as r_session
from pystem.errors import InputError, MissingExtraError, NotApplicableError, PystemWarning
from validation import cases

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
TIGHT = {"em_tol_par": 1e-6, "em_tol_loglik": 1e-8, "em_stop": "all", "em_maxit": 2000}
PHI = {"sigma2eps": 0.1, "sigma2omega": 0.2, "theta": 0.01}
PHI |= {"G": 0.7, "Sigmaeta": 0.1, "m0": 0, "C0": 1}
SAVED = Path(__file__).parent / "saved"


def model_of(data, gaps=True, **changes):
    z, r = np.array(data["z"]), data["covariates"].shape[1]
    if gaps:
        z[np.random.default_rng(0).random(z.shape) < 0.15] = np.nan
        z[3] = np.nan
    start = {"phi": {"beta": np.zeros(r), **PHI}, "A": np.ones(z.shape[1])}
    return STEM_Model({**data, "z": z, **start, **changes})


def small(gaps=True, degrees=False, **changes):
    """30 German days at 8 stations, with two more covariates, of which one has an effect."""
    german, rng = cases.german(), np.random.default_rng(1)
    x = np.dstack([german["covariates"].reshape(19, 120, 2)[:8, :30], rng.normal(size=(8, 30, 2))])
    xy = german["coordinates"][:8]
    data = {"z": german["z"][:30, :8] + 0.2 * x[:, :, 2].T, "covariates": x.reshape(240, 4)}
    return model_of({**data, "coordinates": xy / [70, 111] if degrees else xy}, gaps, **changes)


def euclidean(a, b):
    return np.linalg.norm(a[:, None] - b, axis=2)


def haversine(a, b, radius=6371008.8):
    (x, y), (u, v) = np.radians(a).T[:, :, None], np.radians(b).T
    h = np.sin((y - v) / 2) ** 2 + np.cos(y) * np.cos(v) * np.sin((x - u) / 2) ** 2
    return 2 * radius * np.arcsin(np.sqrt(h))


class Dense:
    """All the cells of a fit with one latent series as one Gaussian vector, time by time."""

    def __init__(self, fit, metric=euclidean, spatial=True):
        self.phi = phi = fit.estimates.phi_hat
        self.data, self.metric = fit.data, metric
        n, d, g, a = fit.data.n, fit.data.d, phi.G.item(), np.asarray(fit.skeleton.A)
        steps = np.subtract.outer(np.arange(1, n + 1), np.arange(n + 1))
        weights = np.where(steps >= 0, g ** np.abs(steps), 0)
        self.state_cov = weights * [phi.C0.item(), *[phi.Sigmaeta.item()] * n] @ weights.T
        self.x = fit.data.covariates.reshape(d, n, -1).swapaxes(0, 1).reshape(n * d, -1)
        self.field = self.cross(fit.data.coordinates) if spatial else phi.sigma2omega * np.eye(d)
        self.noise = np.kron(np.eye(n), self.field + phi.sigma2eps * np.eye(d))
        self.design, self.seen = np.kron(np.eye(n), a), ~np.isnan(fit.data.z).ravel()
        prior = weights[:, 0] * phi.m0.item()
        mean = self.x @ phi.beta[:, 0] + self.design @ prior
        cov = self.design @ self.state_cov @ self.design.T + self.noise
        self.residuals = (fit.data.z.ravel() - mean)[self.seen]
        self.cov, self.weights = cov[np.ix_(self.seen, self.seen)], np.zeros(n * d)
        self.weights[self.seen] = np.linalg.solve(self.cov, self.residuals)
        self.states = prior + self.state_cov @ self.design.T @ self.weights
        self.signal = (self.x @ phi.beta[:, 0] + self.design @ self.states).reshape(n, d)
        self.complete = (mean + cov @ self.weights).reshape(n, d)

    @property
    def llf(self):
        return multivariate_normal(cov=self.cov).logpdf(self.residuals)

    def cross(self, places):
        distances = self.metric(places, self.data.coordinates)
        return self.phi.sigma2omega * np.exp(-self.phi.theta * distances)

    def kriged(self, places, x, t):
        """The mean given all the data, and the field's error given the state."""
        cross, seen = self.cross(places), ~np.isnan(self.data.z[t])
        field = cross @ self.weights.reshape(self.data.z.shape)[t]
        noise = self.noise[: self.data.d, : self.data.d][np.ix_(seen, seen)]
        explained = np.diag(cross[:, seen] @ np.linalg.solve(noise, cross[:, seen].T))
        mean = x @ self.phi.beta[:, 0] + self.states[t] + field
        return mean, np.sqrt(self.phi.sigma2omega - explained)


def real_data(name):
    if name == "piemonte" and cases.shared_folder() is None:
        pytest.skip("PYSTEM_SHARED is not set")
    return getattr(cases, name)()


def assert_predicts_as_dense(fit, metric=euclidean, **distance):
    dense, places = Dense(fit, metric), fit.data.coordinates[:2] * 1.001
    x = fit.data.covariates[[0, -1]]
    assert_allclose(fit.estimates.loglik, dense.llf, rtol=1e-10)
    assert_allclose(STEM_Signal(fit), dense.signal, rtol=1e-9)
    assert_allclose(STEM_Complete(fit, **distance), dense.complete, rtol=1e-9)
    for t in (0, 3):  # With gaps, no site is observed at the second.
        new = STEM_Kriging(fit, places, x, [1, 1], t + 1, **distance).data_newlocations
        assert_allclose([new.z[:, 0], new.se_pred], dense.kriged(places, x, t), rtol=1e-9)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", ["german", "piemonte"])
def test_a_tight_fit_reaches_the_native_maximum(name, gaps):
    model = model_of(real_data(name), gaps)
    fit, native = STEM_Fit(model, control=TIGHT), compat.to_native(model).fit(tol=1e-9)
    assert abs(fit.estimates.loglik - native.llf) < 1e-6
    assert_allclose(compat.to_native_results(fit).params, native.params, rtol=1e-3)
    counts = fit.estimates.convergence_par
    assert (counts.conv_log, counts.conv_par, counts.theta_bound) == (True, True, "none")
    assert "estimates" not in model


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", ["german", "piemonte"])
def test_predictions_equal_a_dense_gaussian(name, gaps):
    data = real_data(name)
    x = data["covariates"].reshape(len(data["coordinates"]), -1, data["covariates"].shape[1])
    first = {"z": data["z"][:25], "covariates": x[:, :25].reshape(-1, x.shape[2])}
    assert_predicts_as_dense(STEM_Fit(model_of(data | first, gaps)))


def test_geo_is_great_circles_in_metres():
    fit = STEM_Fit(small(degrees=True), distance="geo")
    assert_predicts_as_dense(fit, haversine, distance="geo")
    assert_allclose(compat.to_native_results(fit).llf, fit.estimates.loglik)
    with pytest.warns(PystemWarning, match='fitted with distance="geo"'):
        STEM_Complete(fit)
    with pytest.raises(InputError, match="longitude and then the latitude"):
        STEM_Fit(small(), distance="geo")


@pytest.mark.parametrize("bound", ["lower", "upper"])
def test_theta_stops_at_its_limits(bound):
    xy = np.column_stack([np.arange(6.0), np.zeros(6)])
    theta = {"lower": 1e-3, "upper": 50}[bound]
    phi = PHI | {"beta": 1, "theta": theta, "sigma2omega": 5, "sigma2eps": 1e-3}
    data = {"z": np.zeros((200, 6)), "covariates": np.ones((1200, 1)), "coordinates": xy}
    set_seed(1)
    data["z"] = STEM_Simulation(model_of(data, phi=phi, A=[1, -1] * 3))
    if bound == "upper":  # Neighbours correlate below 0.05, and next neighbours hardly at all.
        data["z"] += 0.01 * np.roll(data["z"], 1, axis=1)
    fit = STEM_Fit(model_of(data, phi=phi, A=[1, -1] * 3), control=TIGHT)
    counts, limits = fit.estimates.convergence_par, [-np.log(0.95) / 5, -np.log(0.05)]
    assert_allclose(counts.theta_limits, limits)
    assert counts.theta_bound == bound
    native = compat.to_native(fit)
    with native.fix_params({"range": 1 / limits[bound == "upper"]}):
        assert abs(native.fit(tol=1e-9).llf - fit.estimates.loglik) < 1e-5


@pytest.mark.parametrize("gaps", [False, True])
def test_with_both_switches_off_beta_is_least_squares(gaps):
    model = small(gaps)
    fit = STEM_Fit(model, latent=False, spatial=False)
    z, phi = model.data.z.T.ravel(), fit.estimates.phi_hat
    beta, squares = np.linalg.lstsq(model.data.covariates[~np.isnan(z)], z[~np.isnan(z)])[:2]
    assert_allclose(phi.beta[:, 0], beta, rtol=1e-11)
    assert_allclose(phi.sigma2eps + phi.sigma2omega, squares / np.isfinite(z).sum(), rtol=1e-6)
    assert (phi.theta, phi.G.item(), fit.skeleton.A.any()) == (0.01, 0.7, False)
    assert model.skeleton.A.all()


@pytest.mark.parametrize(("latent", "spatial"), [(False, True), (True, False), (False, False)])
def test_the_switches_outlast_the_fit_and_rs_file(latent, spatial, tmp_path):
    pytest.importorskip("rdata")
    fit = STEM_Fit(small(), latent=latent, spatial=spatial)
    dense = Dense(fit, spatial=spatial)
    assert_allclose(fit.estimates.loglik, dense.llf)
    compat.saveRDS(fit, tmp_path / "fit.rds")
    for each in (fit, compat.readRDS(tmp_path / "fit.rds")):
        assert_allclose(STEM_Complete(each), dense.complete)
    assert verify(tmp_path / "fit.rds").ok
    with pytest.raises(InputError, match="latent=False or spatial=False"):
        compat.to_native(fit)


@pytest.mark.parametrize("switches", [False, True])
@pytest.mark.parametrize(
    ("alpha", "weight", "scale"),
    [(0, 0.5, "relative"), (0.5, 0.6, "relative"), (1, 0.2, "relative"), (0.7, 3, "absolute")],
)
def test_the_elastic_net_is_optimal(alpha, weight, scale, switches):
    options = {"alpha": alpha, "lambda": weight, "lambda_scale": scale}
    fit = STEM_Fit(small(), latent=switches, spatial=switches, control=TIGHT, **options)
    dense, beta = Dense(fit, spatial=switches), fit.estimates.phi_hat.beta[:, 0]
    x, noise = dense.x[dense.seen], dense.noise[np.ix_(dense.seen, dense.seen)]
    gram = x.T @ np.linalg.solve(noise, x)
    errors = (fit.data.z - dense.signal).ravel()[dense.seen]
    v, sizes = x.T @ np.linalg.solve(noise, errors + x @ beta), np.sqrt(np.diag(gram))
    c = np.abs((v - gram[0] * v[0] / gram[0, 0]) / sizes).max() if scale == "relative" else 1
    slopes, b = (v - gram @ beta) / sizes, beta * sizes
    active, threshold = np.flatnonzero(b[1:]) + 1, weight * alpha * c
    pull = threshold * np.sign(b) + weight * (1 - alpha) * b
    assert_allclose([slopes[0], *(slopes - pull)[active]], 0, atol=1e-8)
    assert (np.abs(slopes[b == 0]) <= threshold).all()
    assert 0 < len(active) < 3 if alpha else len(active) == 3
    assert 1 < fit.estimates.penalty.df <= 1 + len(active) + 1e-9
    if switches:  # The other parameters are at their maximum, given β.
        native = compat.to_native(fit)
        with native.fix_params(dict(zip(native.param_names, beta, strict=False))):
            start = compat.to_native_results(fit).parameters
            assert native.fit(start).llf - fit.estimates.loglik < 1e-5


def test_a_relative_weight_of_one_zeroes_what_is_penalised():
    beta = STEM_Fit(small(), alpha=0.5, lambda_=2).estimates.phi_hat.beta
    assert np.flatnonzero(beta).tolist() == [0]
    for penalize in ([3, 4], [False, False, True, True]):
        fit = STEM_Fit(small(), alpha=1, lambda_=1, penalize=penalize)
        assert np.flatnonzero(fit.estimates.phi_hat.beta).tolist() == [0, 1]


def test_full_matrices_and_an_own_covariance():
    phi = PHI | {"beta": [0] * 4, "G": np.eye(2) / 2 + 0.1, "Sigmaeta": np.eye(2) / 9}
    phi |= {"m0": [0, 0], "C0": np.eye(2)}
    model = small(phi=phi, p=2, A=np.column_stack([np.ones(8), np.linspace(-1, 1, 8)]))
    assert STEM_Fit(model).estimates.phi_hat.G[0, 1] == 0
    fit = STEM_Fit(model, cov_spat=cases.powered_exponential, **{"flag.Gdiag": False})
    assert fit.estimates.phi_hat.G[0, 1] != 0
    native = compat.to_native_results(fit, correlation=lambda u: np.exp(-(u**1.2)))
    assert_allclose(native.llf, fit.estimates.loglik)
    fit.estimates = RList(fit.estimates)
    assert verify(fit, cov_spat=cases.powered_exponential).ok
    with pytest.raises(InputError, match="must have the form"):
        STEM_Fit(model, cov_spat=lambda d, b, theta, h: compat.Sigmastar_exp(d, b, 2 * theta, h))


def test_the_control_and_its_overrides():
    with pytest.warns(PystemWarning, match="did not converge in 2 iterations"):
        fit = STEM_Estimation(small(), 1e-9, 2, control=STEM_control("EM", em_maxit=9))
    counts = fit.estimates.convergence_par
    assert (counts.converged, counts.algorithm, counts.control.em_tol_par) == (False, "EM", 1e-9)


def test_simulation_is_that_of_stem_1_and_the_bootstrap_keeps_gaps_and_options():
    model = small(gaps=False)
    set_seed(3)
    z = STEM_Simulation(model)
    set_seed(3)
    assert_array_equal(
        z, Stem.Simulation(Stem.Model({**model.data, **model.skeleton, "K": [1] * 8}))
    )
    fit = STEM_Fit(small(), alpha=1, lambda_=1)
    first, second = STEM_Bootstrap(fit, 2).boot_output
    assert_array_equal(np.isnan(first.data.z), np.isnan(fit.data.z))
    assert first.skeleton.phi.theta == fit.estimates.phi_hat.theta
    assert first.estimates.loglik != second.estimates.loglik
    assert not first.estimates.phi_hat.beta[1:].any()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: STEM_Fit(m, K=2), NotApplicableError, "several regimes.*K=1"),
        (lambda m: compat.SCSTEM_CV(m), NotApplicableError, "several regimes.*cross_validate"),
        (lambda m: STEM_Fit(m, regularization=0.01), NotApplicableError, "use lambda_"),
        (lambda m: STEM_Model(K=1), InputError, "calls K A"),
        (lambda m: STEM_Kriging(m, 1, 1, **{"K.newlocations": 1}), InputError, "A_newlocations"),
        (lambda m: STEM_Signal(m), InputError, "fit = STEM_Fit"),
        (lambda m: Stem.Estimation(m), InputError, "do not mix"),
        (lambda m: STEM_Fit(m, control={"tol": 1}), InputError, "control has no"),
        (lambda m: STEM_Fit(m, penalize=[0]), InputError, "from 1 to 4"),
        (lambda m: STEM_Fit(m, alpha=2), InputError, "from 0 to 1"),
        (lambda m: small(z=m.data.z * [np.nan, *[1] * 7]), InputError, r"columns \[1\] of z"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call(small())


def test_files_keep_the_objects_and_their_classes(tmp_path, base_r):
    model = small()
    model.data.z = pd.DataFrame(model.data.z, columns=list("abcdefgh"))
    fit = STEM_Fit(model, lambda_=0.1)
    compat.saveRDS(fit, tmp_path / "fit.rds")
    pystem.save(fit, tmp_path / "fit.pystem")
    for same in (compat.readRDS(tmp_path / "fit.rds"), pystem.load(tmp_path / "fit.pystem")):
        assert repr(same) == repr(fit)
        assert isinstance(same.estimates.convergence_par.control, STEM_control)
        assert_array_equal(STEM_Complete(same), STEM_Complete(fit))
        assert list(STEM_Signal(same).dimnames[1]) == list("abcdefgh")
    classes = """function(path) with(readRDS(path), c(class(readRDS(path)),
        class(estimates$y.smoothed), class(estimates$convergence.par$control)))"""
    assert list(base_r(classes, str(tmp_path / "fit.rds"))) == ["STEM_Model", "ts", "STEM_control"]


def test_the_stored_file_still_opens():
    stored = pystem.load(SAVED / "stem2.pystem")
    assert isinstance(stored.control, STEM_control)
    assert stored.fit.estimates.origin.options["distance"] == "geo"
    assert_predicts_as_dense(stored.fit, haversine, distance="geo")


def as_if_from_r(fit, metric, unit=1.0, report=lambda llf: llf):
    """The fit with no origin, and with a dense Gaussian's figures under other conventions."""
    fit = copy.deepcopy(fit)
    fit.estimates = RList(fit.estimates)
    fit.estimates.phi_hat.theta /= unit
    dense = Dense(fit, lambda a, b: unit * metric(a, b))
    fit.estimates.update(loglik=report(dense.llf), y_smoothed=dense.states[:, None])
    return fit


def geodesic(a, b):
    geod = pytest.importorskip("pyproj").Geod(ellps="WGS84")
    return np.array([[geod.inv(*p, *q)[2] for q in b] for p in a])


@pytest.mark.parametrize(
    ("metric", "unit", "factor", "words"),
    [
        (haversine, 1, 1, "is the log-likelihood; distances are in metres, on a sphere"),
        (lambda a, b: haversine(a, b, 6378137), 1e-3, 4, "four times.*kilometres.*6378.137"),
        (geodesic, 1, 1, "metres, on the WGS 84 ellipsoid"),
    ],
)
def test_verify_finds_the_conventions(metric, unit, factor, words):
    fit = STEM_Fit(small(degrees=True), distance="geo", control=TIGHT)
    result = verify(as_if_from_r(fit, metric, unit, lambda llf: factor * llf))
    assert result.ok
    assert re.search(words, " ".join(result.report.split()))
    assert result.shortfall < 1e-3


def test_verify_measures_the_shortfall_and_notices_a_wrong_figure(tmp_path, capsys):
    pytest.importorskip("rdata")
    best = STEM_Fit(small(), control=TIGHT)
    fit = copy.deepcopy(best)
    fit.estimates.phi_hat.sigma2eps *= 2
    fit = as_if_from_r(fit, euclidean)
    assert_allclose(verify(fit).shortfall, best.estimates.loglik - fit.estimates.loglik, atol=1e-5)
    compat.saveRDS(fit, tmp_path / "fit.rds")
    assert not main(["verify", str(tmp_path / "fit.rds")])
    assert "R Stem 2.0" in capsys.readouterr().out
    for name in ("loglik", "y.smoothed"):
        wrong = copy.deepcopy(fit)
        wrong.estimates[name] *= 1.001
        assert f"in {name}." in verify(wrong).report


def test_verify_needs_stem_2_for_a_fit_made_here():
    if not r_session.why_unavailable("Stem 2"):
        pytest.skip("Stem 2.0 is installed")
    with pytest.raises(MissingExtraError, match="Stem 2.0.*\n.*STEM_Fit"):
        verify(small())
