"""Heights, against planes in closed form, GDAL's interpolation and published geoid heights."""

import json
import pickle
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
from affine import Affine
from dask.base import tokenize
from rasterio.warp import Resampling, reproject
from support.server import serving

import tiledfusion as tf
from tiledfusion.mapping.terrain.terrain import Terrain

BOUNDS = (31.11, 29.96, 31.14, 29.99)
DEGREES = Affine(0.0005, 0, 31.1, 0, -0.0005, 30.0)
GEOID = 15.5  # metres, at Giza
LON, LAT = np.meshgrid(np.linspace(31.11, 31.14, 41), np.linspace(29.96, 29.99, 37))
pytestmark = pytest.mark.filterwarnings("error::tiledfusion.TiledFusionWarning")


def slope(lon, lat):
    return 200 + 3000 * (lon - 31.1) - 2000 * (lat - 30)


def posts(transform=DEGREES, crs="EPSG:4326", side=100):
    columns, rows = np.meshgrid(np.arange(side) + 0.5, np.arange(side) + 0.5)
    x = transform.c + transform.a * columns + transform.b * rows
    y = transform.f + transform.d * columns + transform.e * rows
    return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)


def save(path, values, transform=DEGREES, crs="EPSG:4326", nodata=None, **band):
    height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, 1, crs, transform, values.dtype, nodata
    ) as file:
        for name, value in band.items():
            setattr(file, name, [value])
        file.write(values, 1)
    return path


def terrain(dem=None, height=None, geoid="none", bounds=BOUNDS):
    return Terrain.of(dem, height, geoid, bounds=bounds, default_height=140)


def test_heights_are_bilinear_as_in_gdal(tmp_path):
    rough = np.random.default_rng(0).uniform(0, 500, (100, 100))
    fine = Affine(0.0001, 0, 31.11, 0, -0.0001, 29.99)
    expected = np.empty((200, 200))
    places = {"src_transform": DEGREES, "dst_transform": fine, "src_crs": 4326, "dst_crs": 4326}
    reproject(rough, expected, resampling=Resampling.bilinear, **places)
    ground = terrain(save(tmp_path / "dem.tif", rough))
    found = ground.heights(*posts(fine, side=200))
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert ground.height_range[0] <= found.min() < found.max() <= ground.height_range[1]
    assert ground.spacing == pytest.approx(48.2, abs=0.1)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32636", Affine(60, 0, 316_000, 0, -60, 3_320_500)),
        ("EPSG:32636", Affine(60, 6, 315_500, 6, -60, 3_320_000)),
        ("EPSG:4326", Affine(0.0005, 0, 31.1, 0, 0.0005, 29.95)),
    ],
)
def test_any_crs_and_orientation(tmp_path, crs, transform):
    dem = save(tmp_path / "dem.tif", slope(*posts(transform, crs)), transform, crs)
    np.testing.assert_allclose(terrain(dem).heights(LON, LAT), slope(LON, LAT), atol=0.01)


@pytest.mark.parametrize(
    ("crs", "band", "metres", "added"),
    [
        ("EPSG:4326", {}, 1, GEOID),
        ("EPSG:4979", {}, 1, 0),
        ("EPSG:4326+3855", {}, 1, GEOID),
        ("EPSG:4326+6360", {}, 0.3048006, GEOID),
        ("EPSG:4326", {"units": "ft"}, 0.3048, GEOID),
        ("EPSG:4326", {"scales": 0.1, "offsets": 50}, 0.1, GEOID + 50),
    ],
)
def test_the_file_says_what_its_numbers_mean(tmp_path, crs, band, metres, added):
    dem = save(tmp_path / "dem.tif", slope(*posts()) / metres, crs=crs, **band)
    for source in (dem, rioxarray.open_rasterio(dem)):
        found = terrain(source, geoid="auto").heights(LON, LAT)
        np.testing.assert_allclose(found, slope(LON, LAT) + added, atol=0.15)


@pytest.mark.parametrize(
    ("lon", "lat", "published"),  # NGA's test points for EGM96
    [
        (269.7791550, 38.6281550, -31.628),
        (305.0211140, -14.6212170, -2.969),
        (102.4487290, 46.8743190, -43.575),
        (133.8747120, -23.6174460, 15.871),
        (359.9995000, 38.6254730, 50.066),
        (0.0023000, -0.4667440, 17.329),
    ],
)
def test_the_packaged_geoid(lon, lat, published):
    ground = terrain(height=0, geoid="egm96", bounds=(lon - 0.1, lat - 0.1, lon + 0.1, lat + 0.1))
    assert ground.heights(lon, lat) == pytest.approx(published, abs=0.15)
    assert ground.files == ()
    assert (Path(tf.__file__).parent / "mapping/terrain/egm96.tif").stat().st_size < 1e6


