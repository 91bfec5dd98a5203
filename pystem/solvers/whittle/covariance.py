"""The covariance of a whole table in the cosine basis, and its derivatives.

The table's covariance is a sum of products, of a matrix over the sites and a series' covariance in
time. Frequencies are taken to be independent, so one in band b has the covariance

    F_b = Σ_j λ_j(b) S_j,

with λ_j(b) the exact mean variance of series j's coefficients in that band. The stretches' first
coefficients keep their exact joint covariance, which holds all that is permanent or slow. Every
covariance that is used is thus true, and the likelihood's score has mean 0.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pystem._arrays import Array
from pystem.linalg.stacks import invert_covariance, invert_covariances
from pystem.solvers.whittle.basis import Coefficients, CosineBasis, cosine_transform
from pystem.solvers.whittle.gaps import conjugate_gradients

# The tolerances of `conjugate_gradients`. A sandwich adds up the errors of all blocks in what they
# share: with 1e-3 for its columns, some standard errors on 1,000 sites are a quarter too small.
_FOR_DATA, _FOR_COVARIATES, _FOR_OTHERS = 4e-6, 1e-3, 1e-5


class Products(NamedTuple):
    """A covariance over n sites and T times, and its derivatives in p parameters.

    Attributes
    ----------
    spatial : (M, n, n)
    variograms, variances : (R, T)
        Those of R series, or their derivatives.
    terms : (1 + p, M, R)
        The weight of each product in the covariance, and then in each of its derivatives.
    """

    spatial: Array
    variograms: Array
    variances: Array
    terms: Array

    def weights(self, in_time: Array) -> Array:
        """From the series' covariances (..., R), the weights (..., 1 + p, M) of `spatial`."""
        return np.tensordot(in_time, self.terms, (-1, -1))


class Filled(NamedTuple):
    """Columns with their gaps' means, draws of the gaps' errors, and log det Q_mm."""

    columns: Coefficients
    errors: Coefficients
    logdet: float


