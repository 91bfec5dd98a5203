"""The model of Dewar and Kadirkamanathan: each hidden series follows its neighbours' past."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.inputs import as_panel
from pystem.data.masks import warn_of_site_order
from pystem.models.statespace import StateSpaceModel, StateSpaceResults
from pystem.papers.latent import spectral_radius
from pystem.papers.neighborhood import (
    NeighborhoodParameters,
    NeighborhoodSpecification,
    companion,
)
from pystem.papers.neighborhood_search import search
from pystem.plotting.neighborhoods import plot_links

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class NeighborhoodResults(StateSpaceResults[NeighborhoodParameters]):
    """A `NeighborhoodModel` at its estimates, or at given parameters."""

    @property
    def spectral_radius(self) -> float:
        """The largest modulus among the eigenvalues of the companion matrix."""
        return spectral_radius(companion(self.parameters.transition))

    def is_stable(self) -> bool:
        """Whether shocks die away, which they do if `spectral_radius` is below 1."""
        return self.spectral_radius < 1

    def links(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per coefficient, indexed by the parameter's name.

        The columns are `target`, `source`, `lag`, `estimate`, `se`, `pvalue`, and `ci_lower` and
        `ci_upper`, which cover 1 - `alpha`.
        """
        at, sites = self._fit.spec.layout.positions("transition"), self.model.sites
        columns, rows = np.nonzero(self.model.mask.T)
        limits = np.asarray(self.conf_int(alpha))[at]
        table = {
            "target": sites[rows],
            "source": sites[columns % len(sites)],
            "lag": columns // len(sites) + 1,
            "estimate": self._fit.params[at],
            "se": np.asarray(self.bse)[at],
            "pvalue": np.asarray(self.pvalues)[at],
            "ci_lower": limits[:, 0],
            "ci_upper": limits[:, 1],
        }
        return pd.DataFrame(table, index=[self.model.param_names[i] for i in at])

    def plot_neighborhoods(self, kind: str | None = None, *, ax: Any = None) -> "Figure":
        """Draw the links, coloured by their coefficients.

        Parameters
        ----------
        kind : {"graph", "matrix"}, optional
            A graph has an arrow from each source to its target: through space and time for sites
            on a line, and otherwise on a map for each lag. A matrix has a cell for each link. The
            default is a graph if there are coordinates.
        ax : optional
            Matplotlib axes: one for each lag, or a single one for a graph of sites on a line.
        """
        model, panel = self.model, self._fit.panel
        return plot_links(
            np.where(model.mask, self.parameters.transition, np.nan),
            panel.sites,
            panel.coords,
            panel.coord_names,
            distance=self._fit.spec.distance,
            kind=kind,
            ax=ax,
        )


@dataclass(frozen=True, eq=False)
class NeighborhoodSearch:
    """The outcome of `NeighborhoodModel.search`.

    Attributes
    ----------
    results : NeighborhoodResults
        The fit with the chosen mask. Its standard errors take that mask as given.
    mask : bool (n, n * lags)
    history : DataFrame
        One row per mask that was fitted: `links` (their number), `llf`, `bic`, `accepted`, and the
        links `added` and `removed` with respect to the best mask until then.
    """

    results: NeighborhoodResults
    mask: Array
    history: pd.DataFrame = field(repr=False)


