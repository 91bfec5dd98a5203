"""Which sites to add to a network, and which to close: kriging variances as functions of arrays.

Every site has a complete record of T times, and the covariance of all values is a sum of products,
Σ_j S_j ⊗ K_j, over places and times. In the cosine basis of time the K_j are nearly diagonal. So
the lowest frequencies are taken jointly, which is exact if they are all of them, and the others in
bands that are independent. Each such `FrequencyBand` is one problem of universal kriging, with

    M = [[K, X], [X', 0]],      z_x = [Cov(data, x); covariates of x],      Var(x) - z_x' M⁻¹ z_x

the error variance at x. A further site c lowers it by Cov(x, c) Var(c)⁻¹ Cov(c, x), both given the
network (Krause, Singh and Guestrin, "Near-optimal sensor placements in Gaussian processes").
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from pystem._arrays import Array
from pystem.errors import require_memory

# The multiplications that one pass over the grid may take for the joint frequencies.
_JOINT_WORK, _MOST_JOINT = 2e10, 32
# Within a band, no product's variance changes by more than this factor.
_BAND_RATIO = 2.0
_CHUNK, _SWAP_ROUNDS, _SINGULAR = 2**21, 2, 1e-10


class Product(NamedTuple):
    """One term S ⊗ K of the covariance.

    For positions a and b among the points, ``between(a, b)`` is S, (len(a), len(b)), or None where
    that is 0, and ``variances(a)`` its diagonal. ``in_time`` multiplies columns (T, c) by K.
    """

    between: Callable[[Array, Array], Array | None]
    variances: Callable[[Array], Array]
    in_time: Callable[[Array], Array]


class FrequencyBand(NamedTuple):
    """L frequencies that are taken jointly, or with L = 1 any number of independent ones.

    `covs`, (J, L, L), holds each product's K. The squared errors of the wanted figures add up to
    those of the r combinations `figures`, (L, r). `mean`, (L,), is a constant series.
    """

    covs: Array
    figures: Array
    mean: Array


@dataclass(frozen=True, eq=False)
class Plan:
    """A network, the places that could join it, and a grid to be mapped, as one list of points.

    Attributes
    ----------
    exog : (points, k)
        Covariates that are constant in time, and whose coefficients are unknown.
    grid, weights : (G,)
        The positions of the grid's points, and weights that add up to 1.
    """

    products: Sequence[Product]
    bands: Sequence[FrequencyBand]
    exog: Array
    grid: Array
    weights: Array

    def variances(self, network: Array) -> Array:
        """The mean error variance of the figures at each grid point, (G,), given these points."""
        inverses, found = self._inverses(network), []
        for rows, spatial in self._over_grid(network):
            own = np.array([each.variances(self.grid[rows]) for each in self.products])
            total = np.zeros(own.shape[1])
            for band, inverse in zip(self.bands, inverses, strict=True):
                total += np.einsum("jab,ar,br->j", band.covs, band.figures, band.figures) @ own
                z = self._of_grid(band, rows, spatial, len(network))
                total -= np.vecdot(z @ inverse, z).reshape(len(total), -1).sum(axis=1)
            found.append(total)
        return np.concatenate(found)

    def gains(self, network: Array, candidates: Array) -> Array:
        """The fall in the weighted mean of `variances` that each candidate alone would bring."""
        cross = [each.between(candidates, network) for each in self.products]
        own = np.array([each.variances(candidates) for each in self.products])
        solved, covs, squares = [], [], []
        for band, inverse in zip(self.bands, self._inverses(network), strict=True):
            size = len(band.mean)
            z = _bordered(cross, band.covs, self.exog[candidates], band.mean, len(network))
            solved.append(z @ inverse)
            z, weights = (x.reshape(len(candidates), size, -1) for x in (z, solved[-1]))
            covs.append(np.tensordot(own, band.covs, (0, 0)) - weights @ z.mT)
            squares.append(np.zeros_like(covs[-1]))
        for rows, spatial in self._over_grid(np.append(network, candidates)):
            root = np.sqrt(self.weights[rows])
            ours = [None if s is None else s[:, : len(network)] for s in spatial]
            theirs = [None if s is None else s[:, len(network) :] for s in spatial]
            for band, weights, square in zip(self.bands, solved, squares, strict=True):
                shape = len(root), len(candidates)
                left = _summed(theirs, band.figures.T @ band.covs, shape)
                left -= self._of_grid(band, rows, ours, len(network)) @ weights.T
                left *= root.repeat(band.figures.shape[1])[:, None]
                left = left.reshape(len(left), len(candidates), -1)
                square += np.einsum("xca,xcb->cab", left, left)
        pairs = zip(covs, squares, strict=True)
        inverted = (
            np.linalg.pinv(cov, _SINGULAR, hermitian=True) * square for cov, square in pairs
        )
        return np.asarray(sum(each.sum(axis=(1, 2)) for each in inverted))

    def closings(self, network: Array, sites: Array, count: int) -> Iterator[tuple[int, float]]:
        """The sites to close in turn, each with the rise in the weighted mean of `variances`.

        `sites` numbers the site of each point of the network. One without which a coefficient
        would be unknown has an infinite loss.
        """
        inverses = self._inverses(network)
        moments = [np.zeros_like(inverse) for inverse in inverses]
        for rows, spatial in self._over_grid(network):
            for band, moment in zip(self.bands, moments, strict=True):
                z = self._of_grid(band, rows, spatial, len(network))
                z *= np.sqrt(self.weights[rows]).repeat(band.figures.shape[1])[:, None]
                moment += z.T @ z
        scales, open_ = (
            [inverse.diagonal().copy() for inverse in inverses],
            np.unique(sites).tolist(),
        )
        entries = [sites.repeat(len(band.mean)) for band in self.bands]
        for _ in range(count):
            losses = np.zeros(len(open_))
            for inverse, moment, scale, entry in zip(
                inverses, moments, scales, entries, strict=True
            ):
                weighted = inverse @ moment
                for i, site in enumerate(open_):
                    own = np.flatnonzero(entry == site)
                    block = inverse[np.ix_(own, own)]
                    if np.linalg.eigvalsh(block)[0] <= _SINGULAR * np.median(scale[: len(entry)]):
                        losses[i] = np.inf
                    else:
                        losses[i] += np.trace(
                            np.linalg.solve(block, weighted[own] @ inverse[:, own])
                        )
            yield (site := open_.pop(best := int(losses.argmin()))), float(losses[best])
            if np.isinf(losses[best]):
                return
            for inverse, entry in zip(inverses, entries, strict=True):
                own = np.flatnonzero(entry == site)
                inverse -= inverse[:, own] @ np.linalg.solve(
                    inverse[np.ix_(own, own)], inverse[own]
                )

    def additions(self, network: Array, candidates: Array, count: int) -> list[tuple[int, float]]:
        """The `count` best candidates, each with its gain given the earlier ones.

        They are chosen one by one. Then each is swapped for a better one, given all the others.
        """
        known: dict[frozenset[int], Array] = {}

        def best(given: list[int], among: Array) -> tuple[int, float]:
            if (key := frozenset(given)) not in known:
                known[key] = self.gains(np.append(network, candidates[given]), candidates)
            free = np.setdiff1d(among, given)
            return int(free[known[key][free].argmax()]), float(known[key][free].max())

        chosen, every = list[int](), np.arange(len(candidates))
        for _ in range(count):
            chosen.append(best(chosen, every)[0])
        for _ in range(_SWAP_ROUNDS):
            before = set(chosen)
            for _ in range(count):
                chosen = [*chosen[1:], best(chosen[1:], every)[0]]
            if set(chosen) == before:
                break
        ordered: list[tuple[int, float]] = []
        while rest := [each for each in chosen if each not in dict(ordered)]:
            given = np.append(network, candidates[[each for each, _ in ordered]])
            gains = self.gains(given, candidates[rest])
            ordered.append((rest[gains.argmax()], float(gains.max())))
        return ordered

    def _inverses(self, network: Array) -> list[Array]:
        """Each band's M⁻¹."""
        sizes = np.array([len(network) * len(band.mean) for band in self.bands], float)
        require_memory(
            4 * float(sizes @ sizes) + len(self.products) * len(network) ** 2,
            f"The design of a network of {len(network):,} sites",
            'Use over="all", or fit the sites of one region.',
        )
        spatial, inverses = [each.between(network, network) for each in self.products], []
        for band in self.bands:
            rows = _bordered(spatial, band.covs, self.exog[network], band.mean, len(network))
            border = rows[:, len(rows) :].T
            matrix = np.block([[rows], [border, np.zeros((len(border),) * 2)]])
            inverses.append(np.linalg.inv(matrix))
        return inverses

    def _over_grid(self, points: Array) -> Iterator[tuple[slice, list[Array | None]]]:
        """Some rows of the grid at a time, with each product's S between them and the points."""
        step = max(1, _CHUNK // len(points) // self.bands[0].figures.size)
        for start in range(0, len(self.grid), step):
            rows = slice(start, start + step)
            yield rows, [each.between(self.grid[rows], points) for each in self.products]

    def _of_grid(
        self, band: FrequencyBand, rows: slice, spatial: list[Array | None], sites: int
    ) -> Array:
        """z' for each of the band's figures at some rows of the grid."""
        covs, mean = band.figures.T @ band.covs, band.mean @ band.figures
        return _bordered(spatial, covs, self.exog[self.grid[rows]], mean, sites)


def bands_of(products: Sequence[Product], bounds: Array, work: float) -> list[FrequencyBand]:
    """The bands for the means over the periods between `bounds`, of which the last is T.

    A pass over the grid takes `work` multiplications for each pair of frequencies and each figure.
    """
    times, lengths = int(bounds[-1]), np.diff(bounds)
    joint = min(times, _MOST_JOINT)
    while joint > 1 and work * joint**2 * min(joint, len(lengths)) > _JOINT_WORK:
        joint -= 1

    def means(cosines: Array) -> Array:
        sums = np.add.reduceat(cosines, bounds[:-1], axis=0)
        return np.asarray(sums / lengths[:, None] / np.sqrt(len(lengths)))

    lowest = _cosines(times, 0, joint)
    covs = np.array([lowest.T @ each.in_time(lowest) for each in products])
    bands = [
        FrequencyBand(covs, np.asarray(np.linalg.qr(means(lowest), mode="r")).T, np.eye(joint)[0])
    ]
    if len(lengths) == 1 or joint == times:
        return bands
    variances, shares = [], []
    for first in range(joint, times, step := max(1, _CHUNK // times)):
        cosines = _cosines(times, first, min(first + step, times))
        variances.append([np.vecdot(cosines.T, each.in_time(cosines).T) for each in products])
        shares.append((means(cosines) ** 2).sum(axis=0))
    spectra, share = np.concatenate(variances, axis=1), np.concatenate(shares)
    floor, start = _SINGULAR * max(spectra.max(), 1.0), 0
    while start < len(share):
        ratios = np.log((spectra[:, start:] + floor) / (spectra[:, start, None] + floor))
        apart = np.append(abs(ratios).max(axis=0) > np.log(_BAND_RATIO), True)
        own = slice(start, start := start + int(apart.argmax()))
        if (total := share[own].sum()) > _SINGULAR * share.sum():
            mean = spectra[:, own] @ share[own] / total
            bands.append(FrequencyBand(mean[:, None, None], np.sqrt([[total]]), np.zeros(1)))
    return bands


def _cosines(times: int, first: int, stop: int) -> Array:
    """The columns `first` to `stop` of the orthonormal DCT-II basis."""
    return np.asarray(fft.idct(np.eye(times, stop - first, -first), axis=0, norm="ortho"))


def _summed(spatial: list[Array | None], covs: Array, shape: tuple[int, int]) -> Array:
    """Σ_j S_j ⊗ K_j, for matrices S of this shape."""
    used = [j for j, each in enumerate(spatial) if each is not None and covs[j].any()]
    stacked = np.array([spatial[j] for j in used]).reshape(len(used), *shape)
    total = np.tensordot(stacked, covs[used], (0, 0)).swapaxes(1, 2)
    return total.reshape(shape[0] * covs.shape[1], -1)


def _bordered(
    spatial: list[Array | None], covs: Array, exog: Array, mean: Array, sites: int
) -> Array:
    """Rows of [K, X]. Only the band that holds the constant has an X."""
    summed = _summed(spatial, covs, (len(exog), sites))
    return np.hstack([summed, np.kron(exog, mean[:, None])]) if mean.any() else summed
