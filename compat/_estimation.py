"""`Stem.Estimation`: R's EM loop, with its stopping rule and its way of reporting."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from pystem._arrays import Array
from pystem._runtime import blas_threads_for
from pystem.compat._arguments import as_flag, as_positive, as_whole, without_names
from pystem.compat._covariance import CovSpat, ScaledCovariance, Sigmastar_exp, log_point
from pystem.compat._iteration import Iteration, Update
from pystem.compat._model import Estimates, Model, Origin, checked_copy, covariates_by_time
from pystem.compat._rlist import RList, dotted_keywords
from pystem.errors import InputError, require_memory, warn
from pystem.linalg.stacks import is_covariance
from pystem.solvers.statespace.observations import SmootherData

LOGLIK_FACTOR = 4
_DEFAULT_PRECISION, _DEFAULT_MAX_ITER = 0.01, 50
_MATRICES_HELD = 14


@dotted_keywords
def Estimation(
    StemModel: Model,
    precision: float = _DEFAULT_PRECISION,
    max_iter: int = _DEFAULT_MAX_ITER,
    flag_Gdiag: bool = True,
    flag_Sigmaetadiag: bool = True,
    cov_spat: CovSpat = Sigmastar_exp,
    *,
    verbose: bool = False,
) -> Model:
    """R's ``Stem.Estimation``: EM from ``skeleton.phi``, iteration for iteration as in R.

    R's rule usually stops well short of the maximum; ``to_native(model).fit()`` reaches it. Where
    R's iteration breaks down, the fit starts again with safeguards, and warns.

    Parameters
    ----------
    StemModel : Model
        It is left unchanged.
    precision : float
        Stop when the relative changes of the log-likelihood and of the parameters are below this.
    max_iter : int
        At most ``max_iter - 1`` iterations run.
    flag_Gdiag, flag_Sigmaetadiag : bool
        Whether G and Σ_η are diagonal.
    cov_spat : callable
        ``cov_spat(d, logb, logtheta, dist)`` is Σ_e / σ²_ω, (d, d).
    verbose : bool
        Print R's line for each iteration.

    Returns
    -------
    Model
        A copy with `estimates`: `phi_hat`, `y_smoothed` (n, p), `loglik` and `convergence_par`
        (`conv_log`, `conv_par`, `iterEM`, `iterNR`). As in R, `y_smoothed` and `loglik` belong to
        the parameters that entered the last iteration, and `loglik` is four times the
        log-likelihood.
    """
    model = checked_copy(StemModel)
    options = checked_options(precision, max_iter, flag_Gdiag, flag_Sigmaetadiag)
    model.estimates = estimate(model, options, cov_spat, verbose)
    if note := caution(model.estimates):
        warn(note)
    return model


def checked_options(
    precision: Any = _DEFAULT_PRECISION,
    max_iter: Any = _DEFAULT_MAX_ITER,
    flag_Gdiag: Any = True,
    flag_Sigmaetadiag: Any = True,
) -> dict[str, Any]:
    """These options of `Estimation`, by name."""
    return {
        "precision": as_positive(precision, "precision"),
        "max_iter": as_whole(max_iter, "max_iter", 2),
        "flag_Gdiag": as_flag(flag_Gdiag, "flag_Gdiag"),
        "flag_Sigmaetadiag": as_flag(flag_Sigmaetadiag, "flag_Sigmaetadiag"),
    }


def estimate(
    model: Model, options: dict[str, Any], cov_spat: CovSpat = Sigmastar_exp, verbose: bool = False
) -> Estimates:
    """The `estimates` of a checked model, under `checked_options`."""
    phi, d = without_names(model.skeleton.phi), model.data.d
    require_memory(_MATRICES_HELD * d**2, f"A fit of {d:,} sites", "Use fewer sites.")
    with blas_threads_for(d):
        gamma = ScaledCovariance(model.data.coordinates, cov_spat)
        gamma.checked_precision(phi)
        iteration = Iteration(
            _observations(model),
            np.asarray(model.skeleton.K),
            gamma,
            options["precision"],
            options["flag_Gdiag"],
            options["flag_Sigmaetadiag"],
        )
        try:
            found, breakdown = _iterate(iteration, phi, options["max_iter"], verbose), None
        except LinAlgError as error:
            found = _iterate_safely(iteration, phi, options["max_iter"], verbose)
            breakdown = str(error)
    return Estimates(found, Origin(options, gamma.is_custom, breakdown))


def caution(estimates: Estimates) -> str | None:
    """What the user should be warned of, if anything."""
    if estimates.origin.breakdown:
        return (
            f"R's iteration breaks down on this model (cause: {estimates.origin.breakdown}). These "
            "estimates come from a second run, with starting values from the data, safeguarded "
            "Newton steps and the correct smoother gain for time 0."
        )
    if is_covariance(estimates.phi_hat.Sigmaeta):
        return None
    return (
        "These are R's estimates, but their Sigmaeta is not a covariance matrix: R's smoother gain "
        "for time 0 is wrong unless G is symmetric. Use to_native(model).fit()."
    )


def _observations(model: Model) -> SmootherData:
    data = SmootherData(np.asarray(model.data.z), np.ascontiguousarray(covariates_by_time(model)))
    try:
        data.regressors(np.ones(model.data.r, dtype=bool))
    except LinAlgError as error:
        covariates = model.data.covariates
        scaled = covariates / np.maximum(np.linalg.norm(covariates, axis=0), np.finfo(float).tiny)
        null = np.linalg.eigh(scaled.T @ scaled)[1][:, 0]
        columns = (np.flatnonzero(np.abs(null) > 1e-6) + 1).tolist()
        raise InputError(
            f"The columns {columns} of covariates (counting from 1) are collinear or zero, so beta "
            "cannot be estimated. Drop one of them."
        ) from error
    return data


def _iterate_safely(iteration: Iteration, phi: RList, max_iter: int, verbose: bool) -> RList:
    try:
        start = iteration.better_start(phi)
        return _iterate(replace(iteration, repaired=True), start, max_iter, verbose)
    except LinAlgError as error:
        raise InputError(
            f"EM breaks down on this model, even with safeguards ({error}). Check that z varies "
            "beyond what the covariates explain and that Sigmaeta is positive definite, or use "
            "to_native(model).fit(), which finds its own starting values."
        ) from error


def _iterate(iteration: Iteration, phi: RList, max_iter: int, verbose: bool) -> RList:
    last: Update | None = None
    newton_steps = []
    for count in range(1, max_iter):
        # Overflow on the way is caught where it matters, as a matrix that is not valid.
        try:
            with np.errstate(all="ignore"):
                update = iteration(phi)
        except LinAlgError as error:
            raise LinAlgError(f"{error}, in iteration {count}") from error
        newton_steps.append(update.newton_steps)
        if verbose:
            _report(count, update.newton_steps)
        converged = (False, False) if last is None else _converged(iteration, last, update)
        last, phi = update, update.phi
        if all(converged):
            break
    convergence = {
        "conv.log": converged[0],
        "conv.par": converged[1],
        "iterEM": len(newton_steps),
        "iterNR": np.array(newton_steps),
    }
    return RList(
        {
            "phi.hat": phi,
            "y.smoothed": update.states,
            "loglik": LOGLIK_FACTOR * update.llf,
            "convergence.par": convergence,
        }
    )


def _converged(iteration: Iteration, old: Update, new: Update) -> tuple[bool, bool]:
    before, after = (_flatten(update.phi, iteration.loadings) for update in (old, new))
    return (
        abs(new.llf - old.llf) < iteration.precision * abs(old.llf),
        bool(np.linalg.norm(after - before) < iteration.precision * np.linalg.norm(before)),
    )


def _flatten(phi: RList, loadings: Array) -> Array:
    """What R measures convergence on. The fixed K and C0 count towards its length."""
    parts = [phi[name] for name in ("sigma2omega", "beta", "G", "Sigmaeta", "m0", "C0")]
    return np.concatenate([loadings, log_point(phi), *parts], axis=None)


def _report(count: int, newton_steps: int) -> None:
    print(f"{'*' * 16}EM Algorithm - iteration n. {count}")
    for step in range(1, newton_steps + 1):
        print(f"***NR Algorithm - iteration n. {step}")
