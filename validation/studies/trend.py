"""How often the interval of a trend covers, beside smooths of the season and the weather."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import pystem
from benchmarks.timing import print_table
from pystem.parts import Nugget

SITES, MONTHS, TREND = 5, 96, -0.03
YEARS = "I(date.dt.year + date.dt.month / 12)"
FORMULA = f"np.log(no2) ~ {YEARS} + s(date.dt.month, k=6, cyclic=12) + s(temp, k=6)"


def fading(shocks: np.ndarray, persistence: float) -> np.ndarray:
    """A stationary autoregression down the rows, with the variance of the `shocks`."""
    scale = np.r_[1, np.full(len(shocks) - 1, np.sqrt(1 - persistence**2))][:, None]
    return lfilter([1], [1, -persistence], scale * shocks, axis=0)


def network(number: int) -> pd.DataFrame:
    """Eight years in which the weather warms, so that a plain trend would be biased."""
    rng = np.random.default_rng([29, number])
    coords = rng.uniform(0, 100, (SITES, 2))
    root = np.linalg.cholesky(np.exp(-cdist(coords, coords) / 40))
    month, site = np.divmod(np.arange(MONTHS * SITES), SITES)
    season = np.cos(2 * np.pi * month / 12)
    temp = (
        10 - 8 * season + month / 48 + rng.normal(0, 2, MONTHS)[month] + rng.normal(size=len(site))
    )
    error = 0.1 * fading(rng.normal(size=(MONTHS, SITES)) @ root.T, 0.5)
    error += 0.08 * fading(rng.normal(size=(MONTHS, 1)), 0.7) + rng.normal(0, 0.3, SITES)
    level = 3 + TREND * month / 12 + 0.1 * np.exp(season) + 0.002 * (temp - 16) ** 2
    table = pd.DataFrame({"site": site, "x": coords[site, 0], "y": coords[site, 1], "temp": temp})
    table["date"] = pd.date_range("2010-01-01", periods=MONTHS, freq="MS")[month]
    return table.assign(no2=np.exp(level + error.ravel() + rng.normal(0, 0.05, len(site))))


def trial(number: int) -> dict[str, bool]:
    """Whether each model's 95% interval holds the true change for each year."""
    table, covered = network(number), {}
    keys = {"site": "site", "time": "date", "coords": ["x", "y"]}
    for name, parts in {"Default parts": None, "Independent errors": [Nugget()]}.items():
        results = pystem.SpaceTimeModel.from_formula(FORMULA, table, **keys, parts=parts).fit()
        low, high = results.conf_int().iloc[1]
        covered[name] = low < TREND < high
    return covered


def main(count: int = 100) -> None:
    """Print the coverage. Fail if the default's is three standard errors from 95%."""
    with warnings.catch_warnings(action="ignore"):
        shares = pd.DataFrame(map(trial, range(count))).mean()
    error = np.sqrt(0.05 * 0.95 / count)
    print_table(["Model", "Covered"], [[name, f"{share:.0%}"] for name, share in shares.items()])
    print(f"{count} data sets; the Monte Carlo error is {error:.1%}.")
    if abs(shares["Default parts"] - 0.95) > 3 * error:
        sys.exit("The trend's interval does not cover.")


if __name__ == "__main__":
    main()
