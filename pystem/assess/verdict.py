"""Checks of whether a fit can be trusted, each with what to try if it fails.

A model of real data is never exactly right. So a check fails only if its defect is both large
enough to matter and too large for chance.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import ndtri

from pystem._arrays import Array
from pystem.assess import diagnostics
from pystem.data.boxcox_panel import BoxCoxPanel
from pystem.data.censoring import censoring
from pystem.data.columns import listing
from pystem.errors import NotApplicableError, PystemError
from pystem.families.base import IDENTITY
from pystem.fit.cautions import cautions
from pystem.fit.specification import Fit
from pystem.predict.forecast import SiteForecast
from pystem.predict.kriging import scale_of
from pystem.spacetime.prediction import SpaceTimePrediction
from pystem.spatial.distance import unit_vectors

# A defect must be this many standard errors large, which allows for the many that are looked for.
_CERTAIN = 3.6
_MOST_CORRELATION, _MOST_LAGS = 0.1, 48
_COVERED, _LIMIT = (0.92, 0.98), float(ndtri(0.975))
_FAR, _USUALLY_FAR, _MOST_FAR = 3.0, 0.0027, 0.01
_SPREAD, _MOST_UNEQUAL, _FEWEST = 4 / 3, 0.1, 10
# A variance this many times its start, which the data's own variance sets, has run away.
_RUNAWAY = 1e4


class Finding(NamedTuple):
    """What a check found: a `value`, that in `words`, and the `advice` that holds unless `ok`."""

    ok: bool
    value: float
    words: str
    advice: str = ""


class Evidence:
    """A fit's errors as normal scores, each (T, n) with NaN in the gaps."""

    def __init__(self, fit: Fit[Any]) -> None:
        self.fit, self.has_parts = fit, isinstance(fit.spec.prediction, SpaceTimePrediction)
        self.gaussian = fit.family is None and not censoring(fit.panel).any()

    @cached_property
    def one_step(self) -> Array:
        """Each reading given the earlier times. They should be uncorrelated in time."""
        return diagnostics.quantile_residuals(self.fit, np.random.default_rng(0))

    @cached_property
    def held_out(self) -> tuple[Array, Array]:
        """Each reading given all the others, or as many as the model allows; and its prediction."""
        fit, observed = self.fit, self.fit.spec.observed
        if not isinstance(fit.spec.prediction, SpaceTimePrediction):
            scores = diagnostics.standardized_errors(fit) if self.gaussian else self.one_step
            return scores, SiteForecast.one_step(fit).values.mean
        mean, variance = fit.spec.prediction.left_out(fit)
        scale, found = scale_of(fit, "fitted", "observation"), np.full((2, *observed.shape), np.nan)
        values = scale.distribution(mean, variance, scale.site_sizes(fit.panel)[observed])
        uniforms = np.random.default_rng(0).random(len(mean))
        readings, sides = fit.panel.endog[observed], censoring(fit.panel)[observed]
        found[:, observed] = (
            diagnostics.normal_scores(values, readings, sides, uniforms),
            values.mean,
        )
        return found[0], found[1]

    def option(self, code: str) -> str:
        """Advice to build the model with an option that only a `SpaceTimeModel` has."""
        return f"Try {code}" + ("." if self.has_parts else " in a pystem.SpaceTimeModel.")

    def part(self, code: str) -> str:
        """Advice to add a part."""
        if not self.has_parts:
            return f"Try pystem.SpaceTimeModel, with a part such as {code}."
        return f'Try parts=results.model.parts | {{"added": {code}}}.'


def _convergence(evidence: Evidence) -> Finding:
    if not (report := evidence.fit.source.report):
        raise NotApplicableError("The parameters were given, not estimated.")
    words = (
        "The search reached the best fit."
        if report["converged"]
        else f"The search stopped early: {report['reason']}."
    )
    advice = "Try results.model.fit(results.params, maxiter=2000), or fewer parts."
    return Finding(bool(report["converged"]), report["iterations"], words, advice)


def _parameters(evidence: Evidence) -> Finding:
    fit, notes = evidence.fit.source, cautions(evidence.fit)
    names, kinds = np.array(fit.spec.layout.names), fit.spec.layout.kinds()
    start = fit.spec.estimator.start(fit.fixed)
    huge = names[fit.free & (kinds == "variance") & (start > 0) & (fit.params > _RUNAWAY * start)]
    if len(huge):
        notes.append(f"The variance {listing(huge)} has grown far beyond that of the data.")
    words = " ".join(notes) or "No estimate has run away."
    return Finding(not notes, len(notes), words, evidence.option('fit(priors="weak")'))


