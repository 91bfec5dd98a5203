"""A list of parts, set up on a panel: their processes, and the solver that conditions them."""

import copy
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem._runtime import without_caches
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.parts.catalogue import Part, Setting
from pystem.parts.process import Process
from pystem.solvers.choice import choose_solver
from pystem.solvers.protocols import Design, GaussianSolver, Solver
from pystem.specifications.spacetime.observing import Observing
from pystem.specifications.spacetime.points import PointReader, naming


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
    """The processes of `parts` on a panel.

    `learned` holds the typical `variances` of the responses. It may pin what a
    `PointReader` derives.
    """

    def __init__(
        self,
        panel: Panel,
        parts: Mapping[str, Part],
        distance: str,
        solver: Any,
        learned: Mapping[str, Any],
        observing: Observing,
    ) -> None:
        self.observing, self._distance = observing, distance
        self.panel, self.parts, self._option = panel, parts, solver
        self.reader = reader = PointReader(panel, parts, distance, learned)
        derived = {"terms": reader.terms, "loadings": reader.loadings, "levels": reader.levels}
        self.learned = {**learned, **derived}
        setting = Setting(
            self.reader.sites,
            distance,
            learned["variances"],
            share=1 / len(parts),
            times=len(panel.times),
            step=panel.times.step_length,
            labels=self.reader.labels,
            squares=learned.get("squares", {}),
        )
        self.processes: list[Process] = []
        seen: Counter[str] = Counter()
        for name, part in parts.items():
            with naming(name):
                self.processes.append(part.process(name, replace(setting, twins=seen[part.key])))
            seen[part.key] += 1

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @property
    def values(self) -> Array:
        """What the solvers condition on, (T, n)."""
        return self.observing.values(self.panel)

    def design(self, stop: int | None = None) -> Design:
        """What a solver needs, for all the data or for those before the time at `stop`."""
        observed = ~np.isnan(self.panel.endog)
        if stop is not None:
            observed[stop:] = False
        return Design(self.processes, self.reader.sites, observed, self.panel.exog, self._distance)

    @cached_property
    def gaussian_solver(self) -> GaussianSolver:
        """The solver for all the data, or for their pseudo-observations."""
        return choose_solver(self.design(), self._option)

    @cached_property
    def solver(self) -> Solver:
        """The solver for all the data."""
        return self.observing.around(self.gaussian_solver, self.panel, self.design().observed)

    def solved_by(self, solver: GaussianSolver) -> "Assembly":
        """A copy with another `gaussian_solver`."""
        other = copy.copy(self)
        other.gaussian_solver = solver
        return other

    def solver_before(self, stop: int) -> Solver:
        """The solver for the data before the time at `stop`."""
        if np.isnan(self.panel.endog[stop:]).all():
            return self.solver
        design = self.design(stop)
        solver = choose_solver(design, self._option)
        return self.observing.around(solver, self.panel, design.observed)
