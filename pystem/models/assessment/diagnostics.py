"""The tables behind the diagnostic plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystem._arrays import Array, Seed, as_count, as_floats, as_generator
from pystem.assess.residual_checks import (
    PairSums,
    autocorrelations,
    pair_sums,
    pearson_pair_sums,
)
from pystem.errors import InputError
from pystem.families.predictive import Mixture
from pystem.models.prediction.forecast import wide
from pystem.plotting.canvas import choose
from pystem.spatial.distance import distances

if TYPE_CHECKING:
    from pystem.models.core.model import PanelModel
    from pystem.models.core.results import PanelResults

_MOST_BINS = 10_000
# A count's distribution function is known to about this.
_LEAST_TAIL = 1e-12


def variogram(
    results: "PanelResults[Any]", bins: Any = 15, *, max_distance: float | None = None
) -> pd.DataFrame:
    """The spatial variogram of the one-step residuals, and what the model expects it to be.

    The residuals are `resid`; for counts, each over its standard deviation. The first time with
    data is left out, since its errors reflect only the initial distribution.

    Parameters
    ----------
    bins : int or array
        The number of distance classes of equal width, or their edges.
    max_distance : float, optional
        Where those classes end. By default, at the largest distance between two sites.

    Returns
    -------
    DataFrame
        One row per class that holds data, with its edges `lower` and `upper`, its mean `distance`,
        and its number of `pairs` of simultaneous observations. `empirical` is half their mean
        squared difference. `fitted` is the expectation of that very mean, so it includes the
        uncertainty of the state, and allows for the gaps and for the width of the class.
    """
    model = results.model
    coords = model._panel.coords
    if coords is None or len(coords) < 2:
        raise InputError("A variogram needs two sites or more, in a model built with coords.")
    pairs = np.triu_indices(len(coords), 1)
    apart = distances(coords, coords, distance_kind(model))[pairs]
    edges = _edges(bins, max_distance, float(apart.max()))
    count, empirical, expected = (sums[pairs] for sums in _pair_sums(results))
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


def correlogram(
    results: "PanelResults[Any]", sites: Any = None, lags: int = 10, *, rng: Seed = 0
) -> pd.DataFrame:
    """The autocorrelation in time of the standardized one-step residuals.

    They are `standardized_forecasts_error`; for counts, `quantile_residuals`.

    Parameters
    ----------
    sites : optional
        One site or several, by name. By default all are pooled.
    lags : int
        The longest lag, in time steps.
    rng : int or Generator
        For the `quantile_residuals` of counts.

    Returns
    -------
    DataFrame
        Indexed by lag: the `autocorrelation`, the number of `pairs` of values that far apart, and
        its standard error `se` if the model is right.
    """
    return correlogram_of(results, standardized_residuals(results, sites, rng), lags)


def quantile_residuals(results: "PanelResults[Any]", *, rng: Seed = 0) -> Any:
    """Each observation's rank in its one-step prediction, as a normal score: (T, n), NaN in gaps.

    If the model is right they are standard normal, for counts too, and independent over time,
    though not across the sites. For Gaussian data they are `resid` over its standard deviation.

    Parameters
    ----------
    rng : int or Generator
        A count's rank is an interval, from which a point is drawn (Dunn and Smyth, "Randomized
        quantile residuals").
    """
    panel, uniforms = results.model._panel, as_generator(rng).random
    if not has_counts(results):
        return wide(panel, _pearson_residuals(results))
    observed = results.model._observations.gaps.observed
    counts, predicted = np.where(observed, panel.endog, 0.0), results.get_prediction()._values
    assert isinstance(predicted, Mixture)
    with np.errstate(invalid="ignore"):  # A gap may lack its covariates or its exposure.
        below = np.where(counts > 0, predicted.cdf(np.maximum(counts - 1, 0)), 0.0)
        ranks = below + uniforms(counts.shape) * (predicted.cdf(counts) - below)
    return wide(panel, np.where(observed, ndtri(ranks.clip(_LEAST_TAIL, 1 - _LEAST_TAIL)), np.nan))


def standardized_residuals(results: "PanelResults[Any]", sites: Any, rng: Seed) -> Array:
    """Those of some sites, or of all: (T, sites), with NaN in the gaps."""
    labels = results.model._panel.sites
    chosen = choose(sites, labels, "sites", len(labels))
    if has_counts(results):
        residuals = np.asarray(quantile_residuals(results, rng=rng))[:, chosen]
    else:
        residuals = results.standardized_forecasts_error[chosen].T
    if np.isnan(residuals).all():
        raise InputError("These sites have no observations, and so no residuals. Choose others.")
    return residuals


def correlogram_of(results: "PanelResults[Any]", residuals: Array, lags: int) -> pd.DataFrame:
    """The table of `correlogram`, from what `standardized_residuals` gave."""
    lags = as_count(lags, "lags")
    values, pairs, se = autocorrelations(residuals, min(lags, max(len(residuals) - 1, 1)))
    if not has_counts(results) or residuals.shape[1] == 1:  # Then all pairs are independent.
        se = 1 / np.sqrt(np.where(pairs > 0, pairs, np.nan))
    index = pd.RangeIndex(1, len(values) + 1, name="lag")
    return pd.DataFrame({"autocorrelation": values, "pairs": pairs, "se": se}, index)


def has_counts(results: "PanelResults[Any]") -> bool:
    """Whether the data are Poisson or binomial."""
    return results.model._count_family(results.parameters)[0] is not None


def distance_kind(model: "PanelModel[Any]") -> str:
    """How the model measures distance: "euclidean" or "great_circle"."""
    return str(model._panel.distance or model._options.get("distance") or "euclidean")


def _pearson_residuals(results: "PanelResults[Any]") -> Array:
    observed = results.model._observations.gaps.observed
    spreads = np.where(observed, results.get_prediction().se_mean, np.nan)
    return np.asarray(np.asarray(results.resid) / spreads)


def _pair_sums(results: "PanelResults[Any]") -> PairSums:
    with results.model._computing(results.parameters):
        if not has_counts(results):
            posterior = results._posterior_for("predicted", slice(0, results.nobs))
            return pair_sums(np.asarray(results.resid), posterior)
        return pearson_pair_sums(
            _pearson_residuals(results),
            lambda rows: results.get_prediction(rows.start, rows.stop - 1).var_pred_mean,
        )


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
