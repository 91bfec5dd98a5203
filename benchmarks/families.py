"""Negative binomial counts of wrens, beside glmmTMB and GPBoost, with one count in five held out.

Each peer gets the nearest model that it can state. Times are the processor's, for the fit alone.
"""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pystem
from benchmarks.timing import print_table, shared_table
from pystem.families.base import Family
from pystem.families.counts import NegativeBinomial
from pystem.families.predictive import Mixture
from pystem.parts import Field, Site

GLMMTMB = """
if (!requireNamespace("glmmTMB", quietly = TRUE)) quit()
suppressMessages(library(glmmTMB))
data <- read.csv("data.csv")
data <- transform(data, place = numFactor(x, y), all = factor(1), year = factor(time))
seconds <- system.time(fit <- glmmTMB({formula}, data[!is.na(data$z), ], family = {family}))[1]
say <- function(name, values) cat(name, sprintf("%.12g", values), "\\n")
say("seconds", seconds); say("llf", logLik(fit)); say("beta", fixef(fit)$cond)
say("theta", getME(fit, "theta")); say("sigma", sigma(fit)); say("power", family_params(fit))
if (anyNA(data$z)) {{
  link <- predict(fit, data[is.na(data$z), ], se.fit = TRUE, allow.new.levels = TRUE)
  say("mean", link$fit); say("se", link$se.fit)
}}
"""


def glmmtmb(table: pd.DataFrame, formula: str, family: str) -> dict | None:
    """Its estimates, and its predictions where `z` is NaN; None if it is not installed."""
    lines = []
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(Path(folder) / "data.csv", index=False)
            (Path(folder) / "fit.R").write_text(GLMMTMB.format(formula=formula, family=family))
            done = subprocess.run(
                ["Rscript", "fit.R"], cwd=folder, stdout=subprocess.PIPE, text=True, check=True
            )
        lines = [line.split() for line in done.stdout.replace("NA", "nan").splitlines()]
    if not lines:
        print("Skipping glmmTMB: it is not installed.\n")
        return None
    found = {name: np.array(values, float) for name, *values in lines}
    return found | {name: found[name].item() for name in ("seconds", "llf", "sigma")}


def log_score(family: Family, mean, se, actual) -> float:
    """Minus the mean log-density of new observations, from their normal linear predictors."""
    mean, se, actual = (np.asarray(values, float) for values in (mean, se, actual))
    return -Mixture(mean, se, np.ones(len(mean)), family).log_density(actual).mean()


def by_pystem(train: pd.DataFrame, test: pd.DataFrame, parts: list) -> tuple[float, float]:
    keys = {"site": "route", "time": "time", "coords": ["x", "y"], "family": "negative_binomial"}
    start = time.process_time()
    fit = pystem.SpaceTimeModel.from_formula("z ~ time", train, **keys, parts=parts).fit()
    seconds, link = time.process_time() - start, fit.krige(test)
    family = NegativeBinomial(fit.params["dispersion"])
    return seconds, log_score(family, link["mean"], link["mean_se"], test["z"])


def by_glmmtmb(train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, float] | None:
    formula = "z ~ time + exp(place + 0 | all) + exp(place + 0 | year)"
    if (fit := glmmtmb(pd.concat([train, test.assign(z=np.nan)]), formula, "nbinom2")) is None:
        return None
    family = NegativeBinomial(1 / fit["sigma"])
    return fit["seconds"], log_score(family, fit["mean"], fit["se"], test["z"])


def by_gpboost(train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, float] | None:
    if importlib.util.find_spec("gpboost") is None:
        print("Skipping GPBoost: it is not installed.\n")
        return None
    import gpboost

    def arrays(table: pd.DataFrame) -> tuple[np.ndarray, ...]:
        exog = np.column_stack([np.ones(len(table)), table["time"]])
        return table["route"].to_numpy(), table[["time", "x", "y"]].to_numpy(float), exog

    (route, coords, exog), start = arrays(train), time.process_time()
    model = gpboost.GPModel(
        group_data=route,
        gp_coords=coords,
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        likelihood="negative_binomial",
        num_parallel_threads=1,
    )
    model.fit(y=train["z"].to_numpy(), X=exog)
    seconds, (route, coords, exog) = time.process_time() - start, arrays(test)
    link = model.predict(
        group_data_pred=route,
        gp_coords_pred=coords,
        X_pred=exog,
        predict_var=True,
        predict_response=False,
    )
    family = NegativeBinomial(1 / np.asarray(model.get_aux_pars()).flat[0])
    return seconds, log_score(family, link["mu"], np.sqrt(link["var"]), test["z"])


def main() -> None:
    if (data := shared_table("missouri_wrens.csv")) is None:
        return
    data = data.dropna(subset="count")
    # In units of 100 km, since glmmTMB starts from a range of 1.
    data = data.assign(
        z=data["count"], time=data["year"] - 2004, x=0.87 * data.lon, y=1.11 * data.lat
    )
    out = np.random.default_rng(0).permutation(len(data)) % 5 == 0
    train, test, rows = data[~out], data[out], []
    by_pystem(train.head(60), test.head(2), [Field()])  # The first call imports the package.
    for name, peer, parts in [
        ("glmmTMB", by_glmmtmb, [Field("permanent"), Field()]),
        ("GPBoost", by_gpboost, [Field("ar1"), Site("permanent")]),
    ]:
        if (theirs := peer(train, test)) is not None:
            ours = by_pystem(train, test, parts)
            times = [f"{theirs[0]:.1f}", f"{ours[0]:.2f}", f"{theirs[0] / ours[0]:.0f}"]
            rows.append([name, *times, f"{theirs[1]:.3f}", f"{ours[1]:.3f}"])
    print_table(["Peer", "Its seconds", "Ours", "Ratio", "Its log score", "Ours"], rows)


if __name__ == "__main__":
    main()
