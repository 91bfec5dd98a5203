"""A latent spatial field with its own dynamics, seen as concentrations or as counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data import area_columns, new_data
from pystem.data.inputs import (
    field_geometry,
    require_variation,
    with_site_columns,
    with_sizes,
    without_areas,
)
from pystem.data.panel import Panel
from pystem.data.places import Places
from pystem.data.sources import Sources
from pystem.errors import InputError, require_memory, warn
from pystem.families.base import Family
from pystem.families.catalogue import as_family
from pystem.fit.arguments import checked_sizes, given_sizes
from pystem.fit.description import Description
from pystem.fit.field_laplace import (
    Counts,
    LaplacePosterior,
    beta_factor,
    filtered_laplace,
    laplace,
    likelihood_error,
)
from pystem.fit.field_steps import (
    FieldDynamics,
    field_score,
    field_start,
    field_step,
    gradient_step,
    mean_roots,
)
from pystem.fit.options import FitOptions, Start
from pystem.fit.spatial_step import typical_distance
from pystem.fit.specification import Carried, Fit, RoleOf, Specification
from pystem.fit.starts import regression_fit
from pystem.papers.field_sites import FieldSites
from pystem.papers.parts import EMStep, StackedPart
from pystem.papers.statespace import (
    StateSpaceEstimator,
    StateSpaceLikelihood,
    StateSpacePrediction,
    StateSpaceRebuilder,
    StateSpaceSpecification,
    state_posterior,
)
from pystem.parameters.layout import Block, Kind, Layout, Masks, MeanFactor, labelled
from pystem.solvers.remainders import Remainder
from pystem.solvers.statespace.draws import (
    OwnErrors,
    StateSample,
)
from pystem.solvers.statespace.field_system import (
    LEAST_ERROR_SHARE,
    FieldSystem,
    SiteNoise,
    require_stepped_memory,
)
from pystem.solvers.statespace.kriging import StateTargets
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.posterior import StatePosterior

# Below this mean of the smaller of a cell's count and its complement, see docs/field.md.
_SPARSE_COUNT = 0.6
# For each cell that is not 0. Sound fits stay below 0.05, and those on a false peak pass 0.2.
_ERROR_PER_CELL = 0.1
# The diagonal, in ranges, at which the quadrature's error passes 2%.
_WIDEST_AREA = 6.0


@dataclass(frozen=True)
class FieldParameters:
    """The parameters of a `FieldModel`, with the symbols of Evangelou and Maroulas.

    Attributes
    ----------
    beta : (k,)
        β.
    persistence : float
        α, the share of the field that lasts from one time to the next.
    innovation_var : float
        σ². The stationary field has the variance σ² / (1 - α²).
    range : float
        In the units of the distance.
    nugget_var : float or array
        The variance of the measurement error, one for each of several sources. For counts, that of
        the independent term inside the link. It is 0 without a nugget.
    offsets : array
        What each source adds to the field, in the order of the model's `sources`. The first is the
        reference, with 0.
    """

    beta: Array
    persistence: float
    innovation_var: float
    range: float
    nugget_var: float | Array = 0.0
    offsets: Array = field(default_factory=lambda: np.zeros(1))


@dataclass(frozen=True, eq=False)
class PersistentField(StackedPart):
    """u_t = α u_{t-1} + η_t at the `sites`: `persistence`, `innovation_var` and `range`.

    It starts from its stationary distribution or from 0, unless the start is `carried` in.
    """

    sites: FieldSites
    stationary: bool
    carried: bool

    def matrices(self, parameters: Any, earlier: Mapping[str, Any]) -> dict[str, Any]:
        alpha = parameters.persistence
        cov = parameters.innovation_var * self.sites.geometry.matrix(parameters.range)
        identity = np.eye(len(cov))
        return {
            "design": identity,
            "transition": alpha * identity,
            "state_cov": cov,
            "initial_mean": np.zeros(len(cov)),
            "initial_cov": cov / (1 - alpha**2) if self.stationary else np.zeros(cov.shape),
        }

    def gradients(self, parameters: Any, posterior: StatePosterior) -> dict[str, Any]:
        at = _dynamics(parameters)
        return field_score(posterior, self.sites.geometry, at, self._start_moves)._asdict()

    def step(self, parameters: Any, posterior: StatePosterior, em: EMStep) -> dict[str, Any]:
        at, (sites, geometry) = _dynamics(parameters), self.sites.distinct
        free = np.array([em.free[name] for name in FieldDynamics._fields])
        try:
            at = field_step(
                posterior, geometry, sites, at, free, self._start_moves, em.scoring_steps
            )
        except np.linalg.LinAlgError:
            slopes = FieldDynamics(**self.gradients(parameters, posterior))
            at = gradient_step(at, slopes, free, posterior.data.count)
        return at._asdict()

    @property
    def _start_moves(self) -> bool:
        """Whether the field's first distribution follows from the parameters."""
        return self.stationary and not self.carried