class BandCovariance:
    """The covariance F of all coefficients, whose inverse is Q. LinAlgError if it is singular.

    Attributes
    ----------
    precisions, mean_precision
        Each stretch's (bands, sites, sites), and that of the stretches' first coefficients.
    """

    def __init__(self, basis: CosineBasis, products: Products) -> None:
        self.basis, self._spatial = basis, products.spatial
        self._mean_weights = products.weights(
            basis.mean_covariances(products.variograms, products.variances)
        )
        size = len(basis.stretches) * basis.observed.shape[1]
        whole = np.tensordot(self._mean_weights[:, :, 0], products.spatial, 1).swapaxes(1, 2)
        whole = whole.reshape(size, size).take(basis.means, 0).take(basis.means, 1)
        self.mean_precision, self.logdet = invert_covariance(whole)
        # What is permanent has no part in the bands.
        moving = (products.terms * products.variograms.any(axis=1)).any(axis=(0, 2))
        self._weights, self._matrices, self.precisions = [], [], []
        variances = basis.band_variances(products.variograms)
        for stretch, own in zip(basis.stretches, variances, strict=True):
            weights = products.weights(own)[..., moving]
            matrices = products.spatial[moving].take(stretch.sites, 1).take(stretch.sites, 2)
            precisions, logdets = invert_covariances(np.tensordot(weights[:, 0], matrices, 1))
            self.logdet += float(stretch.counts @ logdets)
            self._weights.append(weights[:, 1:])
            self._matrices.append(matrices)
            self.precisions.append(precisions)

    def solve(self, columns: Coefficients) -> Coefficients:
        """Q times the columns."""
        return _times(self.basis, self.mean_precision, self.precisions, columns)

    def gradient(self, solved: Coefficients) -> Array:
        """(Σ a' ∂F a - tr(Q ∂F)) / 2 for each parameter, summed over the columns a of `solved`."""
        first, count = _first(solved), len(solved)
        whole = np.zeros((count * self._spatial.shape[1],) * 2)
        whole[np.ix_(self.basis.means, self.basis.means)] = first.T @ first - self.mean_precision
        whole = whole.reshape(count, -1, count, self._spatial.shape[1])
        by_matrix = np.tensordot(whole, self._spatial, ((1, 3), (1, 2)))
        total = np.einsum("stm,stpm->p", by_matrix, self._mean_weights[:, :, 1:])
        for i, (stretch, own) in enumerate(zip(self.basis.stretches, solved, strict=True)):
            squares = self.precisions[i] * -stretch.counts[:, None, None]
            for square, band in zip(squares, stretch.bands, strict=True):
                rows = own[band].reshape(-1, own.shape[2])
                square += rows.T @ rows
            by_matrix = np.tensordot(squares, self._matrices[i], ((1, 2), (1, 2)))
            total += np.einsum("bm,bpm->p", by_matrix, self._weights[i])
        return np.asarray(total / 2)

    def derivative_forms(self, solved: Coefficients) -> Array:
        """A' ∂F A for each parameter, (p, c, c), with A the c columns of `solved`."""
        first = _first(solved)
        columns = [[own[:, c : c + 1] for own in solved] for c in range(len(first))]
        total = np.stack([np.hstack(self._mean_products(own)) @ first.T for own in columns], 1)
        for i, (stretch, own) in enumerate(zip(self.basis.stretches, solved, strict=True)):
            matrices = self._matrices[i]
            spread = own.reshape(-1, own.shape[2]) @ matrices.reshape(-1, own.shape[2]).T
            by_frequency = spread.reshape(len(own), -1, own.shape[2]) @ own.mT
            starts = [band.start for band in stretch.bands]
            by_band = np.add.reduceat(by_frequency, starts) if starts else by_frequency[:0]
            by_band = by_band.reshape(len(starts), len(first), len(matrices), len(first))
            total += np.tensordot(self._weights[i], by_band, ((0, 2), (0, 2)))
        return np.asarray(total)

    def derivatives_times(self, column: Coefficients) -> Coefficients:
        """Each ∂F times one column, as p columns."""
        result = []
        for i, (own, first) in enumerate(zip(column, self._mean_products(column), strict=True)):
            result.append(products := np.empty((len(own), *first.shape)))
            products[0] = first
            for b, band in enumerate(self.basis.stretches[i].bands):
                products[band] = self._band_products(i, b, own[band, 0])
        return result

    def sampled_information(self, column: Coefficients, most: int) -> Array:
        """(∂F a)' Q (∂F a) / 2 for one column a, from at most so many frequencies of each band."""
        first = np.hstack(self._mean_products(column))
        total = first @ self.mean_precision @ first.T
        for i, stretch in enumerate(self.basis.stretches):
            for b, band in enumerate(stretch.bands):
                rows = column[i][band, 0][:: -(-stretch.counts[b] // most)]
                products = np.ascontiguousarray(self._band_products(i, b, rows).swapaxes(0, 1))
                solved = products.reshape(-1, rows.shape[1]) @ self.precisions[i][b]
                products = products.reshape(len(total), -1)
                total += stretch.counts[b] / len(rows) * products @ solved.reshape(products.shape).T
        return np.asarray((total + total.T) / 4)

    def _band_products(self, stretch: int, band: int, rows: Array) -> Array:
        """Each ∂F_b times rows (frequencies, sites), as (frequencies, p, sites)."""
        spread = rows @ self._matrices[stretch]
        mixed = self._weights[stretch][band] @ spread.reshape(len(spread), rows.size)
        return np.asarray(mixed).reshape(len(mixed), *rows.shape).swapaxes(0, 1)

    def _mean_products(self, column: Coefficients) -> list[Array]:
        """For each stretch, the first coefficients (p, sites) of each ∂F times one column."""
        whole = np.zeros((len(column), self._spatial.shape[1]))
        whole.flat[self.basis.means] = _first(column)[0]
        mixed = np.tensordot(self._mean_weights[:, :, 1:], whole @ self._spatial, ((1, 3), (1, 0)))
        return [own[:, s.sites] for own, s in zip(mixed, self.basis.stretches, strict=True)]

    def fill(self, columns: Coefficients, signs: Array | None = None) -> Filled:
        """The columns with their gaps' means, given their other cells.

        Q times them is then 0 in the gaps, and elsewhere the observed cells' own precision times
        them. With `signs`, (draws, gaps), the first column is the data, and each row gives a draw
        of the gaps' errors.
        """
        if not self.basis.gap_share:
            return Filled(columns, [own[:, :0] for own in columns], 0.0)
        gaps, solved = self._gaps, self.solve(columns)
        # Columns that are nearly collinear would magnify each other's errors, so they are made
        # orthonormal first, from the last one on.
        squares = inner_products(columns, solved)
        sizes = np.sqrt(np.where(squares.diagonal() > 0, squares.diagonal(), 1.0))
        squares = squares / np.outer(sizes, sizes) + 1e-9 * np.eye(len(sizes))
        upper = np.linalg.cholesky(squares[::-1, ::-1])[::-1, ::-1]
        whitening = np.linalg.inv(upper) / sizes
        pairs = zip(solved, gaps.site_scales, strict=True)
        targets = gaps.read([(whitening @ own * scale).astype(np.float32) for own, scale in pairs])
        tolerances = np.full(len(sizes), _FOR_OTHERS if signs is None else _FOR_COVARIATES)
        if signs is None:
            signs = np.zeros((0, len(gaps.scale)))
        else:
            tolerances[0] = _FOR_DATA
        found = conjugate_gradients(gaps.times, targets, signs, tolerances)
        moved = np.flatnonzero(found.solutions.any(axis=1))
        changes = gaps.place(np.vstack([found.solutions[moved], found.draws], dtype=np.float32))
        changes = [own * scale for own, scale in zip(changes, gaps.site_scales, strict=True)]
        back = sizes[:, None] * upper[:, moved]
        pairs = zip(columns, changes, strict=True)
        columns = [own - back @ change[:, : len(moved)] for own, change in pairs]
        errors = [change[:, len(moved) :] for change in changes]
        return Filled(columns, errors, found.logdet - 2 * float(np.log(gaps.scale).sum()))

    @cached_property
    def _gaps(self) -> "_GapPrecision":
        return _GapPrecision(self)


class _GapPrecision:
    """Q_mm, with each site's gaps multiplied by the `scale` that gives about a unit diagonal."""

    def __init__(self, covariance: BandCovariance) -> None:
        self._basis = basis = covariance.basis
        self._cells = [np.nonzero(stretch.gaps) for stretch in basis.stretches]
        ends = np.cumsum([len(stretch.sites) for stretch in basis.stretches])[:-1]
        firsts = np.split(covariance.mean_precision.diagonal(), ends)
        scales, self._precisions = [], []
        for stretch, first, own in zip(basis.stretches, firsts, covariance.precisions, strict=True):
            scale = ((first + stretch.counts @ own.diagonal(0, 1, 2)) / stretch.length) ** -0.5
            self._precisions.append((own * np.outer(scale, scale)).astype(np.float32))
            scales.append(scale)
        self.site_scales, joined = scales, np.concatenate(scales)
        self._first = (covariance.mean_precision * np.outer(joined, joined)).astype(np.float32)
        self.scale = np.concatenate([s[at[1]] for s, at in zip(scales, self._cells, strict=True)])

    def place(self, rows: Array) -> Coefficients:
        """The coefficients of tables that hold these rows (c, gaps) in their gaps, and else 0."""
        result, start = [], 0
        for stretch, (time, site) in zip(self._basis.stretches, self._cells, strict=True):
            table = np.zeros((stretch.length, len(rows), len(stretch.sites)), rows.dtype)
            table[time, :, site] = rows[:, start : start + len(time)].T
            result.append(cosine_transform(table))
            start += len(time)
        return result

    def read(self, columns: Coefficients) -> Array:
        """The transpose of `place`."""
        pairs = zip(columns, self._cells, strict=True)
        return np.hstack([cosine_transform(own, True)[t, :, site].T for own, (t, site) in pairs])

    def times(self, rows: Array) -> Array:
        return self.read(_times(self._basis, self._first, self._precisions, self.place(rows)))


def inner_products(left: Coefficients, right: Coefficients) -> Array:
    """Those of two sets of c and d columns, (c, d)."""
    pairs = zip(left, right, strict=True)
    return np.asarray(sum((ours @ theirs.mT).sum(axis=0) for ours, theirs in pairs))


def _first(columns: Coefficients) -> Array:
    """The cosine coefficients of frequency 0 of c tables, side by side as (c, Σ sites).

    The record is cut into stretches of consecutive times. Each gives one coefficient for each of
    its sites, which is proportional to that site's mean over the stretch.
    """
    return np.hstack([own[0] for own in columns])


def _times(
    basis: CosineBasis, for_means: Array, for_bands: list[Array], columns: Coefficients
) -> Coefficients:
    """A symmetric matrix with these blocks, times the columns."""
    first, start, result = _first(columns) @ for_means, 0, []
    for stretch, matrices, own in zip(basis.stretches, for_bands, columns, strict=True):
        _, count, sites = own.shape
        rows = own.reshape(-1, sites)
        product = np.empty(rows.shape, rows.dtype)
        product[:count] = first[:, start : start + sites]
        for band, matrix in zip(stretch.bands, matrices, strict=True):
            some = slice(band.start * count, band.stop * count)
            np.dot(rows[some], matrix, out=product[some])
        result.append(product.reshape(own.shape))
        start += sites
    return result
