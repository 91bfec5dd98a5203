"""Gibbs updates of the field model's β, persistence α and innovation variance σ².

The field is x_t = G_t β + u_t, with u_t = α u_{t-1} + σ ε_t, ε_t ~ N(0, R) and u_0 = 0. Its path
enters only through the sufficient statistic

    gram = Σ_t W_t' R⁻¹ W_t,    W_t = [x_t, x_{t-1}, G_t, G_{t-1}],    (..., 2 + 2k, 2 + 2k).

Here β is measured from its prior mean, and x from G times that mean: sums of squares then lose no
digits to a large level. Leading axes hold independent samples.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pystem._arrays import Array
from pystem.algorithms.priors import ConjugatePrior
from pystem.linalg.stacks import inverse


@dataclass(frozen=True)
class ParameterSamples:
    """Samples of β (..., k), α (...) and σ² (...)."""

    beta: Array
    persistence: Array
    variance: Array

    def contrast(self) -> Array:
        """The vector c, (..., 2 + 2k), for which W_t c is the innovation σ ε_t."""
        alpha = self.persistence[..., None]
        return np.concatenate([np.ones_like(alpha), -alpha, -self.beta, alpha * self.beta], axis=-1)


class PrecisionNormal:
    """Normal distributions given by `precision` (..., k, k) and precision times mean (..., k)."""

    def __init__(self, precision: Array, linear: Array) -> None:
        self._root = np.sqrt(precision) if linear.shape[-1] == 1 else np.linalg.cholesky(precision)
        self._inverse_root = inverse(self._root)
        self._centre = np.einsum("...ij,...j->...i", self._inverse_root, linear)

    def draw(self, rng: np.random.Generator) -> Array:
        """One draw from each."""
        white = self._centre + rng.standard_normal(self._centre.shape)
        return np.asarray(np.einsum("...ji,...j->...i", self._inverse_root, white))

    def log_density(self, value: Array) -> Array:
        """The log-density, without its power of 2π."""
        white = np.einsum("...ji,...j->...i", self._root, value) - self._centre
        pivots = np.einsum("...ii->...i", self._root)
        return np.asarray(np.sum(np.log(pivots) - white**2 / 2, axis=-1))


def path_gram(field: Array, exog: Array, precision: Array) -> Array:
    """The statistic of one whole path: `field` (T, n), `exog` (T, n, k) and R⁻¹."""
    now = np.concatenate([field[..., None], exog], axis=-1)
    before = np.concatenate([np.zeros_like(now[:1]), now[:-1]])
    columns = np.concatenate([now[..., :1], before[..., :1], exog, before[..., 1:]], axis=-1)
    flat = (-1, columns.shape[-1])
    return np.asarray(columns.reshape(flat).T @ (precision @ columns).reshape(flat))


def gibbs_sweep(
    gram: Array, cells: int, old: ParameterSamples, prior: ConjugatePrior, rng: np.random.Generator
) -> ParameterSamples:
    """Draw β, α and σ² in turn from their full conditionals, given a path of `cells` values."""
    beta = PrecisionNormal(*beta_conditional(gram, old, prior)).draw(rng)
    (squares, cross), (_, lagged) = _residual_gram(gram, beta)
    precision = prior.persistence_precision + lagged
    mean = (prior.persistence_precision * prior.persistence_mean + cross) / precision
    alpha = bounded_normal(mean, np.sqrt(old.variance / precision), prior.max_persistence, rng)
    squares = np.maximum(squares - 2 * alpha * cross + alpha**2 * lagged, 0)
    rate = prior_rate(beta, alpha, prior) + squares / 2
    return ParameterSamples(
        beta, alpha, rate / rng.gamma(variance_shape(cells, prior), size=rate.shape)
    )


def beta_conditional(
    gram: Array, given: ParameterSamples, prior: ConjugatePrior
) -> tuple[Array, Array]:
    """The precision of β given the path, α and σ², and that precision times its mean."""
    k = len(prior.beta_mean)
    alpha, variance = given.persistence[..., None, None], given.variance[..., None, None]
    rows = (gram[..., 2 : 2 + k, :] - alpha * gram[..., 2 + k :, :]) / variance
    precision = rows[..., 2 : 2 + k] - alpha * rows[..., 2 + k :] + prior.beta_precision / variance
    return precision, rows[..., 0] - alpha[..., 0] * rows[..., 1]


def variance_shape(cells: int, prior: ConjugatePrior) -> float:
    """The shape of σ²'s inverse gamma conditional. The priors of β and α count as data."""
    return prior.shape + (cells + len(prior.beta_mean) + 1) / 2


def prior_rate(beta: Array, persistence: Array, prior: ConjugatePrior) -> Array:
    """The prior's part of that conditional's rate; half the innovations' squares are the rest."""
    squares = np.sum((beta @ prior.beta_precision) * beta, axis=-1)
    squares = squares + prior.persistence_precision * (persistence - prior.persistence_mean) ** 2
    return np.asarray(prior.scale + squares / 2)


def bounded_normal(mean: Array, sd: Array, bound: float, rng: np.random.Generator) -> Array:
    """Normal draws confined to (-bound, bound)."""
    drawn = np.array(mean + sd * rng.standard_normal(np.shape(sd)))
    if (outside := np.abs(drawn) >= bound).any():
        mean, sd = np.asarray(mean)[outside], np.asarray(sd)[outside]
        # By symmetry the interval lies in the lower tail, where logarithms keep their digits.
        low, high = (log_ndtr((end - np.abs(mean)) / sd) for end in (-bound, bound))
        white = ndtri_exp(high + np.log1p(rng.random(len(sd)) * np.expm1(low - high)))
        inside = np.nextafter(bound, 0)
        drawn[outside] = np.copysign(1, mean) * np.clip(np.abs(mean) + sd * white, -inside, inside)
    return drawn


def _residual_gram(gram: Array, beta: Array) -> Array:
    """The statistic of u_t and u_{t-1}, with its two axes first."""
    k = beta.shape[-1]
    contrasts = np.zeros((*beta.shape[:-1], 2, 2 + 2 * k))
    contrasts[..., 0, 0] = contrasts[..., 1, 1] = 1
    contrasts[..., 0, 2 : 2 + k] = contrasts[..., 1, 2 + k :] = -beta
    return np.moveaxis(contrasts @ gram @ contrasts.mT, (-2, -1), (0, 1))
