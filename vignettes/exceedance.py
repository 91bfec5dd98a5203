"""
Where is the limit exceeded?
============================

The European daily limit for PM10 is 50 µg/m³. Go from a fit to a map of the probability of
exceeding it, and to the length of the longest episode above it, with an interval.
"""

# %%
# The model is fitted to five weeks of winter. It has no covariate, because a map needs every
# covariate on its grid.

from itertools import groupby

import numpy as np
import pandas as pd

import pystem

data = pystem.datasets.german_pm10().query("'2005-01-25' <= date < '2005-03-01'")
keys = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
results = pystem.SpaceTimeModel.from_formula("np.log1p(pm10) ~ 1", data, **keys).fit()

# %%
# A probability is only as good as the model's intervals, so check those first. Each third of the
# stations is predicted by a fit to the others. With ``scale="original"``, the scores are in µg/m³.

print(results.cross_validate("site", 3, scale="original", rng=1).summary())

# %%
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
# A figure for many days needs more than each day's probability, because the errors on different
# days are related. ``aggregate`` draws whole histories that agree with the data, and reduces each
# to one number. That may be a count of days, as in :doc:`annual_report`, or any function.


def longest_episode(values):
    return max((len(list(days)) for high, days in groupby(values > 50) if high), default=0)


episodes = results.aggregate(
    grid_near_stations(35), over="all", statistic=longest_episode, draws=100, rng=1, **measured
)
figure = pystem.plot_map(episodes, ["mean", "mean_ci_upper"], stations=data, units="days")

# %%
# These intervals take the covariance parameters as known. To include their uncertainty, pass
# ``bootstrap=results.bootstrap(200, n_jobs=-1)`` to ``krige`` or ``aggregate``.
