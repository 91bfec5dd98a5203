"""What the papers' models share: a map from parameters to a state-space form, fitted by EM.

    z_t = a_t + X_t β + H_t y_t + e_t,      y_t = M_t y_{t-1} + η_t,      t = 1, ..., T.

A model gives those matrices in `system`, and the errors' `processes` for its predictions. Its
likelihood turns the smoother's derivatives in the matrices into those in its own parameters, and
into their M-step.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic

import numpy as np

from pystem._arrays import Array
from pystem.data.checks import check_full_rank
from pystem.data.panel import Panel
from pystem.errors import InputError, warn
from pystem.fit.approximations import ApproximatePosterior
from pystem.fit.estimator import Estimator
from pystem.fit.information import natural_derivative, params_covariance
from pystem.fit.likelihood import ModelLikelihood
from pystem.fit.maximize import maximize
from pystem.fit.options import FitOptions, Start
from pystem.fit.rebuilder import Rebuilder
from pystem.fit.specification import Carried, Fit, RoleOf, Specification
from pystem.papers.m_steps import EMStep
from pystem.papers.processes import LatentState
from pystem.parameters.layout import FreeMeans, Masks, MeanFactor, P
from pystem.parts.process import Points, Process
from pystem.solvers.protocols import Design, Posterior
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.posterior import StateSpacePosterior
from pystem.solvers.statespace.smoothing import Smoothing, smooth
from pystem.solvers.statespace.system import StateSpace

_MOST_BLANK_FIRST_TIMES = 2


class StateSpaceLikelihood(ModelLikelihood[P, Posterior]):
    """The likelihood of a state-space model, whose parameters begin with the coefficients β."""

    spec: "StateSpaceSpecification[P]"
    profiled: ClassVar[tuple[str, ...]] = ("beta", "initial_mean")

    @abstractmethod
    def matrix_gradients(self, parameters: P, smoothing: Smoothing) -> Mapping[str, Array | float]:
        """The log-likelihood's derivative in each field but the coefficients, by the chain rule."""

    @abstractmethod
    def next_parameters(self, parameters: P, em: EMStep) -> P:
        """The M-step. The next coefficients are those of `em.errors`."""

    def free_coefficients(self, free: Masks) -> Array:
        """Flags for the estimated coefficients of the columns of the specification's `exog`."""
        return free["beta"]

    def by_field(self, coefficients: Array) -> dict[str, Array]:
        """An array with a row for each of those columns, split among the parameters' fields."""
        return {"beta": coefficients}

    def free_means(self, free: Masks) -> FreeMeans:
        """The smoother's flags for the coefficients and the initial means that are estimated."""
        initial = np.zeros(len(self.spec.state_names), bool)
        if self.spec.carried is None and "initial_mean" in free:
            initial[: len(free["initial_mean"])] = free["initial_mean"]
        return FreeMeans(self.free_coefficients(free), initial)

    def condition(self, parameters: P, free: Masks | None = None) -> Posterior:
        spec, means = self.spec, None if free is None else self.free_means(free)
        smoothing = smooth(spec.state_space(parameters), spec.data_at(parameters), means)
        return StateSpacePosterior(smoothing, ModelAt(spec, parameters))

    def e_step(self, posterior: Posterior) -> Smoothing:
        """The smoother's pass whose gradients are those of the posterior's log-likelihood."""
        return kernel_of(posterior).smoothing

    def gradients(self, parameters: P, posterior: Posterior) -> Mapping[str, Array | float]:
        in_matrices = self.matrix_gradients(parameters, self.e_step(posterior))
        return {**self.by_field(posterior.beta_score), **in_matrices}

    def information(self, parameters: P, smoothing: Smoothing) -> Array:
        """The observed information on the parameters after the coefficients, by differences."""
        layout, rest = self.spec.layout, slice(len(smoothing.system.beta), None)
        params = np.append(smoothing.system.beta, layout.flatten(parameters)[rest])
        return -natural_derivative(layout, self.score, params)[rest, rest]

    def profiled_means(self, posterior: Posterior) -> Mapping[str, Array]:
        system = kernel_of(posterior).smoothing.system
        return self.by_field(system.beta) | {"initial_mean": system.initial_mean}

    def profiled_cov_factor(self, posterior: Posterior, free: Masks) -> MeanFactor:
        return self.named_factor(kernel_of(posterior).smoothing.mean_cov_factor)

    def named_factor(self, factor: MeanFactor) -> MeanFactor:
        """The smoother's factor, with its coefficients' rows split as in `by_field`."""
        return MeanFactor(initial_mean=factor.initial_mean, **self.by_field(factor.beta))

    def llf_by_time(self, posterior: Posterior) -> Array:
        return kernel_of(posterior).smoothing.llf_by_time

    def m_step(self, parameters: P, posterior: Posterior, free: Masks, profile: bool) -> P:
        states = errors = self.e_step(posterior)
        means = self.free_means(free)
        if not profile and means.beta.any():
            errors = states.with_beta_step(means.beta)
        absorbed = means.initial_mean if profile else None
        return self.next_parameters(parameters, EMStep(states, errors, free, absorbed))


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
            smoothing = smoothing_of(fit)
            values = smoothing.data.endog - smoothing.system.trend(self.spec.exog)
            values = values[self.spec.observed]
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
        spec = self.spec
        means = spec.likelihood.free_means(spec.layout.masks(free))
        blank = np.argmax(spec.observed.any(axis=1))
        if blank > _MOST_BLANK_FIRST_TIMES and means.initial_mean.any():
            warn(
                f"The first {blank} times have no data, so initial_mean is extrapolated backwards, "
                "and values at those times can be far off. Drop them, or hold initial_mean with "
                "fix_params.",
            )
        try:
            spec.observations.regressors(means.beta)
        except np.linalg.LinAlgError:
            check_full_rank(spec.panel)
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


