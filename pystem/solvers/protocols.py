"""What a solver is asked, and what its posterior answers.

The model is y = exog β + the sum of the processes, on T times by n points, with gaps. Below, Σ is
the covariance of the observed cells, and r their residual from exog β and the processes' means.
Arrays of cells are (T, n), and 0 in the gaps unless their docstring says otherwise.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pystem._arrays import Array
from pystem.parallel.executors import Executor
from pystem.parts.process import Points, Process
from pystem.solvers.dynamics import Timeline


@dataclass(frozen=True, eq=False)
class Design:
    """All of a problem that stays the same during a fit: T times by n points, and the model.

    Attributes
    ----------
    observed : (T, n) of bool
        The cells with data.
    exog : (T, n, k)
        The covariates. They may be NaN in the other cells.
    distance
        "euclidean" or "great_circle". It says which points are near.
    times
        The increasing times of the rows, in the unit of the processes' steps. They may go on beyond
        row T, for forecasts. By default, and after their end, the rows are one unit apart.
    """

    processes: Sequence[Process]
    points: Points
    observed: Array
    exog: Array
    distance: str = "euclidean"
    times: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        times = self.timeline.at(np.arange(len(self.observed))[:, None])
        object.__setattr__(self, "points", replace(self.points, times=times))

    @cached_property
    def timeline(self) -> Timeline:
        """The time of any row, and the steps between the rows."""
        return Timeline(len(self.observed), self.times)

    def take(self, points: Array) -> "Design":
        """The problem of some of the points."""
        observed, exog = self.observed[:, points], self.exog[:, points]
        return replace(self, points=self.points.take(points), observed=observed, exog=exog)


@dataclass(frozen=True, eq=False)
class Targets:
    """The signal at m places, K times each: the regression and all but measurement error.

    Attributes
    ----------
    points
        Their columns that change in time have K rows.
    times : (K, 1) or (K, m) of int
        Positions on the data's time axis: for all places alike and then increasing, or each
        place's own. Positions from T on are forecasts.
    exog : broadcasts to (K, m, k)
    only
        The names of the processes to include; None for the whole signal.
    """

    points: Points
    times: Array
    exog: Array
    only: tuple[str, ...] | None = None

    def take(self, places: Array | slice) -> "Targets":
        """The targets at some of the places."""
        times = self.times if self.times.shape[1] == 1 else self.times[:, places]
        shared = self.exog.ndim < 2 or self.exog.shape[-2] == 1
        exog = self.exog if shared else self.exog[..., places, :]
        return Targets(self.points.take(places), times, exog, self.only)


class Moments(NamedTuple):
    """The means and variances of `Targets`, each (K, m)."""

    mean: Array
    variance: Array


class OneStep(NamedTuple):
    """Each time's observations, given all earlier times and β.

    `mean` and `variance`, (T, n), are those of an observation in any cell whose covariates are
    known. `standardized`, (T, n), holds the errors after the Cholesky factor of each time's
    covariance, and NaN in gaps. `llf`, (T,), sums to the log-likelihood.
    """

    mean: Array
    variance: Array
    standardized: Array
    llf: Array


class Sample(Protocol):
    """Joint draws of β and of the processes at the data's knots, given the data."""

    def at(
        self, targets: Targets, rng: np.random.Generator, *, joint: bool = True
    ) -> Callable[[slice], Array]:
        """A function from a slice of the draws to their values at the targets, (count, K, m).

        A place's draws are always joint over time. What the data's knots leave open is drawn from
        `rng`: jointly over the places, or without `joint` for each place alone, which is cheaper
        and is enough for a place's own figures. Those draws do not depend on which other places are
        asked for, unless a process is read through a basis or is not Markov.
        """


class Posterior(Protocol):
    """The processes given the data, at one set of parameters. All but `llf` is computed on demand.

    Where a method takes `beta_factor`, (k, j), β is uncertain, with the covariance
    ``beta_factor @ beta_factor.T`` around `beta`; with None it is known.
    """

    @property
    def llf(self) -> float:
        """The log-likelihood, -(N log 2π + log det Σ + r' Σ⁻¹ r) / 2 for N observed cells."""

    @property
    def beta(self) -> Array:
        """β, (k,), with its profiled entries at their generalised least-squares values."""

    @property
    def beta_score(self) -> Array:
        """The derivative of `llf` in β: X' Σ⁻¹ r."""

    def beta_cov(self, free: Array) -> Array:
        """The covariance (k, k) of the estimate of the flagged entries of β; 0 in the others."""

    @property
    def score(self) -> Array:
        """The derivatives of `llf` in theta, at a fixed β."""

    @property
    def information(self) -> Array:
        """The average of the observed and the expected information on theta.

        With v_j = (∂Σ/∂θ_j) Σ⁻¹ r, it is v_i' Σ⁻¹ v_j / 2, plus the usual term for parameters of a
        mean (Gilmour, Thompson and Cullis, "Average information REML").
        """

    @property
    def weights(self) -> Array:
        """Σ⁻¹ r as a table (T, n)."""

    @property
    def precisions(self) -> Array:
        """The diagonal of Σ⁻¹ as a table (T, n).

        Given all the other cells, a cell has the variance ``1 / precisions``, and differs from its
        mean by ``weights / precisions``.
        """

    def solve(self, columns: Array) -> Array:
        """Σ⁻¹ times each of c columns, (T, n, c). What they hold in the gaps is ignored."""

    def one_step(self) -> OneStep:
        """The predictions of each time from those before it."""

    def one_step_covariances(self, times: Array) -> Iterator[Array]:
        """The matrices (n, n) behind `one_step`'s variances at increasing times, in one pass.

        They lack `noise_var`, and are NaN for cells whose covariates are unknown.
        """

    def moments(self, targets: Targets, beta_factor: Array | None = None) -> Moments:
        """The targets' means and variances given the data: kriging, smoothing or forecasts."""

    def covariance(self, targets: Targets, beta_factor: Array | None = None) -> Array:
        """The covariance (K, m, K, m) of a few targets, given the data."""

    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        times: Array | None = None,
        beta_factor: Array | None = None,
    ) -> Sample:
        """`count` joint draws, for targets at these increasing positions (by default all T)."""


class Solver(Protocol):
    """Conditions the processes of one `Design` on Gaussian data.

    Attributes
    ----------
    name
        For summaries.
    exact
        Whether its likelihood is the model's own, and not an approximation.
    """

    name: str
    exact: bool

    def condition(
        self,
        values: Array,
        theta: Array,
        beta: Array,
        *,
        profile: Array | None = None,
        noise_var: Array | None = None,
    ) -> Posterior:
        """The posterior given `values`, (T, n). It raises LinAlgError if Σ is singular.

        `profile` flags the entries of `beta` that are to be estimated. `noise_var`, (T, n), is a
        further independent error of each cell, as pseudo-observations have; it may be 0, or 1e10.
        """


class GaussianSolver(Solver, Protocol):
    """A solver that stands alone, and says how to search for its likelihood's maximum.

    Attributes
    ----------
    executor
        Where its work runs, if that can be shared out. No answer depends on it.
    tolerance
        The gain in its log-likelihood that is not worth a further step.
    """

    executor: Executor
    tolerance: float

    def searching(self, values: Array) -> AbstractContextManager[Sequence["GaussianSolver"]]:
        """A context that gives solvers on which to optimise in turn, for these values (T, n).

        The last has this solver's likelihood. Any before it are cheaper approximations, which bring
        the search near the maximum.
        """
