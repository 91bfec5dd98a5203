"""The `SmallSample` correction of a fitted `SpaceTimeModel`, from its posterior."""

import numpy as np

from pystem._arrays import Array
from pystem.fit.objective import Objective
from pystem.fit.reml import Restriction, is_restricted
from pystem.fit.small_sample import SmallSample, bounded_step
from pystem.fit.specification import Fit
from pystem.parts.process import split
from pystem.solvers.beta_information import beta_information_derivatives
from pystem.solvers.blocks.solver import BlockPosterior
from pystem.solvers.protocols import Posterior
from pystem.solvers.wrappers import find_layer
from pystem.spacetime.assembly import Assembly
from pystem.spacetime.likelihood import partial_inverse
from pystem.spacetime.setup import SpaceTimeParameters


def small_sample(
    fit: Fit[SpaceTimeParameters],
    assembly: Assembly,
    objective: Objective[Posterior],
) -> SmallSample:
    """The correction at the maximum of `objective`. It costs no further run of an exact solver."""
    posterior: Posterior = fit.maximized_posterior
    theta, free = fit.parameters.theta, fit.masks["beta"]
    own, zero = slice(len(free), None), np.zeros(len(fit.params))
    plain, changes = posterior.beta_cov(free), beta_information_derivatives(posterior, len(theta))
    penalty = objective.information(fit.params, posterior, np.diag(zero))[own, own]
    curvature = information = posterior.information + penalty
    derivatives = -plain @ changes @ plain
    blocks = find_layer(posterior, BlockPosterior)
    if blocks is not None and not assembly.gaussian_solver.exact:
        shared = slice(len(blocks.curvature))
        derivatives[shared], curvature = blocks.beta_cov_derivatives(free), information.copy()
        curvature[shared, shared] += blocks.curvature - blocks.information
    # The score falls short by this on average, because the residuals are those from an estimate.
    bias = -np.tensordot(changes, plain) / 2
    if is_restricted(fit):
        bias -= Restriction(free).gradient(fit.params, posterior)[own]
    variances, at_bound = fit.spec.layout.kinds()[own] == "variance", fit.boundary[own]
    moving = (informed(fit, assembly) | fit.free & fit.boundary)[own] & (variances | ~at_bound)
    moving[len(theta) - len(assembly.boxcox.names) :] = False  # β's errors are those at a power.
    if (at_zero := moving & at_bound).any():
        score = objective.gradient(fit.params, posterior, np.append(0 * free, posterior.score))
        bias += np.minimum(score[own], 0) * at_zero
    step = bounded_step(bias, curvature, moving, np.where(variances, -theta, -np.inf))
    return SmallSample(plain, derivatives, partial_inverse(information, moving)[1], step)


def informed(fit: Fit[SpaceTimeParameters], assembly: Assembly) -> Array:
    """Flags, (m,), the estimates that are neither at a bound nor of a part that has vanished."""
    layout, flags = fit.spec.layout, fit.free & ~fit.boundary
    variances = layout.kinds() == "variance"
    shared = {n for term in assembly.dispersion.terms for b in term.parameters for n in b.names}
    for part in split(assembly.processes, layout.positions("theta")):
        if variances[part].any() and fit.boundary[part][variances[part]].all():
            flags[[i for i in part if layout.names[i] not in shared]] = False
    return flags
