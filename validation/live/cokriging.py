"""Cokriging against gstat, at one time and with a given linear model of coregionalisation."""

import numpy as np
import pandas as pd

import pystem
from pystem.compat._comparison import relative_difference
from pystem.compat._r_session import call
from pystem.parts import Field, Nugget
from validation.report import Difference

PACKAGES = ("gstat",)

# Each column of `sills` is a field's (first, second, cross), and the last is the nugget's.
_COKRIGE = """function(first, second, places, sills, ranges) {
  model <- function(i) gstat::vgm(sills[i, 1], "Exp", ranges[1], nugget = sills[i, 3],
                                  add.to = gstat::vgm(sills[i, 2], "Sph", ranges[2]))
  g <- gstat::gstat(NULL, "a", a ~ height, ~ x + y, data = data.frame(first), model = model(1))
  g <- gstat::gstat(g, "b", b ~ 1, ~ x + y, data = data.frame(second), model = model(2))
  g <- gstat::gstat(g, c("a", "b"), model = model(3))
  found <- predict(g, data.frame(places), debug.level = 0)
  cbind(found$a.pred, sqrt(found$a.var), found$b.pred, sqrt(found$b.var))
}"""
_PARTS = {"near": Field(), "far": Field(correlation="spherical"), "noise": Nugget()}
_VARIANCES = np.array([[0.8, 0.5, 0.2], [1.5, 0.3, 0.4]])
_CORRELATIONS, _RANGES = np.array([0.7, -0.4, 0.5]), np.array([15.0, 60.0])


def check():
    for name, rows in {"some shared sites": 20, "no shared site": 12}.items():
        yield Difference(f"universal cokriging, {name}", "gstat::predict", _cokriging(rows))


def _cokriging(first_rows):
    """The second response is at the sites from 12 on. gstat predicts with the nugget."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 100, (70, 2)), columns=["x", "y"])
    table[["height", "a", "b"]] = rng.normal(size=(70, 3))
    sites, places = table[:30], table[30:]
    first, second = sites[:first_rows], sites[12:]
    model = pystem.SpaceTimeModel.from_formula(
        ["a ~ height", "b ~ 1"],
        sites.assign(a=first["a"], b=second["b"]),
        coords=["x", "y"],
        parts=_PARTS,
    )
    given = {"near.range": _RANGES[0], "far.range": _RANGES[1]}
    for key, (a, b), link in zip(_PARTS, _VARIANCES.T, _CORRELATIONS, strict=True):
        given |= {f"{key}.var.a": a, f"{key}.var.b": b, f"{key}.corr.a.b": link}
    with model.fix_params(given):
        results = model.fit()
    ours = [results.krige(places, kind="observation", response=name) for name in "ab"]
    sills = np.vstack([_VARIANCES, _CORRELATIONS * np.sqrt(_VARIANCES.prod(axis=0))])
    tables = [{name: part[name].to_numpy() for name in part} for part in (first, second, places)]
    theirs = call(_COKRIGE, *tables, sills, _RANGES)
    return relative_difference(np.hstack([each[["mean", "mean_se"]] for each in ours]), theirs)