@dataclass(frozen=True, eq=False)
class SourceErrors(StackedPart):
    """Each source's `offsets` and `nugget_var`. For counts the nugget is inside the link."""

    sources: Sources
    sites: FieldSites
    gaussian: bool

    def matrices(self, parameters: Any, earlier: Mapping[str, Any]) -> dict[str, Any]:
        nugget = self.sources.by_site(parameters.nugget_var)
        if self.gaussian and self.sites.coincident(nugget == 0) is not None:
            raise np.linalg.LinAlgError("two exact observations at one place")
        return {
            "noise": SiteNoise(nugget, LEAST_ERROR_SHARE * parameters.innovation_var),
            "offset": self.sources.by_site(parameters.offsets),
        }

    def gradients(self, parameters: Any, posterior: StatePosterior) -> dict[str, Any]:
        nugget = self._pooled(parameters, posterior.noise_gradient)
        least = LEAST_ERROR_SHARE * parameters.innovation_var
        floored = (np.asarray(parameters.nugget_var) < least) & self.gaussian
        return {
            "offsets": posterior.weights.sum(axis=0) @ self.sources.indicators,
            "nugget_var": nugget * ~floored,
            "innovation_var": LEAST_ERROR_SHARE * float(np.sum(nugget * floored)),
        }

    def step(self, parameters: Any, posterior: StatePosterior, em: EMStep) -> dict[str, Any]:
        nugget, offsets, free = parameters.nugget_var, parameters.offsets.copy(), em.free
        change = 2 * np.square(nugget) * self._pooled(parameters, posterior.noise_gradient)
        change /= np.maximum(self._pooled(parameters, posterior.data.gaps.observed), 1)
        if free["offsets"].any():
            # Least squares, allowing for the change that the next E-step makes in β.
            indicators = self.sources.indicators[:, free["offsets"]]
            root = mean_roots(posterior, free["beta"] & em.profile, indicators)[1]
            offsets[free["offsets"]] += root @ (root.T @ (posterior.weights.sum(0) @ indicators))
        return {"offsets": offsets, "nugget_var": nugget + free["nugget_var"] * change}

    def _pooled(self, parameters: Any, cells: Array) -> Array:
        """Totals over the cells that share each error variance."""
        totals = cells.sum(axis=0) @ self.sources.indicators
        return np.asarray(totals if np.ndim(parameters.nugget_var) else totals.sum())


class FieldLikelihood(StateSpaceLikelihood[FieldParameters]):
    """The likelihood of a `FieldModel`."""

    spec: "FieldSpecification"

    def condition(self, parameters: FieldParameters, free: Masks | None = None) -> StatePosterior:
        if self.spec.counts is None:
            return super().condition(parameters, free)
        system = self.spec.state_space(parameters)
        if free is None:
            return laplace(system, self.spec.counts)
        posterior = laplace(system, self.spec.counts, self.free_means(free), self.spec.latest_mode)
        self.spec.latest_mode = posterior.mode
        return posterior

    def profiled_cov_factor(self, posterior: StatePosterior, free: Masks) -> MeanFactor:
        root: MeanFactor = posterior.mean_cov_factor
        return (
            root
            if self.spec.counts is None
            else replace(
                root, beta=beta_factor(cast(LaplacePosterior, posterior), self.spec.counts)
            )
        )


