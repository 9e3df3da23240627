"""Measuring shift and blur, and keeping the result."""

import json

import dask.array as da
import numpy as np
import pytest
from support import nearest, scenes
from support.scenes import DATA, SHIFTS, counts, degrade, ground, pair, rmse, sharpened

import tiledfusion as tf
from tiledfusion.survey import lattice, look


def shifts_of(calibration):
    return np.array([band.shift for band in calibration.bands])


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The shift differs")
@pytest.mark.parametrize("offset", [(0, 0), (6, -6), (-16, 16)])
@pytest.mark.parametrize("sigma", [1.3, 3])
def test_shift_and_blur_are_recovered(offset, sigma):
    shifts = np.add(SHIFTS, offset)
    found = tf.calibrate(*pair(*counts(320, shifts=shifts, sigma=sigma, noise=3)))
    assert np.abs(shifts_of(found) - shifts).mean() < 0.15
    assert [band.sigma for band in found.bands] == pytest.approx([sigma] * 4, abs=0.35)


@pytest.mark.slow
def test_a_shift_is_corrected_and_reported(tmp_path, command, out):
    files = scenes.save_pair(tmp_path, *counts(256, shifts=(6, 0)))
    assert "+6.0" in command("fuse", *files, "-o", out, "--verbose").err.replace("+5.9", "+6.0")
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


@pytest.mark.slow
def test_the_sample_does_not_grow_with_the_scene(monkeypatch):
    monkeypatch.setattr(look, "_SEEN_WHOLE", 0)
    monkeypatch.setattr(lattice, "BUDGET", 32 << 20)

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

    assert chunks_read(80) <= 1.1 * chunks_read(16)


def test_a_band_that_matches_poorly_leans_on_the_others():
    pan, ms = counts(256, shifts=(2, -3))
    ms[3] = np.random.default_rng(0).integers(500, 900, ms[3].shape)
    with pytest.warns(tf.TiledFusionWarning, match="Band 4 matches the pan poorly"):
        assert shifts_of(tf.calibrate(*pair(pan, ms)))[3] == pytest.approx([2, -3], abs=0.15)


def test_two_bands_that_match_poorly_are_named_in_a_sentence():
    pan, ms = counts(256)
    ms[::2] = np.random.default_rng(0).integers(500, 900, ms[::2].shape)
    with pytest.warns(tf.TiledFusionWarning, match="Bands 1 and 3 match the pan poorly, so their"):
        tf.calibrate(*pair(pan, ms))


@pytest.mark.parametrize("kind", ["flat", "noisy sea", "tiny"])
def test_without_texture_the_metadata_is_used(kind):
    pan, ms = counts(16) if kind == "tiny" else scenes.flat((256, 256), (64, 64))
    if kind == "noisy sea":
        pan, ms = (x + np.random.default_rng(x.size).normal(0, 3, x.shape) for x in (pan, ms))
    with pytest.warns(tf.TiledFusionWarning, match="metadata's position and the sensor's usual"):
        found = tf.calibrate(*pair(pan, ms))
    assert not shifts_of(found).any()
    assert found.bands[0].sigma == pytest.approx(1.9758, abs=1e-3)


def clipped_at(limit, dtype="uint16"):
    """A noisy pair, of which the brightest 2% are clipped."""
    images = degrade(ground(256), noise=3)
    scaled = (x * limit / np.percentile(x, 98, axis=(1, 2), keepdims=True) for x in images)
    return [np.minimum(x, limit).astype(dtype) for x in scaled]


def saturations_of(pan, ms):
    found = tf.calibrate(*pair(pan, ms), **scenes.KNOWN)
    return [found.saturation, *(band.saturation for band in found.bands)]


@pytest.mark.parametrize(("limit", "dtype"), [(255, "uint8"), (3000, "uint16"), (0.5, "float32")])
def test_a_pile_up_is_saturation(limit, dtype):
    assert saturations_of(*clipped_at(limit, dtype)) == [limit] * 5


