"""The README's examples run as printed."""

import re
import shlex
from pathlib import Path

import pandas as pd

import pystem
from pystem.cli import main
from tests.shown import assert_shown

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", README, flags=re.DOTALL)


def test_the_python_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (example,) = blocks("python")
    exec(example, {})
    (shown,) = blocks("text")
    assert_shown(shown, capsys.readouterr().out)


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pystem.datasets.german_pm10().query("'2005-02-01' <= date < '2005-02-15'").to_csv("pm10.csv")
    script = "".join(blocks("sh")).replace("\\\n", "")
    lines = [line for line in script.splitlines() if line.startswith("pystem ")]
    assert [main(shlex.split(line)[1:]) for line in lines] == [0, 0]
    assert pd.read_csv("day.csv")["mean"].between(5, 150).all()
    assert Path("day.png").read_bytes().startswith(b"\x89PNG")


def test_every_link_leads_to_a_file_and_every_page_is_listed():
    targets = set(re.findall(r"\]\(([^)#]+)", README))
    assert [target for target in targets if not (ROOT / target).exists()] == []
    pages = {f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md")}
    assert pages - targets == {"docs/index.md"}
