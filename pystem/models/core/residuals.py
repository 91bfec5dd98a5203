"""statsmodels' measures and tests of the one-step errors, made to pass over gaps."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import solve_triangular
from statsmodels.stats.diagnostic import acorr_ljungbox

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.linalg.stacks import sandwich
from pystem.solvers.statespace.posterior import Posterior

if TYPE_CHECKING:
    from pystem.models.core.results import PanelResults


def standardized_forecasts_error(results: "PanelResults[Any]") -> Array:
    """One-step errors, decorrelated in the order of the sites, (n, T); NaN in the gaps."""
    with results.model._computing(results.parameters):
        posterior = results._posterior_for("predicted", slice(0, results.nobs))
        return _whitened(posterior, np.asarray(results.resid)).T


def sse(results: "PanelResults[Any]") -> float:
    """The sum of the squared one-step errors."""
    return float(np.nansum(results.forecasts_error**2))


def mse(results: "PanelResults[Any]") -> float:
    """`sse` per time, as in statsmodels."""
    return sse(results) / int(results.nobs)


def mae(results: "PanelResults[Any]") -> float:
    """The mean absolute one-step error."""
    return float(np.nanmean(np.abs(results.forecasts_error)))


def serial_correlation(
    results: "PanelResults[Any]",
    method: str | None,
    df_adjust: bool = False,
    lags: int | None = None,
) -> Array:
    """Ljung-Box or Box-Pierce statistics and p-values, (n, 2, lags), with the gaps closed."""
    if method not in (None, "ljungbox", "boxpierce"):
        raise InputError(f'method must be "ljungbox" or "boxpierce"; got {method!r}.')
    lags = min(10, results.nobs // 5) if lags is None else lags
    columns = ["bp_stat", "bp_pvalue"] if method == "boxpierce" else ["lb_stat", "lb_pvalue"]
    output = np.full((results.model.k_endog, 2, lags), np.nan)
    for site, errors in enumerate(results.standardized_forecasts_error):
        if len(known := errors[~np.isnan(errors)]) > lags:
            model_df = results.df_model - 1 if df_adjust else 0
            output[site] = acorr_ljungbox(known, lags, True, model_df)[columns].T
    return output


def _whitened(posterior: Posterior, errors: Array) -> Array:
    """One-step errors, (T, n), over the Cholesky factor of their covariance; NaN in the gaps."""
    system, result = posterior.system, np.full(errors.shape, np.nan)
    for t, observed in enumerate(posterior.data.gaps.observed):
        if observed.any():
            design = (system.design if system.design.ndim == 2 else system.design[t])[observed]
            noise = system.noise.during(slice(t, t + 1)).matrices().reshape(len(observed), -1)
            cov = noise[np.ix_(observed, observed)]
            cov += sandwich(design, posterior.smoother.at("predicted_cov", t + 1))
            factor = np.linalg.cholesky(cov)
            result[t, observed] = solve_triangular(factor, errors[t, observed], lower=True)
    return result
