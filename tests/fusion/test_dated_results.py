"""Results know their date, and each step after the fusion takes several dates."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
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


def test_each_date_is_converted_with_its_own_sun(dates, scenes_of_two_dates, tmp_path):
    cube = concatenated(dates)
    store = tf.write(cube, tmp_path / "cube.zarr", dtype="float32")
    pans, bands = map(concatenated, zip(*scenes_of_two_dates, strict=True))
    fused_together = tf.pansharpen(pans, bands, "cubic", **scenes.KNOWN)
    at_zenith = dates[0].sel(band="red").to_numpy() * 4e-5 - 0.001
    for image in cube, cube.to_dataset(name="fused"), store, fused_together:
        converted = tf.to_units(image, "reflectance")
        assert converted.dims == ("time", "band", "y", "x")
        assert_array_equal(converted.time, cube.time)
        assert_allclose(converted.sel(band="red"), [at_zenith / 0.5, at_zenith], atol=1e-6)
    assert_allclose(tf.to_units(converted, "counts"), cube, atol=0.01)


def test_dates_that_lost_their_own_sun_are_refused(dates):
    cube = xr.concat(dates, "time", coords="minimal", compat="override")
    with pytest.raises(tf.InputError, match="the sun of one date"):
        tf.to_units(cube, "reflectance")


def test_dates_share_one_stretch(dates, tmp_path):
    cube = tf.to_units(concatenated(dates), "reflectance")  # the second is half as bright
    picture = tf.stretch(cube)
    assert picture.dtype == np.uint8 and picture.sizes["time"] == 2
    values, shown = cube.sel(band="red").to_numpy().ravel(), picture[:, 0].to_numpy().ravel()
    assert (np.diff(shown[np.argsort(values)].astype(int)) >= 0).all()
    assert np.isin(shown, (1, 255)).mean() < 0.01 and 60 < np.median(shown) < 170
    second = tf.write(picture[1], tmp_path / "second.tif")
    assert_array_equal(tf.stretch(cube, limits=second), picture)


def test_a_map_keeps_each_dates_labels(dates):
    mapped = tf.orthorectify(concatenated(dates), crs="EPSG:3857")
    assert list(mapped.sun_elevation) == [30, 90]
    assert_array_equal(mapped[1], tf.orthorectify(dates[1], crs="EPSG:3857"))


@pytest.mark.parametrize(
    "step",
    [
        lambda image: tf.to_units(image, "reflectance"),
        lambda image: tf.stretch(image, limits=(0, 2000)),
        lambda image: tf.orthorectify(image, crs="EPSG:3857"),
    ],
)
def test_a_step_takes_a_path_or_a_dataset(step, scenes_of_two_dates, out):
    ms = scenes_of_two_dates[0][1]
    expected = step(ms)
    bands = xr.Dataset({name: ms.sel(band=name, drop=True) for name in ms.band.to_numpy()})
    assert_array_equal(step(tf.write(ms, out)), expected)
    assert_array_equal(step(ms.to_dataset(name="ms")), expected)
    assert tf.stretch(bands).shape == (3, *ms.shape[1:])
    assert step(str(out)).time == ms.time
    with pytest.raises(tf.InputError, match="does not exist"):
        step(out.with_name("missing.tif"))


def test_a_whole_delivery_is_refused_with_advice(tmp_path):
    with pytest.raises(tf.InputError, match=r"2 images.*open_scene"):
        tf.stretch(acquisitions.dimap(tmp_path))
