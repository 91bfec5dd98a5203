"""
An annual report
================

Make the three figures that an air-quality report needs, each with its uncertainty: a map of the
annual mean, a map of the days above a limit, and the mean that each district's people breathe.

The PM10 measurements are real. **The terrain, the population and the districts are made up**, so
the maps show the method and not Germany. This needs the extra ``geo``.
"""

# %%
# Three made-up files
# -------------------
# In your own report, these come from a mapping agency. Here the terrain is interpolated from the
# stations' altitudes, people live around four towns, and each town has a district.

import tempfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

import pystem

folder = Path(tempfile.mkdtemp())
place = {"coords": ["x_km", "y_km"], "crs": "+proj=utm +zone=32 +units=km"}
data = pystem.datasets.german_pm10()
stations = data.drop_duplicates("station")
towns = np.array([[370, 5690], [570, 5930], [790, 5810], [640, 5400]])

x, y = np.meshgrid(np.arange(252, 960, 4), np.arange(5242, 6140, 4))
cells = pd.DataFrame({"x_km": x.ravel(), "y_km": y.ravel()})
nearness = cdist(cells, stations[place["coords"]]) ** -3
terrain = cells.assign(altitude=nearness @ stations["altitude_m"] / nearness.sum(axis=1))
people = cells.assign(people=500 + 30_000 * np.exp(-cdist(cells, towns) / 30).sum(axis=1))
for name, table in {"terrain.tif": terrain, "people.tif": people}.items():
    table.attrs = place
    pystem.write_table(table, folder / name)

border = shapely.MultiPoint(stations[place["coords"]].to_numpy()).convex_hull.buffer(15)
areas = geopandas.GeoSeries(shapely.points(towns), crs=place["crs"]).voronoi_polygons(0, border)
districts = geopandas.GeoDataFrame({"district": list("ABCD")}, geometry=areas.intersection(border))
districts.to_file(folder / "districts.gpkg")

# %%
# The fit and the grid
# --------------------
# Each station takes its altitude from the raster. ``SpaceTimeModel`` knows that a place which is
# high today tends to be high all year, and an annual mean's interval depends on that.

data = pystem.sample_rasters(data, {"altitude": folder / "terrain.tif"}, **place)
model = pystem.SpaceTimeModel.from_formula(
    "np.log1p(pm10) ~ altitude", data, site="station", time="date", coords=place["coords"]
)
results = model.fit()

# %%
# Both rasters are brought to one grid, whose cells are 30 km wide to keep this page quick. A new
# cell takes the average of the altitudes in it, and the sum of the people.

grid = pystem.read_rasters(
    {"altitude": folder / "terrain.tif", "people": folder / "people.tif"},
    **place,
    spacing=30,
    clip=districts,
    resampling={"people": "sum"},
)

# %%
# The annual mean
# ---------------
# ``aggregate`` draws whole years that agree with the data, takes the logarithm off each day, and
# only then averages. For a fine grid, add ``n_jobs=-1``.

annual = results.aggregate(grid, over="year", rng=1)
figure = pystem.plot_map(annual, outline=districts, stations=stations, units="µg/m³")
pystem.write_table(annual, folder / "annual_mean.tif")

# %%
# The days above 50 µg/m³
# -----------------------
# The limit applies to what a monitor reads, so ask for ``kind="observation"``. The law allows 35
# such days, and ``exceed`` adds the probability of more.

days = results.aggregate(
    grid, over="year", statistic="count", above=50, exceed=35, kind="observation", rng=1
)
figure = pystem.plot_map(days, ["mean", "mean_ci_upper"], outline=districts)
print(f"The largest chance of more than 35 days is {days['exceedance'].max():.0%}.")

# %%
# Each district's exposure
# ------------------------
# The cells of a district are drawn together, since their errors are related. A cell on a border
# counts by the share of it that lies inside. ``mc_se`` is the error that comes from using a finite
# number of draws; more ``draws`` make it smaller.

exposure = results.aggregate(grid, over="year", regions=districts, weights="people", rng=1)
pystem.write_table(exposure, folder / "exposure.gpkg")
exposure.drop(columns=["date", "geometry"]).round(2)

# %%
# These intervals take the covariance parameters as known. To include their uncertainty, pass
# ``bootstrap=results.bootstrap(200, n_jobs=-1)``.
