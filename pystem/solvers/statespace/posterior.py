"""The E-step: a state-space form conditioned on data, with its likelihood and exact derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import product, sandwich, transform
from pystem.parameters.layout import FreeMeans, MeanFactor
from pystem.solvers.statespace.noise import Precision
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.smoother import Smoother, StateMeans
from pystem.solvers.statespace.system import StateSpace, during

_LOG_2PI = float(np.log(2 * np.pi))
# A combination of initial means with less than this share of its information left is not estimable.
_ESTIMABLE = 1e-10
# From a β that misfits by this much per cell, the likelihood is a difference of huge numbers.
_FAR_OFF = 1e4
# The data's squares in units of the noise, per cell. Above this, as when the noise nears 0, taking
# away those that the state explains cancels too many digits.
_CANCELLING = 1e4


@dataclass(frozen=True)
class StatePosterior:
    """What the data say about the state. Build one with `condition`.

    Attributes
    ----------
    means : StateMeans
        Each (T + 1, p), with time 0 first.
    weights : (T, n)
        R⁻¹ times the smoothed errors, which is also Var(z)⁻¹ (z - E z); 0 in the gaps.
    mean_cov_factor : MeanFactor
        The uncertainty of the means that `condition` estimated.
    """

    system: StateSpace
    data: SmootherData
    precision: Precision
    smoother: Smoother
    means: StateMeans
    weights: Array
    llf: float
    mean_cov_factor: MeanFactor

    def smooth(self, columns: Array, initial_means: Array) -> tuple[StateMeans, Array]:
        """Pass other series through the same smoother.

        `columns`, (c, T, n), hold 0 in the gaps, and start from `initial_means`, (p, c). Returns
        their state means, (T + 1, p, c), and R⁻¹ times the columns.
        """
        solved = self.precision.solve(columns)
        return self.smoother.run(_evidence(solved, self.system.design), initial_means), solved

    @cached_property
    def llf_by_time(self) -> Array:
        """The log-density of each time's data given the earlier ones, (T,)."""
        errors = _residuals(self.system, self.data, self.means.predicted[1:])
        solved = self.precision.solve(errors[None])
        evidence = _evidence(solved, self.system.design)
        explained = product(evidence.mT, product(self.smoother.filtered_cov[1:], evidence))
        squares = (errors * solved[0]).sum(axis=1) - explained[:, 0, 0]
        logdets = self.precision.logdets + self.smoother.logdets[1:]
        result: Array = -(self.data.gaps.counts * _LOG_2PI + logdets + squares) / 2
        return result

    @cached_property
    def noise_gradient(self) -> Array:
        """d llf / d R, in the shape that the noise states."""
        return self.precision.gradient(self.weights, self.smoother)

    @cached_property
    def state_gradients(self) -> dict[str, Array]:
        """d llf / d each field of the system but design and noise, summed over time.

        Entries of a symmetric matrix count as separate variables.
        """
        products, totals = self.score_products(), self.smoother.totals
        return {
            "beta": np.tensordot(self.weights, self.data.exog),
            "transition": products[0] - totals.score_state_cov,
            "state_cov": (products[1] - totals.score_cov) / 2,
            "initial_mean": self.means.scores[0],
            "initial_cov": (products[2] - totals.initial_score_cov) / 2,
        }

    def score_products(self) -> Array:
        """The terms of `state_gradients` that depend on the data."""
        return self.means.products()

    def state_moments(self, given: str) -> tuple[Array, Array]:
        """Means (T, p) and covariances (T, p, p): "filtered", "smoothed", or T + 1 "predicted"."""
        means, covs = getattr(self.means, given)[1:], getattr(self.smoother, f"{given}_cov")[1:]
        if given != "predicted":
            return means, covs
        transition, (mean, cov) = self.smoother.transition[-1], self.last_state
        cov = sandwich(transition, cov) + during(self.system.state_cov, -1)
        return np.vstack([means, transition @ mean]), np.concatenate([covs, cov[None]])

    @property
    def last_state(self) -> tuple[Array, Array]:
        """The mean and covariance of the state at the last time."""
        return self.means.filtered[-1], self.smoother.at("filtered_cov", -1)

    def with_beta_step(self, free: Array) -> "StatePosterior":
        """The plain EM update of β, with the state's distribution left as it is."""
        regressors = self.data.regressors(free)
        solved = self.precision.solve(regressors.columns)
        gram = np.tensordot(regressors.columns, solved, axes=([1, 2], [1, 2]))
        step = np.linalg.solve(gram, np.tensordot(regressors.columns, self.weights))
        system = replace(self.system, beta=self.system.beta + regressors.to_beta @ step)
        return replace(self, system=system, weights=self.weights - np.tensordot(step, solved, 1))


