"""
Several tows at one place
=========================

A survey returns to 15 stations each year, and tows one to three times at each. Counts cannot be
averaged, so the model keeps every tow, with its own duration. The data are simulated.
"""

# %%
# The tows of one visit share the density of fish there.

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pystem
from pystem.parts import Field

rng = np.random.default_rng(0)
stations = pd.DataFrame(rng.uniform(0, 100, (15, 2)), columns=["x_km", "y_km"])
in_space = np.linalg.cholesky(np.exp(-cdist(stations, stations) / 40))
years = pd.DataFrame({"year": range(2018, 2024)})
visits = years.merge(stations.reset_index(names="station"), how="cross")
visits["density"] = np.exp(2 + 0.8 * rng.normal(size=(6, 15)) @ in_space.T).ravel()
tows = visits.loc[visits.index.repeat(rng.integers(1, 4, len(visits)))]
tows = tows.assign(hours=rng.uniform(0.5, 1.5, len(tows)))
tows["catch"] = rng.poisson(tows["density"] * tows["hours"])

# %%
# ``duplicates="keep"`` allows several rows for one station and year.

results = pystem.SpaceTimeModel.from_formula(
    "catch ~ 1",
    tows,
    site="station",
    time="year",
    coords=["x_km", "y_km"],
    duplicates="keep",
    family="poisson",
    exposure="hours",
    parts={"fish": Field()},
).fit(start_params={"fish.range": 30})
print(results.params)

# %%
# Each tow is a point, as its catch for each hour.

figure = results.plot_series([0, 1], kind="signal")
