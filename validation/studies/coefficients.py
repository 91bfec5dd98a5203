"""Whether the coefficients' intervals cover with every parameter estimated, and what priors do.

Names of tasks on the command line run only those.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pystem
from benchmarks.networks import DEFAULT, FORMULA, KEYS, Network
from benchmarks.timing import print_table
from pystem.families.counts import Binomial
from pystem.parts import Common, Field, Nugget, Site
from validation.studies import families

DAYS = 20
PARTS = [Field("ar1"), Common("ar1"), Common("ar1", by="center(altitude)"), Site("ar1")]
PARTS += [Field("permanent"), Site("permanent"), Nugget()]


def _covered(sites: int, seed: int) -> dict[str, pd.Series]:
    """For a new network and new data, whether each kind of 95% interval covers each coefficient."""
    data = Network(sites, seed).table(DEFAULT, DAYS, seed=seed)[0]
    data = data.assign(
        smooth=np.sin(data["x"] / 200) * np.cos(data["y"] / 150),
        random=np.random.default_rng([2, seed]).normal(size=sites)[data["station"]],
        trend=data["x"] / 1000 - 0.5,
    )
    formula = f"{FORMULA} + smooth + random + trend"
    model = pystem.SpaceTimeModel.from_formula(formula, data, **KEYS, parts=PARTS)
    results = model.fit(tol=0.01, progress=False)
    covered = {}
    for each in (results, model.smooth(results.params, cov_type="average")):
        limits = each.conf_int().iloc[:5]
        truth = [DEFAULT.get(name, 0.0) for name in limits.index]
        covered[each.cov_type] = (limits[0] < truth) & (truth < limits[1])
    return covered


def coverage(tries: int = 400) -> None:
    """The default parts, at about their German estimates. The three further slopes are 0."""
    for sites in (20, 60):
        found = [_covered(sites, seed) for seed in range(tries)]
        shares = {kind: pd.DataFrame([each[kind] for each in found]).mean() for kind in found[0]}
        rows = [[sites, kind, *(f"{share:.1%}" for share in own)] for kind, own in shares.items()]
        print_table(["Sites", "cov_type", *shares["average"].index], rows)


def binary(tries: int = 200) -> None:
    """The data sets of 0 and 1 in the families' `coverage`, fitted with weak priors."""
    converged = covered = 0
    for seed in range(tries):
        results = pystem.SpaceTimeModel.from_formula(
            "z ~ wind",
            families.simulated(Binomial(), 0.0, 12, 20, seed),
            **families.KEYS,
            family="binomial",
            parts=[Field("ar1")],
        ).fit(priors="weak", progress=False)
        low, high = results.conf_int().loc["wind"]
        converged += results.mle_retvals["converged"]
        covered += low < families.SLOPE < high
    print_table([f"Converged, of {tries}", "Coverage"], [[converged, f"{covered / tries:.1%}"]])


def german() -> None:
    """How far weak priors and REML move the estimates of a large fit, in standard errors."""
    model = pystem.SpaceTimeModel.from_formula(
        "np.log1p(pm10) ~ altitude_m",
        pystem.datasets.german_pm10(),
        site="station",
        time="date",
        coords=["x_km", "y_km"],
    )
    plain = model.fit(progress=False)
    others = model.fit(priors="weak", progress=False), model.fit(reml=True, progress=False)
    moves = [(each.params - plain.params) / plain.bse for each in others]
    rows = [[name, *(f"{each[name]:.2f}" for each in moves)] for name in plain.params.index]
    print_table(["Parameter", "Weak priors", "REML"], rows)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (coverage, binary, german)}
    with warnings.catch_warnings(action="ignore"):
        for name in sys.argv[1:] or tasks:
            tasks[name]()
