"""Predictions and draws for a large network, a tile of places at a time.

A tile's answers are exact given the data of its sites: the nearest ones, and ever sparser ones
further out. So their variances are honest, and a little above those given all the data.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol
from zlib import crc32

import numpy as np

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.linalg.operators import CovarianceOperator
from pystem.linalg.stacks import covariance_factor
from pystem.solvers.blocks.network import Given, Network
from pystem.solvers.blocks.partition import Partition
from pystem.solvers.blocks.pooling import Pool
from pystem.solvers.exact import positions_of
from pystem.solvers.protocols import Moments, Targets
from pystem.solvers.sampling import KnotSample
from pystem.solvers.terms import Cells, Term, over_knots, wanted

# An area that reaches into more tiles than this is predicted from sites all over it.
_WIDE = 4
_KEPT_DRAWS = 2**26


@dataclass(frozen=True, eq=False)
class TileJob:
    """The moments of targets, given the data of some points, whose tables `given` holds."""

    points: Array
    given: Given
    targets: Targets
    factor: Array

    def __call__(self, network: Network) -> Moments:
        posterior = network.posterior(self.points, self.given)
        return posterior.moments(self.given.pooled(self.targets), self.factor)


class Runner(Protocol):
    """What tiles need of the block solver."""

    partition: Partition

    def network(self, values: Array) -> Network:
        """The whole problem."""

    def gram(self, given: Given) -> Array:
        """The cross-product of the residual and the covariates, under the blocks' precision."""

    def map(self, given: Given, jobs: Callable[[Given], Sequence[TileJob]]) -> Iterator[Moments]:
        """The answers, in order, of the jobs that are made from what the workers lack."""


