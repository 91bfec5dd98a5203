"""The search for a better fit than the one at which the optimiser stopped.

A score of 0 may mean a saddle, a flat edge or a lesser peak. Each check here runs only where the
point or the data give reason for it, so an ordinary fit pays for none.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError
from pystem.fit.options import Start
from pystem.fit.profile import EStep, ProfileLikelihood, moved

# Coordinates are of order 1.
_UNMOVED = 1e-4
_MOST_PROBED = 8
# A mirror image whose log-likelihood is within this may have the higher peak.
_CLOSE_LLF = 5.0
# The correlation between neighbouring times below which a persistence has hardly any slope.
_FORGOTTEN = 0.02
# Below this many cells for each parameter, even a complete panel often has several peaks.
_FEW_CELLS = 25
# A sparse panel has fewer than this share of its cells observed one step after another.
_SPARSE_PAIRS = 0.75
# The most cells times parameters for which a spread of starts is worth its cost, by whether the
# data are thin and whether a parameter is at its bound. The latter alone is common.
_CHEAP = {(False, False): 0, (False, True): 2_000, (True, False): 5_000, (True, True): 15_000}
# A few starts cannot cover more parameters than this. With fewer cells than this for each, the
# highest peak is one that follows the noise.
_MOST_SPREAD, _LEAST_CELLS = 10, 5
# Each further round of starts is tried only if the last one found a second peak.
_ROUNDS = (5, 8)
_SAME_PEAK = 0.02


class Search:
    """Finds a better point than the optimiser's last one, each time that it is asked.

    Parameters
    ----------
    fixed
        The parameters that are held.
    optimize
        Returns the nearest maximum from a point, roughly and silently.
    given
        The start that was asked for. Other peaks are sought only without one, since it chooses
        its peak. A whole vector is a refit, and must stay cheap.
    """

    def __init__(
        self,
        likelihood: ProfileLikelihood,
        fixed: dict[str, float],
        optimize: Callable[[EStep], EStep],
        given: Start,
    ) -> None:
        self._likelihood, self._spec = likelihood, likelihood.model.spec
        self._fixed, self._optimize, self._given = fixed, optimize, given
        self._persistences = np.flatnonzero(self._spec.estimator.persistences[likelihood.iterated])
        self._restarted = not likelihood.profile  # The papers' EM is too slow to be run twice.

    def better(self, start: Array, peak: EStep, margin: float) -> EStep | None:
        """A point that beats `peak`, which was reached from `start`, by more than `margin`."""
        for x in self._probes(start, peak.x):
            if (point := self._likelihood.evaluate(x)) and point.llf > peak.llf + margin:
                return point
        if self._restarted:
            return None
        self._restarted, best = True, peak
        for starts in self._rounds(peak):
            heights = [best.llf]
            for point in filter(None, map(self._likelihood.evaluate, starts)):
                point = self._optimize(point)
                heights.append(point.llf)
                best = point if point.llf > best.llf + margin else best
            if np.ptp(heights) < _SAME_PEAK:
                break
        return None if best is peak else best

    def _probes(self, start: Array, x: Array) -> Iterator[Array]:
        """Points inside each edge that is near, and on both sides of what never moved."""
        coordinates, edges = self._likelihood.coordinates, self._likelihood.near_edge(x)
        small = coordinates.small_root
        for i in edges:
            for value in (small, small / 10) if coordinates.roots[i] else (x[i] / 2, 0):
                yield moved(x, i, value)
        if len(edges):
            # Beside a nil variance, its range or transition may have drifted anywhere.
            yield from self._automatic()
        # An optimiser leaves a saddle or a plateau unless it starts on one, and then never moves.
        level = coordinates.logs | (np.abs(x) < _UNMOVED) & ~coordinates.roots
        level[edges] = False
        for i in np.flatnonzero(level & (np.abs(x - start) < _UNMOVED))[:_MOST_PROBED]:
            for step in (1.5, -1.5) if coordinates.logs[i] else (0.1, -0.1):
                yield moved(x, i, x[i] + step)

    def _rounds(self, peak: EStep) -> Iterator[Iterable[Array]]:
        """The starts from which to optimise again."""
        spacing = self._spec.estimator.spacing
        persistences = peak.params[self._likelihood.iterated][self._persistences]
        if len(self._given):
            forgotten = spacing > 1 and (np.abs(persistences) ** spacing < _FORGOTTEN).any()
            at_edge = len(self._likelihood.near_edge(peak.x)) and isinstance(self._given, Mapping)
            if forgotten or at_edge:
                yield self._automatic()
        elif self._deserves_spread(peak):
            yield chain(self._mirrors(peak), self._spread(_ROUNDS[0]))
            yield from map(self._spread, _ROUNDS[1:])
        elif spacing > 1:
            yield self._mirrors(peak)

    def _mirrors(self, peak: EStep) -> Iterator[Array]:
        """Opposite persistences that fit nearly as well. Only odd gaps in time tell them apart."""
        for i in self._persistences[:_MOST_PROBED]:
            mirror = self._likelihood.evaluate(moved(peak.x, i, -peak.x[i]))
            if mirror and abs(mirror.llf - peak.llf) > 1e-8 and mirror.llf > peak.llf - _CLOSE_LLF:
                yield mirror.x

    def _deserves_spread(self, peak: EStep) -> bool:
        spec, size, observed = self._spec, len(peak.x), self._spec.observed
        # An approximation is expensive, and far from the start it has false peaks.
        if spec.description.family_approximation or spec.description.solver_approximation:
            return False
        if not 0 < size <= min(_MOST_SPREAD, spec.count / _LEAST_CELLS):
            return False
        cost = max(spec.count, observed.size / 40) * size
        pairs = np.count_nonzero(observed[1:] & observed[:-1])
        sparse = pairs < _SPARSE_PAIRS * np.count_nonzero(observed[1:])
        thin = bool(sparse or spec.count < _FEW_CELLS * size)
        return cost <= _CHEAP[thin, len(self._likelihood.near_edge(peak.x)) > 0]

    def _spread(self, count: int) -> Iterator[Array]:
        """Starts all around the automatic one: a Latin hypercube, which is always the same."""
        likelihood, coordinates = self._likelihood, self._likelihood.coordinates
        centre, kinds = self._spec.estimator.start(self._fixed), self._spec.layout.kinds()
        levels = np.tile((2 * np.arange(count) + 1) / count - 1, (len(likelihood.start), 1))
        for share in np.random.default_rng(0).permuted(levels, axis=1).T:
            params, moves = centre.copy(), np.zeros(len(centre))
            moves[likelihood.iterated] = share
            lasting = self._spec.estimator.persistences & likelihood.iterated
            params[lasting] = (
                np.sign(moves) * np.abs(moves) ** (0.5 / self._spec.estimator.spacing)
            )[lasting]
            x = coordinates.to_x(params * np.exp(3 * moves * (kinds == "positive")))
            yield x * np.exp((1.2 * share - 0.5) * coordinates.roots)

    def _automatic(self) -> Iterator[Array]:
        with suppress(InputError):
            yield self._likelihood.coordinates.to_x(self._spec.estimator.start(self._fixed))