class FieldEstimator(StateSpaceEstimator[FieldParameters]):
    """How a `FieldModel` is fitted."""

    spec: "FieldSpecification"
    memory_fields = ("persistence",)

    def maximize(
        self, start: Start, fixed: dict[str, float], options: FitOptions
    ) -> Fit[FieldParameters]:
        self.spec.latest_mode = None
        fit = super().maximize(start, fixed, options)
        if self.spec.counts is not None:
            for failure in self.spec.description.failures(
                likelihood_error(cast(LaplacePosterior, fit.posterior), self.spec.counts)
            ):
                warn(failure)
        return fit

    def covariance(self, fit: Fit[FieldParameters], cov_type: str) -> Array:
        self.spec.latest_mode = None
        return super().covariance(fit, cov_type)

    def start_parameters(self, free: Masks) -> FieldParameters:
        """From a regression of the data, on the scale of the link."""
        data, template, sources = (
            self.spec.on_link_scale(),
            self.spec.layout.template,
            self.spec.sources,
        )
        beta, residuals, variance = regression_fit(data)
        self._require_mixed_outcomes()
        require_variation(variance, self.spec.panel)
        sources.require_distinct_from_covariates(self.spec.panel, free["offsets"])
        observed = data.gaps.observed
        counts = observed.sum(axis=0) @ sources.indicators
        levels = residuals.sum(axis=0) @ sources.indicators / np.maximum(counts, 1)
        centred = residuals - levels[sources.of_site] * observed
        dynamics, nugget = field_start(
            self.spec.geometry, centred if centred.any() else residuals, observed
        )
        if len(self.spec.layout.positions("nugget_var")):
            template = replace(template, nugget_var=template.nugget_var + nugget)
        offsets = np.where(counts > 0, levels - levels[0], 0.0)
        return replace(template, beta=beta, offsets=offsets, **dynamics._asdict())

    def _require_mixed_outcomes(self) -> None:
        if (counts := self.spec.counts) is None:
            return
        values = counts.data.endog
        if not values.any() or (values == counts.family.most(counts.size)).all():
            what = "equals its number of trials" if values.any() else "is 0"
            raise InputError(
                f"Every count in {self.spec.panel.response_name} {what}, so no rate can be "
                "estimated. Check the response column."
            )


