"""Affine transforms and drifting shifts, through the paper's chain."""

import numpy as np
import pytest
import rasterio
from support import scenes
from support.scenes import (
    degrade,
    displaced,
    drifting,
    ground,
    largest_difference,
    pair,
    rmse,
    sharpened,
)

import tiledfusion as tf

pytestmark = pytest.mark.slow


def rotation(degrees, dx, dy):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return cos, -sin, dx, sin, cos, dy


AFFINES = [rotation(1, 2, -3), rotation(-0.7, -1, 2), rotation(0, 0, 0), rotation(2, 5.5, -4)]


@pytest.fixture(scope="module")
def turned():
    y, x = np.mgrid[:288, :288]
    return displaced(
        ground(288), [(d * x + e * y + f, a * x + b * y + c) for a, b, c, d, e, f in AFFINES]
    )


# The default couples the bands, so it resamples them to one geometry, and loses a little more.
@pytest.mark.parametrize(("method", "loss"), [("nlvd", 1.1), ("nlvd-robust", 1.15)])
def test_known_affine_transforms_are_undone(method, loss, turned):
    # The blur is measured in both, so that they differ by the transforms alone.
    aligned = rmse(sharpened(pair(*degrade(ground(288))), method, shift="none"), ground(288))
    assert rmse(sharpened(turned, method, affine=AFFINES), ground(288)) < loss * aligned
    assert rmse(sharpened(turned, method, **scenes.KNOWN), ground(288)) > 2 * aligned


@pytest.mark.parametrize("method", ["nlvd-robust", "nlvd", "guided", "lbf", "gsa"])
@pytest.mark.parametrize("collar", [False, True])
def test_the_chain_leaves_no_seams(method, collar, turned):
    images = (
        [image.where(image.x + 0.3 * (image.y - 4_800_000) > 500_010) for image in turned]
        if collar
        else turned
    )
    calibration = tf.calibrate(*images, affine=AFFINES, sigma=1.7)
    tiled = tf.pansharpen(*images, method, calibration=calibration, tile=144)
    assert tiled.data.npartitions > 1
    assert largest_difference(tiled, sharpened(images, method, calibration=calibration)) <= 0.5


def test_the_affine_option(turned, tmp_path, fuse):
    files = scenes.save_pair(tmp_path, *(image.data for image in turned))
    text = ":".join(",".join(map(str, affine)) for affine in AFFINES)
    assert np.array_equal(fuse(*files, f"--affine={text}"), sharpened(turned, affine=AFFINES))


def test_auto_names_the_remedy_for_a_drift():
    with pytest.warns(tf.TiledFusionWarning, match="--shift local"):
        tf.calibrate(*drifting(ground(1024)))


def test_water_and_cloud_take_their_neighbours_shift():
    truth = ground(768)
    truth[:, 250:520, 100:370], truth[:, 100:330, 450:680] = 150, 4095
    images = drifting(truth, noise=2)
    found = tf.calibrate(*images, shift="local")
    expected = 1 + 6 * np.array(found.nodes[1]) / 767
    for band in found.bands:
        dy, dx = np.array(band.drift) + np.reshape(band.shift, (2, 1, 1))
        assert np.hypot(dy - expected, dx).max() < 0.7
    assert tf.Calibration.from_json(found.to_json()) == found
    tiled, single = (sharpened(images, calibration=found, tile=tile) for tile in (256, 768))
    assert largest_difference(tiled, single) <= 0.5


def test_a_large_field_survives_in_the_outputs_metadata(tmp_path, out):
    images = pair(*scenes.counts())
    record = tf.calibrate(*images).to_dict()
    record["nodes"] = [list(range(128))] * 2
    for band in record["bands"]:
        band["drift"] = np.random.default_rng(0).normal(0, 0.01, (2, 128, 128)).round(2).tolist()
    calibration = tf.Calibration.from_dict(record)
    with rasterio.open(
        tf.write(tf.pansharpen(*images, "lbf", calibration=calibration), out)
    ) as file:
        assert tf.Calibration.from_json(file.tags()["tiledfusion"]) == calibration


@scenes.needs_data
def test_local_shifts_on_real_ground():
    tiles = scenes.naip()
    truth = np.block([tiles[:4], tiles[4:]])
    still = pair(*degrade(truth, shifts=(1, 0)))
    auto = rmse(sharpened(still), truth)
    assert rmse(sharpened(drifting(truth), shift="local"), truth) <= 1.15 * auto
    assert rmse(sharpened(still, shift="local"), truth) <= 1.08 * auto
