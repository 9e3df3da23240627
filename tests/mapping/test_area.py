"""Areas as people save them, and the pixels that they keep."""

import json

import dask.array as da
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from affine import Affine
from matplotlib.path import Path as Outline
from rasterio.crs import CRS
from support import scenes

import tiledfusion as tf
from tiledfusion.geometry.grid import Grid
from tiledfusion.mapping.area.area import Area, window_round
from tiledfusion.mapping.area.cutting import cut_to
from tiledfusion.mapping.area.footprint import footprint
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.scene.data_types import WORKING

IMAGE = Placement.of(Grid((128, 128), scenes.transform(), CRS.from_user_input(scenes.CRS)))
SHELL = [(10, 20), (100, 30), (60, 110), (10, 20)]  # column, row
HOLE = [(50, 50), (60, 50), (55, 70), (50, 50)]


def metres(ring):
    return [[500_000 + column / 2, 4_800_000 - row / 2] for column, row in ring]


def degrees(ring):
    to_degrees = pyproj.Transformer.from_crs(scenes.CRS, 4326, always_xy=True)
    return [list(to_degrees.transform(*point)) for point in metres(ring)]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def feature(geometry):
    return {"type": "Feature", "properties": {"name": "Orléans"}, "geometry": geometry}


def collection(*geometries, **members):
    return {"type": "FeatureCollection", "features": list(map(feature, geometries)), **members}


def named(crs):
    return {"type": "name", "properties": {"name": crs}}


PLAIN = polygon(degrees(SHELL), degrees(HOLE))
IN_METRES = polygon(metres(SHELL), metres(HOLE))
FORMS = {
    "geometry": PLAIN,
    "feature": feature(PLAIN),
    "with an empty feature": collection(None, PLAIN),
    "overlapping": collection(PLAIN, PLAIN),
    "multipolygon": {"type": "MultiPolygon", "coordinates": [PLAIN["coordinates"]]},
    "geometries": {"type": "GeometryCollection", "geometries": [PLAIN]},
    "with heights": polygon(*([[*point, 7] for point in ring] for ring in PLAIN["coordinates"])),
    "unclosed and reversed": polygon(degrees(SHELL)[:0:-1], degrees(HOLE)),
    "crs84": collection(PLAIN, crs=named("urn:ogc:def:crs:OGC:1.3:CRS84")),
    "epsg 4326": collection(PLAIN, crs=named("urn:ogc:def:crs:EPSG::4326")),
    "projected": collection(IN_METRES, crs=named("urn:ogc:def:crs:EPSG::32631")),
    "by code": collection(IN_METRES, crs={"type": "EPSG", "properties": {"code": 32631}}),
}


def assert_is_the_triangle(aoi):
    outline = Area.of(None, aoi).outline_in(IMAGE)
    assert (outline ^ shapely.Polygon(SHELL, [HOLE])).area < 0.1
    assert window_round(outline) == (range(20, 110), range(10, 100))


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_geojson(form):
    assert_is_the_triangle(FORMS[form])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_a_feature_a_line(tmp_path, encoding):
    line = json.dumps(feature(PLAIN), ensure_ascii=False) + "\r\n"
    for text in (line, f"{line}\x1e{line}"):
        (tmp_path / "area.geojson").write_text(text, encoding)
        assert_is_the_triangle(tmp_path / "area.geojson")


def test_a_shapely_geometry():
    assert_is_the_triangle(shapely.geometry.shape(PLAIN))


def test_an_outline_that_crosses_itself_keeps_both_halves():
    bow = polygon(degrees([(0, 0), (100, 100), (100, 0), (0, 100)]))
    assert Area.of(None, bow).outline_in(IMAGE).area == pytest.approx(5000, rel=1e-3)


def test_an_area_far_larger_than_the_image():
    world = polygon([[-180, -90], [180, -90], [180, 90], [-180, 90]])
    for image in (IMAGE, Placement.of(Grid((128, 128), rpcs=scenes.rpcs()))):
        assert Area.of(None, world).outline_in(image, 150).area == pytest.approx(128**2)


def test_across_the_antimeridian():
    image = Placement.of(Grid((100, 200), Affine(0.01, 0, 179, 0, -0.01, -16), CRS.from_epsg(4326)))
    ring = [[179.5, -16.2], [-179.7, -16.2], [-179.7, -16.6], [179.5, -16.6]]
    for area in (Area.of((179.5, -16.6, -179.7, -16.2), None), Area.of(None, polygon(ring))):
        assert window_round(area.outline_in(image)) == (range(20, 60), range(50, 130))
    outline = footprint(image, 0)
    assert outline["bbox"] == [179, -17, -179, -16]
    assert [part.area for part in shapely.geometry.shape(outline).geoms] == [1, 1]


