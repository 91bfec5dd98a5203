"""`STEM_Estimation` and `STEM_Fit`: `StemModel`'s fit, within Stem 2.0's limits and layout."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.compat._arguments import as_whole
from pystem.compat._covariance import CovSpat, Sigmastar_exp, log_point
from pystem.compat._model import Estimates, Origin, STEM_Model, checked_as
from pystem.compat._rlist import RList, dotted_keywords
from pystem.compat._stem2.control import STEM_control, as_control
from pystem.compat._stem2.elastic_net import ElasticNet
from pystem.compat._stem2.native import NativeForm
from pystem.compat._stem2.options import Options, refuse_regularization
from pystem.compat._stem2.regimes import several_regimes
from pystem.errors import warn

# Between cycles the limits on θ are enforced, so a θ on its way out cannot use up `em_maxit`.
_LONGEST_CYCLE = 100
_FINEST_TOL, _COARSEST_TOL = 1e-10, 1.0


@dotted_keywords
def STEM_Estimation(
    StemModel: STEM_Model,
    precision: float | None = None,
    max_iter: int | None = None,
    flag_Gdiag: bool = True,
    flag_Sigmaetadiag: bool = True,
    cov_spat: CovSpat = Sigmastar_exp,
    distance: str = "euclidean",
    regularization: float = 0,
    verbose: bool = False,
    alpha: float = 0,
    lambda_: float = 0,
    penalize: Any = None,
    lambda_scale: str = "relative",
    latent: bool = True,
    spatial: bool = True,
    control: Mapping[str, Any] | None = None,
) -> STEM_Model:
    """Stem 2.0's ``STEM_Estimation``: maximum likelihood from ``skeleton.phi``.

    The maximum is R's, but the path to it is `pystem.StemModel`'s, so iteration counts differ.

    Parameters
    ----------
    StemModel : STEM_Model
        It is left unchanged.
    precision, max_iter : optional
        These override the control's `em_tol_par` and `em_maxit`.
    flag_Gdiag, flag_Sigmaetadiag : bool
        Whether G and Σ_η are diagonal.
    cov_spat : callable
        ``cov_spat(d, logb, logtheta, dist)`` is Σ_e / σ²_ω, of the form b I + ρ(θ dist).
    distance : {"euclidean", "geo"}
        "geo" takes longitude and latitude in degrees, and gives great circles in metres.
    regularization : float
        Only 0 is supported.
    verbose : bool
        Print a line for each cycle of iterations.
    alpha, lambda_ : float
        The elastic net's share of lasso, from 0 to 1, and its weight. R's name is ``lambda``.
    penalize : optional
        A mask of the coefficients, or positions from 1. By default, all but the intercept.
    lambda_scale : {"relative", "absolute"}
        If relative, ``lambda_ * alpha >= 1`` puts every penalised coefficient at 0.
    latent : bool
        If False, A becomes 0, and G, Σ_η and m0 keep their starting values.
    spatial : bool
        If False, Σ_e is (σ²_ε + σ²_ω) I. θ and the variances' ratio keep their starting values.
    control : dict or STEM_control, optional

    Returns
    -------
    STEM_Model
        A copy with `estimates`: `phi_hat`; `y_smoothed` (n, p) and the log-likelihood `loglik` at
        those parameters; `convergence_par`; and `penalty`, whose `df` is the effective number of
        coefficients.
    """
    model = checked_as(STEM_Model, StemModel)
    refuse_regularization(regularization)
    options = Options.checked(
        model,
        flag_Gdiag=flag_Gdiag,
        flag_Sigmaetadiag=flag_Sigmaetadiag,
        distance=distance,
        alpha=alpha,
        lambda_=lambda_,
        penalize=penalize,
        lambda_scale=lambda_scale,
        latent=latent,
        spatial=spatial,
    )
    settings = as_control(control, precision, max_iter)
    model.estimates = estimate(model, options, settings, cov_spat, verbose)
    if not options.latent:
        model.skeleton.A[:] = 0
    if note := caution(model.estimates):
        warn(note)
    return model


@dotted_keywords
def STEM_Fit(
    StemModel: STEM_Model,
    K: int = 1,
    alpha: float = 0,
    lambda_: float = 0,
    penalize: Any = None,
    lambda_scale: str = "relative",
    lambda_by: str = "common",
    latent: bool = True,
    spatial: bool = True,
    phi_penalty: float = 0.05,
    distance: str | None = None,
    verbose: bool = False,
    **options: Any,
) -> STEM_Model:
    """Stem 2.0's ``STEM_Fit`` for one regime, which is `STEM_Estimation` with these arguments.

    `K`, the number of regimes, must be 1, and `lambda_by` and `phi_penalty` then have no effect.
    Further `options`, such as `control`, are passed on.
    """
    if np.size(K) > 1 or as_whole(K, "K, the number of regimes,", 1) > 1:
        raise several_regimes("STEM_Fit with K above 1", "STEM_Fit with K=1")
    return STEM_Estimation(
        StemModel,
        distance="euclidean" if distance is None else distance,
        verbose=verbose,
        alpha=alpha,
        lambda_=lambda_,
        penalize=penalize,
        lambda_scale=lambda_scale,
        latent=latent,
        spatial=spatial,
        **options,
    )


def estimate(
    model: STEM_Model,
    options: Options,
    control: STEM_control,
    cov_spat: CovSpat = Sigmastar_exp,
    verbose: bool = False,
) -> Estimates:
    """The `estimates` of a checked model.

    A cycle is a native fit with the penalised coefficients held, and then the elastic net's step.
    R's stopping rule is tested between cycles, as R's own SQUAREM tests it.
    """
    form = NativeForm(model, options, cov_spat)
    parameters = _within_limits(form, form.parameters(model.skeleton.phi))
    tol = float(np.clip(control.em_tol_loglik / 10, _FINEST_TOL, _COARSEST_TOL))
    llf, iterations, converged = form.model.loglike(parameters), 0, False
    while not converged and iterations < control.em_maxit:
        before, llf_before = _flattened(form.phi(parameters)), llf
        most = min(control.em_maxit - iterations, _LONGEST_CYCLE)
        parameters, taken = _cycle(form, parameters, most, tol)
        llf, iterations = form.model.loglike(parameters), iterations + max(taken, 1)
        moves = np.abs(_flattened(form.phi(parameters)) - before) / np.maximum(abs(before), 1e-3)
        change, largest = float(abs(llf - llf_before)), float(moves.max())
        met = {"conv.log": change < control.em_tol_loglik, "conv.par": largest < control.em_tol_par}
        converged = (any if control.em_stop == "any" else all)(met.values())
        tol = max(tol / 10, _FINEST_TOL)
        if verbose:
            print(f"Iteration {iterations}: log-likelihood {llf:.6f}")
    phi = form.phi(parameters)
    at_limit = np.isclose(phi.theta, form.theta_limits, rtol=1e-9, atol=0) & options.spatial
    convergence = met | {
        "converged": converged,
        "max.rel.par": largest,
        "delta.loglik": change,
        "iterEM": iterations,
        "iterNR": np.nan,
        "algorithm": control.algorithm,
        "theta.limits": form.theta_limits,
        "theta.bound": "lower" if at_limit[0] else "upper" if at_limit[1] else "none",
        "control": control,
    }
    net = ElasticNet(form, parameters)
    penalty = {
        "alpha": options.alpha,
        "lambda": options.lambda_,
        "penalize": np.isin(np.arange(model.data.r) + 1, options.penalize),
        "lambda_scale": options.lambda_scale,
        "df": net.degrees_of_freedom() if options.is_penalised else float(model.data.r),
    }
    items = {"phi.hat": phi, "y.smoothed": form.states(form.model.smooth(parameters))}
    items |= {"loglik": llf, "convergence.par": convergence, "penalty": penalty}
    return Estimates(items, Origin(asdict(options), form.gamma.is_custom))


def caution(estimates: Estimates) -> str | None:
    """What the user should be warned of, if anything."""
    counts = estimates.convergence_par
    if counts.converged:
        return None
    return f"The fit did not converge in {counts.iterEM} iterations. Raise the control's em_maxit."


def _cycle(form: NativeForm, parameters: Any, most: int, tol: float) -> tuple[Any, int]:
    """Better parameters, and the number of iterations, at `most`, that they took."""
    held, options, names = dict(form.held), form.options, form.model.param_names
    if options.is_penalised:
        held |= {names[j - 1]: parameters.beta[j - 1] for j in options.penalize}
    if _presses_on_limit(form, parameters):
        held["range"] = parameters.range
    parameters, taken = _fitted(form, parameters, held, most, tol)
    if (inside := _within_limits(form, parameters)).range != parameters.range:
        parameters, more = _fitted(form, inside, held | {"range": inside.range}, most - taken, tol)
        taken += more
    if options.is_penalised:
        parameters = replace(parameters, beta=ElasticNet(form, parameters).solution())
    return parameters, taken


def _fitted(
    form: NativeForm, start: Any, held: dict[str, float], most: int, tol: float
) -> tuple[Any, int]:
    from statsmodels.tools.sm_exceptions import ConvergenceWarning  # It is slow to import.

    if most < 1:
        return start, 0
    quiet = warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
    with quiet, form.model.fix_params(held):
        results = form.model.fit(start, maxiter=most, tol=tol, progress=False)
    return results.parameters, results.mle_retvals["iterations"]


def _range_limits(form: NativeForm) -> Array:
    """The shortest and the longest range."""
    with np.errstate(divide="ignore"):
        return np.array([form.range_at(theta) for theta in form.theta_limits[::-1]])


def _within_limits(form: NativeForm, parameters: Any) -> Any:
    if not form.options.spatial:
        return parameters
    return replace(parameters, range=float(np.clip(parameters.range, *_range_limits(form))))


def _presses_on_limit(form: NativeForm, parameters: Any) -> bool:
    """Whether the range is at a limit, and the likelihood rises beyond it."""
    outward = np.isclose(parameters.range, _range_limits(form), rtol=1e-9, atol=0) @ [-1, 1]
    if not (outward and form.options.spatial):
        return False
    return bool(outward * form.model.score(parameters)[form.model.param_names.index("range")] >= 0)


def _flattened(phi: RList) -> Array:
    """What R measures `conv.par` on."""
    parts = [phi[name] for name in ("sigma2omega", "beta", "G", "Sigmaeta", "m0")]
    return np.concatenate([log_point(phi), *parts], axis=None)
