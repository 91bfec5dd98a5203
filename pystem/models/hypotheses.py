"""Tests of a fit's parameters and residuals, with statsmodels' arguments and answers."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo
from scipy.stats import chi2
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults, t_test_multi
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.stattools import breakvar_heteroskedasticity_test

from pystem._arrays import Array, check_alpha
from pystem.data.panel import Panel
from pystem.errors import InputError, NotApplicableError, warn
from pystem.fit.information import degrees_of_freedom
from pystem.fit.reml import reported_llf, why_incomparable
from pystem.fit.small_sample import joint_degrees_of_freedom
from pystem.fit.specification import Fit

Restrictions = tuple[Array, Array]
"""R, (restrictions, parameters), and q, of the hypothesis R params = q."""

# Two fits that have converged are known to about this.
_LLF_SLACK = 0.01
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NESTED_FAMILIES = {("negative_binomial", "poisson"), ("student_t", "gaussian")}


# Wald tests


def restrictions(fit: Fit[Any], hypothesis: Any) -> Restrictions:
    """Read a matrix, a pair (R, q), a dict, or text such as ``"weather.range = 300, x = 0"``."""
    layout = fit.spec.layout
    # patsy's parser cannot read every name that a factor's level may give.
    aliases = {name: f"p{i}_" for i, name in enumerate(layout.names)}
    names = "|".join(map(re.escape, sorted(aliases, key=len, reverse=True)))
    words = re.compile(rf"`({names})`|({names})(?![\w.\[])|{_NUMBER}|([^\s=,+\-*/()]+)")

    def alias(word: re.Match[str]) -> str:
        layout.check_names([word[3]] if word[3] else [])
        return aliases.get(word[1] or word[2], word[0])

    given = hypothesis
    if isinstance(given, dict):
        given = [f"{name} = {float(value)!r}" for name, value in given.items()]
    if isinstance(given, list | tuple) and all(isinstance(each, str) for each in given):
        given = ", ".join(given)
    if isinstance(given, str):
        given = words.sub(alias, given)
    try:
        found = DesignInfo(list(aliases.values())).linear_constraint(given)
    except Exception as error:  # The parser has errors of many kinds.
        raise InputError(
            f"The hypothesis {hypothesis!r:.200} is not linear in the parameters. Write it as in "
            f'"a = 0, b - 2 * c = 1", or as a matrix with {len(aliases)} columns.'
        ) from error
    matrix = np.array(found.coefs, float)
    values = np.array(found.constants, float).reshape(-1)
    alone = (matrix != 0) & (np.count_nonzero(matrix, axis=1) == 1)[:, None]
    tested = alone[values == 0].any(axis=0) & np.isin(layout.kinds(), ("variance", "positive"))
    if tested.any() and not alone.any(axis=0).all():  # The identity matrix only lists them all.
        warn(
            f"0 is the bound of {layout.names[tested.argmax()]}, where a Wald test does not hold. "
            "Fit the model without that term, and use compare_lr_test."
        )
    return matrix, values


def standardized(fit: Fit[Any], hypothesis: Restrictions, cov: Any) -> Restrictions:
    """The same restrictions, each with a variance of 1 under `cov`, or else the fit's own.

    A joint test finds the rank of their covariance, which must not depend on the units.
    """
    matrix, values = hypothesis
    cov, involved = np.asarray(fit.cov_params if cov is None else cov), matrix.any(axis=0)
    if (unknown := involved & np.isnan(cov.diagonal())).any():
        raise InputError(
            f"{fit.spec.layout.names[unknown.argmax()]} has no standard error, so there is no Wald "
            "test of it. The summary's notes say why. compare_lr_test needs none."
        )
    variances = ((matrix @ np.nan_to_num(cov)) * matrix).sum(axis=1)
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    return matrix / scale[:, None], values / scale


def denominator_df(fit: Fit[Any], matrix: Array) -> float:
    """Those of the F test of these `standardized` restrictions; infinite for a chi-squared test."""
    if (correction := fit.small_sample) is None:
        return np.inf
    variances, axes = np.linalg.eigh(matrix @ np.nan_to_num(fit.cov_params) @ matrix.T)
    uncorrelated = (axes[:, variances > 1e-12] / np.sqrt(variances[variances > 1e-12])).T @ matrix
    rotation = correction.strata(uncorrelated[:, fit.spec.layout.positions("beta")])
    return joint_degrees_of_freedom(degrees_of_freedom(fit, rotation @ uncorrelated))


def term_restrictions(fit: Fit[Any]) -> dict[str, Array]:
    """For each term of the regression, the rows of R that pick its estimated coefficients."""
    rows: dict[str, Array] = {}
    for prefix, panel, picks in _regressions(fit):
        columns = {name: [i] for i, name in enumerate(panel.exog_names)}
        terms = columns if panel.design is None else panel.design.terms
        rows |= {prefix + name: picks[own] for name, own in terms.items()}
    return {name: own[own @ fit.free > 0] for name, own in rows.items() if (own @ fit.free).any()}


def regression_test(results: Any, fit: Fit[Any]) -> tuple[float, float]:
    """F and its p-value, for regressions that are constants; NaN if they have no slope."""
    slopes = []
    for _, panel, picks in _regressions(fit):
        exog = panel.exog[~np.isnan(panel.endog)]
        # Where a factor's levels stand in for the intercept, they are tested for being equal.
        scale = np.maximum(np.linalg.norm(exog, axis=0), 1e-300)
        level = np.linalg.lstsq(exog / scale, np.ones(len(exog)))[0]
        if len(level) and np.allclose(exog / scale @ level, 1):
            level = np.where(np.abs(level) > 1e-8 * np.abs(level).max(), level, 0) / scale
            first = np.flatnonzero(level)[0]
            rows = np.delete(picks - np.outer(level / level[first], picks[first]), first, axis=0)
        else:
            rows = picks
        slopes += [row for row in rows if fit.free[row != 0].all()]
    if not slopes:
        return np.nan, np.nan
    test = results.f_test(np.array(slopes))
    return float(test.fvalue), float(test.pvalue)


def _regressions(fit: Fit[Any]) -> Iterator[tuple[str, Panel, Array]]:
    """For each response: what precedes its terms' names, its data, and the rows that pick its β."""
    layout, panels = fit.spec.layout, getattr(fit.spec, "components", fit.spec).panels
    ends = np.cumsum([len(panel.exog_names) for panel in panels])
    for panel, own in zip(panels, np.split(layout.positions("beta"), ends), strict=False):
        several = len(panels) > 1 and len(own)
        prefix = layout.names[own[0]].removesuffix(panel.exog_names[0]) if several else ""
        yield prefix, panel, (own[:, None] == np.arange(len(layout.names))).astype(float)


