"""Readings at any time, and fields that move. Name a study to run it alone."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

import pystem
from benchmarks.timing import print_table, shared_table
from pystem.errors import PystemWarning
from pystem.parts import Field, Nugget, Site

WELLS = {"site": "station", "time": "time", "coords": ["lon", "lat"], "distance": "great_circle"}
ANY_TIME = {"time_step": "continuous", "duplicates": "keep"}
MOVING = {"rain": Field("ar1", velocity="estimate"), "noise": Nugget()}
VELOCITY = ["rain.velocity.x", "rain.velocity.y"]
build = pystem.SpaceTimeModel.from_formula


def chloride() -> pd.DataFrame | None:
    """The logarithms of Idaho's chloride readings since 2000, with their `day`."""
    if (data := shared_table("idaho_groundwater_quality.csv.gz")) is None:
        return None
    data = data.assign(time=pd.to_datetime(data["time"]), station=data["station"].astype(str))
    data = data[(data["analyte"] == "chloride_mg_l") & (data["time"] >= "2000")]
    return data.assign(y=np.log(data["value"]), day=(data["time"] - data["time"].min()).dt.days)


def split(data: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Hold out a fifth of the visits. Score those whose well keeps a reading to interpolate."""
    visit = data.groupby(["station", "time"]).ngroup()
    held = np.random.default_rng(0).permutation(visit.max() + 1)[visit] < (visit.max() + 1) // 5
    return data[~held], data[held & data["station"].isin(data["station"][~held])]


def interpolated(train: pd.DataFrame, test: pd.DataFrame) -> pd.DataFrame:
    """Each well's straight lines, with the error that they have at the inner training visits."""
    series = {well: own.groupby("day")["y"].mean() for well, own in train.groupby("station")}
    rows = zip(test["station"], test["day"], strict=True)
    mean = [np.interp(day, series[well].index, series[well]) for well, day in rows]
    errors = []
    for own in series.values():
        day, y = own.index.to_numpy(), own.to_numpy()
        errors += list(
            y[1:-1] - y[:-2] - (y[2:] - y[:-2]) * (day[1:-1] - day[:-2]) / (day[2:] - day[:-2])
        )
    return pd.DataFrame({"mean": mean, "mean_se": np.sqrt(np.mean(np.square(errors)))})


def scores(actual: pd.Series, found: pd.DataFrame) -> list[str]:
    """The CRPS, MAE and RMSE of normal predictions, and the coverage of their 95% intervals."""
    error, size = actual.to_numpy() - found["mean"].to_numpy(), found["mean_se"].to_numpy()
    z = error / size
    crps = size * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    figures = crps.mean(), np.abs(error).mean(), np.sqrt(np.mean(error**2))
    return [*(f"{each:.4f}" for each in figures), f"{np.mean(np.abs(z) < 1.96):.1%}"]


def compare(data: pd.DataFrame, **options: object) -> None:
    """The default parts beside interpolation: in all, and for the quiet and the lively wells."""
    (train, test), start = split(data), time.process_time()
    results = build("y ~ 1", train, **WELLS, **options).fit(progress=False, cov_type="none")
    print(f"{len(train)} readings, fitted in {time.process_time() - start:.0f} s.")
    print(results.params, "\n", flush=True)
    ours = results.krige(test[["station", "time"]], kind="observation")
    change = train.sort_values("day").groupby("station")["y"].agg(lambda y: y.diff().abs().mean())
    thirds = pd.qcut(test["station"].map(change), 3, labels=False).to_numpy()
    groups = {"All": np.ones(len(test), bool), "Quiet": thirds == 0, "Lively": thirds == 2}
    methods = {"Model": ours, "Interpolation": interpolated(train, test)}
    rows = [
        [wells, name, *scores(test["y"][chosen], found[chosen])]
        for wells, chosen in groups.items()
        for name, found in methods.items()
    ]
    print_table(["Wells", "Method", "CRPS", "MAE", "RMSE", "Coverage"], rows)


def wells() -> None:
    if (data := chloride()) is not None:
        compare(data, **ANY_TIME)


def yearly_means() -> None:
    if (data := chloride()) is not None:
        years = data.groupby(["station", data["time"].dt.year])[["lon", "lat", "y"]].mean()
        compare(years.reset_index().assign(day=lambda table: table["time"]))


def cost() -> None:
    """One likelihood with its score, on 30 wells, each reading at an instant of its own."""
    rng, rows = np.random.default_rng(0), []
    places, parts = (
        rng.uniform(0, 50, (30, 2)),
        [Field("ar1"), Site("ar1"), Site("permanent"), Nugget()],
    )
    for count, days in ((1000, 2000), (1000, 20_000), (10_000, 20_000)):
        table = pd.DataFrame({"well": rng.integers(30, size=count), "z": rng.normal(size=count)})
        table[["x", "y"]], table["day"] = places[table["well"]], rng.uniform(0, days, count)
        roles = {"site": "well", "time": "day", "coords": ["x", "y"]}
        model = build("z ~ 1", table, **roles, parts=parts, solver="kalman", **ANY_TIME)
        start = time.process_time()
        model.score(model.start_params)
        rows.append([count, days, f"{time.process_time() - start:.2f}"])
    print_table(["Readings", "Days", "Seconds"], rows)


def radar() -> None:
    if (data := shared_table("sydney_radar.csv.gz")) is None:
        return
    data["time"], start = pd.to_datetime(data["time"]), time.process_time()
    roles = {"site": "station", "time": "time", "coords": ["x_km", "y_km"]}
    results = build("dbz ~ 1", data[data["test"] == 0], **roles, parts=MOVING).fit(progress=False)
    print(f"Fitted in {time.process_time() - start:.0f} s.\n{results.params}\n")
    rows = [
        [name, *scores(test["dbz"], results.krige(test[["station", "time"]], kind="observation"))]
        for name, test in data[data["test"] == 1].groupby("split")
    ]
    print_table(["Held out", "CRPS", "MAE", "RMSE", "Coverage"], rows)


def velocities(repeats: int = 40) -> None:
    """Five images of 8 by 8 cells, with a range of 1.5 cells and a persistence of 0.8."""
    t, x, y = np.indices((5, 8, 8)).reshape(3, -1)
    table, rows = pd.DataFrame({"t": t, "x": x, "y": y}), []
    for truth in ((0.0, 0.0), (2.6, -1.7)):
        at_rest, rng = table[["x", "y"]] - np.outer(t, truth), np.random.default_rng(0)
        cov = 0.8 ** np.abs(t[:, None] - t) * np.exp(-cdist(at_rest, at_rest) / 1.5)
        factor, found = np.linalg.cholesky(cov + 0.1 * np.eye(len(t))), []
        for _ in range(repeats):
            data = table.assign(z=factor @ rng.normal(size=len(t)))
            with warnings.catch_warnings(record=True) as seen:
                warnings.simplefilter("always")
                model = build("z ~ 1", data, time="t", coords=["x", "y"], parts=MOVING)
                results = model.fit(progress=False, maxiter=60)
            lower, upper = results.conf_int().loc[VELOCITY].to_numpy().T
            warned = any(issubclass(each.category, PystemWarning) for each in seen)
            covered = np.mean((lower <= truth) & (truth <= upper))
            found.append([covered, results.mle_retvals["converged"], warned])
        rows.append([truth, *(f"{share:.1%}" for share in np.mean(found, axis=0))])
        print(rows[-1], flush=True)
    print_table(["Velocity", "Coverage", "Converged", "Warned"], rows)


TASKS = (wells, yearly_means, cost, radar, velocities)

if __name__ == "__main__":
    for task in TASKS:
        if task.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            task()
