"""A fit of parts at other places and times: it builds targets, and adds the measurement error."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pystem._arrays import Array
from pystem.data.requests import ChunkSize, Grid
from pystem.fit.specification import Draws, Predictor
from pystem.parts.process import Points, Process, split
from pystem.solvers.protocols import OneStep, Posterior, Sample, Targets
from pystem.solvers.remainders import Remainder
from pystem.specifications.spacetime.assembly import Assembly


class PartsPredictor(Predictor):
    """Answers from the `posterior` of an assembly, whose first `hidden` times are history.

    `beta_root` gives a root of β's covariance when it is first needed.
    """

    def __init__(
        self,
        assembly: Assembly,
        theta: Array,
        beta: Array,
        posterior: Callable[[], Posterior],
        beta_root: Callable[[], Array],
        hidden: int,
    ) -> None:
        self._assembly, self._theta, self._beta, self._hidden = assembly, theta, beta, hidden
        self._posterior, self._beta_root = posterior, beta_root
        self._pairs = pairs = list(
            zip(assembly.processes, split(assembly.processes, theta), strict=True)
        )
        self._signal = [pair for pair in pairs if not pair[0].measurement]
        self._errors = [pair for pair in pairs if pair[0].measurement]

    @property
    def chunk_size(self) -> ChunkSize:
        # Solvers split their own work, and each call costs a pass over the data, or over tiles.
        places = 2**15 if self._assembly.gaussian_solver.exact else 2**20
        return ChunkSize(places, max(places, 2**24 // (4 + len(self._beta))))

    def moments(self, grid: Grid, kind: str) -> tuple[Array, Array]:
        targets, offset = self.targets(grid, kind)
        mean, variance = self._posterior().moments(targets, self._beta_root())
        return mean + offset, variance + self._error_variance(targets.points, kind)

    def sample(self, times: Array, count: int, rng: np.random.Generator) -> Draws:
        times, root = times + self._hidden, self._beta_root()
        sample = self._posterior().sample(count, rng, times=times, beta_root=root)
        return _PartsDraws(sample, self.targets, self._errors)

    def at_sites(self, rows: slice, given: str, signal_only: bool) -> tuple[Array, Array]:
        if given == "predicted" and not signal_only and not self._is_forecast(rows):
            rows = slice(rows.start + self._hidden, rows.stop + self._hidden)
            offset = self._assembly.panel.offset
            return (self.one_step.mean + offset)[rows], self.one_step.variance[rows]
        means, variances = [], []
        for posterior, targets, offset, kind in self._site_questions(rows, given, signal_only):
            mean, variance = posterior.moments(targets)
            means.append(mean + offset)
            variances.append(variance + self._error_variance(targets.points, kind))
        return np.concatenate(means), np.concatenate(variances)

    def site_covariances(self, rows: slice, given: str, signal_only: bool) -> Array:
        matrices = []
        for posterior, targets, _, kind in self._site_questions(rows, given, signal_only):
            for row in range(len(targets.times)):
                points, now = targets.points.during([row]), slice(row, row + 1)
                one = replace(
                    targets, points=points, times=targets.times[now], exog=targets.exog[now]
                )
                matrix = posterior.covariance(one)[0, :, 0]
                for process, theta in self._errors if kind == "observation" else ():
                    knots, knot, weight = process.place(points)
                    knot, weight = knot.ravel(), weight.ravel()
                    if len(knots):
                        cov = process.cov(theta, knots, knots)[np.ix_(knot, knot)]
                        matrix = matrix + cov * np.outer(weight, weight)
                matrices.append(matrix)
        return np.array(matrices)

    def standardized_errors(self) -> Array:
        return self.one_step.standardized[self._hidden :]

    @cached_property
    def one_step(self) -> OneStep:
        """The predictions of each time from those before it, history included."""
        return self._posterior().one_step()

    def simulate(self, rows: slice, count: int, rng: np.random.Generator) -> Array:
        """New data at the times `rows`, given those before them: (rows, n, count)."""
        times = np.arange(rows.start, rows.stop)
        posterior = self._before(rows.start + self._hidden)
        sample = posterior.sample(count, rng, times=times + self._hidden)
        draws = _PartsDraws(sample, self.targets, self._errors).at(Grid(times), "observation", rng)
        return np.moveaxis(draws(slice(None)), 0, 2)

    def targets(self, grid: Grid, kind: str) -> tuple[Targets, Array]:
        """The signal on a grid, without the formula's offset; and that offset."""
        panel, grid = self._assembly.panel, replace(grid, times=grid.times + self._hidden)
        pairs = self._signal + (self._errors if kind == "observation" else [])
        names = [process.name for process, _ in pairs]
        points = self._assembly.reader.at(grid, names, self._shortest_range)
        if grid.places is None:
            exog, offset = panel.exog[grid.times], panel.offset[grid.times]
        else:
            exog, offset = grid.new_places()[2], self._assembly.reader.offset(grid)
        return Targets(points, grid.times[:, None], exog), offset

    def components(self, grid: Grid) -> dict[str, tuple[Array, Array]]:
        posterior, root, own = self._posterior(), self._beta_root(), grid.places is None
        targets, offset = self.targets(grid, "observation" if own else "signal")
        mean, variance = posterior.moments(replace(targets, only=()), root)
        found = {"regression": (mean + offset, variance)}
        for process, theta in self._pairs:
            if not process.measurement:
                alone = replace(targets, exog=np.zeros(len(self._beta)), only=(process.name,))
                found[process.name] = posterior.moments(alone, root)
            elif own:
                # An observed cell's error is known as well as its signal is.
                times, variance = targets.times[:, 0], _variance(process, theta, targets.points)
                moved = posterior.solve(np.nan_to_num(self._assembly.panel.exog @ root))[times]
                known = posterior.precisions[times] - (moved**2).sum(axis=-1)
                left = np.maximum(variance - variance**2 * known, 0)
                found[process.name] = variance * posterior.weights[times], left
        return found

    def part_variances(self) -> dict[str, float]:
        design, variances = self._assembly.design(), {}
        cells = design.observed if design.observed.any() else ~design.observed
        for process, theta in self._pairs:
            transition, shock_cov, state_cov, _ = process.dynamics(theta)
            by_time = np.empty((len(cells), *state_cov.shape))
            for time in range(len(cells)):
                by_time[time], state_cov = (
                    state_cov,
                    transition @ state_cov @ transition.T + shock_cov,
                )
            variance = _variance(process, theta, design.points, by_time)
            variances[process.name] = float(variance[cells].mean())
        return variances

    @cached_property
    def _shortest_range(self) -> float:
        """Of the fields; an area's quadrature must resolve it. A pattern's range comes first."""
        ranges = [np.inf]
        for process, theta in self._signal:
            kinds = [block.kind for block in process.parameters for _ in block.names]
            if not process.independent and "positive" in kinds:
                ranges.append(theta[kinds.index("positive")])
        return float(min(ranges))

    def _is_forecast(self, rows: slice) -> bool:
        return bool(np.isnan(self._assembly.panel.endog[rows.start + self._hidden :]).all())

    def _before(self, stop: int) -> Posterior:
        """The posterior given the data before the time at `stop`."""
        assembly = self._assembly
        if (solver := assembly.solver_before(stop)) is assembly.solver:
            return self._posterior()
        return solver.condition(assembly.values, self._theta, self._beta)

    def _site_questions(
        self, rows: slice, given: str, signal_only: bool
    ) -> Iterator[tuple[Posterior, Targets, Array, str]]:
        """The posteriors to ask about the sites at these times, each with its targets."""
        times, kind = np.arange(rows.start, rows.stop), "signal" if signal_only else "observation"
        lasting = tuple(process.name for process, _ in self._signal if process.span != "instant")
        at_once = given == "smoothed" or self._is_forecast(rows)
        for some in [times] if at_once else times[:, None]:
            stop = self._hidden + some[0] + (given == "filtered")
            posterior = self._posterior() if at_once else self._before(stop)
            targets, offset = self.targets(Grid(some), kind)
            if signal_only:
                targets = replace(targets, exog=np.zeros(targets.exog.shape), only=lasting)
            yield posterior, targets, np.zeros(()) if signal_only else offset, kind

    def _error_variance(self, points: Points, kind: str) -> Array | float:
        errors = self._errors if kind == "observation" else ()
        return sum((_variance(*pair, points) for pair in errors), 0.0)


