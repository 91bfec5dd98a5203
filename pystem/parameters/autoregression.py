"""An autoregression's coefficients and its partial autocorrelations, each from the other.

It is stationary if and only if those all lie within (-1, 1). The functions take complex numbers
too, so that they can be differentiated by a complex step.
"""

import numpy as np

from pystem._arrays import Array


def from_partials(partials: Array) -> Array:
    """The coefficients, (p,), by the recursion of Durbin and Levinson."""
    coefficients = partials[:0]
    for partial in partials:
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
    return coefficients


def to_partials(coefficients: Array) -> Array:
    """The partial autocorrelations, (p,). Some is beyond ±1, or NaN, unless it is stationary."""
    partials = coefficients.copy()
    with np.errstate(all="ignore"):
        for order in range(len(partials) - 1, 0, -1):
            lower, last = partials[:order], partials[order]
            partials[:order] = (lower + last * lower[::-1]) / (1 - last**2)
    return partials
