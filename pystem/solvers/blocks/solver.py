"""The block solver: log p(y) ≈ Σ_b [log p(block b and its neighbours) - log p(its neighbours)].

Each term is a run of an exact solver, and is a true conditional density, so the score has mean 0.
A run does not know the final β. It gives its likelihood and its score as quadratic forms in β.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.errors import NotApplicableError
from pystem.linalg.stacks import symmetrized
from pystem.parallel.executors import Executor
from pystem.parallel.workers import Job, Workers, holding
from pystem.solvers.blocks.network import (
    Answers,
    BlockJob,
    Given,
    Network,
    Question,
)
from pystem.solvers.blocks.partition import Partition, SiteBlock
from pystem.solvers.blocks.sandwich import (
    covariance_derivatives,
    covariance_of_sums,
    sandwich_columns,
)
from pystem.solvers.blocks.tiles import Tiles, TileSample
from pystem.solvers.exact import (
    LOG_2PI,
    ExactPosterior,
    ExactSolver,
    average_information,
    invert_flagged,
)
from pystem.solvers.protocols import Design, Moments, OneStep, Targets

# A search starts on so many blocks of each level, if that is a small share of them all.
_SAMPLES, _SMALL_SHARE = (1, 8), 1 / 3
_REMEMBERED = 12
# A step that gains less moves no estimate by half a standard error, and costs a pass over all data.
_TOLERANCE = 0.1


class BlockSolver:
    """A `GaussianSolver` whose time and memory are linear in the number of sites.

    `inner` is the exact solver of a block.
    """

    def __init__(self, design: Design, partition: Partition, inner: type[ExactSolver]) -> None:
        self.design, self.partition, self._inner = design, partition, inner
        self.name = f"blocks of {partition.size} sites given {partition.neighbors} neighbours"
        self.exact = len(partition) <= partition.size + partition.neighbors
        self.executor, self.tolerance = Executor(), inner.tolerance if self.exact else _TOLERANCE
        self._held: tuple[Array, Workers] | None = None
        self._sample: Sequence[tuple[SiteBlock, float]] | None = None
        # A search's last sums, by theta, so that its best point need not be computed again.
        self._recent: dict[bytes, tuple[Given, Answers]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "executor": Executor(), "_held": None, "_recent": {}}

    def condition(
        self,
        values: Array,
        theta: Array,
        beta: Array,
        *,
        profile: Array | None = None,
        noise_var: Array | None = None,
    ) -> "BlockPosterior":
        searching, key = self._held is not None, np.asarray(theta, float).tobytes()
        if self._held is not None and _same(self._held[0], values):
            values = self._held[0]
        noise_var = None if noise_var is None else np.array(noise_var)
        given = Given(np.array(theta), np.array(beta), values, noise_var)
        origin = given if noise_var is not None else given._replace(beta=self._rough_beta(values))
        sums = {}
        if noise_var is not None:  # Pseudo-observations need each cell given the others.
            sums = self.run(given, summed=(_likelihood,), own=(_solved, _precisions))
        elif key in self._recent and _same(self._recent[key][0].values, values):
            origin, sums = self._recent[key]
        elif searching:
            sums = self.run(origin, summed=(_likelihood, _score))
            self._recent[key] = origin, sums
            for old in list(self._recent)[:-_REMEMBERED]:
                del self._recent[old]
        return BlockPosterior(self, origin, dict(sums), given.beta, profile, searching)

    def _rough_beta(self, values: Array) -> Array:
        """The ordinary least-squares β, around which the blocks' quadratic forms are taken.

        It depends on the data alone, so a search and a later evaluation agree to the last bit.
        """
        seen = self.design.observed
        exog = self.design.exog[seen]
        gram, scale = _scaled(np.einsum("ni,nj->ij", exog, exog))
        slope = scale * np.einsum("ni,n->i", exog, values[seen])
        return np.asarray(scale * (np.linalg.pinv(gram, 1e-12, True) @ slope))

    @contextmanager
    def searching(self, values: Array) -> Iterator[list["BlockSolver"]]:
        """A context that gives solvers to optimise on in turn: samples of the blocks, then all.

        Until it ends the workers hold `values`. These solvers compute the score with the
        likelihood, and their `information` is the curvature, which is what a step needs.
        """
        with holding(self.executor, self.network(values)) as workers:
            stages = []
            for sample in [*self._samples(), None]:
                stages.append(stage := copy.copy(self))
                stage.restrict((values, workers), sample, self._recent)
            yield stages

    def restrict(
        self,
        held: tuple[Array, Workers],
        sample: Sequence[tuple[SiteBlock, float]] | None,
        recent: dict[bytes, tuple[Given, Answers]],
    ) -> None:
        """Make this copy one stage of a search: on a weighted `sample` of the blocks, or on all.

        `held` is the values and the workers that have them. All the blocks' sums go into `recent`.
        """
        self._held, self._sample, self._recent = held, sample, recent if sample is None else {}
        if sample is not None:  # Its maximum is off by several times this anyway.
            self.tolerance = len(self.partition.blocks) / len(sample) / 2

    def network(self, values: Array) -> Network:
        """The whole problem, as workers hold it."""
        return Network(self.design, values, self._inner)

    def map(self, given: Given, jobs: Callable[[Given], Sequence[Job]]) -> Iterator[Any]:
        """The answers, in order, of ``jobs(sent)`` on the workers.

        `sent` is `given`, but without the values if the workers already hold them.
        """
        assert given.values is not None
        with ExitStack() as stack:
            held, workers = self._held or (
                given.values,
                stack.enter_context(holding(self.executor, self.network(given.values))),
            )
            sent = given._replace(values=None) if _same(held, given.values) else given
            yield from workers.map(jobs(sent), "Blocks")

    def run(self, given: Given, **questions: tuple[Question, ...]) -> Answers:
        """Put the questions of a `BlockJob` to each block, and join the answers in their order."""
        weighted = self._sample or [(block, 1.0) for block in self.partition.blocks]

        def jobs(sent: Given) -> list[BlockJob]:
            return [BlockJob(block, sent.take(block.points), **questions) for block, _ in weighted]

        joined: Answers = {}
        for (block, weight), (summed, *tables) in zip(weighted, self.map(given, jobs), strict=True):
            for name, value in summed.items():
                joined[name] = joined.get(name, 0) + weight * value
            for points, answers in zip((block.points, block.members), tables, strict=True):
                for name, table in answers.items():
                    if name not in joined:
                        joined[name] = np.zeros(self.design.observed.shape + table.shape[2:])
                    joined[name][:, points] += table
        return joined

    def gram(self, given: Given) -> Array:
        """The cross-product of the residual and the covariates, under the blocks' precision."""
        return np.asarray(self.run(given, summed=(_likelihood,))["gram"])

    def _samples(self) -> Iterator[list[tuple[SiteBlock, float]]]:
        """Blocks from all over each level, with the number of blocks that each stands for."""
        blocks = self.partition.blocks
        levels = [[b for b in blocks if b.level == i] for i in range(blocks[-1].level + 1)]
        for most in _SAMPLES:
            sample = []
            for level in levels:
                count = min(most, len(level))
                chosen = (np.arange(count) + 0.5) * len(level) // count
                sample += [(level[int(i)], len(level) / count) for i in chosen]
            if len(sample) <= _SMALL_SHARE * len(blocks):
                yield sample


