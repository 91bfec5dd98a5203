"""The manual's Python examples run as printed, each page on its own in an empty folder."""

import re
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import pyplot

import pystem
from tests.shown import assert_shown

PAGES = sorted((Path(__file__).parents[1] / "docs").glob("*.md"))
EXAMPLE = re.compile(r"(<!-- Not run: .*? -->\n)?```python\n((?s:.*?))```")
OUTPUT = re.compile(r"```\n\n```text\n(.*?)```", flags=re.DOTALL)


def examples(page):
    """Each example, padded so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    found = [match for match in EXAMPLE.finditer(text) if not match[1]]
    return ["\n" * text.count("\n", 0, match.start(2)) + match[2] for match in found]


def write_agency_files():
    """What files.md supposes that its reader has."""
    Path("daily").mkdir()
    Path("daily/a.txt").write_text("id date pm10\nA 2024-01-01 12\nA 2024-01-02 -999\n")
    Path("daily/b.txt").write_text("id date pm10\nB 2024-01-01 15\nB 2024-01-02 17\n")
    sites = pd.DataFrame({"id": ["A", "B"], "x": [0, 5], "y": [1, 2]})
    sites.to_csv("sites.txt", sep=" ", index=False)
    sites.to_csv("sites.csv", index=False)
    days = pd.date_range("2024-01-01", periods=2)
    pd.DataFrame({"date": days, "A": [12, 14], "B": [15, 17]}).to_excel("wide.xlsx", index=False)
    readings = pd.DataFrame({"sensor": ["A", "B"], "date": "2024-01-01 10:00", "value": [12, 40]})
    readings.to_csv("hourly.csv.gz", index=False)
    Path("sensors.csv").write_text("sensor,type\nA,PM10\nB,NO2\n")


def write_gis_files():
    """What maps.md supposes: a year at some stations, two rasters and two districts."""
    place = {"coords": ["x_km", "y_km"], "crs": "+proj=utm +zone=32 +units=km"}
    data = pystem.datasets.german_pm10().query("y_km > 5800")
    data.drop(columns="altitude_m").to_csv("pm10.csv", index=False)
    x, y = (each.ravel() for each in np.meshgrid(range(300, 950, 5), range(5750, 6100, 5)))
    for name, values in {"dem.tif": (6100 - y) / 4, "population.tif": x}.items():
        table = pd.DataFrame({"x_km": x, "y_km": y, "value": values})
        table.attrs = place
        pystem.write_table(table, name)
    boxes = shapely.box([540, 560], 5940, [560, 580], 5960)
    districts = geopandas.GeoDataFrame({"name": ["west", "east"]}, geometry=boxes, crs=place["crs"])
    districts.to_file("districts.gpkg")


FILES = {"files": write_agency_files, "maps": write_gis_files}


@pytest.mark.filterwarnings("error:.*not converge")
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if page.stem in FILES:
        FILES[page.stem]()
    names = {}
    for example in examples(page):
        exec(compile(example, page, "exec"), names)
    pyplot.close("all")
    shown = OUTPUT.findall(page.read_text(encoding="utf-8"))
    assert_shown("".join(shown), capsys.readouterr().out)


def test_every_page_of_the_guide_and_of_a_model_has_an_example():
    index = (PAGES[0].parent / "index.md").read_text(encoding="utf-8")
    listed = index.partition(":caption: Reference")[0].splitlines()
    guide = [page for page in PAGES if page.stem in listed]
    assert len(guide) > 15
    assert [page.name for page in guide if not examples(page)] == []
