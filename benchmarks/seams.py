"""The largest difference between a tiled run and a single-image run, on many random scenes."""

from itertools import islice

import numpy as np
from support.scenes import degrade, largest_difference, pair
from support.shadows import SIDE, random_scenes

import tiledfusion as tf
from benchmarks.harness import Setting, table

METHODS = ("nlvd-robust", "nlvd")
_SCENES = 1000  # when --size is left at 8192
_TILE = 80
_TARGET = 0.5  # DN


def _seams(truth: np.ndarray, shifts: np.ndarray, sigma: float) -> list[float]:
    """One for each method."""
    images = pair(*degrade(truth, shifts=shifts, sigma=sigma, noise=1))
    calibration = tf.calibrate(*images, shift=shifts, sigma=sigma)
    seams = []
    for method in METHODS:
        tiled, single = (
            tf.pansharpen(*images, method, calibration=calibration, tile=tile)
            for tile in (_TILE, SIDE)
        )
        assert tiled.data.npartitions > 1 == single.data.npartitions
        seams.append(largest_difference(tiled, single))
    return seams


def run(setting: Setting) -> None:
    count = max(_SCENES * setting.size // 8192, 1)
    seams = np.array([_seams(*scene) for scene in islice(random_scenes(), count)])
    table(
        ["method", "scenes", "median seam, DN", "largest, DN", f"scenes over {_TARGET} DN"],
        (
            [
                f"`{method}`",
                f"{count:,}",
                f"{np.median(found):.3f}",
                f"{found.max():.3f}",
                np.sum(found > _TARGET),
            ]
            for method, found in zip(METHODS, seams.T, strict=True)
        ),
    )
