"""
Calibrating cheap sensors
=========================

A town has 5 reference stations and 30 cheap sensors. The sensors read high, and each has a bias and
a drift of its own. One fit calibrates them in place, and maps the pollution on the references'
scale. The data are made up, so we can compare with the truth.
"""

# %%
# A sensor reads 3 plus 1.4 times the sum of the truth, its bias, its drift and noise. The last 50
# places have no instrument, and serve to score the maps.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pystem
from pystem.parts import Field, Nugget, Site

rng, days = np.random.default_rng(0), 40
sites = pd.DataFrame(rng.uniform(0, 20, (85, 2)), columns=["x_km", "y_km"])
in_space = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 10))
lags = np.abs(np.subtract.outer(np.arange(days), np.arange(days)))


def fading(persistence):
    return np.linalg.cholesky(persistence**lags) @ rng.normal(size=(days, len(sites)))


truth = 25 + 6 * fading(0.6) @ in_space.T
own = 2 * rng.normal(size=len(sites)) + 2 * fading(0.8)
sites = sites.assign(site=sites.index, kind=np.repeat(["reference", "cheap", "none"], [5, 30, 50]))
cheap = 3 + 1.4 * (truth + own + fading(0))
readings = np.where(sites["kind"] == "cheap", cheap, truth + fading(0))
table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=days)}).merge(sites, how="cross")
table = table.assign(pm25=readings.ravel(), truth=truth.ravel())
data, elsewhere = table[table["kind"] != "none"], table[table["kind"] == "none"]

# %%
# ``source`` names the column of the kinds, and ``reference`` the kind to trust. A part with a
# ``source`` is that kind's own error, which no map includes. No sensor has to stand beside a
# reference station: the field ties them together.

columns = {"site": "site", "time": "date", "coords": ["x_km", "y_km"]}
parts = {
    "air": Field("ar1"),
    "bias": Site("permanent", source="cheap"),
    "drift": Site("ar1", source="cheap"),
    "noise": Nugget(per="kind"),
}
build = pystem.SpaceTimeModel.from_formula
results = build(
    "pm25 ~ 1", data, **columns, parts=parts, source="kind", reference="reference", gain="estimate"
).fit()
print(results.summary())

# %%
# ``calibrated`` undoes the offset and the gain, and takes out each sensor's bias and drift.

sensor = results.calibrated().query("site == 5")
figure, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
ax.plot(sensor["date"], sensor["reading"], color="0.6", label="Reading")
ax.plot(sensor["date"], sensor["mean"], label="Calibrated")
ax.fill_between(sensor["date"], sensor["mean_ci_lower"], sensor["mean_ci_upper"], alpha=0.25)
ax.plot(sensor["date"], truth[:, 5], "k.", label="Truth")
ax.set(ylabel="PM2.5, µg/m³", title="One cheap sensor")
legend = ax.legend(ncols=3, frameon=False)

# %%
# The map beats both simple choices: to ignore the sensors, and to take them at face value.

plain = columns | {"parts": [Field("ar1"), Nugget()]}
fits = {
    "Calibrated": results,
    "References alone": build("pm25 ~ 1", data[data["kind"] == "reference"], **plain).fit(),
    "All at face value": build("pm25 ~ 1", data, **plain).fit(),
}
errors = {name: fit.krige(elsewhere)["mean"] - elsewhere["truth"] for name, fit in fits.items()}
np.sqrt((pd.DataFrame(errors) ** 2).mean()).rename("RMSE")
