"""The covariance of any model's m estimates, and their intervals."""

from collections.abc import Callable

import numpy as np
from scipy.stats import t as student

from pystem._arrays import Array
from pystem.errors import InputError, require_memory
from pystem.fit.objective import LIKELIHOOD, Objective
from pystem.fit.profile import ProfileLikelihood
from pystem.fit.specification import Fit
from pystem.linalg.inverse import determined_inverse
from pystem.parameters.coordinates import Coordinates
from pystem.parameters.layout import Layout, P
from pystem.solvers.protocols import Posterior

_STEP, _ONE_SIDED_STEP = 1e-4, 2e-3
# Central differences resolve the information, scaled to a unit diagonal, to about this.
_FLAT = 1e-7


def params_covariance(
    fit: Fit[P],
    cov_type: str,
    objective: Objective[Posterior] = LIKELIHOOD,
    *,
    one_sided: bool = False,
) -> Array:
    """The estimates' covariance, with NaN for those that are fixed, at a bound or unidentified.

    `one_sided` differences take half as many evaluations, and give two or three digits.
    """
    spec, params, free, boundary = fit.spec, fit.params, fit.free, fit.boundary
    require_memory(
        8 * len(params) ** 2,
        f"The covariance of {len(params):,} parameters",
        'Pass cov_type="none" to fit, or use fewer parameters.',
    )
    cov = np.full((len(params), len(params)), np.nan)
    root, undetermined = _observed_root(
        ProfileLikelihood(spec.likelihood, params, free, objective=objective), boundary, one_sided
    )
    if cov_type not in ("oim", "approx"):
        # Along the columns of the root the information is the identity, and any small step is safe.
        scores = differentiate(spec.likelihood.llf_by_time_at, params, _STEP * root) / _STEP
        meat = scores.T @ scores
        values, vectors = np.linalg.eigh(meat)
        if cov_type == "opg":
            # Only the first times speak of the initial mean, so this can lose rank.
            kept = values > _FLAT * values.max(initial=0)
            root = root @ (vectors[:, kept] / np.sqrt(values[kept]))
        else:
            root = root @ (vectors * np.sqrt(np.maximum(values, 0)))
    known = free & ~boundary & ~undetermined
    cov[np.ix_(known, known)] = root[known] @ root[known].T
    return cov


def degrees_of_freedom(fit: Fit[P], contrasts: Array | None = None) -> Array:
    """Those of Student's t for each row of `contrasts`, (j, m); by default for each parameter.

    They are infinite, which is the normal distribution, where the `cov_type` gives none: for any
    but the regression's coefficients. They never exceed the observations less the coefficients.
    """
    if (correction := fit.small_sample) is None:
        return np.full(len(fit.params if contrasts is None else contrasts), np.inf)
    contrasts = np.eye(len(fit.params)) if contrasts is None else contrasts
    estimated = fit.masks["beta"]
    own = contrasts[:, fit.spec.layout.positions("beta")] * estimated
    most = np.where(own.any(axis=1), fit.source.spec.count - estimated.sum(), np.inf)
    return np.asarray(np.minimum(correction.degrees_of_freedom(own), most))


def from_information(
    beta_cov: Array, information: Array, free: Array, flat: float = 1e-10, path: Array | None = None
) -> Array:
    """The estimates' covariance, (m, m), with NaN for those that are not `free` or not determined.

    `beta_cov`, (k, k), is that of β, and `information` that on the other m - k parameters. `path`,
    (k, m - k), is the derivative in them of β's estimate, which is 0 by default. For `flat`, see
    `determined_inverse`.
    """
    count, known = len(beta_cov), free.copy()
    known[count:], inverse = determined_inverse(information, free[count:], flat)
    path = np.zeros((count, len(inverse))) if path is None else path
    across = path @ inverse
    cov = np.block([[beta_cov + across @ path.T, across], [across.T, inverse]])
    return np.where(np.outer(known, known), cov, np.nan)


