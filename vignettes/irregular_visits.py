"""
Wells that are visited at any time
==================================

Twelve wells are sampled whenever someone has time. The model takes the dates as they are, and gives
a well's level on any day and its mean in each year. The data are simulated.
"""

# %%
# The truth is a field that fades over about 400 days.

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pystem
from pystem.parts import Field, Nugget

rng, count = np.random.default_rng(0), 200
well, day = np.divmod(rng.choice(12 * 1461, count, replace=False), 1461)
places = rng.uniform(0, 20, (12, 2))[well]
cov = np.exp(-cdist(places, places) / 6 - np.abs(day[:, None] - day) / 400)
data = pd.DataFrame(places, columns=["x_km", "y_km"]).assign(
    well=well,
    date=pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D"),
    level=10 + np.linalg.cholesky(cov + 0.04 * np.eye(count)) @ rng.normal(size=count),
)

# %%
# In continuous time, a fading memory has a ``timescale`` in days.

results = pystem.SpaceTimeModel.from_formula(
    "level ~ 1",
    data,
    site="well",
    time="date",
    coords=["x_km", "y_km"],
    time_step="continuous",
    parts={"aquifer": Field("ar1"), "noise": Nugget()},
).fit(start_params={"aquifer.timescale": 365})
print(results.conf_int())

# %%
# The interval narrows at each visit, of this well or of a neighbour.

figure = results.plot_series([0, 1], kind="signal")

# %%
# A year's mean is over all its days, and not over the visits.

print(results.aggregate(pd.DataFrame({"well": [0]}), over="year", rng=0))
