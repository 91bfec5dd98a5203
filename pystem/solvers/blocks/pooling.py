"""Permanent effects that many sites share, such as a `Group`'s, as columns of the regression.

A tile sees few of a level's sites. As coefficients, the levels are estimated once, from all sites.
"""

from dataclasses import replace

import numpy as np

from pystem._arrays import Array
from pystem.parts.process import Placement, Points, split
from pystem.parts.scaled import Rewired
from pystem.solvers.observation import ObservationMatrix
from pystem.solvers.protocols import Design, Targets
from pystem.solvers.terms import Term

_MOST_LEVELS = 256


class Pool:
    """The shared permanent processes of a design, written as `size` columns of a regression.

    A column is a knot's weights times its standard deviation, so its coefficient has the prior N(0,
    1). The coefficients of a smooth are pooled in this way too.
    """

    def __init__(self, design: Design, theta: Array) -> None:
        self._terms: dict[str, Term] = {}
        for process, own in zip(design.processes, split(design.processes, theta), strict=True):
            if process.memory_kind == "permanent" and process.diagonal:
                time, place = np.nonzero(design.observed)
                matrix = ObservationMatrix.of(process, design.points, time, place, time)
                if 0 < len(matrix.knots) <= min(_MOST_LEVELS, len(design.points) / 2):
                    self._terms[process.name] = Term(_without_cells(matrix), own, design.timeline)
        self.size = sum(len(term.knots) for term in self._terms.values())

    def design(self, design: Design) -> Design:
        """The design with the pool's columns after its own covariates.

        A pooled process stays in the list, but only for the levels that have no data.
        """
        processes = [
            _Unseen(self._terms[process.name]) if process.name in self._terms else process
            for process in design.processes
        ]
        exog = self._beside(design.exog, design.points, None)
        return replace(design, processes=processes, exog=exog)

    def targets(self, targets: Targets, slopes: int) -> Targets:
        """The targets with the pool's columns after their own `slopes` covariates."""
        exog = np.broadcast_to(targets.exog, (len(targets.times), len(targets.points), slopes))
        return replace(targets, exog=self._beside(exog, targets.points, targets.only))

    def _beside(self, exog: Array, points: Points, only: tuple[str, ...] | None) -> Array:
        """Covariates (times, m, k), and then the pool's columns; 0 for those not in `only`."""
        columns = [exog]
        for name, term in self._terms.items():
            if only is not None and name not in only:  # The points may lack its columns.
                columns.append(np.zeros((*exog.shape[:2], len(term.knots))))
                continue
            placed = term.process.place(points)
            levels = term.interpolation(placed.knots)[0] * np.sqrt(term.cov.values)
            levels = np.pad(levels, ((0, 1), (0, 0)))
            own = sum(levels[knot] * weight for knot, weight in placed.summands(term.theta))
            columns.append(np.broadcast_to(own, (*exog.shape[:2], len(term.knots))))
        return np.concatenate(columns, axis=2)


class _Unseen(Rewired):
    """A term's process without the term's own knots."""

    def __init__(self, term: Term) -> None:
        super().__init__(term.process)
        self._term = term

    def place(self, points: Points) -> Placement:
        placed = self.inner.place(points)
        seen = self._term.between(placed.knots, self._term.knots).any(axis=1)
        unseen = np.append(~seen, False)[placed.knot]
        weight = placed.weight * unseen[..., None] if placed.basis is None else placed.weight
        return placed._replace(knot=np.where(unseen, placed.knot, -1), weight=weight)


def _without_cells(matrix: ObservationMatrix) -> ObservationMatrix:
    """Its knots alone, which is all that a pool sends to the workers."""
    return replace(matrix, unscaled=None).take(np.arange(0))
