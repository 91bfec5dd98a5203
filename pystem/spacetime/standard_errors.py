"""The covariance of a `SpaceTimeModel`'s estimates."""

from dataclasses import replace

import numpy as np

from pystem._arrays import Array
from pystem.fit.information import from_information, params_covariance
from pystem.fit.objective import Objective
from pystem.fit.specification import Fit
from pystem.solvers.blocks.solver import BlockPosterior
from pystem.solvers.gains import GainPosterior
from pystem.solvers.protocols import Posterior
from pystem.solvers.wrappers import find_layer
from pystem.spacetime.assembly import Assembly
from pystem.spacetime.likelihood import FLAT, partial_inverse
from pystem.spacetime.runaway import runs_away
from pystem.spacetime.setup import SpaceTimeParameters, SpaceTimeSetup
from pystem.spacetime.small_sample import informed

MANY_CELLS = 900
# For one-sided differences: the least eigenvalue of the scaled information that they resolve.
_WELL_CONDITIONED = 0.02


def average_covariance(
    fit: Fit[SpaceTimeParameters], assembly: Assembly, objective: Objective[Posterior]
) -> Array:
    """The estimates' covariance, (m, m), with NaN for those that are held, at a bound or open.

    β has that of generalised least squares, and theta the inverse of the average information.
    """
    layout, posterior = fit.spec.layout, fit.maximized_posterior
    free, beta = informed(fit, assembly), layout.positions("beta")
    rest, path = slice(len(beta), None), None
    information = np.zeros((len(free) - len(beta),) * 2)
    if free[rest].any():
        if isinstance(posterior, GainPosterior):
            information, path = posterior.profiled(fit.masks["beta"])
        else:
            information = posterior.information
        whole = objective.information(fit.params, posterior, np.pad(information, (len(beta), 0)))
        information = whole[rest, rest]
    cov = from_information(posterior.beta_cov(fit.masks["beta"]), information, free, FLAT, path)
    if gains := assembly.instruments.gain_names:  # An offset is known no better than its gain.
        is_open = (np.isnan(cov.diagonal()) & fit.free)[np.isin(layout.names, gains)]
        offsets = beta[-len(gains) :][is_open]
        cov[offsets] = cov[:, offsets] = np.nan
    return cov


def differenced_covariance(
    fit: Fit[SpaceTimeParameters],
    nearby: SpaceTimeSetup,
    cov_type: str,
    objective: Objective[Posterior],
) -> Array:
    """The estimates' covariance, (m, m), from differences of the score of the model `nearby`.

    That is the fit's own model, set up for a run of nearby parameters.
    """
    spec, cov = fit.spec, _quick_covariance(fit, nearby, cov_type, objective)
    if cov is None:
        cov = params_covariance(replace(fit, spec=nearby), cov_type, objective)
    if spec.description.solver_approximation and not spec.likelihood.exact_score:
        blocks = find_layer(fit.posterior, BlockPosterior)
        assert blocks is not None
        shared = spec.layout.positions("theta")[: len(blocks.information)]
        cov = _widened(cov, shared, blocks.curvature, blocks.information)
    if runs_away(fit):
        kept = ~np.isin(spec.layout.kinds(), ("real", "variance"))
        cov = np.where(np.outer(kept, kept), cov, np.nan)
    return cov


def _quick_covariance(
    fit: Fit[SpaceTimeParameters],
    nearby: SpaceTimeSetup,
    cov_type: str,
    objective: Objective[Posterior],
) -> Array | None:
    """The covariance from one-sided differences of an approximation that has nearly settled.

    It is None if the data are few, or if the information is so near to singular that two digits of
    it are not enough.
    """
    assembly, families = nearby.assembly, nearby.assembly.families
    smooth = families.approximation and all(family.log_concave for family in families.families)
    if not smooth or cov_type != "oim" or nearby.count < MANY_CELLS:
        return None
    rough = nearby.with_assembly(assembly.for_search(assembly.gaussian_solver, 1e-4, 1e-9))
    cov = params_covariance(replace(fit, spec=rough), cov_type, objective, one_sided=True)
    theta = nearby.layout.positions("theta")
    known = theta[cov.diagonal()[theta] > 0]
    if informed(fit, assembly)[np.setdiff1d(theta, known)].any():
        return None
    information = np.linalg.inv(cov[np.ix_(known, known)])
    scale = np.sqrt(information.diagonal())
    least = np.linalg.eigvalsh(information / np.outer(scale, scale)).min(initial=1)
    return cov if least > _WELL_CONDITIONED else None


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
