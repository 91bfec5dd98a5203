"""A list of parts, set up on a panel: their processes, and the solver that conditions them."""

import copy
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pystem._runtime import without_caches
from pystem.errors import InputError, TooLargeError
from pystem.parts.catalogue import Part, Setting
from pystem.parts.process import Process
from pystem.solvers.choice import choose_solver
from pystem.solvers.protocols import Design, GaussianSolver, Solver
from pystem.spacetime.points import PointReader, naming
from pystem.spacetime.stack import Stack


def named_parts(parts: Any) -> dict[str, Part]:
    """A user's list or mapping of parts, each under its key."""
    keyed = isinstance(parts, Mapping)
    listed = parts.values() if keyed else parts
    listed = list(listed) if np.iterable(listed) else [listed]
    for part in listed or [parts]:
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


class Assembly:
    """The processes of `parts` on a `stack` of panels.

    `learned` may pin the typical `variances` of the responses, their `correlations`, what a
    `PointReader` derives, the `choice` of a solver, and the `start` of an approximation.
    """

    def __init__(
        self,
        stack: Stack,
        parts: Mapping[str, Part],
        distance: str,
        solver: Any,
        learned: Mapping[str, Any],
    ) -> None:
        self.stack, self.parts, self._option, self._distance = stack, parts, solver, distance
        self.reader = reader = PointReader(stack, parts, distance, learned)
        derived = {"terms": reader.terms, "loadings": reader.loadings, "levels": reader.levels}
        self.learned = {
            "variances": np.array([each.variance or 1.0 for each in stack.observings]),
            "correlations": stack.correlations(),
            "without_offset": stack.without_offset,
            **learned,
            **derived,
        }
        times = stack.panels[0].times
        setting = Setting(
            reader.sites,
            distance,
            self.learned["variances"],
            share=1 / len(parts),
            times=len(times),
            step=times.step_length,
            responses=stack.names,
            sources=stack.source_names,
            labels=reader.labels,
            squares=learned.get("squares", {}),
            correlations=self.learned["correlations"],
        )
        self.processes: list[Process] = []
        seen: Counter[str] = Counter()
        for name, part in parts.items():
            with naming(name):
                self.processes.append(part.process(name, replace(setting, twins=seen[part.key])))
            seen[part.key] += 1

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    def design(self, stop: int | None = None) -> Design:
        """What a solver needs, for all the data or for those before the time at `stop`."""
        observed = ~np.isnan(self.stack.endog)
        if stop is not None:
            observed[stop:] = False
        return Design(self.processes, self.reader.sites, observed, self.stack.exog, self._distance)

    @cached_property
    def gaussian_solver(self) -> GaussianSolver:
        """The solver for all the data, or for their pseudo-observations."""
        return self._chosen(self.design())

    @cached_property
    def solver(self) -> Solver:
        """The solver for all the data."""
        return self._around(self.gaussian_solver, self.design())

    @property
    def choice(self) -> dict[str, Any]:
        """Whether these data got an exact solver, so that they keep their likelihood anywhere."""
        cells = int(np.count_nonzero(~np.isnan(self.stack.endog)))
        return {"cells": cells, "exact": self.gaussian_solver.exact}

    def solved_by(self, solver: GaussianSolver) -> "Assembly":
        """A copy with another `gaussian_solver`."""
        other = copy.copy(self)
        other.gaussian_solver = solver
        return other

    def starting_from(self, start: Mapping[str, Any] | None) -> "Assembly":
        """A copy whose approximation starts from a `best_start`."""
        other = self.solved_by(self.gaussian_solver)
        other.learned = self.learned | {"start": start}
        return other

    def solver_before(self, stop: int) -> Solver:
        """The solver for the data before the time at `stop`."""
        if np.isnan(self.stack.endog[stop:]).all():
            return self.solver
        design = self.design(stop)
        return self._around(self._chosen(design), design)

    def _around(self, solver: GaussianSolver, design: Design) -> Solver:
        return self.stack.around(solver, design, self.learned.get("start"))

    def _chosen(self, design: Design) -> GaussianSolver:
        choice = self.learned.get("choice")
        if self._option == "auto" and choice and choice["cells"] == design.observed.sum():
            with suppress(TooLargeError):
                return choose_solver(
                    design, "auto" if choice["exact"] else "blocks", choice["exact"]
                )
        return choose_solver(design, self._option, exact=bool(self.stack.gain_names))
