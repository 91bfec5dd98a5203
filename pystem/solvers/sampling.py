"""Joint draws by Matheron's rule: a draw from the prior, plus the kriging of what it misses.

The processes are drawn at the data's knots. At any other place a process is a weighted sum of its
knots, plus a remainder that has the same memory and is independent of all data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.linalg.stacks import covariance_factor, last_axis_times
from pystem.parts.process import Dynamics, Knots
from pystem.solvers import dynamics as in_time
from pystem.solvers.protocols import Targets
from pystem.solvers.remainders import Remainder
from pystem.solvers.terms import CHUNK, Term, slices, times_cov, wanted

# A remainder below this share of a variance is rounding.
_EXPLAINED = 1e-10

Prior = Callable[[Term, Array, int], Array]
"""A source of draws like those of `draw_prior`."""


def draw_paths(
    dynamics: Dynamics, times: Array, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Independent paths around their mean, (len(times), s, *shape), at increasing times."""
    normals = rng.standard_normal((len(times), len(dynamics.transition), *shape))
    return paths_from(dynamics, times)(normals) if normals.size else normals


def paths_from(dynamics: Dynamics, times: Array) -> Callable[[Array], Array]:
    """The map that turns normals (len(times), s, ...) into paths around their mean, in place."""
    lags, position = np.unique(np.diff(times), return_inverse=True)
    moves = in_time.powers(dynamics.transition, int(lags.max(initial=0)) + 1)[lags]
    shocks = in_time.marginals(dynamics._replace(first_cov=0 * dynamics.first_cov), lags)
    roots = [covariance_factor(cov) for cov in shocks]
    first = covariance_factor(in_time.marginals(dynamics, times[:1])[0])

    def paths(normals: Array) -> Array:
        normals[0] = in_time.mix(first, normals[0])
        for earlier, later, lag in zip(normals, normals[1:], position, strict=False):
            np.add(in_time.mix(roots[lag], later), in_time.mix(moves[lag], earlier), out=later)
        return normals

    return paths


def draw_prior(term: Term, times: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws (s, q, len(times), count) of a term's states around their mean."""
    root = np.sqrt(term.cov) if term.process.diagonal else term.root.factor
    paths = draw_paths(term.dynamics, times, (root.shape[-1], count), rng)
    return times_cov(root, np.moveaxis(paths, 0, 2))


def draw_at_knots(
    terms: Sequence[Term],
    weights: Callable[[slice, Array], Array],
    times: Array,
    count: int,
    prior: Prior,
) -> dict[Term, Array]:
    """Draws (count, K, s, q) of each term's states at K times, around their prior mean.

    `weights` takes some of the draws' numbers and the prior's draws (N, c) of the cells, and
    returns Σ⁻¹ times the data's residual from them. Independent measurement error is not kept.
    """
    kept = {
        term: np.zeros(1, int) if term.process.memory_kind == "permanent" else times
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
    """A `Sample` of each term's `states`, (count, K, s, q), and of `beta`, (count, k)."""

    states: dict[Term, Array]
    beta: Array
    times: Array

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
        for term in wanted(list(self.states), targets):
            self._add(draws, term, targets, np.random.default_rng(rng.integers(2**63)), joint)
        return draws

    def _add(
        self, draws: "_Sum", term: Term, targets: Targets, rng: np.random.Generator, joint: bool
    ) -> None:
        knots, knot, weight = term.process.place(targets.points)
        if not len(knots):
            return
        permanent, shape = term.process.memory_kind == "permanent", draws.shape
        times = np.zeros(1, int) if permanent else np.unique(targets.times)
        row = np.zeros((1, 1), int) if permanent else times.searchsorted(targets.times)
        states, paths = self.states[term], paths_from(term.dynamics, times)
        if len(times) < states.shape[1]:
            states = states[:, self.times.searchsorted(times)]
        if term.dynamics.first_mean.any():
            mean = np.vecdot(in_time.means(term.dynamics, times)[row], weight)
            draws.add(lambda _: mean)
        weights, remainder = _continued(term, knots, knot, targets.points.coords, joint)
        used = np.flatnonzero(weights.any(axis=0))
        if len(used) < weights.shape[1]:
            states, weights = states[..., used], weights[:, used]
        on_grid, is_open = knot.ndim == 1 and row.shape[1] == 1, remainder.deviations.any()

        def read(table: Array, columns: Array) -> Array:
            """What the cells read of states (count, times, s, q) whose knots are `columns`."""
            if table.shape[2] == 1 and on_grid:
                same = np.array_equal(columns, np.arange(table.shape[3]))
                values = table[:, :, 0] if same else table[:, :, 0, columns]
                return values if (weight == 1).all() else values * weight[..., 0]
            cells = np.moveaxis(table, 2, 3)[:, row, np.broadcast_to(columns, shape)]
            return np.asarray(np.vecdot(cells, weight))

        if is_open and joint:

            def drawn(some: slice) -> Array:
                size = (len(times), term.shape[0], len(states[some]))
                return read(np.moveaxis(remainder.draw(size, rng, paths), 2, 0), knot)

            draws.add(drawn)
        elif is_open:
            # All places share these paths, but one whose level changes needs a path for each.
            slot = np.zeros_like(knot) if knot.ndim == 1 else _numbered_in_time(knot)
            normals = rng.standard_normal((slot.max() + 1, len(times), term.shape[0], len(states)))
            shared = paths(np.ascontiguousarray(np.moveaxis(normals, 0, 3))).transpose(2, 0, 1, 3)
            deviations = remainder.deviations[knot]
            if on_grid and weight.ndim == 2:
                draws.add_product(shared[..., 0], deviations[:, None] * weight)
            else:
                draws.add(lambda some: read(shared[some], slot) * deviations)
        if on_grid and weight.ndim == 2:
            for state in np.flatnonzero(weight.any(axis=0)):
                draws.add_product(states[:, :, state], weights[knot] * weight[:, state, None])
        else:
            draws.add(lambda some: read(last_axis_times(states[some], weights), knot))


class _Sum:
    """Gives some of `count` draws of a sum, (draws, K, m). Its products are joined into one."""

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
    term: Term, knots: Knots, knot: Array, coords: Array, joint: bool
) -> tuple[Array, Remainder]:
    """The kriging weights of other knots, and what they leave. Places at `coords` read `knot`."""
    weights, cross = term.interpolation(knots)
    prior = term.process.variances(term.theta, knots)
    left = prior - np.vecdot(weights, cross)
    left[left <= _EXPLAINED * prior] = 0

    def cov(rows: Array) -> Array:
        some = knots.take(rows)
        return np.asarray(term.between(some, some) - weights[rows] @ cross[rows].T)

    if term.process.diagonal:
        return weights, Remainder(left, joint)
    where = np.zeros((len(knots) + 1, coords.shape[1]))
    where[knot] = coords
    return weights, Remainder(
        left, joint, cov, knots.features if term.process.independent else where
    )


def _numbered_in_time(knot: Array) -> Array:
    """Each place's knots, (K, m), numbered from 0 in the order in which it meets them."""
    numbers = np.empty_like(knot)
    for place, own in enumerate(knot.T):
        _, first, inverse = np.unique(own, return_index=True, return_inverse=True)
        numbers[:, place] = first.argsort().argsort()[inverse]
    return numbers
