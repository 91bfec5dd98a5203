"""A list of parts, set up on a panel: their processes, and the solver that conditions them."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem._runtime import without_caches
from pystem.data.panel import Panel
from pystem.errors import InputError, TooLargeError
from pystem.families.base import Family
from pystem.fit.approximations import Approximation, ApproximationSearch
from pystem.parts.catalogue import Part, Setting
from pystem.parts.moving import Motion
from pystem.parts.process import Parameters, Process, parameter_blocks
from pystem.solvers.blocks.cells import CellSolver
from pystem.solvers.blocks.partition import Blocks
from pystem.solvers.choice import choose_solver
from pystem.solvers.protocols import Design, GaussianSolver, Solver
from pystem.solvers.wrappers import OffsetSolver, find_layer
from pystem.spacetime.boxcox import BoxCox
from pystem.spacetime.cell_inputs import InputReader
from pystem.spacetime.dispersion import Dispersion
from pystem.spacetime.families import ResponseFamilies
from pystem.spacetime.instruments import Instruments
from pystem.spacetime.measurement_se import MeasurementErrors
from pystem.spacetime.motion import first_motion
from pystem.spacetime.option import ModelOption
from pystem.spacetime.points import naming
from pystem.spacetime.regression import Regression
from pystem.spacetime.responses import Responses
from pystem.spacetime.row_times import RowTimes, duration_and_revisit
from pystem.spacetime.smooths import FormulaSmooths


def named_parts(parts: Any) -> dict[str, Part]:
    """A user's list or mapping of parts, each under its key."""
    keyed = isinstance(parts, Mapping)
    listed = parts.values() if keyed else parts
    listed = list(listed) if np.iterable(listed) else [listed]
    for part in [parts] if isinstance(parts, str) else listed:
        if not hasattr(part, "needs") or isinstance(part, type):
            raise InputError(
                'parts must be a list or a dict of parts from pystem.parts, such as [Field("ar1"), '
                f"Nugget()]; got {parts if isinstance(parts, str) else part!r:.60}."
            )
    if keyed:
        if odd := [key for key in parts if not isinstance(key, str) or not key]:
            raise InputError(f"The keys of parts name their parameters: give text, not {odd[0]!r}.")
        if "regression" in parts:
            raise InputError("The key 'regression' is that of the covariates. Choose another.")
        return dict(parts)
    seen: Counter[str] = Counter()
    named = {}
    for part in listed:
        seen[part.key] += 1
        named[part.key if seen[part.key] == 1 else f"{part.key}_{seen[part.key]}"] = part
    return named


class ModelData(NamedTuple):
    """A model's data and `options`, before any part is chosen.

    The options stand in the order in which the data pass through them on their way to the Gaussian
    solver. Their parameters end `theta` in the opposite order.
    """

    responses: Responses
    regression: Regression
    instruments: Instruments
    families: ResponseFamilies
    boxcox: BoxCox
    dispersion: Dispersion
    options: Sequence[ModelOption]


def read_data(
    panels: Mapping[str, Panel],
    main: int,
    learned: Mapping[str, Any],
    *,
    family: Any = "gaussian",
    approximation: str = "ep",
    source: str | None = None,
    reference: Any = None,
    gain: str | None = None,
    dispformula: Any = None,
    measurement_se: Any = None,
) -> ModelData:
    """The responses' `panels`, with the keywords of `SpaceTimeModel` read and checked.

    `main` is the number of the response whose panel the parts read.
    """
    responses = Responses(panels, main, source, reference)
    boxcox = BoxCox(responses, family, gain, learned)
    instruments = Instruments(boxcox.started, gain, learned)
    families = ResponseFamilies(instruments, family, approximation)
    options = [boxcox, instruments, families, FormulaSmooths(responses), RowTimes(responses)]
    dispersion = Dispersion(responses, dispformula, learned)
    options += [MeasurementErrors(responses, measurement_se), dispersion]
    regression = Regression(responses, instruments)
    return ModelData(responses, regression, instruments, families, boxcox, dispersion, options)


