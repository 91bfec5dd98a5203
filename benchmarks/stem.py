"""StemModel beside a plain statsmodels subclass, and at large sizes."""

from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import pystem
from benchmarks.plain import PlainStem, fit_by_lbfgs
from benchmarks.timing import best_time, in_fresh_process, peak_megabytes, print_table, shared_table

# With emissions in g/s, statsmodels' default differences stall 2 units short of the maximum. These
# are the quickest of the settings tried that come within 0.001 of it.
_CENTRAL_DIFFERENCES = {"optim_score": "approx", "optim_complex_step": False, "factr": 1e5}
_ROUNDS = 3


def beside_plain(name: str, formula: str, data: pd.DataFrame, time: str, **peer: Any) -> list[str]:
    """The best of several rounds, which alternate so that both sides meet the same load."""
    table = pystem.StemModel.from_formula(
        formula, data, site="station", time=time, coords=["x_km", "y_km"]
    )
    endog, exog = table.endog, table.exog
    coords = data.groupby("station")[["x_km", "y_km"]].first().to_numpy()
    ours = theirs = np.inf
    for _ in range(_ROUNDS):
        seconds, our_llf = best_time(
            lambda: pystem.StemModel(endog, exog, coords=coords, initial_cov=1.0).fit().llf, 7
        )
        ours = min(ours, seconds)
        seconds, llf = best_time(lambda: fit_by_lbfgs(PlainStem(endog, exog, coords), **peer))
        theirs = min(theirs, seconds)
    return [
        f"{name}, {endog.shape[1]} sites × {len(endog)} days",
        f"{1000 * ours:.0f} ms",
        f"{theirs:.1f} s",
        f"{theirs / ours:.0f}",
        f"{our_llf:.4f}",
        f"{llf:.4f}",
    ]


def simulated_network(sites: int, days: int, gaps: float = 0.1) -> Any:
    """A model of simulated data with one covariate, and this share of the cells missing."""
    rng = np.random.default_rng(1)
    coords = rng.uniform(0, 1000, (sites, 2))
    exog = np.stack([np.ones((days, sites)), rng.normal(size=(days, sites))], axis=-1)
    blank = pystem.StemModel(np.full((days, sites), np.nan), exog, coords=coords)
    endog = blank.simulate([3.0, 0.5, 0.2, 0.05, 150.0, 0.8, 0.05, 0.0], days, rng=rng)
    endog[rng.random(endog.shape) < gaps] = np.nan
    return pystem.StemModel(endog, exog, coords=coords)


def large_fit(sites: int, days: int, gaps: float = 0.1) -> list[str]:
    model = simulated_network(sites, days, gaps)
    fitting, results = best_time(lambda: model.fit(progress=False))
    summarizing, _ = best_time(results.summary)
    assert results.mle_retvals["converged"]
    return [
        f"{sites:,} × {days:,}" + f", {gaps:.0%} missing" * (gaps != 0.1),
        f"{fitting:.1f} s",
        f"{summarizing:.1f} s",
        f"{peak_megabytes():,.0f} MB",
    ]


def large_map(sites: int, side: int) -> list[str]:
    results = simulated_network(sites, 365).fit()
    x, y = np.meshgrid(*[np.linspace(0, 1000, side)] * 2)
    grid = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "x1": 0.0})
    seconds, _ = best_time(lambda: results.krige(grid, times=100))
    return [f"{sites:,}", f"{len(grid):,}", f"{seconds:.1f} s", f"{peak_megabytes():,.0f} MB"]


def german_seconds(tuned: bool) -> float:
    """The German fit, with or without `keep_heap`'s tuning of the allocator."""
    keys = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
    data = pystem.datasets.german_pm10()
    model = pystem.StemModel.from_formula("np.log1p(pm10) ~ altitude_m", data, **keys)
    with nullcontext() if tuned else patch("pystem.fit.maximize.keep_heap"):
        return best_time(model.fit, 15)[0]


def main() -> None:
    rows = []
    if (piemonte := shared_table("piemonte_pm10.csv")) is not None:
        formula = "log_pm10 ~ emissions + altitude"
        rows.append(beside_plain("Piemonte", formula, piemonte, "day", **_CENTRAL_DIFFERENCES))
        formula = "log_pm10 ~ I(emissions / 100) + altitude"
        rows.append(beside_plain("Piemonte rescaled", formula, piemonte, "day"))
    # With altitude in metres the plain model stops far short of the maximum.
    formula = "np.log1p(pm10) ~ I(altitude_m / 1000)"
    rows.append(beside_plain("German", formula, pystem.datasets.german_pm10(), "date"))
    print_table(["Data", "pystem", "Plain", "Ratio", "llf, pystem", "llf, plain"], rows)
    tuned, plain = (in_fresh_process(german_seconds, flag) for flag in (True, False))
    print(f"Without keep_heap, the German fit takes {plain / tuned:.2f} times as long.\n")
    sizes = [(1000, 365), (200, 365), (200, 3650), (1000, 3650), (700, 100, 0.35)]
    print_table(
        ["Sites × days", "fit", "summary", "Peak memory"],
        [in_fresh_process(large_fit, *size) for size in sizes],
    )
    print_table(
        ["Sites", "Grid points", "krige", "Peak memory"],
        [in_fresh_process(large_map, sites, 1000) for sites in (100, 1000)],
    )


if __name__ == "__main__":
    main()
