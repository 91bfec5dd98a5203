"""What every model supplies, a `Specification`, and what fitting returns, a `Fit`.

Prediction, resampling, diagnostics and the statsmodels classes know a model through these two and
its `Predictor` alone. There are T times and n sites, which are the columns of the panel.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self

import numpy as np

from pystem._arrays import Array, as_count
from pystem._runtime import blas_threads_for, without_caches
from pystem.data import new_data
from pystem.data.inputs import own_copies
from pystem.data.panel import Panel
from pystem.data.requests import ChunkSize, Grid
from pystem.errors import InputError, NotApplicableError
from pystem.families.base import Family
from pystem.linalg.stacks import covariance_factor
from pystem.parameters.layout import Layout, MeanRoot, P

Masks = Mapping[str, Array]
"""For each field of the parameters, flags in its shape for the entries that are estimated."""

Start = Array | Mapping[str, float]
"""A whole parameter vector, or some values by name; the others then come from the data."""

_OBSERVED = "Covariance matrix calculated using the observed information matrix."
_SANDWICH = "Sandwich covariance matrix, from the observed information and the scores of each time."
COV_TYPES = {
    "oim": _OBSERVED,
    "approx": _OBSERVED,
    "opg": "Covariance matrix calculated using the outer product of the scores of each time.",
    "robust": _SANDWICH,
    "robust_oim": _SANDWICH,
    "robust_approx": _SANDWICH,
    "none": "Covariance matrix not calculated.",
}


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`. `keywords` are those that only some methods take."""

    method: str = "em"
    maxiter: int = 500
    tol: float = 1e-6
    progress: bool | None = None
    callback: Callable[[Array], Any] | None = None
    keywords: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        as_count(self.maxiter, "maxiter", least=0)
        if not (isinstance(self.tol, int | float | np.number) and self.tol >= 0):
            raise InputError(f"tol must be a number, 0 or more; got {self.tol!r}.")

    @property
    def settings(self) -> dict[str, Any]:
        """statsmodels' `mle_settings`."""
        return {"optimizer": self.method, "maxiter": self.maxiter, "tol": self.tol, **self.keywords}

    @classmethod
    def repeating(cls, settings: Mapping[str, Any], method: str) -> "FitOptions":
        """A silent fit with these `settings`. `method` serves if they name none."""
        rest = dict(settings)
        common = {name: rest.pop(name) for name in ("maxiter", "tol") if name in rest}
        return cls(rest.pop("optimizer", method), **common, progress=False, keywords=rest)


class Shocks(NamedTuple):
    """What the user gave `simulate` in place of random draws, unchecked; None where nothing."""

    measurement: Any = None
    state: Any = None
    initial_state: Any = None


class Carried(NamedTuple):
    """The state's mean and covariance one step before the first time, after `elapsed` steps."""

    mean: Array
    cov: Array
    elapsed: int


class Draws(Protocol):
    """Joint draws of all that the data tell of, from which those at any places follow."""

    def at(
        self, grid: Grid, kind: str, rng: np.random.Generator, *, joint: bool = True
    ) -> Callable[[slice], Array]:
        """A function that gives some of the draws on a grid, (draws, times, places).

        They are always joint over time. What the data leave open comes from `rng`: jointly over
        these places, or without `joint` for each place alone. A place's draws then depend on the
        state of `rng` and on the slices that are asked for, but not on the other places.
        """


