"""An option of the model from outside the package, whose solver stands around the others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pystem.parts import Common
from pystem.parts.process import Parameters
from pystem.solvers.wrappers import WrappedPosterior, WrappingSolver
from pystem.spacetime import assembly, setup
from pystem.spacetime.option import ModelOption
from tests.models.spacetime.test_objectives import PARTS, build, differences, drawn


class Shifted(WrappedPosterior):
    def __init__(self, inner, pattern):
        self.inner, self.pattern = inner, pattern

    @property
    def score(self):
        return np.append(self.inner.score, np.sum(self.inner.weights * self.pattern))


class ShiftSolver(WrappingSolver):
    """Takes a parameter times the time from the values."""

    def condition(self, values, theta, beta, **options):
        pattern = np.arange(len(values))[:, None]
        inner = self.inner.condition(values - theta[-1] * pattern, theta[:-1], beta, **options)
        return Shifted(inner, pattern)


class Drift(ModelOption):
    parameters = (Parameters(("drift",), "real", np.array([0.2])),)

    def with_parts(self, parts):
        return {**parts, "added": Common()}

    def wrap(self, solver, design, learned):
        return ShiftSolver(solver)

    def summary_rows(self):
        return [("Drift:", "linear")]


@pytest.mark.parametrize("place", [0, 1, 2])
def test_an_option_adds_a_part_and_nests_with_gains(place, monkeypatch):
    def read_data(*args, **keywords):
        data = assembly.read_data(*args, **keywords)
        at = data.options.index(data.instruments) + place
        return data._replace(options=[*data.options[:at], Drift(), *data.options[at:]])

    data, instruments = drawn(), {"source": "kind", "reference": "rural", "gain": "estimate"}
    plain = build(data, parts=PARTS | {"added": Common()}, **instruments)
    monkeypatch.setattr(setup, "read_data", read_data)
    model = build(data, **instruments)
    params = pd.Series(model.start_params, model.param_names)
    assert model.parts == PARTS
    assert set(params.index) == {*plain.param_names, "drift"}
    # Outside the gains it shifts the readings, and inside them the signal.
    gain = np.where((data.kind == "urban") & (place > 0), params["gain.urban"], 1)
    monkeypatch.undo()
    shifted = build(data.assign(z=data.z - 0.2 * gain * data.day), parts=plain.parts, **instruments)
    assert model.loglike(params) == pytest.approx(shifted.loglike(params.drop("drift")))
    kept = ~params.index.isin(["drift"] * (place == 0))
    assert_allclose(
        model.score(params)[kept],
        np.array(differences(model.loglike, params.to_numpy()))[kept],
        atol=1e-5,
    )
