"""The information on β, X' Σ⁻¹ X, and how it changes with theta. REML needs both."""

from typing import Protocol, cast

import numpy as np

from pystem._arrays import Array
from pystem.solvers.gains import GainPosterior
from pystem.solvers.protocols import Posterior
from pystem.solvers.wrappers import WrappedPosterior


class QuadraticInBeta(Protocol):
    """The posterior of a Gaussian solver, whose likelihood and score are quadratic forms in β."""

    @property
    def gram(self) -> Array:
        """The cross-product under Σ⁻¹, (1 + k, 1 + k), of a residual and the covariates."""

    def score_form(self) -> Array:
        """Matrices F, (len(theta), 1 + k, 1 + k), with F[j, 1:, 1:] = X' Σ⁻¹ ∂Σ_j Σ⁻¹ X / 2."""


def beta_information(posterior: Posterior) -> Array:
    """X' Σ⁻¹ X, (k, k). With a family, Σ is that of the pseudo-observations."""
    if not isinstance(posterior, WrappedPosterior):
        return cast(QuadraticInBeta, posterior).gram[1:, 1:]
    inner = beta_information(posterior.inner)
    if isinstance(posterior, GainPosterior):
        return np.asarray(inner / np.outer(posterior.units, posterior.units))
    return inner


def beta_information_derivatives(posterior: Posterior, count: int) -> Array:
    """The derivatives of `beta_information` in the `count` entries of theta, (count, k, k).

    Pseudo-observations count as data, so those in a family's own parameters are 0.
    """
    if not isinstance(posterior, WrappedPosterior):
        derivatives = -2 * cast(QuadraticInBeta, posterior).score_form()[:, 1:, 1:]
        return np.pad(derivatives, [(0, count - len(derivatives)), (0, 0), (0, 0)])
    derivatives = beta_information_derivatives(posterior.inner, count)
    if isinstance(posterior, GainPosterior):
        derivatives /= np.outer(posterior.units, posterior.units)
        information = beta_information(posterior)
        for i, gain in enumerate(posterior.gains):  # It divides its offset's row and column.
            own, offset = derivatives[len(posterior.theta) + i], i - len(posterior.gains)
            own[offset] -= information[offset] / gain
            own[:, offset] -= information[offset] / gain
    return derivatives