def _in_time(evidence: Evidence) -> Finding:
    if (lags := min(_MOST_LAGS, len(evidence.one_step) // 4)) < 1:
        raise NotApplicableError("There are too few times.")
    values, _, errors = diagnostics.autocorrelations(evidence.one_step, lags)
    if np.isnan(values).all():
        raise NotApplicableError("No site is read at nearby times.")
    failing = (abs(values) > _MOST_CORRELATION) & (abs(values) > _CERTAIN * errors)
    if not failing.any():
        words = "No pattern in time is left in the errors."
        return Finding(True, values[np.nanargmax(abs(values))], words)
    values = np.nan_to_num(values)
    lag = int(np.argmax(abs(values) * failing))
    words = f"Errors {lag + 1} step(s) apart are correlated, by {values[lag]:.2f}."
    # A cycle shows as a peak that follows a trough. Its multiples are peaks too.
    padded = np.pad(values, 1, constant_values=(np.inf, -np.inf))
    peaks = (values >= padded[:-2]) & (values >= padded[2:]) & (np.minimum.accumulate(values) < 0)
    if (
        peaks := peaks & failing & (values > 0.6 * values[peaks].max(initial=_MOST_CORRELATION))
    ).any():
        return Finding(
            False, values[lag], words, evidence.part(f"Field(Cycle({peaks.argmax() + 1}))")
        )
    return Finding(False, values[lag], words, evidence.part('Field("ar1")'))


def _in_space(evidence: Evidence) -> Finding:
    fit = evidence.fit
    if fit.panel.coords is None or len(fit.panel.sites) < 3:
        raise NotApplicableError("There are too few sites with coordinates.")
    if fit.family is not None and fit.spec.description.solver_approximation:
        raise NotApplicableError("With this family, it would need a matrix of all pairs of sites.")
    sphere = fit.spec.distance == "great_circle"
    points = unit_vectors(fit.panel.coords) if sphere else fit.panel.coords
    nearest = KDTree(points).query(points, 2)[1]
    pairs = np.unique(np.sort(nearest), axis=0)
    errors = diagnostics.standardized_errors(fit)[:, pairs]
    errors = np.where(np.isnan(errors).any(axis=2, keepdims=True), 0.0, errors)
    products = errors.prod(axis=2)
    if not products.any():
        raise NotApplicableError("No neighbouring sites are read at the same time.")
    value = 2 * products.sum() / (errors**2).sum()
    ok = abs(value) <= _MOST_CORRELATION or abs(products.sum()) <= _CERTAIN * np.linalg.norm(
        products
    )
    if ok:
        return Finding(True, value, "No pattern in space is left in the errors.")
    words = f"The errors of neighbouring sites are correlated, by {value:.2f}."
    return Finding(
        False, value, words, evidence.part('Field("ar1", correlation=pystem.Matern(1.5))')
    )


def _lasting(evidence: Evidence) -> Finding:
    notes = diagnostics.lasting_differences(evidence.fit)
    words = notes[0].split(" pystem.")[0] if notes else "The sites differ no more than allowed for."
    return Finding(not notes, len(notes), words, "Try pystem.SpaceTimeModel.")


def _tails(evidence: Evidence) -> Finding:
    scores = evidence.held_out[0]
    # Sites of unequal noise have a check of their own.
    counts = (~np.isnan(scores)).sum(axis=0)
    squares = np.where(counts >= 3 * _FEWEST, np.nansum(scores**2, axis=0) / counts.clip(1), 1.0)
    share, certain = _share(abs(scores) > _FAR * np.sqrt(squares), ~np.isnan(scores), _USUALLY_FAR)
    words = f"{share:.1%} of the readings are over three standard errors off, where 0.3% should be."
    family = evidence.fit.family
    if family is None or family.name == "poisson":
        advice = evidence.option(f'family="{"negative_binomial" if family else "student_t"}"')
    else:
        advice = "Try another family, and look at results.outliers()."
    return Finding(share <= _MOST_FAR or not certain, share, words, advice)


def _by_level(evidence: Evidence) -> Finding:
    scores, predictions = evidence.held_out
    edges = np.quantile(predictions[~np.isnan(scores)], [0.2, 0.4, 0.6, 0.8])
    names = [
        f"{which} fifth of the predictions"
        for which in ("lowest", "second", "middle", "fourth", "highest")
    ]
    advice = evidence.option(_transform_to_try(evidence.fit))
    return _coverage(scores, np.searchsorted(edges, predictions), names, advice)


def _transform_to_try(fit: Fit[Any]) -> str:
    panel, least = fit.panel, -1.0
    if fit.family is not None and fit.family.link != IDENTITY:
        return "another family"
    with suppress(PystemError):
        least = np.nanmin(scale_of(fit, "original", "signal").data(panel))
    if least < 0 or isinstance(panel, BoxCoxPanel):
        return 'dispformula="~ s(x)", for a covariate x that goes with the level'
    column = next(iter(panel.design.response_variables if panel.design else ()), "y")
    return f"boxcox({column}{', shift=1' * bool(least < 1e-9)}) as the response"


def _by_season(evidence: Evidence) -> Finding:
    scores, axis = evidence.held_out[0], evidence.fit.panel.times
    times = axis.index
    if len(times) < 4:
        raise NotApplicableError("There are too few times.")
    if isinstance(times, pd.DatetimeIndex) and times.month.nunique() > 9:
        groups, term = (
            np.asarray(times.month) % 12 // 3,
            f"s({axis.name}.dt.day_of_year, cyclic=366)",
        )
        names = [
            f"months {span}"
            for span in (
                "December to February",
                "March to May",
                "June to August",
                "September to November",
            )
        ]
    else:
        groups = 4 * np.arange(len(times)) // len(times)
        term = f"s({axis.name}{'.dt.day_of_year' * isinstance(times, pd.DatetimeIndex)})"
        names = [f"{which} quarter of the record" for which in ("first", "second", "third", "last")]
    return _coverage(scores, groups[:, None], names, evidence.option(f'dispformula="~ {term}"'))


def _by_site(evidence: Evidence) -> Finding:
    scores, name = evidence.held_out[0], evidence.fit.panel.site_name
    counts = (~np.isnan(scores)).sum(axis=0)
    if not (enough := counts >= _FEWEST).any():
        raise NotApplicableError(f"No site has {_FEWEST} readings.")
    # The mean absolute score, which outliers move less than they move the variance.
    spread = abs(np.log(np.nanmean(abs(scores[:, enough]), axis=0) * np.sqrt(np.pi / 2) + 1e-12))
    unequal = (spread > np.log(_SPREAD)) & (spread > _CERTAIN * np.sqrt(0.6 / counts[enough]))
    words = (
        f"The intervals are much too wide or too narrow at {unequal.sum()} of {enough.sum()} sites."
    )
    advice = evidence.option(f'dispformula="~ s({name})"')
    return Finding(unequal.mean() <= _MOST_UNEQUAL, unequal.mean(), words, advice)


def _coverage(scores: Array, groups: Array, names: list[str], advice: str) -> Finding:
    """The coverage of 95% intervals in the group of cells in which it is furthest off."""
    found = []
    for group, name in enumerate(names):
        if (cells := (groups == group) & ~np.isnan(scores)).any():
            share, certain = _share(abs(scores) <= _LIMIT, cells, 0.95)
            failed = certain and not _COVERED[0] <= share <= _COVERED[1]
            found.append((failed, abs(share - 0.95), share, name))
    failed, _, share, name = max(found)
    words = f"At worst, 95% intervals cover {share:.1%} of the readings, in the {name}."
    return Finding(not failed, share, words, advice)


def _share(flags: Array, cells: Array, expected: float) -> tuple[float, bool]:
    """The share of the cells that is flagged, and whether it surely is not the `expected` one.

    The sites of one time vary together, so the spread of the times' sums gives the error.
    """
    hits, counts = (flags & cells).sum(axis=1), cells.sum(axis=1)
    share = hits.sum() / counts.sum()
    variance = max(((hits - share * counts) ** 2).sum(), counts.sum() * expected * (1 - expected))
    return float(share), bool(abs(share - expected) * counts.sum() > _CERTAIN * np.sqrt(variance))


_CHECKS: dict[str, Callable[[Evidence], Finding]] = {
    "convergence": _convergence,
    "parameters": _parameters,
    "correlation in time": _in_time,
    "correlation in space": _in_space,
    "lasting differences": _lasting,
    "tails": _tails,
    "coverage by level": _by_level,
    "coverage by season": _by_season,
    "coverage by station": _by_site,
}


class Verdict(pd.DataFrame):  # type: ignore[misc]
    """The table of the results' `check`, which prints as sentences. Its parts are plain tables."""

    @property
    def headline(self) -> str:
        """How many checks the fit passes."""
        failed, made = int((~self["ok"]).sum()), int(self["ok"].notna().sum())
        if not failed:
            return f"The fit passes all {made} checks."
        return f"The fit fails {failed} of {made} checks."

    def __repr__(self) -> str:
        failed = self[~self["ok"].fillna(True)]
        lines = [
            f"- {row.check.capitalize()}: {row.finding} {row.advice}" for row in failed.itertuples()
        ]
        return "\n".join([self.headline, *lines])

    def _repr_html_(self) -> None:
        return None


def verdict(fit: Fit[Any]) -> Verdict:
    """The table of the results' `check`."""
    evidence, rows = Evidence(fit), list[tuple[str, bool | None, float, str, str]]()
    for name, check in _CHECKS.items():
        if check is _lasting and (evidence.has_parts or not evidence.gaussian):
            continue
        try:
            if not fit.spec.observed.any():
                raise NotApplicableError("There are no readings.")
            with fit.computing():
                ok, value, words, advice = check(evidence)
            rows.append((name, bool(ok), float(value), "" if ok else advice, words))
        except PystemError as error:
            rows.append((name, None, np.nan, "", f"Not checked. {error}"))
    table = pd.DataFrame(rows, columns=["check", "ok", "value", "advice", "finding"])
    return Verdict(table.astype({"ok": "boolean"}))
