"""Predictions and simulations of the papers' models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from pystem._arrays import Array, as_shaped
from pystem.data.places import Places
from pystem.data.requests import ChunkSize, Grid
from pystem.errors import NotApplicableError
from pystem.fit.prediction import Draws, ModelPrediction, Predictor, Shocks
from pystem.fit.specification import Fit
from pystem.linalg.sparse import Sparse
from pystem.linalg.stacks import sandwich, time_chunks, transform
from pystem.papers.statespace import (
    StateSpaceLikelihood,
    StateSpaceSpecification,
    smoothing_of,
    stacked_factor,
)
from pystem.parameters.layout import MeanFactor, P
from pystem.solvers.statespace.draws import OwnErrors, StateSample
from pystem.solvers.statespace.kriging import Kriging, StateTargets
from pystem.solvers.statespace.smoothing import Smoothing
from pystem.solvers.statespace.system import during


class StateSpacePrediction(ModelPrediction[P]):
    """How a state-space model predicts."""

    spec: "StateSpaceSpecification[P]"
    uncertain_fields: ClassVar[tuple[str, ...]] = StateSpaceLikelihood.profiled

    def mean_cov_factor(self, fit: Fit[P]) -> MeanFactor:
        likelihood = self.spec.likelihood
        estimated = smoothing_of(fit).with_estimated_means(likelihood.free_means(fit.masks))
        return likelihood.named_factor(estimated.mean_cov_factor)

    def place_exog(self, grid: Grid, kind: str) -> Array:
        """The covariates at a grid's new places."""
        return grid.new_places()[2]

    def predictor(self, fit: Fit[P]) -> Predictor:
        return StateSpacePredictor(self.spec, fit)

    def nugget(self, parameters: P) -> Array | float:
        """The part of each cell's error variance that is measurement error, and not signal."""
        return self.spec.system(parameters).noise.variances

    def site_targets(self, fit: Fit[P], times: Array, kind: str) -> StateTargets:
        """The sites' own signal or measurement, in terms of the state and the errors."""
        nugget = np.broadcast_to(self.nugget(fit.parameters), self.spec.observed.shape)
        return StateTargets.of_sites(smoothing_of(fit).system, nugget, times, kind)

    def place_targets(self, parameters: P, places: Places, times: Array) -> StateTargets:
        """The signal at new places, in terms of the state and the errors."""
        raise NotApplicableError(
            "This model says nothing about places between its sites. Use fill_gaps or get_forecast "
            "for the sites themselves."
        )

    def measured(self, parameters: P, places: Places, targets: StateTargets) -> StateTargets:
        """`place_targets` with the error of a new measurement."""
        return replace(targets, variance=targets.variance + self.nugget(parameters))

    def place_errors(
        self, parameters: P, sample: StateSample, places: Places, targets: StateTargets, joint: bool
    ) -> OwnErrors:
        """How to draw the errors of `place_targets`. By default they are independent."""
        return sample.unrelated_errors(targets.variance, len(places), joint)

    def source_cov(self, parameters: P) -> Sparse:
        """For targets that name sources: see `Kriging`."""
        return None

    def filters_apart(self, fit: Fit[P], rows: slice, given: str) -> bool:
        """Whether these predictions at the sites come from `filtered`, not from the posterior."""
        return False

    def filtered(self, fit: Fit[P]) -> Smoothing:
        """The posterior from which one-step predictions are read."""
        posterior: Smoothing = smoothing_of(fit)
        return posterior

    def simulate(
        self, fit: Fit[P], rows: slice, count: int, rng: np.random.Generator, shocks: Shocks
    ) -> Array:
        posterior: Smoothing = smoothing_of(fit)
        system, times, first = posterior.system, rows.stop - rows.start, rows.start + 1
        errors, moves, state = (
            None if value is None else as_shaped(value, name, shape)
            for value, name, shape in (
                (shocks.measurement, "measurement_shocks", (times, len(self.spec.panel.sites))),
                (shocks.state, "state_shocks", (times, system.order)),
                (shocks.initial_state, "initial_state", (system.order,)),
            )
        )
        start = posterior.means.predicted[first], posterior.smoother.at("predicted_cov", first)
        draws = system.simulate(rows, start, count, rng, (errors, moves, state))
        return np.asarray(draws + system.trend(self.spec.exog)[rows, :, None])


