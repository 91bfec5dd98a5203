"""What a fit maximises: the log-likelihood plus any penalties, such as REML's or a prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from pystem._arrays import Array
from pystem.fit.likelihood import Q


class Penalty(ABC, Generic[Q]):
    """A term that is added to the log-likelihood, so a negative value discourages.

    Each method takes the whole parameter vector, (m,), and the posterior there. The term must not
    depend on β, which is solved for by least squares.
    """

    @abstractmethod
    def value(self, params: Array, posterior: Q) -> float:
        """The term."""

    @abstractmethod
    def gradient(self, params: Array, posterior: Q) -> Array:
        """Its derivative in the parameter vector, (m,)."""

    def information(self, params: Array, posterior: Q) -> Array:
        """A positive semi-definite estimate of minus its Hessian, (m, m). By default 0."""
        return np.zeros((len(params),) * 2)


@dataclass(frozen=True)
class Objective(Generic[Q]):
    """The log-likelihood plus the `penalties`. The sum of two has the penalties of both."""

    penalties: tuple[Penalty[Q], ...] = ()

    def __add__(self, other: "Objective[Q]") -> "Objective[Q]":
        return Objective(self.penalties + other.penalties)

    def value(self, params: Array, posterior: Q) -> float:
        """The objective at a parameter vector, whose `posterior` this is."""
        return float(posterior.llf) + sum(each.value(params, posterior) for each in self.penalties)

    def gradient(self, params: Array, posterior: Q, score: Array) -> Array:
        """Its derivative in the parameter vector, (m,), given the log-likelihood's `score`."""
        return sum((each.gradient(params, posterior) for each in self.penalties), score)

    def information(self, params: Array, posterior: Q, information: Array) -> Array:
        """An estimate of minus its Hessian, (m, m), given the log-likelihood's `information`."""
        return sum((each.information(params, posterior) for each in self.penalties), information)


LIKELIHOOD: Objective[Any] = Objective()
"""The plain log-likelihood."""