class Predictor(ABC):
    """A fit's answers about unobserved values, on the scale on which the model is linear.

    `kind` is "signal", or "observation" to add the measurement error of Gaussian data. A grid's
    times lie within the fit's own: a forecast comes from a fit with blank times added.
    """

    @property
    @abstractmethod
    def chunk_size(self) -> ChunkSize:
        """The most new places, and cells, that `moments` should be given at once."""

    @abstractmethod
    def moments(self, grid: Grid, kind: str) -> tuple[Array, Array]:
        """Means and variances given all the data, (times, places), with the error of the means."""

    @abstractmethod
    def sample(self, times: Array, count: int, rng: np.random.Generator) -> Draws:
        """`count` draws that have those moments, for grids with these ascending times."""

    @abstractmethod
    def at_sites(self, rows: slice, given: str, signal_only: bool) -> tuple[Array, Array]:
        """Means and variances of the sites' observations, (rows, n), with all parameters known.

        They are `given` the data before each time ("predicted"), up to it ("filtered") or all
        ("smoothed"). With a family they are the linear predictor's, nugget included.
        `signal_only` leaves out the regression and all that has no memory.
        """

    @abstractmethod
    def site_covariances(self, rows: slice, given: str, signal_only: bool) -> Array:
        """The covariance matrices that go with `at_sites`, (rows, n, n)."""

    def components(self, grid: Grid) -> dict[str, tuple[Array, Array]]:
        """The `moments` of the regression and of each part, by name."""
        raise NotApplicableError("Only a SpaceTimeModel has components.")

    def part_variances(self) -> dict[str, float]:
        """Each part's variance before any data, on average over the observed cells."""
        raise NotApplicableError("Only a SpaceTimeModel has components.")

    def standardized_errors(self) -> Array | None:
        """Gaussian one-step errors, decorrelated, (T, n), if there is a shortcut to them."""
        return None

    def summed_covariances(self, used: Array) -> Array | None:
        """The one-step covariances summed over the `used` cells, (n, n), if there is a shortcut."""
        return None


