"""What a solver sees of a part: a Gaussian process, as a block of a state-space model.

A process lives on q *knots*: the sites, the levels of a column, the coefficients of a basis, or one
knot for all. Each knot carries s states. With S the (q, q) covariance of the knots, and a step Δ
between two times, the states x_t, (q, s), follow

    x_0 ~ N(first_mean, S ⊗ first_cov),     x_t = x_{t-1} transition(Δ)' + N(0, S ⊗ shock_cov(Δ)).

A point reads them through a sparse observation matrix, which `Placement` describes. A process that
is not Markov has one knot for each cell, with the time among its features, and S is then its whole
covariance in space and time.

A process holds no parameter values. Its methods take them as `theta`, so a solver places it once
and evaluates it many times.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from pystem._arrays import Array
from pystem.linalg.sparse import Sparse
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
    times : (times, 1) or (times, m)
        When the places are read, on the clock of `Design.times`. The solvers fill this in.
    """

    coords: Array
    site: Array
    response: Array
    source: Array
    columns: Mapping[str, Array] = field(default_factory=dict)
    loadings: Mapping[str, Array] = field(default_factory=dict)
    rule: Quadrature | None = None
    times: Array = field(default_factory=lambda: np.zeros((1, 1)))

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
            self.times if self.times.shape[1] == 1 else self.times[:, rows],
        )

    def during(self, times: Any) -> "Points":
        """The same places, with some rows of the columns that change in time."""
        columns = {k: v[times] if v.ndim == 2 else v for k, v in self.columns.items()}
        clock = self.times[times] if len(self.times) > 1 else self.times
        return replace(self, columns=columns, times=clock)


@dataclass(frozen=True, eq=False)
class Knots:
    """The q points in space, levels or coefficients at which a process has its states.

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


class Factors(NamedTuple):
    """Factors on the coefficients with which points read a process, at given parameters.

    `values` is (m, J), or (times, m, J) if it changes in time. J is that of `Placement.basis`, or 1
    for one factor on all of a point's knots. `derivatives`, (values.size, len(theta)), is a sparse
    matrix with those of the flattened values.
    """

    values: Array
    derivatives: Sparse


Scaling = Callable[[Array], Factors]
"""The `Factors` of some points, as a function of a process's `theta`."""


class Placement(NamedTuple):
    """The rows of the observation matrix for m points. With x the states, point i reads

        Σ_j factor[i, j](theta) · basis[i, j] · weight[i] @ x[knot[i, j]].

    Each array has a further first axis, over the times, if it changes in time.

    Attributes
    ----------
    knots
        Those that any point needs; there may be none.
    knot : (m,) of int, or (m, J) with a `basis`
        The knots that each point reads, with -1 for none.
    weight : (m, s)
        The weights of a knot's states. A point that lacks the process has 0.
    basis : (m, J), optional
        The coefficients of several knots, such as the values of splines. By default a point reads
        one knot, with the coefficient 1.
    scaling : optional
        Gives the factors, if the coefficients depend on parameters. It must be picklable.
    """

    knots: Knots
    knot: Array
    weight: Array
    basis: Array | None = None
    scaling: Scaling | None = None

    @property
    def steady(self) -> bool:
        """Whether each point reads the same at all times and at all parameters."""
        basis = self.knot[..., None] if self.basis is None else self.basis
        single = self.knot.ndim == 1 + (self.basis is not None)
        return single and basis.ndim == self.weight.ndim == 2 and self.scaling is None

    def summands(self, theta: Array) -> list[tuple[Array, Array]]:
        """For each j, the points' knot (m,) and their whole weight (m, s) on its states."""
        if self.basis is None and self.scaling is None:
            return [(self.knot, self.weight)]
        knot = self.knot[..., None] if self.basis is None else self.knot
        basis = (knot >= 0) * (1.0 if self.basis is None else self.basis)
        basis = basis if self.scaling is None else basis * self.scaling(theta).values
        return [(knot[..., j], basis[..., j, None] * self.weight) for j in range(knot.shape[-1])]


class Dynamics(NamedTuple):
    """How the s states of a knot move over one time step, or the derivative of that in a parameter.

    The matrices are (s, s), and `first_mean` is (s,). The last two fields are those of the states
    at the data's first time, and do not depend on the step.
    """

    transition: Array
    shock_cov: Array
    first_cov: Array
    first_mean: Array


MemoryKind = Literal["instant", "dynamic", "permanent", "non-markov"]
"""Whether a process is new at each time, is a Markov chain, never changes, or is none of these.

The knots of the last kind are cells. Scale their features so that near ones are the most strongly
correlated, since large sets of them are drawn by nearest neighbours.
"""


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
        The entries of its `theta`, in order. Processes that list the same names share them.
    memory_kind
        Which of the four kinds it is, at any parameters.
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
        """The knots that these points need, and the points' rows of the observation matrix."""

    def cov(self, theta: Array, a: Knots, b: Knots) -> Array:
        """S between two sets of knots, (len(a), len(b))."""

    def variances(self, theta: Array, knots: Knots) -> Array:
        """The diagonal of ``cov(theta, knots, knots)``."""

    def cov_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        """The derivatives (q, q) of S, by position in `theta`. Those that are 0 may be left out."""

    def variance_derivatives(self, theta: Array, knots: Knots) -> Mapping[int, Array]:
        """The diagonals (q,) of `cov_derivatives`, for a `diagonal` process."""

    def dynamics(self, theta: Array, step: float = 1.0) -> Dynamics:
        """How the states move over a time step. Only a dynamic process has a mean, or s > 1."""

    def dynamics_derivatives(self, theta: Array, step: float = 1.0) -> Mapping[int, Dynamics]:
        """The derivatives of `dynamics`, by position in `theta`; the same positions at any step."""

    def canonical(self, theta: Array) -> Array:
        """Of the parameters that give the same process as `theta`, those to report."""


def size_of(process: Process) -> int:
    """The length of a process's `theta`."""
    return sum(len(block.names) for block in process.parameters)


def is_timeless(process: Process) -> bool:
    """Whether a process's knots have one value each, and not one for each time."""
    return process.memory_kind in ("permanent", "non-markov")


def parameter_blocks(processes: Sequence[Process]) -> list[Parameters]:
    """The entries of the processes' joined `theta`. A shared one stands where it first occurs."""
    found: dict[tuple[str, ...], Parameters] = {}
    for process in processes:
        for block in process.parameters:
            found.setdefault(block.names, block)
    return list(found.values())


def positions_in_theta(processes: Sequence[Process]) -> list[Array]:
    """For each process, where the entries of its own `theta` stand in the joined one."""
    names = [name for block in parameter_blocks(processes) for name in block.names]
    position = {name: i for i, name in enumerate(names)}
    return [
        np.array([position[name] for block in each.parameters for name in block.names], int)
        for each in processes
    ]


def split(processes: Sequence[Process], theta: Array) -> list[Array]:
    """Each process's own entries of the joined `theta`, which may go on with other parameters."""
    return [theta[positions] for positions in positions_in_theta(processes)]


def start_of(processes: Sequence[Process]) -> Array:
    """The starting values of the joined `theta`."""
    return np.concatenate([[], *(block.start for block in parameter_blocks(processes))])
