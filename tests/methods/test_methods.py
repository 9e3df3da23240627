"""Every method against its formula, its peers, and itself in tiles."""

import subprocess
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from reference import classical, variational
from reference.operators import Geometry
from scipy.optimize import nnls
from support import scenes
from support.scenes import KNOWN, PAN_WEIGHTS, SHIFTS, degrade, ground, pair, rmse, sharpened

import tiledfusion as tf
from tiledfusion.methods import METHODS
from tiledfusion.methods.base import Method, parameter
from tiledfusion.methods.statistics import non_negative_least_squares

CLASSICAL = [name for name in METHODS if hasattr(classical, name)]
EVERY = pytest.mark.parametrize("method", METHODS)


def test_every_method_has_a_reference():
    assert [method.name for method in METHODS.values()] == list(METHODS)
    assert set(METHODS) - set(CLASSICAL) == {"nlvd-robust", "nlvd", "nlv", "pxs", "guided"}


def formula_error(pan, ms, formula, method, shift=(0, 0), **parameters):
    view = Geometry(pan.shape[1:], shift=shift)
    expected = formula(pan[0], ms, np.array([view.up(band) for band in ms]), view)
    fused = sharpened(pair(pan, ms), method, shift=shift, sigma=1.7, **parameters)
    return np.abs(fused - expected).max()


@pytest.mark.slow
@pytest.mark.parametrize("shift", [(0, 0), (0.7, -1.2)])
@pytest.mark.parametrize("method", CLASSICAL)
def test_classical_formula(method, shift):
    pan, ms = degrade(ground(128, 112) / 16 + 40, shifts=shift, noise=0.5)
    assert formula_error(pan, ms, getattr(classical, method), method, shift) < 0.02


@pytest.mark.parametrize("method", ["glp", "awlp"])
def test_the_papers_matching(method):
    pan, ms = degrade(ground(128, 112) / 16 + 40, noise=0.5)
    formula = getattr(classical, f"{method}_paper")
    assert formula_error(pan, ms, formula, method, matching="paper") < 0.02


def shadowed():
    """The truth and the pair of a town with a deep shadow, under a pan that has its own haze."""
    truth = ground(128)
    truth[:, 40:90, 30:100] /= 30
    pan, ms = degrade(truth, noise=1)
    return truth, pan + 60, ms


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, -60, -1000])
@pytest.mark.parametrize("method", ["glp", "awlp", "bth"])
def test_formula_in_shadow_and_below_zero(method, level):
    _, pan, ms = shadowed()
    assert formula_error(pan + level, ms + level, getattr(classical, method), method) < 0.1


@pytest.mark.parametrize("method", ["glp", "bth"])
def test_a_shadow_has_no_specks(method):
    truth, pan, ms = shadowed()
    pan[:, 40:90, 30:100] -= 55  # darker than a line through the lit ground predicts
    shadow = np.s_[:, 48:82, 38:92]
    fused = sharpened(pair(pan, ms), method, **KNOWN)[shadow]
    assert fused.min() > 0 and fused.max() < 1.5 * truth[shadow].max()


def test_bth_stays_positive_beside_a_glint():
    truth = ground(96) / 20
    truth[:, 40:48, 40:48] = 4000
    images = pair(*degrade(truth))
    assert sharpened(images, "cubic", **KNOWN).min() < 0 < sharpened(images, "bth", **KNOWN).min()


@pytest.mark.parametrize("level", [-300, -1500, -5000])
def test_bth_sharpens_around_and_below_zero(level):
    truth = ground(96) + level
    images = pair(*degrade(truth, noise=1))
    errors = [rmse(sharpened(images, name, **KNOWN), truth) for name in ("bth", "cubic")]
    assert errors[0] < 0.8 * errors[1]


def test_bth_keeps_ground_that_is_darker_than_the_haze():
    truth = ground(448)
    truth[:, 200:212, 200:212] = -200  # too small to set the haze
    fused = sharpened(pair(*degrade(truth, sigma=0.8)), "bth", shift="none", sigma=0.8)
    assert fused[:, 205:207, 205:207] == pytest.approx(-200, abs=10)


