"""Importance proposals for the field at one time, for K chains of L samples at once.

Each sample needs the mode and Hessian of p(x_t | x_{t-1}, y_t, θ), and its Hessian is R⁻¹/σ² + D,
where the diagonal D is the data's curvature. One basis per chain makes both R⁻¹ and the chain's
typical D diagonal, so no sample factorises a matrix of its own. For Gaussian data this is exact.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtr

from pystem._arrays import Array
from pystem.algorithms.conjugate import ParameterSamples, PrecisionNormal
from pystem.families.base import Family

PROPOSALS = ("skew_normal", "laplace")
_NEWTON_STEPS, _NEWTON_TOLERANCE, _LONGEST_STEP = 30, 1e-2, 2.0
# 2 Φ(s c) is exp(c) to first order for this s.
_SKEW_SLOPE = np.sqrt(np.pi / 2)
# Far out the cubic term misleads. Capping it keeps the proposal above a fifth of the Laplace one.
_LARGEST_CUBIC = 1.0


@dataclass(frozen=True)
class TimeSlice:
    """One time's data `y` and `size`, (n,), as a function of the field less its `offset`."""

    family: Family
    y: Array
    size: Array
    offset: Array

    @property
    def is_quadratic(self) -> bool:
        """Whether a normal proposal is the exact conditional distribution."""
        return self.family.quadratic or bool(np.isnan(self.y).all())

    def log_kernel(self, field: Array) -> Array:
        """log p(y | field) up to a constant, summed over the last axis."""
        cells = self.family.log_kernel(self.y, field + self.offset, self.size)
        return np.asarray(cells @ np.ones(len(self.y)))

    def derivatives(self, field: Array) -> tuple[Array, Array, Array]:
        """Its first three derivatives, site by site."""
        return self.family.derivatives(self.y, field + self.offset, self.size)


@dataclass(frozen=True)
class Eigenbasis:
    """Coordinates v, with x = `vectors` v, in which innovations are independent.

    In them the data's log-likelihood is about Σ (`evidence` v - `curvature` v² / 2). The matrices
    are (K, n, n) and the others (K, 1, n).
    """

    vectors: Array
    inverse: Array
    evidence: Array
    curvature: Array

    @classmethod
    def fit(
        cls, data: TimeSlice, means: Array, variance: Array, roots: tuple[Array, Array]
    ) -> Self:
        """Expand the likelihood at each chain's mode, given its samples' predictions (K, L, n)."""
        root, inverse_root = roots
        mode = np.zeros((len(root), len(data.y)))
        if not data.is_quadratic:
            mode = _chain_modes(data, *_prediction(means, variance, root))
        first, second, _ = data.derivatives(mode)
        curvature, rotation = np.linalg.eigh(root.mT @ (-second[..., None] * root))
        vectors = root @ rotation
        evidence = (first - second * mode)[:, None] @ vectors
        return cls(vectors, rotation.mT @ inverse_root, evidence, np.maximum(curvature, 0)[:, None])


