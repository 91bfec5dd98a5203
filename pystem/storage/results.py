"""The stored form of any model's results: its data, options and parameters."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import pystem
from pystem.data.formula import FormulaDesign
from pystem.data.formula_text import is_built_in
from pystem.data.panel import Panel
from pystem.errors import PystemWarning, warn
from pystem.models.core.model import PanelModel
from pystem.models.core.results import PanelResults
from pystem.solvers.statespace.posterior import MeanRoot
from pystem.spatial.geometry import Geometry
from pystem.storage.forms import (
    CallerNeededError,
    Fields,
    Supplied,
    UnstorableError,
    expect,
    expect_array,
)
from pystem.storage.formulas import require_consent

MODELS = ("StemModel", "DSTM", "NeighborhoodModel", "FieldModel")
"""Public names, which therefore last."""

# The options that a model may evaluate as a formula.
_FORMULA_OPTIONS = ("loadings", "basis")


def write_results(results: PanelResults[Any]) -> Fields:
    """All that cannot be computed again."""
    root, origin = results._carried_root, results._origin
    return {
        "model": _write_model(results.model),
        "param_names": list(results.model.param_names),
        "params": results._vector,
        "fixed": list(results._fixed),
        "cov_type": results.cov_type,
        "llf": results.llf,
        "fit_report": results.mle_retvals,
        "fit_settings": results.mle_settings,
        "origin": None if origin is None else write_results(origin),
        "carried_root": None if root is None else [root.beta, root.initial_mean],
    }


def read_results(fields: Fields, supplied: Supplied) -> PanelResults[Any]:
    """Build the model again, and smooth it at the stored parameters."""
    model, names = _read_model(fields["model"], supplied), fields["param_names"]
    if sorted(names) != sorted(model.param_names):
        raise ValueError("its parameters are not those of its model")
    values = expect_array(fields["params"], (len(names),), "params").tolist()
    named = dict(zip(names, values, strict=True))
    params = np.array([named[name] for name in model.param_names])
    if violation := model._layout.violation(params):
        raise ValueError(violation)
    results = model._results_class(model, params, fields["cov_type"])
    results._hold({name: named[name] for name in fields["fixed"]})
    results.mle_retvals = _read_report(fields["fit_report"])
    results.mle_settings = expect(fields["fit_settings"], dict, "fit_settings")
    if fields["origin"] is not None:
        results._origin = read_results(fields["origin"], supplied)
    if fields["carried_root"] is not None:
        beta, state = fields["carried_root"]
        expect_array(beta, (len(model._panel.exog_names), None), "carried_root")
        expect_array(state, (model.k_states, beta.shape[1]), "carried_root")
        results._carried_root = MeanRoot(beta, state)
    if not np.isclose(results.llf, fields["llf"], rtol=1e-7, atol=1e-5, equal_nan=True):
        warn(
            f"The log-likelihood was {fields['llf']:.10g} when this fit was saved, and is "
            f"{results.llf:.10g} now. Fit the model again, starting from its params."
        )
    return results


def _write_model(model: PanelModel[Any]) -> Fields:
    name = type(model).__name__
    if name not in MODELS or type(model) is not getattr(pystem, name):
        raise UnstorableError(
            f"A file can hold the results of {', '.join(MODELS)}, but not those of your own "
            f"{name}, which is code. Save its params, and pass them to smooth() later."
        )
    current = model._options | model._learned_options()
    if isinstance(geometry := current.get("correlation"), Geometry):  # It only saves time.
        current |= {"correlation": geometry.correlation, "distance": geometry.distance}
    given = _self_contained(model._given_options, current)
    return {
        "name": name,
        "panel": model._panel,
        "options": given,
        "learned": {k: v for k, v in current.items() if k not in given or v is not given[k]},
        "carried_state": None if model._carried_state is None else list(model._carried_state),
        "elapsed": getattr(model, "_elapsed", 0),
    }


def _read_model(fields: Fields, supplied: Supplied) -> PanelModel[Any]:
    if fields["name"] not in MODELS:
        raise CallerNeededError(
            f"The file holds a {fields['name']!r:.60}, a model that pystem {pystem.__version__} "
            "does not have. Upgrade pystem."
        )
    panel, given = expect(fields["panel"], Panel, "panel"), fields["options"]
    options = given | fields["learned"]
    _check_formula_options(given, options, panel, supplied)
    with warnings.catch_warnings():  # Those about the data were given when it was first built.
        warnings.simplefilter("ignore", PystemWarning)
        model: PanelModel[Any] = getattr(pystem, fields["name"])._from_panel(panel, options)
    model._given_options = given
    if fields["carried_state"] is not None:
        (mean, cov), order = fields["carried_state"], model.k_states
        model._carried_state = (
            expect_array(mean, (order,), "carried_state"),
            expect_array(cov, (order, order), "carried_state"),
        )
    if expect(fields["elapsed"], int, "elapsed"):
        vars(model)["_elapsed"] = fields["elapsed"]
    return model


def _self_contained(given: Fields, current: Fields) -> Fields:
    """The user's options. A formula that reads the user's variables gives way to its result."""
    rules = {name: getattr(current.get(name), "rule", None) for name in _FORMULA_OPTIONS}
    bound = [n for n, rule in rules.items() if isinstance(rule, FormulaDesign) and rule.context]
    return given | {name: current[name] for name in bound}


def _check_formula_options(given: Fields, used: Fields, panel: Panel, supplied: Supplied) -> None:
    """An option's text is evaluated now, or when cross-validation derives the loadings again."""
    cells = used.get("cells")
    table = cells if isinstance(cells, pd.DataFrame) else panel.site_table
    for name in _FORMULA_OPTIONS:
        rule = getattr(used.get(name), "rule", None)
        # `append` may have dropped a column. Its name is harmless, unless Python has it too.
        earlier = rule.training.columns if isinstance(rule, FormulaDesign) else []
        columns = [*table.columns, *(c for c in earlier if not is_built_in(str(c)))]
        for text in (given.get(name), used.get(name)):
            if isinstance(text, str):
                require_consent(text, columns, {}, supplied)


def _read_report(report: Fields) -> Fields:
    if expect(report, dict, "fit_report"):
        kinds = {"converged": bool, "iterations": int, "reason": str, "boundary": list}
        for name, kind in kinds.items():
            expect(report[name], kind, name)
        expect_array(report["llf_path"], (None,), "llf_path")
    return report
