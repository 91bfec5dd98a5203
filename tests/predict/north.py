"""Two weeks of PM10 in northern Germany, on which faults of prediction were first seen."""

import functools
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import pystem
from pystem.errors import PystemWarning
from pystem.parts import Field, Nugget, Site

KEYS = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
SIGNAL = [Field("ar1"), Site("permanent")]
PARTS = [*SIGNAL, Nugget()]
BERLIN = {"x_km": [798.0], "y_km": [5828.0], "altitude_m": [35.0]}
DAY = "2005-01-10"
FIGURES = ["mean", "mean_se"]

year = functools.cache(pystem.datasets.german_pm10)


def north(days=14):
    """`k` numbers the stations, and `u` is a uniform number for each row."""
    table = year().query("y_km > 5700")
    table = table[table["date"] < pd.Timestamp("2005-01-01") + pd.Timedelta(days=days)]
    numbers, uniforms = pd.factorize(table["station"], sort=True)[0], np.random.default_rng(0)
    return table.assign(k=numbers, u=uniforms.random(len(table))).reset_index(drop=True)


def model(formula, table, parts=PARTS, **options):
    return pystem.SpaceTimeModel.from_formula(formula, table, parts=parts, **(KEYS | options))


def started(*args, **options):
    """Results at the starting values, which serve wherever two routes are compared."""
    built = model(*args, **options)
    return built.smooth(built.start_params)


@contextmanager
def silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error", PystemWarning)
        yield
