"""Several responses and sources: what cokriging gains, and whether a gain's interval holds.

Names of tasks on the command line run only those.
"""

import sys
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pystem
from benchmarks.timing import print_table, shared_table
from pystem.parts import Field, Nugget, Site

PLANE = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
SPHERE = {"site": "station", "time": "date", "coords": ["lon", "lat"], "distance": "great_circle"}
GAIN, RUNS, MAPS, DAYS = 1.4, 30, 5, 10
build = pystem.SpaceTimeModel.from_formula


def cokriging() -> None:
    """Beijing's daily PM2.5 in three folds of stations, with and without their PM10."""
    if (hours := shared_table("beijing_hourly.csv.gz")) is None:
        return
    days = hours.assign(date=pd.to_datetime(hours["time"]).dt.floor("D"))
    data = days.groupby(["station", "date"], as_index=False)[["lon", "lat", "pm25", "pm10"]].mean()
    folds, rows = np.arange(data["station"].nunique()) % 3, []
    for names in (["pm25"], ["pm25", "pm10"]):
        results = build([f"np.log({name}) ~ 1" for name in names], data, **SPHERE).fit()
        which = {"response": "pm25"} if len(names) > 1 else {}
        scores = results.cross_validate("site", folds, scale="original", **which).scores
        rows.append([" and ".join(names), f"{scores['rmse']:.2f}", f"{scores['coverage']:.1%}"])
    print_table(["Responses", "RMSE of PM2.5", "Coverage"], rows)


def sensor_network(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Made-up readings of 10 references and 200 cheap sensors; and the truth at 100 places."""
    places = pd.DataFrame(rng.uniform(0, 50, (310, 2)), columns=PLANE["coords"])
    kind = np.repeat(["reference", "cheap", "map"], [10, 200, 100])
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 15))

    def fading(persistence: float) -> Any:
        lags = np.abs(np.subtract.outer(np.arange(DAYS), np.arange(DAYS)))
        return np.linalg.cholesky(persistence**lags) @ rng.normal(size=(DAYS, len(places)))

    truth = 20 + 5 * fading(0.6) @ root.T
    own = 2 * rng.normal(size=len(places)) + 1.5 * fading(0.9)
    noise = rng.normal(size=truth.shape)
    cheap = 3 + GAIN * (truth + own + 2 * noise)
    values = np.where(kind == "cheap", cheap, truth + 0.5 * noise * (kind == "reference"))
    sites = places.assign(station=places.index, kind=kind)
    data = pd.DataFrame({"date": range(DAYS)}).merge(sites, how="cross").assign(pm=values.ravel())
    return data[data["kind"] != "map"], data[data["kind"] == "map"].drop(columns="kind")


def sensors() -> None:
    """The gain in each run. In the first few, the map beside those of two simpler models."""
    plain = [Field("ar1"), Nugget()]
    own = [Site("permanent", source="cheap"), Site("ar1", source="cheap")]
    sources = {"source": "kind", "reference": "reference", "gain": "estimate"}
    gains, maps = [], {}
    for run in range(RUNS):
        data, truth = sensor_network(np.random.default_rng(run))
        parts = [Field("ar1"), *own, Nugget(per="kind")]
        fits = {"Calibrated": build("pm ~ 1", data, **PLANE, **sources, parts=parts).fit()}
        estimate = fits["Calibrated"].params["gain.cheap"]
        lower, upper = fits["Calibrated"].conf_int().loc["gain.cheap"]
        gains.append([estimate, fits["Calibrated"].bse["gain.cheap"], lower <= GAIN <= upper])
        if run < MAPS:
            references = data[data["kind"] == "reference"]
            fits["References alone"] = build("pm ~ 1", references, **PLANE, parts=plain).fit()
            fits["All at face value"] = build("pm ~ 1", data, **PLANE, parts=plain).fit()
            for name, results in fits.items():
                maps.setdefault(name, []).append(results.krige(truth).assign(actual=truth["pm"]))
        print(f"Run {run}: {estimate:.3f}, from {lower:.3f} to {upper:.3f}", file=sys.stderr)
        if run == MAPS - 1:
            _print_maps({name: pd.concat(tables) for name, tables in maps.items()})
    estimates, errors, covered = np.transpose(gains)
    figures = [f"{value:.3f}" for value in (estimates.mean(), estimates.std(ddof=1), errors.mean())]
    headers = ["Mean gain", "Its spread", "Mean standard error", "Intervals that cover"]
    print_table(headers, [[*figures, f"{covered.sum():.0f} of {RUNS}"]])


def _print_maps(maps: dict[str, pd.DataFrame]) -> None:
    rows = []
    for name, table in maps.items():
        rmse = np.sqrt(((table["mean"] - table["actual"]) ** 2).mean())
        inside = table["actual"].between(table["mean_ci_lower"], table["mean_ci_upper"])
        rows.append([name, f"{rmse:.2f}", f"{inside.mean():.1%}"])
    print_table(["Map", "RMSE", "Coverage"], rows)


def speed() -> None:
    """The German PM10 with a second, made-up response at all 69 stations, and the default parts."""
    data, rng = pystem.datasets.german_pm10(), np.random.default_rng(0)
    first = build("np.log1p(pm10) ~ altitude_m", data, **PLANE).fit()
    other = first.simulate(first.nobs, rng=rng).stack().rename("other")
    data = data.join(other, on=["date", "station"])
    data["second"] = 0.8 * np.log1p(data["pm10"]) + 0.4 * data["other"]
    start = time.process_time()
    results = build(["np.log1p(pm10) ~ altitude_m", "second ~ altitude_m"], data, **PLANE).fit()
    seconds, report = time.process_time() - start, results.mle_retvals
    figures = [len(results.params), report["iterations"], report["converged"], f"{seconds:.0f} s"]
    print_table(["Parameters", "Iterations", "Converged", "CPU time"], [list(map(str, figures))])


def main() -> None:
    tasks = {task.__name__: task for task in (cokriging, sensors, speed)}
    for name in sys.argv[1:] or tasks:
        tasks[name]()


if __name__ == "__main__":
    main()
