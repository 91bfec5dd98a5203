import copy

import pytest

from pystem.compat import Stem
from pystem.compat import _r_session as r_session
from validation import cases


@pytest.fixture(scope="session")
def recorded():
    return cases.read_cases(cases.RECORDED)


@pytest.fixture
def arguments(recorded):
    """Those of Stem.Model, for the German data with one latent series."""
    return copy.deepcopy(cases.model_arguments(recorded["german_p1"]))


@pytest.fixture
def model(arguments):
    return Stem.Model(**arguments)


@pytest.fixture
def fit(model):
    return Stem.Estimation(model)


def _r_caller(*packages):
    if obstacle := r_session.why_unavailable(*packages):
        pytest.skip(obstacle)
    return r_session.call


@pytest.fixture
def base_r():
    """Calls an R function, given as text."""
    return _r_caller()


@pytest.fixture
def r_stem():
    """The same, where R has Stem 1.0."""
    return _r_caller("Stem 1")
