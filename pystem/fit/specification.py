"""A model on its data, a `Specification`, and such a model at parameter values, a `Fit`.

Prediction, resampling, diagnostics and the statsmodels classes know a model through these alone.
There are T times, n sites, which are the columns of the panel, and m parameters.
"""

from abc import ABC
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from pystem._arrays import Array
from pystem._runtime import blas_threads_for, without_caches
from pystem.data.inputs import own_copies
from pystem.data.panel import Panel
from pystem.families.base import Family
from pystem.fit.options import FitOptions, Start
from pystem.fit.small_sample import SmallSample
from pystem.parameters.layout import Layout, Masks, MeanFactor, P
from pystem.solvers.protocols import Posterior

if TYPE_CHECKING:
    from pystem.fit.description import Description
    from pystem.fit.estimator import Estimator
    from pystem.fit.likelihood import ModelLikelihood
    from pystem.fit.prediction import ModelPrediction
    from pystem.fit.predictor import Predictor
    from pystem.fit.rebuilder import Rebuilder

R_co = TypeVar("R_co", covariant=True)

WHITTLE_LLF = "whittle_llf"
"""The key in a fit's `report` of the Whittle log-likelihood, if the fit stopped at its maximum."""


class Carried(NamedTuple):
    """The state's mean and covariance one step before the first time, after `elapsed` steps."""

    mean: Array
    cov: Array
    elapsed: int


class RoleOf(Generic[R_co]):
    """A class attribute that gives `kind(spec)`, as in ``likelihood = RoleOf(MyLikelihood)``.

    The object is made on each use, so a specification and its roles form no reference cycle.
    """

    def __init__(self, kind: Callable[[Any], R_co]) -> None:
        self._kind = kind

    def __get__(self, spec: object, owner: type) -> R_co:
        return self._kind(spec)


class Specification(Generic[P]):
    """A model on its data, without parameter values. `P` is the dataclass of its parameters.

    It holds the facts of the data. All that the model does is in five objects, its roles, which a
    subclass names with `RoleOf`. A subclass is built as ``cls(panel, **options)``. Cached
    properties are dropped from pickles.

    Attributes
    ----------
    likelihood, estimator, prediction, rebuilder, description
        The log-likelihood and its derivatives; the estimates and their errors; predictions and
        simulations; the same model on other data; and the model in words.
    layout
        The names, order and bounds of the parameters.
    options, given_options
        The constructor's keywords; and those that the user gave, before any were learned.
    carried
        After `extend`, the state that arrives from the earlier data.
    """

    likelihood: RoleOf["ModelLikelihood[P, Posterior]"]
    estimator: RoleOf["Estimator[P]"]
    prediction: RoleOf["ModelPrediction[P]"]
    rebuilder: RoleOf["Rebuilder[P]"]
    description: RoleOf["Description[P]"]
    carried: Carried | None = None

    def __init__(
        self,
        panel: Panel,
        layout: Layout[P],
        options: Mapping[str, Any],
        state_names: Sequence[str] = (),
    ) -> None:
        self.panel, self.layout, self.state_names = panel, layout, list(state_names)
        self.options = self.given_options = own_copies(options)

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @property
    def panels(self) -> tuple[Panel, ...]:
        """Those of all responses, which have the same sites and times. `panel` is one of them."""
        return (self.panel,)

    @cached_property
    def observed(self) -> Array:
        """Flags the cells that enter the likelihood, (T, n)."""
        return np.asarray(~np.isnan(self.panel.endog))

    @cached_property
    def count(self) -> int:
        """The number of those cells, over all responses."""
        return sum(int((~np.isnan(panel.endog)).sum()) for panel in self.panels)

    @property
    def distance(self) -> str:
        """How distances are measured: "euclidean" or "great_circle"."""
        return str(self.panel.distance or self.options.get("distance") or "euclidean")

    def threads(self) -> AbstractContextManager[object]:
        """A context in which the number of BLAS threads suits the size of the model's matrices."""
        return blas_threads_for(max(len(self.panel.sites), len(self.state_names)))


class Role(ABC, Generic[P]):
    """One of the jobs of the model `spec`. A role has no state of its own."""

    def __init__(self, spec: Specification[P]) -> None:
        self.spec = spec


