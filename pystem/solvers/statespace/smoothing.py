"""One pass of the Kalman smoother over a `StateSpace`: the likelihood, its derivatives, the states.

There are T times, n sites and a state of length p. Σ is the covariance of all the observed cells,
and R_t that of one time's errors. Tables of cells, (T, n), hold 0 in the gaps.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import product, sandwich, time_chunks, transform
from pystem.parameters.layout import FreeMeans, MeanFactor
from pystem.solvers.statespace.noise import Noise, Precision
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


class StateGradients(NamedTuple):
    """The log-likelihood's derivatives in the `StateSpace` fields of these names.

    Each is (p, p), but for `initial_mean`, (p,). They are summed over time, and the entries of a
    symmetric matrix count as separate variables.
    """

    transition: Array
    state_cov: Array
    initial_mean: Array
    initial_cov: Array


@dataclass(frozen=True)
class Smoothing:
    """The state's distribution given the data, which is EM's E-step. `smooth` returns it.

    Attributes
    ----------
    precision, smoother
        The inverse of each R_t, and the state's covariances. Neither depends on the data's values.
    means
        The state's means, each (T + 1, p), with time 0 first.
    weights : (T, n)
        Σ⁻¹ times the data less their mean, which is also R_t⁻¹ times the smoothed errors.
    llf
        The log-likelihood.
    mean_cov_factor
        B, with B B' the covariance of the entries of β and the initial mean that were estimated.
    linear_part
        See `linear_in`.
    """

    system: StateSpace
    data: SmootherData
    precision: Precision
    smoother: Smoother
    means: StateMeans
    weights: Array
    llf: float
    mean_cov_factor: MeanFactor
    linear_part: tuple[StateMeans, Array] | None = None

    def run(self, columns: Array, initial_means: Array | None = None) -> tuple[StateMeans, Array]:
        """The `means`, (T + 1, p, c), and `weights`, (c, T, n), for c other tables of data.

        `columns`, (c, T, n), hold those data less their regression, with 0 in the gaps. Their
        states start from `initial_means`, (p, c), which are 0 by default.
        """
        design, solved = self.system.design, self.precision.solve(columns)
        starts = np.zeros((self.system.order, len(columns)))
        means = self.smoother.run(
            _evidence(solved, design), starts if initial_means is None else initial_means
        )
        if (weighted := self.precision.weighted_design) is not None:
            return means, solved - product(means.smoothed[1:].mT, weighted).swapaxes(0, 1)
        errors = columns - transform(design, means.smoothed[1:].transpose(2, 0, 1))
        return means, self.precision.solve(errors * self.data.gaps.indicator)

    def effects(self, factor: Array) -> tuple[StateMeans, Array]:
        """How much `means` and `weights` fall as the estimated means move along each of f columns.

        `factor` has a row for each entry of β, and may have p more for the initial mean. The
        results are (T + 1, p, f) and (f, T, n).
        """
        for_beta, for_start = np.split(factor, [len(self.system.beta)])
        columns = np.ascontiguousarray(np.moveaxis(self.data.exog @ for_beta, -1, 0))
        return self.run(columns, -for_start if len(for_start) else None)

    def with_estimated_means(self, free: FreeMeans) -> "Smoothing":
        """The same pass, with the flagged means at their generalised least-squares values."""
        return _with_means(self.system, self.data, self.precision, self.smoother, free)

    def with_endog(self, values: Array) -> "Smoothing":
        """The pass over other `values`, (T, n), in the same cells."""
        return _with_means(self.system, self.data.with_endog(values), self.precision, self.smoother)

    def with_beta_step(self, free: Array) -> "Smoothing":
        """The same states, with the flagged entries of β after one step of plain EM."""
        regressors = self.data.regressors(free)
        solved = self.precision.solve(regressors.columns)
        gram = np.tensordot(regressors.columns, solved, axes=([1, 2], [1, 2]))
        step = np.linalg.solve(gram, np.tensordot(regressors.columns, self.weights))
        system = replace(self.system, beta=self.system.beta + regressors.to_beta @ step)
        return replace(self, system=system, weights=self.weights - np.tensordot(step, solved, 1))

    def linear_in(self, series: Array) -> "Smoothing":
        """The same pass, whose gradients lack their term in the square of a `series`, (T, n).

        The series is a part of the data. The gradients are then those at the data without it, plus
        their first-order change as it is added.
        """
        means, weights = self.run(series[None])
        return replace(self, linear_part=(means.combined(np.ones(1)), weights[0]))

    @cached_property
    def llf_by_time(self) -> Array:
        """The log-density of each time's data given the earlier ones, (T,)."""
        errors = _residuals(self.system, self.data, self.means.predicted[1:])
        solved = self.precision.solve(errors[None])
        evidence = _evidence(solved, self.system.design)
        explained = product(evidence.mT, product(self.smoother.filtered_cov[1:], evidence))
        squares = (errors * solved[0]).sum(axis=1) - explained[:, 0, 0]
        logdets = self.precision.logdets + self.smoother.logdets[1:]
        return np.asarray(-(self.data.gaps.counts * _LOG_2PI + logdets + squares) / 2)

    @cached_property
    def noise_gradient(self) -> Array:
        """The log-likelihood's derivative in R, in the shape that the system's `noise` states."""
        gradient = self.precision.gradient(self.weights, self.smoother)
        return gradient if self.linear_part is None else gradient - self.linear_part[1] ** 2 / 2

    @cached_property
    def state_gradients(self) -> StateGradients:
        """The log-likelihood's derivatives in the state's matrices (Koopman and Shephard)."""
        products, totals = self.means.products(), self.smoother.totals
        if self.linear_part is not None:
            products -= self.linear_part[0].products()
        return StateGradients(
            transition=products[0] - totals.score_state_cov,
            state_cov=(products[1] - totals.score_cov) / 2,
            initial_mean=self.means.scores[0],
            initial_cov=(products[2] - totals.initial_score_cov) / 2,
        )

    def forecast_covariances(self, rows: slice) -> Array:
        """The covariances, (rows, n, n), of each time's observations given the earlier ones."""
        states = self.smoother.during("predicted_cov", slice(rows.start + 1, rows.stop + 1))
        covs = sandwich(during(self.system.design, rows), states)
        return np.asarray(covs + self.system.noise.during(rows).matrices())

    def summed_forecast_covariances(self, used: Array) -> Array:
        """Those summed over time, (n, n), for the pairs of cells that are 1 in `used`, (T, n).

        One product serves many times, and no (n, n) matrix is formed for each.
        """
        system, sites, order = self.system, used.shape[1], self.system.order
        if system.noise.independent:
            total = np.diag((used * system.noise.variances).sum(axis=0))
        elif (noise := system.noise.matrices()).ndim == 2:
            total = noise * (used.T @ used)
        else:
            total = np.einsum("ti,tij,tj->ij", used, noise, used)
        states_are_sites = order >= sites and np.array_equal(system.design, np.eye(sites, order))
        for rows in time_chunks(len(used), max(sites, order) * order):
            covs = self.smoother.during("predicted_cov", slice(rows.start + 1, rows.stop + 1))
            if states_are_sites:
                total += np.einsum("ti,tij,tj->ij", used[rows], covs[:, :sites, :sites], used[rows])
            else:
                design = during(system.design, rows).mT * used[rows, None]
                total += design.reshape(-1, sites).T @ (covs @ design).reshape(-1, sites)
        return np.asarray(total)

    def state_moments(self, given: str) -> tuple[Array, Array]:
        """The state's means (T, p) and covariances (T, p, p), "filtered" or "smoothed".

        For "predicted" there are T + 1, of which the last lies one step after the data.
        """
        means, covs = getattr(self.means, given)[1:], getattr(self.smoother, f"{given}_cov")[1:]
        if given != "predicted":
            return means, covs
        transition, (mean, cov) = self.smoother.transition[-1], self.last_state
        cov = sandwich(transition, cov) + during(self.system.state_cov, -1)
        return np.vstack([means, transition @ mean]), np.concatenate([covs, cov[None]])

    @property
    def last_state(self) -> tuple[Array, Array]:
        """The mean, (p,), and covariance, (p, p), of the state at the last time."""
        return self.means.filtered[-1], self.smoother.at("filtered_cov", -1)


