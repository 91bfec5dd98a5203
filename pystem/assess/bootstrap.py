"""The parametric bootstrap of Fassò and Cameletti, and the statistics of its draws."""

import copy
import hashlib
import json
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri

from pystem._arrays import Array, Seed
from pystem.assess.attempts import Attempt, attempt
from pystem.assess.checkpoint import Identity, checkpointed
from pystem.errors import NotApplicableError
from pystem.fit.specification import Fit
from pystem.io.archive import FilePath
from pystem.parallel.executors import Executor
from pystem.parallel.streams import stream
from pystem.predict.forecast import simulate


@dataclass(frozen=True)
class Replicates:
    """Replicate b: simulate from stream b, blank the data's gaps, and fit from the estimates."""

    fit: Fit[Any]
    entropy: list[int]

    def __call__(self, replicate: int) -> Attempt:
        return attempt(lambda: self.refit(replicate))

    def refit(self, replicate: int) -> tuple[Fit[Any], Array]:
        """The replicate's fit, and its estimates."""
        fit, endog = self.fit, np.hstack([panel.endog for panel in self.fit.spec.panels])
        drawn = simulate(fit, slice(0, len(endog)), 1, stream(self.entropy, replicate))[..., 0]
        drawn = fit.spec.prediction.as_data(fit.parameters, drawn)
        spec = fit.spec.rebuilder.with_endog(np.where(np.isnan(endog), np.nan, drawn))
        refit = fit.refit(spec, fit.params, fit.fixed)
        return refit, refit.params


def run_bootstrap(
    fit: Fit[Any],
    identity: Identity,
    count: int,
    rng: Seed,
    executor: Executor,
    checkpoint: FilePath | None,
) -> tuple[list[Attempt], float]:
    """The first `count` replicates, of which some may come from the checkpoint; and the seconds."""
    if not fit.free.any():
        raise NotApplicableError("There is nothing to bootstrap, because every parameter is fixed.")
    with checkpointed(checkpoint, identity, rng, partial(loglike, fit)) as state:

        def receive(replicate: int, result: Attempt) -> None:
            state.finished[replicate] = result
            state.write_if_due()

        wanted = [replicate for replicate in range(count) if replicate not in state.finished]
        # A copy drops what is cached, as pickling does, so that every executor rounds alike.
        job = Replicates(copy.copy(fit), state.entropy)
        executor.run(job, wanted, receive, "Bootstrap", count - len(wanted))
    return [state.finished[replicate] for replicate in range(count)], state.seconds


def loglike(fit: Fit[Any], params: Array) -> float:
    """The log-likelihood of the fit's data at other parameters."""
    return float(replace(fit, params=fit.spec.layout.valid(params)).maximized_posterior.llf)


def identity_of(fit: Fit[Any], model: str) -> Identity:
    """What ties a checkpoint or a bootstrap to this fit, of the class named `model`."""
    panels, arrays = fit.spec.panels, []
    digest = hashlib.sha256(repr(panels[0].exog.shape).encode())
    for panel in panels:
        arrays += [
            panel.endog,
            panel.exog,
            panel.coords,
            *map(panel.extras.get, sorted(panel.extras)),
        ]
    for values in arrays:
        if values is not None:
            # In single precision, since the last digit of a logarithm depends on the processor.
            with np.errstate(over="ignore"):
                digest.update(np.nan_to_num(values + 0.0, nan=np.pi).astype("<f4").tobytes())
    settings = {name: _text(value) for name, value in fit.settings.items()}
    facts = {
        "model": model,
        "data": digest.hexdigest(),
        "parameters": list(fit.spec.layout.names),
        "fixed parameters": sorted(fit.fixed),
        "fitting options": settings,
    }
    return Identity(facts, fit.params, float(fit.maximized_posterior.llf))


def _text(option: Any) -> str:
    """An option in words that depend neither on NumPy's release nor on a memory address."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else type(value).__name__

    return str(option) if np.isscalar(option) else json.dumps(option, default=plain)


def standard_errors(draws: Array) -> Array:
    """The standard deviation of each column of (B, k) draws; NaN with fewer than two."""
    return np.asarray(draws.std(axis=0, ddof=1) if len(draws) > 1 else _unknown(draws))


def percentile_intervals(draws: Array, alpha: float) -> Array:
    """The central 1 - alpha of each column, (k, 2)."""
    if len(draws) < 2:
        return np.column_stack([_unknown(draws)] * 2)
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T


def jarque_bera_pvalues(draws: Array) -> Array:
    """For each column, the asymptotic p-value of its being normal; NaN if it is constant."""
    if len(draws) < 2:
        return _unknown(draws)
    with np.errstate(all="ignore"):
        scores = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    skewness, excess = (scores**3).mean(axis=0), (scores**4).mean(axis=0) - 3
    statistic = len(draws) / 6 * (skewness**2 + excess**2 / 4)
    return np.where(np.ptp(draws, axis=0) > 0, np.exp(-statistic / 2), np.nan)


def accuracy(errors: Array, count: int) -> Array:
    """δ, the length of the 95% chi-square interval for a standard error from `count` draws.

    The paper prints the squared error in this formula, but its table follows the one here.
    """
    upper, lower = np.sqrt((count - 1) / chdtri(count - 1, [0.975, 0.025]))
    return np.asarray(errors * (upper - lower))


def _unknown(draws: Array) -> Array:
    return np.full(draws.shape[1], np.nan)
