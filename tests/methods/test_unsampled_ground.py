"""Scene-wide statistics do no harm on ground that they were not learnt from."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import scenes
from support.scenes import SHIFTS, degrade, ground, pair, rmse, sharpened
from support.skies import smooth_noise

import tiledfusion as tf
from tiledfusion.methods import METHODS
from tiledfusion.methods.statistical import Statistical

pytestmark = pytest.mark.slow

STATISTICAL = [name for name, method in METHODS.items() if issubclass(method, Statistical)]
SHAPE = 64, 320
TOWN, OTHER = np.s_[:, :, 230:], np.s_[:, :, :130]
SEA, SNOW = np.reshape([80, 160, 240, 35], (4, 1, 1)), np.reshape([24, 25, 26, 19], (4, 1, 1)) * 150


def surface(name, seed):
    ripples = 1 + 0.03 * smooth_noise(SHAPE, 3, seed)
    if name == "sea and cloud":
        return (SEA + (SNOW - SEA) * np.clip((np.arange(SHAPE[1]) - 50) / 30, 0, 1)) * ripples
    return {"sea": SEA, "swell": SEA, "snow": SNOW}[name] * ripples


@cache
def scene(name):
    """A town on the right, and a calibration whose sample lies on the other ground."""
    is_town = np.arange(SHAPE[1]) >= 210
    truth, later = (
        np.where(is_town, ground(*SHAPE), surface(name, seed)) for seed in (0, int(name == "swell"))
    )
    images = pair(degrade(truth, noise=2)[0], degrade(later, shifts=SHIFTS, noise=2)[1])
    calibration = tf.calibrate(*images, shift=SHIFTS, sigma=1.7)
    return truth, images, replace(calibration, sites=[[0, 0, 64, 160]])


def error(name, method, part):
    truth, images, calibration = scene(name)
    return rmse(sharpened(images, method, calibration=calibration)[part], truth[part], 4)


@pytest.mark.parametrize("name", ["sea", "swell", "snow", "sea and cloud"])
@pytest.mark.parametrize("method", STATISTICAL)
def test_a_town_that_the_sample_missed_is_sharpened(method, name):
    assert error(name, method, TOWN) < 0.8 * error(name, "cubic", TOWN)


@pytest.mark.parametrize("method", ["gsa", "pca", "bth", "brovey", "pracs"])
def test_bands_that_do_not_explain_the_pan_take_none_of_its_waves(method):
    assert error("swell", method, OTHER) < 1.05 * error("swell", "cubic", OTHER)


@pytest.mark.parametrize("method", ["gsa", "bth", "hpf", "glp"])
def test_no_seam_where_the_statistics_give_way(method):
    _, (pan, ms), calibration = scene("snow")
    images = pan.where(abs(pan.x - pan.x[200]) + abs(pan.y - pan.y[20]) > 8), ms
    tiled = tf.pansharpen(*images, method, calibration=calibration, tile=48)
    whole = sharpened(images, method, calibration=calibration)
    assert tiled.data.npartitions > 2 and scenes.largest_difference(tiled, whole) < 0.1


@pytest.mark.parametrize("method", ["gsa", "bth", "brovey", "pca", "bdsd", "pracs", "glp"])
@pytest.mark.parametrize("town_columns", [0, 90])
def test_a_clipped_pan_teaches_nothing(method, town_columns):
    truth = np.where(np.arange(SHAPE[1]) < town_columns, ground(*SHAPE) / 2, surface("snow", 0))
    pan, ms = map(np.rint, degrade(truth, noise=2))
    images = pair(pan.clip(0, 2047), ms)
    calibration = replace(tf.calibrate(*images, **scenes.KNOWN), saturation=2047)
    fused, cubic = (sharpened(images, by, calibration=calibration) for by in (method, "cubic"))
    assert scenes.largest_difference(fused[TOWN], cubic[TOWN]) < 0.1
    if town_columns:
        alone = sharpened(pair(pan[..., :84], ms[..., :21]), method, **scenes.KNOWN)
        errors = [rmse(image[..., :70], truth[..., :70], 4) for image in (fused, alone)]
        assert errors[0] < 1.1 * errors[1]


def test_bdsd_does_not_learn_from_a_cloud_that_moved():
    is_town = np.arange(SHAPE[1]) >= 210
    truth, later = (np.where(is_town, ground(*SHAPE) / 3, surface("snow", seed)) for seed in (0, 1))
    images = pair(degrade(truth, noise=2)[0], degrade(later, noise=2)[1])
    sites = [[0, 0, 64, 96], [0, 96, 64, 96], [0, 224, 64, 96]]
    calibration = tf.calibrate(*images, **scenes.KNOWN)
    fused, from_town = (
        sharpened(images, "bdsd", calibration=replace(calibration, sites=each))
        for each in (sites, sites[-1:])
    )
    assert scenes.largest_difference(fused, from_town) == 0
