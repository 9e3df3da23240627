"""The default against a float64 reference of its model; and what must not change a band's result.

Seams are in test_tiling.py, and the quality of the picture in test_picture.py.
"""

import json
from dataclasses import replace

import dask
import numpy as np
import pytest
from reference.robust import Robust
from support import scenes
from support.scenes import SHIFTS, degrade, ground, largest_difference, pair, read, rmse, sharpened
from support.vendors import vendor_pair

import tiledfusion as tf
from tiledfusion.fusion.task import Job

pytestmark = pytest.mark.slow

ROBUST = pytest.mark.parametrize("method", ["nlvd-robust", "guided"])


def in_counts(images):
    return [np.rint(image).astype("uint16") for image in images]


def error(pan, ms, ratio=4, shift=SHIFTS, sigma=1.7, **parameters):
    images = pair(pan, ms, ratio)
    calibration = tf.calibrate(*images, shift=shift, sigma=sigma)
    reference = Robust(pan[0], ms, calibration, ratio, parameters.get("detail", 1))
    expected = reference.fused(**{key: parameters[key] for key in parameters.keys() - {"detail"}})
    solved = sharpened(images, calibration=calibration, tol=1e-4, **parameters)
    in_two_steps = sharpened(images, calibration=calibration, **parameters)
    # The two fixed steps go about nine tenths of the way from the prior to the minimiser.
    assert rmse(in_two_steps, expected) < rmse(expected, reference.priors()) / 8
    return largest_difference(solved, expected)


@pytest.mark.parametrize(
    ("ratio", "sigma"), [(4, 1.3), (4, 3), (2, 1), (3, 1.5), (6, 3), (2.4, 1.2)]
)
def test_the_reference_at_any_ratio_and_blur(ratio, sigma):
    shifts = np.multiply(SHIFTS, ratio / 4)
    pan, ms = degrade(ground(72, 96), ratio, shifts, sigma, noise=2)
    assert error(pan, ms, ratio, shifts, sigma) < 0.5


@pytest.mark.parametrize("sigma", [1.3, 3])
def test_the_reference_on_dark_ground_beside_a_cloud(sigma):
    truth = 0.15 * ground(96) + 3600 * np.clip((40 - np.hypot(*np.mgrid[-45:51, :96])) / 2, 0, 1)
    images = degrade(truth, shifts=SHIFTS, sigma=sigma, noise=1)
    assert error(*in_counts(images), sigma=sigma) < 0.5


@pytest.mark.parametrize("kind", ["maxar", "pleiades"])
def test_the_reference_on_a_vendors_pair_with_a_glint(kind):
    pan, ms = vendor_pair(ground(96), kind, shifts=SHIFTS)
    ms[:, 10, 12] += 1500
    assert error(pan, ms, shift="auto", sigma="auto") < 0.5


@pytest.mark.parametrize(
    "parameters",
    [{"mu": 1}, {"mu": 2000}, {"delta": 0.1}, {"delta": 200}, {"h": 30}, {"detail": 1.4}],
    ids=str,
)
def test_the_reference_with_other_parameters(parameters):
    assert error(*degrade(ground(64), shifts=SHIFTS, noise=2), **parameters) < 0.5


@scenes.needs_data
def test_the_reference_on_real_pleiades_data():
    pan = read(scenes.DATA / "giza/pan.tif")[:, 96:192, 560:688]
    ms = read(scenes.DATA / "giza/ms.tif")[:, 24:48, 140:172]
    assert error(pan, ms, shift=(-2.35, -1.5), sigma=3) < 0.5


@pytest.fixture(scope="module")
def counts():
    return in_counts(vendor_pair(ground(192), "maxar", shifts=SHIFTS))


@pytest.fixture(scope="module")
def calibration(counts):
    return tf.calibrate(*pair(*counts))


@pytest.fixture
def files(tmp_path, counts):
    return scenes.save_pair(tmp_path, *counts)


@ROBUST
def test_the_chunking_changes_nothing(method, counts, calibration):
    pan, ms = pair(*counts)
    expected = sharpened((pan, ms), method, calibration=calibration)
    for bands in (1, 3):
        chunked = pan.chunk(x=50, y=70), ms.chunk(band=bands, x=11, y=30)
        assert np.array_equal(sharpened(chunked, method), expected)


