"""Stem 2.0's fits and predictions against ours. It runs wherever that version is installed."""

import numpy as np

from pystem.compat import STEM_Complete, STEM_Fit, STEM_Kriging, STEM_Model, STEM_Signal, verify
from pystem.compat import _r_session as r_session
from pystem.compat._comparison import relative_difference
from validation import cases
from validation.report import Difference

PACKAGES = ("Stem 2",)

_CONTROL = {"em_tol_par": 1e-7, "em_tol_loglik": 1e-8, "em_stop": "all", "em_maxit": 5000}
_PHI = {"beta": [3, -0.8], "sigma2eps": 0.05, "sigma2omega": 0.2, "theta": 0.003}
_PHI |= {"G": 0.7, "Sigmaeta": 0.1, "m0": 0, "C0": 1}
_RUN = """function(arguments, control, distance, new) {
  suppressMessages(library(Stem))
  arguments$z[is.na(arguments$z)] <- NA
  fit <- STEM_Fit(do.call(STEM_Model, arguments), distance = distance, control = control)
  kriged <- do.call(STEM_Kriging, c(list(fit), new, distance = distance))$data.newlocations
  list(estimates = fit$estimates, signal = STEM_Signal(fit), z = as.vector(kriged$z),
       se = as.vector(kriged$se.pred), complete = STEM_Complete(fit, distance = distance))
}"""


def check():
    data = cases.german()
    gaps = np.where(np.random.default_rng(0).random(data["z"].shape) < 0.1, np.nan, data["z"])
    degrees = {"coordinates": data["coordinates"] / [70, 111], "phi": _PHI | {"theta": 3e-6}}
    yield from _compare("Stem 2.0", data, "euclidean")
    yield from _compare("Stem 2.0 with gaps", data | {"z": gaps}, "euclidean")
    yield from _compare("Stem 2.0, geo", data | degrees, "geo")


def _compare(name, data, distance):
    model = STEM_Model({"phi": _PHI, "A": np.ones(19), **data})
    new = [model.data.coordinates[:3] * 1.001, np.ones((3, 2)), np.ones((3, 1)), 37]
    arguments = {key: model.data[key] for key in ("z", "covariates", "coordinates")}
    theirs = r_session.call(_RUN, {**arguments, **model.skeleton}, _CONTROL, distance, new)
    ours = STEM_Fit(model, distance=distance, control=_CONTROL).estimates.loglik
    yield Difference(
        name, "maximum", relative_difference(ours, theirs["estimates"]["loglik"]), 1e-6
    )

    model.estimates = theirs["estimates"]
    for quantity, *_, size in verify(model).table.to_numpy():
        yield Difference(name, quantity, size)
    kriged = STEM_Kriging(model, *new, distance=distance).data_newlocations
    found = {"signal": STEM_Signal(model), "complete": STEM_Complete(model, distance)}
    for quantity, values in (found | {"z": kriged.z[:, 0], "se": kriged.se_pred}).items():
        yield Difference(name, quantity, relative_difference(values, theirs[quantity]))
