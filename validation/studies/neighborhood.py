"""The examples of Dewar and Kadirkamanathan, and the detection of their neighbourhoods."""

import sys
import warnings

import numpy as np
from statsmodels.tsa.api import VAR

import pystem
from benchmarks.timing import print_table
from pystem._arrays import Array

STATE_VAR, OBS_VAR, THRESHOLD = 0.8, 0.2, 1e-10
FOUR_STATES = np.array([[1.3, 0, -0.8, 0.9], [0, 1.2, 0, -0.5]])
TABLE_IV = {
    "best": [1.29, -0.78, 0.93, 1.30, -0.54],
    "median": [1.31, -0.81, 0.91, 1.27, -0.59],
    "worst": [1.33, -0.83, 0.91, 1.31, -0.57],
}
# A stand-in. The mask is the paper's and the sizes are Table VI's, read row by row; but our copy of
# that table has lost some signs, which are taken from the estimates beside them.
EIGHT_STATES = np.array(
    [
        [0.5, 0, 0.65, 0, -0.3, 0, 0, 0.4],
        [0.3, 0.2, 0, -0.3, -0.6, 0, 0.4, 0],
        [0, 0, 0.1, -0.25, 0.5, 0, 0, 0],
        [0, 0.2, 0, -0.4, -0.35, -0.5, 0.25, 0.2],
    ]
)
# A stand-in of the paper's size: 4 sites on a line, 3 lags, 14 links, one shape of neighbourhood.
TWELVE_STATES = np.hstack(
    [
        np.diag([0.6, 0.45, 0.4, 0.5]) + np.diag([0.4, 0.32, 0.38], -1),
        np.diag([0.2, -0.2, 0.1], 1),
        np.diag([-0.4, 0.1, -0.3, 0.2]),
    ]
)


def simulate(transition: Array, times: int, rng: np.random.Generator) -> Array:
    """The paper's equations 1 and 3, from a standard normal state."""
    sites, order = transition.shape
    state, data = rng.standard_normal(order), np.empty((times, sites))
    for t in range(times):
        current = transition @ state + np.sqrt(STATE_VAR) * rng.standard_normal(sites)
        state = np.concatenate([current, state[:-sites]])
        data[t] = current + np.sqrt(OBS_VAR) * rng.standard_normal(sites)
    return data


def as_in_paper(data: Array, transition: Array) -> "pystem.NeighborhoodModel":
    return pystem.NeighborhoodModel(
        data, mask=transition != 0, state_cov=STATE_VAR, obs_cov=OBS_VAR, initial_cov=1.0
    )


def eigenvalue(transition: Array) -> float:
    return float(np.linalg.norm(transition, 2) ** 2)


def rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def unguarded_iterations(model: "pystem.NeighborhoodModel") -> int:
    """Table III to the letter. `fit` also stops once rounding hides the likelihood's gain."""
    spec = model.__specification__
    layout = spec.layout
    parameters, free = layout.unflatten(model.start_params), layout.masks(layout.free({}))
    for iteration in range(1, 500):
        before = parameters
        moved = spec.likelihood.m_step(
            before, spec.likelihood.condition(before), free, profile=False
        )
        # An M-step also proposes values for what is known, and the layout leaves those out.
        parameters = layout.unflatten(layout.flatten(moved))
        if abs(eigenvalue(parameters.transition) - eigenvalue(before.transition)) < THRESHOLD:
            return iteration
    raise RuntimeError("EM did not settle.")


def four_states(rng: np.random.Generator) -> None:
    mask, truth = FOUR_STATES != 0, FOUR_STATES[FOUR_STATES != 0]
    models = [as_in_paper(simulate(FOUR_STATES, 500, rng), FOUR_STATES) for _ in range(10)]
    fits = [model.fit(method="plain_em", eigenvalue_tol=THRESHOLD) for model in models]
    found = [fit.parameters.transition for fit in fits]
    found.sort(key=lambda estimate: abs(eigenvalue(estimate) - eigenvalue(FOUR_STATES)))
    ours = {"best": found[0][mask], "median": found[5][mask], "worst": found[-1][mask]}
    runs = {f"{who}, {case}": np.array(table[case]) for who, table in
            (("pystem", ours), ("Table IV", TABLE_IV)) for case in table}  # fmt: skip
    print("Four states, T = 500, ten draws, ranked by the error in the eigenvalue of A'A\n")
    print_table(
        ["Run", *(f"{value:g}" for value in truth), "RMS error"],
        [
            [name, *(f"{v:.2f}" for v in run), f"{rms(run - truth):.3f}"]
            for name, run in runs.items()
        ],
    )
    print(f"RMS error over all ten: {rms(np.array([run[mask] - truth for run in found])):.3f}\n")
    counts = {
        "The paper": [26],
        "Table III to the letter": [unguarded_iterations(model) for model in models],
        '`method="plain_em", eigenvalue_tol=1e-10`': [f.mle_retvals["iterations"] for f in fits],
        "`fit()`": [model.fit().mle_retvals["iterations"] for model in models],
    }
    print_table(["EM", "Mean iterations"], [[k, f"{np.mean(v):.1f}"] for k, v in counts.items()])


