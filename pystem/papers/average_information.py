"""The average information, for many parameters at the price of a few passes over the data.

With V = Var(z), its derivatives V_i and w = V⁻¹(z - E z), the mean of the observed and the expected
information is, but for terms of mean zero, ½ (V_i w)' V⁻¹ (V_j w) (Gilmour, Thompson and Cullis,
"Average information REML"). Its expectation is the Fisher information, whatever the gaps. Each
V_i w is a series that the model generates from the smoothed states and scores, and V⁻¹ is the
Kalman filter, whose covariances are already known.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from pystem._arrays import Array
from pystem.solvers.statespace.observations import Gaps
from pystem.solvers.statespace.recursions import accumulate
from pystem.solvers.statespace.smoothing import Smoothing

Entries: TypeAlias = tuple[Array, Array]
"""The rows and the columns of some entries of a matrix."""

_CHUNK = 2**20


def average_information(
    smoothing: Smoothing, transition: Entries, state_cov: Entries, obs_cov: Entries
) -> Array:
    """The information on these entries of a system's constant matrices, in that order.

    An entry of a covariance matrix stands for its mirror image too.
    """
    system, observed = smoothing.system, smoothing.data.gaps.observed
    matrix, design = system.transition, system.design
    links = len(transition[0])
    moving, count = links + len(state_cov[0]), links + len(state_cov[0]) + len(obs_cov[0])
    depth = max(1, _CHUNK // (system.order * max(count, system.order)))
    chunks = [slice(t, min(t + depth, len(observed))) for t in range(0, len(observed), depth)]
    sources = _sources(smoothing)

    information, error = np.zeros((count, count)), np.zeros((system.order, count))
    for times, pulls in zip(chunks, _pulls(smoothing, transition, chunks), strict=True):
        after_start = slice(times.start + 1, times.stop + 1)
        if times.start == 0:
            error[:, :links] = system.initial_cov @ pulls[0]
        shocks = np.zeros((times.stop - times.start, system.order, count))
        shocks[..., :links] = system.state_cov @ pulls[1:]
        shocks[:, transition[0], np.arange(links)] += sources[times][:, transition[1]]
        shocks[..., links:moving] = _mirrored(smoothing.means.scores[after_start], state_cov)
        noise = _mirrored(smoothing.weights[times], obs_cov)

        precision = system.noise.during(times).precision(Gaps(observed[times]), design)
        weighted = precision.solve(design.T[:, None] * observed[times]).transpose(1, 0, 2)
        gain = smoothing.smoother.during("filtered_cov", after_start) @ weighted
        terms = shocks - gain @ (design @ shocks)
        terms[..., moving:] = -gain @ noise
        errors = accumulate(error, matrix - gain @ (design @ matrix), terms)
        error = errors[-1]

        innovations = (design @ matrix) @ errors[:-1] + design @ shocks
        innovations[..., moving:] += noise
        inverses = precision.solve(np.eye(len(design))[:, None] * observed[times]).swapaxes(0, 1)
        solved = (inverses - weighted.mT @ gain) @ innovations
        information += innovations.reshape(-1, count).T @ solved.reshape(-1, count)
    result: Array = (information + information.T) / 4
    return result


def _sources(smoothing: Smoothing) -> Array:
    """What a change of the transition acts on. The prior mean's information is not halved."""
    system, smoothed = smoothing.system, smoothing.means.smoothed
    if not system.initial_mean.any():
        return smoothed
    still = np.zeros((len(smoothed) - 1, system.order, 1))
    prior = system.propagate(system.initial_mean[:, None], still)[..., 0]
    result: Array = smoothed + (np.sqrt(2) - 1) * prior
    return result


def _pulls(smoothing: Smoothing, entries: Entries, chunks: list[slice]) -> Iterator[Array]:
    """For each chunk, s_{t-1} = M's_t + dM'r_t, from the time before it on: (times + 1, p, count).

    This runs backwards, so a first pass notes where each chunk ends, and a second refills it.
    """
    matrix, scores = smoothing.system.transition, smoothing.means.scores[1:]
    shape = (len(matrix), len(entries[0]))

    def through(times: slice, last: Array) -> Array:
        terms = np.zeros((times.stop - times.start, *shape))
        terms[:, entries[1], np.arange(shape[1])] = scores[times][::-1, entries[0]]
        return accumulate(last, np.broadcast_to(matrix.T, (len(terms), *matrix.shape)), terms)[::-1]

    ends = [np.zeros(shape)]
    for times in chunks[:0:-1]:
        ends.append(through(times, ends[-1])[0].copy())
    for times in chunks:
        yield through(times, ends.pop())


def _mirrored(vectors: Array, entries: Entries) -> Array:
    """Each of `vectors`, (T, size), times each symmetric unit matrix: (T, size, count)."""
    (rows, columns), each = entries, np.arange(len(entries[0]))
    products = np.zeros((*vectors.shape, len(each)))
    products[:, rows, each] = vectors[:, columns]
    products[:, columns, each] = vectors[:, rows]
    return products
