"""What the exact solvers share: all that follows from a factor of the cells' covariance Σ.

The N observed cells are a flat list, in the order of time. X is their covariates, (N, k), and r
their residual from X β and from the processes' prior means.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import pairwise

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pystem._arrays import Array
from pystem.errors import InputError, require_memory
from pystem.linalg.chunks import CHUNK, slices
from pystem.linalg.stacks import symmetrized
from pystem.parallel.executors import Executor
from pystem.parts.process import positions_in_theta, start_of
from pystem.solvers.derivatives import (
    cov_derivatives_times,
    mean_derivatives,
    through_basis,
    through_cov,
)
from pystem.solvers.observation import ObservationMatrix
from pystem.solvers.protocols import Design, GaussianSolver, Moments, OneStep, Targets
from pystem.solvers.sampling import KnotSample, Prior, draw_at_knots, draw_prior
from pystem.solvers.terms import Cells, Term, wanted

LOG_2PI = float(np.log(2 * np.pi))
# A prediction is its prior less what the data explain, and loses this factor's square in precision.
_MOST_GROWTH = 1e6


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of `Solver.condition`, on the flat list of the N observed cells.

    Attributes
    ----------
    residual : (N,)
        The values less the regression at `beta`. It still holds the terms' prior means.
    noise : (N,)
        The variance of each cell's further error. `noise_var` is its table, if one was given.
    """

    cells: Cells
    terms: Sequence[Term]
    residual: Array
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
        """The problem of these cells, from the tables (T, n) that `Solver.condition` is given."""
        residual = values[cells.flags] - cells.exog @ beta
        profile = np.zeros(len(beta), bool) if profile is None else profile
        noise_var = None if noise_var is None else np.array(noise_var)
        noise = np.zeros(len(cells)) if noise_var is None else noise_var[cells.flags]
        return cls(cells, terms, residual, beta, profile, noise, noise_var)

    @cached_property
    def columns(self) -> Array:
        """The residual less the terms' prior means, and then the covariates: (N, 1 + k)."""
        centred = self.residual - sum(term.mean(term.matrix) for term in self.terms)
        return np.column_stack([centred, self.cells.exog])

    def white_noise(self) -> Array:
        """The variances (N,) of all that is independent from cell to cell."""
        white = [term.variances(term.matrix) for term in self.terms if term.matrix.white]
        return np.asarray(sum(white, self.noise))


