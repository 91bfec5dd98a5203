"""The public interface: what importing costs, and that no released name or argument goes."""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest

import pystem
from pystem.compat import Stem

FOLDER = Path(__file__).parent
RELEASES = ["released_interface.json", "released_interface_60c5009.json"]
# These were released with *args and **kwargs alone. The first two handed them to statsmodels, which
# requires r_matrix, and the third refused every call.
FORWARDED = {
    "t_test": "r_matrix cov_p= use_t=",
    "wald_test": "r_matrix cov_p=",
    "t_test_pairwise": "term_name",
}
EXTRAS = "distributed geopandas matplotlib openpyxl rdata rpy2 shapely xarray"


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("pystem")


def arguments(function):
    """Each is "name", or "*name" if it must be named. A final "=" marks a default."""
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def interface():
    found = {}
    for module in (pystem, pystem.datasets, pystem.errors, pystem.parts, pystem.compat, Stem):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(thing) if inspect.isfunction(thing) else []
            if inspect.isclass(thing):
                found |= members(thing, path)
    return found


def members(cls, path):
    # Only the library builds results, so their constructors are not public.
    is_result = cls.__name__.endswith(("Results", "Samples", "Search", "Fit", "Simulation"))
    is_result |= cls.__name__.endswith(("Estimate", "Estimates", "History"))
    found = {path: arguments(cls)} if is_ours(cls.__init__) and not is_result else {}
    for name in {name for base in filter(is_ours, cls.__mro__) for name in vars(base)}:
        if not name.startswith("_"):
            member = getattr(cls, name)
            takes = arguments(member) if inspect.isroutine(member) and callable(member) else []
            found[f"{path}.{name}"] = takes[inspect.isfunction(member) :]
    return found


def accepts(now, released):
    """Whether every call that the released arguments took still works."""
    names = [name.strip("*=") for name in now]
    positional = [name.strip("=") for name in released if not name.startswith("*")]
    required = {name.strip("*") for name in now if not name.endswith("=")}
    return (
        [name.strip("=") for name in now[: len(positional)]] == positional
        and all(name.strip("*=") in names for name in released)
        and required <= {name.strip("*") for name in released}
    )


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_call_still_works(release):
    now, released = interface(), json.loads((FOLDER / release).read_text())
    bare = {path: path.split(".")[-1] for path, takes in released.items() if not takes}
    released |= {path: FORWARDED[name] for path, name in bare.items() if name in FORWARDED}
    assert [path for path in released if path not in now] == []
    assert [path for path, takes in released.items() if not accepts(now[path], takes.split())] == []


def test_a_breaking_change_is_noticed():
    released = ["a", "b=", "*c="]
    assert accepts(["a=", "b=", "c=", "*d="], released)
    for broken in (["a", "*b=", "*c="], ["a", "b", "*c="], ["a", "b="], [*released, "*d"]):
        assert not accepts(broken, released)


def test_the_reference_lists_every_name():
    reference = (Path(__file__).parents[1] / "docs" / "api.rst").read_text(encoding="utf-8")
    assert [name for name in pystem.__all__ if name not in reference] == []


def test_importing_loads_no_extra():
    script = "from pystem import *; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "pystem.storage" in loaded
    assert set(loaded) & set(EXTRAS.split()) == set()


def test_the_users_warning_filters_outrank_those_of_the_late_import():
    script = (
        "import warnings, pystem; warnings.simplefilter('ignore'); pystem.StemModel;"
        "from statsmodels.tools.sm_exceptions import ConvergenceWarning as C; warnings.warn('x', C)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert run.stderr == b""


if __name__ == "__main__":  # Run this on a release, to record it as the last of RELEASES.
    record = {path: " ".join(takes) for path, takes in sorted(interface().items())}
    with (FOLDER / RELEASES[-1]).open("x") as file:
        file.write(json.dumps(record, indent=0) + "\n")
