"""Averages over rectangles and polygons against gstat's block kriging, at a single time."""

import numpy as np
import pandas as pd
import shapely

import pystem
from pystem.compat._comparison import relative_difference
from pystem.compat._r_session import call
from validation.report import Difference

PACKAGES = ("gstat",)

# gstat averages over the points of `block`, which are offsets from the place, with equal weights.
_KRIGE = """function(sites, place, block, family, sill, range, nugget) {
  model <- gstat::vgm(sill, family, range, add.to = gstat::vgm(nugget, "Err", 0))
  found <- gstat::krige(z ~ height, ~ x + y, data.frame(sites), data.frame(place), model = model,
                        block = data.frame(block), debug.level = 0)
  c(found$var1.pred, sqrt(found$var1.var))
}"""
_SILL, _RANGE, _NUGGET = 0.8, 30.0, 0.2
_RECTANGLES = [(20, 30, 40, 45), (55, 10, 95, 50), (70, 80, 74, 82)]
_POLYGON = shapely.Polygon([(10, 50), (50, 50), (50, 60), (30, 60), (30, 90), (10, 90)])
_POINTS_PER_SIDE = 48
# Both sides use quadrature, and neither is exact at the kink of ρ.
_TOLERANCE = 1e-3


def check():
    rng = np.random.default_rng(0)
    sites = {"x": rng.uniform(0, 100, 25), "y": rng.uniform(0, 100, 25)}
    sites["height"] = rng.normal(size=25)
    sites["z"] = 2 + sites["height"] + rng.normal(size=25)
    areas = {
        "rectangles": pd.DataFrame(_RECTANGLES, columns=["x_min", "y_min", "x_max", "y_max"]),
        "a polygon": pd.DataFrame({"geometry": [_POLYGON]}),
    }
    shapes = {"rectangles": [shapely.box(*ends) for ends in _RECTANGLES], "a polygon": [_POLYGON]}
    for correlation, family in [("exponential", "Exp"), ("spherical", "Sph")]:
        fits = _fits(pd.DataFrame(sites).assign(site=range(25), time=1), correlation)
        for kind, table in areas.items():
            theirs = np.array([_in_gstat(sites, shape, family) for shape in shapes[kind]])
            for name, results in fits.items():
                ours = results.krige(table.assign(height=0.5))[["mean", "mean_se"]]
                size = relative_difference(ours, theirs, entrywise=True)
                case = f"block kriging, {name}, {correlation}, {kind}"
                yield Difference(case, "gstat::krige", size, _TOLERANCE)


def _fits(table, correlation):
    """Without dynamics, both models leave universal kriging."""
    keys = {"site": "site", "time": "time", "coords": ["x", "y"], "correlation": correlation}
    stem = pystem.StemModel.from_formula(
        "z ~ height", table, transition=[[0.0]], state_cov=[[0.0]], **keys
    )
    field = pystem.FieldModel.from_formula("z ~ height", table, **keys)
    held = {"nugget_var": _NUGGET, "range": _RANGE}
    with (
        stem.fix_params(held | {"spatial_var": _SILL}),
        field.fix_params(held | {"innovation_var": _SILL, "persistence": 0.0}),
    ):
        return {"StemModel": stem.fit(), "FieldModel": field.fit()}


def _in_gstat(sites, shape, family):
    left, bottom, right, top = shape.bounds
    middles = (np.arange(_POINTS_PER_SIDE) + 0.5) / _POINTS_PER_SIDE
    x, y = np.meshgrid(left + middles * (right - left), bottom + middles * (top - bottom))
    inside = shapely.contains_xy(shape, x, y)
    block = {"x": x[inside] - left, "y": y[inside] - bottom}
    place = {"x": left, "y": bottom, "height": 0.5}
    return call(_KRIGE, sites, place, block, family, _SILL, _RANGE, _NUGGET)
