"""Results know their date, and each step after the fusion takes several dates."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from support import acquisitions, products, scenes

import tiledfusion as tf


@pytest.fixture(scope="module")
def scenes_of_two_dates(tmp_path_factory):
    """The sun is at 30° and then at 90°."""
    march, june = (acquisitions.landsat(tmp_path_factory.mktemp("date")) for _ in range(2))
    products.edit(june, "*MTL.txt", "2024-03-01", "2024-06-01")
    products.edit(june, "*MTL.txt", "SUN_ELEVATION = 30.0", "SUN_ELEVATION = 90.0")
    return [tf.open_scene(folder) for folder in (march, june)]


@pytest.fixture(scope="module")
def dates(scenes_of_two_dates):
    return [tf.pansharpen(*scene, "cubic", **scenes.KNOWN) for scene in scenes_of_two_dates]


def concatenated(images):
    return xr.concat(images, "time", coords="different", compat="equals")


def test_a_result_shows_its_time_and_sun(dates):
    assert dates[0].time == np.datetime64("2024-03-01T10:45:12.123456")
    assert (dates[0].sun_elevation, dates[0].sun_azimuth) == (30, 152.5)
    with xr.set_options(display_max_rows=20):
        assert "152.5" in repr(dates[0]) and dates[0].satellite.item() in repr(dates[0])


def test_a_scale_comes_with_an_offset(tmp_path):
    fused = tf.pansharpen(*tf.open_scene(acquisitions.dimap(tmp_path)), "cubic", **scenes.KNOWN)
    assert_array_equal(fused.offset, [0, 0, 0, 0])


def test_dates_concatenate_and_are_written(dates, tmp_path):
    stored = xr.open_zarr(tf.write(concatenated(dates), tmp_path / "cube.zarr")).fused
    assert list(stored.time.dt.month) == [3, 6] and list(stored.sun_elevation) == [30, 90]
    assert scenes.largest_difference(stored[1], dates[1]) <= 0.5