def test_a_geoid_of_the_users_own(tmp_path):
    geoid = save(tmp_path / "geoid.tif", np.full((100, 100), -40.0))
    ground = terrain(height=100, geoid=geoid)
    assert ground.heights(31.12, 29.97) == pytest.approx(60)
    assert ground.files == (str(geoid),)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_dem_across_the_antimeridian(tmp_path, west):
    lon = west + np.arange(360) + 0.5
    heights = np.tile(1000 + 900 * np.sin(np.radians(lon)), (180, 1))
    dem = save(tmp_path / "dem.tif", heights, Affine(1, 0, west, 0, -1, 90))
    asked = np.array([179.2, 179.9, -179.9, -179.3, 180.4])
    found = terrain(dem, bounds=(179, -17, -179, -16)).heights(asked, -16.5)
    np.testing.assert_allclose(found, 1000 + 900 * np.sin(np.radians(asked)), atol=0.01)


@pytest.mark.parametrize("side", [100, 1000])
def test_voids_are_filled_smoothly_and_alike_in_every_window(tmp_path, side):
    transform = Affine(0.05 / side, 0, 31.1, 0, -0.05 / side, 30.0)
    lon, lat = posts(transform, side=side)
    heights = np.where(np.hypot(lon - 31.125, lat - 29.975) < 0.006, -9999, slope(lon, lat))
    with pytest.warns(tf.TiledFusionWarning, match="no heights for 1.%"):
        ground = terrain(save(tmp_path / "dem.tif", heights, transform, nodata=-9999))
    whole = ground.heights(LON, LAT)
    np.testing.assert_allclose(whole, slope(LON, LAT), atol=1)
    sent = pickle.dumps(ground)
    assert len(sent) < 500_000
    for part in (np.s_[15:20, 18:23], np.s_[18, 20], np.s_[:19, 21:]):
        assert np.array_equal(pickle.loads(sent).heights(LON[part], LAT[part]), whole[part])


def test_voids_that_the_file_does_not_mark(tmp_path):
    heights = slope(*posts())
    heights[50, 50] = -32768
    with pytest.warns(tf.TiledFusionWarning, match="taken as voids"):
        ground = terrain(save(tmp_path / "dem.tif", heights))
    np.testing.assert_allclose(ground.heights(LON, LAT), slope(LON, LAT), atol=0.01)


def test_a_dem_that_covers_a_part(tmp_path):
    with pytest.warns(tf.TiledFusionWarning, match="leaves out (49|5.)%"):
        ground = terrain(save(tmp_path / "dem.tif", slope(*posts())[:, :50]))
    found = ground.heights(LON, LAT)
    np.testing.assert_allclose(found[:, :19], slope(LON, LAT)[:, :19], atol=0.01)
    assert np.abs(np.diff(found)).max() < 5


def test_without_a_dem():
    with pytest.warns(tf.TiledFusionWarning, match="flat, 140 m.*--dem"):
        ground = terrain(geoid="auto")
    assert (ground.height_range, ground.spacing) == ((140, 140), None)
    assert terrain(height=75, geoid="auto").heights(31.12, 29.97) == 75


def test_the_token_and_the_record_follow_the_heights(tmp_path):
    first, same, other = (
        terrain(save(tmp_path / "dem.tif", slope(*posts()) + rise)) for rise in (0, 0, 1)
    )
    assert tokenize(first) == tokenize(same) != tokenize(other)
    assert json.dumps(first.record) == json.dumps(same.record) != json.dumps(other.record)


def test_bad_input(tmp_path):
    dem = save(tmp_path / "dem.tif", slope(*posts()))
    empty = save(tmp_path / "empty.tif", np.zeros((100, 100)), nodata=0)
    for options, message in [
        ({"dem": dem, "bounds": (10, 50, 10.1, 50.1)}, "does not cover the scene"),
        ({"dem": empty}, "only nodata"),
        ({"dem": save(tmp_path / "bare.tif", np.ones((9, 9)), crs=None)}, "not on a map"),
        ({"dem": []}, "list of one or more"),
        ({"dem": tmp_path / "absent.tif"}, "DEM cannot be used.*does not exist"),
        ({"dem": dem, "height": 3}, "not both"),
        ({"dem": dem, "geoid": dem}, "outside -150 to 150"),
        ({"height": float("nan")}, "height must be"),
        ({"geoid": "egm96"}, "Give one of them"),
    ]:
        with pytest.raises(tf.InputError, match=message):
            terrain(**options)


def test_a_dem_behind_a_signed_link(tmp_path):
    fine = Affine(0.0001, 0, 31.1, 0, -0.0001, 30.0)
    save(tmp_path / "dem.tif", slope(*posts(fine, side=500)).astype("float32"), fine)
    with serving(tmp_path) as host:
        ground = terrain(
            f"http://{host}/signed/dem.tif?sig=good", bounds=(31.101, 29.951, 31.149, 29.999)
        )
        assert ground.files_of_tasks
        np.testing.assert_allclose(ground.heights(LON, LAT), slope(LON, LAT), atol=0.01)
    assert ground.record["dem"] == "dem.tif"
