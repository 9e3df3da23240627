"""How good the picture is: artefacts on real pairs, and errors wherever the truth is known.

The simulations and the figures are the tests' literal ones, so the product does not judge itself.
"""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from reference import picture
from scipy import ndimage
from support.composed import composed
from support.on_land import fused_window
from support.scenes import degrade, drifting, pair, rmse, sharpened
from support.vendors import KINDS, vendor_pair

import tiledfusion as tf
from benchmarks.harness import Setting, table
from benchmarks.imagery import DEVELOP, HALVES, Half, Images, RealPair
from tiledfusion.quality.simulation import wald
from tiledfusion.scene.pair import Scene

Errors = dict[str, list[float]]  # for each case, the RMSE of each of `_WITH_CUBIC`

METHODS = ("nlvd-robust", "guided", "nlvd", "gsa", "bth", "glp")
_WITH_CUBIC = (*METHODS, "cubic")
_HEADINGS = [f"`{method}`" for method in METHODS]
_FIGURES = {  # and their formats
    "halo": ".3f",
    "colour noise": ".1f",
    "smear, %": ".1f",
    "grain": ".2f",
    "drift, %": ".2f",
    "black, %": ".2g",
}
_MOST_UNLIT = 0.02  # of the pixels: with more at or below 0, colour noise means nothing
_NIR = 3  # of the pairs that have water
_LAND = 384  # pan pixels a side of a composed scene's window
_CLOUD_LEVEL = 1000  # the ground is 8-bit
_CLOUD_MARGIN = 96  # pixels between the cloud and the land that is measured


def _fusions(
    images: Images, methods: tuple[str, ...] = METHODS, part: Any = np.s_[:], **options: Any
) -> Iterator[np.ndarray]:
    calibration = tf.calibrate(*images, **options)
    for method in methods:
        yield tf.pansharpen(*images, method, calibration=calibration)[part].to_numpy()


def _rmses(results: Iterable[np.ndarray], truth: np.ndarray) -> list[float]:
    """Each result's RMSE, over the pixels at which all of them have a value."""
    errors = np.array([(fused - truth)[:, 16:-16, 16:-16] for fused in results])
    valid = np.isfinite(errors).all(axis=(0, 1))
    return np.sqrt((errors[..., valid] ** 2).mean(axis=-1)).mean(axis=-1).tolist()


def _errors(images: Images, truth: np.ndarray, **options: Any) -> list[float]:
    return _rmses(_fusions(images, _WITH_CUBIC, **options), truth)


def _artefacts(real: RealPair) -> Iterator[dict[str, float]]:
    """For each method, the figures that mean something on this pair."""
    pan, ms = images = real.open()
    results = dict(zip(_WITH_CUBIC, _fusions(images, _WITH_CUBIC, real.part), strict=True))
    for method in METHODS:
        fused, rgb = results[method], results[method][list(real.rgb)]
        is_lit = np.mean(rgb.mean(axis=0) <= 0) <= _MOST_UNLIT
        figures = {
            "halo": picture.halo(fused, pan.to_numpy()[real.part]),
            "colour noise": picture.colour_noise(rgb) if is_lit else np.nan,
        }
        if real.is_sub_metre:
            figures["smear, %"] = picture.smear(rgb, results["bth"][list(real.rgb)])
            figures["drift, %"] = picture.drift(fused, results["cubic"])
            figures["black, %"] = picture.black(fused)
        if real.has_water:
            figures["grain"] = picture.grain(rgb, ms.to_numpy()[_NIR])
        yield figures


def _real_pairs(half: Half) -> None:
    found = {real.name: list(_artefacts(real)) for real in half.pairs}
    rows = [
        [figure, name, *(format(each[figure], form).replace("nan", "–") for each in by_method)]
        for figure, form in _FIGURES.items()
        for name, by_method in found.items()
        if figure in by_method[0]
    ]
    table(["figure", "pair", *_HEADINGS], rows)


def _simulated(half: Half) -> Errors:
    truths = map(half.truth, range(len(KINDS) + 3))
    errors = {}
    for kind, truth in zip(KINDS, truths, strict=False):
        errors[kind] = _errors(pair(*vendor_pair(truth, kind)), truth)
    truth = next(truths)
    pan, ms = vendor_pair(truth, "maxar")
    errors["maxar, RGB alone"] = _errors(pair(pan, ms[:3]), truth[:3])
    truth, shifts = next(truths), np.random.default_rng(0).uniform(-4, 4, (4, 2))
    errors["ideal, bands shifted"] = _errors(
        pair(*vendor_pair(truth, "ideal", shifts=shifts)), truth
    )
    truth = next(truths)
    images = drifting(truth, noise=0.7)
    errors["ideal, drifting shift"] = _errors(images, truth)
    errors["ideal, drifting shift, `--shift local`"] = _errors(images, truth, shift="local")
    return errors


