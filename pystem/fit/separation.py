"""Levels of a factor whose responses all lie at one end of their range.

A year without a catch, or a zone in which every value is below its detection limit, has its highest
likelihood where its coefficient is infinite. The search stops far out, with a huge variance.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.data.censoring import censoring
from pystem.data.panel import Panel
from pystem.families.base import Family
from pystem.parameters.layout import MeanFactor

# A level's variance counts as unbounded at this many times that of the best known cell.
_UNBOUNDED = 100.0


class Separated(NamedTuple):
    """A level in words, the end at which its responses lie, and flags for its cells, (T, n)."""

    name: str
    end: str
    cells: Array


def separated_levels(panel: Panel, family: Family | None) -> list[Separated]:
    """The levels that have a coefficient of their own, and whose responses are all at one end."""
    seen, sides = ~np.isnan(panel.endog), censoring(panel)
    ends = {"below the detection limit": sides < 0, "above the upper limit": sides > 0}
    if family is not None:
        sizes = panel.extras.get(family.size_name, np.ones(()))
        seen &= sizes > 0
        ends[f"{family.least:g}"] = panel.endog == family.least
        ends["at its most"] = panel.endog == family.most(sizes)
    found: list[Separated] = []
    for end, flags in ends.items():
        if (flags := flags & seen).any() and flags[seen].all():
            return [Separated("the whole of the data", end, seen)]
        for name, members in _levels(panel, seen) if flags.any() else ():
            if flags[seen][members].all() and _has_coefficient(members, panel.exog[seen]):
                cells = np.zeros(seen.shape, bool)
                cells[seen] = members
                if not any(each.cells[cells].all() for each in found):
                    found.append(Separated(name, end, cells))
    return found


def without_unbounded(
    factor: MeanFactor, panels: Sequence[Panel], families: Sequence[Family | None]
) -> MeanFactor:
    """The error of the means, given the mean of each level whose variance is unbounded.

    A level's prediction then lies at the end of the range, as its estimate does. With the variance
    of a coefficient on its way to -∞, the mean of its exponential would be +∞ instead. β begins
    with the coefficients of each of the `panels` in turn.
    """
    stop = 0
    for panel, family in zip(panels, families, strict=True):
        own = slice(stop, stop := stop + len(panel.exog_names))
        for level in separated_levels(panel, family):
            others = panel.exog[~np.isnan(panel.endog) & ~level.cells] @ factor.beta[own]
            along = panel.exog[level.cells].mean(axis=0) @ factor.beta[own]
            if len(others) and along @ along > _UNBOUNDED * (others**2).sum(axis=1).min():
                rest = np.eye(len(along)) - np.outer(along, along) / (along @ along)
                offsets = None if factor.offsets is None else factor.offsets @ rest
                factor = MeanFactor(factor.beta @ rest, factor.initial_mean @ rest, offsets)
    return factor


def _levels(panel: Panel, seen: Array) -> Iterator[tuple[str, Array]]:
    """For each term that is a factor: each level's name, and flags among the `seen` cells."""
    design, exog = panel.design, panel.exog[seen]
    terms = {name: [j] for j, name in enumerate(panel.exog_names)}
    codings = {} if design is None else design.codings
    for term, columns in (terms if design is None else design.terms).items():
        # Equal rows have equal sums, which are far quicker to sort than the rows are.
        sums = (exog[:, columns] * np.sqrt(np.pi + np.arange(len(columns)))).sum(axis=1)
        _, first, level = np.unique(sums, return_index=True, return_inverse=True)
        for number, cell in enumerate(first if 1 < len(first) <= len(columns) + 1 else ()):
            row, name = exog[cell, columns], f"a level of {term}"
            if term in codings:
                labels, coding = codings[term]
                name = f"the level {labels[np.abs(coding - row).sum(axis=1).argmin()]} of {term}"
            elif len(columns) == 1 or np.count_nonzero(row) == 1:
                column = columns[np.abs(row).argmax()]
                name = f"the cells with {panel.exog_names[column]} = {exog[cell, column]:g}"
            yield name, level == number


def _has_coefficient(members: Array, exog: Array) -> bool:
    """Whether the regression can move these cells, and leave all the others."""
    scaled = exog / np.maximum(np.abs(exog).max(axis=0), 1e-300)
    return np.allclose(scaled @ np.linalg.lstsq(scaled, members * 1.0)[0], members, 0, 1e-6)
