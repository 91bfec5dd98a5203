"""A latent spatial field with its own dynamics, seen as concentrations or as counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np

from pystem._arrays import Array, Seed
from pystem.algorithms.priors import FieldPrior
from pystem.data.inputs import (
    field_geometry,
    panel_of_arrays,
    panel_of_table,
    with_site_columns,
    with_sizes,
)
from pystem.data.panel import Panel
from pystem.data.places import Places
from pystem.data.sources import Sources
from pystem.errors import InputError, NotApplicableError, require_memory
from pystem.families.catalogue import as_family
from pystem.fit.field_laplace import Counts, LaplacePosterior, beta_root, laplace
from pystem.fit.spatial_step import typical_distance
from pystem.fit.starts import regression_fit
from pystem.models.core.model import PanelModel
from pystem.models.field import estimation as field_estimation
from pystem.models.field import inputs as field_inputs
from pystem.models.field import words
from pystem.models.field.parameters import FieldParameters
from pystem.models.field.results import FieldResults
from pystem.models.mcmc import FieldSamples, sample_posterior
from pystem.parameters.layout import Block, Kind, Layout, labelled
from pystem.parameters.means import FreeMeans, MeanRoot
from pystem.solvers.statespace.field_system import LEAST_ERROR_SHARE, SiteNoise, field_system
from pystem.solvers.statespace.kriging import Targets
from pystem.solvers.statespace.observations import Observations
from pystem.solvers.statespace.posterior import Posterior
from pystem.solvers.statespace.system import StateSpace
from pystem.specifications.arguments import given_sizes
from pystem.specifications.field_sites import FieldSites


class FieldModel(PanelModel[FieldParameters]):
    """Regression plus a spatial field that persists in time, seen with noise or as counts.

    ::

        x_t = X_t β + u_t      u_t = α u_{t-1} + η_t,  η_t ~ N(0, innovation_var ρ(h / range))

        gaussian    y_it = x_it + e_it                              e_it ~ N(0, nugget_var)
        poisson     y_it ~ Poisson(exposure_it exp(x_it + e_it))
        binomial    y_it ~ Binomial(trials_it, expit(x_it + e_it))

    The Gaussian likelihood is exact. For counts it is the Laplace approximation.

    Parameters
    ----------
    endog : (T, n)
        One row per time and one column per site; NaN is missing. For a long table, use
        `from_formula`.
    exog : (T, n, k), optional
        Covariates. As in statsmodels, no intercept is added.
    coords : (n, d)
        For a site that is an area, its centre.
    family : {"gaussian", "poisson", "binomial"}
    exposure, trials : number, (n,) or (T, n), optional
        For Poisson and for binomial data; 1 by default. With a formula, a column's name.
    nugget : bool, optional
        Whether there is an independent term e. By default only Gaussian data have one; for counts
        it takes up overdispersion.
    correlation : str, Matern or callable
        ρ: "exponential", "gaussian", "spherical", ``pystem.Matern(smoothness)``, or a function of
        the distance over the range.
    distance : {"euclidean", "great_circle"}
        Great circles take longitude and latitude, and give kilometres.
    start : {"stationary", "zero"}
        The distribution of u_0, one step before the first observation. With "zero" it is 0, and
        α may reach or pass 1.
    areas : (n, 2 d) or n polygons, optional
        Sites that observe the field's average over an area: rows of each coordinate's minimum and
        then each one's maximum, with NaN for a point; or shapely polygons, with None for a point.
        A table has them as the columns ``<coordinate>_min`` and ``<coordinate>_max``, or as its
        geometry.
    source : (n,), optional
        The instrument behind each site; with a formula, a column's name. Each source has its own
        offset and, for Gaussian data, its own `nugget_var`.
    reference : optional
        The source without an offset, whose scale predictions have. By default the one with the
        most points.

    References
    ----------
    Evangelou and Maroulas, "Sequential empirical Bayes method for filtering dynamic spatiotemporal
    processes", equation 1.
    """

    _results_class = FieldResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        coords: Any = None,
        family: str = "gaussian",
        exposure: Any = None,
        trials: Any = None,
        nugget: bool | None = None,
        correlation: Any = "exponential",
        distance: str = "euclidean",
        start: str = "stationary",
        areas: Any = None,
        source: Any = None,
        reference: Any = None,
    ) -> None:
        _check_choices(nugget, start)
        self._family, self._start = as_family(family), start
        sizes = given_sizes(self._family, exposure=exposure, trials=trials)
        panel = panel_of_arrays(endog, exog, coords, sizes)
        self._panel, source = with_site_columns(panel, areas, source)
        self._geometry = field_geometry(self._panel, correlation, distance)
        self._sources = Sources.read(self._panel, source, reference, self._sites.is_point)
        times, sites, slopes = panel.exog.shape
        require_memory(
            24 * sites**2 + 40 * times * sites * (1 + slopes),
            f"A FieldModel with {sites:,} sites and {times:,} times",
            "Use fewer sites, or pystem.DSTM with a basis, which needs no n x n matrix.",
        )
        # Set by `extend`: how many times the field has run before these data.
        self._elapsed = 0
        self._latest_mode: Array | None = None
        options = {
            "family": self.family,
            "nugget": nugget,
            "correlation": correlation,
            "distance": distance,
            "start": start,
            "source": source,
            "reference": reference,
        }
        layout = self._lay_out(self._counts is None if nugget is None else nugget)
        super().__init__(self._panel, layout, [str(site) for site in panel.sites], options)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        site: str | None,
        time: str,
        coords: Sequence[str] | None = None,
        time_step: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from a long table, as `StemModel.from_formula` does.

        `exposure`, `trials` and `source` name columns. Rows with the columns ``<coordinate>_min``
        and ``<coordinate>_max``, or with a polygon as their geometry, are averages over that area,
        and need no coordinates of their own.
        """
        sizes = given_sizes(
            as_family(options.get("family", "gaussian")),
            **{name: options.pop(name, None) for name in ("exposure", "trials")},
        )
        panel = panel_of_table(
            formula, data, coords, sizes, site=site, time=time, time_step=time_step
        )
        return cls._from_panel(panel, options)

    clone = field_inputs.taking_areas(PanelModel.clone)

    @property
    def family(self) -> str:
        """The name of the observations' distribution."""
        return self._family.name

    @property
    def sources(self) -> list[Any]:
        """The sources in the order of `offsets` and `nugget_var`, with the reference first."""
        return list(self._sources.names)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        warmup: int = 300,
        prior: FieldPrior | None = None,
        field_every: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> FieldSamples:
        """Draw the parameters and the field from their posterior, which is exact for counts too.

        The field starts from u_0 = 0, whatever the model's `start`. Within `fix_params`, the range
        and the nugget may be held.

        Parameters
        ----------
        draws, chains, warmup : int
            Each chain makes `warmup` iterations that tune it and are dropped, and then `draws`.
        prior : FieldPrior, optional
        field_every : int, optional
            Keep the field at every so many draws. By default, as often as fits in 64 MB.
        rng : int or Generator, optional
        progress : bool, optional
            Whether to show a bar. By default it appears after two seconds.
        """
        model = self._panel, self._family, self._geometry, self._sources
        names: list[str] = self.param_names
        return sample_posterior(
            *model, names, self._fixed(), draws, chains, warmup, prior, field_every, rng, progress
        )

    def _lay_out(self, nugget: bool) -> Layout[FieldParameters]:
        sources, exog_names = self._sources.names, self._panel.exog_names
        variance = regression_fit(self._on_link_scale())[2] or 1.0
        several = nugget and len(sources) > 1 and self._counts is None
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
        bounds: Kind = "correlation" if self._start == "stationary" else "real"
        blocks = [
            Block("beta", "real", exog_names),
            Block("offsets", "real", offsets, (np.arange(1, len(sources)),), variance**0.5),
            Block("persistence", bounds, ("persistence",)),
            Block("innovation_var", "variance", ("innovation_var",), scale=variance),
            Block("range", "positive", ("range",), scale=typical_distance(self._geometry)),
            Block("nugget_var", "variance", errors, scale=variance),
        ]
        return Layout(template, blocks)

    # The data

    @cached_property
    def _sites(self) -> FieldSites:
        return FieldSites(self._geometry)

    @cached_property
    def _counts(self) -> Counts | None:
        if self._family.quadratic:
            return None
        return Counts(self._family, *field_inputs.count_observations(self._panel, self._family))

    @cached_property
    def _observations(self) -> Observations:
        panel = self._panel
        return Observations(panel.endog, panel.exog) if self._counts is None else self._counts.data

    def _on_link_scale(self) -> Observations:
        if self._counts is None:
            return self._observations
        observed = self._observations.gaps.observed
        return Observations(np.where(observed, self._counts.guess(), np.nan), self._panel.exog)

    def _on(self, panel: Panel, *, relearn: bool = False, **changes: Any) -> Self:
        sizes = {name: changes.pop(name, None) for name in ("exposure", "trials")}
        panel = with_sizes(panel, given_sizes(self._family, **sizes))
        model = super()._on(panel, relearn=relearn, **changes)
        model._elapsed = self._elapsed
        return model

    def _lengthened(self, panel: Panel, **future: Any) -> Self:
        sizes = given_sizes(self._family, **future)
        return self._on(with_sizes(panel, sizes, self.nobs))

    def _continued(self, panel: Panel, **future: Any) -> Self:
        model = self._on(panel, **given_sizes(self._family, **future))
        model._elapsed = self._steps_before + self.nobs
        return model

    def _learned_options(self) -> dict[str, Any]:
        return {"correlation": self._geometry}

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"_latest_mode": None}
        return {name: value for name, value in state.items() if name not in ("_sites", "_counts")}

    # The likelihood

    @property
    def _stationary(self) -> bool:
        """Whether the field's first distribution follows from the parameters."""
        return self._start == "stationary" and self._carried_state is None

    def _system(self, parameters: FieldParameters) -> StateSpace:
        """For counts, the system of the linear predictor."""
        nugget = self._nugget(parameters)
        if self._counts is None and self._sites.coincident(nugget == 0) is not None:
            raise np.linalg.LinAlgError("two exact observations at one place")
        return field_system(
            parameters.persistence,
            parameters.innovation_var * self._geometry.matrix(parameters.range),
            SiteNoise(nugget, LEAST_ERROR_SHARE * parameters.innovation_var),
            parameters.beta,
            parameters.offsets[self._sources.of_site],
            self._start == "stationary",
        )

    def _condition(self, parameters: FieldParameters, free: FreeMeans | None = None) -> Posterior:
        if self._counts is None:
            return super()._condition(parameters, free)
        if free is None:
            return laplace(self._state_space(parameters), self._counts)
        posterior = laplace(self._state_space(parameters), self._counts, free, self._latest_mode)
        self._latest_mode = posterior.mode
        return posterior

    def _fit(self, *args: Any, **kwargs: Any) -> FieldResults:
        self._latest_mode = None
        results = super()._fit(*args, **kwargs)
        assert isinstance(results, FieldResults)
        results._warn_if_misled()
        return results

    def _start_parameters(self) -> FieldParameters:
        return field_estimation.start(self)

    def _m_step(
        self,
        parameters: FieldParameters,
        posterior: Posterior,
        free: dict[str, Array],
        profile: bool,
    ) -> FieldParameters:
        return field_estimation.m_step(self, parameters, posterior, free, profile)

    def _gradients(self, parameters: FieldParameters, posterior: Posterior) -> Mapping[str, Any]:
        return field_estimation.gradients(self, parameters, posterior)

    def _profiled_root(self, posterior: Posterior) -> MeanRoot:
        if self._counts is None:
            return posterior.mean_root
        assert isinstance(posterior, LaplacePosterior)
        return replace(posterior.mean_root, beta=beta_root(posterior, self._counts))

    def _dense(self, params: Array) -> Any:
        return super()._dense(params) if self._counts is None else self._refuse_dense()

    def _refuse_dense(self) -> NoReturn:
        raise NotApplicableError(
            f"statsmodels' dense filter is for Gaussian data, and these are {self.family} counts. "
            "The summary, kriging, forecasts, residuals and smoothed states do not need it."
        )

    # Prediction

    def _nugget(self, parameters: FieldParameters) -> Array:
        return np.broadcast_to(parameters.nugget_var, len(self._sources))[self._sources.of_site]

    def _count_family(self, parameters: FieldParameters) -> tuple[Any, float]:
        return (None, 0.0) if self._counts is None else (self._family, float(parameters.nugget_var))

    def _observe(self, draws: Array, rows: slice, rng: np.random.Generator) -> Array:
        if self._counts is None:
            return draws
        size = self._panel.extras.get(self._family.size_name)
        return self._family.draw(draws, 1.0 if size is None else size[rows, :, None], rng)

    @property
    def _steps_before(self) -> int:
        return 0 if self._carried_state is None else self._elapsed

    def _variance_at(self, parameters: FieldParameters, times: Array) -> Array:
        """The field's prior variance at a point, at each of the time positions."""
        square, steps = parameters.persistence**2, self._steps_before + times + 1
        if self._start == "stationary":
            return np.full(len(times), parameters.innovation_var / (1 - square))
        sums = np.cumsum(square ** np.arange(steps.max()))
        return np.asarray(parameters.innovation_var * sums[steps - 1])

    def _place_targets(self, parameters: FieldParameters, places: Places, times: Array) -> Targets:
        # Space and time separate, so what the sites leave of the field is independent of them.
        weights, unexplained = self._sites.regress(places, parameters.range)
        return Targets(
            design=weights,
            variance=np.outer(self._variance_at(parameters, times), unexplained),
            offset_sites=self._sources.examples[np.zeros(len(places), int)],
        )

    def _measured(self, parameters: FieldParameters, places: Places, targets: Targets) -> Targets:
        source = self._sources.of_rows(places.table)
        sites = self._sources.examples[source]
        variance = targets.variance + self._nugget(parameters)[sites]
        return replace(
            targets, variance=variance, offset=parameters.offsets[source], offset_sites=sites
        )

    def _place_covariance(self, parameters: FieldParameters, places: Places) -> Array:
        share = 1 - parameters.persistence**2
        variance = parameters.innovation_var / (share if share > 0 else 1.0)
        return variance * self._sites.unexplained_cov(places, parameters.range)

    def _place_persistence(self, parameters: FieldParameters) -> float:
        return parameters.persistence

    _description = words.description
    _explain_singularity = words.explain_singularity


def _check_choices(nugget: Any, start: Any) -> None:
    if not (nugget is None or isinstance(nugget, bool | np.bool_)):
        raise InputError(
            f"nugget must be True, False or None; got {nugget!r}. To hold its variance at a value, "
            'use fix_params({"nugget_var": value}).'
        )
    if not isinstance(start, str) or start not in ("stationary", "zero"):
        raise InputError(f'start must be "stationary" or "zero"; got {start!r}.')
