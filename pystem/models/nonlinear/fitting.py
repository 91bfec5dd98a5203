"""Maximum likelihood for the `params` of a `NonlinearModel`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import ndtri
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pystem._arrays import Array, as_count, check_alpha
from pystem.errors import InputError, warn
from pystem.fit.average_information import determined_inverse
from pystem.models.nonlinear.model import NonlinearModel
from pystem.models.summary import TextSummary, facts_table, figure, figures_table

# The next three are in standard errors, or near enough: see `_widths`.
_GRADIENT_STEP = 1e-4
_HESSIAN_STEP = 0.02
_FLAT_SLOPE = 1e-3
_FLAT_CURVATURE = 1e-5
_MOST_RESCALINGS = 6
_FIRST_SHRINKAGE = 10


@dataclass(frozen=True, eq=False)
class FilterFit:
    """The outcome of `ExtendedKalmanFilter.fit`.

    Attributes
    ----------
    model : NonlinearModel
        At the estimates, ready for any of the filters.
    llf : float
    aic : float
    mle_retvals : dict
        `converged`, `iterations`, `reason`, and `boundary` (the parameters that are at one).
    """

    model: NonlinearModel
    llf: float
    aic: float
    mle_retvals: dict[str, Any]
    _cov: Array = field(repr=False)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self.model.params

    @property
    def bse(self) -> pd.Series:
        """Standard errors from the Hessian; NaN if fixed, at a bound or undetermined."""
        return pd.Series(np.sqrt(self._cov.diagonal()), self.params.index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(self._cov, self.params.index, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals that cover 1 - `alpha`."""
        check_alpha(alpha)
        margin = ndtri(1 - alpha / 2) * self.bse
        return pd.concat([self.params - margin, self.params + margin], axis=1)

    def summary(self, alpha: float = 0.05) -> TextSummary:
        """The fit in statsmodels' style."""
        verdict = "yes" if self.mle_retvals["converged"] else "NO"
        facts = facts_table(
            "Extended Kalman Filter Fit",
            [("Family:", self.model._family.name), ("Converged:", verdict)],
            [("Log Likelihood:", f"{self.llf:.3f}"), ("AIC:", f"{self.aic:.3f}")],
        )
        values = np.column_stack([self.params, self.bse, self.conf_int(alpha)])
        headers = ["coef", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        rows = [[figure(value) for value in row] for row in values]
        return TextSummary([facts, figures_table(headers, list(self.params.index), rows)])


def fit_params(
    model: NonlinearModel,
    loglike: Callable[[NonlinearModel], float],
    bounds: Mapping[str, Any],
    fixed: Sequence[str],
    maxiter: int,
) -> FilterFit:
    """Climb by L-BFGS-B, in units that are measured afresh until the climb stands still."""
    fixed, maxiter = [fixed] if isinstance(fixed, str) else fixed, as_count(maxiter, "maxiter")
    lower, upper = _limits(model._params, bounds, fixed)
    names, free = list(model._params), lower < upper
    values, lower, upper = np.array(list(model._params.values())), lower[free], upper[free]

    def at(point: Array) -> NonlinearModel:
        values[free] = np.clip(point, lower, upper)
        return model.replace(params=dict(zip(names, values, strict=True)))

    def height(point: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(np.nan_to_num(loglike(at(point)), nan=-np.inf, neginf=-np.inf))
        except (InputError, np.linalg.LinAlgError):
            return -np.inf

    point, llf, iterations, converged = values[free], loglike(model), 0, False
    # The first climb keeps each sign: beyond 0 lie negative variances, and mirror-image peaks.
    box = (
        np.where(point > 0, np.maximum(lower, point / _FIRST_SHRINKAGE), lower),
        np.where(point < 0, np.minimum(upper, point / _FIRST_SHRINKAGE), upper),
    )
    for _ in range(_MOST_RESCALINGS):
        widths = _widths(height, point, llf, lower, upper)
        found, box = _climb(height, point, llf, widths, box, maxiter - iterations), (lower, upper)
        point, llf = np.clip(point + found.x * widths, lower, upper), llf - found.fun
        iterations += found.nit
        room = np.where(found.jac > 0, point - lower, upper - point) / widths
        converged = bool(-found.fun < 1e-4 and np.minimum(np.abs(found.jac), room).max() < 0.02)
        if converged or iterations >= maxiter:
            break

    inside = np.minimum(point - lower, upper - point) > 2 * _HESSIAN_STEP * widths
    cov = np.full((len(names), len(names)), np.nan)
    cov[np.ix_(free, free)] = _covariance(height, point, widths, inside)
    reason = "the slope is level" if converged else f"short of a maximum (maxiter={maxiter})"
    if not converged:
        warn(
            f"The fit did not converge: {reason}. Give better values in params, or bounds.",
            ConvergenceWarning,
        )
    retvals = {
        "converged": converged,
        "iterations": iterations,
        "reason": reason,
        "boundary": np.array(names)[free][~inside].tolist(),
    }
    return FilterFit(at(point), float(llf), float(2 * (free.sum() - llf)), retvals, cov)


def _limits(params: Mapping[str, float], bounds: Mapping[str, Any], fixed: Sequence[str]) -> Array:
    if unknown := [name for name in (*bounds, *fixed) if name not in params]:
        raise InputError(f"There is no parameter {unknown[0]!r}; params has {list(params)}.")
    limits = []
    for name, value in params.items():
        try:
            low, high = (value, value) if name in fixed else bounds.get(name, (None, None))
            low, high = (
                float(-np.inf if low is None else low),
                float(np.inf if high is None else high),
            )
        except (TypeError, ValueError):
            raise InputError(
                f"bounds[{name!r}] must be (lower, upper); got {bounds[name]!r}."
            ) from None
        if not low <= value <= high:
            raise InputError(f"{name} starts at {value:g}, outside its bounds {bounds[name]}.")
        limits.append((low, high))
    if not any(low < high for low, high in limits):
        raise InputError("There is nothing to estimate. Give the model params={name: start}.")
    return np.array(limits).T


def _widths(
    height: Callable[[Array], float], point: Array, llf: float, lower: Array, upper: Array
) -> Array:
    """For each parameter, a move that bends the log-likelihood about as one standard error does."""
    widths = np.where(point == 0, 0.1, np.abs(point) / 10)
    for i, unit in enumerate(np.eye(len(point))):
        sign, room = max((1, upper[i] - point[i]), (-1, point[i] - lower[i]), key=lambda x: x[1])
        for _ in range(12):
            widths[i] = min(widths[i], room / 2)
            near, far = (height(point + sign * k * widths[i] * unit) for k in (1, 2))
            bend = abs(llf - 2 * near + far) if np.isfinite([near, far]).all() else 100.0
            if 0.25 < bend < 4 or (bend < 4 and widths[i] == room / 2):
                break
            widths[i] /= np.clip(np.sqrt(bend), 0.03, 30)
    return widths


def _climb(
    height: Callable[[Array], float],
    point: Array,
    llf: float,
    widths: Array,
    limits: tuple[Array, Array],
    maxiter: int,
) -> Any:
    def loss(x: Array) -> float:
        # Where the model breaks down, a finite wall lets the line search back off.
        return min(llf - height(point + x * widths), 1e3 + abs(llf))

    return minimize(
        loss,
        np.zeros(len(point)),
        method="L-BFGS-B",
        bounds=((np.array(limits) - point) / widths).T,
        options={"maxiter": maxiter, "eps": _GRADIENT_STEP, "gtol": _FLAT_SLOPE, "ftol": 1e-12},
    )


def _covariance(
    height: Callable[[Array], float], point: Array, widths: Array, inside: Array
) -> Array:
    moves, information = np.diag(widths)[inside], np.zeros((len(point), len(point)))
    if inside.any():
        with np.errstate(invalid="ignore"):
            hessian = approx_hess3(
                np.zeros(len(moves)), lambda x: height(point + x @ moves), _HESSIAN_STEP
            )
        information[np.ix_(inside, inside)] = -np.where(np.isfinite(hessian), hessian, 0)
    curved = information.diagonal() > _FLAT_CURVATURE
    known, inverse = determined_inverse(information, curved, _FLAT_CURVATURE)
    return np.where(np.outer(known, known), inverse * np.outer(widths, widths), np.nan)
