"""`--neighbors`: the file of a graph, and the parts that go with it by default."""

from pathlib import Path
from typing import Any

import pystem


def read_neighbors(path: Path | None) -> Any:
    """The graph in a GIS file of polygons, or in a table of pairs or a square one."""
    if path is None:
        return None
    import pandas as pd

    from pystem.io.files.formats import naming_file, open_table
    from pystem.io.files.layout import FileLayout
    from pystem.io.regions import is_polygons
    from pystem.parts.neighbors import Neighbors

    if is_polygons(str(path)):
        return Neighbors.read(path)
    with naming_file(path):
        table = open_table(path, FileLayout(header_line=1)).cells.replace("", None)
        if table.shape[1] > 2:  # The names stay text, in which "01" is not "1".
            flags = table.iloc[:, -len(table) :].apply(pd.to_numeric, errors="coerce")
            table = pd.concat([table.iloc[:, : -len(table)], flags], axis=1)
        return Neighbors.read(table.reset_index(drop=True))


def graph_parts(neighbors: Any, times: int, families: dict[str, str]) -> list[Any]:
    """The parts for districts at so many `times`. `families` has that of each response."""
    parts = pystem.parts
    moving = [parts.Graph(neighbors, "ar1"), parts.Common("ar1")] if times > 1 else []
    gaussian = [name for name, family in families.items() if family == "gaussian"]
    some = None if len(gaussian) == len(families) else gaussian
    return [*moving, parts.Graph(neighbors), *([parts.Nugget(responses=some)] if gaussian else [])]
