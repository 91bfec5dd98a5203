"""Checks of a fit's one-step errors against what its model expects of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, ndtri

from pystem._arrays import Array, as_count, as_floats
from pystem.data.censoring import censoring, nearest_limits
from pystem.data.time_axis import TimeAxis
from pystem.errors import InputError, NotApplicableError
from pystem.families.transforms import Predictive
from pystem.fit.specification import Fit
from pystem.linalg.stacks import time_chunks
from pystem.predict.forecast import SiteForecast
from pystem.spatial.distance import distances

_MOST_BINS = 10_000
# The values to simulate for the variogram of quantile residuals: in all, and for one cell.
_RANK_DRAWS, _MOST_REPEATS = 20_000, 100
# A count's distribution function is known to about this.
_LEAST_TAIL = 1e-12
# Lasting differences are reported if they are both large and certain.
_LASTING_RATIO, _LASTING_LEVEL = 1.5, 1e-3


def standardized_errors(fit: Fit[Any]) -> Array:
    """One-step errors over the Cholesky factor of their covariance, (T, n); NaN in the gaps."""
    with fit.computing():
        if fit.family is None and (ready := fit.predictor.standardized_errors()) is not None:
            return ready
        forecast, observed = SiteForecast.one_step(fit), fit.spec.observed
        if np.isinf(forecast.values.variance[observed]).any():
            raise NotApplicableError(
                "The errors have no finite variance. Use quantile_residuals()."
            )
        errors = np.where(observed, fit.panel.endog - forecast.values.mean, np.nan)
        for rows in time_chunks(len(errors), errors.shape[1] ** 2):
            covs = forecast.covariances(rows)
            for cov, seen, row in zip(covs, observed[rows], errors[rows], strict=True):
                if seen.any():
                    factor = np.linalg.cholesky(cov[np.ix_(seen, seen)])
                    row[seen] = solve_triangular(factor, row[seen], lower=True)
    return errors


def quantile_residuals(fit: Fit[Any], rng: np.random.Generator) -> Array:
    """Each observation's rank in its one-step prediction as a normal score, (T, n); NaN in gaps."""
    return _quantile_residuals(SiteForecast.one_step(fit), rng)


def _quantile_residuals(forecast: SiteForecast, rng: np.random.Generator) -> Array:
    fit = forecast.fit
    family, sides, observed = fit.family, censoring(fit.panel), fit.spec.observed
    if family is None and not sides.any():
        return _pearson_residuals(forecast)
    with np.errstate(invalid="ignore"):  # A gap may lack its covariates or its exposure.
        values = np.where(observed, fit.panel.endog, float(not (family and family.discrete)))
        scores = normal_scores(forecast.values, values, sides, rng.random(values.shape))
    return np.where(observed, scores, np.nan)


def lasting_differences(fit: Fit[Any]) -> list[str]:
    """A note for the summary, if the sites' one-step errors do not average out over time.

    Under the model they are uncorrelated in time, so each site's sum has a known covariance, and
    the sums' squared length is chi-squared. It is scaled by the errors' own size.
    """
    ones, errors, variances, covs = _errors(fit)
    seen = ones.sum(axis=0) > 1
    if seen.sum() < 2 or not errors.any():
        return []
    sums = errors.sum(axis=0)[seen]
    try:
        length = sums @ np.linalg.solve(covs[np.ix_(seen, seen)], sums)
    except np.linalg.LinAlgError:
        return []
    ratio = length / seen.sum() / max((errors**2).sum() / variances.sum(), 1.0)
    if ratio < _LASTING_RATIO or chdtrc(seen.sum(), ratio * seen.sum()) > _LASTING_LEVEL:
        return []
    return [
        f"The sites differ in lasting ways: their mean residuals vary {ratio:.1f} times as much as "
        "this model allows. Intervals for site covariates and for averages over time are then too "
        "short. pystem.SpaceTimeModel allows for such differences."
    ]


def is_ranked(fit: Fit[Any]) -> bool:
    """Whether the variogram is that of the quantile residuals."""
    return (
        fit.spec.prediction.ranked_variogram
        and fit.spec.description.family_approximation is not None
    )


