"""What `time_step="continuous"` and `duplicates="keep"` change in a model's processes.

Both are facts of the panel's time axis (`data/time_rows.py`), and so follow the data everywhere.
"""

import numpy as np

from pystem.data.time_rows import revisit_time
from pystem.errors import InputError
from pystem.parts.process import Points, Process, is_timeless, start_of
from pystem.parts.replicated import Replicated
from pystem.spacetime.option import ModelOption
from pystem.spacetime.responses import Responses


def duration_and_revisit(responses: Responses) -> tuple[float, float | None]:
    """The record's length, and in continuous time the usual gap between two visits of a site.

    Both are in the unit of the axis' `clock`, and serve only for starting values.
    """
    axis = responses.main.times
    if not axis.continuous:
        return len(axis.distinct), None
    (row, site), duration = np.nonzero(responses.observed_by(None)), float(axis.clock[-1]) or 1.0
    return duration, revisit_time(axis.clock[row], site) or duration / 20


class RowTimes(ModelOption):
    """Refuses what has no meaning in continuous time, and lets replicates share their signal."""

    def __init__(self, responses: Responses) -> None:
        self._axis = responses.main.times

    def with_processes(self, processes: list[Process], points: Points) -> list[Process]:
        for process in processes if self._axis.continuous else ():
            _require_any_step(process)
        if len(self._axis.distinct) == len(self._axis):
            return processes
        return [p if p.measurement or is_timeless(p) else Replicated(p) for p in processes]

    def summary_rows(self) -> list[tuple[str, str]]:
        if not self._axis.continuous:
            return []
        return [("Time:", "continuous" + ", in days" * (self._axis.clock_unit is not None))]


def _require_any_step(process: Process) -> None:
    """Refuse at once a process that moves by whole steps only."""
    try:
        process.dynamics(start_of([process]), 0.5)
    except InputError as error:
        raise InputError(f'With time_step="continuous": {error}') from None
