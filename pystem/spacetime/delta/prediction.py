"""A delta model's predictions: those of its two components, stacked along a last axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pystem._arrays import Array
from pystem.data.known import Unknown
from pystem.data.panel import Panel
from pystem.data.requests import Grid
from pystem.errors import NotApplicableError
from pystem.families.base import Family
from pystem.families.delta import COMPONENTS
from pystem.fit.prediction import Shocks
from pystem.fit.predictor import Draws, GridReader, Grids, Predictor
from pystem.fit.specification import Fit
from pystem.parameters.layout import MeanFactor
from pystem.spacetime.delta.setup import DeltaSetup
from pystem.spacetime.grid_reader import PartsReader
from pystem.spacetime.prediction import SpaceTimePrediction
from pystem.spacetime.setup import SpaceTimeParameters

_Fit = Fit[SpaceTimeParameters]


class DeltaPrediction(SpaceTimePrediction):
    """Predictions of the whole response. Its `reader` has chosen no component."""

    spec: DeltaSetup
    ranked_variogram = False

    def family(self, parameters: SpaceTimeParameters) -> Family:
        positive = self.spec.assembly.family(parameters.theta, 1)
        assert positive is not None
        return self.spec.family.at(positive.values)

    def families(self, parameters: SpaceTimeParameters) -> Sequence[Family]:
        return [self.family(parameters)]

    def fitted_panel(self, params: Array) -> Panel:
        return self.spec.panel

    def mean_cov_factor(self, fit: _Fit) -> MeanFactor:
        return self._component(fit, None).mean_cov_factor

    def reader(self, fit: _Fit, component: str | None = None) -> PartsReader:
        return SpaceTimePrediction(self.spec.components.viewing(component)).reader(fit)

    def predictor(self, fit: _Fit) -> Predictor:
        return _Stacked(self.reader(fit), [Predictor(self.reader(fit, c)) for c in COMPONENTS])

    def left_out(self, fit: _Fit) -> tuple[Array, Array]:
        found = []
        for name in COMPONENTS:
            view, spec = self._component(fit, name), self.spec.components.viewing(name)
            with fit.computing():  # A zero says nothing of its amount, so it is left out already.
                grid = Grid(np.arange(len(fit.panel.times)))
                moments = np.array(view.predictor.moments(grid, "observation"))
            moments[:, spec.observed] = SpaceTimePrediction(spec).left_out(view)
            found.append(moments[:, self.spec.observed])
        return _stack(found)

    def simulate(
        self, fit: _Fit, rows: slice, count: int, rng: np.random.Generator, shocks: Shocks
    ) -> Array:
        both = super().simulate(fit, rows, count, rng, shocks)
        return np.stack(np.split(both, len(COMPONENTS), axis=1), axis=-1)

    def _component(self, fit: _Fit, name: str | None) -> _Fit:
        return replace(fit, spec=self.spec.components.viewing(name)).with_posterior(fit.posterior)


@dataclass(frozen=True)
class _Stacked(Predictor):
    """The answers of `each` component's predictor, along a last axis."""

    each: Sequence[Predictor]

    cell_shape = (len(COMPONENTS),)

    def moments(self, grid: Grid, kind: str) -> tuple[Array, Array]:
        return _stack([own.moments(grid, kind) for own in self.each])

    def sample(self, times: Array, count: int, rng: np.random.Generator) -> Draws:
        draws = super().sample(times, count, rng)
        return _StackedDraws(draws.sample, draws.reader, [own.reader for own in self.each])

    def at_sites(self, rows: slice, given: str, signal_only: bool) -> tuple[Array, Array]:
        if signal_only:
            raise NotApplicableError(
                'signal_only needs one linear predictor. Pass response="presence" or "positive".'
            )
        return _stack([own.at_sites(rows, given, False) for own in self.each])

    def site_covariances(self, rows: slice, given: str, signal_only: bool) -> Array:
        return np.stack([own.site_covariances(rows, given, signal_only) for own in self.each], -1)

    def unknown_inputs(self, kind: str) -> list[Unknown]:
        return [unknown for own in self.each for unknown in own.unknown_inputs(kind)]


@dataclass(frozen=True)
class _StackedDraws(Draws):
    """One sample, read by the `readers` of the components."""

    readers: Sequence[GridReader]

    def at(
        self, grid: Grids, kind: str, rng: np.random.Generator, *, joint: bool = True
    ) -> Callable[[slice], Array]:
        each = [Draws(self.sample, own).at(grid, kind, rng, joint=joint) for own in self.readers]
        return lambda some: np.stack([draw(some) for draw in each], axis=-1)


def _stack(moments: Sequence[Array | tuple[Array, Array]]) -> tuple[Array, Array]:
    mean, variance = np.stack(moments, axis=-1)
    return mean, variance