def condition(
    system: StateSpace, data: SmootherData, free: FreeMeans | None = None, first_pass: bool = True
) -> StatePosterior:
    """Smooth the data. Raises LinAlgError if the noise is not positive definite.

    The means flagged in `free` move to their exact maximum, by generalised least squares: their
    columns go through the smoother beside the residuals. Where the initial mean is not
    identified, it is the shortest of the equally likely ones.
    """
    order = system.order
    if free is None:
        free = FreeMeans(np.zeros(len(system.beta), bool), np.zeros(order, bool))
    regressors = data.regressors(free.beta)
    slopes = len(regressors.columns)
    to_initial = np.eye(order)[:, free.initial_mean]
    held_initial = np.where(free.initial_mean, 0.0, system.initial_mean)

    precision = system.noise.precision(data.gaps, system.design)
    smoother = system.smoother(precision)
    # The residuals at other means are column 0 minus a combination of the other columns.
    columns = np.concatenate([_residuals(system, data)[None], regressors.columns])
    solved = precision.solve(columns)
    starts = np.hstack([held_initial[:, None], np.zeros((order, slopes)), -to_initial])
    evidence = np.zeros((len(data.endog), *starts.shape))
    evidence[:, :, : len(columns)] = _evidence(solved, system.design)
    means = smoother.run(evidence, starts)

    width = starts.shape[1]
    gram = -evidence.reshape(-1, width).T @ means.smoothed[1:].reshape(-1, width)
    gram -= starts.T @ means.scores[0]
    raw = _rows(columns) @ _rows(solved).T
    gram[: len(columns), : len(columns)] += raw
    root = _inverse_root(gram[1:, 1:], slopes)
    explained = root.T @ gram[1:, 0]
    step = root @ explained

    system = replace(
        system,
        beta=system.beta + regressors.to_beta @ step[:slopes],
        initial_mean=held_initial + to_initial @ step[slopes:],
    )
    if explained[:slopes] @ explained[:slopes] > _FAR_OFF * data.count and first_pass:
        return condition(system, data, free, first_pass=False)
    mixture = np.concatenate([[1.0], -step])
    means = means.combined(mixture)
    squares, cancelling = gram[0, 0] - explained @ explained, raw[0, 0] > _CANCELLING * data.count
    if not cancelling and (weighted := precision.weighted_design) is not None:
        weights = (mixture[: len(solved)] @ _rows(solved)).reshape(data.endog.shape)
        weights -= transform(weighted.mT, means.smoothed[1:])
    else:
        errors = _residuals(system, data, means.smoothed[1:])
        weights = precision.solve(errors[None])[0]
    if cancelling:
        squares = np.vdot(errors, weights) + _shock_squares(system, means.scores)
    logdet = precision.logdets.sum() + smoother.logdets.sum()
    llf = -(data.count * _LOG_2PI + logdet + squares) / 2
    factor = MeanFactor(regressors.to_beta @ root[:slopes], to_initial @ root[slopes:])
    return StatePosterior(system, data, precision, smoother, means, weights, float(llf), factor)


def _shock_squares(system: StateSpace, scores: Array) -> float:
    """The sum of η'Σ_η⁻¹η over the smoothed shocks, with the start's. No term is negative."""
    start = scores[0] @ system.initial_cov @ scores[0]
    return float(start + np.vdot(scores[1:], transform(system.state_cov, scores[1:])))


def _rows(columns: Array) -> Array:
    return columns.reshape(len(columns), -1)


def _residuals(system: StateSpace, data: SmootherData, states: Array | None = None) -> Array:
    residuals = data.endog - system.offset
    if len(system.beta):
        residuals -= data.regression(system.beta)
    if states is not None:
        residuals -= transform(system.design, states)
    return residuals if data.gaps.complete else np.where(data.gaps.observed, residuals, 0.0)


def _evidence(solved: Array, design: Array) -> Array:
    """H'R⁻¹z, (T, p, c), from R⁻¹z, (c, T, n)."""
    return transform(design.mT, solved).transpose(1, 2, 0)


def _inverse_root(gram: Array, slopes: int) -> Array:
    """B with B B' = gram⁻¹, without the directions of the initial mean that no data reach."""
    head, tail = slice(0, slopes), slice(slopes, None)
    slope_root = np.linalg.inv(np.linalg.cholesky(gram[head, head])).T
    overlap = slope_root.T @ gram[head, tail]
    scale = np.sqrt(np.abs(gram.diagonal()[tail]))
    scale[scale == 0] = 1.0
    remaining = (gram[tail, tail] - overlap.T @ overlap) / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(remaining)
    vectors /= scale[:, None]
    estimable = values > _ESTIMABLE
    initial_root = vectors[:, estimable] / np.sqrt(values[estimable])
    if not estimable.all():
        unseen = np.linalg.qr(vectors[:, ~estimable])[0]
        initial_root -= unseen @ (unseen.T @ initial_root)
    root = np.zeros((len(gram), slopes + initial_root.shape[1]))
    root[head, head] = slope_root
    root[head, tail] = -slope_root @ overlap @ initial_root
    root[tail, tail] = initial_root
    return root
