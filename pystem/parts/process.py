"""What a solver sees of a part: a Gaussian process with a pattern in space and a memory in time.

A process lives on q *knots*, such as the sites, the levels of a column, or one knot for all. Each
knot carries s states. With S the (q, q) covariance of the knots, the states (q, s) follow

    x_0 ~ N(first_mean, S ⊗ first_cov),     x_t = x_{t-1} transition' + N(0, S ⊗ shock_cov),

and point i at time t gets ``weight[t, i] @ x_t[knot[t, i]]``. A process holds no parameter values:
its methods take them as `theta`, so a solver places it once and evaluates it many times.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from pystem._arrays import Array
from pystem.parameters.layout import Kind
from pystem.spatial.areas import Quadrature


@dataclass(frozen=True, eq=False)
class Points:
    """m places, with all that the parts need to know of them.

    Attributes
    ----------
    coords : (m, d)
    site : (m,) of int
        Equal for one and the same site. New sites have numbers that no fitted site has.
    response, source : (m,) of int
        Which response is meant, and which kind of instrument; 0 is the reference.
    columns
        Values of `by` terms and extra axes, and the codes of levels: each (m,), or (times, m)
        where it changes in time.
    loadings
        Each latent part's (m, p) loadings, by the part's name.
    rule
        The quadrature of the places, if any of them is an area.
    """

    coords: Array
    site: Array
    response: Array
    source: Array
    columns: Mapping[str, Array] = field(default_factory=dict)
    loadings: Mapping[str, Array] = field(default_factory=dict)
    rule: Quadrature | None = None

    @classmethod
    def at(cls, coords: Array, first_site: int = 0, **others: Any) -> "Points":
        """Distinct sites that are numbered from `first_site`, of one response and source."""
        zeros = np.zeros(len(coords), int)
        return cls(coords, first_site + np.arange(len(coords)), zeros, zeros, **others)

    def __len__(self) -> int:
        return len(self.site)

    def take(self, rows: Any) -> "Points":
        """Some of the places."""
        return Points(
            self.coords[rows],
            self.site[rows],
            self.response[rows],
            self.source[rows],
            {name: values[..., rows] for name, values in self.columns.items()},
            {name: values[rows] for name, values in self.loadings.items()},
            None if self.rule is None else self.rule.take(rows),
        )

    def during(self, times: Any) -> "Points":
        """The same places, with some rows of the columns that change in time."""
        return replace(
            self, columns={k: v[times] if v.ndim == 2 else v for k, v in self.columns.items()}
        )


@dataclass(frozen=True, eq=False)
class Knots:
    """The q carriers of a process.

    Attributes
    ----------
    features : (q, f)
        What the pattern compares: coordinates, or the number of a site or level.
    kind : (q,) of int
        Which of the process's variances a knot has.
    rule
        The quadrature over which a knot is an average, if any is.
    """

    features: Array
    kind: Array
    rule: Quadrature | None = None

    def __len__(self) -> int:
        return len(self.kind)

    def take(self, rows: Any) -> "Knots":
        """Some of the knots."""
        rule = None if self.rule is None else self.rule.take(rows)
        return Knots(self.features[rows], self.kind[rows], rule)


class Placement(NamedTuple):
    """How m points read a process.

    `knot`, (m,) or (times, m), is each point's knot. `weight`, (m, s) or (times, m, s), multiplies
    that knot's states. A point that lacks the process has knot -1 and weight 0, so there may be
    no knots at all.
    """

    knots: Knots
    knot: Array
    weight: Array


class Dynamics(NamedTuple):
    """How the s states of a knot move, or the derivative of that in one parameter.

    The matrices are (s, s), and `first_mean` is (s,). The first time is the data's first.
    """

    transition: Array
    shock_cov: Array
    first_cov: Array
    first_mean: Array


MemoryKind = Literal["instant", "dynamic", "permanent"]
"""Whether, at any parameters, a process is new at each time, moves, or never changes."""


class Parameters(NamedTuple):
    """Consecutive entries of `theta` of one kind, with their starting values and typical sizes."""

    names: tuple[str, ...]
    kind: Kind
    start: Array
    scale: Array | float = 1.0


class Process(Protocol):
    """A part that is set up for one data set. It can be pickled, to reach a worker.

    Attributes
    ----------
    parameters
        The entries of its `theta`, in order.
    measurement
        Whether it is measurement error, which no prediction of the signal includes.
    independent
        Whether knots whose features differ are uncorrelated.
    diagonal
        Whether all distinct knots are uncorrelated, so that `variances` says everything.
    """

    name: str
    parameters: Sequence[Parameters]
    memory_kind: MemoryKind
    measurement: bool
    independent: bool
    diagonal: bool

    def place(self, points: Points) -> Placement:
        """The knots that these points need, and how they read them."""

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        """The covariances between two sets of knots, (len(a), len(b))."""

    def variances(self, theta: Array, knots: Knots) -> Array:
        """The diagonal of ``cov(theta, knots, knots)``."""

    def cov_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        """The derivatives (q, q) of the knots' covariance, by position in `theta`."""

    def variance_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        """The diagonals (q,) of `cov_derivatives`, for a `diagonal` process."""

    def dynamics(self, theta: Array) -> Dynamics:
        """How the states move. An instant or permanent process has one state, with mean 0."""

    def dynamics_derivatives(self, theta: Array) -> Mapping[int, Dynamics]:
        """The derivatives of `dynamics`, by position in `theta`."""

    def canonical(self, theta: Array) -> Array:
        """Of the parameters that give the same process as `theta`, those to report."""


def size_of(process: Process) -> int:
    """The length of a process's `theta`."""
    return sum(len(block.names) for block in process.parameters)


def split(processes: Sequence[Process], theta: Array) -> list[Array]:
    """Each process's own entries of the joined `theta`."""
    return np.split(theta, np.cumsum([size_of(process) for process in processes]))[:-1]


def start_of(processes: Sequence[Process]) -> Array:
    """The joined starting values."""
    return np.concatenate([[], *(b.start for process in processes for b in process.parameters)])
