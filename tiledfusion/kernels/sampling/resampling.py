"""Reads an image at arbitrary positions, four bands at a time, and sums it in blocks.

The image is interleaved, as (row, 4·column + band), so that one vector holds four pixels of four
bands. NaN marks nodata. Pixel centres are integers.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from tiledfusion.kernels.compiler import TABLE, helper, kernel
from tiledfusion.kernels.planes import LANES
from tiledfusion.kernels.simd import fma, load, load_one, splat, store

BANDS = 4
REACH = 3  # pixels read on each side of a position
_PHASES = 1024  # positions are rounded to this fraction of a pixel


def _lanczos_taps() -> NDArray[np.float32]:
    """Six weights for each phase, which reproduce a constant and a slope.

    Plain Lanczos weights would move a slope by up to 0.02 pixels, so they are tilted.
    """
    distances = np.arange(1 - REACH, REACH + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    window = np.sinc(distances / REACH)
    taps = np.sinc(distances) * window
    taps /= taps.sum(axis=1, keepdims=True)
    middle = np.average(distances, axis=1, weights=window, keepdims=True)
    tilt = window * (distances - middle)
    taps -= tilt * ((taps * distances).sum(axis=1) / (tilt * distances).sum(axis=1))[:, None]
    return taps.round(12).astype(np.float32)


TAPS = _lanczos_taps()
# The taps for two vectors, of pixels 0 to 3 and 2 to 5, repeated for each band.
LANE_TAPS = np.repeat(np.hstack([TAPS[:, :4], 0 * TAPS[:, :2], TAPS[:, 4:]]), BANDS, axis=1)


@kernel()
def interleave(bands: Any, nodata: Any, top: Any, left: Any, image: Any) -> None:
    """Copy up to four bands into `image`, where their corner lies at (`top`, `left`).

    If there are fewer, the last is repeated.
    """
    first, stop = max(left, 0), min(left + bands.shape[2], image.shape[1] // BANDS)
    last = bands.shape[0] - 1
    for y in range(max(top, 0), min(top + bands.shape[1], image.shape[0])):
        for x in range(stop - first):
            # All four, and with unsigned indices, so that the compiler shuffles whole vectors.
            for band in range(BANDS):
                value = bands[min(band, last), y - top, types.uint64(first - left + x)]
                is_valid = (value != nodata) & (value - value == 0)  # not NaN, nor infinite
                at = types.uint64((first + x) * BANDS + band)
                image[y, at] = np.float32(value) if is_valid else np.float32(np.nan)


@helper
def _beside_nodata(image: Any, band: int, row: float, column: float, taps: Any) -> float:
    """The value at a position whose taps touch nodata; NaN if the nearest pixel is nodata.

    The missing pixels take the value that the valid ones round the position give. So the edge of
    the data neither rings nor moves.
    """
    top, left = math.floor(row), math.floor(column)
    down, right = row - top, column - left
    if np.isnan(image[top + (down >= 0.5), (left + (right >= 0.5)) * BANDS + band]):
        return np.nan
    total, weights = 0.0, 0.0
    for y in range(2):
        for x in range(2):
            value = image[top + y, (left + x) * BANDS + band]
            if not np.isnan(value):
                weight = (down if y else 1 - down) * (right if x else 1 - right)
                total += weight * value
                weights += weight
    local = total / weights

    row_phase, column_phase = int(down * _PHASES + 0.5), int(right * _PHASES + 0.5)
    detail = 0.0
    for y in range(2 * REACH):
        for x in range(2 * REACH):
            value = image[top + 1 - REACH + y, (left + 1 - REACH + x) * BANDS + band]
            if not np.isnan(value):
                detail += taps[row_phase, y] * taps[column_phase, x] * (value - local)
    return local + detail


@helper
def _is_within_reach(image: Any, row: float, column: float) -> bool:
    """Whether all of a position's taps lie in the image. False for NaN."""
    return (
        REACH - 1 <= row < image.shape[0] - REACH
        and REACH - 1 <= column < image.shape[1] // BANDS - REACH
    )


@kernel(
    TABLE,
    types.int64,
    types.int64,
    types.float64[:, :, ::1],
    TABLE,
    TABLE,
    types.float32[:, :, ::1],
)
def resample(
    image: Any, top: int, left: int, positions: Any, taps: Any, lane_taps: Any, out: Any
) -> None:
    """Fill `out` (band, y, x) from (row or column, y, x) `positions`.

    The image's first pixel is at (`top`, `left`). Positions whose taps leave it give NaN.
    """
    width = out.shape[2]
    products = np.zeros((width + 1) * LANES, np.float32)
    sums = np.empty(width * BANDS + LANES, np.float32)
    for y in range(out.shape[1]):
        rows, columns = positions[0, y], positions[1, y]
        for x in range(width):
            row, column = rows[x] - top, columns[x] - left
            product = splat(np.nan)
            if _is_within_reach(image, row, column):
                whole_row, whole_column = int(row), int(column)
                row_phase = int((row - whole_row) * _PHASES + 0.5)
                column_phase = int((column - whole_column) * _PHASES + 0.5)
                first_row, start = whole_row + 1 - REACH, (whole_column + 1 - REACH) * BANDS
                near, far = splat(0), splat(0)
                for tap in range(2 * REACH):
                    weight = load_one(taps, (row_phase, tap))
                    near = fma(load(image, (first_row + tap, start)), weight, near)
                    far = fma(load(image, (first_row + tap, start + 2 * BANDS)), weight, far)
                product = near * load(lane_taps, (column_phase, 0))
                product = fma(far, load(lane_taps, (column_phase, LANES)), product)
            store(products, (x * LANES,), product)

        # The first four lanes become the sums of the four pixels. The next store covers the rest.
        for x in range(width):
            at = x * LANES
            left_pair = load(products, (at,)) + load(products, (at + BANDS,))
            right_pair = load(products, (at + 2 * BANDS,)) + load(products, (at + 3 * BANDS,))
            store(sums, (x * BANDS,), left_pair + right_pair)

        for band in range(out.shape[0]):
            values, gaps = out[band, y], 0
            for x in range(width):
                values[x] = sums[types.uint64(x * BANDS + band)]
            for x in range(width):
                gaps += np.isnan(values[x])
            for x in range(width if gaps else 0):
                row, column = rows[x] - top, columns[x] - left
                if np.isnan(values[x]) and _is_within_reach(image, row, column):
                    values[x] = _beside_nodata(image, band, row, column, taps)


@kernel()
def add_to_blocks(bands: Any, nodata: Any, top: Any, left: Any, side: Any, out: Any) -> None:
    """Add valid pixels to `out` (sum or count, band, y, x), in blocks of `side` pixels a side.

    The first pixel lies at (`top`, `left`) in the first block.
    """
    width = bands.shape[2]
    for band in range(bands.shape[0]):
        for y in range(bands.shape[1]):
            values, row = bands[band, y], (top + y) // side
            for block in range(out.shape[3]):
                total, count = 0.0, 0
                start = block * side - left
                for value in values[max(start, 0) : min(start + side, width)]:
                    if value != nodata and value - value == 0:
                        total += value
                        count += 1
                out[0, band, row, block] += total
                out[1, band, row, block] += count
