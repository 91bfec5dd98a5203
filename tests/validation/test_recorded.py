import copy

import numpy as np
import pytest

from pystem.compat._comparison import relative_difference
from validation import cases, stem
from validation.__main__ import main

RECORDED = cases.read_cases(cases.RECORDED)
pytestmark = pytest.mark.filterwarnings("error::pystem.errors.PystemWarning")


def mismatches(name, case):
    return [each for each in stem.compare(name, case) if not each.ok]


@pytest.mark.parametrize("name", RECORDED)
def test_the_projects_cases_have_rs_numbers(name):
    assert mismatches(name, RECORDED[name]) == []


@pytest.mark.parametrize("last_bits", range(1, 7))
def test_rounding_does_not_break_the_ties_in_rs_grid_search(last_bits):
    case = copy.deepcopy(RECORDED["german_far_start"])
    del case["bootstrap"]
    case["phi"]["sigma2omega"] *= 1 + last_bits * np.finfo(float).eps
    assert mismatches("far start", case) == []


def test_the_shared_cases_have_rs_numbers(shared):
    reference = cases.read_cases(shared / "reference")
    assert len(reference) >= 12
    assert [each for name, case in reference.items() for each in mismatches(name, case)] == []


@pytest.mark.parametrize(
    ("name", "path", "quantity"),
    [
        ("german_p1", ("estimates", "phi.hat", "theta"), "estimates"),
        ("german_p1", ("estimates", "loglik"), "loglik"),
        ("german_p1", ("estimates", "y.smoothed", 100), "states"),
        ("german_p1", ("estimates", "convergence.par", "iterEM"), "iterations"),
        ("german_p1", ("kriging", "se.pred"), "kriging"),
        ("german_p1", ("simulation", "z", -1), "simulation"),
        ("german_p2_full", ("bootstrap", "replicates", 1, "loglik"), "bootstrap"),
    ],
)
def test_a_small_error_anywhere_is_noticed(name, path, quantity):
    holder = case = copy.deepcopy(RECORDED[name])
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] *= 1 + 1e-6
    assert [each.quantity for each in mismatches(name, case)] == [quantity]


def test_nan_and_wrong_shapes_never_agree():
    assert relative_difference([np.nan], [np.nan]) == np.inf
    assert relative_difference([1, 1], [[1], [1]]) == np.inf
    assert relative_difference([1, 1e-30], [1, 0], entrywise=True) == np.inf


@pytest.mark.parametrize(("error", "status"), [(0, 0), (0.01, 1)])
def test_the_command_reports_its_source_and_its_verdict(
    error, status, tmp_path, monkeypatch, capsys
):
    case = copy.deepcopy(RECORDED["german_p1"])
    case["estimates"]["loglik"] += error
    cases.write_case(case, tmp_path / "only.json")
    monkeypatch.setattr(cases, "RECORDED", tmp_path)
    monkeypatch.delenv("PYSTEM_SHARED", raising=False)
    assert main(["--recorded"]) == status
    printed = capsys.readouterr().out
    assert "recorded results" in printed
    assert ("MISMATCH" in printed) == bool(status)