def smooth(
    system: StateSpace,
    data: SmootherData,
    free: FreeMeans | None = None,
    noise: Noise | None = None,
) -> Smoothing:
    """The state given the data; LinAlgError if the errors' covariance is not positive definite.

    The entries of β and of the initial mean that `free` flags move to their exact maximum, by
    generalised least squares. Where the initial mean is not identified, it is the shortest of the
    equally likely ones. With `noise`, the data have these errors in place of the system's own, as
    pseudo-observations do.
    """
    precision = (noise or system.noise).precision(data.gaps, system.design)
    return _with_means(system, data, precision, system.smoother(precision), free)


def _with_means(
    system: StateSpace,
    data: SmootherData,
    precision: Precision,
    smoother: Smoother,
    free: FreeMeans | None = None,
    first_pass: bool = True,
) -> Smoothing:
    """The columns of the `free` means go through the smoother beside the residuals."""
    if free is None:
        free = FreeMeans(np.zeros(len(system.beta), bool), np.zeros(system.order, bool))
    regressors = data.regressors(free.beta)
    count = len(regressors.columns)
    to_initial = np.eye(system.order)[:, free.initial_mean]
    held_initial = np.where(free.initial_mean, 0.0, system.initial_mean)

    # The residuals at other means are column 0 minus a combination of the other columns.
    columns = np.concatenate([_residuals(system, data)[None], regressors.columns])
    solved = precision.solve(columns)
    starts = np.hstack([held_initial[:, None], np.zeros((system.order, count)), -to_initial])
    evidence = np.zeros((len(data.endog), *starts.shape))
    evidence[:, :, : len(columns)] = _evidence(solved, system.design)
    means = smoother.run(evidence, starts)

    width = starts.shape[1]
    gram = -evidence.reshape(-1, width).T @ means.smoothed[1:].reshape(-1, width)
    gram -= starts.T @ means.scores[0]
    raw = _rows(columns) @ _rows(solved).T
    gram[: len(columns), : len(columns)] += raw
    factor = _inverse_factor(gram[1:, 1:], count)
    explained = factor.T @ gram[1:, 0]
    step = factor @ explained

    system = replace(
        system,
        beta=system.beta + regressors.to_beta @ step[:count],
        initial_mean=held_initial + to_initial @ step[count:],
    )
    if explained[:count] @ explained[:count] > _FAR_OFF * data.count and first_pass:
        return _with_means(system, data, precision, smoother, free, first_pass=False)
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
    llf = -float(data.count * _LOG_2PI + logdet + squares) / 2
    factors = MeanFactor(regressors.to_beta @ factor[:count], to_initial @ factor[count:])
    return Smoothing(system, data, precision, smoother, means, weights, llf, factors)


