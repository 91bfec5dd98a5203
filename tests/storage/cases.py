"""One small object of every kind that can be saved, and what must survive the trip."""

import json
import warnings
import zipfile
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd

import pystem
from pystem.errors import NotApplicableError
from pystem.parts import AR, Common, Cycle, Field, Graph, Group, Latent, Nugget, Site
from tests.models.stem_cases import KEYS, long_table, network

SITES, TIMES = 6, 20
PLACES = pd.DataFrame(
    {"east": [20.0, 75], "north": [40.0, 10], "height": [0.2, -0.4], "wind": [0.5, -1], "land": "b"}
)
CELLS = pd.DataFrame({"east": [20.0, 50, 80], "north": [30.0, 70, 40], "height": [0.0, 1, 0.3]})


def cauchy(u):
    return 1 / (1 + u**2)


def table(later=False):
    data = long_table(*network(seed=4, sites=SITES, times=TIMES + 3))
    rng = np.random.default_rng(5)
    data = data.assign(
        land=pd.Categorical(np.resize(["b", "a"], len(data)), ["b", "a"], ordered=True),
        cases=rng.poisson(np.exp(data["z"].fillna(0) / 2)).astype(float),
        people=rng.integers(30, 40, len(data)),
    )
    return data.iloc[SITES * TIMES :] if later else data.iloc[: SITES * TIMES]


def build(cls="StemModel", formula="z ~ wind", data=None, **options):
    data = table() if data is None else data
    return getattr(pystem, cls).from_formula(formula, data, **KEYS, **options)


def quick(model, **options):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(maxiter=2, **options)


def _fixed():
    model = build(correlation=pystem.Matern(1.5), loadings="1 + center(height)")
    with model.fix_params({"range": 20.0}):
        return quick(model, cov_type="opg")


def _transforms():
    """Every transform that learns from the data, so that a change in formulaic is noticed."""
    rng, data = np.random.default_rng(6), table()
    data[list("abcdef")] = rng.uniform(1, 2, (len(data), 6))
    data[list("ghij")] = rng.choice(["p", "q", "r"], (len(data), 4))
    low = 1.2  # noqa: F841 (the formula reads it)
    formula = (
        "scale(z) ~ bs(a, df=4) + cr(b, df=3, constraints='center') + poly(d, 2) + standardize(e)"
        " + cc(c, df=3, constraints='center') + center(f):land + C(g, Sum) + C(h, Helmert)"
        " + C(i, contr.treatment('q')) + C(j, Diff) + I(a > low) + np.sin(date.dt.dayofyear)"
    )
    with warnings.catch_warnings(action="ignore"):  # pandas is withdrawing dayofyear.
        return quick(pystem.StemModel.from_formula(formula, data, **KEYS), cov_type="none")


def _zoned():
    data = table()
    hours = (data["date"] - data["date"].min()) / 24
    data["date"] = pd.Timestamp("2020-03-28 12:00", tz="Europe/Berlin") + hours
    return quick(build(formula="z ~ bs(height, df=3) + land:wind", data=data))


def _periodic(frequency, as_dates=False):
    periods = pd.period_range("2019-01", periods=TIMES, freq=frequency).repeat(SITES)
    data = table().assign(date=periods.to_timestamp() if as_dates else periods)
    return quick(build(data=data, loadings=pystem.Polynomial(0), distance="great_circle"))


def _arrays(cls, **options):
    endog, exog, coords = network(seed=4, sites=SITES, times=TIMES)
    return getattr(pystem, cls)(endog, exog, coords=coords, **options)


def _areas():
    data = table()
    is_area = data["station"].isin(["s04", "s05"])
    for name in ("east", "north"):
        data[f"{name}_min"], data[f"{name}_max"] = (data[name].where(is_area) + d for d in (-5, 5))
    data["kind"] = np.where(is_area, "satellite", "ground")
    return quick(build("FieldModel", data=data, source="kind"))


