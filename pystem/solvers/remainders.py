"""Draws of what the sites leave open of a field at other places, with no m x m matrix.

Many places are drawn from coarse to fine, in compact blocks, each given its nearest earlier places
(Vecchia, "Estimation and model identification for continuous spatial processes").
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.linalg.operators import PivotedFactor

EXACT = 1024
"""Up to this many places are drawn from their whole covariance."""

_FIRST, _GROWTH, _BLOCK = 256, 4, 64
# Each place asks for so many neighbours in the coarser levels, and in its own.
_COARSER, _BESIDE = 30, 20
# This share of a variance is added as noise. Without it a smooth field's errors grow from level to
# level, to many times its variance.
_NUGGET = 1e-4


class _Block(NamedTuple):
    """`matrix` takes the values and normals at `inputs` to the values at `members`."""

    members: Array
    inputs: Array
    matrix: Array


class Remainder:
    """Normal values with mean 0 and `variances` at m places.

    Without `joint` all places get the same normals. Each then has its right distribution, and a
    draw that does not depend on which other places were asked for. With `joint` they are
    independent, unless `cov` gives the covariance of any of the places, by their numbers.
    `coords`, (m, d), say which are near; without them the whole covariance is factored.
    """

    def __init__(
        self,
        variances: Array,
        joint: bool,
        cov: Callable[[Array], Array] | None = None,
        coords: Array | None = None,
    ) -> None:
        self.deviations, self._joint = np.sqrt(np.maximum(variances, 0)), joint
        self._blocks: list[_Block] = []
        if joint and cov is not None:
            places = np.flatnonzero(self.deviations)
            if len(places) > EXACT and coords is not None:
                blocks = list(_ordered(places, coords))
                require_memory(
                    sum(len(own) * (len(own) + len(near)) for own, near in blocks),
                    f"A joint draw at {len(places):,} places",
                    "Use a coarser grid, or smaller regions.",
                )
                self._blocks = [_conditioned(*block, cov, _NUGGET) for block in blocks]
            elif len(places):
                self._blocks = [_conditioned(places, places[:0], cov, 0.0)]

    def draw(
        self,
        shape: tuple[int, ...],
        rng: np.random.Generator,
        in_time: Callable[[Array], Array] = np.asarray,
    ) -> Array:
        """Draws (*shape, m) that are independent along `shape`, and then passed through `in_time`.

        `in_time` is a linear map along the leading axes, such as `MarkovChain.paths`.
        """
        if not self._joint:
            return np.asarray(in_time(rng.standard_normal((*shape, 1))) * self.deviations)
        if not self._blocks:
            values = rng.standard_normal((*shape, len(self.deviations)))
            values *= self.deviations
            return in_time(values)
        values = self.correlate(rng.standard_normal((len(self.deviations), int(np.prod(shape)))))
        return in_time(np.ascontiguousarray(values.T).reshape(*shape, -1))

    def correlate(self, normals: Array) -> Array:
        """Turn standard normals (m, c) into joint draws with the covariance `cov`, in place."""
        normals[self.deviations == 0] = 0
        for members, inputs, matrix in self._blocks:
            normals[members] = matrix @ normals[inputs]
        return normals

    def correlate_transposed(self, values: Array) -> None:
        """Multiply values (m, c) by the transpose of the matrix of `correlate`, in place."""
        for members, inputs, matrix in reversed(self._blocks):
            moved = matrix.T @ values[members]
            values[members] = 0
            values[inputs] += moved
        values[self.deviations == 0] = 0


def draw_given(
    known: Array, cov: Callable[[Array], Array], coords: Array, rng: np.random.Generator
) -> Array:
    """Draws (m, c) of a field with mean 0 at its last m places, given the first ones' (q, c).

    `cov` and `coords`, (q + m, d), are as for a `Remainder`.
    """
    first, new = len(known), np.arange(len(known), len(coords))
    values = np.vstack([known, rng.standard_normal((len(new), known.shape[1]))])
    whole = len(coords) <= EXACT
    for own, near in [(new, np.arange(first))] if whole else _ordered(new, coords, first):
        members, inputs, matrix = _conditioned(own, near, cov, 0.0 if whole else _NUGGET)
        values[members] = matrix @ values[inputs]
    return values[first:]


def _conditioned(
    members: Array, neighbors: Array, cov: Callable[[Array], Array], nugget: float
) -> _Block:
    """The block that draws `members` given `neighbors`, which have been drawn.

    The share `nugget` of each variance is added as noise.
    """
    count = len(neighbors)
    whole = cov(np.concatenate([neighbors, members]))
    whole = whole + np.diag(nugget * whole.diagonal())
    variances = np.maximum(whole.diagonal(), 0)
    known = PivotedFactor(whole[:count, :count], variances[:count])
    loadings = known.whiten(whole[count:, :count])
    own = PivotedFactor(whole[count:, count:] - loadings @ loadings.T, variances[count:]).factor
    inputs = np.concatenate([neighbors, members[: own.shape[1]]])
    return _Block(members, inputs, np.hstack([known.weights(loadings), own]))


def _ordered(places: Array, coords: Array, known: int = 0) -> Iterator[tuple[Array, Array]]:
    """Blocks of the places, each with its neighbours in earlier blocks and the first `known`."""
    # A random order covers a region about as well as one by maximum-minimum distance.
    places = np.append(np.arange(known), np.random.default_rng(0).permutation(places))
    points, start = coords[places], known or _FIRST
    drawn = np.arange(len(places)) < start
    if not known:
        yield places[:start], places[:0]
    while start < len(places):
        stop = min(known + max(_GROWTH * (start - known), _BLOCK), len(places))
        coarser, level = KDTree(points[:start]), KDTree(points[:stop])
        for block in _compact(np.arange(start, stop), points):
            beside = level.query(points[block], _BESIDE)[1]
            # Asked for more points than it has, a tree pads its answer with the next position.
            above = coarser.query(points[block], min(_COARSER, start))[1]
            near = np.union1d(above, beside[drawn[beside]])
            yield places[block], places[near]
            drawn[block] = True
        start = stop


def _compact(rows: Array, points: Array) -> Iterator[Array]:
    """The rows in blocks of near points, by halving along the widest axis."""
    if len(rows) <= _BLOCK:
        yield rows
        return
    along = points[rows, np.ptp(points[rows], axis=0).argmax()]
    for half in np.array_split(rows[np.argsort(along, kind="stable")], 2):
        yield from _compact(half, points)
