"""Halo, colour noise, drift, black and smear, against their definitions and known values."""

import numpy as np
import pytest
from reference import picture
from support import scenes
from support.scenes import DATA, KNOWN, ground, labelled

import tiledfusion as tf
from tiledfusion.quality import assessment

pytestmark = pytest.mark.slow

FIGURES = ["halo", "colour_noise", "drift", "black", "smear"]


def figures(fused, pan, ms, names=None):
    pan, ms = scenes.pair(pan, ms)
    ms = ms.assign_coords(band=names) if names else ms
    found = tf.assess(labelled(fused), pan=pan, ms=ms, calibration=tf.calibrate(pan, ms, **KNOWN))
    return {key: found[key] for key in FIGURES}


def ringing(truth):
    fused = np.maximum(truth + 1.5 * (truth - picture.blur(truth, 3)), 5)
    fused[:, 80:120, 170:220] = picture.blur(truth, 1.5)[:, 80:120, 170:220]
    fused[-1, 20:40, 30:50] = -1
    return fused


def test_the_definitions_over_several_tiles(monkeypatch):
    monkeypatch.setattr(assessment, "_TILE", 96)
    truth = ground(200, 400)
    fused, (pan, ms) = ringing(truth), scenes.degrade(truth, noise=3)
    cubic, bth = (scenes.sharpened(scenes.pair(pan, ms), by, **KNOWN) for by in ("cubic", "bth"))
    expected = {
        "halo": picture.halo(fused, pan),
        "colour_noise": picture.colour_noise(fused[:3]),
        "drift": picture.drift(fused, cubic),
        "black": picture.black(fused),
        "smear": picture.smear(fused[:3], bth[:3]),
    }
    assert min(expected.values()) > 0.1
    assert figures(fused, pan, ms) == pytest.approx(expected, rel=1e-3)


def test_nodata_makes_no_artefacts():
    """Bands that are multiples of the pan have no halo and one colour, up to a gap's very edge."""
    truth = ground(160)[:1] * np.array([0.5, 1, 2, 3])[:, None, None]
    pan, ms = truth[1:2].copy(), scenes.degrade(truth)[1]
    cubic = scenes.sharpened(scenes.pair(pan, ms), "cubic", **KNOWN)
    drifted = cubic + 0.02 * cubic[:, 24:-24, 60:-24].mean(axis=(1, 2), keepdims=True)
    truth[0, :, :60] = drifted[0, :, :60] = np.nan
    assert figures(drifted, pan, ms)["drift"] == pytest.approx(2, rel=1e-3)
    pan[:, 70:90, 100:120] = np.nan
    found = figures(truth, pan, ms)
    assert found["halo"] < 1e-4 and found["colour_noise"] < 1e-3 and found["black"] == 0
    assert found["smear"] == 0


@pytest.mark.filterwarnings("ignore:Part of the pan")
def test_flat_ground_is_not_smeared():
    truth = ground(160)
    truth[:, :, 60:] = 1234.5
    assert figures(truth, *scenes.degrade(truth))["smear"] < 3


def test_colours_are_found_by_name():
    truth = ground()
    found = figures(truth, *scenes.degrade(truth), names=["coastal", "blue", "green", "red"])
    assert found["colour_noise"] == pytest.approx(picture.colour_noise(truth[1:]), rel=1e-3)
    assert found["colour_noise"] != pytest.approx(picture.colour_noise(truth[:3]), rel=0.05)


def meaningless(fused, pan, ms):
    return [key for key, value in figures(fused, pan, ms).items() if np.isnan(value)]


def test_a_figure_without_meaning_is_nan():
    truth = ground()
    pan, ms = scenes.degrade(truth)
    assert meaningless(truth[:2], pan, ms[:2]) == ["colour_noise", "smear"]
    assert meaningless(truth, np.full_like(pan, 700.1), ms) == ["halo"]
    assert meaningless(truth - 1e4, pan, ms - 1e4) == ["colour_noise", "drift"]
    assert meaningless(truth[:, :48], pan[:, :48], ms[:, :12]) == FIGURES
    truth[:, 30:35, 30:35] = 0
    assert meaningless(truth, pan, ms) == []
    truth[:, 30:50, 30:50] = 0
    assert meaningless(truth, pan, ms) == ["colour_noise"]


@scenes.needs_data
def test_the_papers_model_rings_on_pleiades_data():
    pan, ms = tf.open_scene(DATA / "giza/pan.tif", DATA / "giza/ms.tif")
    calibration = tf.calibrate(pan, ms)
    fused = tf.pansharpen(pan, ms, "nlvd", calibration=calibration)[:, :400, 400:800]
    found = tf.assess(fused, pan=pan, ms=ms, calibration=calibration)
    assert [found[key] for key in FIGURES[:4]] == pytest.approx([0.25, 6.1, 0.13, 0], rel=0.1)
