"""Joint draws by Matheron's rule: a draw from the prior, plus the kriging of what it misses.

The processes are drawn at the data's knots. At any other place a process is a weighted sum of its
knots, plus a remainder that has the same memory and is independent of all data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pystem._arrays import Array
from pystem.errors import require_memory
from pystem.linalg.stacks import covariance_root
from pystem.parts.process import Dynamics
from pystem.solvers import dynamics as in_time
from pystem.solvers.protocols import Targets
from pystem.solvers.terms import CHUNK, Reading, Term, slices, times_cov, wanted


def draw_paths(
    dynamics: Dynamics, times: Array, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Independent paths around their mean, (len(times), s, *shape), at increasing times."""
    paths = rng.standard_normal((len(times), len(dynamics.transition), *shape))
    if not paths.size:
        return paths
    lags, position = np.unique(np.diff(times), return_inverse=True)
    moves = in_time.powers(dynamics.transition, int(lags.max(initial=0)) + 1)[lags]
    shocks = in_time.marginals(dynamics._replace(first_cov=0 * dynamics.first_cov), lags)
    roots = [covariance_root(cov) for cov in shocks]
    paths[0] = in_time.mix(covariance_root(in_time.marginals(dynamics, times[:1])[0]), paths[0])
    for earlier, later, lag in zip(paths, paths[1:], position, strict=False):
        np.add(in_time.mix(roots[lag], later), in_time.mix(moves[lag], earlier), out=later)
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
    rng: np.random.Generator,
) -> dict[Term, Array]:
    """Draws (count, K, s, q) of each term's states at K times, around their prior mean.

    `weights` takes some of the draws' numbers and the prior's draws (N, c) of the cells, and
    returns Σ⁻¹ times the data's residual from them. Measurement error is not kept.
    """
    kept = {
        term: np.zeros(1, int) if term.process.span == "permanent" else times
        for term in terms
        if not term.process.measurement
    }
    size = sum(len(own) * term.shape[0] * term.shape[1] for term, own in kept.items())
    require_memory(count * size, f"Holding {count:,} draws", "Ask for fewer draws or times.")
    states = {term: np.empty((count, len(own), *term.shape[:2])) for term, own in kept.items()}
    for draws in slices(count, 2 * CHUNK // max([1, *(term.loading.shape[1] for term in terms)])):
        simulated = np.zeros(())
        for term in terms:
            own = kept.get(term, times[:0])
            every = np.union1d(np.arange(term.shape[2]), own)
            prior = draw_prior(term, every, draws.stop - draws.start, rng)
            simulated = simulated + term.scatter(prior[:, :, : term.shape[2]])
            if term in kept:
                states[term][draws] = prior[:, :, np.searchsorted(every, own)].transpose(3, 2, 0, 1)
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

    def at(self, targets: Targets, rng: np.random.Generator, *, joint: bool = True) -> Array:
        shape = len(targets.times), len(targets.points)
        if not np.isin(targets.times, self.times).all():
            raise ValueError("The targets have times for which the sample was not drawn.")
        exog = np.broadcast_to(targets.exog, (*shape, self.beta.shape[1]))
        draws: Array = (self.beta @ exog.reshape(np.prod(shape), -1).T).reshape(
            len(self.beta), *shape
        )
        for term in wanted(list(self.states), targets):
            reading = Reading.of_targets(term.process, targets)
            if term.dynamics.first_mean.any():
                draws += term.mean(reading).reshape(shape)
            if len(reading.knots):
                self._add(draws, term, reading, rng, joint)
        return draws

    def _add(
        self, draws: Array, term: Term, reading: Reading, rng: np.random.Generator, joint: bool
    ) -> None:
        """Add one term to the draws (count, K, m)."""
        count, *shape = draws.shape
        times = np.flatnonzero(np.bincount(reading.time))
        known = self.states[term]
        positions = times if term.process.span == "permanent" else self.times.searchsorted(times)
        weights, root = term.continuation(reading.knots, joint)
        knot, weight = reading.knot.reshape(shape), reading.weight.reshape(*shape, -1)
        row = times.searchsorted(reading.time).reshape(shape)
        # On a grid of times by places, whole rows of the knots' table serve.
        grid = reading.steady and (row == row[:, :1]).all()
        for some in slices(count, CHUNK // (len(times) * term.shape[0] * len(reading.knots))):
            size = some.stop - some.start
            states = known[some] if len(positions) == known.shape[1] else known[some, positions]
            table = np.zeros((size, len(times), term.shape[0], len(reading.knots)))
            if root.any():
                paths = draw_paths(term.dynamics, times, (size, root.shape[-1]), rng)
                paths = np.moveaxis(paths, 2, 0)
                if root.ndim == 1:
                    np.multiply(paths, root, out=table)
                else:
                    table = _last_axis_times(paths, root)
            if weights.any():
                table += _last_axis_times(states, weights)
            for state in np.flatnonzero(reading.weight.any(axis=0)):
                if grid:
                    values = _rows(_rows(table[:, :, state], row[:, 0], 1), knot[0], 2)
                    factor = weight[0, :, state]
                else:
                    values, factor = table[:, row, state, knot], weight[..., state]
                draws[some] += values if (factor == 1).all() else values * factor


def _last_axis_times(states: Array, matrix: Array) -> Array:
    product = states.reshape(-1, states.shape[-1]) @ matrix.T
    return np.asarray(product).reshape(*states.shape[:-1], -1)


def _rows(table: Array, index: Array, axis: int) -> Array:
    """``table.take(index, axis)``, or the table itself where it broadcasts to that."""
    if table.shape[axis] == 1 or np.array_equal(index, np.arange(table.shape[axis])):
        return table
    return table.take(index, axis)
