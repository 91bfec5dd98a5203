"""Which parts the data cannot tell from each other, or from the regression."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.parts.process import Process, is_timeless, size_of, start_of
from pystem.solvers.protocols import Design


class Confounded(NamedTuple):
    """A part, and the earlier one that it cannot be told from; None stands for the regression."""

    name: str
    other: str | None


class _Footprint(NamedTuple):
    """How a part shows in the observed cells.

    Cells in one of the `groups` share one value, times their `weights`. `shape` is equal for parts
    whose values have the same correlations at any parameters, and None if those are estimated.
    """

    groups: Array
    weights: Array
    shape: tuple[float, ...] | None

    def equals(self, other: "_Footprint") -> bool:
        alike = self.shape is not None and self.shape == other.shape
        same = alike and np.array_equal(self.groups, other.groups)
        return bool(same and np.allclose(self.weights, other.weights))


def confounded(design: Design, processes: Sequence[Process]) -> Iterator[Confounded]:
    """Those of `processes` that add nothing to the regression and to the ones before them."""
    exog = design.exog[design.observed]
    kept: dict[str, _Footprint] = {}
    for process in processes:
        footprint = _footprint(process, design)
        twins = [name for name, other in kept.items() if footprint.equals(other)]
        if twins or _absorbed(footprint, exog):
            yield Confounded(process.name, twins[0] if twins else None)
        else:
            kept[process.name] = footprint


def require_exogenous(panels: Mapping[str, Panel], estimated: Sequence[str]) -> None:
    """Refuse one response as another's covariate, if their parts' correlations say the same.

    `panels` are those of the responses by name, and `estimated` the free parameters' names.
    """
    for (name, panel), other in product(panels.items(), panels):
        pairs = (f".corr.{name}.{other}", f".corr.{other}.{name}")
        if panel.design is None or not any(each.endswith(pairs) for each in estimated):
            continue
        if other in panel.design.variables:  # Its lag is a column of another name.
            terms = [f"{name}.{term}" for term in panel.exog_names if other in term]
            if free := [term for term in terms if term in estimated]:
                raise InputError(
                    f"The response {other!r} is a covariate of {name!r}, but {free[0]!r} cannot be "
                    "told from the correlations of the parts that the two share. Those carry the "
                    "link already, so leave the covariate out; or give each response parts of its "
                    "own, with responses=."
                )


def _footprint(process: Process, design: Design) -> _Footprint:
    observed, placed = design.observed, process.place(design.points)
    knots, knot, weight = placed[:3]
    if placed.basis is not None:  # No two cells are known to share a value.
        return _Footprint(np.arange(observed.sum()), np.ones((observed.sum(), 1)), None)
    times = np.nonzero(observed)[0]
    knot = np.broadcast_to(knot, observed.shape)[observed]
    weights = np.broadcast_to(weight, (*observed.shape, weight.shape[-1]))[observed]
    weights = weights[:, weights.any(axis=0)]
    by_knot = pd.factorize(knot)[0]
    by_cell = pd.factorize(np.where(knot < 0, -1, times * len(knots) + knot))[0]
    theta = start_of([process])
    # Where each knot is seen at one time only, no memory shows.
    timeless = process.memory_kind != "dynamic" or by_cell.max(initial=0) == by_knot.max(initial=0)
    shape = None
    if process.independent and weights.shape[1] == 1:
        if timeless:
            shape = ()
        elif not process.dynamics_derivatives(theta) and size_of(process):
            shape = tuple(np.concatenate([m.ravel() for m in process.dynamics(theta)]))
    groups = by_knot if is_timeless(process) else by_cell
    scale = weights.flat[np.abs(weights).argmax()] if weights.size else 1.0
    return _Footprint(groups, weights / scale, shape)


def _absorbed(footprint: _Footprint, exog: Array) -> bool:
    """Whether every value of the part could be written with the regression's columns."""
    groups, weights, _ = footprint
    count = groups.max(initial=-1) + 1
    if count > exog.shape[1] + 1:
        return False
    # A mixture with arbitrary coefficients lies in their span only if all the values do.
    mixture = np.random.default_rng(0).normal(size=(count, weights.shape[1]))
    column = (weights * mixture[groups]).sum(axis=1)
    scaled = exog / np.maximum(np.linalg.norm(exog, axis=0), 1e-300)
    rest = column - scaled @ np.linalg.lstsq(scaled, column)[0]
    return bool(np.linalg.norm(rest) <= 1e-8 * np.linalg.norm(column))
