"""`Stem.Model` and `STEM_Model`: data and starting values, checked and laid out as in R."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from pystem._arrays import Array
from pystem.compat._arguments import (
    as_matrix,
    as_named_matrix,
    as_phi,
    as_whole,
    check_covariances,
    components,
    refuse_renamed,
)
from pystem.compat._rarray import dimnames_of
from pystem.compat._rlist import RList
from pystem.errors import InputError


class AnyModel(RList):
    """A model of either version of R Stem, from its `parts`, or from a dict of them as `z`."""

    native_names: dict[str, list[str]]

    def __init__(self, z: Any, p: int = 1, **parts: Any) -> None:
        r_class, _, letter = spelling_of(self)
        offered = z if isinstance(z, Mapping) else {"z": z, **parts}
        given = components({"p": p, **offered}, r_class, ("z", *parts))
        data = _as_data(given, gaps=isinstance(self, STEM_Model))
        p = as_whole(given.p, "p", 1)
        size = "d x p (p is 1 unless you pass it)"
        loadings = as_named_matrix(given[letter], letter, size, data.d, p)
        skeleton = RList({"phi": as_phi(given.phi, "phi", data.r, p), "p": p, letter: loadings})
        check_covariances(skeleton.phi, "phi")
        super().__init__(skeleton=skeleton, data=data)
        vars(self)["native_names"] = _usable_names(lambda key: getattr(given[key], "columns", None))

    def __repr__(self) -> str:
        return f"{spelling_of(self).r_class}\n{super().__repr__()}"


class Model(AnyModel):
    """Stem 1.0's ``Stem.Model``: n times, d sites, r covariates and p latent series.

    Takes the arguments below, or one dict with their names. A scalar, a list or a DataFrame will
    do for a matrix, and its names of rows and columns stay on it as `dimnames`. Nothing may be
    missing.

    Parameters
    ----------
    z : (n, d)
        The response.
    covariates : (n * d, r)
        Stacked site by site: the first n rows belong to the first site.
    coordinates : (d, 2)
    phi : dict
        Starting values: `beta` (r, 1); the positive scalars `sigma2eps`, `sigma2omega` and `theta`;
        `G`, `Sigmaeta` and `C0` (p, p); and `m0` (p, 1).
    K : (d, p)
        The loadings.
    p : int

    Attributes
    ----------
    skeleton : RList
        `phi`, `p` and `K`.
    data : RList
        `z`, `coordinates`, `covariates`, `r`, `n` and `d`.
    estimates : RList
        Only in the model that `Stem.Estimation` returns.
    native_names : dict
        The names that `to_native` gives the columns of "z" and of "covariates": those of a
        DataFrame, or of a model that was saved from R.
    """

    def __init__(
        self,
        z: Any = None,
        covariates: Any = None,
        coordinates: Any = None,
        phi: Mapping[str, Any] | None = None,
        K: Any = None,
        p: int = 1,
    ) -> None:
        super().__init__(z, p, covariates=covariates, coordinates=coordinates, phi=phi, K=K)


class STEM_Model(AnyModel):
    """Stem 2.0's ``STEM_Model``: n times, d sites, r covariates and p latent series.

    The arguments, or one dict of them, and the items `skeleton` and `data` are those of
    `Stem.Model`, with two changes. The loadings (d, p) are called `A`. And `z` may have gaps, as
    NaN, provided that each site has a value.
    """

    def __init__(
        self,
        z: Any = None,
        covariates: Any = None,
        coordinates: Any = None,
        phi: Mapping[str, Any] | None = None,
        A: Any = None,
        p: int = 1,
        **old: Any,
    ) -> None:
        refuse_renamed(old, "STEM_Model", K="A")
        if isinstance(z, Mapping) and "K" in z and "A" not in z:
            refuse_renamed({"K": None}, "STEM_Model", K="A")
        super().__init__(z, p, covariates=covariates, coordinates=coordinates, phi=phi, A=A)
        if len(empty := np.flatnonzero(np.isnan(self.data.z).all(axis=0))):
            raise InputError(
                f"The columns {(empty + 1).tolist()} of z (counting from 1) have no value. Drop "
                "those sites, and predict them with STEM_Kriging."
            )


M = TypeVar("M", bound=AnyModel)


class Spelling(NamedTuple):
    """What a version of R Stem calls its model's class, its fitting function and the loadings."""

    r_class: str
    estimation: str
    loadings: str


SPELLINGS: dict[type[AnyModel], Spelling] = {
    Model: Spelling("Stem.Model", "Stem.Estimation", "K"),
    STEM_Model: Spelling("STEM_Model", "STEM_Fit", "A"),
}


def version_of(model: AnyModel) -> type[AnyModel]:
    """`Model` or `STEM_Model`."""
    return STEM_Model if isinstance(model, STEM_Model) else Model


def spelling_of(model: AnyModel) -> Spelling:
    """The names that the model's version of R Stem uses."""
    return SPELLINGS[version_of(model)]


def loadings_of(model: AnyModel) -> Array:
    """1.0's K or 2.0's A, (d, p)."""
    return np.asarray(model.skeleton[spelling_of(model).loadings])


