"""`Stem.Estimation` beside R Stem on the same models, and alone on 500 sites."""

import numpy as np

from benchmarks.timing import best_time, print_table
from pystem.compat import Stem
from pystem.compat import _r_session as r_session
from validation import cases
from validation.random_cases import simulated_data

_TIME_IN_R = """function(arguments, options) {
  suppressMessages(library(Stem))
  inputs <- c(list(do.call(Stem.Model, arguments)), options)
  seconds <- system.time(capture.output(do.call(Stem.Estimation, inputs)))
  seconds[["elapsed"]]
}"""
_ROUNDS, _FITS_PER_ROUND = 3, 5


def main():
    obstacle = r_session.why_unavailable("Stem 1")
    if obstacle:
        print(f"R is not timed: {obstacle}.\n")
    models = {"German PM10": cases.read_cases(cases.RECORDED)["german_p1"]}
    if shared := cases.shared_folder():
        reference = cases.read_cases(shared / "reference")
        models["Help example"] = reference["help_example"]
        models["Help data, p = 3"] = reference["p3_diagonal"]
    else:
        print("PYSTEM_SHARED is not set, so R's help example is left out.\n")
    rows = [_row(name, case, with_r=not obstacle) for name, case in models.items()]
    rows.append(_row("Simulated", _large_case(models["German PM10"]), with_r=False, fits=1))
    header = ["Model", "Sites x times", "Iterations", "R Stem", "pystem.compat", "Ratio"]
    print_table(header, rows)


def _row(name, case, with_r, fits=_FITS_PER_ROUND):
    """The best of several rounds, which alternate so that both sides meet the same load."""
    arguments = cases.model_arguments(case)
    model, ours, theirs = Stem.Model(arguments), np.inf, np.inf
    for _ in range(_ROUNDS):
        if with_r:
            theirs = min(theirs, r_session.call(_TIME_IN_R, arguments, case["options"]))
        seconds, fit = best_time(lambda: Stem.Estimation(model, **case["options"]), fits)
        ours = min(ours, seconds)
    return [
        name,
        f"{model.data.d} x {model.data.n}",
        str(fit.estimates.convergence_par.iterEM),
        f"{theirs:.2f} s" if with_r else "",
        f"{ours:.3f} s",
        f"{theirs / ours:.0f}" if with_r else "",
    ]


def _large_case(small, sites=500, times=365):
    loadings = np.ones((sites, 1))
    data = simulated_data(np.random.default_rng(0), times, loadings, small["phi"]["beta"])
    phi = {**small["phi"], "theta": 0.01}
    return {"data": data, "K": loadings, "p": 1, "phi": phi, "options": {}}


if __name__ == "__main__":
    main()
