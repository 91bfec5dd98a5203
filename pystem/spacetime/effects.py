"""What a fit says of its smooths and other terms, with the error of β."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from pystem._arrays import Array
from pystem.fit.specification import Fit
from pystem.parts.catalogue import Group, coded_key, factor_key
from pystem.parts.smooth import Smooth
from pystem.solvers.protocols import Moments, Targets
from pystem.spacetime.likelihood import posterior_of
from pystem.spacetime.responses import dotted
from pystem.spacetime.setup import SpaceTimeParameters, SpaceTimeSetup
from pystem.spacetime.smooths import FormulaSmooths


def sums_of_parts(
    fit: Fit[SpaceTimeParameters],
    exog: Array,
    parts: Sequence[str] = (),
    columns: Mapping[str, Array] | None = None,
    response: int | None = None,
) -> Moments:
    """The means and variances, (m,), of exog β plus some `parts` that are the same everywhere.

    `exog`, (m, k), has the covariates of the `response`, by default the fit's own. The parts read
    these `columns`, each (m,).
    """
    spec = cast(SpaceTimeSetup, fit.spec)
    assembly, count = spec.assembly, len(exog)
    response = spec.own if response is None else response
    site = np.full(count, assembly.responses.columns(response).start)
    points = assembly.reader.sites.during([0]).take(site)
    points = replace(points, columns={**points.columns, **(columns or {})})
    exog = assembly.regression.rows(response, exog, np.zeros(count, int))
    targets = Targets(points, np.zeros((1, 1), int), exog, tuple(parts))
    with fit.computing():
        mean, variance = posterior_of(fit).moments(targets, fit.mean_cov_factor.beta)
    return Moments(mean[0], np.maximum(variance[0], 0))


def effective_degrees(fit: Fit[SpaceTimeParameters]) -> dict[str, dict[str, float]]:
    """The effective degrees of freedom of each smooth, by key and then by the level of its `by`.

    An unpenalised coefficient counts 1. A penalised one counts the share of its prior variance that
    the data remove, so the sum is the trace of the smoother's matrix.
    """
    assembly, found = cast(SpaceTimeSetup, fit.spec).assembly, {}
    responses, params = (
        assembly.responses,
        dict(zip(fit.spec.layout.names, fit.params, strict=True)),
    )
    for key, part in FormulaSmooths(responses).parts.items():
        if isinstance(part, Smooth):
            levels, size = part.term.levels, part.term.spline.size
            level = np.arange(len(levels)).repeat(size)
            units = np.column_stack([np.tile(np.eye(size), (len(levels), 1)), level])
            columns = {coded_key(key, j): column for j, column in enumerate(units.T)}
            free = len(part.term.free_names) / len(levels)
        else:
            assert isinstance(part, Group)
            codes = np.arange(len(assembly.reader.groups[part.column]), dtype=float)
            levels, level, free = ("",), np.zeros(len(codes), int), 0
            columns = {factor_key(part.column): codes}
            columns |= {part.by: np.ones(len(codes))} if part.by else {}
        response = responses.names.index(part.responses[0]) if part.responses else 0
        exog = np.zeros((len(level), len(responses.panels[response].exog_names)))
        left = sums_of_parts(fit, exog, [key], columns, response).variance
        prior = np.array([params[dotted(key, "var", each)] for each in levels])[level]
        removed = 1 - np.divide(left, prior, out=np.ones(len(left)), where=prior > 0)
        found[key] = dict(zip(levels, free + np.bincount(level, removed.clip(0, 1)), strict=True))
    return found
