"""
Fusing stations, a satellite and a ship
=======================================

Three instruments see one field. Stations are accurate but few. The satellite sees everywhere, but
coarsely, through clouds and with a bias. A ship is somewhere else each day.
"""

# %%
# The process lives on a grid of 12 by 12 cells. The column ``pixel`` says which of the satellite's
# pixels covers each cell. The true field is a drifting quadratic surface with fine-scale noise.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pystem

rng = np.random.default_rng(1)
row, column = np.divmod(np.arange(144), 12)
grid = pd.DataFrame({"x_km": 10 * column, "y_km": 10 * row})
grid["pixel"] = [f"pixel {i}-{j}" for i, j in zip(row // 3, column // 3, strict=True)]

days = pd.date_range("2024-04-01", periods=120, name="date")
series = rng.normal(size=(len(days), 6))
for t in range(1, len(days)):
    series[t] = 0.8 * series[t - 1] + 0.6 * series[t]
x, y = column / 5.5 - 1, row / 5.5 - 1
surface = 20 + 2 * series @ np.array([x**0, x, y, x * x, x * y, y * y])
truth = pd.DataFrame(surface + rng.normal(0, 0.3, surface.shape), days, grid.index.rename("cell"))
everywhere = truth.stack().rename("value").reset_index().join(grid, on="cell")

# %%
# All readings go into one long table, with a column that names the instrument. The satellite reads
# 4 + 0.7 times a pixel's mean, and needs no coordinates. The ship reads 1 too high.

ground = everywhere[everywhere["cell"].isin(rng.choice(144, 8, replace=False))]
ground = ground.assign(instrument="ground", site="station " + ground["cell"].astype(str))

ship = everywhere.groupby("date").sample(1, random_state=rng)
ship = ship.assign(instrument="ship", site="ship", value=ship["value"] + 1)

above = everywhere.groupby(["date", "pixel"], as_index=False)["value"].mean()
above = above.assign(instrument="satellite", site=above["pixel"], value=4 + 0.7 * above["value"])
above = above.sample(frac=0.7, random_state=rng)

data = pd.concat([ground, ship, above])[["instrument", "site", "date", "x_km", "y_km", "value"]]
data["value"] += rng.normal(0, 0.5, len(data))
data.groupby("instrument").head(2)

# %%
# Describe each instrument by name. The stations keep the default offset 0 and gain 1, which makes
# them the reference. Their known error variance lets the model tell measurement error from real
# variation at the scale of a cell, ``fine_var``.

instruments = {
    "ground": pystem.Instrument(obs_cov=0.25),
    "satellite": pystem.Instrument(footprints="pixel", offset="estimate", gain="estimate"),
    "ship": pystem.Instrument(track=True, offset="estimate"),
}


def fit(instruments):
    return pystem.DSTM.from_formula(
        "value ~ 1",
        data[data["instrument"].isin(instruments)],
        site="site",
        time="date",
        coords=["x_km", "y_km"],
        source="instrument",
        instruments=instruments,
        cells=grid,
        basis=pystem.Polynomial(2),
        transition="scalar",
        state_cov="diagonal",
    ).fit()


fused = fit(instruments)
print(fused.summary())

# %%
# The offsets and the gain are recovered. ``field`` gives the process on every cell, in the
# stations' units.

figure = pystem.plot_map(fused.field("2024-05-15"), stations=ground)

# %%
# Neither source does as well alone. By itself the satellite must be its own reference, and so
# keeps its bias.

fields = {
    "fused": fused.field(),
    "stations alone": fit({"ground": instruments["ground"]}).field(),
    "satellite alone": fit({"satellite": pystem.Instrument(footprints="pixel")}).field(),
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, (name, field) in zip(axes, fields.items(), strict=True):
    rmse = np.sqrt(np.mean((field["mean"] - everywhere["value"]) ** 2))
    ax.plot(everywhere["value"][::7], field["mean"][::7], ".", markersize=2)
    ax.axline((20, 20), slope=1, color="black", linewidth=0.8)
    ax.set(title=f"{name}: RMSE {rmse:.2f}", xlabel="true value", aspect=1)
label = axes[0].set_ylabel("estimate")

# %%
# The mean of a region has its own standard error, and times after the data are forecasts.

west = grid.index[grid["x_km"] < 60]
fused.field(pd.date_range("2024-07-28", periods=4), regions={"west": west})
