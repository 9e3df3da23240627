"""The sample holds every kind of ground, wherever it lies. Any notice fails a test."""

import threading

import dask.array as da
import numpy as np
import pytest
from support.composed import composed
from support.scenes import degrade, ground, pair, rmse

import tiledfusion as tf
from tiledfusion.calibration import sample
from tiledfusion.scene.pair import Scene

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::tiledfusion.TiledFusionWarning")]

SEA = np.reshape([140, 260, 390, 65], (4, 1, 1))
TOWN = slice(2816, 3328)  # between the even sites of a strip of 12,288, be they 4 or 8


def strip(other, noise=1):
    """A town in 256 × 12,288 pixels of other ground: its truth, the pan and the MS."""
    town = np.tile(ground(256), (1, 1, 2))
    pieces = [degrade(np.broadcast_to(truth, town.shape), noise=noise) for truth in (other, town)]
    images = []
    for beside, land, ratio in zip(*pieces, (1, 4), strict=True):
        images.append(np.tile(beside, (1, 1, 24)))
        images[-1][..., TOWN.start // ratio : TOWN.stop // ratio] = land
    return town, *images


@pytest.mark.parametrize("other", [SEA, SEA * 0 + 700], ids=["sea", "as bright as the town"])
def test_land_between_the_even_sites_is_learnt_from(other):
    truth, *images = strip(other)
    images = pair(*images)
    calibration = tf.calibrate(*images)

    def error(method):
        fused = tf.pansharpen(*images, method, calibration=calibration, tile=512)
        return rmse(fused[:, :, TOWN].to_numpy(), truth, border=32)

    assert error("nlvd-robust") < 1.1 * error("nlvd")
    assert max(map(error, ["gsa", "bth", "guided"])) < error("cubic")


def test_the_levels_are_the_scenes_and_not_the_samples():
    _, pan, ms = strip(SEA)
    calibration = tf.calibrate(*pair(pan, ms))
    assert calibration.mean_square == pytest.approx(np.mean(pan**2), rel=0.1)
    assert calibration.peak == pytest.approx(np.percentile(pan, 99.9), rel=0.1)


def test_even_sites_that_have_all_the_ground_are_kept():
    images = (np.tile(image, (1, 1, 24)) for image in degrade(ground(256), noise=1))
    assert tf.calibrate(*pair(*images)).sites is None


def test_a_cloud_between_the_even_sites_counts_in_the_peak():
    images = [np.tile(image, (1, 1, 48)) for image in degrade(ground(256), noise=1)]
    for image, ratio in zip(images, (1, 4), strict=True):
        cloud = image[..., 2048 // ratio : 3072 // ratio]
        cloud[:] = np.random.default_rng(ratio).normal(9000, 5, cloud.shape)
    assert tf.calibrate(*pair(*images)).peak == pytest.approx(9000, rel=0.01)


@pytest.mark.parametrize(
    ("beside", "share"), [("swell", 0.4), ("cloud", 0.2), ("swell", 0.02), ("snow", 0.01)]
)
def test_the_shift_is_the_lands_whatever_moves_beside_it(beside, share):
    scene = composed(12, side=4096, beside=beside, share=share, land_folder=None)
    found = tf.calibrate(*scene.images)
    assert np.allclose([band.shift for band in found.bands], scene.shifts, atol=0.2)


def test_a_method_without_ground_to_learn_from_says_so():
    images = pair(*degrade(np.broadcast_to(SEA, (4, 256, 256)), noise=3))
    calibration = tf.calibrate(*images, shift="none", sigma=1.7)
    with pytest.warns(tf.TiledFusionWarning, match="gsa has no ground to learn from"):
        tf.pansharpen(*images, "gsa", calibration=calibration)
    for method in ("nlvd-robust", "nlvd", "cubic"):
        tf.pansharpen(*images, method, calibration=calibration)


def test_large_chunks_are_decoded_one_at_a_time(monkeypatch):
    threads = set()

    def noting_thread(block):
        threads.add(threading.get_ident())
        return block

    monkeypatch.setattr(sample, "_LARGE_CHUNK", 1000)
    _, *images = strip(SEA)
    lazy = (da.from_array(x, 256).map_blocks(noting_thread, meta=x[:0, :0, :0]) for x in images)
    assert len(sample.read_sample(Scene.of(*pair(*lazy))).excerpts) > 4
    assert threads == {threading.get_ident()}