def wald_test_terms(
    results: Any,
    fit: Fit[Any],
    skip_single: bool,
    extra: Sequence[tuple[str, Any]],
    combined: Sequence[str],
) -> Any:
    """A joint test of each term of the regression, as statsmodels' `WaldTestResults`."""
    terms = term_restrictions(fit)
    tests = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
    for word in combined:
        if not (rows := [own for name, own in terms.items() if word in name]):
            raise InputError(f"No term has {word!r} in its name. The terms are {list(terms)}.")
        tests.append((word, np.vstack(rows)))
    tests += extra
    use_f = fit.small_sample is not None
    answers = [results.wald_test(rows, scalar=True, use_f=use_f) for _, rows in tests]
    table = pd.DataFrame(
        [(a.statistic, float(a.pvalue), int(a.df_num if use_f else a.df_denom)) for a in answers],
        [name for name, _ in tests],
        ["statistic", "pvalue", "df_constraint"],
    )
    if use_f:
        table["df_denom"] = [each.df_denom for each in answers]
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)


def t_test_pairwise(
    results: Any, fit: Fit[Any], term: str, method: str, alpha: float, labels: Sequence[Any] | None
) -> Any:
    """The differences between a factor's levels, as statsmodels' `MultiCompResult`."""
    check_alpha(alpha)
    factors = {
        prefix + name: (*coded, picks[panel.design.terms[name]])
        for prefix, panel, picks in _regressions(fit)
        if panel.design is not None
        for name, coded in panel.design.codings.items()
    }
    if term not in factors:
        raise NotApplicableError(
            f"t_test_pairwise needs a term of the formula that is one factor, and {term!r} is "
            f"none. This model has {list(factors) or 'no such term'}."
        )
    levels, coding, picks = factors[term]
    if len(labels := levels if labels is None else labels) != len(levels):
        raise InputError(f"factor_labels must name the {len(levels)} levels {levels}.")
    pairs = list(combinations(range(len(levels)), 2))
    contrasts = np.array([coding[j] - coding[i] for i, j in pairs]) @ picks
    names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
    frame = t_test_multi(results, contrasts, method, alpha, contrast_names=names)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )


