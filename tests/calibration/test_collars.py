"""Fill that is not marked as nodata."""

import warnings

import numpy as np
import pytest
from support.scenes import SHIFTS, degrade, ground, pair

import tiledfusion as tf


@pytest.fixture
def images():
    return [np.rint(image) for image in degrade(ground(192), shifts=SHIFTS, noise=2)]


@pytest.mark.slow
@pytest.mark.parametrize("roles", ["pan", "MS", "pan and the MS"])
@pytest.mark.parametrize("fill", [0, 1, -9999, 65535])
def test_a_constant_collar_gets_a_notice(fill, roles, images):
    pan, ms = images
    if "pan" in roles:
        pan[:, :, :24] = fill
    if "MS" in roles:
        ms[:, :, :6] = fill
    with pytest.warns(tf.TiledFusionWarning, match=f"the {roles} is {fill} .*--nodata {fill} "):
        calibration = tf.calibrate(*pair(pan, ms))
    assert np.allclose([band.shift for band in calibration.bands], SHIFTS, atol=0.3)


def test_a_saturated_cloud_is_no_collar():
    cloud = np.clip((90 - np.hypot(*np.mgrid[:192, :192])) / 40, 0, 1)
    images = [np.minimum(image, 4095) for image in degrade(ground(192) + 6000 * cloud, noise=2)]
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        tf.calibrate(*pair(*images))
    assert not [notice for notice in notices if "collar" in str(notice.message)]


def test_the_products_own_saturation_value_is_no_collar(images):
    pan, ms = images
    pan[:, :, :24] = ms[:, :, :6] = 4095
    marked = [x.assign_coords(saturation=("band", [4095] * len(x))) for x in pair(pan, ms)]
    with warnings.catch_warnings(action="error", category=tf.TiledFusionWarning):
        assert tf.calibrate(*marked).saturation == 4095


def advice_to_mask(pan, ms):
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        tf.calibrate(*pair(pan, ms), shift=SHIFTS, sigma=1.7)
    return [notice for notice in notices if "--nodata" in str(notice.message)]


@pytest.mark.parametrize(
    ("pan_top", "ms_top"), [(2047, None), (2047, 2047), (4095, 4095), (1900, None), (None, 1900)]
)
def test_clipped_snow_with_a_sharp_edge_is_no_collar(pan_top, ms_top):
    truth = ground(192) / 3
    truth[:, :, :80] += 5000
    pan, ms = map(np.rint, degrade(truth, shifts=SHIFTS, noise=2))
    assert not advice_to_mask(pan.clip(0, pan_top), ms.clip(0, ms_top))


def test_a_full_scale_that_the_ground_exceeds_is_fill(images):
    pan, ms = (3 * image for image in images)
    pan[:, :, :24] = ms[:, :, :6] = 2047
    assert advice_to_mask(pan, ms)


def test_a_white_collar_in_eight_bits_is_fill(images):
    pan, ms = (image // 16 for image in images)
    pan[:, :, :24] = ms[:, :, :6] = 255
    assert advice_to_mask(pan, ms)
