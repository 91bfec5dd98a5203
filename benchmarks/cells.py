"""Blocks in space and time on two published benchmarks, and cross-validation without refits.

Names of tasks on the command line run only those. Times are the processor's, on one thread.
"""

import sys
import time
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pystem
from benchmarks.timing import in_fresh_process, peak_megabytes, print_table, shared_table

SPHERE: dict[str, Any] = {"coords": ["lon", "lat"], "distance": "great_circle"}
HEADERS = ["Fit", "Summary", "Kriging", "Peak memory", "RMSE", "Coverage", "Interval score"]


def held_out(table: pd.DataFrame, split: str, formula: str, keys: dict[str, str]) -> list[str]:
    """The cost and the scores of the default model, from the rows in which `split` is 0."""
    response, test = formula.split()[0], table[table[split] == 1]
    with threadpool_limits(1):
        clock = [time.process_time()]
        training = table[table[split] == 0]
        results = pystem.SpaceTimeModel.from_formula(formula, training, **keys, **SPHERE).fit()
        clock.append(time.process_time())
        results.summary()
        clock.append(time.process_time())
        found = results.krige(test.drop(columns=response), kind="observation")
        clock.append(time.process_time())
    mean, lower, upper = found[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy().T
    actual = test[response].to_numpy()
    outside = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    return [
        *(f"{seconds:.0f} s" for seconds in np.diff(clock)),
        f"{peak_megabytes():,.0f} MB",
        f"{np.sqrt(np.mean((mean - actual) ** 2)):.2f}",
        f"{np.mean(outside == 0):.1%}",
        f"{np.mean(upper - lower + 40 * outside):.2f}",
    ]


def satellite() -> None:
    """One day's land temperature: 105,569 pixels, and 42,740 under clouds (Heaton and others)."""
    if (table := shared_table("heaton_satellite.csv.gz")) is not None:
        table, keys = table.assign(pixel=table.index, day=0), {"site": "pixel", "time": "day"}
        print_table(HEADERS, [in_fresh_process(held_out, table, "test", "temp ~ lon + lat", keys)])


def mobile() -> None:
    """A month of hourly readings from vans in Antwerp, in five splits (Do and others)."""
    if (table := shared_table("antwerp_mobile.csv.gz")) is not None:
        keys = {"site": "station", "time": "time"}
        rows = [
            [name, split, *in_fresh_process(held_out, own, split, "value ~ 1", keys)]
            for name, own in table.groupby("pollutant")
            for split in table.filter(like="test")
        ]
        print_table(["Pollutant", "Split", *HEADERS], rows)


def without_refits() -> None:
    """Each of Lombardy's 104 stations left out; and every 26th of them with a refit too."""
    if (table := shared_table("lombardy_pm.csv.gz")) is None:
        return
    table, formula = table.dropna(subset="pm10"), "np.log1p(pm10) ~ altitude_m"
    model = pystem.SpaceTimeModel.from_formula(
        formula, table, site="station", time="date", **SPHERE
    )
    some, rows = {name: name for name in sorted(table["station"].unique())[::26]}, []
    with threadpool_limits(1):
        results = model.fit()
        for folds, refit in [("all", False), (some, False), (some, True)]:
            start = time.process_time()
            found = results.cross_validate("site", folds, refit=refit, scale="original")
            scores = [f"{found.scores[name]:.4f}" for name in ("rmse", "crps", "coverage")]
            rows.append(
                [len(found.by_fold), refit, f"{time.process_time() - start:.1f} s", *scores]
            )
    print_table(["Stations", "Refit", "Time", "RMSE", "CRPS", "Coverage"], rows)


TASKS = {task.__name__: task for task in (satellite, mobile, without_refits)}

if __name__ == "__main__":
    for name in sys.argv[1:] or TASKS:
        TASKS[name]()
