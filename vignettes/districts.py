"""
Cases by district
=================

Go from weekly counts in districts to a map of next week's rate, and of the chance that it passes
an alert level. Districts are related through their borders, so the model needs no coordinates.

**The districts and their cases are simulated.**
"""

# %%
# Make 48 districts, and half a year in which an outbreak grows in the north-east. With your own
# data, read the polygons with ``geopandas.read_file`` and the counts with ``pystem.read_table``.

import geopandas
import numpy as np
import pandas as pd
import shapely

import pystem
from pystem.parts import Graph

rng = np.random.default_rng(1)
country = shapely.Point(0, 0).buffer(100)
towns = shapely.MultiPoint(rng.uniform(-70, 70, (48, 2)))
shapes = shapely.get_parts(shapely.voronoi_polygons(towns, extend_to=country))
districts = geopandas.GeoDataFrame(geometry=shapely.intersection(shapes, country))
districts["district"] = [f"D{number:02}" for number in districts.index]
districts["people"] = rng.integers(20_000, 200_000, len(districts))

cases = districts[["district", "people"]].merge(pd.Series(range(1, 27), name="week"), how="cross")
east, north = districts.centroid.get_coordinates().to_numpy().repeat(26, axis=0).T
outbreak = 2 * np.exp(-((east - 40) ** 2 + (north - 40) ** 2) / 3000) * (cases["week"] / 26) ** 2
season = 0.5 * np.sin(2 * np.pi * cases["week"] / 52)
lasting = rng.normal(0, 0.15, len(districts)).repeat(26)
cases["size"] = cases["people"] / 100_000
cases["count"] = rng.poisson(4 * cases["size"] * np.exp(outbreak + season + lasting))

# %%
# ``Graph`` finds the borders from the polygons. With the memory "ar1", an outbreak is shared
# with the neighbours and fades. The exposure makes the rate one for each 100,000 people.

parts = {"outbreaks": Graph(districts, "ar1")}
model = pystem.SpaceTimeModel.from_formula(
    "count ~ 1", cases, site="district", time="week", parts=parts, family="poisson", exposure="size"
)
results = model.fit()
print(results.summary())

# %%
# A small district's raw rate is mostly noise. The model's rate borrows from its neighbours and from
# the weeks before. This is the figure to hand in: the forecast for week 27, and the chance that the
# rate exceeds 15.

forecast = results.krige(districts[["district"]], times=[27], scale="original", exceed=15)
figure = results.plot_map(forecast, ["mean", "exceedance"], units="per 100,000")
