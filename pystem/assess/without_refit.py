"""Held-out predictions at a fit's own parameters. Only the coefficients are estimated again.

`conditioned_on_rest` defines the answer, by one smooth of the data that a fold may see. Many small
folds have shortcuts to the same numbers, which all start from the fit to the whole data.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.assess.folds import Folds
from pystem.data import recoding
from pystem.errors import NotApplicableError
from pystem.fit.specification import Fit, Specification
from pystem.solvers.protocols import Moments
from pystem.spacetime.leave_out import residual_precision

# Beyond so many cells, factoring a fold's block of P costs more than a smooth of the rest.
_LARGEST_BLOCK = 3000
# A smooth costs about as much as solving for this many columns for each site.
_COLUMNS_IN_A_SMOOTH = 3
# The earlier data determine β if their information, scaled to a unit diagonal, is above this.
_DETERMINED = 1e-7


def conditioned_on_rest(fit: Fit[Any], spec: Specification[Any], folds: Folds, k: int) -> Fit[Any]:
    """The parameters of `fit` on the data of `spec` that fold k may see, with their own β."""
    uncoded = np.full(fit.panel.endog.shape, -1)  # The parameters belong to the whole fit's coding.
    rest = recoding.without(fit.spec.panel, uncoded, folds.hidden(k), folds.scored(k)).panel
    spec = spec.rebuilder.with_panel(rest)
    layout, fixed = spec.layout, spec.estimator.held_in_folds() | fit.fixed
    params, means = layout.named(fit.params, fixed), _estimated_means(spec, fixed)
    with suppress(NotApplicableError):  # An extended fit's history is not checked.
        spec.estimator.check_estimable(means)
    with spec.likelihood.computing(layout.unflatten(params)):
        params, posterior = spec.likelihood.profile(params, layout.masks(means))
    return Fit(spec, params, fixed, "none").with_posterior(posterior)


def shortcuts(fit: Fit[Any], folds: Folds) -> Iterator[tuple[int, Moments]]:
    """The folds that need no smooth of their own, each with the moments of its scored cells."""
    return _by_precision(fit, folds) if folds.origins is None else _by_one_step(fit, folds)


def _estimated_means(spec: Specification[Any], fixed: dict[str, float]) -> Array:
    """Flags the parameters that a fold estimates again."""
    layout = spec.layout
    means = np.isin(np.arange(len(layout.names)), layout.positions(*spec.likelihood.profiled))
    return np.asarray(means & layout.free(fixed))


def _by_precision(fit: Fit[Any], folds: Folds) -> Iterator[tuple[int, Moments]]:
    """From the blocks P_gg; see `spacetime.leave_out`."""
    panel, sites = fit.panel, len(fit.panel.sites)
    responses = () if panel.design is None else panel.design.response_variables
    if any(column in responses for column, _ in panel.lags.values()):
        return
    if (fit.family and fit.family.predictors > 1) or (precision := residual_precision(fit)) is None:
        return

    def suits(cells: Array) -> bool:
        if fit.spec.description.family_approximation:
            # The others' pseudo-observations would change. Without one cell, they hardly do.
            return len(cells) == 1 and len(folds) > sites
        if not np.ptp(cells % sites):
            return len(cells) <= _LARGEST_BLOCK
        return precision.exact and len(cells) <= min(_COLUMNS_IN_A_SMOOTH * sites, _LARGEST_BLOCK)

    chosen = list(compress(range(len(folds)), map(suits, folds.cells)))
    if not chosen:
        return
    for fold, group in zip(chosen, precision.groups([folds.cells[k] for k in chosen]), strict=True):
        with suppress(np.linalg.LinAlgError):  # A smooth of the rest says what is wrong.
            yield fold, precision.predictions(group)


def _by_one_step(fit: Fit[Any], folds: Folds) -> Iterator[tuple[int, Moments]]:
    """Forecasts of one step, from the filter, with β by recursive least squares.

    The filter's predictions and its standardized errors are linear in β. One run for each
    coefficient gives their slopes, and with them every origin's estimate.
    """
    spec, origins, sites = fit.spec, folds.origins, len(fit.panel.sites)
    assert origins is not None
    means = np.flatnonzero(_estimated_means(spec, fit.fixed))
    one_step = origins == [cells[-1] // sites for cells in folds.cells]
    if (
        one_step.sum() <= len(means)
        or spec.description.family_approximation
        or spec.description.solver_approximation
        or len(spec.panels) > 1
        or fit.origin is not None
        or spec.estimator.held_in_folds()
    ):
        return
    times, runs = slice(0, len(fit.panel.times)), []
    for position in (None, *means):
        params = fit.params.copy()
        if position is not None:
            params[position] += max(abs(params[position]), 1.0)
        with (moved := Fit(spec, params)).computing():
            if (errors := moved.predictor.standardized_errors()) is None:
                return
            runs.append(
                [np.nan_to_num(errors), *moved.predictor.at_sites(times, "predicted", False)]
            )
    errors, mean, variance = runs[0]
    exog, slopes, _ = np.moveaxis(np.array(runs)[1:] - runs[0], 0, -1)
    gram = np.cumsum(exog.mT @ exog, axis=0)
    score = -np.cumsum(np.einsum("tnk,tn->tk", exog, errors), axis=0)
    for fold in np.flatnonzero(one_step).tolist():
        time, own = origins[fold], folds.cells[fold] % sites
        size = np.sqrt(gram[time - 1].diagonal())
        if (size > _DETERMINED * np.sqrt(gram[-1].diagonal())).all():
            scaled = gram[time - 1] / np.outer(size, size)
            if np.linalg.eigvalsh(scaled).min(initial=1) > _DETERMINED:
                spread = slopes[time, own] @ (np.linalg.inv(scaled) / np.outer(size, size))
                unknown = np.vecdot(spread, slopes[time, own])
                yield (
                    fold,
                    Moments(
                        mean[time, own] + spread @ score[time - 1], variance[time, own] + unknown
                    ),
                )