class FieldPrediction(StateSpacePrediction[FieldParameters]):
    """How a `FieldModel` predicts."""

    spec: "FieldSpecification"
    uncertain_fields: ClassVar[tuple[str, ...]] = ("beta", "offsets")

    def family(self, parameters: FieldParameters) -> Family | None:
        return None if self.spec.counts is None else self.spec.distribution

    def link_nugget(self, parameters: FieldParameters) -> float:
        return 0.0 if self.spec.counts is None else float(parameters.nugget_var)

    def inherited_cov_factor(self, origin: Fit[FieldParameters]) -> MeanFactor:
        root, old = origin.mean_cov_factor, origin.panel.sites.get_indexer(self.spec.panel.sites)
        if root.offsets is None or (old >= 0).all():
            return root
        # A new site takes the rows of an old one from its source.
        peers = np.zeros(len(self.spec.sources), int)
        peers[self.spec.sources.of_site[old >= 0]] = old[old >= 0]
        rows = peers[self.spec.sources.of_site]
        return MeanFactor(root.beta, root.initial_mean[rows], root.offsets[rows])

    def mean_cov_factor(self, fit: Fit[FieldParameters]) -> MeanFactor:
        indicators = self.spec.sources.indicators[:, fit.masks["offsets"]]
        beta, offsets = mean_roots(state_posterior(fit), fit.masks["beta"], indicators)
        return MeanFactor(beta, np.zeros((len(indicators), beta.shape[1])), indicators @ offsets)

    def nugget(self, parameters: FieldParameters) -> Array:
        return self.spec.sources.by_site(parameters.nugget_var)

    def place_targets(
        self, parameters: FieldParameters, places: Places, times: Array
    ) -> StateTargets:
        # Space and time separate, so what the sites leave of the field is independent of them.
        weights, unexplained = self.spec.sites.regress(places, parameters.range)
        return StateTargets(
            design=weights,
            variance=np.outer(self.spec.variance_at(parameters, times), unexplained),
            offset_sites=self.spec.sources.examples[np.zeros(len(places), int)],
        )

    def measured(
        self, parameters: FieldParameters, places: Places, targets: StateTargets
    ) -> StateTargets:
        source = self.spec.sources.of_rows(places.table)
        sites = self.spec.sources.examples[source]
        variance = targets.variance + self.nugget(parameters)[sites]
        return replace(
            targets, variance=variance, offset=parameters.offsets[source], offset_sites=sites
        )

    def place_errors(
        self,
        parameters: FieldParameters,
        sample: StateSample,
        places: Places,
        targets: StateTargets,
        joint: bool,
    ) -> OwnErrors:
        def cov(rows: Array) -> Array:
            return self.spec.sites.unexplained_cov(places.take(rows), parameters.range)

        unexplained = self.spec.sites.regress(places, parameters.range)[1]
        remainder = Remainder(unexplained, joint, cov, places.coords)
        variances = self.spec.variance_at(parameters, sample.times)
        return sample.lasting_errors(remainder, variances, parameters.persistence)

    def filters_apart(self, fit: Fit[FieldParameters], rows: slice, given: str) -> bool:
        # Counts are linearised without later data, unless those are asked for or absent.
        later_data = bool(self.spec.observed[rows.start :].any())
        return self.spec.counts is not None and given != "smoothed" and later_data

    def filtered(self, fit: Fit[FieldParameters]) -> StatePosterior:
        assert self.spec.counts is not None
        return filtered_laplace(state_posterior(fit).system, self.spec.counts)


class FieldRebuilder(StateSpaceRebuilder[FieldParameters]):
    """A `FieldModel` on other data."""

    spec: "FieldSpecification"

    def read_panel(self, endog: Any, exog: Any, options: dict[str, Any], **when: Any) -> Panel:
        if self.spec.sites.areas is not None and isinstance(endog, pd.DataFrame):
            endog = without_areas(endog, self.spec.panel, self.spec.sites.areas)
        return super().read_panel(endog, exog, options, **when)

    def panel_with_new_sites(self, data: Any) -> Panel:
        panel, names = self.spec.panel, self.spec.panel.coord_names
        if panel.design is not None and isinstance(data, pd.DataFrame):
            data = area_columns.with_centres(area_columns.in_model_system(data, panel), names)
            data = area_columns.with_text_geometry(data)
        described = [*area_columns.bound_names(names), area_columns.GEOMETRY]
        return new_data.with_new_sites(panel, data, described)

    def fit_on_more_sites(self, fit: Fit[FieldParameters], panel: Panel) -> Fit[FieldParameters]:
        # By default the reference is the source with most sites, which may now be another.
        other = cast(
            FieldSpecification,
            self.with_panel(
                panel, reference=self.spec.sources.names[0] if self.spec.sources.column else None
            ),
        )
        if self.spec.carried is None:
            return fit.moved_to(other)
        # The field at a new site is a regression on the old sites, plus what no data have seen.
        old, range_ = self.spec.panel.sites.get_indexer(panel.sites), fit.parameters.range
        new, (mean, cov, elapsed) = np.flatnonzero(old < 0), self.spec.carried
        areas = other.sites.areas
        places = Places(panel.site_table, other.geometry.coords, areas).take(new)
        weights = np.eye(len(mean))[old]
        weights[new] = self.spec.sites.regress(places, range_)[0]
        cov = weights @ cov @ weights.T
        variance = self.spec.variance_at(fit.parameters, np.array([-1]))
        cov[np.ix_(new, new)] += variance * self.spec.sites.unexplained_cov(places, range_)
        other.carried = Carried(weights @ mean, cov, elapsed)
        root = fit.mean_cov_factor
        return fit.moved_to(other, MeanFactor(root.beta, weights @ root.initial_mean))

    def with_panel(
        self, panel: Panel, *, relearn: bool = False, **changes: Any
    ) -> Specification[FieldParameters]:
        sizes = {name: changes.pop(name, None) for name in ("exposure", "trials")}
        family = as_family(changes.get("family", self.spec.distribution.name))
        return super().with_panel(
            with_sizes(panel, given_sizes(family, **sizes)), relearn=relearn, **changes
        )

    def with_later_times(self, panel: Panel, **future: Any) -> Specification[FieldParameters]:
        sizes = given_sizes(self.spec.distribution, **future)
        return self.with_panel(with_sizes(panel, sizes, len(self.spec.panel.times)))

    def continued(self, panel: Panel, **future: Any) -> Specification[FieldParameters]:
        return self.with_panel(panel, **given_sizes(self.spec.distribution, **future))

    def stored_options(self) -> dict[str, Any]:
        return super().stored_options() | self.spec.geometry.options

    def learned_options(self) -> dict[str, Any]:
        return {"correlation": self.spec.geometry}


