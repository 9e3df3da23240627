"""`like`: a map on exactly another raster's grid."""

import dask.array as da
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from affine import Affine
from jobs.test_finishing import OPTIONS, save_view
from rasterio.crs import CRS
from rasterio.transform import RPCTransformer
from support import scenes, views

import tiledfusion as tf
from tiledfusion.geometry.grid import compose
from tiledfusion.mapping.ortho.positions import TOLERANCE

pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")

UTM = CRS.from_epsg(32631)
X, Y = pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform(*views.PLACE)
NORTH_UP = Affine(0.6, 0, X - 30.17, 0, -0.6, Y + 100.31)
GRIDS = {
    "partly beyond the image": (NORTH_UP, UTM),
    "rotated": (compose(NORTH_UP, Affine.rotation(25)), UTM),
    "turned a quarter": (Affine(0, 0.6, X - 50, 0.6, 0, Y - 50), UTM),
    "south-up": (Affine(0.6, 0, X - 50, 0, 0.55, Y - 50), UTM),
    "geographic": (Affine(7e-6, 0, 1.3993, 0, -5e-6, 43.6005), CRS.from_epsg(4326)),
}


def raster(transform=NORTH_UP, crs=UTM, shape=(200, 220)):
    return views.placed(np.zeros((1, *shape), "uint8"), transform=transform, crs=crs)


def by_gdal(transform, crs, shape, rpcs, **options):
    rows, columns = np.indices(shape).reshape(2, -1)
    x, y = rasterio.transform.xy(transform, rows, columns)
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    with RPCTransformer(rpcs, **options) as transformer:
        positions = transformer.rowcol(lon, lat, np.zeros(len(lon)), op=np.positive)
    return np.reshape(positions, (2, *shape)) - 0.5


@pytest.mark.parametrize(("transform", "crs"), GRIDS.values(), ids=GRIDS)
def test_the_map_has_the_grid_and_shows_the_right_ground(transform, crs, tmp_path):
    dem = views.save_dem(tmp_path / "dem.tif", views.hills(60, 3, relief=8), 10)
    image = views.view(views.numbered(256))
    mapped = tf.orthorectify(image, dem=dem, geoid="none", like=raster(transform, crs))
    positions = by_gdal(transform, crs, (200, 220), views.oblique_rpcs(256), RPC_DEM=str(dem))
    views.assert_shows(mapped, positions, (256, 256))
    with rasterio.open(tf.write(mapped, tmp_path / "map.tif")) as file:
        assert (file.transform, file.crs, file.shape) == (transform, crs, (200, 220))


def test_a_far_larger_grid_is_nodata_away_from_the_image():
    corner = compose(NORTH_UP, Affine.translation(-30_700, -20_400))
    like = views.placed(
        da.zeros((1, 50_000, 60_000), dtype="uint8"), 10_000, transform=corner, crs=UTM
    )
    mapped = tf.orthorectify(views.view(views.numbered(256)), height=150, like=like)
    assert mapped.shape == (2, 50_000, 60_000)
    positions = by_gdal(NORTH_UP, UTM, (400, 400), views.oblique_rpcs(256), RPC_HEIGHT=150)
    views.assert_shows(mapped[:, 20_400:20_800, 30_700:31_100], positions, (256, 256))
    assert mapped[:, :2000:50, -2000::50].isnull().all()


def test_an_image_on_the_same_lattice_keeps_its_values():
    pixels = np.random.default_rng(0).integers(1, 4000, (1, 60, 60), "uint16")
    image = views.placed(pixels, transform=NORTH_UP, crs=UTM)
    like = raster(compose(NORTH_UP, Affine.translation(-5, 10)), shape=(70, 40))
    expected = np.zeros((1, 70, 40), "uint16")
    expected[:, :50, 5:] = pixels[:, 10:, :35]
    np.testing.assert_array_equal(tf.orthorectify(image, like=like), expected)


