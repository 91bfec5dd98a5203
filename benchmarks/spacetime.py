"""SpaceTimeModel on the German data, beside GPBoost and glmmTMB.

Every fifth station is held out. Each package's mean of log(1 + PM10) is taken back by expm1.
"""

import importlib.util
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import pystem
from benchmarks.timing import best_time, print_table

KEYS = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
FORMULA = "np.log1p(pm10) ~ altitude_m"
# A field that is new each day, which is the most that glmmTMB can state in space and time at once.
GLMMTMB = """
suppressMessages(library(glmmTMB))
folder <- commandArgs(TRUE)[1]
d <- read.csv(file.path(folder, "data.csv"))
d$pos <- numFactor(d$x_km / 100, d$y_km / 100)
d$day <- factor(d$date)
d$km <- d$altitude_m / 1000
seconds <- system.time(
  fit <- glmmTMB(log1p(pm10) ~ km + exp(pos + 0 | day), d[d$held == 0, ],
                 control = glmmTMBControl(parallel = 2)))[["elapsed"]]
mean <- predict(fit, d, allow.new.levels = TRUE)[d$held == 1]
write(c(seconds, mean), file.path(folder, "out.txt"), 1)
"""


def ours(train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, np.ndarray]:
    from pystem import SpaceTimeModel  # As for the peers, the import is not timed.

    def fit():
        results = SpaceTimeModel.from_formula(FORMULA, train, **KEYS).fit(progress=False)
        return results, results.bse

    seconds, (results, _) = best_time(fit)
    return seconds, results.krige(test)["mean"].to_numpy()


def gpboost(train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, np.ndarray] | None:
    if importlib.util.find_spec("gpboost") is None:
        return None
    from gpboost import GPModel

    def arrays(rows):
        coords = np.column_stack([rows["date"].dt.day_of_year, rows[KEYS["coords"]]])
        return coords, np.column_stack([np.ones(len(rows)), rows["altitude_m"] / 1000])

    def fit():
        coords, exog = arrays(train)
        options = {
            "cov_function": "matern_space_time",
            "cov_fct_shape": 0.5,
            "gp_approx": "vecchia",
        }
        return GPModel(gp_coords=coords, **options).fit(np.log1p(train["pm10"].to_numpy()), exog)

    seconds, model = best_time(fit)
    coords, exog = arrays(test)
    return seconds, model.predict(gp_coords_pred=coords, X_pred=exog)["mu"]


def glmmtmb(train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, np.ndarray] | None:
    probe = ["Rscript", "-e", "library(glmmTMB)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.concat([train.assign(held=0), test.assign(held=1)]).to_csv(folder / "data.csv")
        (folder / "fit.R").write_text(GLMMTMB)
        subprocess.run(["Rscript", folder / "fit.R", folder], check=True, capture_output=True)
        seconds, *mean = np.loadtxt(folder / "out.txt")
    return seconds, np.array(mean)


def peers() -> None:
    data = pystem.datasets.german_pm10()
    held = data["station"].isin(np.sort(data["station"].unique())[::5])
    packages = {"`SpaceTimeModel`": ours, "GPBoost, Vecchia": gpboost, "glmmTMB": glmmtmb}
    rows, first = [], None
    for name, run in packages.items():
        if (found := run(data[~held], data[held])) is None:
            print(f"Skipping {name}: it is not installed.")
            continue
        seconds, mean = found
        first = first or seconds
        rmse = np.sqrt(np.mean((np.expm1(mean) - data.loc[held, "pm10"]) ** 2))
        rows.append([name, f"{seconds:.1f} s", f"{seconds / first:.1f}", f"{rmse:.2f}"])
    print_table(["Package", "Fit", "Ratio", "Held-out RMSE"], rows)


if __name__ == "__main__":
    peers()
