"""The choice of a solver, by the time and the memory that each would take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pystem.errors import InputError, TooLargeError, require_memory
from pystem.parts.process import size_of
from pystem.solvers.dense import DenseSolver
from pystem.solvers.kalman_filter import KEPT
from pystem.solvers.protocols import Design, Solver
from pystem.solvers.stacked import StackedSolver
from pystem.solvers.terms import Cells

# What a step of the filter's Python loops, and a pass over one double, cost in multiplications.
_STEP = 6e6
_PASS = 60.0


class Cost(NamedTuple):
    """The floating-point operations for a likelihood with its score, and the doubles held."""

    operations: float
    doubles: float


def costs(design: Design) -> dict[str, Cost]:
    """What each exact solver would take. Nothing large is allocated."""
    cells = Cells(design, design.observed)
    counts, total, times = np.diff(cells.bounds).astype(float), len(cells), len(design.observed)
    readings = [reading for reading in cells.readings if not reading.white]
    size = sum(len(r.knots) * r.weight.shape[1] for r in readings if r.process.span == "dynamic")
    permanent = [reading for reading in readings if reading.process.span == "permanent"]
    steady = sum(len(reading.knots) for reading in permanent if reading.steady)
    width = min(steady, int(design.observed.any(axis=0).sum()))
    width += sum(len(reading.knots) for reading in permanent if not reading.steady)
    columns = width + 1 + design.exog.shape[2] + sum(map(size_of, design.processes))
    knots = sum(
        len(r.knots) ** 2 * (2 + size_of(r.process)) for r in readings if not r.process.diagonal
    )
    spread = sum(
        len(r.knots) ** 2
        for r in readings
        if not r.process.diagonal and r.process.span != "permanent"
    )
    by_time = counts * (4 * size**2 + 4 * size * columns) + counts**2 * (4 * size + 2 * columns)
    by_time += 2 * counts**3 + _PASS * 6 * size * (size + columns) + _STEP
    kalman = Cost(
        by_time.sum() + 3 * total * width**2 + 8 * width**3 + 2 * times * spread * (1 + width),
        total * (size + 4 * columns)
        + counts @ counts
        + 6 * width**2
        + knots
        + min(times * size**2, max(KEPT, 2 * times**0.5 * size**2))
        + 12 * size**2,
    )
    dense = Cost(
        total**3 + _PASS * total**2 * (4 + 5 * len(readings)) + 2 * times * spread,
        7.0 * total**2 + knots,
    )
    return {"kalman": kalman, "dense": dense}


def choose_solver(design: Design, option: Any = "auto") -> Solver:
    """The solver that `option` names, or for "auto" the quickest that fits in memory."""
    solvers: dict[str, Callable[[Design], Solver]] = {"kalman": StackedSolver, "dense": DenseSolver}
    if not isinstance(option, str) or option not in ("auto", *solvers):
        raise InputError(f'solver must be "auto", "kalman" or "dense"; got {option!r:.60}.')
    cost = costs(design)
    names = sorted(cost, key=cost.__getitem__) if option == "auto" else [option]
    times, places = design.observed.shape
    for name in names:
        what = f"The {name} solver, on {places:,} sites by {times:,} times,"
        try:
            require_memory(cost[name].doubles, what, "Fit fewer sites or times.")
        except TooLargeError:
            if name == names[-1]:
                raise
        else:
            break
    return solvers[name](design)
