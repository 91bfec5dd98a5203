"""Values to and from the JSON and arrays of an archive.

What JSON has no word for becomes {"type": tag, **fields}. A file can name only the tags below,
never a class or a module.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pystem.data.formula import FormulaDesign
from pystem.data.loadings import Loadings
from pystem.io.archive import expect_array
from pystem.papers.dstm.by_time import ByTime
from pystem.papers.dstm.instruments import Instrument
from pystem.parts.storable import Storable
from pystem.solvers.blocks.partition import Blocks
from pystem.spatial.basis import EOF, FittedBasis, Polynomial
from pystem.spatial.correlation import Correlation, Matern
from pystem.storage import columns, formulas, panels
from pystem.storage.forms import Fields, Form, Supplied, UnstorableError, record
from pystem.storage.formulas import IfStorable, UsersCorrelation

_BIT_GENERATORS = {
    "PCG64": np.random.PCG64,
    "PCG64DXSM": np.random.PCG64DXSM,
    "MT19937": np.random.MT19937,
    "Philox": np.random.Philox,
    "SFC64": np.random.SFC64,
}


def _read_generator(fields: Fields, _: object) -> np.random.Generator:
    state = fields["state"]
    # NumPy uses these as offsets into its buffers, unchecked.
    if not (0 <= state["state"].get("pos", 0) <= 624 and 0 <= state.get("buffer_pos", 0) <= 4):
        raise ValueError("the random generator's position is out of range")
    bits = _BIT_GENERATORS[state["bit_generator"]](0)
    bits.state = state
    return np.random.Generator(bits)


def _read_loadings(fields: Fields, _: object) -> Loadings:
    names, rule = tuple(map(str, fields["names"])), fields["rule"]
    matrix = expect_array(fields["matrix"], (None, len(names)), "the loadings")
    if not isinstance(rule, FormulaDesign | FittedBasis | None):
        raise TypeError("the loadings have an unknown rule")
    return Loadings(matrix, names, rule)


def _read_array(fields: Fields, _: object) -> Any:
    return np.asarray(fields["values"]).reshape(fields["shape"])


def _write_blocks(blocks: Blocks) -> dict[str, Any]:
    unit = {} if blocks.unit == "site" else {"unit": blocks.unit}  # As released, without it.
    return {"size": blocks.size, "neighbors": blocks.neighbors, **unit}


def _own_form(tag: str, cls: type[Storable]) -> Form:
    return Form(tag, cls, cls.stored_options, lambda fields, _: cls.from_stored(fields))


_FORMS = [
    *panels.FORMS,
    *formulas.FORMS,
    record("eof", EOF, "p"),
    record("polynomial", Polynomial, "degree"),
    record("matern", Matern, "smoothness"),
    Form("blocks", Blocks, _write_blocks, lambda fields, _: Blocks(**fields)),
    *(_own_form(tag, cls) for tag, cls in Storable.tagged()),
    record("by_time", ByTime, "values"),
    record(
        "instrument",
        Instrument,
        *("sites", "footprints", "track", "window"),
        *("offset", "gain", "obs_cov"),
    ),
    record(
        "basis",
        FittedBasis,
        *("matrix", "coords", "distance", "degree"),
        *("site_means", "explained_variance", "explained_share", "interpolated"),
        shared=True,
    ),
    Form(
        "loadings",
        Loadings,
        lambda v: {"matrix": v.matrix, "names": list(v.names), "rule": v.rule},
        _read_loadings,
        shared=True,
    ),
    Form(
        "generator",
        np.random.Generator,
        lambda v: {"state": v.bit_generator.state},
        _read_generator,
    ),
    Form("tuple", tuple, lambda v: {"items": list(v)}, lambda f, _: tuple(f["items"])),
    Form(
        "set",
        (set, frozenset),
        lambda v: {"items": sorted(v, key=repr)},
        lambda f, _: set(f["items"]),
    ),
    Form(
        "dict",
        Mapping,
        lambda v: {"keys": list(v), "values": list(v.values())},
        lambda f, _: dict(zip(f["keys"], f["values"], strict=True)),
    ),
    Form(
        "array",
        lambda v: isinstance(v, np.ndarray) and (v.ndim != 1 or v.dtype.kind in "mM"),
        lambda v: {
            "shape": list(v.shape),
            "values": columns.column_of(pd.Series(v.ravel())),
        },
        _read_array,
    ),
    *columns.FORMS,
]
TAGS = {form.tag: form for form in _FORMS}


def encode(fields: Fields) -> Fields:
    """The content of an archive: these fields, and under "shared" the values that they refer to."""
    writer = _Writer()
    return writer.fields(fields) | {"shared": writer.shared}


def decode(content: Fields, supplied: Supplied) -> Fields:
    """The fields that `encode` was given."""
    reader = _Reader(supplied)
    for entry in content["shared"]:
        if not TAGS[entry["type"]].shared:
            raise ValueError(f"a {entry['type']} cannot be shared")
        reader.shared.append(reader.value(entry))
    return {name: reader.value(value) for name, value in content.items() if name != "shared"}


class _Writer:
    def __init__(self) -> None:
        self.shared: list[Fields] = []
        # Each value is kept beside its position, so that its id cannot be used again.
        self._seen: dict[int, tuple[int, Any]] = {}

    def fields(self, fields: Mapping[str, Any]) -> Fields:
        return {name: self.value(_marked(name, value)) for name, value in fields.items()}

    def value(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = float(value) if value.dtype.kind == "f" else value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list | range):
            return [self.value(item) for item in value]
        if isinstance(value, dict) and all(isinstance(k, str) and k != "type" for k in value):
            return self.fields(value)
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(float), np.nan) if value.mask.any() else value.data
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return np.asarray(value, float if value.itemsize > 8 else None)
        if isinstance(value, IfStorable):
            try:
                return [self.value(value.value)]
            except UnstorableError:
                return None
        return self._tagged(value)

    def _tagged(self, value: Any) -> Any:
        form = next((form for form in _FORMS if _accepts(form, value)), None)
        if form is None:
            if hasattr(value, "__array__") and not isinstance(value, np.generic):
                return self.value(np.asarray(value))
            raise UnstorableError(
                f"A {type(value).__name__} ({value!r:.60}) cannot be stored. Use numbers, text, "
                "dates or arrays in its place."
            )
        if not form.shared:
            return {"type": form.tag} | self.fields(form.write(value))
        if id(value) not in self._seen:
            entry = {"type": form.tag} | self.fields(form.write(value))
            self._seen[id(value)] = len(self.shared), value
            self.shared.append(entry)
        return {"type": "shared", "position": self._seen[id(value)][0]}


class _Reader:
    def __init__(self, supplied: Supplied) -> None:
        self.shared: list[Any] = []
        self._supplied = supplied

    def value(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.value(item) for item in value]
        if not isinstance(value, dict):
            return value
        fields = {name: self.value(item) for name, item in value.items() if name != "type"}
        if "type" not in value:
            return fields
        if value["type"] == "shared":
            return self.shared[fields["position"]]
        if value["type"] not in TAGS:
            raise ValueError(f"it holds a value of the unknown type {value['type']!r}")
        return TAGS[value["type"]].read(fields, self._supplied)


def _marked(name: str, value: Any) -> Any:
    """A correlation as the user gave it, with a mark if that was a function."""
    if name != "correlation":
        return value
    value = value.spec if isinstance(value, Correlation) else value
    return UsersCorrelation(value) if callable(value) else value


def _accepts(form: Form, value: Any) -> bool:
    if isinstance(form.accepts, type | tuple):
        return isinstance(value, form.accepts)
    return bool(form.accepts(value))
