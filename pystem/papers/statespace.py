"""What the papers' models share: each is a list of stacked parts, fitted by EM."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from pystem._arrays import Array, as_shaped
from pystem.data.checks import check_full_rank
from pystem.data.panel import Panel
from pystem.data.places import Places
from pystem.data.requests import ChunkSize, Grid
from pystem.errors import InputError, NotApplicableError, warn
from pystem.fit.estimator import Estimator
from pystem.fit.information import params_covariance
from pystem.fit.likelihood import ModelLikelihood
from pystem.fit.maximize import maximize
from pystem.fit.moments import spectral_radius
from pystem.fit.options import FitOptions, Start
from pystem.fit.prediction import Draws, ModelPrediction, Predictor, Shocks
from pystem.fit.rebuilder import Rebuilder
from pystem.fit.specification import Carried, Fit, RoleOf, Specification
from pystem.linalg.sparse import Sparse
from pystem.linalg.stacks import sandwich, time_chunks, transform
from pystem.papers.parts import EMStep, StackedPart
from pystem.parameters.layout import FreeMeans, Masks, MeanFactor, P
from pystem.solvers.statespace.draws import OwnErrors, StateSample
from pystem.solvers.statespace.kriging import Kriging, StateTargets
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.posterior import StatePosterior, condition
from pystem.solvers.statespace.system import StateSpace, during

_MOST_BLANK_FIRST_TIMES = 2


class StateSpaceLikelihood(ModelLikelihood[P, StatePosterior]):
    """The likelihood of a state-space model."""

    spec: "StateSpaceSpecification[P]"
    profiled: ClassVar[tuple[str, ...]] = ("beta", "initial_mean")

    def free_means(self, free: Masks | None) -> FreeMeans | None:
        """The smoother's flags for the means that it is to estimate."""
        if free is None:
            return None
        initial = np.zeros(len(self.spec.state_names), bool)
        if self.spec.carried is None and "initial_mean" in free:
            initial[: len(free["initial_mean"])] = free["initial_mean"]
        return FreeMeans(free["beta"], initial)

    def absorbed_means(self, free: Masks, profile: bool) -> Array | None:
        """Flags the initial means that the next E-step estimates again; None in plain EM."""
        means = self.free_means(free if profile else None)
        return None if means is None else means.initial_mean

    def condition(self, parameters: P, free: Masks | None = None) -> StatePosterior:
        return condition(
            self.spec.state_space(parameters), self.spec.observations, self.free_means(free)
        )

    def gradients(self, parameters: P, posterior: StatePosterior) -> Mapping[str, Any]:
        total: dict[str, Any] = {"beta": posterior.state_gradients["beta"]}
        for part in self.spec.parts:
            for field, gradient in part.gradients(parameters, posterior).items():
                total[field] = total.get(field, 0.0) + gradient
        return total

    def profiled_means(self, posterior: StatePosterior) -> Mapping[str, Array]:
        return {"beta": posterior.system.beta, "initial_mean": posterior.system.initial_mean}

    def profiled_cov_factor(self, posterior: StatePosterior, free: Masks) -> MeanFactor:
        return posterior.mean_cov_factor

    def llf_by_time(self, posterior: StatePosterior) -> Array:
        return posterior.llf_by_time

    def m_step(self, parameters: Any, posterior: StatePosterior, free: Masks, profile: bool) -> Any:
        em, moved = EMStep(free, self.absorbed_means(free, profile)), posterior
        if not profile and free["beta"].any():
            moved = posterior.with_beta_step(free["beta"])
        fields = {"beta": moved.system.beta}
        for part in self.spec.parts:
            fields |= part.step(parameters, moved if part.after_beta else posterior, em)
        return replace(parameters, **fields)


