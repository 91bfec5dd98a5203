"""The forms of a graph, what is wrong with one, and districts on a map and the command line."""

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.cli import main
from pystem.errors import InputError, PystemWarning
from pystem.parts import Field, Graph, Nugget, Site

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")

# Four districts in a row, and an island.
CODES = [11, 12, 13, 14, 20]
PAIRS = pd.DataFrame([(11, 12), (12, 11), (12, 13), (13, 12), (13, 14), (14, 13), (20, 20)])
SQUARE = pd.DataFrame(np.abs(np.subtract.outer(CODES, CODES)) == 1, CODES, CODES).astype(int)
BOXES = shapely.box(CODES, 0, np.add(CODES, 1), 1)
LAYER = geopandas.GeoDataFrame({"name": list("abcde"), "code": CODES}, geometry=BOXES, crs=3857)
TABLE = pd.DataFrame({"district": CODES * 6, "week": np.arange(6).repeat(5)})
TABLE["y"] = np.random.default_rng(0).normal(TABLE["district"] % 3, 0.5)
PARAMS = [1.0, 0.8, 0.6, 0.3]


def model(neighbors, table=TABLE, parts=()):
    parts = [*parts] or [Graph(neighbors), Nugget()]
    return pystem.SpaceTimeModel.from_formula(
        "y ~ 1", table, site="district", time="week", parts=parts
    )


