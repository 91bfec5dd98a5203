"""`Stem.Simulation`: data drawn from the model with R's random stream."""

from copy import deepcopy
from itertools import product
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.compat._arguments import as_matrix, without_names
from pystem.compat._covariance import ScaledCovariance, log_point
from pystem.compat._iteration import state_space
from pystem.compat._model import AnyModel, Model, checked_copy, covariates_by_time, loadings_of
from pystem.compat._random import SESSION_STREAM, Stream, eigen_root
from pystem.errors import InputError
from pystem.solvers.statespace.noise import DenseNoise

# R prints seven digits, so a row copied from its console is this close.
_ROW_TOLERANCE = 1e-5
_LARGEST_SEARCHED_ORDER = 10


def Simulation(StemModel: Model, *, first_row: Any = None) -> Array:
    """R's ``Stem.Simulation``: a draw (n, d) from ``skeleton.phi``, even if there are estimates.

    After `set_seed` it uses the same random numbers as R. R multiplies them by eigenvectors whose
    signs depend on rounding, so the draw is R's only up to those signs.

    Parameters
    ----------
    StemModel : Model
    first_row : (d,), optional
        The first row of R's own draw after the same seed. It reveals R's signs, and the whole
        result is then R's.
    """
    simulator = Simulator(checked_copy(StemModel))
    if first_row is not None:
        simulator.match_signs(first_row, deepcopy(SESSION_STREAM))
    return simulator.draw(SESSION_STREAM)


class Simulator:
    """Draws from a checked model's skeleton, in R's order: y_0, then η_t and e_t for each t."""

    def __init__(self, model: AnyModel, gamma: ScaledCovariance | None = None) -> None:
        phi = without_names(model.skeleton.phi)
        gamma = gamma or ScaledCovariance(model.data.coordinates)
        noise = phi.sigma2omega * gamma(log_point(phi))
        self._system = state_space(phi, loadings_of(model), DenseNoise(noise))
        self._trend = self._system.trend(covariates_by_time(model))
        self._roots = [eigen_root(cov) for cov in (phi.C0, phi.Sigmaeta, noise)]

    def draw(self, stream: Stream) -> Array:
        """One data set, (n, d)."""
        system, normals = self._system, self._normals(stream, len(self._trend))
        start, shocks, errors = (x @ root.T for x, root in zip(normals, self._roots, strict=True))
        states = system.propagate((system.initial_mean + start)[:, None], shocks[:, :, None])
        return np.asarray(self._trend + states[1:, :, 0] @ system.design.T + errors)

    def match_signs(self, first_row: Any, stream: Stream) -> None:
        """Flip the eigenvectors so that a draw from `stream` begins with `first_row`."""
        system, d = self._system, self._trend.shape[1]
        row = as_matrix(first_row, "first_row", "1 x d", 1, d)[0]
        if system.order > _LARGEST_SEARCHED_ORDER:
            raise InputError(f"first_row works up to p = {_LARGEST_SEARCHED_ORDER}; leave it out.")
        # Each column is what one normal adds to y_0, to η_1 or to e_1.
        start, shock, error = (
            root * x.ravel() for x, root in zip(self._normals(stream, 1), self._roots, strict=True)
        )
        sizes = np.linalg.norm(error, axis=0)
        axes = error / np.where(sizes > 0, sizes, 1.0)
        expected = self._trend[0] + system.design @ system.transition @ system.initial_mean
        choices = np.array(list(product([1.0, -1.0], repeat=system.order)))
        by_shock = choices @ (system.design @ shock).T @ axes
        by_start = choices @ (system.design @ system.transition @ start).T @ axes
        # With the right signs for the state, what is left has the size of e_1 along every axis.
        left = (row - expected) @ axes - by_start
        gaps = np.array([np.abs(np.abs(each - by_shock) - sizes).max(axis=1) for each in left])
        if gaps.min() > _ROW_TOLERANCE * np.abs(row).max():
            raise InputError(
                "first_row is not the first row of a draw from this model and seed, whatever the "
                f"signs (it is off by {gaps.min():.2g}). Call set_seed as in R, and copy the row "
                "with at least seven digits. Sites on a regular grid cannot be matched."
            )
        i, j = np.unravel_index(gaps.argmin(), gaps.shape)
        signs = choices[i], choices[j], np.where(left[i] < by_shock[j], -1.0, 1.0)
        self._roots = [root * sign for root, sign in zip(self._roots, signs, strict=True)]

    def _normals(self, stream: Stream, times: int) -> tuple[Array, Array, Array]:
        p, d = self._system.order, self._trend.shape[1]
        start, rest = stream.normals(p), stream.normals(times * (p + d)).reshape(times, p + d)
        return start, rest[:, :p], rest[:, p:]
