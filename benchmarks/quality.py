"""Errors against the truth, on pairs that the tests' reference simulates from real ground."""

import numpy as np
from scipy import ndimage
from support.scenes import DATA, degrade, drifting, naip, pair, read, rmse, sharpened

import tiledfusion as tf
from benchmarks.harness import TILEDFUSION, Setting, table, timed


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
            found.append([missed, *(rmse(sharpened(images, **each), truth) for each in choices)])
        rows.append([sigma, *(f"{mean:.2f}" for mean in np.mean(found, axis=0))])
    table(["σ", "shift error, pixels", "RMSE, true values", "measured", "shifts ignored"], rows)


def _drift(truths: list[np.ndarray]) -> None:
    truth = np.block([truths[:4], truths[4:]])
    pairs = {"constant": pair(*degrade(truth, shifts=(1, 0))), "1 to 7 pixels": drifting(truth)}
    table(
        ["shift", "RMSE, `auto`", "`local`"],
        (
            [name, *(f"{rmse(sharpened(images, shift=s), truth):.2f}" for s in ("auto", "local"))]
            for name, images in pairs.items()
        ),
    )


def _guided(truths: list[np.ndarray], setting: Setting) -> None:
    methods, rows = ("nlvd", "guided"), {}
    for name, half in (("developed on", truths[::2]), ("held out", truths[1::2])):
        errors = []
        for seed, truth in enumerate(half):
            shifts = np.random.default_rng(seed).uniform(-2, 2, (4, 2))
            images = pair(*degrade(truth, shifts=shifts, noise=1, seed=seed))
            errors.append([rmse(sharpened(images, method), truth) for method in methods])
        rows[f"RMSE, the half {name}"] = np.mean(errors, axis=0)
    rows["RMSE, the held-out scene that gains least"] = max(errors, key=lambda e: e[1] / e[0])
    for name, scene in (("Giza", "giza-bundle"), ("Landsat", "landsat8")):
        folder = setting.folder / "wald"
        timed([*TILEDFUSION, "simulate", DATA / scene, "--wald", "-o", folder, "--overwrite"])
        images, truth = (
            tf.open_scene(folder / "pan.tif", folder / "ms.tif"),
            read(folder / "reference.tif"),
        )
        rows[f"RMSE by Wald's protocol, {name}"] = [
            rmse(sharpened(images, method), truth) for method in methods
        ]
    rows["Colour noise, Giza"] = []
    for method in methods:
        rgb = sharpened(tf.open_scene(DATA / "giza-bundle"), method)[:3, :400, -400:]
        colour = rgb / rgb.mean(axis=0)
        noise = np.abs(colour - ndimage.gaussian_filter(colour, (0, 4, 4)))
        rows["Colour noise, Giza"].append(1000 * np.median(noise))
    table(
        ["", "`nlvd`", "`guided`", "ratio"],
        ([name, f"{a:.2f}", f"{b:.2f}", f"{b / a:.2f}"] for name, (a, b) in rows.items()),
    )


def run(setting: Setting) -> None:
    _calibration(naip())
    _drift(naip())
    _guided(naip(), setting)
