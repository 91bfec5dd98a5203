"""Simulated networks under the designs of real campaigns, and starts to set against ours."""

import warnings

import numpy as np
from scipy.spatial.distance import cdist

import pystem
from pystem.parts import Common, Field, Nugget

SITES, VISITS = 10, 24


def every_kth(rng):
    return np.tile(np.arange(VISITS * (k := rng.integers(2, 8)))[:, None] % k == 0, SITES)


def weekdays(rng):
    days = [[0, 1, 2, 3, 4], [0, 2, 4], [1, 3]][rng.integers(3)]
    return np.tile(np.isin(np.arange(7 * VISITS // len(days)) % 7, days)[:, None], SITES)


def bursts(rng):
    length, pause = rng.integers(2, 5), rng.integers(4, 15)
    steps = np.arange(VISITS // length * (length + pause))
    return np.tile(steps[:, None] % (length + pause) < length, SITES)


def turns(rng):
    teams = rng.integers(2, 6)
    return np.arange(VISITS * teams)[:, None] % teams == np.arange(SITES) % teams


DESIGNS = [every_kth, weekdays, bursts, turns]
MODELS = {
    "stem": pystem.StemModel,
    "field": pystem.FieldModel,
    "dstm": lambda *data, coords: pystem.DSTM(*data, coords=coords, basis=pystem.Polynomial(0)),
    "neighborhood": lambda endog, exog, coords: pystem.NeighborhoodModel(
        endog[:, :2], exog[:, :2], mask=np.eye(2, dtype=bool), state_cov="scalar", obs_cov=0.2
    ),
    "spacetime": lambda *data, coords: pystem.SpaceTimeModel(
        *data, coords=coords, parts=[Field("ar1"), Common("ar1"), Nugget()]
    ),
}


def simulated(model, design, seed):
    """A model of a persistent field, a common series and noise, seen under a random design."""
    rng = np.random.default_rng(seed)
    seen = design(rng)
    seen = seen[: np.flatnonzero(seen.any(axis=1))[-1] + 1]
    coords, persistence = rng.uniform(0, 100, (SITES, 2)), rng.uniform(0.3, 0.95)
    cov = np.exp(-cdist(coords, coords) / rng.uniform(15, 80)) + rng.uniform(0, 1)
    signal = rng.normal(size=seen.shape) @ np.linalg.cholesky(cov).T
    for t in range(1, len(signal)):
        signal[t] = persistence * signal[t - 1] + np.sqrt(1 - persistence**2) * signal[t]
    endog = np.where(seen, 2 + signal + rng.normal(0, 0.5, seen.shape), np.nan)
    return MODELS[model](endog, np.ones((*seen.shape, 1)), coords=coords)


def best_of_other_starts(model, seed, count):
    """The highest log-likelihood that `count` random starts lead to."""
    rng, heights = np.random.default_rng(seed), []
    for _ in range(count):
        start = {}
        for name in model.param_names:
            if "persistence" in name or "transition" in name:
                start[name] = rng.uniform(-0.95, 0.95)
            elif "range" in name:
                start[name] = 10 ** rng.uniform(0.5, 2.7)
            elif "var" in name or "cov" in name:
                start[name] = 10 ** rng.uniform(-1.5, 0.3)
        with warnings.catch_warnings(action="ignore"):
            heights.append(model.fit(start).llf)
    return max(heights)
