"""The model of Dewar and Kadirkamanathan: each hidden series follows its neighbours' past."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.inputs import as_panel, in_order, require_variation
from pystem.data.masks import resolve_mask, warn_of_site_order
from pystem.errors import InputError, require_memory
from pystem.fit.companion import autoregression_step, companion, observed_start, padded
from pystem.fit.m_steps import ShockMoments
from pystem.fit.starts import regression_fit
from pystem.models.core.fitting import EM_METHODS, FitOptions
from pystem.models.core.information import DESCRIPTIONS
from pystem.models.core.likelihood import Evaluation
from pystem.models.core.model import PanelModel
from pystem.models.neighborhood import search as neighborhood_search
from pystem.models.neighborhood.results import (
    AVERAGE,
    NeighborhoodParameters,
    NeighborhoodResults,
)
from pystem.parameters.layout import Block, Layout, covariance_matrix
from pystem.solvers.statespace.observations import Observations
from pystem.solvers.statespace.posterior import Posterior
from pystem.solvers.statespace.system import StateSpace
from pystem.specifications.arguments import declare_state_cov, known_initial_mean
from pystem.specifications.obs_cov import ObsCov

__all__ = ["NeighborhoodModel", "NeighborhoodParameters", "NeighborhoodResults"]

# The observed information costs two E-steps for each parameter.
_MOST_DIFFERENCED = 60
# The share of a site's one-step error that the start takes for measurement error.
_START_NOISE_SHARE = 0.25


class NeighborhoodModel(PanelModel[NeighborhoodParameters]):
    """A vector autoregression of the hidden field, zero outside a mask and observed with noise.

    ::

        z_t = X_t β + x_t + v_t                         v_t ~ N(0, Σ_v)
        x_t = A_1 x_{t-1} + ... + A_L x_{t-L} + w_t     w_t ~ N(0, Σ_w)

    The state is (x_t, ..., x_{t-L+1}), and `transition` is [A_1 ... A_L].

    Parameters
    ----------
    endog : (T, n)
        One row per time and one column per site; NaN is missing. For a long table, use
        `from_formula`.
    exog : (T, n, k), optional
        Covariates. As in statsmodels, no intercept is added.
    mask : bool (n, n * lags), or Neighborhood
        Entry (i, j + n (lag - 1)) says whether site j, `lag` steps earlier, may affect site i.
        The sites are in the order of `sites`; a DataFrame is aligned by name.
    coords : (n, d), optional
        For a `Neighborhood`, and for the plot.
    distance : {"euclidean", "great_circle"}
    state_cov, obs_cov : {"scalar", "diagonal", "full"}, or values
        The structure of Σ_w and Σ_v to be estimated, or values to be held fixed: a variance,
        (n,) variances or an (n, n) matrix. A Series or DataFrame is aligned by name.
    initial_mean, initial_cov : optional
        The distribution of the state, of length n * lags, before the first observation. Neither
        is estimated. By default it has mean 0 and each site's variance about the regression.

    References
    ----------
    Dewar and Kadirkamanathan, "A canonical space-time state space model: state and parameter
    estimation".
    """

    _results_class = NeighborhoodResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        mask: Any,
        coords: Any = None,
        distance: str = "euclidean",
        state_cov: Any = "diagonal",
        obs_cov: Any = "scalar",
        initial_mean: Any = None,
        initial_cov: Any = None,
    ) -> None:
        panel = as_panel(endog, exog, coords)
        self._mask = resolve_mask(mask, panel, distance)
        times, (sites, order) = len(panel.times), self._mask.shape
        require_memory(
            8 * times * order**2 + 6 * float(self._mask.sum()) ** 2,
            f"A NeighborhoodModel of {sites:,} sites, {order // sites} lag(s) and {times:,} times",
            "Use fewer sites or lags, or pystem.DSTM with a basis.",
        )
        self._observations = Observations(panel.endog, panel.exog)
        self._variances, step_variances = _typical_variances(self._observations)
        labels = [str(site) for site in panel.sites]
        states = labels + [f"{label}.L{lag}" for lag in range(1, self.lags) for label in labels]
        state_cov, obs_cov = (in_order(cov, labels, labels) for cov in (state_cov, obs_cov))
        initial_mean, initial_cov = (
            in_order(moment, states, states) for moment in (initial_mean, initial_cov)
        )
        one_noise = isinstance(obs_cov, str) and obs_cov == "scalar"
        noise_scale: Any = step_variances.min() if one_noise else step_variances
        self._obs_cov = ObsCov.declare(obs_cov, labels, times, noise_scale)
        if self._obs_cov.varies:
            raise InputError(
                "obs_cov must be constant in time: a variance, one for each site, or a matrix. "
                "For values that vary, use pystem.DSTM."
            )
        self._tied_shocks = isinstance(state_cov, str) and state_cov == "scalar"
        shock_cov, shocks = declare_state_cov(state_cov, labels, step_variances)
        typical = np.tile(self._variances, self.lags)
        template = NeighborhoodParameters(
            beta=np.zeros(len(panel.exog_names)),
            transition=np.zeros(self._mask.shape),
            state_cov=shock_cov,
            obs_cov=self._obs_cov.template,
            initial_mean=known_initial_mean(initial_mean, order),
            initial_cov=covariance_matrix(
                typical if initial_cov is None else initial_cov, "initial_cov", order
            ),
        )
        regression = Block("beta", "real", panel.exog_names)
        layout = Layout(template, [regression, self._links(labels), shocks, self._obs_cov.block])
        options = {
            "mask": self._mask,
            "distance": distance,
            "state_cov": state_cov,
            "obs_cov": obs_cov,
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
        }
        super().__init__(panel, layout, states, options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        site: str | None,
        time: str,
        coords: Sequence[str] | None = None,
        time_step: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from a long table, as `StemModel.from_formula` does.

        The sites are sorted by name. A `mask` given as a plain array must follow that order.
        """
        model = super().from_formula(
            formula, data, site=site, time=time, coords=coords, time_step=time_step, **options
        )
        if isinstance(data, pd.DataFrame) and site in data:
            warn_of_site_order(options["mask"], model._mask, model.sites, data[site])
        return model

    @property
    def sites(self) -> pd.Index:
        """The sites, in the order of the mask's rows."""
        return self._panel.sites

    @property
    def mask(self) -> Array:
        """The links, as flags (n, n * lags)."""
        return self._mask.copy()

    @property
    def lags(self) -> int:
        """The order of the autoregression."""
        return int(self._mask.shape[1] // len(self._mask))

    @property
    def delta(self) -> Array:
        """The paper's mapping Δ, (n * n * lags, links): vec(transition) = Δ φ.

        vec stacks columns, and φ is the transition's part of `params`.
        """
        positions = np.flatnonzero(self._mask.T)
        mapping = np.zeros((self._mask.size, len(positions)), int)
        mapping[positions, np.arange(len(positions))] = 1
        return mapping

    search = neighborhood_search.search

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "em",
        maxiter: int = 500,
        tol: float = 1e-6,
        eigenvalue_tol: float | None = None,
        progress: bool | None = None,
        disp: Any = None,
        cov_type: str | None = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        callback: Callable[[Array], Any] | None = None,
        return_params: bool = False,
        **optimizer: Any,
    ) -> Any:
        """Find the maximum-likelihood estimates. The other arguments are those of `StemModel.fit`.

        Parameters
        ----------
        eigenvalue_tol : float, optional
            The paper's stopping rule, in place of `tol`: stop once the largest eigenvalue of A'A,
            for A = `transition`, changes by less than this. The paper uses 1e-10, and plain EM.
        cov_type : {"oim", "average", "opg", "robust", "none"}
            By default the observed information for up to 60 parameters, and beyond that the
            average information, which takes a small fraction of the time.
        """
        stop = _eigenvalue_rule(eigenvalue_tol, method)
        options = FitOptions.read(method, maxiter, tol, progress, disp, callback, optimizer, stop)
        average = self._takes_average(cov_type)
        results = self._fit(
            start_params, options, None if average else cov_type, transformed, includes_fixed
        )
        if stop is not None:
            results.mle_settings["eigenvalue_tol"] = eigenvalue_tol
        if average:
            results._use_average()
        return results.params if return_params else results

    def smooth(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        cov_type: str | None = None,
        return_ssm: bool = False,
        **unused: Any,
    ) -> Any:
        """Results at given parameters: a vector, a dict by name, or a `NeighborhoodParameters`."""
        average = self._takes_average(cov_type)
        results = super().smooth(params, transformed, includes_fixed, None if average else cov_type)
        if average:
            results._use_average()
        return results.smoother_results if return_ssm else results

    filter = smooth

    def _takes_average(self, cov_type: str | None) -> bool:
        if cov_type is None:
            return bool(self._free_mask().sum() > _MOST_DIFFERENCED)
        if cov_type not in (known := [*DESCRIPTIONS, AVERAGE]):
            raise InputError(f"cov_type must be one of {known}; got {cov_type!r}.")
        return cov_type == AVERAGE

    def _links(self, labels: list[str]) -> Block:
        columns, rows = np.nonzero(self._mask.T)
        lags, sources = np.divmod(columns, len(labels))
        names = tuple(
            f"transition.{labels[row]}<-{labels[source]}.L{lag + 1}"
            for row, source, lag in zip(rows, sources, lags, strict=True)
        )
        scale = np.sqrt(self._variances[rows] / self._variances[sources])
        return Block("transition", "real", names, (rows, columns), scale)

    def _system(self, parameters: NeighborhoodParameters) -> StateSpace:
        sites, order = self._mask.shape
        return StateSpace(
            design=np.eye(sites, order),
            noise=self._obs_cov.noise(parameters.obs_cov),
            transition=companion(parameters.transition),
            state_cov=padded(parameters.state_cov, order),
            initial_mean=parameters.initial_mean,
            initial_cov=parameters.initial_cov,
            beta=parameters.beta,
        )

    def _start_parameters(self) -> NeighborhoodParameters:
        data, template = self._observations, self._layout.template
        beta, residuals, variance = regression_fit(data)
        require_variation(variance, self._panel)
        values = np.where(data.gaps.observed, residuals, np.nan)
        transition, left = observed_start(values, self._mask, template.state_cov, self._variances)
        noise = _START_NOISE_SHARE * left
        return replace(
            template,
            beta=beta,
            transition=transition,
            state_cov=self._tied(np.diag(left - noise)),
            obs_cov=self._obs_cov.start(
                noise.min() if self._obs_cov.structure == "scalar" else noise
            ),
        )

    def _m_step(
        self,
        parameters: NeighborhoodParameters,
        posterior: Posterior,
        free: dict[str, Array],
        profile: bool,
    ) -> NeighborhoodParameters:
        transition, state_cov = autoregression_step(
            ShockMoments.of(posterior),
            parameters.transition,
            parameters.state_cov,
            free["transition"],
            free["state_cov"],
        )
        if not profile:
            posterior = posterior.with_beta_step(free["beta"])
        return replace(
            parameters,
            beta=posterior.system.beta,
            transition=transition,
            state_cov=self._tied(state_cov),
            obs_cov=self._obs_cov.step(parameters.obs_cov, posterior, free["obs_cov"]),
        )

    def _tied(self, state_cov: Array) -> Array:
        if not self._tied_shocks:
            return state_cov
        result: Array = state_cov.diagonal().mean() * np.eye(len(state_cov))
        return result

    def _gradients(
        self, parameters: NeighborhoodParameters, posterior: Posterior
    ) -> Mapping[str, Any]:
        gradients, sites = posterior.state_gradients, len(self._mask)
        return {
            "beta": gradients["beta"],
            "transition": gradients["transition"][:sites],
            "state_cov": gradients["state_cov"][:sites, :sites],
            "obs_cov": self._obs_cov.gradient(posterior),
        }

    def _learned_options(self) -> dict[str, Any]:
        return {"initial_cov": self._layout.template.initial_cov}

    def _description(self) -> list[tuple[str, str]]:
        return [("Lags:", str(self.lags)), ("Links:", f"{self._mask.sum()} of {self._mask.size}")]