# The likelihood-ratio test


def likelihood_ratio(full: Fit[Any], restricted: Fit[Any]) -> tuple[float, float, int]:
    """The statistic, its p-value and its degrees of freedom. Warns where they do not hold."""
    _require_comparable(full, restricted)
    df = int(full.free.sum() - restricted.free.sum())
    if df <= 0:
        raise InputError(
            f"The restricted fit must estimate fewer parameters than this one, but has "
            f"{restricted.free.sum()} against {full.free.sum()}. Call the test on the larger "
            "model. For models that are not nested, use pystem.compare_models."
        )
    for name, fit in (("larger", full), ("restricted", restricted)):
        if fit.free.any() and not fit.report.get("converged"):
            warn(f"The {name} model is not at its maximum on these data, so the test is not valid.")
    statistic = 2 * (reported_llf(full) - reported_llf(restricted))
    if statistic < -2 * _LLF_SLACK:
        warn(
            "The restricted fit has the higher likelihood. Either it is no special case of this "
            "model, or this fit is at a local peak: start it from the other's estimates."
        )
    if bound := _tested_at_bound(full, restricted):
        warn(
            f"The restricted model has {bound} at its bound, 0, so the statistic is not "
            "chi-squared, and the p-value is only a guide. If nothing else is tested, halve it."
        )
    return statistic, float(chi2.sf(statistic, df)), df


def _require_comparable(full: Fit[Any], restricted: Fit[Any]) -> None:
    ours, theirs = _values(full), _values(restricted)
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-9, 0):
        raise InputError(
            f"The two fits have different data: {len(ours):,} values of "
            f"{full.panel.response_name}, and {len(theirs):,} of {restricted.panel.response_name}. "
            "Fit both to the same response and rows. A row that lacks a covariate is left out."
        )
    ways = (
        (fit.spec.description.family_approximation, fit.solver_approximation)
        for fit in (full, restricted)
    )
    kinds = [" on ".join(filter(None, way)) or "exact" for way in ways]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"The two likelihoods are not of one kind ({kinds[0]}, and {kinds[1]}), so their ratio "
            "holds the error of an approximation. Fit both in the same way, or use "
            "pystem.compare_models."
        )
    families = [fit.family for fit in (full, restricted)]
    names = ["gaussian" if family is None else family.name for family in families]
    if names[0] != names[1] and tuple(names) not in _NESTED_FAMILIES:
        raise InputError(
            f"The {names[1]} family is no special case of the {names[0]} family. Use "
            "pystem.compare_models."
        )
    if reason := why_incomparable([full, restricted]):
        raise InputError(f"{reason}. Fit both without reml, or use wald_test.")
    if any(fit.source.settings.get("priors") for fit in (full, restricted)):
        raise InputError("A fit with priors does not maximise the likelihood. Use wald_test.")
    if any(fit.source.settings.get("optimizer") == "moments" for fit in (full, restricted)):
        raise InputError('Moment estimates maximise no likelihood. Fit both by method="em".')


