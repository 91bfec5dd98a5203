"""Clocks, memory gauges and tables for the benchmarks."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from joblib.externals.loky import get_reusable_executor


def best_time(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of `repeats` wall times in seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_fresh_process(work: Callable[..., Any], *args: Any) -> Any:
    """Run a module-level function where no earlier work has raised the peak memory."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_without_idle_workers, work, *args).result()


def _without_idle_workers(work: Callable[..., Any], *args: Any) -> Any:
    """A process that used `n_jobs` would wait five minutes for its workers before it ends."""
    try:
        return work(*args)
    finally:
        get_reusable_executor(reuse=True).shutdown()


def shared_table(name: str) -> pd.DataFrame | None:
    """A data set that the project cannot ship; None, with a message, if it is not at hand."""
    folder = os.environ.get("PYSTEM_SHARED")
    if not folder:
        print(f"Skipping {name}: PYSTEM_SHARED is not set.\n")
        return None
    return pd.read_csv(Path(folder) / "data" / name)


def print_table(headers: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    for row in (headers, ["---"] * len(headers), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def hardware() -> str:
    """The machine and the versions that decide the speed."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "statsmodels"))
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, {libraries}"
    )
