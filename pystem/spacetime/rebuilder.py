"""A `SpaceTimeModel` on other data, which its other responses and its history must follow."""

import copy
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pystem._arrays import Array
from pystem.data import new_data
from pystem.data.censoring import censored_like
from pystem.data.columns import as_pandas, match_columns
from pystem.data.inputs import with_sizes
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.families.base import Family
from pystem.fit.rebuilder import Rebuilder
from pystem.fit.specification import Fit, Specification
from pystem.spacetime.observing import CELL_OPTIONS, cell_options
from pystem.spacetime.setup import SpaceTimeParameters, SpaceTimeSetup

_Fit: TypeAlias = Fit[SpaceTimeParameters]
_Model: TypeAlias = Specification[SpaceTimeParameters]
_SAMPLED_SITES = 75


class SpaceTimeRebuilder(Rebuilder[SpaceTimeParameters]):
    """The `Rebuilder` of a `SpaceTimeModel`."""

    spec: SpaceTimeSetup

    def learned_options(self) -> dict[str, Any]:
        learned = self.spec.assembly.learned | {"choice": self.spec.assembly.choice}
        return {"learned": learned, "history": self.spec.history, **self._several}

    def with_panel(self, panel: Panel, *, relearn: bool = False, **changes: Any) -> _Model:
        spec = self.spec
        if spec.history is not None and (first := panel.times.labels(0)) != spec.panel.times.labels(
            0
        ):
            # In continuous time, a blank row may come between the history and the panel.
            follows = panel.times.continuous and first > spec.history.times.index[-1]
            changes.setdefault("history", spec.history if follows else None)
        if relearn:  # A term may call the user's functions, and learns nothing of the response.
            kept = {name: spec.assembly.learned[name] for name in ("terms", "without_offset")}
            kept |= spec.assembly.dispersion.contexts
            changes = {"learned": kept, **self._several, **changes}
        panel = self._with_cells(panel, {name: changes.pop(name, None) for name in CELL_OPTIONS})
        other = super().with_panel(panel, relearn=relearn, **changes)
        other.given_options = other.options
        return other

    def with_endog(self, endog: Array) -> _Model:
        spec = self.spec
        panels = list(map(censored_like, spec.panels, np.hsplit(endog, len(spec.panels))))
        return self.with_panel(panels[self._own], responses=spec.as_responses(panels))

    def truncated_at(self, stop: int) -> _Model:
        if len(panels := self._whole_panels) == 1:
            return self.spec
        later = np.arange(len(panels[0].times))[:, None] >= self.spec.hidden + stop
        earlier = [panel.with_endog(np.where(later, np.nan, panel.endog)) for panel in panels]
        other = copy.copy(self.spec)
        other.responses = other.as_responses(earlier)
        return other

    def with_later_times(self, panel: Panel, **future: Any) -> _Model:
        responses, times = future.pop("responses", self.spec.responses), len(self.spec.panel.times)
        if (exog := future.pop("exog_of_all", None)) is not None:
            steps = len(panel.times) - times
            longer = [new_data.with_future(each, steps, exog) for each in self._whole_panels]
            responses = self.spec.as_responses(longer)
        return self.with_panel(self._with_cells(panel, future, times), responses=responses)

    def read_panel(self, endog: Any, exog: Any, options: dict[str, Any], **when: Any) -> Panel:
        if not when["follows"]:
            options["history"] = None
        if not self.spec.responses:
            return super().read_panel(endog, exog, options, **when)
        table = self._with_all_responses(endog)
        new = whole = [new_data.like(panel, table, exog, **when) for panel in self.spec.panels]
        if when["follows"]:
            pairs = zip(self._whole_panels, new, strict=True)
            whole = [old.concat(later, overlap=when.get("overlap", False)) for old, later in pairs]
        options["responses"] = self.spec.as_responses(whole)
        return new[self._own]

    def fit_on_more_sites(self, fit: _Fit, panel: Panel) -> _Fit:
        spec, learned = self.spec, dict(self.spec.assembly.learned)
        added = panel.site_table[~panel.sites.isin(spec.panel.sites)]
        history = None if spec.history is None else spec.history.with_sites(added)
        loadings = learned["loadings"].items()
        learned.setdefault("squares", {key: (old.matrix**2).mean(axis=0) for key, old in loadings})
        learned["loadings"] = {key: old.widened(spec.panel, panel) for key, old in loadings}
        return fit.moved_to(self.with_panel(panel, history=history, learned=learned))

    def fit_on_later_times(self, fit: _Fit, panel: Panel, **future: Any) -> _Fit:
        responses = future.pop("responses", self.spec.responses)
        panel, history = self._with_cells(panel, future), self._whole_panels[self._own]
        return fit.moved_to(self.with_panel(panel, history=history, responses=responses))

    def fit_on_fewer_sites(self, fit: _Fit) -> _Fit:
        spec, coords = self.spec, self.spec.panel.coords
        tied = spec.hidden or spec.assembly.reader.loadings
        if spec.assembly.gaussian_solver.exact or tied or coords is None:
            return fit
        # Sites from all over, each with its nearest, so that short distances are there too.
        some = np.random.default_rng(0).permutation(len(coords))[:_SAMPLED_SITES]
        sites = np.unique(KDTree(coords).query(coords[some], 2)[1])
        panels = [panel.at_sites(sites) for panel in spec.panels]
        responses = spec.as_responses(panels)
        return fit.moved_to(
            self.with_panel(panels[self._own], solver="kalman", responses=responses)
        )

    @property
    def _own(self) -> int:
        """The position of the model's `panel` among its `panels`."""
        return self.spec.own

    @property
    def _family(self) -> Family:
        return self.spec.assembly.families.families[self._own]

    @property
    def _whole_panels(self) -> tuple[Panel, ...]:
        """Each response's panel, history included."""
        return self.spec.assembly.responses.panels

    @property
    def _several(self) -> dict[str, Any]:
        """The keywords that only a model of several responses has."""
        spec = self.spec
        return {"responses": spec.responses, "viewed": spec.viewed} if spec.responses else {}

    def _with_cells(self, panel: Panel, given: dict[str, Any], first: int = 0) -> Panel:
        """The panel with the `given` exposure, trials or flags, from the time at `first` on."""
        return with_sizes(panel, cell_options(self._family, **given), first)

    def _with_all_responses(self, data: Any) -> Any:
        """A long table of new data, with gaps for the responses that it lacks."""
        names = [name for p in self.spec.panels if p.design for name in p.design.response_variables]
        table = as_pandas(data)
        if not isinstance(table, pd.DataFrame):
            return table
        table = match_columns(table, names)
        if not table.columns.isin(names).any():
            raise InputError(f"The new data must be a long table with any of the columns {names}.")
        return table.assign(**{name: np.nan for name in names if name not in table})
