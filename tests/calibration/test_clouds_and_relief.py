"""The shift that is measured is the ground's. Any notice that a test does not expect fails it."""

import numpy as np
import pytest
from support.scenes import DATA, counts, degrade, ground, needs_data, pair, rmse, sharpened
from support.skies import GROUND_SHIFT, cloudy, cover_of, hill, over_relief

import tiledfusion as tf
from tiledfusion.calibration import measure

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::tiledfusion.TiledFusionWarning")]


def mean_shift(calibration):
    return np.mean([band.shift for band in calibration.bands], axis=0)


@pytest.mark.parametrize(
    "sky",
    [
        {"share": 0.1},
        {"share": 0.7},
        {"share": 0.7, "size": 40},
        {"share": 0.7, "offset": (2, 2)},
        {"offset": (30, 10)},
        {"opacity": 0.5},
        {"shadow": 0.6},
        {"share": 0.7, "size": 30, "shadow": 0.6},
        {"share": 0.7, "size": 7, "offset": (-4, 5)},
    ],
    ids=str,
)
def test_cloud_neither_captures_the_shift_nor_passes_for_drift(sky):
    found = tf.calibrate(*cloudy(ground(448), **sky))
    assert mean_shift(found) == pytest.approx(GROUND_SHIFT, abs=0.3)


def test_a_local_shift_resists_cloud():
    found = tf.calibrate(*cloudy(ground(448), share=0.4, size=30), shift="local")
    assert mean_shift(found) == pytest.approx(GROUND_SHIFT, abs=0.3)
    assert np.abs(found.bands[1].drift).max() < 1


def test_bright_ground_is_measured_like_any_other():
    truth = ground(448) + 2000 * cover_of((448, 448), share=0.5, size=14)
    found = tf.calibrate(*pair(*degrade(truth, shifts=GROUND_SHIFT)))
    assert mean_shift(found) == pytest.approx(GROUND_SHIFT, abs=0.1)


@needs_data
def test_fields_beside_a_forest_are_no_cloud(monkeypatch):
    images = tf.open_scene(*(DATA / "landsat8" / f"B{band}.tif" for band in (8, 2, 3, 4, 5)))
    with pytest.warns(tf.TiledFusionWarning, match="Band B5 matches the pan poorly"):
        found = tf.calibrate(*images)
        monkeypatch.setattr(measure, "find_clouds", lambda overview: None)
        assert found == tf.calibrate(*images)


def test_a_hill_is_announced_and_followed():
    truth = ground(448)
    images = over_relief(truth, hill((448, 448)))
    with pytest.warns(tf.TiledFusionWarning, match="--shift local"):
        tf.calibrate(*images)
    on_a_plain = rmse(sharpened(pair(*degrade(truth, shifts=(2, 0)))), truth)
    assert rmse(sharpened(images, shift="local"), truth) < 1.15 * on_a_plain


def test_snow_on_a_hill_is_no_cloud():
    relief = hill((448, 448))
    snow = np.clip(((relief - relief.min()) / np.ptp(relief) - 0.5) * 20, 0, 1)
    with pytest.warns(tf.TiledFusionWarning, match="--shift local"):
        tf.calibrate(*over_relief(ground(448) + 2000 * snow, relief))


@pytest.mark.parametrize("position", [0, 4])
def test_an_empty_band_does_not_speak_for_the_others(position):
    pan, ms = counts(256, shifts=(3, -2))
    with pytest.warns(tf.TiledFusionWarning, match=f"Band {position + 1} matches the pan poorly"):
        found = tf.calibrate(*pair(pan, np.insert(ms, position, 0, axis=0), nodata=0))
    assert mean_shift(found) == pytest.approx((3, -2), abs=0.1)


@needs_data
def test_a_detectors_stripes_on_the_sea_are_no_drift():
    images = tf.open_scene(*(DATA / "landsat7-pairs" / f"{name}34.tif" for name in ("pan", "ms")))
    with pytest.warns(tf.TiledFusionWarning) as notices:
        tf.calibrate(*images)
    assert not [notice for notice in notices if "--shift local" in str(notice.message)]
