"""A regression plus parts, on its data: the parameters, their likelihood, and how it is climbed."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pystem._arrays import Array
from pystem.data import new_data
from pystem.data.columns import as_pandas, match_columns
from pystem.data.inputs import distance_of, require_variation
from pystem.data.panel import Panel
from pystem.data.requests import Grid
from pystem.errors import InputError, NotApplicableError, warn
from pystem.families.base import Family
from pystem.fit.approximations import Approximation
from pystem.fit.complete_data import complete_information
from pystem.fit.description import Description
from pystem.fit.estimator import COV_TYPES, Estimator
from pystem.fit.likelihood import ModelLikelihood
from pystem.fit.maximize import maximize
from pystem.fit.options import FitOptions, Start
from pystem.fit.prediction import ModelPrediction, Shocks
from pystem.fit.rebuilder import Rebuilder
from pystem.fit.specification import Fit, RoleOf, Specification
from pystem.linalg.stacks import covariance_factor
from pystem.parameters.layout import Block, Layout, Masks, MeanFactor
from pystem.parts.process import split, start_of
from pystem.solvers.protocols import GaussianSolver, Posterior
from pystem.spacetime.assembly import Assembly, named_parts
from pystem.spacetime.confounding import confounded
from pystem.spacetime.defaults import default_parts
from pystem.spacetime.observing import (
    CELL_OPTIONS,
    Observing,
    censored_like,
)
from pystem.spacetime.predictor import PartsPredictor
from pystem.spacetime.runaway import RUNAWAY, open_limits, runs_away
from pystem.spacetime.stack import Stack, aligned
from pystem.spacetime.standard_errors import (
    average_covariance,
    differenced_covariance,
    partial_inverse,
)

_AVERAGE = "Covariance matrix calculated using the average of observed and expected information."
_APPROXIMATIONS = {"ep": "expectation propagation", "laplace": "Laplace"}
_THINNED = 75
_ROUGHEST = 0.1
# With this error, a correlation's interval spans most of (-1, 1), and a gain's a factor of 7.
_VAGUE = 0.5
# A correlation beyond this is at its bound, to within the tolerance of the search.
_PERFECT = 0.9999


@dataclass(frozen=True)
class SpaceTimeParameters:
    """The parameters of a `SpaceTimeModel`.

    Attributes
    ----------
    beta : (k,)
        The regression's coefficients.
    theta
        The parts' parameters and then the families' or the gains, in the order of `params`.
    """

    beta: Array
    theta: Array


class SpaceTimeLikelihood(ModelLikelihood[SpaceTimeParameters, Posterior]):
    """The likelihood of a `SpaceTimeModel`."""

    spec: "SpaceTimeSpecification"

    @property
    def exact_score(self) -> bool:
        return self.spec.stack.approximation is None

    def condition(self, parameters: SpaceTimeParameters, free: Masks | None = None) -> Any:
        assembly, profile = self.spec.assembly, None if free is None else free["beta"]
        given = (self.spec.stack.values, parameters.theta)
        posterior = assembly.solver.condition(*given, parameters.beta, profile=profile)
        if not self.spec.hidden:
            return posterior
        before = assembly.solver_before(self.spec.hidden)
        return _Continued(posterior, partial(before.condition, *given, posterior.beta))

    def posterior(self, params: Array) -> Posterior:
        posterior = super().posterior(params)
        if not self.exact_score and not cast(Any, posterior).settled:
            warn(self.spec.observing.unsettled, ConvergenceWarning)
        return posterior

    def gradients(self, parameters: SpaceTimeParameters, posterior: Posterior) -> dict[str, Array]:
        return {"beta": posterior.beta_score, "theta": posterior.score}

    def profiled_means(self, posterior: Posterior) -> dict[str, Array]:
        return {"beta": posterior.beta}

    def profiled_cov_factor(self, posterior: Posterior, free: Masks) -> MeanFactor:
        factor = covariance_factor(posterior.beta_cov(free["beta"]))
        return MeanFactor(factor, np.zeros((0, factor.shape[1])))

    def llf_by_time(self, posterior: Posterior) -> Array:
        return posterior.one_step().llf[self.spec.hidden :]

    def average_information(self, posterior: Posterior) -> Array:
        positions = self.spec.layout.positions("theta")
        information = np.zeros((len(self.spec.layout.names),) * 2)
        information[np.ix_(positions, positions)] = posterior.information
        return information

    def m_step(
        self, parameters: SpaceTimeParameters, posterior: Posterior, free: Masks, profile: bool
    ) -> SpaceTimeParameters:
        pieces = (
            split(self.spec.processes, v)
            for v in (parameters.theta, posterior.score, free["theta"])
        )
        updated, sites = [], self.spec.assembly.reader.sites
        for process, theta, score, flags in zip(self.spec.processes, *pieces, strict=True):
            information = complete_information(process, theta, sites, len(self.spec.panel.times))
            updated.append(
                (theta, partial_inverse(information, flags)[1] @ np.where(flags, score, 0))
            )
        if own := len(parameters.theta) - len(start_of(self.spec.processes)):
            inverse = partial_inverse(posterior.information[-own:, -own:], free["theta"][-own:])[1]
            updated.append((parameters.theta[-own:], inverse @ posterior.score[-own:]))
        theta, step = map(np.concatenate, zip(*updated, strict=True))
        beta = posterior.beta + posterior.beta_cov(free["beta"]) @ posterior.beta_score
        while self.spec.layout.violation(np.concatenate([beta, theta + 1.1 * step])) and step.any():
            step = step / 2
        return SpaceTimeParameters(beta, theta + step)


class SpaceTimeEstimator(Estimator[SpaceTimeParameters]):
    """How a `SpaceTimeModel` is fitted."""

    spec: "SpaceTimeSpecification"
    default_method = "quasi_newton"
    cov_types: ClassVar[Mapping[str, str]] = {"average": _AVERAGE, **COV_TYPES}

    def _searching(
        self, share: float, least: float, solver: GaussianSolver | None = None
    ) -> "SpaceTimeSpecification":
        """A copy on `solver`, whose approximation starts from its last answer; see `for_search`."""
        other = copy.copy(self.spec)
        other.assembly = assembly = self.spec.assembly.solved_by(
            solver or self.spec.assembly.gaussian_solver
        )
        if not self.spec.likelihood.exact_score:
            assembly.solver = cast(Approximation, assembly.solver).for_search(share, least)
        return other

    def _after(self, search: "SpaceTimeSpecification") -> "SpaceTimeSpecification":
        """A copy whose approximation starts where a search ended, also once it has been stored."""
        if self.spec.likelihood.exact_score:
            return self.spec
        other, start = (
            copy.copy(self.spec),
            cast(Approximation, search.assembly.solver).best_start(),
        )
        other.assembly = self.spec.assembly.starting_from(start)
        return other

    def start_parameters(self, free: Masks) -> SpaceTimeParameters:
        if free["theta"].any():
            for observing, panel in zip(
                self.spec.stack.observings, self.spec.stack.panels, strict=True
            ):
                require_variation(observing.variance, panel)
        return replace(self.spec.layout.template, beta=self.spec.stack.beta)

    def check_estimable(self, free: Array) -> None:
        if self.spec.hidden:
            raise NotApplicableError(
                "A model that came from extend is given the earlier data, and is not fitted again. "
                "Use append(new, refit=True)."
            )
        super().check_estimable(free)
        masks = self.spec.layout.masks(free)
        self.spec.stack.check_full_rank(masks["beta"])
        flags = split(self.spec.processes, masks["theta"])
        estimated = [p for p, own in zip(self.spec.processes, flags, strict=True) if own[0]]
        design = replace(
            self.spec.assembly.design(), exog=self.spec.stack.exog[:, :, masks["beta"]]
        )
        for name, other in confounded(design, estimated):
            rival = "the regression" if other is None else f"the part {other!r}"
            raise InputError(
                f"The part {name!r}, {self.spec.parts[name]!r}, cannot be told from {rival}: in "
                "these data it adds nothing to it. Leave it out, or hold its variance with "
                "fix_params."
            )

    def maximize(
        self, start: Start, fixed: dict[str, float], options: FitOptions
    ) -> Fit[SpaceTimeParameters]:
        settings = options.settings
        if not all(each.family.log_concave for each in self.spec.stack.observings):
            # Its score is not known any better.
            options = replace(options, tol=max(options.tol, min(100 * options.tol, _ROUGHEST)))
        with self.spec.assembly.gaussian_solver.searching(self.spec.stack.values) as solvers:
            *rough, last = (self._searching(1e-3, options.tol / 1000, each) for each in solvers)
            # An approximation needs every cell's answer, which a sample of blocks does not give.
            stages = zip(
                [each.likelihood for each in rough] * self.spec.likelihood.exact_score,
                (s.tolerance for s in solvers),
                strict=False,
            )
            fit = maximize(last, start, fixed, options, rough=list(stages))
        fit = replace(fit, spec=self._after(last), settings=settings)
        if runs_away(fit):
            fit.report.update(converged=False, reason=RUNAWAY)
            warn(
                f"The fit did not converge: {RUNAWAY}. This is common with a few hundred values "
                "of 0 and 1, and leaves the coefficients' intervals open. Hold the variances with "
                "fix_params, or simplify the parts."
            )
        perfect = (
            fit.free & (self.spec.layout.kinds() == "correlations") & (abs(fit.params) > _PERFECT)
        )
        fit.report["boundary"] += compress(self.spec.layout.names, perfect)
        parameters = fit.parameters
        thetas = zip(self.spec.processes, split(self.spec.processes, parameters.theta), strict=True)
        theta = np.concatenate([process.canonical(theta) for process, theta in thetas])
        theta = np.concatenate([theta, parameters.theta[len(theta) :]])
        params = self.spec.layout.flatten(replace(parameters, theta=theta))
        moved = params != fit.params
        return replace(fit, params=params) if moved.any() and fit.free[moved].all() else fit

    def covariance(self, fit: Fit[SpaceTimeParameters], cov_type: str) -> Array:
        if cov_type == "average" and self.spec.likelihood.exact_score:
            return average_covariance(fit, self.spec.processes, len(self.spec.stack.gain_names))
        nearby = self._searching(0.0, 1e-13)
        return differenced_covariance(fit, nearby, "oim" if cov_type == "average" else cov_type)

    def confidence_limits(self, fit: Fit[SpaceTimeParameters], alpha: float, usual: Array) -> Array:
        if fit.cov_type != "none" and runs_away(fit):
            usual[self.spec.layout.positions("beta")] = open_limits(fit, alpha)
        return usual

    def cov_type(self, given: str | None, free: Array) -> str:
        usual = "average" if self.spec.likelihood.exact_score else "oim"
        # An approximation's average information takes its pseudo-observations for data.
        chosen = super().cov_type(given if given and given != "average" else usual, free)
        blocks = self.spec.description.solver_approximation
        if chosen in (usual, "none") or not self.spec.description.solver_approximation:
            return chosen
        raise InputError(
            f"With {blocks}, cov_type={given!r} would give errors that are too small. Leave "
            "it out for a sandwich, which allows for the blocks."
        )

    def held_in_folds(self) -> dict[str, float]:
        return self.spec.stack.held_without_data()

    def site_parameter(self, free: Array) -> str | None:
        for process, part in zip(self.spec.processes, self.spec.parts.values(), strict=True):
            if self.spec.panel.site_name in part.needs.levels:
                return process.parameters[0].names[0]
        return None


class SpaceTimePrediction(ModelPrediction[SpaceTimeParameters]):
    """How a `SpaceTimeModel` predicts."""

    spec: "SpaceTimeSpecification"
    ranked_variogram = True

    @property
    def place_columns(self) -> Sequence[str]:
        axes = [axis for part in self.spec.parts.values() for axis in part.needs.axes]
        return [
            *axes,
            *(name for each in self.spec.assembly.reader.loadings.values() for name in each.names),
        ]

    def family(self, parameters: SpaceTimeParameters) -> Family | None:
        return self.spec.stack.family(parameters.theta, self.spec.own) if self.spec.viewed else None

    def predictor(self, fit: Fit[SpaceTimeParameters]) -> PartsPredictor:
        theta, beta = fit.parameters.theta, fit.parameters.beta
        answers = (lambda: cast(Posterior, fit.posterior), lambda: fit.mean_cov_factor.beta)
        return PartsPredictor(
            self.spec.assembly, theta, beta, *answers, self.spec.hidden, self.spec.response
        )

    def left_out(self, fit: Fit[SpaceTimeParameters]) -> tuple[Array, Array]:
        """The mean and variance of each observed cell's linear predictor, given all the others."""
        with fit.computing():
            mean, variance = self.spec.stack.left_out(
                fit.posterior, fit.parameters.theta, self.spec.own
            )
        first = len(mean) - self.spec.observed.sum()
        return mean[first:], variance[first:]

    def calibrated(self, fit: Fit[SpaceTimeParameters]) -> tuple[Array, Array]:
        """Each reading less its instrument's systematic errors, and that correction's variance."""
        stack, estimated = self.spec.stack, fit.source
        with fit.computing():
            grid = Grid(np.arange(len(self.spec.panel.times)))
            error, variance = self.predictor(fit).instrument_errors(grid)
            cells = self.spec.own, stack.sources.of_site
            gain, pair = stack.gains(fit.parameters.theta)[cells], stack.pairs[cells]
            mean, count = self.spec.panel.endog / gain - error, len(stack.gain_names)
            if count and fit.cov_type != "none":
                # A larger gain goes with a smaller offset, so the line turns about its middle.
                slopes = (
                    cast(Any, estimated.posterior)
                    .profiled(fit.masks["beta"])[1]
                    .diagonal(len(fit.parameters.theta) - len(fit.parameters.beta))
                )
                spread = np.where(fit.free, fit.cov_params.diagonal(), 0)[-count:]
                turned = (mean + slopes[-count:][pair]) / gain
                variance = variance + turned**2 * np.append(spread, 0)[pair]
        return mean, variance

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
        draws = self.predictor(fit).simulate(rows, count, rng)
        for j, panel in enumerate(() if self.spec.viewed else self.spec.panels):
            if (family := self.spec.stack.family(fit.parameters.theta, j)) is not None:
                own, sizes = self.spec.stack.columns(j), self.spec.stack.observings[j].sizes(panel)
                draws[:, own] = family.draw(draws[:, own], sizes[rows, :, None], rng)
        return draws