@dataclass
class _Computed:
    posterior: Posterior | None = None
    maximized_posterior: Posterior | None = None
    small_sample: SmallSample | None = None
    cov_params: Array | None = None


@dataclass(frozen=True, eq=False)
class Fit(Generic[P]):
    """A specification at parameter values. What follows from them is computed on first use.

    Attributes
    ----------
    params
        The whole vector, including the entries that are `fixed`.
    report
        After estimation: `converged`, `iterations`, `llf_path`, `reason` (in words) and `boundary`
        (the names of the parameters that are at one).
    settings
        After estimation, `FitOptions.settings`: enough to fit other data in the same way.
    origin
        The fit whose estimates these are, if they were carried over to other data.
    carried_factor
        After `extend`, a factor of the joint covariance of β and the state that was carried in.
    """

    spec: Specification[P]
    params: Array
    fixed: dict[str, float] = field(default_factory=dict)
    cov_type: str = "oim"
    report: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    origin: "Fit[P] | None" = None
    carried_factor: MeanFactor | None = None
    _computed: _Computed = field(default_factory=_Computed, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        computed = replace(self._computed, posterior=None, maximized_posterior=None)
        return without_caches(self) | {"_computed": computed}

    @cached_property
    def panel(self) -> Panel:
        """The data on the fitted scale, which may depend on the parameters."""
        return self.spec.prediction.fitted_panel(self.params)

    @property
    def source(self) -> "Fit[P]":
        """The fit on the data from which the parameters were estimated."""
        return self.origin or self

    @cached_property
    def parameters(self) -> P:
        """`params` in their natural shapes."""
        return self.spec.layout.unflatten(self.params)

    @cached_property
    def free(self) -> Array:
        """Flags the entries of `params` that are estimated."""
        return self.spec.layout.free(self.fixed)

    @cached_property
    def masks(self) -> Masks:
        """`free` in the shape of the parameters."""
        return self.spec.layout.masks(self.free)

    @property
    def boundary(self) -> Array:
        """Flags the estimates that are at a bound."""
        return np.isin(self.spec.layout.names, self.source.report.get("boundary", []))

    @cached_property
    def family(self) -> Family | None:
        """How the linear predictor is observed; None for Gaussian data."""
        return self.spec.prediction.family(self.parameters)

    @property
    def posterior(self) -> Posterior:
        """The model given the data."""
        if (posterior := self._computed.posterior) is None:
            posterior = self._computed.posterior = self.spec.likelihood.posterior(self.params)
        return posterior

    @property
    def llf(self) -> float:
        """The log-likelihood; Whittle's, if the fit stopped at its maximum."""
        return float(self.report[WHITTLE_LLF] if self.is_whittle else self.posterior.llf)

    @property
    def is_whittle(self) -> bool:
        """Whether the estimates, their errors and `llf` are those of the Whittle likelihood."""
        return WHITTLE_LLF in self.report

    @property
    def solver_approximation(self) -> str | None:
        """In words, what makes the Gaussian likelihood of `llf` approximate, if anything."""
        ways = (
            "the Whittle likelihood" * self.is_whittle,
            self.spec.description.solver_approximation,
        )
        return " on ".join(filter(None, ways)) or None

    @property
    def maximized_posterior(self) -> Posterior:
        """The posterior of the likelihood that was maximised, which may be an approximate one."""
        if self._computed.maximized_posterior is None:
            self._computed.maximized_posterior = self.spec.estimator.maximized_posterior(self)
        return self._computed.maximized_posterior

    @property
    def small_sample(self) -> SmallSample | None:
        """The correction of β's errors for the estimated variances, if `cov_type` makes one."""
        if self.origin is not None:
            return self.origin.small_sample
        if self._computed.small_sample is None:
            with self.computing():
                self._computed.small_sample = self.spec.estimator.small_sample(self)
        return self._computed.small_sample

    @cached_property
    def predictor(self) -> "Predictor":
        """The object that gives the moments and draws of unobserved values."""
        # It may keep its fit. A twin spares the two a cycle, which would hold on to their memory.
        return self.spec.prediction.predictor(self._twin())

    @cached_property
    def mean_cov_factor(self) -> MeanFactor:
        """B, with B B' the covariance of β and the other estimated means, from the `source`."""
        if self.origin is None:
            with self.computing():
                return self.spec.prediction.mean_cov_factor(self)
        factor = self.origin.mean_cov_factor
        if self.carried_factor is None:
            return factor
        return replace(self.carried_factor, offsets=factor.offsets)

    @property
    def cov_params(self) -> Array:
        """The estimates' covariance, (m, m); NaN for those fixed, at a bound or undetermined."""
        if self.origin is not None:
            return self.origin.cov_params
        if self._computed.cov_params is None:
            self._computed.cov_params = self.covariance(self.cov_type)
        return self._computed.cov_params

    @property
    def expensive_cov_params(self) -> Array | None:
        """`cov_params` if it has been computed, by an approximation or by blocks; else None."""
        words = self.spec.description
        expensive = words.family_approximation or words.solver_approximation
        return self._computed.cov_params if expensive and self.cov_type != "none" else None

    def keep_cov_params(self, cov: Array, small_sample: SmallSample | None) -> None:
        """Take these as `cov_params` and its `small_sample`, which are then not computed."""
        self._computed.cov_params, self._computed.small_sample = cov, small_sample

    def covariance(self, cov_type: str) -> Array:
        """`cov_params` of another kind."""
        source = self.source
        if cov_type == "none" or not self.free.any():
            return np.broadcast_to(np.nan, (len(self.params),) * 2)
        with source.computing():
            return source.spec.estimator.covariance(source, cov_type)

    def computing(self) -> AbstractContextManager[None]:
        """A context with the model's BLAS threads, where a singular matrix is an InputError."""
        return self.spec.likelihood.computing(self.parameters)

    def _twin(self) -> "Fit[P]":
        """An equal fit that shares all that either computes."""
        twin = replace(self)
        object.__setattr__(twin, "_computed", self._computed)
        return twin

    def with_posterior(self, posterior: Posterior | None) -> "Fit[P]":
        """A copy of this fit that takes a `posterior` which is at hand, and computes none."""
        other = replace(self)
        other._computed.posterior = posterior  # noqa: SLF001
        return other

    def with_spec(self, spec: Specification[P], settings: dict[str, Any]) -> "Fit[P]":
        """This fit, with any posterior that it has, on an equal model and with these `settings`."""
        return replace(self, spec=spec, settings=settings).with_posterior(self._computed.posterior)

    def with_cov_type(self, cov_type: str) -> "Fit[P]":
        """This fit with standard errors of another kind."""
        return replace(self, cov_type=cov_type).with_posterior(self._computed.posterior)

    def moved_to(self, spec: Specification[P], factor: MeanFactor | None = None) -> "Fit[P]":
        """These estimates, and their errors, on other data. `factor` is the `carried_factor`."""
        factor = None if spec.carried is None else factor or self.carried_factor
        return Fit(spec, self.params, self.fixed, self.cov_type, {}, {}, self.source, factor)

    def padded_to(self, length: int) -> "Fit[P]":
        """This fit with blank times added at the end, if it has fewer than `length` times."""
        if length <= len(self.panel.times):
            return self
        longer = self.spec.panel.window(0, length)
        return self.moved_to(self.spec.rebuilder.with_later_times(longer))

    def refit(self, spec: Specification[P], start: Start, fixed: dict[str, float]) -> "Fit[P]":
        """The estimates for `spec`, found silently and with the options that gave these."""
        options = FitOptions.from_settings(self.source.settings, spec.estimator.default_method)
        with spec.threads():
            return spec.estimator.maximize(start, fixed, options)

    def at_replicate(self, params: Array) -> "Fit[P]":
        """This fit at the parameters of a bootstrap replicate, on its own data.

        The means are solved for again. Predictions already hold their error, which the replicate's
        own values would count twice.
        """
        spec = self.source.spec
        params = spec.prediction.on_scale_of(self.source, params).copy()
        means = spec.layout.positions(*spec.prediction.uncertain_fields)
        params[means] = self.params[means]
        with spec.likelihood.computing(spec.layout.unflatten(params)):
            params, posterior = spec.likelihood.profile(params, self.masks)
        fit = Fit(spec, params, self.fixed, "none").with_posterior(posterior)
        return fit if self.origin is None else fit.moved_to(self.spec, self.carried_factor)