class NeighborhoodModel(StateSpaceModel[NeighborhoodParameters]):
    """A vector autoregression of the hidden field, zero outside a mask and observed with noise.

    ::

        z_t = X_t β + x_t + v_t                         v_t ~ N(0, Σ_v)
        x_t = A_1 x_{t-1} + ... + A_L x_{t-L} + w_t     w_t ~ N(0, Σ_w)

    The state is (x_t, ..., x_{t-L+1}), and `transition` is [A_1 ... A_L].

    Parameters
    ----------
    endog : (T, n)
        One row per time and one column per site; NaN is missing. For a long table, use
        `from_formula`.
    exog : (T, n, k), optional
        Covariates. As in statsmodels, no intercept is added.
    mask : bool (n, n * lags), or Neighborhood
        Entry (i, j + n (lag - 1)) says whether site j, `lag` steps earlier, may affect site i.
        The sites are in the order of `sites`; a DataFrame is aligned by name.
    coords : (n, d), optional
        For a `Neighborhood`, and for the plot.
    distance : {"euclidean", "great_circle"}
    state_cov, obs_cov : {"scalar", "diagonal", "full"}, or values
        The structure of Σ_w and Σ_v to be estimated, or values to be held fixed: a variance,
        (n,) variances or an (n, n) matrix. A Series or DataFrame is aligned by name.
    initial_mean, initial_cov : optional
        The distribution of the state, of length n * lags, before the first observation. Neither
        is estimated. By default it has mean 0 and each site's variance about the regression.

    References
    ----------
    Dewar and Kadirkamanathan, "A canonical space-time state space model: state and parameter
    estimation".
    """

    _results_class = NeighborhoodResults
    _spec: NeighborhoodSpecification

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        mask: Any,
        coords: Any = None,
        distance: str = "euclidean",
        state_cov: Any = "diagonal",
        obs_cov: Any = "scalar",
        initial_mean: Any = None,
        initial_cov: Any = None,
    ) -> None:
        spec = NeighborhoodSpecification(
            as_panel(endog, exog, coords),
            mask=mask,
            distance=distance,
            state_cov=state_cov,
            obs_cov=obs_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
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

        The sites are sorted by name. A `mask` given as a plain array must follow that order.
        """
        model = super().from_formula(
            formula, data, site=site, time=time, coords=coords, time_step=time_step, **options
        )
        if isinstance(data, pd.DataFrame) and site in data:
            warn_of_site_order(options["mask"], model.mask, model.sites, data[site])
        return model

    @property
    def sites(self) -> pd.Index:
        """The sites, in the order of the mask's rows."""
        return self._spec.panel.sites

    @property
    def mask(self) -> Array:
        """The links, as flags (n, n * lags)."""
        return self._spec.mask.copy()

    @property
    def lags(self) -> int:
        """The order of the autoregression."""
        return int(self._spec.lags)

    @property
    def delta(self) -> Array:
        """The paper's mapping Δ, (n * n * lags, links): vec(transition) = Δ φ.

        vec stacks columns, and φ is the transition's part of `params`.
        """
        positions = np.flatnonzero(self._spec.mask.T)
        mapping = np.zeros((self._spec.mask.size, len(positions)), int)
        mapping[positions, np.arange(len(positions))] = 1
        return mapping

    def search(
        self,
        *,
        start: Any = None,
        keep: Any = None,
        penalty: float | None = None,
        progress: bool | None = None,
    ) -> NeighborhoodSearch:
        """Choose among the links of this model's mask, by adding, removing and swapping them.

        The search ends at a local minimum of BIC. Parameters under `fix_params` stay fixed.

        Parameters
        ----------
        start : mask, optional
            The first links. By default each site starts from its own past.
        keep : mask, optional
            Links that must stay.
        penalty : float, optional
            The price of a link, in units of -2 log-likelihood. By default it is BIC's, the
            logarithm of the number of observed cells; 2 gives AIC. The history's `bic` is on this
            scale.
        progress : bool, optional
            Whether to show a progress bar. By default it appears after two seconds.
        """
        best, history = search(self._spec, self._fixed, start, keep, penalty, progress)
        chosen = self.__replace__(spec=best.spec)
        with chosen.fix_params(best.fixed):
            return NeighborhoodSearch(
                chosen.fit(best.params, progress=progress), chosen.mask, history
            )

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "em",
        maxiter: int = 500,
        tol: float = 1e-6,
        eigenvalue_tol: float | None = None,
        progress: bool | None = None,
        disp: Any = None,
        cov_type: str | None = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        callback: Callable[[Array], Any] | None = None,
        return_params: bool = False,
        **optimizer: Any,
    ) -> Any:
        """Find the maximum-likelihood estimates. The other arguments are those of `StemModel.fit`.

        Parameters
        ----------
        eigenvalue_tol : float, optional
            The paper's stopping rule, in place of `tol`: stop once the largest eigenvalue of A'A,
            for A = `transition`, changes by less than this. The paper uses 1e-10, and plain EM.
        cov_type : {"oim", "average", "opg", "robust", "none"}
            By default the observed information for up to 60 parameters, and beyond that the
            average information, which takes a small fraction of the time.
        """
        if eigenvalue_tol is not None:
            optimizer["eigenvalue_tol"] = eigenvalue_tol
        return super().fit(
            start_params,
            method=method,
            maxiter=maxiter,
            tol=tol,
            progress=progress,
            disp=disp,
            cov_type=cov_type,
            transformed=transformed,
            includes_fixed=includes_fixed,
            callback=callback,
            return_params=return_params,
            **optimizer,
        )
