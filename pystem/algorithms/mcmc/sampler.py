"""MCMC for the field model. Each iteration makes four moves, all of which keep the posterior.

1. Metropolis on the position, from a t distribution fitted to the posterior during the warm-up.
2. Metropolis on the position, by a random walk of the same shape.
3. The path and β: an exact draw for Gaussian data, and Hamiltonian Monte Carlo for counts.
4. The conjugate Gibbs updates of β, α and σ² given the path, which the online filter also uses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import minimize

from pystem._arrays import Array
from pystem.algorithms.conjugate import ParameterSamples, gibbs_sweep, path_gram
from pystem.algorithms.mcmc.target import Evaluation, FieldTarget

_T_FREEDOM = 6
_DIFFERENCE = 0.01
_WIDEST_START = 1.0
_TARGET_ACCEPTANCE, _MOST_LEAPS = 0.8, 30
_WARMUP_ENDS = (0.25, 0.55, 1.0)


@dataclass(frozen=True)
class StudentProposal:
    """The `centre` of the positions, and a square `root` of their covariance."""

    centre: Array
    root: Array

    def draw(self, rng: np.random.Generator) -> Array:
        """A position from the t distribution of this shape."""
        stretch = np.sqrt(_T_FREEDOM / rng.chisquare(_T_FREEDOM))
        return np.asarray(self.centre + stretch * self.root @ rng.standard_normal(len(self.root)))

    def log_density(self, position: Array) -> float:
        """Its log-density, up to a constant."""
        white = np.linalg.solve(self.root, position - self.centre)
        return float(-(_T_FREEDOM + len(white)) / 2 * np.log1p(white @ white / _T_FREEDOM))

    def refitted(self, positions: Array) -> Self:
        """The shape of some positions, (count, d), with this one counting for a few more."""
        share = len(positions) / (len(positions) + 5 * len(self.centre))
        centre = share * positions.mean(axis=0) + (1 - share) * self.centre
        cov = (positions - centre).T @ (positions - centre) / len(positions)
        root = np.linalg.cholesky(share * cov + (1 - share) * self.root @ self.root.T)
        return replace(self, centre=centre, root=root)


@dataclass(frozen=True)
class ChainDraws:
    """Results with leading axes (chains, draws). β and the field are on the user's scale.

    `fields` holds every `stride`-th draw. `acceptance` is (chains, 3), for moves 1 to 3.
    """

    positions: Array
    beta: Array
    fields: Array
    acceptance: Array


class Chain:
    """One Markov chain. `latent` holds its β, field and linear predictor."""

    def __init__(self, target: FieldTarget, point: Evaluation, rng: np.random.Generator) -> None:
        self._target, self._rng, self.point = target, rng, point
        self._normals = rng.standard_normal(point.field.size)
        self._remainder = self._remainder_of(point, self._normals)
        self.latent = point.field.color(self._normals)
        self.leap = 0.5

    def iterate(self, shape: StudentProposal) -> tuple[float, float, float]:
        """Make the four moves, and return the acceptance probabilities of the first three."""
        proposed = shape.draw(self._rng)
        balance = shape.log_density(self.point.position) - shape.log_density(proposed)
        jumped = self._metropolis(proposed, balance)
        step = shape.root @ self._rng.standard_normal(len(proposed)) * 2 / np.sqrt(len(proposed))
        walked = self._metropolis(self.point.position + step, 0.0)
        moved = self._move_path()
        self._gibbs()
        return jumped, walked, moved

    def _remainder_of(self, point: Evaluation, normals: Array) -> float:
        if self._target.is_gaussian:
            return 0.0
        return self._target.remainder(point.field.color(normals)[2])

    def _accepts(self, log_ratio: float) -> tuple[bool, float]:
        chance = 0.0 if np.isnan(log_ratio) else float(np.exp(min(log_ratio, 0.0)))
        return self._rng.random() < chance, chance

    def _metropolis(self, position: Array, balance: float) -> float:
        if (point := self._target.at(position)) is None:
            return 0.0
        remainder = self._remainder_of(point, self._normals)
        gain = point.log_density + remainder - self.point.log_density - self._remainder
        accepted, chance = self._accepts(gain + balance)
        if accepted:
            self.point, self._remainder = point, remainder
        return chance

    def _move_path(self) -> float:
        """The normal part is followed exactly, as a rotation, and the remainder gives kicks."""
        field, normals = self.point.field, self._normals
        momentum = self._rng.standard_normal(field.size)
        if self._target.is_gaussian:
            self._normals = momentum
            return 1.0
        before = self._remainder - (normals @ normals + momentum @ momentum) / 2
        angle = self.leap * self._rng.uniform(0.8, 1.2)
        cos, sin = np.cos(angle / 2), np.sin(angle / 2)
        # A quarter turn gives an independent draw; a half turn would only change its sign.
        for _ in range(min(round(np.pi / 2 / self.leap), _MOST_LEAPS)):
            normals, momentum = cos * normals + sin * momentum, cos * momentum - sin * normals
            momentum += angle * field.pull_back(
                self._target.remainder_slope(field.color(normals)[2])
            )
            normals, momentum = cos * normals + sin * momentum, cos * momentum - sin * normals
        remainder = self._remainder_of(self.point, normals)
        after = remainder - (normals @ normals + momentum @ momentum) / 2
        accepted, chance = self._accepts(float(after - before))
        if accepted:
            self._normals, self._remainder = normals, remainder
        return chance

    def _gibbs(self) -> None:
        target, position = self._target, self.point.position
        self.latent = beta, field, predictor = self.point.field.color(self._normals)
        gram = path_gram(field, target.exog, self.point.correlation_inverse)
        old = ParameterSamples(beta, np.array(position[0]), np.array(np.exp(position[1])))
        new = gibbs_sweep(gram, field.size, old, target.prior, self._rng)
        point = target.at(np.array([new.persistence, np.log(new.variance), *position[2:]]))
        if point is not None:
            self.point, self.latent = point, (new.beta, field, predictor)
            self._normals = point.field.whiten(*self.latent)


def sample_field(
    target: FieldTarget,
    start: Array,
    lengths: tuple[int, int, int],
    rngs: list[np.random.Generator],
    tick: Callable[[], object],
) -> ChainDraws:
    """Run a chain for each generator. `lengths` are the warm-up, draws and the field's stride."""
    warmup, draws, stride = lengths
    target, shape = approximate(target, start)
    chains = [Chain(target, _dispersed(target, shape, rng), rng) for rng in rngs]
    shape = _warm_up(chains, shape, warmup, tick)
    positions = np.empty((len(chains), draws, len(start)))
    beta = np.empty((len(chains), draws, target.exog.shape[-1]))
    fields = np.empty((len(chains), -(-draws // stride), *target.y.shape))
    acceptance = np.zeros((len(chains), 3))
    for c, chain in enumerate(chains):
        for draw in range(draws):
            acceptance[c] += chain.iterate(shape)
            positions[c, draw], beta[c, draw] = chain.point.position, chain.latent[0]
            if draw % stride == 0:
                fields[c, draw // stride] = chain.latent[1] + target.offset
            tick()
    return ChainDraws(positions, beta + target.prior.beta_mean, fields, acceptance / draws)


def approximate(target: FieldTarget, start: Array) -> tuple[FieldTarget, StudentProposal]:
    """Expand the likelihood near the posterior's mode, and find a first shape there."""

    def misfit(position: Array) -> float:
        point = target.at(position)
        return np.inf if point is None else -point.log_density

    bound = target.prior.max_persistence * (1 - 2.5 * _DIFFERENCE)
    for _ in range(1 if target.is_gaussian else 3):
        target = target.expanded_at_mode(start)
        # A simplex is not thrown by the ranges at which a smooth correlation is singular.
        options = {"initial_simplex": start - 0.3 * np.eye(len(start) + 1, len(start), -1)}
        start = minimize(
            misfit,
            start,
            method="Nelder-Mead",
            bounds=[(-bound, bound)] + [(None, None)] * (len(start) - 1),
            options=options | {"xatol": 0.02, "fatol": 0.05},
        ).x
    target = target.expanded_at_mode(start)
    values, vectors = np.linalg.eigh(_hessian(misfit, start))
    return target, StudentProposal(start, vectors / np.sqrt(np.maximum(values, _WIDEST_START**-2)))


def _hessian(function: Callable[[Array], float], at: Array) -> Array:
    steps = _DIFFERENCE * np.eye(len(at))
    hessian = np.zeros(steps.shape)
    for i, j in zip(*np.triu_indices(len(at)), strict=True):
        along, across = steps[i] + steps[j], steps[i] - steps[j]
        change = sum(function(at + s * along) - function(at + s * across) for s in (1, -1))
        hessian[i, j] = hessian[j, i] = change / (2 * _DIFFERENCE) ** 2
    return hessian if np.isfinite(hessian).all() else np.eye(len(at)) / _DIFFERENCE


def _dispersed(target: FieldTarget, shape: StudentProposal, rng: np.random.Generator) -> Evaluation:
    """A start twice as far out as a typical draw, so that R-hat can show a failure to mix."""
    for spread in (*[2.0] * 20, 0.0):
        offset = spread * shape.root @ rng.standard_normal(len(shape.centre))
        if (point := target.at(shape.centre + offset)) is not None:
            return point
    raise np.linalg.LinAlgError("the posterior vanishes at the start")


def _warm_up(
    chains: list[Chain], shape: StudentProposal, length: int, tick: Callable[[], object]
) -> StudentProposal:
    """Tune each chain's leap, and refit the shape to all chains at the end of each stage."""
    ends, positions = {round(share * length) for share in _WARMUP_ENDS}, []
    for iteration in range(1, length + 1):
        for chain in chains:
            excess = chain.iterate(shape)[2] - _TARGET_ACCEPTANCE
            chain.leap = min(chain.leap * np.exp(excess / iteration**0.6), np.pi / 2)
            positions.append(chain.point.position)
            tick()
        if iteration in ends:
            shape = shape.refitted(np.array(positions[len(positions) // 3 :]))
    return shape
