"""A fitted `NeighborhoodModel`: its links, its stability and its standard errors."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pystem._arrays import Array
from pystem.fit.average_information import Entries, average_information, determined_inverse
from pystem.fit.companion import companion
from pystem.fit.moments import spectral_radius
from pystem.models.core.results import PanelResults
from pystem.plotting.neighborhoods import plot_links
from pystem.solvers.statespace.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pystem.models.neighborhood.model import NeighborhoodModel

AVERAGE = "average"


@dataclass(frozen=True)
class NeighborhoodParameters:
    """The parameters of a `NeighborhoodModel`, with the paper's symbols.

    Attributes
    ----------
    beta : (k,)
    transition : (n, n * lags)
        The first rows of A. It has the mask's shape, and is 0 outside it.
    state_cov : (n, n)
        Σ_w.
    obs_cov : float, (n,) or (n, n)
        Σ_v: one variance, one for each site, or the matrix.
    initial_mean, initial_cov : (n * lags,) and (n * lags, n * lags)
        For the state one step before the first observation. Neither is estimated.
    """

    beta: Array
    transition: Array
    state_cov: Array
    obs_cov: Any
    initial_mean: Array
    initial_cov: Array


class NeighborhoodResults(PanelResults[NeighborhoodParameters]):
    """A `NeighborhoodModel` at its estimates, or at given parameters."""

    model: "NeighborhoodModel"

    def __init__(
        self,
        model: "NeighborhoodModel",
        params: Array,
        cov_type: str = "oim",
        posterior: Posterior | None = None,
    ) -> None:
        super().__init__(model, params, "oim" if cov_type == AVERAGE else cov_type, posterior)
        if cov_type == AVERAGE:
            self._use_average()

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
        at, sites = self.model._layout.positions("transition"), self.model.sites
        columns, rows = np.nonzero(self.model._mask.T)
        limits = np.asarray(self.conf_int(alpha))[at]
        table = {
            "target": sites[rows],
            "source": sites[columns % len(sites)],
            "lag": columns // len(sites) + 1,
            "estimate": self._vector[at],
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
        model, panel = self.model, self.model._panel
        return plot_links(
            np.where(model._mask, self.parameters.transition, np.nan),
            panel.sites,
            panel.coords,
            panel.coord_names,
            distance=panel.distance or model._options["distance"],
            kind=kind,
            ax=ax,
        )

    def _remarks(self) -> list[str]:
        verdict = "stable" if self.is_stable() else "NOT stable, so forecasts will not die away"
        return [
            "transition.A<-B.L2 is the effect on the target site A of the source B at lag 2.",
            f"The process is {verdict}: its largest eigenvalue has modulus "
            f"{self.spectral_radius:.4f}.",
        ]

    def _use_average(self) -> None:
        self.cov_type = AVERAGE
        self.cov_kwds = {
            "description": "Covariance matrix calculated using the average information matrix."
        }

    def _covariance(self, cov_type: str) -> Array:
        if cov_type != AVERAGE:
            return super()._covariance(cov_type)
        if self._origin is not None:
            return self._origin._covariance(cov_type)
        columns, rows = np.nonzero(self.model._mask.T)
        information, beta_root = self._information((rows, columns)), self._mean_root.beta
        known = self._free & ~self._boundary
        known[len(beta_root) :], inverse = determined_inverse(information, known[len(beta_root) :])
        # The expected information has no terms between the mean and the covariance.
        cov = block_diag(beta_root @ beta_root.T, inverse)
        return np.where(np.outer(known, known), cov, np.nan)

    def _information(self, links: Entries) -> Array:
        """The average information on these links, and then on the parameters of Σ_w and Σ_v."""
        blocks = {block.field: block for block in self.model._layout.blocks}
        entries, sums = [], [np.eye(len(links[0]))]
        for field in ("state_cov", "obs_cov"):
            if (block := blocks.get(field)) is None:
                entries.append((np.zeros(0, int), np.zeros(0, int)))
                continue
            rows, columns = block.index or np.diag_indices(len(self.model._mask))
            entries.append((rows, columns))
            sums.append(np.ones((len(rows), 1)) if len(block.names) == 1 else np.eye(len(rows)))
        with self.model._computing(self.parameters):
            tying = block_diag(*sums)
            result: Array = tying.T @ average_information(self._posterior, links, *entries) @ tying
        return result
