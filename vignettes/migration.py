"""
From R Stem to pystem
=====================

A script for the R package Stem 1.0 ports line by line, and gives the same numbers. One more call
then turns its model into a native one, which reaches the true maximum and has standard errors.
The page ends with Stem 2.0's spelling, a check of your own R results, and the step up to
``SpaceTimeModel``.

.. list-table::
   :header-rows: 1
   :widths: 50 50

   * - R, with Stem 1.0
     - Python
   * - .. code-block:: r

          library(Stem)

          phi <- list(
            beta = matrix(c(3, -0.8)),
            sigma2eps = 0.05,
            sigma2omega = 0.2,
            theta = 0.003,
            G = matrix(0.7),
            Sigmaeta = matrix(0.1),
            m0 = matrix(0),
            C0 = matrix(1))
          mod <- Stem.Model(
            z = z, covariates = X,
            coordinates = xy, phi = phi,
            K = matrix(1, 19, 1))

          fit <- Stem.Estimation(
            mod, max.iter = 50)
          unlist(fit$estimates$phi.hat)

          new <- Stem.Kriging(
            fit, new_xy, new_X,
            matrix(1, 3, 1),
            time.point = 37)
          new$data.newlocations$se.pred

          set.seed(1)
          sim <- Stem.Simulation(mod)
          boot <- Stem.Bootstrap(fit, 50)

     - .. code-block:: python

          from pystem.compat import *

          phi = dict(
              beta=[3, -0.8],
              sigma2eps=0.05,
              sigma2omega=0.2,
              theta=0.003,
              G=0.7,
              Sigmaeta=0.1,
              m0=0,
              C0=1)
          mod = Stem.Model(
              z=z, covariates=X,
              coordinates=xy, phi=phi,
              K=[1] * 19)

          fit = Stem.Estimation(
              mod, max_iter=50)
          unlist(fit.estimates.phi_hat)

          new = Stem.Kriging(
              fit, new_xy, new_X,
              [1] * 3,
              time_point=37)
          new.data_newlocations.se_pred

          set_seed(1)
          sim = Stem.Simulation(mod)
          boot = Stem.Bootstrap(fit, 50)

The rest of this page runs that script. :doc:`/compat` is the guide.
"""

# %%
# The data, in R's layout
# -----------------------
# Stem 1.0 allows no gaps, so we take the 19 German stations that are complete in the first 120 days
# of 2005. ``z`` has a column for each station, and the covariates are stacked station by station.

from contextlib import chdir
from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pystem
from pystem.compat import (
    Stem,
    STEM_Complete,
    STEM_control,
    STEM_Fit,
    STEM_Kriging,
    STEM_Model,
    set_seed,
    to_native,
    to_native_results,
    unlist,
    verify,
)

table = pystem.datasets.german_pm10()
wide = table.pivot(index="date", columns="station", values="pm10").iloc[:120].dropna(axis=1)
stations = table.groupby("station").first().loc[wide.columns]

z = np.log1p(wide)
X = pd.DataFrame({"intercept": 1, "altitude": np.repeat(stations["altitude_m"] / 1000, 120)})
xy = stations[["x_km", "y_km"]]

# %%
# Estimation
# ----------
# Dots in names become underscores, and ``$`` becomes a dot. The numbers, the iteration counts and
# even the fourfold ``loglik`` are R's.
phi = {"beta": [3, -0.8], "sigma2eps": 0.05, "sigma2omega": 0.2, "theta": 0.003}
phi |= {"G": 0.7, "Sigmaeta": 0.1, "m0": 0, "C0": 1}
mod = Stem.Model(z=z, covariates=X, coordinates=xy, phi=phi, K=[1] * 19)
fit = Stem.Estimation(mod, max_iter=50)
print(fit.estimates)

# %%
# Kriging
# -------
# ``time_point`` counts from 1, as in R.
places = pd.DataFrame({"x": [500, 650, 800], "y": [5400, 5700, 5900], "altitude": [0.6, 0.2, 0.05]})
new_X = np.column_stack([np.ones(3), places["altitude"]])
new = Stem.Kriging(fit, places[["x", "y"]], new_X, [1] * 3, time_point=37)
print(new)

# %%
# Simulation and bootstrap
# ------------------------
# These use R's random stream. ``n_jobs=-1`` would spread the replicates over all cores, with the
# same results.
set_seed(1)
sim = Stem.Simulation(mod)
boot = Stem.Bootstrap(fit, 50)
replicates = pd.DataFrame([unlist(each.estimates.phi_hat) for each in boot.boot_output])
print(replicates.std().round(5))

# %%
# Going native
# ------------
# ``to_native`` gives the same model as a :class:`pystem.StemModel`. Its ``fit`` needs no starting
# values, and runs to the maximum.
best = to_native(fit).fit()
print(best.summary())