@ROBUST
def test_the_choice_of_bands_changes_nothing(method, files, fuse, calibration, tmp_path):
    arguments = (*files, "--method", method)
    expected = fuse(*arguments)
    assert np.array_equal(fuse(*arguments, "--bands", "3,1"), expected[[2, 0]])
    for saved in (calibration, calibration.select([3, 1]), replace(calibration, colours=None)):
        saved.save(tmp_path / "saved.json")
        fused = fuse(*arguments, "--bands", "2", "--calibration", tmp_path / "saved.json")
        assert np.array_equal(fused, expected[[1]])


@pytest.mark.parametrize("sigma", ["auto", 2.2])
def test_shifts_may_be_given_for_the_chosen_bands_alone(sigma, files, fuse, command):
    def flag(shifts):
        return "--shift=" + ":".join(f"{dy},{dx}" for dy, dx in shifts)

    arguments = (*files, "--sigma", sigma)
    bands = json.loads(command("info", *arguments, "--json").out)["calibration"]["bands"]
    shifts = [SHIFTS[0], bands[1]["shift"], SHIFTS[2], bands[3]["shift"]]
    sigmas = ",".join(str(band["sigma"]) for band in bands)
    expected = fuse(*files, "--sigma", sigmas, flag(shifts))[[2, 0]]
    chosen = fuse(*arguments, "--bands", "3,1", flag([shifts[2], shifts[0]]))
    assert np.array_equal(chosen, expected)


def test_a_saved_calibration_of_some_bands_takes_a_blur_for_all(files, fuse, calibration, tmp_path):
    arguments = (*files, "--calibration", tmp_path / "saved.json", "--sigma", 2.2)
    calibration.save(tmp_path / "saved.json")
    expected = fuse(*arguments)[[2, 0]]
    calibration.select([2, 0]).save(tmp_path / "saved.json")
    assert np.array_equal(fuse(*arguments, "--bands", "3,1"), expected)


@pytest.mark.parametrize("known", [(), ("--sigma", 2.2)], ids=str)
def test_a_resumed_choice_of_bands_changes_nothing(known, tmp_path, command, fuse, monkeypatch):
    files = scenes.save_pair(tmp_path, *vendor_pair(ground(96, 448), "maxar", shifts=SHIFTS))
    arguments = (*files, *known, "--tile", 256, "--workers", 1)
    chosen = ("fuse", *arguments, "--bands", "3,1", "-o", tmp_path / "chosen.tif")
    calls, fuse_tile = [], Job.__call__

    def interrupt_the_second_tile(*arguments, **extras):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return fuse_tile(*arguments, **extras)

    monkeypatch.setattr(Job, "__call__", interrupt_the_second_tile)
    command(*chosen, status=130)
    command(*chosen, "--resume")
    assert len(calls) == 3
    assert np.array_equal(read(tmp_path / "chosen.tif"), fuse(*arguments)[[2, 0]])


@ROBUST
def test_a_version_1_calibration_computes_nothing_early(method, counts, calibration):
    record = replace(calibration, colours=None).to_dict()
    assert record["version"] == 1
    images = [image.chunk(x=50, y=70) for image in pair(*counts)]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        fused = tf.pansharpen(*images, method, calibration=tf.Calibration.from_dict(record))
    assert largest_difference(fused, sharpened(images, method, calibration=calibration)) < 0.5


@ROBUST
def test_an_empty_band_harms_no_other(method, counts):
    pan, ms = counts
    with_empty = np.insert(ms, 2, 0, axis=0)
    with pytest.warns(tf.TiledFusionWarning, match="Band 3"):
        fused = sharpened(pair(pan, with_empty, nodata=0), method)
    assert np.isnan(fused[2]).all()
    others, truth = np.delete(fused, 2, axis=0), ground(192)
    assert np.isfinite(others).all()
    assert rmse(others, truth) <= 1.02 * rmse(sharpened(pair(pan, ms), method), truth)
