"""Shares of places in polygons, against Shapely's own intersections."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pystem.errors import InputError, PystemWarning
from pystem.io.regions import GridOrigin, Regions, cell_areas, read_polygons

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

KM = "+proj=utm +zone=32 +units=km"


def grid(x, y):
    return np.column_stack([a.ravel() for a in np.meshgrid(x, y)]).astype(float)


def layer(shapes, crs=KM):
    return geopandas.GeoDataFrame({"name": list("ABCD")[: len(shapes)]}, geometry=shapes, crs=crs)


@pytest.mark.parametrize("crs", [KM, "EPSG:4326", "EPSG:3035"])
def test_a_cell_counts_by_its_share(crs):
    cells = np.random.default_rng(0).permutation(grid(range(500, 600, 10), range(5500, 5540, 5)))[
        5:
    ]
    ring = shapely.Point(540, 5520).buffer(25) - shapely.Point(540, 5520).buffer(7)
    islands = shapely.box(571, 5501, 572, 5502) | shapely.box(580, 5510, 700, 5521)
    given = layer([ring, islands])
    with pytest.warns(PystemWarning, match="reach beyond the grid: 'A', 'B'. As little as 13%"):
        found = Regions.of(given.set_geometry(given.segmentize(0.5)).to_crs(crs), cells, KM)
    boxes = shapely.box(*(cells - [5, 2.5]).T, *(cells + np.array([5, 2.5])).T)
    expected = [shapely.area(shapely.intersection(boxes, shape)) / 50 for shape in (ring, islands)]
    assert_allclose(found.shares.toarray(), expected, atol=1e-4)
    assert (list(found.labels), found.labels.geometry.array.crs) == (["name", "geometry"], crs)


def test_a_scattered_point_on_a_border_is_counted_once():
    points = np.array([[0.5, 0.31], [1, 0.77], [1.63, 0.5], [7.1, 7]])
    found = Regions.of(
        layer([shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)], None), points, None
    )
    assert_array_equal(found.shares.toarray(), [[1, 0.5, 0, 0], [0, 0.5, 1, 0]])


@pytest.mark.parametrize("form", ["split", "beyond", "projected"])
def test_a_region_across_longitude_180(form):
    cells = grid([178.5, 179.5, -179.5, -178.5], [-17.5, -16.5])
    whole = layer([shapely.box(179, -18, 180.5, -16)], 4326)
    given = {
        "split": layer(
            [shapely.box(179, -18, 180, -16) | shapely.box(-180, -18, -179.5, -16)], 4326
        ),
        "beyond": whole,
        "projected": whole.segmentize(0.01).to_crs(32760),
    }[form]
    assert_allclose(
        Regions.of(given, cells, "EPSG:4326").shares.toarray(), [[0, 1, 0.5, 0] * 2], atol=1e-5
    )


def test_cells_in_degrees_shrink_towards_the_pole():
    cells = grid([0, 1], [0, 30, 60])
    assert_allclose(cell_areas(cells, "EPSG:4326"), np.repeat([1, 0.75**0.5, 0.5], 2))
    assert_array_equal(cell_areas(cells, KM), 1)


def test_a_border_that_crosses_itself_is_mended():
    bow = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    assert_allclose(Regions.of(bow, grid([0.5, 1.5], [0.5, 1.5]), None).shares.toarray(), 0.5)


def test_bad_regions_are_named(tmp_path):
    cells = grid([500, 510], [5500, 5510])
    near, far = shapely.box(490, 5490, 505, 5520), shapely.box(0, 0, 1, 1)
    with pytest.raises(InputError, match="No place lies in 2 of the regions: 'B', 'C'"):
        Regions.of(layer([near, far, None]), cells, KM)
    with pytest.raises(InputError, match="miss all of the places.*its unit"):
        Regions.of(layer([near], "EPSG:32632"), cells, KM)
    with pytest.raises(InputError, match="no reference system"):
        Regions.of(layer([near]), cells, None)
    with pytest.raises(InputError, match="must be polygons, and this has 'Point'"):
        Regions.of(layer([near.centroid]), cells, KM)
    with pytest.raises(InputError, match=r"absent\.shp: .*No such file"):
        Regions.of(tmp_path / "absent.shp", cells, KM)


def test_the_layer_of_a_geopackage(tmp_path):
    path = tmp_path / "a.gpkg"
    layer([shapely.Point(0, 0)]).to_file(path, layer="towns")
    layer([shapely.box(0, 0, 1, 1)]).to_file(path, layer="states")
    assert read_polygons(path).area[0] == 1
    layer([shapely.box(0, 0, 2, 2)]).to_file(path, layer="districts")
    assert read_polygons(f"{path}:districts").area[0] == 4
    with pytest.raises(InputError, match="layers 'towns', 'states', 'districts'. Name one"):
        read_polygons(path)


def test_overlapping_parts_count_once():
    parts = [shapely.box(0, 0, 3, 2), shapely.box(1, 0, 4, 2)]
    cells, points = grid(np.arange(4) + 0.5, np.arange(4) + 0.5), np.array([[1.7, 1.1], [0.4, 0.3]])
    for shape in (shapely.MultiPolygon(parts), shapely.GeometryCollection(parts)):
        assert_allclose(Regions.of(shape, cells, None).shares.toarray(), [[1] * 8 + [0] * 8])
        assert_array_equal(Regions.of(shape, points, None).shares.toarray(), 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("first", "west"), [(0, -5), (-180, 175), (-180, -185)])
def test_a_region_across_the_edge_of_a_global_grid(first, west):
    cells = grid(range(first, first + 360, 2), [40, 42, 44, 46])
    found = Regions.of(layer([shapely.box(west, 41, west + 10, 45)], 4326), cells, "EPSG:4326")
    assert found.shares.sum() == pytest.approx(10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("crs", "side", "first"), [(3031, -1, -175), (3413, 1, 5)])
def test_a_region_around_a_pole(crs, side, first):
    cells = grid(range(first, first + 360, 10), side * np.arange(61, 90, 2))
    rims = geopandas.GeoSeries.from_xy([0, 0], [80 * side, 86 * side], crs=4326).to_crs(crs)
    disc, hole = (shapely.Point(0, 0).buffer(r, 64) for r in rims.distance(shapely.Point(0, 0)))
    shapes = [disc, disc - hole, disc & shapely.box(0, 0, 9e6, 9e6)]
    found = Regions.of(layer(shapes, crs), cells, "EPSG:4326")
    assert_allclose(found.shares.sum(axis=1), [180, 108, 45], rtol=5e-3)


@pytest.mark.parametrize("copies", [1, 3])
def test_coverage_is_that_of_the_cells_that_are_present(copies):
    cells = grid(np.arange(10) + 0.5, np.arange(10) + 0.5)
    rim = np.tile(cells[np.abs(cells - 5).max(axis=1) > 4], (copies, 1))
    with pytest.warns(PystemWarning, match="As little as 36%"):
        Regions.of(shapely.box(0, 0, 10, 10), rim, None)


@pytest.mark.parametrize(("crs", "x", "y", "side"), [(3035, 43e5, 3e6, 4e3), (4326, 9, 50, 0.05)])
def test_cells_of_a_grid_in_another_system_count_by_their_share(crs, x, y, side):
    cells = geopandas.GeoSeries.from_xy(*(grid(range(6), range(6)) * side + [x, y]).T, crs=crs)
    square = layer([shapely.box(x, y, x + 2.25 * side, y + 2 * side)], crs)
    places, origin = cells.to_crs(KM).get_coordinates().to_numpy(), GridOrigin.of(cells)
    for region in (
        square,
        square.segmentize(side / 9).to_crs(KM).set_crs(None, allow_override=True),
    ):
        assert Regions.of(region, places, KM, origin).shares.sum() == pytest.approx(4.5, rel=1e-4)
    assert (np.ptp(cell_areas(places, KM, origin)) > 0) == (crs == 4326)
