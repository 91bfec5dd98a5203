"""A latent spatial field with its own dynamics, seen as concentrations or as counts."""

from collections.abc import Sequence
from typing import Any, Self

from pystem._arrays import Seed
from pystem.algorithms.priors import FieldPrior
from pystem.assess.diagnostics import lasting_differences
from pystem.data.from_table import row_options
from pystem.data.inputs import panel_of_arrays, panel_of_table
from pystem.families.catalogue import as_family
from pystem.fit.arguments import given_sizes
from pystem.models.mcmc import FieldSamples, sample_posterior
from pystem.models.statespace import StateSpaceModel, StateSpaceResults
from pystem.papers.field import FieldParameters, FieldSpecification


class FieldResults(StateSpaceResults[FieldParameters]):
    """A `FieldModel` at its estimates, or at given parameters.

    The state is the field u at the model's sites, without the regression.
    """

    def _findings(self) -> list[str]:
        return lasting_differences(self._fit)


class FieldModel(StateSpaceModel[FieldParameters]):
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
    _spec: FieldSpecification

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
        sizes = given_sizes(as_family(family), exposure=exposure, trials=trials)
        spec = FieldSpecification(
            panel_of_arrays(endog, exog, coords, sizes),
            family=family,
            nugget=nugget,
            correlation=correlation,
            distance=distance,
            start=start,
            source=source,
            reference=reference,
            areas=areas,
        )
        super().__init__(spec)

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
        layout = {"site": site, "time": time, "time_step": time_step} | row_options(data, options)
        panel = panel_of_table(formula, data, coords, sizes, **layout)
        return cls._from_panel(panel, options)

    @property
    def family(self) -> str:
        """The name of the observations' distribution."""
        return self._spec.distribution.name

    @property
    def sources(self) -> list[Any]:
        """The sources in the order of `offsets` and `nugget_var`, with the reference first."""
        return list(self._spec.sources.names)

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
        spec = self._spec
        model = spec.panel, spec.distribution, spec.geometry, spec.sources
        names: list[str] = self.param_names
        return sample_posterior(
            *model, names, self._fixed, draws, chains, warmup, prior, field_every, rng, progress
        )
