"""How often the likelihood-ratio and Wald tests reject a true hypothesis at the 5% level."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pystem
from benchmarks.timing import print_table
from pystem.parts import Field, Nugget

SITES, TIMES, RANGE, PERSISTENCE = 12, 60, 40.0, 0.6


def trial(number: int) -> dict[str, float]:
    """The p-values from one simulated network, in which a factor of three levels has no effect."""
    rng = np.random.default_rng([21, number])
    coords = rng.uniform(0, 100, (SITES, 2))
    root = np.linalg.cholesky(np.exp(-cdist(coords, coords) / RANGE))
    field = rng.normal(size=(TIMES, SITES)) @ root.T
    for t in range(1, TIMES):
        field[t] = PERSISTENCE * field[t - 1] + np.sqrt(1 - PERSISTENCE**2) * field[t]
    time, site = np.divmod(np.arange(field.size), SITES)
    table = pd.DataFrame({"time": time, "site": site, "x": coords[site, 0], "y": coords[site, 1]})
    table["z"] = field.ravel() + rng.normal(0, 0.5, field.size)
    table["kind"] = rng.choice(["a", "b", "c"], field.size)
    keys = {"site": "site", "time": "time", "coords": ["x", "y"]}
    parts = {"weather": Field("ar1"), "noise": Nugget()}
    full, small = (
        pystem.SpaceTimeModel.from_formula(formula, table, **keys, parts=parts).fit()
        for formula in ("z ~ C(kind)", "z ~ 1")
    )
    held = full.model.fit_constrained({"weather.range": RANGE}, full.params)
    return {
        "A factor, by `compare_lr_test`": full.compare_lr_test(small)[1],
        "A factor, by `wald_test_terms`": full.wald_test_terms().table.pvalue["C(kind)"],
        "The range, by `compare_lr_test`": full.compare_lr_test(held)[1],
        "The range, by `t_test`": float(full.t_test({"weather.range": RANGE}).pvalue),
        "The persistence, by `f_test`": full.f_test({"weather.persistence": PERSISTENCE}).pvalue,
    }


def main(count: int = 200) -> None:
    """Print each test's level. Fail if a recommended one is three standard errors from 5%."""
    with warnings.catch_warnings(action="ignore"):
        levels = (pd.DataFrame(map(trial, range(count))) < 0.05).mean()
    error = np.sqrt(0.05 * 0.95 / count)
    print_table(["Test", "Rejected"], [[name, f"{level:.1%}"] for name, level in levels.items()])
    print(f"{count} data sets; the Monte Carlo error is {error:.1%}.")
    # The manual warns that a Wald test of a range rejects too often.
    levels = levels.drop("The range, by `t_test`")
    if (abs(levels - 0.05) > 3 * error).any():
        sys.exit("A test does not hold its level.")


if __name__ == "__main__":
    main()
