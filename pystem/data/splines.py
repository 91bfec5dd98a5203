"""Penalised cubic splines of one variable, written as random effects.

A curve is f(x) = a + b (x - centre) + Z(x) u. The columns Z are scaled so that the penalty, the
integral of f''(x)², is proportional to u'u. Penalising it is the same as giving u independent
normal priors with one variance (Wood, *Generalized Additive Models*, chapter 5).
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space

from pystem._arrays import Array

_MOST_KNOTS = 256
# Values nearer than this share of their range are one knot.
_RESOLUTION = 1e-6


class Spline:
    """A basis of dimension `k` that is learnt from three or more distinct values `x`.

    Without a `period` it is a thin plate regression spline (Wood, "Thin plate regression splines"),
    and goes on in a straight line beyond `x`. With one, its `k` knots are evenly spaced over the
    period, of which the first and last coincide, and it has no term b.

    Over `x`, the variances of the columns Z sum to 1, so that of u is the prior variance of Z u. If
    they are `centred`, their means are 0. They are split from the line as in mgcv, since the
    likelihood's maximum depends a little on how that is done.

    Attributes
    ----------
    centre, low, high
        The mean, the least and the greatest of `x`.
    size
        The number of columns Z: k - 2, or less if `x` has fewer than k distinct values.
    """

    def __init__(
        self, x: Array, k: int = 10, period: float | None = None, centred: bool = True
    ) -> None:
        self.period = period
        self.centre, self.low, self.high = float(x.mean()), float(x.min()), float(x.max())
        if period is None:
            self._origin, self._unit = self.low, self.high - self.low
            knots, values = _thin_plate((x - self._origin) / self._unit, k)
        else:
            self._origin, self._unit = 0.0, period
            knots, values = _periodic(k)
        ends = "natural" if period is None else "periodic"
        self._curves = CubicSpline(knots, values, bc_type=ends)
        distinct, counts = np.unique(x, return_counts=True)
        at_data, shares = self.penalised(distinct), counts / len(x)
        mean = shares @ at_data
        values = (values - mean * centred) / np.sqrt((shares @ (at_data - mean) ** 2).sum())
        self._curves, self.size = CubicSpline(knots, values, bc_type=ends), values.shape[1]

    def unpenalised(self, x: Array) -> Array:
        """The columns 1 and x - centre, (rows, 2); with a period, only the first."""
        columns = np.column_stack([np.where(np.isfinite(x), 1.0, np.nan), x - self.centre])
        return columns if self.period is None else columns[:, :1]

    def penalised(self, x: Array) -> Array:
        """Z(x), (rows, size); NaN where x is not finite."""
        at = (np.where(np.isfinite(x), x, np.nan) - self._origin) / self._unit
        if self.period is not None:
            return np.asarray(self._curves(at % 1))
        inside = np.clip(at, 0, 1)
        slopes = self._curves([0.0, 1.0], 1)[(at > 1).astype(int)]
        return np.asarray(self._curves(inside) + (at - inside)[:, None] * slopes)


def _thin_plate(x: Array, k: int) -> tuple[Array, Array]:
    """Knots from 0 to 1, and the values there of the smoothest curves, each with a penalty of 1."""
    knots = np.unique(np.round(x / _RESOLUTION)) * _RESOLUTION
    if len(knots) > (most := max(_MOST_KNOTS, 2 * k)):
        knots = np.quantile(knots, np.linspace(0, 1, most))
    kernel = np.abs(knots[:, None] - knots) ** 3
    eigenvalues, vectors = np.linalg.eigh(kernel)
    leading = vectors[:, np.argsort(-np.abs(eigenvalues))[:k]]
    # Weights that are orthogonal to 1 and x make a sum of the kernels straight at both ends.
    weights = leading @ null_space(np.vander(knots, 2).T @ leading)
    return knots, _whitened(kernel @ weights, weights.T @ kernel @ weights)


def _periodic(k: int) -> tuple[Array, Array]:
    """The same for curves of period 1."""
    knots, distinct = np.linspace(0, 1, k), null_space(np.ones((1, k - 1)))
    values = np.vstack([distinct, distinct[:1]])
    # The integral of the square of a broken line, by Simpson's rule, which is exact for it.
    second = CubicSpline(knots, values, bc_type="periodic")(np.linspace(0, 1, 2 * k - 1)[1:], 2)
    return knots, _whitened(values, second.T * np.resize([2, 1], len(second)) @ second)


def _whitened(values: Array, penalty: Array) -> Array:
    """The combinations of the columns whose penalty is the identity, the smoothest first."""
    eigenvalues, vectors = np.linalg.eigh(penalty)
    kept = eigenvalues > 1e-13 * eigenvalues[-1]
    return np.asarray(values @ vectors[:, kept] / np.sqrt(eigenvalues[kept]))
