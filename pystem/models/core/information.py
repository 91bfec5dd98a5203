"""The covariance of the estimates."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError, require_memory
from pystem.models.core.likelihood import Likelihood
from pystem.parameters.coordinates import Coordinates

if TYPE_CHECKING:
    from pystem.models.core.model import PanelModel

_STEP = 1e-4
# Central differences resolve the information, scaled to a unit diagonal, to about this.
_FLAT = 1e-7

_OBSERVED = "Covariance matrix calculated using the observed information matrix."
_SANDWICH = "Sandwich covariance matrix, from the observed information and the scores of each time."
DESCRIPTIONS = {
    "oim": _OBSERVED,
    "approx": _OBSERVED,
    "opg": "Covariance matrix calculated using the outer product of the scores of each time.",
    "robust": _SANDWICH,
    "robust_oim": _SANDWICH,
    "robust_approx": _SANDWICH,
    "none": "Covariance matrix not calculated.",
}


def check_cov_type(cov_type: str | None) -> str:
    """statsmodels' name for a kind of covariance; the observed information by default."""
    if cov_type is not None and cov_type not in DESCRIPTIONS:
        raise InputError(f"cov_type must be one of {list(DESCRIPTIONS)}; got {cov_type!r}.")
    return cov_type or "oim"


def params_covariance(
    model: "PanelModel[Any]", params: Array, free: Array, boundary: Array, cov_type: str
) -> Array:
    """The estimates' covariance, with NaN for those that are fixed, at a bound or unidentified."""
    if cov_type == "none" or not free.any():
        return np.broadcast_to(np.nan, (len(params), len(params)))
    require_memory(
        8 * len(params) ** 2,
        f"The covariance of {len(params):,} parameters",
        'Pass cov_type="none" to fit, or use fewer parameters.',
    )
    cov = np.full((len(params), len(params)), np.nan)
    root, undetermined = _observed_root(Likelihood(model, params, free), boundary)
    if DESCRIPTIONS[cov_type] != _OBSERVED:
        # Along the columns of the root the information is the identity, and any small step is safe.
        scores = differentiate(model._llf_by_time, params, _STEP * root) / _STEP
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


def differentiate(function: Callable[[Array], Array], at: Array, moves: Array) -> Array:
    """Half the central difference of `function` along each column of `moves`, as columns."""
    changes = [function(at + move) - function(at - move) for move in moves.T]
    return np.column_stack(changes) / 2 if changes else np.zeros((len(function(at)), 0))


def natural_derivative(
    model: "PanelModel[Any]", function: Callable[[Array], Array], params: Array
) -> Array:
    """The Jacobian of `function` in the parameter vector, by steps that stay inside the bounds."""
    coordinates = Coordinates(model._layout, params, np.ones(len(params), bool))
    x = coordinates.to_x(params)
    steps = np.diag(coordinates.steps(x, _STEP))
    if (np.abs(x) <= steps.diagonal())[coordinates.roots].any():
        raise InputError(
            "A variance is at 0, where the likelihood cannot be differentiated from both sides. "
            "Use the results' cov_params(), which allows for that."
        )
    changes = differentiate(lambda at: function(coordinates.to_params(at)), x, steps)
    return np.linalg.solve(differentiate(coordinates.to_params, x, steps).T, changes.T).T


def _observed_root(likelihood: Likelihood, boundary: Array) -> tuple[Array, Array]:
    """B with B B' the inverse information, and flags for what the data leave undetermined.

    The means are profiled out, so only the other parameters need differences. The inverse is the
    means' own covariance, plus the profile's carried along the path on which they stay optimal.
    """
    layout, x = likelihood.model._layout, likelihood.start
    moving = ~boundary[likelihood.iterated]
    steps = likelihood.coordinates.steps(x, _STEP)[moving]

    def score_and_params(at: Array) -> Array:
        point = likelihood.evaluate(at)
        if point is None:
            return np.full(len(x) + len(boundary), np.nan)
        return np.concatenate([point.score, point.params])

    slopes = differentiate(score_and_params, x, np.eye(len(x))[:, moving] * steps) / steps
    slopes = np.nan_to_num(slopes)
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

    means = likelihood.model._profiled_root(likelihood.at(x).posterior)
    mean_root = np.zeros((len(boundary), means.beta.shape[1]))
    for block, part in zip(layout.blocks, layout.slices, strict=True):
        if block.field in ("beta", "initial_mean"):
            rows = getattr(means, block.field)
            mean_root[part] = rows if block.index is None else rows[block.index]
    root = np.hstack(
        [mean_root, path @ (vectors[:, curved] / scale[:, None] / values[curved] ** 0.5)]
    )
    initial = layout.positions("initial_mean")
    undetermined[initial] |= ~mean_root[initial].any(axis=1)
    return root, undetermined
