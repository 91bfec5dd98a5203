"""
Two pollutants in one model
===========================

PM2.5 is measured at fewer stations than PM10, and the two move together. Fit both at once, and the
PM10 stations sharpen the map of PM2.5. This is cokriging.
"""

# %%
# The PM10 values are three weeks of the German data. The PM2.5 values are made up: a share of PM10
# that differs by station, and has waves that change daily. A third of the stations keep theirs.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pystem
from pystem.parts import Field, Nugget, Site

data = pystem.datasets.german_pm10().query("'2005-02-01' <= date <= '2005-02-21' and pm10 > 0")
rng = np.random.default_rng(1)
phases = rng.uniform(0, 2 * np.pi, (2, 32))[:, data["date"].dt.day]
waves = np.sin(data["x_km"] / 200 + phases[0]) + np.sin(data["y_km"] / 200 + phases[1])
by_station = rng.normal(size=69)[pd.factorize(data["station"])[0]]
share = 0.6 * np.exp(0.1 * (waves + by_station + rng.normal(size=len(data))))
truth = data.assign(pm25=share * data["pm10"])
measured = truth["station"].isin(truth["station"].unique()[::3])
data = truth.assign(pm25=truth["pm25"].where(measured))

# %%
# A list of formulas gives each pollutant its own covariates and transform. Each part gets a
# variance for each pollutant, and a correlation between them. These parts are fewer than the
# default ones, to keep the example quick.

options = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
options["parts"] = {"weather": Field("ar1"), "station": Site("permanent"), "noise": Nugget()}
formulas = ["np.log(pm10) ~ x_km", "np.log(pm25) ~ x_km"]
both = pystem.SpaceTimeModel.from_formula(formulas, data, **options).fit()
print(both.summary())

# %%
# Since we made the data up, we know PM2.5 at the stations that lack it. Compare the joint model's
# predictions there with those from PM2.5 alone.

alone = pystem.SpaceTimeModel.from_formula(formulas[1], data, **options).fit()
hidden, how = truth[~measured], {"kind": "observation", "scale": "original"}
tables = {
    "PM2.5 alone": alone.krige(hidden, **how),
    "With PM10": both.krige(hidden, response="pm25", **how),
}
pd.DataFrame(
    {
        "RMSE": np.sqrt(((table["mean"] - hidden["pm25"]) ** 2).mean()),
        "coverage": hidden["pm25"].between(table["mean_ci_lower"], table["mean_ci_upper"]).mean(),
    }
    for table in tables.values()
).set_axis(list(tables))

# %%
# Unlike a covariate, PM10 need not be known where we predict, so there is a map too.

stations = data[["x_km", "y_km"]].drop_duplicates().to_numpy()
x, y = np.meshgrid(np.arange(200, 1020, 10), np.arange(5190, 6200, 10))
grid = pd.DataFrame({"x_km": x.ravel(), "y_km": y.ravel()})
grid = grid[np.linalg.norm(grid.to_numpy()[:, None] - stations, axis=-1).min(axis=1) < 100]
figure = both.plot_map(both.krige(grid, times="2005-02-08", response="pm25", scale="original"))

# %%
# Draws are joint over the pollutants, so a figure that involves both gets an honest interval. Here
# it is the fine share of the three weeks' PM10, at a place without a station.

place = pd.DataFrame({"x_km": [700.0], "y_km": [5650.0]})
draws = both.simulate_conditional(place, draws=1000, scale="original", rng=1)
pm10, pm25 = draws.values.mean(axis=1).T
figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.hist(pm25 / pm10, bins=30)
_ = ax.set(xlabel="PM2.5 over PM10", ylabel="Draws")
