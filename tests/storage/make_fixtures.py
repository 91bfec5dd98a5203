"""Add a stored file for each case that lacks one: `python -m tests.storage.make_fixtures`.

A file that has been released is never written again, and neither are its recorded numbers.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pystem
from pystem.io.archive import write_archive
from pystem.storage.values import encode
from tests.storage.cases import ALL, behaviour, made, table
from tests.storage.test_values import COLUMNS, OPTIONS

FOLDER = Path(__file__).parent / "fixtures/v1"
_MOST_ROWS = 6


def figures(obj):
    """Some numbers of each thing that a user sees, by name."""
    seen = behaviour(obj)
    if hasattr(obj, "llf"):
        seen["bse"] = obj.bse
    found = {}
    for name, values in seen.items():
        frame = pd.DataFrame(values).select_dtypes(float)
        step = 1 if np.ndim(values) == 1 else -(-len(frame) // _MOST_ROWS) | 1
        for column, numbers in frame[::step].items():
            key = name if np.ndim(values) == 1 else f"{name}: {column}"
            found[key] = [float(f"{number:.10g}") for number in numbers]
    return found


def main():
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in ALL:
        if not (path := FOLDER / f"{name}.pystem").exists():
            record = {"class": type(made(name)).__name__, "figures": figures(made(name))}
            record["param_names"] = getattr(made(name), "param_names", None)
            pystem.save(made(name), path)
            path.with_suffix(".json").write_text(json.dumps(record) + "\n")
    if not (path := FOLDER / "stem.checkpoint").exists():
        made("stem").bootstrap(3, rng=1, checkpoint=path)
    if not (path := FOLDER / "values.archive").exists():
        write_archive(path, "test", 1, encode({"columns": COLUMNS, "options": OPTIONS}))
    if not (path := FOLDER / "later.csv").exists():
        table(later=True).to_csv(path, index=False)


if __name__ == "__main__":
    main()