def _polygons():
    from shapely import Polygon

    areas = [None] * 5 + [Polygon([(80, 40), (100, 42), (92, 60)])]
    return quick(build("FieldModel", areas=areas, correlation="spherical"))


def _fusion():
    track = pd.DataFrame({"s03": np.arange(TIMES) % 3}, table()["date"].unique())
    instruments = {
        "ground": pystem.Instrument(["s00", "s01", "s02"], obs_cov=0.3),
        "van": pystem.Instrument(["s03"], track=track, gain="estimate"),
        "satellite": pystem.Instrument(
            footprints={"s04": [0, 1], "s05": {1: 1, 2: 3}}, offset="estimate", window=2
        ),
    }
    options = {"instruments": instruments, "cells": CELLS, "transition": "diagonal"}
    return quick(build("DSTM", "z ~ 1", **options))


def _by_time():
    variances = np.linspace(0.3, 0.6, (TIMES + 3) * SITES).reshape(-1, SITES)
    transition = np.linspace(0.2, 0.8, TIMES + 3)[:, None, None] * np.eye(2)
    return quick(build("DSTM", basis="1 + height", obs_cov=variances, transition=transition))


def _design():
    design = np.random.default_rng(2).dirichlet(np.ones(3), SITES)
    options = {"basis": "1 + height", "fine_var": 0.1, "offset": 0.5, "state_cov": "scalar"}
    return quick(build("DSTM", design=design, cells=CELLS, **options))


def _online(family, response, **options):
    options |= {"family": family, "n_samples": 8, "ranges": [5, 20, 80], "coarse_ranges": 2}
    online = build("OnlineFilter", f"{response} ~ wind", rng=1, **options)
    with warnings.catch_warnings(action="ignore"):
        online.run(table().iloc[: 4 * SITES])
    return online


def _samples():
    with warnings.catch_warnings(action="ignore"):
        return build("FieldModel").sample(draws=8, warmup=8, chains=2, rng=1)


def _parts():
    parts = {
        "weather": Field(Cycle("3D"), correlation=pystem.Matern(1.5), extra_axes="height"),
        "slope": Common("ar1", by="center(height)"),
        "drift": Site("walk"),
        "land": Group("land"),
        "series": Latent("0 + center(height)", transition=[[0.5]]),
        "noise": Nugget("land"),
    }
    model = build("SpaceTimeModel", parts=parts)
    return model.smooth(model.start_params)


def _responses():
    parts = [Field("ar1"), Site("permanent", source="a"), Nugget(per="land")]
    sources = {"source": "land", "reference": "b", "gain": "estimate"}
    model = build("SpaceTimeModel", ["z ~ wind", "np.log1p(cases) ~ 1"], parts=parts, **sources)
    return model.smooth(model.start_params).for_response("cases")


def _graph():
    sites = [*table()["station"].unique(), "new", "newer"]
    ring = [*zip(sites, np.roll(sites, 1), strict=True)]
    graph = Graph([*ring, *(pair[::-1] for pair in ring)], AR(2))
    parts = [graph, Field(correlation=pystem.Matern("estimate")), Nugget()]
    return quick(build("SpaceTimeModel", "z ~ s(wind, k=5) + s(land)", parts=parts))


