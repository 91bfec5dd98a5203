"""A `DSTM` on its data: its options, read into a state-space form and its processes."""

from typing import Any

import numpy as np
import pandas as pd

from pystem._arrays import as_count
from pystem.data.inputs import distance_of
from pystem.data.loadings import Loadings
from pystem.data.panel import Panel
from pystem.papers.dstm import by_time
from pystem.papers.dstm.cells import plain_cells
from pystem.papers.dstm.form import DSTMForm, DSTMParameters
from pystem.papers.statespace import (
    StateSpaceSpecification,
)
from pystem.parts.process import Process
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.system import StateSpace


class DSTMSetup(StateSpaceSpecification[DSTMParameters]):
    """The keywords are those of `DSTM`. Its `form` holds the matrices."""

    def __init__(
        self,
        panel: Panel,
        *,
        design: Any,
        basis: Any,
        transition: Any,
        state_cov: Any,
        obs_cov: Any,
        fine_var: Any,
        offset: Any,
        instruments: Any,
        cells: Any,
        lag: int,
        initial_mean: Any,
        initial_cov: Any,
        distance: str,
    ) -> None:
        if cells is None and isinstance(design, pd.DataFrame):
            cells = list(design.columns)
        given = {
            "design": design,
            "transition": transition,
            "state_cov": state_cov,
            "obs_cov": obs_cov,
            "fine_var": fine_var,
            "offset": offset,
            "basis": basis,
            "instruments": instruments,
            "cells": plain_cells(cells, panel.coord_names, panel.crs),
            "lag": as_count(lag, "lag"),
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
            "distance": distance,
        }
        options = by_time.read_known(given, panel)
        distance = distance_of(panel, distance, check=not isinstance(basis, Loadings))
        self.form = DSTMForm(panel, options, distance)
        if fine_var is None:
            # Decided once, so that the model has the same parameters on any other data.
            options["fine_var"] = "scalar" if self.form.fine.block.names else np.zeros(())
        super().__init__(panel, self.form.layout, options, self.form.state_names)
        own_cells = self.form.cells_are_sites
        self.site_fields = ("obs_cov",) * (self.form.errors.structure != "scalar")
        self.site_fields += ("fine_var",) * own_cells
        if own_cells and self.form.basis_is_identity:
            self.site_fields += ("transition", "state_cov", "initial_mean")

    def system(self, parameters: DSTMParameters) -> StateSpace:
        return self.form.system(parameters)

    def processes(self, parameters: DSTMParameters) -> list[Process]:
        form, gains = self.form, self.form.readings.site_gains(parameters.gains)
        fine = [form.fine.process(parameters.fine_var, gains)] if form.fine.in_errors else []
        return [*fine, form.errors.process(parameters.obs_cov)]

    def data_at(self, parameters: DSTMParameters) -> SmootherData:
        return self.form.observations(parameters, self.observations)
