"""Held-out coverage by level, season and station, with `boxcox` and `dispformula`.

Each data set has 15% of its cells held out at random. Name "lombardy" or "wells" to run one.
"""

import sys
import time

import numpy as np
import pandas as pd

import pystem
from benchmarks.timing import print_table, shared_table
from pystem.predict.kriging import scale_of

SEED, SHARE = 30, 0.15
KEYS = {"site": "station", "time": "date", "coords": ["lon", "lat"], "distance": "great_circle"}
SEASON = "s(date.dt.day_of_year, k=6, cyclic=365.25)"


def held_out(data: pd.DataFrame, column: str, formula: str, **options: str) -> pd.DataFrame:
    """The held-out rows, with their predicted level, standardised error and CRPS."""
    held = np.random.default_rng(SEED).random(len(data)) < SHARE
    start = time.process_time()
    results = pystem.SpaceTimeModel.from_formula(formula, data[~held], **KEYS, **options).fit()
    seconds, rows = time.process_time() - start, data[held]
    print(formula, options, f"{seconds:.0f} s,", results.mle_retvals["reason"], file=sys.stderr)
    found = results.krige(rows.drop(columns=column), kind="observation")
    mean, error, actual = (
        each.to_numpy() for each in (found["mean"], found["mean_se"], rows[column])
    )
    scale = scale_of(results.__fit__, "original", "observation")
    z = (scale.transform.fitted(actual) - mean) / error
    crps = scale.distribution(mean, error**2).crps(actual)
    return rows.assign(level=mean, z=z, crps=crps, seconds=seconds)


def report(runs: dict[str, pd.DataFrame], low: float, high: float) -> None:
    """One row for each model. A station's spread is the root mean square of its z."""
    first, rows = next(iter(runs.values())), []
    for name, run in runs.items():
        covered, crps = run["z"].abs() < 1.959964, run["crps"].mean()
        spreads = (run["z"] ** 2).groupby(run["station"]).mean() ** 0.5
        groups = pd.qcut(run["level"], 5, labels=False), run["date"].dt.quarter
        shares = [covered.groupby(each).mean() for each in groups]
        rows.append(
            [
                name,
                f"{crps:.3f} ({crps / first['crps'].mean() - 1:+.1%})",
                *(f"{each.min():.1%} to {each.max():.1%}" for each in shares),
                f"{spreads.quantile(0.1):.2f}, {spreads.quantile(0.9):.2f}",
                f"{spreads.between(low, high).mean():.0%}",
                f"{run['seconds'].iloc[0] / first['seconds'].iloc[0]:.1f}",
            ]
        )
    spread = ["Spread: 10th, 90th percentile", f"Within {low} to {high}"]
    print_table(["Model", "CRPS", "By fifth of level", "By quarter", *spread, "CPU time"], rows)


def lombardy() -> None:
    if (data := shared_table("lombardy_pm.csv.gz")) is None:
        return
    data = data.assign(date=pd.to_datetime(data["date"])).dropna(subset="pm10")
    powered, dispformula = "boxcox(pm10, shift=1) ~ altitude_m", f"~ s(station) + {SEASON}"
    runs = {
        "`log1p`": held_out(data, "pm10", "np.log1p(pm10) ~ altitude_m"),
        "`boxcox` and `dispformula`": held_out(data, "pm10", powered, dispformula=dispformula),
    }
    report(runs, 0.75, 1.3)


def wells() -> None:
    """Monthly means from 1990 to 2019, at the 43 wells that have the most."""
    if (data := shared_table("idaho_groundwater_levels.csv.gz")) is None:
        return
    data["date"] = pd.to_datetime(data["time"].astype(str).str[:7])
    data = data[data["date"].dt.year.between(1990, 2019)].dropna(subset="level_ft")
    data = data.groupby(["station", "lon", "lat", "date"], as_index=False)["level_ft"].mean()
    data = data[data["station"].isin(data["station"].value_counts().index[:43])]
    runs = {
        "Plain": held_out(data, "level_ft", "level_ft ~ 1"),
        "`dispformula`": held_out(data, "level_ft", "level_ft ~ 1", dispformula="~ s(station)"),
    }
    report(runs, 0.6, 1.5)


def main() -> None:
    for study in (lombardy, wells):
        if study.__name__ in sys.argv or not {"lombardy", "wells"} & set(sys.argv):
            study()


if __name__ == "__main__":
    main()
