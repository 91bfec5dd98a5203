"""What each worker holds, and the exact runs that it makes on a few of the points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.solvers.blocks.partition import SiteBlock
from pystem.solvers.blocks.pooling import Pool
from pystem.solvers.exact import ExactPosterior, ExactSolver
from pystem.solvers.protocols import Design, Targets


class Given(NamedTuple):
    """The arguments of `Solver.condition`. `values` is None for those that the workers hold.

    With a `pool`, `beta` ends with the coefficients of its columns.
    """

    theta: Array
    beta: Array
    values: Array | None = None
    noise_var: Array | None = None
    pool: Pool | None = None

    def pooled(self, targets: Targets) -> Targets:
        """The targets, with covariates that go with `beta`."""
        return (
            targets
            if self.pool is None
            else self.pool.targets(targets, len(self.beta) - self.pool.size)
        )

    def take(self, points: Any) -> "Given":
        """With the tables of some points only."""
        values, noise_var = (None if table is None else table[:, points] for table in self[2:4])
        return self._replace(values=values, noise_var=noise_var)


@dataclass(frozen=True, eq=False)
class Network:
    """The whole design and its values, and the solver for its pieces."""

    design: Design
    values: Array
    solver: type[ExactSolver]

    def posterior(self, points: Array, given: Given, within: Array | None = None) -> ExactPosterior:
        """Given the data of these points alone, whose tables `given` holds.

        `within` are the points of the block whose neighbours these are, if they are.
        """
        values = self.values[:, points] if given.values is None else given.values
        piece = self.design.take(points)
        solver = self.solver(piece if given.pool is None else given.pool.design(piece))
        return solver.condition(values, given.theta, given.beta, noise_var=given.noise_var)


Answers = dict[str, Any]
Question = Callable[[ExactPosterior], Answers]


@dataclass(frozen=True, eq=False)
class BlockJob:
    """Questions about a block, whose points' tables `given` holds.

    The answers to `summed` and `spread` are those of all the block's points, less those of its
    neighbours alone. The latter are tables over all those points. The answers to `own` are tables
    over the members, given the neighbours.
    """

    block: SiteBlock
    given: Given
    summed: tuple[Question, ...] = ()
    spread: tuple[Question, ...] = ()
    own: tuple[Question, ...] = ()

    def __call__(self, network: Network) -> tuple[Answers, Answers, Answers]:
        count = len(self.block.neighbors)
        joint = network.posterior(self.block.points, self.given)
        summed, spread, own = (_ask(joint, each) for each in (self.summed, self.spread, self.own))
        del joint
        if count and (summed or spread):
            given = self.given.take(slice(count))
            alone = network.posterior(self.block.neighbors, given, self.block.points)
            for name, value in _ask(alone, self.summed).items():
                summed[name] = summed[name] - value
            for name, table in _ask(alone, self.spread).items():
                spread[name][:, :count] -= table
        return summed, spread, {name: np.array(table[:, count:]) for name, table in own.items()}


def _ask(posterior: ExactPosterior, questions: tuple[Question, ...]) -> Answers:
    return {name: value for ask in questions for name, value in ask(posterior).items()}