@dataclass(frozen=True)
class _PartsDraws:
    """A solver's `sample` of the signal, with the formula's offset and the measurement `errors`."""

    sample: Sample
    targets: Callable[[Grid, str], tuple[Targets, Array]]
    errors: Sequence[tuple[Process, Array]]

    def at(
        self, grid: Grid, kind: str, rng: np.random.Generator, *, joint: bool = True
    ) -> Callable[[slice], Array]:
        targets, offset = self.targets(grid, kind)
        signal, pairs = self.sample.at(targets, rng, joint=joint), self.errors
        errors = [_errors(*pair, targets.points, joint) for pair in pairs if kind == "observation"]

        def draw(some: slice) -> Array:
            draws = signal(some)
            for error in errors:
                draws += error(draws.shape[:2], rng)
            if offset.any():
                draws += offset
            return draws

        return draw


def _errors(
    process: Process, theta: Array, points: Points, joint: bool
) -> Callable[[tuple[int, ...], np.random.Generator], Array]:
    """Makes new draws, (count, times, m), of a process that has no memory."""
    knots, knot, weight = process.place(points)
    if not joint or not len(knots):
        deviations = np.sqrt(_variance(process, theta, points))
        return lambda shape, rng: rng.standard_normal((*shape, 1)) * deviations

    def cov(rows: Array) -> Array:
        return process.cov(theta, knots.take(rows), knots.take(rows))

    variances = process.variances(theta, knots)
    errors = Remainder(variances, True, None if process.diagonal else cov, knots.features)
    return lambda shape, rng: (
        weight[..., 0] * errors.draw(shape, rng)[:, np.arange(shape[1])[:, None], knot]
    )


def _variance(process: Process, theta: Array, points: Points, states: Array | None = None) -> Array:
    """A process's variance at points, where its states have the covariances (times, s, s)."""
    knots, knot, weight = process.place(points)
    scaled = weight if states is None else weight @ states
    return np.asarray(
        np.append(process.variances(theta, knots), 0)[knot] * (scaled * weight).sum(-1)
    )
