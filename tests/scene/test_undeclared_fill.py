"""Huge floats are nodata, whether or not the file says so."""

import numpy as np
import pytest
from support import scenes

import tiledfusion as tf

pytestmark = pytest.mark.slow


def fused(folder, image, fill, place, repeats=1, **options):
    images = [np.tile(each, (1, 1, repeats)).astype("float32") for each in scenes.counts()]
    images[image][:, 10:12, place : place + 2] = fill
    files = scenes.save_pair(folder / str(fill), *images)
    return scenes.read(tf.fuse(*files, output=files[0].with_name("out.tif"), quiet=True, **options))


@pytest.mark.parametrize(("image", "fill"), [(1, np.finfo("float32").min), (0, 1e30), (1, 1e20)])
def test_huge_fill_is_masked_as_nan_is(image, fill, tmp_path):
    expected = fused(tmp_path, image, np.nan, 10)
    assert 0 < np.isnan(expected).mean() < 0.01
    assert scenes.largest_difference(fused(tmp_path, image, fill, 10), expected) == 0


@pytest.mark.parametrize(("image", "place"), [(0, 40), (1, 10)])
def test_huge_fill_is_masked_in_a_scene_larger_than_its_sample(image, place, tmp_path):
    options = {"repeats": 96, "window": (0, 0, 128, 128), "method": "gsa", **scenes.KNOWN}
    expected, found = (fused(tmp_path, image, fill, place, **options) for fill in (np.nan, 9.97e36))
    assert np.isnan(expected).any() and scenes.largest_difference(found, expected) == 0


def test_a_collar_of_huge_fill_leaves_the_stretch_as_nan_does():
    images = [scenes.ground()[:3].astype("float32") for _ in range(2)]
    images[0][:, :, :40], images[1][:, :, :40] = np.nan, 1e30
    np.testing.assert_array_equal(*(tf.stretch(image) for image in images))
