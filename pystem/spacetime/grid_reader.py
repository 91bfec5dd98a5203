"""A `SpaceTimeModel`'s grids as targets for its posterior, and what only its parts can tell."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from pystem._arrays import Array
from pystem.data.known import Unknown
from pystem.data.requests import ChunkSize, Grid
from pystem.fit.predictor import GridReader, Grids, Question, drawn, error_variance
from pystem.parts.process import split
from pystem.solvers.protocols import OneStep, Posterior, Targets
from pystem.solvers.terms import Term
from pystem.spacetime.assembly import Assembly
from pystem.spacetime.points import for_responses


class PartsReader(GridReader):
    """Asks the `posterior` of an assembly, whose first `hidden` times are history.

    `beta_factor` gives a factor of β's covariance when it is first needed. The signal is on the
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
        self._assembly, self._theta, self._beta, self.hidden = assembly, theta, beta, hidden
        self._posterior, self._beta_factor = posterior, beta_factor
        self._responses, self._chosen = assembly.responses, response
        self._pairs = list(zip(assembly.processes, split(assembly.processes, theta), strict=True))

    @property
    def chunk_size(self) -> ChunkSize:
        # Solvers split their own work, and each call costs a pass over the data, or over tiles.
        places = 2**15 if self._assembly.gaussian_solver.exact else 2**20
        return ChunkSize(places, max(places, 2**24 // (4 + len(self._beta))))

    @property
    def posterior(self) -> Posterior:
        return self._posterior()

    @property
    def beta_factor(self) -> Array:
        return self._beta_factor()

    def one_step_moments(self, rows: slice) -> tuple[Array, Array] | None:
        if self._is_forecast(rows):
            return None
        cells = slice(rows.start + self.hidden, rows.stop + self.hidden), self._columns
        mean, gain = self.one_step.mean[cells] + self._responses.offset[cells], self._site_gains
        return gain * mean, gain**2 * self.one_step.variance[cells]

    def one_step_covariances(self, rows: slice) -> Array | None:
        if self._is_forecast(rows):
            return None
        return np.array(list(self._one_step_covariances(np.arange(rows.start, rows.stop))))

    def summed_covariances(self, used: Array) -> Array:
        pairs = zip(self._one_step_covariances(np.arange(len(used))), used, strict=True)
        return np.asarray(sum(np.nan_to_num(cov) * np.outer(own, own) for cov, own in pairs))

    def _one_step_covariances(self, times: Array) -> Iterator[Array]:
        gain = self._site_gains
        for cov in self._posterior().one_step_covariances(times + self.hidden):
            yield cov[self._columns][:, self._columns] * np.outer(gain, gain)

    def standardized_errors(self) -> Array:
        return self.one_step.standardized[self.hidden :, self._columns]

    @cached_property
    def one_step(self) -> OneStep:
        """The predictions of each time from those before it, history included."""
        return self._posterior().one_step()

    def simulate(self, rows: slice, count: int, rng: np.random.Generator) -> Array:
        """New data at the times `rows`, given those before: (rows, n, count).

        If no response is chosen, all have their columns.
        """
        grid = Grid(np.arange(rows.start, rows.stop))
        posterior = self._before(rows.start + self.hidden)
        sample = posterior.sample(count, rng, times=grid.times + self.hidden)
        responses = range(len(self._responses.panels)) if self._chosen is None else [self._chosen]
        asked = self.ask(dict.fromkeys(responses, grid), "observation")
        draw = drawn(sample, asked._replace(shared=np.zeros((), bool)), rng, joint=True)
        draws, reader = np.moveaxis(draw(slice(None)), 0, 2), self._assembly.reader
        for response, own in zip(responses, np.hsplit(draws, len(responses)), strict=True):
            for each in reader.unknown(response, "observation"):
                own[each.cells[grid.times + self.hidden]] = np.nan
        return draws

    def unknown_inputs(self, kind: str) -> list[Unknown]:
        found = self._assembly.reader.unknown(self._response, kind)
        return [each._replace(cells=each.cells[self.hidden :]) for each in found]

    def components(self, grid: Grid) -> dict[str, tuple[Array, Array]]:
        posterior, factor = self._posterior(), self._beta_factor()
        asked = self.ask(grid, "observation" if grid.places is None else "signal")
        targets, gain = asked.targets, asked.gain
        mean, variance = posterior.moments(replace(targets, only=()), factor)
        found = {"regression": (mean + asked.offset, variance)}
        for process, theta in self._pairs:
            if process.name in (*(targets.only or ()), *asked.linked):
                alone = replace(targets, exog=np.zeros(len(self._beta)), only=(process.name,))
                found[process.name] = posterior.moments(alone, factor)
            elif any(process is error for error, _ in asked.errors):
                # An observed cell's error is known as well as its signal is.
                cells = targets.times[:, 0], self._columns
                variance = error_variance(process, theta, targets.points)
                units = np.ones(len(factor))  # The solver's offsets are ours over the gains.
                own = self._assembly.gains(self._theta)[self._assembly.instruments.biased]
                units[len(factor) - len(own) :] = own
                moved = posterior.solve(
                    np.nan_to_num(self._assembly.regression.exog @ (factor / units[:, None]))
                )
                known = posterior.precisions[cells] - (moved[cells] ** 2).sum(axis=-1)
                left = np.maximum(variance - variance**2 * known, 0)
                found[process.name] = variance * posterior.weights[cells], left
        return {name: (gain * mean, gain**2 * variance) for name, (mean, variance) in found.items()}

    def instrument_errors(self, grid: Grid) -> tuple[Array, Array]:
        """The moments of a source's offset and own parts together, on the reference's scale."""
        reading, signal = (self.ask(grid, kind).targets for kind in ("observation", "signal"))
        only = tuple(name for name in reading.only or () if name not in (signal.only or ()))
        exog = np.nan_to_num(reading.exog - signal.exog)
        return self._posterior().moments(
            replace(reading, exog=exog, only=only), self._beta_factor()
        )

    def part_variances(self) -> dict[str, float]:
        """Each part's variance before any data, on average over the observed cells."""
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

    def ask(self, grids: Grids, kind: str) -> Question:
        responses, reader = self._responses, self._assembly.reader
        grids = grids if isinstance(grids, Mapping) else {self._response: grids}
        grids = {j: replace(grid, times=grid.times + self.hidden) for j, grid in grids.items()}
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
        shared: Array = np.zeros((), bool)
        if not all(process.diagonal for process, _ in errors):
            seen = np.array([~np.isnan(panel.endog[grid.times]) for panel in responses.panels])
            seen = np.pad(seen, [(0, 0), (0, 0), (0, 1)])  # For all new sites.
            site = np.minimum(points.site, seen.shape[2] - 1)
            shared = seen[:, :, site].any(axis=0) & ~seen[points.response, :, site].T
        only = tuple(process.name for process, _ in pairs if not process.measurement)
        return Question(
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
        return bool(np.isnan(self._responses.endog[rows.start + self.hidden :]).all())

    def _before(self, stop: int) -> Posterior:
        """The posterior given the data before the time at `stop`."""
        assembly = self._assembly
        if (solver := assembly.solver_before(stop)) is assembly.solver:
            return self._posterior()
        return solver.condition(self._responses.endog, self._theta, self._beta)

    def site_questions(
        self, rows: slice, given: str, signal_only: bool
    ) -> Iterator[tuple[Posterior, Question]]:
        times, kind = np.arange(rows.start, rows.stop), "signal" if signal_only else "observation"
        lasting = {process.name for process, _ in self._pairs if process.memory_kind != "instant"}
        at_once = given == "smoothed" or self._is_forecast(rows)
        for some in [times] if at_once else times[:, None]:
            stop = self.hidden + some[0] + (given == "filtered")
            posterior = self._posterior() if at_once else self._before(stop)
            asked = self.ask(Grid(some), kind)
            if signal_only:
                only = tuple(name for name in asked.targets.only or () if name in lasting)
                targets = replace(asked.targets, exog=np.zeros(asked.targets.exog.shape), only=only)
                asked = asked._replace(targets=targets, offset=np.zeros(()))
            yield posterior, asked
