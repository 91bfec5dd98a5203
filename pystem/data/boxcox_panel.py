"""A panel whose response is `boxcox(y)`, on the scale of one power and back."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import boxcox, inv_boxcox

from pystem._arrays import Array
from pystem.data.boxcox import BoxCoxCall
from pystem.data.panel import Panel
from pystem.errors import InputError


@dataclass(frozen=True, eq=False)
class BoxCoxPanel(Panel):
    """A panel whose `endog` is ((y + shift)^power - 1) / power, or the logarithm at the power 0.

    `largest` is the largest y + shift in the data.
    """

    shift: float = 0.0
    power: float = 1.0
    largest: float = 1.0

    def concat(self, later: Panel, *, overlap: bool = False) -> Panel:
        joined = untransformed(self).concat(untransformed(later), overlap=overlap)
        return at_power(joined, self.power)


def boxcox_of(panel: Panel) -> BoxCoxCall | None:
    """The call of `boxcox` that is the panel's response, if it is one."""
    return None if panel.design is None else panel.design.boxcox


def at_power(panel: Panel, power: float) -> Panel:
    """The panel with its response transformed at this power; unchanged unless that is `boxcox`."""
    if (call := boxcox_of(panel)) is None:
        return panel
    shifted = shifted_values(untransformed(panel))
    largest = float(np.fmax.reduce(shifted, axis=None, initial=0.0)) or 1.0
    return BoxCoxPanel(
        **_fields(panel, boxcox(shifted, power)), shift=call.shift, power=power, largest=largest
    )


def untransformed(panel: Panel) -> Panel:
    """The panel as a model holds it, where a response `boxcox(y)` is y."""
    if not isinstance(panel, BoxCoxPanel):
        return panel
    return Panel(**_fields(panel, inv_boxcox(panel.endog, panel.power) - panel.shift))


def shifted_values(panel: Panel) -> Array:
    """The positive values y + shift, (T, n), of an `untransformed` panel; or an InputError."""
    call = boxcox_of(panel)
    assert call is not None
    shifted = panel.endog + call.shift
    if (bad := shifted <= 0).any():
        t, i = np.argwhere(bad)[0]
        raise InputError(
            f"{panel.response_name} needs {call.column} + shift above 0, but {bad.sum():,} "
            f"value(s) are not; the first is {panel.endog[t, i]:g} at {panel.describe_cell(t, i)}. "
            f"Give a shift above {0.0 - np.nanmin(panel.endog):g}, as in boxcox(y, shift=1), or "
            "set those values to NaN if they are missing."
        )
    return np.asarray(shifted)


def _fields(panel: Panel, endog: Array) -> dict[str, Any]:
    return {each.name: getattr(panel, each.name) for each in fields(Panel)} | {"endog": endog}
