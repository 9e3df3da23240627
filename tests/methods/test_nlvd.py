"""The compiled solver against the paper's gradient descent."""

import numpy as np
import pytest
from reference.variational import Nlvd
from support import scenes
from support.scenes import KNOWN, SHIFTS, degrade, geometries, ground, pair, sharpened

import tiledfusion as tf

pytestmark = pytest.mark.slow


def energies(pan, ms, ratio=4, shifts=(0, 0), sigma=1.7, **parameters):
    views = geometries(pan.shape[1:], len(ms), ratio, shifts, sigma)
    return [Nlvd(pan[0], *each, **parameters) for each in zip(ms, views, strict=True)]


def error(pan, ms, ratio=4, shifts=(0, 0), sigma=1.7, **parameters):
    expected = [each.minimiser() for each in energies(pan, ms, ratio, shifts, sigma, **parameters)]
    fused = sharpened(pair(pan, ms, ratio), "nlvd", shift=shifts, sigma=sigma, **parameters)
    return np.abs(fused - expected).max()


def test_result_is_where_gradient_descent_ends():
    pan, ms = degrade(ground(64), shifts=SHIFTS, noise=2)
    fused = sharpened(pair(pan, ms), "nlvd", shift=SHIFTS, sigma=1.7)
    for band, energy in zip(fused, energies(pan, ms, shifts=SHIFTS), strict=True):
        converged = energy.descend()
        assert np.abs(band - converged).max() < 0.5
        assert np.abs(energy.minimiser() - converged).max() < 0.02


@pytest.mark.parametrize(
    ("ratio", "sigma"), [(4, 1.3), (4, 3), (2, 1), (3, 1.5), (6, 3), (2.4, 1.2), (4, 0.7)]
)
def test_any_ratio_and_blur(ratio, sigma):
    shifts = np.multiply(SHIFTS, ratio / 4)
    pan, ms = degrade(ground(72, 96), ratio, shifts, sigma, noise=2)
    assert error(pan, ms, ratio, shifts, sigma) < 0.5


@pytest.mark.parametrize("sigma", [1.3, 3])
@pytest.mark.parametrize("kind", ["dark texture", "flat water", "cloud", "noise"])
def test_hard_ground(kind, sigma):
    truth = ground(96)
    if kind == "dark texture":
        truth[:, :, 40:] *= 0.1
    elif kind == "flat water":
        truth[:, :, 40:] = np.reshape([90, 120, 150, 40], (4, 1, 1))
    elif kind == "cloud":
        truth *= 0.15
        truth += 3600 * np.clip((40 - np.hypot(*np.mgrid[-45:51, :96])) / 2, 0, 1)
    else:
        truth = np.random.default_rng(0).uniform(20, 4000, truth.shape)
    pan, ms = degrade(truth, shifts=SHIFTS, sigma=sigma, noise=1)
    assert error(np.rint(pan), np.rint(ms), shifts=SHIFTS, sigma=sigma) < 0.5


def test_tiles_of_dark_ground_under_cloud_are_exact_though_their_halos_are_not():
    truth = 0.15 * ground(64, 288)
    truth[:, :, 200:] = 3600
    pan, ms = map(np.rint, degrade(truth, sigma=3, noise=1))
    fused = sharpened(pair(pan, ms), "nlvd", shift="none", sigma=3, tile=96)
    assert np.abs(fused[0] - energies(pan, ms[:1], sigma=3)[0].minimiser()).max() < 0.5


@pytest.mark.parametrize("shift", [3.8, -3.8])
def test_samples_that_nearly_coincide_at_a_mirrored_border(shift):
    shifts = (shift, shift)
    pan, ms = degrade(ground(96), shifts=shifts, sigma=1.2, noise=2)
    assert error(pan, ms, shifts=shifts, sigma=1.2) < 0.5


def test_a_flat_cloud_is_not_left_with_what_its_edge_spills():
    truth = ground(64, 128)
    truth[:, :, 36:] = 3600
    pan, ms = degrade(truth, shifts=SHIFTS, sigma=2.5)
    assert error(np.rint(pan), np.rint(ms), shifts=SHIFTS, sigma=2.5) < 0.5


def test_flat_water_does_not_drift_while_its_shore_settles():
    pan, ms = degrade(ground(96, 160), sigma=3, noise=2)
    random = np.random.default_rng(0)
    # A shore as sharp in the MS as in the pan contradicts the blur, so it settles slowly.
    pan[:, :, 32:] = random.normal(100, 0.5, (1, 96, 128))
    ms[:, :, 8:] = random.normal(80, 0.5, (4, 24, 32))
    assert error(np.rint(pan), np.rint(ms[:1]), sigma=3) < 1e-4 * np.percentile(pan, 99.9)


@pytest.mark.parametrize(
    "parameters", [{"mu": 1}, {"mu": 2000}, {"delta": 0.1}, {"delta": 200}, {"h": 30}], ids=str
)
def test_other_parameters(parameters):
    assert error(*degrade(ground(64), noise=2), **parameters) < 0.5


@scenes.needs_data
@pytest.mark.parametrize("sigma", [1.3, 3])
def test_real_pleiades_data(sigma):
    pan = scenes.read(scenes.DATA / "giza/pan.tif")[:, 96:256, 560:720].astype(float)
    ms = scenes.read(scenes.DATA / "giza/ms.tif")[:, 24:64, 140:180].astype(float)
    assert error(pan, ms, shifts=(-2.35, -1.5), sigma=sigma) < 0.5


@pytest.mark.parametrize("method", ["nlvd", "nlvd-robust"])
def test_a_tile_that_does_not_converge_is_reported(method):
    with pytest.warns(tf.ConvergenceWarning, match="row 0, column 0 did not converge"):
        sharpened(pair(*degrade(ground(64))), method, iterations=1, **KNOWN)
