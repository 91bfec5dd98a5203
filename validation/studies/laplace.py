"""Bias and coverage of the Laplace estimates, on counts simulated without the package.

Names of settings on the command line run only those.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import pystem
from benchmarks.timing import print_table
from pystem.parallel.executors import Executor

SITES, TIMES, NEW_PLACES = 20, 40, 5
SLOPE, PERSISTENCE, RANGE = 0.3, 0.7, 30.0
NAMES = ("Intercept", "wind", "persistence", "innovation_var", "range")


@dataclass(frozen=True)
class Setting:
    """Poisson counts with this `mean`, or single trials; `variance` is the stationary field's."""

    label: str
    data_sets: int
    mean: float | None
    variance: float = 0.5

    @property
    def truth(self) -> pd.Series:
        level = 0.0 if self.mean is None else np.log(self.mean) - (self.variance + SLOPE**2) / 2
        innovation_var = self.variance * (1 - PERSISTENCE**2)
        return pd.Series([level, SLOPE, PERSISTENCE, innovation_var, RANGE], NAMES)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        count = SITES + NEW_PLACES
        coords, wind = rng.uniform(0, 100, (count, 2)), rng.normal(size=(TIMES, count))
        root = np.linalg.cholesky(self.variance * np.exp(-cdist(coords, coords) / RANGE))
        field = rng.normal(size=(TIMES, count)) @ root.T
        for t in range(1, TIMES):
            field[t] = PERSISTENCE * field[t - 1] + np.sqrt(1 - PERSISTENCE**2) * field[t]
        link = (self.truth["Intercept"] + SLOPE * wind + field).ravel()
        counts = rng.binomial(1, expit(link)) if self.mean is None else rng.poisson(np.exp(link))
        time, site = np.divmod(np.arange(link.size), count)
        table = pd.DataFrame(coords[site], columns=["x", "y"])
        return table.assign(site=site, time=time, wind=wind.ravel(), link=link, z=counts)

    def __call__(self, number: int) -> pd.Series:
        """One data set's estimates, and which intervals hold the truth. A missing one does not."""
        table = self.draw(np.random.default_rng([7, number]))
        seen, new = table[table["site"] < SITES], table[table["site"] >= SITES]
        family = "binomial" if self.mean is None else "poisson"
        model = pystem.FieldModel.from_formula(
            "z ~ wind", seen, site="site", time="time", coords=["x", "y"], family=family
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            results = model.fit(progress=False)
            limits, kriged = results.conf_int(), results.krige(new)
        held = self.truth.between(limits[0], limits[1]).astype(float)
        held["kriging"] = new["link"].between(*kriged.filter(like="_ci_").to_numpy().T).mean()
        held["converged"] = float(results.mle_retvals["converged"])
        held["warned"] = float(any("Laplace" in str(each.message) for each in caught))
        return pd.concat({"estimate": results.params, "held": held})


SETTINGS = {
    "100": Setting("Poisson, mean 100", 200, 100),
    "2": Setting("Poisson, mean 2", 200, 2),
    "0.5": Setting("Poisson, mean 0.5", 100, 0.5),
    "0.1": Setting("Poisson, mean 0.1", 40, 0.1),
    "rough": Setting("Poisson, mean 0.5, field variance 2", 60, 0.5, 2.0),
    "binary": Setting("Binary, field variance 2", 60, None, 2.0),
}


def bias(estimates: pd.Series, truth: float) -> str:
    """With its Monte Carlo error. For the skewed variances and ranges, that of the median."""
    if estimates.name in ("innovation_var", "range"):
        spread = 0.5 / np.sqrt(len(estimates))
        low, median, high = (estimates / truth - 1).quantile([0.5 - spread, 0.5, 0.5 + spread])
        return f"{median:+.0%} ± {(high - low) / 2:.0%}"
    return f"{estimates.mean() - truth:+.3f} ± {estimates.sem():.3f}"


def main(keys: list[str]) -> None:
    biases, coverages = [], []
    for setting in map(SETTINGS.__getitem__, keys or SETTINGS):
        trials: dict[int, pd.Series] = {}
        Executor(-1).run(setting, range(setting.data_sets), trials.__setitem__, setting.label)
        table = pd.DataFrame(trials.values())
        estimates, truth = table["estimate"], setting.truth
        figures = [bias(estimates[name], truth[name]) for name in NAMES]
        biases.append([setting.label, setting.data_sets, *figures])
        coverages.append([setting.label, *(f"{share:.1%}" for share in table["held"].mean())])
    headers = [f"`{name}`" for name in NAMES]
    print_table(["Bias", "Data sets", *headers], biases)
    print_table(["Coverage", *headers, "Kriged link", "Converged", "Warned"], coverages)


if __name__ == "__main__":
    main(sys.argv[1:])
