"""Per-pixel chores: masking, filling beside nodata, mixing, modulating, and rounding."""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from tiledfusion.kernels import planes
from tiledfusion.kernels.compiler import FLAGS, PLANE, kernel
from tiledfusion.kernels.planes import LANES, Mask, Plane
from tiledfusion.kernels.simd import fma, if_set, load, maximum, splat, store


@kernel(PLANE, FLAGS, types.float32, PLANE)
def _select(image: Plane, valid: Mask, fill: float, out: Plane) -> None:
    """Rows must be contiguous and at least LANES long."""
    height, width = valid.shape
    for y in range(height):
        for start in range(0, width, LANES):
            at = (y, min(start, width - LANES))  # the last vector overlaps the one before
            store(out, at, if_set(valid, at, load(image, at), splat(fill)))


def masked(image: NDArray, valid: Mask, fill: float = 0, out: Plane | None = None) -> Plane:
    """The image where it is valid, and `fill` elsewhere.

    `out` may be the image. Without it, the result lasts until the thread's next call.
    """
    assert image.shape == valid.shape
    out = planes.scratch("masked", image.shape) if out is None else out
    if image.shape[1] < LANES:
        out[...] = np.where(valid, image, fill)
    else:
        _select(planes.ensure(image), np.ascontiguousarray(valid), fill, out)
    return out


@kernel(PLANE, FLAGS, types.int64)
def grow(image: Plane, known: Mask, rounds: int) -> None:
    """Extend the known pixels outward, one pixel a round, by the mean of known neighbours."""
    height, width = known.shape
    never = rounds + 2
    reached = np.empty((height, width), np.int16)  # the round that gives a pixel its value
    for y in range(height):
        for x in range(width):
            reached[y, x] = 0 if known[y, x] else never
    # Only the rim of the gaps is visited: each round queues the pixels of the next.
    queue, beside_known, end = (
        np.empty((height * width, 2), np.int32),
        np.zeros(width + 2, np.bool_),
        0,
    )
    for y in range(height if rounds else 0):
        above, level, below = known[max(y - 1, 0)], known[y], known[min(y + 1, height - 1)]
        for x in range(width):
            beside_known[x + 1] = above[x] | level[x] | below[x]
        for x in range(width):
            if not level[x] and (beside_known[x] | beside_known[x + 1] | beside_known[x + 2]):
                reached[y, x], queue[end, 0], queue[end, 1] = 1, y, x
                end += 1
    first = 0
    while first < end:
        y, x = queue[first, 0], queue[first, 1]
        this_round, total, count = reached[y, x], 0.0, 0
        for row in range(max(y - 1, 0), min(y + 2, height)):
            for column in range(max(x - 1, 0), min(x + 2, width)):
                if reached[row, column] < this_round:
                    total += image[row, column]
                    count += 1
                elif reached[row, column] == never and this_round < rounds:
                    reached[row, column], queue[end, 0], queue[end, 1] = this_round + 1, row, column
                    end += 1
        image[y, x] = total / count
        first += 1


@kernel(PLANE, types.float32, types.float32, types.boolean, PLANE)
def accumulate(image: Plane, weight: float, start: float, is_first: bool, total: Plane) -> None:
    """total += weight·image; the first term is added to `start` instead."""
    for y in range(total.shape[0]):
        for x in range(0, total.shape[1], LANES):
            so_far = splat(start) if is_first else load(total, (y, x))
            store(total, (y, x), fma(load(image, (y, x)), weight, so_far))


@kernel(PLANE, PLANE, PLANE, types.float32, PLANE)
def modulate(band: Plane, sharp: Plane, smooth: Plane, floor: float, out: Plane) -> None:
    """band·sharp/smooth. As `smooth` falls from `floor` to 0, the ratio fades to 1."""
    for y in range(out.shape[0]):
        for x in range(0, out.shape[1], LANES):
            at = (y, x)
            value, low = load(band, at), load(smooth, at)
            divisor = maximum(low, floor)
            gain = (load(sharp, at) - low) / divisor * (maximum(low, 0) / divisor)
            store(out, at, fma(value, gain, value))


@kernel()
def round_and_clip(
    image: Any, low: Any, high: Any, nodata: Any, step: Any, fill: Any, out: Any
) -> None:
    """Round to the integers of `out`. NaN becomes `fill`; a valid `nodata` moves by `step`."""
    results = np.empty(image.shape[1], out.dtype)
    for y in range(image.shape[0]):
        values = np.ascontiguousarray(image[y])
        for x in range(values.size):
            value = min(max(np.rint(values[x]), low), high)
            value = value + step if value == nodata else value
            results[x] = fill if np.isnan(values[x]) else value
        for x in range(values.size):
            out[y, x] = results[x]
