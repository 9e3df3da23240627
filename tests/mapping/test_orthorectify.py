"""A map's values, labels and graph."""

import json
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from dask.core import flatten, get_dependencies
from support import scenes, views
from support.views import numbered, view

import tiledfusion as tf
from tiledfusion.geometry.window import Window
from tiledfusion.mapping.ortho.map_plan import MapPlan
from tiledfusion.mapping.ortho.orthorectify import on_map
from tiledfusion.scene.georeferencing import with_band_models
from tiledfusion.scene.raster import Raster

BBOX = (1.3997, 43.5999, 1.4001, 43.6002)


def noise(*shape):
    return np.random.default_rng(0).integers(1, 4096, shape).astype(np.uint16)


@pytest.fixture
def dem(tmp_path):
    return views.save_dem(tmp_path / "dem.tif", views.hills(40, 1, 15), 30)


def tiled(image, tile, **options):
    raster = Raster.of(image, "image")
    return on_map(raster, MapPlan.of(raster.grid, **options), tile)


def fused_view(**options):
    pan, ms = scenes.counts()
    ms = views.placed(ms, rpcs=scenes.rpcs(4)).assign_coords(band=["b", "g", "r", "n"])
    ms = ms.assign_coords(scale=("band", [0.1, 0.2, 0.3, 0.4]))
    pan = views.placed(pan, rpcs=scenes.rpcs())
    return tf.pansharpen(pan, ms, "brovey", **scenes.KNOWN, **options)


@pytest.mark.slow
@pytest.mark.parametrize("resolution", [0.3, 0.5, 1.3, 6.5])
def test_tiles_and_chunks_leave_no_seams(dem, resolution):
    pixels = noise(5, 300, 300)
    pixels[:, 90:130, 60:200] = 0
    options = {"dem": dem, "resolution": resolution}
    whole = tiled(view(pixels, chunk=300).rio.write_nodata(0), 1024, **options)
    parts = tiled(view(pixels, chunk=37).rio.write_nodata(0), int(40 / resolution), **options)
    assert whole.data.npartitions == 1 and parts.data.npartitions > 16
    assert np.abs(whole.to_numpy().astype(int) - parts.to_numpy()).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("resolution", [0.5, 1.3, 6.5])
