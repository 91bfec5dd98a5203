"""How one response is observed: its family, its exposure or trials, and its detection limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.censoring import SIDES, check_flags
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.families.base import IDENTITY, Family
from pystem.families.catalogue import FAMILIES, as_family
from pystem.fit.approximations import APPROXIMATIONS, Approximation
from pystem.fit.arguments import checked_sizes, given_sizes
from pystem.fit.glm import glm

CELL_OPTIONS = ("exposure", "trials", *SIDES)
# Of the parts together on a log or logit scale, where the data have no unit.
_LINK_VARIANCE = 1.0


@dataclass(frozen=True)
class Observing:
    """A `family` at its starting values, and the approximation unless the data are plain Gaussian.

    Attributes
    ----------
    beta, variance
        The regression without parts, and the typical variance that it leaves on the link's scale.
    """

    family: Family
    approximation: type[Approximation] | None
    beta: Array
    variance: float

    @classmethod
    def read(cls, panel: Panel, family: Any, approximation: Any) -> "Observing":
        """From the model's arguments, which are checked with the data."""
        family = as_family(family, FAMILIES)
        kind = _approximation(
            family, approximation, [name for name in SIDES if name in panel.extras]
        )
        seen = ~np.isnan(panel.endog)
        size = checked_sizes(panel, family)
        check_flags(panel)
        offset = np.broadcast_to(panel.offset, seen.shape)[seen]
        y, exog, size = panel.endog[seen], panel.exog[seen], size[seen]
        beta = glm(family.without_parts(y) if len(y) else family, y, exog, size, offset)
        if not len(y):
            return cls(family, kind, beta, 0.0)
        variance = _LINK_VARIANCE
        if (y == family.least).all() or (y == family.most(size)).all():
            variance = 0.0
        elif family.link == IDENTITY:
            squares = (y - offset - exog @ beta) ** 2
            # Outliers must not set the scale. For normal errors the median square is 0.455.
            variance = float(
                (not family.log_concave and np.median(squares) / 0.455) or squares.mean()
            )
            variance *= variance > 1e-26 * np.mean(y**2)
        return cls(family.started(y, exog @ beta + offset, size), kind, beta, variance)

    def sizes(self, panel: Panel) -> Array:
        """The exposure or trials of each cell, (T, n)."""
        # The error of Gaussian data is a part, so the family adds none.
        size = np.inf if self.family.quadratic else panel.extras.get(self.family.size_name, 1.0)
        return np.broadcast_to(size, panel.endog.shape)


def cell_options(family: Any, **options: Any) -> dict[str, Any]:
    """Those of the `CELL_OPTIONS` that were given, if they suit the family."""
    flags = {name: given for name in SIDES if (given := options.pop(name, None)) is not None}
    return given_sizes(as_family(family, FAMILIES), **options) | flags


def _approximation(family: Family, name: Any, flags: list[str]) -> type[Approximation] | None:
    if not isinstance(name, str) or name not in APPROXIMATIONS:
        raise InputError(f'approximation must be "ep" or "laplace"; got {name!r}.')
    if flags and not family.censorable:
        able = ", ".join(repr(name) for name, each in FAMILIES.items() if each.censorable)
        raise InputError(f"{flags[0]} is for the families {able}, not for {family.name!r}.")
    if family.quadratic and not flags:
        return None
    kind = APPROXIMATIONS[name]
    # With an error that may vanish, a limit or a zero is a step in the linear predictor.
    if kind.needs_derivatives and (family.link == IDENTITY or not family.log_concave):
        raise InputError(
            f"Laplace's approximation needs a smooth, concave log-density, which "
            f'{"censored " * bool(flags)}{family.name} data lack. Use approximation="ep".'
        )
    return kind
