"""A `FieldModel` on its data, and its state-space form: H = I, M = α I and independent errors."""

from functools import cached_property
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.inputs import field_geometry, with_site_columns
from pystem.data.panel import Panel
from pystem.data.sources import Sources
from pystem.errors import InputError, require_memory
from pystem.families.catalogue import as_family
from pystem.fit.approximations import Laplace
from pystem.papers.field.counts import Counts
from pystem.papers.field.parameters import FieldParameters
from pystem.papers.field.sites import FieldSites, UnexplainedField
from pystem.papers.processes import WhiteNoise
from pystem.papers.spatial_step import typical_distance
from pystem.papers.starts import regression_fit
from pystem.papers.statespace import StateSpaceSpecification
from pystem.parameters.layout import Block, Kind, Layout, labelled
from pystem.parts.process import Dynamics, Process
from pystem.solvers.statespace.field_system import (
    LEAST_ERROR_SHARE,
    FieldSystem,
    SiteNoise,
    require_stepped_memory,
)
from pystem.solvers.statespace.observations import SmootherData
from pystem.solvers.statespace.system import StateSpace


class FieldSetup(StateSpaceSpecification[FieldParameters]):
    """The keywords are those of `FieldModel`, whose exposure or trials are in the panel.

    The state is the field at the sites. For counts the system is that of the linear predictor.
    """

    site_fields = ("nugget_var",)

    def __init__(
        self,
        panel: Panel,
        *,
        family: str,
        nugget: bool | None,
        correlation: Any,
        distance: str,
        start: str,
        source: Any,
        reference: Any,
        areas: Any = None,
    ) -> None:
        _check_choices(nugget, start)
        self.distribution, self.first_state = as_family(family), start
        self.panel, source = with_site_columns(panel, areas, source)
        equivalent = _equivalent_call(
            self.panel, self.distribution.name, nugget, correlation, distance
        )
        self._require_memory(f"This is the same model, with a solver for many sites:\n{equivalent}")
        self.geometry = field_geometry(self.panel, correlation, distance)
        self.sources = Sources.read(self.panel, source, reference, self.sites.is_point)
        # For counts, the solver that remembers its modes while a fit runs.
        self.search: Laplace | None = None
        options = {
            "family": self.distribution.name,
            "nugget": nugget,
            "correlation": correlation,
            "distance": distance,
            "start": start,
            "source": source,
            "reference": reference,
        }
        layout = self._lay_out(self.counts is None if nugget is None else nugget)
        super().__init__(self.panel, layout, options, [str(site) for site in panel.sites])

    def _require_memory(self, remedy: str) -> None:
        times, sites, covariates = self.panel.exog.shape
        require_memory(
            64 * sites**2 + 40 * times * sites * (1 + covariates),
            f"A FieldModel with {sites:,} sites and {times:,} times",
            remedy,
        )
        seen = (~np.isnan(self.panel.endog)).sum(axis=1)
        if seen.any() and (not self.distribution.quadratic or (seen % sites).any()):
            require_stepped_memory(times, sites, remedy)

    def _lay_out(self, nugget: bool) -> Layout[FieldParameters]:
        sources, exog_names = self.sources.names, self.panel.exog_names
        variance = regression_fit(self.on_link_scale())[2] or 1.0
        several = nugget and len(sources) > 1 and self.counts is None
        template = FieldParameters(
            beta=np.zeros(len(exog_names)),
            persistence=0.0,
            innovation_var=1.0,
            range=1.0,
            nugget_var=np.zeros(len(sources)) if several else 0.0,
            offsets=np.zeros(len(sources)),
        )
        errors = labelled("nugget_var", sources) if several else ("nugget_var",) * nugget
        offsets = labelled("offset", sources[1:])
        bounds: Kind = "correlation" if self.first_state == "stationary" else "real"
        blocks = [
            Block("beta", "real", exog_names),
            Block("offsets", "real", offsets, (np.arange(1, len(sources)),), variance**0.5),
            Block("persistence", bounds, ("persistence",)),
            Block("innovation_var", "variance", ("innovation_var",), scale=variance),
            Block("range", "positive", ("range",), scale=typical_distance(self.geometry)),
            Block("nugget_var", "variance", errors, scale=variance),
        ]
        return Layout(template, blocks)

    @cached_property
    def sites(self) -> FieldSites:
        """What the field at the sites says of it elsewhere."""
        return FieldSites(self.geometry)

    @cached_property
    def counts(self) -> Counts | None:
        """The checked counts; None for Gaussian data. A cell of size 0 is a gap."""
        panel, family = self.panel, self.distribution
        if family.quadratic:
            return None
        return Counts.read(panel, self.exog, family)

    @cached_property
    def observations(self) -> SmootherData:
        panel = self.panel
        return SmootherData(panel.endog, self.exog) if self.counts is None else self.counts.data

    @cached_property
    def exog(self) -> Array:
        return self.with_offsets(self.panel.exog, self.sources.of_site)

    def with_offsets(self, exog: Array, source: Array) -> Array:
        """Covariates, (..., m, k), and an indicator of each `source`, (m,), but the reference."""
        if len(self.sources) == 1:
            return exog
        indicators = np.eye(len(self.sources))[source, 1:]
        shape = (*exog.shape[:-1], indicators.shape[1])
        return np.concatenate([exog, np.broadcast_to(indicators, shape)], axis=-1)

    def on_link_scale(self) -> SmootherData:
        """The data and the panel's own covariates. Counts become rough linear predictors."""
        values = self.panel.endog
        if (counts := self.counts) is not None:
            rough = counts.family.crude_link(counts.data.endog, counts.size)
            values = np.where(self.observed, rough, np.nan)
        return SmootherData(values, self.panel.exog)

    def system(self, parameters: FieldParameters) -> StateSpace:
        alpha, nugget = parameters.persistence, self.sources.by_site(parameters.nugget_var)
        if self.counts is None and self.sites.coincident(nugget == 0) is not None:
            raise np.linalg.LinAlgError("two exact observations at one place")
        cov = parameters.innovation_var * self.geometry.matrix(parameters.range)
        identity, stationary = np.eye(len(cov)), self.first_state == "stationary"
        return FieldSystem(
            design=identity,
            noise=SiteNoise(nugget, LEAST_ERROR_SHARE * parameters.innovation_var),
            transition=alpha * identity,
            state_cov=cov,
            initial_mean=np.zeros(len(cov)),
            initial_cov=cov / (1 - alpha**2) if stationary else np.zeros(cov.shape),
            beta=np.append(parameters.beta, parameters.offsets[1:]),
        )

    def unexplained(self, parameters: FieldParameters) -> UnexplainedField:
        """What the field at the sites leaves open of it elsewhere."""
        values = parameters.persistence, parameters.innovation_var, self.variance_at(parameters, 0)
        transition, shock_cov, first_cov = np.reshape(values, (3, 1, 1))
        memory = Dynamics(transition, shock_cov, first_cov, np.zeros(1))
        return UnexplainedField(self.sites, parameters.range, memory)

    def processes(self, parameters: FieldParameters) -> list[Process]:
        nugget = WhiteNoise(self.sources.by_site(parameters.nugget_var))
        return [self.unexplained(parameters), nugget]

    def variance_at(self, parameters: FieldParameters, time: int) -> float:
        """The field's prior variance at a point, at this position in time. -1 is the start."""
        square = parameters.persistence**2
        if self.first_state == "stationary":
            return parameters.innovation_var / (1 - square)
        return float(
            parameters.innovation_var * (square ** np.arange(self.elapsed + time + 1)).sum()
        )


