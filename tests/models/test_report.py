"""The report's figures are those of the library, and a browser shows users' text as text."""

import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.cli import main
from pystem.errors import InputError
from tests.assess.test_verdict import KEYS, PARTS, table

HOSTILE = "<script>document.title='ran'</script>"
GRID = pd.DataFrame(
    [
        (x, y, 100.0 + x, "west" if x < 50 else "<b>east")
        for x in (10, 40, 70)
        for y in (20, 50, 80)
    ],
    columns=["x", "y", "people", "zone"],
)


@pytest.fixture(scope="module")
def results():
    data = table().query("date < '2024-03-01'")
    data = data.assign(z=data["z"] + 5 + 3 * ((data["station"] == 3) & (data["date"] > "2024-02")))
    data["station"] = data["station"].astype(str).replace("3", HOSTILE)
    return pystem.SpaceTimeModel.from_formula("z ~ x", data, **KEYS, parts=PARTS).fit()


@pytest.fixture(scope="module")
def page(results, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    results.report(str(path), GRID, 5.0, "zone", weights="people", units="ppb")
    return path


def test_the_figures_are_the_librarys(results, page):
    html = page.read_text(encoding="utf-8")
    assert "left out" not in html
    scores = results.cross_validate("site", "all", refit=False).scores
    assert f"<td>{scores['rmse']:.3g} ppb</td>" in html
    asked = {"over": "all", "regions": "zone", "rng": 0}
    cells = re.findall(r"<td>([^<]*)</td>", re.search(r"<tr><td>west.*", html)[0])[1:]
    expected = [
        results.aggregate(GRID, **asked),
        results.aggregate(GRID, statistic=lambda z: 100.0 * (z.mean() > 5), **asked),
        results.aggregate(GRID, weights="people", **asked),
        results.aggregate(
            GRID, statistic=lambda z: z.mean() > 5, weights="people", total=True, **asked
        ),
    ]
    found = [float(cell.split()[0].replace(",", "")) for cell in cells]
    np.testing.assert_allclose(found, [each["mean"].iloc[1] for each in expected], 0.005)
    assert not re.search(r"""(src|href)=["'](?!data:)""", html)


def test_a_browser_shows_a_stations_name_as_text(page, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed.")
    flags = "--headless --disable-gpu --no-first-run --disable-background-networking --dump-dom"
    flags += " --disable-quic --disable-component-update --disable-sync"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path}", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    assert "<title>Report on z</title>" in shown
    assert "<td>&lt;script&gt;document.title='ran'&lt;/script&gt;</td>" in shown
    assert "<td>&lt;b&gt;east</td>" in shown


def test_the_command_says_why_sections_are_left_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pystem.save(pystem.StemModel.from_formula("z ~ 1", table().head(400), **KEYS).fit(), "a.pystem")
    assert main(["report", "a.pystem", "--out", "a.html"]) == 0
    html = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert html.count("This section is left out. No grid") == 2
    assert "left out. Only a SpaceTimeModel can screen" in html
    assert "<pre>pystem report a.pystem --out a.html</pre>" in html


def test_a_mistake_is_raised_and_leaves_the_old_page(results, page):
    before = page.read_bytes()
    for asked, words in [({"limit": 5}, "need a grid"), ({"grid": GRID[["y"]]}, "'x'")]:
        with pytest.raises(InputError, match=words):
            results.report(page, **asked)
    assert page.read_bytes() == before
