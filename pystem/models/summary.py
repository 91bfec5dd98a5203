"""Summaries as text and tables: of a fit, and of a posterior from MCMC or the online filter."""

import copy
import csv
import html
import io
import textwrap
from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from pystem._arrays import check_alpha
from pystem.data.panel import SURVEY_VISITS
from pystem.fit.cautions import cautions
from pystem.fit.information import degrees_of_freedom
from pystem.fit.specification import Fit

_WIDTH = 78
_FEW_DF = 30
_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class EndogNames(list[str]):
    """The sites' names. As text it is the response's name, for statsmodels' `summary_col`."""

    def __init__(self, sites: Iterable[Any], response: str) -> None:
        super().__init__(map(str, sites))
        self._response = response

    def __str__(self) -> str:
        return self._response


Facts = Sequence[tuple[str, str]]


class TextSummary(Summary):
    """statsmodels' summary, in whose HTML, LaTeX and CSV the user's names stay plain text."""

    def __init__(self, tables: Sequence[Any], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = list(tables)
        if notes:
            numbered = (f"[{i}] {note}" for i, note in enumerate(notes, 1))
            lines = (textwrap.fill(note, _WIDTH, subsequent_indent="    ") for note in numbered)
            self.add_extra_txt(["Notes:", *lines])

    def as_html(self) -> str:
        return str(self._escaped(html.escape).as_html())

    def as_latex(self) -> str:
        escaped = self._escaped(lambda text: text.translate(_LATEX))
        for table in escaped.tables:
            table.title = " ".join(table.title.split())  # It goes into a comment of one line.
            table.output_formats["latex"]["replacements"] = {}
        return str(escaped.as_latex())

    def _escaped(self, escape: Callable[[str], str]) -> Any:
        escaped = Summary()
        escaped.tables = copy.deepcopy(self.tables)
        for table in escaped.tables:
            table.title = escape(table.title or "")
            for cell in (cell for row in table for cell in row):
                cell.data = escape(str(cell.data))
        escaped.extra_txt = self.extra_txt and escape(self.extra_txt)
        return escaped

    def as_csv(self) -> str:
        rows = [[cell.data for cell in row] for table in self.tables for row in table]
        rows += [[line] for line in (self.extra_txt or "").splitlines()]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([map(_inert, row) for row in rows])
        return text.getvalue()


def facts_table(
    title: str, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]
) -> Any:
    """Two columns of labelled facts."""
    rows = list(zip_longest(left, right, fillvalue=("", "")))
    data = [[value, f"  {label}", figure] for (_, value), (label, figure) in rows]
    formats = fmt_2cols | {"data_fmts": ["%s"], "data_aligns": "rlr", "colwidths": [19, 20, 19, 16]}
    stubs = [label for (label, _), _ in rows]
    return SimpleTable(data, stubs=stubs, title=title, txt_fmt=formats)


def figures_table(
    headers: Sequence[str], stubs: Sequence[str], rows: Sequence[Sequence[str]]
) -> Any:
    """One row of formatted figures for each parameter."""
    return SimpleTable(list(rows), list(headers), list(stubs), txt_fmt=fmt_params)


def figure(value: float) -> str:
    """At least three significant digits whatever the units; blank for NaN."""
    if np.isnan(value):
        return ""
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e5 or value == 0 else f"{value:.3e}"


def summarize(
    results: Any, fit: Fit[Any], alpha: float, title: str | None, findings: Sequence[str]
) -> TextSummary:
    """The summary of a model's results, behind which is `fit`."""
    check_alpha(alpha)
    model, retvals = results.model, results.mle_retvals
    panel, *others = fit.spec.panels
    sandwich = fit.spec.description.solver_approximation and results.cov_type != "none"
    left = [
        ("Dep. Variable:", panel.response_name),
        *(("", other.response_name) for other in others),
        ("Model:", type(model).__name__),
        *fit.spec.description.summary_rows(),
        ("Sample:", panel.times.describe(0)),
        ("", f"- {panel.times.describe(len(panel.times) - 1)}"),
        ("Covariance Type:", "sandwich" if sandwich else results.cov_type),
    ]
    right = [
        ("No. Sites:", f"{len(panel.sites):,}"),
        ("No. Times:", f"{len(panel.times):,}"),
        ("No. Observations:", f"{fit.spec.count:,}"),
        _coverage(fit),
        ("Log Likelihood:", f"{results.llf:.3f}"),
        ("AIC:", f"{results.aic:.3f}"),
        ("BIC:", f"{results.bic:.3f}"),
    ]
    if retvals:
        left.insert(2 + len(others), ("Method:", results.mle_settings["optimizer"]))
        verdict = "yes" if retvals["converged"] else "NO"
        right += [("Converged:", verdict), ("Iterations:", str(retvals["iterations"]))]
    tables = [facts_table(title or f"{type(model).__name__} Results", left, right)]
    notes = _notes(results, fit)
    if len(results.params):
        table, untested = _parameter_table(results, fit, alpha)
        tables.append(table)
        if len(untested):
            notes.append(
                f"Too near a bound for a z-test, so see the interval: {_listed(untested)}."
            )
    return TextSummary(tables, [*notes, *findings])


