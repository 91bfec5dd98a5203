"""One small set-up for each `MLEModel` class, for the tests that all of them must pass."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

import pystem
from pystem.parts import Field, Nugget, Site
from tests.models.stem_cases import KEYS, long_table, network

SITES, TIMES = 6, 50
PARTS = [Field("ar1"), Site("ar1"), Nugget()]


@dataclass
class Case:
    """`fixable` names a parameter of the dynamics, and `kriges` says whether new places work."""

    name: str
    cls: type
    fixable: str
    options: dict = field(default_factory=dict)
    kriges: bool = True
    counts: bool = False
    has_states: bool = True

    @cached_property
    def arrays(self):
        endog, exog, coords = network(seed=1, sites=SITES, times=TIMES + 10)
        # Memory in each site's own error, so that every model has something to find.
        noise = np.random.default_rng(2).normal(size=endog.shape)
        for t in range(1, len(noise)):
            noise[t] += 0.8 * noise[t - 1]
        endog = endog + 0.4 * noise
        if self.counts:
            counts = np.random.default_rng(3).poisson(np.exp(0.6 * np.nan_to_num(endog) + 1))
            endog = np.where(np.isnan(endog), np.nan, counts)
        return endog, exog, coords

    @property
    def table(self):
        return long_table(*self.arrays).head(SITES * TIMES)

    @property
    def later(self):
        return long_table(*self.arrays).iloc[SITES * TIMES :]

    def build(self, table=None, formula="z ~ wind", **options):
        table = self.table if table is None else table
        return self.cls.from_formula(formula, table, **(KEYS | self.options | options))

    @cached_property
    def results(self):
        return self.build().fit()


CASES = [
    Case("stem", pystem.StemModel, "transition.factor"),
    Case("dstm", pystem.DSTM, "initial_mean.eof1", {"basis": pystem.EOF(2)}),
    Case(
        "neighborhood",
        pystem.NeighborhoodModel,
        "state_cov.s00",
        {"mask": pystem.Neighborhood(nearest=[1, 0]), "obs_cov": 0.05},
        kriges=False,
    ),
    Case("field", pystem.FieldModel, "persistence"),
    Case("poisson", pystem.FieldModel, "persistence", {"family": "poisson"}, counts=True),
    Case(
        "spacetime",
        pystem.SpaceTimeModel,
        "field_ar1.persistence",
        {"parts": PARTS},
        has_states=False,
    ),
]
