"""Run a program, and record its outputs or compare them with the record.

To record new programs, run `python -m tests.released.records [NAME...]` on the released code.
"""

import ast
import contextlib
import dataclasses
import gzip
import json
import re
import sys
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray

from pystem.errors import NotApplicableError
from tests.released import programs, programs_of_parts
from tests.released.inputs import namespace

PROGRAMS = programs.PROGRAMS | programs_of_parts.PROGRAMS
FOLDER = Path(__file__).with_name("records")

# Each is a share of the largest value in the column, and an absolute allowance.
TOLERANCES = {
    "exact": (1e-7, 1e-9),  # Linear algebra at given parameters, on any CPU.
    "mode": (1e-5, 1e-7),  # The same for counts, whose Laplace mode is found by iteration.
    "numerical": (2e-3, 1e-6),  # Finite differences, or figures printed in a file.
    "rough": (0.02, 1e-4),  # What follows from a fit, by any path to the maximum.
    "llf": (0, 2e-3),
    "maximum": (0, 0.01),  # A fit's log-likelihood, which may also be any amount higher.
    "se": None,  # A fit within 0.002 of the maximum is within sqrt(2 * 0.002) standard errors.
    "shape": None,  # Labels and shapes alone.
    "keys": None,
}
STANDARD_ERRORS = 0.064


def describe(value):
    """A value as nested dictionaries of labels, with arrays of numbers or text at the ends."""
    if isinstance(value, pd.DataFrame):
        columns = {str(name): _array(column) for name, column in value.items()}
        return {"index": _labels(value.index), "columns": _labels(value.columns), **columns}
    if isinstance(value, pd.Series):
        return {"index": _labels(value.index), "values": _array(value)}
    if isinstance(value, pd.Index):
        return _labels(value)
    if isinstance(value, xarray.Dataset):
        return {k: {"dims": str(v.dims), "values": _array(v)} for k, v in value.variables.items()}
    if isinstance(value, np.ndarray):
        return _array(value)
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if dataclasses.is_dataclass(value):
        return describe({f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
    if isinstance(value, tuple):
        return {f"item {i}": describe(item) for i, item in enumerate(value)}
    if isinstance(value, float | np.floating):
        return _array(value)
    if isinstance(value, list):
        return repr(value)
    if isinstance(value, str | int | np.generic | None):
        return str(value)
    return "a figure" if isinstance(value, plt.Figure) else f"summary: {hasattr(value, 'as_text')}"


def _labels(index):
    return f"{list(index.names)}: {[str(label) for label in index]}"


def _array(values):
    array = np.asarray(values)
    if array.dtype.kind in "fiu":
        numbers = [float(f"{x:.11g}") for x in array.ravel().tolist()]
        return {"shape": str(array.shape), "numbers": numbers}
    return str([str(x) for x in pd.Series(array.ravel())])


def run(name, given, labels=None):
    """Yield each output's label, tolerance and description, or the exception that it raised."""
    names = namespace() | {"given": given}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for line in filter(None, PROGRAMS[name].splitlines()):
            label, _, tolerance = line.partition("  # ")
            with warnings.catch_warnings(action="ignore"):
                if not isinstance(ast.parse(label).body[0], ast.Expr):
                    exec(label, names)
                    continue
                if labels is not None and label not in labels:
                    continue
                try:
                    value = eval(label, names)
                    found = describe(dict.fromkeys(value) if tolerance == "keys" else value)
                except Exception as error:
                    found = error
                plt.close("all")
                iterated = name in programs_of_parts.ITERATED or re.search("poisson|binomial", name)
                yield label, tolerance or ("mode" if iterated else "exact"), found, names


def record(name):
    """Write a program's record. What the released code refuses is left out."""
    starts, outputs = [], {}

    def given(function):
        starts.append([float(f"{x:.4g}") for x in function()])
        return np.array(starts[-1])

    for label, tolerance, found, names in run(name, given):
        if isinstance(found, NotApplicableError):
            continue
        if isinstance(found, Exception):
            raise RuntimeError(f"{name}: {label}") from found
        outputs[label] = {"value": found}
        if tolerance == "se":
            errors = names["fit" if "r" not in names else "r"].bse
            outputs[label]["se"] = dict(errors.items())
    content = json.dumps({"given": starts, "outputs": outputs})
    with (FOLDER / f"{name}.json.gz").open("xb") as file:
        file.write(gzip.compress(content.encode(), mtime=0))


def replay(name):
    """How today's outputs differ from the record, as one message for each."""
    stored = json.loads(gzip.decompress((FOLDER / f"{name}.json.gz").read_bytes()))
    starts, outputs, faults = iter(stored["given"]), stored["outputs"], []
    unseen = set(outputs)
    for label, tolerance, found, _ in run(name, lambda _: np.array(next(starts)), outputs):
        unseen.discard(label)
        if isinstance(found, Exception):
            faults.append(f"{name}: `{label}` raised {found!r}")
            continue
        wrong = differences(found, outputs[label]["value"], tolerance, outputs[label].get("se"))
        faults += [f"{name}: `{label}`{fault}" for fault in wrong]
    return faults + [f"{name}: `{label}` is no longer in the program" for label in unseen]


def differences(found, expected, tolerance, errors=None, path=()):
    """Yield what differs. A mapping may have gained keys, but a table no column."""
    at = "".join(f"[{key}]" for key in path)
    if not (isinstance(expected, dict) and isinstance(found, dict)):
        if found != expected and not (tolerance == "shape" and _is_text_column(expected)):
            yield f"{at} is {str(found)[:300]}, and was {str(expected)[:300]}"
    elif "numbers" in expected and found.get("shape") == expected["shape"]:
        if tolerance != "shape":
            yield from _numbers(found["numbers"], expected["numbers"], tolerance, errors, at, path)
    else:
        for key, item in expected.items():
            if key not in found:
                yield f"{at}[{key}] is gone"
            elif key != "numbers":
                yield from differences(found[key], item, tolerance, errors, (*path, key))


def _is_text_column(description):
    return isinstance(description, str) and description.endswith("']") and "]: [" not in description


def _numbers(found, expected, tolerance, errors, at, path):
    found, expected = np.array(found), np.array(expected)
    if tolerance == "maximum":
        found = np.minimum(found, expected)
    if tolerance == "se":
        se = np.array(errors.get(path[-1], list(errors.values())))
        # A parameter that is fixed, or on its boundary, has no standard error.
        allowed = np.where(np.isfinite(se), STANDARD_ERRORS * se, 1e-3 + 0.01 * abs(expected))
    else:
        share, absolute = TOLERANCES[tolerance]
        scale = abs(expected[np.isfinite(expected)]).max(initial=0)
        allowed = np.full(expected.shape, absolute + share * scale)
    wrong = np.flatnonzero(~np.isclose(found, expected, rtol=0, atol=allowed, equal_nan=True))
    if len(wrong):
        i = wrong[0]
        yield (
            f"{at} differs in {len(wrong)} of {len(found)} numbers: number {i} is {found[i]},"
            f" and was {expected[i]} ± {allowed[i]:.2g}"
        )


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for name in sys.argv[1:] or PROGRAMS:
        if (FOLDER / f"{name}.json.gz").exists():
            print(f"{name} has a record, which is never overwritten.")
        else:
            record(name)
