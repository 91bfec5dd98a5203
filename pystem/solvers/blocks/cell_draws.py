"""Joint draws under blocks in space and time, by Matheron's rule.

One draw from the prior covers the data and the targets, by nearest neighbours in each process's own
distance. Each tile then kriges what that draw misses of the data. So a place's errors are joint
over the whole record, although each of its tiles sees only a stretch of it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.parts.process import Knots
from pystem.solvers.blocks.cell_design import listed_targets, positions_of_knots
from pystem.solvers.blocks.tiles import Tiles
from pystem.solvers.dynamics import Timeline
from pystem.solvers.protocols import Targets
from pystem.solvers.remainders import draw_given
from pystem.solvers.terms import Cells, Term, wanted
from pystem.spatial.areas import Quadrature


class CellSample:
    """A `Sample` of `count` draws, from the `tiles` of a listed design.

    Places are always drawn jointly, so their draws depend on which others are among the targets.
    """

    def __init__(
        self,
        tiles: Tiles,
        timeline: Timeline,
        count: int,
        rng: np.random.Generator,
        beta_factor: Array | None,
    ) -> None:
        self._tiles, self._timeline, given = tiles, timeline, tiles.given
        design = tiles.network.design
        design = design if given.pool is None else given.pool.design(design)
        cells, factor = Cells(design, design.observed), tiles.joint_factor(beta_factor)
        size = count * len(cells) * (2 + len(design.processes))
        require_memory(size, f"Holding {count:,} draws", "Ask for fewer draws.")
        self._beta = given.beta[:, None] + factor @ rng.standard_normal((factor.shape[1], count))
        self._missed = tiles.network.values[0, :, None] - cells.exog @ self._beta
        if given.noise_var is not None:
            self._missed -= np.sqrt(given.noise_var.T) * rng.standard_normal(self._missed.shape)
        self._states: dict[Term, Array] = {}
        for term in cells.terms(given.theta):
            states = self._states[term] = _drawn(term, term.knots, np.zeros((0, count)), rng)
            if len(states):
                self._missed -= term.loading @ states

    def at(
        self, targets: Targets, rng: np.random.Generator, *, joint: bool = True
    ) -> Callable[[slice], Array]:
        """See `Sample.at`."""
        count, shape = self._beta.shape[1], (len(targets.times), len(targets.points))
        what = f"Holding {count:,} draws of {shape[0]:,} times"
        require_memory(
            3 * count * shape[0] * shape[1], what, "Ask for fewer draws, times or places."
        )
        listed = listed_targets(targets, self._timeline)
        pooled, own = self._tiles.given.pooled(listed), np.random.default_rng(rng.integers(2**63))
        draws = pooled.exog[0] @ self._beta + self._tiles.kriged(listed, self._missed)
        for term in wanted(list(self._states), pooled):
            if len((matrix := term.matrix_of(pooled)).knots):
                knots = _joined(term.knots, matrix.knots)
                draws += matrix.sparse(1) @ _drawn(term, knots, self._states[term], own)
        return np.ascontiguousarray(draws.T).reshape(count, *shape).__getitem__


def _drawn(term: Term, knots: Knots, known: Array, rng: np.random.Generator) -> Array:
    """Prior draws of the last knots, (q, count), given the `known` values of the first ones."""
    if not len(knots) or (term.process.diagonal and not len(known)):
        deviations = np.sqrt(term.process.variances(term.theta, knots))[:, None]
        return np.asarray(deviations * rng.standard_normal((len(knots), known.shape[1])))
    positions = positions_of_knots(term.process, term.theta, knots)
    return draw_given(known, partial(_cov, term, knots), positions, rng)


def _cov(term: Term, knots: Knots, rows: Array) -> Array:
    return term.between(some := knots.take(rows), some)


def _joined(first: Knots, second: Knots) -> Knots:
    """The knots of both. If either has areas, the other's points become areas of one node."""
    features, kind = (
        np.vstack([first.features, second.features]),
        np.append(first.kind, second.kind),
    )
    if (any_rule := first.rule or second.rule) is None:
        return Knots(features, kind)
    width = any_rule.nodes.shape[1]
    rules = [
        each.rule or Quadrature.of_points(each.features[:, :width]) for each in (first, second)
    ]
    return Knots(features, kind, Quadrature.joined(rules))
