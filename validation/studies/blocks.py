"""How near the block solver comes to the exact one, and whether its intervals cover.

Names of tasks on the command line run only those.
"""

import sys
import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist

import pystem
from benchmarks.networks import (
    DEFAULT,
    FIELD_PARTS,
    FORMULA,
    KEYS,
    PERSISTENT_FIELD,
    Network,
    scores,
)
from benchmarks.timing import print_table, shared_table
from pystem.parts import Field, Group, Nugget
from pystem.solvers.blocks.network import Given
from pystem.solvers.blocks.sandwich import sandwich_columns

GROUPED = DEFAULT | {"group_permanent.var": 0.02}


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


def _with_null_covariates(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    noise = rng.normal(size=data["station"].max() + 1)[data["station"]]
    return data.assign(noise=noise, new_make=(data["make"] < 10).astype(float))


def _model_of_slopes(data: pd.DataFrame, truth: dict[str, float]) -> Any:
    parts = pystem.SpaceTimeModel.from_formula(FORMULA, data, **KEYS).parts
    if truth is GROUPED:
        parts["group_permanent"] = Group("make")
    return pystem.SpaceTimeModel.from_formula(
        f"{FORMULA} + noise + new_make", data, **KEYS, parts=parts, solver="blocks"
    )


def coverage(sites: int = 1000, days: int = 30, tries: int = 1000) -> None:
    """Intervals for slopes, with the covariance parameters held at their true values.

    The estimate of β is then one linear map of the data, which is applied to each data set.
    """
    network, rng, rows = Network(sites), np.random.default_rng(2), []
    data = _with_null_covariates(network.table(DEFAULT, days)[0], rng)
    for label, truth in [("Default", DEFAULT), ("With a Group", GROUPED)]:
        model = _model_of_slopes(data, truth)
        fit = model.smooth([truth.get(name, 0.0) for name in model.param_names]).__fit__
        assembly, beta = fit.spec.assembly, fit.parameters.beta
        given = Given(fit.parameters.theta, beta, assembly.gaussian_values)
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


def fitted_coverage(sites: int = 1000, days: int = 100, tries: int = 100) -> None:
    """The same intervals with a `Group`, from a whole fit to each data set."""
    network, covered = Network(sites), []
    for seed in range(tries):
        data = network.table(GROUPED, days, seed=seed)[0]
        data = _with_null_covariates(data, np.random.default_rng([2, seed]))
        results = _model_of_slopes(data, GROUPED).fit(cov_type="average", progress=False)
        limits = results.conf_int().iloc[:4]
        truth = [GROUPED.get(name, 0.0) for name in limits.index]
        covered.append((limits[0] < truth) & (truth < limits[1]))
    counts = pd.DataFrame(covered).sum()
    print_table(["Coefficient", f"Covered, of {tries}"], list(counts.items()))


def fitted_exactly() -> None:
    """As `fitted_coverage`, on so few sites that the blocks are exact."""
    fitted_coverage(sites=60, tries=200)


def sea_surface() -> None:
    """A tenth of the cells of the tropical Pacific are held out."""
    if (table := shared_table("pacific_sst.csv.gz")) is None:
        return
    coords, values = table[["lon", "lat"]].to_numpy(float), table.iloc[:, 2:].to_numpy().T
    hidden = np.random.default_rng(0).permutation(len(coords)) < len(coords) // 10
    given = values[:, ~hidden], np.ones((len(values), (~hidden).sum(), 1))
    models: dict[str, Any] = {"StemModel": pystem.StemModel}
    for name, correlation in [("Exponential", "exponential"), ("Matérn", pystem.Matern(1.5))]:
        for label, anisotropic in [(name, False), (f"{name}, anisotropic", True)]:
            parts = [Field("ar1", correlation=correlation, anisotropic=anisotropic), Nugget()]
            models[label] = partial(pystem.SpaceTimeModel, parts=parts)
    rows = []
    for name, make in models.items():
        start = time.process_time()
        results = make(*given, coords=coords[~hidden]).fit(progress=False)
        seconds = time.process_time() - start
        places = dict(zip(results.__fit__.panel.coord_names, coords[hidden].T, strict=True))
        places |= dict.fromkeys(results.__fit__.panel.exog_names, 1.0)
        found = results.krige(pd.DataFrame(places), kind="observation")
        errors = found["mean"] - values[:, hidden].ravel()
        covered = (errors.abs() < 1.96 * found["mean_se"]).mean()
        figures = f"{results.llf:,.0f}", f"{np.sqrt(np.mean(errors**2)):.4f}", f"{covered:.1%}"
        rows.append([name, f"{seconds:.0f} s", *figures])
    print_table(["Model", "Fit, CPU time", "llf", "Held-out RMSE", "Coverage"], rows)


def persistent_field() -> None:
    """2,000 sites by 100 days, and 400 more that are held out."""
    data, hidden = Network(2400).table(PERSISTENT_FIELD, 100, held_out=400)
    results = pystem.SpaceTimeModel.from_formula(FORMULA, data, **KEYS, parts=FIELD_PARTS).fit()
    means = results.aggregate(
        hidden, over="all", regions="station", kind="observation", draws=200, rng=0
    )
    actual = hidden.groupby("station")["value"].mean().to_numpy()
    covered = (means["mean_ci_lower"] <= actual) & (actual <= means["mean_ci_upper"])
    row = [*scores(results, hidden), f"{covered.mean():.1%}", f"{_best_rmse(data, hidden):.4f}"]
    print_table(["RMSE", "Daily coverage", "Of a station's mean", "RMSE of the true model"], [row])


def _best_rmse(data: pd.DataFrame, hidden: pd.DataFrame) -> float:
    """That of exact kriging at the true parameters, by conjugate gradients on Σ."""
    truth = PERSISTENT_FIELD
    tables = [
        rows.assign(rest=rows["value"] - truth["Intercept"] - truth["altitude"] * rows["altitude"])
        .pivot(index="day", columns="station", values="rest")
        .to_numpy()
        for rows in (data, hidden)
    ]
    ours, theirs = (rows.groupby("station")[["x", "y"]].first() for rows in (data, hidden))
    within, across = (
        truth["field_ar1.var"] * np.exp(-cdist(sites, ours) / truth["field_ar1.range"])
        for sites in (ours, theirs)
    )
    seen = np.isfinite(tables[0])
    in_time = toeplitz(truth["field_ar1.persistence"] ** np.arange(len(seen)))
    (a, left), (b, right) = np.linalg.eigh(in_time), np.linalg.eigh(within)
    spectrum = np.outer(a, b) + truth["nugget.var"]

    def power(exponent: int) -> LinearOperator:
        """The complete table's covariance, or its inverse, between the observed cells."""

        def times(flat: np.ndarray) -> np.ndarray:
            table = np.zeros(seen.shape)
            table[seen] = flat
            return (left @ (left.T @ table @ right * spectrum**exponent) @ right.T)[seen]

        return LinearOperator((seen.sum(),) * 2, times, dtype=float)

    weights = np.zeros(seen.shape)
    weights[seen], failed = cg(power(1), tables[0][seen], M=power(-1), rtol=1e-6)
    assert not failed
    return float(np.sqrt(np.mean((in_time @ weights @ across.T - tables[1]) ** 2)))


TASKS: dict[str, Any] = {
    task.__name__: task
    for task in (accuracy, coverage, fitted_coverage, fitted_exactly, persistent_field, sea_surface)
}


def main() -> None:
    for name in sys.argv[1:] or TASKS:
        TASKS[name]()


if __name__ == "__main__":
    main()