class ExactPosterior(ABC):
    """A `Posterior` for which Σ⁻¹ = W' P W, with W a whitening and P a correction to it.

    A subclass supplies the products with W, W' and P. It passes `whitened`, which is W times the
    problem's `columns`, and `logdet`.

    Attributes
    ----------
    gram : (1 + k, 1 + k)
        [r X]' Σ⁻¹ [r X], with r at the problem's β, before any profiling.
    logdet, count
        log det Σ, and N.
    table
        Turns flat values (N, ...) into a table (T, n, ...).
    """

    def __init__(self, problem: Problem, whitened: Array, logdet: float) -> None:
        self._problem, self._cells, self._terms = problem, problem.cells, problem.terms
        self.count, self.table = len(whitened), problem.cells.table
        self._moved: Array | None = None
        projected = self._project(whitened)
        self.gram, self.logdet = whitened.T @ projected, logdet
        shift = invert_flagged(self.gram[1:, 1:], problem.profile) @ self.gram[1:, 0]
        self.beta = problem.beta + shift
        self._combination = combination = np.append(1.0, -shift)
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
        """The diagonal (N,) of Σ⁻¹."""

    @abstractmethod
    def _score(self, term: Term) -> Array:
        """The derivatives of `llf` in a term's theta, through its covariance. It is not white."""

    @abstractmethod
    def update(
        self, matrices: dict[Term, ObservationMatrix], times: Array, exog: Array, beta_factor: Array
    ) -> tuple[Array, Array]:
        """What the data add to the prior means and variances of M targets, each (M,).

        With c a target's covariances with the cells and x its covariates, these are c' Σ⁻¹ r, and
        the variance of (x - X' Σ⁻¹ c)' β less c' Σ⁻¹ c. `matrices` holds the targets' observation
        matrix for each term that they include, `times` their rows, and `exog` is (M, k).
        """

    @abstractmethod
    def one_step(self) -> OneStep:
        """The predictions of each time from those before it."""

    @abstractmethod
    def lasting_covariances(self, known: Cells, times: Array) -> Iterator[Array]:
        """For each of the increasing `times`, a covariance of its `known` cells given the past.

        It is that of the sum of all terms but those that are new at each time.
        """

    def one_step_covariances(self, times: Array) -> Iterator[Array]:
        known = self._known_cells()
        instant = [
            pair for pair in self._read_known(known) if pair[0].process.memory_kind == "instant"
        ]
        for time, cov in zip(times, self.lasting_covariances(known, times), strict=True):
            cells = slice(*known.bounds[time : time + 2])
            for term, own in instant:
                cov += term.covariance(own.take(cells), own.take(cells))
            matrix = np.full(known.flags.shape[1:] * 2, np.nan)
            matrix[np.ix_(known.flags[time], known.flags[time])] = cov
            yield matrix

    @cached_property
    def _residual(self) -> Array:
        """r, (N,): the values less their prior mean at `beta`."""
        return np.asarray(self._problem.columns @ self._combination)

    @cached_property
    def solved(self) -> Array:
        """Σ⁻¹ [r X], (N, 1 + k)."""
        return self._unwhiten(self._projected.copy())

    @cached_property
    def weights(self) -> Array:
        return self.table(self.solved[:, 0])

    @cached_property
    def precisions(self) -> Array:
        return self.table(self._diagonal())

    def beta_cov(self, free: Array) -> Array:
        return invert_flagged(self.gram[1:, 1:], free)

    @cached_property
    def score(self) -> Array:
        processes = self._cells.design.processes
        score = np.zeros(len(start_of(processes)))
        for term, positions in zip(self._terms, positions_in_theta(processes), strict=True):
            if len(term.knots):
                score[positions] += (self._white_score if term.matrix.white else self._score)(term)
        for position, derivative in self._mean_derivatives.items():
            score[position] += derivative @ self.solved[:, 0]
        return score

    def _white_score(self, term: Term) -> Array:
        """The derivatives of `llf` in the theta of a term that is white noise."""
        cells = term.matrix
        knot, basis = cells.knot[:, 0], cells.coefficients[:, 0]
        by_cell = (self.weights**2 - self.precisions)[self._cells.flags]
        by_cell *= cells.weight[:, 0] ** 2 * basis
        score = through_cov(term, np.bincount(knot, by_cell * basis / 2, len(term.knots)))
        if cells.unscaled is not None:
            score += through_basis(term, by_cell * term.cov.values[knot])
        return score

    def score_form(self) -> Array:
        """The score as a quadratic form in β: matrices F, (len(theta), 1 + k, 1 + k).

        At β + δ the score in θ_j is w' F_j w, with w = (1, -δ).
        """
        form = self._derivatives(self.solved)[1] / 2
        for position, derivative in self._mean_derivatives.items():
            form[position, 0] += (half := derivative @ self.solved / 2)
            form[position, :, 0] += half
        form[:, 0, 0] = self.score
        return form

    @cached_property
    def information(self) -> Array:
        gram = symmetrized(self._whitened_derivatives.T @ self._project(self._whitened_derivatives))
        return average_information(gram, len(start_of(self._cells.design.processes)))

    def solved_derivatives(self) -> Array:
        """Σ⁻¹ V, for the columns V, (N, c), that `average_information` describes."""
        return self._unwhiten(np.array(self._project(self._whitened_derivatives)))

    def _derivatives(self, solved: Array) -> tuple[Array, Array]:
        """For columns V, (N, c), and each θ_j: ∂Σ_j times V's first column, and V' ∂Σ_j V."""
        count = len(start_of(self._cells.design.processes))
        first, form = np.zeros((count, len(solved))), np.zeros((count, *solved.shape[1:] * 2))
        for position, product in cov_derivatives_times(self._terms, solved):
            first[position] += product[:, 0]
            form[position] += solved.T @ product
        self._moved = first
        return first, form

    @cached_property
    def _mean_derivatives(self) -> dict[int, Array]:
        return mean_derivatives(self._terms)

    @cached_property
    def _whitened_derivatives(self) -> Array:
        """W V, for the columns V that `average_information` describes."""
        moved = self._derivatives(self.solved[:, :1])[0] if self._moved is None else self._moved
        if means := self._mean_derivatives:
            moved = np.vstack([moved, *(means.get(i, 0 * row) for i, row in enumerate(moved))])
        return self._whiten(moved.T.copy())

    def solve(self, columns: Array) -> Array:
        return self.table(self.solve_flat(columns[self._cells.flags]))

    def solve_flat(self, columns: Array) -> Array:
        """Σ⁻¹ times columns (N, c) over the flat list of cells."""
        return self._unwhiten(self._project(self._whiten(np.array(columns, float, order="C"))))

    def precision_blocks(self, groups: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
        """For each group of g observed cells, its block (g, g) of Σ⁻¹ and its rows of `solved`.

        A group holds increasing positions in the flattened table (T, n).
        """
        observed = np.flatnonzero(self._cells.flags)
        groups = [np.searchsorted(observed, cells) for cells in groups]
        several = self._inverse_blocks([cells for cells in groups if len(cells) > 1])
        diagonal = cache(self._diagonal)
        for cells in groups:
            yield next(several) if len(cells) > 1 else diagonal()[cells, None], self.solved[cells]

    def _inverse_blocks(self, groups: Sequence[Array]) -> Iterator[Array]:
        """The blocks of Σ⁻¹ for groups of positions in the flat list of cells."""
        width = 4 * CHUNK // self.count
        for some in slices(len(groups), width // max(map(len, groups))):
            cells = np.concatenate(groups[some])
            rows = np.empty((len(cells),) * 2)
            for part in slices(len(cells), width):
                units = np.equal.outer(np.arange(self.count), cells[part])
                rows[:, part] = self.solve_flat(units)[cells]
            for start, stop in pairwise(np.cumsum([0, *map(len, groups[some])])):
                yield symmetrized(rows[start:stop, start:stop])

    def moments(self, targets: Targets, beta_factor: Array | None = None) -> Moments:
        shape = len(targets.times), len(targets.points)
        factor = np.zeros((len(self.beta), 0)) if beta_factor is None else beta_factor
        moments = Moments(np.empty(shape), np.empty(shape))
        knots = sum(len(term.knots) for term in self._terms)
        for places in slices(shape[1], CHUNK // max(1, 4 * shape[0], knots // 2)):
            some = targets.take(places)
            matrices, times, exog = self._read(some)
            mean, variance = self.update(matrices, times, exog, factor)
            mean += exog @ self.beta
            for term, matrix in matrices.items():
                mean += term.mean(matrix)
                variance += term.variances(matrix)
            moments.mean[:, places] = mean.reshape(shape[0], -1)
            moments.variance[:, places] = np.maximum(variance, 0).reshape(shape[0], -1)
        return moments

    def covariance(self, targets: Targets, beta_factor: Array | None = None) -> Array:
        shape = len(targets.times), len(targets.points)
        count = shape[0] * shape[1]
        what = f"The covariance of {count:,} predictions"
        require_memory(4 * count * (count + len(self._cells)), what, "Ask for fewer, or for draws.")
        matrices, _, exog = self._read(targets)
        prior, cross = np.zeros((count, count)), np.zeros((len(self._cells), count))
        for term, matrix in matrices.items():
            prior += term.covariance(matrix, matrix)
            cross += term.covariance(term.matrix, matrix)
        if beta_factor is not None:
            spread = (exog - cross.T @ self.solved[:, 1:]) @ beta_factor
            prior += spread @ spread.T
        whitened = self._whiten(cross)
        return symmetrized(prior - whitened.T @ self._project(whitened)).reshape(shape * 2)

    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        times: Array | None = None,
        beta_factor: Array | None = None,
    ) -> KnotSample:
        factor = np.zeros((len(self.beta), 0)) if beta_factor is None else beta_factor
        shifts = factor @ rng.standard_normal((factor.shape[1], count))
        prior = partial(draw_prior, rng=rng)
        return self.draw(shifts, times, prior, lambda size: rng.standard_normal((self.count, size)))

    def draw(
        self, shifts: Array, times: Array | None, prior: Prior, normals: Callable[[int], Array]
    ) -> KnotSample:
        """Joint draws of the states at the data's knots and at `times`, from given randomness.

        Each column of `shifts`, (k, count), is one draw's error of β. `prior` draws a term's states
        from its prior, and ``normals(c)`` gives standard normals (N, c) for the cells' `noise`.
        """
        times = np.arange(len(self._cells.flags)) if times is None else np.asarray(times)
        _require_bounded(self._terms)

        def weights(draws: slice, simulated: Array) -> Array:
            residual = self._residual[:, None] - self._cells.exog @ shifts[:, draws] - simulated
            if (noise := self._problem.noise).any():
                residual -= np.sqrt(noise)[:, None] * normals(residual.shape[1])
            return self.solve_flat(residual)

        states = draw_at_knots(self._terms, weights, times, shifts.shape[1], prior)
        return KnotSample(states, self.beta + shifts.T, times)

    def _known_cells(self) -> Cells:
        """The cells that are observed, or whose covariates are all known."""
        design = self._cells.design
        return Cells(design, design.observed | np.isfinite(design.exog).all(axis=2))

    def _read_known(self, known: Cells) -> list[tuple[Term, ObservationMatrix]]:
        """Each term, with the observation matrix of the known cells."""
        pairs = zip(self._terms, known.matrices, strict=True)
        return [(term, matrix.at(term.theta)) for term, matrix in pairs]

    def _one_step(
        self, known: Cells, mean: Array, variance: Array, errors: Array, scales: Array
    ) -> OneStep:
        """`OneStep`'s tables, from flat arrays.

        `mean` and `variance` are those of the `known` cells. `errors` holds the observed cells'
        standardized errors, and `scales` the reciprocals of their standard deviations.
        """
        variance = known.table(np.maximum(variance, 0), np.nan)
        if self._problem.noise_var is not None:
            variance += np.nan_to_num(self._problem.noise_var)
        llf = self.table(np.log(scales) - (LOG_2PI + errors**2) / 2).sum(axis=1)
        return OneStep(known.table(mean, np.nan), variance, self.table(errors, np.nan), llf)

    def _read(self, targets: Targets) -> tuple[dict[Term, ObservationMatrix], Array, Array]:
        """The M targets as a flat list: observation matrices, times (M,), covariates (M, k)."""
        shape = len(targets.times), len(targets.points)
        terms = wanted(self._terms, targets)
        _require_bounded(self._terms)
        matrices = {term: term.matrix_of(targets) for term in terms}
        exog = np.broadcast_to(targets.exog, (*shape, len(self.beta)))
        times = np.broadcast_to(targets.times, shape).ravel()
        return matrices, times, exog.reshape(len(times), len(self.beta))


class ExactSolver(ABC):
    """A `GaussianSolver` whose posteriors are exact."""

    name: str
    exact, executor, tolerance = True, Executor(), 1e-4

    def __init__(self, design: Design) -> None:
        self._cells = Cells(design, design.observed)

    def condition(
        self,
        values: Array,
        theta: Array,
        beta: Array,
        *,
        profile: Array | None = None,
        noise_var: Array | None = None,
    ) -> ExactPosterior:
        terms = self._terms(theta)
        return self._solve(Problem.of(self._cells, terms, values, beta, profile, noise_var))

    def searching(self, values: Array) -> AbstractContextManager[Sequence[GaussianSolver]]:
        return nullcontext([self])

    def _terms(self, theta: Array) -> list[Term]:
        return self._cells.terms(theta)

    @abstractmethod
    def _solve(self, problem: Problem) -> ExactPosterior: ...


def _require_bounded(terms: Sequence[Term]) -> None:
    """Refuse to predict with a transition so explosive that rounding would swamp the answer."""
    for term in terms:
        if term.moves and term.matrix.weight.any():
            radii = np.abs(np.linalg.eigvals(term.chain.transitions)).max(axis=1)
            if np.log(np.maximum(radii, 1))[term.chain.step].sum() > np.log(_MOST_GROWTH):
                raise InputError(
                    f"The part {term.process.name!r} grows by a factor of {radii.max():.4g} at "
                    "each step, which over these data is too explosive for accurate predictions. "
                    "Hold its transition nearer to 1, or use StemModel."
                )


def average_information(gram: Array, count: int) -> Array:
    """The average information (count, count) on theta, from ``gram`` = V' Σ⁻¹ V.

    V has the column (∂Σ/∂θ_j) Σ⁻¹ r for each parameter. If any parameter moves the prior mean μ, a
    column ∂μ/∂θ_j for each parameter follows.
    """
    return np.asarray(gram[:count, :count] / 2 + (gram[count:, count:] if len(gram) > count else 0))


def invert_flagged(gram: Array, flags: Array) -> Array:
    """The inverse of the flagged rows and columns of a cross-product, and 0 in the others."""
    inverse, block = np.zeros_like(gram), np.ix_(flags, flags)
    if np.any(flags):
        if not np.isfinite(gram[block]).all():
            raise np.linalg.LinAlgError("not finite")
        inverse[block] = cho_solve(cho_factor(gram[block]), np.eye(len(gram[block])))
    return inverse


def positions_of(numbers: Array) -> dict[int, Array]:
    """The positions at which each distinct number stands, from the lowest number on."""
    order = np.argsort(numbers, kind="stable")
    distinct, starts = np.unique(numbers[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))
