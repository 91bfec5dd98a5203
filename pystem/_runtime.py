"""How long computations share the machine and report to the user."""

import ctypes
import os
import platform
import sys
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

_SMALLEST_THREADED_ORDER = 500
_PATIENCE_SECONDS = 2.0
# The block that `keep_heap` frees; and two parameters of mallopt(3), with the latter's default.
_BLOCK = 2**24
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _DEFAULT_THRESHOLD = -1, -3, 2**17


def blas_threads_for(order: int) -> AbstractContextManager[Any]:
    """Use one BLAS thread for matrices so small that waking more costs more than it saves."""
    if order >= _SMALLEST_THREADED_ORDER:
        return nullcontext()
    limit: AbstractContextManager[Any] = _controller().limit(limits=1, user_api="blas")
    return limit


@cache
def keep_heap() -> None:
    """Stop glibc from returning each E-step's temporaries to the system, only to fault them in.

    It keeps twice the largest block, up to 32 MB, that was ever freed (see mallopt(3)). This one
    is never touched, so it costs no memory. `benchmarks.stem` measures what it gains.
    """
    np.empty(_BLOCK, np.uint8)


def keep_trimmed_heap(keep: bool) -> None:
    """What `keep_heap` does, where MALLOC_TRIM_THRESHOLD_ forbids it; or that setting again.

    Dask sets the variable for its workers, and glibc then maps every large array afresh.
    """
    asked = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if asked.isdecimal() and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, max(int(asked), keep * 2 * _BLOCK))
        if "MALLOC_MMAP_THRESHOLD_" not in os.environ:
            mallopt(_M_MMAP_THRESHOLD, _BLOCK if keep else _DEFAULT_THRESHOLD)


def progress_bar(progress: bool | None, description: str, **options: Any) -> Any:
    """A tqdm bar: always for True, never for False; for None once work that is watched is long."""
    return tqdm(
        desc=description,
        disable=not (_is_watched() if progress is None else progress),
        delay=0 if progress else _PATIENCE_SECONDS,
        **options,
    )


def _is_watched() -> bool:
    """Whether a bar would reach a terminal or a notebook, and not a log."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@cache
def _controller() -> Any:
    # Finding the loaded libraries takes longer than a small fit.
    return ThreadpoolController()


def without_caches(instance: object, keep: str = "") -> dict[str, Any]:
    """An object's attributes, less the values of its cached properties."""
    return {
        name: value
        for name, value in vars(instance).items()
        if name == keep or not isinstance(getattr(type(instance), name, None), cached_property)
    }
