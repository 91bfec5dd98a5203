"""Any model's results, in the form that the bootstrap and cross-validation take."""

import copy
import hashlib
import json
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pystem._arrays import Array
from pystem.assess.checkpoint import Identity
from pystem.assess.protocol import Refit
from pystem.data import recoding
from pystem.data.formula import FormulaDesign
from pystem.data.loadings import Loadings
from pystem.data.panel import Panel
from pystem.models.prediction.gap_filling import site_moments
from pystem.predict.scales import Scale

if TYPE_CHECKING:
    from pystem.models.core.model import PanelModel
    from pystem.models.core.results import PanelResults


class Refitter:
    """The `Refittable` protocol, on the hooks that every model has."""

    def __init__(self, results: "PanelResults[Any]") -> None:
        # A copy drops what is cached, as pickling does, so that every executor rounds alike.
        self._results = copy.copy(results)

    @property
    def endog(self) -> Array:
        return self._results.model._panel.endog

    def simulate(self, rng: np.random.Generator) -> Array:
        return np.asarray(self._results.simulate(len(self.endog), rng=rng))

    def refit(self, endog: Array) -> Refit:
        model = self._results.model
        fitted = self._results._refit(model._on(model._panel.with_endog(endog)), progress=False)
        return _record(fitted, fitted._vector)

    def hold_out(self, hidden: Array, wanted: Array) -> Refit:
        training = recoding.without(self._results.model._panel, self._rows, hidden, wanted)
        model = self._unlearnt(training.panel)
        with model.fix_params(self._unseen_start(model)):
            fitted = self._results._refit(model, progress=False, start_params=None)
        # For counts these are the moments of the linear predictor.
        family, nugget = fitted.model._count_family(fitted.parameters)
        scale = Scale.of(
            fitted.model._panel,
            family,
            nugget,
            "fitted",
            "observation",
        )
        mean, variance = (part[wanted] for part in site_moments(fitted, scale.kind))
        mean, variance = training.shift + training.factor * mean, training.factor**2 * variance
        return _record(fitted, np.stack([mean, variance + scale.link_nugget]))

    @cached_property
    def _rows(self) -> Array:
        return recoding.training_rows(self._results.model._panel)

    def _unlearnt(self, panel: Panel) -> "PanelModel[Any]":
        """The model as the user would have built it from this panel alone."""
        whole, changes = self._results.model, {}
        on_sites = whole._given_options.get("cells") is None
        for name, learnt in whole._learned_options().items():
            # The formula's text will not do, since the functions that it calls are out of sight.
            if isinstance(learnt, Loadings) and isinstance(learnt.rule, FormulaDesign):
                known = np.count_nonzero(~np.isnan(panel.endog), axis=0) > 0
                relearn = on_sites and len(learnt.matrix) == len(known)
                changes[name] = recoding.relearnt_loadings(learnt, known) if relearn else learnt
        model = whole._on(panel, relearn=True, **changes)
        model._carried_state = None
        return model

    def _unseen_start(self, model: "PanelModel[Any]") -> dict[str, float]:
        """An initial mean of 0, if the first time is blank.

        Estimated from later data, it would be the dynamics run backwards, which explodes.
        """
        if not np.isnan(model._panel.endog[0]).all():
            return {}
        blocks = [block for block in model._layout.blocks if block.field == "initial_mean"]
        names = {name for block in blocks for name in block.names}
        return dict.fromkeys(sorted(names - self._results._fixed.keys()), 0.0)


def identity_of(results: "PanelResults[Any]") -> Identity:
    """What ties a checkpoint or a bootstrap to this fit."""
    model, panel = results.model, results.model._panel
    digest = hashlib.sha256(repr(panel.exog.shape).encode())
    extras = [panel.extras[name] for name in sorted(panel.extras)]
    for values in (panel.endog, panel.exog, panel.coords, *extras):
        if values is not None:
            # In single precision, since the last digit of a logarithm depends on the processor.
            with np.errstate(over="ignore"):
                digest.update(np.nan_to_num(values + 0.0, nan=np.pi).astype("<f4").tobytes())
    settings = {name: _text(value) for name, value in results.mle_settings.items()}
    facts = {
        "model": type(model).__name__,
        "data": digest.hexdigest(),
        "parameters": list(model.param_names),
        "fixed parameters": sorted(results._fixed),
        "fitting options": settings,
    }
    return Identity(facts, results._vector, float(results.llf))


def _text(option: Any) -> str:
    """An option in words that depend neither on NumPy's release nor on a memory address."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else type(value).__name__

    return str(option) if np.isscalar(option) else json.dumps(option, default=plain)


def _record(fitted: "PanelResults[Any]", values: Array) -> Refit:
    retvals = fitted.mle_retvals
    return Refit(
        values,
        float(fitted.llf),
        bool(retvals["converged"]),
        int(retvals["iterations"]),
        str(retvals["reason"]),
    )
