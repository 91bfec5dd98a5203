"""Run a case in R Stem, and compare `pystem.compat` with R's results."""

from pathlib import Path

import numpy as np

from pystem.compat import Stem, set_seed
from pystem.compat import _r_session as r_session
from pystem.compat._comparison import COUNTS, compare_estimates, relative_difference
from pystem.errors import InputError
from validation.cases import COV_SPAT, model_arguments
from validation.report import Difference

_R_SOURCE = Path(__file__).with_name("run_stem.R")


def run_in_r(case):
    """The case with fresh results from R Stem, and the versions that made them."""
    inputs = {name: value for name, value in case.items() if name != "data"}
    results = r_session.call(_R_SOURCE.read_text(), model_arguments(case), inputs)
    return {**case, **results, "versions": r_session.versions("Stem")}


def fit_in_python(case):
    """The case's fitted `Stem.Model`."""
    return Stem.Estimation(Stem.Model(model_arguments(case)), **case["options"], **_spatial(case))


def compare(name, case):
    """The `Difference` of each result in a case that holds R's."""
    fit = fit_in_python(case)
    found = compare_estimates(fit.estimates, case["estimates"]).set_index("quantity")
    found = found["relative_difference"]
    same_order = list(fit.estimates.phi_hat) == list(case["estimates"]["phi.hat"])
    sizes = {
        "iterations": found[list(COUNTS)].max(),
        "estimates": found.drop([*COUNTS, "loglik", "y.smoothed"]).max() if same_order else np.inf,
        "loglik": found["loglik"],
        "states": found["y.smoothed"],
    }
    for part, measure in [("kriging", _krige), ("simulation", _simulate), ("bootstrap", _resample)]:
        if part in case:
            try:
                sizes[part] = measure(fit, case)
            except InputError:  # No choice of signs gives R's first row.
                sizes[part] = np.inf
    return [Difference(name, quantity, size) for quantity, size in sizes.items()]


def _spatial(case):
    return {"cov.spat": COV_SPAT[case["cov.spat"]]} if "cov.spat" in case else {}


def _phi_difference(ours, theirs):
    return max(relative_difference(ours[name], theirs[name], entrywise=True) for name in theirs)


def _krige(fit, case):
    inputs = dict(case["kriging"])
    z, se = inputs.pop("z"), inputs.pop("se.pred")
    new = Stem.Kriging(fit, **inputs, **_spatial(case)).data_newlocations
    return max(relative_difference(new.z[:, 0], z), relative_difference(new.se_pred, se))


def _simulate(fit, case):
    z = case["simulation"]["z"]
    set_seed(case["simulation"]["seed"])
    return relative_difference(Stem.Simulation(fit, first_row=z[0]), z)


def _resample(fit, case):
    replicates = case["bootstrap"]["replicates"]
    set_seed(case["bootstrap"]["seed"])
    boot = Stem.Bootstrap(fit, case["bootstrap"]["B"], first_row=replicates[0]["z_first_row"])
    return max(
        max(
            relative_difference(ours.data.z[0], theirs["z_first_row"]),
            _phi_difference(ours.estimates.phi_hat, theirs["phi.hat"]),
            relative_difference(ours.estimates.loglik, theirs["loglik"]),
            relative_difference(ours.estimates.convergence_par.iterEM, theirs["iterEM"]),
        )
        for ours, theirs in zip(boot.boot_output, replicates, strict=True)
    )