def variogram(fit: Fit[Any], bins: Any, max_distance: float | None) -> pd.DataFrame:
    """The table of the results' `variogram`."""
    fit = fit.spec.rebuilder.fit_on_fewer_sites(fit)
    coords = fit.panel.coords
    if coords is None or len(coords) < 2:
        raise InputError("A variogram needs two sites or more, in a model built with coords.")
    pairs = np.triu_indices(len(coords), 1)
    apart = distances(coords, coords, fit.spec.distance)[pairs]
    edges = _edges(bins, max_distance, float(apart.max()))
    count, empirical, expected = (sums[pairs] for sums in _pair_sums(fit))
    inside = (apart >= edges[0]) & (apart <= edges[-1])
    classes = np.searchsorted(edges[1:-1], apart[inside])
    totals = np.array(
        [
            np.bincount(classes, values[inside], len(edges) - 1)
            for values in (count, count * apart, empirical, expected)
        ]
    )
    if not (held := totals[0] > 0).any():
        raise InputError(
            f"No two sites {edges[0]:g} to {edges[-1]:g} apart are observed together after the "
            f"first time. The sites are {apart.min():g} to {apart.max():g} apart."
        )
    count, distance, empirical, expected = totals[:, held]
    return pd.DataFrame(
        {
            "lower": edges[:-1][held],
            "upper": edges[1:][held],
            "distance": distance / count,
            "pairs": count.astype(np.int64),
            "empirical": empirical / count,
            "fitted": expected / count,
        }
    )


def by_lag(residuals: Array, axis: TimeAxis) -> Array:
    """Residuals (T, sites) in rows that are one lag apart: a step, or in continuous time a visit.

    Of replicates, the first stands for its time.
    """
    residuals = residuals[axis.first_rows]
    if not axis.continuous:
        return residuals
    gaps = np.isnan(residuals)
    packed = np.take_along_axis(residuals, np.argsort(gaps, axis=0, kind="stable"), axis=0)
    return packed[: (~gaps).sum(axis=0).max()]


def correlogram(fit: Fit[Any], residuals: Array, lags: int) -> pd.DataFrame:
    """The table of the results' `correlogram`, from standardized residuals, (T, sites)."""
    lags, residuals = as_count(lags, "lags"), by_lag(residuals, fit.panel.times)
    values, pairs, se = autocorrelations(residuals, min(lags, max(len(residuals) - 1, 1)))
    if fit.family is None or residuals.shape[1] == 1:  # Then all pairs are independent.
        se = 1 / np.sqrt(np.where(pairs > 0, pairs, np.nan))
    index = pd.RangeIndex(1, len(values) + 1, name="lag")
    return pd.DataFrame({"autocorrelation": values, "pairs": pairs, "se": se}, index)


class Autocorrelations(NamedTuple):
    """For each lag: the estimate, the number of pairs behind it, and a standard error.

    That error allows for correlation among the sites, since it takes each time's sum as one term.
    """

    values: Array
    pairs: Array
    errors: Array


def autocorrelations(residuals: Array, lags: int) -> Autocorrelations:
    """At lags 1..`lags`, of residuals (T, n) about 0.

    Only values that are exactly a lag apart are paired, so gaps do not shift the series.
    """
    known, values = ~np.isnan(residuals), np.nan_to_num(residuals)
    found = Autocorrelations(np.full(lags, np.nan), np.zeros(lags, np.int64), np.full(lags, np.nan))
    for lag in range(1, lags + 1):
        both = known[lag:] & known[:-lag]
        later, earlier = values[lag:] * both, values[:-lag] * both
        found.pairs[lag - 1] = both.sum()
        if scale := np.sqrt(np.vdot(later, later) * np.vdot(earlier, earlier)):
            terms = (later * earlier).sum(axis=1) / scale
            found.values[lag - 1], found.errors[lag - 1] = terms.sum(), np.linalg.norm(terms)
    return found


def _half_differences(squares: Array, products: Array) -> Array:
    """The sums of (a - b)² / 2 from those of a² and a b. The diagonal has no meaning."""
    return np.asarray((squares + squares.T) / 2 - products)


def _pearson_residuals(forecast: SiteForecast) -> Array:
    fit, values = forecast.fit, forecast.values
    spreads = np.where(fit.spec.observed, np.sqrt(values.variance), np.nan)
    return np.asarray((fit.panel.endog - values.mean) / spreads)


def _pair_sums(fit: Fit[Any]) -> tuple[Array, Array, Array]:
    """For each pair of sites, (n, n), sums over the times at which both are observed.

    They sum 1, half the squared difference of the two `_errors`, and its expectation.
    """
    ones, errors, variances, covs = _ranks(fit) if is_ranked(fit) else _errors(fit)
    empirical = _half_differences((errors**2).T @ ones, errors.T @ errors)
    return ones.T @ ones, empirical, _half_differences(variances.T @ ones, covs)


