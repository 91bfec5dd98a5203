"""Cells whose response is a limit, beyond which the value lay.

A user flags them on the scale of the response's column. A transform that falls, such as
``-np.log10(y)``, turns a lower limit into an upper one, so the model asks `censoring` for the side.
"""

from dataclasses import replace

import numpy as np

from pystem._arrays import Array
from pystem.data.columns import listing, numbers
from pystem.data.panel import Panel
from pystem.errors import InputError

SIDES = {"below_limit": -1, "above_limit": 1}
"""The names of the flags, as arguments and as columns, with the side on which the value lay."""


def is_censored(panel: Panel) -> bool:
    """Whether the panel has flags, though all may be False."""
    return any(name in panel.extras for name in SIDES)


def censoring(panel: Panel) -> Array:
    """For each cell, (T, n): -1 if its value lay below `endog`, 1 if above it, and else 0."""
    sides = np.zeros(panel.endog.shape, np.int8)
    for name in SIDES.keys() & panel.extras.keys():
        sides[(panel.extras[name] == 1) & ~np.isnan(panel.endog)] = SIDES[name]
    return sides * _direction(panel) if sides.any() else sides


def flag_columns(sides: Array) -> dict[str, Array]:
    """The columns that mark these cells in a table of results; none for a side that no cell has."""
    return {name: sides == side for name, side in SIDES.items() if (sides == side).any()}


def check_flags(panel: Panel) -> None:
    """Raise an InputError unless each observed cell is flagged on one side or on none."""
    seen = ~np.isnan(panel.endog)
    given = {name: panel.extras[name] for name in SIDES if name in panel.extras}
    for name, flags in given.items():
        if (odd := seen & (flags != 0) & (flags != 1)).any():
            cell = np.argwhere(odd)[0]
            raise InputError(
                f"{name} must be True or False wherever {panel.response_name} is observed. "
                f"{odd.sum()} value(s) break this; the first is {flags[tuple(cell)]:g} at "
                f"{panel.describe_cell(*cell)}. The limit itself belongs in the response's column."
            )
    if (both := seen & (sum(given.values()) == len(SIDES))).any():
        raise InputError(
            f"{both.sum()} value(s) are flagged by both below_limit and above_limit; the first is "
            f"at {panel.describe_cell(*np.argwhere(both)[0])}. A value has one limit."
        )


def nearest_limits(panel: Panel, side: int) -> Array:
    """The limit on one side of each cell, (T, n); an infinity if no cell has one on that side.

    A measured value's limit is not on record. It is taken from its site's nearest flagged time, or
    else is the farthest of all; and the value that was measured must lie within it.
    """
    flags, outward = censoring(panel) == side, side * panel.endog
    if not flags.any():
        return np.full(flags.shape, side * np.inf)
    limits, times = np.full(flags.shape, outward[flags].max()), np.arange(len(flags))
    for site in np.flatnonzero(flags.any(axis=0)):
        flagged = np.flatnonzero(flags[:, site])
        nearest = flagged[np.searchsorted((flagged[:-1] + flagged[1:]) / 2, times)]
        limits[:, site] = outward[nearest, site]
    return np.asarray(side * np.fmax(limits, outward))


def censored_like(panel: Panel, endog: Array) -> Panel:
    """The panel with simulated responses, censored at its `nearest_limits`."""
    simulated = panel.with_endog(endog)
    if not censoring(panel).any():
        return simulated
    limits, direction = {side: nearest_limits(panel, side) for side in (-1, 1)}, _direction(panel)
    beyond = {-1: endog < limits[-1], 1: (endog > limits[1]) & (endog >= limits[-1])}
    flags = {
        name: np.where(np.isnan(endog), np.nan, beyond[side * direction])
        for name, side in SIDES.items()
        if name in panel.extras
    }
    values = np.where(beyond[-1], limits[-1], np.where(beyond[1], limits[1], endog))
    return replace(simulated, endog=values, extras=panel.extras | flags)


def _direction(panel: Panel) -> int:
    """-1 if the formula's response falls where its columns rise, and else 1."""
    design = panel.design
    if design is None or not design.response_variables:
        return 1
    table, changes = design.training, []
    for name in design.response_variables:
        values = numbers(table[name])
        try:
            moved = design.response(table.assign(**{name: values + 1e-6 * np.abs(values)}))
        except InputError:  # It depends on other rows.
            return 1
        changes.append(moved - design.response(table))
    if not all((change < 0).any() for change in changes):
        return 1
    if any((change > 0).any() for change in changes):
        raise InputError(
            f"The response {panel.response_name} both rises and falls with "
            f"{listing(design.response_variables)}, so a limit has no side. With below_limit or "
            "above_limit, use a transform that only rises or only falls."
        )
    return -1
