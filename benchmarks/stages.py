"""Where the time goes, beside the least that this machine would need for the same work."""

import math
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import dask

import tiledfusion as tf
from benchmarks import machine
from benchmarks.harness import Setting, Stopwatch, table, timed
from tiledfusion.fusion.task import Job
from tiledfusion.geometry.taps import GAUSSIAN_REACH
from tiledfusion.kernels.solving.weights import LINKS
from tiledfusion.methods.robust.prior import Priors
from tiledfusion.readers.rasters.pixels import Mosaic
from tiledfusion.solvers import direct
from tiledfusion.writers.formats.raw_geotiff import RawGeoTiff

_WATCHED = {
    "read": (Mosaic, "read"),
    "correction and gains": (Priors, "__init__"),
    "nonlocal step": (direct, "nonlocal_step"),
    "data step": (direct, "data_step"),
    "tile": (Job, "__call__"),
    "write": (RawGeoTiff, "store"),
}
_WITHIN_A_TILE = ("correction and gains", "nonlocal step", "data step")
_REST = "prior, floor and rounding"


def _counting(sizes: list[int], stepped: list[int]) -> Any:
    """A nonlocal step that notes the tile's pixels, halo included, and those that it works on."""
    step = direct.nonlocal_step

    def count(patches: Any, strength: float, priors: Any, within: Any) -> Any:
        sizes.append(patches.pan.size)
        stepped.append(math.prod(within.shape))
        return step(patches, strength, priors, within)

    return count


def _needs(
    pixels: int, stepped: int, bands: int, taps: float, inputs: int, output: int
) -> dict[str, tuple]:
    """The bytes that each stage must move, and its multiply-adds. The MS grid's are left out.

    `taps` is what one pass of B, or of its transpose, takes for a pan pixel.
    """
    values = pixels * bands
    return {
        "read": (2 * inputs, 0),
        "correction and gains": (4 * pixels, taps * (values + pixels)),
        # Each link takes six operations for its distance and ten for its weight, and serves twice.
        "nonlocal step": (stepped * (4 + 8 * bands), stepped * LINKS * (16 + 2 * bands)),
        "data step": (12 * values, 2 * taps * values),
        # Two cubic interpolations make v, and B reads it.
        _REST: (4 * pixels + 12 * values + output, (9 + taps) * values),
        "write": (2 * output, 0),
    }


def run(setting: Setting) -> None:
    setting.warm_up()
    dask.config.set(scheduler="threads", num_workers=setting.threads)
    pan, ms = tf.open_scene(*setting.scene())
    tf.pansharpen(
        pan[:, :64, :64], ms[:, :16, :16], shift="none", sigma=3, dtype="uint16"
    ).compute()
    watches = {name: Stopwatch() for name in ("calibration", "run", *_WATCHED)}
    calibration = watches["calibration"].around(tf.calibrate)(pan, ms)
    fused = tf.pansharpen(pan, ms, calibration=calibration, dtype="uint16")
    sizes: list[int] = []
    stepped: list[int] = []
    with ExitStack() as stack:
        stack.enter_context(patch.object(direct, "nonlocal_step", _counting(sizes, stepped)))
        for name, (owner, method) in _WATCHED.items():
            watched = watches[name].around(getattr(owner, method))
            stack.enter_context(patch.object(owner, method, watched))
        watches["run"].around(tf.write)(fused, setting.output, compress="none")
    setting.output.unlink()

    calibration.save(saved := setting.folder / "calibration.json")
    almost_nothing = ("--calibration", saved, "--window", "0,0,16,16", "--compress", "none")
    each = {name: watches[name].seconds / setting.threads for name in _WATCHED}
    seconds = {
        "start-up": timed(setting.fuse(setting.scene(side=256), *almost_nothing)).seconds,
        "calibration": watches["calibration"].seconds,
        "read": each["read"],
        **{name: each[name] for name in _WITHIN_A_TILE},
        _REST: each["tile"] - sum(each[name] for name in _WITHIN_A_TILE),
        "write": each["write"],
        "dask, and idle threads": watches["run"].seconds
        - each["read"]
        - each["tile"]
        - each["write"],
    }
    setting.output.unlink()
    bandwidth, rate = machine.bandwidth(setting.threads), machine.arithmetic(setting.threads)
    ratio = (pan.size / ms[0].size) ** 0.5
    taps = 2 * GAUSSIAN_REACH * calibration.bands[0].sigma / ratio * (1 + 1 / ratio)
    needs = _needs(sum(sizes), sum(stepped), len(ms), taps, pan.nbytes + ms.nbytes, fused.nbytes)
    floors = {
        stage: f"{max(moved / bandwidth, operations / rate) / pan.size * 1e9:.1f}"
        for stage, (moved, operations) in needs.items()
    }
    table(
        ["stage", "s", "ns a pixel", "floor, ns a pixel"],
        (
            [k, f"{s:.1f}", f"{s / pan.size * 1e9:.1f}", floors.get(k, "")]
            for k, s in seconds.items()
        ),
    )
    print(
        f"\n{setting.threads} threads read {bandwidth / 1e9:.1f} GB/s and do {rate / 1e9:.1f} G "
        f"multiply-adds a second. Halos add {sum(sizes) / pan.size - 1:.0%}."
    )
