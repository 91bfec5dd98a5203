"""The way back from a Box-Cox scale, and the way from one such scale to another."""

from dataclasses import dataclass

import numpy as np
from scipy.special import boxcox, inv_boxcox

from pystem._arrays import Array
from pystem.families.transforms import Transform, moments_by_scores

_FARTHEST = 8.5
# A few Hermite nodes are enough if the spread is below this share of the distance to the map's end.
_SMOOTH = 0.15
_FEW_NODES, _MANY_NODES = 12, 64


@dataclass(frozen=True)
class InverseBoxCox(Transform):
    """(1 + power z)^(1 / power) - shift, or exp(z) - shift at the power 0.

    With a positive power, any z below -1 / power stands for y + shift = 0. With a negative one, the
    formula would reach infinity at a finite z, and nothing would have a mean. So beyond `largest`,
    the largest y + shift in the data, log(y + shift) goes on in a straight line.
    """

    power: float
    shift: float = 0.0
    largest: float = 1.0

    @np.errstate(all="ignore")
    def original(self, fitted: Array) -> Array:
        if self.power > 0:
            return np.asarray(
                np.exp(np.log1p(np.maximum(self.power * fitted, -1)) / self.power) - self.shift
            )
        top = boxcox(self.largest, self.power)
        beyond = np.exp(np.maximum(fitted - top, 0) / self.largest**self.power)
        return np.asarray(inv_boxcox(np.minimum(fitted, top), self.power) * beyond - self.shift)

    @np.errstate(all="ignore")
    def fitted(self, original: Array) -> Array:
        shifted = original + self.shift
        values = boxcox(within := self._within(shifted), self.power)
        if self.power <= 0:
            values = values + self.largest**self.power * np.log(np.fmax(shifted / within, 1))
        return np.where(shifted < 0, -np.inf, values)

    def log_slope(self, original: Array) -> Array:
        shifted = original + self.shift
        return np.asarray(self.power * np.log(self._within(shifted)) - np.log(shifted))

    def moments(self, center: Array, spread: Array) -> tuple[Array, Array]:
        center, spread = np.broadcast_arrays(center, spread)
        scores, weights = np.polynomial.hermite_e.hermegauss(_FEW_NODES)
        mean, variance = self._summed(center, spread, scores, weights)
        room = np.maximum(1 + self.power * center, 0) / max(abs(self.power), 0.25)
        rough = spread > _SMOOTH * room
        if self.power < 0:
            rough |= center + 5 * spread > boxcox(self.largest, self.power)
        if (rough := rough & (spread > 0)).any():
            mean[rough], variance[rough] = self._integrated(center[rough], spread[rough])
        return mean, variance

    def _integrated(self, center: Array, spread: Array) -> tuple[Array, Array]:
        """`moments` by Gauss and Legendre's rule, from where the map stops being flat."""
        low = np.clip((self._flat_below() - center) / spread, -_FARTHEST, _FARTHEST)
        # The square of a value that grows as an exponential has its weight far out in the tail.
        far = self.original(center + spread * np.array([[_FARTHEST - 1], [_FARTHEST]])) + self.shift
        high = _FARTHEST + 2 * np.log(np.fmax(far[1] / np.maximum(far[0], far[1] / 1e4), 1))
        nodes, weights = np.polynomial.legendre.leggauss(_MANY_NODES)
        first, second = np.zeros((2, len(center)))
        for node, weight in zip(nodes, weights, strict=True):
            score = low + (high - low) * (node + 1) / 2
            value = self.original(center + spread * score) + self.shift
            share = weight * (high - low) * np.exp(-(score**2) / 2) / np.sqrt(8 * np.pi)
            first, second = first + share * value, second + share * value**2
        return first - self.shift, np.maximum(second - first**2, 0.0)

    def _summed(
        self, center: Array, spread: Array, scores: Array, weights: Array
    ) -> tuple[Array, Array]:
        median, (first, second) = self.original(center), np.zeros((2, *center.shape))
        for score, weight in zip(scores, weights / weights.sum(), strict=True):
            departure = self.original(center + spread * score) - median
            first, second = first + weight * departure, second + weight * departure**2
        return np.array(median + first), np.array(np.maximum(second - first**2, 0.0))

    def _within(self, shifted: Array) -> Array:
        return shifted if self.power > 0 else np.minimum(shifted, self.largest)

    def _flat_below(self) -> float:
        return -1 / self.power if self.power > 0 else -np.inf


@dataclass(frozen=True)
class OtherPower(Transform):
    """From the Box-Cox scale that `own` undoes to the one that `other` undoes."""

    own: InverseBoxCox
    other: InverseBoxCox

    def original(self, fitted: Array) -> Array:
        # A value of 0 has no place on a scale whose power is not positive.
        least = 1e-9 * self.own.largest - self.own.shift
        return self.other.fitted(np.maximum(self.own.original(fitted), least))

    def fitted(self, original: Array) -> Array:
        return self.own.fitted(self.other.original(original))

    def log_slope(self, original: Array) -> Array:
        between = self.other.original(original)
        return np.asarray(self.own.log_slope(between) - self.other.log_slope(between))

    def moments(self, center: Array, spread: Array) -> tuple[Array, Array]:
        return moments_by_scores(lambda score: self.original(center + spread * score))