class FieldDescription(Description[FieldParameters]):
    """A `FieldModel` in words."""

    spec: "FieldSpecification"

    @property
    def family_approximation(self) -> str | None:
        return None if self.spec.counts is None else "Laplace"

    def summary_rows(self) -> list[tuple[str, str]]:
        rows = [
            (
                "Family:",
                self.spec.distribution.name
                if self.spec.counts is None
                else f"{self.spec.distribution.name} (Laplace)",
            ),
            ("Correlation:", self.spec.geometry.correlation.name),
            ("Distance:", self.spec.geometry.distance),
            ("Start:", self.spec.first_state),
        ]
        if areas := int((~self.spec.sites.is_point).sum()):
            rows.append(("Areas:", f"{areas:,} of the sites"))
        if len(self.spec.sources) > 1:
            rows.append(("Reference Source:", str(self.spec.sources.names[0])))
        return rows

    def remarks(self, fit: Fit[FieldParameters]) -> list[str]:
        notes = []
        if self.spec.counts is not None:
            error = likelihood_error(cast(LaplacePosterior, fit.posterior), self.spec.counts)
            notes.append(
                "The likelihood is approximate (Laplace), and so are AIC and BIC. Its error is "
                f"roughly {error:+.1f}."
            )
            notes += (failures := self.failures(error))
            if not failures and self._rarer().sum() < _SPARSE_COUNT * self.spec.count:
                notes.append(
                    "The counts are sparse, so the approximation may bias the variances. Check "
                    "them with the model's sample(), pool sites or times, or use "
                    "pystem.SpaceTimeModel, whose approximation holds there."
                )
        if (areas := self.spec.sites.areas) is not None:
            ranges = areas.diagonals(self.spec.geometry.distance).max() / fit.parameters.range
            if ranges > _WIDEST_AREA:
                notes.append(
                    f"An observed area is {ranges:.0f} ranges across, so the variance of its "
                    "average is overstated."
                )
        if abs(fit.parameters.persistence) > 1:
            notes.append("The persistence exceeds 1 in size, so forecasts will grow.")
        return notes

    def _rarer(self) -> Array:
        """The counts; or the failures, if those are the rarer outcome of trials."""
        assert self.spec.counts is not None
        values, size = self.spec.counts.data.endog, self.spec.counts.size
        flipped = 2 * values.sum() > self.spec.distribution.most(size).sum()
        return np.asarray(size - values) if flipped else values

    def failures(self, error: float) -> list[str]:
        """What to say if the Laplace likelihood, whose `error` this is, cannot be trusted."""
        if not abs(error) > max(_ERROR_PER_CELL * np.count_nonzero(self._rarer()), 1.0):
            return []
        return [
            "The Laplace approximation fails on these counts: its log-likelihood is off by about "
            f"{error:+.0f}, so the estimates may be far off too. Pool sites or times into larger "
            "counts, or use pystem.SpaceTimeModel, or the model's sample(), which is exact."
        ]

    def explain_singularity(self, parameters: FieldParameters) -> str:
        if self.spec.counts is not None:
            return (
                "The counts have no most likely rates at these parameters. Look for a covariate, "
                "factor level or source whose counts are all 0 (or all equal to their trials), and "
                "merge or drop it; or leave start_params out."
            )
        remedy = "Let nugget_var be estimated, or hold it at a larger value"
        if (
            pair := self.spec.sites.coincident(self.spec.prediction.nugget(parameters) == 0)
        ) is not None:
            first, second = self.spec.panel.sites[list(pair)].tolist()
            return (
                f"The sites {first!r} and {second!r} are at the same place, so without a nugget "
                f"their covariance is singular. {remedy}, or merge the two."
            )
        return f"The data's covariance is not positive definite at these parameters. {remedy}."


