"""Kriging against gstat, in the two settings where the models coincide."""

import numpy as np
import pandas as pd

import pystem
from pystem.compat import Stem
from pystem.compat._comparison import relative_difference
from pystem.compat._r_session import call
from validation import cases
from validation.report import Difference

PACKAGES = ("gstat",)

# With the nugget as "Err", gstat predicts the signal. Without beta it estimates the trend.
_KRIGE = """function(formula, sites, places, family, kappa, sill, range, nugget, beta = NULL) {
  model <- gstat::vgm(sill, family, range, kappa = kappa, add.to = gstat::vgm(nugget, "Err", 0))
  found <- gstat::krige(as.formula(formula), ~ x + y, data.frame(sites), data.frame(places),
                        model = model, beta = beta, debug.level = 0)
  cbind(found$var1.pred, sqrt(found$var1.var))
}"""
_FAMILIES = {
    "exponential": ("exponential", "Exp", 0.5),
    "gaussian": ("gaussian", "Gau", 0.5),
    "spherical": ("spherical", "Sph", 0.5),
    "Matern(1.3)": (pystem.Matern(1.3), "Mat", 1.3),
}


def check():
    for name, family in _FAMILIES.items():
        yield Difference(f"universal kriging, {name}", "gstat::krige", _universal(*family))
    yield Difference("Stem.Kriging", "gstat::krige", _simple())


def _universal(correlation, family, kappa, sill=0.8, range_=30.0, nugget=0.2):
    """One time, and a latent series held at 0, leave universal kriging."""
    rng = np.random.default_rng(0)
    sites, places = (
        {"x": rng.uniform(0, 100, n), "y": rng.uniform(0, 100, n), "height": rng.normal(size=n)}
        for n in (25, 40)
    )
    sites["z"] = 2 + sites["height"] + rng.normal(size=25)
    model = pystem.StemModel.from_formula(
        "z ~ height",
        pd.DataFrame(sites).assign(site=range(25), time=1),
        site="site",
        time="time",
        coords=["x", "y"],
        correlation=correlation,
        transition=[[0.0]],
        state_cov=[[0.0]],
    )
    with model.fix_params({"spatial_var": sill, "nugget_var": nugget, "range": range_}):
        ours = model.fit().krige(pd.DataFrame(places))[["mean", "mean_se"]]
    theirs = call(_KRIGE, "z ~ height", sites, places, family, kappa, sill, range_, nugget)
    return relative_difference(ours, theirs)


def _simple(time_point=37):
    """R Stem's kriging is simple kriging of the errors that the smoothed state leaves."""
    case = cases.read_cases(cases.RECORDED)["german_p1"]
    fit = Stem.Estimation(Stem.Model(cases.model_arguments(case)))
    phi, data, state = fit.estimates.phi_hat, fit.data, fit.estimates.y_smoothed[time_point - 1]
    errors = data.z[time_point - 1] - data.covariates[time_point - 1 :: data.n] @ phi.beta[:, 0]
    places = np.random.default_rng(0).uniform([300, 5300], [900, 6000], (40, 2))
    new = Stem.Kriging(fit, places, np.zeros((40, 2)), np.zeros(40), time_point).data_newlocations
    theirs = call(
        _KRIGE,
        "z ~ 1",
        {"x": data.coordinates[:, 0], "y": data.coordinates[:, 1], "z": errors - state},
        {"x": places[:, 0], "y": places[:, 1]},
        *("Exp", 0.5, phi.sigma2omega, 1 / phi.theta, phi.sigma2eps),
        beta=0.0,
    )
    return relative_difference(np.column_stack([new.z, new.se_pred]), theirs)
