"""The model of Fassò and Cameletti: a few latent series, and a spatial error without memory."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.inputs import as_panel, geometry_of, require_variation
from pystem.data.loadings import resolve_loadings
from pystem.data.places import Places
from pystem.errors import require_memory
from pystem.fit.m_steps import dynamics_step, expected_scatter
from pystem.fit.moments import spectral_radius
from pystem.fit.spatial_step import SpatialCov, spatial_start, spatial_step, typical_distance
from pystem.fit.starts import autoregression_start, project_on_loadings, regression_fit
from pystem.models.core.model import PanelModel
from pystem.models.core.results import PanelResults
from pystem.parameters.layout import (
    Block,
    Layout,
    covariance_block,
    covariance_matrix,
    labelled,
    transition_block,
)
from pystem.solvers.statespace.kriging import Targets
from pystem.solvers.statespace.noise import DenseNoise
from pystem.solvers.statespace.observations import Observations
from pystem.solvers.statespace.posterior import Posterior
from pystem.solvers.statespace.system import StateSpace
from pystem.spatial.distance import coincident_pair

_EXACT_M_STEP = 50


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


class StemResults(PanelResults[StemParameters]):
    """A `StemModel` at its estimates, or at given parameters."""

    def _remarks(self) -> list[str]:
        radius = spectral_radius(self.parameters.transition)
        if radius <= 1:
            return []
        return [f"The transition has an eigenvalue of size {radius:.4f}, so forecasts will grow."]


class StemModel(PanelModel[StemParameters]):
    """Regression, plus latent series with known loadings, plus a spatially correlated error.

    ::

        z_t = X_t β + K y_t + e_t      e_t ~ N(0, spatial_var ρ(h / range) + nugget_var I)
        y_t = G y_{t-1} + η_t          η_t ~ N(0, Σ_η),  y_0 ~ N(m_0, C_0)

    Parameters
    ----------
    endog : (T, n)
        One row per time and one column per site; NaN is missing. For a long table, use
        `from_formula`.
    exog : (T, n, k), optional
        Covariates. As in statsmodels, no intercept is added.
    coords : (n, d)
    loadings : optional
        K: None for one common factor, a formula over site columns such as ``"1 + altitude_m"``,
        ``pystem.EOF(p)``, ``pystem.Polynomial(degree)``, or an (n, p) array.
    correlation : str, Matern or callable
        ρ: "exponential", "gaussian", "spherical", ``pystem.Matern(smoothness)``, or a function of
        the distance over the range.
    distance : {"euclidean", "great_circle"}
        Great circles take longitude and latitude, and give kilometres.
    transition, state_cov : {"diagonal", "full"} or (p, p)
        The structure of G and Σ_η to be estimated, or a matrix to be held fixed.
    initial_cov : float or (p, p), optional
        C_0. By default each series starts with the variance of the regression's residuals, in the
        units of its loadings.

    References
    ----------
    Fassò and Cameletti, "A general spatio-temporal model for environmental data".
    """

    _results_class = StemResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        coords: Any = None,
        loadings: Any = None,
        correlation: Any = "exponential",
        distance: str = "euclidean",
        transition: Any = "diagonal",
        state_cov: Any = "diagonal",
        initial_cov: Any = None,
    ) -> None:
        panel = as_panel(endog, exog, coords)
        self._geometry = geometry_of(panel, correlation, distance)
        self._loadings = resolve_loadings(loadings, panel, self._geometry.distance)
        self._observations = Observations(panel.endog, panel.exog)
        self._require_memory()
        self._variance = regression_fit(self._observations)[2]
        options = {
            "loadings": loadings,
            "correlation": correlation,
            "distance": distance,
            "transition": transition,
            "state_cov": state_cov,
            "initial_cov": initial_cov,
        }
        layout = self._lay_out(panel.exog_names, transition, state_cov, initial_cov)
        super().__init__(panel, layout, self._loadings.names, options)

    @property
    def loadings(self) -> Array:
        """K, (n, p)."""
        return self._loadings.matrix.copy()

    def _require_memory(self) -> None:
        counts, (times, sites, slopes) = (
            self._observations.gaps.counts,
            self._observations.exog.shape,
        )
        order = len(self._loadings.names)
        blocks = (np.minimum(counts, sites - counts).astype(float) ** 2).sum()
        require_memory(
            20 * sites**2 + 5 * blocks + 8 * times * (sites * (1 + slopes + order) + 5 * order**2),
            f"A StemModel with {sites:,} sites, {times:,} times and {order:,} latent series",
            "Use fewer sites, or pystem.DSTM with a basis, which needs no n x n matrix.",
        )

    @cached_property
    def _state_variances(self) -> Array:
        """For each latent series, the variance at which it alone would explain the residuals."""
        result: Array = (self._variance or 1.0) / (self._loadings.matrix**2).mean(axis=0)
        return result

    def _lay_out(
        self, exog_names: tuple[str, ...], transition: Any, state_cov: Any, initial_cov: Any
    ) -> Layout[StemParameters]:
        names, variances, variance = (
            self._loadings.names,
            self._state_variances,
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
            Block("range", "positive", ("range",), scale=typical_distance(self._geometry)),
            dynamics,
            shocks,
            Block("initial_mean", "real", labelled("initial_mean", names), scale=variances**0.5),
        ]
        return Layout(template, blocks)

    def _system(self, parameters: StemParameters) -> StateSpace:
        return StateSpace(
            design=self._loadings.matrix,
            noise=DenseNoise(_spatial(parameters).matrix(self._geometry)),
            transition=parameters.transition,
            state_cov=parameters.state_cov,
            initial_mean=parameters.initial_mean,
            initial_cov=parameters.initial_cov,
            beta=parameters.beta,
        )

    def _start_parameters(self) -> StemParameters:
        data = self._observations
        beta, residuals, variance = regression_fit(data)
        require_variation(variance, self._panel)
        series, errors = project_on_loadings(residuals, data.gaps.observed, self._loadings.matrix)
        transition, state_cov = autoregression_start(series, self._state_variances)
        scatter = errors.T @ errors * (errors.shape[1] / data.count)
        # With as many series as sites, nothing is left over.
        scatter.flat[:: len(scatter) + 1] += 0.01 * variance
        return replace(
            self._layout.template,
            beta=beta,
            transition=transition,
            state_cov=state_cov,
            **spatial_start(self._geometry, scatter)._asdict(),
        )

    def _m_step(
        self,
        parameters: StemParameters,
        posterior: Posterior,
        free: dict[str, Array],
        profile: bool,
    ) -> StemParameters:
        transition, state_cov = dynamics_step(
            posterior,
            free["transition"],
            free["state_cov"],
            self._free_means(free).initial_mean if profile else None,
        )
        if not profile:
            posterior = posterior.with_beta_step(free["beta"])
        scatter = expected_scatter(
            posterior.system.noise.matrices(), posterior.noise_gradient, self.nobs
        )
        spatial = spatial_step(
            self._geometry,
            _spatial(parameters),
            scatter / self.nobs,
            np.array([free[name] for name in SpatialCov._fields]),
            steps=1 if profile else _EXACT_M_STEP,
        )
        return replace(
            parameters,
            beta=posterior.system.beta,
            transition=transition,
            state_cov=state_cov,
            initial_mean=posterior.means.smoothed[0],
            **spatial._asdict(),
        )

    def _gradients(self, parameters: StemParameters, posterior: Posterior) -> Mapping[str, Any]:
        spatial = _spatial(parameters).chain_rule(self._geometry, posterior.noise_gradient)
        return posterior.state_gradients | spatial

    def _nugget(self, parameters: StemParameters) -> float:
        return parameters.nugget_var

    def _place_targets(self, parameters: StemParameters, places: Places, times: Array) -> Targets:
        with_sites, own = places.correlations(self._geometry, parameters.range)
        return Targets(
            design=self._loadings.at(places, self._panel),
            variance=parameters.spatial_var * own,
            cross_cov=parameters.spatial_var * with_sites,
        )

    def _place_covariance(self, parameters: StemParameters, places: Places) -> Array:
        return parameters.spatial_var * places.mutual_correlations(self._geometry, parameters.range)

    def _learned_options(self) -> dict[str, Any]:
        return {
            "loadings": self._loadings,
            "correlation": self._geometry,
            "initial_cov": self._layout.template.initial_cov,
        }

    def _description(self) -> list[tuple[str, str]]:
        return [
            ("Correlation:", self._geometry.correlation.name),
            ("Distance:", self._geometry.distance),
            ("Latent Series:", str(self.k_states)),
        ]

    def _explain_singularity(self, parameters: StemParameters) -> str:
        remedy = "Let nugget_var be estimated, or hold it at a larger value"
        if (pair := coincident_pair(self._geometry.separations)) is not None:
            first, second = self._panel.sites[list(pair)].tolist()
            return (
                f"The sites {first!r} and {second!r} are at the same place, so without a nugget "
                f"their covariance is singular. {remedy}, or merge the two."
            )
        return (
            f"The errors' covariance is not positive definite with the "
            f"{self._geometry.correlation.name} correlation, range {parameters.range:.4g} and "
            f"nugget_var {parameters.nugget_var:.4g}. {remedy}."
        )


def _spatial(parameters: StemParameters) -> SpatialCov:
    return SpatialCov(parameters.spatial_var, parameters.nugget_var, parameters.range)
