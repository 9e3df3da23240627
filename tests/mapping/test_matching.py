"""Points of an image found in a reference, judged by displacements that are known."""

from dataclasses import replace
from functools import cache, partial

import dask.array as da
import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.enums import Resampling
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer
from scipy import ndimage
from support import scenes, views
from support.scenes import DATA, needs_data

import tiledfusion as tf
from tiledfusion.errors import InputError
from tiledfusion.mapping.alignment.matching import matched_points
from tiledfusion.mapping.ortho.map_plan import MapPlan
from tiledfusion.readers.opening import open_image
from tiledfusion.readers.rasters.pixels import Mosaic
from tiledfusion.scene.raster import Raster

GIZA = DATA / "giza"
LANDSAT_7 = DATA / "montana/landsat7/LE70410272007125EDC00_B8.TIF"
LANDSAT_8 = DATA / "montana/landsat8/LC08_L1TP_041027_20150604_20170226_01_T1_B8.TIF"


def opened(path):
    return open_image(path).to_array()


def displaced(array, down, right):
    """With a model that puts all ground this many pixels too far on."""
    image = Raster.of(array, "image")
    if image.grid.rpcs:
        terms = image.grid.rpcs.to_dict()
        terms.update(line_off=terms["line_off"] + down, samp_off=terms["samp_off"] + right)
        return replace(image, grid=replace(image.grid, rpcs=RPC(**terms)))
    a, _, c, _, e, f = tuple(image.grid.transform)[:6]
    transform = Affine(a, 0, c - a * right, 0, e, f - e * down)
    return replace(image, grid=replace(image.grid, transform=transform))


def errors(matches, true):
    """(row or column, point): from the matched pixels to where GDAL puts their ground in `true`."""
    grid = Raster.of(true, "image").grid
    if grid.rpcs:
        with RPCTransformer(grid.rpcs) as transformer:
            found = transformer.rowcol(matches.lon, matches.lat, matches.height, op=np.positive)
    else:
        x, y = rasterio.warp.transform("EPSG:4326", grid.crs, matches.lon, matches.lat)
        found = rasterio.transform.rowcol(grid.transform, x, y, op=np.positive)
    return np.array(found) - 0.5 - matches.pixels


def error_left(true, shift, reference, **terrain):
    """The pixels by which the matches' mean offset misses."""
    matches = matched_points(displaced(true, *shift), reference, partial(MapPlan.of, **terrain))
    return np.hypot(*errors(matches, true).mean(axis=1))


def clouds(shape, seed):
    """Of variance 1, with billows of every size."""
    random = np.random.default_rng(seed)
    sky = sum(
        size**1.5 * ndimage.gaussian_filter(random.normal(size=shape), size) for size in (1, 3, 9)
    )
    return sky / sky.std()


@cache
def town():
    return scenes.labelled(scenes.ground(448)[:1].astype("float32"))


def test_a_coarser_cloudy_reference_of_another_band_and_crs_over_half_the_image():
    green = scenes.ground(448)[1:2, :, :280]
    cover = np.clip(3 * ndimage.gaussian_filter(clouds(green.shape[1:], 0), 6) - 1, 0, 1)
    cloudy = scenes.labelled(green * (1 - cover) + 4000 * cover).rio.write_nodata(np.nan)
    reference = cloudy.rio.reproject("EPSG:3857", resolution=2.5, resampling=Resampling.average)
    assert error_left(town(), (-251.3, 302.6), reference) < 0.3 * 3.6  # of the reference's pixel


def test_a_finer_reference():
    coarse = town().coarsen(x=4, y=4).mean()
    assert error_left(coarse, (20.4, -7.7), town()) < 0.1


