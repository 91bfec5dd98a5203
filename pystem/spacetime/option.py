"""The hooks by which an option of `SpaceTimeModel`, such as `family`, changes the model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pystem.data.panel import Panel
from pystem.data.smooths import Coding
from pystem.fit.objective import Objective
from pystem.parts.catalogue import Part
from pystem.parts.process import Parameters, Points, Process
from pystem.solvers.protocols import Design, Posterior, Solver


class CellInput(NamedTuple):
    """Columns on which the variance of some `parts` depends, for one `response`.

    `Points.columns` holds them under ``coded_key(key, j)``. They are `in_signal` unless all those
    parts are measurement errors. If they are `optional`, the `coding` also takes a table that
    lacks its variables.
    """

    key: str
    coding: Coding
    response: int
    parts: Sequence[str]
    in_signal: bool
    optional: bool = False


class ModelOption:
    """An option, read and checked for one data set. Each hook does nothing by default.

    A new option is a subclass, and a keyword and an entry in `assembly.read_data`.
    """

    @property
    def keywords(self) -> Mapping[str, Any]:
        """The keywords of `read_data` that give this option again. A stored fit holds them."""
        return {}

    @property
    def learned(self) -> Mapping[str, Any]:
        """What it derived from the data. It gets that back, in `learned`, on any later data."""
        return {}

    @property
    def parameters(self) -> Sequence[Parameters]:
        """The parameters of its solver, which finds them at the end of `theta`."""
        return ()

    def with_parts(self, parts: Mapping[str, Part]) -> Mapping[str, Part]:
        """The model's parts by key, with any that this option adds."""
        return parts

    def inputs(self, parts: Mapping[str, Part]) -> Sequence[CellInput]:
        """What it reads from the table, for the processes of these parts, which come next."""
        return ()

    def with_processes(self, processes: list[Process], points: Points) -> list[Process]:
        """The parts' processes at the data's `points`, one for each part, changed as needed."""
        return processes

    def wrap(self, solver: Solver, design: Design, learned: Mapping[str, Any]) -> Solver:
        """The solver for the data as this option receives them, given that for what it hands on."""
        return solver

    def objective(self, names: Sequence[str], points: Points) -> Objective[Any]:
        """What a fit adds to the likelihood, for a parameter vector with these `names`."""
        return Objective()

    def site_parameter(self) -> str | None:
        """The name of one of its parameters that belongs to a single site, if it has any."""
        return None

    def held_in_folds(self) -> dict[str, float]:
        """Values, by name, for those of its parameters that these data cannot determine."""
        return {}

    def summary_rows(self) -> list[tuple[str, str]]:
        """The labels and values of its rows at the top of the summary."""
        return []

    def remarks(self, posterior: Posterior, panels: Sequence[Panel]) -> list[str]:
        """Its notes under the summary of a fit to these panels, one for each response."""
        return []