def _check_choices(nugget: Any, start: Any) -> None:
    if not (nugget is None or isinstance(nugget, bool | np.bool_)):
        raise InputError(
            f"nugget must be True, False or None; got {nugget!r}. To hold its variance at a value, "
            'use fix_params({"nugget_var": value}).'
        )
    if not isinstance(start, str) or start not in ("stationary", "zero"):
        raise InputError(f'start must be "stationary" or "zero"; got {start!r}.')


def _equivalent_call(
    panel: Panel, family: str, nugget: bool | None, correlation: Any, distance: str
) -> str:
    """The code that builds a field model as a `SpaceTimeModel`."""
    given = "" if correlation == "exponential" else f", correlation={correlation!r}"
    parts = [f'pystem.parts.Field("ar1"{given})']
    if family == "gaussian" if nugget is None else nugget:
        parts.append("pystem.parts.Nugget()" if family == "gaussian" else "pystem.parts.Site()")
    options = {"family": family} if family != "gaussian" else {}
    options |= {"distance": distance} if distance != "euclidean" else {}
    if panel.design is None:
        start = "(endog, exog, coords=coords" + "".join(f", {name}={name}" for name in panel.extras)
    else:
        start = f".from_formula({panel.design.formula!r}, data, coords={list(panel.coord_names)}"
        options = {"site": panel.site_name, "time": panel.time_name, **options}
        options |= panel.extra_columns
    rest = "".join(f", {name}={value!r}" for name, value in options.items())
    return f"pystem.SpaceTimeModel{start}{rest}, parts=[{', '.join(parts)}])"