def test_an_area_gives_two_views_the_same_pixels_of_the_grid():
    triangle = shapely.Polygon([(1.3998, 43.5999), (1.4012, 43.6), (1.4, 43.6004)])
    first, second = (
        tf.orthorectify(views.view(views.numbered(size), turn=turn), like=raster(), aoi=triangle)
        for size, turn in ((256, 20), (100, -40))
    )
    assert first.shape == second.shape and first.rio.transform() == second.rio.transform()
    corner = compose(~NORTH_UP, first.rio.transform())
    assert corner.f > 50 and np.allclose([corner.c, corner.f], np.rint([corner.c, corner.f]))
    is_inside = shapely.contains_xy(triangle, *views.pixel_centres(first))
    assert first[0].notnull().any() and not first[0].notnull().to_numpy()[~is_inside].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"like": raster(Affine(0.6, 0, X + 5000, 0, -0.6, Y))}, "misses the image"),
        ({"like": raster(Affine(0.6, 0, X + 75, 0, -0.6, Y + 195))}, "misses the image"),
        ({"like": raster(crs=CRS.from_epsg(32760))}, "misses the image"),
        ({"like": raster(crs=None)}, "no map grid"),
        ({"like": views.view(views.numbered(8))}, "no map grid"),
        ({"like": raster(), "crs": 3857}, "Leave out --crs"),
        ({"like": raster(), "resolution": 2}, "Leave out --resolution"),
        ({"like": raster(), "bbox": (2, 43, 2.1, 43.1)}, "outside the area"),
        ({"like": 3}, "a path or a DataArray"),
    ],
)
def test_a_grid_that_cannot_serve_is_refused(options, message):
    with pytest.raises(tf.InputError, match=message):
        tf.orthorectify(views.view(views.numbered(256)), **options)


def test_fuse_keeps_the_extent_round_a_window_and_never_replaces_the_raster(tmp_path):
    pair = save_view(tmp_path, *scenes.counts(128), views.oblique_rpcs(128))
    first = tf.fuse(*pair, output=tmp_path / "first.tif", ortho=True, **OPTIONS)
    part = tf.fuse(*pair, output=tmp_path / "part.tif", like=first, window="8,8,50,60", **OPTIONS)
    with rasterio.open(first) as whole, rasterio.open(part) as file:
        assert (file.transform, file.crs, file.shape) == (whole.transform, whole.crs, whole.shape)
        is_shown = file.read_masks(1) > 0
        assert is_shown.sum() == pytest.approx(50 * 60, rel=0.05)
        assert np.abs(file.read().astype(int) - whole.read())[:, is_shown].max() <= 1
    with pytest.raises(tf.InputError, match="input"):
        tf.fuse(*pair, output=first, like=first, overwrite=True, **OPTIONS)
    with pytest.raises(tf.InputError, match="input"):
        tf.write(tf.orthorectify(pair[0], like=first), first, overwrite=True)


@pytest.mark.parametrize("west", [179.999, -180.001])
def test_a_grid_across_the_antimeridian(west):
    place, transform = (180, 43.6), Affine(7e-6, 0, west, 0, -5e-6, 43.6005)
    like = raster(transform, CRS.from_epsg(4326))
    mapped = tf.orthorectify(views.view(views.numbered(256), place=place), height=150, like=like)
    same_view = tf.orthorectify(
        views.view(views.numbered(256), place=(10, 43.6)),
        height=150,
        like=raster(Affine(7e-6, 0, 9.999, 0, -5e-6, 43.6005), CRS.from_epsg(4326)),
    )
    assert mapped.notnull().mean() > 0.5
    np.testing.assert_allclose(mapped, same_view, atol=TOLERANCE)  # their lattices differ


def test_a_window_of_a_mapped_pair_is_nodata_outside(files, tmp_path):
    whole = tf.fuse(*files, output=tmp_path / "whole.tif", **OPTIONS)
    part = tf.fuse(
        *files, output=tmp_path / "part.tif", like=whole, window="2,3,120,122", **OPTIONS
    )
    expected = np.zeros_like(scenes.read(whole))
    expected[:, 2:122, 3:125] = scenes.read(whole)[:, 2:122, 3:125]
    np.testing.assert_array_equal(scenes.read(part), expected)
