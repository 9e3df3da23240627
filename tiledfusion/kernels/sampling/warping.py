"""Resampling at arbitrary positions with a Lanczos kernel of six lobes.

So wide a kernel lets an image be warped there and back with little loss.
"""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import PLANE, TABLE, helper, kernel
from tiledfusion.kernels.planes import LANES, Plane
from tiledfusion.kernels.simd import fma, lane_sum, load, load_one, splat, store

LOBES = 6
_PHASES = 128


def _table() -> Any:
    """Row p: the taps for a position p/_PHASES past the pixel under lane LOBES − 1."""
    distance = np.arange(LANES) - (LOBES - 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    taps = np.where(np.abs(distance) < LOBES, np.sinc(distance) * np.sinc(distance / LOBES), 0)
    return (taps / taps.sum(axis=1, keepdims=True)).round(9).astype(np.float32)


TAPS = _table()


@helper
def _locate(position: float, size: int, table: Any) -> Any:
    """The first pixel under the taps, and the taps. The image has LOBES pixels of border."""
    phase = (min(max(position, -0.5), size - 2 * LOBES - 0.5) + 1) * _PHASES
    whole = int(phase)
    below, above = load(table, (whole % _PHASES, 0)), load(table, (whole % _PHASES + 1, 0))
    return whole // _PHASES, fma(above - below, phase - whole, below)


@kernel(PLANE, types.float64[:, :, ::1], TABLE, PLANE)
def resample(bordered: Plane, positions: Any, table: Any, out: Plane) -> None:
    """Fill `out` with the image's values at `positions`, which are clamped to the image.

    `positions[0]` holds rows and `positions[1]` columns. `bordered` is the image with LOBES more
    pixels on every side, and `table` is TAPS.
    """
    height, width = bordered.shape
    vertical = np.empty((out.shape[1], LANES), np.float32)
    tops = np.empty(out.shape[1], np.int64)
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            tops[x], taps = _locate(positions[0, y, x], height, table)
            store(vertical, (x, 0), taps)
        for x in range(out.shape[1]):
            left, across = _locate(positions[1, y, x], width, table)
            even = odd = splat(0)
            for tap in range(0, 2 * LOBES, 2):
                row = tops[x] + tap
                even = fma(load_one(vertical, (x, tap)), load(bordered, (row, left)), even)
                odd = fma(load_one(vertical, (x, tap + 1)), load(bordered, (row + 1, left)), odd)
            out[y, x] = lane_sum((even + odd) * across)
