"""What a map draws: where each value lies, its scale and its words."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import pystem
from pystem.errors import InputError
from pystem.plotting.canvas import choose
from tests.storage.cases import CELLS, made

XY = ["x", "y"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def grid(x=(10, 20, 30, 40), y=(1, 2, 3)):
    table = pd.MultiIndex.from_product([x, y], names=XY).to_frame(index=False).astype(float)
    return table.assign(mean=table["x"] + table["y"], mean_se=table["y"] / 10)


def bar_label(ax):
    return ax.child_axes[0].get_ylabel()


def test_a_shuffled_masked_grid_is_an_image_with_north_up():
    table = grid().drop(0).sample(frac=1, random_state=0)
    means, errors = pystem.plot_map(table, coords=XY).axes
    (image,) = means.images
    expected = [[np.nan, 21, 31, 41], [12, 22, 32, 42], [13, 23, 33, 43]]
    assert_array_equal(image.get_array().filled(np.nan), expected)
    assert (image.origin, list(image.get_extent())) == ("lower", [5, 45, 0.5, 3.5])
    assert errors.images[0].get_clim() == (0.1, 0.3)
    assert image.cmap.name != errors.images[0].cmap.name
    assert (means.get_aspect(), means.get_xlabel(), means.get_ylabel()) == (1, "x", "y")


def test_scattered_places_are_points():
    table = pd.DataFrame(np.random.default_rng(0).integers(99, size=(30, 3)), columns=[*XY, "v"])
    (ax,) = pystem.plot_map(table, "v", coords=XY).axes
    assert not ax.images
    assert_array_equal(ax.collections[0].get_offsets(), table[XY])
    assert_array_equal(ax.collections[0].get_array(), table["v"])


def test_one_coordinate_gives_a_profile():
    (ax,) = pystem.plot_map(grid(y=[1])[::-1], "mean", coords="x", stations=[15.0]).axes
    assert_array_equal(ax.lines[0].get_xydata(), [[10, 11], [20, 21], [30, 31], [40, 41]])
    assert ax.lines[1].get_xdata().tolist() == [15]


def test_degrees_are_stretched_and_cross_the_date_line():
    table = grid(x=[178, 179, -180, -179], y=[59, 60, 61])
    figure = pystem.plot_map(
        table, "mean", coords=XY, distance="great_circle", stations=[[-179.5, 60]]
    )
    (ax,) = figure.axes
    assert ax.get_aspect() == pytest.approx(2)
    assert list(ax.images[0].get_extent()[:2]) == [177.5, 181.5]
    assert_array_equal(ax.collections[0].get_offsets(), [[180.5, 60]])


def test_a_fit_maps_one_time_with_its_stations_units_and_limit():
    results = made("stem")
    places = grid(range(0, 101, 25), range(0, 101, 25))[XY].set_axis(["east", "north"], axis=1)
    table = results.krige(places.assign(wind=0.0), times=["2020-01-03", "2020-01-04"], exceed=2)
    figure = results.plot_map(table, ["mean", "exceedance"], time="2020-01-04", units="ppb")
    mean, chance = figure.axes
    shown = table[table["date"] == "2020-01-04"].pivot(index="north", columns="east")
    assert_array_equal(mean.images[0].get_array(), shown["mean"])
    assert (mean.get_title(), bar_label(mean)) == ("Prediction, 2020-01-04", "z (ppb)")
    assert (chance.get_title(), bar_label(chance)) == ("Above 2 ppb, 2020-01-04", "Probability")
    assert chance.images[0].get_clim() == (0, 1)
    assert_allclose(
        mean.collections[0].get_offsets(), np.unique(results.model._spec.panel.coords, axis=0)
    )
    assert [text.get_text() for text in mean.get_legend().texts] == ["Stations"]
    with pytest.raises(InputError, match="2 time.*Choose it with time="):
        results.plot_map(table)


def test_a_figure_of_all_times_names_its_period():
    results = made("stem")
    places = grid([0, 50], [0, 50])[XY].set_axis(["east", "north"], axis=1).assign(wind=0.0)
    options = {"times": slice("2020-01-02", "2020-01-04"), "draws": 40, "rng": 0}
    tables = {
        "Mean": results.aggregate(places, over="all", scale="fitted", **options),
        "Prediction": results.simulate_conditional(places, **options).time_mean(),
    }
    for word, table in tables.items():
        (ax,) = results.plot_map(table, "mean").axes
        assert ax.get_title() == f"{word}\n2020-01-02 to 2020-01-04"


def test_stations_do_not_hide_their_own_values():
    results = made("stem")
    (ax,) = results.plot_map(results.fill_gaps(), "mean", time="2020-01-02").axes
    assert len(ax.collections) == 1


def test_the_cells_of_a_dstm():
    results = made("dstm_design")
    (ax,) = results.plot_map(results.field(["2020-01-02"]), "mean").axes
    assert_array_equal(ax.collections[0].get_offsets(), CELLS[["east", "north"]])


def test_given_axes_limits_and_colours():
    figure, axes = pyplot.subplots(1, 2)
    options = {"limits": {"mean": (0, 20)}, "cmap": "gray"}
    assert pystem.plot_map(grid(), coords=XY, ax=axes, **options) is figure
    image = axes[0].images[0]
    assert (image.get_clim(), image.cmap.name, image.colorbar.extend) == ((0, 20), "gray", "max")
    assert len(pyplot.get_fignums()) == 1


@pytest.mark.parametrize(("width", "height"), [(6, 8), (9, 6), (30, 4), (4, 12), (5, 10), (3, 30)])
def test_labels_stay_apart_and_on_the_page(width, height):
    table = grid(1e5 * np.arange(width), 5e6 + 1e5 * np.arange(height))
    figure = pystem.plot_map(table, coords=XY, stations=table[:2], units="ppb")
    figure.draw_without_rendering()
    first, second = (ax.get_tightbbox() for ax in figure.axes)
    assert not first.overlaps(second)
    for ax in figure.axes:
        low, high = ax.get_xlim()
        ticks = [text for text in ax.get_xticklabels() if low <= text.get_position()[0] <= high]
        texts = [*ticks, ax.xaxis.label, *(ax.get_legend().texts if ax.get_legend() else [])]
        boxes = [text.get_window_extent() for text in texts]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(figure.bbox.count_contains(box.corners()) == 4 for box in (first, second))


def test_errors_that_are_all_zero_have_no_negative_scale():
    (ax,) = pystem.plot_map(grid().assign(mean_se=0.0), "mean_se", coords=XY).axes
    assert ax.images[0].get_clim()[0] == 0


def test_a_numbered_label_is_found_as_messages_spell_it():
    assert choose(["7", 3], [3, 7], "sites", 1) == [1, 0]


def test_only_a_probability_is_called_one():
    (ax,) = pystem.plot_map(grid().assign(exceeded_days=30), "exceeded_days", coords=XY).axes
    assert bar_label(ax) == "exceeded_days"


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (grid(), {"coords": None}, "Name them"),
        (grid(), {"columns": "median"}, "no column 'median'"),
        (grid(), {"limits": (2, 1)}, "low < high"),
        (grid(), {"limits": ("a", 1)}, "low < high"),
        (grid(), {"distance": "sphere"}, "distance must be"),
        (grid(), {"stations": [[1, 2, 3]]}, "stations must be"),
        (grid(), {"time": 3}, "no known time column"),
        (grid(), {"ax": "left"}, "2 matplotlib Axes"),
        (grid()[:0], {}, "nothing to map"),
        (grid().assign(y=1.0), {}, "several values at one place"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_figure(table, options, message):
    with pytest.raises(InputError, match=message):
        pystem.plot_map(table, **{"coords": XY} | options)
    assert not pyplot.get_fignums()


def test_an_outline_is_projected_to_the_map_and_does_not_widen_it():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    km = "+proj=utm +zone=32 +units=km"
    outline = geopandas.GeoSeries([shapely.box(505, 5500, 900, 5502)], crs=km).to_crs(32632)
    table = grid(x=[500, 510], y=[5500, 5501])
    (ax,) = pystem.plot_map(table, "mean", coords=XY, crs=km, outline=outline).axes
    assert_allclose(ax.collections[0].get_paths()[0].get_extents().extents, [505, 5500, 900, 5502])
    assert ax.get_xlim() == (495, 515)
    with pytest.raises(InputError, match="no reference system"):
        pystem.plot_map(table, coords=XY, outline=outline)


def test_regions_are_drawn_as_their_polygons_with_their_holes():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    ring = shapely.Polygon(shapely.box(0, 0, 3, 3).exterior, [shapely.box(1, 1, 2, 2).exterior])
    table = geopandas.GeoDataFrame({"v": [0.0, 1]}, geometry=[ring, shapely.box(3, 0, 4, 3)])
    figure = pystem.plot_map(table, "v", coords=XY, cmap="autumn")
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3]
    at = figure.axes[0].transData.transform([[0.5, 0.5], [1.5, 1.5], [3.5, 1]]).astype(int)
    assert pixels[at[:, 1], at[:, 0]].tolist() == [[255, 0, 0], [255, 255, 255], [255, 255, 0]]
