"""The stored forms of a panel and of its time axis."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.formula import FormulaDesign
from pystem.data.panel import Panel
from pystem.data.time_axis import MAX_STEPS, TimeAxis
from pystem.data.time_rows import ContinuousAxis, ListedAxis, ReplicatedAxis
from pystem.data.time_scales import Calendar, Clock, Counter, Scale
from pystem.errors import require_memory
from pystem.io.archive import expect, expect_array
from pystem.storage.columns import column_of, series_of
from pystem.storage.forms import Fields, Form
from pystem.storage.formulas import IfStorable
from pystem.storage.times import TIME_UNITS, epoch_ordinal, read_frequency, write_frequency

_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)


def _write_axis(axis: TimeAxis) -> Fields:
    fields: Fields = {"start": axis.start, "step": axis.step, "length": axis.length}
    fields["name"], scale = axis.name, axis.scale
    if isinstance(scale, Counter):
        if scale.freq is None:
            return fields | {"counts": "integers"}
        fields["start"] -= epoch_ordinal(scale.freq)
        return fields | {"counts": "periods", "frequency": write_frequency(scale.freq)}
    fields |= {"zone": scale.zone, "unit": scale.unit}
    if isinstance(scale, Clock):
        return fields | {"counts": "microseconds", "local_clock": scale.wall}
    return fields | {
        "counts": "months",
        "day": scale.day,
        "time_of_day": scale.time_of_day,
        "days_accepted": scale.loose,
        "labels": np.array(scale.seen, dtype=np.int64).reshape(-1, 2),
    }


def _read_scale(fields: Fields) -> Scale:
    if fields["counts"] == "integers":
        return Counter()
    if fields["counts"] == "periods":
        return Counter(read_frequency(fields["frequency"]))
    zone, unit = expect(fields["zone"], datetime.tzinfo | None, "zone"), fields["unit"]
    if unit not in TIME_UNITS or fields["counts"] not in ("microseconds", "months"):
        raise ValueError("the time axis has an unknown unit")
    if fields["counts"] == "microseconds":
        return Clock(zone, unit, expect(fields["local_clock"], bool, "local_clock"))
    seen = tuple(map(tuple, expect_array(fields["labels"], (None, 2), "labels", "i").tolist()))
    return Calendar(zone, unit, fields["day"], fields["time_of_day"], fields["days_accepted"], seen)


def _read_axis(fields: Fields, _: object) -> TimeAxis:
    start, step, length = (expect(fields[name], int, name) for name in ("start", "step", "length"))
    if step < 1 or not 0 <= length <= MAX_STEPS:
        raise ValueError(f"a time axis cannot have {length} steps of {step}")
    scale = _read_scale(fields)
    if isinstance(scale, Counter) and scale.freq is not None:
        start += epoch_ordinal(scale.freq)
    axis = TimeAxis(scale, start, step, length, _label(fields["name"]))
    axis.positions(axis.labels([0, length]))  # Fails here, and not later, if it makes no sense.
    return axis


def _write_rows(axis: ListedAxis) -> Fields:
    first = TimeAxis(axis.scale, axis.start, axis.step, 1, axis.name)
    fields = _write_axis(first)
    ticks = axis.ticks - (axis.start - fields.pop("start"))
    del fields["length"]
    return fields | {"ticks": ticks, "continuous": axis.continuous, "replicates": axis.replicates}


def _read_rows(fields: Fields, _: object) -> ListedAxis:
    scale, ticks = _read_scale(fields), expect(fields["ticks"], np.ndarray, "ticks")
    continuous, replicates = (expect(fields[k], bool, k) for k in ("continuous", "replicates"))
    real = continuous and scale == Counter()
    ticks = expect_array(ticks, (None,), "ticks", "f" if real and ticks.dtype.kind == "f" else "i")
    step = expect(fields["step"], int | float if real else int, "step")
    if isinstance(scale, Counter) and scale.freq is not None:
        ticks = ticks + epoch_ordinal(scale.freq)
    steps = np.diff(ticks)
    in_order = (steps >= 0) if continuous else np.isin(steps, (0, step))
    if not (step > 0 and len(ticks) and np.isfinite(ticks).all() and in_order.all()):
        raise ValueError("the rows of a time axis are out of order")
    kind = ContinuousAxis if continuous else ReplicatedAxis
    axis = kind(scale, ticks[0].item(), step, len(ticks), _label(fields["name"]), ticks, replicates)
    axis.positions(axis.index)  # Fails here, and not later, if it makes no sense.
    return axis


def _write_panel(panel: Panel) -> Fields:
    return {
        "response": panel.endog,
        **_write_covariates(panel.exog, panel.design),
        "coords": panel.coords,
        "times": panel.times,
        "sites": panel.sites,
        "response_name": panel.response_name,
        "covariate_names": list(panel.exog_names),
        "coord_names": list(panel.coord_names),
        "site_name": panel.site_name,
        "time_name": panel.time_name,
        "formula": panel.design,
        # The user's table may have further columns of any kind, which the model never reads.
        "site_columns": {k: IfStorable(column_of(v)) for k, v in panel.site_table.items()},
        "time_table": panel.time_table,
        "labelled": panel.labelled,
        "extras": panel.extras,
        "extra_columns": panel.extra_columns,
        "distance": panel.distance,
        "crs": panel.crs,
    } | ({"kept": panel.kept} if len(panel.kept.columns) else {})


def _read_panel(fields: Fields, _: object) -> Panel:
    times, sites = expect(fields["times"], TimeAxis, "times"), fields["sites"]
    shape = len(times), len(expect(sites, pd.Index, "sites"))
    endog = expect_array(fields["response"], shape, "the response")
    design = expect(fields["formula"], FormulaDesign | None, "formula")
    names, coord_names = (_labels(fields[key]) for key in ("covariate_names", "coord_names"))
    if (coords := fields["coords"]) is not None:
        expect_array(coords, (len(sites), len(coord_names)), "coords")
    columns = {
        name: series_of(box[0], pd.RangeIndex(len(sites)))
        for name, box in fields["site_columns"].items()
        if box is not None
    }
    return Panel(
        endog=endog,
        exog=expect_array(_read_covariates(fields, design), (*shape, len(names)), "covariates"),
        coords=coords,
        times=times,
        sites=sites,
        response_name=_label(fields["response_name"]),
        exog_names=names,
        coord_names=coord_names,
        site_name=_label(fields["site_name"]),
        time_name=_label(fields["time_name"]),
        design=design,
        site_table=pd.DataFrame(columns, pd.RangeIndex(len(sites))).set_axis(sites),
        labelled=expect(fields["labelled"], bool, "labelled"),
        extras={name: expect_array(part, shape, name) for name, part in fields["extras"].items()},
        extra_columns=expect(fields["extra_columns"], dict, "extra_columns"),
        time_table=expect(fields["time_table"], pd.DataFrame, "time_table"),
        distance=expect(fields["distance"], str | None, "distance"),
        crs=expect(fields["crs"], str | None, "crs"),
        kept=expect(fields.get("kept", pd.DataFrame()), pd.DataFrame, "kept"),
    )


def _write_covariates(exog: Array, design: FormulaDesign | None) -> Fields:
    """Splines and factors multiply the columns, so a cell points to its row of the formula."""
    if design is None or not exog.size:
        return {"covariates": exog, "covariate_rows": None}
    known, cells = design.training_matrix(), exog.reshape(-1, exog.shape[2])
    both = np.ascontiguousarray(np.vstack([known, cells]))
    first = _first_equal_rows(both.view(np.uint64))[len(known) :]
    new = first >= len(known)
    others, positions = np.unique(first[new], return_inverse=True)
    first[new] = len(known) + positions
    rows = first.reshape(exog.shape[:2]).astype(np.int32 if len(both) < 2**31 else np.int64)
    return {"covariates": both[others], "covariate_rows": rows}


def _read_covariates(fields: Fields, design: FormulaDesign | None) -> Any:
    if fields["covariate_rows"] is None or design is None:
        return fields["covariates"]
    rows = expect_array(fields["covariate_rows"], (None, None), "covariate_rows", "i")
    require_memory(rows.size * len(design.names), "The stored model", "Use a larger machine.")
    return np.vstack([design.training_matrix(), fields["covariates"]])[rows]


def _first_equal_rows(bits: Array) -> Array:
    """For each row, the position of an equal one: the first, unless their hashes collide."""
    hashes = np.zeros(len(bits), np.uint64)
    for column in bits.T:
        hashes = (hashes ^ column ^ (hashes >> np.uint64(29))) * _HASH_FACTOR
    _, first, group = np.unique(hashes, return_index=True, return_inverse=True)
    return np.where((bits[first[group]] == bits).all(axis=1), first[group], np.arange(len(bits)))


def _label(value: Any) -> Any:
    if not pd.api.types.is_hashable(value):
        raise TypeError(f"a {type(value).__name__} is no name")
    return value


def _labels(values: Any) -> tuple[Any, ...]:
    return tuple(map(_label, expect(values, list, "names")))


FORMS: list[Form] = [
    Form("time_rows", ListedAxis, _write_rows, _read_rows),
    Form("time_axis", TimeAxis, _write_axis, _read_axis),
    Form("panel", Panel, _write_panel, _read_panel),
]
