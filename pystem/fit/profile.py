"""A model's objective as a function of unbounded coordinates, which is what optimisers take."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.fit.likelihood import ModelLikelihood, Q
from pystem.fit.objective import LIKELIHOOD, Objective
from pystem.parameters.coordinates import Coordinates
from pystem.parameters.layout import Layout, P
from pystem.solvers.protocols import Posterior

# The likelihood may be flat at a small variance, or at a range that is twenty times off.
_FAR_LOG = 3.0
_FLAT_LLF = 1e-4


@dataclass(frozen=True)
class EStep:
    """The model at the coordinates `x`, (q,): its posterior, objective and derivatives.

    `params`, (m,), is the whole parameter vector there, with the profiled means at their maximum.
    """

    likelihood: "ProfileLikelihood"
    x: Array
    params: Array
    posterior: Posterior

    @cached_property
    def llf(self) -> float:
        """The objective: the log-likelihood, plus any penalties."""
        return self.likelihood.objective.value(self.params, self.posterior)

    @cached_property
    def em_step(self) -> Array:
        """The change of `x` that EM's M-step makes, (q,)."""
        problem, layout = self.likelihood, self.likelihood.layout
        parameters = layout.unflatten(self.params)
        try:
            updated = problem.model.m_step(
                parameters, self.posterior, problem.masks, problem.profile
            )
        except np.linalg.LinAlgError:
            # A series with no variance left says nothing about its own dynamics.
            return np.zeros(len(self.x))
        step: Array = problem.coordinates.to_x(layout.flatten(updated), self.x) - self.x
        return step

    @cached_property
    def gradient(self) -> Array:
        """The derivative of `llf` in `params`."""
        model, layout = self.likelihood.model, self.likelihood.layout
        gradients = model.gradients(layout.unflatten(self.params), self.posterior)
        score = layout.flatten_gradient(gradients)
        gradient = self.likelihood.objective.gradient(self.params, self.posterior, score)
        solved = layout.positions(*model.profiled)
        if (
            self.likelihood.objective.penalties
            and np.abs(gradient - score)[solved].max(initial=0) > 0
        ):
            raise ValueError("A penalty must not depend on β, which is found by least squares.")
        return gradient

    @cached_property
    def score(self) -> Array:
        """The derivative of `llf` in `x`, (q,)."""
        return self.likelihood.coordinates.pull_back(self.x, self.gradient)

    @cached_property
    def information(self) -> Array:
        """A positive semi-definite estimate of minus the Hessian of `llf` in `x`, (q, q)."""
        model, coordinates = self.likelihood.model, self.likelihood.coordinates
        jacobian = np.array([coordinates.pull_back(self.x, u) for u in np.eye(len(self.params))])
        # Towards a bound that x reaches, as a root reaches 0, the map itself bends the likelihood.
        moved = [
            coordinates.pull_back(x, self.gradient) for x in self.x + 1e-6 * np.eye(len(self.x))
        ]
        bends = np.where(coordinates.logs, 0, (self.score - np.diagonal(moved)) / 1e-6)
        own = model.average_information(self.posterior)
        whole = self.likelihood.objective.information(self.params, self.posterior, own)
        information = jacobian.T @ whole @ jacobian
        return np.asarray(information + np.diag(np.maximum(bends, 0)))


class ProfileLikelihood:
    """The `objective` as a function of x, the `Coordinates` of the `free` entries of `params`.

    With `profile`, the means, such as β, are no coordinates: each E-step solves for them exactly.
    """

    def __init__(
        self,
        model: ModelLikelihood[P, Q],
        params: Array,
        free: Array,
        profile: bool = True,
        stretched: bool = False,
        objective: Objective[Q] = LIKELIHOOD,
    ) -> None:
        self.model: ModelLikelihood[Any, Any] = model
        self.objective: Objective[Any] = objective
        layout = model.spec.layout
        self.layout: Layout[Any] = layout
        self.profile, self.size, self.masks = profile, model.spec.count, layout.masks(free)
        self.iterated = free.copy()
        if profile:
            self.iterated[layout.positions(*model.profiled)] = False
        self._stretched = stretched
        self.coordinates = Coordinates(layout, params, self.iterated, stretched)
        self.start = self.coordinates.to_x(params)

    def evaluate(self, x: Array, whole: Array | None = None) -> EStep | None:
        """The E-step at x; None where the model is invalid or numerically out of reach.

        Given the `whole` parameter vector there, nothing is profiled.
        """
        if not np.isfinite(x).all():
            return None
        params = self.coordinates.to_params(x)
        if self.layout.violation(params):
            return None
        try:
            with np.errstate(all="ignore"):
                point = self.at(x) if whole is None else self._as_given(x, whole)
                return point if np.isfinite(point.llf) else None
        except (np.linalg.LinAlgError, InputError):
            return None

    def at(self, x: Array) -> EStep:
        """The E-step at x, raising what goes wrong."""
        params = self.coordinates.to_params(x)
        if self.profile:
            return EStep(self, x, *self.model.profile(params, self.masks))
        return self._as_given(x, params)

    def _as_given(self, x: Array, params: Array) -> EStep:
        return EStep(self, x, params, self.model.condition(self.layout.unflatten(params)))

    def gain(self, start: EStep, end: EStep) -> float:
        """How much better `end` is. Close by, an inexact score leads to its own root."""
        change = end.llf - start.llf
        if abs(change) >= self.model.llf_noise:
            return change
        return float((start.score + end.score) @ (end.x - start.x) / 2)

    def centre_on(self, point: EStep) -> None:
        """Start each later solution for the profiled means from theirs at `point`."""
        self.coordinates = Coordinates(self.layout, point.params, self.iterated, self._stretched)

    def at_boundary(self, point: EStep) -> Array:
        """Flags the parameters for which moving on towards their bound loses no likelihood."""
        flags = np.zeros(len(point.x), bool)
        for i in self.near_edge(point.x):
            value = point.x[i]
            outside = value / 10 if self.coordinates.roots[i] else value + 2 * np.sign(value)
            further = self.evaluate(moved(point.x, i, outside))
            flags[i] = further is None or further.llf > point.llf - _FLAT_LLF
        everywhere = np.zeros(len(point.params), bool)
        everywhere[self.iterated] = flags
        return everywhere

    def near_edge(self, x: Array) -> Array:
        """The positions of the small variances, and of the logarithms that are far out."""
        small = self.coordinates.roots & (np.abs(x) < self.coordinates.small_root)
        return np.flatnonzero(small | (self.coordinates.logs & (np.abs(x) > _FAR_LOG)))


def moved(x: Array, position: int, value: float) -> Array:
    """A copy of x with one coordinate changed."""
    other = x.copy()
    other[position] = value
    return other