def test_a_far_finer_reference_is_read_from_its_overviews(tmp_path, monkeypatch):
    path = tmp_path / "fine.tif"
    town().rio.to_raster(path, driver="COG", blocksize=128, overview_resampling="average")
    reductions, reduced = [], Mosaic.reduced
    monkeypatch.setattr(
        Mosaic, "reduced", lambda self, by: reductions.append(by) or reduced(self, by)
    )
    coarse = town().coarsen(x=9, y=9, boundary="trim").mean()
    assert error_left(coarse, (5.4, -7.7), path) < 0.1
    assert reductions == [2]


def test_a_reference_of_reversed_contrast():
    assert error_left(town(), (20.4, -7.7), town().copy(data=5000 - town().to_numpy())) < 0.1


def test_a_reference_of_a_small_part():
    assert error_left(town(), (20.4, -7.7), town()[:, 300:390, 100:190]) < 0.1


def test_a_reference_that_is_blurrier_than_its_pixels():
    blurred = ndimage.gaussian_filter(town().to_numpy(), (0, 3, 3))
    noise = np.random.default_rng(0).normal(0, 10, blurred.shape)
    assert error_left(town(), (20.4, -7.7), town().copy(data=blurred + noise)) < 0.5


def test_an_oblique_view_of_hills(tmp_path):
    view = views.view(town().to_numpy())
    terrain = {"dem": views.save_dem(tmp_path / "dem.tif", views.hills(90, 5, 10), 10)}
    reference = tf.orthorectify(view, **terrain).compute()
    assert error_left(view, (140.5, -90.2), reference, **terrain) < 0.1


def test_matches_do_not_depend_on_chunks():
    first, second = (
        matched_points(displaced(town().chunk(side), 3.3, 9), town().chunk(side), MapPlan.of)
        for side in (100, 448)
    )
    assert np.array_equal([first.lon, first.lat], [second.lon, second.lat])


def test_a_large_scene_is_matched_on_its_land_and_the_reference_is_read_only_there():
    noise = np.random.default_rng(0).standard_normal((1, 512, 512), "float32")
    land, sea, read = 1000 + 200 * noise, 100 + noise, set()

    def chunk(block_id, seen):
        seen(block_id)
        return land if block_id[2] < 6 else sea

    def scene(seen):
        chunks, meta = ((1,), (512,) * 12, (512,) * 24), np.empty((0, 0, 0), "float32")
        pixels = da.map_blocks(chunk, chunks=chunks, meta=meta, seen=seen)
        place = Affine(10, 0, 4e5, 0, -10, 48e5)
        return views.placed(pixels, 512, crs=rasterio.CRS.from_epsg(32631), transform=place)

    true = scene(lambda _: None)
    matches = matched_points(displaced(true, 7, -12), scene(lambda at: read.add(at)), MapPlan.of)
    assert np.abs(errors(matches, true)).max() < 0.1
    assert np.ptp(matches.pixels[0]) > 5000
    assert max(column for _, _, column in read) <= 6


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (lambda: town().copy(data=town().to_numpy()[:, ::-1]), "does not show"),
        (lambda: town().copy(data=np.full(town().shape, 7.0)), "no detail"),
        (lambda: town().assign_coords(x=town().x + 5000), "lies elsewhere"),
        (lambda: town().drop_vars("spatial_ref"), "not on a map"),
        (lambda: town().coarsen(x=32, y=32).mean(), "finer reference"),
    ],
)
def test_a_useless_reference_is_refused(reference, message):
    with pytest.raises(InputError, match=message):
        matched_points(displaced(town(), 0, 0), reference(), MapPlan.of)


def test_ground_that_repeats_itself_is_refused():
    estate = scenes.labelled(np.tile(scenes.ground(64)[:1], (1, 6, 6)))
    with pytest.raises(InputError, match="does not show"):
        matched_points(displaced(estate, 40, 0), estate, MapPlan.of)


