"""The guided method against NLVD. Its seams are tested with NLVD's."""

import numpy as np
from scipy.ndimage import gaussian_filter
from support import scenes
from support.scenes import DATA, degrade, pair, rmse, sharpened

import tiledfusion as tf


def errors(truth, seed):
    shifts = np.random.default_rng(seed).uniform(-2, 2, (4, 2))
    images = pair(*degrade(truth, shifts=shifts, noise=1, seed=seed))
    options = {"calibration": tf.calibrate(*images)}
    return [rmse(sharpened(images, method, **options), truth) for method in ("guided", "nlvd")]


def test_closer_to_the_truth_on_a_generated_scene():
    guided, nlvd = errors(scenes.ground(256) / 12, 0)
    assert guided < 0.88 * nlvd


@scenes.needs_data
def test_closer_to_the_truth_on_the_scenes_it_was_not_developed_on():
    guided, nlvd = np.transpose([errors(t, seed) for seed, t in enumerate(scenes.naip()[1::2])])
    assert guided.mean() <= 0.88 * nlvd.mean()
    assert (guided < nlvd).all()


@scenes.needs_data
def test_no_more_colour_noise_on_pleiades_data():
    def colour_noise(method):
        rgb = sharpened(tf.open_scene(DATA / "giza-bundle"), method)[:3, :400, -400:]
        colour = rgb / rgb.mean(axis=0)
        return np.median(np.abs(colour - gaussian_filter(colour, (0, 4, 4))))

    assert colour_noise("guided") <= 1.1 * colour_noise("nlvd")
