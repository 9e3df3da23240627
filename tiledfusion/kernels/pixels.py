"""Per-pixel chores: filling next to nodata, and storing floats as integers."""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import FLAGS, PLANE, kernel
from tiledfusion.planes import Mask, Plane


@kernel(PLANE, FLAGS, types.int64)
def grow(image: Plane, known: Mask, rounds: int) -> None:
    """Extend the known pixels outward, one pixel a round, by the mean of known neighbours."""
    height, width = known.shape
    reached = np.empty((height, width), np.int16)  # the round that gave a pixel its value
    for y in range(height):
        for x in range(width):
            reached[y, x] = 0 if known[y, x] else rounds + 1
    for now in range(1, rounds + 1):
        for y in range(height):
            for x in range(width):
                if reached[y, x] <= rounds:
                    continue
                total, count = 0.0, 0
                for row in range(max(y - 1, 0), min(y + 2, height)):
                    for column in range(max(x - 1, 0), min(x + 2, width)):
                        if reached[row, column] < now:
                            total += image[row, column]
                            count += 1
                if count:
                    image[y, x] = total / count
                    reached[y, x] = now


@kernel()
def round_and_clip(image: Plane, low: Any, high: Any, nodata: Any, step: Any, out: Any) -> None:
    """Round to the integers of `out`. NaN becomes `nodata`; a valid `nodata` moves by `step`."""
    for y in range(image.shape[0]):
        values, results = np.ascontiguousarray(image[y]), out[y]
        for x in range(values.size):
            value = min(max(np.rint(values[x]), low), high)
            value = value + step if value == nodata else value
            results[x] = nodata if np.isnan(values[x]) else value