def beside_var(rng: np.random.Generator, draws: int = 10) -> None:
    rows = []
    for name, transition in (("Eight states", EIGHT_STATES), ("Twelve states", TWELVE_STATES)):
        mask, errors = transition != 0, []
        for _ in range(draws):
            data = simulate(transition, 500, rng)
            model = as_in_paper(data, transition)
            estimates = (
                model.fit().parameters.transition,
                pystem.NeighborhoodModel(data, mask=mask).fit().parameters.transition,
                np.hstack(VAR(data).fit(model.lags, trend="n").coefs),
            )
            errors.append([rms((estimate - transition)[mask]) for estimate in estimates])
        table = np.array(errors)
        wins = (table[:, :2] < table[:, 2:]).sum(axis=0)
        cells = [f"{rms(table[:, i]):.3f} ({wins[i]} of {draws})" for i in range(2)]
        rows.append([f"{name} (stand-in)", *cells, f"{rms(table[:, 2]):.3f}"])
    print("RMS error of the true links, T = 500, and the draws in which the VAR was beaten\n")
    print_table(["Example", "Variances known", "Variances estimated", "Least-squares VAR"], rows)


def detection(rng: np.random.Generator) -> None:
    rows = []
    for name, transition, lags, draws in (
        ("Four states", FOUR_STATES, 2, 50),
        ("Four states, a lag too many", FOUR_STATES, 3, 20),
        ("Eight states (stand-in)", EIGHT_STATES, 2, 10),
    ):
        sites = len(transition)
        truth = np.pad(transition != 0, ((0, 0), (0, sites * lags - transition.shape[1])))
        searched, tested = [], []
        for _ in range(draws):
            data = simulate(transition, 2000, rng)
            model = pystem.NeighborhoodModel(data, mask=np.ones(truth.shape, bool))
            searched.append(model.search(progress=False).mask)
            z = VAR(data).fit(lags, trend="n").tvalues.T
            tested.append(z**2 > np.log(data.size))
        for method, found in (("`search()`", np.array(searched)), ("VAR", np.array(tested))):
            exact = (found == truth).all(axis=(1, 2)).sum()
            false = f"{(found & ~truth).sum()} of {draws * (~truth).sum()}"
            missed = f"{(truth & ~found).sum()} of {draws * truth.sum()}"
            rows.append([name, method, f"{exact} of {draws}", false, missed])
    print("Detection, T = 2,000. The VAR keeps the links whose squared z exceeds BIC's penalty\n")
    print_table(["Example", "Method", "True mask", "False links", "Missed links"], rows)


def coverage(rng: np.random.Generator, draws: int = 100) -> None:
    mask, covered = FOUR_STATES != 0, {"oim": [], "average": []}
    for _ in range(draws):
        data = simulate(FOUR_STATES, 500, rng)
        data[rng.random(data.shape) < 0.1] = np.nan
        model = pystem.NeighborhoodModel(data, mask=mask)
        params = model.fit(return_params=True, progress=False)
        for cov_type, flags in covered.items():
            links = model.smooth(params, cov_type=cov_type).links()
            truth = FOUR_STATES.T[mask.T]
            flags.extend((links.ci_lower < truth) & (truth < links.ci_upper))
    print(f"Four states, T = 500, a tenth missing, {draws} draws\n")
    print_table(
        ["cov_type", "Links within their 95% interval"],
        [[name, f"{np.mean(flags):.1%}"] for name, flags in covered.items()],
    )


def main() -> None:
    warnings.simplefilter("always")
    parts = (four_states, beside_var, detection, coverage)
    for part, rng in zip(parts, np.random.default_rng(0).spawn(len(parts)), strict=True):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(rng)


if __name__ == "__main__":
    main()
