"""A small network, its fits, and their dense Gaussian at new places and times."""

import numpy as np
from scipy.spatial.distance import cdist

import pystem
from pystem.parts import Field, Nugget
from tests.models.stem_cases import KEYS, long_table, network
from tests.oracles import JointGaussian

TIMES, SITES, NEW = 6, 5, 3
MODELS = ["stem", "field", "parts"]
STEM = {
    **{"Intercept": 2.0, "wind": 0.5, "spatial_var": 0.5, "nugget_var": 0.2, "range": 60.0},
    **{"transition.factor": 0.8, "state_cov.factor": 0.3, "initial_mean.factor": 0.4},
}
FIELD = {"Intercept": 2.0, "wind": 0.5, "persistence": 0.8, "innovation_var": 0.4, "range": 60.0}
FIELD["nugget_var"] = 0.2
PARTS = {"Intercept": 2.0, "wind": 0.5, "field.var": 0.4 / (1 - 0.8**2), "field.range": 60.0}
PARTS |= {"field.persistence": 0.8, "noise.var": 0.2}

# The model sees the first sites at the first times. The rest are new places, and the future.
ENDOG, EXOG, COORDS = network(3, SITES + NEW, TIMES + 2, gaps=0.25)
ENDOG[:, SITES:] = ENDOG[TIMES:] = ENDOG[2] = np.nan
TABLE = long_table(ENDOG, EXOG, COORDS)
IS_SITE = TABLE["station"] < f"s{SITES:02}"
DATA, PLACES = TABLE[IS_SITE].head(SITES * TIMES), TABLE[~IS_SITE].drop(columns="z")
CORRELATION = np.exp(-cdist(COORDS, COORDS) / 60)


def fitted(name):
    if name == "stem":
        return pystem.StemModel.from_formula("z ~ wind", DATA, **KEYS, initial_cov=1.0).smooth(STEM)
    if name == "parts":
        parts = {"field": Field("ar1"), "noise": Nugget()}
        model = pystem.SpaceTimeModel.from_formula("z ~ wind", DATA, **KEYS, parts=parts)
        return model.smooth(PARTS)
    return pystem.FieldModel.from_formula("z ~ wind", DATA, **KEYS).smooth(FIELD)


def dense(name, kind, times, places):
    """The moments of some cells. Each place comes twice: with its nugget, then without."""
    count, both = len(COORDS), np.ones((2, 2))
    nugget = np.diag(np.repeat([0.2, 0], count))
    exog, endog = np.hstack([EXOG, EXOG]), np.hstack([ENDOG, np.nan * ENDOG])
    if name == "stem":
        errors = 0.5 * np.kron(both, CORRELATION) + nugget
        form = (np.ones((2 * count, 1)), errors, [[0.8]], [[0.3]], [0.4], [[1.0]])
    else:
        shocks, identity = 0.4 * CORRELATION, np.eye(count)
        start = (np.zeros(count), shocks / (1 - 0.8**2))
        form = (np.vstack([identity] * 2), nugget, 0.8 * identity, shocks, *start)
    joint = JointGaussian(exog @ [2.0, 0.5], *form)
    mean, cov = joint.given(endog, exog, initial=name == "stem")
    cells = np.arange(endog.size).reshape(endog.shape)[times][
        :, places + count * (kind == "signal")
    ]
    cells = joint.start + cells.ravel()
    return mean[cells], cov[np.ix_(cells, cells)]