def test_a_reference_whose_halves_disagree_is_refused():
    pixels = np.random.default_rng(0).normal(1000, 100, (1, 128, 2048))
    pieced = np.concatenate([pixels[..., :1024], np.roll(pixels[..., 1024:], 40, 2)], axis=2)
    with pytest.raises(InputError, match="disagree"):
        matched_points(
            displaced(scenes.labelled(pixels), 0, 0), scenes.labelled(pieced), MapPlan.of
        )


@cache
def giza_map(name):
    return tf.orthorectify(opened(GIZA / name), dem=GIZA / "dem.tif", resolution=0.5).compute()


def as_floats(mapped):
    return mapped.where(mapped != mapped.rio.nodata).rio.write_nodata(np.nan)


@cache
def coarse_giza(band, times):
    """One band of the MS, moved by its measured shift from the pan."""
    pan, ms = tf.open_scene(GIZA / "pan.tif", GIZA / "ms.tif")
    fused = tf.pansharpen(pan, ms, method="cubic")[band : band + 1]
    mapped = as_floats(tf.orthorectify(fused, dem=GIZA / "dem.tif", resolution=0.5).compute())
    return mapped.coarsen(x=times, y=times, boundary="trim").reduce(np.mean)


def giza_error(shift, reference):
    return error_left(opened(GIZA / "pan.tif"), shift, reference, dem=GIZA / "dem.tif")


SHIFTS = [(3.3, -3.8), (-41.5, 27.2), (212.4, 211.7), (0.4, -300)]


@needs_data
@pytest.mark.parametrize("shift", SHIFTS)
def test_giza_against_its_true_map(shift):
    assert giza_error(shift, giza_map("pan.tif")) < 0.2


@needs_data
@pytest.mark.parametrize(("shift", "times"), [(SHIFTS[0], 10), (SHIFTS[2], 10), (SHIFTS[3], 20)])
def test_giza_against_coarse_infrared(shift, times):
    assert giza_error(shift, coarse_giza(3, times)) < 0.3 * times


@needs_data
def test_giza_against_the_second_view():
    assert giza_error(SHIFTS[2], giza_map("second-view-pan.tif")) < 1
    assert giza_error(SHIFTS[1], GIZA / "second-view-pan.tif") < 1


@needs_data
def test_landsat_7_against_landsat_8():
    assert error_left(opened(LANDSAT_7), (9.4, -8.7), LANDSAT_8) < 0.5


def wrong_reference(seed):
    """On the grid of Giza's map, at 1, 4 or 10 times its pixel."""
    random, times = np.random.default_rng(seed), (1, 4, 10)[seed % 3]
    true = as_floats(giza_map("pan.tif")).coarsen(x=times, y=times, boundary="trim").reduce(np.mean)
    shape = true.shape[1:]
    if seed % 4 == 0:  # other ground
        path = random.choice(sorted(DATA.glob("*/pan[0-9]*.tif")))
        pixels = np.pad(np.rot90(scenes.read(path)[0], seed // 4), (0, max(shape)), "symmetric")
        pixels = np.roll(pixels, random.integers(400, size=2), (0, 1))[: shape[0], : shape[1]]
    elif seed % 4 == 1:  # mirrored
        pixels = np.flip(true[0].to_numpy(), seed // 4 % 2)
        pixels = np.roll(pixels, random.integers(-100, 100, 2) // times, (0, 1))
    elif seed % 4 == 2:  # sea, with a swell
        phase = np.tensordot(random.uniform(-1, 1, 2), np.indices(shape), 1)
        pixels = random.normal(200 + 5 * np.sin(phase), 2)
    else:
        pixels = np.minimum(3500 + 400 * clouds(shape, seed), 4095)
    return true.copy(data=pixels[None].astype("float32"))


@needs_data
def test_fifty_wrong_references_are_refused():
    image = Raster.of(opened(GIZA / "pan.tif"), "image")
    plan_for = partial(MapPlan.of, height=75)
    for seed in range(50):
        with pytest.raises(InputError, match="does not show"):
            matched_points(image, wrong_reference(seed), plan_for)
