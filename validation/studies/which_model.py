"""Three models on the German PM10 data: gaps and next-day forecasts.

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
    "`SpaceTimeModel`": pystem.SpaceTimeModel,
    "`StemModel`": pystem.StemModel,
    "`FieldModel`": pystem.FieldModel,
}
FOLDS, OUTAGE_DAYS = 10, 14


def fit(name: str, data: pd.DataFrame) -> Any:
    return (
        MODELS[name].from_formula("np.log1p(pm10) ~ altitude_m", data, **KEYS).fit(progress=False)
    )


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
    tomorrow: "Next day",
}


def main(chosen: list[str]) -> None:
    data, rows = pystem.datasets.german_pm10(), []
    for task, label in TASKS.items():
        if chosen and task.__name__ not in chosen:
            continue
        runs = {name: task(name, data) for name in MODELS}
        for i, (name, run) in enumerate(runs.items()):
            total = scores(run, pd.Series(0, run.index)).iloc[0]
            figures = [f"{total[score]:.2f}" for score in ("rmse", "mae", "crps")]
            rows.append(["" if i else label, name, *figures, f"{total['coverage']:.1%}"])
            print(*rows[-1], file=sys.stderr)
    print_table(["Task", "Model", "RMSE", "MAE", "CRPS", "Coverage"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
