"""Data with true zeros: daily rain, the cod survey, and simulated surveys.

Name some of the studies to run only those: ``python -m validation.studies.zeros rain``.
"""

import io
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import pystem
from benchmarks.timing import print_table, shared_table
from pystem.predict.kriging import place_moments, read_request, scale_of
from pystem.spatial.distance import distances
from validation.studies.families import COD_PARTS, fifth

COD = "density ~ C(year) + s(np.log(depth))"
PLACES = {"time": "year", "coords": ["x_km", "y_km"]}
MGCV = """
suppressMessages(library(mgcv)); tows <- read.csv("stdin"); test <- tows[tows$test == 1, ]
fit <- gam(density ~ factor(year) + s(log(depth)) + s(x_km, y_km, k = 50), family = tw(),
           data = tows[tows$test == 0, ], method = "ML")
mu <- as.vector(predict(fit, test, type = "response"))
score <- -ldTweedie(test$density, mu, fit$family$getTheta(TRUE), fit$sig2)[, 1]
write.csv(data.frame(mu, score), row.names = FALSE)
"""


def rain() -> None:
    """July 1993, in mm, with every fifth station held out."""
    if (data := shared_table("noaa_daily.csv.gz")) is None:
        return
    data = data[data["time"].astype(str).str.startswith("1993-07")].dropna(subset="precip_in")
    data = data.assign(rain=25.4 * data["precip_in"])
    out = data["station"].isin(np.unique(data["station"])[::5])
    train, test = data[~out], data[out]
    apart = distances(*(each[["lon", "lat"]].to_numpy() for each in (test, train)), "great_circle")
    weights = np.equal.outer(test["time"].to_numpy(), train["time"].to_numpy()) / apart**2
    weights /= weights.sum(axis=1, keepdims=True)
    found = {"Inverse distance": (weights @ train["rain"], weights @ (train["rain"] > 0))}
    keys = {"site": "station", "time": "time", "coords": ["lon", "lat"], "distance": "great_circle"}
    model = pystem.SpaceTimeModel.from_formula("np.sqrt(rain) ~ 1", train, **keys, family="tobit")
    predicted = model.fit(progress=False).krige(
        test, kind="observation", scale="original", exceed=0
    )
    found["Tobit"] = predicted["mean"].to_numpy(), predicted["exceedance"].to_numpy()
    actual = test["rain"].to_numpy()
    rows = [
        [name, f"{_rmse(mean, actual):.2f}", f"{_rmse(wet, actual > 0) ** 2:.3f}"]
        for name, (mean, wet) in found.items()
    ]
    print_table(["Method", "RMSE", "Brier score of a wet day"], rows)


def cod() -> None:
    """Fits to four tows in five: their scores on the others, and their totals over the grid.

    mgcv has a smooth surface in the place of the two fields. The totals are in tonnes.
    """
    if (data := shared_table("pacific_cod.csv")) is None:
        return
    train, test = fifth(data)
    text = data.assign(test=1 * data.index.isin(test.index)).to_csv(index=False)
    done = subprocess.run(
        ["Rscript", "-e", MGCV], input=text, capture_output=True, text=True, check=True
    )
    theirs, actual = pd.read_csv(io.StringIO(done.stdout)), test["density"].to_numpy()
    print(f"mgcv: log score {theirs['score'].mean():.3f}, RMSE {_rmse(theirs['mu'], actual):.1f}.")
    grid = shared_table("pacific_cod_grid.csv").assign(area=4e-3)
    asked = {"times": np.unique(data["year"]), "weights": "area", "rng": 0}
    for family in ("delta_gamma", "tweedie"):
        start, results = time.process_time(), _fit(train, family)
        results.summary()
        print(f"{family}: {time.process_time() - start:.0f} s of processor time with the summary.")
        fit = results.__fit__
        moments = place_moments(fit, read_request(fit, test, None), "observation")
        values = scale_of(fit, "original", "observation").distribution(*moments)
        score = -values.log_density(actual).mean()
        print(f"Log score {score:.3f}, RMSE {_rmse(values.mean, actual):.1f}.")
        index = results.aggregate(grid, regions="all", total=True, draws=200, **asked)
        print_table(list(index), index.round().astype(int).to_numpy())
        print(f"Largest upper limit: {(index['mean_ci_upper'] / index['mean']).max():.2f} times.")
        center = results.center_of_gravity(grid, draws=40, **asked)
        print_table(list(center), center.round(1).to_numpy())


def index_coverage(surveys: int = 40) -> None:
    """Each survey has about 42 tows in each of 4 years, among 144 cells with a lasting field."""
    cells = pd.DataFrame(np.indices((12, 12)).reshape(2, -1).T * 4.0, columns=PLACES["coords"])
    factor = np.linalg.cholesky(np.exp(-cdist(cells, cells) / 12))
    for family in ("tweedie", "delta_gamma"):
        covered = []
        for rng in np.random.default_rng(0).spawn(surveys):
            field, other = (factor @ rng.standard_normal((len(cells), 2))).T
            year, cell = np.arange(4).repeat(50), rng.integers(len(cells), size=200)
            mean = np.exp(1 + rng.normal(0, 0.3, (4, 1)) + 0.8 * field)
            if family == "tweedie":  # The power is 1.5, and the dispersion 4.
                root = np.sqrt(mean[year, cell])
                density = rng.gamma(rng.poisson(root / 2), 2 * root)
            else:
                density = (rng.random(200) < expit(0.5 + other[cell])) * rng.gamma(
                    1.5, mean[year, cell] / 1.5
                )
                mean = mean * expit(0.5 + other)
            tows = cells.iloc[cell].assign(year=year, density=density)
            tows = tows.drop_duplicates([*PLACES["coords"], "year"])
            with warnings.catch_warnings(action="ignore"):
                fit = _fit(tows, family, "density ~ C(year)", [COD_PARTS["lasting"]])
                index = fit.aggregate(cells, times=range(4), regions="all", total=True, rng=rng)
            truth = mean.sum(axis=1)
            covered.append(
                ((index["mean_ci_lower"] <= truth) & (truth <= index["mean_ci_upper"])).mean()
            )
        print(f"{family}: {np.mean(covered):.1%} ± {np.std(covered) / surveys**0.5:.1%} covered.")


def _fit(table: pd.DataFrame, family: str, formula: str = COD, parts=COD_PARTS):
    model = pystem.SpaceTimeModel.from_formula(formula, table, **PLACES, family=family, parts=parts)
    return model.fit(progress=False)


def _rmse(predicted, actual) -> float:
    return float(np.sqrt(np.mean((predicted - actual) ** 2)))


STUDIES = [rain, cod, index_coverage]

if __name__ == "__main__":
    for study in STUDIES:
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"### {study.__name__}\n", flush=True)
            study()
