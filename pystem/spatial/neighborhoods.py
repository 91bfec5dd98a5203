"""Which site may affect which, at each lag, from the sites' coordinates."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pystem._arrays import Array, as_count, as_floats
from pystem.errors import InputError
from pystem.spatial.distance import distances

# Distances this close count as equal, so that rounding cannot break a lattice's symmetry.
_TIE = 1e-9


@dataclass(frozen=True)
class Neighborhood:
    """A recipe for the `mask` of a `NeighborhoodModel`. A source must meet every condition given.

    Parameters
    ----------
    radius : float, or one per lag
        The greatest distance from the target. 0 leaves the site itself.
    nearest : int, or one per lag
        The site itself and this many others, the nearest of those that meet the other conditions.
        Sites that tie for the last place are all taken, so the order of the sites does not matter.
    upstream : bool or vector
        The site itself and those upstream of it. A vector gives the direction of the flow (east
        and north on the sphere); True means towards larger values of the first coordinate.
    rule : callable
        ``rule(target, source, lag)`` says whether the link exists. It gets the coordinates of the
        two sites, and a lag counted from 1.
    lags : int
        By default, the length of `radius` or `nearest`, or else 1.

    Examples
    --------
    Each sensor follows its own last two values, and the last value of the one above it::

        Neighborhood(nearest=[1, 0], upstream=True)
    """

    radius: float | Sequence[float] | None = None
    nearest: int | Sequence[int] | None = None
    upstream: bool | Sequence[float] = False
    rule: Callable[[Array, Array, int], Any] | None = None
    lags: int | None = None

    def __post_init__(self) -> None:
        limits_by_lag(self)
        if self.rule is not None and not _takes_three(self.rule):
            raise InputError(
                f"rule must be a function of (target, source, lag); got {self.rule!r}."
            )


def link_flags(recipe: Neighborhood, coords: Array, distance: str) -> Array:
    """Flags (n, n * lags): rows are targets, and columns the sources at lag 1, lag 2, ..."""
    separations, blocks = distances(coords, coords, distance), []
    upstream = _upstream(coords, recipe.upstream, distance)
    for lag, (radius, nearest) in enumerate(zip(*limits_by_lag(recipe), strict=True), 1):
        allowed = upstream & (separations <= radius * (1 + _TIE))
        if recipe.rule is not None:
            allowed &= _by_rule(recipe.rule, coords, lag)
        blocks.append(allowed & _among_nearest(separations, allowed, nearest))
    return np.hstack(blocks)


def limits_by_lag(recipe: Neighborhood) -> list[Array]:
    """The radius and the number of nearest sources at each lag."""
    radius, nearest = _limits(recipe.radius, "radius"), _limits(recipe.nearest, "nearest")
    if (nearest != np.floor(nearest)).any():
        raise InputError(f"nearest must hold whole numbers; got {recipe.nearest!r}.")
    lengths = {len(limits) for limits in (radius, nearest) if limits.ndim}
    if recipe.lags is not None:
        lengths.add(as_count(recipe.lags, "lags"))
    if len(lengths) > 1:
        raise InputError(
            f"radius, nearest and lags disagree on the number of lags: {sorted(lengths)}. "
            "Give one value for each lag, or one number for all."
        )
    return [np.broadcast_to(limits, max(lengths, default=1)) for limits in (radius, nearest)]


def _takes_three(rule: Any) -> bool:
    try:
        inspect.signature(rule).bind("target", "source", "lag")
    except TypeError:
        return False
    except ValueError:  # A compiled function may have no signature.
        pass
    return True


def _limits(value: Any, name: str) -> Array:
    try:
        limits = np.array(np.inf if value is None else value, dtype=float)
    except (TypeError, ValueError):
        limits = np.array(np.nan)
    if limits.ndim > 1 or not limits.size or not (limits >= 0).all():
        raise InputError(f"{name} must be a number, 0 or more, or one for each lag; got {value!r}.")
    return limits


def _upstream(coords: Array, flow: Any, distance: str) -> Array:
    sites, dimensions = coords.shape
    if isinstance(flow, bool | np.bool_):
        if not flow:
            return np.ones((sites, sites), bool)
        flow = np.eye(dimensions)[0]
    direction = np.atleast_1d(as_floats(flow, "upstream"))
    if direction.shape != (dimensions,) or not direction.any():
        raise InputError(
            f"upstream must be True, or the direction of the flow: {dimensions} number(s), not all "
            f"0. Got {flow!r}."
        )
    offsets = coords[:, None] - coords[None]
    if distance == "great_circle":
        latitudes = np.radians(coords[:, None, 1] + coords[None, :, 1]) / 2
        offsets[..., 0] = ((offsets[..., 0] + 180) % 360 - 180) * np.cos(latitudes)
    least = _TIE * np.linalg.norm(offsets, axis=-1) * np.linalg.norm(direction)
    flags: Array = (offsets @ direction > least) | np.eye(sites, dtype=bool)
    return flags


def _by_rule(rule: Callable[[Array, Array, int], Any], coords: Array, lag: int) -> Array:
    answers = [np.ravel(rule(target.copy(), s.copy(), lag)) for target in coords for s in coords]
    for answer in answers:
        if answer.shape != (1,) or answer[0] not in (0, 1):
            raise InputError(f"rule must return True or False; it gave {answer.tolist()}.")
    return np.array(answers, dtype=bool).reshape(len(coords), -1)


def _among_nearest(separations: Array, allowed: Array, count: float) -> Array:
    itself = np.eye(len(separations), dtype=bool)
    if count == 0:
        return itself
    others = np.sort(np.where(allowed & ~itself, separations, np.inf), axis=1)
    reach = others[:, int(min(count, len(others))) - 1, None]
    flags: Array = separations <= reach * (1 + _TIE)
    return flags
