"""From a `Stem.Model` or a `STEM_Model` to the native `pystem.StemModel`."""

from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from pystem.compat._arguments import without_names
from pystem.compat._covariance import DISTANCES
from pystem.compat._model import (
    AnyModel,
    STEM_Model,
    checked_as,
    covariates_by_time,
    fitted_phi,
    loadings_of,
    origin_of,
    version_of,
)
from pystem.compat._rlist import RList
from pystem.compat._stem2.options import Options
from pystem.data.from_arrays import panel_from_arrays
from pystem.data.inputs import checked
from pystem.data.panel import Panel
from pystem.errors import InputError
from pystem.linalg.stacks import is_diagonal

# statsmodels takes longer to import than most R scripts take to run here, so it waits until needed.
if TYPE_CHECKING:
    from pystem.models import stem


def to_native(StemModel: AnyModel, **options: Any) -> "stem.StemModel":
    """The same data and model as a `pystem.StemModel`, whose ``fit()`` reaches the true maximum.

    Times count from 1, as `time_point` does. For kriging, the coordinates are the columns ``x`` and
    ``y``; the covariates keep their column names, or else are ``x1``, ``x2``, ... after the
    intercept ``const``; and loadings that differ between sites are ``latent1``, ``latent2``, ...

    Parameters
    ----------
    StemModel : AnyModel
        Fitted or not. G and Σ_η are each diagonal if they are so in `phi_hat`, or else in `phi`.
    **options
        Keywords of `pystem.StemModel` that override this, such as ``transition="full"``. A model
        fitted with its own `cov_spat` needs the matching `correlation`, and one that R fitted
        with ``distance="geo"`` needs ``distance="great_circle"``. No penalty or limit on θ applies.
    """
    from pystem.models import stem
    from pystem.papers.stem import StemParameters

    model = checked_as(version_of(StemModel), StemModel)
    if origin_of(StemModel).own_cov_spat and "correlation" not in options:
        raise InputError(
            "This model was fitted with its own cov_spat. Pass the same function of u = theta * "
            "dist, without the nugget, as in correlation=lambda u: np.exp(-(u**1.2))."
        )
    phi = _latest_phi(StemModel, model)
    implied = {
        "loadings": loadings_of(model),
        "transition": "diagonal" if is_diagonal(phi.G) else "full",
        "state_cov": "diagonal" if is_diagonal(phi.Sigmaeta) else "full",
        "initial_cov": phi.C0,
        "distance": _distance(StemModel, options)[0],
    }
    panel = _panel(model, reserved=[field.name for field in fields(StemParameters)])
    return stem.StemModel(panel, **(implied | options))


def to_native_results(StemModel: AnyModel, **options: Any) -> "stem.StemResults":
    """Native results at R's parameters: `phi_hat` if the model is fitted, and otherwise `phi`.

    Nothing is estimated again. The results have ``summary()``, and a ``krige`` whose errors include
    the uncertainty of the state and of β. The arguments are those of `to_native`.
    """
    from pystem.papers.stem import StemParameters

    native = to_native(StemModel, **options)
    phi = _latest_phi(StemModel, checked_as(version_of(StemModel), StemModel))
    parameters = StemParameters(
        beta=phi.beta[:, 0],
        spatial_var=phi.sigma2omega,
        nugget_var=phi.sigma2eps,
        range=1 / (phi.theta * _distance(StemModel, options)[1]),
        transition=phi.G,
        state_cov=phi.Sigmaeta,
        initial_mean=phi.m0[:, 0],
        initial_cov=phi.C0,
    )
    return cast("stem.StemResults", native.smooth(parameters))


def _distance(model: AnyModel, given: dict[str, Any]) -> tuple[str, float]:
    """The native distance that R's θ refers to, and its unit in R's."""
    if not isinstance(model, STEM_Model):
        return DISTANCES["euclidean"]
    options = Options.of(model)
    if not (options.latent and options.spatial):
        raise InputError(
            "This model was fitted with latent=False or spatial=False, and a StemModel has both "
            "parts. Convert the model that was not fitted, or choose parts in a SpaceTimeModel."
        )
    return DISTANCES["geo" if given.get("distance") == "great_circle" else options.distance]


def _latest_phi(original: AnyModel, copy: AnyModel) -> RList:
    phi = fitted_phi(original, "to_native") if "estimates" in original else copy.skeleton.phi
    return without_names(phi)


def _panel(model: AnyModel, reserved: list[str]) -> Panel:
    data = model.data
    sites = model.native_names.get("z") or pd.RangeIndex(1, data.d + 1)
    z = pd.DataFrame(data.z, index=pd.RangeIndex(1, data.n + 1, name="time"), columns=sites)
    panel = panel_from_arrays(z, covariates_by_time(model), data.coordinates)
    # "const" keeps its name, because kriging supplies that column by itself.
    given = zip(
        panel.exog_names, model.native_names.get("covariates") or panel.exog_names, strict=True
    )
    names = {default: default if default == "const" else name for default, name in given}
    taken = [*names.values(), *panel.coord_names, panel.site_name, panel.time_name, *reserved]
    if len(set(taken)) == len(taken):
        site_table = panel.site_table.rename(columns=names)
        panel = replace(panel, exog_names=tuple(names.values()), site_table=site_table)
    return checked(replace(panel, response_name="z"))
