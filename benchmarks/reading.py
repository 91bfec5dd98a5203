"""`read_table` beside `pandas.read_csv`, which is told the layout, on files of growing size.

It also selects one pollutant from a national file of ten million rows.
"""

import io
import multiprocessing
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import pystem
from benchmarks.timing import print_table
from pystem.errors import InputError, PystemWarning

_DAYS = 1000
_SITES = (100, 1000)
_ROLES = {"site": "station", "time": "date"}
_GERMAN = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"}


def main():
    warnings.simplefilter("ignore", PystemWarning)
    tables = [_measurements(sites) for sites in _SITES]
    rows = []
    for name, form in _FORMS.items():
        (_, small, _), (size, ours, theirs) = (_timed(*form(table)) for table in tables)
        figures = f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}", f"{ours / small:.1f}"
        rows.append([name, f"{size / 1e6:.0f}", *figures])
    print_table(["A million values", "MB", "`read_table`", "pandas", "Ratio", "Growth"], rows)
    print(f"One mistyped year in hourly data is refused in {_mistyped_year():.2f} s.")
    selecting()


def selecting():
    """Each reader runs in a new process, so that the peak of memory is its own."""
    roles = _ROLES | {"coords": ["lon", "lat"], "columns": ["value"]}
    readers = {
        "`read_table`, one pollutant": partial(
            pystem.read_table, **roles, where={"parameter": "pm25"}
        ),
        "`pandas.read_csv`": pd.read_csv,
    }
    with tempfile.TemporaryDirectory() as folder:
        write_national_file(path := Path(folder, "hourly.csv"))
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            found = {name: pool.apply(_cost, (read, path)) for name, read in readers.items()}
        title = f"Ten million rows, {path.stat().st_size / 1e6:.0f} MB"
    theirs = found["`pandas.read_csv`"][1]
    rows = [
        [name, f"{kept:,}", f"{seconds:.1f} s", f"{seconds / theirs:.2f}", f"{peak:,.0f} MB"]
        for name, (kept, seconds, peak) in found.items()
    ]
    print_table([title, "Rows kept", "CPU time", "Ratio", "Peak memory"], rows)


def write_national_file(path, stations=250, hours=10_000, decimals=2):
    rng = np.random.default_rng(0)
    times = pd.date_range("2022", periods=hours, freq="h").strftime("%Y-%m-%dT%H:%M:%S")
    table = pd.DataFrame({"date": times}).merge(
        pd.DataFrame({"parameter": ["pm25", "pm10", "no2", "o3"], "unit": "µg/m³"}), how="cross"
    )
    with path.open("wb") as file:
        for k in range(stations):
            lon, lat = rng.uniform(5, 50, 2).round(4)
            values = rng.lognormal(3, 0.5, len(table)).round(decimals)
            rows = table.assign(station=f"DE{k:05}", lon=lon, lat=lat, value=values)
            options = csv.WriteOptions(include_header=not k, quoting_style="none")
            csv.write_csv(pa.table(rows), file, options)


def _cost(read, path):
    """Rows, seconds and megabytes. getrusage would report the parent's peak, if that is higher."""
    start = time.process_time()
    rows = len(read(path))
    seconds = time.process_time() - start
    status = Path("/proc/self/status")
    peak = status.read_text().split("VmHWM:")[1].split()[0] if status.exists() else "nan"
    return rows, seconds, float(peak) / 1000


def _measurements(sites):
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 900, (sites, 2)).round(2), columns=["x", "y"])
    places.insert(0, "station", [f"DE{k:05}" for k in range(sites)])
    table = places.merge(pd.DataFrame({"date": pd.date_range("2005", periods=_DAYS)}), how="cross")
    values = rng.lognormal(3, 0.5, len(table)).round(2)
    return table.assign(pm10=np.where(rng.random(len(table)) < 0.1, np.nan, values))


def _plain(table):
    return table.to_csv(index=False), _ROLES, {}


def _german(table):
    return table.to_csv(index=False, **_GERMAN), _ROLES, _GERMAN


def _untidy(table):
    text = table.to_csv(index=False).replace("\nDE00001", "\n\nDE00001")
    return f"Daily PM10\n\n{text}# Provisional\n", _ROLES, {"skiprows": 2, "comment": "#"}


def _wide(table):
    wide = table.pivot(index="date", columns="station", values="pm10")
    return wide.to_csv(), _ROLES | {"value": "pm10"}, {}


def _timed(text, ours, theirs):
    content = text.encode()
    return (
        len(content),
        _cpu_time(lambda: pystem.read_table(io.BytesIO(content), **ours)),
        _cpu_time(lambda: pd.read_csv(io.BytesIO(content), parse_dates=["date"], **theirs)),
    )


def _mistyped_year():
    hours = pd.date_range("2005", periods=8760, freq="h")
    table = pd.DataFrame({"station": "A", "date": hours, "x": 0, "pm10": 1})
    text = table.to_csv(index=False).replace("2005-06-01 12", "9005-06-01 12")

    def refused():
        data = pystem.read_table(io.StringIO(text), **_ROLES)
        try:
            pystem.StemModel.from_formula("pm10 ~ 1", data, coords=["x"], **_ROLES)
        except InputError as error:
            if "mistyped" in str(error):
                return
        raise AssertionError("The year 9005 was not refused.")

    return _cpu_time(refused)


def _cpu_time(work, repeats=2):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds)


_FORMS = {
    "Long CSV": _plain,
    "Semicolons, decimal commas": _german,
    "Title, blank rows, a note": _untidy,
    "A column per station": _wide,
}

if __name__ == "__main__":
    main()
