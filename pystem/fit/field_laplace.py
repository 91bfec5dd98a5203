"""The Laplace approximation for counts, by the Gaussian smoother on pseudo-observations.

The linear predictor x has the Gaussian prior N(μ, K). At its mode x̂, with W the negative second
derivative of log p(y | x), the pseudo-observations z = x̂ + W⁻¹ d log p / dx have errors W⁻¹, and

    log p(y) ≈ log p(y | x̂) - ½ (x̂ - μ)'K⁻¹(x̂ - μ) - ½ log det(I + K W).

The last term moves with the mode, at the rate s = ½ Var(x | y) d³ log p / dx³. Smoothing the series
W⁻¹s beside z accounts for that exactly in the gradient (Rasmussen and Williams, "Gaussian Processes
for Machine Learning", section 5.5.1). The same series turns the mode into the posterior mean, to
first order in the skewness, so predictions use z + W⁻¹s.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from pystem._arrays import Array
from pystem.families.base import Family
from pystem.parameters.layout import FreeMeans
from pystem.solvers.statespace.field_system import SiteNoise
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.posterior import StatePosterior, condition
from pystem.solvers.statespace.smoother import StateMeans
from pystem.solvers.statespace.system import StateSpace

_TOLERANCE = 1e-8
_NESTED_TOLERANCE = 1e-3
_MOST_STEPS, _MOST_JOINT_STEPS = 100, 15
# On the link scale, where Newton's steps can overshoot into a region without curvature.
_LONGEST_STEP, _WILD_STEP = 1.5, 20.0
_LEAST_CURVATURE = 1e-10
# Steps below this are in the linear regime, where earlier ones predict the fixed point.
_LINEAR_STEP = 0.02
_REMEMBERED_STEPS = 4
_NODES = 40
_BETA_STEP = 0.01  # In standard errors.


@dataclass(frozen=True)
class Counts:
    """Observations of a `family`, with their `size`, (T, n), which is 0 in the gaps."""

    family: Family
    data: SmootherData
    size: Array

    def guess(self) -> Array:
        """A linear predictor near each count."""
        return self.family.crude_link(self.data.endog, self.size)

    def during(self, times: slice) -> "Counts":
        """The counts of some of the times."""
        endog = np.where(self.data.gaps.observed, self.data.endog, np.nan)[times]
        return Counts(self.family, SmootherData(endog, self.data.exog[times]), self.size[times])


@dataclass(frozen=True)
class LaplacePosterior(StatePosterior):
    """A Gaussian that approximates the field given counts. `llf` is the Laplace likelihood.

    `system.noise` is the nugget alone, while `precision` includes the pseudo-observations' errors.

    Attributes
    ----------
    mode : (T, n)
        The linear predictor's mode, nugget included; meaningless in the gaps.
    skew, skew_weights
        The part of `means` and of `weights` that comes from the series W⁻¹s.
    """

    mode: Array
    skew: StateMeans
    skew_weights: Array
    skew_series: Array
    cell_terms: Array

    # The score is linear in the skewness series, so its square is taken out again.

    def score_products(self) -> Array:
        return np.asarray(self.means.products() - self.skew.products())

    @cached_property
    def noise_gradient(self) -> Array:
        gaussian = self.precision.gradient(self.weights, self.smoother)
        return np.asarray(gaussian - self.skew_weights**2 / 2)

    @cached_property
    def llf_by_time(self) -> Array:
        """Terms that sum to `llf`. Each is linearised at the mode of all the data."""
        pairs = zip(vars(self.means).values(), vars(self.skew).values(), strict=True)
        means = StateMeans(*(whole - skew for whole, skew in pairs))
        fields = {name: getattr(self, name) for name in StatePosterior.__dataclass_fields__}
        data = _with_values(self.data, self.data.endog - self.skew_series)
        gaussian = replace(StatePosterior(**fields), data=data, means=means)
        return np.asarray(gaussian.llf_by_time + self.cell_terms.sum(axis=1))


def likelihood_error(posterior: LaplacePosterior, counts: Counts) -> float:
    """An estimate of the Laplace log-likelihood less the true one. Exact for independent cells.

    Each cell in turn gets its true density back, while the others keep their quadratic ones.
    """
    seen, family = counts.data.gaps.observed, counts.family
    nugget = np.broadcast_to(posterior.system.noise.variances, seen.shape)[seen, None]
    y, mode, size = (part[seen, None] for part in (counts.data.endog, posterior.mode, counts.size))
    first, second, _ = family.derivatives(y, mode, size)
    kept = 1 / (1 - second * nugget)
    spread = np.sqrt(
        kept * (kept * posterior.smoother.state_variances[seen, None].clip(0) + nugget)
    )
    peak, terms = family.log_kernel(y, mode, size), np.full(mode.shape, -np.inf)
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(_NODES), strict=True):
        move = node * spread
        rest = family.log_kernel(y, mode + move, size) - peak - move * (first + second * move / 2)
        terms = np.logaddexp(terms, rest + np.log(weight / np.sqrt(2 * np.pi)))
    return -float(terms.sum())


def laplace(
    system: StateSpace, counts: Counts, free: FreeMeans | None = None, start: Array | None = None
) -> LaplacePosterior:
    """Find the mode; LinAlgError if there is none. `system.noise` is the nugget.

    The entries of β flagged in `free` move to the maximum of the Laplace likelihood.
    """
    at = start = counts.guess() if start is None else start
    moves_beta = free is not None and bool(free.beta.any())
    given = system
    history: list[tuple[Array, Array]] = []
    for _ in range(_MOST_JOINT_STEPS if moves_beta else _MOST_STEPS):
        posterior = _newton_step(system, counts, free, at)
        step = posterior.mode - at
        longest = np.abs(step).max()
        if longest < _TOLERANCE:
            return posterior
        if not longest < (_WILD_STEP if moves_beta else np.inf):
            break
        system = replace(system, beta=posterior.system.beta)
        history = [*history, (posterior.mode, step)] if longest < _LINEAR_STEP else []
        if moves_beta and len(history) > 1:
            at = _extrapolated(history[-_REMEMBERED_STEPS:])
        else:
            at = at + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
    if moves_beta:
        return _nested(given, counts, free, start)
    raise np.linalg.LinAlgError("the linear predictor has no mode")


def _nested(
    system: StateSpace, counts: Counts, free: FreeMeans | None, at: Array
) -> LaplacePosterior:
    """Climb in β, with a search for the mode inside each step.

    This is for sparse counts under a wild field, where joint steps swing from side to side.
    """
    near = _newton_step(system, counts, free, at)
    root = near.mean_cov_factor.beta

    def loss(move: Array) -> tuple[float, Array]:
        nonlocal at, system
        system = replace(system, beta=near.system.beta + root @ move)
        posterior = laplace(system, counts, start=at)
        at = posterior.mode
        return -posterior.llf, -np.tensordot(posterior.weights, counts.data.exog) @ root

    loss(minimize(loss, np.zeros(root.shape[1]), jac=True, method="BFGS", tol=1e-6).x)
    posterior = _newton_step(system, counts, free, at)
    # Where β runs off to infinity the slope fades, but the step stays long.
    if not np.abs(posterior.mode - at).max() < _NESTED_TOLERANCE:
        raise np.linalg.LinAlgError("the likelihood has no maximum in β")
    return posterior


def beta_factor(posterior: LaplacePosterior, counts: Counts) -> Array:
    """B with B B' the inverse of the Laplace likelihood's curvature in the β that was estimated.

    The pseudo-observations' own root leaves out the determinant, which moves with β. It gives
    the directions along which the exact gradient is differenced.
    """
    system, root = posterior.system, posterior.mean_cov_factor.beta

    def slope(move: Array) -> Array:
        moved = laplace(replace(system, beta=system.beta + move), counts, start=posterior.mode)
        return np.asarray(np.tensordot(moved.weights, counts.data.exog) @ root)

    curvature = np.zeros((root.shape[1], root.shape[1]))
    try:
        for row, move in zip(curvature, _BETA_STEP * root.T, strict=True):
            row[:] = (slope(-move) - slope(move)) / (2 * _BETA_STEP)
        factor = np.linalg.cholesky((curvature + curvature.T) / 2)
    except np.linalg.LinAlgError:  # Far from any maximum, where only that root is defined.
        return root
    return np.asarray(root @ np.linalg.inv(factor).T)


def filtered_laplace(system: StateSpace, counts: Counts) -> StatePosterior:
    """A posterior in which each time is linearised given the data up to it, and no later ones.

    Its predicted and filtered moments are therefore true one-step quantities.
    """
    values, variances = np.zeros(counts.size.shape), np.ones(counts.size.shape)
    step = system
    for t in range(len(values)):
        one = laplace(step, counts.during(slice(t, t + 1)))
        values[t] = one.data.endog[0]
        inverse = one.precision.solve(one.data.gaps.indicator[None])[0, 0]
        np.divide(1, inverse, variances[t], where=one.data.gaps.observed[0])
        mean, cov = one.last_state
        step = replace(system, initial_mean=mean, initial_cov=cov)
    working = replace(system, noise=SiteNoise(variances))
    return replace(condition(working, _with_values(counts.data, values)), system=system)


def _newton_step(
    system: StateSpace, counts: Counts, free: FreeMeans | None, at: Array
) -> LaplacePosterior:
    """The Gaussian approximation about the linear predictor `at`; its `mode` is the next one."""
    observed, nugget = counts.data.gaps.observed, system.noise.variances
    first, second, third = counts.family.derivatives(counts.data.endog, at, counts.size)
    errors = 1 / np.maximum(-second, _LEAST_CURVATURE)
    values = (at + first * errors) * observed
    working = replace(system, noise=SiteNoise(errors + nugget))
    plain = condition(working, _with_values(counts.data, values), free)

    kept = errors / (errors + nugget)
    slopes = kept * (kept * plain.smoother.state_variances + nugget) * third / 2
    series, root = slopes * errors, plain.mean_cov_factor.beta
    effects = np.moveaxis(counts.data.exog @ root, -1, 0)
    columns = np.concatenate([series[None], effects])
    means, solved = plain.smooth(columns, np.zeros((system.order, len(columns))))
    weights = solved - plain.precision.solve(means.smoothed[1:].transpose(2, 0, 1))
    # β maximises the likelihood where it is the least-squares fit to z + W⁻¹s.
    move = np.tensordot(effects, weights[0])
    mix = np.concatenate([[1.0], -move])
    extra, extra_weights = means.combined(mix), np.tensordot(mix, weights, 1)
    skew, beta = means.combined(np.eye(len(mix))[0]), plain.system.beta + root @ move

    mode_weights = plain.weights + extra_weights - weights[0]
    field = (plain.means.smoothed + extra.smoothed - skew.smoothed)[1:] + nugget * mode_weights
    mode = np.where(observed, counts.data.regression(beta) + system.offset + field, at)
    fit = counts.family.log_density(counts.data.endog, mode, counts.size)
    logdet = np.log1p(nugget / errors)[observed].sum() + plain.smoother.logdets.sum()
    # The determinant was taken at `at`. The last term carries it to the mode.
    llf = fit.sum() - (np.vdot(mode_weights, field) + logdet) / 2 + np.vdot(slopes, mode - at)
    total = zip(vars(plain.means).values(), vars(extra).values(), strict=True)
    return LaplacePosterior(
        system=replace(system, beta=beta),
        data=_with_values(counts.data, values + series),
        precision=plain.precision,
        smoother=plain.smoother,
        means=StateMeans(*(a + b for a, b in total)),
        weights=plain.weights + extra_weights,
        llf=float(llf),
        mean_cov_factor=plain.mean_cov_factor,
        mode=mode,
        skew=skew,
        skew_weights=weights[0],
        skew_series=series,
        cell_terms=(fit + (np.log(2 * np.pi * errors) + first**2 * errors) / 2) * observed,
    )


def _extrapolated(history: list[tuple[Array, Array]]) -> Array:
    """Anderson's acceleration: the mix of the latest iterates whose steps cancel best."""
    reached, steps = (np.array(part) for part in zip(*history, strict=True))
    changes = (steps[:-1] - steps[-1]).reshape(len(steps) - 1, -1)
    mix = np.linalg.lstsq(changes.T, -steps[-1].ravel(), rcond=1e-8)[0]
    correction = np.tensordot(mix, reached[:-1] - reached[-1], 1)
    return np.asarray(reached[-1] + correction.clip(-_LONGEST_STEP, _LONGEST_STEP))


def _with_values(data: SmootherData, values: Array) -> SmootherData:
    """Other responses in the same cells, which share the work done on gaps and covariates."""
    other = copy.copy(data)
    other.endog = values
    return other
