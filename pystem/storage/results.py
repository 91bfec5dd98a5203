"""The stored form of any model's results: its data, options and parameters."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

import pystem
from pystem.data.formula import FormulaDesign, screening_formulas
from pystem.data.formula_text import is_built_in, parse_sides
from pystem.data.panel import Panel
from pystem.errors import InputError, PystemWarning, warn
from pystem.io.archive import expect, expect_array
from pystem.models.stored import StoredFit
from pystem.storage.forms import CallerNeededError, Fields, Supplied, UnstorableError
from pystem.storage.formulas import require_consent

MODELS = ("SpaceTimeModel", "StemModel", "DSTM", "NeighborhoodModel", "FieldModel")
"""The public names of the classes that have `__from_archive__`."""

# Text under these keys, at any depth of the options, names columns or levels. Any other may be a
# formula, so an option that nobody lists here is checked.
_LABELS = {
    "measurement_se",
    *("names", "column", "per", "extra_axes", "responses", "source", "reference"),
    *(
        "exposure",
        "trials",
        "below_limit",
        "above_limit",
        "sites",
        "cells",
        "mask",
        "without_offset",
    ),
}


def write_results(results: Any) -> Fields:
    """All that cannot be computed again, or only slowly."""
    name = type(results.model).__name__
    if name not in MODELS or type(results.model) is not getattr(pystem, name):
        raise UnstorableError(
            f"A file can hold the results of {', '.join(MODELS)}, but not those of your own "
            f"{name}, which is code. Save its params, and pass them to smooth() later."
        )
    fit: StoredFit = results.__to_archive__()
    # A formula that reads the user's variables gives way to its result, which holds them.
    bound = {k: v for k, v in fit.learned.items() if any(d.context for d in _designs(v))}
    options = fit.options | bound
    return {
        "model": {
            "name": name,
            "panel": fit.panel,
            "options": options,
            "learned": {
                k: v for k, v in fit.learned.items() if k not in options or v is not options[k]
            },
            "carried_state": fit.carried_state and list(fit.carried_state),
            "elapsed": fit.elapsed,
        },
        "param_names": list(fit.params),
        "params": np.array(list(fit.params.values()), dtype=float),
        "fixed": fit.fixed,
        "cov_type": fit.cov_type,
        "llf": results.llf,
        "fit_report": fit.fit_report,
        "fit_settings": fit.fit_settings,
        "origin": None if fit.origin is None else write_results(fit.origin),
        "carried_root": fit.carried_root and list(fit.carried_root),
        "cov_params": fit.cov_params,
        "small_sample": fit.small_sample,
    }


def read_results(fields: Fields, supplied: Supplied) -> Any:
    """Build the model again, and smooth it at the stored parameters."""
    model, names = fields["model"], fields["param_names"]
    if model["name"] not in MODELS:
        raise CallerNeededError(
            f"The file holds a {model['name']!r:.60}, a model that pystem {pystem.__version__} "
            "does not have. Upgrade pystem."
        )
    values = expect_array(fields["params"], (len(names),), "params").tolist()
    fit = StoredFit(
        panel=expect(model["panel"], Panel, "panel"),
        options=expect(model["options"], dict, "options"),
        learned=expect(model["learned"], dict, "learned"),
        params=dict(zip(names, values, strict=True)),
        fixed=expect(fields["fixed"], list, "fixed"),
        cov_type=fields["cov_type"],
        fit_report=_read_report(fields["fit_report"]),
        fit_settings=expect(fields["fit_settings"], dict, "fit_settings"),
        origin=None if fields["origin"] is None else read_results(fields["origin"], supplied),
        carried_state=None if model["carried_state"] is None else tuple(model["carried_state"]),
        elapsed=expect(model["elapsed"], int, "elapsed"),
        carried_root=None if fields["carried_root"] is None else tuple(fields["carried_root"]),
        cov_params=fields.get("cov_params"),
        small_sample=fields.get("small_sample"),
    )
    _check_formula_texts(fit, supplied)
    # The warnings about the data were given when the model was first built.
    with (
        _checking_formulas(fit, supplied),
        warnings.catch_warnings(action="ignore", category=PystemWarning),
    ):
        results = getattr(pystem, model["name"]).__from_archive__(fit)
        llf = results.llf
    if not np.isclose(llf, fields["llf"], rtol=1e-7, atol=1e-5, equal_nan=True):
        warn(
            f"The log-likelihood was {fields['llf']:.10g} when this fit was saved, and is "
            f"{llf:.10g} now. Fit the model again, starting from its params."
        )
    return results


@contextmanager
def _checking_formulas(fit: StoredFit, supplied: Supplied) -> Iterator[None]:
    """Check each formula that is evaluated within, from whichever option a model takes it."""
    stored = [design.context for design in _designs([fit.panel, fit.options, fit.learned])]
    refusals: list[CallerNeededError] = []

    def screen(formula: str, table: pd.DataFrame, context: Any) -> None:
        variables: Fields = next((each for each in stored if each is context), {})
        try:
            require_consent(formula, table.columns, variables, supplied)
        except CallerNeededError as refusal:
            refusals.append(refusal)
            raise

    try:
        with screening_formulas(screen):
            yield
    finally:
        if refusals:  # The model may have put its own error in that one's place.
            raise refusals[0] from None


def _check_formula_texts(fit: StoredFit, supplied: Supplied) -> None:
    """Check all text in the options, since a later refit may evaluate what loading does not."""
    cells = (fit.options | fit.learned).get("cells")
    table = cells if isinstance(cells, pd.DataFrame) else fit.panel.site_table
    # The name of a column from elsewhere is harmless, unless Python has it too.
    others = [c for design in _designs([fit.learned, fit.panel]) for c in design.training.columns]
    columns = [*table.columns, *(c for c in others if not is_built_in(str(c)))]
    no_formulas = {"instruments": None}  # They are all labels and numbers.
    for text in _leaves([fit.options | no_formulas, fit.learned | no_formulas]):
        if isinstance(text, str) and _is_formula(text):
            require_consent(text, columns, {}, supplied)


def _is_formula(text: str) -> bool:
    try:
        parse_sides(text)
    except InputError:
        return False
    return True


def _designs(value: Any) -> list[FormulaDesign]:
    return [leaf for leaf in _leaves(value) if isinstance(leaf, FormulaDesign)]


def _leaves(value: Any, is_label: bool = False) -> Iterator[Any]:
    """All that lies within containers and dataclasses, at any depth, except labels."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _leaves(item, key in _LABELS)
    elif isinstance(value, list | tuple | set):
        for item in value:
            yield from _leaves(item, is_label)
    elif not (is_label and isinstance(value, str)):
        yield value


def _read_report(report: Fields) -> Fields:
    if expect(report, dict, "fit_report"):
        kinds = {"converged": bool, "iterations": int, "reason": str, "boundary": list}
        for name, kind in kinds.items():
            expect(report[name], kind, name)
        expect_array(report["llf_path"], (None,), "llf_path")
    return report
