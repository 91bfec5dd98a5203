"""`verify`: one model fitted by R Stem and here, and a report on the two."""

import platform
import textwrap
import warnings
from dataclasses import dataclass
from importlib.metadata import version
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd

from pystem import __version__
from pystem.compat._arguments import as_positive
from pystem.compat._comparison import COUNTS, TOLERANCE, compare_estimates
from pystem.compat._covariance import CovSpat, Sigmastar_exp
from pystem.compat._estimation import checked_options, estimate
from pystem.compat._files import read_any
from pystem.compat._model import (
    AnyModel,
    Estimates,
    Model,
    STEM_Model,
    checked_as,
    checked_copy,
    checked_estimates,
    origin_of,
)
from pystem.compat._native import to_native, to_native_results
from pystem.compat._r_session import RError, call, cov_spat_for_r, versions, why_unavailable
from pystem.compat._rlist import RList, dotted_keywords
from pystem.compat._stem2 import verification as stem2
from pystem.compat._stem2.options import Options
from pystem.errors import InputError, MissingExtraError, PystemError
from pystem.linalg.stacks import is_covariance, is_diagonal

_WIDTH = 88
_SAME_PEAK = 1e-3
_LIVE_SOURCE = "from Stem {Stem} on R {R}, run just now"

_FIT_IN_R = """function(arguments, options, cov.spat) {
  suppressMessages(library(Stem))
  if (!is.null(cov.spat)) {
    options$cov.spat <- function(d, logb, logtheta, dist) cov.spat(d, logb, logtheta, dist)
  }
  model <- do.call(Stem.Model, arguments)
  capture.output(fit <- suppressWarnings(do.call(Stem.Estimation, c(list(model), options))))
  fit$estimates
}"""

_NATIVE_CALL = """\
data, skeleton = fit.data, fit.skeleton
exog = data.covariates.reshape(data.d, data.n, data.r).swapaxes(0, 1)
model = pystem.StemModel(
    data.z, exog, coords=data.coordinates, loadings=skeleton.K,
    transition="{transition}", state_cov="{state_cov}", initial_cov=skeleton.phi.C0,
)
results = model.fit({start})"""


@dataclass(frozen=True, repr=False, eq=False)
class Verification:
    """What `verify` found. It prints as a report, and is true if `ok` is.

    Attributes
    ----------
    ok : bool
        Whether every quantity is within the tolerance, and the iteration counts are equal.
    table : DataFrame
        The columns `quantity`, `R`, `pystem` and `relative_difference`. Each entry of `phi.hat` has
        a row. `y.smoothed` and `iterNR` show the entry that differs most, relative to R's largest.
    shortfall : float
        How far the log-likelihood at R's estimates lies below the maximum; NaN if that is unknown.
    report : str
    """

    ok: bool
    table: pd.DataFrame
    shortfall: float
    report: str

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return self.report


