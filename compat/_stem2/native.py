"""A Stem 2.0 model as a `StemModel`, and the parameters of each in the other's terms."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import isqrt
from typing import Any

import numpy as np

import pystem
from pystem._arrays import Array
from pystem.compat._arguments import without_names
from pystem.compat._covariance import DISTANCES, CovSpat, ScaledCovariance, log_point
from pystem.compat._model import STEM_Model, covariates_by_time, loadings_of
from pystem.compat._rlist import RList
from pystem.compat._stem2.options import Options
from pystem.errors import InputError

_PHI_HAT_ORDER = ("sigma2omega", "beta", "G", "Sigmaeta", "m0", "C0", "theta", "sigma2eps")


class NativeForm:
    """A checked model under `options`. A switch that is off holds native parameters at 0.

    Attributes
    ----------
    model : StemModel
    held : dict
        The parameters that the switches hold, by name, for ``model.fix_params``.
    gamma : ScaledCovariance
    theta_limits : (2,)
        θ at which the farthest sites have a correlation of 0.95, and the nearest of 0.05.
    """

    def __init__(self, model: STEM_Model, options: Options, cov_spat: CovSpat) -> None:
        self.options, self._start = options, without_names(model.skeleton.phi)
        self.gamma = options.covariance(model.data.coordinates, cov_spat)
        apart = self.gamma.dist[self.gamma.dist > 0]
        self.theta_limits = np.array([0, np.inf])
        if len(apart):
            self.theta_limits = -np.log([0.95, 0.05]) / [apart.max(), apart.min()]
        latent: dict[str, Any] = {
            "loadings": loadings_of(model),
            "transition": "diagonal" if options.flag_Gdiag else "full",
            "state_cov": "diagonal" if options.flag_Sigmaetadiag else "full",
            "initial_cov": self._start.C0,
        }
        nil = dict.fromkeys(["transition", "state_cov", "initial_cov"], np.zeros((1, 1)))
        self.model = pystem.StemModel(
            np.asarray(model.data.z),
            covariates_by_time(model),
            coords=np.asarray(model.data.coordinates),
            correlation=_correlation(self.gamma, cov_spat, self._start),
            distance=DISTANCES[options.distance][0],
            **(latent if options.latent else nil),
        )
        self.held: dict[str, float] = {}
        if not options.spatial:
            self.held |= {"spatial_var": 0.0, "range": self.range_at(self._start.theta)}
        if not options.latent:
            self.held |= {n: 0.0 for n in self.model.param_names if n.startswith("initial_mean")}

    def range_at(self, theta: float) -> float:
        """The native range for R's θ; and, as the map is its own inverse, θ for a range."""
        return 1 / (theta * self.gamma.unit)

    def parameters(self, phi: RList) -> Any:
        """The `StemParameters` for R's `phi`, less what the options rule out."""
        phi, options, nil = without_names(phi), self.options, np.zeros((1, 1))
        found = pystem.StemParameters(
            beta=phi.beta[:, 0],
            spatial_var=phi.sigma2omega * options.spatial,
            nugget_var=phi.sigma2eps + phi.sigma2omega * (not options.spatial),
            range=self.range_at(phi.theta),
            transition=np.diag(np.diag(phi.G)) if options.flag_Gdiag else phi.G,
            state_cov=np.diag(np.diag(phi.Sigmaeta)) if options.flag_Sigmaetadiag else phi.Sigmaeta,
            initial_mean=phi.m0[:, 0],
            initial_cov=phi.C0,
        )
        if options.latent:
            return found
        return replace(found, transition=nil, state_cov=nil, initial_mean=nil[0], initial_cov=nil)

    def phi(self, parameters: Any) -> RList:
        """R's `phi.hat`. What a switch freezes keeps its start, and so does σ²_ε / σ²_ω."""
        phi, total = RList(self._start), parameters.spatial_var + parameters.nugget_var
        phi.beta = np.array(parameters.beta)[:, None]
        if self.options.latent:
            phi.update(G=parameters.transition, Sigmaeta=parameters.state_cov)
            phi.m0 = parameters.initial_mean[:, None]
        if self.options.spatial:
            # R works in the variances' logarithms, and refuses a 0.
            least = np.finfo(float).eps * total
            phi.sigma2omega = max(parameters.spatial_var, least)
            phi.sigma2eps = max(parameters.nugget_var, least)
            phi.theta = self.range_at(parameters.range)
        else:
            scale = total / (phi.sigma2omega + phi.sigma2eps)
            phi.update(sigma2omega=scale * phi.sigma2omega, sigma2eps=scale * phi.sigma2eps)
        copies = {k: np.array(v) if np.ndim(v) else float(v) for k, v in phi.items()}
        return RList({name: copies[name] for name in _PHI_HAT_ORDER})

    def states(self, results: Any) -> Array:
        """`y.smoothed`, (n, p). Without loadings the data say nothing, so it is Gᵗ m0."""
        if self.options.latent:
            return np.array(results.smoothed_state.T)
        means = [self._start.m0[:, 0]]
        for _ in range(self.model.nobs):
            means.append(self._start.G @ means[-1])
        return np.array(means[1:])


def _correlation(
    gamma: ScaledCovariance, cov_spat: CovSpat, phi: RList
) -> str | Callable[[Array], Array]:
    """The ρ for which `cov_spat` is b I + ρ(θ dist)."""
    if not (gamma.is_custom and gamma.spatial):
        return "exponential"
    correlation = partial(_without_nugget, cov_spat)
    logtheta, logb = point = log_point(phi)
    implied = correlation(np.exp(logtheta) * gamma.dist) + np.exp(logb) * np.eye(len(gamma.dist))
    if not np.allclose(gamma(point), implied, rtol=1e-9):
        raise InputError(
            "cov_spat must have the form exp(logb) * I + rho(exp(logtheta) * dist), for some "
            "correlation function rho, as Sigmastar_exp has."
        )
    return correlation


def _without_nugget(cov_spat: CovSpat, u: Array) -> Array:
    # cov_spat takes only square matrices.
    side = isqrt(u.size - 1) + 1
    values = cov_spat(side, -np.inf, 0.0, np.resize(u, (side, side)))
    return np.asarray(values, dtype=float).ravel()[: u.size].reshape(u.shape)
