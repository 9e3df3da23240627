"""Measuring shift and blur, and keeping the result."""

import json

import dask.array as da
import numpy as np
import pytest
from support import scenes
from support.scenes import DATA, SHIFTS, counts, degrade, ground, pair, rmse, sharpened

import tiledfusion as tf


def shifts_of(calibration):
    return np.array([band.shift for band in calibration.bands])


@pytest.mark.parametrize("offset", [(0, 0), (6, -6), (-16, 16)])
@pytest.mark.parametrize("sigma", [1.3, 3])
def test_shift_and_blur_are_recovered(offset, sigma):
    shifts = np.add(SHIFTS, offset)
    found = tf.calibrate(*pair(*counts(320, shifts=shifts, sigma=sigma, noise=3)))
    assert np.abs(shifts_of(found) - shifts).mean() < 0.15
    assert [band.sigma for band in found.bands] == pytest.approx([sigma] * 4, abs=0.35)


def test_a_shift_is_corrected_and_reported(tmp_path, command, out):
    files = scenes.save_pair(tmp_path, *counts(256, shifts=(6, 0)))
    assert "+6.0" in command("fuse", *files, "-o", out).err.replace("+5.9", "+6.0")
    assert rmse(scenes.read(out), ground(256)) < 1.1 * rmse(
        sharpened(pair(*counts(256))), ground(256)
    )


def test_levels_are_those_of_the_valid_pan():
    pan, ms = counts()
    pan[:, :40] = 0
    found, valid = tf.calibrate(*pair(pan, ms, nodata=0)), pan[pan > 0].astype(float)
    assert found.peak == pytest.approx(np.percentile(valid, 99.9))
    assert found.mean_square == pytest.approx(np.mean(valid**2))


def test_noise_is_measured():
    truth = np.repeat(ground(256)[:1], 4, axis=0)
    pan, ms = degrade(truth)
    ms += np.random.default_rng(0).normal(size=ms.shape) * np.reshape([2, 4, 8, 16], (4, 1, 1))
    noises = [band.noise for band in tf.calibrate(*pair(pan, ms)).bands]
    assert noises == pytest.approx([2, 4, 8, 16], rel=0.25)


def test_the_answer_does_not_depend_on_chunks():
    pan, ms = pair(*counts(256, shifts=SHIFTS))
    assert tf.calibrate(pan.chunk(x=33, y=100), ms.chunk(band=1, x=7)) == tf.calibrate(pan, ms)


def test_the_sample_does_not_grow_with_the_scene():
    def chunks_read(repeats):
        reads, images = [], []
        for pixels, ratio in zip(counts(512), (1, 4), strict=True):
            chunks = ((len(pixels),), *[(pixels.shape[1],) * repeats] * 2)
            data = da.map_blocks(
                lambda x=pixels: reads.append(1) or x, chunks=chunks, meta=pixels[:0, :0, :0]
            )
            images.append(scenes.labelled(data, ratio))
        tf.calibrate(*images)
        return len(reads)

    assert chunks_read(16) == chunks_read(40)


def test_a_band_that_matches_poorly_leans_on_the_others():
    pan, ms = counts(256, shifts=(2, -3))
    ms[3] = np.random.default_rng(0).integers(500, 900, ms[3].shape)
    with pytest.warns(tf.TiledFusionWarning, match="Band 4 matches the pan poorly"):
        assert shifts_of(tf.calibrate(*pair(pan, ms)))[3] == pytest.approx([2, -3], abs=0.15)


@pytest.mark.parametrize("kind", ["flat", "noisy sea", "tiny"])
def test_without_texture_the_metadata_is_used(kind):
    pan, ms = counts(16) if kind == "tiny" else scenes.flat((256, 256), (64, 64))
    if kind == "noisy sea":
        pan, ms = (x + np.random.default_rng(x.size).normal(0, 3, x.shape) for x in (pan, ms))
    with pytest.warns(tf.TiledFusionWarning, match="metadata's position and the sensor's usual"):
        found = tf.calibrate(*pair(pan, ms))
    assert not shifts_of(found).any()
    assert found.bands[0].sigma == pytest.approx(1.9758, abs=1e-3)


def test_a_calibration_is_saved_edited_and_reused(files, tmp_path, fuse):
    saved = tmp_path / "calibration.json"
    measured = fuse(*files, "--save-calibration", saved)
    assert tf.Calibration.load(saved) == tf.calibrate(*tf.open_scene(*files))
    assert np.array_equal(fuse(*files, "--calibration", saved), measured)
    record = json.loads(saved.read_text())
    for band in record["bands"]:
        band.update(shift=[1, -2], sigma=2.5)
    saved.write_text(json.dumps(record), encoding="utf-16")
    expected = fuse(*files, "--shift=1,-2", "--sigma", 2.5)
    assert np.array_equal(fuse(*files, "--calibration", saved), expected)


VERSION_1 = """{"version": 1, "mean_square": 1e6, "peak": 2000.0, "shape": [128, 128], "bands": [
    {"name": "red", "shift": [0.5, -1.0], "sigma": 2.0, "peak": 1800.0, "noise": 2.0}]}"""


def test_format_version_1_opens():
    assert tf.Calibration.from_json(VERSION_1).to_dict() == json.loads(VERSION_1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "Upgrade tiledfusion"),
        ('"sigma": 2.0', '"sigma": -2', "sigma must be"),
        ("[0.5, -1.0]", '"left"', "shift must be 2 numbers"),
        ('"peak": 2000.0,', "", "lacks 'peak'"),
        ("}]}", "}]", "not valid JSON"),
        ("red", "red", "is for the bands red"),
    ],
)
def test_a_bad_calibration_is_refused(old, new, message, files, tmp_path, refusal):
    (tmp_path / "bad.json").write_text(VERSION_1.replace(old, new))
    assert message in refusal(*files, "--calibration", tmp_path / "bad.json")


@scenes.needs_data
def test_unknown_geometry_on_real_scenes():
    random, errors, measured, given = np.random.default_rng(1), [], [], []
    for truth in scenes.naip():
        shifts, sigma = random.uniform(-4, 4, (4, 2)), random.uniform(1.3, 3)
        images = pair(*degrade(truth, shifts=shifts, sigma=sigma))
        found = tf.calibrate(*images)
        errors.append(np.hypot(*(shifts_of(found) - shifts).T))
        measured.append(rmse(sharpened(images, calibration=found), truth))
        given.append(rmse(sharpened(images, shift=shifts, sigma=sigma), truth))
    assert np.mean(errors) <= 0.15
    assert np.mean(measured) <= 1.03 * np.mean(given)


@scenes.needs_data
def test_giza(command):
    for band in json.loads(command("info", DATA / "giza-bundle", "--json").out)["bands"]:
        assert band["shift"] == pytest.approx([-0.85, 0], abs=0.2)
        assert band["sigma"] == pytest.approx(3, abs=0.35)
