"""A regression plus parts, on its data: the parameters, their likelihood, and how it is climbed."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, ClassVar, Self, cast

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pystem._arrays import Array
from pystem.data.checks import check_full_rank
from pystem.data.inputs import distance_of, require_variation
from pystem.data.panel import Panel
from pystem.errors import InputError, NotApplicableError, warn
from pystem.families.base import Family
from pystem.fit.approximations import Approximation
from pystem.fit.complete_data import complete_information
from pystem.fit.information import params_covariance
from pystem.fit.maximize import maximize
from pystem.fit.specification import (
    COV_TYPES,
    Fit,
    FitOptions,
    Masks,
    Shocks,
    Specification,
    Start,
)
from pystem.parameters.layout import Block, Layout
from pystem.parts.process import split, start_of
from pystem.solvers.protocols import GaussianSolver, Posterior
from pystem.specifications.spacetime.assembly import Assembly, named_parts
from pystem.specifications.spacetime.confounding import confounded
from pystem.specifications.spacetime.defaults import default_parts
from pystem.specifications.spacetime.observing import CELL_OPTIONS, Observing, censored_like
from pystem.specifications.spacetime.predictor import PartsPredictor

_AVERAGE = "Covariance matrix calculated using the average of observed and expected information."
_APPROXIMATIONS = {"ep": "expectation propagation", "laplace": "Laplace"}
# A parameter whose information, scaled to a unit diagonal, is below this is not determined.
_FLAT = 1e-9


@dataclass(frozen=True)
class SpaceTimeParameters:
    """The parameters of a `SpaceTimeModel`.

    Attributes
    ----------
    beta : (k,)
        The regression's coefficients.
    theta
        The parts' parameters and then the family's, in the order of `params`.
    """

    beta: Array
    theta: Array


class SpaceTimeSpecification(Specification[SpaceTimeParameters]):
    """See `SpaceTimeModel`, and `Assembly` for what is `learned`.

    After `extend`, `history` holds the earlier data. The parts have no small state to carry over,
    so the solver sees those data too, and the likelihood is the one given them.
    """

    default_method = "quasi_newton"
    cov_types: ClassVar[Mapping[str, str]] = {"average": _AVERAGE, **COV_TYPES}

    def __init__(
        self,
        panel: Panel,
        *,
        parts: Any = None,
        distance: str = "euclidean",
        solver: Any = "auto",
        family: Any = "gaussian",
        approximation: str = "ep",
        learned: Mapping[str, Any] | None = None,
        history: Panel | None = None,
    ) -> None:
        if panel.coords is None:
            raise InputError("coords is required: one row of coordinates for each site.")
        options = {"distance": distance, "solver": solver}
        options |= {"family": family, "approximation": approximation}
        self.observing = Observing.read(panel, family, approximation)
        self.panel, self._history = panel, history
        self._distance = distance_of(panel, distance, check=learned is None)
        learned = {"variances": np.array([self.observing.variance or 1.0]), **(learned or {})}
        if parts is None:
            parts = default_parts(panel, self._distance, learned, self.observing)
        self.parts = named_parts(parts)
        whole = panel if history is None else history.concat(panel)
        self._hidden = len(whole.times) - len(panel.times)
        self.assembly = Assembly(whole, self.parts, self._distance, solver, learned, self.observing)
        self.processes = self.assembly.processes
        super().__init__(panel, self._lay_out(), {"parts": self.parts, **options})
        _ = self.assembly.solver  # It refuses a bad option, or a problem that is too large.

    def _lay_out(self) -> Layout[SpaceTimeParameters]:
        blocks, first = [Block("beta", "real", self.panel.exog_names)], 0
        for process in self.processes:
            for names, kind, _, scale in process.parameters:
                blocks.append(Block("theta", kind, names, (first + np.arange(len(names)),), scale))
                first += len(names)
        beta = np.zeros(len(self.panel.exog_names))
        theta = np.concatenate([start_of(self.processes), self.observing.family.values])
        return Layout(SpaceTimeParameters(beta, theta), [*blocks, *self.observing.blocks(first)])

    # The data

    @property
    def distance(self) -> str:
        return self._distance

    @property
    def place_columns(self) -> Sequence[str]:
        axes = [axis for part in self.parts.values() for axis in part.needs.axes]
        return [
            *axes,
            *(name for each in self.assembly.reader.loadings.values() for name in each.names),
        ]

    def family(self, parameters: SpaceTimeParameters) -> Family | None:
        return self.observing.at(parameters.theta)

    @property
    def exact_score(self) -> bool:
        return self.observing.approximation is None

    @property
    def approximation(self) -> str | None:
        return None if self.exact_score else _APPROXIMATIONS[self.options["approximation"]]

    # The likelihood

    @property
    def shortcut(self) -> str | None:
        solver = self.assembly.gaussian_solver
        return None if solver.exact else solver.name

    def condition(self, parameters: SpaceTimeParameters, free: Masks | None = None) -> Any:
        assembly, profile = self.assembly, None if free is None else free["beta"]
        given = (assembly.values, parameters.theta)
        posterior = assembly.solver.condition(*given, parameters.beta, profile=profile)
        if not self._hidden:
            return posterior
        before = assembly.solver_before(self._hidden)
        return _Continued(posterior, partial(before.condition, *given, posterior.beta))

    def posterior(self, params: Array) -> Any:
        posterior = super().posterior(params)
        if self.observing.approximation is not None and not posterior.settled:
            warn(self.observing.unsettled, ConvergenceWarning)
        return posterior

    def _searching(self, share: float, least: float, solver: GaussianSolver | None = None) -> Self:
        """A copy on `solver`, whose approximation starts from its last answer; see `for_search`."""
        other = copy.copy(self)
        other.assembly = assembly = self.assembly.solved_by(solver or self.assembly.gaussian_solver)
        if self.observing.approximation is not None:
            assembly.solver = cast(Approximation, assembly.solver).for_search(share, least)
        return other

    def gradients(self, parameters: SpaceTimeParameters, posterior: Posterior) -> dict[str, Array]:
        return {"beta": posterior.beta_score, "theta": posterior.score}

    def llf_by_time(self, posterior: Posterior) -> Array:
        return posterior.one_step().llf[self._hidden :]

    def average_information(self, posterior: Posterior) -> Array:
        positions = self.layout.positions("theta")
        information = np.zeros((len(self.layout.names),) * 2)
        information[np.ix_(positions, positions)] = posterior.information
        return information

    # Fitting

    def start_parameters(self, free: Masks) -> SpaceTimeParameters:
        if free["theta"].any():
            require_variation(self.observing.variance, self.panel)
        return replace(self.layout.template, beta=self.observing.beta)

    def check_estimable(self, free: Array) -> None:
        if self._hidden:
            raise NotApplicableError(
                "A model that came from extend is given the earlier data, and is not fitted again. "
                "Use append(new, refit=True)."
            )
        super().check_estimable(free)
        masks = self.layout.masks(free)
        if masks["beta"].all():
            check_full_rank(self.panel)
        flags = split(self.processes, masks["theta"])
        estimated = [p for p, own in zip(self.processes, flags, strict=True) if own[0]]
        design = replace(self.assembly.design(), exog=self.panel.exog[:, :, masks["beta"]])
        for name, other in confounded(design, estimated):
            rival = "the regression" if other is None else f"the part {other!r}"
            raise InputError(
                f"The part {name!r}, {self.parts[name]!r}, cannot be told from {rival}: in these "
                "data it adds nothing to it. Leave it out, or hold its variance with fix_params."
            )

    def maximize(
        self, start: Start, fixed: dict[str, float], options: FitOptions
    ) -> Fit[SpaceTimeParameters]:
        with self.assembly.gaussian_solver.searching(self.assembly.values) as solvers:
            *rough, last = (self._searching(1e-3, options.tol / 1000, each) for each in solvers)
            # An approximation needs every cell's answer, which a sample of blocks does not give.
            stages = zip(rough * self.exact_score, (s.tolerance for s in solvers), strict=False)
            fit = replace(maximize(last, start, fixed, options, rough=list(stages)), spec=self)
        parameters = fit.parameters
        thetas = zip(self.processes, split(self.processes, parameters.theta), strict=True)
        theta = np.concatenate([process.canonical(theta) for process, theta in thetas])
        theta = np.concatenate([theta, parameters.theta[len(theta) :]])
        params = self.layout.flatten(replace(parameters, theta=theta))
        moved = params != fit.params
        return replace(fit, params=params) if moved.any() and fit.free[moved].all() else fit

    def m_step(
        self, parameters: SpaceTimeParameters, posterior: Posterior, free: Masks, profile: bool
    ) -> SpaceTimeParameters:
        pieces = (
            split(self.processes, v) for v in (parameters.theta, posterior.score, free["theta"])
        )
        updated, sites = [], self.assembly.reader.sites
        for process, theta, score, flags in zip(self.processes, *pieces, strict=True):
            information = complete_information(process, theta, sites, len(self.panel.times))
            step = np.zeros(len(theta))
            step[flags] = _inverse(information[np.ix_(flags, flags)])[0] @ score[flags]
            updated.append((theta, step))
        if own := len(self.observing.family.kinds):
            flags = free["theta"][-own:]
            inverse = _inverse(posterior.information[-own:, -own:] * np.outer(flags, flags))[0]
            updated.append((parameters.theta[-own:], inverse @ posterior.score[-own:]))
        theta, step = map(np.concatenate, zip(*updated, strict=True))
        beta = posterior.beta + posterior.beta_cov(free["beta"]) @ posterior.beta_score
        while self.layout.violation(np.concatenate([beta, theta + 1.1 * step])) and step.any():
            step = step / 2
        return SpaceTimeParameters(beta, theta + step)

    def covariance(self, fit: Fit[SpaceTimeParameters], cov_type: str) -> Array:
        if cov_type != "average":
            return params_covariance(replace(fit, spec=self._searching(1e-6, 1e-13)), cov_type)
        free, beta = fit.free & ~fit.boundary, self.layout.positions("beta")
        cov = np.zeros((len(free),) * 2)
        cov[np.ix_(beta, beta)] = fit.posterior.beta_cov(fit.masks["beta"])
        moving, known = free.copy(), free.copy()
        moving[beta] = False
        if moving.any():
            cells = np.ix_(moving, moving)
            cov[cells], known[moving] = _inverse(self.average_information(fit.posterior)[cells])
        return np.where(np.outer(known, known), cov, np.nan)

    def cov_type(self, given: str | None, free: Array) -> str:
        # An approximation's average information is that of its pseudo-observations alone.
        usual = "average" if self.observing.approximation is None or self.shortcut else "oim"
        if (chosen := super().cov_type(given or usual, free)) in (
            usual,
            "none",
        ) or not self.shortcut:
            return chosen
        raise InputError(
            f"With {self.shortcut}, cov_type={given!r} would give errors that are too small. Leave "
            "it out for a sandwich, which allows for the blocks."
        )

    # Prediction and simulation

    def predictor(self, fit: Fit[SpaceTimeParameters]) -> PartsPredictor:
        theta, beta = fit.parameters.theta, fit.parameters.beta
        answers = (lambda: fit.posterior, lambda: fit.mean_root.beta)
        return PartsPredictor(self.assembly, theta, beta, *answers, self._hidden)

    def left_out(self, fit: Fit[SpaceTimeParameters]) -> tuple[Array, Array]:
        """The mean and variance of each observed cell's linear predictor, given all the others."""
        with fit.computing():
            mean, variance = self.observing.left_out(fit.posterior, self.assembly.panel)
        return mean[len(mean) - self.count :], variance[len(mean) - self.count :]

    def simulate(
        self,
        fit: Fit[SpaceTimeParameters],
        rows: slice,
        count: int,
        rng: np.random.Generator,
        shocks: Shocks,
    ) -> Array:
        if any(given is not None for given in shocks):
            raise InputError(
                "A SpaceTimeModel has no single state vector, so simulate takes no shocks and no "
                "initial_state. Pass rng to make its draws repeatable."
            )
        return self.predictor(fit).simulate(rows, count, rng)

    # The same model on other data

    def learned_options(self) -> dict[str, Any]:
        return {"learned": self.assembly.learned, "history": self._history}

    def on(self, panel: Panel, *, relearn: bool = False, **changes: Any) -> Self:
        if self._hidden and panel.times.labels(0) != self.panel.times.labels(0):
            changes.setdefault("history", None)
        if relearn:  # A term may call the user's functions, and learns nothing of the response.
            changes.setdefault("learned", {"terms": self.assembly.reader.terms})
        cells = {name: changes.pop(name, None) for name in CELL_OPTIONS}
        panel = self.observing.with_cells(panel, cells)
        other = super().on(panel, relearn=relearn, **changes)
        other.given_options = other.options
        return other

    def with_endog(self, endog: Array) -> Self:
        return self.on(censored_like(self.panel, endog))

    def lengthened(self, panel: Panel, **future: Any) -> Self:
        return self.on(self.observing.with_cells(panel, future, len(self.panel.times)))

    def like(self, endog: Any, exog: Any, options: dict[str, Any], **when: Any) -> Panel:
        if not when["follows"]:
            options["history"] = None
        return super().like(endog, exog, options, **when)

    def widened(self, fit: Fit[SpaceTimeParameters], panel: Panel) -> Fit[SpaceTimeParameters]:
        added = panel.site_table[~panel.sites.isin(self.panel.sites)]
        history = None if self._history is None else self._history.with_sites(added)
        learned = dict(self.assembly.learned)
        squares = {name: (old.matrix**2).mean(axis=0) for name, old in learned["loadings"].items()}
        learned.setdefault("squares", squares)
        learned["loadings"] = {
            name: each.widened(self.panel, panel) for name, each in learned["loadings"].items()
        }
        return fit.moved_to(self.on(panel, history=history, learned=learned))

    def extend(
        self, fit: Fit[SpaceTimeParameters], panel: Panel, **future: Any
    ) -> Fit[SpaceTimeParameters]:
        panel = self.observing.with_cells(panel, future)
        return fit.moved_to(self.on(panel, history=self.assembly.panel))

    def site_parameter(self, free: Array) -> str | None:
        for process, part in zip(self.processes, self.parts.values(), strict=True):
            if self.panel.site_name in part.needs.levels:
                return process.parameters[0].names[0]
        return None

    # In words

    def description(self) -> list[tuple[str, str]]:
        solver = "blocks (approximate)" if self.shortcut else self.assembly.solver.name
        rows = [("Distance:", self._distance), ("Solver:", solver)]
        return rows + [("Family:", self.observing.family.name)] * (not self.exact_score)

    def remarks(self, fit: Fit[SpaceTimeParameters]) -> list[str]:
        parts = [f"{name}: {part.words}." for name, part in self.parts.items()]
        if self.shortcut:
            parts.append(
                f"The likelihood, AIC and BIC are approximate: they come from {self.shortcut}. "
                "Standard errors are from a sandwich, which allows for that."
            )
        return parts + self.observing.remarks(fit.posterior, self.panel)

    def explain_singularity(self, parameters: SpaceTimeParameters) -> str:
        if not self.observing.family.quadratic:
            return self.observing.unsettled
        return (
            "The parts leave some observations without any variance of their own. Add a Nugget() "
            "to them, and let its variance be estimated or hold it above 0."
        )


class _Continued:
    """The posterior of all the data, with the likelihood of the later ones given the `earlier`."""

    def __init__(self, whole: Posterior, earlier: Callable[[], Posterior]) -> None:
        self._whole, self._earlier = whole, cache(earlier)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._whole, name)
        additive = name in ("llf", "score", "beta_score")
        return value - getattr(self._earlier(), name) if additive else value


def _inverse(information: Array) -> tuple[Array, Array]:
    """The inverse on the directions that have curvature, and flags for what it determines."""
    scale = np.sqrt(np.maximum(information.diagonal(), 0))
    scale[scale == 0] = np.inf
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    curved = values > _FLAT
    root = vectors[:, curved] / scale[:, None] / np.sqrt(values[curved])
    return root @ root.T, (vectors[:, ~curved] ** 2).sum(axis=1) < 1e-4