# %%
# Where the native model differs
# ------------------------------
# .. list-table::
#    :header-rows: 1
#
#    * -
#      - Stem 1.0, in R and in ``pystem.compat``
#      - ``pystem.StemModel``
#    * - Stopping
#      - When a step changes things by less than 1%
#      - At the maximum
#    * - Log-likelihood
#      - Four times its value, at the last parameters but one
#      - Its value, at the estimates
#    * - Spatial scale
#      - ``theta``
#      - ``range``, which is 1 / ``theta``
#    * - Standard errors
#      - By bootstrap; each refit starts at the estimates and stops early
#      - From the observed information, or a bootstrap of full refits
#    * - Kriging error
#      - Takes the state and β as known
#      - Includes their uncertainty
#    * - Smoother gain at time 0
#      - Wrong unless G is symmetric
#      - Exact
#    * - Gaps
#      - Refused
#      - Allowed anywhere
#
# On these data that amounts to the following. ``to_native_results`` gives native results at R's
# estimates, without fitting again.
at_r = to_native_results(fit)
hat, top = fit.estimates.phi_hat, best.parameters
native_se = best.krige(places, times=37)["mean_se"]
rows = {
    "reported log-likelihood": (fit.estimates.loglik, best.llf),
    "true log-likelihood": (at_r.llf, best.llf),
    "theta": (hat.theta, 1 / top.range),
    "sigma2omega": (hat.sigma2omega, top.spatial_var),
    "sigma2eps": (hat.sigma2eps, top.nugget_var),
    "G": (hat.G.item(), top.transition.item()),
    "Sigmaeta": (hat.Sigmaeta.item(), top.state_cov.item()),
    "standard error of the intercept": (replicates["beta1"].std(), best.bse["const"]),
    "kriging error, third place": (new.data_newlocations.se_pred[2], native_se[2]),
}
print(pd.DataFrame(rows, index=["Stem 1.0", "native"]).T.round(4))

# %%
# Plain EM crawls, so a small step does not mean that the maximum is near. A tighter ``precision``
# closes the gap, at many more iterations.
precisions = [1e-2, 3e-3, 1e-3, 3e-4, 1e-4]
fits = [Stem.Estimation(mod, precision, max_iter=2000) for precision in precisions]
iterations = [each.estimates.convergence_par.iterEM for each in fits]
shortfalls = [best.llf - to_native_results(each).llf for each in fits]

fig, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
ax.semilogy(iterations, shortfalls, "o-")
for precision, *point in zip(precisions, iterations, shortfalls, strict=True):
    ax.annotate(f"{precision:g}", point, xytext=(5, 5), textcoords="offset points")
ax.margins(0.12)
ax.set(
    title="Where Stem 1.0's rule stops, for each precision",
    xlabel="EM iterations",
    ylabel="Log-likelihood below the maximum",
)

# %%
# The gap can be far wider, as :doc:`/validation` shows for the example in Stem 1.0's help pages.
# Where R Stem is installed, ``pystem.compat.data("pm10")`` loads those data.

# %%
# The same in Stem 2.0
# --------------------
# Version 2.0 renames the functions, calls the loadings ``A``, and accepts gaps. Ours follow its
# help pages, and were not run against it: :doc:`/r-reference` lists what we assume. In R:
#
# .. code-block:: r
#
#    mod2 <- STEM_Model(z = z, covariates = X, coordinates = xy, phi = phi, A = matrix(1, 19, 1))
#    fit2 <- STEM_Fit(mod2, control = STEM_control(em_tol_loglik = 1e-6))
#    new2 <- STEM_Kriging(fit2, new_xy, new_X, matrix(1, 3, 1), time.point = 37)
#    mod2$data$z[37, 1] <- NA
#    filled <- STEM_Complete(STEM_Fit(mod2))
#
# In Python the names are the same. The fit reaches the native maximum.
mod2 = STEM_Model(z=z, covariates=X, coordinates=xy, phi=phi, A=[1] * 19)
fit2 = STEM_Fit(mod2, control=STEM_control(em_tol_loglik=1e-6))
new2 = STEM_Kriging(fit2, places[["x", "y"]], new_X, [1] * 3, time_point=37)
mod2.data.z[36, 0] = np.nan
filled = STEM_Complete(STEM_Fit(mod2))
print(f"log-likelihood {fit2.estimates.loglik:.4f}, against the native {best.llf:.4f}")
print(f"the gap is filled with {filled[36, 0]:.2f}, and held {z.iloc[36, 0]:.2f}")

# %%
# Verify your own fit
# -------------------
# You need not take our word that the numbers are R's. Save your fit in R with
# ``saveRDS(fit, "fit.rds")``, and run ``pystem verify fit.rds`` or the function below. Neither
# needs R. The file below comes with pystem, and holds Stem 1.0's own fit of the model above.
with chdir(files("pystem.compat")):
    check = verify("german_fit.rds")
print(check)

# %%
# The result also holds the verdict and the table, for use in a script. Given a fit made here, as in
# ``verify(fit)``, it runs R Stem instead. ``saveRDS(fit, "fit.rds")`` hands that fit to a colleague
# who works in R.
print(check.ok, check.table["relative_difference"].max())

# %%
# Step up to SpaceTimeModel
# -------------------------
# Stem's spatial error is new each day, so the model takes 120 days at a station for 120 independent
# looks at it. In fact a station that reads high stays high. :class:`pystem.SpaceTimeModel` allows
# for that. It takes the long table, and needs no ``K`` and no starting values. Here it gets the
# same stations and days, though gaps would do no harm.
same = table[table["station"].isin(wide.columns) & table["date"].isin(wide.index)]
same = same.rename(columns={"x_km": "x", "y_km": "y"}).eval("altitude = altitude_m / 1000")
keys = {"site": "station", "time": "date", "coords": ["x", "y"]}
results = pystem.SpaceTimeModel.from_formula("np.log1p(pm10) ~ altitude", same, **keys).fit()
print(results.variance_shares.round(2))

# %%
# It fits far better. It also shows how much too sure the Stem model is of the effect of altitude,
# and of the mean over all 120 days at a place without a station.
rows = {}
for name, each in {"StemModel": best, "SpaceTimeModel": results}.items():
    mean = each.aggregate(places[:1], over="all", scale="expm1", rng=1).iloc[0]
    rows[name] = {
        "AIC": each.aic,
        "effect of altitude": each.params["altitude"],
        "its standard error": each.bse["altitude"],
        "mean PM10 at the first place": mean["mean"],
        "that mean's standard error": mean["mean_se"],
    }
print(pd.DataFrame(rows).round(2))

# %%
# :doc:`/start` and :doc:`/parts` go on from here.
