"""SpaceTimeModel on real data: do its intervals hold, and how well does it predict?

Names of tasks on the command line run only those. Gaps and the next day on the German data are in
`which_model`.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

import pystem
from benchmarks.timing import print_table, shared_table
from pystem.assess.folds import folds_of
from pystem.parts import Common, Field, Nugget, Site

PLANE = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
SPHERE = {"site": "station", "time": "date", "coords": ["lon", "lat"], "distance": "great_circle"}
HOURLY = SPHERE | {"time": "time"}
GERMAN = "np.log1p(pm10) ~ altitude_m"
MODELS = (pystem.SpaceTimeModel, pystem.StemModel, pystem.FieldModel)
FOLDS, DRAWS, TRIES = 10, 400, 40
# The list that docs/parts.md shows for the German data.
TUNED = {
    "weather": Field("ar1", extra_axes="altitude_m"),
    "episodes": Field("ar1", extra_axes="altitude_m"),
    "inversion": Common("ar1", by="center(altitude_m)"),
    "local": Site("ar1"),
    "regional": Field("permanent"),
    "station": Site("permanent"),
    "noise": Nugget(),
}


def held_out_stations(
    cls: Any, formula: str, data: pd.DataFrame, column: str, **keys: Any
) -> list[str]:
    """Daily errors and coverage, and the coverage of each station's mean over its observed days."""
    data = data.dropna(subset=column)
    # The folds of cross_validate. The fit to all the data gives each fold only its start.
    whole = cls.from_formula(formula, data, **keys).fit(progress=False)
    folds = folds_of(whole.__fit__.panel, "site", FOLDS, None, 1)
    start = whole.params.drop(whole.mle_retvals["boundary"]).to_dict()
    days, covered = [], []
    for number in range(FOLDS):
        hidden = data["station"].isin(whole.__fit__.panel.sites[folds.hidden(number).any(axis=0)])
        results = cls.from_formula(formula, data[~hidden], **keys).fit(start, progress=False)
        new, how = data[hidden], {"kind": "observation", "scale": "original"}
        days.append(results.krige(new, **how).assign(actual=new[column]))
        means = results.aggregate(
            new, over="all", regions="station", draws=DRAWS, rng=number, **how
        )
        actual = new.groupby("station")[column].mean()[means["station"]].to_numpy()
        covered += list((means["mean_ci_lower"] <= actual) & (actual <= means["mean_ci_upper"]))
    table = pd.concat(days)
    rmse = np.sqrt(((table["mean"] - table["actual"]) ** 2).mean())
    daily = table["actual"].between(table["mean_ci_lower"], table["mean_ci_upper"]).mean()
    return [f"{rmse:.2f}", f"{daily:.1%}", f"{sum(covered)} of {len(covered)}"]


def stations() -> None:
    networks = {"Germany": (GERMAN, pystem.datasets.german_pm10(), "pm10", PLANE)}
    if (ozone := shared_table("ny_ozone.csv")) is not None:
        networks["New York"] = (
            "np.sqrt(ozone) ~ max_temp + wind + humidity",
            ozone,
            "ozone",
            SPHERE,
        )
    if (dust := shared_table("piemonte_pm10.csv")) is not None:
        dust = dust.assign(pm10=np.exp(dust["log_pm10"]), date=dust["day"])
        networks["Piemonte"] = ("np.log(pm10) ~ emissions + altitude", dust, "pm10", PLANE)
    rows = []
    for name, (formula, data, column, keys) in networks.items():
        runs = [(cls.__name__, cls, keys) for cls in MODELS]
        if name == "Germany":
            runs.insert(1, ("SpaceTimeModel, two fields", MODELS[0], keys | {"parts": TUNED}))
        for label, cls, options in runs:
            rows.append([name, label, *held_out_stations(cls, formula, data, column, **options)])
            print(*rows[-1], file=sys.stderr)
    print_table(["Data", "Model", "RMSE", "Daily coverage", "Stations' means covered"], rows)


def false_effects() -> None:
    """How often a random number for each station is significant at 5%."""
    data, rows = pystem.datasets.german_pm10(), []
    codes, names = pd.factorize(data["station"])
    numbers = np.random.default_rng(1).normal(size=(TRIES, len(names)))
    for cls in MODELS:
        found, start = 0, cls.from_formula(GERMAN, data, **PLANE).fit(progress=False).params
        for number in numbers:
            model = cls.from_formula(
                f"{GERMAN} + number", data.assign(number=number[codes]), **PLANE
            )
            automatic = pd.Series(model.start_params, model.param_names)
            results = model.fit(
                start.reindex(automatic.index).fillna(automatic), tol=1e-2, progress=False
            )
            found += abs(results.zvalues["number"]) > ndtri(0.975)
        rows.append([cls.__name__, f"{found} of {TRIES}"])
    print_table(["Model", "Significant"], rows)


def beijing() -> None:
    """Fit May and June, and forecast 24 hours from each of 30 midnights in July."""
    if (data := shared_table("beijing_hourly.csv.gz")) is None:
        return
    data["time"] = pd.to_datetime(data["time"])
    data = data[data["time"].between("2015-05-01", "2015-07-30 23:00")]
    past, july, rows = data[data["time"] < "2015-07-01"], data[data["time"] >= "2015-07-01"], []
    for cls in (pystem.SpaceTimeModel, pystem.FieldModel):
        rows.append([cls.__name__])
        for column in ("o3", "pm25"):
            formula = f"np.sqrt({column}) ~ C(station) + C(time.dt.hour)"
            results, errors = cls.from_formula(formula, past, **HOURLY).fit(progress=False), []
            for _, day in july.groupby(july["time"].dt.day):
                forecast = results.forecast(24, scale="original")
                errors.append(forecast - day.pivot(index="time", columns="station", values=column))
                results = results.append(day)
            rows[-1].append(f"{np.sqrt(np.nanmean(pd.concat(errors) ** 2)):.1f}")
    print_table(["Model", "Ozone RMSE", "PM2.5 RMSE"], rows)


def aqi36() -> None:
    """Fill the benchmark's gaps with medians. The parts were chosen on masked cells of no test."""
    if (data := shared_table("aqi36.csv.gz")) is None:
        return
    parts = {
        "city": Common("ar1"),
        "plumes": Field("ar1", correlation=pystem.Matern(1.5), anisotropic=True),
        "streets": Field("ar1"),
        "local": Site("ar1"),
        "station": Site("permanent"),
        "noise": Nugget(),
    }
    data["time"] = pd.to_datetime(data["time"])
    train = data[data["masked"] == 0]
    model = pystem.SpaceTimeModel.from_formula("np.sqrt(pm25) ~ 1", train, **HOURLY, parts=parts)
    filled = data[data["test"] == 1].merge(
        model.fit(tol=0.1, progress=False).fill_gaps(), on=["station", "time"]
    )
    error = (filled["mean"].clip(lower=0) ** 2 - filled["pm25"]).abs().mean()
    print_table(["Test cells", "MAE"], [[len(filled), f"{error:.2f}"]])


TASKS = (stations, false_effects, beijing, aqi36)

if __name__ == "__main__":
    for task in TASKS:
        if task.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            task()
