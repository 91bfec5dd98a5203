"""A `FieldModel` on other data, which may have more sites or times."""

from typing import Any, cast

import numpy as np
import pandas as pd

from pystem.data import area_columns, new_data
from pystem.data.inputs import with_sizes, without_areas
from pystem.data.panel import Panel
from pystem.data.places import Places
from pystem.families.catalogue import as_family
from pystem.fit.arguments import given_sizes
from pystem.fit.specification import Carried, Fit, Specification
from pystem.papers.field.parameters import FieldParameters
from pystem.papers.field.setup import FieldSetup
from pystem.papers.processes import STATE
from pystem.papers.statespace import StateSpaceRebuilder
from pystem.parameters.layout import MeanFactor


class FieldRebuilder(StateSpaceRebuilder[FieldParameters]):
    """A `FieldModel` on other data."""

    spec: FieldSetup

    def read_panel(self, endog: Any, exog: Any, options: dict[str, Any], **when: Any) -> Panel:
        if self.spec.sites.areas is not None and isinstance(endog, pd.DataFrame):
            endog = without_areas(endog, self.spec.panel, self.spec.sites.areas)
        return super().read_panel(endog, exog, options, **when)

    def panel_with_new_sites(self, data: Any) -> Panel:
        panel, names = self.spec.panel, self.spec.panel.coord_names
        if panel.design is not None and isinstance(data, pd.DataFrame):
            data = area_columns.with_centres(area_columns.in_model_system(data, panel), names)
            data = area_columns.with_text_geometry(data)
        described = [*area_columns.bound_names(names), area_columns.GEOMETRY]
        return new_data.with_new_sites(panel, data, described)

    def fit_on_more_sites(self, fit: Fit[FieldParameters], panel: Panel) -> Fit[FieldParameters]:
        # By default the reference is the source with most sites, which may now be another.
        reference = self.spec.sources.names[0] if self.spec.sources.column else None
        other = cast(FieldSetup, self.with_panel(panel, reference=reference))
        if self.spec.carried is None:
            return fit.moved_to(other)
        # The field at a new site is a regression on the old sites, plus what no data have seen.
        old = self.spec.panel.sites.get_indexer(panel.sites)
        new, (mean, cov, elapsed) = np.flatnonzero(old < 0), self.spec.carried
        field, weights = self.spec.unexplained(fit.parameters), np.eye(len(mean))[old]
        places = Places(panel.site_table, other.geometry.coords, other.sites.areas).take(new)
        points = field.points(places)
        weights[new], knots = points.loadings[STATE], field.place(points).knots
        cov, variance = weights @ cov @ weights.T, self.spec.variance_at(fit.parameters, -1)
        cov[np.ix_(new, new)] += variance * field.cov(np.zeros(0), knots, knots)
        other.carried = Carried(weights @ mean, cov, elapsed)
        factor = fit.mean_cov_factor
        return fit.moved_to(other, MeanFactor(factor.beta, weights @ factor.initial_mean))

    def with_panel(
        self, panel: Panel, *, relearn: bool = False, **changes: Any
    ) -> Specification[FieldParameters]:
        sizes = {name: changes.pop(name, None) for name in ("exposure", "trials")}
        family = as_family(changes.get("family", self.spec.distribution.name))
        return super().with_panel(
            with_sizes(panel, given_sizes(family, **sizes)), relearn=relearn, **changes
        )

    def with_later_times(self, panel: Panel, **future: Any) -> Specification[FieldParameters]:
        sizes = given_sizes(self.spec.distribution, **future)
        return self.with_panel(with_sizes(panel, sizes, len(self.spec.panel.times)))

    def continued(self, panel: Panel, **future: Any) -> Specification[FieldParameters]:
        return self.with_panel(panel, **given_sizes(self.spec.distribution, **future))

    def stored_options(self) -> dict[str, Any]:
        return super().stored_options() | self.spec.geometry.options

    def learned_options(self) -> dict[str, Any]:
        return {"correlation": self.spec.geometry}
