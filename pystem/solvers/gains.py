"""Instruments that read high or low by a factor, as a solver around any Gaussian solver.

A column with the gain g holds y = its offset + g (all the rest of the model). So y / g is Gaussian
data for the inner solver, and the likelihood gains the Jacobian. `theta` ends with the gains. What
a posterior predicts is on the scale of y / g.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pystem._arrays import Array
from pystem.solvers.derivatives import cov_derivatives_times, mean_derivatives
from pystem.solvers.protocols import Design, OneStep, Posterior, Solver
from pystem.solvers.terms import Cells
from pystem.solvers.wrappers import WrappedPosterior, WrappingSolver


class GainSolver(WrappingSolver):
    """A `Solver` for columns of which some have one of `count` gains.

    `group`, (n,), is the number of each column's gain, or -1. The design ends with the indicators
    of those groups, whose coefficients are the offsets. `known`, (T, n), is a term of the mean
    without a coefficient, which `inner` subtracts.
    """

    def __init__(
        self, inner: Solver, design: Design, group: Array, count: int, known: Array
    ) -> None:
        super().__init__(inner)
        self.design, self.known = design, known
        self.members = np.equal.outer(group, np.arange(count))

    @cached_property
    def cells(self) -> Cells:
        """The observed cells."""
        return Cells(self.design, self.design.observed)

    def condition(
        self,
        values: Array,
        theta: Array,
        beta: Array,
        *,
        profile: Array | None = None,
        noise_var: Array | None = None,
    ) -> "GainPosterior":
        """See `Solver.condition`."""
        theta, gains = np.split(theta, [len(theta) - self.members.shape[1]])
        units = np.append(np.ones(len(beta) - len(gains)), gains)
        scaled = values / np.where(self.members, gains, 1.0).prod(axis=1)
        inner = self.inner.condition(
            scaled, theta, beta / units, profile=profile, noise_var=noise_var
        )
        free = np.zeros(len(beta), bool) if profile is None else profile
        return GainPosterior(self, inner, scaled, theta, gains, units, free)


@dataclass(frozen=True, eq=False)
class GainPosterior(WrappedPosterior):
    """The `inner` posterior of the `scaled` values, whose β is ours over `units`.

    `weights`, `precisions`, `solve` and all predictions are those of the scaled values.
    """

    solver: GainSolver
    inner: Posterior
    scaled: Array
    theta: Array
    gains: Array
    units: Array
    profile: Array

    @property
    def llf(self) -> float:
        return self.inner.llf - float(self._jacobians.sum())

    @property
    def beta(self) -> Array:
        return np.asarray(self.inner.beta * self.units)

    @property
    def beta_score(self) -> Array:
        return np.asarray(self.inner.beta_score / self.units)

    def beta_cov(self, free: Array) -> Array:
        return np.asarray(self.inner.beta_cov(free) * np.outer(self.units, self.units))

    @cached_property
    def score(self) -> Array:
        by_cell = self.inner.weights[self.solver.design.observed] * self._unbiased - 1
        return np.append(self.inner.score, by_cell @ self._members / self.gains)

    @property
    def information(self) -> Array:
        return self.profiled(self.profile)[0]

    def profiled(self, free: Array) -> tuple[Array, Array]:
        """The information on theta if the flagged entries of β follow it, and ∂β/∂theta.

        A gain scales the mean as well as the covariance, so its error is tied to its offset's.
        """
        information, cross = self._information
        derivatives = -self.inner.beta_cov(free) @ cross
        return information + cross.T @ derivatives, self.units[:, None] * derivatives

    def one_step(self) -> OneStep:
        step = self.inner.one_step()
        return step._replace(llf=step.llf - self._jacobians)

    def inner_factor(self, beta_factor: Array | None) -> Array | None:
        return None if beta_factor is None else beta_factor / self.units[:, None]

    @property
    def _jacobians(self) -> Array:
        """By time."""
        return np.asarray(self.solver.design.observed @ (self.solver.members @ np.log(self.gains)))

    @cached_property
    def _members(self) -> Array:
        """Flags, (N, gains), the gain of each observed cell."""
        return np.asarray(self.solver.members[np.nonzero(self.solver.design.observed)[1]])

    @cached_property
    def _unbiased(self) -> Array:
        """The scaled values of the observed cells, less their offsets."""
        offsets = self.inner.beta[-len(self.gains) :]
        return np.asarray(self.scaled[self.solver.design.observed] - self._members @ offsets)

    @cached_property
    def _information(self) -> tuple[Array, Array]:
        """The average information on theta at a known β, and that between β and theta.

        With E the indicator of a gain's cells, Σ changes with its logarithm by E Σ + Σ E. The
        processes' rows are formed here too, since only one cross-product is sure to stay positive.
        """
        cells, members, count = self.solver.cells, self._members, len(self.theta)
        terms, weights = cells.terms(self.theta), self.inner.weights[cells.flags, None]
        mean = self.solver.known[cells.flags] + cells.exog @ self.inner.beta
        mean += sum(term.mean(term.matrix) for term in terms)
        residual = self.scaled[cells.flags] - mean
        spread, shift = np.zeros((2, len(cells), count + len(self.gains)))
        spread[:, count:] = members * residual[:, None]
        shift[:, count:] = members * (self._unbiased - residual)[:, None]
        for position, product in cov_derivatives_times(terms, weights):
            spread[:, position] += product[:, 0]
        for position, derivative in mean_derivatives(terms).items():
            shift[:, position] = derivative
        spread[:, count:] += sum(term.cov_times(members * weights) for term in terms)
        per = np.append(np.ones(count), 1 / self.gains)
        moved = np.flatnonzero(shift.any(axis=0))
        spread, shift = spread * per, (shift * per)[:, moved]
        solved = self.inner.solve(cells.table(np.hstack([spread, shift])))[cells.flags]
        information = spread.T @ solved[:, : len(per)] / 2
        information[np.ix_(moved, moved)] += shift.T @ solved[:, len(per) :]
        cross = np.zeros((len(self.units), len(per)))
        cross[:, moved] = cells.exog.T @ solved[:, len(per) :]
        return (information + information.T) / 2, cross
