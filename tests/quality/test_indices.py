"""Quality indices against a test vector, sewar, and their definitions."""

import json

import numpy as np
import pytest
from reference import indices
from reference.operators import Geometry, blur
from support import scenes
from support.scenes import KNOWN, KNOWN_FLAGS, ground, labelled

import tiledfusion as tf
from tiledfusion.quality import assessment

FIGURES = ["halo", "colour_noise", "drift", "black", "smear"]  # blurred in float32


def spoiled(truth):
    return np.rint(truth * 1.02 + np.random.default_rng(0).normal(0, 30, truth.shape))


def assess(fused, truth, **options):
    return tf.assess(labelled(fused), labelled(truth), **options)


def test_the_test_vector():
    k, y, x = np.mgrid[:4, :32, :32]
    truth = 100 + (3 * x + 5 * y * (k + 1) + 17 * k + x * y) % 64
    found = assess(truth + (7 * x + 11 * y + 3 * k) % 9 - 4, truth, block=32)
    expected = [0.9902714026, 0.4903951542, 1.0239254279]
    assert [found[key] for key in ("q2n", "ergas", "sam")] == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("bands", [3, 4, 8])
def test_sewar_agrees(bands):
    sewar = pytest.importorskip("sewar.full_ref")
    truth = np.concatenate([ground(96), ground(96, seed=1)])[:bands]
    found, images = (
        assess(spoiled(truth), truth, block=32),
        [x.transpose(1, 2, 0) for x in (truth, spoiled(truth))],
    )
    assert found["ergas"] == pytest.approx(sewar.ergas(*images, r=0.25))
    assert found["sam"] == pytest.approx(np.degrees(sewar.sam(*images)))
    assert found["q2n"] == pytest.approx(sewar.q2n(*images, ws=32))


def test_rmse_and_uiqi_leave_nodata_out():
    truth = ground(40, 50)
    fused = spoiled(truth)
    fused[:, 5:12, 30:] = np.nan
    found = assess(fused, truth)
    assert found["rmse"] == pytest.approx(np.sqrt(np.nanmean((fused - truth) ** 2, (1, 2))).mean())
    each = [indices.mean_quality(a, b, 8, 1) for a, b in zip(fused, truth, strict=True)]
    assert found["uiqi"] == pytest.approx(np.mean(each))


def test_indices_without_a_reference():
    pan, ms = scenes.degrade(ground(64), noise=3)
    images, view = scenes.pair(pan, ms), Geometry((64, 64))
    calibration = tf.calibrate(*images, **KNOWN)
    fused = scenes.sharpened(images, "gsa", calibration=calibration).astype(float)
    found = tf.assess(labelled(fused), pan=images[0], ms=images[1], calibration=calibration)
    upsampled = np.array([view.up(band) for band in ms])
    d_lambda = indices.d_lambda(fused, upsampled, 8)
    d_s = indices.d_s(fused, upsampled, pan[0], view.up(view.sample(pan[0])), 8)
    q2n = assess(np.array([blur(band, 1.7) for band in fused]), upsampled)["q2n"]
    expected = {"d_lambda": d_lambda, "d_s": d_s, "qnr": (1 - d_lambda) * (1 - d_s)}
    expected["hqnr"] = q2n * (1 - d_s)
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_indices_depend_on_neither_chunks_nor_tiles(monkeypatch):
    pan, ms = scenes.pair(*scenes.counts(204))
    fused, truth = labelled(spoiled(ground(204))), labelled(ground(204))
    expected = tf.assess(fused, truth, pan=pan, ms=ms)
    monkeypatch.setattr(assessment, "_TILE", 64)
    found = tf.assess(fused.chunk(band=1, x=37), truth.chunk(y=50), pan=pan.chunk(x=99), ms=ms)
    for key, value in expected.items():
        assert found[key] == pytest.approx(value, rel=1e-4 if key in FIGURES else 1e-9)


def test_the_command(files, tmp_path, fuse, command, out):
    fused, truth = fuse(*files), scenes.save(tmp_path / "truth.tif", ground())
    found = json.loads(command("assess", out, "--reference", truth, "--ratio", 4, "--json").out)
    assert found == pytest.approx(assess(fused, ground()))
    assert list(found) == ["rmse", "ergas", "sam", "uiqi", "q2n"]
    fuse(*files, "--window", "8,16,64,96")
    found = json.loads(command("assess", out, "--inputs", *files, *KNOWN_FLAGS, "--json").out)
    assert list(found) == ["d_lambda", "d_s", "qnr", "hqnr", *FIGURES] and 0.5 < found["qnr"] < 1
    assert "not on the grid" in command("assess", out, "--reference", files[1], status=2).err