def test_a_footprint_round_the_pole():
    grid = Grid((100, 100), Affine(1000, 0, -50_000, 0, -1000, 50_000), CRS.from_epsg(3413))
    west, south, east, north = footprint(Placement.of(grid), 0)["bbox"]
    assert (west, east, north) == (-180, 180, 90)
    assert south == pytest.approx(89.35, abs=0.01)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("<kml>", "not GeoJSON.*ogr2ogr"),
        ("", "holds no polygon"),
        ({"rings": []}, "not GeoJSON"),
        ({"type": "Point", "coordinates": [3, 43]}, "only points or lines"),
        (polygon([[3, 43], [3, 44]]), "three or more"),
        (polygon([[3, 43], [3, 44], [3, 45]]), "without any area"),
        (IN_METRES, "crs member"),
        (collection(PLAIN, crs=named("EPSG:0")), "does not know"),
        (polygon([point[::-1] for point in degrees(SHELL)]), "misses.*longitude comes first"),
    ],
)
def test_bad_areas(tmp_path, content, message):
    path = tmp_path / "area.geojson"
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(tf.InputError, match=message):
        Area.of(None, path).outline_in(IMAGE)


def test_a_cut_keeps_the_centres_inside_and_computes_no_other_chunk():
    computed = []

    def ones(block_id=None):
        computed.append(block_id[1:])
        return np.ones((2, 16, 16), "float32")

    data = da.map_blocks(ones, chunks=((2,), (16,) * 8, (16,) * 8), meta=np.empty((0, 0, 0), "f"))
    shell, hole = np.add(SHELL, (0.11, 0.23)), np.add(HOLE, (0.11, 0.23))
    cut = cut_to(
        xr.DataArray(data, dims=("band", "y", "x")), shapely.Polygon(shell, [hole]), WORKING
    )
    centres = np.indices((128, 128))[::-1].reshape(2, -1).T + 0.5
    inside = Outline(shell).contains_points(centres) & ~Outline(hole).contains_points(centres)
    inside = inside.reshape(128, 128)
    np.testing.assert_array_equal(cut[1], np.where(inside, 1, np.nan))
    needed = np.argwhere(inside.reshape(8, 16, 8, 16).any(axis=(1, 3)))
    assert len(needed) <= len(computed) <= len(needed) + 2 < 40


@pytest.mark.parametrize("crs", [3031, 3413])
@pytest.mark.parametrize("left", [-50_000, 230_000])  # on the pole, and on the outer ring
@pytest.mark.parametrize("has_hole", [False, True])
def test_an_area_round_a_pole_is_its_inside(crs, left, has_hole, monkeypatch):
    monkeypatch.setattr("tiledfusion.mapping.area.area._STEP", 2000)  # the pixels are 1 km
    grid = Grid((100, 100), Affine(1000, 0, left, 0, -1000, 50_000), CRS.from_epsg(crs))
    shape = shapely.Point(9000, 4000).buffer(270_000)
    if has_hole:
        shape -= shapely.Point(3000, 0).buffer(30_000 if left < 0 else 245_000)
    area = Area.of(None, collection(shape.__geo_interface__, crs=named(f"EPSG:{crs}")))
    in_pixels = shapely.transform(shape, lambda points: (points - (left, 50_000)) / (1000, -1000))
    expected = in_pixels & shapely.box(0, 0, 100, 100)
    assert (area.outline_in(Placement.of(grid)) ^ expected).area < 5


@pytest.mark.parametrize("way", [1, -1])
def test_a_ring_of_degrees_round_a_pole(way):
    ring = [[lon, -70 + lon % 20 / 10] for lon in range(-175, 180, 10)][::way]
    assert Area.of(None, polygon(ring)).shape.area == pytest.approx(360 * 21)


def test_one_long_edge_is_no_way_round_a_pole():
    ring = [[-100, 10], [100, 10], [100, 50], [0, 50], [-100, 50]]
    assert Area.of(None, polygon(ring)).shape.equals(shapely.box(-100, 10, 100, 50))


@pytest.mark.parametrize("box", [(-73.99, 40, -74, 41), (-179, 40, 179, 41), (180, 40, -180, 41)])
def test_a_box_wider_than_half_the_earth_is_refused(box):
    with pytest.raises(tf.InputError, match="west and east swapped"):
        Area.of(box, None)
