"""A posterior's parameters as a table and as text, for MCMC and the online filter alike."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pystem.models.summary import TextSummary, facts_table, figure, figures_table

Facts = Sequence[tuple[str, str]]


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
