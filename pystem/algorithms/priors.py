"""The prior of the field model, as the user states it and as the data complete it."""

from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from pystem._arrays import Array, as_floats
from pystem.errors import InputError
from pystem.linalg.stacks import invert_covariance

# The defaults are Evangelou and Maroulas's numbers, in the units of the data.
_BETA_VAR, _PERSISTENCE_VAR, _INNOVATION_SCALE = 100.0, 10.0, 0.05
_RIDGE = 1e-4


@dataclass(frozen=True)
class FieldPrior:
    """The prior of `OnlineFilter` and `FieldModel.sample`.

    With σ² for `innovation_var`::

        beta | σ²        ~ N(beta_mean, σ² beta_var)
        persistence | σ² ~ N(persistence_mean, σ² persistence_var)
        σ²               ~ InverseGamma(innovation_shape, innovation_scale)

    and their joint density is cut to ``abs(persistence) < max_persistence``. Whatever is None is
    set, weakly, from the data, so that a change of units changes nothing else. Below, s² is 1 for
    counts, and for Gaussian data the residual variance of a regression.

    Parameters
    ----------
    beta_mean : float or (k,), optional
        By default the least-squares fit to the data on the link scale.
    beta_var : float, (k,) or (k, k), optional
        By default worth a hundredth of one observation.
    persistence_mean : float
    persistence_var : float, optional
        By default 10 / s².
    max_persistence : float
        ``numpy.inf`` allows a field that grows.
    innovation_shape : float
    innovation_scale : float, optional
        By default 0.05 s².
    range_median, range_log_sd : float
        A log-normal prior, for MCMC only. The default median is half the sites' mean distance.
    nugget_median, nugget_log_sd : float
        A log-normal prior of the nugget's variance, for MCMC only. The default median is s² / 10.
    """

    beta_mean: Any = None
    beta_var: Any = None
    persistence_mean: float = 0.0
    persistence_var: float | None = None
    max_persistence: float = 1.0
    innovation_shape: float = 0.05
    innovation_scale: float | None = None
    range_median: float | None = None
    range_log_sd: float = 1.5
    nugget_median: float | None = None
    nugget_log_sd: float = 2.0

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if name.startswith("beta"):
                value = as_floats(value, name).tolist()
            else:
                value = _number(name, value)
            object.__setattr__(self, name, value)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The prior of Evangelou and Maroulas's simulations, with any changes."""
        return replace(cls(0.0, _BETA_VAR, 0.0, _PERSISTENCE_VAR, np.inf, 0.05, 0.05), **changes)


@dataclass(frozen=True)
class ConjugatePrior:
    """A `FieldPrior` with every number known. Precisions are those at σ² = 1."""

    beta_mean: Array
    beta_precision: Array
    persistence_mean: float
    persistence_precision: float
    max_persistence: float
    shape: float
    scale: float


def as_prior(prior: object) -> FieldPrior:
    """The argument `prior`, checked."""
    if prior is None or isinstance(prior, FieldPrior):
        return prior or FieldPrior()
    raise InputError(f"prior must be a pystem.FieldPrior or None, not {type(prior).__name__}.")


def rough_fit(values: Array, exog: Array) -> tuple[Array, float]:
    """Least squares for `values` (m,) on `exog` (m, k), and the residuals' mean square.

    A column that repeats earlier ones gets 0, so that the level stays with the intercept.
    """
    scaled = exog / _column_sizes(exog)
    used: list[int] = []
    for column in range(exog.shape[1]):
        if np.linalg.matrix_rank(scaled[:, [*used, column]], rtol=1e-8) > len(used):
            used.append(column)
    beta = np.zeros(exog.shape[1])
    beta[used] = np.linalg.lstsq(scaled[:, used], values)[0]
    return beta / _column_sizes(exog), float(np.mean((values - scaled @ beta) ** 2))


def complete_prior(prior: FieldPrior, beta: Array, exog: Array, unit: float) -> ConjugatePrior:
    """Fill in the defaults from a rough `beta`, the observed cells' `exog` and s², the `unit`."""
    if prior.beta_mean is not None:
        if np.shape(prior.beta_mean) not in ((), beta.shape):
            raise InputError(f"beta_mean must be one number or {len(beta)}, one per covariate.")
        beta = np.full(len(beta), prior.beta_mean)
    return ConjugatePrior(
        beta_mean=beta,
        beta_precision=_beta_precision(prior.beta_var, exog),
        persistence_mean=prior.persistence_mean,
        persistence_precision=1 / (prior.persistence_var or _PERSISTENCE_VAR / unit),
        max_persistence=prior.max_persistence,
        shape=prior.innovation_shape,
        scale=prior.innovation_scale or _INNOVATION_SCALE * unit,
    )


def _beta_precision(beta_var: Any, exog: Array) -> Array:
    k = exog.shape[1]
    if beta_var is None:
        # The ridge covers what these rows cannot tell apart, such as a trend at a single time.
        ridge = np.where(exog.any(axis=0), _RIDGE * _column_sizes(exog) ** 2, 1.0)
        return np.asarray((exog.T @ exog / len(exog) + np.diag(ridge)) / _BETA_VAR)
    if np.shape(beta_var) not in ((), (k,), (k, k)):
        raise InputError(f"beta_var must be one number, {k} variances or a {k} by {k} matrix.")
    cov = np.array(beta_var) if np.ndim(beta_var) == 2 else np.diag(np.full(k, beta_var))
    try:
        if not np.allclose(cov, cov.T, atol=0):
            raise np.linalg.LinAlgError
        return invert_covariance(cov)[0] if k else cov
    except np.linalg.LinAlgError:
        raise InputError("beta_var must be positive, or symmetric and positive definite.") from None


def _column_sizes(exog: Array) -> Array:
    return np.where(exog.any(axis=0), np.sqrt(np.mean(exog**2, axis=0)), 1.0)


def _number(name: str, value: Any) -> float:
    signed = name == "persistence_mean"
    number = float(value) if isinstance(value, Real) else np.nan
    if not ((np.isfinite(number) or name == "max_persistence") and (signed or number > 0)):
        raise InputError(f"{name} must be a {'' if signed else 'positive '}number; got {value!r}.")
    return number
