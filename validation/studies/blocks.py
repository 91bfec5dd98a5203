"""How near the block solver comes to the exact one, and whether its intervals cover.

Names of tasks on the command line run only those.
"""

import sys
from typing import Any

import numpy as np

import pystem
from benchmarks.networks import DEFAULT, FORMULA, KEYS, Network, scores
from benchmarks.timing import print_table, shared_table
from pystem.parts import Group
from pystem.solvers.blocks.network import Given
from pystem.solvers.blocks.sandwich import sandwich_columns


def accuracy() -> None:
    """300 sites by 365 days. The exact estimates are one Newton step from the blocks'."""
    data, hidden = Network(340).table(DEFAULT, 365, held_out=40)
    ours, exact = (
        pystem.SpaceTimeModel.from_formula(FORMULA, data, **KEYS, solver=solver)
        for solver in ("blocks", "kalman")
    )
    blocks = ours.fit(n_jobs=1)
    there = exact.smooth(blocks.params)
    posterior, errors = there.__fit__.posterior, there.bse
    score = np.concatenate([posterior.beta_score, posterior.score])
    gaps = -there.cov_params() @ score / errors
    rows = [
        [name, f"{value:.4g}", f"{gaps[name]:.2f}", f"{blocks.bse[name] / errors[name]:.2f}"]
        for name, value in blocks.params.items()
    ]
    print_table(["Parameter", "Estimate", "Less exact, in errors", "Error over exact"], rows)
    rows = [
        [name, f"{results.llf:.1f}", *scores(results, hidden)]
        for name, results in [("Blocks", blocks), ("Exact", there)]
    ]
    print_table(["Solver", "llf", "Held-out RMSE", "Daily coverage"], rows)


def coverage(sites: int = 1000, days: int = 60, tries: int = 2000) -> None:
    """Intervals for slopes, with the covariance parameters held at their true values.

    The estimate of β is then one linear map of the data, which is applied to each data set.
    """
    network, rng, rows = Network(sites), np.random.default_rng(2), []
    data = network.table(DEFAULT, days)[0]
    data["noise"] = rng.normal(size=sites)[data["station"]]
    data["new_make"] = (data["make"] < 10).astype(float)
    formula = f"{FORMULA} + noise + new_make"
    default = pystem.SpaceTimeModel.from_formula(FORMULA, data, **KEYS).parts
    grouped = {"group_permanent": Group("make")}, {"group_permanent.var": 0.02}
    for label, parts, more in [("Default", {}, {}), ("With a Group", *grouped)]:
        truth = DEFAULT | more
        model = pystem.SpaceTimeModel.from_formula(
            formula, data, **KEYS, parts=default | parts, solver="blocks"
        )
        fit = model.smooth([truth.get(name, 0.0) for name in model.param_names]).__fit__
        assembly, beta = fit.spec.assembly, fit.parameters.beta
        given = Given(fit.parameters.theta, beta, assembly.values)
        solved = assembly.solver.run(given, spread=(sandwich_columns,))["columns"][..., : len(beta)]
        curvature = np.linalg.inv(np.tensordot(solved, np.nan_to_num(model.exog), ([0, 1], [0, 1])))
        draws = (network.draw(truth, days, 100, rng) for _ in range(tries // 100))
        misses = np.hstack([curvature @ np.tensordot(solved, y, ([0, 1], [0, 1])) for y in draws])
        misses -= beta[:, None]
        covs = fit.posterior.beta_cov(np.ones(len(beta), bool)), curvature
        for j, name in enumerate(model.param_names[: len(beta)]):
            covered = [np.mean(np.abs(misses[j]) < 1.96 * np.sqrt(cov[j, j])) for cov in covs]
            rows.append([label, name, *(f"{share:.1%}" for share in covered)])
    print_table(["Parts", "Coefficient", "Covered", "Covered by the curvature's errors"], rows)


def sea_surface() -> None:
    """A tenth of the cells of the tropical Pacific are held out."""
    if (table := shared_table("pacific_sst.csv.gz")) is None:
        return
    print(table.head())


TASKS: dict[str, Any] = {task.__name__: task for task in (accuracy, coverage, sea_surface)}


def main() -> None:
    for name in sys.argv[1:] or TASKS:
        TASKS[name]()


if __name__ == "__main__":
    main()
