"""A Box-Cox transform of the responses, as a solver around any other.

With x = y + shift, the inner solver gets z = (x^λ - 1) / λ, and the log-likelihood gains the
Jacobian (λ - 1) Σ log x over the cells that are not censored. `theta` ends with the powers λ that
are estimated. What a posterior predicts is on the scale of z.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import boxcox, exprel, factorial

from pystem._arrays import Array
from pystem.solvers.beta_information import beta_information
from pystem.solvers.protocols import Design, OneStep, Posterior, Solver
from pystem.solvers.wrappers import WrappedPosterior, WrappingSolver, find_layer

_MOST_EXPLAINED = 0.8


class PoweredResponse(NamedTuple):
    """A response that is transformed.

    Attributes
    ----------
    columns
        Its points.
    power
        None if it is estimated.
    units
        For each entry of the inner solver's `theta`, the power of its unit: 2 for its variances.
    """

    columns: slice
    shift: float
    power: float | None
    units: Array


class BoxCoxSolver(WrappingSolver):
    """A `Solver` for data of which these `responses` are transformed.

    `measured`, (T, n), flags the cells whose value is no limit. `offset`, (T, n), is the term of
    the mean that has no coefficient.
    """

    def __init__(
        self,
        inner: Solver,
        design: Design,
        responses: Sequence[PoweredResponse],
        measured: Array,
        offset: Array,
    ) -> None:
        super().__init__(inner)
        self.design, self.responses, self.offset = design, responses, offset
        self.measured = measured & design.observed
        self.estimated = [each for each in responses if each.power is None]

    def condition(
        self,
        values: Array,
        theta: Array,
        beta: Array,
        *,
        profile: Array | None = None,
        noise_var: Array | None = None,
    ) -> "BoxCoxPosterior":
        """See `Solver.condition`."""
        theta, estimates = np.split(theta, [len(theta) - len(self.estimated)])
        free, transformed, logs = iter(estimates), values.copy(), np.zeros(values.shape)
        powers = np.ones(values.shape[1])
        for columns, shift, given, _ in self.responses:
            powers[columns] = power = next(free) if given is None else given
            transformed[:, columns] = boxcox(shifted := values[:, columns] + shift, power)
            logs[:, columns] = np.log(np.where(self.design.observed[:, columns], shifted, 1.0))
        inner = self.inner.condition(transformed, theta, beta, profile=profile, noise_var=noise_var)
        profile = np.ones(len(beta), bool) if profile is None else profile
        return BoxCoxPosterior(self, inner, transformed, logs, powers, theta, profile)


@dataclass(frozen=True, eq=False)
class BoxCoxPosterior(WrappedPosterior):
    """The `inner` posterior of the transformed `values`, (T, n), with the likelihood of the data.

    `logs`, (T, n), are log x, and 0 in the gaps. `powers`, (n,), are those of each point.
    `profile` flags the entries of β that follow the powers in the `information`.
    """

    solver: BoxCoxSolver
    inner: Posterior
    values: Array
    logs: Array
    powers: Array
    theta: Array
    profile: Array

    @property
    def llf(self) -> float:
        return self.inner.llf + float(self._jacobians.sum())

    @cached_property
    def score(self) -> Array:
        """Each inner likelihood depends on z through z - X β, so its slope there is -Σ⁻¹ r."""
        if not self.solver.estimated:
            return self.inner.score
        slopes = self.logs * self.solver.measured - self._weights * self._slopes
        return np.append(self.inner.score, [slopes[:, c].sum() for c, *_ in self.solver.estimated])

    @cached_property
    def information(self) -> Array:
        """That of a model whose z is divided by g^λ, with g the geometric mean, restated for ours.

        There the power is nearly orthogonal to the other parameters (Box and Cox, "An analysis of
        transformations"), and with blocks or a family it is taken to be so. Here each variance also
        grows as g^(2λ).
        """
        if not (estimated := self.solver.estimated):
            return self.inner.information
        change = np.eye(len(self.theta) + len(estimated))
        for j, each in enumerate(estimated, len(self.theta)):
            change[: len(self.theta), j] = -self.log_mean(each) * self.theta * each.units
        curvature, moves = self._curvature
        whole = block_diag(own := self.inner.information, curvature)
        if hasattr(self.inner, "solved_derivatives"):
            solved = self.inner.table(self.inner.solved_derivatives())  # type: ignore[attr-defined]
            cross = -solved.reshape(len(moves), -1)[:, : len(own)].T @ moves
            # Far from the maximum, the whole might not stay positive.
            explained = np.trace(_solution(curvature, cross.T @ _solution(own, cross)))
            cross *= np.sqrt(_MOST_EXPLAINED / max(explained, _MOST_EXPLAINED))
            whole[: len(own), len(own) :], whole[len(own) :, : len(own)] = cross, cross.T
        return np.asarray(change.T @ whole @ change)

    def one_step(self) -> OneStep:
        step = self.inner.one_step()
        return step._replace(llf=step.llf + self._jacobians)

    def at_own_powers(self, theta: Array) -> Array:
        """Another `theta` at our powers, whose variances keep their size in the unit of y."""
        theta = theta.copy()
        for j, each in enumerate(self.solver.estimated, len(self.theta)):
            own = self.powers[each.columns][0]
            theta[: len(self.theta)] *= np.exp(each.units * self.log_mean(each) * (own - theta[j]))
            theta[j] = own
        return theta

    @property
    def _jacobians(self) -> Array:
        """By time."""
        return np.asarray((self.logs * self.solver.measured) @ (self.powers - 1))

    @cached_property
    def _weights(self) -> Array:
        """The likelihood of blocks has weights of its own, which are not those of each block."""
        weights: Array | None = getattr(self.inner, "likelihood_weights", None)
        return self.inner.weights if weights is None else weights

    @cached_property
    def _slopes(self) -> Array:
        """∂z/∂λ, (T, n)."""
        return _derivative(self.logs, self.powers, 1)

    def log_mean(self, response: PoweredResponse) -> float:
        """The logarithm of g, the geometric mean of a response's x."""
        count = self.solver.design.observed[:, response.columns].sum()
        return float(self.logs[:, response.columns].sum() / max(count, 1))

    @property
    def _curvature(self) -> tuple[Array, Array]:
        """Minus the Hessian in the powers, with β profiled and the variances following g^(2λ).

        And the residuals' derivatives in the powers, (T n, powers).
        """
        solver, seen = self.solver, self.solver.design.observed
        exog = np.where(seen[..., None], solver.design.exog, 0.0)
        residual = np.where(seen, self.values - solver.offset, 0.0) - exog @ self.inner.beta
        moves, bends = np.zeros((*seen.shape, len(solver.estimated))), []
        for j, each in enumerate(solver.estimated):
            own, center = each.columns, self.log_mean(each)
            moves[:, own, j] = self._slopes[:, own] - center * residual[:, own]
            power, centered = self.powers[own], (self.logs[:, own] - center) * seen[:, own]
            bent = np.exp(power * center) * _derivative(centered, power, 2)
            bends.append(max(np.vdot(self._weights[:, own], bent), 0.0))
        # The solver gets only what the regression leaves, since the rest may be far larger.
        flat, free = moves.reshape(seen.size, -1), exog.reshape(seen.size, -1)[:, self.profile]
        flat = flat - free @ _solution(free.T @ free, free.T @ flat)
        solved = self.inner.solve(flat.reshape(moves.shape)).reshape(flat.shape)
        gram = beta_information(self.inner)[np.ix_(self.profile, self.profile)]
        followed = _solution(gram, free.T @ solved)
        squares = flat.T @ solved - solved.T @ free @ followed
        return (squares + squares.T) / 2 + np.diag(bends), flat - free @ followed


def restricted_jacobian(posterior: Posterior, free: Array) -> tuple[float, Array]:
    """What REML adds to any Jacobian, and the derivatives of that in the estimated powers.

    REML's likelihood is that of fewer contrasts than there are values: one fewer for each entry of
    β that is flagged in `free`. With this term, no change of the data's unit moves the power.
    """
    if (found := find_layer(posterior, BoxCoxPosterior)) is None:
        return 0.0, np.zeros(0)
    design, total, slopes = found.solver.design, 0.0, []
    for each in found.solver.responses:
        exog = design.exog[:, each.columns][design.observed[:, each.columns]]
        slope = -(free & exog.any(axis=0)).sum() * found.log_mean(each)
        total += slope * (found.powers[each.columns][0] - 1)
        slopes += [slope] * (each.power is None)
    return float(total), np.array(slopes)


def _solution(gram: Array, right: Array) -> Array:
    """That of normal equations in any units, whose columns may be collinear."""
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))[:, None]
    return np.asarray(np.linalg.lstsq(gram / sizes / sizes.T, right / sizes)[0] / sizes)


def _derivative(logs: Array, powers: Array, order: int) -> Array:
    """The first or second derivative of (x^λ - 1) / λ in λ, given log x.

    That is log(x)^(order + 1) times the integral of t^order exp(t λ log x) from 0 to 1.
    """
    u = logs * powers
    near = np.abs(u) < 0.05
    integral, grown, divisor = exprel(u), np.exp(u), np.where(near, 1.0, u)
    for k in range(1, order + 1):
        integral = (grown - k * integral) / divisor
    terms = np.arange(7)
    series = 1 / (factorial(terms) * (terms + order + 1))
    integral[near] = np.polynomial.polynomial.polyval(u[near], series)
    return np.asarray(integral * logs * (logs if order == 1 else logs * logs))