class StateSpacePredictor(Predictor):
    """Builds the targets that a question asks for, and hands them to `Kriging`."""

    def __init__(self, spec: StateSpaceSpecification[P], fit: Fit[P]) -> None:
        self._spec: StateSpaceSpecification[Any] = spec
        self._fit: Fit[Any] = fit
        self._sites, self._order = len(spec.panel.sites), len(spec.state_names)
        self._per_cell = 2 * self._order + len(spec.panel.exog_names)

    @cached_property
    def kriging(self) -> Kriging:
        """The posterior, with the error of the means."""
        fit = self._fit
        rows, count = stacked_factor(fit.mean_cov_factor), self._spec.exog.shape[-1]
        return Kriging(
            smoothing_of(fit),
            MeanFactor(
                rows[:count],
                rows[count:] if len(rows) > count else np.zeros((self._order, rows.shape[1])),
            ),
            self._spec.prediction.source_cov(fit.parameters),
        )

    @property
    def chunk_size(self) -> ChunkSize:
        return ChunkSize.for_arrays(max(self._sites, self._order), self._per_cell)

    def moments(self, grid: Grid, kind: str) -> tuple[Array, Array]:
        if grid.places is not None:
            times, exog = grid.times, self._spec.prediction.place_exog(grid, kind)
            return self.kriging.predict(self._place_targets(grid, kind)[1], exog, times)
        mean, variance = np.empty((2, len(grid.times), self._sites))
        for rows in time_chunks(len(grid.times), self._sites * self._per_cell):
            times = grid.times[rows]
            targets = self._spec.prediction.site_targets(self._fit, times, kind)
            mean[rows], variance[rows] = self.kriging.predict(targets, self._exog(times), times)
        return mean, np.where(np.isnan(mean), np.nan, variance)

    def sample(self, times: Array, count: int, rng: np.random.Generator) -> Draws:
        return _StateDraws(self, StateSample(self.kriging, times, count, rng))

    def draws_at(
        self, sample: StateSample, grid: Grid, kind: str, rng: np.random.Generator, joint: bool
    ) -> Callable[[slice], Array]:
        """See `Draws.at`."""
        spec, parameters, times = self._spec, self._fit.parameters, grid.times
        if grid.places is None:
            targets, exog = spec.prediction.site_targets(self._fit, times, kind), self._exog(times)
            nugget = np.broadcast_to(spec.prediction.nugget(parameters), spec.observed.shape)
            own = sample.site_errors(nugget, kind)
            return sample.at(targets, exog, self.moments(grid, kind)[0], own, rng)
        places, exog = grid.places, spec.prediction.place_exog(grid, kind)
        signal, targets = self._place_targets(grid, kind)
        own = [spec.prediction.place_errors(parameters, sample, places, signal, joint)]
        if kind == "observation":
            nugget = np.subtract(targets.variance, signal.variance)
            own.append(sample.unrelated_errors(nugget, len(places), joint))
        return sample.at(targets, exog, self.kriging.mean(targets, exog, times), own, rng)

    def at_sites(self, rows: slice, given: str, signal_only: bool) -> tuple[Array, Array]:
        posterior, states = self._posterior(rows, given), slice(rows.start + 1, rows.stop + 1)
        system, design = posterior.system, during(posterior.system.design, rows)
        mean = transform(design, getattr(posterior.means, given)[states])
        variance = posterior.smoother.variances(design, given, states)
        if signal_only:
            return mean, variance
        trend = system.trend(self._spec.exog)[rows]
        return mean + trend, variance + system.noise.during(rows).variances

    def site_covariances(self, rows: slice, given: str, signal_only: bool) -> Array:
        posterior = self._posterior(rows, given)
        states = posterior.smoother.during(f"{given}_cov", slice(rows.start + 1, rows.stop + 1))
        covs = sandwich(during(posterior.system.design, rows), states)
        return covs if signal_only else covs + posterior.system.noise.during(rows).matrices()

    def summed_covariances(self, used: Array) -> Array:
        # One product for many times, and no (n, n) matrix for each.
        posterior = self._posterior(slice(0, len(used)), "predicted")
        system, sites, order = posterior.system, self._sites, self._order
        if system.noise.independent:
            total = np.diag((used * system.noise.variances).sum(axis=0))
        elif (noise := system.noise.matrices()).ndim == 2:
            total = noise * (used.T @ used)
        else:
            total = np.einsum("ti,tij,tj->ij", used, noise, used)
        states_are_sites = order >= sites and np.array_equal(system.design, np.eye(sites, order))
        for rows in time_chunks(len(used), max(sites, order) * order):
            covs = posterior.smoother.during("predicted_cov", slice(rows.start + 1, rows.stop + 1))
            if states_are_sites:
                total += np.einsum("ti,tij,tj->ij", used[rows], covs[:, :sites, :sites], used[rows])
            else:
                design = during(system.design, rows).mT * used[rows, None]
                total += design.reshape(-1, sites).T @ (covs @ design).reshape(-1, sites)
        return np.asarray(total)

    def _place_targets(self, grid: Grid, kind: str) -> tuple[StateTargets, StateTargets]:
        """The signal, and what is asked for."""
        (places, times, _), parameters = grid.new_places(), self._fit.parameters
        signal = self._spec.prediction.place_targets(parameters, places, times)
        if kind == "signal":
            return signal, signal
        return signal, self._spec.prediction.measured(parameters, places, signal)

    def _exog(self, times: Array) -> Array:
        """The trend's derivative in β at the sites."""
        gains = np.reshape(smoothing_of(self._fit).system.gains, (-1, 1))
        return np.asarray(gains * self._spec.exog[times])

    def _posterior(self, rows: slice, given: str) -> Smoothing:
        apart = self._spec.prediction.filters_apart(self._fit, rows, given)
        posterior: Smoothing = self._filtered if apart else smoothing_of(self._fit)
        return posterior

    @cached_property
    def _filtered(self) -> Smoothing:
        return self._spec.prediction.filtered(self._fit)


@dataclass(frozen=True)
class _StateDraws:
    predictor: StateSpacePredictor
    sample: StateSample

    def at(
        self, grid: Grid, kind: str, rng: np.random.Generator, *, joint: bool = True
    ) -> Callable[[slice], Array]:
        return self.predictor.draws_at(self.sample, grid, kind, rng, joint)


def kriging_of(fit: Fit[Any]) -> Kriging:
    """The kriging behind a fit of a `StateSpaceSpecification`."""
    return cast(StateSpacePredictor, fit.predictor).kriging
