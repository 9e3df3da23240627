"""Areas in the formats of GIS programs and Google Earth."""

import sys
import zipfile

import numpy as np
import pytest
import shapely
from support import scenes

import tiledfusion as tf
from tiledfusion.mapping.area.area import Area

from .test_area import HOLE, SHELL, assert_is_the_triangle, degrees, metres

pyogrio = pytest.importorskip("pyogrio")
TRIANGLE = shapely.Polygon(metres(SHELL), [metres(HOLE)])


def save(path, shape=TRIANGLE, crs=scenes.CRS, **options):
    wkb = np.array([shape.wkb], object)
    pyogrio.raw.write(str(path), wkb, [], [], crs=crs, geometry_type=shape.geom_type, **options)
    return path


def kml_ring(ring):
    points = " ".join(f"{lon},{lat},0" for lon, lat in degrees(ring))
    return f"<LinearRing><coordinates>{points}</coordinates></LinearRing>"


KML = f"""<?xml version="1.0" encoding="UTF-8"?>
<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder><name>Empty</name></Folder>
<Folder><name>Sites</name><Placemark><Polygon><outerBoundaryIs>{kml_ring(SHELL)}</outerBoundaryIs>
<innerBoundaryIs>{kml_ring(HOLE)}</innerBoundaryIs></Polygon></Placemark></Folder></Document></kml>
"""


@pytest.mark.parametrize("name", ["area.shp", "my área.gpkg"])
def test_a_file_in_its_own_crs(tmp_path, name):
    assert_is_the_triangle(save(tmp_path / name))


def test_a_shapefile_in_a_folder_of_a_zip_from_macos(tmp_path):
    save(tmp_path / "area.shp")
    with zipfile.ZipFile(tmp_path / "sent.ZIP", "w") as archive:
        for part in tmp_path.glob("area.*"):
            archive.write(part, f"site/{part.name}")
            archive.writestr(f"__MACOSX/site/._{part.name}", "attributes")
    assert_is_the_triangle(tmp_path / "sent.ZIP")


def test_kml_and_kmz(tmp_path):
    (tmp_path / "area.kml").write_text(KML)
    with zipfile.ZipFile(tmp_path / "area.kmz", "w") as archive:
        archive.writestr("doc.kml", KML)
    assert_is_the_triangle(tmp_path / "area.kml")
    assert_is_the_triangle(tmp_path / "area.kmz")


def test_all_layers_count_each_in_its_crs(tmp_path):
    path = save(tmp_path / "area.gpkg", shapely.box(1, 40, 2, 41), "EPSG:4326", layer="south")
    save(path, layer="north")
    with pytest.warns(tf.TiledFusionWarning, match="several layers.*south, north"):
        assert_is_the_triangle(path)


def test_degrees_without_a_crs(tmp_path):
    path = save(tmp_path / "area.shp", shapely.Polygon(degrees(SHELL), [degrees(HOLE)]))
    path.with_suffix(".prj").unlink()
    with pytest.warns(tf.TiledFusionWarning, match="taken as longitude"):
        assert_is_the_triangle(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.with_suffix(".prj").unlink(), "no CRS.*prj"),
        (lambda path: path.with_suffix(".shx").unlink(), "lacks area.shx"),
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "cut short"),
        (lambda path: path.unlink(), "cannot be read: No such file"),
    ],
)
def test_a_damaged_shapefile(tmp_path, damage, message):
    damage(path := save(tmp_path / "area.shp"))
    with pytest.raises(tf.InputError, match=message):
        Area.of(None, path)


def test_without_pyogrio_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(tf.InputError, match=r"tiledfusion\[vector\]"):
        Area.of(None, tmp_path / "area.kml")


@pytest.mark.slow
def test_a_shapefile_in_a_bucket(tmp_path, bucket):
    save(tmp_path / "area.shp")
    for part in tmp_path.iterdir():
        bucket.put(part.name, part.read_bytes())
    assert_is_the_triangle(bucket.url("area.shp"))


def test_a_zipped_shapefile_without_its_index(tmp_path):
    shapes = save(tmp_path / "area.shp")
    shapes.with_suffix(".shx").unlink()
    with zipfile.ZipFile(tmp_path / "area.zip", "w") as archive:
        archive.write(shapes, shapes.name)
    with pytest.raises(tf.InputError, match=r"lacks area\.shx\. A shapefile is several files"):
        Area.of(None, tmp_path / "area.zip")
