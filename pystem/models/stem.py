"""The model of Fassò and Cameletti: a few latent series, and a spatial error without memory."""

from typing import Any

from pystem._arrays import Array
from pystem.assess.diagnostics import lasting_differences
from pystem.data.inputs import as_panel
from pystem.models.statespace import StateSpaceModel, StateSpaceResults
from pystem.papers.stem import StemParameters, StemSpecification


class StemResults(StateSpaceResults[StemParameters]):
    """A `StemModel` at its estimates, or at given parameters."""

    def _findings(self) -> list[str]:
        return lasting_differences(self._fit)


class StemModel(StateSpaceModel[StemParameters]):
    """Regression, plus latent series with known loadings, plus a spatially correlated error.

    ::

        z_t = X_t β + K y_t + e_t      e_t ~ N(0, spatial_var ρ(h / range) + nugget_var I)
        y_t = G y_{t-1} + η_t          η_t ~ N(0, Σ_η),  y_0 ~ N(m_0, C_0)

    Parameters
    ----------
    endog : (T, n)
        One row per time and one column per site; NaN is missing. For a long table, use
        `from_formula`.
    exog : (T, n, k), optional
        Covariates. As in statsmodels, no intercept is added.
    coords : (n, d)
    loadings : optional
        K: None for one common factor, a formula over site columns such as ``"1 + altitude_m"``,
        ``pystem.EOF(p)``, ``pystem.Polynomial(degree)``, or an (n, p) array.
    correlation : str, Matern or callable
        ρ: "exponential", "gaussian", "spherical", ``pystem.Matern(smoothness)``, or a function of
        the distance over the range.
    distance : {"euclidean", "great_circle"}
        Great circles take longitude and latitude, and give kilometres.
    transition, state_cov : {"diagonal", "full"} or (p, p)
        The structure of G and Σ_η to be estimated, or a matrix to be held fixed.
    initial_cov : float or (p, p), optional
        C_0. By default each series starts with the variance of the regression's residuals, in the
        units of its loadings.

    References
    ----------
    Fassò and Cameletti, "A general spatio-temporal model for environmental data".
    """

    _results_class = StemResults
    _spec: StemSpecification

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        coords: Any = None,
        loadings: Any = None,
        correlation: Any = "exponential",
        distance: str = "euclidean",
        transition: Any = "diagonal",
        state_cov: Any = "diagonal",
        initial_cov: Any = None,
    ) -> None:
        spec = StemSpecification(
            as_panel(endog, exog, coords),
            loadings=loadings,
            correlation=correlation,
            distance=distance,
            transition=transition,
            state_cov=state_cov,
            initial_cov=initial_cov,
        )
        super().__init__(spec)

    @property
    def loadings(self) -> Array:
        """K, (n, p)."""
        return self._spec.loadings.matrix.copy()