@dotted_keywords
def verify(
    model_or_path: AnyModel | str | PathLike[str],
    precision: float | None = None,
    max_iter: int | None = None,
    flag_Gdiag: bool | None = None,
    flag_Sigmaetadiag: bool | None = None,
    cov_spat: CovSpat = Sigmastar_exp,
    *,
    tolerance: float = TOLERANCE,
    name: str | None = None,
) -> Verification:
    """Check that R Stem and `Stem.Estimation` give the same numbers on your own model.

    A fit that was saved from R is fitted again here from its skeleton, which needs no R. A fit made
    here, or a model that is not fitted yet, is fitted by R Stem through rpy2.

    Stem 2.0's path cannot be copied. For a `STEM_Model`, the check is that R's `loglik` and
    `y.smoothed` are ours at R's estimates, and the report names the conventions under which they
    are, such as the unit of ``distance="geo"``.

    Parameters
    ----------
    model_or_path : Model, str or Path
        A `Stem.Model` or `STEM_Model`, or an .rds or .rda file that holds one.
    precision, max_iter, flag_Gdiag, flag_Sigmaetadiag, cov_spat
        As in `Stem.Estimation`. A fit made here remembers all but `cov_spat`. R's files record
        none, so `max_iter` and the flags are inferred from the estimates, and `precision` is 0.01.
    tolerance : float
        The largest relative difference that counts as agreement.
    name : str, optional
        Which object of an .rda file to check, if it holds several fits.

    Returns
    -------
    Verification
        It has `ok`, `table` and `shortfall`, and prints as a report.

    Raises
    ------
    MissingExtraError
        If R Stem has to run, and R, rpy2 or Stem is absent.
    """
    tolerance = as_positive(tolerance, "tolerance")
    given, reading = _find_model(model_or_path, name)
    origin = origin_of(given)
    if origin.own_cov_spat and cov_spat is Sigmastar_exp:
        raise InputError("This model was fitted with its own cov_spat. Pass the same function.")
    passed = {"precision": precision, "max_iter": max_iter}
    passed |= {"flag_Gdiag": flag_Gdiag, "flag_Sigmaetadiag": flag_Sigmaetadiag}
    passed = {name: value for name, value in passed.items() if value is not None}
    if isinstance(given, STEM_Model):
        return _verify_2(given, passed, cov_spat, tolerance)
    model = checked_copy(given)
    saved = checked_estimates(given, "verify") if "estimates" in given else None
    known = origin.options or (_inferred_options(saved) if saved else {})
    options = checked_options(**known | passed)

    theirs: RList | None
    if saved and not origin.options:
        ours, theirs = estimate(model, options, cov_spat), saved
        source, notes = _saved_source(given)
    else:
        _require_r_stem(1, "Stem.Estimation")
        is_current = saved and (options, cov_spat is not Sigmastar_exp) == (
            known,
            origin.own_cov_spat,
        )
        ours = (
            Estimates(saved, origin) if saved and is_current else estimate(model, options, cov_spat)
        )
        theirs, notes = _fit_in_r(model, options, cov_spat)
        source = _LIVE_SOURCE.format(**versions("Stem"))

    table = compare_estimates(ours, theirs or ours)
    if theirs is None:
        table = table.assign(R=np.nan, relative_difference=np.nan)
    agrees = table["relative_difference"] <= np.where(table["quantity"].isin(COUNTS), 0, tolerance)
    notes += _invalid_path(ours, theirs)
    if not agrees.all() and theirs is saved and not ours.origin.breakdown:
        notes.append(
            "R does not save the options of Stem.Estimation. If the fit had others than those "
            "above, or its own cov.spat, pass them. Its data and skeleton must be unchanged too."
        )
    shortfall, maximum = _distance_to_maximum(model, theirs, options, cov_spat, reading)
    sections = [
        _heading(model, options, source),
        _format_table(table, agrees),
        *(textwrap.fill(text, _WIDTH) for text in (_verdict(table, agrees, tolerance), *notes)),
        maximum,
    ]
    return Verification(bool(agrees.all()), table, shortfall, "\n\n".join(filter(None, sections)))


def _verify_2(
    given: STEM_Model, passed: dict[str, Any], cov_spat: CovSpat, tolerance: float
) -> Verification:
    """`verify` for Stem 2.0. `passed` holds the options of the fit that the user gave."""
    model = checked_as(STEM_Model, given)
    flags = {name: passed.pop(name) for name in list(passed) if name.startswith("flag")}
    options = Options.checked(model, **vars(Options.of(given)) | flags)
    if "estimates" in given and not origin_of(given).options:
        theirs, (source, notes) = checked_estimates(given, "verify"), _saved_source(given)
    else:
        _require_r_stem(2, "STEM_Fit")
        settings = {name.replace("_", "."): value for name, value in passed.items()}
        if "estimates" in given:
            settings["control"] = given.estimates.convergence_par.control
        theirs = stem2.fit_in_r(model, options, settings, cov_spat)
        source, notes = _LIVE_SOURCE.format(**versions("Stem")), []
    best = stem2.check(model, theirs, options, cov_spat)
    agrees = best.table["relative_difference"] <= tolerance
    if agrees.all():
        notes.append(f"The conventions that fit: {best.conventions}.")
    else:
        notes.append(
            f"No convention fits. The table shows the nearest: {best.conventions}. If the fit had "
            "its own cov.spat, pass it. Its data and skeleton must be unchanged too."
        )
    shortfall, maximum = stem2.distance_to_maximum(model, best, cov_spat)
    shown = {k: v for k, v in vars(best.options).items() if isinstance(v, bool)}
    texts = (_verdict(best.table, agrees, tolerance), *notes, maximum)
    sections = [_heading(model, shown, source), _format_table(best.table, agrees)]
    sections += [textwrap.fill(text, _WIDTH) for text in texts]
    return Verification(bool(agrees.all()), best.table, shortfall, "\n\n".join(sections))


