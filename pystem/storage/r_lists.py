"""The objects of `pystem.compat` as plain values: R's lists, named matrices and verifications."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from pystem.compat._model import (
    AnyModel,
    Estimates,
    Model,
    Origin,
    STEM_Model,
    checked_as,
    model_from_items,
    version_of,
)
from pystem.compat._rarray import RArray, dimnames_of, named
from pystem.compat._rlist import RList
from pystem.compat._stem2.control import STEM_control, control_from_items
from pystem.compat._verify import Verification
from pystem.io.archive import expect
from pystem.storage.forms import Fields

CLASSES = (RList, RArray, Verification)


def write_r_object(obj: Any) -> Fields:
    """A tree of nodes, and each array once: a bootstrap's replicates share their covariates."""
    arrays: list[Fields] = []
    positions: dict[int, int] = {}

    def node(value: Any) -> Fields:
        if isinstance(value, np.ndarray):
            if positions.setdefault(id(value), len(arrays)) == len(arrays):
                plain = value.view(np.ndarray) if isinstance(value, RArray) else value
                arrays.append({"values": plain, "dimnames": list(dimnames_of(value))})
            return {"class": "array", "position": positions[id(value)]}
        if isinstance(value, list):
            return {"class": "list", "items": list(map(node, value))}
        if isinstance(value, Verification):
            return {"class": "verification", **vars(value)}
        if not isinstance(value, RList):
            return {"class": "value", "value": value}
        fields = {"names": list(value), "items": [node(value[name]) for name in value]}
        if isinstance(value, Estimates):
            return {"class": "estimates", "origin": asdict(value.origin), **fields}
        if isinstance(value, AnyModel):
            checked_as(version_of(value), value)  # What could not be loaded is refused now.
            kind = "model_2" if isinstance(value, STEM_Model) else "model"
            return {"class": kind, "native_names": value.native_names, **fields}
        if isinstance(value, STEM_control):
            return {"class": "control", **fields}
        return {"class": "named_list", **fields}

    return {"root": node(obj), "arrays": arrays}


def read_r_object(fields: Fields) -> Any:
    """The object that `write_r_object` was given."""
    arrays = [_read_array(**each) for each in fields["arrays"]]

    def value(node: Fields) -> Any:
        match node["class"]:
            case "array":
                return arrays[node["position"]]
            case "list":
                return list(map(value, node["items"]))
            case "value":
                return node["value"]
            case "verification":
                kinds = {"ok": bool, "table": pd.DataFrame, "shortfall": float, "report": str}
                return Verification(*(expect(node[key], kind, key) for key, kind in kinds.items()))
        items = RList(dict(zip(node["names"], map(value, node["items"]), strict=True)))
        match node["class"]:
            case "named_list":
                return items
            case "estimates":
                return Estimates(items, Origin(**node["origin"]))
            case "control":
                return control_from_items(items)
            case "model" | "model_2":
                model = model_from_items(items, Model if node["class"] == "model" else STEM_Model)
                model.native_names.clear()
                model.native_names.update(node["native_names"])
                return model
        raise ValueError(f"it holds an R object of the unknown class {node['class']!r}")

    return value(fields["root"])


def _read_array(values: Any, dimnames: list[Any], **_: object) -> Any:
    array = values if isinstance(values, np.ndarray) else np.asarray(values)
    for names, size in zip(dimnames, array.shape, strict=True):
        if names is not None and len(expect(names, pd.Index, "dimnames")) != size:
            raise ValueError("an array's names do not match its shape")
    return named(array, dimnames)
