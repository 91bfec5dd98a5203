"""The covariance of a `SpaceTimeModel`'s estimates."""

from dataclasses import replace

import numpy as np

from pystem._arrays import Array
from pystem.fit.information import params_covariance
from pystem.fit.objective import Objective
from pystem.fit.specification import Fit
from pystem.solvers.blocks.solver import BlockPosterior
from pystem.solvers.gains import GainPosterior
from pystem.solvers.protocols import Posterior
from pystem.solvers.wrappers import find_layer
from pystem.spacetime.assembly import Assembly
from pystem.spacetime.likelihood import partial_inverse
from pystem.spacetime.runaway import runs_away
from pystem.spacetime.setup import SpaceTimeParameters, SpaceTimeSetup
from pystem.spacetime.small_sample import informed


def average_covariance(
    fit: Fit[SpaceTimeParameters], assembly: Assembly, objective: Objective[Posterior]
) -> Array:
    """The estimates' covariance, (m, m), with NaN for those that are held, at a bound or open.

    β has that of generalised least squares, and theta the inverse of the average information.
    """
    layout, posterior = fit.spec.layout, fit.maximized_posterior
    free, beta = informed(fit, assembly), layout.positions("beta")
    cov = np.zeros((len(free),) * 2)
    cov[np.ix_(beta, beta)] = posterior.beta_cov(fit.masks["beta"])
    moving, known = free.copy(), free.copy()
    moving[beta] = False
    if moving.any():
        own, follows = moving[len(beta) :], np.zeros((len(beta), len(free) - len(beta)))
        if isinstance(posterior, GainPosterior):
            information, follows = posterior.profiled(fit.masks["beta"])
        else:
            information = posterior.information
        whole = objective.information(fit.params, posterior, np.pad(information, (len(beta), 0)))
        known[len(beta) :], inverse = partial_inverse(whole[len(beta) :, len(beta) :], own)
        path = np.vstack([follows, np.eye(len(own))])
        path[:, ~own] = 0
        cov += path @ inverse @ path.T
        if gains := assembly.instruments.gain_names:  # An offset is known no better than its gain.
            known[beta[-len(gains) :]] &= (known | ~fit.free)[np.isin(layout.names, gains)]
    return np.where(np.outer(known, known), cov, np.nan)


def differenced_covariance(
    fit: Fit[SpaceTimeParameters],
    nearby: SpaceTimeSetup,
    cov_type: str,
    objective: Objective[Posterior],
) -> Array:
    """The estimates' covariance, (m, m), from differences of the score of the model `nearby`.

    That is the fit's own model, set up for a run of nearby parameters.
    """
    spec, cov = fit.spec, params_covariance(replace(fit, spec=nearby), cov_type, objective)
    if spec.description.solver_approximation and not spec.likelihood.exact_score:
        blocks = find_layer(fit.posterior, BlockPosterior)
        assert blocks is not None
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
    factor = np.linalg.cholesky(cov[np.ix_(own, own)])
    # In these units the estimates have a unit covariance.
    curvature, information = (factor.T @ each[inner] @ factor for each in (curvature, information))
    values, vectors = np.linalg.eigh(curvature)
    half = (vectors * np.sqrt(np.abs(values))) @ vectors.T
    path = np.linalg.solve(factor, cov[own])
    excess = half @ partial_inverse(information, known[known])[1] @ half - np.eye(len(own))
    return np.asarray(cov + path.T @ excess @ path)
