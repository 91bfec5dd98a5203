"""Parameters that are drawn from one normal distribution, whose spread is estimated too."""

from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.fit.objective import Penalty
from pystem.solvers.protocols import Posterior


@dataclass(frozen=True, eq=False)
class Shrinkage(Penalty[Posterior]):
    """The prior N(0, τ²) of some effects u, which are integrated out by Laplace's method.

    With h the `curvatures`, which are the eigenvalues of the data's information on u, it is

        -|u|² / (2 τ²) - Σ log(1 + τ² h) / 2 + log τ - τ.

    The second term lets τ be estimated together with u. The last two are a weak prior, an
    exponential one with the mean 1 whose mode is taken in log τ. It keeps τ away from 0.
    `effects` and `spread` are the positions of u and τ in the parameter vector.
    """

    effects: Array
    spread: int
    curvatures: Array

    def value(self, params: Array, posterior: Posterior) -> float:
        u, tau = params[self.effects], params[self.spread]
        logdet = np.log1p(tau**2 * self.curvatures).sum()
        return float(-(u @ u / tau**2 + logdet) / 2 + np.log(tau) - tau)

    def gradient(self, params: Array, posterior: Posterior) -> Array:
        u, tau, gradient = params[self.effects], params[self.spread], np.zeros(len(params))
        gradient[self.effects] = -u / tau**2
        gradient[self.spread] = (u @ u / tau**2 - self._kept(tau).sum() + 1) / tau - 1
        return gradient

    def information(self, params: Array, posterior: Posterior) -> Array:
        """Minus the Hessian in u and log τ, restated for τ. With the data's, it is positive."""
        u, tau = params[self.effects], params[self.spread]
        information, kept = np.zeros((len(params),) * 2), self._kept(tau)
        information[self.effects, self.effects] = 1 / tau**2
        information[self.effects, self.spread] = -2 * u / tau**3
        information[self.spread, self.effects] = -2 * u / tau**3
        in_logs = 2 * (u @ u / tau**2 + kept @ (1 - kept)) + tau
        information[self.spread, self.spread] = in_logs / tau**2
        return information

    def _kept(self, tau: float) -> Array:
        """The share of each component's own estimate that shrinkage leaves."""
        return np.asarray(1 - 1 / (1 + tau**2 * self.curvatures))