class FieldSpecification(StateSpaceSpecification[FieldParameters]):
    """The keywords are those of `FieldModel`, whose exposure or trials are in the panel.

    The state is the field at the sites. For counts the system is that of the linear predictor.
    """

    likelihood = RoleOf(FieldLikelihood)
    estimator = RoleOf(FieldEstimator)
    prediction = RoleOf(FieldPrediction)
    rebuilder = RoleOf(FieldRebuilder)
    description = RoleOf(FieldDescription)
    site_fields = ("nugget_var",)
    system_class = FieldSystem

    def __init__(
        self,
        panel: Panel,
        *,
        family: str,
        nugget: bool | None,
        correlation: Any,
        distance: str,
        start: str,
        source: Any,
        reference: Any,
        areas: Any = None,
    ) -> None:
        _check_choices(nugget, start)
        self.distribution, self.first_state = as_family(family), start
        self.panel, source = with_site_columns(panel, areas, source)
        equivalent = _equivalent_call(
            self.panel, self.distribution.name, nugget, correlation, distance
        )
        self._require_memory(f"This is the same model, with a solver for many sites:\n{equivalent}")
        self.geometry = field_geometry(self.panel, correlation, distance)
        self.sources = Sources.read(self.panel, source, reference, self.sites.is_point)
        # Each E-step of a fit starts from the mode of the one before.
        self.latest_mode: Array | None = None
        options = {
            "family": self.distribution.name,
            "nugget": nugget,
            "correlation": correlation,
            "distance": distance,
            "start": start,
            "source": source,
            "reference": reference,
        }
        layout = self._lay_out(self.counts is None if nugget is None else nugget)
        super().__init__(self.panel, layout, options, [str(site) for site in panel.sites])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"latest_mode": None}

    def _require_memory(self, remedy: str) -> None:
        times, sites, slopes = self.panel.exog.shape
        require_memory(
            64 * sites**2 + 40 * times * sites * (1 + slopes),
            f"A FieldModel with {sites:,} sites and {times:,} times",
            remedy,
        )
        seen = self.observations.gaps.counts
        if seen.any() and (self.counts is not None or (seen % sites).any()):
            require_stepped_memory(times, sites, remedy)

    def _lay_out(self, nugget: bool) -> Layout[FieldParameters]:
        sources, exog_names = self.sources.names, self.panel.exog_names
        variance = regression_fit(self.on_link_scale())[2] or 1.0
        several = nugget and len(sources) > 1 and self.counts is None
        template = FieldParameters(
            beta=np.zeros(len(exog_names)),
            persistence=0.0,
            innovation_var=1.0,
            range=1.0,
            nugget_var=np.zeros(len(sources)) if several else 0.0,
            offsets=np.zeros(len(sources)),
        )
        errors = labelled("nugget_var", sources) if several else ("nugget_var",) * nugget
        offsets = labelled("offset", sources[1:])
        bounds: Kind = "correlation" if self.first_state == "stationary" else "real"
        blocks = [
            Block("beta", "real", exog_names),
            Block("offsets", "real", offsets, (np.arange(1, len(sources)),), variance**0.5),
            Block("persistence", bounds, ("persistence",)),
            Block("innovation_var", "variance", ("innovation_var",), scale=variance),
            Block("range", "positive", ("range",), scale=typical_distance(self.geometry)),
            Block("nugget_var", "variance", errors, scale=variance),
        ]
        return Layout(template, blocks)

    @cached_property
    def sites(self) -> FieldSites:
        """What the field at the sites says of it elsewhere."""
        return FieldSites(self.geometry)

    @cached_property
    def counts(self) -> Counts | None:
        """The checked counts; None for Gaussian data. A cell of size 0 is a gap."""
        panel, family = self.panel, self.distribution
        if family.quadratic:
            return None
        return Counts(family, *count_observations(panel, family))

    @cached_property
    def observations(self) -> SmootherData:
        panel = self.panel
        return SmootherData(panel.endog, panel.exog) if self.counts is None else self.counts.data

    def on_link_scale(self) -> SmootherData:
        if self.counts is None:
            return self.observations
        observed = self.observations.gaps.observed
        return SmootherData(np.where(observed, self.counts.guess(), np.nan), self.panel.exog)

    @property
    def parts(self) -> Sequence[StackedPart]:
        field = PersistentField(
            self.sites, self.first_state == "stationary", self.carried is not None
        )
        return [field, SourceErrors(self.sources, self.sites, self.counts is None)]

    def variance_at(self, parameters: FieldParameters, times: Array) -> Array:
        """The field's prior variance at a point, at each of the time positions."""
        square, steps = parameters.persistence**2, self.elapsed + times + 1
        if self.first_state == "stationary":
            return np.full(len(times), parameters.innovation_var / (1 - square))
        sums = np.cumsum(square ** np.arange(steps.max()))
        return np.asarray(parameters.innovation_var * sums[steps - 1])


