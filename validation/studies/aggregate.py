"""Do the intervals of `aggregate` cover, on simulated data and at held-out stations?

Names of tasks on the command line run only those.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pystem
from benchmarks.timing import print_table
from pystem._arrays import Array
from validation.studies.spacetime import FOLDS, GERMAN, PLANE

STATIONS, SIDE, DAYS, DATA_SETS, TRUTHS, LIMIT = 30, 5, 60, 30, 2000, 25
BETA = np.array([3.0, -0.3])
# Near the estimates for Germany. The slope of the height varies by day, as that of altitude does.
TRUTH = {
    "field_ar1.var": 0.15,
    "field_ar1.range": 450.0,
    "field_ar1.persistence": 0.5,
    "common_ar1.var": 0.04,
    "common_ar1.persistence": 0.85,
    "common_ar1_center_height.var": 0.02,
    "common_ar1_center_height.persistence": 0.8,
    "site_ar1.var": 0.01,
    "site_ar1.persistence": 0.95,
    "field_permanent.var": 0.04,
    "field_permanent.range": 700.0,
    "site_permanent.var": 0.007,
    "nugget.var": 0.017,
}
QUESTIONS: dict[str, dict[str, Any]] = {
    "A place's mean": {},
    "The region's weighted mean": {"regions": "all", "weights": "people"},
    f"A place's days above {LIMIT}": {"statistic": "count", "above": LIMIT},
}


def signal_cov(places: pd.DataFrame) -> Array:
    """The default parts' covariance, written out, for all places on each day."""
    apart, lag = cdist(*[places[["x_km", "y_km"]]] * 2), cdist(*[np.arange(DAYS)[:, None]] * 2)
    height = places["height"] - places["height"][:STATIONS].mean()
    patterns = {
        "field_ar1": np.exp(-apart / TRUTH["field_ar1.range"]),
        "common_ar1": np.ones(apart.shape),
        "common_ar1_center_height": np.outer(height, height),
        "site_ar1": np.eye(len(apart)),
        "field_permanent": np.exp(-apart / TRUTH["field_permanent.range"]),
        "site_permanent": np.eye(len(apart)),
    }
    terms = (
        TRUTH[f"{key}.var"] * np.kron(TRUTH.get(f"{key}.persistence", 1) ** lag, pattern)
        for key, pattern in patterns.items()
    )
    return np.asarray(sum(terms))


def figures(logs: Array, people: Array) -> list[Array]:
    """The answers (draws, rows) to the questions, from draws of the logarithm at the grid."""
    values = np.exp(logs).reshape(len(logs), DAYS, -1)
    means = values.mean(axis=1)
    return [means, means @ people[:, None] / people.sum(), (values > LIMIT).sum(axis=1)]


def simulated() -> None:
    """Each interval is tried on many truths that its data allow, which sharpens the estimate."""
    rng = np.random.default_rng(1)
    coords = [
        rng.uniform(0, 600, (STATIONS, 2)),
        60 + 120 * np.indices((SIDE, SIDE)).reshape(2, -1).T,
    ]
    places = pd.DataFrame(np.vstack(coords), columns=["x_km", "y_km"]).reset_index(names="station")
    places = places.assign(
        height=rng.normal(size=len(places)), people=rng.lognormal(size=len(places))
    )
    cells = pd.DataFrame({"date": pd.date_range("2005", periods=DAYS)}).merge(places, how="cross")
    seen, grid = (cells["station"] < STATIONS).to_numpy(), places[STATIONS:]
    cov, exog = signal_cov(places), np.column_stack([np.ones(len(cells)), cells["height"]])
    data_cov = cov[seen][:, seen] + TRUTH["nugget.var"] * np.eye(seen.sum())
    slopes, whitened = (np.linalg.solve(data_cov, x).T for x in (cov[seen][:, ~seen], exog[seen]))
    root = np.linalg.cholesky(cov[~seen][:, ~seen] - slopes @ cov[seen][:, ~seen])
    errors = rng.standard_normal((TRUTHS, len(root))) @ root.T
    beta_cov, trend = np.linalg.inv(whitened @ exog[seen]), exog[~seen] - slopes @ exog[seen]
    normals = rng.standard_normal((DATA_SETS, seen.sum()))
    rows, people = [], grid["people"].to_numpy()
    for z in exog[seen] @ BETA + normals @ np.linalg.cholesky(data_cov).T:
        truths = figures(slopes @ z + trend @ BETA + errors, people)
        betas = rng.multivariate_normal(beta_cov @ whitened @ z, beta_cov, TRUTHS)
        brute_force = figures(slopes @ z + betas @ trend.T + errors, people)
        data = cells[seen].assign(pm10=np.exp(z))
        model = pystem.SpaceTimeModel.from_formula("np.log(pm10) ~ height", data, **PLANE)
        with model.fix_params(TRUTH):
            fits = {"known": model.fit(progress=False)}
        fits["estimated"] = model.fit(progress=False)
        for (name, options), truth, exact in zip(
            QUESTIONS.items(), truths, brute_force, strict=True
        ):
            width = np.ptp(np.quantile(exact, [0.025, 0.975], axis=0), axis=0).mean()
            for parameters, results in fits.items():
                table = results.aggregate(grid, over="all", rng=rng, progress=False, **options)
                lower, upper = table[["mean_ci_lower", "mean_ci_upper"]].to_numpy().T
                covered = ((lower <= truth) & (truth <= upper)).mean()
                rows.append((name, parameters, covered, (upper - lower).mean() / width))
    found = pd.DataFrame(rows).groupby([0, 1], sort=False)
    print_table(
        ["Figure", "Covariance parameters", "Coverage", "Width over brute force's"],
        [
            [
                *key,
                f"{x[2].mean():.1%} ± {100 * x[2].sem():.1f}",
                f"{x[3].mean():.3f} ± {x[3].sem():.3f}",
            ]
            for key, x in found
        ],
    )


def held_out() -> None:
    """Each tenth of the German stations over its observed days, from a fit to the others."""
    data = pystem.datasets.german_pm10()
    data = data.assign(above=data["pm10"] > 50)
    stations = np.random.default_rng(1).permutation(data["station"].unique())
    questions: dict[str, dict[str, Any]] = {
        "Annual mean": {},
        "Days above 50": {"statistic": "count", "above": 50},
    }
    actual = data.groupby("station").agg({"pm10": "mean", "above": "sum"})
    actual.columns, tables, start = list(questions), [], None
    for number, fold in enumerate(np.array_split(stations, FOLDS)):
        hidden = data["station"].isin(fold)
        model = pystem.SpaceTimeModel.from_formula(GERMAN, data[~hidden], **PLANE)
        results = model.fit(start, progress=False)
        start = results.params
        for name, options in questions.items():
            table = results.aggregate(
                data[hidden], over="all", kind="observation", rng=number, progress=False, **options
            )
            tables.append(table.assign(name=name, actual=table["station"].map(actual[name])))
    rows = []
    for name, table in pd.concat(tables).groupby("name"):
        lower, upper = table["mean_ci_lower"], table["mean_ci_upper"]
        covered = table["actual"].between(lower, upper)
        rmse = np.sqrt(((table["mean"] - table["actual"]) ** 2).mean())
        share = f"{covered.sum()} of {len(table)} ({covered.mean():.0%})"
        rows.append([name, share, f"{(upper - lower).mean():.1f}", f"{rmse:.1f}"])
    print_table(["Figure", "Stations covered", "Mean width", "RMSE"], rows)


TASKS = (simulated, held_out)

if __name__ == "__main__":
    for task in TASKS:
        if task.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            task()
