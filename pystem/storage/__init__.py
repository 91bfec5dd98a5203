"""`save` and `load`. docs/format.md specifies the file."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import pystem
from pystem._arrays import Array
from pystem.data.inputs import caller_names
from pystem.errors import InputError, TooLargeError
from pystem.io.archive import (
    Archive,
    FilePath,
    expect,
    read_archive,
    reporting_damage,
    write_archive,
)
from pystem.spatial.correlation import resolve_correlation
from pystem.storage import r_lists
from pystem.storage.forms import CallerNeededError, Supplied
from pystem.storage.results import read_results, write_results
from pystem.storage.values import decode, encode

# Beside "results" and "r_object": each kind of file, and the public class whose `__to_archive__`
# gives its fields and whose `__from_archive__` takes them.
KINDS = {
    "bootstrap": "BootstrapResults",
    "cross_validation": "CrossValidationResults",
    "online_filter": "OnlineFilter",
    "field_samples": "FieldSamples",
}
_VERSIONS = dict.fromkeys(["results", "checkpoint", "r_object", *KINDS], 1)


def save(obj: Any, path: FilePath) -> None:
    """Write a fit, a bootstrap, a cross-validation, an online filter or MCMC draws to a file.

    The file holds JSON and arrays, and no pickle; every later release opens it. Results include
    their data. If writing fails, a file that was at `path` stays as it was.

    Parameters
    ----------
    obj
        What `fit`, `smooth`, `append`, `extend`, `apply`, `bootstrap`, `cross_validate` or
        `sample` returns; an `OnlineFilter`; or a model or result of `pystem.compat`.
    path : str or Path
        Used as given. The customary suffix is ``.pystem``.
    """
    save_with_notes(obj, path, {})


def save_with_notes(obj: Any, path: FilePath, notes: Mapping[str, Any]) -> None:
    """`save`, with plain values that the object does not hold, such as how its files were read."""
    kind = _kind_of(obj)
    writers = {"results": write_results, "r_object": r_lists.write_r_object}
    fields = writers[kind](obj) if kind in writers else obj.__to_archive__()
    fields |= {"notes": dict(notes)} if notes else {}
    write_archive(path, kind, _VERSIONS[kind], encode(fields))


def load(
    path: FilePath,
    *,
    trust: bool = False,
    context: Mapping[str, Any] | None = None,
    correlation: Callable[[Array], Array] | Sequence[Callable[[Array], Array]] | None = None,
) -> Any:
    """Read what `save` wrote. No code from the file runs, unless you pass `trust`.

    Parameters
    ----------
    path : str or Path
    trust : bool
        Consent to evaluate a formula that goes beyond the list of safe functions. Such a formula
        can do whatever Python can, so pass True only for a file whose maker you trust.
    context : dict, optional
        With `trust`, your own functions that the formula calls, by name. By default they are
        looked up where `load` is called, as in `from_formula`.
    correlation : callable or list of callables, optional
        Your own correlation function, if the model has one. It must give the same values as before.

    Returns
    -------
    object
        Of the class that was saved.

    Raises
    ------
    InputError
        If the file is damaged, from a later format or not pystem's, or needs one of the above.
    OSError
        If it cannot be opened.
    """
    return load_with_notes(path, trust, context, correlation)[0]


def load_with_notes(
    path: FilePath, trust: bool = False, context: Any = None, correlation: Any = None
) -> tuple[Any, dict[str, Any]]:
    """What `load` returns, and the notes that were saved with it, which may be empty."""
    supplied = _supplied(trust, context, correlation)
    archive = read_archive(path, _VERSIONS)
    if archive.kind == "checkpoint":
        raise InputError(
            f"The file '{path}' is a bootstrap's checkpoint. Pass it to the same fit, as in "
            "results.bootstrap(B, checkpoint=path), which runs only the replicates that it lacks."
        )
    try:
        with reporting_damage(path):
            return _rebuild(archive, supplied)
    except (CallerNeededError, TooLargeError):
        raise
    except InputError as error:
        if _release(archive.written_by) > _release(pystem.__version__):
            raise InputError(
                f"The file '{path}' was written by pystem {archive.written_by}, and holds "
                f"something that pystem {pystem.__version__} cannot read. Upgrade pystem."
            ) from error
        raise


def _rebuild(archive: Archive, supplied: Supplied) -> tuple[Any, dict[str, Any]]:
    try:
        fields = decode(archive.content, supplied)
        notes = expect(fields.pop("notes", {}), dict, "notes")
        if archive.kind == "results":
            return read_results(fields, supplied), notes
        if archive.kind == "r_object":
            return r_lists.read_r_object(fields), notes
        return getattr(pystem, KINDS[archive.kind]).__from_archive__(fields), notes
    except (CallerNeededError, TooLargeError):
        raise
    except InputError as error:  # What was saved had passed these checks, so this is damage.
        raise ValueError(str(error).partition(". ")[0]) from error


def _release(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"[0-9]+", version)[:3]]


def _kind_of(obj: Any) -> str:
    if isinstance(obj, MLEResults) and hasattr(obj, "__to_archive__"):
        return "results"
    if isinstance(obj, r_lists.CLASSES):
        return "r_object"
    for kind, name in KINDS.items():
        if type(obj) is getattr(pystem, name):
            return kind
    hint = "For a table, use pystem.write_table."
    if isinstance(obj, str | os.PathLike):
        hint = "The object comes first, as in pystem.save(results, path)."
    elif isinstance(obj, MLEModel):
        hint = "Fit it first."
    elif type(obj).__module__.startswith("pystem.models.nonlinear"):
        hint = "A NonlinearModel is your own code, which no file can hold. Keep its params."
    raise InputError(
        "save takes a model's results, a bootstrap, a cross-validation, an OnlineFilter, "
        f"FieldSamples or an object of pystem.compat; got a {type(obj).__name__}. {hint}"
    )


def _supplied(trust: Any, context: Any, correlation: Any) -> Supplied:
    if not isinstance(trust, bool):
        raise InputError(f"trust must be True or False; got {trust!r}.")
    if not isinstance(context, Mapping | None):
        raise InputError(f'context must be a dict such as {{"f": f}}; got {context!r:.80}.')
    several = isinstance(correlation, list | tuple)
    functions = [] if correlation is None else list(correlation) if several else [correlation]
    if not all(map(callable, functions)):
        raise InputError(
            f"correlation must be your own function; got {correlation!r:.80}. A built-in one is "
            "stored in the file, so leave it out."
        )
    for function in functions:
        resolve_correlation(function, "euclidean")
    return Supplied(trust, caller_names() if context is None else context, functions)
