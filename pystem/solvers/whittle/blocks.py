"""The block solver's likelihood, with the Whittle likelihood for each block."""

from dataclasses import dataclass, field
from typing import Any

from pystem._arrays import Array
from pystem.solvers.blocks.network import Given, Network
from pystem.solvers.blocks.solver import BlockSolver
from pystem.solvers.dense import DenseSolver
from pystem.solvers.whittle.basis import choose_cuts
from pystem.solvers.whittle.solver import WhittleSolver, llf_noise
from pystem.solvers.whittle.spectra import Spectra


@dataclass(frozen=True, eq=False)
class _WhittleNetwork(Network):
    for_steps: bool
    _spectra: dict[bytes, Spectra] = field(default_factory=dict)

    def posterior(self, points: Array, given: Given, within: Array | None = None) -> Any:
        values = self.values[:, points] if given.values is None else given.values
        # A block and its neighbours alone are cut alike, so their ratio is a conditional density.
        cuts = choose_cuts(self.design.observed[:, points if within is None else within])
        piece, key = self.design.take(points), points.tobytes()
        solver = WhittleSolver(piece, cuts, 1, self._spectra.get(key))
        if not solver.spectra.columns.size:
            self._spectra[key] = solver.spectra
        solver = solver.for_steps() if self.for_steps else solver
        return solver.condition(values, given.theta, given.beta, noise_var=given.noise_var)


class WhittleBlockSolver(BlockSolver):
    """Has the blocks and the workers of a `BlockSolver`. Its posteriors make no predictions."""

    def __init__(self, blocks: BlockSolver, for_steps: bool = False) -> None:
        # No exact run is made, so any exact solver will do.
        super().__init__(blocks.design, blocks.partition, DenseSolver)
        self.executor, self.tolerance, self._for_steps = (
            blocks.executor,
            blocks.tolerance,
            for_steps,
        )
        self.llf_noise = llf_noise(blocks.design)

    def for_steps(self) -> "WhittleBlockSolver":
        """See `WhittleSolver.for_steps`."""
        return WhittleBlockSolver(self, for_steps=True)

    def network(self, values: Array) -> Network:
        return _WhittleNetwork(self.design, values, self._inner, self._for_steps)
