"""Restricted maximum likelihood: the likelihood with β integrated out under a flat prior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.fit.objective import Penalty
from pystem.fit.specification import Fit
from pystem.parameters.layout import P
from pystem.solvers.beta_information import beta_information, beta_information_derivatives
from pystem.solvers.boxcox import restricted_jacobian
from pystem.solvers.exact import LOG_2PI, invert_flagged
from pystem.solvers.protocols import Posterior


@dataclass(frozen=True, eq=False)
class Restriction(Penalty[Posterior]):
    """½ log det(2π Φ), with Φ = (X' Σ⁻¹ X)⁻¹ for the entries of β that are flagged in `free`.

    Added to the profile log-likelihood, it gives the restricted one as nlme and lme4 report it
    (Harville, "Bayesian inference for variance components using only error contrasts"). The
    parameter vector is β and then theta.
    """

    free: Array

    def value(self, params: Array, posterior: Posterior) -> float:
        information = beta_information(posterior)[np.ix_(self.free, self.free)]
        own = float(len(information) * LOG_2PI - np.linalg.slogdet(information)[1]) / 2
        return own + restricted_jacobian(posterior, self.free)[0]

    def gradient(self, params: Array, posterior: Posterior) -> Array:
        cov = invert_flagged(beta_information(posterior), self.free)
        derivatives = beta_information_derivatives(posterior, len(params) - len(cov))
        gradient = np.append(np.zeros(len(cov)), -np.tensordot(derivatives, cov) / 2)
        in_powers = restricted_jacobian(posterior, self.free)[1]
        return np.asarray(gradient + np.pad(in_powers, (len(params) - len(in_powers), 0)))


def is_restricted(fit: Fit[P]) -> bool:
    """Whether the fit maximised REML's likelihood on its own data."""
    return bool(fit.settings.get("reml"))


def reported_llf(fit: Fit[P]) -> float:
    """The log-likelihood that results report: the restricted one after REML. No prior is in it."""
    if not is_restricted(fit):
        return fit.llf
    with fit.computing():
        return fit.llf + Restriction(fit.masks["beta"]).value(fit.params, fit.maximized_posterior)


def why_incomparable(fits: Sequence[Fit[P]]) -> str | None:
    """Why REML keeps the `reported_llf` of fits to the same data from being compared; or None."""
    if not any(restricted := [is_restricted(fit) for fit in fits]):
        return None
    if not all(restricted):
        return "A REML likelihood cannot be compared with a plain one"
    first, *others = map(_regression, fits)
    if all(o.shape == first.shape and np.allclose(o, first, 1e-9, 0) for o in others):
        return None
    return "REML likelihoods of different regressions cannot be compared"


def _regression(fit: Fit[P]) -> Array:
    """Sums over the estimated covariates, which no order of them or of the sites changes."""
    free, figures = fit.masks["beta"], []
    for panel in fit.spec.panels:
        seen, own = ~np.isnan(panel.endog), len(panel.exog_names)
        exog, y, free = np.abs(panel.exog[seen][:, free[:own]]), panel.endog[seen], free[own:]
        figures += [np.sort(exog.sum(axis=0)), np.sort((np.abs(y) + 1) @ exog**2)]
    return np.concatenate([*figures, [free.sum()]])
