"""Maximum likelihood by our EM or by one of statsmodels' optimisers, with an account of the run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pystem._arrays import Array
from pystem._runtime import keep_heap, progress_bar
from pystem.errors import InputError, warn
from pystem.fit.em import Outcome, run_em
from pystem.fit.information import differentiate
from pystem.fit.likelihood import ModelLikelihood
from pystem.fit.objective import LIKELIHOOD, Objective
from pystem.fit.options import FitOptions, Start
from pystem.fit.profile import EStep, ProfileLikelihood
from pystem.fit.quasi_newton import promised_gain, run_quasi_newton
from pystem.fit.search import Search
from pystem.fit.specification import WHITTLE_LLF, Fit, Specification
from pystem.fit.surrogate import Finish, Guide, Surrogate, run_corrected
from pystem.parameters.layout import P
from pystem.solvers.protocols import Posterior

EM_METHODS = ("em", "plain_em")
QUASI_NEWTON = "quasi_newton"

# Each optimiser's own stopping options, given the tolerance per observation. They work on the mean
# log-likelihood, whose curvature is of order 1, so a gradient g leaves a gain of about g².
_OPTIMIZERS: dict[str, Callable[[float], dict[str, Any]]] = {
    "lbfgs": lambda tol: {"pgtol": tol**0.5 / 10, "factr": 10.0},
    "bfgs": lambda tol: {"gtol": tol**0.5 / 10},
    "cg": lambda tol: {"gtol": tol**0.5 / 10},
    "ncg": lambda tol: {"avextol": tol**0.5},
    "newton": lambda tol: {"tol": tol**0.5},
    "nm": lambda tol: {"ftol": tol, "xtol": tol**0.5},
    "powell": lambda tol: {"ftol": tol, "xtol": tol**0.5},
    "basinhopping": lambda tol: {},
    "minimize": lambda tol: {},
}
_ROUGH_STEPS = 30
_RIVAL_STEPS, _RIVAL_TOL = 60, 1e-3
_INVALID_LLF = -1e100
_LONGEST_NEWTON_STEP = 0.2


def check_method(method: str, *own: str) -> None:
    """Refuse a method that is neither common to all models nor one of this model's `own`."""
    known = (*EM_METHODS, *own, *_OPTIMIZERS)
    if method not in known:
        raise InputError(f"method must be one of {', '.join(map(repr, known))}; got {method!r}.")


def maximize(
    spec: Specification[P],
    start: Start,
    fixed: dict[str, float],
    options: FitOptions,
    stop: Callable[[EStep, EStep], str | None] | None = None,
    rough: Sequence[tuple[ModelLikelihood[P, Posterior], float]] = (),
    objective: Objective[Posterior] = LIKELIHOOD,
    surrogate: Surrogate | None = None,
    whittle: bool = False,
) -> Fit[P]:
    """The estimates, with a warning if they did not converge. For `stop`, see `run_em`.

    Starting values from the data are first improved on each `rough` likelihood, to its tolerance.
    With a `surrogate`, quasi-Newton steps are taken on that wherever they can be. `whittle` says
    that the likelihood of `spec` is Whittle's, which the report then records.
    """
    curved = spec.estimator.default_method == QUASI_NEWTON
    check_method(options.method, *((QUASI_NEWTON, "whittle") if curved else ()))
    if options.method not in _OPTIMIZERS and options.keywords:
        raise TypeError(
            f"fit() got {sorted(options.keywords)}, which method={options.method!r} does not take."
        )
    if objective.penalties and options.method in EM_METHODS:
        raise InputError("EM maximises only the plain likelihood. Leave method out.")
    free = spec.layout.free(fixed)
    spec.estimator.check_estimable(free)
    keep_heap()
    params = spec.estimator.start(fixed, start)
    for cheaper, tol in rough if isinstance(start, Mapping) and options.maxiter else ():
        surface = ProfileLikelihood(cheaper, params, free, True, True, objective)
        near = run_quasi_newton(surface, _first_point(surface), maxiter=_ROUGH_STEPS, tol=tol)
        params = near.point.params
    guided = None
    if surrogate and options.method == QUASI_NEWTON and options.maxiter:
        guided = Guide(surrogate, free, objective).start(params, start, spec.likelihood)
        params = params if guided is None else guided.params
    profile, stretched = options.method != "plain_em", options.method == QUASI_NEWTON
    likelihood = ProfileLikelihood(spec.likelihood, params, free, profile, stretched, objective)
    with progress_bar(options.progress, "Fitting", unit=" iterations") as bar:

        def report(point: EStep) -> None:
            bar.set_postfix_str(f"log-likelihood {point.llf:.4f}", refresh=False)
            bar.update()
            if options.callback is not None:
                options.callback(point.params)

        if guided is None:
            first = _first_point(likelihood)
            finish = Finish(
                _optimize_and_search(likelihood, first, fixed, start, options, stop, report)
            )
        else:
            finish = _optimize_guided(likelihood, guided, fixed, start, options, report)

    outcome, judged = finish.outcome, finish.corrected or finish.outcome.point
    boundary = np.array(spec.layout.names, dtype=object)[judged.likelihood.at_boundary(judged)]
    reason = outcome.reason
    if len(boundary):
        reason += f"; at a boundary: {', '.join(boundary)}"
    if not outcome.converged:
        warn(
            f"The fit did not converge: {reason}. Continue it with fit(results.params), or "
            "simplify the model.",
            ConvergenceWarning,
        )
    account = {
        "converged": outcome.converged,
        "iterations": len(outcome.llf_path) - 1,
        "llf_path": np.array(outcome.llf_path),
        "reason": reason,
        "boundary": boundary.tolist(),
    }
    if whittle:
        account[WHITTLE_LLF] = float(outcome.point.posterior.llf)
    fit = Fit(spec, outcome.point.params, fixed, report=account, settings=options.settings)
    # A profiled posterior is not kept: smoothing afresh gives the bits that a loaded copy will.
    return fit.with_posterior(outcome.point.posterior) if finish.settled and not whittle else fit


