"""The choice of a solver, by the time and the memory that each would take."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pystem.errors import InputError, TooLargeError, require_memory
from pystem.parts.process import is_timeless, size_of
from pystem.solvers.blocks.cell_design import unlistable
from pystem.solvers.blocks.cells import CellSolver
from pystem.solvers.blocks.partition import Blocks, Partition
from pystem.solvers.blocks.solver import BlockSolver
from pystem.solvers.dense import DenseSolver
from pystem.solvers.exact import ExactSolver
from pystem.solvers.kalman import is_passing
from pystem.solvers.kalman_filter import KEPT
from pystem.solvers.protocols import Design, GaussianSolver
from pystem.solvers.stacked import StackedSolver

_EXACT: dict[str, type[ExactSolver]] = {
    "kalman": StackedSolver,
    "dense": DenseSolver,
}
# What a step of the filter's Python loops, and a pass over one double, cost in operations.
_STEP, _PASS = 6e6, 60.0
# An exact evaluation is slow from here on, at some ten seconds. Blocks must then gain this factor,
# and before that a factor that is larger in proportion.
_SLOW, _WORTHWHILE = 3e11, 3.0
# Places seldom recur if the usual one has data at no more than this share of the times, or once.
# A place with more visits than these has a series, which blocks that are cut in time would lose.
_SELDOM, _FEW_VISITS = 1 / 20, 5


class Cost(NamedTuple):
    """The floating-point operations for a likelihood with its score, and the doubles held."""

    operations: float
    doubles: float


def choose_solver(design: Design, option: Any = "auto", exact: bool = False) -> GaussianSolver:
    """The solver that `option` names, unless it would not fit in memory.

    "auto" takes the quicker exact solver, and blocks if that would be slow or too large, unless
    the solver must be `exact`.
    """
    names = ("auto", "blocks", *_EXACT)
    if not (option in names if isinstance(option, str) else isinstance(option, Blocks)):
        raise InputError(
            'solver must be "auto", "kalman", "dense", "blocks" or a pystem.Blocks; '
            f"got {option!r:.60}."
        )
    if not design.observed.any():
        return DenseSolver(design)
    if option in _EXACT or (exact and option == "auto"):
        remedy = "Fit fewer sites or times." if exact else 'Use solver="blocks".'
        choices = [option] if option in _EXACT else list(_EXACT)
        return _EXACT[_fitting(design, choices, remedy)[0]](design)
    if option != "auto":
        return _blocks(design, Blocks() if option == "blocks" else option)[0]
    blocks = Blocks(unit="cell" if _suits_cells(design) else "site")
    with suppress(TooLargeError):
        name, operations = _fitting(design, list(_EXACT), "")
        gain = _WORTHWHILE * max(1.0, _SLOW / operations)
        if operations < _SLOW / 10 or operations < gain * _blocks(design, blocks)[1]:
            return _EXACT[name](design)
    return _blocks(design, blocks)[0]


def costs(design: Design) -> dict[str, Cost]:
    """The expected cost of each exact solver on a design, by name. It allocates little."""
    counts, places = design.observed.sum(axis=1, dtype=float), design.observed.any(axis=0)
    points, total, times = design.points.take(np.flatnonzero(places)), counts.sum(), len(counts)
    size = steady = changing = matrices = spread = terms = 0
    for process in design.processes:
        placed, kind = process.place(points), process.memory_kind
        knots = min(len(placed.knots), int(total)) if kind == "non-markov" else len(placed.knots)
        terms += not (process.diagonal and kind == "instant")
        squares = 0 if process.diagonal else knots**2
        matrices += squares * (2 + size_of(process))
        if not is_timeless(process):
            size += knots * placed.weight.shape[-1] * (kind == "dynamic")
            spread += 2 * times * squares
        elif placed.steady:
            steady += knots
        elif placed.basis is None:
            knot = np.broadcast_to(placed.knot, (times, len(points)))
            has = design.observed[:, places] & (knot >= 0)
            changing += 0 if is_passing(process, knot[has], np.nonzero(has)[0]) else knots
        else:
            changing += knots
    width = min(steady, len(points)) + changing
    columns = width + 1 + design.exog.shape[2] + sum(map(size_of, design.processes))
    by_time = 4 * counts * (size + counts) * (size + columns) + 2 * counts**3
    by_time += 6 * _PASS * size * (size + columns) + _STEP
    kept = min(times * size**2, max(KEPT, 2 * times**0.5 * size**2))
    return {
        "kalman": Cost(
            by_time.sum() + 3 * total * width**2 + 8 * width**3 + spread * (1 + width),
            total * (size + 4 * columns)
            + counts @ counts
            + kept
            + 12 * size**2
            + 6 * width**2
            + matrices,
        ),
        "dense": Cost(
            total**3 + _PASS * total**2 * (4 + 5 * terms) + spread, 7 * total**2 + matrices
        ),
    }


def _fitting(design: Design, names: list[str], remedy: str) -> tuple[str, float]:
    """The name and the operations of the quickest of these exact solvers that fits in memory.

    If none does, it raises TooLargeError with the `remedy`.
    """
    cost, (times, places) = costs(design), design.observed.shape
    *quicker, last = sorted(names, key=cost.__getitem__)
    for name in quicker:
        with suppress(TooLargeError):
            require_memory(cost[name].doubles, "", "")
            return name, cost[name].operations
    least = min(names, key=lambda name: cost[name].doubles)
    what = f"The {least} solver, on {places:,} sites by {times:,} times,"
    require_memory(cost[least].doubles, what, remedy)
    return last, cost[last].operations


def _suits_cells(design: Design) -> bool:
    """Whether blocks should be cut in time too: if places seldom recur, or a field moves."""
    seen = design.observed.any(axis=0)
    place = np.unique(design.points.coords[seen], axis=0, return_inverse=True)[1].ravel()
    visits = np.zeros(place.max() + 1)
    np.maximum.at(visits, place, design.observed.sum(axis=0)[seen])
    seldom = np.median(visits) <= np.clip(
        _SELDOM * design.observed.any(axis=1).sum(), 1, _FEW_VISITS
    )
    moves = any(process.memory_kind == "non-markov" for process in design.processes)
    return bool(seldom or moves) and not unlistable(design)


def _cell_blocks(design: Design, option: Blocks) -> tuple[GaussianSolver, float]:
    if names := unlistable(design):
        raise InputError(
            f'Blocks(unit="cell") cannot hold the part {names[0]!r}, whose state has a mean or '
            'is read through loadings. Use solver="blocks", or leave that part out.'
        )
    solver = CellSolver(design, option)
    listed, partition = solver.blocks.design, solver.blocks.partition
    remedy = "Use smaller blocks: solver=pystem.Blocks(size=, neighbors=, unit='cell')."
    operations = _fitting(listed.take(partition.typical), ["dense"], remedy)[1]
    if solver.blocks.exact:
        return DenseSolver(design), operations
    return solver, 2 * operations * len(partition) / partition.size


def _blocks(design: Design, option: Blocks) -> tuple[GaussianSolver, float]:
    """The block solver, and about how many operations it takes."""
    if option.unit == "cell":
        return _cell_blocks(design, option)
    partition = Partition(design, option)
    remedy = "Fit fewer times, or use smaller blocks: solver=pystem.Blocks(size=, neighbors=)."
    name, operations = _fitting(design.take(partition.typical), list(_EXACT), remedy)
    return BlockSolver(design, partition, _EXACT[name]), 1.2 * operations * len(
        partition
    ) / partition.size
