"""Errors and degrees of freedom for β that allow for the estimated variances.

A coefficient that a few large parts decide, such as a trend across a region, is judged against a
variance that the data show only a few times. Maximum likelihood underestimates that variance, and a
normal quantile takes it as known. One step towards REML's estimates mends the first, and Student's
t with the degrees of freedom of Satterthwaite ("An approximate distribution of estimates of
variance components") the second. There are k coefficients, and q other parameters, theta.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pystem._arrays import Array
from pystem.linalg.inverse import determined_inverse

SATTERTHWAITE = "satterthwaite"
"""The `cov_type` that makes this correction."""
# Below 2 the approximation is poor, and would make an interval many times as wide.
_FEWEST_DF = 2.0
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class SmallSample:
    """How Φ, the covariance of β at known theta, depends on the estimate of theta.

    Attributes
    ----------
    plain : (k, k)
        Φ at the estimates; 0 for coefficients that are held.
    derivatives : (q, k, k)
        Those of Φ in theta.
    theta_cov : (q, q)
        The covariance of the estimate of theta.
    step : (q,)
        The change of theta that removes the bias from estimating β.
    """

    plain: Array
    derivatives: Array
    theta_cov: Array
    step: Array

    @cached_property
    def cov(self) -> Array:
        """Φ after the `step`, (k, k). It is nowhere less than `plain`.

        Where the step adds the share m to first order, the factor is 1 / (1 - m). For n group means
        and j coefficients m is j / n, so that is REML's n / (n - j).
        """
        free = self.plain.diagonal() > 0
        cov, inside = self.plain.copy(), np.ix_(free, free)
        errors = np.sqrt(self.plain.diagonal()[free])[:, None]
        values, vectors = np.linalg.eigh(self.plain[inside] / errors / errors.T)
        vectors, roots = vectors[:, values > _ROUNDING], np.sqrt(values[values > _ROUNDING])
        whitening, change = vectors / roots / errors, np.tensordot(self.step, self.derivatives, 1)
        shares, axes = np.linalg.eigh(whitening.T @ change[inside] @ whitening)
        shares, factor = np.maximum(shares, 0), vectors * roots * errors @ axes
        # A share beyond a half comes from a variance near 0, in which Φ is linear.
        bent = np.minimum(shares, 0.5)
        cov[inside] += factor * (shares + bent**2 / (1 - bent)) @ factor.T
        return cov

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """Those of each combination c'β, for rows c of `contrasts`, (j, k); infinite where c is 0.

        With f = c'Φc and W = `theta_cov` they are 2 f² / (∇f' W ∇f). The step divides them by the
        factor by which it raises f, which takes the n of a sample of means to n - j.
        """
        plain, raised, gradients = (
            np.einsum("ja,...ab,jb->...j", contrasts, each, contrasts)
            for each in (self.plain, self.cov, self.derivatives)
        )
        variance = (gradients * (self.theta_cov @ gradients)).sum(axis=0)
        df, known = np.full(len(plain), np.inf), variance > 0
        df[known] = 2 * plain[known] ** 2 / variance[known] * plain[known] / raised[known]
        return np.asarray(np.maximum(df, _FEWEST_DF))

    def strata(self, contrasts: Array) -> Array:
        """A rotation, (j, j), of uncorrelated `contrasts`, (j, k), that have equal variances.

        It parts the combinations whose variances are well known from those whose are not, as the
        analysis of variance parts those within sites from those between them.
        """
        changes = contrasts @ self.derivatives @ contrasts.T
        squares = (np.tensordot(self.theta_cov, changes, 1) @ changes).sum(axis=0)
        return np.asarray(np.linalg.eigh(squares)[1].T)


def bounded_step(gradient: Array, curvature: Array, moving: Array, least: Array) -> Array:
    """Newton's step, (q,), in the `moving` parameters. One that would fall below `least` stops."""
    step, moving = np.zeros(len(gradient)), moving.copy()
    while True:
        step[moving] = 0
        step += determined_inverse(curvature, moving, 1e-9)[1] @ (gradient - curvature @ step)
        if not (low := moving & (step < least)).any():
            return step
        step[low], moving = least[low], moving & ~low


def joint_degrees_of_freedom(single: Array) -> float:
    """Those of the denominator of an F test, from those of its uncorrelated restrictions.

    The F distribution then has the right mean (Fai and Cornelius, "Approximate F-tests of multiple
    degree of freedom hypotheses in generalized least squares analyses").
    """
    if not len(single):
        return np.inf
    if (single <= _FEWEST_DF).any():
        return _FEWEST_DF
    excess = float(np.mean(2 / (single - 2)))
    return 2 + 2 / excess if excess else np.inf
