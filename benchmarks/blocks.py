"""The block solver: its share of the machine's rate, its growth, its workers, and GPBoost.

Names of tasks on the command line run only those. `ten_thousand` runs only when it is named.
"""

import importlib.util
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import psutil
from joblib import parallel_config
from threadpoolctl import threadpool_limits

import pystem
from benchmarks.networks import (
    DEFAULT,
    FIELD_PARTS,
    FORMULA,
    KEYS,
    PERSISTENT_FIELD,
    Network,
    scores,
)
from benchmarks.timing import in_fresh_process, peak_megabytes, print_table

# GPBoost is stopped once it has used this many times our processor time.
PATIENCE = 12


def processor_time() -> float:
    """That of this process and of its living workers."""
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def timed(work: Callable[[], Any]) -> tuple[float, float, Any]:
    """The wall time, the processor time and the result."""
    wall, processor = time.perf_counter(), processor_time()
    result = work()
    return time.perf_counter() - wall, processor_time() - processor, result


def table(sites: int, days: int) -> pd.DataFrame:
    return Network(sites).table(DEFAULT, days)[0]


def model_of(data: pd.DataFrame, **options: Any) -> Any:
    return pystem.SpaceTimeModel.from_formula(FORMULA, data, **KEYS, **options)


def one_score(sites: int, days: int, solver: str, repeats: int = 1) -> tuple[float, Any]:
    """The processor time of one likelihood with its score, on one thread."""
    model = model_of(table(sites, days), solver=solver)
    params = [DEFAULT[name] for name in model.param_names]
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        model.score(params)
        seconds.append(time.process_time() - start)
    return min(seconds), model


def rate() -> None:
    """The Kalman solver's operations in a second, beside those of a large matrix product."""
    square, rows = np.ones((1000, 1000)), []
    with threadpool_limits(1):
        for sites in (40, 80, 160):
            seconds, model = one_score(sites, 365, "kalman", 3)
            start = time.process_time()
            for _ in range(5):
                square @ square
            best = 5 * 2 * len(square) ** 3 / (time.process_time() - start)
            n, p, c = np.isfinite(model.endog).sum(axis=1), 2 * sites + 2, sites
            # Products with the state, with a time's factor, and over the permanent columns.
            operations = np.sum(
                4 * n * p * (p + c) + n**2 * (4 * p + 2 * c) + 2 * n**3 + 3 * n * c**2 + 3 * c**3
            )
            reached = operations / seconds
            rates = [f"{reached / 1e9:.1f}", f"{best / 1e9:.1f}", f"{reached / best:.0%}"]
            rows.append([f"{sites} × 365", f"{seconds:.2f} s", *rates])
    print_table(["Sites × days", "Likelihood and score", "GFLOP/s", "Of a product", "Share"], rows)


def _one_pass(sites: int, days: int) -> tuple[float, float]:
    return one_score(sites, days, "blocks")[0], peak_megabytes()


def growth() -> None:
    """One pass over the blocks, as the sites and the days grow."""
    rows = []
    for sites, days in [(1000, 50), (4000, 50), (1000, 200), (1000, 800)]:
        seconds, peak = in_fresh_process(_one_pass, sites, days)
        each = f"{seconds / sites / days * 1e6:.0f} µs"
        rows.append([f"{sites:,} × {days}", f"{seconds:.1f} s", each, f"{peak:,.0f} MB"])
    print_table(["Sites × days", "Likelihood and score", "For each cell", "Peak memory"], rows)


def square_grid(side: int) -> pd.DataFrame:
    axis = np.linspace(0, 1000, side)
    return pd.DataFrame({"x": np.tile(axis, side), "y": axis.repeat(side), "altitude": 0.3})


def after_the_fit() -> None:
    """Each call on 1,000 sites by 365 days, at the true parameters and on two processes."""
    model, grid = model_of(table(1000, 365)), square_grid(50)
    with parallel_config(n_jobs=2), TemporaryDirectory() as folder:
        results = model.smooth([DEFAULT[name] for name in model.param_names])
        results.summary()
        calls = {
            "fill_gaps": results.fill_gaps,
            "get_forecast, 7 days": lambda: results.get_forecast(7).summary_frame(),
            "simulate_conditional, 100 draws of a day": lambda: results.simulate_conditional(
                grid, 100, times=[180]
            ),
            "aggregate, annual means": lambda: results.aggregate(grid, over="all", n_jobs=2),
            "save": lambda: pystem.save(results, Path(folder) / "fit.pystem"),
        }
        rows = [[name, f"{timed(call)[0]:.0f} s"] for name, call in calls.items()]
    print_table([f"Call; a grid has {len(grid):,} points", "Wall time"], rows)