class SpaceTimeRebuilder(Rebuilder[SpaceTimeParameters]):
    """A `SpaceTimeModel` on other data."""

    spec: "SpaceTimeSpecification"

    def learned_options(self) -> dict[str, Any]:
        learned = self.spec.assembly.learned | {"choice": self.spec.assembly.choice}
        return {"learned": learned, "history": self.spec.history, **self._several}

    @property
    def _several(self) -> dict[str, Any]:
        return (
            {"responses": self.spec.responses, "viewed": self.spec.viewed}
            if self.spec.responses
            else {}
        )

    def with_panel(
        self, panel: Panel, *, relearn: bool = False, **changes: Any
    ) -> Specification[SpaceTimeParameters]:
        if self.spec.hidden and panel.times.labels(0) != self.spec.panel.times.labels(0):
            changes.setdefault("history", None)
        if relearn:  # A term may call the user's functions, and learns nothing of the response.
            kept = {name: self.spec.assembly.learned[name] for name in ("terms", "without_offset")}
            changes = {"learned": kept, **self._several, **changes}
        cells = {name: changes.pop(name, None) for name in CELL_OPTIONS}
        panel = self.spec.observing.with_cells(panel, cells)
        other = super().with_panel(panel, relearn=relearn, **changes)
        other.given_options = other.options
        return other

    def with_endog(self, endog: Array) -> Specification[SpaceTimeParameters]:
        panels = list(map(censored_like, self.spec.panels, np.hsplit(endog, len(self.spec.panels))))
        return self.with_panel(panels[self.spec.own], responses=self.spec.others(panels))

    def truncated_at(self, stop: int) -> Specification[SpaceTimeParameters]:
        if len(self.spec.stack.panels) == 1:
            return self.spec
        later = np.arange(len(self.spec.stack.endog))[:, None] >= self.spec.hidden + stop
        earlier = [p.with_endog(np.where(later, np.nan, p.endog)) for p in self.spec.stack.panels]
        other = copy.copy(self.spec)
        vars(other).update(responses=self.spec.others(earlier))
        return other

    def with_later_times(self, panel: Panel, **future: Any) -> Specification[SpaceTimeParameters]:
        responses = future.pop("responses", self.spec.responses)
        if (exog := future.pop("exog_of_all", None)) is not None:
            steps = len(panel.times) - len(self.spec.panel.times)
            responses = self.spec.others(
                [new_data.with_future(p, steps, exog) for p in self.spec.stack.panels]
            )
        panel = self.spec.observing.with_cells(panel, future, len(self.spec.panel.times))
        return self.with_panel(panel, responses=responses)

    def read_panel(self, endog: Any, exog: Any, options: dict[str, Any], **when: Any) -> Panel:
        if not when["follows"]:
            options["history"] = None
        if not self.spec.responses:
            return super().read_panel(endog, exog, options, **when)
        table = self._with_all_responses(endog)
        new = [new_data.like(panel, table, exog, **when) for panel in self.spec.panels]
        whole = new
        if when["follows"]:
            pairs = zip(self.spec.stack.panels, new, strict=True)
            whole = [old.concat(later, overlap=when.get("overlap", False)) for old, later in pairs]
        options["responses"] = self.spec.others(whole)
        return new[self.spec.own]

    def _with_all_responses(self, data: Any) -> Any:
        """A long table of new data, with gaps for the responses that it lacks."""
        names = [name for p in self.spec.panels if p.design for name in p.design.response_variables]
        table = as_pandas(data)
        if not isinstance(table, pd.DataFrame):
            return table
        table = match_columns(table, names)
        if not table.columns.isin(names).any():
            raise InputError(f"The new data must be a long table with any of the columns {names}.")
        return table.assign(**{name: np.nan for name in names if name not in table})

    def fit_on_more_sites(
        self, fit: Fit[SpaceTimeParameters], panel: Panel
    ) -> Fit[SpaceTimeParameters]:
        added = panel.site_table[~panel.sites.isin(self.spec.panel.sites)]
        history = None if self.spec.history is None else self.spec.history.with_sites(added)
        learned = dict(self.spec.assembly.learned)
        squares = {name: (old.matrix**2).mean(axis=0) for name, old in learned["loadings"].items()}
        learned.setdefault("squares", squares)
        learned["loadings"] = {
            name: each.widened(self.spec.panel, panel) for name, each in learned["loadings"].items()
        }
        return fit.moved_to(self.with_panel(panel, history=history, learned=learned))

    def fit_on_later_times(
        self, fit: Fit[SpaceTimeParameters], panel: Panel, **future: Any
    ) -> Fit[SpaceTimeParameters]:
        responses, history = (
            future.pop("responses", self.spec.responses),
            self.spec.stack.panels[self.spec.own],
        )
        panel = self.spec.observing.with_cells(panel, future)
        return fit.moved_to(self.with_panel(panel, history=history, responses=responses))

    def fit_on_fewer_sites(self, fit: Fit[SpaceTimeParameters]) -> Fit[SpaceTimeParameters]:
        coords, tied = (
            self.spec.panel.coords,
            self.spec.hidden or self.spec.assembly.reader.loadings,
        )
        if (
            not self.spec.description.solver_approximation
            or tied
            or len(self.spec.panels) > 1
            or coords is None
        ):
            return fit
        # Sites from all over, each with its nearest, so that short distances are there too.
        some = np.random.default_rng(0).permutation(len(coords))[:_THINNED]
        sites = np.unique(KDTree(coords).query(coords[some], 2)[1])
        return fit.moved_to(self.with_panel(self.spec.panel.at_sites(sites), solver="kalman"))