def _coverage(fit: Fit[Any]) -> tuple[str, str]:
    """The share of gaps. A survey, which does not return to its places, has no such thing."""
    seen = ~np.isnan([panel.endog for panel in fit.spec.panels])
    visits = seen.any(axis=0).sum(axis=0)
    visits = visits[visits > 0]
    if len(fit.panel.times) > 1 and len(visits) > 1 and visits.mean() < SURVEY_VISITS:
        return "Visits per Site:", f"{visits.mean():.2f}"
    return "Missing:", f"{1 - seen.mean():.1%}"


def _parameter_table(results: Any, fit: Fit[Any], alpha: float) -> tuple[Any, Any]:
    """The table, and the names of the correlations whose z-tests their intervals contradict."""
    kinds = fit.spec.layout.kinds()
    columns = (results.params, results.bse, results.zvalues, results.pvalues)
    values = np.column_stack([*columns, results.conf_int(alpha)])
    bounded = np.isin(kinds, ("correlation", "correlations"))
    misleading = bounded & (values[:, 3] < alpha) & (values[:, 4] < 0) & (values[:, 5] > 0)
    testable = (kinds == "real") | bounded & ~misleading
    rows = []
    for (value, se, z, p, lower, upper), tested in zip(values, testable, strict=True):
        test = [f"{z:.3f}", f"{p:.3f}"] if tested and np.isfinite(z) else ["", ""]
        rows.append([figure(value), figure(se), *test, figure(lower), figure(upper)])
    letter = "z" if fit.small_sample is None else "t"
    headers = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    names = results.param_names
    return figures_table(headers, names, rows), np.array(names)[misleading]


def _notes(results: Any, fit: Fit[Any]) -> list[str]:
    notes = [results.cov_kwds["description"]]
    pairs = zip(results.model.param_names, degrees_of_freedom(fit), strict=True)
    if few := [f"{name} {df:.1f}" for name, df in pairs if df < _FEW_DF]:
        notes[0] += f" These have few degrees of freedom: {_listed(few)}."
    if np.isin(fit.spec.layout.kinds(), ("variance", "positive")).any():
        notes.append("Intervals for variances and ranges are symmetric on the log scale.")
    if results.mle_retvals and not results.mle_retvals["converged"]:
        notes.append(f"The fit did not converge: {results.mle_retvals['reason']}.")
    if fit.origin is not None:
        notes.append("The parameters and their errors were estimated from other data.")
    names = np.array(results.model.param_names)
    if fit.boundary.any():
        notes.append(
            f"At a boundary, and so without a standard error: {_listed(names[fit.boundary])}."
            " A simpler model fits as well."
        )
    unknown = np.isnan(np.asarray(results.bse)) & fit.free & ~fit.boundary
    if unknown.any() and results.cov_type != "none":
        fitted = fit.source.report.get("converged")
        cause = (
            "The data do not determine" if fitted else "Away from a maximum, no error exists for"
        )
        notes.append(f"{cause}: {_listed(names[unknown])}.")
    return [*notes, *fit.spec.description.remarks(fit), *cautions(fit)]


def _listed(names: Any) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def _inert(value: Any) -> str:
    """Text that a spreadsheet will not take for a formula."""
    text = str(value).strip()
    try:
        float(text)
    except ValueError:
        return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
    return text


def posterior_frame(posterior: Any, alpha: float) -> pd.DataFrame:
    """Its `params`, `bse`, `conf_int` and `mc_error`, under the bootstrap's names for them."""
    limits = posterior.conf_int(alpha)
    columns = {
        "estimate": posterior.params,
        "se": posterior.bse,
        "ci_lower": limits[0],
        "ci_upper": limits[1],
        "mc_error": posterior.mc_error,
    }
    return pd.DataFrame(columns)


def posterior_summary(
    title: str, left: Facts, right: Facts, frame: pd.DataFrame, alpha: float
) -> TextSummary:
    """A `posterior_frame`, with any further columns, in statsmodels' style."""
    headers = ["estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", *frame.columns[4:]]
    rows = [
        [
            f"{value:.0f}" if name.startswith("ess") else figure(value)
            for name, value in zip(frame.columns, row, strict=True)
        ]
        for row in frame.to_numpy()
    ]
    table = figures_table(headers, list(frame.index), rows)
    return TextSummary([facts_table(title, left, right), table])
