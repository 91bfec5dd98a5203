"""
From a table to a map
=====================

Fit three months of daily PM10 at rural German stations, see what the model found, fill the gaps,
forecast, and map one day.
"""

# %%
# The data are a long table, with one row per station and day. Rows may be absent.

import numpy as np
import pandas as pd

import pystem

data = pystem.datasets.german_pm10().query("date < '2005-04-01'")
data.head()

# %%
# A few days measured 0, so the response is ``log1p``. The fit needs no starting values.

keys = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
results = pystem.SpaceTimeModel.from_formula("np.log1p(pm10) ~ altitude_m", data, **keys).fit()
print(results.summary())

# %%
# PM10 falls with altitude. What the regression leaves is a sum of parts, which the summary's notes
# describe. Here they are at one station, beside their shares of the variance.

figure = results.plot_components("DEBB053")

# %%
# Each gap is filled from the other stations and from the days around it.

filled = results.fill_gaps(scale="original")
filled[~filled["observed"]].head()

# %%
# Altitude is known at each station, so a forecast needs no further input.

results.get_forecast(3, scale="original").summary_frame("DEBB053")

# %%
# A map needs every covariate on its grid. The data hold no altitudes between the stations, so this
# map supposes 200 m everywhere; :doc:`annual_report` takes them from a raster. The grid stays near
# the network.

stations = data[["x_km", "y_km"]].drop_duplicates().to_numpy()
x, y = np.meshgrid(np.arange(200, 1020, 5), np.arange(5190, 6200, 5))
grid = pd.DataFrame({"x_km": x.ravel(), "y_km": y.ravel()})
nearest = np.linalg.norm(grid.to_numpy()[:, None] - stations, axis=-1).min(axis=1)
grid = grid[nearest < 100].assign(altitude_m=200)

predictions = results.krige(grid, times="2005-02-08", scale="original")
figure = results.plot_map(predictions, units="µg/m³")
