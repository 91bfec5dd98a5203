"""A fit of parts at other places and times: it builds targets, and adds the measurement error."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.data.known import Unknown
from pystem.data.requests import ChunkSize, Grid
from pystem.fit.prediction import Predictor
from pystem.parts.process import Knots, Points, Process, split
from pystem.solvers.protocols import OneStep, Posterior, Sample, Targets
from pystem.solvers.remainders import Remainder
from pystem.solvers.terms import Term
from pystem.spacetime.assembly import Assembly
from pystem.spacetime.points import for_responses

_Pair = tuple[Process, Array]


class _Question(NamedTuple):
    """Values that are `gain` times the sum of `targets`, `offset` and the measurement `errors`.

    `shared`, (K, m), flags the gaps in which another response was measured at the same site and
    time. If the responses' errors are correlated, those cells' errors are partly known.
    """

    targets: Targets
    offset: Array
    gain: Array
    errors: Sequence[_Pair]
    shared: Array

    def scaled(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The values' moments, from those of the targets."""
        variance = variance + sum(_variance(*pair, self.targets.points) for pair in self.errors)
        return self.gain * (mean + self.offset), self.gain**2 * variance

    @property
    def linked(self) -> tuple[str, ...]:
        """The errors that are correlated between the responses."""
        return tuple(process.name for process, _ in self.errors if not process.diagonal)