@pytest.mark.parametrize("seed", range(20))
def test_non_negative_weights_match_scipy(seed):
    random = np.random.default_rng(seed)
    predictors = random.normal(size=(40, 3)) @ random.normal(size=(3, 8))
    predictors += 0.1 * random.normal(size=predictors.shape)
    target = predictors @ random.normal(size=8)
    weights = non_negative_least_squares(predictors.T @ predictors, predictors.T @ target)
    assert weights == pytest.approx(nnls(predictors, target)[0], abs=1e-6)


@pytest.mark.parametrize(("method", "parameters"), [("nlv", {"h": 60}), ("pxs", {})])
def test_coupled_energy(method, parameters):
    pan, ms = degrade(ground(48) / 16, shifts=SHIFTS)
    views = scenes.geometries((48, 48), shifts=SHIFTS)
    expected = getattr(variational, method)(pan[0], ms, views, np.array(PAN_WEIGHTS), **parameters)
    options = {"shift": SHIFTS, "sigma": 1.7, "weights": PAN_WEIGHTS, **parameters}
    assert np.abs(sharpened(pair(pan, ms), method, **options) - expected).max() < 0.1


def test_mixing_weights_are_fitted():
    images = pair(*degrade(ground(64) / 16))
    given, fitted = (sharpened(images, "nlv", weights=w, **KNOWN) for w in (PAN_WEIGHTS, None))
    assert np.abs(given - fitted).max() < 0.1


@pytest.mark.slow
@EVERY
def test_tiles_agree_on_eight_bit_data(method):
    pan, ms = (np.rint(x) for x in degrade(ground(100, 280) / 10, shifts=SHIFTS, noise=1))
    pan[:, :30, 100:150] = ms[:, 20:, 30:50] = np.nan
    options = {"calibration": tf.calibrate(*pair(pan, ms), shift=SHIFTS, sigma=1.7)}
    tiled = tf.pansharpen(*pair(pan, ms), method, tile=128, **options)
    assert tiled.data.npartitions > 1
    assert scenes.largest_difference(tiled, sharpened(pair(pan, ms), method, **options)) <= 0.1


@pytest.mark.slow
@EVERY
def test_a_flat_scene_stays_flat_up_to_a_slanted_collar(method):
    pan, ms = scenes.flat()
    y, x = np.mgrid[:128, :128]
    pan[:, x + 0.4 * y < 50], ms[:, (x + 0.4 * y < 53)[1::4, 1::4]] = 0, 0
    fused = sharpened(pair(pan, ms, nodata=0), method, **KNOWN)
    assert np.isnan(fused[:, x + 0.4 * y < 50]).all()
    assert np.isfinite(fused[:, x + 0.4 * y > 57]).all()
    assert np.nanmax(np.abs(fused - ms[:, -1:, -1:])) < 0.5


@pytest.mark.slow
@EVERY
def test_the_fill_value_does_not_leak(method):
    results = []
    for fill in (0, 60_000):
        pan, ms = scenes.counts(64)
        pan[:, 10:30, 20:33] = ms[:, 9:12, 3:9] = ms[1, 14, 14] = fill
        results.append(sharpened(pair(pan, ms, nodata=fill), method, **KNOWN))
    assert scenes.largest_difference(*results) == 0


@pytest.mark.slow
@EVERY
def test_a_step_stays_finite_and_bounded(method):
    truth = np.full((4, 64, 64), 5.0)
    truth[:, :, 30:] = 4095
    fused = sharpened(pair(*(np.rint(image) for image in degrade(truth))), method, **KNOWN)
    assert fused.min() > -4095 and fused.max() < 2 * 4095


@pytest.mark.slow
@EVERY
def test_units_do_not_matter(method):
    pan, ms = degrade(ground(64), noise=2)
    counts, shares = (sharpened(pair(pan / k, ms / k), method, **KNOWN) * k for k in (1, 4095))
    assert np.abs(counts - shares).max() < 0.5


@pytest.mark.slow
@EVERY
def test_a_bright_pan_keeps_the_bands_means(method):
    pan, ms = degrade(ground(96))
    fused = sharpened(pair(4 * pan, ms), method, **KNOWN)
    assert fused.mean(axis=(1, 2)) == pytest.approx(ms.mean(axis=(1, 2)), rel=0.02)


