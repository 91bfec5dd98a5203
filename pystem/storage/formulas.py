"""The stored forms of what would be code: formulas, and users' correlation functions."""

import importlib
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.data.formula import FormulaDesign, with_lagged
from pystem.errors import InputError, warn
from pystem.io.archive import expect, expect_array
from pystem.spatial.correlation import resolve_correlation
from pystem.storage.coding import agree, in_stored_coding, sample_rows
from pystem.storage.forms import CallerNeededError, Fields, Form, Supplied
from pystem.storage.formula_safety import NUMPY, numpy_name, unsafe_parts

# Spellings that pandas is withdrawing. The columns keep their stored names.
_NEW_NAMES = {"dayofyear": "day_of_year", "dayofweek": "day_of_week", "weekday": "day_of_week"}
_RENAMED = re.compile(rf"\.dt\.({'|'.join(_NEW_NAMES)})\b(?=[^`]*(?:`[^`]*`[^`]*)*$)")
_DISTANCES = np.geomspace(0.01, 10, 13)


@dataclass(frozen=True)
class UsersCorrelation:
    """Marks a function that is to be stored as a correlation: by its name and a few values."""

    function: Callable[[Array], Array]


@dataclass(frozen=True)
class IfStorable:
    """Marks a value that is to be stored as None if it has no form."""

    value: Any


def require_consent(
    formula: str,
    columns: Collection[Any],
    context: Mapping[str, Any],
    supplied: Supplied,
    foreign: Collection[str] = (),
) -> None:
    """Refuse a formula that could run code, or uses `foreign` names, unless it is trusted."""
    if not supplied.trust and (
        parts := [*unsafe_parts(formula, with_lagged(columns), context), *foreign]
    ):
        raise CallerNeededError(
            f"The file's formula {formula!r:.500} uses {listing(dict.fromkeys(parts))}, beyond "
            "the list of safe functions, so loading it could run any code. If you trust the file, "
            "load it with trust=True."
        )


def _write_formula(design: FormulaDesign) -> Fields:
    modules = {k: v.__name__ for k, v in design.context.items() if isinstance(v, ModuleType)}
    functions = {k: numpy_name(v) for k, v in design.context.items() if callable(v)}
    others = design.context.keys() - modules.keys() - functions.keys()
    return {
        "text": design.formula,
        "training": design.training,
        "modules": modules,
        "functions": functions,
        "constants": {name: IfStorable(design.context[name]) for name in sorted(others)},
        "names": list(design.names),
        "sample_rows": (rows := sample_rows(matrix := design.training_matrix())),
        "sample": matrix[rows],
        "response_sample": _response(design)[rows],
    }


def _read_formula(fields: Fields, supplied: Supplied) -> FormulaDesign:
    text = _RENAMED.sub(lambda old: f".dt.{_NEW_NAMES[old[1]]}", fields["text"])
    training = expect(fields["training"], pd.DataFrame, "training")
    modules, functions, constants = fields["modules"], fields["functions"], fields["constants"]
    context = {name: np for name, module in modules.items() if module == "numpy"}
    context |= {name: getattr(np, listed) for name, listed in functions.items() if listed in NUMPY}
    # A constant is boxed in a list, which tells None from what could not be stored.
    context |= {name: box[0] for name, box in constants.items() if box is not None}
    foreign = [name for name in (*modules, *functions, *constants) if name not in context]
    require_consent(text, training.columns, context, supplied, foreign)
    context |= {name: _foreign(name, modules.get(name), text, supplied) for name in foreign}

    names = tuple(expect(name, str, "a name") for name in expect(fields["names"], list, "names"))
    rows = expect_array(fields["sample_rows"], (None,), "sample_rows", "i")
    sample = expect_array(fields["sample"], (len(rows), len(names)), "sample")
    response = expect_array(fields["response_sample"], (len(rows),), "response_sample")
    for literal in (False, True):
        try:
            design = FormulaDesign(text, training, context, literal)
        except InputError:  # As for a lag that was taken over rows, and so has no column.
            if literal:
                raise
            continue
        restored = in_stored_coding(design, names, rows, sample)
        if restored is not None and agree(_response(design)[rows], response):
            if literal:
                warn(
                    f"This fit was made when the formula {text!r} was evaluated wrongly: a lag "
                    "crossed sites, whole numbers wrapped round, or quoted names were confused. "
                    "It is loaded as it was saved. Fit the model again."
                )
            return restored
    if not foreign:
        raise ValueError(f"the formula {text!r} does not give the stored values")
    raise CallerNeededError(
        f"The formula {text!r} gives other values than when it was saved. Pass the original "
        f"{listing(foreign)} in context=."
    )


def _foreign(name: str, module: str | None, formula: str, supplied: Supplied) -> Any:
    remedy = f"The formula {formula!r} uses {name!r}, which no file can hold."
    try:
        return supplied.context[name] if module is None else importlib.import_module(module)
    except ImportError:
        raise CallerNeededError(f"{remedy} Install the module {module!r}.") from None
    except KeyError:
        raise CallerNeededError(
            f"{remedy} Define it before loading, or pass it as context={{{name!r}: ...}}."
        ) from None


def _response(design: FormulaDesign) -> Array:
    if design.response_name is None:
        return np.zeros(len(design.training))
    return design.response(design.training)


def _write_correlation(marked: UsersCorrelation) -> Fields:
    correlation = resolve_correlation(marked.function, "euclidean")
    return {"name": correlation.label, "distances": _DISTANCES, "values": correlation(_DISTANCES)}


def _read_correlation(fields: Fields, supplied: Supplied) -> Callable[[Array], Array]:
    distances = expect_array(fields["distances"], (None,), "distances")
    values = expect_array(fields["values"], distances.shape, "values")
    for function in supplied.correlations:
        if agree(resolve_correlation(function, "euclidean")(distances), values):
            return function
    problem = (
        "The function given as correlation has other values."
        if supplied.correlations
        else "No file can hold a function."
    )
    raise CallerNeededError(
        f"The file was made with a correlation function of your own ({fields['name']!s:.80}). "
        f"{problem} Pass the original, as in pystem.load(path, correlation=function)."
    )


FORMS: list[Form] = [
    Form("formula", FormulaDesign, _write_formula, _read_formula, shared=True),
    Form("own_correlation", UsersCorrelation, _write_correlation, _read_correlation),
]