class Specification(ABC, Generic[P]):
    """A model on its data, without parameter values. `P` is the dataclass of its parameters.

    A subclass is built as ``cls(panel, **options)``. Its posteriors are its own affair, except
    that they have an `llf`; the defaults here suit those of `solvers.protocols`. Cached properties
    are dropped from pickles.

    Attributes
    ----------
    options, given_options
        The constructor's keywords; and those that the user gave, before any were learned.
    carried
        After `extend`, the state that arrives from the earlier data.
    profiled
        The fields of `P` that `condition` can solve for.
    rooted
        The fields whose error `mean_root` holds, and so predictions include.
    ranked_variogram
        Whether the variogram of a family's data is of quantile residuals, not of Pearson's.
    """

    default_method: ClassVar[str] = "em"
    cov_types: ClassVar[Mapping[str, str]] = COV_TYPES
    profiled: ClassVar[tuple[str, ...]] = ("beta",)
    rooted: ClassVar[tuple[str, ...]] = ("beta",)
    ranked_variogram: ClassVar[bool] = False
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

    # The data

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

    @cached_property
    def spacing(self) -> int:
        """The usual number of steps from one time with data to the next: the lower quartile."""
        gaps = np.sort(np.diff(np.flatnonzero(self.observed.any(axis=1))))
        return int(gaps[len(gaps) // 4]) if len(gaps) else 1

    @property
    def distance(self) -> str:
        """How distances are measured: "euclidean" or "great_circle"."""
        return str(self.panel.distance or self.options.get("distance") or "euclidean")

    @property
    def place_columns(self) -> Sequence[str]:
        """Columns of new data, beyond those of the sites' table, that tell two places apart."""
        return self.state_names

    @property
    def exact_score(self) -> bool:
        """Whether `gradients` are the slopes of the posteriors' `llf`, and not just close."""
        return True

    @property
    def approximation(self) -> str | None:
        """In words, what stands in for a family's likelihood; None for plain Gaussian data."""
        return None

    def family(self, parameters: P) -> Family | None:
        """How the linear predictor is observed; None for Gaussian data."""
        return None

    def link_nugget(self, parameters: P) -> float | None:
        """With a family, the variance that each observation adds to the signal.

        None if the predictor adds it, for the kind "observation".
        """
        return None

    # The likelihood

    @property
    def shortcut(self) -> str | None:
        """In words, what makes the likelihood approximate though it could be exact."""
        return None

    @abstractmethod
    def condition(self, parameters: P, free: Masks | None = None) -> Any:
        """The posterior; LinAlgError if there is none.

        The entries of the `profiled` fields that are flagged in `free` move to their maximum.
        """

    @abstractmethod
    def gradients(self, parameters: P, posterior: Any) -> Mapping[str, Any]:
        """The log-likelihood's derivative in each field of the parameters."""

    def average_information(self, posterior: Any) -> Array:
        """An estimate of minus the Hessian in the parameter vector, for quasi-Newton steps."""
        raise NotApplicableError("This model has no average information. Fit it by EM.")

    def means(self, posterior: Any) -> Mapping[str, Array]:
        """The values that a posterior has for the `profiled` fields."""
        return {"beta": posterior.beta}

    def profiled_root(self, posterior: Any, free: Masks) -> MeanRoot:
        """A root of the inverse information on the means that `condition` estimated."""
        root = covariance_factor(posterior.beta_cov(free["beta"]))
        return MeanRoot(root, np.zeros((len(self.state_names), root.shape[1])))

    def mean_root(self, fit: "Fit[P]") -> MeanRoot:
        """The error of the `rooted` fields, for predictions."""
        return self.profiled_root(fit.posterior, fit.masks)

    def llf_by_time(self, posterior: Any) -> Array:
        """The log-density of each time's observations given the earlier ones, (T,)."""
        return np.asarray(posterior.one_step().llf)

    def posterior(self, params: Array) -> Any:
        """The posterior at a parameter vector; an error in the user's terms if there is none."""
        parameters = self.layout.unflatten(params)
        with self.computing(parameters):
            return self.condition(parameters)

    def profile(self, params: Array, free: Masks) -> tuple[Array, Any]:
        """The vector with its `free` profiled entries at their maximum, and the posterior there."""
        posterior, params = self.condition(self.layout.unflatten(params), free), params.copy()
        means = self.means(posterior)
        for block, part in zip(self.layout.blocks, self.layout.slices, strict=True):
            if block.field in self.profiled and free[block.field].any():
                params[part] = block.take(means[block.field])
        return params, posterior

    def llf_at(self, params: Array) -> Array:
        """`llf_by_time` at a parameter vector."""
        return self.llf_by_time(self.posterior(params))

    def score(self, params: Array) -> Array:
        """The log-likelihood's derivative in the parameter vector."""
        with self.threads():
            gradients = self.gradients(self.layout.unflatten(params), self.posterior(params))
        return self.layout.flatten_gradient(gradients)

    def threads(self) -> AbstractContextManager[Any]:
        """Suit the number of BLAS threads to the size of this model's matrices."""
        return blas_threads_for(max(len(self.panel.sites), len(self.state_names)))

    @contextmanager
    def computing(self, parameters: P) -> Iterator[None]:
        """`threads`, and a singular matrix explained to the user."""
        try:
            with self.threads():
                yield
        except np.linalg.LinAlgError:
            raise InputError(self.explain_singularity(parameters)) from None

    # Fitting

    @property
    def persistences(self) -> Array:
        """Flags the parameters that are the share of a series which lasts from step to step."""
        return np.asarray(self.layout.kinds() == "correlation")

    @abstractmethod
    def start_parameters(self, free: Masks) -> P:
        """Starting values from the data."""

    @abstractmethod
    def maximize(self, start: Start, fixed: dict[str, float], options: FitOptions) -> "Fit[P]":
        """The estimates, with their `report` and `settings`. `fit.maximize` has a general way."""

    @abstractmethod
    def covariance(self, fit: "Fit[P]", cov_type: str) -> Array:
        """The estimates' covariance. `fit.information` has a general way."""

    def limits(self, fit: "Fit[P]", alpha: float, usual: Array) -> Array:
        """The estimates' intervals, (parameters, 2), given those from their covariance."""
        return usual

    def m_step(self, parameters: P, posterior: Any, free: Masks, profile: bool) -> P:
        """EM's next parameters. Without `profile`, the `profiled` fields take a step too."""
        raise NotApplicableError("This model has no M-step. Fit it by another method.")

    def start(self, fixed: Mapping[str, float], given: Start | None = None) -> Array:
        """A valid vector to start from: what is `fixed`, else `given`, else from the data."""
        layout = self.layout
        if given is None or isinstance(given, Mapping):
            free = layout.free(fixed)
            with self.computing(layout.template):
                found = layout.flatten(self.start_parameters(layout.masks(free)))
            if self.spacing > 1:  # Few times follow each other, and at 0 the score would vanish.
                found[self.persistences] = 0.5 ** (1 / self.spacing)
            given = layout.named(layout.repaired(layout.named(found, fixed), free), given or {})
        return layout.valid(layout.named(given, fixed))

    def check_estimable(self, free: Array) -> None:
        """Refuse data from which the parameters flagged in `free` cannot be estimated."""
        if self.count <= free.sum():
            raise InputError(
                f"There are {self.count} observed values for {free.sum()} parameters. Use more "
                "data, or hold parameters with fix_params."
            )

    def cov_type(self, given: str | None, free: Array) -> str:
        """The checked name of a kind of covariance, or the default one."""
        if given is not None and given not in self.cov_types:
            raise InputError(f"cov_type must be one of {list(self.cov_types)}; got {given!r}.")
        return given or "oim"

    # Prediction and simulation

    @abstractmethod
    def predictor(self, fit: "Fit[P]") -> Predictor:
        """What answers questions about `fit`, which is on these data."""

    @abstractmethod
    def simulate(
        self, fit: "Fit[P]", rows: slice, count: int, rng: np.random.Generator, shocks: Shocks
    ) -> Array:
        """New data at the times `rows`, given those before: (rows, n, count).

        With a family they are linear predictors, nugget included.
        """

    # The same model on other data

    def learned_options(self) -> dict[str, Any]:
        """Keywords that pin what was derived from the data, such as loadings."""
        return {}

    def stored_options(self) -> dict[str, Any]:
        """The keywords from which a file rebuilds this model."""
        return self.options | self.learned_options()

    def like(self, endog: Any, exog: Any, options: dict[str, Any], **when: Any) -> Panel:
        """New data as a panel, by `new_data.like`. What else they hold may go into `options`."""
        return new_data.like(self.panel, endog, exog, **when)

    def new_sites(self, data: Any) -> Panel:
        """The panel with blank columns for the sites that only these data have; else itself."""
        return new_data.with_new_sites(self.panel, data)

    def widened(self, fit: "Fit[P]", panel: Panel) -> "Fit[P]":
        """`fit` on a panel from `new_sites`. An InputError gives the reason if it cannot be."""
        return fit.moved_to(self.on(panel))

    def root_from(self, origin: "Fit[P]") -> MeanRoot:
        """The `mean_root` of a fit to other data, which may have had fewer sites."""
        return origin.mean_root

    def on(self, panel: Panel, *, relearn: bool = False, **changes: Any) -> Self:
        """This model on other data, with what it learned from these unless it is to `relearn`."""
        options = self.given_options if relearn else self.options | self.learned_options()
        build: Callable[..., Self] = type(self)
        other = build(panel, **(options | changes))
        if not relearn:
            other.given_options = self.given_options | changes
        if self.carried is not None and panel.times.labels(0) == self.panel.times.labels(0):
            other.carried = self.carried
        return other

    def with_endog(self, endog: Array) -> Self:
        """This model on simulated responses, with the `panels` side by side, for the bootstrap."""
        return self.on(self.panel.with_endog(endog))

    def until(self, stop: int) -> Self:
        """A model from which those on other data inherit no other response from time `stop` on."""
        return self

    def from_scratch(self, panel: Panel) -> Self:
        """The model that the user would have built from this panel alone, for a fold."""
        other = self.on(panel, relearn=True)
        other.carried = None
        return other

    def lengthened(self, panel: Panel, **future: Any) -> Self:
        """This model on its own times and later ones. `future` continues time-varying options."""
        if future:
            raise TypeError(f"Unexpected keyword arguments: {sorted(future)}.")
        return self.on(panel)

    def extend(self, fit: "Fit[P]", panel: Panel, **future: Any) -> "Fit[P]":
        """`fit` on the later times of `panel`. By default it keeps the earlier ones too."""
        return fit.moved_to(self.lengthened(self.panel.concat(panel), **future))

    def thinned(self, fit: "Fit[P]") -> "Fit[P]":
        """`fit` on some of its sites, if it has too many for a matrix of all their pairs."""
        return fit

    def held_in_folds(self) -> dict[str, float]:
        """Values for the parameters that these data, a fold's, cannot determine."""
        return {}

    def site_parameter(self, free: Array) -> str | None:
        """The name of one, if every site has a parameter of its own among the `free`."""
        return None

    # In words

    def description(self) -> list[tuple[str, str]]:
        """The model's own rows at the top of the summary."""
        return []

    def remarks(self, fit: "Fit[P]") -> list[str]:
        """The model's own notes under the summary."""
        return []

    def explain_singularity(self, parameters: P) -> str:
        """Why there is no likelihood at these parameters, and the remedy."""
        return "A covariance matrix is not positive definite. Give the errors a positive variance."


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
    carried_root
        After `extend`, the joint error of β and of the state that was carried in.
    """

    spec: Specification[P]
    params: Array
    fixed: dict[str, float] = field(default_factory=dict)
    cov_type: str = "oim"
    report: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    origin: "Fit[P] | None" = None
    carried_root: MeanRoot | None = None

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self, keep="cov_params")

    @property
    def panel(self) -> Panel:
        """The data."""
        return self.spec.panel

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
        return self.spec.family(self.parameters)

    @cached_property
    def posterior(self) -> Any:
        """The model given the data."""
        return self.spec.posterior(self.params)

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self.posterior.llf)

    @cached_property
    def predictor(self) -> Predictor:
        """What answers questions about unobserved values."""
        # It may keep its fit. A twin spares the two a cycle, which would hold on to their memory.
        twin = replace(self).knowing(self.posterior)
        return self.spec.predictor(twin)

    @cached_property
    def mean_root(self) -> MeanRoot:
        """The error of β and of the other means, which is that of the data they came from."""
        if self.origin is None:
            with self.computing():
                return self.spec.mean_root(self)
        root = self.spec.root_from(self.origin)
        if self.carried_root is None:
            return root
        return replace(self.carried_root, offsets=root.offsets)

    @cached_property
    def cov_params(self) -> Array:
        """The estimates' covariance; NaN for those fixed, at a bound or undetermined."""
        return self.covariance(self.cov_type) if self.origin is None else self.origin.cov_params

    @property
    def dear_cov_params(self) -> Array | None:
        """`cov_params` if it is known, and took passes of an approximation or of blocks."""
        dear = self.origin is None and (self.spec.approximation or self.spec.shortcut)
        return vars(self).get("cov_params") if dear and self.cov_type != "none" else None

    def keep_cov_params(self, cov: Array) -> None:
        """Spare this fit from computing a `cov_params` that is at hand."""
        vars(self)["cov_params"] = cov

    def covariance(self, cov_type: str) -> Array:
        """`cov_params` of another kind."""
        source = self.source
        if cov_type == "none" or not self.free.any():
            return np.broadcast_to(np.nan, (len(self.params),) * 2)
        with source.computing():
            return source.spec.covariance(source, cov_type)

    def computing(self) -> AbstractContextManager[None]:
        """See `Specification.computing`."""
        return self.spec.computing(self.parameters)

    def knowing(self, posterior: Any) -> "Fit[P]":
        """This fit, spared from computing a posterior that is at hand."""
        vars(self)["posterior"] = posterior
        return self

    def with_cov_type(self, cov_type: str) -> "Fit[P]":
        """This fit with standard errors of another kind."""
        other = replace(self, cov_type=cov_type)
        return other.knowing(self.posterior) if "posterior" in vars(self) else other

    def moved_to(self, spec: Specification[P], root: MeanRoot | None = None) -> "Fit[P]":
        """These estimates, and their uncertainty, on other data. See `carried_root` for `root`."""
        root = None if spec.carried is None else root or self.carried_root
        return Fit(spec, self.params, self.fixed, self.cov_type, {}, {}, self.source, root)

    def through(self, stop: int) -> "Fit[P]":
        """This fit with blank times added, if needed, up to position `stop`."""
        if stop <= len(self.panel.times):
            return self
        return self.moved_to(self.spec.lengthened(self.panel.window(0, stop)))

    def refit(self, spec: Specification[P], start: Start, fixed: dict[str, float]) -> "Fit[P]":
        """Estimate the parameters of `spec`, silently and in the way that these were."""
        options = FitOptions.repeating(self.source.settings, spec.default_method)
        with spec.threads():
            return spec.maximize(start, fixed, options)

    def variant(self, params: Array) -> "Fit[P]":
        """This fit at the parameters of a bootstrap replicate, on its own data.

        The means are solved for again. Predictions already hold their error, which the replicate's
        own values would count twice.
        """
        source, params = self.source, params.copy()
        rooted = source.spec.layout.positions(*source.spec.rooted)
        params[rooted] = self.params[rooted]
        with source.spec.computing(source.spec.layout.unflatten(params)):
            params, posterior = source.spec.profile(params, self.masks)
        variant = Fit(source.spec, params, self.fixed, "none").knowing(posterior)
        return variant if self is source else variant.moved_to(self.spec, self.carried_root)
