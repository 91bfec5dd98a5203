"""Maximum likelihood for the `params` of a `NonlinearModel`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pystem._arrays import Array, as_count, check_alpha
from pystem.algorithms.nonlinear.optimizer import maximize
from pystem.errors import InputError, warn
from pystem.models.nonlinear.model import NonlinearModel
from pystem.models.summary import TextSummary, facts_table, figure, figures_table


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
            [("Family:", self.model.__form__.family.name), ("Converged:", verdict)],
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
    """Estimate the parameters that are not `fixed`, starting from the model's values."""
    fixed, maxiter = [fixed] if isinstance(fixed, str) else fixed, as_count(maxiter, "maxiter")
    params = model.params.to_dict()
    lower, upper = _limits(params, bounds, fixed)
    names, free = list(params), lower < upper
    values, lower, upper = np.array(list(params.values())), lower[free], upper[free]

    def at(point: Array) -> NonlinearModel:
        values[free] = np.clip(point, lower, upper)
        return model.replace(params=dict(zip(names, values, strict=True)))

    def height(point: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(np.nan_to_num(loglike(at(point)), nan=-np.inf, neginf=-np.inf))
        except (InputError, np.linalg.LinAlgError):
            return -np.inf

    found = maximize(height, values[free], loglike(model), lower, upper, maxiter)
    point, llf, converged, iterations, inside, free_cov = found
    cov = np.full((len(names), len(names)), np.nan)
    cov[np.ix_(free, free)] = free_cov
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