FORMS = {
    "pairs as text": PAIRS.astype(str),
    "a list": PAIRS.to_numpy().tolist(),
    "an island beside a blank": PAIRS.assign(**{"other": PAIRS[1].where(PAIRS[0] != 20)})[
        [0, "other"]
    ],
    "a dict": {11: [12], 12: [11, 13], 13: [12, 14], 14: [13], 20: []},
    "square": SQUARE.iloc[::-1],
    "square from a file": SQUARE.rename(columns=str).reset_index(),
    "square flags": SQUARE > 0,
    "polygons": LAYER.iloc[::-1],
    "polygons by index": LAYER.set_index("code").geometry,
    "polygons with rounded borders": LAYER.set_geometry(LAYER.buffer(-1e-9)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model_and_is_stored(form, tmp_path):
    results = model(FORMS[form]).smooth(PARAMS)
    assert results.llf == pytest.approx(model(PAIRS).loglike(PARAMS))
    pystem.save(results, tmp_path / "fit.pystem")
    pd.testing.assert_frame_equal(
        pystem.load(tmp_path / "fit.pystem").fill_gaps(), results.fill_gaps()
    )


def test_an_array_is_for_the_sites_in_their_order():
    endog = TABLE["y"].to_numpy().reshape(6, 5)
    built = pystem.SpaceTimeModel(
        endog, np.ones((6, 5, 1)), parts=[Graph(SQUARE.to_numpy()), Nugget()]
    )
    assert built.loglike(PARAMS) == pytest.approx(model(PAIRS).loglike(PARAMS))


@pytest.mark.parametrize(
    ("neighbors", "message"),
    [
        (PAIRS[:-1], "lacks district '20'"),
        (LAYER[1:], "lacks district '11'"),
        (PAIRS.drop(index=3), "12 has the neighbour 13, but 13 does not have 12"),
        (SQUARE.mask(np.eye(5, k=2) > 0, 1), "11 has the neighbour 13, but 13 does not"),
        (SQUARE / 2, "must hold 0 and 1"),
        (SQUARE.set_axis(list("abcde")), "once in its rows"),
        (PAIRS.assign(weight=1), "must be a table of pairs"),
        ("borders.csv", "Read a table first"),
        (LAYER.assign(rank=CODES[::-1]), "could each name the sites"),
        (pd.concat([LAYER, LAYER]), "dissolve"),
        (SQUARE * 0, "no two sites are neighbours"),
    ],
)
def test_what_is_wrong_with_a_graph_is_named(neighbors, message):
    with pytest.raises(InputError, match=message):
        model(neighbors)


def test_a_list_with_each_border_once_is_taken_with_a_warning():
    with pytest.warns(PystemWarning, match="one way only: 11 has the neighbour 12"):
        once = model(PAIRS[PAIRS[0] <= PAIRS[1]])
    assert once.loglike(PARAMS) == pytest.approx(model(PAIRS).loglike(PARAMS))


def test_without_coordinates_a_place_is_a_name():
    results = model(PAIRS).smooth(PARAMS)
    with pytest.raises(InputError, match="lacks district '99'"):
        results.krige(pd.DataFrame({"district": [99]}))
    with pytest.raises(InputError, match="no coordinates"):
        results.krige(pd.DataFrame({"x": [1.0]}))
    with pytest.raises(InputError, match="coords is required"):
        model(None, parts=[Field(), Nugget()])
    dstm = pystem.DSTM.from_formula("y ~ 1", TABLE, site="district", time="week")
    with pytest.raises(InputError, match="no coordinates"):
        dstm.smooth(dstm.start_params).krige(TABLE[:1])
    alone = model(None, parts=[Site("permanent"), Nugget()]).smooth([1.0, 0.8, 0.3])
    assert alone.krige(pd.DataFrame({"district": [99]}), times=0)["mean_se"].item() > 0.8**0.5


def test_a_site_that_the_graph_has_can_be_appended_or_held_out():
    early = TABLE[(TABLE["week"] < 3) & (TABLE["district"] != 12)]
    late = TABLE[TABLE["week"] >= 3]
    whole = model(PAIRS, pd.concat([early, late])).smooth(PARAMS)
    assert model(PAIRS, early).smooth(PARAMS).append(late).llf == pytest.approx(whole.llf)
    assert np.isfinite(whole.cross_validate("site", folds="all", refit=False).scores).all()


@pytest.mark.filterwarnings("ignore:The points are in Web Mercator")
@pytest.mark.parametrize("source", ["graph", "data"])
def test_a_result_for_polygons_is_a_choropleth(source):
    table = TABLE if source == "graph" else LAYER.merge(TABLE, left_on="code", right_on="district")
    results = model(LAYER if source == "graph" else PAIRS, table).smooth(PARAMS)
    found = results.fill_gaps(kind="signal")
    means = results.aggregate(None, over="all", draws=40, rng=0)
    for table, options, rows in (
        (found, {"time": 2}, found["week"] == 2),
        (means, {}, slice(None)),
    ):
        drawn = results.plot_map(table, "mean", **options).axes[0].collections
        assert len(drawn) == 1
        np.testing.assert_allclose(drawn[0].get_array(), table["mean"][rows])
        np.testing.assert_allclose([p.get_extents().x0 for p in drawn[0].get_paths()], CODES)


@pytest.mark.parametrize("name", ["borders.csv", "square.csv", "districts.gpkg"])
def test_the_commands_fit_districts_without_coordinates(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE[:25].to_csv("cases.csv", index=False)
    TABLE[25:].to_csv("later.csv", index=False)
    PAIRS.to_csv("borders.csv", index=False, header=["district", "neighbour"])
    SQUARE.to_csv("square.csv")
    LAYER.to_file("districts.gpkg")
    fit = ["fit", "cases.csv", "--formula", "y ~ 1", "--site", "district", "--time", "week"]
    fit += ["--neighbors", name, "--save", "fit.pystem"]
    assert not main([*fit, "--out", "report"])
    assert "graph_ar1" in pystem.load("fit.pystem").model.parts
    assert not main([*fit, "--part", "Graph", "--part", "Nugget"])
    assert pystem.load("fit.pystem").llf == pytest.approx(model(PAIRS, TABLE[:25]).fit().llf)
    assert not main(["update", "fit.pystem", "later.csv"])
    TABLE[:5][["district"]].to_csv("places.csv", index=False)
    plot = ["--plot", "map.png"] * name.endswith("gpkg")
    assert not main(
        ["krige", "fit.pystem", "places.csv", "--times", "6", "--out", "out.csv", *plot]
    )
    expected = pystem.load("fit.pystem").forecast(1).iloc[0]
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], expected, 1e-6)
