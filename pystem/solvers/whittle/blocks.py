"""The block solver's likelihood, with the Whittle likelihood for each block."""

from dataclasses import dataclass
from typing import Any

from pystem._arrays import Array
from pystem.solvers.blocks.network import Given, Network
from pystem.solvers.blocks.solver import BlockSolver
from pystem.solvers.whittle.basis import choose_cuts
from pystem.solvers.whittle.solver import WhittleSolver, llf_noise


@dataclass(frozen=True, eq=False)
class _WhittleNetwork(Network):
    def posterior(self, points: Array, given: Given, within: Array | None = None) -> Any:
        values = self.values[:, points] if given.values is None else given.values
        # A block and its neighbours alone are cut alike, so their ratio is a conditional density.
        cuts = choose_cuts(self.design.observed[:, points if within is None else within])
        solver = WhittleSolver(self.design.take(points), cuts, draws=1).for_steps()
        return solver.condition(values, given.theta, given.beta, noise_var=given.noise_var)


class WhittleBlockSolver(BlockSolver):
    """Has the blocks and the workers of a `BlockSolver`. Its posteriors make no predictions."""

    def __init__(self, blocks: BlockSolver) -> None:
        vars(self).update(vars(blocks), exact=False, _recent={})
        self.llf_noise = llf_noise(blocks.design)

    def network(self, values: Array) -> Network:
        return _WhittleNetwork(self.design, values, self._inner)
