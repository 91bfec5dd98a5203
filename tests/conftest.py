import gc
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from pystem.compat import set_seed

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data sets and recorded R results that the project cannot ship."""
    folder = os.environ.get("PYSTEM_SHARED")
    if not folder:
        pytest.skip("PYSTEM_SHARED is not set")
    return Path(folder)


@pytest.fixture(autouse=True)
def r_stream():
    """R's stream outlives a test, so its numbers would depend on which tests ran before."""
    set_seed(1)


def pytest_collection_finish():
    """Spare every later garbage collection the walk through all that has been imported."""
    gc.freeze()


def pytest_make_parametrize_id(val, argname):
    """Keep whole files out of test names: gzip's hold the time, and xdist needs equal names."""
    is_file = isinstance(val, bytes) or (isinstance(val, str) and "\n" in val)
    return argname if is_file else None