def _optimize_guided(
    likelihood: ProfileLikelihood,
    guided: EStep,
    fixed: dict[str, float],
    given: Start,
    options: FitOptions,
    report: Callable[[EStep], None],
) -> Finish:
    """The maximum by corrections of a surrogate; by the likelihood itself if they leave doubt."""
    limits: dict[str, Any] = {"maxiter": options.maxiter, "tol": options.tol, "report": report}
    finish = run_corrected(
        likelihood, partial(_first_point, likelihood), guided.likelihood, **limits
    )
    if finish.outcome.converged and (peak := finish.corrected):
        start = likelihood.coordinates.to_x(likelihood.model.spec.estimator.start(fixed, given))
        search = _search(peak.likelihood, fixed, given)
        if search.better(start, peak, _margin(options)) is None:
            return finish
    *path, _ = finish.outcome.llf_path
    options = replace(options, maxiter=options.maxiter - len(path))
    outcome = _optimize_and_search(
        likelihood, finish.outcome.point, fixed, given, options, None, report
    )
    return Finish(replace(outcome, llf_path=path + outcome.llf_path))


def _search(likelihood: ProfileLikelihood, fixed: dict[str, float], given: Start) -> Search:
    rough = FitOptions(likelihood.model.spec.estimator.default_method, _RIVAL_STEPS, _RIVAL_TOL)
    return Search(likelihood, fixed, lambda point: _optimize(likelihood, point, rough).point, given)


def _margin(options: FitOptions) -> float:
    """By how much another point must be better, to be worth a leap."""
    return max(10 * options.tol, 1e-8)


def _optimize_and_search(
    likelihood: ProfileLikelihood,
    first: EStep,
    fixed: dict[str, float],
    given: Start,
    options: FitOptions,
    stop: Callable[[EStep, EStep], str | None] | None,
    report: Callable[[EStep], None],
) -> Outcome[EStep]:
    """The maximum, after going on from any better point that a `Search` finds, as an iteration."""
    outcome = _optimize(likelihood, first, options, stop, report)
    search, start, margin = _search(likelihood, fixed, given), likelihood.start, _margin(options)
    while stop is None and (outcome.converged or len(outcome.llf_path) <= options.maxiter):
        if (better := search.better(start, outcome.point, margin)) is None:
            break
        if (left := options.maxiter - len(outcome.llf_path)) < 0:
            reason = f"the limit of {options.maxiter} iterations (maxiter) was reached"
            return replace(outcome, converged=False, reason=reason)
        report(better)
        start, path = better.x, outcome.llf_path
        outcome = _optimize(likelihood, better, replace(options, maxiter=left), stop, report)
        outcome = replace(outcome, llf_path=path + outcome.llf_path)
    return outcome


