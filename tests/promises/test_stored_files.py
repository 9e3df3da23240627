"""What a release stored still opens whole, and gives the pixels that it gave."""

import json

import numpy as np
import pytest
import rasterio
import xarray as xr

import tiledfusion as tf

from .interface import key_paths
from .release import each_release, folder_of, read_json

pytestmark = each_release


def pixels_of(path):
    with rasterio.open(path) as image:
        return image.read().astype(int)


def tag_of(path):
    if path.suffix == ".zarr":
        with xr.open_zarr(path, consolidated=False) as store:
            holders = [store, *store.data_vars.values()]
            return next(
                item.attrs["tiledfusion"] for item in holders if "tiledfusion" in item.attrs
            )
    with rasterio.open(path) as image:
        return image.tags()["tiledfusion"]


def assert_holds(current, released):
    """Every released value is there, at any depth. Keys may have been added."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(current[key], value)
    elif isinstance(released, list):
        for new, old in zip(current, released, strict=True):
            assert_holds(new, old)
    else:
        assert current == released


def assert_same_but_for_rounding(pixels, released):
    """Another CPU's last digit moves a few values across a half."""
    assert pixels.shape == released.shape
    assert np.abs(pixels - released).max() <= 1
    assert np.mean(pixels != released) < 0.02


@pytest.mark.parametrize("name", ["calibration.json", "local.json"])
def test_a_calibration_opens_whole(release, name, tmp_path):
    calibration, released = tf.Calibration.load(folder_of(release) / name), read_json(release, name)
    del released["version"]  # it may be saved again in a later format
    for band, stored in zip(calibration.bands, released["bands"], strict=True):
        assert_holds({key: getattr(band, key) for key in stored}, stored)
    calibration.save(tmp_path / name)
    assert_holds(json.loads((tmp_path / name).read_text("utf-8")), released)


@pytest.mark.parametrize("name", ["nlvd.tif", "nlvd.zarr"])
def test_an_outputs_tag_opens_as_its_calibration(release, name):
    calibration = tf.Calibration.from_json(tag_of(folder_of(release) / name))
    assert calibration == tf.Calibration.load(folder_of(release) / "calibration.json")


@pytest.mark.parametrize("name", ["nlvd.tif", "nlvd.zarr"])
def test_a_new_outputs_tag_keeps_the_released_keys(release, command, inputs, tmp_path, name):
    options = ("--method", "nlvd", "--calibration", folder_of(release) / "calibration.json")
    command("fuse", *inputs, *options, "--window", "0,0,16,16", "-o", tmp_path / name)
    current, released = (
        json.loads(tag_of(folder / name)) for folder in (tmp_path, folder_of(release))
    )
    assert key_paths(released) <= key_paths(current)


def test_a_released_zarr_opens_with_its_pixels(release, command):
    against = ("--reference", folder_of(release) / "nlvd.tif")
    indices = json.loads(
        command("assess", folder_of(release) / "nlvd.zarr", *against, "--json").out
    )
    assert indices["rmse"] < 0.5  # it is a window of the same fusion


def test_nlvd_gives_the_released_pixels_from_a_released_calibration(release, command, inputs, out):
    calibration = folder_of(release) / "calibration.json"
    command("fuse", *inputs, "--method", "nlvd", "--calibration", calibration, "-o", out)
    assert_same_but_for_rounding(pixels_of(out), pixels_of(folder_of(release) / "nlvd.tif"))


def test_a_released_local_calibration_moves_the_pixels_as_it_did(release, command, inputs, out):
    options = (
        "--method",
        "cubic",
        "--bands",
        "1",
        "--calibration",
        folder_of(release) / "local.json",
    )
    command("fuse", *inputs, *options, "-o", out)
    assert_same_but_for_rounding(pixels_of(out), pixels_of(folder_of(release) / "local.tif"))