@dataclass(frozen=True)
class Origin:
    """Where estimates come from, which R's layout has no place for.

    Attributes
    ----------
    options : dict or None
        Those of `Stem.Estimation` or `STEM_Estimation` but `cov_spat`, if the fit was made here.
    own_cov_spat : bool
        Whether it was made here with the user's `cov_spat`.
    breakdown : str or None
        Why R's iteration could not go on, if the estimates come from a safeguarded second run.
    r_version : str or None
        That of the R which wrote the file, if they were read from one that R wrote.
    """

    options: dict[str, Any] | None = None
    own_cov_spat: bool = False
    breakdown: str | None = None
    r_version: str | None = None


class Estimates(RList):
    """A model's `estimates`, which know their `origin`."""

    origin: Origin

    def __init__(self, items: Mapping[str, Any], origin: Origin) -> None:
        super().__init__(items)
        vars(self)["origin"] = origin  # An assignment would add an item to the list.


def origin_of(model: AnyModel) -> Origin:
    """The origin of the model's estimates. Nothing is known of those that a script put in."""
    estimates = model.get("estimates")
    return estimates.origin if isinstance(estimates, Estimates) else Origin()


def is_Stem_Model(x: object) -> bool:
    """R's ``is.Stem.Model``."""
    return isinstance(x, Model)


def checked_copy(model: object) -> Model:
    """`checked_as` for Stem 1.0's functions."""
    return checked_as(Model, model)


def checked_as(version: type[M], model: object) -> M:
    """A copy without the estimates. It is checked anew, because scripts assign into models."""
    if not isinstance(model, version):
        wanted = SPELLINGS[version]
        mixed = " The functions of Stem 1.0 and 2.0 do not mix." * isinstance(model, AnyModel)
        raise InputError(
            f"StemModel must come from {wanted.r_class} or {wanted.estimation}; got "
            f"{type(model).__name__}.{mixed}"
        )
    copy = cast(M, version_of(model)({**model.data, **model.skeleton}))
    for key, names in model.native_names.items():
        if len(names) == copy.data[key].shape[1]:
            copy.native_names[key] = names
    return copy


def model_from_items(items: RList, version: type[M]) -> M:
    """A checked model from the list that was saved, with whatever else a script had put in it."""
    given = components(items, f"The saved {SPELLINGS[version].r_class}", ("skeleton", "data"))
    model = version({**given.pop("data"), **given.pop("skeleton")})
    model.update(given)
    model.native_names.update(_usable_names(lambda key: dimnames_of(model.data[key])[1]))
    return model


def fitted_phi(model: AnyModel, caller: str) -> RList:
    """A checked copy of `phi.hat`."""
    if "estimates" not in model:
        estimation = spelling_of(model).estimation
        raise InputError(
            f"{caller} needs a fitted model: pass the one that {estimation} returns, as in "
            f"fit = {estimation}(model)."
        )
    estimates = components(model.estimates, "estimates", ("phi.hat",))
    return as_phi(estimates.phi_hat, "phi.hat", int(model.data.r), int(model.skeleton.p))


def checked_estimates(model: AnyModel, caller: str) -> RList:
    """A copy of the estimates, in the shapes and types that a fit made here has."""
    phi = fitted_phi(model, caller)
    given = components(model.estimates, "estimates", ("y.smoothed", "loglik", "convergence.par"))
    states = as_matrix(given.y_smoothed, "y.smoothed", "n x p", int(model.data.n), len(phi.G))
    if isinstance(model, STEM_Model):  # Its help pages do not give the types of the other items.
        return RList(given, phi_hat=phi, y_smoothed=states)
    counts = components(
        given.convergence_par, "convergence.par", ("conv.log", "conv.par", "iterEM", "iterNR")
    )
    for name, kind in [("conv.log", bool), ("conv.par", bool), ("iterEM", int)]:
        counts[name] = kind(np.asarray(counts[name]).item())
    counts.iterNR = np.array(counts.iterNR, dtype=int, ndmin=1)
    return RList(given, phi_hat=phi, y_smoothed=states, convergence_par=counts)


def covariates_by_time(model: AnyModel) -> Array:
    """The covariates as the library takes them, (n, d, r)."""
    data = model.data
    stacked: Array = np.asarray(data.covariates).reshape(data.d, data.n, data.r)
    return stacked.transpose(1, 0, 2)


def _as_data(given: RList, gaps: bool) -> RList:
    z = as_named_matrix(given.z, "z", "n x d", None, None, gaps)
    n, d = z.shape
    coordinates = as_named_matrix(
        given.coordinates, "coordinates", "d x 2 (z has one column for each site)", d, 2
    )
    covariates = as_named_matrix(
        given.covariates, "covariates", "(n * d) x r, stacked site by site", n * d, None
    )
    r = covariates.shape[1]
    return RList(z=z, coordinates=coordinates, covariates=covariates, r=r, n=n, d=d)


def _usable_names(columns_of: Callable[[str], Any]) -> dict[str, list[str]]:
    """The column names of z and of the covariates, where they are text and all differ."""
    found = {
        key: list(names) for key in ("z", "covariates") if (names := columns_of(key)) is not None
    }
    return {
        key: names
        for key, names in found.items()
        if all(isinstance(name, str) and name for name in names) and len(set(names)) == len(names)
    }