class StateSpaceRebuilder(Rebuilder[P]):
    """A state-space model on other data."""

    spec: "StateSpaceSpecification[P]"

    def continued(self, panel: Panel, **future: Any) -> Specification[P]:
        """This model on later times alone. `future` continues time-varying options."""
        return self.with_later_times(panel, **future)

    def fit_on_later_times(self, fit: Fit[P], panel: Panel, **future: Any) -> Fit[P]:
        later = self.continued(panel, **future)
        smoothing, factor = smoothing_of(fit), fit.mean_cov_factor
        later.carried = Carried(*smoothing.last_state, self.spec.elapsed + len(fit.panel.times))
        # The state that is carried in depends on β and the initial mean, and so shares their error.
        effects = smoothing.effects(stacked_factor(fit))[0]
        return fit.moved_to(later, MeanFactor(factor.beta, -effects.filtered[-1]))

    def recoded_options(self, panel: Panel) -> dict[str, Any]:
        """For a fold, loadings whose formula is coded again, since its names are out of sight."""
        return {}

    def from_scratch(self, panel: Panel) -> Specification[P]:
        other = self.with_panel(panel, relearn=True, **self.recoded_options(panel))
        other.carried = None
        return other


class StateSpaceSpecification(Specification[P], ABC):
    """A regression on the covariates plus latent series and errors, in state-space form.

    `site_fields` are the fields of the parameters that can have an entry for each site.
    """

    likelihood: RoleOf[StateSpaceLikelihood[P]]
    rebuilder = RoleOf(StateSpaceRebuilder)
    site_fields: tuple[str, ...] = ()

    @property
    def exog(self) -> Array:
        """X, (T, n, k): the columns whose coefficients are the system's `beta`."""
        return self.panel.exog

    @cached_property
    def observations(self) -> SmootherData:
        """The data as the smoother reads them."""
        return SmootherData(self.panel.endog, self.exog)

    @cached_property
    def observed(self) -> Array:
        return self.observations.gaps.observed

    def data_at(self, parameters: P) -> SmootherData:
        """The `observations`, with their covariates times any gains that the parameters hold."""
        return self.observations

    @abstractmethod
    def system(self, parameters: P) -> StateSpace:
        """The state-space form over this model's times, from its own start."""

    @abstractmethod
    def processes(self, parameters: P) -> list[Process]:
        """The processes beside the state: those that make up the errors, and any at new places."""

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


@dataclass(frozen=True, eq=False)
class ModelAt(Generic[P]):
    """A model at given parameters, as the `Parametrization` that its posterior asks for."""

    spec: StateSpaceSpecification[P]
    parameters: P

    def design(self, system: StateSpace) -> Design:
        spec, gains = self.spec, np.reshape(system.gains, (-1, 1))
        coords = (
            np.zeros((len(spec.panel.sites), 0)) if spec.panel.coords is None else spec.panel.coords
        )
        processes: list[Process] = [LatentState(system), *spec.processes(self.parameters)]
        exog = spec.exog if (gains == 1).all() else gains * spec.exog
        return Design(processes, Points.at(coords), spec.observed, exog, spec.distance)

    def score(self, smoothing: Smoothing) -> Array:
        likelihood, beta = self.spec.likelihood, smoothing.system.beta
        gradients = likelihood.matrix_gradients(self.parameters, smoothing)
        whole = self.spec.layout.flatten_gradient({**likelihood.by_field(0 * beta), **gradients})
        return whole[len(beta) :]

    def information(self, smoothing: Smoothing) -> Array:
        return self.spec.likelihood.information(self.parameters, smoothing)


def kernel_of(posterior: Posterior) -> StateSpacePosterior:
    """A paper's model's Gaussian posterior. For counts it is that of the pseudo-observations."""
    gaussian = posterior.inner if isinstance(posterior, ApproximatePosterior) else posterior
    assert isinstance(gaussian, StateSpacePosterior)
    return gaussian


def smoothing_of(fit: Fit[P]) -> Smoothing:
    """The smoother's pass behind a fit of a paper's model, with its system and its states."""
    return kernel_of(fit.posterior).smoothing


def stacked_factor(fit: Fit[P]) -> Array:
    """The rows of `mean_cov_factor` for the system's `beta`, and then for an uncertain start."""
    factor = fit.mean_cov_factor
    rows = [factor.beta]
    if factor.offsets is not None:
        # After `extend` the other rows were stored, and an eigenvector's sign is arbitrary.
        turned = (factor.beta * fit.source.mean_cov_factor.beta).sum(axis=0) < 0
        rows.append(np.where(turned, -1, 1) * factor.offsets[1:])
    return np.vstack([*rows, factor.initial_mean] if factor.initial_mean.any() else rows)
