"""No kind of ground is blanked out, and none is paid for with the land."""

import colorsys

import numpy as np
import pytest
from support import scenes
from support.composed import composed
from support.skies import smooth_noise

import tiledfusion as tf

SIDE = 384
HAZE = np.reshape([60, 100, 150], (3, 1, 1))
SEA, FOREST, SAND, SNOW = (20, 60, 90), (60, 100, 50), (1900, 1500, 1000), (3000, 3000, 3000)
ISLAND = np.hypot(*(np.indices((SIDE, SIDE)) - 150)) < 30  # 2% of the scene


def town(level=700):
    pixels = scenes.ground(SIDE)[:3]
    return pixels * level / pixels.mean(axis=(1, 2), keepdims=True)


def rippled(colour, coarse=0.05, fine=0.015):
    ripples = coarse * smooth_noise(ISLAND.shape, 5, 1) + fine * smooth_noise(ISLAND.shape, 1, 2)
    return np.reshape(colour, (3, 1, 1)) * (1 + ripples)


def picture_of(surface):
    noise = np.random.default_rng(0).normal(0, 3, surface.shape)
    return tf.stretch(surface + HAZE + noise).to_numpy()


def blank_share(pixels):
    return np.mean((pixels.min(axis=0) >= 250) | (pixels.max(axis=0) <= 5))


@pytest.mark.parametrize("colour", [SAND, SNOW], ids=["sand", "snow"])
def test_a_small_town_and_the_bright_ground_round_it_both_show(colour):
    picture = picture_of(np.where(ISLAND, town(), rippled(colour)))
    assert blank_share(picture[:, ISLAND]) < 0.01 and blank_share(picture[:, ~ISLAND]) < 0.01
    assert 90 < np.median(picture[:, ISLAND]) < 140
    assert picture[1, ISLAND].std() > 15 and picture[1, ~ISLAND].std() > 3


@pytest.mark.parametrize("level", [250, 900])
def test_an_island_shows_and_the_sea_has_no_grain(level):
    picture = picture_of(np.where(ISLAND, town(level), rippled(SEA, 0.02, 0)))
    assert blank_share(picture[:, ISLAND]) < 0.01 and blank_share(picture[:, ~ISLAND]) < 0.01
    assert 90 < np.median(picture[:, ISLAND]) < 165  # this town is smooth, and far above the sea
    assert picture[:, ~ISLAND].std(axis=1).max() < 3.5  # the noise is 3 counts


def test_forest_town_and_desert_all_show():
    parts = [town(), rippled(FOREST, 0.1, 0.2), rippled(SAND)]
    picture = picture_of(np.concatenate([part[:, :, :128] for part in parts], axis=2))
    for third in np.split(picture, 3, axis=2):
        assert blank_share(third) < 0.01
        assert third[1].std() > 2


def test_pale_ground_is_not_taken_for_cloud():
    is_pale = smooth_noise(ISLAND.shape, 12, 3) > -0.3
    picture = picture_of(np.where(is_pale, rippled((1500, 1500, 1500), 0.03), town(500)))
    assert np.mean(picture.min(axis=0) >= 245) < 0.05


def test_an_overcast_scene_keeps_its_cloud():
    cover = (smooth_noise(ISLAND.shape, 10, 3) + 1.5).clip(0, 1)
    picture = picture_of(town(300) + cover * (rippled(SNOW, 0.15) - town(300)))
    assert blank_share(picture) < 0.01
    assert picture[1, cover == 1].std() > 5


def test_grey_stays_grey_and_sand_keeps_its_hue():
    surface = np.where(ISLAND, town().mean(axis=0), rippled(SAND))
    picture = picture_of(surface).astype(int)
    assert np.median(np.ptp(picture[:, ISLAND], axis=0)) <= 4
    shown, true = (colorsys.rgb_to_hsv(*rgb)[0] for rgb in (picture[:, ~ISLAND].mean(axis=1), SAND))
    assert abs(shown - true) * 360 < 8


def test_saturated_cloud_is_white():
    cover = (smooth_noise(ISLAND.shape, 20, 3) - 0.3).clip(0, 1)
    counts = np.rint(town(400) * np.reshape([1, 0.85, 0.7], (3, 1, 1)) + 6000 * cover).clip(0, 2047)
    assert tf.stretch(counts).to_numpy()[:, counts.min(axis=0) == 2047].min() == 255


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100))
def test_the_land_of_a_large_scene_is_neither_white_nor_black(seed):
    scene = composed(seed)
    window = scene.land_window(256)
    of_scene = tf.stretch(scene.images[1], [1, 2, 3])
    picture = tf.stretch(scene.truth(window)[:3], limits=of_scene).to_numpy()
    land = picture[:, scene.land(window)]
    assert blank_share(land) < 0.1, scene
    assert 50 < np.median(land) < 200, scene


def test_the_pale_roofs_of_a_rare_island_are_not_clipped():
    is_roof = smooth_noise(ISLAND.shape, 4, 5) > 1.3
    is_land = np.hypot(*(np.indices((SIDE, SIDE)) - 150)) < 16
    is_roof[144:152, 144:152] = True
    ground = np.where(is_roof, rippled((1500, 1500, 1500), 0.1, 0), town(400))
    picture = picture_of(np.where(is_land, ground, rippled(SEA, 0.02, 0)))
    assert blank_share(picture[:, is_land]) < 0.01


def test_a_sea_with_waves_and_shallows_does_not_set_the_exposure():
    shallows = 1 + 0.25 * smooth_noise(ISLAND.shape, 40, 7).clip(-2, 2)
    picture = picture_of(np.where(ISLAND, town(900), rippled(SEA, 0, 0.1) * shallows))
    assert 90 < np.median(picture[:, ISLAND]) < 175


def test_flat_patches_of_the_ground_s_own_values_change_little():
    counts = np.rint(town(40))
    patched = counts.copy()
    for number, level in enumerate(range(20, 40)):
        patched[:, :8, 8 * number : 8 * number + 8] = level
    plain, other = (tf.stretch(image).to_numpy()[:, 8:].astype(int) for image in (counts, patched))
    assert abs(plain - other).mean() < 4