class BlockPosterior:
    """The `Posterior` of the block solver, from the blocks' `sums` so far at `origin`.

    `weights`, `precisions`, `solve` and `one_step` give each cell's own block's answer: that given
    the block's data and its neighbours'. The likelihood's curvature overstates what is known of
    anything that the blocks share, so `beta_cov` and `information` come from a sandwich.
    """

    def __init__(
        self,
        solver: BlockSolver,
        origin: Given,
        sums: Answers,
        beta: Array,
        profile: Array | None,
        searching: bool,
    ) -> None:
        self._solver, self._origin, self._sums, self._searching = solver, origin, sums, searching
        if profile is not None:
            slope = self.gram[1:] @ np.append(1.0, origin.beta - beta)
            beta = beta + invert_flagged(self.gram[1:, 1:], profile) @ slope
        self.beta, self._given = beta, origin._replace(beta=beta)
        self._combination = np.append(1.0, origin.beta - beta)

    @property
    def gram(self) -> Array:
        """The cross-product, (1 + k, 1 + k), of a residual and the covariates under Q."""
        return np.asarray(self._known("gram", summed=(_likelihood,)))

    @property
    def llf(self) -> float:
        square = self._combination @ self.gram @ self._combination
        return -0.5 * float(self._sums["constant"] + square)

    @property
    def beta_score(self) -> Array:
        return np.asarray(self.gram[1:] @ self._combination)

    def _known(self, name: str, **questions: tuple[Question, ...]) -> Any:
        if name not in self._sums:
            self._sums |= self._solver.run(self._origin, **questions)
        return self._sums[name]

    @property
    def score(self) -> Array:
        return np.asarray(self.score_form() @ self._combination @ self._combination)

    def score_form(self) -> Array:
        """The sum of the blocks' `ExactPosterior.score_form`, at the β of `origin`."""
        return np.asarray(self._known("score", summed=(_score,)))

    @property
    def curvature(self) -> Array:
        """The blocks' summed average information, of which `information` is the sandwich."""
        return _positive(self._sandwich["curvature"])

    @property
    def information(self) -> Array:
        if self._searching:
            return _positive(self._known("curvature", summed=(_score,)))
        curvature, variance = self._sandwich["curvature"], self._sandwich["variance"]
        variance = average_information(variance[len(self.beta) :, len(self.beta) :], len(curvature))
        scaled, scale = _scaled(variance)
        bread = _positive(curvature) * scale
        return symmetrized(bread @ np.linalg.pinv(scaled, 1e-12, True) @ bread.T)

    def beta_cov(self, free: Array) -> Array:
        if self._searching or not np.any(free):
            return invert_flagged(self.gram[1:, 1:], free)
        sums, slopes = self._sandwich, slice(len(self.beta))
        bread = invert_flagged(sums["gram"][1:, 1:], free)
        return symmetrized(bread @ sums["variance"][slopes, slopes] @ bread)

    def beta_cov_derivatives(self, free: Array) -> Array:
        """Those of `beta_cov` in theta, (len(theta), k, k), if the estimate keeps its weights."""
        sums, given = self._sandwich, self._given
        weights = sums["covariates"] @ invert_flagged(sums["gram"][1:, 1:], free)
        return covariance_derivatives(self._solver.design, given.theta, weights)

    @cached_property
    def _sandwich(self) -> Answers:
        """The curvatures, and as "variance" the cross-product under Σ of `sandwich_columns`."""
        questions = {"summed": (_likelihood, _curvature), "spread": (sandwich_columns,)}
        sums = self._solver.run(self._given, **questions)
        design, given = self._solver.design, self._given
        columns = sums.pop("columns")[design.observed]
        variance = covariance_of_sums(design, given.theta, given.noise_var, columns)
        return sums | {"variance": variance, "covariates": columns[:, : len(self.beta)].copy()}

    @cached_property
    def weights(self) -> Array:
        return np.asarray(self._known("solved", own=(_solved,)) @ self._combination)

    @property
    def likelihood_weights(self) -> Array:
        """Q r, (T, n): minus the derivative of `llf` in the values."""
        solved = self._solver.run(self._origin, spread=(_solved,))["solved"]
        return np.asarray(solved @ self._combination)

    @property
    def precisions(self) -> Array:
        return np.asarray(self._known("precisions", own=(_solved, _precisions)))

    def solve(self, columns: Array) -> Array:
        def jobs(sent: Given) -> list[BlockJob]:
            return [
                BlockJob(b, sent.take(b.points), own=(partial(_solve, columns[:, b.points]),))
                for b in blocks
            ]

        blocks, solved = self._solver.partition.blocks, np.zeros(columns.shape)
        for block, answers in zip(blocks, self._solver.map(self._given, jobs), strict=True):
            solved[:, block.members] = answers[2]["solved"]
        return solved

    def one_step(self) -> OneStep:
        found = self._solver.run(self._given, summed=(_llf_by_time,), own=(_one_step,))
        return OneStep(**found)

    def one_step_covariances(self, times: Array) -> Iterator[Array]:
        solver, given = self._solver, self._given
        if not solver.exact:
            raise NotApplicableError(
                "The block solver does not give the covariances between all the sites. Use the "
                "standard errors, simulate_conditional, or results.apply on fewer sites."
            )
        assert given.values is not None
        everywhere = np.arange(len(solver.design.points))
        return solver.network(given.values).posterior(everywhere, given).one_step_covariances(times)

    @cached_property
    def _tiles(self) -> Tiles:
        return Tiles(self._solver, self._given)

    def precision_blocks(self, groups: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
        """As `ExactPosterior.precision_blocks`, for groups at one place each, within its tile."""
        return self._tiles.precision_blocks(groups)

    def moments(self, targets: Targets, beta_factor: Array | None = None) -> Moments:
        return self._tiles.moments(targets, beta_factor)

    def covariance(self, targets: Targets, beta_factor: Array | None = None) -> Array:
        return self._tiles.covariance(targets, beta_factor)

    def sample(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        times: Array | None = None,
        beta_factor: Array | None = None,
    ) -> TileSample:
        return self._tiles.sample(count, rng, times, beta_factor)


def _likelihood(posterior: ExactPosterior) -> Answers:
    return {"constant": posterior.count * LOG_2PI + posterior.logdet, "gram": posterior.gram}


def _score(posterior: ExactPosterior) -> Answers:
    return {"score": posterior.score_form(), "curvature": posterior.information}


def _curvature(posterior: ExactPosterior) -> Answers:
    return {"curvature": posterior.information}


def _solved(posterior: ExactPosterior) -> Answers:
    return {"solved": posterior.table(posterior.solved)}


def _precisions(posterior: ExactPosterior) -> Answers:
    return {"precisions": posterior.precisions}


def _solve(columns: Array, posterior: ExactPosterior) -> Answers:
    return {"solved": posterior.solve(columns)}


def _llf_by_time(posterior: ExactPosterior) -> Answers:
    return {"llf": posterior.one_step().llf}


def _one_step(posterior: ExactPosterior) -> Answers:
    return dict(zip(OneStep._fields[:3], posterior.one_step(), strict=False))


def _same(ours: Any, theirs: Array) -> bool:
    return ours is theirs or np.array_equal(ours, theirs, equal_nan=True)


def _scaled(matrix: Array) -> tuple[Array, Array]:
    """The matrix with a unit diagonal, and the factors that gave it."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    return matrix * np.outer(scale, scale), scale


def _positive(matrix: Array) -> Array:
    """A symmetric matrix with the signs of its negative eigenvalues reversed.

    A sum of differences of curvatures can be slightly indefinite.
    """
    values, vectors = np.linalg.eigh(_scaled(matrix)[0])
    factor = vectors * np.sqrt(np.abs(values)) * np.sqrt(np.abs(matrix.diagonal()))[:, None]
    return np.asarray(factor @ factor.T)
