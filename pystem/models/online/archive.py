"""An `OnlineFilter` as plain values and arrays. Stored files keep these keys for ever.

With K chains of L samples, F ranges, n sites and k covariates, the shapes are those that the
readers below check. The arrays' meanings are in `algorithms.bayes.sequential` and its summary.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from pystem._arrays import Array
from pystem.algorithms.bayes.conjugate import Dynamics
from pystem.algorithms.bayes.priors import ConjugatePrior, FieldPrior
from pystem.algorithms.bayes.sequential import Chains
from pystem.algorithms.bayes.sequential_summary import SCORES, Summary
from pystem.families.counts import as_family
from pystem.models.online.estimates import OnlineEstimate, OnlineHistory
from pystem.models.online.state import Memory, Settings
from pystem.models.online.stream import Stream

if TYPE_CHECKING:
    from pystem.models.online.filter import OnlineFilter

_PRIOR_KEYS = (
    "beta_mean", "beta_var", "persistence_mean", "persistence_var", "max_persistence",
    "innovation_shape", "innovation_scale",
)  # fmt: skip
_ARGUMENT_KEYS = (
    "family", "correlation", "distance", "ranges", "coarse_ranges", "n_samples", "n_proposals",
    "proposal", "history",
)  # fmt: skip


def to_archive(online: "OnlineFilter") -> dict[str, Any]:
    """Everything that the filter needs to continue exactly.

    `panel` is the latest time's data, and carries the sites, coding and clock; `is_settled` says
    whether those are known yet. `size` is each site's usual exposure, trials or 1 / nugget_var.
    `estimates` and `times` are the history, or else the latest estimate.
    """
    settings, stream, estimates = online._settings, online._stream, online._estimates
    geometry = settings.grid.geometry
    return {
        "family": online.family,
        "correlation": geometry.correlation.spec,
        "distance": geometry.distance,
        "ranges": online.ranges,
        "coarse_ranges": online.coarse_ranges,
        "prior": {key: getattr(settings.prior, key) for key in _PRIOR_KEYS},
        "n_samples": settings.n_samples,
        "n_proposals": settings.n_proposals,
        "proposal": settings.proposal,
        "history": online._keeps_history,
        "panel": stream.panel,
        "is_settled": stream.is_settled,
        "size": stream.size,
        "nobs": online.nobs,
        "rng": online._rng,
        "memory": online._memory and _write_memory(online._memory),
        "estimates": _write_summaries([each._summary for each in estimates]),
        "times": OnlineHistory(estimates).times if estimates else [],
    }


def from_archive(cls: type["OnlineFilter"], content: dict[str, Any]) -> "OnlineFilter":
    """The reverse of `to_archive`; ValueError if the parts do not fit together."""
    panel = content["panel"]
    size = _array(content, "size", len(panel.sites))
    online = cls(
        Stream(as_family(content["family"]), panel, bool(content["is_settled"]), size),
        prior=FieldPrior(**{key: content["prior"][key] for key in _PRIOR_KEYS}),
        **{key: content[key] for key in _ARGUMENT_KEYS},
    )
    if not isinstance(content["rng"], np.random.Generator):
        raise ValueError("rng is not a generator")
    online._nobs, online._rng = int(content["nobs"]), content["rng"]
    if content["memory"] is not None:
        online._memory = _read_memory(content["memory"], online._settings, len(panel.exog_names))
    if len(times := content["times"]):
        labels = online._labels(panel)
        quantities = len(labels.params) + len(labels.sites)
        summaries = _read_summaries(
            content["estimates"], len(times), quantities, len(labels.ranges)
        )
        online._estimates = [
            OnlineEstimate(time, each, labels) for time, each in zip(times, summaries, strict=True)
        ]
    return online


def _write_memory(memory: Memory) -> dict[str, Any]:
    prior, chains = memory.prior, memory.chains
    return {
        "prior": {
            "beta_mean": prior.beta_mean,
            "beta_precision": prior.beta_precision,
            "persistence_mean": prior.persistence_mean,
            "persistence_precision": prior.persistence_precision,
            "max_persistence": prior.max_persistence,
            "shape": prior.shape,
            "scale": prior.scale,
        },
        "samples": {
            "beta": chains.dynamics.beta,
            "persistence": chains.dynamics.persistence,
            "variance": chains.dynamics.variance,
            "field": chains.field,
            "exog": chains.exog,
            "path_gram": chains.path_gram,
            "exog_gram": chains.exog_gram,
            "unresolved": chains.unresolved,
            "times": chains.times,
        },
    }


def _read_memory(content: dict[str, Any], settings: Settings, k: int) -> Memory:
    grid, prior, samples = settings.grid, content["prior"], content["samples"]
    lead, points, n = (len(grid.chains), settings.n_samples), *grid.correlations.shape[:2]
    completed = ConjugatePrior(
        beta_mean=_array(prior, "beta_mean", k),
        beta_precision=_array(prior, "beta_precision", k, k),
        persistence_mean=float(prior["persistence_mean"]),
        persistence_precision=float(prior["persistence_precision"]),
        max_persistence=float(prior["max_persistence"]),
        shape=float(prior["shape"]),
        scale=float(prior["scale"]),
    )
    chains = Chains(
        dynamics=Dynamics(
            beta=_array(samples, "beta", *lead, k),
            persistence=_array(samples, "persistence", *lead),
            variance=_array(samples, "variance", *lead),
        ),
        field=_array(samples, "field", *lead, n),
        exog=_array(samples, "exog", n, k),
        path_gram=_array(samples, "path_gram", *lead, 2, 2 + 2 * k, points),
        exog_gram=_array(samples, "exog_gram", points, 2 * k, 2 * k),
        log_weights=np.zeros(lead),
        unresolved=_array(samples, "unresolved", len(grid.chains)),
        times=int(samples["times"]),
    )
    return Memory(completed, chains)


def _write_summaries(summaries: list[Summary]) -> dict[str, Array]:
    return {
        "mean": np.array([each.mean for each in summaries]),
        "sd": np.array([each.sd for each in summaries]),
        "mc_error": np.array([each.mc_error for each in summaries]),
        "quantiles": np.array([each.quantiles for each in summaries]),
        "log_factors": np.array([each.log_factors for each in summaries]),
        "log_factor_errors": np.array([each.log_factor_errors for each in summaries]),
        "sizes": np.array([each.sizes for each in summaries]),
    }


def _read_summaries(stored: dict[str, Any], count: int, values: int, ranges: int) -> list[Summary]:
    arrays = (
        _array(stored, "mean", count, values),
        _array(stored, "sd", count, values),
        _array(stored, "mc_error", count, values),
        _array(stored, "quantiles", count, len(SCORES), values),
        _array(stored, "log_factors", count, ranges),
        _array(stored, "log_factor_errors", count, ranges),
        _array(stored, "sizes", count, 3),
    )
    return [Summary(*parts) for parts in zip(*arrays, strict=True)]


def _array(stored: dict[str, Any], key: str, *shape: int) -> Array:
    if np.shape(stored[key]) != shape:
        raise ValueError(f"{key} has shape {np.shape(stored[key])}, not {shape}")
    return np.array(stored[key], dtype=float, order="C")