@pytest.fixture(scope="module")
def error_on_real_scenes():
    truths = [truth[:, 80:176, 80:176] for truth in scenes.naip()]
    pairs = [pair(*degrade(truth)) for truth in truths]
    calibrations = [tf.calibrate(*images, **KNOWN) for images in pairs]

    @cache
    def error(method):
        cases = zip(pairs, calibrations, truths, strict=True)
        return np.mean([rmse(sharpened(p, method, calibration=c), t) for p, c, t in cases])

    return error


@scenes.needs_data
@pytest.mark.parametrize("method", [name for name in METHODS if name != "cubic"])
def test_beats_interpolation_on_real_scenes(method, error_on_real_scenes):
    assert error_on_real_scenes(method) < 0.95 * error_on_real_scenes("cubic")


@pytest.mark.parametrize("weights", [None, (0.3, 0.4, 0.1, 0.2)])
def test_brovey_matches_gdal(weights, files, fuse):
    bands = "".join(
        f'<SpectralBand dstBand="{k}"><SourceFilename>{files[1]}</SourceFilename>'
        f"<SourceBand>{k}</SourceBand></SpectralBand>"
        for k in range(1, 5)
    )
    text = ",".join(map(str, weights or [0.25] * 4))
    expected = scenes.read(
        '<VRTDataset subClass="VRTPansharpenedDataset"><PansharpeningOptions>'
        f"<AlgorithmOptions><Weights>{text}</Weights></AlgorithmOptions>"
        f"<PanchroBand><SourceFilename>{files[0]}</SourceFilename><SourceBand>1</SourceBand>"
        f"</PanchroBand>{bands}</PansharpeningOptions></VRTDataset>"
    )
    given = ["--param", f"weights={text}"] if weights else []
    fused = fuse(*files, "--method", "brovey", "--param", "style=gdal", "--shift", "none", *given)
    assert np.abs(fused.astype(int) - expected)[:, 8:-8, 8:-8].max() <= 1


@scenes.needs("otbcli_Pansharpening")
def test_lmvm_matches_orfeo_toolbox(files, tmp_path, out):
    images = tf.open_scene(*files)
    upsampled = scenes.save(tmp_path / "up.tif", sharpened(images, "cubic", **KNOWN))
    arguments = ["-inp", files[0], "-inxs", upsampled, "-method", "lmvm", "-out", out, "float"]
    subprocess.run(["otbcli_Pansharpening", *arguments], check=True, capture_output=True)
    assert np.abs(sharpened(images, "lmvm", window=7, **KNOWN) - scenes.read(out)).max() < 0.01


def test_a_new_method_is_one_class(monkeypatch):
    @dataclass(frozen=True)
    class Unsharp(Method):
        name = "unsharp"
        summary = "Adds the pan's detail."
        gain: float = parameter(1.0, "the detail's strength")

        def reach(self, ratio, sigma):
            return 4 * sigma + 2 * ratio + 1

        def fuse(self, tile, fitted):
            for band in tile.bands:
                yield band.enlarge(band.samples) + self.gain * (tile.pan - tile.lowpass(band))

    monkeypatch.setitem(METHODS, "unsharp", Unsharp)
    (pan, ms), view = degrade(ground(128)), Geometry((128, 128))
    expected = [view.up(band) + 2 * (pan[0] - view.up(view.sample(pan[0]))) for band in ms]
    fused = sharpened(pair(pan, ms), "unsharp", gain=2, tile=64, **KNOWN)
    assert np.abs(fused - expected).max() < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "magic"}, "no method 'magic'"),
        ({"nu": 3}, "no parameter 'nu'"),
        ({"mu": -1}, "mu must be a number above 0"),
        ({"mu": "nan"}, "mu must be"),
        ({"method": "pxs", "weights": (1, 1)}, "one weight a band"),
        ({"tile": 0}, "tile must be"),
        ({"halo": -1}, "halo must be"),
        ({"shift": [(1, 2)] * 3}, "3 entries for 4 bands"),
        ({"sigma": 0}, "sigma must lie between"),
        ({"dtype": "complex64"}, "data type must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(tf.InputError, match=message):
        tf.pansharpen(*pair(*scenes.flat()), **options)
