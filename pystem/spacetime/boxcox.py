"""Responses that are written `boxcox(y)`, as an option of `SpaceTimeModel`."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import boxcox

from pystem._arrays import Array
from pystem.data.boxcox_panel import BoxCoxPanel, at_power, boxcox_of, shifted_values
from pystem.data.censoring import censoring
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.families.boxcox import InverseBoxCox
from pystem.families.catalogue import FAMILIES, as_family
from pystem.fit.approximations import Approximation
from pystem.parts.process import Parameters, parameter_blocks
from pystem.solvers.boxcox import BoxCoxSolver, PoweredResponse
from pystem.solvers.protocols import Design, Posterior, Solver
from pystem.solvers.wrappers import find_layer
from pystem.spacetime.option import ModelOption
from pystem.spacetime.responses import Responses, by_response, dotted

_FAMILIES = ("gaussian", "student_t")
_START_BOUNDS = (-1.0, 2.0)
# The sites' or the times' means are taken out of the start's residuals if each has so many values.
_ENOUGH = 4


class BoxCox(ModelOption):
    """The powers of the responses. Without a `boxcox` among them it does nothing.

    Attributes
    ----------
    names
        Those of the powers that are estimated.
    started
        The responses at the starting powers, from which all other starting values come.
    """

    def __init__(
        self, responses: Responses, family: Any, gain: Any, learned: Mapping[str, Any]
    ) -> None:
        self._responses, self._calls = responses, [boxcox_of(p) for p in responses.panels]
        families = by_response(family, responses.names, "family", "gaussian")
        for call, panel, own in zip(self._calls, responses.panels, families, strict=True):
            if call and (gain is not None or as_family(own, FAMILIES).name not in _FAMILIES):
                raise InputError(
                    f"{panel.response_name} is for Gaussian or Student's data, without a gain. "
                    "Leave boxcox out, or else family and gain."
                )
        self._estimated = [j for j, call in enumerate(self._calls) if call and call.power is None]
        self.names = tuple(dotted("boxcox.power", responses.names[j]) for j in self._estimated)
        if (starts := learned.get("powers")) is None:
            starts = [_starting_power(responses.panels[j]) for j in self._estimated]
        self._starts = np.array(starts, float)
        self.started = self.responses_at(self._starts)

    @property
    def learned(self) -> dict[str, Any]:
        return {"powers": self._starts} if self.names else {}

    @property
    def parameters(self) -> Sequence[Parameters]:
        return [Parameters(self.names, "real", self._starts)]

    def power(self, values: Array, response: int) -> float:
        """A response's power at these values, which end with the powers; 1 if it has none."""
        if response in self._estimated:
            return float(values[self._estimated.index(response) - len(self.names)])
        call = self._calls[response]
        return 1.0 if call is None or call.power is None else call.power

    def responses_at(self, values: Array) -> Responses:
        """The responses as the inner solvers get them at values that end with the powers."""
        if not any(self._calls):
            return self._responses
        other = copy.copy(old := self._responses)
        other.panels = tuple(at_power(p, self.power(values, j)) for j, p in enumerate(old.panels))
        other.main = other.panels[old.panels.index(old.main)]
        return other

    def as_data(self, values: Array, drawn: Array) -> Array:
        """Simulated values of the responses, (T, r n), on the scale on which the model holds them.

        A value that the transform cannot reach becomes half the least y + shift in the data.
        """
        data = drawn.copy()
        for j, panel in enumerate(self.responses_at(values).panels):
            if isinstance(panel, BoxCoxPanel):
                own = self._responses.columns(j)
                shifted = InverseBoxCox(panel.power, 0.0, panel.largest).original(drawn[:, own])
                least = np.nanmin(shifted_values(self._responses.panels[j]))
                lost = shifted <= 1e-9 * abs(panel.shift)
                data[:, own] = np.where(lost, least / 2, shifted) - panel.shift
        return data

    def wrap(self, solver: Solver, design: Design, learned: Mapping[str, Any]) -> Solver:
        if not any(self._calls):
            return solver
        responses = self._responses
        powered = [
            PoweredResponse(responses.columns(j), c.shift, c.power, self._units(j, solver, design))
            for j, c in enumerate(self._calls)
            if c
        ]
        measured = np.hstack([censoring(panel) == 0 for panel in responses.panels])
        return BoxCoxSolver(solver, design, powered, measured, responses.offset)

    def remarks(self, posterior: Posterior, panels: Sequence[Panel]) -> list[str]:
        given = " The other standard errors are those at the estimated power." * bool(self.names)
        note = f"The likelihood is that of the untransformed data.{given}"
        return [note] if any(self._calls) else []

    def _units(self, response: int, solver: Solver, design: Design) -> Array:
        """For each entry of the `solver`'s theta, the power of the response's unit that it has."""
        own = dotted(".var", self._responses.names[response]) + "."
        units = [
            2 * (block.kind == "covariance" or (block.kind == "variance" and own in f"{name}."))
            for block in parameter_blocks(design.processes)
            for name in block.names
        ]
        approximation = find_layer(solver, Approximation)  # type: ignore[type-abstract]
        for j, family in enumerate(approximation.families if approximation else ()):
            units += [int(j == response and name == "scale") for name in family.kinds]
        return np.array(units, float)


def given_powers(cov: Array, count: int) -> Array:
    """The covariance, (m, m), of estimates given the last `count`, whose own variances stay.

    A coefficient's unit changes with the power, so its error over all powers has no meaning
    (Hinkley and Runger, "The analysis of transformed data").
    """
    powers = (np.arange(len(cov)) >= len(cov) - count) & (cov.diagonal() > 0)
    if not powers.any():
        return cov
    own, cross = np.ix_(powers, powers), cov[:, powers]
    given = cov - cross @ np.linalg.solve(cov[own], cross.T)
    given[own] = cov[own]
    return np.asarray(given)


def _starting_power(panel: Panel) -> float:
    """The best power for independent errors around the sites' and the times' means.

    Where those have too few values, the errors are those of the regression.
    """
    logs = np.log(shifted_values(panel))
    time, site = np.nonzero(seen := ~np.isnan(logs))
    if len(time) < 2 or not np.ptp(logs[seen]):
        return 1.0
    scaled, exog = np.exp(logs[seen] - logs[seen].mean()), panel.exog[seen]
    groups = [
        each for each in (site, time) if len(each) >= _ENOUGH * len(np.unique(each)) > _ENOUGH
    ]

    def squares(power: float) -> float:
        errors = boxcox(scaled, power)
        for group in groups:
            errors -= (np.bincount(group, errors) / np.maximum(np.bincount(group), 1))[group]
        if not groups:
            errors -= errors.mean()
            errors -= exog @ np.linalg.lstsq(exog, errors, rcond=None)[0]
        return float(errors @ errors)

    found = minimize_scalar(squares, bounds=_START_BOUNDS, options={"xatol": 0.005})
    # Rounding makes the start the same in any unit, and for any order of the sites.
    return round(float(found.x), 2)
