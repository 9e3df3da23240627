"""Tiled results equal single-image ones, and only the tiles needed are computed."""

from itertools import islice

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from support import nearest, scenes, shadows
from support.scenes import KNOWN, SHIFTS, degrade, ground, largest_difference, pair, sharpened

import tiledfusion as tf
from tiledfusion.engine import batches
from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.fusion.task import Job
from tiledfusion.methods.nlvd import Nlvd
from tiledfusion.readers.rasters.pixels import Mosaic

pytestmark = pytest.mark.slow

SOLVERS = pytest.mark.parametrize("method", ["nlvd-robust", "nlvd", "guided"])


def seam(images, method="nlvd", tile=96, halo=None, **geometry):
    calibration = tf.calibrate(*images, **geometry)
    tiled = tf.pansharpen(*images, method, calibration=calibration, tile=tile, halo=halo)
    single = tf.pansharpen(*images, method, calibration=calibration, tile=10_000)
    assert tiled.data.npartitions > 1 == single.data.npartitions
    return largest_difference(tiled, single)


@pytest.fixture
def solved(monkeypatch):
    """The (top, left, bands) of each tile that is fused."""
    calls, fuse = [], Job.__call__

    def spy(self, excerpt, core, bands, **extras):
        if excerpt is not None:
            calls.append((core[0].start, core[1].start, len(bands)))
        return fuse(self, excerpt, core, bands, **extras)

    monkeypatch.setattr(Job, "__call__", spy)
    return calls


@SOLVERS
@given(
    shape=st.tuples(st.integers(230, 330), st.integers(60, 330)),
    tile=st.integers(40, 120),
    ratio=st.sampled_from([4, 2, 3, 6, 1.994, 2.5]),
    shift=st.tuples(st.floats(-6, 6), st.floats(-6, 6)),
    sigma=st.floats(1, 3),
)
def test_no_seams(method, shape, tile, ratio, shift, sigma):
    shifts = np.add(SHIFTS, shift)
    images = pair(*degrade(ground(*shape), ratio, shifts, sigma, noise=2), ratio)
    assert seam(images, method, tile, shift=shifts, sigma=sigma) <= 0.5


@SOLVERS
@pytest.mark.parametrize("sigma", [1.3, 3])
def test_no_seams_on_dark_ground_beside_a_cloud(method, sigma):
    truth = ground(320) * 0.15
    y, x = np.mgrid[:320, :320]
    truth += 3600 * np.clip((110 - np.hypot(y - 60, x - 70)) / 12, 0, 1)
    images = pair(*degrade(truth, shifts=SHIFTS, sigma=sigma, noise=1))
    assert seam(images, method, shift=SHIFTS, sigma=sigma) <= 0.5


@scenes.needs_data
@pytest.mark.parametrize("number", [691, 832])
def test_no_seams_in_the_deepest_shadows_of_the_benchmark(number):
    truth, shifts, sigma = next(islice(shadows.random_scenes(), number, None))
    images = pair(*degrade(truth, shifts=shifts, sigma=sigma, noise=1))
    assert seam(images, tile=80, shift=shifts, sigma=sigma) <= 0.5


@pytest.mark.parametrize("method", ["nlvd-robust", "guided"])
def test_no_seams_on_an_ms_doubled_by_nearest_neighbour(method):
    images = nearest.resampled(ground(448), pitch=4, ratio=2, sigma=1.7)
    assert tf.calibrate(*images).repeat == pytest.approx((2, 2), abs=0.1)
    assert seam(images, method, tile=224) <= 0.5


def test_no_seams_when_a_cloud_begins_just_beyond_the_halo():
    sigma, halo = 2.3, 52
    truth = ground(96, 256) * 0.1
    truth[:, :, 128 + halo :] += 3600
    images = pair(*degrade(truth, sigma=sigma, noise=1))
    assert seam(images, tile=128, halo=halo, shift="none", sigma=sigma) <= 0.5


@SOLVERS
@pytest.mark.parametrize("sigma", [1.3, 3])
def test_no_seams_with_a_collar(method, sigma):
    pan, ms = scenes.counts(320, shifts=SHIFTS, sigma=sigma, noise=2)
    y, x = np.mgrid[:320, :320]
    collar = (x + 0.3 * y < 130) | (y - 0.3 * x > 230)
    pan[:, collar], ms[:, collar[1::4, 1::4]] = 0, 0
    assert seam(pair(pan, ms, nodata=0), method, shift=SHIFTS, sigma=sigma) <= 0.5


@SOLVERS
@scenes.needs_data
def test_no_seams_on_real_data(method):
    assert seam(tf.open_scene(scenes.DATA / "giza-bundle"), method, tile=200) <= 0.5


