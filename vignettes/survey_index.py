"""
An index of abundance from a survey
===================================

A trawl survey visits other places each year, and many of its tows catch nothing. A delta model
with a smooth of depth turns the tows into a map, and the map into the total for each year.
"""

# %%
# The survey is simulated, so the true totals are known. The fish prefer a depth of 150 m, gather in
# lasting patches, and decline over five years. The sea is a grid of cells of 4 km².

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import pystem
from pystem.parts import Field

rng = np.random.default_rng(0)
years = np.arange(2020, 2025)
grid = pd.DataFrame(np.mgrid[1:40:2, 1:30:2].reshape(2, -1).T, columns=["x_km", "y_km"])
grid = grid.assign(depth=40 + 8 * grid["x_km"] + 20 * np.sin(grid["y_km"] / 4), area=4.0)

sea = grid.merge(pd.DataFrame({"year": years}), how="cross")
habitat = -4 * np.log(sea["depth"] / 150) ** 2
patches = np.sin(sea["x_km"] / 5) + np.cos(sea["y_km"] / 4)
sea["chance"] = expit(1.5 + habitat + patches)
sea["amount"] = np.exp(4 - 0.2 * (sea["year"] - 2020) + habitat / 2 + patches / 2)

tows = sea.groupby("year").sample(80, random_state=rng)
caught = rng.random(len(tows)) < tows["chance"]
tows["density"] = caught * rng.gamma(2, tows["amount"] / 2)

# %%
# ``C(year)`` gives each year a level of its own, so that the index is not smoothed over time. The
# model has one copy of the formula and the field for presence, and one for the positive catches.

results = pystem.SpaceTimeModel.from_formula(
    "density ~ C(year) + s(np.log(depth), k=6)",
    tows,
    time="year",
    coords=["x_km", "y_km"],
    family="delta_gamma",
    parts={"patches": Field("permanent")},
).fit()
print(results.summary())

# %%
# The index is the density times the area, summed over the grid in each joint draw. The centre of
# gravity tells whether the stock has moved, which this one has not.

asked = {"times": years, "weights": "area", "rng": 0}
index = results.aggregate(grid, regions="all", total=True, draws=2000, **asked)
print(results.center_of_gravity(grid, **asked))

# %%
# This is the figure for the assessment. The crosses are the true totals. The interval of 2020
# misses its own, because that year's tows happened to catch 40% less than they should on average.

truth = (sea["chance"] * sea["amount"] * sea["area"]).groupby(sea["year"]).sum()
figure = pystem.plot_aggregate(index, units="kg")
figure.axes[0].plot(truth, "kx")
plt.show()
