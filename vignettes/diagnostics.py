"""
Judging a fit by eye
====================

Fit too simple a model to a quarter of German PM10, let the plots show what it lacks, and mend it.
"""

# %%
# The first model has a series for the whole network, a field that is new each day, and noise.

import pandas as pd
from matplotlib import pyplot

import pystem
from pystem.parts import Common, Field, Nugget

data = pystem.datasets.german_pm10().query("date < '2005-04-01'")
formula = "np.log1p(pm10) ~ altitude_m"
keys = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
parts = [Common("ar1"), Field(), Nugget()]
simple = pystem.SpaceTimeModel.from_formula(formula, data, **keys, parts=parts).fit()

# %%
# Did the fit arrive?
# -------------------
# The gains should fall to nothing. If they level off instead, the likelihood is flat in some
# direction.

figure = simple.plot_trace()

# %%
# Is it right?
# ------------
# The residuals should be standard normal and uncorrelated in time. These have a strong
# autocorrelation: a station that is high today is high tomorrow, which this model cannot remember.

figure = simple.plot_diagnostics()

# %%
# The default parts give the field and each station a memory, and most of the autocorrelation goes.
# The diagnostics are tables too, so the two fits can stand side by side.

results = pystem.SpaceTimeModel.from_formula(formula, data, **keys).fit()
fits = {"Simple": simple, "Default parts": results}
pd.DataFrame({name: fit.correlogram(lags=4)["autocorrelation"] for name, fit in fits.items()})

# %%
# The residuals' variogram should follow the fitted one. Every plot takes your own axes.

figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    fit.plot_variogram(max_distance=600, ax=ax)
    ax.set_title(name)

# %%
# These are the readings that agree least with all the others. If there are many such, fit with
# ``family="student_t"``.

results.outliers(5, scale="original")

# %%
# What does it say?
# -----------------
# This is the signal at two stations, in the units of the data. It has no measurement error, so
# readings may lie outside its band.

figure = results.plot_series(["DEBB053", "DEBB065"], scale="original", units="µg/m³")

# %%
# How sure is it?
# ---------------
# Where the bootstrap's draws bend away from the line, prefer its percentile interval to
# ``conf_int``. To keep this page quick, it refits the simple model, and only 30 times. Take 500
# replicates in real work.

figure = simple.bootstrap(30, rng=1, progress=False).plot(["altitude_m", "field.range"])
