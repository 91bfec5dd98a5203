"""
Where is the limit exceeded?
============================

The European daily limit for PM10 is 50 µg/m³, and it may be exceeded on 35 days a year. Go from a
fit to a map of the probability of exceeding it, and to the number of such days with an interval.
"""

# %%
# The model is fitted to ``log1p`` of the concentration, with a trend in the coordinates, because a
# map needs every covariate on its grid.

import numpy as np
import pandas as pd

import pystem

data = pystem.datasets.german_pm10()
columns = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
results = pystem.StemModel.from_formula("np.log1p(pm10) ~ x_km + y_km", data, **columns).fit()

# %%
# A probability is only as good as the model's intervals, so check those first. Each fifth of the
# stations is predicted by a fit to the others. With ``scale="original"``, the scores are in µg/m³.

print(results.cross_validate("site", 5, scale="original", rng=1).summary())

# %%
# The 95% intervals cover about what they should overall. They fail at some stations, since this
# model does not know which are on a mountain or near a source.
#
# Now map the day on which most stations exceeded the limit. ``kind="observation"`` asks what a
# station would have measured there, and ``exceed`` adds the probability of lying above the limit.


def grid_near_stations(spacing):
    stations = data[["x_km", "y_km"]].drop_duplicates().to_numpy()
    x, y = np.meshgrid(np.arange(200, 1020, spacing), np.arange(5190, 6200, spacing))
    grid = pd.DataFrame({"x_km": x.ravel(), "y_km": y.ravel()})
    return grid[np.linalg.norm(grid.to_numpy()[:, None] - stations, axis=-1).min(axis=1) < 80]


worst_day = data[data["pm10"] > 50]["date"].mode()[0]
measured = {"kind": "observation", "scale": "original"}
day = results.krige(grid_near_stations(5), times=worst_day, exceed=50, **measured)
figure = pystem.plot_map(day, ["mean", "exceedance"], stations=data, units="µg/m³")

# %%
# A year's count of such days needs more than each day's probability, because errors on different
# days are related. Conditional simulation draws whole years, each of which agrees with the data.

years = results.simulate_conditional(grid_near_stations(35), draws=100, rng=1, **measured)
days_above = years.count_above(50, exceed=35)
figure = pystem.plot_map(days_above, ["mean", "mean_ci_upper"], stations=data)

# %%
# These are the places with the most days. Here ``exceedance`` is the chance of more than 35.

days_above.nlargest(3, "mean").round(2)

# %%
# Any other figure of a year has an interval too, such as the mean over all days and places.

years.summarize(np.mean).round(2)

# %%
# These intervals take the covariance parameters as known. To include their uncertainty, pass
# ``bootstrap=results.bootstrap(200, n_jobs=-1)`` to ``krige`` or ``simulate_conditional``. They
# also assume that a place's own error is new each day. If some places stay high for weeks, the
# intervals for a year are too narrow, and ``SpaceTimeModel`` is the better choice.
# :doc:`annual_report` uses it, with ``aggregate``, on a finer grid.
