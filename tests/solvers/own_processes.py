"""Processes that are defined outside the package, with no edit to any solver."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pystem.parts.catalogue import Needs, SeparablePart
from pystem.parts.memories import NON_MARKOV
from pystem.parts.patterns import Levels
from pystem.parts.process import Factors, Knots, Parameters, Placement
from pystem.parts.scaled import Rewired, Scaled
from pystem.parts.separable import Reach, Separable, Variances

# A process that is read through a basis


class ReadThroughHats(Rewired):
    """Linear interpolation between independent values at the whole numbers of a column."""

    def __init__(self, inner, column):
        super().__init__(inner)
        self.column = column

    def place(self, points):
        x = np.nan_to_num(points.columns[self.column])
        nodes, knot = np.unique(np.floor(x)[..., None] + [0, 1], return_inverse=True)
        knot = knot.reshape(*x.shape, 2)
        knots = Knots(nodes[:, None], np.zeros(len(nodes), int))
        weight = self.inner.place(points).weight
        return Placement(knots, knot, weight, basis=1 - np.abs(x[..., None] - nodes[knot]))


@dataclass(frozen=True, repr=False)
class Hats(SeparablePart):
    memory: object = "permanent"
    column: str = "height"
    by = None
    pattern_words = "a broken line in {self.column}"

    @property
    def needs(self):
        return Needs(terms=(self.column,))

    def pattern(self, setting):
        return Levels(_one_level)

    def process(self, name, setting):
        return ReadThroughHats(super().process(name, setting), self.column)


def _one_level(points):
    return np.zeros(len(points))


# Weights that have parameters


def dispersed(process, columns=("height", "wind")):
    """The process times exp(Σ γ_j column_j). All processes that are given to this share γ."""
    gamma = Parameters(tuple(f"scale.{name}" for name in columns), "real", np.zeros(len(columns)))
    return Scaled(process, [gamma], _LogLinear(columns))


@dataclass(frozen=True)
class _LogLinear:
    columns: tuple

    def __call__(self, points, gamma):
        x = np.stack(np.broadcast_arrays(*(points.columns[name] for name in self.columns)), -1)
        factors = np.exp(x @ gamma)[..., None]
        return Factors(factors, sparse.csr_array((factors * x).reshape(-1, len(gamma))))


@dataclass(frozen=True)
class Windy:
    """A part whose standard deviation is log-linear in the wind."""

    part: object
    key, words, responses, source = "windy", "scaled by the wind", None, None
    needs = Needs(terms=("wind",))

    def process(self, name, setting):
        return dispersed(self.part.process(name, setting), ["wind"])


# A process that is not Markov


class Drift:
    """The correlation exp(-|h - (velocity τ, 0)|² / range² - |τ| / 3) of cells."""

    parameters = (
        Parameters(("range",), "positive", np.array([4.0])),
        Parameters(("velocity",), "real", np.array([1.0])),
    )
    independent = False

    def features(self, points):
        return np.stack(np.broadcast_arrays(*points.coords.T, points.times), axis=-1)

    def correlation(self, theta, a, b):
        east, north, lag = self._differences(theta, a, b)
        return np.exp(-(east**2 + north**2) / theta[0] ** 2 - np.abs(lag) / 3)

    def diagonal(self, theta, knots):
        return np.ones(len(knots))

    def derivatives(self, theta, knots, correlation):
        east, north, lag = self._differences(theta, knots, knots)
        common = 2 * correlation / theta[0] ** 2
        return [common * (east**2 + north**2) / theta[0], common * east * lag]

    def canonical(self, theta):
        return theta

    def _differences(self, theta, a, b):
        east, north, lag = a.features.T[:, :, None] - b.features.T[:, None]
        return east - theta[1] * lag, north, lag


class Moving:
    key, words, responses, source, needs = "moving", "a field that moves", None, None, Needs()

    def process(self, name, setting):
        variances = Variances(setting.share * setting.variances)
        return Separable(name, variances, Drift(), NON_MARKOV, Reach())