def _saved_source(fit: AnyModel) -> tuple[str, list[str]]:
    """Where estimates that were not made here come from, and a note if it may not be R."""
    if (r_version := origin_of(fit).r_version) is not None:
        return f"read from a file written by R {r_version}", []
    return "as given, not from a file that R wrote", [
        "The column R holds the given estimates. Unless R made them, this says nothing "
        "about R: to run R Stem, verify the model without its estimates."
    ]


def _find_model(source: Any, name: str | None) -> tuple[AnyModel, str | None]:
    """The model, and the Python expression that reads it, if it is in a file."""
    if not isinstance(source, str | PathLike):
        found, reading = source, None
    else:
        found, left_out = read_any(source)
        reading = f"pystem.compat.readRDS({fspath(source)!r})"
        if left_out is not None:
            name = _choose_name(found, name, source, left_out)
            return found[name], f"pystem.compat.load({fspath(source)!r})[{name!r}]"
    if name is not None:
        raise InputError("name picks an object of an .rda file, and this is not one. Leave it out.")
    if not isinstance(found, AnyModel):
        raise InputError(
            "verify needs a Stem.Model, fitted or not, or an R file that holds one; got "
            f"{type(found).__name__}."
        )
    return found, reading


def _choose_name(objects: RList, name: str | None, file: object, left_out: str) -> str:
    """`name`, or else that of a workspace's only fit, or of its only model."""
    models = [key for key, item in objects.items() if isinstance(item, AnyModel)]
    fits = [key for key in models if "estimates" in objects[key]] or models
    if name in models or (name is None and len(fits) == 1):
        return name or fits[0]
    if not models:
        raise InputError(f"{file} holds no Stem.Model, only {list(objects)}. {left_out}".strip())
    raise InputError(f"{file} holds the models {models}. Choose one, as in name={fits[0]!r}.")


def _inferred_options(estimates: RList) -> dict[str, Any]:
    """What R's estimates reveal of the options that made them."""
    counts, phi = estimates.convergence_par, estimates.phi_hat
    least = checked_options()["max_iter"] if counts.conv_log and counts.conv_par else 2
    return {
        "max_iter": max(counts.iterEM + 1, least),
        "flag_Gdiag": is_diagonal(phi.G),
        "flag_Sigmaetadiag": is_diagonal(phi.Sigmaeta),
    }


def _require_r_stem(major: int, estimation: str) -> None:
    if obstacle := why_unavailable(f"Stem {major}"):
        place = "CRAN's archive" if major == 1 else "CRAN"
        raise MissingExtraError(
            f"This model has no estimates from R, so R Stem must fit it, but {obstacle}. Install "
            f"R, rpy2 and Stem {major}.0 (from {place}). Or write the model with saveRDS, run\n"
            f'    saveRDS(Stem::{estimation}(readRDS("model.rds")), "fit.rds")\n'
            "where R has Stem, and verify that file, which needs no R."
        )


def _fit_in_r(
    model: Model, options: dict[str, Any], cov_spat: CovSpat
) -> tuple[RList | None, list[str]]:
    """R's estimates; or None, and a note on why it has none."""
    arguments = {key: model.data[key] for key in ("z", "covariates", "coordinates")}
    dotted = {key.replace("_", "."): value for key, value in options.items()}

    fit = checked_copy(model)
    try:
        fit.estimates = call(
            _FIT_IN_R,
            {**arguments, **model.skeleton},
            dotted,
            None if cov_spat is Sigmastar_exp else cov_spat_for_r(cov_spat),
        )
        return checked_estimates(fit, "verify"), []
    except RError as error:
        return None, [f"R Stem stopped with this message: {error}"]
    except InputError as error:
        return None, [f"R Stem returned estimates that are not valid: {error}"]