@pytest.mark.parametrize(("dtype", "nodata"), [("uint16", 0), ("int16", -9999), ("f4", np.nan)])
def test_nodata_leaves_no_fringe(dtype, nodata, resolution):
    pixels = np.full((2, 120, 120), 3000, dtype)
    pixels[:, 30:80, 40:90] = pixels[0, 100, 20] = nodata
    image = view(pixels).rio.write_nodata(nodata)
    mapped = tf.orthorectify(image, height=150, resolution=resolution).compute()
    assert mapped.dtype == dtype
    np.testing.assert_equal(mapped.rio.nodata, nodata)
    values = mapped.where(mapped != nodata).to_numpy()
    assert np.nanmax(np.abs(values - 3000)) < 0.01
    assert np.isnan(values[1, values.shape[1] // 2, values.shape[2] // 2])
    if resolution == 0.5:
        assert np.isfinite(values[1]).sum() == pytest.approx(120**2 - 50**2, rel=0.005)


def test_valid_zeros_do_not_become_nodata():
    mapped = tf.orthorectify(view(np.zeros((1, 60, 60), np.uint8)), height=150)
    assert mapped.rio.nodata == 0
    assert int((mapped == 1).sum()) == pytest.approx(60**2, rel=0.01)


def test_fine_detail_keeps_its_contrast():
    def waves(rows, columns):
        return 1000 * np.sin(np.pi / 2 * rows) * np.cos(np.pi / 2 * columns)

    mapped = tf.orthorectify(view(waves(*numbered(100))[None]), height=150)
    positions = views.by_gdal(mapped, views.oblique_rpcs(100), 150)
    is_inner = np.all((positions > 3) & (positions < 96), axis=0)
    # Cubic convolution is 120 off, and bilinear interpolation 500.
    assert np.abs(mapped[0].to_numpy() - waves(*positions))[is_inner].max() < 60


@pytest.mark.parametrize("factor", [2, 3, 10, 100])
def test_a_coarser_grid_holds_the_means(factor):
    pixels = noise(2, 300, 300).astype(np.float32)
    transform = rasterio.Affine(1, 0, 600_000, 0, -1, 4_800_000)
    image = views.placed(pixels, 64, crs=rasterio.CRS.from_epsg(32631), transform=transform)
    means = image.coarsen(y=factor, x=factor).mean()
    coarse = tf.orthorectify(image, resolution=factor)
    np.testing.assert_allclose(coarse, means, rtol=1e-5)
    np.testing.assert_allclose(coarse.x, means.x)


@pytest.mark.parametrize("resolution", [1.7, 4.3, 13])
def test_stripes_do_not_alias(resolution):
    stripes = 1000 + 1000 * np.sin(2.3 * numbered(300)[1:])
    mapped = tf.orthorectify(view(stripes), height=150, resolution=resolution)
    positions = views.by_gdal(mapped, views.oblique_rpcs(300), 150)
    is_inner = np.all((positions > 30) & (positions < 270), axis=0)
    assert np.abs(mapped[0].to_numpy() - 1000)[is_inner].max() < 250


def test_a_mapped_image_is_only_cut():
    image = scenes.labelled(noise(2, 200, 200) % 3)
    xr.testing.assert_equal(
        tf.orthorectify(image).drop_vars("spatial_ref"), image.reset_coords(drop=True)
    )
    bbox = image[:, 50:90, 60:120].rio.transform_bounds("EPSG:4326")
    part = tf.orthorectify(image, bbox=bbox)
    assert part.sizes["x"] < 70 and part.rio.nodata is None
    np.testing.assert_array_equal(part, image.sel(x=part.x, y=part.y))


def test_labels_and_stored_type_survive_and_rpcs_do_not(tmp_path, dem):
    fused = fused_view()
    mapped = tf.orthorectify(fused, height=150)
    assert mapped.name == fused.name and list(mapped.band) == ["b", "g", "r", "n"]
    with rasterio.open(tf.write(mapped, tmp_path / "map.tif")) as file:
        assert (file.dtypes[0], file.nodata, file.rpcs) == ("uint16", 0, None)
        assert (file.crs, file.transform) == ("EPSG:32631", mapped.rio.transform())
        assert (file.descriptions, file.scales) == (tuple("bgrn"), (0.1, 0.2, 0.3, 0.4))
        record = json.loads(file.tags()["tiledfusion"])
        np.testing.assert_array_equal(file.read(), mapped.fillna(0).round())
    assert record["method"] == "brovey" and record["map"]["terrain"]["height"] == 150
    with pytest.raises(tf.InputError, match="input"):
        tf.write(tf.orthorectify(view(numbered(50)), dem), dem, overwrite=True)


@pytest.mark.parametrize("masked", [False, True])
def test_an_array_that_rioxarray_opened(tmp_path, masked):
    image = view(noise(3, 80, 80)).rio.write_nodata(65535)
    opened = rioxarray.open_rasterio(tf.write(image, tmp_path / "in.tif"), masked=masked)
    mapped = tf.orthorectify(opened, height=150)
    mapped.rio.to_raster(tmp_path / "theirs.tif")
    for path in (tf.write(mapped, tmp_path / "ours.tif"), tmp_path / "theirs.tif"):
        with rasterio.open(path) as file:
            assert (file.dtypes[0], file.nodata, file.rpcs) == ("uint16", 65535, None)
            assert np.count_nonzero(file.read(1) == 65535) > 1000


def test_values_changed_before_or_after_the_map_are_not_rounded():
    def stored_type(image):
        return Raster.of(image, "image").stored_as[0]

    fused = fused_view()
    cube = tf.orthorectify(xr.concat([fused, fused], "time"), height=150)
    assert stored_type(cube[1]) == "uint16"
    mapped = tf.orthorectify(fused, height=150)
    mapped /= 10_000
    fused /= 10_000
    assert stored_type(mapped) == stored_type(tf.orthorectify(fused, height=150)) == "float32"


def test_clip_and_imshow():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    mapped = tf.orthorectify(fused_view(), height=150)
    x, y = float(mapped.x.mean()), float(mapped.y.mean())
    triangle = {"type": "Polygon", "coordinates": [[(x, y), (x + 10, y), (x, y + 10), (x, y)]]}
    clipped = mapped.rio.clip([triangle])
    assert int(clipped[0].count()) == pytest.approx(50 / mapped.rio.resolution()[0] ** 2, rel=0.15)
    left, bottom, right, top = mapped.rio.bounds()
    assert mapped[:3].plot.imshow(robust=True).get_extent() == pytest.approx(
        [left, right, bottom, top]
    )
    pyplot.close("all")


def test_cubes_and_single_planes():
    image = view(noise(2, 60, 60))
    dates = xr.DataArray(np.array(["2020-01-01", "2021-01-01"], "M8[ns]"), dims="time")
    cube = xr.concat([image, image // 2], dates)
    mapped = tf.orthorectify(cube, height=150)
    assert mapped.dims == cube.dims and (mapped.time == dates).all()
    xr.testing.assert_equal(mapped[1].drop_vars("time"), tf.orthorectify(image // 2, height=150))
    xr.testing.assert_equal(mapped[:, 1], tf.orthorectify(cube[:, 1], height=150))
    xr.testing.assert_equal(mapped[0, 1], tf.orthorectify(cube[0, 1], height=150))


def test_each_band_follows_its_own_rpcs():
    grid = Raster.of(view(numbered(80)), "image").grid
    rows = numbered(80)[0]
    image = with_band_models(
        view(np.array([rows, rows + 7])), [grid, grid.window(Window.of(80, 80, top=7))]
    )
    mapped = tf.orthorectify(image, height=150)
    assert float(abs(mapped[0] - mapped[1])[40:60, 40:60].max()) < 0.01


def test_a_bbox_is_a_window_of_the_whole_map_and_of_the_image(dem):
    image = view(noise(2, 300, 300), chunk=50)
    whole, part = (tf.orthorectify(image, dem, bbox=bbox) for bbox in (None, BBOX))
    assert np.allclose(part.rio.transform_bounds("EPSG:4326"), BBOX, rtol=0, atol=3e-5)
    assert np.abs(part.to_numpy().astype(int) - whole.sel(x=part.x, y=part.y)).max() <= 1
    assert sum(key[0] == image.data.name for key in part.data.dask) <= 16

    raster = Raster.of(image, "image")
    plan = MapPlan.of(raster.grid, dem, bbox=BBOX)
    window = plan.source_window()
    assert max(map(len, window)) < 170
    assert np.abs(on_map(raster.window(window), plan).to_numpy().astype(int) - part).max() <= 1


def test_a_tile_depends_on_little_more_than_the_chunks_that_it_reads(tmp_path):
    # The ground falls by 300 m across the scene: one range of heights would not do.
    heights = views.hills(200, 2, 5) + np.linspace(-230, 230, 200)[:, None]
    dem = views.save_dem(tmp_path / "dem.tif", heights, 5)
    image = view(numbered(800), chunk=50, turn=45)
    mapped = tiled(image, 128, dem=dem)
    positions, graph = mapped.to_numpy(), dict(mapped.data.dask)
    read = needed = empty = 0
    for key in flatten(mapped.data.__dask_keys__()):
        rows, columns = (slice(128 * index, 128 * (index + 1)) for index in key[2:])
        tile = positions[:, rows, columns].reshape(2, -1)
        chunks = set((tile[0] // 50 * 100 + tile[1] // 50)[~np.isnan(tile[0])].tolist())
        read, needed = read + len(chunks), needed + len(get_dependencies(graph, key))
        empty += not get_dependencies(graph, key)
    assert empty >= 10 and needed < 1.5 * read


def test_a_dem_that_changes_under_a_run_leaves_no_silent_holes(tmp_path):
    heights = np.full((1000, 1000), 150.0)
    heights[500, 500] = 400
    dem = views.save_dem(tmp_path / "dem.tif", heights, 0.5)
    mapped = tiled(view(numbered(300), chunk=20), 32, dem=dem)
    views.save_dem(dem, heights + 100, 0.5)
    with pytest.raises(tf.TiledFusionError, match="changed"):
        mapped.compute()


@pytest.mark.slow
def test_lazy_and_each_source_chunk_is_made_once(tmp_path, dem):
    made = []

    def make(block, block_id):
        made.append(block_id)
        return block + 1

    pixels = da.zeros((1, 600, 600), chunks=100, dtype="uint16")
    image = view(pixels.map_blocks(make, meta=pixels._meta), chunk=100)
    mapped = tiled(image, 64, dem=dem)
    assert not made
    tf.write(mapped, tmp_path / "map.tif", creation_options={"BLOCKSIZE": 64})
    assert sorted(made) == sorted(np.ndindex(1, 6, 6))


def test_names_are_the_same_in_another_process_and_follow_the_options(dem):
    image = view(numbered(50))
    options = [{}, {"geoid": "none"}, {"resolution": 0.4}, {"crs": 2154}]
    names = [tf.orthorectify(image, dem, **each).data.name for each in options]
    names.append(tf.orthorectify(view(numbered(50), turn=21), dem).data.name)
    assert len(set(names)) == 5
    code = (
        "import sys, tiledfusion as tf; from support.views import *;"
        "print(tf.orthorectify(view(numbered(50)), sys.argv[1]).data.name)"
    )
    command = [sys.executable, "-c", code, dem]
    other = subprocess.run(command, cwd=scenes.ROOT / "tests", capture_output=True, text=True)
    assert other.stdout.strip() == names[0], other.stderr


@pytest.mark.parametrize("resolution", [0.5, 6])
def test_on_a_cluster(tmp_path, dem, resolution):
    from distributed import Client

    mapped = tiled(view(noise(2, 200, 200), chunk=64), 128, dem=dem, resolution=resolution)
    with dask.config.set(scheduler="synchronous"):
        expected = mapped.to_numpy()
    with Client(processes=False, n_workers=2, host="tcp://127.0.0.1", dashboard_address=None):
        tf.write(mapped, tmp_path / "map.tif")
    np.testing.assert_array_equal(scenes.read(tmp_path / "map.tif"), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crs": "EPSG:0"}, "not a CRS"),
        ({"crs": "EPSG:5773"}, "not a map's CRS"),
        ({"resolution": 0}, "positive"),
        ({"resolution": "fine"}, "positive"),
        ({"resolution": 1e-5}, "The map would be"),
        ({"resolution": 0.002}, "times as fine as the image"),
        ({"resolution": (0.5, 1e-4)}, "times as fine as the image"),
        ({"resolution": 0.5, "crs": 4326}, "larger than the image.*degrees"),
        ({"resolution": 5000}, "larger than the image"),
        ({"bbox": (1, 44, 2, 43)}, "west, south"),
        ({"bbox": (371_000, 4_828_000, 372_000, 4_829_000)}, "in degrees"),
        ({"bbox": (10, 43, 11, 44)}, "misses the scene"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(tf.InputError, match=message):
        tf.orthorectify(view(numbered(50)), height=150, **options)


def test_images_that_cannot_be_corrected_are_refused():
    with pytest.raises(tf.InputError, match="cannot be put on a map"):
        tf.orthorectify(numbered(20))
    with pytest.raises(tf.InputError, match="on a map already"):
        tf.orthorectify(scenes.labelled(numbered(20)), height=10)
