"""The default and `guided` keep the ground's texture, and leave the pan's noise out."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from reference import picture
from scipy import ndimage
from support.scenes import DATA, KNOWN, degrade, ground, needs_data, pair, read, rmse, sharpened

import tiledfusion as tf

pytestmark = pytest.mark.slow

ROBUST = pytest.mark.parametrize("method", ["nlvd-robust", "guided"])


def ripples(scale, seed, side=256):
    image = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), scale)
    return image / image.std()


@cache
def town_and_lake(noise):
    truth = ground(256)
    truth[:, :, 128:] = np.reshape([200, 170, 130, 60], (4, 1, 1))
    return truth, pair(*degrade(truth, noise=noise))


@pytest.mark.parametrize("noise", [2, 20])
@pytest.mark.parametrize("collar", [0, 100])
def test_the_pans_noise_is_measured(noise, collar):
    pan, ms = (image.copy() for image in town_and_lake(noise)[1])
    pan[:, :collar], ms[:, : collar // 4] = 0, 0
    images = pair(pan.to_numpy(), ms.to_numpy(), nodata=0)
    assert tf.calibrate(*images, **KNOWN).colours.pan_noise == pytest.approx(noise, rel=0.25)


@ROBUST
def test_water_takes_little_of_the_pans_noise(method):
    truth, (_, ms) = town_and_lake(1)
    noisy_pan = town_and_lake(20)[1][0]
    lake = (sharpened((noisy_pan, ms), method, **KNOWN) - truth)[:, :, 170:]
    assert lake.std(axis=(1, 2)).max() < 20 / 2


@ROBUST
def test_texture_as_even_as_noise_is_kept(method):
    truth = np.reshape([300, 500, 250, 1500], (4, 1, 1)) * (1 + 0.1 * ripples(0, 0))
    images = pair(*degrade(truth, noise=1))
    ours, cubic = (rmse(sharpened(images, by, **KNOWN), truth) for by in (method, "cubic"))
    assert ours < cubic / 2


@ROBUST
def test_a_field_whose_red_falls_as_its_infrared_rises_keeps_its_texture(method):
    truth = ground(256)
    growth = np.reshape([-15, -5, -8, 400], (4, 1, 1)) * ripples(2, 0)
    field = np.reshape([500, 700, 450, 2200], (4, 1, 1)) + growth
    truth[:, :, 128:] = (field * (1 + 0.03 * ripples(0.5, 1)))[:, :, 128:]
    images = pair(*degrade(truth, noise=1))
    ours, of_bth = (sharpened(images, by, **KNOWN)[:3, :, 128:] for by in (method, "bth"))
    assert picture.texture(ours).mean() > 0.6 * picture.texture(of_bth).mean()


@ROBUST
def test_detail_scales_the_texture_and_keeps_the_colours(method):
    images = pair(*degrade(ground(192), noise=2))
    usual, crisp = (sharpened(images, method, detail=detail, **KNOWN) for detail in (1, 1.5))
    gain = picture.texture(crisp[:3]).mean() / picture.texture(usual[:3]).mean()
    assert 1.35 < gain < 1.55  # the solver takes back what the MS contradicts
    assert picture.drift(crisp, usual) < 0.2


@ROBUST
def test_a_calibration_without_the_pans_noise_is_completed(method):
    images = town_and_lake(20)[1]
    calibration = tf.calibrate(*images, **KNOWN)
    record = replace(calibration, colours=replace(calibration.colours, pan_noise=None)).to_dict()
    assert (record["version"], calibration.to_dict()["version"]) == (2, 3)
    older = tf.Calibration.from_dict(record)
    assert older.to_dict() == record  # a stored run is known by it
    fused = [sharpened(images, method, calibration=each) for each in (older, calibration)]
    assert np.abs(fused[0] - fused[1]).max() < 0.5


@needs_data
@pytest.mark.parametrize("number", [22, 34])
def test_grain_on_a_real_lake_and_coast(number):
    pan, ms = (read(DATA / f"landsat7-pairs/{image}{number}.tif") for image in ("pan", "ms"))
    images = pair(pan, ms, ratio=2)
    calibration = tf.calibrate(*images)
    *ours, of_gsa = (
        picture.grain(sharpened(images, method, calibration=calibration)[:3], ms[3])
        for method in ("nlvd-robust", "guided", "gsa")
    )
    assert max(ours) <= 1.25 * of_gsa