def test_one_sample_at_full_scale_is_saturation():
    pan, ms = (image // 4 for image in counts(noise=3))
    pan[0, 5, 5], ms[:, 5, 5] = 2047, (4095, 16383, 65535, 4094)
    assert saturations_of(pan, ms) == [2047, 4095, 16383, 65535, None]


@pytest.mark.parametrize("kind", ["flat", "calm sea", "few values", "plateaus"])
def test_a_bright_plateau_is_no_saturation(kind):
    images = counts(384) if kind in ("few values", "plateaus") else scenes.flat()
    if kind == "calm sea":
        images = [x + np.random.default_rng(0).integers(0, 40, x.shape) for x in images]
    if kind == "few values":
        images = [x // 400 + 1 for x in images]
    assert saturations_of(*images) == [None] * 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pitch", "ratio", "degrees", "phase"),
    [
        (4, 2, 0, 3 / 8),  # whole repeats: this phase centres the copies on their detector
        (6, 2, 0, 5 / 12),
        (5.2, 4, 0, 0.3),
        (4, 2.5, 0, 0.7),
        ((4, 5.2), 2.5, 0, 0.1),
        (4, 2, 3, 0.3),
        (4.15, 4, 0, 0.3),
    ],
)
def test_nearest_neighbour_resampling_is_calibrated(pitch, ratio, degrees, phase):
    found = tf.calibrate(*nearest.resampled(ground(384), pitch, ratio, 2, (2, -4), phase, degrees))
    repeat = np.broadcast_to(pitch, 2) / ratio
    assert found.repeat == pytest.approx(repeat, rel=0.03)
    # Near its own pitch, a sample's position sweeps ±2 pixels only a few times across the scene.
    tolerance = 0.6 if repeat[0] < 1.1 else 0.3
    assert shifts_of(found).mean(axis=0) == pytest.approx([2, -4], abs=tolerance)
    scatter = np.mean(pitch) / 12**0.5
    assert found.bands[1].sigma == pytest.approx(np.hypot(2, scatter), abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("shift", ["local", (2, -4)])
def test_local_and_known_shifts_use_the_true_pixel_size(shift):
    found = tf.calibrate(*nearest.resampled(ground(320), 4, 2, 2, (2, -4), 3 / 8), shift=shift)
    green = found.bands[1]
    assert green.shift == pytest.approx((2, -4), abs=0.2) and green.fit > 0.7
    assert green.sigma == pytest.approx(np.hypot(2, 1), abs=0.2)
    assert np.abs(green.drift or 0).max() < 0.4


def test_centres_on_the_detectors_borders_give_uneven_runs():
    images = nearest.resampled(ground(256), 4, 2, 2, phase=1 / 8)  # runs of 1 and 3
    assert tf.calibrate(*images, **scenes.KNOWN).repeat == pytest.approx((2, 2), abs=0.1)


def test_repetition_is_measured_beside_water_cloud_and_a_collar():
    pan, ms = nearest.resampled(ground(384), 4, 2.5, 2)
    ms[:, :50], ms[:, 50:80], ms[:, :, :40] = 90, 4095, 0
    found = tf.calibrate(pan, ms, **scenes.KNOWN)
    assert found.repeat == pytest.approx((1.6, 1.6), abs=0.03)
    assert "each original sample covers 1.6" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("bands", [[0], [0, 1, 2, 3]])
@pytest.mark.parametrize("quantum", [1, 16, 64, 256])
def test_flat_clipped_and_coarse_ground_is_no_repetition(quantum, bands):
    pan, ms = counts(384)
    ms = np.minimum(ms[bands], 1500) // quantum * quantum
    ms[:, :30], ms[:, :, :20] = 90, 0
    assert tf.calibrate(*pair(pan, ms), **scenes.KNOWN).repeat is None


def test_unrelated_repeated_samples_get_the_usual_blur_of_their_true_size():
    pan, ms = nearest.resampled(ground(320), 4, 2, 2)
    with pytest.warns(tf.TiledFusionWarning, match="sensor's usual blur"):
        found = tf.calibrate(pan, ms.copy(data=ms.values[:, ::-1, ::-1]))
    assert found.bands[0].sigma == pytest.approx(np.hypot(1.9758, 1), abs=1e-3)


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
    ("key", "added"),
    [
        ('"shape"', '"repeat": [2, 1.5]'),
        ('"shape"', '"saturation": 9'),
        ('"noise"', '"saturation": 9'),
    ],
)
def test_a_newer_field_makes_format_version_2(key, added):
    text = VERSION_1.replace(key, f"{added}, {key}").replace('"version": 1', '"version": 2')
    assert tf.Calibration.from_json(text).to_dict() == json.loads(text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4', "Upgrade tiledfusion"),
        ('"sigma": 2.0', '"sigma": -2', "sigma must be"),
        ("[0.5, -1.0]", '"left"', "shift must be 2 numbers"),
        ('"shape"', '"repeat": [0.5, 2], "shape"', "repeat must be 2 numbers of at least 1"),
        ('"noise"', '"saturation": "high", "noise"', "saturation must be a number"),
        ('"peak": 2000.0,', "", "lacks 'peak'"),
        ("}]}", "}]", "not valid JSON"),
        ("red", "red", "are for the bands red"),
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
@pytest.mark.parametrize("number", [1, 3])
def test_rotterdam(number):
    files = (DATA / "rotterdam" / f"{image}{number}.tif" for image in ("pan", "ms"))
    found = tf.calibrate(*tf.open_scene(*files), nodata=0)
    assert found.repeat == (2, 2)
    assert min(band.fit for band in found.bands) > 0.6


@scenes.needs_data
def test_giza(command):
    for band in json.loads(command("info", DATA / "giza-bundle", "--json").out)["bands"]:
        assert band["shift"] == pytest.approx([-0.85, 0], abs=0.2)
        assert band["sigma"] == pytest.approx(3, abs=0.35)
