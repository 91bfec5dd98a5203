"""The regression of a family without any part, for starting values."""

import numpy as np

from pystem._arrays import Array
from pystem.families.base import Family

_MOST_STEPS, _MOST_HALVINGS = 25, 20


def glm(family: Family, y: Array, exog: Array, size: Array, offset: Array) -> Array:
    """β by Newton's steps, for flat cells of a log-concave family; else by least squares."""
    scale = np.maximum(np.linalg.norm(exog, axis=0), 1e-300)
    exog = exog / scale
    beta = np.linalg.lstsq(exog, family.crude_link(y, size) - offset)[0]

    def llf(beta: Array) -> float:
        return float(family.log_kernel(y, exog @ beta + offset, size).sum())

    for _ in range(_MOST_STEPS if family.log_concave else 0):
        first, second, _ = family.derivatives(y, exog @ beta + offset, size)
        step = np.linalg.lstsq(exog.T @ (exog * -second[:, None]), exog.T @ first)[0]
        if first @ exog @ step < 1e-2:
            break
        before = llf(beta)
        steps = (step / 2**k for k in range(_MOST_HALVINGS))
        beta = beta + next((step for step in steps if llf(beta + step) > before), 0.0)
    return np.asarray(beta / scale)
