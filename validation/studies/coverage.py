"""How often 95% intervals hold the truth: in simulated data, and at German stations left out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import pystem
from benchmarks.timing import print_table
from pystem.parallel.executors import Executor
from validation.paper_design import SITES, Design

DATA_SETS = 1000
_NEW_PLACES, _MISSING = 4, 0.1
# Simulation costs as much as the rest of a trial, and its four places give four intervals each.
_SIMULATED_SETS, _DRAWS = 250, 200


@dataclass(frozen=True)
class Trial:
    """One simulated data set: the share of its intervals of each kind that hold the truth."""

    design: Design

    def __call__(self, number: int) -> dict[str, float]:
        rng, truth = np.random.default_rng([2, number]), self.design.truth
        table = self.design.draw(rng)
        is_new = table["site"] >= SITES
        seen = table[~is_new]
        results = self.design.fit(seen[rng.random(len(seen)) > _MISSING])
        limits, new = results.conf_int(), table[is_new].reset_index(drop=True)
        held = {
            f"`{name}`": float(limits.loc[name, 0] <= value <= limits.loc[name, 1])
            for name, value in truth.items()
            if not name.startswith("initial_mean")
        }
        held |= {
            "Kriging: signal": _share(new["signal"], results.krige(new)),
            "Kriging: observation": _share(new["z"], results.krige(new, kind="observation")),
        }
        if number < _SIMULATED_SETS:
            yearly = results.simulate_conditional(new, _DRAWS, scale="exp", rng=rng).time_mean()
            actual = np.exp(new["signal"]).groupby(new["site"]).mean()
            held["Conditional simulation: yearly mean"] = _share(actual, yearly)
        return held | {"Fits that converged": float(results.mle_retvals["converged"])}


def _share(truth: pd.Series, table: pd.DataFrame) -> float:
    values = truth.to_numpy()
    return float(np.mean((table["mean_ci_lower"] <= values) & (values <= table["mean_ci_upper"])))


def paper_trial() -> Trial:
    """The paper's design at p = 4, with places between its sites."""
    rng = np.random.default_rng(4)
    design = Design.of_order(4, rng)
    return Trial(design.with_midpoints(rng.permutation(SITES)[: 2 * _NEW_PLACES].reshape(-1, 2)))


def print_coverage(trials: dict[int, dict[str, float]]) -> None:
    """An interval that does not exist counts as a miss."""
    shares = pd.DataFrame([trials[number] for number in sorted(trials)])
    rows = [
        [name, f"{column.mean():.1%}", f"{column.sem():.2%}", f"{column.count():,}"]
        for name, column in shares.items()
    ]
    print_table(["Interval", "Coverage", "Monte Carlo error", "Data sets"], rows)


def german() -> None:
    """Each station predicted by a fit to the other 68, in µg/m³."""
    model = pystem.StemModel.from_formula(
        "np.log1p(pm10) ~ altitude_m",
        pystem.datasets.german_pm10(),
        site="station",
        time="date",
        coords=["x_km", "y_km"],
    )
    validation = model.fit().cross_validate("site", "all", scale="original", n_jobs=-1)
    scores, folds = validation.scores, validation.by_fold
    figures = [f"{scores[name]:.3f}" for name in ("rmse", "mae", "bias", "crps")]
    converged = f"{folds['converged'].sum()} of {len(folds)}"
    print_table(
        ["RMSE", "MAE", "Bias", "CRPS", "Coverage", "Fits that converged"],
        [[*figures, f"{scores['coverage']:.1%}", converged]],
    )


def main() -> None:
    german()
    trials: dict[int, dict[str, float]] = {}
    Executor(-1).run(paper_trial(), range(DATA_SETS), trials.__setitem__, "Data sets")
    print_coverage(trials)


if __name__ == "__main__":
    main()
