"""One EM iteration as R Stem takes it, on the library's smoother."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from pystem._arrays import Array
from pystem.compat._covariance import ScaledCovariance, log_point
from pystem.compat._newton import SpatialMisfit, r_step, safe_step, search
from pystem.compat._rlist import RList
from pystem.linalg.stacks import invert_covariance, is_covariance, symmetrized
from pystem.papers.spatial_step import spatial_start
from pystem.parameters.layout import FreeMeans
from pystem.solvers.statespace.noise import DenseNoise
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.smoothing import Smoothing, smooth
from pystem.solvers.statespace.system import StateSpace


@dataclass(frozen=True)
class Update:
    """New parameters, with the log-likelihood and smoothed states (n, p) of the old ones."""

    phi: RList
    llf: float
    states: Array
    newton_steps: int


@dataclass(frozen=True)
class Iteration:
    """The map from one set of parameters to the next. LinAlgError means that it broke down.

    `repaired` leaves R's path in the two places where that can break: it takes the correct
    smoother gain for time 0, and safeguards the Newton steps.
    """

    data: SmootherData
    loadings: Array
    gamma: ScaledCovariance
    precision: float
    diagonal_transition: bool
    diagonal_state_cov: bool
    repaired: bool = False

    def __call__(self, phi: RList) -> Update:
        smoothing = self._condition(phi)
        initial_mean, moments = self._state_moments(smoothing)
        transition, state_cov = self._dynamics(phi.G, *moments)

        # The scatter keeps the old β, and σ²_ω and β use the old Γ.
        n, d = self.data.endog.shape
        scatter = self._error_scatter(smoothing)
        point = log_point(phi)
        spatial_var = np.vdot(invert_covariance(self.gamma(point))[0], scatter) / (n * d)
        beta = smoothing.with_beta_step(np.ones(len(phi.beta), dtype=bool)).system.beta
        misfit = SpatialMisfit(self.gamma, scatter / spatial_var, n)
        point, steps = search(misfit, point, self.precision, safe_step if self.repaired else r_step)
        theta, b = np.exp(point)
        if not (0 < theta < np.inf and 0 < b * spatial_var < np.inf):
            raise LinAlgError("theta or a variance has left the positive numbers")
        updated = RList(
            sigma2omega=float(spatial_var),
            beta=beta[:, None],
            G=transition,
            Sigmaeta=state_cov,
            m0=initial_mean[:, None],
            C0=phi.C0.copy(),
            theta=float(theta),
            sigma2eps=float(b * spatial_var),
        )
        return Update(updated, smoothing.llf, smoothing.means.smoothed[1:], steps)

    def better_start(self, phi: RList) -> RList:
        """`phi` with β and the spatial parameters taken from the data."""
        free = FreeMeans(np.ones(len(phi.beta), dtype=bool), np.zeros(len(phi.m0), dtype=bool))
        smoothing = self._condition(phi, free)
        scatter = self._error_scatter(smoothing) / len(self.data.endog)
        spatial = spatial_start(self.gamma.geometry, scatter)
        return RList(
            phi,
            beta=smoothing.system.beta[:, None],
            sigma2omega=spatial.spatial_var,
            sigma2eps=spatial.nugget_var,
            theta=1 / spatial.range,
        )

    def _condition(self, phi: RList, free: FreeMeans | None = None) -> Smoothing:
        if not is_covariance(phi.Sigmaeta):
            raise LinAlgError("Sigmaeta is no longer positive definite")
        noise = DenseNoise(phi.sigma2omega * self.gamma(log_point(phi)))
        smoothing = smooth(state_space(phi, self.loadings, noise), self.data, free)
        if not np.isfinite(smoothing.llf):
            raise LinAlgError("the likelihood is not finite")
        return smoothing

    def _state_moments(self, smoothing: Smoothing) -> tuple[Array, tuple[Array, Array, Array]]:
        """The smoothed y_0, and the sums S11, S10 and S00 of second moments."""
        means, smoother = smoothing.means.smoothed.copy(), smoothing.smoother
        covs, lagged_covs = smoother.smoothed_cov.copy(), smoother.lagged_cov.copy()
        if not self.repaired:
            # R's gain for time 0 has G where G' belongs.
            system, predicted_cov = smoothing.system, smoother.predicted_cov[1]
            gain = system.initial_cov @ system.transition @ np.linalg.inv(predicted_cov)
            means[0] = system.initial_mean + gain @ (means[1] - smoothing.means.predicted[1])
            covs[0] = system.initial_cov + gain @ (covs[1] - predicted_cov) @ gain.T
            lagged_covs[0] = covs[1] @ gain.T
        now, before = means[1:], means[:-1]
        return means[0], (
            now.T @ now + covs[1:].sum(axis=0),
            now.T @ before + lagged_covs.sum(axis=0),
            before.T @ before + covs[:-1].sum(axis=0),
        )

    def _dynamics(self, old: Array, s11: Array, s10: Array, s00: Array) -> tuple[Array, Array]:
        """G and Σ_η. A diagonal Σ_η uses the old G, and a full one the best full G."""
        n = len(self.data.endog)
        transition = np.linalg.solve(s00.T, s10.T).T
        if self.diagonal_state_cov:
            state_cov = np.diag(np.diag(s11 - 2 * s10 @ old.T + old @ s00 @ old.T)) / n
        else:
            state_cov = symmetrized(s11 - transition @ s10.T) / n
        if self.diagonal_transition:
            weight = np.eye(len(old)) if self.diagonal_state_cov else np.linalg.inv(state_cov)
            transition = np.diag(np.diag(weight @ s10) / np.diag(weight @ s00))
        return transition, state_cov

    def _error_scatter(self, smoothing: Smoothing) -> Array:
        """W, the sum over time of E[e_t e_t' | data]."""
        errors = self.data.endog - self.data.regression(smoothing.system.beta)
        errors -= smoothing.means.smoothed[1:] @ self.loadings.T
        state_cov = smoothing.smoother.smoothed_cov[1:].sum(axis=0)
        return np.asarray(errors.T @ errors + self.loadings @ state_cov @ self.loadings.T)


def state_space(phi: RList, loadings: Array, noise: DenseNoise) -> StateSpace:
    """The library's form of R's parameters."""
    return StateSpace(loadings, noise, phi.G, phi.Sigmaeta, phi.m0[:, 0], phi.C0, phi.beta[:, 0])