def _invalid_path(ours: Estimates, theirs: RList | None) -> list[str]:
    notes = []
    if ours.origin.breakdown:
        notes.append(
            f"R's own path is invalid on this model: {ours.origin.breakdown}. pystem does not "
            "follow it further. Its estimates come from a second run with safeguards, so they "
            "cannot be R's."
        )
    if theirs is not None and not is_covariance(theirs.phi_hat.Sigmaeta):
        least = np.linalg.eigvalsh(theirs.phi_hat.Sigmaeta)[0]
        notes.append(
            "R's estimates are invalid: Sigmaeta is not positive definite (it has the eigenvalue "
            f"{least:.3g}). R's smoother gain for time 0 is wrong unless G is symmetric."
        )
    return notes


def _distance_to_maximum(
    model: Model,
    theirs: RList | None,
    options: dict[str, Any],
    cov_spat: CovSpat,
    reading: str | None,
) -> tuple[float, str]:
    """The shortfall of R's log-likelihood, and the report's section on it."""
    if cov_spat is not Sigmastar_exp:
        return np.nan, textwrap.fill(
            "The maximum was not sought, because a pystem.StemModel takes a correlation function "
            "in place of cov_spat. With that function, call to_native(fit, correlation=...).fit().",
            _WIDTH,
        )
    structure = {
        key: "diagonal" if options[flag] else "full"
        for key, flag in [("transition", "flag_Gdiag"), ("state_cov", "flag_Sigmaetadiag")]
    }
    at_r, start = np.nan, ""
    try:
        with warnings.catch_warnings(action="ignore"):  # The report says if it did not converge.
            best = to_native(model, **structure).fit()
            if theirs is not None and is_covariance(theirs.phi_hat.Sigmaeta):
                model.estimates = theirs
                stopped = to_native_results(model)
                at_r = stopped.llf
                if best.llf < at_r - _SAME_PEAK:  # R is on the slope of a higher peak.
                    best = to_native(model, **structure).fit(stopped.parameters)
                    start = "pystem.compat.to_native_results(fit).parameters"
    except PystemError as error:
        return np.nan, textwrap.fill(f"The maximum could not be found: {error}", _WIDTH)
    shortfall = float(np.maximum(best.llf - at_r, 0))
    peak = "the maximum" if best.mle_retvals["converged"] else "the highest value found"
    text = f"At {peak}, the log-likelihood is {best.llf:.4f}."
    if not np.isnan(at_r):
        text = (
            f"R stops {shortfall:.4g} short of {peak}: the log-likelihood is {at_r:.4f} at its "
            f"estimates, against {best.llf:.4f}."
        )
    text += " This call reaches it:" if reading else " With your model as fit, this reaches it:"
    code = f"fit = {reading}\n" * bool(reading) + _NATIVE_CALL.format(**structure, start=start)
    return shortfall, f"{textwrap.fill(text, _WIDTH)}\n\n{textwrap.indent(code, '    ')}"


def _heading(model: AnyModel, options: dict[str, Any], source: str) -> str:
    data = model.data
    libraries = ", ".join(f"{name} {version(name.lower())}" for name in ("NumPy", "SciPy"))
    settings = (f"{key.replace('_', '.')} = {str(value).upper()}" for key, value in options.items())
    return (
        f"R Stem{' 2.0' * isinstance(model, STEM_Model)} and pystem.compat on the same model\n\n"
        f"Model    n = {data.n} times, d = {data.d} sites, r = {data.r}, p = {model.skeleton.p}\n"
        f"Options  {', '.join(settings)}\n"
        f"R        estimates {source}\n"
        f"pystem   {__version__} on Python {platform.python_version()}, {libraries}"
    )


def _format_table(table: pd.DataFrame, agrees: pd.Series) -> str:
    lines = [f"{'Quantity':<16}{'R':>20}{'pystem':>20}{'Relative difference':>21}"]
    for (quantity, theirs, ours, size), is_fine in zip(table.to_numpy(), agrees, strict=True):
        mark = "" if is_fine or np.isnan(size) else "  differs"
        lines.append(f"{quantity:<16}{theirs:>20.12g}{ours:>20.12g}{size:>21.2g}{mark}")
    return "\n".join(lines)


def _verdict(table: pd.DataFrame, agrees: pd.Series, tolerance: float) -> str:
    if agrees.all():
        return f"PASSED: all {len(table)} quantities agree to within {tolerance:g}."
    if table["R"].isna().all():
        return "FAILED: R has no estimates to compare with."
    names = ", ".join(table["quantity"][~agrees])
    return f"FAILED: R and pystem differ, at a tolerance of {tolerance:g}, in {names}."
