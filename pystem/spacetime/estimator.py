"""How a `SpaceTimeModel` is fitted: its checks, its objective, the maximum and its errors."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import ClassVar

from pystem._arrays import Array
from pystem.data.inputs import require_variation
from pystem.errors import InputError, NotApplicableError, warn
from pystem.fit.estimator import COV_TYPES, Estimator
from pystem.fit.maximize import EM_METHODS, QUASI_NEWTON, maximize
from pystem.fit.objective import Objective
from pystem.fit.options import FitOptions, Start
from pystem.fit.small_sample import SATTERTHWAITE, SmallSample
from pystem.fit.specification import Fit
from pystem.parameters.layout import Masks
from pystem.parts.process import split
from pystem.solvers.protocols import Posterior
from pystem.spacetime.boxcox import given_powers
from pystem.spacetime.confounding import confounded
from pystem.spacetime.dispersion_start import dispersion_start
from pystem.spacetime.objectives import OBJECTIVE_KEYWORDS, objective_of
from pystem.spacetime.runaway import RUNAWAY, open_limits, runs_away
from pystem.spacetime.setup import SpaceTimeParameters, SpaceTimeSetup
from pystem.spacetime.small_sample import small_sample
from pystem.spacetime.standard_errors import MANY_CELLS, average_covariance, differenced_covariance
from pystem.spacetime.whittle import (
    WHITTLE,
    maximize_whittle,
    on_solver,
    stops_at_whittle,
    surrogate_of,
    whittle_solver,
)

_AVERAGE = "Covariance matrix calculated using the average of observed and expected information."
_ADJUSTED = (
    "The coefficients' errors, and their t-tests and intervals, allow for the estimated variances "
    "(Satterthwaite)."
)
_ROUGHEST = 0.1
# A correlation beyond this is at its bound, to within the tolerance of the search.
_PERFECT = 0.9999


class SpaceTimeEstimator(Estimator[SpaceTimeParameters]):
    """Quasi-Newton steps on the solver's score, with β by generalised least squares."""

    spec: SpaceTimeSetup
    default_method = "quasi_newton"
    cov_types: ClassVar[Mapping[str, str]] = {
        SATTERTHWAITE: _ADJUSTED,
        "average": _AVERAGE,
        **COV_TYPES,
    }

    def start_parameters(self, free: Masks) -> SpaceTimeParameters:
        assembly = self.spec.assembly
        observings = assembly.families.observings
        if free["theta"].any():
            for observing, panel in zip(observings, assembly.responses.panels, strict=True):
                require_variation(observing.variance, panel)
        beta = assembly.regression.joined([each.beta for each in observings])
        return replace(self.spec.layout.template, beta=beta)

    def check_estimable(self, free: Array) -> None:
        if self.spec.hidden:
            raise NotApplicableError(
                "A model that came from extend is given the earlier data, and is not fitted again. "
                "Use append(new, refit=True)."
            )
        super().check_estimable(free)
        assembly, masks = self.spec.assembly, self.spec.layout.masks(free)
        assembly.regression.check_full_rank(masks["beta"])
        flags = split(assembly.processes, masks["theta"])
        estimated = [p for p, own in zip(assembly.processes, flags, strict=True) if own[:1].any()]
        design = replace(assembly.design(), exog=assembly.regression.exog[:, :, masks["beta"]])
        for name, other in confounded(design, estimated):
            rival = "the regression" if other is None else f"the part {other!r}"
            raise InputError(
                f"The part {name!r}, {assembly.parts[name]!r}, cannot be told from {rival}: in "
                "these data it adds nothing to it. Leave it out, or hold its variance with "
                "fix_params."
            )

    def maximize(
        self, start: Start, fixed: dict[str, float], options: FitOptions
    ) -> Fit[SpaceTimeParameters]:
        spec, assembly, settings = self.spec, self.spec.assembly, options.settings
        keywords = {k: v for k, v in options.keywords.items() if k not in OBJECTIVE_KEYWORDS}
        options = replace(options, keywords=keywords)
        if not all(family.log_concave for family in assembly.families.families):
            # Its score is not known any better.
            options = replace(options, tol=max(options.tol, min(100 * options.tol, _ROUGHEST)))
        objective = objective_of(spec, settings, spec.layout.free(fixed))
        if options.method in EM_METHODS and spec.options.keys() & {"dispformula", "measurement_se"}:
            raise InputError("EM cannot fit dispformula or measurement_se. Leave method out.")
        start = dispersion_start(spec, start, fixed) if options.maxiter else start
        whittle = maximize_whittle(spec, start, fixed, options, objective)
        if whittle and stops_at_whittle(spec, options):
            fit = whittle.with_spec(spec, settings | {"optimizer": WHITTLE})
        else:
            start = whittle.params if whittle else start
            if options.method == WHITTLE:
                options = replace(options, method=QUASI_NEWTON)
            fit, last = self._maximize(start, fixed, options, objective)
            spec = spec.with_assembly(assembly.after_search(last.assembly))
            fit = fit.with_spec(spec, settings)
        if runs_away(fit):
            fit.report.update(converged=False, reason=RUNAWAY)
            warn(
                f"The fit did not converge: {RUNAWAY}. This is common with a few hundred values "
                "of 0 and 1, and leaves the coefficients' intervals open. Hold the variances with "
                "fix_params, or simplify the parts."
            )
        perfect = fit.free & (spec.layout.kinds() == "correlations") & (abs(fit.params) > _PERFECT)
        fit.report["boundary"] += compress(spec.layout.names, perfect)
        return self._canonical(fit)

    def _maximize(
        self,
        start: Start,
        fixed: dict[str, float],
        options: FitOptions,
        objective: Objective[Posterior],
    ) -> tuple[Fit[SpaceTimeParameters], SpaceTimeSetup]:
        """The maximum of the solver's own likelihood, and the copy of the model that found it."""
        spec, assembly = self.spec, self.spec.assembly
        # With many cells, a third sweep for each point costs more than the steps that it saves.
        concave = all(family.log_concave for family in assembly.families.families)
        share = 3e-2 if concave and spec.count >= MANY_CELLS else 1e-3
        with assembly.gaussian_solver.searching(assembly.gaussian_values) as solvers:
            *cheap, last = (
                spec.with_assembly(assembly.for_search(solver, share, options.tol / 1000))
                for solver in solvers
            )
            # An approximation or a Jacobian needs every cell, which a sample of blocks lacks.
            stages = cheap if spec.likelihood.exact_score and not assembly.boxcox.names else []
            rough = [(each.likelihood, each.assembly.gaussian_solver.tolerance) for each in stages]
            surrogate = surrogate_of(spec) if options.method == QUASI_NEWTON else None
            return maximize(last, start, fixed, options, None, rough, objective, surrogate), last

    def maximized_posterior(self, fit: Fit[SpaceTimeParameters]) -> Posterior:
        if not fit.is_whittle:
            return fit.posterior
        spec = on_solver(self.spec, whittle_solver(self.spec, asked=True))
        return spec.likelihood.posterior(fit.params)

    def small_sample(self, fit: Fit[SpaceTimeParameters]) -> SmallSample | None:
        if fit.cov_type != SATTERTHWAITE or not (
            fit.masks["beta"].any() and fit.masks["theta"].any()
        ):
            return None
        return small_sample(
            fit, self.spec.assembly, objective_of(self.spec, fit.settings, fit.free)
        )

    def _canonical(self, fit: Fit[SpaceTimeParameters]) -> Fit[SpaceTimeParameters]:
        """The fit with the usual one of any equivalent sets of parameters, such as angles."""
        processes, params = self.spec.assembly.processes, fit.params.copy()
        positions = split(processes, self.spec.layout.positions("theta"))
        for process, own in zip(processes, positions, strict=True):
            params[own] = process.canonical(params[own])
        moved = params != fit.params
        return replace(fit, params=params) if moved.any() and fit.free[moved].all() else fit

    def covariance(self, fit: Fit[SpaceTimeParameters], cov_type: str) -> Array:
        assembly, objective = self.spec.assembly, objective_of(self.spec, fit.settings, fit.free)
        if cov_type == SATTERTHWAITE:
            cov, beta = self.covariance(fit, "average"), slice(len(fit.parameters.beta))
            if correction := fit.small_sample:
                cov[beta, beta] += correction.cov - correction.plain
            return cov
        powers = len(assembly.boxcox.names)
        if cov_type == "average" and self.spec.likelihood.exact_score:
            return given_powers(average_covariance(fit, assembly, objective), powers)
        nearby = self.spec.with_assembly(assembly.for_search(assembly.gaussian_solver, 0.0, 1e-13))
        cov_type = "oim" if cov_type == "average" else cov_type
        return given_powers(differenced_covariance(fit, nearby, cov_type, objective), powers)

    def confidence_limits(self, fit: Fit[SpaceTimeParameters], alpha: float, usual: Array) -> Array:
        if fit.cov_type != "none" and runs_away(fit):
            usual[self.spec.layout.positions("beta")] = open_limits(fit, alpha)
        return usual

    def cov_type(self, given: str | None, free: Array) -> str:
        usual = "average" if self.spec.likelihood.exact_score else "oim"
        # An approximation's average information takes its pseudo-observations for data.
        chosen = super().cov_type(given if given and given != "average" else usual, free)
        blocks = self.spec.description.solver_approximation
        if chosen in (usual, SATTERTHWAITE, "none") or not blocks:
            return chosen
        raise InputError(
            f"With {blocks}, cov_type={given!r} would give errors that are too small. Leave "
            "it out for a sandwich, which allows for the blocks."
        )

    def held_in_folds(self) -> dict[str, float]:
        options = self.spec.assembly.options
        return {name: value for each in options for name, value in each.held_in_folds().items()}

    def site_parameter(self, free: Array) -> str | None:
        assembly = self.spec.assembly
        for process, part in zip(assembly.processes, assembly.parts.values(), strict=True):
            if self.spec.panel.site_name in part.needs.levels:
                return process.parameters[0].names[0]
        return None

    def site_effect(self) -> str | None:
        return self.spec.assembly.dispersion.site_parameter()
