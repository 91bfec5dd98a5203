"""The model of Fassò and Cameletti: a few latent series, and a spatial error without memory."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.inputs import geometry_of, require_variation
from pystem.data.loadings import resolve_loadings
from pystem.data.panel import Panel
from pystem.data.recoding import relearnt_loadings
from pystem.data.requests import Grid
from pystem.errors import InputError, require_memory
from pystem.fit.description import Description
from pystem.fit.predictor import Question
from pystem.fit.specification import Fit, RoleOf
from pystem.papers.latent import LatentAutoregression, growth_remarks
from pystem.papers.m_steps import EMStep, expected_scatter
from pystem.papers.prediction import StateSpacePrediction, at_new_places
from pystem.papers.processes import STATE, SpatialField, WhiteNoise
from pystem.papers.spatial_step import SpatialCov, spatial_start, spatial_step, typical_distance
from pystem.papers.starts import autoregression_start, project_on_loadings, regression_fit
from pystem.papers.statespace import (
    StateSpaceEstimator,
    StateSpaceLikelihood,
    StateSpaceRebuilder,
    StateSpaceSpecification,
)
from pystem.parameters.layout import (
    Block,
    Layout,
    Masks,
    covariance_block,
    covariance_matrix,
    labelled,
    transition_block,
)
from pystem.parts.process import Process
from pystem.solvers.statespace.noise import DenseNoise
from pystem.solvers.statespace.smoothing import Smoothing
from pystem.solvers.statespace.system import StateSpace
from pystem.spatial.basis import EOF, Polynomial
from pystem.spatial.distance import coincident_pair


@dataclass(frozen=True)
class StemParameters:
    """The parameters of a `StemModel`, with the paper's symbols.

    Attributes
    ----------
    beta : (k,)
        β.
    spatial_var, nugget_var : float
        σ²_ω and σ²_ε.
    range : float
        1 / θ, in the units of the distance.
    transition, state_cov : (p, p)
        G and Σ_η.
    initial_mean, initial_cov : (p,) and (p, p)
        m_0 and C_0, for the state one step before the first observation. C_0 is never estimated.
    """

    beta: Array
    spatial_var: float
    nugget_var: float
    range: float
    transition: Array
    state_cov: Array
    initial_mean: Array
    initial_cov: Array


class StemLikelihood(StateSpaceLikelihood[StemParameters]):
    """The errors' covariance is the sum of the spatial field's and the nugget, with one M-step."""

    spec: "StemSpecification"

    def matrix_gradients(
        self, parameters: StemParameters, smoothing: Smoothing
    ) -> Mapping[str, Array | float]:
        in_errors = _spatial(parameters).chain_rule(self.spec.geometry, smoothing.noise_gradient)
        return {**self.spec.latent.gradients(smoothing), **in_errors}

    def next_parameters(self, parameters: StemParameters, em: EMStep) -> StemParameters:
        system, times = em.errors.system, len(em.errors.weights)
        scatter = expected_scatter(system.noise.matrices(), em.errors.noise_gradient, times) / times
        free = np.array([em.free[name] for name in SpatialCov._fields])
        errors = spatial_step(
            self.spec.geometry, _spatial(parameters), scatter, free, em.scoring_steps
        )
        latent = self.spec.latent.m_step(parameters, em)
        return StemParameters(system.beta, *errors, *latent, parameters.initial_cov)


class StemEstimator(StateSpaceEstimator[StemParameters]):
    """How a `StemModel` is fitted."""

    spec: "StemSpecification"

    def start_parameters(self, free: Masks) -> StemParameters:
        data = self.spec.observations
        beta, residuals, variance = regression_fit(data)
        require_variation(variance, self.spec.panel)
        series, errors = project_on_loadings(
            residuals, data.gaps.observed, self.spec.loadings.matrix
        )
        transition, state_cov = autoregression_start(series, self.spec.state_variances)
        scatter = errors.T @ errors * (errors.shape[1] / data.count)
        # With as many series as sites, nothing is left over.
        scatter.flat[:: len(scatter) + 1] += 0.01 * variance
        return replace(
            self.spec.layout.template,
            beta=beta,
            transition=transition,
            state_cov=state_cov,
            **spatial_start(self.spec.geometry, scatter)._asdict(),
        )


class StemPrediction(StateSpacePrediction[StemParameters]):
    """How a `StemModel` predicts."""

    spec: "StemSpecification"

    def at_places(self, parameters: StemParameters, grid: Grid, kind: str) -> Question:
        spec, (places, times, exog) = self.spec, grid.new_places()
        points = spec.field(parameters).points(places)
        points = replace(points, loadings={STATE: spec.loadings.at(places, spec.panel)})
        return at_new_places(
            points, times, exog, None if kind == "signal" else parameters.nugget_var
        )


class StemRebuilder(StateSpaceRebuilder[StemParameters]):
    """A `StemModel` on other data."""

    spec: "StemSpecification"

    def recoded_options(self, panel: Panel) -> dict[str, Any]:
        return relearnt_loadings("loadings", self.spec.loadings, panel)

    def stored_options(self) -> dict[str, Any]:
        return super().stored_options() | self.spec.geometry.options

    def learned_options(self) -> dict[str, Any]:
        return {
            "loadings": self.spec.loadings,
            "correlation": self.spec.geometry,
            "initial_cov": self.spec.layout.template.initial_cov,
        }

    def fit_on_more_sites(self, fit: Fit[StemParameters], panel: Panel) -> Fit[StemParameters]:
        if not isinstance(self.spec.given_options["loadings"], str | EOF | Polynomial | None):
            raise InputError("Its loadings were given as an array, with a row for each old site.")
        return fit.moved_to(
            self.with_panel(panel, loadings=self.spec.loadings.widened(self.spec.panel, panel))
        )


class StemDescription(Description[StemParameters]):
    """A `StemModel` in words."""

    spec: "StemSpecification"

    def remarks(self, fit: Fit[StemParameters]) -> list[str]:
        return growth_remarks(fit.parameters.transition)

    def summary_rows(self) -> list[tuple[str, str]]:
        return [
            ("Correlation:", self.spec.geometry.correlation.name),
            ("Distance:", self.spec.geometry.distance),
            ("Latent Series:", str(len(self.spec.state_names))),
        ]

    def explain_singularity(self, parameters: StemParameters) -> str:
        remedy = "Let nugget_var be estimated, or hold it at a larger value"
        if (pair := coincident_pair(self.spec.geometry.separations)) is not None:
            first, second = self.spec.panel.sites[list(pair)].tolist()
            return (
                f"The sites {first!r} and {second!r} are at the same place, so without a nugget "
                f"their covariance is singular. {remedy}, or merge the two."
            )
        return (
            f"The errors' covariance is not positive definite with the "
            f"{self.spec.geometry.correlation.name} correlation, range {parameters.range:.4g} and "
            f"nugget_var {parameters.nugget_var:.4g}. {remedy}."
        )


class StemSpecification(StateSpaceSpecification[StemParameters]):
    """The keywords are those of `StemModel`."""

    likelihood = RoleOf(StemLikelihood)
    estimator = RoleOf(StemEstimator)
    prediction = RoleOf(StemPrediction)
    rebuilder = RoleOf(StemRebuilder)
    description = RoleOf(StemDescription)

    def __init__(
        self,
        panel: Panel,
        *,
        loadings: Any,
        correlation: Any,
        distance: str,
        transition: Any,
        state_cov: Any,
        initial_cov: Any,
    ) -> None:
        self.panel = panel
        self._require_memory(1)
        self.geometry = geometry_of(panel, correlation, distance)
        self.loadings = resolve_loadings(loadings, panel, self.geometry.distance)
        self._require_memory(len(self.loadings.names))
        self.latent = LatentAutoregression(len(self.loadings.names))
        self._variance = regression_fit(self.observations)[2]
        options = {
            "loadings": loadings,
            "correlation": correlation,
            "distance": distance,
            "transition": transition,
            "state_cov": state_cov,
            "initial_cov": initial_cov,
        }
        layout = self._lay_out(panel.exog_names, transition, state_cov, initial_cov)
        super().__init__(panel, layout, options, self.loadings.names)

    def _require_memory(self, order: int) -> None:
        counts, (times, sites, covariates) = self.observations.gaps.counts, self.panel.exog.shape
        blocks = (np.minimum(counts, sites - counts).astype(float) ** 2).sum()
        require_memory(
            20 * sites**2
            + 5 * blocks
            + 8 * times * (sites * (1 + covariates + order) + 5 * order**2),
            f"A StemModel with {sites:,} sites, {times:,} times and {order:,} latent series",
            "Use fewer sites, or pystem.DSTM with a basis, which needs no n x n matrix.",
        )

    @cached_property
    def state_variances(self) -> Array:
        """For each latent series, the variance at which it alone would explain the residuals."""
        result: Array = (self._variance or 1.0) / (self.loadings.matrix**2).mean(axis=0)
        return result

    def _lay_out(
        self, exog_names: tuple[str, ...], transition: Any, state_cov: Any, initial_cov: Any
    ) -> Layout[StemParameters]:
        names, variances, variance = (
            self.loadings.names,
            self.state_variances,
            self._variance or 1,
        )
        transition, dynamics = transition_block(transition, names, np.sqrt(variances))
        state_cov, shocks = covariance_block(state_cov, "state_cov", names, variances)
        initial_cov = variances if initial_cov is None else initial_cov
        template = StemParameters(
            beta=np.zeros(len(exog_names)),
            spatial_var=1.0,
            nugget_var=1.0,
            range=1.0,
            transition=transition,
            state_cov=state_cov,
            initial_mean=np.zeros(len(names)),
            initial_cov=covariance_matrix(initial_cov, "initial_cov", len(names)),
        )
        blocks = [
            Block("beta", "real", exog_names),
            Block("spatial_var", "variance", ("spatial_var",), scale=variance),
            Block("nugget_var", "variance", ("nugget_var",), scale=variance),
            Block("range", "positive", ("range",), scale=typical_distance(self.geometry)),
            dynamics,
            shocks,
            Block("initial_mean", "real", labelled("initial_mean", names), scale=variances**0.5),
        ]
        return Layout(template, blocks)

    def system(self, parameters: StemParameters) -> StateSpace:
        noise = DenseNoise(_spatial(parameters).matrix(self.geometry))
        return self.latent.system(parameters, self.loadings.matrix, noise)

    def field(self, parameters: StemParameters) -> SpatialField:
        """The spatial part of the errors."""
        return SpatialField(self.geometry, parameters.range, parameters.spatial_var)

    def processes(self, parameters: StemParameters) -> list[Process]:
        nugget = WhiteNoise(np.full(len(self.panel.sites), parameters.nugget_var))
        return [self.field(parameters), nugget]


def _spatial(parameters: StemParameters) -> SpatialCov:
    return SpatialCov(parameters.spatial_var, parameters.nugget_var, parameters.range)