_RESULTS = {
    "spacetime_graph": _graph,
    "spacetime_responses": _responses,
    "spacetime": lambda: quick(build("SpaceTimeModel")),
    "spacetime_parts": _parts,
    "spacetime_blocks": lambda: quick(
        build("SpaceTimeModel", solver=pystem.Blocks(size=2, neighbors=3))
    ),
    "spacetime_extended": lambda: made("spacetime_parts").extend(table(later=True)),
    "stem": lambda: build().fit(),
    "stem_eof": lambda: quick(build(loadings=pystem.EOF(2), transition="full", state_cov="full")),
    "stem_fixed": _fixed,
    "stem_transforms": _transforms,
    "stem_own_correlation": lambda: quick(build(correlation=cauchy), method="nm"),
    "stem_zoned": _zoned,
    "stem_periods": lambda: _periodic("Q-NOV"),
    "stem_months": lambda: _periodic("M", as_dates=True),
    "stem_arrays": lambda: quick(_arrays("StemModel", transition=[[0.7]], initial_cov=2)),
    "stem_appended": lambda: made("stem_eof").append(table(later=True)),
    "stem_extended": lambda: made("stem_fixed").extend(table(later=True)),
    "dstm_moments": lambda: build("DSTM", basis=pystem.EOF(2)).fit(method="moments", lag=2),
    "dstm_by_time": _by_time,
    "dstm_design": _design,
    "dstm_fusion": _fusion,
    "neighborhood": lambda: quick(
        build("NeighborhoodModel", mask=pystem.Neighborhood(nearest=[1, 0])), cov_type="average"
    ),
    "field": lambda: quick(build("FieldModel", start="zero")),
    "field_extended": lambda: made("field").extend(table(later=True)),
    "field_areas": _areas,
    "field_polygons": _polygons,
    "field_poisson": lambda: quick(
        build("FieldModel", "cases ~ wind", family="poisson", exposure="people")
    ),
    "field_binomial": lambda: quick(
        build("FieldModel", "cases ~ wind", family="binomial", trials="people", nugget=True)
    ),
}
_OTHERS = {
    "bootstrap": lambda: made("stem").bootstrap(3, rng=1),
    "cross_validation": lambda: made("stem").cross_validate("future", 2, horizon=2, alpha=0.1),
    "online_gaussian": lambda: _online("gaussian", "z", nugget_var=0.2, history=True),
    "online_poisson": lambda: _online("poisson", "cases", exposure="people"),
    "online_new": lambda: pystem.OnlineFilter(CELLS[["east", "north"]], family="binomial", rng=1),
    "field_samples": _samples,
}
RESULTS, ALL = list(_RESULTS), [*_RESULTS, *_OTHERS]


@cache
def made(name):
    return (_RESULTS | _OTHERS)[name]()


def behaviour(obj):
    """What a user can see of a saved object, as arrays and tables by name."""
    if isinstance(obj, pystem.BootstrapResults):
        return {"draws": obj.draws, "figures": obj.summary_frame(), "llf": obj.replicates["llf"]}
    if isinstance(obj, pystem.CrossValidationResults):
        return {"rows": obj.predictions, "scores": obj.scores, "sites": obj.by_site}
    if isinstance(obj, pystem.FieldSamples):
        return {"draws": obj.draws, "field": obj.field_mean, "acceptance": obj.acceptance}
    if isinstance(obj, pystem.OnlineFilter):
        seen = {"ranges": obj.ranges, "coarse_ranges": obj.coarse_ranges}
        if obj.nobs:
            seen |= {"params": obj.estimate.params, "limits": obj.estimate.conf_int()}
            seen["kriged"] = obj.krige(PLACES)
        return seen
    seen = {"params": obj.params, "llf": np.array([obj.llf, obj.aic]), "gaps": obj.fill_gaps()}
    if isinstance(obj, pystem.DSTMResults):
        seen["cells"] = obj.field()
    with suppress(NotApplicableError):  # Some models say nothing of other places.
        places = PLACES.assign(x=PLACES["east"], y=PLACES["north"], x1=0.5, const=1.0)
        places[list("abcdef")], places[list("ghij")] = 1.5, "r"
        if "graph_ar2" in getattr(obj.model, "parts", ()):
            places["station"] = ["new", "newer"]
        seen["kriged"] = obj.krige(places)
    return seen


def round_trip(obj, folder, **options):
    pystem.save(obj, folder / "saved.pystem")
    return pystem.load(folder / "saved.pystem", **options)


def assert_identical(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
        assert found.attrs == expected.attrs
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.Index):
        pd.testing.assert_index_equal(found, expected, exact=True)
    elif found is not pd.NA:
        np.testing.assert_equal(found, expected)


def read_parts(path):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(parts.pop("pystem.json")), parts


def write_parts(path, document, arrays):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in {"pystem.json": json.dumps(document), **arrays}.items():
            archive.writestr(name, data)
