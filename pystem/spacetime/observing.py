"""How one response is observed: its family, its exposure or trials, and its detection limits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.families.base import IDENTITY, Family
from pystem.families.catalogue import FAMILIES, as_family
from pystem.fit.approximations import APPROXIMATIONS, Approximation
from pystem.fit.arguments import checked_sizes, given_sizes
from pystem.fit.glm import glm

CELL_OPTIONS = ("exposure", "trials", "below_limit")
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
        kind = _approximation(family, approximation, "below_limit" in panel.extras)
        seen = ~np.isnan(panel.endog)
        size = checked_sizes(panel, family)
        _check_flags(panel, seen)
        offset = np.broadcast_to(panel.offset, seen.shape)[seen]
        y, exog, size = panel.endog[seen], panel.exog[seen], size[seen]
        beta = glm(family, y, exog, size, offset)
        if not len(y):
            return cls(family, kind, beta, 0.0)
        variance = _LINK_VARIANCE
        if family.link == IDENTITY:
            squares = (y - offset - exog @ beta) ** 2
            # Outliers must not set the scale. For normal errors the median square is 0.455.
            variance = float(
                (not family.log_concave and np.median(squares) / 0.455) or squares.mean()
            )
            variance *= variance > 1e-26 * np.mean(y**2)
        elif (y == family.least).all() or (y == family.most(size)).all():
            variance = 0.0
        return cls(family.started(y, exog @ beta + offset, size), kind, beta, variance)

    def sizes(self, panel: Panel) -> Array:
        """The exposure or trials of each cell, (T, n)."""
        # The error of Gaussian data is a part, so the family adds none.
        size = np.inf if self.family.quadratic else panel.extras.get(self.family.size_name, 1.0)
        return np.broadcast_to(size, panel.endog.shape)


def cell_options(family: Any, below_limit: Any = None, **sizes: Any) -> dict[str, Any]:
    """Those of `exposure`, `trials` and `below_limit` that were given, if they suit the family."""
    flags = {} if below_limit is None else {"below_limit": below_limit}
    return given_sizes(as_family(family, FAMILIES), **sizes) | flags


def censored_like(panel: Panel, endog: Array) -> Panel:
    """The panel with simulated responses, of which those below their detection limit are flagged.

    A detected value's limit is not on record. It is taken from its site's nearest flagged time, or
    else is the lowest of all; and it cannot exceed the value that was detected.
    """
    below, simulated = panel.below_limit, panel.with_endog(endog)
    if not below.any():
        return simulated
    limits, times = np.full(endog.shape, panel.endog[below].min()), np.arange(len(endog))
    for site in np.flatnonzero(below.any(axis=0)):
        flagged = np.flatnonzero(below[:, site])
        nearest = flagged[np.searchsorted((flagged[:-1] + flagged[1:]) / 2, times)]
        limits[:, site] = panel.endog[nearest, site]
    limits = np.minimum(limits, panel.endog)
    flags = np.where(np.isnan(endog), np.nan, endog < limits)
    return replace(
        simulated, endog=np.maximum(endog, limits), extras=panel.extras | {"below_limit": flags}
    )


def _approximation(family: Family, name: Any, censored: bool) -> type[Approximation] | None:
    if not isinstance(name, str) or name not in APPROXIMATIONS:
        raise InputError(f'approximation must be "ep" or "laplace"; got {name!r}.')
    if censored and not family.censorable:
        able = ", ".join(repr(name) for name, each in FAMILIES.items() if each.censorable)
        raise InputError(f"below_limit is for the families {able}, not for {family.name!r}.")
    if family.quadratic and not censored:
        return None
    kind, likelihood = APPROXIMATIONS[name], family.below() if censored else family
    if kind.needs_derivatives and not likelihood.log_concave:
        raise InputError(
            f"Laplace's approximation needs a smooth, concave log-density, which "
            f'{"censored " * censored}{family.name} data lack. Use approximation="ep".'
        )
    return kind


def _check_flags(panel: Panel, seen: Array) -> None:
    flags = panel.extras.get("below_limit")
    if flags is not None and (odd := seen & (flags != 0) & (flags != 1)).any():
        cell = np.argwhere(odd)[0]
        raise InputError(
            f"below_limit must be True or False wherever {panel.response_name} is observed. "
            f"{odd.sum()} value(s) break this; the first is {flags[tuple(cell)]:g} at "
            f"{panel.describe_cell(*cell)}. The limit itself belongs in the response's column."
        )