class SpaceTimeDescription(Description[SpaceTimeParameters]):
    """A `SpaceTimeModel` in words."""

    spec: "SpaceTimeSpecification"

    @property
    def family_approximation(self) -> str | None:
        return (
            None
            if self.spec.likelihood.exact_score
            else _APPROXIMATIONS[self.spec.options["approximation"]]
        )

    @property
    def solver_approximation(self) -> str | None:
        solver = self.spec.assembly.gaussian_solver
        return None if solver.exact else solver.name

    def summary_rows(self) -> list[tuple[str, str]]:
        solver = (
            "blocks (approximate)" if self.solver_approximation else self.spec.assembly.solver.name
        )
        rows = [("Distance:", self.spec.distance), ("Solver:", solver)]
        families = ", ".join(each.family.name for each in self.spec.stack.observings)
        rows += [("Family:", families)] * (not self.spec.likelihood.exact_score)
        return rows + [("Reference:", name) for name in self.spec.stack.source_names[:1]]

    def remarks(self, fit: Fit[SpaceTimeParameters]) -> list[str]:
        parts = [f"{name}: {part.words}." for name, part in self.spec.parts.items()]
        if blocks := self.solver_approximation:
            parts.append(
                f"The likelihood, AIC and BIC are approximate: they come from {blocks}. "
                "Standard errors are from a sandwich, which allows for that."
            )
        pairs = zip(self.spec.stack.observings, self.spec.panels, strict=True)
        notes = [note for each, panel in pairs for note in each.remarks(fit.posterior, panel)]
        if vague := self.vague(fit):
            notes.append(f"The data say too little to determine: {', '.join(vague)}.")
        return parts + list(dict.fromkeys(notes))

    def vague(self, fit: Fit[SpaceTimeParameters]) -> list[str]:
        """The gains, and the correlations between responses, whose errors leave them open."""
        layout, errors = self.spec.layout, np.sqrt(fit.cov_params.diagonal())
        sizes = np.where(layout.kinds() == "correlations", 1.0, np.inf)
        sizes = np.where(np.isin(layout.names, self.spec.stack.gain_names), fit.params, sizes)
        return list(compress(layout.names, errors > _VAGUE * sizes))

    def explain_singularity(self, parameters: SpaceTimeParameters) -> str:
        if not all(each.family.quadratic for each in self.spec.stack.observings):
            return self.spec.observing.unsettled
        return (
            "The parts leave some observations without any variance of their own. Add a Nugget() "
            "to them, and let its variance be estimated or hold it above 0."
        )


