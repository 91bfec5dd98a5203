"""Does `screen_sites` find planted faults and spare clean networks? Do proposed sites help?

Names of tasks on the command line run only those.
"""

import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pystem
from benchmarks.timing import print_table
from validation.studies.aggregate import TRUTH

PLANTINGS, CLEAN_RUNS, TRIPLES, TRUTHS = 10, 100, 200, 400
PLANE = {"site": "site", "time": "day", "coords": ["x", "y"]}


def lombardy() -> pd.DataFrame:
    """The stations that measure PM10."""
    path = Path(os.environ["PYSTEM_SHARED"], "data", "lombardy_pm.csv.gz")
    return pd.read_csv(path, parse_dates=["date"]).dropna(subset="pm10")


def fit_lombardy(table: pd.DataFrame) -> Any:
    keys = {"site": "station", "time": "date", "coords": ["lon", "lat"], "distance": "great_circle"}
    model = pystem.SpaceTimeModel.from_formula("np.log1p(pm10) ~ altitude_m", table, **keys)
    return model.fit(cov_type="none")


def planted() -> None:
    """Each planting spoils three stations that have 90% of their days, one with each fault.

    A fault counts as found if its station has a row with p < 0.05 that overlaps it, of the kind
    "stuck" for stuck days and else "step" or "drift", and which the unspoiled data do not have.
    """
    data, rng, rows = lombardy(), np.random.default_rng(0), []
    before = fit_lombardy(data).screen_sites(300).query("p_value < 0.05")
    print(f"Unspoiled: {before['fault'].value_counts().to_dict()} with p < 0.05")
    counts, day = data["station"].value_counts(), data["date"].dt.dayofyear
    for _ in range(PLANTINGS):
        stations = rng.choice(sorted(counts.index[counts >= 330]), 3, replace=False)
        starts, spoiled = rng.integers([30, 60, 30], [180, 300, 330]), data["pm10"].copy()
        own = [(data["station"] == s) & (day >= t) for s, t in zip(stations, starts, strict=True)]
        spoiled[own[0]] *= 1 - 0.4 * ((day[own[0]] - starts[0]) / 182).clip(upper=1)
        spoiled[own[1]] *= 1.3
        stuck = own[2] & (day < starts[2] + 14)
        spoiled[stuck] = spoiled[stuck].iloc[0] if stuck.any() else np.nan
        table = fit_lombardy(data.assign(pm10=spoiled)).screen_sites(300)
        for fault, station, start in zip(("drift", "step", "stuck"), stations, starts, strict=True):
            like = table[(table["station"] == station) & table["fault"].isin(_kinds(fault))]
            old = before[(before["station"] == station) & before["fault"].isin(_kinds(fault))]
            row = {"fault": fault, "found": False, "in the first ten": False, "dated": False}
            for rank, hit in like.iterrows():
                is_new = not (old["start"] == hit["start"]).any()
                if is_new and hit["p_value"] < 0.05 and hit["end"].dayofyear >= start:
                    row |= {"found": True, "in the first ten": rank < 10}
                    row["dated"] = abs(hit["start"].dayofyear - start) <= 14
            rows.append(row)
    print(pd.DataFrame(rows).groupby("fault").sum())


def _kinds(fault: str) -> list[str]:
    return ["stuck"] if fault == "stuck" else ["step", "drift"]


def simulated(places: pd.DataFrame, days: int, rng: np.random.Generator) -> Any:
    """The default parts at these places, with the true parameters."""
    table = places.rename_axis("site").reset_index()
    table = table.merge(pd.DataFrame({"day": range(days)}), how="cross")
    model = pystem.SpaceTimeModel.from_formula(
        "z ~ height", table.assign(z=rng.normal(size=len(table))), **PLANE
    )
    return model.smooth(TRUTH | {"Intercept": 3.0, "height": -0.3}, cov_type="none")


def random_places(count: int, rng: np.random.Generator) -> pd.DataFrame:
    places = pd.DataFrame(rng.uniform(0, 600, (count, 2)), columns=["x", "y"])
    return places.assign(height=rng.normal(size=count))


def clean() -> None:
    """Networks of 20 sites by 120 days without faults, each fitted anew."""
    rng, flagged = np.random.default_rng(1), 0
    truth = simulated(random_places(20, rng), 120, rng)
    for _ in range(CLEAN_RUNS):
        model = truth.model.clone(np.asarray(truth.simulate(120, rng=rng)), truth.model.exog)
        flagged += (model.fit(cov_type="none").screen_sites()["p_value"] < 0.05).any()
    print(f"{flagged} of {CLEAN_RUNS} clean networks have a row with p < 0.05")


def design() -> None:
    """The true error of a map of 20-day means, after three proposed sites or three random ones."""
    rng, days = np.random.default_rng(2), 20
    places = random_places(12 + 40 + 60, rng)
    sites, candidates, grid = places[:12], places[12:52], places[52:]
    proposed = simulated(sites, days, rng).propose_sites(grid, 3, candidates).index
    fields = np.asarray(simulated(places, days, rng).simulate(days, repetitions=TRUTHS, rng=rng))
    fields = fields.reshape(days, len(places), TRUTHS)
    triples = [proposed, *(rng.choice(candidates.index, 3, replace=False) for _ in range(TRIPLES))]
    # The best linear prediction from the sites' means is learned on half of the truths.
    means, errors = fields.mean(axis=0).T, []
    for triple in triples:
        known = np.column_stack([np.ones(TRUTHS), means[:, [*sites.index, *triple]]])
        weights = np.linalg.lstsq(known[::2], means[::2, grid.index])[0]
        errors.append(np.mean((known[1::2] @ weights - means[1::2, grid.index]) ** 2))
    print(f"The proposed sites beat {np.mean(errors[0] < np.array(errors[1:])):.1%} of the triples")


def speed() -> None:
    """Three of 1,000 candidates on 14,000 cells, for 69 sites by 365 days."""
    rng, rows = np.random.default_rng(3), []
    results, grid = simulated(random_places(69, rng), 365, rng), random_places(14_000, rng)
    for name in ("propose_sites", "redundant_sites"):
        start = time.process_time()
        getattr(results, name)(grid)
        rows.append([name, round(time.process_time() - start, 1)])
    print_table(["Call", "CPU seconds"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for task in sys.argv[1:] or ["planted", "clean", "design", "speed"]:
        globals()[task]()