def confidence_limits(fit: Fit[P], alpha: float) -> Array:
    """Intervals, (parameters, 2), that are symmetric on a scale on which there are no bounds."""
    kinds, values = fit.spec.layout.kinds(), fit.params[:, None]
    quantiles = student.ppf([alpha / 2, 1 - alpha / 2], degrees_of_freedom(fit)[:, None])
    margins = np.sqrt(fit.cov_params.diagonal())[:, None] * quantiles
    limits = values + margins
    positive = np.isin(kinds, ("variance", "positive"))
    bounded = np.isin(kinds, ("correlation", "correlations"))
    with np.errstate(all="ignore"):
        limits[positive] = (values * np.exp(margins / values))[positive]
        limits[bounded] = np.tanh(np.arctanh(values) + margins / (1 - values**2))[bounded]
        for kind, middle in (("power", 1.5), ("share", 0.5)):
            centred = 2 * (values - middle)
            within = middle + np.tanh(np.arctanh(centred) + 2 * margins / (1 - centred**2)) / 2
            limits[kinds == kind] = within[kinds == kind]
    return fit.spec.estimator.confidence_limits(fit, alpha, limits)


def differentiate(function: Callable[[Array], Array], at: Array, moves: Array) -> Array:
    """Half the central difference of `function` along each column of `moves`, as columns."""
    changes = [function(at + move) - function(at - move) for move in moves.T]
    return np.column_stack(changes) / 2 if changes else np.zeros((len(function(at)), 0))


def natural_derivative(
    layout: Layout[P], function: Callable[[Array], Array], params: Array
) -> Array:
    """The Jacobian of `function` in the parameter vector, by steps that stay inside the bounds."""
    coordinates = Coordinates(layout, params, np.ones(len(params), bool))
    x = coordinates.to_x(params)
    steps = np.diag(coordinates.steps(x, _STEP))
    if (np.abs(x) <= steps.diagonal())[coordinates.roots].any():
        raise InputError(
            "A variance is at 0, where the likelihood cannot be differentiated from both sides. "
            "Use the results' cov_params(), which allows for that."
        )
    changes = differentiate(lambda at: function(coordinates.to_params(at)), x, steps)
    return np.linalg.solve(differentiate(coordinates.to_params, x, steps).T, changes.T).T


def _observed_root(
    likelihood: ProfileLikelihood, boundary: Array, one_sided: bool
) -> tuple[Array, Array]:
    """B with B B' the inverse information, and flags for what the data leave undetermined.

    The means are profiled out, so only the other parameters need differences. The inverse is the
    means' own covariance, plus the profile's carried along the path on which they stay optimal.
    """
    model, layout, x = likelihood.model, likelihood.layout, likelihood.start
    moving = ~boundary[likelihood.iterated]
    steps = likelihood.coordinates.steps(x, _ONE_SIDED_STEP if one_sided else _STEP)[moving]

    def score_and_params(at: Array) -> Array:
        point = likelihood.evaluate(at)
        if point is None:
            return np.full(len(x) + len(boundary), np.nan)
        return np.concatenate([point.score, point.params])

    moves, center = np.eye(len(x))[:, moving] * steps, None
    if one_sided and moving.any():
        center = likelihood.at(x)
        here = np.concatenate([center.score, center.params])
        changes = np.column_stack([score_and_params(x + move) - here for move in moves.T])
    else:
        changes = differentiate(score_and_params, x, moves)
    slopes = np.nan_to_num(changes / steps)
    information, path = -slopes[: len(x)][moving], slopes[len(x) :]
    scale = np.sqrt(np.abs(information.diagonal()))
    # Coordinates are of order 1: one that may move by 100 unnoticed is not determined.
    flat = scale < 1e-2
    scale[flat] = np.inf
    values, vectors = np.linalg.eigh((information + information.T) / 2 / np.outer(scale, scale))
    curved = values > _FLAT
    undetermined = np.zeros(len(boundary), bool)
    undetermined[np.flatnonzero(likelihood.iterated)[moving]] = (vectors[:, ~curved] ** 2).sum(
        axis=1
    ) > 1e-4

    means = model.profiled_cov_factor((center or likelihood.at(x)).posterior, likelihood.masks)
    mean_factor = np.zeros((len(boundary), means.beta.shape[1]))
    for block, part in zip(layout.blocks, layout.slices, strict=True):
        if block.field in model.profiled:
            rows = getattr(means, block.field)
            mean_factor[part] = rows if block.index is None else rows[block.index]
    root = np.hstack(
        [mean_factor, path @ (vectors[:, curved] / scale[:, None] / values[curved] ** 0.5)]
    )
    profiled = layout.positions(*model.profiled)
    undetermined[profiled] |= ~mean_factor[profiled].any(axis=1)
    return root, undetermined