def whole_task(data: pd.DataFrame, side: int) -> list[list[str]]:
    """A fit on two processes, its standard errors, and a map of one day."""
    grid = square_grid(side)
    *fitting, results = timed(lambda: model_of(data).fit(n_jobs=2))
    assert results.mle_retvals["converged"]
    steps = {
        f"fit, {results.mle_retvals['iterations']} iterations on all blocks": fitting,
        "summary": timed(results.summary)[:2],
        f"krige, {len(grid):,} points": timed(lambda: results.krige(grid, times=[180]))[:2],
    }
    workers = sum(child.memory_info().rss for child in psutil.Process().children()) / 2**20
    rows = [[name, *(f"{seconds:.0f} s" for seconds in pair)] for name, pair in steps.items()]
    return [
        *rows,
        ["Memory: peak, and the workers'", f"{peak_megabytes():,.0f} MB", f"{workers:,.0f} MB"],
    ]


def thousand(sites: int = 1000, side: int = 316) -> None:
    rows = in_fresh_process(whole_task, in_fresh_process(table, sites, 365), side)
    print_table([f"{sites:,} sites × 365 days", "Wall time", "Processor time"], rows)


def ten_thousand() -> None:
    thousand(10_000, 1000)


def dask() -> None:
    """The 1,000 sites on one and on two Dask workers."""
    from distributed import Client, LocalCluster

    data, seconds = table(1000, 365), []
    options = {"threads_per_worker": 1, "dashboard_address": None}
    for count in (1, 2):
        with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
            client.run(lambda: pystem.Blocks and None)  # The import is not timed.
            seconds.append(timed(lambda: model_of(data).fit(client=client))[0])
    row = [*(f"{each:.0f} s" for each in seconds), f"{seconds[0] / seconds[1]:.2f}"]
    print_table(["One worker", "Two workers", "Ratio"], [row])


def _fit_gpboost(data: pd.DataFrame, limit: int, spent: Any) -> None:
    from gpboost import GPModel

    start = time.process_time()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (int(start) + 1 + limit,) * 2)
    options = {"cov_function": "matern_space_time", "cov_fct_shape": 0.5, "gp_approx": "vecchia"}
    model = GPModel(gp_coords=data[["day", "x", "y"]].to_numpy(float), **options)
    model.fit(data["value"].to_numpy(), np.column_stack([np.ones(len(data)), data["altitude"]]))
    spent.value = time.process_time() - start


def peer() -> None:
    """2,000 sites by 100 days from one persistent field, in processor time."""
    data, hidden = Network(2200).table(PERSISTENT_FIELD, 100, held_out=200)
    _, ours, results = timed(lambda: model_of(data, parts=FIELD_PARTS).fit())
    row = [f"{ours:.1f} s", scores(results, hidden)[0], "not installed", ""]
    if importlib.util.find_spec("gpboost") is not None:
        context, limit = multiprocessing.get_context("spawn"), int(PATIENCE * ours) + 1
        spent = context.Value("d", 0.0)
        process = context.Process(target=_fit_gpboost, args=(data, limit, spent))
        process.start()
        process.join()
        if process.exitcode > 0:
            raise RuntimeError("GPBoost failed.")
        theirs, over = spent.value or limit, "" if spent.value else "over "
        row[2:] = f"{over}{theirs:.0f} s", f"{over}{theirs / ours:.0f}"
    print_table(["pystem", "Held-out RMSE", "GPBoost", "Ratio"], [row])


TASKS = {
    task.__name__: task
    for task in (rate, growth, thousand, after_the_fit, dask, peer, ten_thousand)
}


def main() -> None:
    for name in sys.argv[1:] or list(TASKS)[:-1]:
        TASKS[name]()


if __name__ == "__main__":
    main()
