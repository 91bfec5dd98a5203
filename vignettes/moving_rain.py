"""
Rain that moves
===============

A radar sees a pattern of rain that drifts to the north-east, and one of its images is lost. A field
with a velocity finds the drift, and carries the neighbouring images into the gap. The data are
simulated.
"""

# %%
# Between two images the pattern moves 2.4 km east and 1.3 km north, and fades a little.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pystem
from pystem.parts import Field, Nugget

image, north, east = np.indices((5, 10, 10)).reshape(3, -1)
at_rest = np.column_stack([east - 2.4 * image, north - 1.3 * image])
cov = 0.95 ** np.abs(image[:, None] - image) * np.exp(-cdist(at_rest, at_rest) / 2)
noise = np.random.default_rng(0).normal(size=len(image))
rain = np.linalg.cholesky(cov + 0.02 * np.eye(len(image))) @ noise
table = pd.DataFrame({"image": image, "east": east, "north": north, "rain": rain})
data, lost = table[image != 2], table[image == 2]

# %%
# The velocity needs no starting value.


def fit(field):
    return pystem.SpaceTimeModel.from_formula(
        "rain ~ 1",
        data,
        time="image",
        coords=["east", "north"],
        parts={"rain": field, "e": Nugget()},
    ).fit()


moving, fixed = fit(Field("ar1", velocity="estimate")), fit(Field("ar1"))
print(moving.conf_int().filter(like="velocity", axis=0))

# %%
# A field that stays in place learns little from the other images.

figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained", sharey=True)
images = {
    "The lost image": lost["rain"],
    "With a velocity": moving.krige(lost)["mean"],
    "Without": fixed.krige(lost)["mean"],
}
for ax, (title, values) in zip(axes, images.items(), strict=True):
    drawn = ax.imshow(values.to_numpy().reshape(10, 10), origin="lower", vmin=-2.5, vmax=2.5)
    ax.set(title=title, xlabel="East, km")
axes[0].set_ylabel("North, km")
bar = figure.colorbar(drawn, ax=axes, label="Rain, less its mean", shrink=0.8)
