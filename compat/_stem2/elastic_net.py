"""Stem 2.0's elastic net on β.

With M = Σ_t X_t' Σ_e⁻¹ X_t over the observed sites, and b_j = β_j √M_jj, the penalty is

    λ Σ_j [c α |b_j| + ½ (1 - α) b_j²].

R's β step minimises it plus ½ β'Mβ - v'β, where v - Mβ is the likelihood's score in β. The step
here takes the likelihood itself, which is quadratic in β. It has the same fixed point, and does
not crawl where a covariate resembles the latent series.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pystem._arrays import Array
from pystem.compat._covariance import log_point
from pystem.compat._stem2.native import NativeForm
from pystem.errors import PystemError

_MOST_STEPS = 10_000


@dataclass(frozen=True)
class ElasticNet:
    """The problem in β at the other `parameters`, in the standardised coefficients b."""

    form: NativeForm
    parameters: Any

    @cached_property
    def _penalised(self) -> Array:
        return np.isin(np.arange(len(self.parameters.beta)) + 1, self.form.options.penalize)

    @cached_property
    def _gram(self) -> Array:
        """M, (r, r)."""
        model, phi = self.form.model, self.form.phi(self.parameters)
        noise = phi.sigma2omega * self.form.gamma(log_point(phi))
        patterns, which = np.unique(~np.isnan(model.endog), axis=0, return_inverse=True)
        gram = np.zeros((len(phi.beta),) * 2)
        for position, seen in enumerate(patterns):
            x = np.asarray(model.exog)[which.ravel() == position][:, seen]
            gram += np.einsum("tij,tik->jk", x, np.linalg.inv(noise[np.ix_(seen, seen)]) @ x)
        return gram

    @cached_property
    def _scales(self) -> Array:
        return np.asarray(np.sqrt(np.diag(self._gram)))

    @cached_property
    def _quadratic(self) -> tuple[Array, Array]:
        """g and H, for which the log-likelihood is g'b - ½ b'Hb and a constant."""
        scales, here = self._scales, self.parameters.beta * self._scales

        def score(b: Array) -> Array:
            full = self.form.model.score(replace(self.parameters, beta=b / scales))
            return np.asarray(full[: len(b)] / scales)

        at_here = score(here)
        information = np.array([at_here - score(here + unit) for unit in np.eye(len(here))])
        information = (information + information.T) / 2
        return at_here + information @ here, information

    def solution(self) -> Array:
        """The β (r,) that maximises the likelihood less the penalty, with c taken at that β."""
        options = self.form.options
        c, weight = 1.0, options.lambda_ * options.alpha
        if options.lambda_scale == "relative" and weight:
            all_zero = self._solved(np.inf)
            c = self._largest_gradient(all_zero)
            if weight >= 1 or c == 0:
                return np.asarray(all_zero / self._scales)
            c = brentq(
                lambda c: c - self._largest_gradient(self._solved(weight * c)), 0, 2 * c / weight
            )
        return np.asarray(self._solved(weight * c) / self._scales)

    def value(self) -> float:
        """The penalty at the parameters' β."""
        options, b = self.form.options, self.parameters.beta * self._scales
        c = self._largest_gradient(b) if options.lambda_scale == "relative" else 1.0
        b = b[self._penalised]
        return float(options.lambda_ * (c * options.alpha * abs(b).sum() + self._ridge(b @ b) / 2))

    def degrees_of_freedom(self) -> float:
        """tr[(M + R)⁻¹ M] over the coefficients that are not 0, with R the ridge's curvature."""
        active = (self.parameters.beta != 0) | ~self._penalised
        gram = self._gram[np.ix_(active, active)]
        ridge = self.form.options.lambda_ * self._ridge(np.diag(gram) * self._penalised[active])
        return float(np.trace(np.linalg.solve(gram + np.diag(ridge), gram)))

    def _ridge(self, values: Any) -> Any:
        return (1 - self.form.options.alpha) * values

    def _largest_gradient(self, b: Array) -> float:
        """c: that of R's quadratic with the penalised coefficients at 0, and the others fitted."""
        (g, information), free = self._quadratic, ~self._penalised
        gram = self._gram / np.outer(self._scales, self._scales)
        v = g - information @ b + gram @ b
        partial = v - gram[:, free] @ np.linalg.solve(gram[np.ix_(free, free)], v[free])
        return float(np.abs(partial[self._penalised]).max())

    def _solved(self, threshold: float) -> Array:
        g, information = self._quadratic
        ridge = self.form.options.lambda_ * self._ridge(self._penalised)
        return lasso(information + np.diag(ridge), g, np.where(self._penalised, threshold, 0.0))


def lasso(curvature: Array, gradient: Array, thresholds: Array) -> Array:
    """The exact minimiser of ½ b'Hb - g'b + Σ_j t_j |b_j|, for a positive definite H.

    This is the active-set method of Osborne, Presnell and Turlach, "A new approach to variable
    selection in least squares problems".
    """
    b, signs, always = np.zeros(len(gradient)), np.zeros(len(gradient)), thresholds == 0
    for _ in range(_MOST_STEPS):
        active, target = always | (signs != 0), np.zeros(len(b))
        pull = gradient[active] - thresholds[active] * signs[active]
        target[active] = np.linalg.solve(curvature[np.ix_(active, active)], pull)
        if len(crossing := np.flatnonzero(target * signs < 0)):
            shares = b[crossing] / (b - target)[crossing]
            b += shares.min() * (target - b)
            b[crossing[shares.argmin()]] = signs[crossing[shares.argmin()]] = 0
            continue
        b, slopes = target, gradient - curvature @ target
        excess = np.where(active, 0, np.abs(slopes) - thresholds)
        if excess.max() <= 1e-12 * np.abs(gradient).max():
            return b
        signs[excess.argmax()] = np.sign(slopes[excess.argmax()])
    raise PystemError("The elastic net did not settle. Drop covariates that are nearly collinear.")
