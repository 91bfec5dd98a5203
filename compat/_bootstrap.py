"""`Stem.Bootstrap`: R's parametric bootstrap, with one seed for each replicate."""

from collections.abc import Callable
from copy import copy, deepcopy
from functools import partial
from typing import Any

import numpy as np
from joblib import delayed

from pystem._arrays import Array
from pystem._runtime import blas_threads_for
from pystem.compat._arguments import as_whole, check_covariances
from pystem.compat._estimation import caution, checked_options, estimate
from pystem.compat._model import Estimates, M, Model, checked_copy, fitted_phi
from pystem.compat._random import SESSION_STREAM, Stream, runif
from pystem.compat._rlist import RList
from pystem.compat._simulation import Simulator
from pystem.errors import InputError, require_memory, warn
from pystem.parallel.processes import local_processes

_SEED_SCALE = 1e8


def Bootstrap(
    StemModel: Model,
    B: int,
    *,
    n_jobs: int | None = 1,
    first_row: Any = None,
    verbose: bool = False,
) -> RList:
    """R's ``Stem.Bootstrap``: simulate from `phi_hat` and fit again, B times.

    As in R, each fit starts from `phi_hat` and takes the default options of `Stem.Estimation`,
    whatever the first fit used.

    Parameters
    ----------
    StemModel : Model
        A fitted model.
    B : int
    n_jobs : int
        The number of processes; -1 for one on each core. The results do not depend on it.
    first_row : (d,), optional
        The first row of z in R's first replicate after the same seed; see `Stem.Simulation`.
    verbose : bool
        Print a line for each replicate.

    Returns
    -------
    RList
        `boot_output`, a list of B fitted models. They share one read-only copy of the covariates.
    """
    model = checked_copy(StemModel)
    model.skeleton.phi = fitted_phi(StemModel, "Stem.Bootstrap")
    check_covariances(model.skeleton.phi, "phi.hat")
    refit = partial(estimate, options=checked_options())
    return resample(model, Simulator(model), refit, caution, B, n_jobs, verbose, first_row)


def resample(
    model: M,
    simulator: Simulator,
    refit: Callable[[M], Estimates],
    caution: Callable[[Estimates], str | None],
    B: int,
    n_jobs: int | None,
    verbose: bool,
    first_row: Any = None,
) -> RList:
    """`boot.output`: B copies of a checked model, each with a drawn z that has the model's gaps.

    `refit` gives a copy's estimates, and `caution` what the user should be warned of in them.
    """
    count = as_whole(B, "B", 1)
    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of processes, or -1 for all; got {n_jobs!r}.")
    require_memory(count * model.data.z.size, f"Keeping {count:,} replicates", "Lower B.")
    model.data.covariates.flags.writeable = False

    seeds = (runif(count, -1, 1) * _SEED_SCALE).astype(int).tolist()
    if first_row is not None:
        simulator.match_signs(first_row, Stream(seeds[0]))
    tasks = (delayed(_replicate)(model, simulator, refit, seed) for seed in seeds)
    fits, notes = [], {}
    for z, estimates in local_processes(n_jobs, return_as="generator")(tasks):
        fits.append(_with_response(model, z))
        fits[-1].estimates = estimates
        if note := caution(estimates):
            notes[len(fits)] = note
        if verbose:
            print(f"Bootstrap replicate {len(fits)} of {count}")
    if notes:
        warn(f"Replicate(s) {list(notes)}, counting from 1: {notes[min(notes)]}")

    # R's stream is left where the last replicate left it.
    SESSION_STREAM.seed(seeds[-1])
    simulator.draw(SESSION_STREAM)
    return RList({"boot.output": fits})


def _replicate(
    model: M, simulator: Simulator, refit: Callable[[M], Estimates], seed: int
) -> tuple[Array, Estimates]:
    # One BLAS thread at any size, so that rounding is the same for every n_jobs.
    with blas_threads_for(1):
        z = np.where(np.isnan(model.data.z), np.nan, simulator.draw(Stream(seed)))
        return z, refit(_with_response(model, z))


def _with_response(model: M, z: Array) -> M:
    replicate = copy(model)
    replicate.skeleton = deepcopy(model.skeleton)
    replicate.data = copy(model.data)
    replicate.data.update(z=z, coordinates=model.data.coordinates.copy())
    return replicate
