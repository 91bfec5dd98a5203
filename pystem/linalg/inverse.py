"""The inverse of an information matrix that may be singular."""

import numpy as np

from pystem._arrays import Array


def determined_inverse(
    information: Array, moving: Array, flat: float = 1e-10
) -> tuple[Array, Array]:
    """Which of the `moving` parameters the information determines, and its inverse on them.

    With the information scaled to a unit diagonal, an eigenvalue below `flat` counts as 0.
    """
    moving = moving & (information.diagonal() > 0)
    inside, scale = np.ix_(moving, moving), np.sqrt(information.diagonal()[moving])
    values, vectors = np.linalg.eigh(information[inside] / np.outer(scale, scale))
    curved = values > flat
    root = vectors[:, curved] / np.sqrt(values[curved]) / scale[:, None]
    inverse, determined = np.zeros(information.shape), moving.copy()
    inverse[inside] = root @ root.T
    determined[moving] = (vectors[:, ~curved] ** 2).sum(axis=1) < 1e-4
    return determined, inverse
