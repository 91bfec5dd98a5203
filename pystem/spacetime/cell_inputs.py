"""The columns on which variances depend, read at the sites and at new places."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.columns import require_columns
from pystem.data.known import Unknown
from pystem.data.requests import Grid
from pystem.parts.catalogue import Part, coded_key
from pystem.parts.process import Points
from pystem.spacetime.option import CellInput
from pystem.spacetime.points import PointReader, by_site, for_responses, new_cells
from pystem.spacetime.responses import Responses


class InputReader(PointReader):
    """A `PointReader` whose points also hold the `inputs` of the model's options."""

    def __init__(
        self,
        responses: Responses,
        parts: Mapping[str, Part],
        distance: str,
        learned: Mapping[str, Any],
        inputs: Sequence[CellInput],
    ) -> None:
        super().__init__(responses, parts, distance, learned)
        self._inputs = inputs
        if own := {key: values for each in inputs for key, values in self._read(each).items()}:
            self._network = replace(self._network, columns={**self._network.columns, **own})
            self.sites = for_responses(self._network, range(len(responses.panels)))

    def at(self, grid: Grid, source: Array, names: list[str], range_: float) -> Points:
        points = super().at(grid, source, names, range_)
        if grid.places is None:
            return points
        columns = dict(points.columns)
        for each in self._inputs:
            if set(each.parts) & set(names):
                columns |= self._read_new(each, grid)
        return replace(points, columns=columns)

    def unknown(self, response: int, kind: str) -> list[Unknown]:
        found, shape = super().unknown(response, kind), self._panel.endog.shape
        for each in self._inputs:
            cells = np.isnan(self._network.columns[coded_key(each.key, 0)]) | np.zeros(shape, bool)
            needed = each.in_signal or kind == "observation"
            if each.response == response and needed and cells.any():
                names, alone = each.coding.variables, not each.in_signal
                found.append(Unknown(names, cells, each.parts[0], only_variance=alone))
        return found

    def _read(self, given: CellInput) -> dict[str, Array]:
        """An input's columns at the sites, which each observed cell must have."""
        panel, coding = self._responses.panels[given.response], given.coding
        cells = panel if panel.varies_in_time(coding.variables) else panel.window(0, 1)
        matrix, needed = coding.matrix(cells.cell_table(coding.variables)), ~np.isnan(panel.endog)
        return {
            coded_key(given.key, j): self._complete(matrix[:, j], what, needed)
            for j, what in enumerate(coding.names)
        }

    def _read_new(self, given: CellInput, grid: Grid) -> dict[str, Array]:
        """An input's columns at a grid's new places."""
        panel, coding = self._responses.panels[given.response], given.coding
        cells, count = new_cells(grid, coding.variables, panel), len(grid.new_places()[0])
        table = panel.new_columns(*cells, coding.variables)
        if not given.optional:
            require_columns(table, coding.variables, f"the model's {given.key}")
        matrix = coding.matrix(table) if given.optional else panel.new_matrix(coding, *cells)
        columns = enumerate(matrix.T)
        return {coded_key(given.key, j): by_site(own.reshape(-1, count)) for j, own in columns}