class StateSpaceEstimator(Estimator[P]):
    """How a state-space model is fitted."""

    spec: "StateSpaceSpecification[P]"
    memory_fields: ClassVar[tuple[str, ...]] = ("transition",)

    @property
    def persistences(self) -> Array:
        flags = super().persistences
        for block, part in zip(self.spec.layout.blocks, self.spec.layout.slices, strict=True):
            if block.field in self.memory_fields:
                own = True if block.index is None else np.equal(*block.index)[: len(block.names)]
                flags[part] = own
        return flags

    def maximize(self, start: Start, fixed: dict[str, float], options: FitOptions) -> Fit[P]:
        return self.checked(maximize(self.spec, start, fixed, options))

    def checked(self, fit: Fit[P]) -> Fit[P]:
        """A new fit, after a warning if its data need an intercept. A formula's lack is meant."""
        if not self.spec.panel.exog_names and self.spec.panel.design is None and fit.free.any():
            data = self.spec.observations if fit.family is None else state_posterior(fit).data
            values = (data.endog - self.spec.system(fit.parameters).offset)[self.spec.observed]
            if abs(values.mean()) > 2 * values.std():
                warn(
                    "The data lie far from 0, and without exog the model has no intercept, so its "
                    "dynamics must carry their level. Pass exog=np.ones((*endog.shape, 1)), or use "
                    "from_formula."
                )
        return fit

    def covariance(self, fit: Fit[P], cov_type: str) -> Array:
        return params_covariance(fit, cov_type)

    def check_estimable(self, free: Array) -> None:
        super().check_estimable(free)
        masks, blank = self.spec.layout.masks(free), np.argmax(self.spec.observed.any(axis=1))
        if blank > _MOST_BLANK_FIRST_TIMES and np.any(
            self.spec.likelihood.absorbed_means(masks, True)
        ):
            warn(
                f"The first {blank} times have no data, so initial_mean is extrapolated backwards, "
                "and values at those times can be far off. Drop them, or hold initial_mean with "
                "fix_params.",
            )
        try:
            self.spec.observations.regressors(masks["beta"])
        except np.linalg.LinAlgError:
            check_full_rank(self.spec.panel)
            raise InputError(
                f"The covariates {list(self.spec.panel.exog_names)} are collinear to within "
                "rounding. Centre them, or drop one."
            ) from None

    def held_in_folds(self) -> dict[str, float]:
        # Estimated from later data alone, the initial mean would be the dynamics run backwards.
        if not np.isnan(self.spec.panel.endog[0]).all():
            return {}
        return {self.spec.layout.names[i]: 0.0 for i in self.spec.layout.positions("initial_mean")}

    def site_parameter(self, free: Array) -> str | None:
        for field in self.spec.site_fields:
            own = [self.spec.layout.names[i] for i in self.spec.layout.positions(field) if free[i]]
            if len(own) >= len(self.spec.panel.sites):
                return str(own[-1])
        return None


class StateSpacePrediction(ModelPrediction[P]):
    """How a state-space model predicts."""

    spec: "StateSpaceSpecification[P]"
    uncertain_fields: ClassVar[tuple[str, ...]] = StateSpaceLikelihood.profiled

    def mean_cov_factor(self, fit: Fit[P]) -> MeanFactor:
        root: MeanFactor = state_posterior(fit).mean_cov_factor
        return (
            root
            if root.beta.shape[1]
            else self.spec.likelihood.condition(fit.parameters, fit.masks).mean_cov_factor
        )

    def predictor(self, fit: Fit[P]) -> Predictor:
        return StateSpacePredictor(self.spec, fit)

    def nugget(self, parameters: P) -> Array | float:
        """The part of each cell's error variance that is measurement error, and not signal."""
        return self.spec.system(parameters).noise.variances

    def site_targets(self, fit: Fit[P], times: Array, kind: str) -> StateTargets:
        """The sites' own signal or measurement, in terms of the state and the errors."""
        nugget = np.broadcast_to(self.nugget(fit.parameters), self.spec.observed.shape)
        return StateTargets.of_sites(state_posterior(fit).system, nugget, times, kind)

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

    def filtered(self, fit: Fit[P]) -> StatePosterior:
        """The posterior from which one-step predictions are read."""
        posterior: StatePosterior = state_posterior(fit)
        return posterior

    def simulate(
        self, fit: Fit[P], rows: slice, count: int, rng: np.random.Generator, shocks: Shocks
    ) -> Array:
        posterior: StatePosterior = state_posterior(fit)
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
        return np.asarray(draws + system.trend(self.spec.panel.exog)[rows, :, None])


class StateSpaceRebuilder(Rebuilder[P]):
    """A state-space model on other data."""

    spec: "StateSpaceSpecification[P]"

    def continued(self, panel: Panel, **future: Any) -> Specification[P]:
        """This model on later times alone. `future` continues time-varying options."""
        return self.with_later_times(panel, **future)

    def fit_on_later_times(self, fit: Fit[P], panel: Panel, **future: Any) -> Fit[P]:
        later = self.continued(panel, **future)
        mean, cov = state_posterior(fit).last_state
        later.carried = Carried(mean, cov, self.spec.elapsed + len(self.spec.panel.times))
        # The state that is carried in depends on β and the initial mean, and so shares their error.
        kriging = kriging_of(fit)
        return fit.moved_to(
            later, MeanFactor(kriging.root.beta, -kriging.mean_effects.filtered[-1])
        )

    def recoded_options(self, panel: Panel) -> dict[str, Any]:
        """For a fold, loadings whose formula is coded again, since its names are out of sight."""
        return {}

    def from_scratch(self, panel: Panel) -> Specification[P]:
        other = self.with_panel(panel, relearn=True, **self.recoded_options(panel))
        other.carried = None
        return other


