"""A fit's moments and draws of unobserved values, for every model. There are T times and n sites.

A model's `GridReader` puts a grid of places and times as a `Question` to the posterior. The
`Predictor` gets the answer, and adds the measurement errors that no data tell of.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.data.known import Unknown
from pystem.data.requests import ChunkSize, Grid
from pystem.errors import NotApplicableError
from pystem.parts.process import Knots, Points, Process
from pystem.solvers.protocols import Posterior, Sample, Targets
from pystem.solvers.remainders import Remainder

Grids = Grid | Mapping[int, Grid]
"""A grid; or those of several responses at the same places and times, by the responses' numbers."""


class Question(NamedTuple):
    """Values at K times and m places: `gain` times the sum of `targets`, `offset` and `errors`.

    Attributes
    ----------
    offset, gain
        Known, and each broadcasts to (K, m).
    errors
        Processes without memory, each with its parameters, whose values here are new.
    shared : broadcasts to (K, m)
        Flags the gaps in which another response was measured at the same site and time. If the
        responses' errors are correlated, those cells' errors are partly known.
    """

    targets: Targets
    offset: Array = np.zeros(())
    gain: Array = np.ones(())
    errors: Sequence[tuple[Process, Array]] = ()
    shared: Array = np.zeros((), bool)

    def scaled(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The values' means and variances, (K, m), from those of the targets."""
        for pair in self.errors:
            variance = variance + error_variance(*pair, self.targets.points)
        if self.offset.any():
            mean = mean + self.offset
        return (
            (self.gain * mean, self.gain**2 * variance)
            if (self.gain != 1).any()
            else (mean, variance)
        )

    @property
    def linked(self) -> tuple[str, ...]:
        """The names of the errors that are correlated between the responses."""
        return tuple(process.name for process, _ in self.errors if not process.diagonal)


class GridReader(ABC):
    """What a `Predictor` needs to know of one fit. The last four methods have a default.

    `kind` is "signal", or "observation" to add the measurement error of Gaussian data. `rows` are
    some of the fit's times.

    Attributes
    ----------
    hidden
        The number of the posterior's times that come before the fit's own.
    """

    hidden = 0

    @property
    @abstractmethod
    def posterior(self) -> Posterior:
        """The model given all its data."""

    @property
    @abstractmethod
    def beta_factor(self) -> Array:
        """B, with B B' the covariance of the posterior's estimated means."""

    @property
    @abstractmethod
    def chunk_size(self) -> ChunkSize:
        """The most new places, and cells, that one question should hold."""

    @abstractmethod
    def ask(self, grids: Grids, kind: str) -> Question:
        """The values on a grid. Those of several responses lie side by side."""

    @abstractmethod
    def site_questions(
        self, rows: slice, given: str, signal_only: bool
    ) -> Iterator[tuple[Posterior, Question]]:
        """For `Predictor.at_sites`: runs of times in turn, each with the posterior to ask."""

    @abstractmethod
    def one_step_covariances(self, rows: slice) -> Array | None:
        """The sites' covariances given the earlier times, (rows, n, n), if a filter has them."""

    @abstractmethod
    def summed_covariances(self, used: Array) -> Array:
        """The one-step covariances summed over the cells that are 1 in `used`, (T, n): (n, n)."""

    def one_step_moments(self, rows: slice) -> tuple[Array, Array] | None:
        """The sites' means and variances given the earlier times, if a filter has them."""
        return None

    def standardized_errors(self) -> Array | None:
        """Gaussian one-step errors, decorrelated, (T, n), if the filter has found them already."""
        return None

    def unknown_inputs(self, kind: str) -> list[Unknown]:
        """The parts' columns that cells of the sites lack. The answers there have no meaning."""
        return []

    def components(self, grid: Grid) -> dict[str, tuple[Array, Array]]:
        """The means and variances, (K, m), of the regression and of each part, by name."""
        raise NotApplicableError("Only a SpaceTimeModel has components.")


@dataclass(frozen=True)
class Predictor:
    """A fit's answers about unobserved values, on the scale on which the model is linear.

    A grid's times lie within the fit's own: a forecast comes from a fit with blank times added.
    Where a cell has several linear predictors, each answer has the further axes `cell_shape`.
    """

    reader: GridReader

    cell_shape: ClassVar[tuple[int, ...]] = ()

    @property
    def chunk_size(self) -> ChunkSize:
        """The most new places, and cells, that `moments` should be given at once."""
        return self.reader.chunk_size

    def moments(self, grid: Grid, kind: str) -> tuple[Array, Array]:
        """Means and variances given all the data, (times, places), with the error of the means."""
        mean, variance = self.answer(self.reader.ask(grid, kind))
        return mean, np.where(np.isnan(mean), np.nan, variance) if grid.places is None else variance

    def answer(self, asked: Question) -> tuple[Array, Array]:
        """`moments` for any question."""
        posterior, factor = self.reader.posterior, self.reader.beta_factor
        mean, variance = asked.scaled(*posterior.moments(asked.targets, factor))
        if asked.shared.any():
            targets = replace(asked.targets, only=(*(asked.targets.only or ()), *asked.linked))
            rest = asked._replace(errors=[pair for pair in asked.errors if pair[0].diagonal])
            given = rest.scaled(*posterior.moments(targets, factor))
            mean, variance = np.where(asked.shared, given, (mean, variance))
        return mean, variance

    def sample(self, times: Array, count: int, rng: np.random.Generator) -> "Draws":
        """`count` draws that have those moments, for grids with these ascending times."""
        reader = self.reader
        times, factor = times + reader.hidden, reader.beta_factor
        return Draws(reader.posterior.sample(count, rng, times=times, beta_factor=factor), reader)

    def at_sites(self, rows: slice, given: str, signal_only: bool) -> tuple[Array, Array]:
        """Means and variances of the sites' observations, (rows, n), with all parameters known.

        They are `given` the data before each time ("predicted"), up to it ("filtered") or all
        ("smoothed"). With a family they are the linear predictor's, nugget included.
        `signal_only` leaves out the regression and all that has no memory.
        """
        one_step = given == "predicted" and not signal_only
        if one_step and (ready := self.reader.one_step_moments(rows)) is not None:
            return ready
        questions = self.reader.site_questions(rows, given, signal_only)
        found = [asked.scaled(*posterior.moments(asked.targets)) for posterior, asked in questions]
        mean, variance = np.concatenate(found, axis=1)
        return mean, variance

    def site_covariances(self, rows: slice, given: str, signal_only: bool) -> Array:
        """The covariance matrices that go with `at_sites`, (rows, n, n)."""
        one_step = given == "predicted" and not signal_only
        if one_step and (ready := self.reader.one_step_covariances(rows)) is not None:
            return ready
        matrices = []
        for posterior, asked in self.reader.site_questions(rows, given, signal_only):
            targets = asked.targets
            for row in range(len(targets.times)):
                points, now = targets.points.during([row]), slice(row, row + 1)
                one = replace(
                    targets, points=points, times=targets.times[now], exog=targets.exog[now]
                )
                matrix = posterior.covariance(one)[0, :, 0]
                for process, theta in asked.errors:
                    knots, knot, weight = _placed(process, theta, points)
                    knot, weight = knot.ravel(), weight.ravel()
                    if len(knots):
                        cov = process.cov(theta, knots, knots)[np.ix_(knot, knot)]
                        matrix = matrix + cov * np.outer(weight, weight)
                matrices.append(matrix * np.outer(asked.gain, asked.gain))
        return np.array(matrices)

    def standardized_errors(self) -> Array | None:
        """Gaussian one-step errors, decorrelated, (T, n), if the filter has found them already."""
        return self.reader.standardized_errors()

    def summed_covariances(self, used: Array) -> Array:
        """The one-step covariances summed over the cells that are 1 in `used`, (T, n): (n, n)."""
        return self.reader.summed_covariances(used)

    def unknown_inputs(self, kind: str) -> list[Unknown]:
        """The parts' columns that cells of the sites lack. The answers there have no meaning."""
        return self.reader.unknown_inputs(kind)

    def components(self, grid: Grid) -> dict[str, tuple[Array, Array]]:
        """The means and variances, (K, m), of the regression and of each part, by name."""
        return self.reader.components(grid)


@dataclass(frozen=True)
class Draws:
    """Joint draws of all that the data tell of, from which those at any places follow."""

    sample: Sample
    reader: GridReader

    def at(
        self, grid: Grids, kind: str, rng: np.random.Generator, *, joint: bool = True
    ) -> Callable[[slice], Array]:
        """A function that gives some of the draws on a grid, (draws, times, places).

        They are always joint over time. What the data leave open comes from `rng`: jointly over
        these places, or without `joint` for each place alone. A place's draws then depend on the
        state of `rng` and on the slices that are asked for, but not on the other places.
        """
        return drawn(self.sample, self.reader.ask(grid, kind), rng, joint)


def drawn(
    sample: Sample, asked: Question, rng: np.random.Generator, joint: bool
) -> Callable[[slice], Array]:
    """A function that gives some of a sample's draws of a question's values, (draws, K, m)."""
    targets = asked.targets
    signal, known = sample.at(targets, rng, joint=joint), None
    errors = [(p.diagonal, _errors(p, theta, targets.points, joint)) for p, theta in asked.errors]
    if asked.linked:
        # Always, so that `rng` is in one state whatever the places.
        alone = replace(targets, exog=np.zeros(targets.exog.shape[-1]), only=asked.linked)
        known = sample.at(alone, rng, joint=joint)

    def draw(some: slice) -> Array:
        draws = signal(some)
        for diagonal, error in errors:
            fresh = error(draws.shape[:2], rng)
            draws += fresh if diagonal else fresh * ~asked.shared
        if known is not None and asked.shared.any():
            draws += known(some) * asked.shared
        if asked.offset.any():
            draws += asked.offset
        if (asked.gain != 1).any():
            draws *= asked.gain
        return draws

    return draw


def _errors(
    process: Process, theta: Array, points: Points, joint: bool
) -> Callable[[tuple[int, ...], np.random.Generator], Array]:
    """Makes new draws, (count, times, m), of a process that has no memory."""
    knots, knot, weight = _placed(process, theta, points)
    if not joint or not len(knots):
        deviations = np.sqrt(error_variance(process, theta, points))
        return lambda shape, rng: rng.standard_normal((*shape, 1)) * deviations

    def cov(rows: Array) -> Array:
        return process.cov(theta, knots.take(rows), knots.take(rows))

    variances = process.variances(theta, knots)
    errors = Remainder(variances, True, None if process.diagonal else cov, knots.features)
    return lambda shape, rng: (
        weight[..., 0] * errors.draw(shape, rng)[:, np.arange(shape[1])[:, None], knot]
    )


def error_variance(process: Process, theta: Array, points: Points) -> Array:
    """A measurement error's variance at points, (m,) or (times, m)."""
    knots, knot, weight = _placed(process, theta, points)
    return np.asarray(np.append(process.variances(theta, knots), 0)[knot] * weight[..., 0] ** 2)


def _placed(process: Process, theta: Array, points: Points) -> tuple[Knots, Array, Array]:
    """A measurement error's knots, and the one knot and the weight of each point."""
    placed = process.place(points)
    ((knot, weight),) = placed.summands(theta)
    return placed.knots, knot, weight