def _shock_squares(system: StateSpace, scores: Array) -> float:
    """The sum of η'Σ_η⁻¹η over the smoothed shocks, with the start's. No term is negative."""
    start = scores[0] @ system.initial_cov @ scores[0]
    return float(start + np.vdot(scores[1:], transform(system.state_cov, scores[1:])))


def _rows(columns: Array) -> Array:
    return columns.reshape(len(columns), -1)


def _residuals(system: StateSpace, data: SmootherData, states: Array | None = None) -> Array:
    """The data less their offset and regression, and less H times any `states`: (T, n)."""
    residuals = data.endog - system.offset
    if len(system.beta):
        residuals -= data.regression(system.beta)
    if states is not None:
        residuals -= transform(system.design, states)
    return residuals if data.gaps.complete else np.where(data.gaps.observed, residuals, 0.0)


def _evidence(solved: Array, design: Array) -> Array:
    """H'R⁻¹z, (T, p, c), from R⁻¹z, (c, T, n)."""
    return transform(design.mT, solved).transpose(1, 2, 0)


def _inverse_factor(gram: Array, count: int) -> Array:
    """B with B B' = gram⁻¹, whose first `count` rows are for β and the rest for the initial mean.

    The directions of the initial mean that no data reach are left out.
    """
    head, tail = slice(0, count), slice(count, None)
    for_beta = np.linalg.inv(np.linalg.cholesky(gram[head, head])).T
    overlap = for_beta.T @ gram[head, tail]
    scale = np.sqrt(np.abs(gram.diagonal()[tail]))
    scale[scale == 0] = 1.0
    remaining = (gram[tail, tail] - overlap.T @ overlap) / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(remaining)
    vectors /= scale[:, None]
    estimable = values > _ESTIMABLE
    for_initial = vectors[:, estimable] / np.sqrt(values[estimable])
    if not estimable.all():
        unseen = np.linalg.qr(vectors[:, ~estimable])[0]
        for_initial -= unseen @ (unseen.T @ for_initial)
    factor = np.zeros((len(gram), count + for_initial.shape[1]))
    factor[head, head] = for_beta
    factor[head, tail] = -for_beta @ overlap @ for_initial
    factor[tail, tail] = for_initial
    return factor
