"""`STEM_Simulation` and `STEM_Bootstrap`, which draw from R's random stream as Stem 1.0 does."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from pystem._arrays import Array
from pystem.compat._bootstrap import resample
from pystem.compat._covariance import ScaledCovariance
from pystem.compat._model import STEM_Model, checked_as, fitted_phi
from pystem.compat._random import SESSION_STREAM
from pystem.compat._rlist import RList
from pystem.compat._simulation import Simulator
from pystem.compat._stem2.control import as_control
from pystem.compat._stem2.estimation import caution, estimate
from pystem.compat._stem2.options import Options, refuse_regularization, warn_of_changes


def STEM_Simulation(StemModel: STEM_Model, distance: str = "euclidean") -> Array:
    """Stem 2.0's ``STEM_Simulation``: a draw (n, d) from ``skeleton.phi``, without gaps."""
    model = checked_as(STEM_Model, StemModel)
    gamma = ScaledCovariance(model.data.coordinates, distance=distance)
    warn_of_changes(StemModel, distance)
    return Simulator(model, gamma).draw(SESSION_STREAM)


def STEM_Bootstrap(
    StemModel: STEM_Model,
    B: int,
    distance: str = "euclidean",
    precision: float | None = None,
    regularization: float = 0,
    verbose: bool = False,
    control: Mapping[str, Any] | None = None,
    *,
    n_jobs: int | None = 1,
) -> RList:
    """Stem 2.0's ``STEM_Bootstrap``: simulate from `phi_hat` and fit again, B times.

    Each replicate has the data's gaps, and is fitted with the first fit's flags, switches and
    penalty. `distance` must be that of the fit. The other arguments are as in `STEM_Estimation`,
    and `n_jobs` is the number of processes, on which the results do not depend.

    Returns
    -------
    RList
        `boot_output`, a list of B fitted models, each with `phi_hat` in its skeleton.
    """
    model = checked_as(STEM_Model, StemModel)
    model.skeleton.phi = fitted_phi(StemModel, "STEM_Bootstrap")
    refuse_regularization(regularization)
    options = replace(Options.of(StemModel), distance=distance)
    model.skeleton.A *= options.latent
    simulator = Simulator(model, options.covariance(model.data.coordinates))
    warn_of_changes(StemModel, distance)
    refit = partial(estimate, options=options, control=as_control(control, precision, None))
    return resample(model, simulator, refit, caution, B, n_jobs, verbose)
