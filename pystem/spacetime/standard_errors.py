"""The covariance of a `SpaceTimeModel`'s estimates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pystem._arrays import Array
from pystem.fit.average_information import determined_inverse
from pystem.fit.information import params_covariance
from pystem.fit.specification import Fit, Specification
from pystem.parts.process import Process, split
from pystem.spacetime.runaway import runs_away

# A parameter whose information, scaled to a unit diagonal, is below this is not determined.
_FLAT = 1e-9


def average_covariance(fit: Fit[Any], processes: Sequence[Process], gains: int) -> Array:
    """From the solver's average information. The last `gains` parameters are sources' gains."""
    layout = fit.spec.layout
    free, beta = fit.free & ~fit.boundary, layout.positions("beta")
    variances = layout.kinds() == "variance"
    for part in split(processes, layout.positions("theta")):
        # Nothing speaks of the range or the memory of a part that has vanished.
        if variances[part].any() and fit.boundary[part][variances[part]].all():
            free[part] = False
    cov = np.zeros((len(free),) * 2)
    cov[np.ix_(beta, beta)] = cast(Any, fit.posterior).beta_cov(fit.masks["beta"])
    moving, known = free.copy(), free.copy()
    moving[beta] = False
    if moving.any():
        own, slopes = moving[len(beta) :], np.zeros((len(beta), len(free) - len(beta)))
        if gains:
            information, slopes = cast(Any, fit.posterior).profiled(fit.masks["beta"])
        else:
            information = cast(Any, fit.posterior).information
        known[len(beta) :], inverse = partial_inverse(information, own)
        path = np.vstack([slopes, np.eye(len(own))])
        path[:, ~own] = 0
        cov += path @ inverse @ path.T
        if gains:  # An offset is known no better than its gain.
            known[beta[-gains:]] &= (known | ~fit.free)[-gains:]
    return np.where(np.outer(known, known), cov, np.nan)


def differenced_covariance(fit: Fit[Any], nearby: Specification[Any], cov_type: str) -> Array:
    """From differences of the score of `nearby`, in which β follows the other parameters."""
    spec, cov = fit.spec, params_covariance(replace(fit, spec=nearby), cov_type)
    if spec.description.solver_approximation and not spec.likelihood.exact_score:
        blocks = cast(Any, fit.posterior).gaussian
        shared = spec.layout.positions("theta")[: len(blocks.information)]
        cov = _widened(cov, shared, blocks.curvature, blocks.information)
    if runs_away(fit):
        kept = ~np.isin(spec.layout.kinds(), ("real", "variance"))
        cov = np.where(np.outer(kept, kept), cov, np.nan)
    return cov


def _widened(cov: Array, positions: Array, curvature: Array, information: Array) -> Array:
    """`cov`, widened at these `positions` by as much as a sandwich is less than its curvature."""
    known = cov.diagonal()[positions] > 0
    own, inner = positions[known], np.ix_(known, known)
    root = np.linalg.cholesky(cov[np.ix_(own, own)])
    # In these units the estimates have a unit covariance.
    curvature, information = (root.T @ each[inner] @ root for each in (curvature, information))
    values, vectors = np.linalg.eigh(curvature)
    half = (vectors * np.sqrt(np.abs(values))) @ vectors.T
    path = np.linalg.solve(root, cov[own])
    excess = half @ partial_inverse(information, known[known])[1] @ half - np.eye(len(own))
    return np.asarray(cov + path.T @ excess @ path)


def partial_inverse(information: Array, moving: Array) -> tuple[Array, Array]:
    """See `determined_inverse`."""
    return determined_inverse(information, moving, _FLAT)