class SpaceTimeSpecification(Specification[SpaceTimeParameters]):
    """See `SpaceTimeModel`, and `Assembly` for what is `learned`.

    After `extend`, `history` holds the earlier data. The parts have no small state to carry over,
    so the solver sees those data too, and the likelihood is the one given them.

    `responses` holds the panels of several by name, with None in the place of `panel`. The others
    may span more times, and follow `panel` to its sites and times. Predictions are for `panel`'s
    response if that is `viewed`; otherwise one must be chosen first, by `viewing`.
    """

    likelihood = RoleOf(SpaceTimeLikelihood)
    estimator = RoleOf(SpaceTimeEstimator)
    prediction = RoleOf(SpaceTimePrediction)
    rebuilder = RoleOf(SpaceTimeRebuilder)
    description = RoleOf(SpaceTimeDescription)

    def __init__(
        self,
        panel: Panel,
        *,
        parts: Any = None,
        distance: str = "euclidean",
        solver: Any = "auto",
        family: Any = "gaussian",
        approximation: str = "ep",
        source: str | None = None,
        reference: Any = None,
        gain: str | None = None,
        learned: Mapping[str, Any] | None = None,
        history: Panel | None = None,
        responses: Mapping[str, Panel | None] | None = None,
        viewed: bool = False,
    ) -> None:
        if panel.coords is None:
            raise InputError("coords is required: one row of coordinates for each site.")
        self.panel, self.history, self.responses = panel, history, responses
        self._distance, learned = distance_of(panel, distance, check=learned is None), learned or {}
        whole = panel if history is None else history.concat(panel)
        self.hidden = len(whole.times) - len(panel.times)
        given = responses or {"": None}
        self.own, self.viewed = list(given.values()).index(None), viewed or len(given) == 1
        panels = {name: whole if p is None else aligned(p, whole) for name, p in given.items()}
        instruments = source, reference, gain, learned.get("without_offset")
        self.stack = stack = Stack(panels, family, approximation, *instruments, self.own)
        if parts is None:
            parts = default_parts(stack, self._distance, learned)
        self.parts = named_parts(parts)
        self.assembly = Assembly(stack, self.parts, self._distance, solver, learned)
        self.processes = self.assembly.processes
        options = {"parts": self.parts, "distance": distance, "solver": solver}
        options |= {"family": family, "approximation": approximation}
        if source is not None:
            reference = stack.sources.names.tolist()[0]
            options |= {"source": source, "reference": reference, "gain": gain}
        super().__init__(panel, self._lay_out(), options)
        _ = self.assembly.solver  # It refuses a bad option, or a problem that is too large.

    def _lay_out(self) -> Layout[SpaceTimeParameters]:
        blocks, first = [Block("beta", "real", self.stack.exog_names)], 0
        for process in self.processes:
            for names, kind, _, scale in process.parameters:
                blocks.append(Block("theta", kind, names, (first + np.arange(len(names)),), scale))
                first += len(names)
        beta, (last, start) = np.zeros(len(self.stack.exog_names)), self.stack.blocks(first)
        theta = np.concatenate([start_of(self.processes), start])
        return Layout(SpaceTimeParameters(beta, theta), [*blocks, *last])

    def viewing(self, response: str | None) -> Self:
        """This model with a response's panel as its own; with None, that of none in particular."""
        names = self.stack.names
        if (response is not None and not (names[0] and isinstance(response, str))) or (
            response not in (None, *names)
        ):
            have = f"The responses are {list(names)}." if names[0] else "Leave response out."
            raise InputError(f"This model has no response {response!r:.60} to choose. {have}")
        if len(names) == 1:
            return self
        other = copy.copy(self)
        own = 0 if response is None else names.index(response)
        history = self.stack.panels[own].window(0, self.hidden) if self.hidden else None
        changed = {"own": own, "viewed": response is not None, "history": history}
        vars(other).update(changed, panel=self.panels[own])
        vars(other).update(responses=other.others(self.stack.panels))
        return other

    def others(self, panels: Sequence[Panel]) -> dict[str, Panel | None] | None:
        """The argument `responses` that has these panels, but for that of our own response."""
        pairs = enumerate(zip(self.stack.names, panels, strict=True))
        return {name: None if j == self.own else p for j, (name, p) in pairs if name} or None

    @property
    def panels(self) -> tuple[Panel, ...]:
        stop = self.hidden + len(self.panel.times)
        return tuple(p.window(self.hidden, stop) if self.hidden else p for p in self.stack.panels)

    @property
    def response(self) -> int | None:
        """The number of the response that predictions are for."""
        return self.own if self.viewed else None

    @property
    def observing(self) -> Observing:
        """How the response of `panel` is observed."""
        return self.stack.observings[self.own]

    @property
    def distance(self) -> str:
        return self._distance


class _Continued:
    """The posterior of all the data, with the likelihood of the later ones given the `earlier`."""

    def __init__(self, whole: Posterior, earlier: Callable[[], Posterior]) -> None:
        self._whole, self._earlier = whole, cache(earlier)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._whole, name)
        additive = name in ("llf", "score", "beta_score")
        return value - getattr(self._earlier(), name) if additive else value
