"""The model of Dewar and Kadirkamanathan: each hidden series follows its neighbours' past.

The state stacks the n sites' values now and at the earlier lags, and only the first n get shocks.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np
from scipy.linalg import block_diag

from pystem._arrays import Array
from pystem.data.inputs import in_order, require_variation
from pystem.data.masks import resolve_mask
from pystem.data.panel import Panel
from pystem.errors import InputError, require_memory
from pystem.fit.arguments import declare_state_cov, known_initial_mean
from pystem.fit.description import Description
from pystem.fit.estimator import COV_TYPES
from pystem.fit.information import from_information
from pystem.fit.maximize import EM_METHODS, maximize
from pystem.fit.options import FitOptions, Start
from pystem.fit.profile import EStep
from pystem.fit.specification import Fit, RoleOf
from pystem.papers.average_information import Entries, average_information
from pystem.papers.latent import LatentAutoregression, Ties, spectral_radius
from pystem.papers.m_steps import EMStep
from pystem.papers.obs_cov import ObsCov
from pystem.papers.prediction import StateSpacePrediction
from pystem.papers.starts import observed_start, regression_fit
from pystem.papers.statespace import (
    StateSpaceEstimator,
    StateSpaceLikelihood,
    StateSpaceRebuilder,
    StateSpaceSpecification,
)
from pystem.parameters.layout import Block, Layout, Masks, covariance_matrix
from pystem.parts.process import Process
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.smoothing import Smoothing
from pystem.solvers.statespace.system import StateSpace

# The observed information costs two E-steps for each parameter.
_MOST_DIFFERENCED = 60
# The share of a site's one-step error that the start takes for measurement error.
_START_NOISE_SHARE = 0.25


@dataclass(frozen=True)
class NeighborhoodParameters:
    """The parameters of a `NeighborhoodModel`, with the paper's symbols.

    Attributes
    ----------
    beta : (k,)
    transition : (n, n * lags)
        The first rows of A. It has the mask's shape, and is 0 outside it.
    state_cov : (n, n)
        Σ_w.
    obs_cov : float, (n,) or (n, n)
        Σ_v: one variance, one for each site, or the matrix.
    initial_mean, initial_cov : (n * lags,) and (n * lags, n * lags)
        For the state one step before the first observation. Neither is estimated.
    """

    beta: Array
    transition: Array
    state_cov: Array
    obs_cov: Array | float
    initial_mean: Array
    initial_cov: Array


class NeighborhoodLikelihood(StateSpaceLikelihood[NeighborhoodParameters]):
    """The M-step for the links is the paper's Theorem 1."""

    spec: "NeighborhoodSpecification"

    def matrix_gradients(
        self, parameters: NeighborhoodParameters, smoothing: Smoothing
    ) -> Mapping[str, Array | float]:
        in_errors = self.spec.obs_cov.gradient(smoothing)
        return self.spec.latent.gradients(smoothing) | {"obs_cov": in_errors}

    def next_parameters(
        self, parameters: NeighborhoodParameters, em: EMStep
    ) -> NeighborhoodParameters:
        transition, state_cov, _ = self.spec.latent.m_step(parameters, em)
        return replace(
            parameters,
            beta=em.errors.system.beta,
            transition=transition,
            state_cov=state_cov,
            obs_cov=self.spec.obs_cov.m_step(parameters.obs_cov, em),
        )

    def information(
        self, parameters: NeighborhoodParameters, smoothing: Smoothing, links: Entries | None = None
    ) -> Array:
        """The average information on some `links`, or our own, and then on Σ_w's and Σ_v's."""
        blocks = {block.field: block for block in self.spec.layout.blocks}
        links = links or self.spec.links
        entries, sums = [], [np.eye(len(links[0]))]
        for field in ("state_cov", "obs_cov"):
            if (block := blocks.get(field)) is None:
                entries.append((np.zeros(0, int), np.zeros(0, int)))
                continue
            rows, columns = block.index or np.diag_indices(len(self.spec.mask))
            entries.append((rows, columns))
            sums.append(np.ones((len(rows), 1)) if len(block.names) == 1 else np.eye(len(rows)))
        tying = block_diag(*sums)
        return np.asarray(tying.T @ average_information(smoothing, links, *entries) @ tying)


