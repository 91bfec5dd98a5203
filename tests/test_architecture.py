"""The rules of docs/architecture.md that no linter holds, and a part from outside the package."""

import importlib
import inspect
import pkgutil
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.errors import InputError
from pystem.parts import Common, Field, Latent, Nugget, Site
from pystem.parts.catalogue import SeparablePart
from pystem.parts.process import Parameters
from tests.models.conformance_cases import CASES
from tests.models.stem_cases import KEYS

CASE = {case.name: case for case in CASES}
TOWNS = pd.DataFrame({"east": [10.0, 50.0], "north": [20.0, 60.0], "wind": 0.5})


def classes():
    for found in pkgutil.walk_packages(pystem.__path__, "pystem."):
        if not found.name.endswith("__main__"):
            members = vars(importlib.import_module(found.name)).values()
            yield from {c for c in members if inspect.isclass(c) and c.__module__ == found.name}


def test_no_two_classes_share_a_name():
    names = Counter(cls.__name__ for cls in classes())
    assert len(names) > 200
    assert [name for name, count in names.items() if count > 1] == []


def test_no_method_is_attached_from_another_module():
    attached = []
    for cls in classes():
        for name, member in vars(cls).items():
            function = getattr(member, "fget", getattr(member, "func", member))
            # Not __module__, which a wrapper copies from the method that it wraps.
            module = getattr(function, "__globals__", {}).get("__name__", "")
            if module.startswith("pystem") and module != cls.__module__:
                attached.append(f"{cls.__name__}.{name}")
    assert attached == []


class EqualCorrelation:
    """A pattern with one correlation between any two sites."""

    parameters = (Parameters(("share",), "correlation", np.array([0.4])),)
    independent = False

    def features(self, points):
        return points.site[:, None] * 1.0

    def correlation(self, theta, a, b):
        return np.where(a.features == b.features.T, 1.0, theta[0])

    def diagonal(self, theta, knots):
        return np.ones(len(knots))

    def derivatives(self, theta, knots, correlation):
        return [(knots.features != knots.features.T) * 1.0]

    def canonical(self, theta):
        return theta


@dataclass(frozen=True, repr=False)
class Exchangeable(SeparablePart):
    memory: str | None = None
    by: str | None = None
    pattern_words = "equally correlated between all sites"

    def pattern(self, setting):
        return EqualCorrelation()


def of_parts(**parts):
    return pystem.SpaceTimeModel.from_formula("z ~ wind", CASE["stem"].table, **KEYS, parts=parts)


def assert_same_model(ours, theirs):
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-7)
    for name in ("mean", "mean_se"):
        assert_allclose(ours.krige(TOWNS)[name], theirs.krige(TOWNS)[name], rtol=1e-7)


def test_a_new_part_fits_kriges_simulates_and_bootstraps():
    results = of_parts(new=Exchangeable("ar1"), noise=Nugget()).fit(cov_type="average")
    assert results.mle_retvals["converged"]
    *beta, var, share, persistence, noise = results.params
    equal = [*beta, var * share, persistence, var * (1 - share), persistence, noise]
    assert_same_model(results, of_parts(a=Common("ar1"), b=Site("ar1"), c=Nugget()).smooth(equal))
    draws = results.simulate(1, repetitions=4000, rng=0).to_numpy().reshape(-1, 4000)
    # A covariance from 4,000 draws has an error of at most 0.023 of the variance.
    assert_allclose(np.cov(draws)[0, :2], [var + noise, var * share], atol=0.1 * (var + noise))
    assert (results.bootstrap(3, rng=0).bse > 0).all()


def test_a_field_model_is_a_list_of_parts():
    field = CASE["field"].results
    at = field.parameters
    variance = at.innovation_var / (1 - at.persistence**2)
    equal = [*at.beta, variance, at.range, at.persistence, at.nugget_var]
    assert_same_model(field, of_parts(field=Field("ar1"), noise=Nugget()).smooth(equal))


def test_a_stem_model_is_a_list_of_parts():
    stem = CASE["stem"].results
    at = stem.parameters
    latent = [at.transition.item(), at.state_cov.item(), at.initial_mean.item()]
    equal = [*at.beta, *latent, at.spatial_var, at.range, at.nugget_var]
    parts = of_parts(latent=Latent(), field=Field(), noise=Nugget())
    assert parts.loglike(equal) == pytest.approx(stem.llf, abs=1e-7)


def test_latent_series_on_a_whole_year_are_the_stem_model():
    keys = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
    given = "np.log1p(pm10) ~ altitude_m", pystem.datasets.german_pm10()
    stem = pystem.StemModel.from_formula(*given, **keys).fit(cov_type="oim")
    parts = pystem.SpaceTimeModel.from_formula(*given, **keys, parts=[Latent(), Field(), Nugget()])
    assert parts.fit().llf == pytest.approx(stem.llf, abs=1e-3)

    order, params = [0, 1, 5, 6, 7, 2, 4, 3], stem.params.to_numpy(copy=True)
    same = parts.smooth(params[order], cov_type="oim")
    assert_allclose(same.bse, stem.bse.iloc[order], rtol=5e-3)
    berlin = pd.DataFrame({"x_km": [798.0], "y_km": [5827.0], "altitude_m": [35.0]})
    assert_allclose(same.krige(berlin)["mean"], stem.krige(berlin)["mean"], rtol=1e-8)
    # The first mean then grows by a factor of 1e15 over the year.
    params[5] = 1.1
    assert parts.loglike(params[order]) == pytest.approx(stem.model.loglike(params), abs=1e-6)
    with pytest.raises(InputError, match="too explosive"):
        parts.smooth(params[order], cov_type="none").krige(berlin)
