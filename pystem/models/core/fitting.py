"""Maximum likelihood by our EM or by one of statsmodels' optimisers, with an account of the run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pystem._arrays import Array, as_count
from pystem._runtime import keep_heap, progress_bar
from pystem.data.checks import check_full_rank
from pystem.errors import InputError, warn
from pystem.fit.em import Outcome, run_em
from pystem.models.core.information import differentiate
from pystem.models.core.likelihood import Evaluation, Likelihood
from pystem.solvers.statespace.posterior import Posterior

if TYPE_CHECKING:
    from pystem.models.core.model import PanelModel

EM_METHODS = ("em", "plain_em")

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
_INVALID_LLF = -1e100
_LONGEST_NEWTON_STEP = 0.2
_MOST_BLANK_FIRST_TIMES = 2


@dataclass(frozen=True)
class FitOptions:
    """How to climb. `optimizer` holds further keywords for one of statsmodels' optimisers."""

    method: str
    maxiter: int
    tol: float
    progress: bool | None = None
    callback: Callable[[Array], Any] | None = None
    stop: Callable[[Evaluation, Evaluation], str | None] | None = None
    optimizer: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        method: str,
        maxiter: int,
        tol: float,
        progress: bool | None,
        disp: Any,
        callback: Callable[[Array], Any] | None,
        keywords: dict[str, Any],
        stop: Callable[[Evaluation, Evaluation], str | None] | None = None,
    ) -> "FitOptions":
        """From the arguments of `fit`, passing over those of statsmodels that have no effect."""
        unused = ("full_output", "low_memory", "cov_kwds")
        optimizer = {name: value for name, value in keywords.items() if name not in unused}
        progress = bool(disp) if progress is None and disp is not None else progress
        return cls(method, maxiter, tol, progress, callback, stop, optimizer)

    def __post_init__(self) -> None:
        check_method(self.method)
        as_count(self.maxiter, "maxiter", least=0)
        if not (isinstance(self.tol, int | float | np.number) and self.tol >= 0):
            raise InputError(f"tol must be a number, 0 or more; got {self.tol!r}.")
        if self.method in EM_METHODS and self.optimizer:
            raise TypeError(
                f"fit() got {sorted(self.optimizer)}, which method={self.method!r} does not take."
            )


def check_method(method: str, *own: str) -> None:
    """Refuse a method that is neither common to all models nor one of this model's `own`."""
    known = (*EM_METHODS, *own, *_OPTIMIZERS)
    if method not in known:
        raise InputError(f"method must be one of {', '.join(map(repr, known))}; got {method!r}.")


def maximize(
    model: "PanelModel[Any]", start: Array, options: FitOptions
) -> tuple[Evaluation, dict[str, Any]]:
    """The best point found, and `mle_retvals`. Warns if the fit did not converge."""
    keep_heap()
    free = model._free_mask()
    likelihood = Likelihood(model, start, free, profile=options.method != "plain_em")
    with progress_bar(options.progress, "Fitting", unit=" iterations") as bar:

        def report(point: Evaluation) -> None:
            bar.set_postfix_str(f"log-likelihood {point.llf:.4f}", refresh=False)
            bar.update()
            if options.callback is not None:
                options.callback(point.params)

        if options.method in EM_METHODS or not len(likelihood.start):
            outcome = run_em(
                likelihood,
                _first_point(likelihood),
                maxiter=options.maxiter,
                tol=options.tol,
                accelerate=likelihood.profile,
                stop=options.stop,
                report=report,
            )
        else:
            outcome = _run_optimizer(likelihood, options, report)

    _check_level(model, outcome.point.posterior)
    boundary = np.array(model.param_names, dtype=object)[likelihood.at_boundary(outcome.point)]
    reason = outcome.reason
    if len(boundary):
        reason += f"; at a boundary: {', '.join(boundary)}"
    if not outcome.converged:
        warn(
            f"The fit did not converge: {reason}. Continue it with fit(results.params), or "
            "simplify the model.",
            ConvergenceWarning,
        )
    return outcome.point, {
        "converged": outcome.converged,
        "iterations": len(outcome.llf_path) - 1,
        "llf_path": np.array(outcome.llf_path),
        "reason": reason,
        "boundary": boundary.tolist(),
    }


def check_estimable(model: "PanelModel[Any]") -> None:
    """Refuse data from which the free parameters cannot be estimated."""
    data, free = model._observations, model._free_mask()
    if data.count <= free.sum():
        raise InputError(
            f"There are {data.count} observed values for {free.sum()} parameters. Use more data, "
            "or hold parameters with fix_params."
        )
    means, blank = model._free_means(model._layout.masks(free)), np.argmax(data.gaps.counts > 0)
    if blank > _MOST_BLANK_FIRST_TIMES and means.initial_mean.any():
        warn(
            f"The first {blank} times have no data, so initial_mean is extrapolated backwards, and "
            "values at those times can be far off. Drop them, or hold initial_mean with "
            "fix_params.",
        )
    try:
        data.regressors(means.beta)
    except np.linalg.LinAlgError:
        check_full_rank(model._panel)
        raise InputError(
            f"The covariates {list(model._panel.exog_names)} are collinear to within rounding. "
            "Centre them, or drop one."
        ) from None


def _check_level(model: "PanelModel[Any]", posterior: Posterior) -> None:
    """Warn of arrays far from 0 without covariates. A formula's missing intercept is meant."""
    if model._panel.exog_names or model._panel.design is not None:
        return
    values = (posterior.data.endog - posterior.system.offset)[posterior.data.gaps.observed]
    if abs(values.mean()) > 2 * values.std() and model._free_mask().any():
        warn(
            "The data lie far from 0, and without exog the model has no intercept, so its dynamics "
            "must carry their level. Pass exog=np.ones((*endog.shape, 1)), or use from_formula."
        )


def _first_point(likelihood: Likelihood) -> Evaluation:
    model = likelihood.model
    params = likelihood.coordinates.to_params(likelihood.start)
    with model._computing(model._layout.unflatten(params)):
        point = likelihood.at(likelihood.start)
    if not np.isfinite(point.llf):
        raise InputError(
            "The likelihood overflows at the starting values. Leave start_params out, or check "
            "the parameters that are held fixed."
        )
    likelihood.centre_on(point)
    return point


class _Objective(LikelihoodModel):
    """The profile likelihood, in the form that statsmodels' optimisers take."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(np.zeros(likelihood.size))
        self.data.xnames = [f"x{i}" for i in range(len(likelihood.start))]
        self._likelihood = likelihood
        self._last: tuple[Array, Evaluation | None] | None = None

    def point(self, x: Array) -> Evaluation | None:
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
    likelihood: Likelihood, options: FitOptions, report: Callable[[Evaluation], None]
) -> Outcome[Evaluation]:
    objective, best = _Objective(likelihood), _first_point(likelihood)
    path = [best.llf]

    def record(x: Array, *_: Any) -> None:
        if (point := objective.point(x)) is not None:
            path.append(point.llf)
            report(point)

    keywords = _OPTIMIZERS[options.method](options.tol / likelihood.size) | options.optimizer
    found = objective.fit(
        likelihood.start,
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
    converged = abs(float(best.score @ best.em_step)) < max(options.tol, 1e-5)
    verdict = "at a maximum" if converged else f"short of a maximum (maxiter={options.maxiter})"
    return Outcome(best, path, converged, f"the optimiser {options.method!r} stopped {verdict}")