class Tiles:
    """Kriging and draws for the block solver's posterior at the parameters in `given`.

    The coefficients of a `Pool` are estimated here once, from all sites, and then join β.
    """

    def __init__(self, solver: Runner, given: Given) -> None:
        assert given.values is not None
        self._solver, self._partition = solver, solver.partition
        self.network, self.given = solver.network(given.values), given
        self._covariates, pool = len(given.beta), Pool(self.network.design, given.theta)
        self._follows, self._spread = np.zeros((0, self._covariates)), np.zeros((0, 0))
        if pool.size:
            given = given._replace(beta=np.append(given.beta, np.zeros(pool.size)), pool=pool)
            gram = solver.gram(given)[-pool.size :]
            cov = np.linalg.inv(np.eye(pool.size) + gram[:, -pool.size :])
            self.given = given._replace(beta=np.append(self.given.beta, cov @ gram[:, 0]))
            self._follows, self._spread = -cov @ gram[:, 1 : -pool.size], covariance_factor(cov)

    def moments(self, targets: Targets, beta_factor: Array | None) -> Moments:
        """The targets' moments: for each place, a weighted mean of those that nearby tiles give."""
        factor, runs = self.joint_factor(beta_factor), list(self._runs(targets))

        def jobs(sent: Given) -> list[TileJob]:
            return [
                TileJob(run[0], sent.take(run[0]), targets.take(run[1]), factor) for run in runs
            ]

        total = np.zeros((2, len(targets.times), len(targets.points)))
        for (_, places, shares), own in zip(runs, self._solver.map(self.given, jobs), strict=True):
            total[:, :, places] += shares * np.array(own)
        return Moments(*total)

    def kriged(self, targets: Targets, columns: Array) -> Array:
        """The kriging (m, c) of a listed design's targets from c columns (N, c) of mean 0."""
        given, total = self.given, np.zeros((len(targets.points), columns.shape[1]))
        for points, places, shares in self._runs(targets):
            piece = self.network.design.take(points)
            piece = piece if given.pool is None else given.pool.design(piece)
            some, cross = targets.take(places), np.zeros((len(places), len(points)))
            for term in wanted(Cells(piece, piece.observed).terms(given.theta), some):
                cross += term.covariance(term.matrix_of(some), term.matrix)
            solved = self.network.posterior(points, given.take(points)).solve_flat(columns[points])
            total[places] += shares[:, None] * (cross @ solved)
        return total

    def precision_blocks(self, groups: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
        """Each group's block of Σ⁻¹, and of Σ⁻¹ times the residual and the covariates.

        Σ is that of a group's tile, or of the points around a group that has several.
        """
        design, partition = self.network.design, self._partition
        given = self.given._replace(beta=self.given.beta[: self._covariates], pool=None)
        cells = [np.unravel_index(group, design.observed.shape) for group in groups]
        tiles = partition.shares(design.points.coords[[place[0] for _, place in cells]])[0][:, 0]
        runs = np.where([np.ptp(place) for _, place in cells], -1 - np.arange(len(cells)), tiles)
        found: dict[int, tuple[Array, Array]] = {}
        for run, own in positions_of(runs).items():
            places = cells[own[0]][1]
            near = (
                partition.tile(run)
                if run >= 0
                else partition.around(design.points.coords[places], len(places) + self._wide)
            )
            points = np.union1d(near, places)
            local = [cells[i][0] * len(points) + np.searchsorted(points, cells[i][1]) for i in own]
            posterior = self.network.posterior(points, given.take(points))
            found.update(zip(own.tolist(), posterior.precision_blocks(local), strict=True))
        return (found.pop(i) for i in range(len(groups)))

    def covariance(self, targets: Targets, beta_factor: Array | None) -> Array:
        """The covariance (K, m, K, m) of a few targets, with the variances of `moments`.

        The correlations are those given the sites around all of the targets.
        """
        points = self._partition.around(targets.points.coords, self._wide)
        posterior = self.network.posterior(points, self.given.take(points))
        cov = posterior.covariance(self.given.pooled(targets), self.joint_factor(beta_factor))
        wider, own = np.einsum("kmkm->km", cov), self.moments(targets, beta_factor).variance
        scale = np.sqrt(np.divide(own, wider, out=np.zeros_like(own), where=wider > 0))
        return np.asarray(cov * np.multiply.outer(scale, scale))

    def sample(
        self, count: int, rng: np.random.Generator, times: Array | None, beta_factor: Array | None
    ) -> "TileSample":
        """Draws that each tile makes when it is asked, from normals that all tiles share."""
        factor, entropy = self.joint_factor(beta_factor), int(rng.integers(2**63))
        shifts = factor @ rng.standard_normal((factor.shape[1], count))

        def draw(tile: int) -> KnotSample:
            points = self._partition.tile(tile)
            posterior = self.network.posterior(points, self.given.take(points))
            normals = SharedNormals(entropy, points, self.network.design.observed[:, points])
            return posterior.draw(shifts, times, normals.prior, normals.errors)

        return TileSample(count, self._partition, self.given, draw)

    @property
    def _wide(self) -> int:
        return 2 * (self._partition.size + self._partition.neighbors)

    def joint_factor(self, beta_factor: Array | None) -> Array:
        """A factor of the joint covariance of β and of the pool's coefficients."""
        factor = np.zeros((self._covariates, 0)) if beta_factor is None else beta_factor
        beside = np.zeros((self._covariates, len(self._spread)))
        return np.block([[factor, beside], [self._follows @ factor, self._spread]])

    def _runs(self, targets: Targets) -> Iterator[tuple[Array, Array, Array]]:
        """For each exact run: its points, the places that it predicts, and its weights there."""
        partition, count, rule = self._partition, len(targets.points), targets.points.rule
        if targets.only is not None and partition.common.keys() >= set(targets.only):
            yield partition.cover(self._wide), np.arange(count), np.ones(count)
            return
        tiles, shares = partition.shares(targets.points.coords)
        if rule is not None:
            # The nodes lack the time, which listed cells have as a coordinate.
            further = targets.points.coords[:, rule.nodes.shape[1] :].repeat(rule.counts, axis=0)
            nodes, ends = np.hstack([rule.nodes, further]), rule.counts.cumsum()
            reached = np.split(partition.shares(nodes)[0][:, 0], ends)
            for area in np.flatnonzero(rule.counts > _WIDE):
                if len(np.unique(reached[area])) > _WIDE:
                    shares[area], own = 0, nodes[ends[area] - rule.counts[area] : ends[area]]
                    yield partition.around(own, self._wide), np.array([area]), np.ones(1)
        places, which = np.nonzero(shares)
        for tile, own in positions_of(tiles[places, which]).items():
            yield partition.tile(tile), places[own], shares[places[own], which[own]]


class SharedNormals:
    """Draws from the prior in which each knot has its own normals, the same in every tile.

    Sites come from coarse to fine in every tile, and the factor is Cholesky's, so tiles draw nearly
    the same field where they meet and at large scales. Within a tile the draws are exact.
    """

    def __init__(self, entropy: int, points: Array, observed: Array) -> None:
        self._entropy, self._points, self._observed = entropy, points, observed
        self._terms: dict[Term, tuple[CovarianceOperator, list[np.random.Generator]]] = {}

    def prior(self, term: Term, times: Array, count: int) -> Array:
        """The next `count` draws (s, q, len(times), count) of a term's states."""
        if term not in self._terms:
            factor = term.cov.factor(pivoted=False)
            keys = np.column_stack([term.knots.features, term.knots.kind]) + 0.0
            self._terms[term] = factor, self._streams(term.process.name, keys)
        factor, streams = self._terms[term]
        normals = np.empty((len(times), term.shape[0], len(streams), count))
        for knot, stream in enumerate(streams):
            normals[:, :, knot] = stream.standard_normal((count, *normals.shape[1::-1])).T
        return over_knots(factor, np.moveaxis(term.chain_for(times).at(times).paths(normals), 0, 2))

    def errors(self, count: int) -> Array:
        """The next `count` standard normals for each observed cell, (N, count)."""
        table = [stream.standard_normal((count, len(self._observed))).T for stream in self._errors]
        return np.asarray(np.stack(table, axis=1)[self._observed])

    @cached_property
    def _errors(self) -> list[np.random.Generator]:
        return self._streams("", self._points[:, None])

    def _streams(self, name: str, keys: Array) -> list[np.random.Generator]:
        streams, met = [], Counter[bytes]()
        for key in keys:
            met[raw := key.tobytes()] += 1
            seed = [self._entropy, crc32(name.encode()), met[raw], int.from_bytes(raw, "little")]
            streams.append(np.random.default_rng(seed))
        return streams


class TileSample:
    """A `Sample` in which a place is drawn by its nearest tile. `draw` makes a tile's sample."""

    def __init__(
        self, count: int, partition: Partition, given: Given, draw: Callable[[int], KnotSample]
    ) -> None:
        self._count, self._partition, self._given, self._draw = count, partition, given, draw
        self._kept: dict[int, KnotSample] = {}

    def at(
        self, targets: Targets, rng: np.random.Generator, *, joint: bool = True
    ) -> Callable[[slice], Array]:
        tiles = positions_of(self._partition.shares(targets.points.coords)[0][:, 0])
        # A tile holds its places' draws, or those of its own knots if they are fewer.
        widths = {
            tile: min(len(tiles[tile]), 2 * len(self._partition.tile(tile))) for tile in tiles
        }
        what = f"Holding {self._count:,} draws of {len(targets.times):,} times"
        size = self._count * len(targets.times) * sum(widths.values())
        require_memory(size, what, "Ask for fewer draws, times or places at once.")
        entropy, pieces = int(rng.integers(2**63)), []
        # Those that are at hand come first, before others push them out.
        for tile, places in sorted(tiles.items(), key=lambda pair: pair[0] not in self._kept):
            own, stream = targets.take(places), np.random.default_rng([entropy, tile * joint])
            draws = self._sample(tile).at(self._given.pooled(own), stream, joint=joint)
            if widths[tile] == len(places):
                draws = draws(slice(None)).__getitem__
            pieces.append((places, draws))

        def joined(some: slice) -> Array:
            result = np.empty(
                (len(range(self._count)[some]), len(targets.times), len(targets.points))
            )
            for places, draws in pieces:
                result[:, :, places] = draws(some)
            return result

        return joined

    def _sample(self, tile: int) -> KnotSample:
        sample = self._kept.pop(tile) if tile in self._kept else self._draw(tile)
        self._kept[tile] = sample
        size = sum(states.size for states in sample.states.values())
        for old in list(self._kept)[: -max(1, _KEPT_DRAWS // max(1, size))]:
            del self._kept[old]
        return sample
