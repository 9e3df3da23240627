"""Water must not teach the default and `guided` their colours, nor make land pass for cloud.

`nlvd` learns nothing from the scene, so it shows what error is to be expected.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from support.scenes import SHIFTS, degrade, geometries, ground, pair, rmse, sharpened

import tiledfusion as tf

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("method", ["nlvd-robust", "guided"])]

SIDE = 256
KNOWN = {"shift": SHIFTS, "sigma": 1.7}
ROWS, COLUMNS = np.indices((SIDE, SIDE))
SEAS = pytest.mark.parametrize(("noise", "waves"), [(1, 0), (5, 0), (2, 10)])


def desert():
    """Bright ground with a third of the town's contrast."""
    town = ground(SIDE)
    return town / 3 + 1500


def beside_water(land, share, noise=1, waves=0):
    """The truth and its pair. `share` is the land's in each pixel. Each image has its own waves."""
    sea = np.reshape([200, 170, 130, 60], (4, 1, 1))
    truth, random = sea + share * (land - sea), np.random.default_rng(0)

    def seen():
        swell = ndimage.gaussian_filter(random.normal(size=share.shape), 2)
        moved = truth + waves * swell / swell.std() * (1 - share)
        return degrade(moved, shifts=SHIFTS, noise=noise)

    return truth, pair(seen()[0], seen()[1])


def coast(width):
    return np.clip((width - COLUMNS + 8 * np.sin(ROWS / 15)) / 4, 0, 1)


def disc(radius):
    return np.clip((radius - np.hypot(ROWS - 110, COLUMNS - 120)) / 8, 0, 1)


def beside_nlvd(method, truth, images, where=np.s_[:], **changes):
    calibration = replace(tf.calibrate(*images, **KNOWN), **changes)
    ours, nlvds = (
        np.linalg.norm((sharpened(images, by, calibration=calibration) - truth)[where])
        for by in (method, "nlvd")
    )
    return ours / nlvds


@SEAS
@pytest.mark.parametrize("width", [12, 128])
def test_a_desert_coast(width, noise, waves, method):
    truth, images = beside_water(desert(), coast(width), noise, waves)
    assert beside_nlvd(method, truth, images, np.s_[:, :, :width]) < 1.2


@pytest.mark.parametrize("radius", [25, 40, 80])
def test_a_lake_in_a_desert(radius, method):
    assert beside_nlvd(method, *beside_water(desert(), 1 - disc(radius))) < 1.2


@pytest.mark.parametrize("radius", [50, 90])
def test_bright_ground_does_not_leak_into_what_a_shadow_teaches(radius, method):
    truth = (ground(SIDE) + 1500) * (1 - 0.9 * disc(radius))
    images = pair(*degrade(truth, shifts=SHIFTS, noise=1))
    assert beside_nlvd(method, truth, images) < 1.2
    assert tf.calibrate(*images, **KNOWN).colours.misfit < 0.2


@SEAS
def test_an_island_that_the_sample_missed(noise, waves, method):
    _, open_sea = beside_water(ground(SIDE), np.zeros((SIDE, SIDE)), noise, waves)
    colours = tf.calibrate(*open_sea, **KNOWN).colours
    assert not any(band.weight for band in colours.bands)
    island = beside_water(ground(SIDE), disc(100), noise, waves)
    assert beside_nlvd(method, *island, colours=colours) < 1.2


@pytest.mark.parametrize(
    ("colour", "height", "length"),
    [
        pytest.param((20, 60, 90, 5), 0.02, 12, id="a swell that the noise hides"),
        pytest.param((20, 60, 90, 5), 0.2, 4, id="waves that both images share"),
        pytest.param((1900, 1500, 1000, 2100), 0.04, 4, id="dunes"),
    ],
)
def test_land_under_the_colours_of_other_ground(colour, height, length, method):
    waves = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(SIDE, SIDE)), length)
    other = 100 + np.reshape(colour, (4, 1, 1)) * (1 + height * waves / waves.std())
    colours = tf.calibrate(*pair(*degrade(other, shifts=SHIFTS, noise=3)), **KNOWN).colours
    images = pair(*degrade(ground(SIDE), shifts=SHIFTS, noise=3))
    assert beside_nlvd(method, ground(SIDE), images, colours=colours) < 1.2


@SEAS
def test_the_open_sea_gains_no_noise(noise, waves, method):
    truth, images = beside_water(ground(SIDE), np.zeros((SIDE, SIDE)), noise, waves)
    assert rmse(sharpened(images, method, **KNOWN), truth) < 1.5 * np.hypot(noise, waves)


def test_a_band_that_has_nothing_of_the_pan_takes_none_of_its_detail(method):
    heat = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(SIDE, SIDE)), 6)
    kelvin = 300 + 3 * heat / heat.std()
    ms = geometries(kelvin.shape)[0].sample(kelvin)
    images = pair(degrade(ground(SIDE))[0], ms[None])
    assert rmse(sharpened(images, method, shift="none", sigma=1.7), kelvin[None]) < 1