class StateSpaceSpecification(Specification[P]):
    """A regression on the covariates plus a list of `parts`, which make up one `StateSpace`.

    A subclass supplies those and `start_parameters`. To predict at new places it adds
    `place_targets` and `place_errors`.

    Attributes
    ----------
    site_fields
        The fields of the parameters that can have an entry for each site.
    memory_fields
        Those that carry the state forward in time.
    """

    likelihood = RoleOf(StateSpaceLikelihood)
    estimator = RoleOf(StateSpaceEstimator)
    prediction = RoleOf(StateSpacePrediction)
    rebuilder = RoleOf(StateSpaceRebuilder)
    site_fields: tuple[str, ...] = ()
    system_class: ClassVar[type[StateSpace]] = StateSpace

    @cached_property
    def observations(self) -> SmootherData:
        """The data as the smoother reads them."""
        return SmootherData(self.panel.endog, self.panel.exog)

    @cached_property
    def observed(self) -> Array:
        return self.observations.gaps.observed

    @property
    @abstractmethod
    def parts(self) -> Sequence[StackedPart]:
        """The terms beside the regression. Later ones may change the matrices of earlier ones."""

    def system(self, parameters: Any) -> StateSpace:
        """The state-space form over this model's times, from its own start."""
        matrices = {"beta": parameters.beta}
        for part in self.parts:
            matrices |= part.matrices(parameters, matrices)
        return self.system_class(**matrices)

    def state_space(self, parameters: P) -> StateSpace:
        """`system`, which starts from the `carried` state if there is one."""
        system = self.system(parameters)
        if self.carried is None:
            return system
        return replace(system, initial_mean=self.carried.mean, initial_cov=self.carried.cov)

    @property
    def elapsed(self) -> int:
        """How many steps the state has run before these data."""
        return 0 if self.carried is None else self.carried.elapsed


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
        return Kriging(
            state_posterior(fit),
            fit.mean_cov_factor,
            self._spec.prediction.source_cov(fit.parameters),
        )

    @property
    def chunk_size(self) -> ChunkSize:
        return ChunkSize.for_arrays(max(self._sites, self._order), self._per_cell)

    def moments(self, grid: Grid, kind: str) -> tuple[Array, Array]:
        if grid.places is not None:
            _, times, exog = grid.new_places()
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
        places, _, exog = grid.new_places()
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
        trend = system.trend(self._spec.panel.exog)[rows]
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
        gains = np.reshape(state_posterior(self._fit).system.gains, (-1, 1))
        return np.asarray(gains * self._spec.panel.exog[times])

    def _posterior(self, rows: slice, given: str) -> StatePosterior:
        apart = self._spec.prediction.filters_apart(self._fit, rows, given)
        posterior: StatePosterior = self._filtered if apart else state_posterior(self._fit)
        return posterior

    @cached_property
    def _filtered(self) -> StatePosterior:
        return self._spec.prediction.filtered(self._fit)


@dataclass(frozen=True)
class _StateDraws:
    predictor: StateSpacePredictor
    sample: StateSample

    def at(
        self, grid: Grid, kind: str, rng: np.random.Generator, *, joint: bool = True
    ) -> Callable[[slice], Array]:
        return self.predictor.draws_at(self.sample, grid, kind, rng, joint)


def state_posterior(fit: Fit[P]) -> StatePosterior:
    """The posterior of a fit of a `StateSpaceSpecification`."""
    return cast(StatePosterior, fit.posterior)


def kriging_of(fit: Fit[Any]) -> Kriging:
    """The kriging behind a fit of a `StateSpaceSpecification`."""
    return cast(StateSpacePredictor, fit.predictor).kriging


def growth_remarks(transition: Array) -> list[str]:
    """A note if a constant transition is explosive."""
    if transition.ndim == 3 or (radius := spectral_radius(transition)) <= 1:
        return []
    return [f"The transition has an eigenvalue of size {radius:.4f}, so forecasts will grow."]
