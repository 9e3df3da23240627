"""`simulate`, and Wald's protocol."""

import numpy as np
import pytest
import rasterio
from support import scenes
from support.scenes import SHIFTS, degrade, ground, read

from tiledfusion.quality import simulation

MODEL = ("--weights", "0.25,0.4,0.1,0.25", "--sigma", 2)


@pytest.fixture
def truth(tmp_path):
    return scenes.save(tmp_path / "truth.tif", ground())


def test_a_pair_follows_the_model(truth, tmp_path, command, monkeypatch):
    monkeypatch.setattr(simulation, "_CHUNK", 48)
    shifts = ":".join(f"{dy},{dx}" for dy, dx in SHIFTS)
    command("simulate", truth, "-o", tmp_path, *MODEL, f"--shift={shifts}")
    for name, expected in zip(("pan", "ms"), degrade(ground(), 4, SHIFTS, 2), strict=True):
        assert np.abs(read(tmp_path / f"{name}.tif") - expected).max() < 0.02
    with rasterio.open(tmp_path / "ms.tif") as file:
        assert file.transform == scenes.transform(4)
    assert "exists" in command("simulate", truth, "-o", tmp_path, status=2).err


def test_noise_is_seeded(truth, tmp_path, command):
    for name in "ab":
        command("simulate", truth, "-o", tmp_path / name, *MODEL, "--noise", 5, "--seed", 3)
    noise = read(tmp_path / "a/pan.tif") - degrade(ground())[0]
    assert noise.std() == pytest.approx(5, rel=0.05)
    assert np.array_equal(read(tmp_path / "a/ms.tif"), read(tmp_path / "b/ms.tif"))


def test_walds_protocol(files, tmp_path, command):
    command(
        "simulate", *files, "--wald", "-o", tmp_path / "small", "--sigma", 1.7, "--shift", "0,0"
    )
    pan, ms, truth = (read(tmp_path / f"small/{name}.tif") for name in ("pan", "ms", "reference"))
    assert np.array_equal(truth, read(files[1]))
    expected = degrade(truth)
    assert np.abs(pan - expected[0]).max() < 1 and np.abs(ms - expected[1]).max() < 0.02
