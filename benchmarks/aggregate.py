"""A year's figures on a grid of Germany's size, and beside summaries of draws that are all kept.

Names of tasks on the command line run only those.
"""

import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import psutil

import pystem
from benchmarks.timing import in_fresh_process, print_table

CELLS, FEW, DRAWS = 14_000, 500, 400
QUESTIONS: dict[str, dict[str, Any]] = {
    "Annual mean": {},
    "Days above 50": {"statistic": "count", "above": 50, "kind": "observation"},
    "Mean of the whole region": {"regions": "all"},
}


def german_model() -> Any:
    keys = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
    data = pystem.datasets.german_pm10()
    return pystem.SpaceTimeModel.from_formula("np.log1p(pm10) ~ altitude_m", data, **keys)


def grid(cells: int) -> pd.DataFrame:
    """Cells of 5 km in rows of 100, with made-up altitudes."""
    north, east = np.divmod(np.arange(cells), 100)
    altitude = 300 + 200 * np.sin(east / 10) * np.cos(north / 10)
    return pd.DataFrame({"x_km": 350 + 5 * east, "y_km": 5300 + 5 * north, "altitude_m": altitude})


def measured(work: Callable[[], Any]) -> tuple[float, float, float]:
    """Wall time, and the CPU time and peak megabytes of this process and its workers together."""
    me, done, peak = psutil.Process(), threading.Event(), 0
    seconds = {me.pid: sum(me.cpu_times()[:2])}
    before = seconds[me.pid]

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.2):
            with suppress(psutil.NoSuchProcess):
                family = [me, *me.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
                seconds.update({each.pid: sum(each.cpu_times()[:2]) for each in family})

    watcher, start = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return time.perf_counter() - start, sum(seconds.values()) - before, peak / 2**20


def aggregated(params: pd.Series, name: str, cells: int, n_jobs: int) -> tuple[float, float, float]:
    results, options = german_model().smooth(params), QUESTIONS[name]
    return measured(lambda: results.aggregate(grid(cells), over="year", n_jobs=n_jobs, **options))


def kept(params: pd.Series, cells: int) -> tuple[float, float, float]:
    simulate = german_model().smooth(params).simulate_conditional
    return measured(lambda: simulate(grid(cells), DRAWS, scale="original").time_mean())


def maps(params: pd.Series) -> None:
    runs = [("Annual mean", CELLS // 4), ("Annual mean", CELLS), ("Days above 50", CELLS)]
    _print_runs(params, runs)


def region(params: pd.Series) -> None:
    _print_runs(params, [("Mean of the whole region", CELLS)])


def beside_kept_draws(params: pd.Series) -> None:
    _, ours, our_peak = in_fresh_process(aggregated, params, "Annual mean", FEW, 1)
    _, theirs, peak = in_fresh_process(kept, params, FEW)
    row = [FEW, f"{ours:.1f} s, {our_peak:,.0f} MB", f"{theirs:.1f} s, {peak:,.0f} MB"]
    headers = ["Cells", "aggregate", "simulate_conditional", "Ratio of CPU times"]
    print_table(headers, [[*row, f"{theirs / ours:.1f}"]])


def _print_runs(params: pd.Series, runs: list[tuple[str, int]]) -> None:
    rows = []
    for name, cells in runs:
        wall, cpu, peak = in_fresh_process(aggregated, params, name, cells, 2)
        rows.append([name, f"{cells:,}", f"{wall:.0f} s", f"{cpu:.0f} s", f"{peak:,.0f} MB"])
    print_table(["Figure", "Cells", "Wall time", "CPU time", "Peak memory"], rows)


if __name__ == "__main__":
    estimates = german_model().fit(progress=False).params
    for task in (maps, region, beside_kept_draws):
        if task.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            task(estimates)
