"""What the exact solvers share: all that follows from a factor of the cells' covariance Σ."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.linalg.stacks import symmetrized
from pystem.solvers.protocols import Moments, OneStep, Targets
from pystem.solvers.sampling import KnotSample, draw_at_knots
from pystem.solvers.terms import CHUNK, Cells, Reading, Term, slices, wanted

LOG_2PI = float(np.log(2 * np.pi))


class Problem(NamedTuple):
    """The arguments of `Solver.condition`, on the flat list of cells.

    `columns`, (N, 1 + k), holds the residual from `beta` and the terms' means, and then the
    covariates. `noise` is the variance of each cell's further error, and `noise_var` its table.
    """

    cells: Cells
    terms: Sequence[Term]
    columns: Array
    beta: Array
    profile: Array
    noise: Array
    noise_var: Array | None

    @classmethod
    def of(
        cls,
        cells: Cells,
        terms: Sequence[Term],
        values: Array,
        beta: Array,
        profile: Array | None,
        noise_var: Array | None,
    ) -> "Problem":
        """The problem with these tables of values and variances."""
        residual = values[cells.flags] - cells.exog @ beta
        for term in terms:
            residual -= term.mean(term.reading)
        profile = np.zeros(len(beta), bool) if profile is None else profile
        noise_var = None if noise_var is None else np.array(noise_var)
        noise = np.zeros(len(cells)) if noise_var is None else noise_var[cells.flags]
        columns = np.column_stack([residual, cells.exog])
        return cls(cells, terms, columns, beta, profile, noise, noise_var)

    def white_noise(self) -> Array:
        """The variance of all that is independent from cell to cell."""
        white = [term.variances(term.reading) for term in self.terms if term.reading.white]
        return np.asarray(sum(white, self.noise))


class ExactPosterior(ABC):
    """A `Posterior` for which Σ⁻¹ = W' P W, with W a whitening and P a correction to it.

    `whitened` is W times the problem's columns. `gram`, (1 + k, 1 + k), is those columns'
    cross-product under Σ⁻¹, and `logdet` the logarithm of Σ's determinant.
    """

    def __init__(self, problem: Problem, whitened: Array, logdet: float) -> None:
        self._problem, self._cells, self._terms = problem, problem.cells, problem.terms
        projected = self._project(whitened)
        self.gram, self.logdet = whitened.T @ projected, logdet
        shift = invert_flagged(self.gram[1:, 1:], problem.profile) @ self.gram[1:, 0]
        self.beta = problem.beta + shift
        combination = np.append(1.0, -shift)
        self._residual = problem.columns @ combination
        self._projected = np.column_stack([projected @ combination, projected[:, 1:]])
        self.beta_score = whitened[:, 1:].T @ self._projected[:, 0]
        square = whitened @ combination @ self._projected[:, 0]
        self.llf = -0.5 * float(len(whitened) * LOG_2PI + logdet + square)

    @abstractmethod
    def _whiten(self, columns: Array) -> Array:
        """W times columns (N, c), which it may overwrite."""

    @abstractmethod
    def _unwhiten(self, whitened: Array) -> Array:
        """W' times columns (N, c), which it may overwrite."""

    def _project(self, whitened: Array) -> Array:
        """P times columns (N, c)."""
        return whitened

    @abstractmethod
    def _diagonal(self) -> Array:
        """The diagonal of Σ⁻¹."""

    @abstractmethod
    def _score(self, term: Term) -> Array:
        """The score of a term that is not white noise, without the share of its mean."""

    @abstractmethod
    def update(
        self, readings: dict[Term, Reading], times: Array, exog: Array, beta_root: Array
    ) -> tuple[Array, Array]:
        """What the data add to the prior means and variances of a flat list of targets."""

    @abstractmethod
    def one_step(self) -> OneStep:
        """The predictions of each time from those before it."""

    @cached_property
    def solved(self) -> Array:
        """Σ⁻¹ times the residual and the covariates, (N, 1 + k)."""
        return self._unwhiten(self._projected.copy())

    @cached_property
    def weights(self) -> Array:
        return self._cells.table(self.solved[:, 0])

    @cached_property
    def precisions(self) -> Array:
        return self._cells.table(self._diagonal())

    def beta_cov(self, free: Array) -> Array:
        return invert_flagged(self.gram[1:, 1:], free)

    @cached_property
    def score(self) -> Array:
        scores = []
        for term in self._terms:
            if not len(term.knots):
                score = np.zeros(len(term.theta))
            elif (reading := term.reading).white:
                by_cell = (self.weights**2 - self.precisions)[self._cells.flags]
                by_cell *= reading.weight[:, 0] ** 2 / 2
                score = term.chain_cov(np.bincount(reading.knot, by_cell, len(term.knots)))
            else:
                score = self._score(term)
            for position, slope in term.mean_slopes().items():
                score[position] += slope @ self.solved[:, 0]
            scores.append(score)
        return np.concatenate([[], *scores])

    @cached_property
    def information(self) -> Array:
        count = sum(len(term.theta) for term in self._terms)
        slopes, start = np.zeros((count, len(self._cells))), 0
        means: dict[int, Array] = {}
        for term in self._terms:
            for position, product in term.slopes_times(self.solved[:, :1]):
                slopes[start + position] += product[:, 0]
            means |= {start + position: slope for position, slope in term.mean_slopes().items()}
            start += len(term.theta)
        gram = self._gram(np.vstack([slopes, *means.values()]).T)
        information = gram[:count, :count] / 2
        information[np.ix_(list(means), list(means))] += gram[count:, count:]
        return information

    def solve(self, columns: Array) -> Array:
        return self._cells.table(self.solve_flat(columns[self._cells.flags]))

    def solve_flat(self, columns: Array) -> Array:
        """Σ⁻¹ times columns (N, c) over the flat list of cells."""
        return self._unwhiten(self._project(self._whiten(np.array(columns, float, order="C"))))

    def moments(self, targets: Targets, beta_root: Array | None = None) -> Moments:
        shape = len(targets.times), len(targets.points)
        root = np.zeros((len(self.beta), 0)) if beta_root is None else beta_root
        moments = Moments(np.empty(shape), np.empty(shape))
        knots = sum(len(term.knots) for term in self._terms)
        for places in slices(shape[1], CHUNK // max(1, 4 * shape[0], knots // 2)):
            some = targets.take(places)
            readings, times, exog = self._read(some)
            mean, variance = self.update(readings, times, exog, root)
            mean += exog @ self.beta
            for term, reading in readings.items():
                mean += term.mean(reading)
                variance += term.variances(reading)
            moments.mean[:, places] = mean.reshape(shape[0], -1)
            moments.variance[:, places] = np.maximum(variance, 0).reshape(shape[0], -1)
        return moments

    def covariance(self, targets: Targets, beta_root: Array | None = None) -> Array:
        shape = len(targets.times), len(targets.points)
        count = shape[0] * shape[1]
        what = f"The covariance of {count:,} predictions"
        require_memory(4 * count * (count + len(self._cells)), what, "Ask for fewer, or for draws.")
        readings, _, exog = self._read(targets)
        prior, cross = np.zeros((count, count)), np.zeros((len(self._cells), count))
        for term, reading in readings.items():
            prior += term.covariance(reading, reading)
            cross += term.covariance(term.reading, reading)
        if beta_root is not None:
            spread = (exog - cross.T @ self.solved[:, 1:]) @ beta_root
            prior += spread @ spread.T
        return (prior - self._gram(cross)).reshape(shape * 2)

    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        times: Array | None = None,
        beta_root: Array | None = None,
    ) -> KnotSample:
        times = np.arange(len(self._cells.flags)) if times is None else np.asarray(times)
        root = np.zeros((len(self.beta), 0)) if beta_root is None else beta_root
        shifts = root @ rng.standard_normal((root.shape[1], count))

        def weights(draws: slice, simulated: Array) -> Array:
            errors = np.sqrt(self._problem.noise)[:, None] * rng.standard_normal(simulated.shape)
            mean = self._cells.exog @ shifts[:, draws]
            return self.solve_flat(self._residual[:, None] - mean - simulated - errors)

        states = draw_at_knots(self._terms, weights, times, count, rng)
        return KnotSample(states, self.beta + shifts.T, times)

    def _known_cells(self) -> Cells:
        """The cells whose covariates are known."""
        design = self._cells.design
        return Cells(design, design.observed | np.isfinite(design.exog).all(axis=2))

    def _one_step(
        self, known: Cells, mean: Array, variance: Array, errors: Array, scales: Array
    ) -> OneStep:
        """The tables, from the known cells' moments and the observed cells' errors and 1 / sd."""
        variance = known.table(np.maximum(variance, 0), np.nan)
        if self._problem.noise_var is not None:
            variance += np.nan_to_num(self._problem.noise_var)
        llf = self._cells.table(np.log(scales) - (LOG_2PI + errors**2) / 2).sum(axis=1)
        return OneStep(known.table(mean, np.nan), variance, self._cells.table(errors, np.nan), llf)

    def _gram(self, columns: Array) -> Array:
        whitened = self._whiten(np.ascontiguousarray(columns))
        gram = whitened.T @ self._project(whitened)
        return symmetrized(gram)

    def _read(self, targets: Targets) -> tuple[dict[Term, Reading], Array, Array]:
        shape = len(targets.times), len(targets.points)
        terms = wanted(self._terms, targets)
        readings = {term: Reading.of_targets(term.process, targets) for term in terms}
        exog = np.broadcast_to(targets.exog, (*shape, len(self.beta)))
        times = np.broadcast_to(targets.times, shape).ravel()
        return readings, times, exog.reshape(len(times), len(self.beta))


def invert_flagged(gram: Array, flags: Array) -> Array:
    """The inverse of the flagged rows and columns of a cross-product, and 0 in the others."""
    inverse, block = np.zeros_like(gram), np.ix_(flags, flags)
    if np.any(flags):
        if not np.isfinite(gram[block]).all():
            raise np.linalg.LinAlgError("not finite")
        inverse[block] = cho_solve(cho_factor(gram[block]), np.eye(len(gram[block])))
    return inverse


def by_time(times: Array) -> dict[int, Array]:
    """The positions at which each distinct time stands, from the earliest time on."""
    order = np.argsort(times, kind="stable")
    distinct, starts = np.unique(times[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))