class PartsPredictor(Predictor):
    """Answers from the `posterior` of an assembly, whose first `hidden` times are history.

    `beta_factor` gives a root of β's covariance when it is first needed. The signal is on the
    reference's scale, and lacks the parts that belong to a source; an observation is what its
    place's instrument would read. With `response` None, only joint draws are available.
    """

    def __init__(
        self,
        assembly: Assembly,
        theta: Array,
        beta: Array,
        posterior: Callable[[], Posterior],
        beta_factor: Callable[[], Array],
        hidden: int,
        response: int | None,
    ) -> None:
        self._assembly, self._theta, self._beta, self._hidden = assembly, theta, beta, hidden
        self._posterior, self._beta_factor = posterior, beta_factor
        self._responses, self._chosen = assembly.responses, response
        self._pairs = list(zip(assembly.processes, split(assembly.processes, theta), strict=True))

    @property
    def chunk_size(self) -> ChunkSize:
        # Solvers split their own work, and each call costs a pass over the data, or over tiles.
        places = 2**15 if self._assembly.gaussian_solver.exact else 2**20
        return ChunkSize(places, max(places, 2**24 // (4 + len(self._beta))))

    def moments(self, grid: Grid, kind: str) -> tuple[Array, Array]:
        asked, posterior, root = self._ask(grid, kind), self._posterior(), self._beta_factor()
        mean, variance = asked.scaled(*posterior.moments(asked.targets, root))
        if asked.shared.any():
            targets = replace(asked.targets, only=(*(asked.targets.only or ()), *asked.linked))
            rest = asked._replace(errors=[pair for pair in asked.errors if pair[0].diagonal])
            given = rest.scaled(*posterior.moments(targets, root))
            mean, variance = np.where(asked.shared, given, (mean, variance))
        return mean, variance

    def sample(self, times: Array, count: int, rng: np.random.Generator) -> "PartsDraws":
        times, root = times + self._hidden, self._beta_factor()
        sample = self._posterior().sample(count, rng, times=times, beta_factor=root)
        return PartsDraws(sample, self._ask)

    def at_sites(self, rows: slice, given: str, signal_only: bool) -> tuple[Array, Array]:
        if given == "predicted" and not signal_only and not self._is_forecast(rows):
            cells = slice(rows.start + self._hidden, rows.stop + self._hidden), self._columns
            gain = self._site_gains
            mean = self.one_step.mean[cells] + self._responses.offset[cells]
            return gain * mean, gain**2 * self.one_step.variance[cells]
        questions = self._site_questions(rows, given, signal_only)
        found = [asked.scaled(*posterior.moments(asked.targets)) for posterior, asked in questions]
        mean, variance = np.concatenate(found, axis=1)
        return mean, variance

    def site_covariances(self, rows: slice, given: str, signal_only: bool) -> Array:
        if given == "predicted" and not signal_only and not self._is_forecast(rows):
            return np.array(list(self._one_step_covariances(np.arange(rows.start, rows.stop))))
        matrices = []
        for posterior, asked in self._site_questions(rows, given, signal_only):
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

    def summed_covariances(self, used: Array) -> Array:
        pairs = zip(self._one_step_covariances(np.arange(len(used))), used, strict=True)
        return np.asarray(sum(np.nan_to_num(cov) * np.outer(own, own) for cov, own in pairs))

    def _one_step_covariances(self, times: Array) -> Iterator[Array]:
        gain = self._site_gains
        for cov in self._posterior().one_step_covariances(times + self._hidden):
            yield cov[self._columns][:, self._columns] * np.outer(gain, gain)

    def standardized_errors(self) -> Array:
        return self.one_step.standardized[self._hidden :, self._columns]

    @cached_property
    def one_step(self) -> OneStep:
        """The predictions of each time from those before it, history included."""
        return self._posterior().one_step()

    def simulate(self, rows: slice, count: int, rng: np.random.Generator) -> Array:
        """New data at the times `rows`, given those before: (rows, n, count).

        If no response is chosen, all have their columns.
        """
        grid = Grid(np.arange(rows.start, rows.stop))
        posterior = self._before(rows.start + self._hidden)
        sample = posterior.sample(count, rng, times=grid.times + self._hidden)
        responses = range(len(self._responses.panels)) if self._chosen is None else [self._chosen]
        asked = self._ask(dict.fromkeys(responses, grid), "observation")
        draw = _drawn(sample, asked._replace(shared=np.zeros((), bool)), rng, joint=True)
        draws, reader = np.moveaxis(draw(slice(None)), 0, 2), self._assembly.reader
        for response, own in zip(responses, np.hsplit(draws, len(responses)), strict=True):
            for each in reader.unknown(response, "observation"):
                own[each.cells[grid.times + self._hidden]] = np.nan
        return draws

    def unknown_inputs(self, kind: str) -> list[Unknown]:
        found = self._assembly.reader.unknown(self._response, kind)
        return [each._replace(cells=each.cells[self._hidden :]) for each in found]

    def components(self, grid: Grid) -> dict[str, tuple[Array, Array]]:
        posterior, root = self._posterior(), self._beta_factor()
        asked = self._ask(grid, "observation" if grid.places is None else "signal")
        targets, gain = asked.targets, asked.gain
        mean, variance = posterior.moments(replace(targets, only=()), root)
        found = {"regression": (mean + asked.offset, variance)}
        for process, theta in self._pairs:
            if process.name in (*(targets.only or ()), *asked.linked):
                alone = replace(targets, exog=np.zeros(len(self._beta)), only=(process.name,))
                found[process.name] = posterior.moments(alone, root)
            elif any(process is error for error, _ in asked.errors):
                # An observed cell's error is known as well as its signal is.
                cells = targets.times[:, 0], self._columns
                variance = _variance(process, theta, targets.points)
                units = np.ones(len(root))  # The solver's offsets are ours over the gains.
                own = self._assembly.gains(self._theta)[self._assembly.instruments.biased]
                units[len(root) - len(own) :] = own
                moved = posterior.solve(
                    np.nan_to_num(self._assembly.regression.exog @ (root / units[:, None]))
                )
                known = posterior.precisions[cells] - (moved[cells] ** 2).sum(axis=-1)
                left = np.maximum(variance - variance**2 * known, 0)
                found[process.name] = variance * posterior.weights[cells], left
        return {name: (gain * mean, gain**2 * variance) for name, (mean, variance) in found.items()}

    def instrument_errors(self, grid: Grid) -> tuple[Array, Array]:
        """The moments of a source's offset and own parts together, on the reference's scale."""
        reading, signal = (self._ask(grid, kind).targets for kind in ("observation", "signal"))
        only = tuple(name for name in reading.only or () if name not in (signal.only or ()))
        exog = np.nan_to_num(reading.exog - signal.exog)
        return self._posterior().moments(
            replace(reading, exog=exog, only=only), self._beta_factor()
        )

    def part_variances(self) -> dict[str, float]:
        design, variances = self._assembly.design(), {}
        cells = design.observed[:, self._columns]
        cells = cells if cells.any() else ~cells
        points = design.points.take(np.arange(len(design.points))[self._columns])
        for process, theta in self._pairs:
            term = Term.of_table(process, theta, points, design.timeline)
            variances[process.name] = float(term.variances(term.matrix)[cells.ravel()].mean())
        return variances

    @property
    def _response(self) -> int:
        return self._responses.chosen(self._chosen)

    @property
    def _columns(self) -> slice:
        return self._responses.columns(self._response)

    @property
    def _site_gains(self) -> Array:
        gains = self._assembly.gains(self._theta)
        return np.asarray(gains[self._response, self._responses.sources.of_site])

    def _ask(self, grids: Grid | Mapping[int, Grid], kind: str) -> _Question:
        """The values on a grid; or those of several responses at the same places, side by side."""
        responses, reader = self._responses, self._assembly.reader
        grids = grids if isinstance(grids, Mapping) else {self._response: grids}
        grids = {j: replace(grid, times=grid.times + self._hidden) for j, grid in grids.items()}
        grid, measured = next(iter(grids.values())), kind == "observation"
        count = len(responses.sources.of_site if grid.places is None else grid.places)
        source = reader.sources(grid) if measured else np.zeros(count, int)
        present = {responses.source_names[i] for i in np.unique(source) if responses.source_names}
        pairs = [
            pair
            for pair, part in zip(self._pairs, self._assembly.parts.values(), strict=True)
            if not part.responses or any(responses.names[j] in part.responses for j in grids)
            if measured or not pair[0].measurement
            if part.source is None or (measured and str(part.source) in present)
        ]
        places = reader.at(grid, source, [p.name for p, _ in pairs], self._shortest_range)
        points, exogs, offsets = for_responses(places, list(grids)), [], []
        for j, own in grids.items():
            if own.places is None:
                exog, offset = (
                    responses.panels[j].exog[own.times],
                    responses.panels[j].offset[own.times],
                )
            else:
                exog, offset = own.new_places()[2], reader.offset(own, j)
            exogs.append(self._assembly.regression.rows(j, exog, source))
            offsets.append(offset * np.ones(count))
        exog = exogs[0] if len(exogs) == 1 else np.concatenate(np.broadcast_arrays(*exogs), -2)
        errors = [pair for pair in pairs if pair[0].measurement]
        shared: Any = np.zeros((), bool)
        if not all(process.diagonal for process, _ in errors):
            seen = np.array([~np.isnan(panel.endog[grid.times]) for panel in responses.panels])
            seen = np.pad(seen, [(0, 0), (0, 0), (0, 1)])  # For all new sites.
            site = np.minimum(points.site, seen.shape[2] - 1)
            shared = seen[:, :, site].any(axis=0) & ~seen[points.response, :, site].T
        only = tuple(process.name for process, _ in pairs if not process.measurement)
        return _Question(
            Targets(points, grid.times[:, None], exog, only),
            np.concatenate(np.broadcast_arrays(*offsets), -1),
            self._assembly.gains(self._theta)[points.response, points.source],
            errors,
            shared,
        )

    @cached_property
    def _shortest_range(self) -> float:
        """Of the fields; an area's quadrature must resolve it. A pattern's range comes first."""
        ranges = [np.inf]
        for process, theta in self._pairs:
            kinds = [block.kind for block in process.parameters for _ in block.names]
            if not process.independent and "positive" in kinds:
                ranges.append(theta[kinds.index("positive")])
        return float(min(ranges))

    def _is_forecast(self, rows: slice) -> bool:
        return bool(np.isnan(self._responses.endog[rows.start + self._hidden :]).all())

    def _before(self, stop: int) -> Posterior:
        """The posterior given the data before the time at `stop`."""
        assembly = self._assembly
        if (solver := assembly.solver_before(stop)) is assembly.solver:
            return self._posterior()
        return solver.condition(self._responses.endog, self._theta, self._beta)

    def _site_questions(
        self, rows: slice, given: str, signal_only: bool
    ) -> Iterator[tuple[Posterior, _Question]]:
        """The posteriors to ask about the sites at these times, each with its question."""
        times, kind = np.arange(rows.start, rows.stop), "signal" if signal_only else "observation"
        lasting = {process.name for process, _ in self._pairs if process.memory_kind != "instant"}
        at_once = given == "smoothed" or self._is_forecast(rows)
        for some in [times] if at_once else times[:, None]:
            stop = self._hidden + some[0] + (given == "filtered")
            posterior = self._posterior() if at_once else self._before(stop)
            asked = self._ask(Grid(some), kind)
            if signal_only:
                only = tuple(name for name in asked.targets.only or () if name in lasting)
                targets = replace(asked.targets, exog=np.zeros(asked.targets.exog.shape), only=only)
                asked = asked._replace(targets=targets, offset=np.zeros(()))
            yield posterior, asked


@dataclass(frozen=True)
class PartsDraws:
    """The `Draws` of a solver's `sample`."""

    sample: Sample
    ask: Callable[[Grid | Mapping[int, Grid], str], _Question]

    def at(
        self,
        grid: Grid | Mapping[int, Grid],
        kind: str,
        rng: np.random.Generator,
        *,
        joint: bool = True,
    ) -> Callable[[slice], Array]:
        """See `Draws.at`. Grids by the numbers of several responses are drawn side by side."""
        return _drawn(self.sample, self.ask(grid, kind), rng, joint)


def _drawn(
    sample: Sample, asked: _Question, rng: np.random.Generator, joint: bool
) -> Callable[[slice], Array]:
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
        deviations = np.sqrt(_variance(process, theta, points))
        return lambda shape, rng: rng.standard_normal((*shape, 1)) * deviations

    def cov(rows: Array) -> Array:
        return process.cov(theta, knots.take(rows), knots.take(rows))

    variances = process.variances(theta, knots)
    errors = Remainder(variances, True, None if process.diagonal else cov, knots.features)
    return lambda shape, rng: (
        weight[..., 0] * errors.draw(shape, rng)[:, np.arange(shape[1])[:, None], knot]
    )


def _variance(process: Process, theta: Array, points: Points) -> Array:
    """A measurement error's variance at points, (m,) or (times, m)."""
    knots, knot, weight = _placed(process, theta, points)
    return np.asarray(np.append(process.variances(theta, knots), 0)[knot] * weight[..., 0] ** 2)


def _placed(process: Process, theta: Array, points: Points) -> tuple[Knots, Array, Array]:
    """A measurement error's knots, and the one knot and the weight of each point."""
    placed = process.place(points)
    ((knot, weight),) = placed.summands(theta)
    return placed.knots, knot, weight
