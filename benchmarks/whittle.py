"""Fits by way of the Whittle likelihood, beside fits that take every step on the exact one.

Times are the processor's, on one thread, for `fit` with `summary`. Names of data sets on the
command line run only those, and `--alone` leaves out the slow peer.
"""

import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import pandas as pd
from threadpoolctl import threadpool_limits

import pystem
from benchmarks.aggregate import german_model
from benchmarks.networks import DEFAULT, FORMULA, KEYS, Network
from benchmarks.timing import in_fresh_process, peak_megabytes, print_table, shared_table
from pystem.spacetime import estimator


def on_the_globe(name: str, formula: str, since: str) -> Any:
    if (table := shared_table(name)) is None:
        return None
    table = table.assign(time=pd.to_datetime(table["time"])).query("time >= @since")
    keys = {"site": "station", "time": "time", "coords": ["lon", "lat"]}
    return pystem.SpaceTimeModel.from_formula(formula, table, **keys, distance="great_circle")


def simulated(sites: int, days: int) -> Any:
    table = Network(sites).table(DEFAULT, days)[0]
    return pystem.SpaceTimeModel.from_formula(FORMULA, table, **KEYS)


MODELS: dict[str, Callable[[], Any]] = {
    "german": german_model,
    "noaa": lambda: on_the_globe("noaa_daily.csv.gz", "tmax_f ~ 1", "1992"),
    "outages": lambda: on_the_globe("german_pm10_1998_2009.csv.gz", "np.log1p(pm10) ~ 1", "1998"),
    "long": lambda: simulated(50, 18_000),
}


def fitted(name: str, way: str) -> dict[str, Any] | None:
    """A fit by the `way` "whittle", "default" or "plain", which has no surrogate."""
    if (model := MODELS[name]()) is None:
        return None
    surrogate = (lambda spec: None) if way == "plain" else estimator.surrogate_of
    with threadpool_limits(1), mock.patch.object(estimator, "surrogate_of", surrogate):
        start = time.process_time()
        results = model.fit(method="whittle" if way == "whittle" else "quasi_newton")
        results.summary()
        seconds = time.process_time() - start
    found = {"params": results.params, "bse": results.bse, "llf": results.llf}
    return found | {"seconds": seconds, "peak": peak_megabytes(), "shape": model.endog.shape}


def row(name: str, alone: bool) -> list[str]:
    if (ours := in_fresh_process(fitted, name, "default")) is None:
        return []
    quick = in_fresh_process(fitted, name, "whittle")
    distance = ((quick["params"] - ours["params"]) / ours["bse"]).abs().max()
    cells = [name, "{1} × {0:,}".format(*ours["shape"])]
    cells += [f"{each['seconds']:.1f} s, {each['peak']:,.0f} MB" for each in (ours, quick)]
    cells.append(f"{distance:.2f}")
    if alone:
        return [*cells, "", ""]
    plain = in_fresh_process(fitted, name, "plain")
    return [
        *cells,
        f"{plain['seconds'] / ours['seconds']:.1f}",
        f"{ours['llf'] - plain['llf']:.4f}",
    ]


if __name__ == "__main__":
    names = [name for name in MODELS if name in sys.argv] or list(MODELS)
    headers = ["Data", "Sites × days", "fit", "Whittle", "Its farthest estimate, in errors"]
    rows = [row(name, "--alone" in sys.argv) for name in names]
    print_table([*headers, "Exact steps, over fit", "Gain in llf"], list(filter(None, rows)))