@dataclass(frozen=True)
class Proposal:
    """For each sample, a normal density in the `basis`, skewed by the `third` derivatives if any.

    The skewed density is 2 φ(x) Φ(s Σ third (x - mode)³ / 6): a generalised skew-normal that has
    the target's mode, Hessian and third derivatives. Arrays are (K, L, n); `variance` is (K, L, 1).
    """

    basis: Eigenbasis
    prior_mean: Array
    variance: Array
    mode: Array
    precision: Array
    third: Array | None = None

    @classmethod
    def fit(
        cls, data: TimeSlice, basis: Eigenbasis, mean: Array, variance: Array, kind: str
    ) -> Self:
        """Approximate the optimal proposal, given each sample's predicted `mean` in the basis."""
        variance = variance[..., None]
        precision = 1 / variance + basis.curvature
        mode = (mean / variance + basis.evidence) / precision
        if data.is_quadratic:
            return cls(basis, mean, variance, mode, precision)
        # One Newton step leads from the chain's expansion to the sample's own.
        first, second, third = data.derivatives(mode @ basis.vectors.mT)
        precision = 1 / variance - second @ basis.vectors**2
        mode += (first @ basis.vectors - (mode - mean) / variance) / precision
        return cls(basis, mean, variance, mode, precision, third if kind == "skew_normal" else None)

    def draw(self, data: TimeSlice, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """`count` fields for each sample, (count, K, L, n), and their log importance weights."""
        white = rng.standard_normal((count, *self.mode.shape))
        step = white / np.sqrt(self.precision)
        shift = step @ self.basis.vectors.mT
        log_weights = (_squares(white) - np.log(self.precision * self.variance).sum(axis=-1)) / 2
        if self.third is not None:
            cubic = np.einsum("ckln,ckln->ckl", shift * shift, shift * self.third) / 6
            tilt = _SKEW_SLOPE * np.clip(cubic, -_LARGEST_CUBIC, _LARGEST_CUBIC)
            sign = np.where(rng.random(tilt.shape) < ndtr(tilt), 1.0, -1.0)
            step *= sign[..., None]
            shift *= sign[..., None]
            log_weights -= np.log(2) + log_ndtr(sign * tilt)
        shift += self.mode @ self.basis.vectors.mT
        step += self.mode - self.prior_mean
        log_weights += data.log_kernel(shift) - _squares(step) / (2 * self.variance[..., 0])
        return shift, log_weights

    def for_samples(self, index: tuple[Array, Array]) -> Self:
        """The normal proposals of the samples that `index` picks from (K, L)."""
        names = ("prior_mean", "variance", "mode", "precision")
        return replace(self, third=None, **{name: getattr(self, name)[index] for name in names})


def propose_beta(
    conditional: tuple[Array, Array],
    dynamics: ParameterSamples,
    basis: Eigenbasis,
    field: Array,
    exog: tuple[Array, Array],
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Redraw β with the new data in view, which in effect integrates it out of the weights.

    Otherwise the first data, or a covariate that first varies late, would leave one survivor.
    `exog` holds G_t and G_{t-1}. Returns β, its log weight, and the predicted field in the basis.
    """
    alpha = dynamics.persistence[..., None]
    carried = alpha * (field @ basis.inverse.mT)
    now, before = ((basis.inverse @ each).mT[:, None] for each in exog)
    design = now - alpha[..., None] * before
    damped = design / (1 + dynamics.variance[..., None] * basis.curvature)[:, :, None]
    precision = np.einsum("klin,kljn->klij", damped * basis.curvature[:, :, None], design)
    linear = np.einsum("klin,kln->kli", damped, basis.evidence - basis.curvature * carried)
    informed = PrecisionNormal(conditional[0] + precision, conditional[1] + linear)
    beta = informed.draw(rng)
    log_weights = PrecisionNormal(*conditional).log_density(beta) - informed.log_density(beta)
    return beta, log_weights, carried + np.einsum("klin,kli->kln", design, beta)


def _squares(vectors: Array) -> Array:
    return np.asarray(np.einsum("...n,...n->...", vectors, vectors))


def _prediction(means: Array, variance: Array, root: Array) -> tuple[Array, Array]:
    """Each chain's predictive mean and covariance, unswayed by samples with an outsize σ²."""
    typical = np.median(variance, axis=1)[:, None]
    weights = np.minimum(typical / variance, 1)[:, None] / variance.shape[1]
    centre = weights @ means / weights.sum(axis=-1, keepdims=True)
    spread = means - centre
    return centre[:, 0], (spread.mT * weights) @ spread + typical[..., None] * (root @ root.mT)


def _chain_modes(data: TimeSlice, mean: Array, cov: Array) -> Array:
    """The mode, (K, n), of the likelihood times a normal prediction, by Newton's method."""
    crude = data.family.crude_link(data.y, data.size) - data.offset
    mode = np.where(np.isnan(crude), mean, crude)
    for _ in range(_NEWTON_STEPS):
        first, second, _ = data.derivatives(mode)
        system = np.eye(len(crude)) - second[..., None] * cov
        pull = np.linalg.solve(system, (first - second * (mode - mean))[..., None])
        step = mean + (cov @ pull)[..., 0] - mode
        mode = mode + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        if np.abs(step[:, ~np.isnan(crude)]).max() < _NEWTON_TOLERANCE:
            break
    return mode