class Assembly:
    """The `processes` of the `parts` on a model's data, and the solver that conditions them.

    It has the attributes of `ModelData` too.

    Attributes
    ----------
    learned
        What was derived from the data, and stays the same on later data: each option's own, the
        `PointReader`'s, the `motion`, the `choice` of a solver, and an approximation's `start`.
    """

    def __init__(
        self,
        data: ModelData,
        parts: Mapping[str, Part],
        distance: str,
        solver: Any,
        learned: Mapping[str, Any],
    ) -> None:
        self.responses, self.regression, self.instruments, self.families = data[:4]
        self.boxcox, self.dispersion, self.options = data[4:]
        self.learned: dict[str, Any] = {}
        for option in reversed(self.options):
            parts = option.with_parts(parts)
            self.learned |= option.learned
        if not parts:
            raise InputError(
                'parts must be a list or a dict of parts from pystem.parts, such as [Field("ar1"), '
                "Nugget()]. It may be empty only if the formula has a smooth."
            )
        self.parts, self._option, self._distance = parts, solver, distance
        inputs = [each for option in self.options for each in option.inputs(parts)]
        self.reader = reader = InputReader(self.responses, parts, distance, learned, inputs)
        derived = {"terms": reader.terms, "loadings": reader.loadings, "levels": reader.levels}
        self.learned |= {**learned, **derived}
        self.motion = self._motion() if any(p.needs.motion for p in parts.values()) else None
        duration, revisit = duration_and_revisit(self.responses)
        setting = Setting(
            reader.sites,
            distance,
            self.learned["variances"],
            share=1 / len(parts),
            times=duration,
            step=self.responses.main.times.clock_unit,
            revisit=revisit,
            responses=self.responses.names,
            sources=self.responses.source_names,
            labels=reader.labels,
            squares=learned.get("squares", {}),
            correlations=self.learned["correlations"],
            motion=self.motion,
        )
        self.processes: list[Process] = []
        seen: Counter[str] = Counter()
        for name, part in parts.items():
            with naming(name):
                self.processes.append(part.process(name, replace(setting, twins=seen[part.key])))
            seen[part.key] += 1
        for option in self.options:
            self.processes = option.with_processes(self.processes, reader.sites)

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @property
    def parameters(self) -> list[Parameters]:
        """The entries of `theta` in their order: those of the processes, then of the options."""
        later = [block for option in reversed(self.options) for block in option.parameters]
        return [*parameter_blocks(self.processes), *later]

    def own_entries(self, option: ModelOption, theta: Array) -> Array:
        """The entries of `theta` that are the parameters of one of the `options`."""
        sizes = [sum(len(block.names) for block in each.parameters) for each in self.options]
        stop = len(theta) - sum(sizes[: (position := self.options.index(option))])
        return theta[stop - sizes[position] : stop]

    def gains(self, theta: Array) -> Array:
        """The gain of each response and source at `theta`, (r, sources); 1 where there is none."""
        return self.instruments.gains(self.own_entries(self.instruments, theta))

    def family(self, theta: Array, response: int) -> Family | None:
        """A response's family at `theta`; None if it is Gaussian."""
        return self.families.at(self.own_entries(self.families, theta), response)

    @property
    def gaussian_values(self) -> Array:
        """The responses less their offsets, (T, r n), as the Gaussian solver gets them."""
        return np.asarray(self.boxcox.started.endog - self.responses.offset)

    def design(self, stop: int | None = None) -> Design:
        """What a solver needs, for all the data or for those before the time at `stop`."""
        observed = ~np.isnan(self.responses.endog)
        if stop is not None:
            observed[stop:] = False
        exog, times = self.regression.exog, self.responses.main.times.clock
        return Design(self.processes, self.reader.sites, observed, exog, self._distance, times)

    @cached_property
    def gaussian_solver(self) -> GaussianSolver:
        """The solver for all the data, or for their pseudo-observations."""
        return self._chosen(self.design())

    @cached_property
    def solver(self) -> Solver:
        """The solver for `responses.endog`: the Gaussian one, inside those of the options."""
        return self._wrapped(self.gaussian_solver, self.design())

    @property
    def choice(self) -> dict[str, Any]:
        """Whether these data got an exact solver, so that they keep their likelihood anywhere."""
        cells = int(np.count_nonzero(~np.isnan(self.responses.endog)))
        unit = {"unit": "cell"} if isinstance(self.gaussian_solver, CellSolver) else {}
        return {"cells": cells, "exact": self.gaussian_solver.exact, **unit}

    def for_search(self, solver: GaussianSolver, share: float, least: float) -> "Assembly":
        """A copy with this `gaussian_solver`, for a run of nearby parameters.

        Its approximation, if it has one, starts each time from its last answer. See
        `ApproximationSearch` for `share` and `least`.
        """
        other = copy.copy(self)
        other.gaussian_solver = solver
        if approximation := find_layer(other.solver, Approximation):  # type: ignore[type-abstract]
            approximation.search = ApproximationSearch(share, least)
        return other

    def after_search(self, search: "Assembly") -> "Assembly":
        """This assembly, whose approximation starts where `search` ended, also once stored."""
        if not (approximation := find_layer(search.solver, Approximation)):  # type: ignore[type-abstract]
            return self
        other = copy.copy(self)
        other.gaussian_solver = self.gaussian_solver
        other.learned = self.learned | {"start": approximation.best_start()}
        return other

    def solver_before(self, stop: int) -> Solver:
        """The solver for the data before the time at `stop`."""
        if np.isnan(self.responses.endog[stop:]).all():
            return self.solver
        design = self.design(stop)
        return self._wrapped(self._chosen(design), design)

    def _motion(self) -> Motion:
        """What the first response that has a moving field suggests of it."""
        names = next(part.responses for part in self.parts.values() if part.needs.motion) or [""]
        j = self.responses.names.index(names[0]) if names[0] in self.responses.names else 0
        panel, observing = self.responses.panels[j], self.families.observings[j]
        if "motion" not in self.learned:
            self.learned["motion"] = first_motion(panel, observing, self._distance)
        return Motion(tuple(map(str, panel.coord_names)), **self.learned["motion"])

    def _wrapped(self, solver: Solver, design: Design) -> Solver:
        if (offset := self.responses.offset).any():
            solver = OffsetSolver(solver, offset)
        for option in reversed(self.options):
            solver = option.wrap(solver, design, self.learned)
        return solver

    def _chosen(self, design: Design) -> GaussianSolver:
        choice = self.learned.get("choice")
        if self._option == "auto" and choice and choice["cells"] == design.observed.sum():
            with suppress(TooLargeError):
                blocks = Blocks(unit=choice.get("unit", "site"))
                return choose_solver(design, "auto" if choice["exact"] else blocks, choice["exact"])
        return choose_solver(design, self._option, exact=bool(self.instruments.gain_names))