class NeighborhoodEstimator(StateSpaceEstimator[NeighborhoodParameters]):
    """How a `NeighborhoodModel` is fitted."""

    spec: "NeighborhoodSpecification"
    cov_types: ClassVar[Mapping[str, str]] = COV_TYPES | {
        "average": "Covariance matrix calculated using the average information matrix."
    }

    def start_parameters(self, free: Masks) -> NeighborhoodParameters:
        data, template = self.spec.observations, self.spec.layout.template
        beta, residuals, variance = regression_fit(data)
        require_variation(variance, self.spec.panel)
        values = np.where(data.gaps.observed, residuals, np.nan)
        transition, left = observed_start(
            values, self.spec.mask, template.state_cov, self.spec.variances
        )
        noise = _START_NOISE_SHARE * left
        shocks, tied = left - noise, self.spec.latent.ties.state_cov
        return replace(
            template,
            beta=beta,
            transition=transition,
            state_cov=np.eye(len(left)) * (shocks.mean() if tied else shocks),
            obs_cov=self.spec.obs_cov.start(
                noise.min() if self.spec.obs_cov.structure == "scalar" else noise
            ),
        )

    def maximize(
        self, start: Start, fixed: dict[str, float], options: FitOptions
    ) -> Fit[NeighborhoodParameters]:
        keywords = dict(options.keywords)
        stop = _eigenvalue_rule(keywords.pop("eigenvalue_tol", None), options.method)
        fit = maximize(self.spec, start, fixed, replace(options, keywords=keywords), stop)
        return self.checked(replace(fit, settings=options.settings))

    def cov_type(self, given: str | None, free: Array) -> str:
        many = given is None and free.sum() > _MOST_DIFFERENCED
        return super().cov_type("average" if many else given, free)

    def covariance(self, fit: Fit[NeighborhoodParameters], cov_type: str) -> Array:
        if cov_type != "average":
            return super().covariance(fit, cov_type)
        beta_cov = fit.posterior.beta_cov(fit.masks["beta"])
        return from_information(beta_cov, fit.posterior.information, fit.free & ~fit.boundary)


class NeighborhoodRebuilder(StateSpaceRebuilder[NeighborhoodParameters]):
    """A `NeighborhoodModel` on other data."""

    spec: "NeighborhoodSpecification"

    def learned_options(self) -> dict[str, Any]:
        return {"initial_cov": self.spec.layout.template.initial_cov}

    def fit_on_more_sites(self, fit: Fit[NeighborhoodParameters], panel: Panel) -> NoReturn:
        raise InputError("It has a state for each site, and links between them.")


class NeighborhoodDescription(Description[NeighborhoodParameters]):
    """A `NeighborhoodModel` in words."""

    spec: "NeighborhoodSpecification"

    def summary_rows(self) -> list[tuple[str, str]]:
        return [
            ("Lags:", str(self.spec.lags)),
            ("Links:", f"{self.spec.mask.sum()} of {self.spec.mask.size}"),
        ]

    def remarks(self, fit: Fit[NeighborhoodParameters]) -> list[str]:
        radius = spectral_radius(companion(fit.parameters.transition))
        verdict = "stable" if radius < 1 else "NOT stable, so forecasts will not die away"
        return [
            "transition.A<-B.L2 is the effect on the target site A of the source B at lag 2.",
            f"The process is {verdict}: its largest eigenvalue has modulus {radius:.4f}.",
        ]


