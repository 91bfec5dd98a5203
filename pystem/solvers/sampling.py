"""Joint draws by Matheron's rule: a draw from the prior, plus the kriging of what it misses.

The processes are drawn at the data's knots. At any other place a process is a weighted sum of its
knots, plus a remainder that has the same memory and is independent of all data.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.linalg.chunks import CHUNK, slices
from pystem.linalg.stacks import last_axis_times
from pystem.parts.process import Knots, Process, is_timeless
from pystem.solvers.protocols import Targets
from pystem.solvers.remainders import Remainder
from pystem.solvers.terms import Term, over_knots, wanted

# A remainder below this share of a variance is rounding.
_EXPLAINED = 1e-10

Prior = Callable[[Term, Array, int], Array]
"""A source of draws like those of `draw_prior`."""


def draw_prior(term: Term, times: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws (s, q, len(times), count) of a term's states less their mean, at increasing times."""
    factor = term.cov.factor()
    normals = rng.standard_normal((len(times), term.shape[0], factor.values.shape[-1], count))
    return over_knots(factor, np.moveaxis(term.chain_for(times).at(times).paths(normals), 0, 2))


def draw_at_knots(
    terms: Sequence[Term],
    weights: Callable[[slice, Array], Array],
    times: Array,
    count: int,
    prior: Prior,
) -> dict[Term, Array]:
    """Draws (count, K, s, q) of each term's states less their prior mean, given the data.

    The K `times` increase; a term whose states never change has K = 1. ``weights(draws, y)`` takes
    a slice of the draws' numbers and the cells y, (N, c), that the prior gave for them. It returns
    Σ⁻¹ times the data's residual from y. Independent measurement error is left out.
    """
    kept = {
        term: np.zeros(1, int) if is_timeless(term.process) else times
        for term in terms
        if not (term.process.measurement and term.process.diagonal)
    }
    size = sum(len(own) * term.shape[0] * term.shape[1] for term, own in kept.items())
    require_memory(count * size, f"Holding {count:,} draws", "Ask for fewer draws or times.")
    states = {term: np.empty((count, len(own), *term.shape[:2])) for term, own in kept.items()}
    for draws in slices(count, 2 * CHUNK // max([1, *(term.loading.shape[1] for term in terms)])):
        simulated = np.zeros(())
        for term in terms:
            own = kept.get(term, times[:0])
            every = np.union1d(np.arange(term.shape[2]), own)
            drawn = prior(term, every, draws.stop - draws.start)
            simulated = simulated + term.scatter(drawn[:, :, : term.shape[2]])
            if term in kept:
                states[term][draws] = drawn[:, :, np.searchsorted(every, own)].transpose(3, 2, 0, 1)
        solved = weights(draws, simulated)
        for term, own in kept.items():
            states[term][draws] += term.smooth(solved, own).transpose(3, 2, 0, 1)
    return states


@dataclass(frozen=True, eq=False)
class KnotSample:
    """A `Sample` of each term's `states`, (count, K, s, q), and of `beta`, (count, k).

    `whole` has the draws (count, K, s), mean included, of any processes that have one knot for all
    places, and that a solver drew itself.
    """

    states: dict[Term, Array]
    beta: Array
    times: Array
    whole: Mapping[Process, Array] = field(default_factory=dict)

    def at(
        self, targets: Targets, rng: np.random.Generator, *, joint: bool = True
    ) -> Callable[[slice], Array]:
        if not np.isin(targets.times, self.times).all():
            raise ValueError("The targets have times for which the sample was not drawn.")
        shape = len(targets.times), len(targets.points)
        draws = _Sum(len(self.beta), shape)
        if targets.exog.ndim < 3 or (targets.exog == targets.exog[:1]).all():
            exog = np.broadcast_to(targets.exog, (*shape, self.beta.shape[1]))[0]
            draws.add_product(self.beta[:, None], exog)
        else:
            draws.add(lambda some: last_axis_times(self.beta[some], targets.exog))
        for process, states in self.whole.items():
            if targets.only is None or process.name in targets.only:
                weight = process.place(replace(targets.points, times=targets.times)).weight
                draws.add_read(states[:, self.times.searchsorted(targets.times)], weight)
        for term in wanted(list(self.states), targets):
            self._add(draws, term, targets, np.random.default_rng(rng.integers(2**63)), joint)
        return draws

    def _add(
        self, draws: "_Sum", term: Term, targets: Targets, rng: np.random.Generator, joint: bool
    ) -> None:
        """Add a term's draws at the targets: its mean, its kriged knots, and the remainder."""
        points = replace(targets.points, times=term.timeline.at(targets.times))
        placed = term.process.place(points)
        if not len(placed.knots):
            return
        (knot, weight), *others = summands = placed.summands(term.theta)
        permanent, shape = is_timeless(term.process), draws.shape
        # Places can share their normals only if the knots that each meets are uncorrelated.
        joint |= bool(others) or (knot.ndim > 1 and not term.process.independent)
        times = np.zeros(1, int) if permanent else np.unique(targets.times)
        row = np.zeros((1, 1), int) if permanent else times.searchsorted(targets.times)
        states, chain = self.states[term], term.chain_for(times).at(times)
        if len(times) < states.shape[1]:
            states = states[:, self.times.searchsorted(times)]
        if chain.start.any():
            mean = np.vecdot(chain.means[row], sum(own for _, own in summands))
            draws.add(lambda _: mean)
        weights, remainder = _continued(term, placed.knots, summands, points.coords, joint)
        used = np.flatnonzero(weights.any(axis=0))
        if len(used) < weights.shape[1]:
            states, weights = states[..., used], weights[:, used]
        on_grid = knot.ndim == 1 and row.shape[1] == 1
        steady = on_grid and all(own.ndim == 2 for _, own in summands)
        is_open = remainder.deviations.any()

        def read(table: Array, columns: Array, weight: Array) -> Array:
            """What the cells read of states (count, times, s, q) whose knots are `columns`."""
            if table.shape[2] == 1 and on_grid:
                same = np.array_equal(columns, np.arange(table.shape[3]))
                values = table[:, :, 0] if same else table[:, :, 0, columns]
                return values if (weight == 1).all() else values * weight[..., 0]
            cells = np.moveaxis(table, 2, 3)[:, row, np.broadcast_to(columns, shape)]
            return np.asarray(np.vecdot(cells, weight))

        def read_all(table: Array) -> Array:
            return sum((read(table, *each) for each in others), read(table, knot, weight))

        if is_open and joint:

            def drawn(some: slice) -> Array:
                size = (len(times), term.shape[0], len(states[some]))
                return read_all(np.moveaxis(remainder.draw(size, rng, chain.paths), 2, 0))

            draws.add(drawn)
        elif is_open:
            # All places share these paths, but one whose level changes needs a path for each.
            slot = np.zeros_like(knot) if knot.ndim == 1 else _numbered_in_time(knot)
            normals = rng.standard_normal((slot.max() + 1, len(times), term.shape[0], len(states)))
            shared = chain.paths(np.ascontiguousarray(np.moveaxis(normals, 0, 3)))
            shared = shared.transpose(2, 0, 1, 3)
            deviations = remainder.deviations[knot]
            if steady:
                draws.add_product(shared[..., 0], deviations[:, None] * weight)
            else:
                draws.add(lambda some: read(shared[some], slot, weight) * deviations)
        if steady:
            for state in np.flatnonzero(placed.weight.any(axis=0)):
                loadings = sum(weights[k] * own[:, state, None] for k, own in summands)
                draws.add_product(states[:, :, state], np.asarray(loadings))
        else:
            draws.add(lambda some: read_all(last_axis_times(states[some], weights)))


class _Sum:
    """A sum of draws at K times and m places. Called with a slice of them, it gives (draws, K, m).

    Its matrix products are joined into one, which is far quicker than adding them up.
    """

    def __init__(self, count: int, shape: tuple[int, int]) -> None:
        self.shape, self._constant = shape, np.zeros((count, 1, shape[1]))
        self._left, self._right = [np.empty((count, shape[0], 0))], np.empty((shape[1], 0))
        self._others: list[Callable[[slice], Array]] = []

    def add_product(self, left: Array, right: Array) -> None:
        """Add draws (count, K or 1, q) times weights (m, q)."""
        if left.shape[1] == 1:
            self._constant += last_axis_times(left, right)
        else:
            self._left.append(left)
            self._right = np.hstack([self._right, right])

    def add_read(self, states: Array, weight: Array) -> None:
        """Add draws (count, K, 1 or m, s) times each cell's weights, (m, s) or (K, m, s)."""
        if states.shape[2] == 1 and weight.ndim == 2:
            self.add_product(states[:, :, 0], weight)
        else:
            self.add(lambda some: np.vecdot(states[some], weight))

    def add(self, term: Callable[[slice], Array]) -> None:
        """Add what a function gives for some of the draws."""
        self._others.append(term)

    def __call__(self, some: slice) -> Array:
        draws = last_axis_times(np.concatenate([x[some] for x in self._left], axis=2), self._right)
        draws += self._constant[some]
        for term in self._others:
            draws += term(some)
        return draws


def _continued(
    term: Term, knots: Knots, summands: Sequence[tuple[Array, Array]], coords: Array, joint: bool
) -> tuple[Array, Remainder]:
    """The kriging weights (m, q) of m other knots on a term's own, and the remainder they leave.

    The places that read those knots, as `summands` says, lie at `coords`.
    """
    weights, cross = term.interpolation(knots)
    prior = term.process.variances(term.theta, knots)
    left = prior - np.vecdot(weights, cross)
    left[left <= _EXPLAINED * prior] = 0

    def cov(rows: Array) -> Array:
        some = knots.take(rows)
        return np.asarray(term.between(some, some) - weights[rows] @ cross[rows].T)

    if term.process.diagonal:
        return weights, Remainder(left, joint)
    if term.process.independent or term.process.memory_kind == "non-markov":
        return weights, Remainder(left, joint, cov, knots.features)
    where = np.zeros((len(knots) + 1, coords.shape[1]))
    for knot, _ in summands:
        where[knot] = coords
    return weights, Remainder(left, joint, cov, where)


def _numbered_in_time(knot: Array) -> Array:
    """Each place's knots, (K, m), numbered from 0 in the order in which it meets them."""
    numbers = np.empty_like(knot)
    for place, own in enumerate(knot.T):
        _, first, inverse = np.unique(own, return_index=True, return_inverse=True)
        numbers[:, place] = first.argsort().argsort()[inverse]
    return numbers
