"""The options of a Stem 2.0 fit: checked when it is made, and recalled by the calls that follow."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from keyword import iskeyword
from typing import Any, Self

import numpy as np

from pystem._arrays import Array
from pystem.compat._arguments import as_choice, as_flag, as_within
from pystem.compat._covariance import DISTANCES, CovSpat, ScaledCovariance, Sigmastar_exp
from pystem.compat._model import STEM_Model, checked_as, fitted_phi, loadings_of, origin_of
from pystem.errors import InputError, NotApplicableError, warn
from pystem.linalg.stacks import is_diagonal


@dataclass(frozen=True)
class Options:
    """The arguments of `STEM_Estimation` that decide what is maximised, under their names.

    `penalize` holds the positions of the penalised coefficients, counting from 1.
    """

    flag_Gdiag: bool = True
    flag_Sigmaetadiag: bool = True
    distance: str = "euclidean"
    alpha: float = 0.0
    lambda_: float = 0.0
    penalize: list[int] = field(default_factory=list)
    lambda_scale: str = "relative"
    latent: bool = True
    spatial: bool = True

    @classmethod
    def checked(cls, model: STEM_Model, **given: Any) -> Self:
        """The options that the user gave for this model, or the defaults."""
        given = vars(cls()) | {"penalize": None} | given
        return cls(
            as_flag(given["flag_Gdiag"], "flag_Gdiag"),
            as_flag(given["flag_Sigmaetadiag"], "flag_Sigmaetadiag"),
            as_choice(given["distance"], "distance", *DISTANCES),
            as_within(given["alpha"], "alpha", 0, 1),
            as_within(given["lambda_"], "lambda_", 0),
            _positions(given["penalize"], np.asarray(model.data.covariates)),
            as_choice(given["lambda_scale"], "lambda_scale", "relative", "absolute"),
            as_flag(given["latent"], "latent") and bool(loadings_of(model).any()),
            as_flag(given["spatial"], "spatial"),
        )

    @classmethod
    def of(cls, fit: STEM_Model) -> Self:
        """Those that made a fit. R saves none, so for its fits they are read off the estimates.

        A switch was off if its parameters have not moved. The distance leaves no trace.
        """
        model = checked_as(STEM_Model, fit)
        if known := origin_of(fit).options:
            return cls(**{each.name: known[each.name] for each in fields(cls)})
        if "estimates" not in fit:
            return cls.checked(model)
        old, new = model.skeleton.phi, fitted_phi(fit, "This")
        shapes = [(phi.theta, phi.sigma2eps / phi.sigma2omega) for phi in (old, new)]
        found = {
            "flag_Gdiag": is_diagonal(new.G),
            "flag_Sigmaetadiag": is_diagonal(new.Sigmaeta),
            "latent": not all(np.array_equal(old[k], new[k]) for k in ("G", "Sigmaeta", "m0")),
            "spatial": not np.allclose(shapes[0], shapes[1], rtol=1e-12, atol=0),
        }
        # The help pages do not name the items of `penalty`. We expect the arguments' names.
        penalty = fit.estimates.get("penalty")
        penalty = penalty if isinstance(penalty, Mapping) else {}
        names = [k for k in ("alpha", "lambda", "penalize", "lambda_scale") if k in penalty]
        try:
            return cls.checked(
                model, **found, **{k + "_" * iskeyword(k): penalty[k] for k in names}
            )
        except InputError as error:
            warn(f"The fit's penalty is not understood, and is taken to be none: {error}")
            return cls.checked(model, **found)

    @property
    def is_penalised(self) -> bool:
        """Whether the elastic net has any effect."""
        return bool(self.lambda_ and self.penalize)

    def covariance(self, coordinates: Array, cov_spat: CovSpat = Sigmastar_exp) -> ScaledCovariance:
        """Γ between the sites at these coordinates."""
        return ScaledCovariance(coordinates, cov_spat, self.distance, self.spatial)


def refuse_regularization(regularization: Any) -> None:
    """Only 0 is taken."""
    if as_within(regularization, "regularization", 0) > 0:
        raise NotApplicableError(
            "A positive regularization is not supported. R adds it to the matrices that its own EM "
            "inverts, and then misses the maximum. Leave it at 0, since no step here needs it. To "
            "shrink beta, use lambda_."
        )


def warn_of_changes(fit: STEM_Model, distance: str, cov_spat: CovSpat = Sigmastar_exp) -> None:
    """Warn of a later call that forgets the fit's distance or cov_spat, which R lets pass."""
    origin = origin_of(fit)
    if origin.options and (fitted := origin.options["distance"]) != distance:
        warn(
            f'The model was fitted with distance="{fitted}", and this call has "{distance}", which '
            "gives theta another meaning. As in R, pass the distance to each call."
        )
    if origin.own_cov_spat and cov_spat is Sigmastar_exp:
        warn("The model was fitted with its own cov_spat, and this call uses the exponential.")


def _positions(penalize: Any, covariates: Array) -> list[int]:
    """By default, those of all the columns that are not constant."""
    r = covariates.shape[1]
    chosen = np.ptp(covariates, axis=0) > 0 if penalize is None else np.atleast_1d(penalize)
    if chosen.dtype == bool and chosen.shape == (r,):
        chosen = np.flatnonzero(chosen) + 1
    if chosen.dtype.kind not in "iuf" or not np.isin(chosen, np.arange(1, r + 1)).all():
        raise InputError(
            f"penalize must be True or False for each of the {r} covariates, or their positions "
            f"from 1 to {r}; got {penalize!r}."
        )
    return [int(position) for position in np.unique(chosen)]