def _errors(fit: Fit[Any]) -> tuple[Array, Array, Array, Array]:
    """By cell, 1 where it is used, its one-step error and variance; and the summed covariances.

    With a family, each error is taken over its standard deviation. The first time with data is
    left out: its errors reflect the initial distribution, whose variance is not fitted.
    """
    forecast, used = SiteForecast.one_step(fit), _after_first(fit.spec.observed)
    variances = np.where(used, forecast.values.variance, 0.0)
    weights = ones = used * 1.0
    if fit.family is not None:
        weights = np.divide(1, np.sqrt(variances), np.zeros(used.shape), where=used)
    errors = np.where(used, fit.panel.endog - forecast.values.mean, 0.0) * weights
    with fit.computing():
        covs = fit.predictor.summed_covariances(ones) if fit.family is None else None
        if covs is None:
            covs = np.zeros((used.shape[1],) * 2)
            for rows in time_chunks(len(used), covs.size):
                each = np.nan_to_num(forecast.covariances(rows))
                covs += np.einsum("ti,tij,tj->ij", weights[rows], each, weights[rows])
    return ones, errors, variances * weights**2, covs


def _ranks(fit: Fit[Any]) -> tuple[Array, Array, Array, Array]:
    """`_errors` for quantile residuals. A few cells would carry most of Pearson's squares.

    By Mehler's formula their correlation is a power series in that of the linear predictors. Its
    coefficients are each residual's on the Hermite polynomials, and come from simulated values.
    """
    forecast, used = SiteForecast.one_step(fit), _after_first(fit.spec.observed)
    rng, scale, panel = np.random.default_rng(0), forecast.scale, fit.panel
    errors, variances = np.where(used, _quantile_residuals(forecast, rng), 0.0), forecast.variance
    repeats = int(np.clip(_RANK_DRAWS // max(used.sum(), 1), 1, _MOST_REPEATS))
    limits = [nearest_limits(panel, side) for side in (-1, 1)]
    center, variance, sizes, low, high = (
        np.tile(each[used], repeats)
        for each in (forecast.center, variances, forecast.sizes, *limits)
    )
    normal, uniforms = rng.standard_normal(len(center)), rng.random(len(center))
    drawn = scale.draw(center + np.sqrt(variance) * normal, sizes, rng)
    values, seen = scale.distribution(center, variance, sizes), drawn.clip(low, high)
    scores = normal_scores(values, seen, np.sign(drawn - seen), uniforms)
    terms = np.zeros((2, *used.shape))
    polynomials = np.array([normal, (normal**2 - 1) / np.sqrt(2)])
    terms[:, used] = (polynomials * scores).reshape(2, repeats, -1).mean(axis=1)
    weights = np.divide(1, np.sqrt(variances), np.zeros(used.shape), where=used & (variances > 0))
    covs = np.zeros((used.shape[1],) * 2)
    with fit.computing():
        for rows in time_chunks(len(used), covs.size):
            each = np.nan_to_num(fit.predictor.site_covariances(rows, "predicted", False))
            each *= weights[rows, :, None] * weights[rows, None]
            for power, term in enumerate(terms[:, rows], 1):
                covs += np.einsum("ti,tij,tj->ij", term, each**power, term)
    return used * 1.0, errors, used * 1.0, covs


def normal_scores(values: Predictive, actual: Array, sides: Array, uniforms: Array) -> Array:
    """Of the ranks of `actual` among `values`. Beyond a limit, the rank is a random one."""
    ranks = values.rank(actual, uniforms)
    ranks = np.select([sides < 0, sides > 0], [uniforms * ranks, 1 - uniforms * (1 - ranks)], ranks)
    return np.asarray(ndtri(ranks.clip(_LEAST_TAIL, 1 - _LEAST_TAIL)))


def _after_first(observed: Array) -> Array:
    used = observed.copy()
    used[used.any(axis=1).argmax()] = False
    return used


def _edges(bins: Any, max_distance: Any, largest: float) -> Array:
    if pd.api.types.is_integer(bins) and 1 <= bins <= _MOST_BINS:
        end = as_floats((largest or 1.0) if max_distance is None else max_distance, "max_distance")
        if end.ndim or end <= 0:
            raise InputError(f"max_distance must be a positive number; got {max_distance!r}.")
        return np.linspace(0, end, bins + 1)
    edges = as_floats(bins, "bins")
    if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise InputError(
            f"bins must be a number of classes from 1 to {_MOST_BINS:,}, or their edges in "
            f"increasing order; got {bins!r}."
        )
    if max_distance is not None:
        raise InputError("bins gives the edges of the classes already. Leave max_distance out.")
    return edges
