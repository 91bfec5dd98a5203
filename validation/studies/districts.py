"""Forecasts of weekly influenza in 140 districts: a graph, a field on the centroids, and `hhh4`.

Each model is fitted to the 52 weeks of 2007. With those parameters it then forecasts each of the
first 16 weeks of 2008 from all the weeks before it. It needs PYSTEM_SHARED, and R's surveillance.
"""

import os
import re
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pystem
from benchmarks.timing import print_table
from pystem.parts import Common, Field, Graph

FIRST, LAST, AHEAD = 313, 364, 16
SEASON = "np.sin(2 * np.pi * week / 52) + np.cos(2 * np.pi * week / 52)"
FORMULA = f"cases ~ {SEASON} + offset(np.log(pop_frac))"
HHH4 = f"""
suppressMessages(library(surveillance)); data(fluBYBW)
flu <- fluBYBW[{FIRST - 1}:{LAST + AHEAD}, ]; fitted <- {LAST - FIRST + 2}
for (level in c("1", "-1 + ri(corr = 'all')")) {{
  start <- proc.time()[[1]]; f <- as.formula(paste("~", level))
  fit <- hhh4(flu, list(
    end = list(f = addSeason2formula(f, period = 52), offset = population(flu)),
    ar = list(f = ~1), ne = list(f = f, weights = neighbourhood(flu) == 1, normalize = TRUE),
    family = "NegBin1", subset = 2:fitted))
  seconds <- proc.time()[[1]] - start; later <- fitted + 1:{AHEAD}
  size <- 1 / coef(fit, reparamPsi = TRUE)[["overdisp"]]
  means <- predict(fit, newSubset = later)
  score <- -mean(dnbinom(observed(flu)[later, ], size, mu = means, log = TRUE))
  cat("score", score, seconds, "\\n")
}}
"""


def scored(table: pd.DataFrame, parts: list, coords: list[str] | None) -> tuple[float, float]:
    """The mean negative log-probability of the later counts, and the CPU seconds of the fit."""
    keys = {"site": "district", "time": "week", "coords": coords, "family": "negative_binomial"}
    early, whole = (
        pystem.SpaceTimeModel.from_formula(FORMULA, rows, **keys, parts=parts)
        for rows in (table[table["week"] <= LAST], table)
    )
    start = time.process_time()
    params = early.fit(cov_type="none").params
    seconds = time.process_time() - start
    with whole.fix_params(params.to_dict()):
        held = whole.smooth(params, includes_fixed=True, cov_type="none")
    found = held.cross_validate("future", AHEAD, horizon=1, refit=False)
    return found.scores["log_score"], seconds


def main() -> None:
    """Print each model's log score; the lower, the better."""
    folder = Path(os.environ["PYSTEM_SHARED"], "data")
    table = pd.read_csv(folder / "german_flu.csv.gz")
    table = table[table["week"].between(FIRST, LAST + AHEAD)]
    borders = pd.read_csv(folder / "german_flu_adjacency.csv.gz")
    graphs = [Graph(borders, "ar1"), Common("ar1"), Graph(borders)]
    fields = [Field("ar1"), Common("ar1"), Field("permanent")]
    rows = {"Graph": scored(table, graphs, None), "Field": scored(table, fields, ["x", "y"])}
    printed = subprocess.run(["Rscript", "-e", HHH4], check=True, capture_output=True, text=True)
    theirs = np.array(re.findall(r"^score (\S+) (\S+)", printed.stdout, re.MULTILINE), float)
    rows |= dict(zip(["`hhh4`", "`hhh4` with random effects"], theirs, strict=True))
    lines = [[name, f"{score:.3f}", f"{seconds:.0f}"] for name, (score, seconds) in rows.items()]
    print_table(["Model", "Log score", "Fit (CPU s)"], lines)


if __name__ == "__main__":
    main()
