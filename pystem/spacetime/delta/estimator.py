"""The fit of a delta model: its likelihood is the sum of two, so each is maximised alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.families.delta import COMPONENTS
from pystem.fit.approximations import Approximation
from pystem.fit.options import FitOptions, Start
from pystem.fit.specification import Fit
from pystem.solvers.wrappers import find_layer
from pystem.spacetime.assembly import Assembly
from pystem.spacetime.delta.setup import DeltaSetup
from pystem.spacetime.estimator import SpaceTimeEstimator
from pystem.spacetime.points import naming
from pystem.spacetime.setup import SpaceTimeParameters

_Fit = Fit[SpaceTimeParameters]


class DeltaEstimator(SpaceTimeEstimator):
    """It gives the joint model's estimates and errors, for a fraction of its cost."""

    spec: DeltaSetup

    def check_estimable(self, free: Array) -> None:
        self.spec.components.estimator.check_estimable(free)

    def maximize(self, start: Start, fixed: dict[str, float], options: FitOptions) -> _Fit:
        spec, layout, fits = self.spec, self.spec.layout, []
        # These two see the whole parameter vector.
        if spec.hidden or options.callback or "objective" in options.keywords or not spec.alone:
            return super().maximize(start, fixed, options)
        if isinstance(start, Mapping):
            layout.check_names(start)
        for name, model in zip(COMPONENTS, spec.alone, strict=True):
            own = _own(start, name) if isinstance(start, Mapping) else start[self._positions(name)]
            model.assembly.gaussian_solver.executor = spec.assembly.gaussian_solver.executor
            with naming(name, "For the component"):
                fits.append(model.estimator.maximize(own, _own(fixed, name), options))
        params = np.empty(len(layout.names))
        for name, fit in zip(COMPONENTS, fits, strict=True):
            params[self._positions(name)] = fit.params
        alone: list[Any] = [fit.spec for fit in fits]
        spec = spec.with_assembly(_started_as(spec.assembly, [each.assembly for each in alone]))
        spec.alone = alone
        return Fit(spec, params, fixed, report=_joined_report(fits), settings=options.settings)

    def covariance(self, fit: _Fit, cov_type: str) -> Array:
        if not self.spec.alone or "objective" in fit.settings:
            return super().covariance(replace(fit, spec=self.spec.components), cov_type)
        cov = np.zeros((len(fit.params),) * 2)
        for name, model in zip(COMPONENTS, self.spec.alone, strict=True):
            own, boundary = (
                self._positions(name),
                dict.fromkeys(fit.report.get("boundary", ()), 0.0),
            )
            report = fit.report and fit.report | {"boundary": list(_own(boundary, name))}
            alone = Fit(
                model, fit.params[own], _own(fit.fixed, name), cov_type, report, fit.settings
            )
            cov[np.ix_(own, own)] = alone.covariance(cov_type)
        known = ~np.isnan(cov.diagonal())
        return np.where(np.outer(known, known), cov, np.nan)

    def _positions(self, component: str) -> list[int]:
        """Those of a component's parameters in the whole vector."""
        own = self.spec.alone[COMPONENTS.index(component)].layout.names
        return [self.spec.layout.names.index(f"{component}.{name}") for name in own]


def _own(values: Mapping[str, float], component: str) -> dict[str, float]:
    """A component's entries, under the names that it has alone."""
    prefix = f"{component}."
    return {name.removeprefix(prefix): v for name, v in values.items() if name.startswith(prefix)}


def _started_as(joint: Assembly, alone: list[Assembly]) -> Assembly:
    """The joint assembly, whose approximation starts where those of the components ended."""
    tables = []
    for each in alone:
        if (start := each.learned.get("start")) is None:
            return joint
        tables.append(table := np.zeros((2, *each.responses.endog.shape)))
        table[:, ~np.isnan(each.responses.endog)] = start["state"]
    search, seen = (
        joint.for_search(joint.gaussian_solver, 0.0, 0.0),
        ~np.isnan(joint.responses.endog),
    )
    approximation = find_layer(search.solver, Approximation)  # type: ignore[type-abstract]
    assert approximation is not None
    assert approximation.search is not None
    state = np.concatenate(tables, axis=2)[:, seen]
    approximation.search.best = 0.0, joint.responses.endog[seen], state
    return joint.after_search(search)


def _joined_report(fits: list[_Fit]) -> dict[str, Any]:
    """The account of one climb, on presence first and then on the amounts."""
    reports = dict(zip(COMPONENTS, (fit.report for fit in fits), strict=True))
    first, second = (report["llf_path"] for report in reports.values())
    return {
        "converged": all(report["converged"] for report in reports.values()),
        "iterations": len(first) + len(second) - 2,
        "llf_path": np.append(first + second[0], first[-1] + second[1:]),
        "reason": "; ".join(f"for {name}, {report['reason']}" for name, report in reports.items()),
        "boundary": [f"{own}.{name}" for own, each in reports.items() for name in each["boundary"]],
    }
