"""An embedded R, through rpy2: call an R function with arrays and dicts, and get the same back."""

import importlib.util
import os
import shutil
import sys
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from pystem.errors import PystemError

_STACK_BYTES = 64 * 2**20


class RError(PystemError):
    """R stopped with an error."""


def why_unavailable(*packages: str) -> str | None:
    """Why R, or one of these R packages, cannot be used here; None if all can.

    A name may be followed by the major version that is needed, as in "Stem 2".
    """
    if shutil.which("R") is None:
        return "R is not installed, or not on the PATH"
    if importlib.util.find_spec("rpy2") is None:
        return 'rpy2 is not installed (pip install ".[r]")'
    try:
        _robjects()
    except Exception as error:  # rpy2 fails in many ways with an R that it was not built for.
        return f"rpy2 cannot start R ({error})"
    for package, _, major in (each.partition(" ") for each in packages):
        if not call("function(name) nzchar(system.file(package = name))", package):
            return f"the R package {package} is not installed"
        if major and (found := versions(package)[package]).split(".")[0] != major:
            return f"the installed {package} is version {found}, not {major}"
    return None


def call(function: str, *args: Any, **kwargs: Any) -> Any:
    """Call the R function whose source is `function`.

    Dicts are named lists, lists unnamed ones, arrays matrices or vectors, and a Python function is
    one that R can call. A vector of length one comes back as a scalar.
    """
    robjects = _robjects()
    from rpy2.rinterface_lib.embedded import RRuntimeError

    try:
        named = {name: _to_r(value) for name, value in kwargs.items()}
        return _from_r(robjects.r(function)(*map(_to_r, args), **named))
    except RRuntimeError as error:
        raise RError(" ".join(str(error).split())) from None


def cov_spat_for_r(cov_spat: Callable[..., Any]) -> Callable[..., Any]:
    """A Python `cov_spat` that takes its arguments as R passes them."""

    def own(d: float, logb: float, logtheta: float, dist: Any) -> Any:
        return cov_spat(int(d), np.asarray(logb).item(), np.asarray(logtheta).item(), dist)

    return own


def versions(*packages: str) -> dict[str, str]:
    """The versions of R and of these packages, by name."""
    found = {name: call("function(name) format(packageVersion(name))", name) for name in packages}
    return {"R": call("function() format(getRversion())"), **found}


@cache
def _robjects() -> Any:
    if sys.platform == "linux":
        import resource

        # R Stem recurses once for each time, and overflows the usual 8 MB on its own example.
        soft, hard = resource.getrlimit(resource.RLIMIT_STACK)
        if 0 <= soft < _STACK_BYTES:
            wanted = _STACK_BYTES if hard < 0 else min(hard, _STACK_BYTES)
            resource.setrlimit(resource.RLIMIT_STACK, (wanted, hard))
    library_path = os.environ.get("LD_LIBRARY_PATH")
    from rpy2 import robjects
    from rpy2.rinterface_lib import callbacks

    # Starting R puts the system's libraries first, and a worker process would then load the
    # system's libpython in place of its own. This process has read the path already.
    os.environ.pop("LD_LIBRARY_PATH", None)
    if library_path is not None:
        os.environ["LD_LIBRARY_PATH"] = library_path

    # An error reaches the caller as RError, and need not be printed as well.
    callbacks.consolewrite_warnerror = lambda text: None
    return robjects


def _to_r(value: Any) -> Any:
    robjects = _robjects()
    if value is None:
        return robjects.NULL
    if isinstance(value, Mapping):
        return robjects.ListVector([(name, _to_r(item)) for name, item in value.items()])
    if isinstance(value, list):
        return robjects.r["list"](*map(_to_r, value))
    if isinstance(value, str | bool):
        return value
    if callable(value):
        convert = robjects.conversion.get_conversion().rpy2py
        return robjects.rinterface.rternalize(
            lambda *args: _to_r(value(*(_from_r(convert(each)) for each in args)))
        )
    array = np.asarray(value, dtype=float)
    vector = robjects.FloatVector(array.ravel(order="F"))
    if array.ndim > 1:
        vector.do_slot_assign("dim", robjects.IntVector(array.shape))
    return vector


def _from_r(value: Any) -> Any:
    robjects = _robjects()
    if value is robjects.NULL:
        return None
    if isinstance(value, robjects.ListVector):
        items = [_from_r(item) for item in value]
        return items if value.names is robjects.NULL else dict(zip(value.names, items, strict=True))
    if isinstance(value, robjects.StrVector):
        array = np.array(list(value))
    else:
        array = np.array(value.memoryview()).ravel(order="F")
    if isinstance(value, robjects.vectors.BoolVector | robjects.vectors.BoolMatrix):
        array = array.astype(bool)
    if "dim" in value.list_attrs():
        return array.reshape(tuple(value.do_slot("dim")), order="F")
    return array.item() if array.size == 1 else array
