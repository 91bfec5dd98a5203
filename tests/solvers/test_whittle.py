"""The Whittle likelihood against a dense Gaussian whose covariance is projected the slow way."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.fft import dct
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from pystem.parts import Common, Cycle, Field, Group, Latent, Nugget, Site
from pystem.parts.process import start_of
from pystem.solvers.dense import DenseSolver
from pystem.solvers.whittle.basis import CosineBasis, choose_cuts
from pystem.solvers.whittle.solver import WhittleSolver
from pystem.solvers.whittle.spectra import Spectra, UnstatedError
from tests.solvers.gaussian import random_case
from tests.solvers.own_processes import Hats, dispersed

BETA, FREE = np.array([0.3, -0.2]), np.array([True, True])
PARTS = {
    "network": [Field("ar1"), Common("ar1", by="height"), Site("permanent"), Nugget()],
    "cycle and walk": [Field(Cycle(4.5), anisotropic=True), Site("walk"), Field(), Nugget()],
    "columns": [Site("ar1"), Group("ship", "permanent"), Field("permanent", by="wind"), Nugget()],
    "bases": [Hats("ar1"), Hats(column="wind"), Nugget()],
}


def case_of(name, gaps=0.0, responses=1):
    """Four points by 24 times. One opens late, and another closes then."""
    case = random_case(1, PARTS[name], places=4, times=24, responses=responses, gaps=0)
    observed = np.random.default_rng(2).random((24, 4)) >= gaps
    observed[:10, 0] = observed[10:, 1] = False
    exog = np.where(observed[..., None], case.design.exog, np.nan)
    design = replace(case.design, observed=observed, exog=exog)
    return replace(case, design=design, values=np.where(observed, case.values, np.nan))


def whittle_cov(case, basis, theta):
    """The observed cells' covariance if only the means, and each frequency's sites, covary."""
    names = [process.name for process in case.design.processes]
    exact = [n for n in names if case.design.processes[names.index(n)].memory_kind == "permanent"]
    prior = [
        case.prior(case.everywhere, case.everywhere, theta, own)[1]
        for own in (set(names) - set(exact), exact)
    ]
    grid = np.arange(case.values.size).reshape(case.values.shape)
    cells = np.concatenate([grid[s.times][:, s.sites].ravel() for s in basis.stretches])
    cosines = block_diag(
        *(
            np.kron(dct(np.eye(s.length), axis=0, norm="ortho"), np.eye(len(s.sites)))
            for s in basis.stretches
        )
    )
    whole = cosines @ prior[0][np.ix_(cells, cells)] @ cosines.T
    kept, start, means = np.zeros_like(whole), 0, []
    for s in basis.stretches:
        rows = start + np.arange(s.gaps.size).reshape(s.gaps.shape)
        means, start = [*means, *rows[0]], start + rows.size
        for band in s.bands:
            mean = np.mean([whole[np.ix_(row, row)] for row in rows[band]], axis=0)
            for row in rows[band]:
                kept[np.ix_(row, row)] = mean
    kept[np.ix_(means, means)] = whole[np.ix_(means, means)]
    seen = case.seen[cells]
    cov = cosines.T @ kept @ cosines + prior[1][np.ix_(cells, cells)]
    return cov[np.ix_(seen, seen)]


def dense_answers(case, basis):
    """β, the likelihood, the score, the average information and Σ⁻¹ r."""
    cov, values = whittle_cov(case, basis, case.theta), case.values[case.design.observed]
    precision = np.linalg.inv(cov)
    beta = np.linalg.solve(case.exog.T @ precision @ case.exog, case.exog.T @ precision @ values)
    weights = precision @ (values - case.exog @ beta)
    slopes = [
        (whittle_cov(case, basis, case.theta + h) - whittle_cov(case, basis, case.theta - h))
        / (2 * h.sum())
        for h in np.diag(1e-5 * np.maximum(np.abs(case.theta), 0.1))
    ]
    score = np.array([(weights @ d @ weights - np.vdot(precision, d)) / 2 for d in slopes])
    moved = np.array(slopes) @ weights
    llf = multivariate_normal.logpdf(values, case.exog @ beta, cov)
    return beta, llf, score, moved @ precision @ moved.T / 2, weights


@pytest.mark.parametrize(("name", "responses"), [*((name, 1) for name in PARTS), ("network", 2)])
def test_complete_stretches_give_the_projected_gaussian(name, responses):
    case = case_of(name, responses=responses)
    solver = WhittleSolver(case.design, [0, 10, 24])
    ours = solver.condition(case.values, case.theta, BETA, profile=FREE)
    found = ours.beta, ours.llf, ours.score, ours.information, ours.weights[case.design.observed]
    for actual, expected in zip(found, dense_answers(case, solver.basis), strict=True):
        assert_allclose(actual, expected, rtol=1e-6, atol=1e-7)
    shifted = solver.condition(case.values, case.theta, np.add(ours.beta, [0.5, -1]))
    assert_allclose(ours.score_form() @ [1, -0.5, 1] @ [1, -0.5, 1], shifted.score, atol=1e-9)
    if name != "columns":
        rough = solver.for_steps().condition(case.values, case.theta, ours.beta)
        assert_allclose(rough.information, ours.information, atol=1e-9)


@pytest.mark.parametrize("name", list(PARTS)[:3])
def test_gaps_are_integrated_out(name):
    case = case_of(name, gaps=0.25)
    solver = WhittleSolver(case.design, [0, 10, 24], draws=3600)
    ours = solver.condition(case.values, case.theta, BETA, profile=FREE)
    beta, llf, score, information, _ = dense_answers(case, solver.basis)
    # One draw errs by about 1, in the likelihood and in standard errors; so 3,600 by a sixtieth.
    errors = np.sqrt(information.diagonal())
    assert abs(ours.llf - llf) < 0.05
    assert np.abs((ours.score - score) / errors).max() < 0.05
    assert np.abs((ours.beta - beta) / np.sqrt(ours.beta_cov(FREE).diagonal())).max() < 0.05
    assert np.abs((ours.information - information) / np.outer(errors, errors)).max() < 0.05


def test_the_bound_touches_the_likelihood_and_has_its_own_score():
    case = case_of("columns", gaps=0.25)
    solver = WhittleSolver(case.design)
    bound, step = solver.for_steps(holding=True), 1e-6 * np.arange(1, len(case.theta) + 1)
    ours, theirs = (s.condition(case.values, case.theta, BETA) for s in (bound, solver))
    assert_allclose([ours.llf, *ours.score], [theirs.llf, *theirs.score])
    ends = [bound.condition(case.values, 0.9 * case.theta + h * step, BETA) for h in (1, 0, -1)]
    assert_allclose((ends[0].llf - ends[2].llf) / 2, ends[1].score @ step, rtol=1e-6)


def test_it_is_exact_without_a_fading_memory():
    case = random_case(3, [Field(), Field("permanent"), Site("permanent"), Nugget()], gaps=0)
    ours, exact = case.condition(WhittleSolver), case.condition(DenseSolver)
    assert_allclose([ours.llf, *ours.score, *ours.beta], [exact.llf, *exact.score, *exact.beta])


def test_weights_that_have_parameters():
    case = case_of("network")
    processes = [dispersed(process, ("height",)) for process in case.design.processes]
    design = replace(case.design, processes=processes)
    case = replace(case, design=design, theta=0.9 * start_of(processes) + 0.05)
    solver = WhittleSolver(design, [0, 10, 24])
    ours = solver.condition(case.values, case.theta, BETA, profile=FREE)
    _, llf, score, *_ = dense_answers(case, solver.basis)
    assert_allclose([ours.llf, *ours.score], [llf, *score], rtol=1e-6, atol=1e-7)


def band_covariances(design, theta):
    """The numbers of frequencies in the bands of a complete record, and their covariances."""
    spectra = Spectra(design)
    basis = CosineBasis(np.ones(design.observed.shape, bool), spectra.peaks)
    products = spectra.products(theta)
    means = basis.mean_covariances(products.variograms, products.variances)[0]
    weights = products.weights(np.vstack([means, *basis.band_variances(products.variograms)]))
    return np.append(1, basis.stretches[0].counts), np.tensordot(weights[:, 0], products.spatial, 1)


def test_the_bands_covariances_are_those_of_the_coefficients():
    case = case_of("cycle and walk")
    counts, covariances = band_covariances(case.design, case.theta)
    cosines = dct(np.eye(24), axis=0, norm="ortho")
    each = np.einsum(
        "kt,tisj,ks->kij", cosines, case.table_prior()[1].reshape(24, 4, 24, 4), cosines
    )
    means = [band.mean(axis=0) for band in np.split(each, counts.cumsum()[:-1])]
    assert_allclose(covariances, means, atol=1e-12)


def test_a_record_is_cut_where_stations_open_close_and_pause():
    observed = np.random.default_rng(0).random((1000, 10)) > 0.05
    observed[[0, 199, 200, 499, 500, 699, 700, 999]] = True
    assert choose_cuts(observed) == [0, 1000]
    observed[:200, :4] = observed[500:700, 5:8] = False
    assert choose_cuts(observed) == [0, 200, 500, 700, 1000]
    observed[200:500] = False
    basis = CosineBasis(observed)
    spans = [(s.times.start, s.times.stop, len(s.sites)) for s in basis.stretches]
    assert spans == [(0, 200, 6), (500, 700, 7), (700, 1000, 10)]


def test_bands_are_narrow_at_a_cycles_frequency():
    case = random_case(0, [Site(Cycle(24)), Nugget()], places=2, times=2400, gaps=0)
    (stretch,) = WhittleSolver(case.design).basis.stretches
    assert slice(200, 201) in stretch.bands
    assert len(stretch.bands) < 70


@pytest.mark.parametrize("part", [Latent(), Field("ar1", by="wind"), Nugget("ship")])
def test_what_it_cannot_state_is_named(part):
    with pytest.raises(UnstatedError, match="'p1'"):
        WhittleSolver(random_case(0, [Site("ar1"), part]).design)
