"""The papers' models' grids as targets for their posterior, and their simulations."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Generic

import numpy as np

from pystem._arrays import Array, as_shaped
from pystem.data.requests import ChunkSize, Grid
from pystem.errors import InputError, NotApplicableError
from pystem.fit.prediction import ModelPrediction, Shocks
from pystem.fit.predictor import GridReader, Grids, Predictor, Question
from pystem.fit.specification import Fit
from pystem.papers.processes import ERRORS, STATE, WhiteNoise
from pystem.papers.statespace import (
    StateSpaceLikelihood,
    StateSpaceSpecification,
    kernel_of,
    smoothing_of,
    stacked_factor,
)
from pystem.parameters.layout import MeanFactor, P
from pystem.parts.process import Points
from pystem.solvers.protocols import Posterior, Targets
from pystem.solvers.statespace.posterior import StateSpacePosterior


class StateSpacePrediction(ModelPrediction[P]):
    """How a state-space model predicts. By default it does so only at its own sites."""

    spec: StateSpaceSpecification[P]
    uncertain_fields: ClassVar[tuple[str, ...]] = StateSpaceLikelihood.profiled

    def mean_cov_factor(self, fit: Fit[P]) -> MeanFactor:
        likelihood = self.spec.likelihood
        estimated = smoothing_of(fit).with_estimated_means(likelihood.free_means(fit.masks))
        return likelihood.named_factor(estimated.mean_cov_factor)

    def predictor(self, fit: Fit[P]) -> Predictor:
        return Predictor(StateSpaceReader(self, fit))

    def at_sites(self, fit: Fit[P], times: Array, kind: str) -> Question:
        """The sites' own signal, or what their gaps would have held."""
        kernel = kernel_of(fit.posterior)
        design, offset = kernel.design, kernel.smoothing.system.offset
        wanted = [each for each in design.processes if kind != "signal" or not each.measurement]
        # Correlated errors are partly known in a gap, so the posterior is asked for them.
        errors = [(each, np.zeros(0)) for each in wanted if isinstance(each, WhiteNoise)]
        only = tuple(each.name for each in wanted if not isinstance(each, WhiteNoise))
        targets = Targets(design.points.during(times), times[:, None], design.exog[times], only)
        return Question(
            targets, np.broadcast_to(offset, design.observed.shape)[times], errors=errors
        )

    def at_places(self, parameters: P, grid: Grid, kind: str) -> Question:
        """The signal, or a new measurement, at a grid's new places."""
        raise NotApplicableError(
            "This model says nothing about places between its sites. Use fill_gaps or get_forecast "
            "for the sites themselves."
        )

    def filters_apart(self, fit: Fit[P], rows: slice, given: str) -> bool:
        """Whether these predictions at the sites come from `filtered`, not from the posterior."""
        return False

    def filtered(self, fit: Fit[P]) -> StateSpacePosterior:
        """The posterior from which one-step predictions are read."""
        return kernel_of(fit.posterior)

    def simulate(
        self, fit: Fit[P], rows: slice, count: int, rng: np.random.Generator, shocks: Shocks
    ) -> Array:
        smoothing = smoothing_of(fit)
        system, times, first = smoothing.system, rows.stop - rows.start, rows.start + 1
        errors, moves, state = (
            None if value is None else as_shaped(value, name, shape)
            for value, name, shape in (
                (shocks.measurement, "measurement_shocks", (times, len(self.spec.panel.sites))),
                (shocks.state, "state_shocks", (times, system.order)),
                (shocks.initial_state, "initial_state", (system.order,)),
            )
        )
        start = smoothing.means.predicted[first], smoothing.smoother.at("predicted_cov", first)
        draws = system.simulate(rows, start, count, rng, (errors, moves, state))
        return np.asarray(draws + system.trend(self.spec.exog)[rows, :, None])


class StateSpaceReader(GridReader, Generic[P]):
    """The `GridReader` of a `fit` of a paper's model."""

    def __init__(self, prediction: StateSpacePrediction[P], fit: Fit[P]) -> None:
        self._prediction, self._fit = prediction, fit

    @property
    def posterior(self) -> Posterior:
        return self._fit.posterior

    @cached_property
    def beta_factor(self) -> Array:
        return stacked_factor(self._fit)

    @property
    def chunk_size(self) -> ChunkSize:
        panel, order = self._fit.panel, len(self._fit.spec.state_names)
        return ChunkSize.for_arrays(max(len(panel.sites), order), 2 * order + len(panel.exog_names))

    def ask(self, grids: Grids, kind: str) -> Question:
        assert isinstance(grids, Grid)
        if grids.places is None:
            return self._prediction.at_sites(self._fit, grids.times, kind)
        if self._fit.panel.coords is None:
            raise InputError("The model has no coordinates. Build it with coords to use places.")
        return self._prediction.at_places(self._fit.parameters, grids, kind)

    def site_questions(
        self, rows: slice, given: str, signal_only: bool
    ) -> Iterator[tuple[Posterior, Question]]:
        kernel, times = self._kernel(rows, given), np.arange(rows.start, rows.stop)
        design, offset = kernel.design, kernel.smoothing.system.offset
        points, exog = design.points.during(times), design.exog[times]
        if signal_only:
            asked = Question(Targets(points, times[:, None], np.zeros(exog.shape), (STATE,)))
        else:
            only = tuple(process.name for process in design.processes)
            offset = np.broadcast_to(offset, design.observed.shape)[times]
            asked = Question(Targets(points, times[:, None], exog, only), offset)
        yield replace(kernel, state_given=given), asked

    def one_step_covariances(self, rows: slice) -> Array:
        return self._kernel(rows, "predicted").smoothing.forecast_covariances(rows)

    def summed_covariances(self, used: Array) -> Array:
        smoothing = self._kernel(slice(0, len(used)), "predicted").smoothing
        return smoothing.summed_forecast_covariances(used)

    def _kernel(self, rows: slice, given: str) -> StateSpacePosterior:
        apart = self._prediction.filters_apart(self._fit, rows, given)
        return self._filtered if apart else kernel_of(self.posterior)

    @cached_property
    def _filtered(self) -> StateSpacePosterior:
        return self._prediction.filtered(self._fit)


def at_new_places(
    points: Points, times: Array, exog: Array, error_var: Array | float | None
) -> Question:
    """The signal at new `points`, plus an independent error of this variance, (m,) or (K, m)."""
    if error_var is None:
        return Question(Targets(points, times[:, None], exog))
    columns = {**points.columns, ERRORS: error_var + np.zeros(len(points))}
    targets = Targets(replace(points, columns=columns), times[:, None], exog)
    return Question(targets, errors=[(WhiteNoise(np.zeros(0)), np.zeros(0))])
