"""StemModel beside FieldModel on the German PM10 data: gaps, new sites and next-day forecasts.

Names of tasks on the command line run only those.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

import pystem
from benchmarks.timing import print_table
from pystem.assess.cross_validation import scores
from pystem.families.transforms import Exponential, Transformed
from pystem.predict.tables import prediction_columns

KEYS = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
MODELS = {
    "`StemModel`": (pystem.StemModel, "altitude_m"),
    "`FieldModel`": (pystem.FieldModel, "altitude_m"),
    "`StemModel`, station effects": (pystem.StemModel, "C(station)"),
    "`FieldModel`, station effects": (pystem.FieldModel, "C(station)"),
}
FOLDS, OUTAGE_DAYS = 10, 14


def fit(name: str, data: pd.DataFrame) -> Any:
    cls, terms = MODELS[name]
    return cls.from_formula(f"np.log1p(pm10) ~ {terms}", data, **KEYS).fit(progress=False)


def held_out(results: Any, by: str, folds: Any) -> pd.DataFrame:
    validation = results.cross_validate(by, folds, scale="original", rng=1, progress=False)
    assert validation.by_fold["converged"].all()
    return validation.predictions


def days(name: str, data: pd.DataFrame) -> pd.DataFrame:
    return held_out(fit(name, data), "cell", FOLDS)


def outages(name: str, data: pd.DataFrame) -> pd.DataFrame:
    results = fit(name, data)
    times, sites = results.model.endog.shape
    blocks = np.random.default_rng(1).integers(FOLDS, size=(times // OUTAGE_DAYS + 1, sites))
    return held_out(results, "cell", blocks.repeat(OUTAGE_DAYS, axis=0)[:times])


def stations(name: str, data: pd.DataFrame) -> pd.DataFrame | None:
    """A station's own effect is unknown at a new place."""
    return None if "station" in MODELS[name][1] else held_out(fit(name, data), "site", FOLDS)


def tomorrow(name: str, data: pd.DataFrame) -> pd.DataFrame:
    """Each day of July to December from the days before it, with estimates made each month."""
    months, tables = data["date"].dt.month, []
    for month in range(7, 13):
        past = data[months < month]
        new = data[(months == month) & data["station"].isin(past["station"])]
        results = fit(name, past)
        ahead = results.append(new).get_prediction(results.nobs)
        mean, se = (
            wide.stack().loc[pd.MultiIndex.from_frame(new[["date", "station"]])].to_numpy()
            for wide in (ahead.predicted_mean, ahead.se_mean)
        )
        values, actual = Transformed(mean, se, Exponential(1.0)), new["pm10"].to_numpy()
        columns = {"crps": values.crps(actual), "log_score": -values.log_density(actual)}
        tables.append(
            new.assign(actual=actual, **columns, **prediction_columns(values, 0.05, None))
        )
    return pd.concat(tables, ignore_index=True)


TASKS = {
    days: "Gaps of a day",
    outages: f"Gaps of {OUTAGE_DAYS} days",
    stations: "New stations",
    tomorrow: "Next day",
}


def main(chosen: list[str]) -> None:
    data, rows = pystem.datasets.german_pm10(), []
    for task, label in TASKS.items():
        if chosen and task.__name__ not in chosen:
            continue
        runs = {name: table for name in MODELS if (table := task(name, data)) is not None}
        by_station = {name: scores(run, run["station"])["crps"] for name, run in runs.items()}
        for i, (name, run) in enumerate(runs.items()):
            total = scores(run, pd.Series(0, run.index)).iloc[0]
            wins = by_station[name] < by_station["`StemModel`"]
            figures = [f"{total[score]:.2f}" for score in ("rmse", "mae", "crps")]
            won = f"{wins.sum()} of {len(wins)}" if i else ""
            rows.append(["" if i else label, name, *figures, f"{total['coverage']:.1%}", won])
    print_table(["Task", "Model", "RMSE", "MAE", "CRPS", "Coverage", "Stations won"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