def _optimize(
    likelihood: ProfileLikelihood,
    point: EStep,
    options: FitOptions,
    stop: Callable[[EStep, EStep], str | None] | None = None,
    report: Callable[[EStep], None] | None = None,
) -> Outcome[EStep]:
    limits: dict[str, Any] = {"maxiter": options.maxiter, "tol": options.tol, "report": report}
    if options.method == QUASI_NEWTON:
        return run_quasi_newton(likelihood, point, **limits)
    if options.method in EM_METHODS or not len(point.x):
        return run_em(likelihood, point, **limits, accelerate=likelihood.profile, stop=stop)
    return _run_optimizer(likelihood, point, options, report)


def _first_point(likelihood: ProfileLikelihood) -> EStep:
    params = likelihood.coordinates.to_params(likelihood.start)
    with likelihood.model.computing(likelihood.layout.unflatten(params)):
        point = likelihood.at(likelihood.start)
    if not np.isfinite(point.llf):
        raise InputError(
            "The likelihood overflows at the starting values. Leave start_params out, or check "
            "the parameters that are held fixed."
        )
    likelihood.centre_on(point)
    return point


class _StatsmodelsProblem(LikelihoodModel):  # type: ignore[misc]
    """The profile likelihood, in the form that statsmodels' optimisers take."""

    def __init__(self, likelihood: ProfileLikelihood) -> None:
        super().__init__(np.zeros(likelihood.size))
        self.data.xnames = [f"x{i}" for i in range(len(likelihood.start))]
        self._likelihood = likelihood
        self._last: tuple[Array, EStep | None] | None = None

    def point(self, x: Array) -> EStep | None:
        if self._last is None or not np.array_equal(self._last[0], x):
            x = np.array(x, ndmin=1)
            self._last = x, self._likelihood.evaluate(x)
        return self._last[1]

    def loglike(self, x: Array) -> float:
        point = self.point(x)
        return _INVALID_LLF if point is None else point.llf

    def score(self, x: Array) -> Array:
        point = self.point(x)
        return np.zeros(len(x)) if point is None else point.score

    def hessian(self, x: Array) -> Array:
        steps = self._likelihood.coordinates.steps(x, 1e-4)
        values, vectors = np.linalg.eigh(differentiate(self.score, x, np.diag(steps)) / steps)
        # statsmodels' Newton method has no line search, so keep its step uphill and short.
        least = np.linalg.norm(self.score(x)) / _LONGEST_NEWTON_STEP
        result: Array = -(vectors * np.maximum(np.abs(values), least)) @ vectors.T
        return result


def _run_optimizer(
    likelihood: ProfileLikelihood,
    best: EStep,
    options: FitOptions,
    report: Callable[[EStep], None] | None,
) -> Outcome[EStep]:
    objective = _StatsmodelsProblem(likelihood)
    path = [best.llf]

    def record(x: Array, *_: Any) -> None:
        if (point := objective.point(x)) is not None:
            path.append(point.llf)
            if report is not None:
                report(point)

    keywords = _OPTIMIZERS[options.method](options.tol / likelihood.size) | dict(options.keywords)
    found = objective.fit(
        best.x,
        method=options.method,
        maxiter=options.maxiter,
        disp=False,
        callback=record,
        skip_hessian=True,
        warn_convergence=False,
        **keywords,
    )
    last = objective.point(found.params)
    best = last if last is not None and last.llf >= best.llf else best
    # Optimisers report a stalled line search as failure and a saddle as success, so ask the score.
    curved = likelihood.model.spec.estimator.default_method == QUASI_NEWTON
    remaining = promised_gain(best) if curved else abs(float(best.score @ best.em_step))
    converged = remaining < max(options.tol, 1e-5)
    verdict = "at a maximum" if converged else f"short of a maximum (maxiter={options.maxiter})"
    return Outcome(best, path, converged, f"the optimiser {options.method!r} stopped {verdict}")
