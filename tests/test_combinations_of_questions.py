"""Each combination of features answers a network's questions, or refuses with our own error."""

import numpy as np
import pytest

from pystem.assess import screening
from tests.test_combinations import FEWEST, Rows, draw_case, told


@pytest.mark.parametrize("number", range(FEWEST))
def test_answers_are_finite_or_refused(number, monkeypatch):
    monkeypatch.setattr(screening, "_SHORTEST_STEP", 2)
    case, results, names = draw_case(number)
    future, which = Rows(case).future, case.which
    grid = future.drop(columns=["station", "date"], errors="ignore").assign(east=future["east"] + 3)
    verdict = told(lambda: results.check(**which))[0]
    assert np.isfinite(verdict["value"][verdict["ok"].notna()]).all(), names
    for ask, column in [
        (lambda: results.screen_sites(**which), "p_value"),
        (lambda: results.propose_sites(grid, 1, **which), "gain"),
        (lambda: results.redundant_sites(grid, 1, **which), "loss"),
        (lambda: results.center_of_gravity(future, draws=40, rng=0, **which), "mean"),
    ]:
        table, said = told(ask)
        assert said.startswith("refused") if table is None else (table[column] >= 0).all(), names