@pytest.mark.parametrize("sigma", [1.3, 3])
def test_only_bright_ground_gets_less_than_the_whole_halo(sigma, monkeypatch):
    truth = np.random.default_rng(0).uniform(400, 4000, (4, 384, 384))
    truth[:, :, :150] = 0.3 * truth[:, :, :150] + 100  # just bright enough
    truth[:, 290:] = 0.1 * ground(94, 384)
    images, shapes, fuse = pair(*degrade(truth, sigma=sigma)), {}, Nlvd.fuse

    def spy(self, tile, fitted):
        shapes[tile.corner] = tile.pan.shape
        return fuse(self, tile, fitted)

    monkeypatch.setattr(Nlvd, "fuse", spy)
    assert seam(images, tile=128, shift="none", sigma=sigma) <= 0.5
    bright, dark = (32, 44) if sigma == 1.3 else (48, 72)
    assert shapes[0, 128 - bright] == (128 + bright, 128 + 2 * bright)
    assert shapes[256 - bright, 128 - dark] == (128 + bright, 128 + 2 * dark)
    sharpened(images, "nlvd", tile=128, halo=70, **KNOWN)
    assert shapes[58, 58] == (268, 268)


def test_a_halo_of_four_leaves_seams():
    assert seam(pair(*degrade(ground(256))), halo=4, **KNOWN) > 5


@pytest.mark.parametrize("shape", [(20, 24), (257, 257), (129, 385)])
def test_small_images_and_slivers_give_the_single_image_result(shape):
    images = pair(*degrade(ground(*shape)))
    tiled, single = (sharpened(images, tile=tile, **KNOWN) for tile in (128, 1000))
    assert largest_difference(tiled, single) <= 0.5


def test_bands_in_chunks_of_their_own_give_the_same_pixels(solved):
    pan, ms = pair(*degrade(ground(192), shifts=SHIFTS))
    options = {"calibration": tf.calibrate(pan, ms), "tile": 96}
    together, apart = (sharpened((pan, ms.chunk(band=size)), "nlvd", **options) for size in (4, 1))
    assert np.array_equal(together, apart)
    assert [bands for *_, bands in solved] == [4] * 4 + [1] * 16


@pytest.mark.parametrize("method", ["nlvd-robust", "nlvd", "gsa", "guided"])
def test_nothing_is_computed_early_and_a_slice_computes_its_own_tiles(method, solved):
    images = [image.chunk(x=50, y=70) for image in pair(*degrade(ground(384)))]
    calibration = tf.calibrate(*images)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        fused = tf.pansharpen(*images, method, calibration=calibration, tile=128)
    fused[:, 130:250, 200:300].compute()
    assert sorted(solved) == [(128, 128, 4), (128, 256, 4)]


def test_an_empty_tile_is_not_solved(solved):
    pan, ms = scenes.counts(256)
    pan[:, :, 128:] = 0
    fused = sharpened(pair(pan, ms, nodata=0), tile=128, **KNOWN)
    assert np.isnan(fused[:, :, 128:]).all() and np.isfinite(fused[:, :, :128]).all()
    assert sorted(solved) == [(0, 0, 4), (128, 0, 4)]


@pytest.mark.parametrize("depth", [(0, 2, 3), (0, 0, 2)])
def test_a_chunks_borders_are_cut_in_one_task(depth):
    image = da.from_array(np.arange(1200).reshape(1, 30, 40), chunks=(1, 6, 8))
    haloed, ran = da.overlap.overlap(image, depth, "none"), []
    with Callback(pretask=lambda key, *_: ran.append(key)):
        blocks = dict(compute_blocks(haloed))
    rows = [[blocks[row, column] for column in range(5)] for row in range(5)]
    assert np.array_equal(np.block(rows), haloed.compute())
    assert len(ran) <= 3 * len(blocks)


def test_batches_compute_each_tile_once_and_share_their_reads(tmp_path, monkeypatch, solved):
    monkeypatch.setattr(batches, "_BATCH", 4)
    monkeypatch.setattr(batches, "_TILES_A_THREAD", 1)
    images = tf.open_scene(*scenes.save_pair(tmp_path, *scenes.counts(384)))
    fused, reads, read = tf.pansharpen(*images, "lbf", tile=64, **KNOWN), [], Mosaic.read
    monkeypatch.setattr(Mosaic, "read", lambda *given: reads.append(given) or read(*given))
    blocks = dict(compute_blocks(fused.data))
    assert len(solved) == len(set(solved)) == 36
    assert len(reads) == 2
    assert np.array_equal(np.block([[blocks[i, j] for j in range(6)] for i in range(6)]), fused)


def test_strips_cover_the_image(monkeypatch):
    monkeypatch.setattr(batches, "STRIP", 2)
    fused = tf.pansharpen(*pair(*scenes.counts(320)), "lbf", tile=64, **KNOWN)
    blocks = dict(compute_blocks(fused.data))
    assert np.array_equal(np.block([[blocks[i, j] for j in range(5)] for i in range(5)]), fused)
