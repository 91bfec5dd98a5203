"""The Whittle likelihood of the observed cells, with its derivatives.

The covariance is Σ = F + Z K Z'. F is a `BandCovariance`, and Z holds the columns through which
permanent processes are read if that changes in time, as for a smooth term. The data, the covariates
and Z are held as coefficients in the cosine basis, with their gaps filled by their means under F.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pystem._arrays import Array
from pystem.linalg.stacks import covariance_factor, symmetrized
from pystem.solvers.exact import LOG_2PI, invert_flagged
from pystem.solvers.whittle.basis import Coefficients
from pystem.solvers.whittle.covariance import BandCovariance, inner_products

# A step's curvature is read from so many frequencies of a band, and ignores this share of gaps.
_SAMPLED_FREQUENCIES, _FEW_GAPS = 24, 0.2


class Completion(NamedTuple):
    """The data with their gaps filled at some parameters: an E-step.

    Attributes
    ----------
    columns
        The residual from `beta`, the k covariates and Z.
    errors
        Draws of the gaps' errors, over the root of their number.
    constant
        log det Q_mm, less the square of those errors under Q, at those parameters.
    """

    columns: Coefficients
    errors: Coefficients
    beta: Array
    constant: float


class WhittlePosterior:
    """The likelihood and its derivatives, as in `Posterior`. It makes no predictions.

    `priors`, (1 + p, q, q), are K and its derivatives. If the `completion` is `stale`, from other
    parameters, this is EM's lower bound, which touches the likelihood there. With `for_steps`, the
    `information` is a cheap estimate.

    Attributes
    ----------
    gram : (1 + k, 1 + k)
        The cross-product of the residual from `beta` as given and the covariates, under Σ⁻¹.
    logdet, count
        The logarithm of Σ's determinant, and the number of observed cells.
    """

    def __init__(
        self,
        covariance: BandCovariance,
        priors: Array,
        completion: Completion,
        beta: Array,
        profile: Array | None,
        *,
        stale: bool,
        for_steps: bool,
    ) -> None:
        self.completion, self._covariance, self._priors = completion, covariance, priors
        self._stale, self._for_steps = stale, for_steps
        self.count = int(covariance.basis.observed.sum())
        self._all_solved = covariance.solve(completion.columns)
        self._squares = squares = symmetrized(inner_products(completion.columns, self._all_solved))
        unit, size = np.eye(len(squares)), 1 + len(beta)
        self._z = slice(size, None)
        self._solved_errors = covariance.solve(completion.errors)
        errors = sum(map(np.vdot, completion.errors, self._solved_errors))
        self.logdet = covariance.logdet + completion.constant + float(errors)
        # These matrices mix the columns. Σ⁻¹ = Q - A A', where A is Q times `_correction`.
        self._correction = unit[:, self._z]
        if priors.size:
            factor = self._correction @ covariance_factor(priors[0])
            lower = np.linalg.cholesky(np.eye(factor.shape[1]) + factor.T @ squares @ factor)
            self.logdet += 2 * float(np.log(lower.diagonal()).sum())
            self._correction = solve_triangular(lower, factor.T, lower=True).T
        given = unit[:, :size].copy()
        given[1:size, 0] = completion.beta - beta
        self._projected = given - self._correction @ (self._correction.T @ squares @ given)
        self.gram = symmetrized(given.T @ squares @ self._projected)
        profile = np.zeros(len(beta), bool) if profile is None else profile
        shift = invert_flagged(self.gram[1:, 1:], profile) @ self.gram[1:, 0]
        self.beta, combination = beta + shift, np.append(1.0, -shift)
        self._projected[:, 0] = self._projected @ combination
        self.beta_score = self.gram[1:] @ combination
        square = combination @ self.gram @ combination
        self.llf = -0.5 * float(self.count * LOG_2PI + self.logdet + square)

    def beta_cov(self, free: Array) -> Array:
        return invert_flagged(self.gram[1:, 1:], free)

    @cached_property
    def score(self) -> Array:
        mixing = np.hstack([self._projected[:, :1], self._correction])
        pairs = zip(_mixed(self._all_solved, mixing), self._solved_errors, strict=True)
        score = self._covariance.gradient([np.concatenate(pair, axis=1) for pair in pairs])
        read = self._squares[self._z] @ mixing
        in_prior = read @ read.T - self._squares[self._z, self._z]
        return np.asarray(score + np.tensordot(self._priors[1:], in_prior) / 2)

    def score_form(self) -> Array:
        """Matrices F, (p, 1 + k, 1 + k): at β + δ the score is w'F w, for w = (1, -δ)."""
        read = self._squares[self._z] @ self._projected
        form = self._covariance.derivative_forms(_mixed(self._all_solved, self._projected))
        form = (form + read.T @ self._priors[1:] @ read) / 2
        form[:, 0, 0] = self.score
        return np.asarray(form)

    @cached_property
    def information(self) -> Array:
        if self._for_steps and not self._priors.size and not self._minds_gaps:
            return self._covariance.sampled_information(self._pull, _SAMPLED_FREQUENCIES)
        return symmetrized(inner_products(*self._derivatives)) / 2

    @property
    def weights(self) -> Array:
        return self.table(self.solved[:, 0])

    @cached_property
    def solved(self) -> Array:
        """Σ⁻¹ times the residual and the covariates, (T n, 1 + k), with 0 in the gaps."""
        return self._flat(_mixed(self._all_solved, self._projected))

    def solved_derivatives(self) -> Array:
        """Σ⁻¹ ∂Σ Σ⁻¹ r for each parameter, (T n, p), as in `solved`."""
        return self._flat(self._derivatives[1])

    def table(self, values: Array) -> Array:
        """Flat values (T n, ...) as (T, n, ...)."""
        return values.reshape(self._covariance.basis.observed.shape + values.shape[1:])

    def solve(self, columns: Array) -> Array:
        basis = self._covariance.basis
        filled = self._covariance.fill(basis.analyse(columns)).columns
        return basis.synthesise(self._solve(filled))

    def _flat(self, columns: Coefficients) -> Array:
        tables = self._covariance.basis.synthesise(columns)
        return tables.reshape(-1, tables.shape[2])

    def _solve(self, filled: Coefficients) -> Coefficients:
        solved = self._covariance.solve(filled)
        if self._priors.size:
            correction = _mixed(self._all_solved, self._correction)
            for own, less in zip(
                solved, _mixed(correction, inner_products(correction, filled)), strict=True
            ):
                own -= less
        return solved

    @property
    def _minds_gaps(self) -> bool:
        few = self._for_steps and self._covariance.basis.gap_share < _FEW_GAPS
        return not (self._stale or few)

    @property
    def _pull(self) -> Coefficients:
        """Σ⁻¹ r. EM's bound has the complete data's curvature, so there r gets a draw."""
        pull = _mixed(self._all_solved, self._projected[:, :1])
        for own, errors in zip(pull, self._solved_errors if self._stale else (), strict=False):
            own += errors.sum(axis=1, keepdims=True)
        return pull

    @cached_property
    def _derivatives(self) -> tuple[Coefficients, Coefficients]:
        """Each ∂Σ Σ⁻¹ r, and Σ⁻¹ times that."""
        columns = self._covariance.derivatives_times(self._pull)
        if self._priors.size:
            moved = self._priors[1:] @ (self._squares[self._z] @ self._projected[:, 0])
            for own, data in zip(columns, self.completion.columns, strict=True):
                own += moved @ data[:, self._z]
        if self._minds_gaps:
            columns = self._covariance.fill(columns).columns
        return columns, self._solve(columns)


def _mixed(columns: Coefficients, mixing: Array) -> Coefficients:
    """The combinations (c, d) of c columns."""
    return [mixing.T @ own for own in columns]
