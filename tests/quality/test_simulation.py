"""`simulate`, and Wald's protocol."""

import dask
import numpy as np
import pytest
import rasterio
from support import scenes
from support.scenes import SHIFTS, degrade, ground, read
from support.vendors import KINDS, vendor_pair

import tiledfusion as tf
from tiledfusion.quality import simulation
from tiledfusion.scene.raster import Raster

pytestmark = pytest.mark.slow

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


def simulated(truth, **options):
    return simulation.simulate(Raster.of(scenes.labelled(truth), "truth"), **options)


@pytest.mark.parametrize("seed", [0, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_matches_scipy(kind, seed, tmp_path, command):
    truth = ground(128, 102)
    path = scenes.save(tmp_path / "truth.tif", truth)
    shifts = ":".join(f"{dy},{dx}" for dy, dx in SHIFTS)
    options = ("--kind", kind, "--seed", seed, f"--shift={shifts}", *MODEL[:2])
    command("simulate", path, "-o", tmp_path, *options)
    for name, expected in zip(
        ("pan", "ms"), vendor_pair(truth, kind, seed, SHIFTS, 0), strict=True
    ):
        assert np.abs(read(tmp_path / f"{name}.tif") - expected).max() < 0.1
    with rasterio.open(tmp_path / "ms.tif") as file:
        assert file.transform == scenes.transform(4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_is_lazy_and_the_same_in_any_chunks(kind, monkeypatch):
    truth = ground(128, 102)
    truth[:, 30:70, 40:80] = np.nan
    whole = simulated(truth, kind=kind, shift=SHIFTS).ms.to_numpy()
    assert np.isnan(whole[:, 10:15, 13:17]).all() and np.isfinite(whole[:, 21:]).all()
    monkeypatch.setattr(simulation, "_CHUNK", 16)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        chunked = simulated(truth, kind=kind, shift=SHIFTS).ms
    assert chunked.data.npartitions > 1
    assert scenes.largest_difference(chunked, whole) < 0.01


@pytest.mark.parametrize(("ratio", "sigma"), [(2, None), (4, None), (6, None), (4, 4.0)])
def test_the_blur_follows_the_ratio_unless_it_is_given(ratio, sigma):
    frequency = 0.25 / ratio  # radians a pixel: slow enough to be resampled faithfully
    wave = np.cos(frequency * np.arange(64 * ratio))
    truth = np.broadcast_to(wave, (4, 8 * ratio, wave.size)).copy()
    ms = simulated(truth, kind="pleiades", ratio=ratio, sigma=sigma).ms.to_numpy()
    gain = np.exp(-0.5 * (frequency * (sigma or 2.7 * ratio / 4)) ** 2)
    expected = gain * np.cos(frequency * (ratio * np.arange(64) + (ratio - 1) / 2))
    assert np.abs(ms - expected)[..., 6:-6].max() < 2e-3


@pytest.mark.parametrize("ratio", [2, 4])
def test_noise_is_added_before_the_resampling(ratio):
    flat = np.zeros((4, 83 * ratio, 83 * ratio))
    ms = simulated(flat, kind="nearest", ratio=ratio, noise=5).ms.to_numpy()
    assert ms.std() == pytest.approx(5, rel=0.05)
    # 80 detectors, 4.15/4 pixels apart, fill 83 pixels.
    assert (np.diff(ms[0, 0]) == 0).sum() == 3


def test_bad_kinds_and_ratios_are_refused(truth, files, tmp_path, command):
    assert "--kind" in command("simulate", *files, "--kind", "maxar", "-o", tmp_path, status=2).err
    assert "above 1" in command("simulate", truth, "--ratio", 0, "-o", tmp_path, status=2).err
    with pytest.raises(tf.InputError, match="no kind 'spot'"):
        simulated(ground(32), kind="spot")


def test_walds_protocol(files, tmp_path, command):
    command(
        "simulate", *files, "--wald", "-o", tmp_path / "small", "--sigma", 1.7, "--shift", "0,0"
    )
    pan, ms, truth = (read(tmp_path / f"small/{name}.tif") for name in ("pan", "ms", "reference"))
    assert np.array_equal(truth, read(files[1]))
    expected = degrade(truth)
    assert np.abs(pan - expected[0]).max() < 1 and np.abs(ms - expected[1]).max() < 0.02
