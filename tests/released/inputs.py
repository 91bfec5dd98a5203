"""The data that the recorded programs start from. A change here outdates every record."""

import contextlib
import inspect
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

import pystem
from pystem import compat
from pystem.cli import main

SITES, TIMES, LATER = 10, 36, 4


def network():
    """A common series, a persistent field and noise, at stations with a tenth of days missing."""
    rng, times = np.random.default_rng(7), TIMES + LATER
    coords = rng.uniform(0, 100, (SITES, 2)).round(1)
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(coords[:, None] - coords, axis=-1) / 50))
    signal = 0.6 * rng.normal(size=(times, SITES)) @ root.T + 0.4 * rng.normal(size=(times, 1))
    for t in range(1, times):
        signal[t] += 0.6 * signal[t - 1]
    wind = rng.normal(size=signal.shape).round(2)
    z = 2 + 0.5 * wind + signal + 0.4 * rng.normal(size=signal.shape)
    people = rng.integers(30, 40, z.shape)
    responses = {
        "z": z.round(3),
        "pm": np.exp(z).round(2),
        "cases": rng.poisson(people * np.exp(z / 2 - 2.5)),
    }
    responses["cases"] = np.minimum(responses["cases"], people)
    gaps = rng.random(z.shape) < 0.1
    table = pd.DataFrame(
        {
            "station": np.tile([f"s{i}" for i in range(SITES)], times),
            "date": pd.date_range("2020-01-01", periods=times).repeat(SITES),
            "east": np.tile(coords[:, 0], times),
            "north": np.tile(coords[:, 1], times),
            "height": np.tile(np.cos(np.arange(SITES)).round(2), times),
            "land": np.tile(np.resize(["town", "farm", "wood"], SITES), times),
            "wind": wind.ravel(),
            "people": people.ravel(),
            **{name: np.where(gaps, np.nan, values).ravel() for name, values in responses.items()},
        }
    )
    return table.assign(lon=table["east"] / 70 + 8, lat=table["north"] / 111 + 50), coords


def command(line):
    """Run a command line, and return its exit status."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
        return main(line.split())


def flags(name):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([name, "--help"])
    return dict.fromkeys(re.findall(r"(?m)^  (--[\w-]+)", text.getvalue()), True)


def defaults(module):
    """The default of each argument of each public function, class and method."""
    callables = {name: getattr(module, name) for name in module.__all__}
    for name, cls in [item for item in callables.items() if inspect.isclass(item[1])]:
        callables |= {f"{name}.{m}": getattr(cls, m, None) for m in dir(cls) if m[0] != "_"}
        if re.search("(Results|Samples|Search|Fit|Simulation|Estimates?|History)$", name):
            del callables[name]  # Only the library builds these.
    return {
        f"{name}({p.name}=)": getattr(p.default, "__name__", repr(p.default))
        for name, thing in callables.items()
        if callable(thing) and (getattr(thing, "__module__", "") or "").startswith(OWNERS)
        if not (inspect.isclass(thing) and issubclass(thing, BaseException))
        for p in inspect.signature(thing).parameters.values()
        if p.default is not p.empty
    }


OWNERS = ("pystem", "statsmodels")


def namespace():
    table, coords = network()
    data, later = table.iloc[: SITES * TIMES], table.iloc[SITES * TIMES :]
    places = pd.DataFrame({"east": [20.0, 75], "north": [40.0, 10], "height": [0.2, -0.4]})
    places = places.assign(wind=[0.5, -1], land="farm", people=35, lon=[8.3, 9], lat=[50.4, 50.1])
    wide = data.pivot(index="date", columns="station", values="z")
    wind = data["wind"].to_numpy().reshape(TIMES, SITES)
    return {
        **{"np": np, "pd": pd, "xarray": xarray, "Path": Path, "pystem": pystem, "compat": compat},
        **{"command": command, "flags": flags, "defaults": defaults},
        **{"data": data, "later": later, "places": places, "coords": coords, "wide": wide},
        "endog": wide.to_numpy(),
        "exog": np.stack([np.ones_like(wind), wind], axis=-1),
        "keys": {"site": "station", "time": "date", "coords": ["east", "north"]},
        "cells": pd.DataFrame({"east": [20, 50, 80], "north": [30, 70, 40], "height": [0, 1, 0.3]}),
        "day": "2020-01-20",
    }