class NeighborhoodSpecification(StateSpaceSpecification[NeighborhoodParameters]):
    """The keywords are those of `NeighborhoodModel`."""

    likelihood = RoleOf(NeighborhoodLikelihood)
    estimator = RoleOf(NeighborhoodEstimator)
    prediction = RoleOf(StateSpacePrediction)
    rebuilder = RoleOf(NeighborhoodRebuilder)
    description = RoleOf(NeighborhoodDescription)
    site_fields = ("transition", "state_cov", "obs_cov")

    def __init__(
        self,
        panel: Panel,
        *,
        mask: Any,
        distance: str,
        state_cov: Any,
        obs_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
    ) -> None:
        self.panel, (times, sites) = panel, panel.endog.shape
        _require_memory(times, sites, 1, 0)
        self.mask = resolve_mask(mask, panel, distance)
        order, self.lags = self.mask.shape[1], self.mask.shape[1] // sites
        _require_memory(times, sites, self.lags, int(self.mask.sum()))
        self.variances, step_variances = _typical_variances(self.observations)
        labels = [str(site) for site in panel.sites]
        states = labels + [f"{label}.L{lag}" for lag in range(1, self.lags) for label in labels]
        state_cov, obs_cov = (in_order(cov, labels, labels) for cov in (state_cov, obs_cov))
        initial_mean, initial_cov = (
            in_order(moment, states, states) for moment in (initial_mean, initial_cov)
        )
        one_noise = isinstance(obs_cov, str) and obs_cov == "scalar"
        noise_scale: Any = step_variances.min() if one_noise else step_variances
        self.obs_cov = ObsCov.declare(obs_cov, labels, times, noise_scale)
        if self.obs_cov.varies:
            raise InputError(
                "obs_cov must be constant in time: a variance, one for each site, or a matrix. "
                "For values that vary, use pystem.DSTM."
            )
        ties = Ties(state_cov=isinstance(state_cov, str) and state_cov == "scalar")
        self.latent = LatentAutoregression(sites, depth=self.lags, lags=self.lags, ties=ties)
        shock_cov, shocks = declare_state_cov(state_cov, labels, step_variances)
        typical = np.tile(self.variances, self.lags)
        template = NeighborhoodParameters(
            beta=np.zeros(len(panel.exog_names)),
            transition=np.zeros(self.mask.shape),
            state_cov=shock_cov,
            obs_cov=self.obs_cov.template,
            initial_mean=known_initial_mean(initial_mean, order),
            initial_cov=covariance_matrix(
                typical if initial_cov is None else initial_cov, "initial_cov", order
            ),
        )
        regression = Block("beta", "real", panel.exog_names)
        layout = Layout(
            template, [regression, self._link_block(labels), shocks, self.obs_cov.block]
        )
        options = {
            "mask": self.mask,
            "distance": distance,
            "state_cov": state_cov,
            "obs_cov": obs_cov,
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
        }
        super().__init__(panel, layout, options, states)

    @property
    def links(self) -> Entries:
        """The rows and columns of the mask's links, in the order of the parameters."""
        columns, rows = np.nonzero(self.mask.T)
        return rows, columns

    def _link_block(self, labels: list[str]) -> Block:
        rows, columns = self.links
        lags, sources = np.divmod(columns, len(labels))
        names = tuple(
            f"transition.{labels[row]}<-{labels[source]}.L{lag + 1}"
            for row, source, lag in zip(rows, sources, lags, strict=True)
        )
        scale = np.sqrt(self.variances[rows] / self.variances[sources])
        return Block("transition", "real", names, (rows, columns), scale)

    def system(self, parameters: NeighborhoodParameters) -> StateSpace:
        noise = self.obs_cov.noise(parameters.obs_cov)
        return self.latent.system(parameters, np.eye(*self.mask.shape), noise)

    def processes(self, parameters: NeighborhoodParameters) -> list[Process]:
        return [self.obs_cov.process(parameters.obs_cov)]


def companion(coefficients: Array) -> Array:
    """The square transition matrix whose first rows are the `coefficients`, (n, n * lags)."""
    sites, order = coefficients.shape
    return np.vstack([coefficients, np.eye(order - sites, order)])


def _require_memory(times: int, sites: int, lags: int, links: int) -> None:
    require_memory(
        8.0 * times * (sites * lags) ** 2 + 6.0 * links**2,
        f"A NeighborhoodModel of {sites:,} sites, {lags} lag(s) and {times:,} times",
        "Use fewer sites or lags, or pystem.DSTM with a basis.",
    )


def _typical_variances(data: SmootherData) -> tuple[Array, Array]:
    """Each site's mean square about the regression, and the smaller one that a step can leave."""
    _, residuals, pooled = regression_fit(data)
    observed = data.gaps.observed
    variances = (residuals**2).sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
    variances = np.where((variances > 1e-20 * pooled) & (pooled > 0), variances, pooled or 1.0)
    pairs = observed[1:] & observed[:-1]
    steps = (np.diff(residuals, axis=0) ** 2 * pairs).sum(axis=0) / np.maximum(pairs.sum(axis=0), 1)
    return variances, np.where(steps > 1e-12 * variances, np.minimum(steps, variances), variances)


def _eigenvalue_rule(tol: float | None, method: str) -> Callable[[EStep, EStep], str | None] | None:
    if tol is None:
        return None
    if not (isinstance(tol, int | float | np.number) and tol > 0):
        raise InputError(f"eigenvalue_tol must be a number above 0, such as 1e-10; got {tol!r}.")
    if method not in EM_METHODS:
        raise InputError(f"eigenvalue_tol needs a method among {EM_METHODS}; got {method!r}.")
    return partial(_eigenvalue_settled, tol)


def _eigenvalue_settled(tol: float, before: EStep, after: EStep) -> str | None:
    at = (point.likelihood.layout.unflatten(point.params) for point in (before, after))
    old, new = (np.linalg.norm(each.transition, 2) ** 2 for each in at)
    # The paper leaves out the absolute value, and so would stop at the first decrease.
    if abs(new - old) < tol:
        return f"the largest eigenvalue of A'A changed by less than {tol:g}"
    return None