def _typical_variances(data: Observations) -> tuple[Array, Array]:
    """Each site's mean square about the regression, and the smaller one that a step can leave."""
    _, residuals, pooled = regression_fit(data)
    observed = data.gaps.observed
    variances = (residuals**2).sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
    variances = np.where((variances > 1e-20 * pooled) & (pooled > 0), variances, pooled or 1.0)
    pairs = observed[1:] & observed[:-1]
    steps = (np.diff(residuals, axis=0) ** 2 * pairs).sum(axis=0) / np.maximum(pairs.sum(axis=0), 1)
    return variances, np.where(steps > 1e-12 * variances, np.minimum(steps, variances), variances)


def _eigenvalue_rule(
    tol: float | None, method: str
) -> Callable[[Evaluation, Evaluation], str | None] | None:
    if tol is None:
        return None
    if not (isinstance(tol, int | float | np.number) and tol > 0):
        raise InputError(f"eigenvalue_tol must be a number above 0, such as 1e-10; got {tol!r}.")
    if method not in EM_METHODS:
        raise InputError(f"eigenvalue_tol needs a method among {EM_METHODS}; got {method!r}.")
    return partial(_eigenvalue_settled, tol)


def _eigenvalue_settled(tol: float, before: Evaluation, after: Evaluation) -> str | None:
    old, new = (np.linalg.norm(point.parameters.transition, 2) ** 2 for point in (before, after))
    # The paper leaves out the absolute value, and so would stop at the first decrease.
    if abs(new - old) < tol:
        return f"the largest eigenvalue of A'A changed by less than {tol:g}"
    return None