def _dynamics(at: FieldParameters) -> FieldDynamics:
    return FieldDynamics(at.persistence, at.innovation_var, at.range)


def _check_choices(nugget: Any, start: Any) -> None:
    if not (nugget is None or isinstance(nugget, bool | np.bool_)):
        raise InputError(
            f"nugget must be True, False or None; got {nugget!r}. To hold its variance at a value, "
            'use fix_params({"nugget_var": value}).'
        )
    if not isinstance(start, str) or start not in ("stationary", "zero"):
        raise InputError(f'start must be "stationary" or "zero"; got {start!r}.')


def count_observations(panel: Panel, family: Family) -> tuple[SmootherData, Array]:
    """The checked counts and their sizes. A cell of size 0 tells nothing, and so is a gap."""
    size = checked_sizes(panel, family)
    data = SmootherData(np.where(size > 0, panel.endog, np.nan), panel.exog)
    return data, np.where(data.gaps.observed, size, 0.0)


def _equivalent_call(
    panel: Panel, family: str, nugget: bool | None, correlation: Any, distance: str
) -> str:
    """The code that builds a field model as a `SpaceTimeModel`."""
    given = "" if correlation == "exponential" else f", correlation={correlation!r}"
    parts = [f'pystem.parts.Field("ar1"{given})']
    if family == "gaussian" if nugget is None else nugget:
        parts.append("pystem.parts.Nugget()" if family == "gaussian" else "pystem.parts.Site()")
    options = {"family": family} if family != "gaussian" else {}
    options |= {"distance": distance} if distance != "euclidean" else {}
    if panel.design is None:
        start = "(endog, exog, coords=coords" + "".join(f", {name}={name}" for name in panel.extras)
    else:
        start = f".from_formula({panel.design.formula!r}, data, coords={list(panel.coord_names)}"
        options = {"site": panel.site_name, "time": panel.time_name, **options}
        options |= panel.extra_columns
    rest = "".join(f", {name}={value!r}" for name, value in options.items())
    return f"pystem.SpaceTimeModel{start}{rest}, parts=[{', '.join(parts)}])"
