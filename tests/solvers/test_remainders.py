"""The nearest-neighbour root against the covariance that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from pystem.solvers.remainders import EXACT, Remainder

SITES = np.random.default_rng(0).uniform(0, 40, (12, 2))
# A grid, on which the first places are sites and the last ones are given twice.
GRID = np.indices((40, 40)).reshape(2, -1).T * 1.0
PLACES = np.vstack([SITES[:3], GRID, GRID[:5]])
CORRELATIONS = {
    "short": lambda d: np.exp(-d / 2),
    "long": lambda d: np.exp(-d / 50),
    "smooth": lambda d: (1 + d / 4 + d**2 / 48) * np.exp(-d / 4),
    "gaussian": lambda d: np.exp(-((d / 8) ** 2)),
}


def implied_and_exact(name, places):
    correlation = CORRELATIONS[name]
    cross = correlation(cdist(places, SITES))
    explained = cross @ np.linalg.solve(correlation(cdist(SITES, SITES)), cross.T)
    exact = correlation(cdist(places, places)) - explained
    variances = np.where(exact.diagonal() > 1e-10, exact.diagonal(), 0)
    remainder = Remainder(variances, True, lambda rows: exact[np.ix_(rows, rows)], places)
    root = remainder.correlate(np.eye(len(places)))
    return root @ root.T, exact


@pytest.mark.parametrize("name", CORRELATIONS)
def test_few_places_are_exact(name):
    assert_allclose(*implied_and_exact(name, PLACES[::6]), atol=1e-8)


@pytest.mark.parametrize("name", CORRELATIONS)
def test_many_places_keep_the_errors_of_points_and_of_regional_means(name):
    assert len(PLACES) > EXACT
    implied, exact = implied_and_exact(name, PLACES)
    assert_allclose(implied.diagonal(), exact.diagonal(), rtol=0.01, atol=1e-6)
    assert_allclose(implied, exact, atol=0.02 * exact.max())
    for side in (5, 20, 40):
        inside = np.ix_(*[(side > PLACES).all(axis=1)] * 2)
        assert_allclose(implied[inside].sum(), exact[inside].sum(), rtol=0.01)