def _values(fit: Fit[Any]) -> Array:
    """All that was observed, in an order that does not depend on that of the sites."""
    return np.sort(np.concatenate([each.endog[~np.isnan(each.endog)] for each in fit.spec.panels]))


def _tested_at_bound(full: Fit[Any], restricted: Fit[Any]) -> str | None:
    """What `full` estimates and `restricted` has at 0, as far as the parameters show it."""
    if full.family and restricted.family and full.family.name != restricted.family.name:
        return "the family's excess variance"
    ours, theirs = _variances(full), _variances(restricted)
    if theirs.keys() <= ours.keys():
        return next((name for name in ours if name not in theirs), None)
    return "a variance" if len(set(ours.values())) > len(set(theirs.values())) else None


def _variances(fit: Fit[Any]) -> dict[str, int]:
    """The variances that are not held at 0, each with the number of its block."""
    layout = fit.spec.layout
    present = (layout.kinds() == "variance") & (fit.free | (fit.params > 0))
    blocks = [i for i, block in enumerate(layout.blocks) for _ in block.names]
    return {layout.names[i]: blocks[i] for i in np.flatnonzero(present)}


# Tests of the standardized one-step `errors`, (n, T), site by site. Too few of them give NaN.


def serial_correlation(errors: Array, method: str | None, model_df: int, lags: Any) -> Array:
    """Ljung-Box or Box-Pierce statistics and p-values, (n, 2, lags), with the gaps closed.

    `lags` is the greatest lag, or a list of those to report.
    """
    _check_method(method, "ljungbox", "boxpierce")
    lags = min(10, errors.shape[1] // 5) if lags is None else lags
    if np.asarray(lags).dtype.kind not in "iu" or np.ndim(lags) > 1 or np.min(lags) < np.ndim(lags):
        raise InputError(f"lags must be a positive whole number, or a list of them; got {lags!r}.")
    lags = np.asarray(lags) if np.ndim(lags) else np.arange(1, lags + 1)
    columns = ["bp_stat", "bp_pvalue"] if method == "boxpierce" else ["lb_stat", "lb_pvalue"]
    output = np.full((len(errors), 2, len(lags)), np.nan)
    for site, series in enumerate(errors):
        if len(lags) and len(known := series[~np.isnan(series)]) > lags.max():
            output[site] = acorr_ljungbox(known, lags, True, model_df)[columns].T
    return output


def normality(errors: Array, method: str | None) -> Array:
    """Jarque-Bera statistics, p-values, skewness and kurtosis, (n, 4)."""
    _check_method(method, "jarquebera")
    known = (series[~np.isnan(series)] for series in errors)
    return np.array([jarque_bera(own) if len(own) > 1 else [np.nan] * 4 for own in known])


def heteroskedasticity(errors: Array, method: str | None, alternative: str, use_f: bool) -> Array:
    """The ratios of the last third's mean square to the first's, and p-values, (n, 2).

    statsmodels gives a ratio of sums, which is another figure where the thirds have other gaps.
    """
    _check_method(method, "breakvar")
    third = round(errors.shape[1] / 3)
    tests = (breakvar_heteroskedasticity_test(own, third, alternative, use_f) for own in errors)
    output = np.array([(test.statistic, test.pvalue) for test in tests])
    known = ~np.isnan(errors)
    early, late = (part.sum(axis=1).clip(1) for part in (known[:, :third], known[:, -third:]))
    # For a decrease, statsmodels gives the inverse ratio.
    output[:, 0] *= late / early if alternative.lower().startswith("d") else early / late
    return output


def _check_method(method: str | None, *known: str) -> None:
    if method is not None and method not in known:
        raise InputError(f"method must be None or one of {known}; got {method!r}.")
