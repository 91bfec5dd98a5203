import subprocess
import sys

import pytest

from pystem.compat import _r_session as r_session
from validation import cases, live, stem
from validation.__main__ import main
from validation.random_cases import random_case

CHECKS = live.checks()


def require(*packages):
    if obstacle := r_session.why_unavailable(*packages):
        pytest.skip(obstacle)


@pytest.mark.parametrize("name", CHECKS)
def test_against_debians_r(name):
    require(*CHECKS[name].PACKAGES)
    differences = list(CHECKS[name].check())
    assert differences
    assert [each for each in differences if not each.ok] == []


@pytest.mark.parametrize("seed", range(2))
def test_against_live_r_stem(seed):
    require("Stem 1")
    differences = stem.compare("random", stem.run_in_r(random_case(seed)))
    assert [each for each in differences if not each.ok] == []


def test_recording_fills_in_results_and_versions(tmp_path, monkeypatch):
    require("Stem 1")
    case = cases.read_cases(cases.RECORDED)["german_p2_full_G_only"]
    del case["estimates"], case["versions"]
    cases.write_case(case, tmp_path / "new.json")
    monkeypatch.setattr(cases, "RECORDED", tmp_path)
    assert main(["--record"]) == 0
    recorded = cases.read_cases(tmp_path)["new"]
    assert recorded["versions"]["Stem"] == "1.0"
    assert all(each.ok for each in stem.compare("new", recorded))


def test_python_still_starts_after_r_has():
    if obstacle := r_session.why_unavailable("MASS"):
        pytest.skip(obstacle)
    script = "import ssl, sys; print(sys.version)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == sys.version
