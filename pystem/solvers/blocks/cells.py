"""The block solver in space and time together, for data whose places seldom recur.

It lists the observed cells as the points of a single time (`cell_design`), and hands that design to
the block solver, with the dense solver on each block. This module turns tables into lists and back.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from pystem._arrays import Array
from pystem.parallel.executors import Executor
from pystem.solvers.blocks.cell_design import ROW, listed_design, listed_targets
from pystem.solvers.blocks.cell_draws import CellSample
from pystem.solvers.blocks.cell_partition import CellPartition
from pystem.solvers.blocks.network import Given
from pystem.solvers.blocks.partition import Blocks
from pystem.solvers.blocks.solver import BlockPosterior, BlockSolver
from pystem.solvers.blocks.tiles import Tiles
from pystem.solvers.dense import DenseSolver
from pystem.solvers.exact import LOG_2PI, positions_of
from pystem.solvers.protocols import Design, Moments, OneStep, Targets
from pystem.solvers.terms import Cells
from pystem.solvers.wrappers import WrappedPosterior


class CellSolver:
    """A `GaussianSolver` whose time is linear in the number of observed cells.

    Attributes
    ----------
    blocks
        The block solver of the listed design.
    """

    exact = False

    def __init__(self, design: Design, option: Blocks) -> None:
        partition = CellPartition(listed := listed_design(design), option)
        self.design, self.blocks = design, BlockSolver(listed, partition, DenseSolver)
        self.name = f"blocks of {partition.size} cells given {partition.neighbors} neighbours"
        self.tolerance = self.blocks.tolerance

    @property
    def executor(self) -> Executor:
        """Where the blocks run."""
        return self.blocks.executor

    @executor.setter
    def executor(self, executor: Executor) -> None:
        self.blocks.executor = executor

    def listed(self, table: Array) -> Array:
        """A table (T, n, ...) as the row (1, N, ...) of its observed cells."""
        return np.asarray(table[self.design.observed][None])

    def table(self, listed: Array, gap: float = 0.0) -> Array:
        """The inverse of `listed`."""
        table = np.full(self.design.observed.shape + listed.shape[2:], gap)
        table[self.design.observed] = listed[0]
        return table

    def condition(
        self,
        values: Array,
        theta: Array,
        beta: Array,
        *,
        profile: Array | None = None,
        noise_var: Array | None = None,
    ) -> "CellPosterior":
        """See `Solver.condition`."""
        values, noise = self.listed(values), None if noise_var is None else self.listed(noise_var)
        inner = self.blocks.condition(values, theta, beta, profile=profile, noise_var=noise)
        return CellPosterior(self, inner, Given(np.array(theta), inner.beta, values, noise))

    @contextmanager
    def searching(self, values: Array) -> Iterator[list["CellSolver"]]:
        """See `BlockSolver.searching`."""
        with self.blocks.searching(self.listed(values)) as stages:
            solvers = [copy.copy(self) for _ in stages]
            for solver, stage in zip(solvers, stages, strict=True):
                solver.blocks, solver.tolerance = stage, stage.tolerance
            yield solvers


class CellPosterior(WrappedPosterior):
    """The `Posterior` of the `CellSolver`: that of the listed cells, in tables (T, n)."""

    inner: BlockPosterior

    def __init__(self, solver: CellSolver, inner: BlockPosterior, given: Given) -> None:
        self._solver, self.inner, self._given = solver, inner, given
        self._timeline = solver.design.timeline
        self._listed, self._partition = solver.blocks.design, solver.blocks.partition

    @cached_property
    def _tiles(self) -> Tiles:
        return Tiles(self._solver.blocks, self._given)

    @cached_property
    def weights(self) -> Array:
        return self._solver.table(self.inner.weights)

    @cached_property
    def precisions(self) -> Array:
        return self._solver.table(self.inner.precisions)

    def solve(self, columns: Array) -> Array:
        return self._solver.table(self.inner.solve(self._solver.listed(columns)))

    def precision_blocks(self, groups: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
        """As `ExactPosterior.precision_blocks`, given the cells around each group."""
        observed = np.flatnonzero(self._solver.design.observed)
        return self._tiles.precision_blocks([np.searchsorted(observed, cells) for cells in groups])

    def moments(self, targets: Targets, beta_factor: Array | None = None) -> Moments:
        found = self._tiles.moments(listed_targets(targets, self._timeline), beta_factor)
        return Moments(*np.reshape(found, (2, len(targets.times), len(targets.points))))

    def covariance(self, targets: Targets, beta_factor: Array | None = None) -> Array:
        cov = self._tiles.covariance(listed_targets(targets, self._timeline), beta_factor)
        return cov.reshape((len(targets.times), len(targets.points)) * 2)

    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        times: Array | None = None,
        beta_factor: Array | None = None,
    ) -> CellSample:
        return CellSample(self._tiles, self._timeline, count, rng, beta_factor)

    def one_step(self) -> OneStep:
        """Each observed cell given the earlier cells of its tile. A gap in the data is NaN.

        `llf` sums the blocks' densities of each time's cells.
        """
        design, partition, rows = (
            self._solver.design,
            self._partition,
            self._listed.points.columns[ROW],
        )
        found, llf = np.empty((3, 1, len(rows))), np.zeros(len(design.observed))
        for tile, members in positions_of(
            partition.shares(self._listed.points.coords)[0][:, 0]
        ).items():
            points = np.union1d(partition.tile(tile), members)
            lower, errors = self._factored(points)
            own = points.searchsorted(members)
            now = lower[own] * np.equal.outer(rows[members], rows[points])
            values = self._tiles.network.values[0, members]
            found[:, 0, members] = values - now @ errors, np.vecdot(now, now), errors[own]
        for block in partition.blocks:
            lower, errors = self._factored(block.points)
            densities = -np.log(lower.diagonal()) - (LOG_2PI + errors**2) / 2
            np.add.at(llf, rows[block.members], densities[len(block.neighbors) :])
        mean, variance, standardized = (self._solver.table(each, np.nan) for each in found)
        if len(later := np.arange(rows.max() + 1, len(mean))):
            names = tuple(process.name for process in design.processes)
            targets = Targets(
                design.points.during(later), later[:, None], design.exog[later], names
            )
            mean[later], variance[later] = self.moments(targets)
        return OneStep(mean, variance, standardized, llf)

    def _factored(self, points: Array) -> tuple[Array, Array]:
        """The Cholesky factor of these cells' covariance, and their residuals whitened by it."""
        piece, given = self._listed.take(points), self._given.take(points)
        cells = Cells(piece, piece.observed)
        cov = np.diag(np.zeros(len(points)) if given.noise_var is None else given.noise_var[0])
        for term in cells.terms(given.theta):
            cov += term.covariance(term.matrix, term.matrix)
        assert given.values is not None
        lower, residual = np.linalg.cholesky(cov), given.values[0] - cells.exog @ given.beta
        return lower, solve_triangular(lower, residual, lower=True)
