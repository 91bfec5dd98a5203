"""The polygons on which a table of results for named sites is drawn."""

from typing import Any

import pandas as pd

from pystem.data.area_columns import GEOMETRY
from pystem.data.columns import match_labels
from pystem.errors import require_extra
from pystem.fit.specification import Specification
from pystem.parts.graph import Graph


def with_polygons(table: Any, spec: Specification[Any]) -> Any:
    """The table as a GeoDataFrame, if each row names a site that has a polygon; else as it is.

    The polygons are the sites' own areas, or those from which a `Graph` was made. They take the
    place of the coordinates.
    """
    panel = spec.panel
    if not isinstance(table, pd.DataFrame) or panel.site_name not in table or GEOMETRY in table:
        return table
    sources = [(panel.sites, panel.site_table.get(GEOMETRY), panel.crs)]
    for part in spec.options.get("parts", {}).values():
        if isinstance(part, Graph) and (graph := part.neighbors).polygons is not None:
            names = graph.nodes_of(panel.sites, panel.site_name).labels
            sources.append((names, graph.polygons[GEOMETRY], graph.polygons["crs"].iloc[0] or None))
    for names, text, crs in sources:
        rows = match_labels(table[panel.site_name], names)
        if text is None or (rows < 0).any():
            continue
        if text.astype(str).str.contains("POLYGON", na=False).to_numpy(bool)[rows].all():
            geopandas = require_extra("geopandas", "geo")
            shapes = geopandas.GeoSeries.from_wkt(text.to_numpy(), crs=crs).array.take(rows)
            plain = table.drop(columns=list(panel.coord_names), errors="ignore")
            layer = geopandas.GeoDataFrame(plain, geometry=shapes)
            layer.attrs = {**table.attrs, "crs": panel.crs or crs}
            return layer
    return table
