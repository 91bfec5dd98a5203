"""Shares of places in polygons, against Shapely's own intersections."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pystem.errors import InputError, PystemWarning
from pystem.io.regions import Regions, cell_areas, read_polygons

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
