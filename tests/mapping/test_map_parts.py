"""An area or a window has what the whole map has there, wherever the terrain puts it."""

import json

import numpy as np
import pyproj
import pytest
import rioxarray
import shapely
from affine import Affine
from rasterio.transform import RPCTransformer
from support import scenes, views

import tiledfusion as tf
from tiledfusion.geometry.grid import Grid

OPTIONS = {"method": "brovey", "dtype": "float32", "geoid": "none", "quiet": True, **scenes.KNOWN}
RPCS = views.oblique_rpcs(128)  # for heights of 50 to 250 m
pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")


def save_view(folder, is_ortho_ready=False):
    pan, ms = scenes.counts(128)
    coarse = Grid(pan.shape[1:], rpcs=RPCS).resampled(ms.shape[1:], (0, 0), (4, 4)).rpcs
    x, y = pyproj.Transformer.from_crs(4326, scenes.CRS, always_xy=True).transform(*views.PLACE)

    def save(name, pixels, rpcs, size):
        place = {"crs": scenes.CRS, "transform": Affine(size, 0, x - 32, 0, -size, y + 32)}
        place = place if is_ortho_ready else dict.fromkeys(place)
        return scenes.save(folder / name, pixels, rpcs=rpcs, **place)

    return save("pan.tif", pan, RPCS, 0.5), save("ms.tif", ms, coarse, 2)


def save_dem(folder, height):
    return views.save_dem(folder / "dem.tif", views.hills(120, 4, 3) - 150 + height, 10)


def fused(pair, name, **options):
    path = tf.fuse(*pair, output=pair[0].with_name(name), **OPTIONS | options)
    with rioxarray.open_rasterio(path, masked=True) as image:
        return image.load()


def under(whole, part):
    return whole.reindex(x=part.x, y=part.y, method="nearest", tolerance=1e-3)


@pytest.mark.parametrize(
    ("is_ortho_ready", "height", "radius"),
    [(True, 240, 2e-4), (False, 330, 6e-4), (False, 600, 2e-4), (False, 600, 0.1)],
)
def test_an_area_lies_on_the_terrain(tmp_path, is_ortho_ready, height, radius):
    pair, dem = save_view(tmp_path, is_ortho_ready), save_dem(tmp_path, height)
    whole = fused(pair, "whole.tif", dem=dem)
    lon, lat = views.pixel_centres(whole)
    circle = shapely.Point(lon.mean(), lat.mean()).buffer(radius)
    expected = whole.where(shapely.contains_xy(circle, lon, lat))
    part = fused(pair, "part.tif", dem=dem, aoi=circle)
    assert int(part.count()) == pytest.approx(int(expected.count()), rel=0.002)
    assert abs(part - under(whole, part)).max() < 0.5
    box = fused(pair, "box.tif", dem=dem, bbox=circle.bounds)
    assert box.count() >= part.count()
    assert abs(box - under(whole, box)).max() < 0.5


@pytest.mark.parametrize(("height", "resolution"), [(150, None), (600, 1.3), (150, 4.5)])
def test_the_edge_of_a_windows_map_is_the_whole_maps(tmp_path, height, resolution):
    pair = save_view(tmp_path)
    options = {"dem": save_dem(tmp_path, height), "resolution": resolution}
    whole = fused(pair, "whole.tif", **options)
    part = fused(pair, "part.tif", window=(41, 35, 50, 60), **options)
    assert abs(part - under(whole, part)).max() < 0.5
    with RPCTransformer(RPCS, RPC_DEM=str(options["dem"])) as gdal:
        lon, lat = (each.ravel() for each in views.pixel_centres(whole))
        rows, columns = gdal.rowcol(lon, lat, np.zeros(lon.size), op=np.positive)
    depth = np.minimum.reduce([rows - 41, 91 - rows, columns - 35, 95 - columns])
    is_shown = under(part, whole)[0].notnull().to_numpy().ravel()
    assert is_shown[depth > 0.2].all()
    assert not is_shown[depth < -2 * (resolution or 0.1)].any()


@pytest.mark.parametrize("flags", [(), ("--window", "0,0,16,16")])
def test_the_footprint_lies_on_the_terrain(tmp_path, command, flags):
    pair, dem = save_view(tmp_path, is_ortho_ready=True), save_dem(tmp_path, 240)
    flags += ("--dem", dem, "--geoid", "none", "--method", "brovey", *scenes.KNOWN_FLAGS)
    outline = json.loads(command("info", *pair, *flags, "--json").out)["footprint"]
    whole = fused(pair, "whole.tif", dem=dem)
    is_inside = shapely.contains_xy(shapely.geometry.shape(outline), *views.pixel_centres(whole))
    assert np.mean(is_inside != whole[0].notnull().to_numpy()) < 0.005


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
@pytest.mark.parametrize("has_rpcs", [False, True])
def test_orthorectify_takes_an_area(tmp_path, dtype, has_rpcs):
    pixels = scenes.counts(128)[0].astype(dtype)
    image = views.view(pixels) if has_rpcs else scenes.labelled(pixels)
    options = {"height": 200} if has_rpcs else {}
    whole = tf.orthorectify(image, **options)
    lon, lat = views.pixel_centres(whole)
    circle = shapely.Point(lon.mean(), lat.mean()).buffer(2e-4)
    path = tf.write(tf.orthorectify(image, aoi=circle, **options), tmp_path / "part.tif")
    with rioxarray.open_rasterio(path, masked=True) as part:
        is_inside = shapely.contains_xy(circle, *views.pixel_centres(part))
        assert is_inside.sum() == shapely.contains_xy(circle, lon, lat).sum()
        assert np.array_equal(part[0].notnull(), is_inside)
        assert abs(part - under(whole, part)).max() <= 1


def test_orthorectify_refuses_a_box_with_west_and_east_swapped():
    with pytest.raises(tf.InputError, match="swapped"):
        tf.orthorectify(views.view(views.numbered(16)), bbox=(1.41, 43.5, 1.39, 43.7))