def _reduced(half: Half) -> Errors:
    errors = {}
    for real in half.pairs:
        images = real.as_sensed()
        reduced = wald(Scene.of(*images), tf.calibrate(*images))
        images = reduced.pan.compute(), reduced.ms.compute()
        errors[real.name] = _errors(images, reduced.reference.to_numpy())
    return errors


def _composed(half: Half) -> Errors:
    errors = {}
    for scene in map(composed, half.seeds):
        window = scene.land_window(_LAND)
        truth = np.where(scene.land(window), scene.truth(window), np.nan)
        calibration = tf.calibrate(*scene.images)
        results = (fused_window(scene, calibration, name, window) for name in _WITH_CUBIC)
        errors[str(scene)] = _rmses([fused.to_numpy() for fused in results], truth)
    return errors


def _error_tables(half: Half) -> None:
    """The cases differ in their units, so a mean is of each error's share of `cubic`'s."""
    shares = {}
    for title, measure in {
        "simulated pairs": _simulated,
        "real pairs, reduced": _reduced,
        "composed scenes": _composed,
    }.items():
        errors = measure(half)
        rows = ([name, *(f"{error:.2f}" for error in row)] for name, row in errors.items())
        table([f"RMSE, {title}", *_HEADINGS, "`cubic`"], rows)
        shares[title] = [np.divide(row[:-1], row[-1]) for row in errors.values()]
    shares["all"] = [row for rows in shares.values() for row in rows]
    means = (
        [title, *(f"{mean:.3f}" for mean in np.mean(rows, 0))] for title, rows in shares.items()
    )
    table([f"mean error over `cubic`'s, {half.name} half", *_HEADINGS], means)


def _cloud(truth: np.ndarray) -> None:
    """A textured cloud with a soft edge covers the left three eighths."""
    edge = truth.shape[2] * 3 // 8
    cover = ndimage.gaussian_filter1d((np.arange(truth.shape[2]) < edge).astype(float), 8)
    billows = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape[1:]), 12)
    cloudy = truth + cover * (_CLOUD_LEVEL * (1 + 0.1 * billows / billows.std()) - truth)
    land, rows = np.s_[:, :, edge + _CLOUD_MARGIN :], []
    for kind in ("ideal", "maxar"):
        errors = [
            [rmse(fused[land], truth[land]) for fused in _fusions(pair(*vendor_pair(scene, kind)))]
            for scene in (truth, cloudy)
        ]
        rows.append([kind, *(f"{rise:+z.1%}" for rise in np.divide(errors[1], errors[0]) - 1)])
    table(["the land's RMSE under a cloud elsewhere", *_HEADINGS], rows)


def _calibration(truths: list[np.ndarray]) -> None:
    rows, random = [], np.random.default_rng(1)
    for sigma in (1.3, 2.0, 3.0):
        found = []
        for truth in truths:
            shifts = random.uniform(-4, 4, (4, 2))
            images = pair(*degrade(truth, shifts=shifts, sigma=sigma))
            calibration = tf.calibrate(*images)
            missed = np.hypot(*([band.shift for band in calibration.bands] - shifts).T).mean()
            choices = (
                {"shift": shifts, "sigma": sigma},
                {"calibration": calibration},
                {"shift": "none", "sigma": sigma},
            )
            errors = [rmse(sharpened(images, "nlvd", **choice), truth) for choice in choices]
            found.append([missed, *errors])
        rows.append([sigma, *(f"{mean:.2f}" for mean in np.mean(found, axis=0))])
    table(["σ", "shift error, pixels", "RMSE, true values", "measured", "shifts ignored"], rows)


def run(setting: Setting) -> None:
    for half in [HALVES[setting.half]] if setting.half else HALVES.values():
        print(f"\n### The {half.name} half")
        with warnings.catch_warnings(action="ignore"):  # the scenes are hard on purpose
            _real_pairs(half)
            _error_tables(half)
            if half is DEVELOP:
                _cloud(half.truth())
                _calibration(half.chips())
