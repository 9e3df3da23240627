"""A symmetric blur and a shift, each in one pass. The MS grid's many small filters are these.

Unlike the other kernels they take plain arrays, since laying out a plane would cost as much again.
"""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import PLANE, helper, kernel
from tiledfusion.kernels.planes import LANES
from tiledfusion.kernels.simd import fma, load, load_one, store

BORDER = 4  # pixels that `shift` can read beyond an image
_TAPS = types.float32[::1]


@helper
def _add_pairs(totals: Any, weight: Any, first: Any, second: Any) -> Any:
    return (
        fma(first[0] + second[0], weight, totals[0]),
        fma(first[1] + second[1], weight, totals[1]),
        fma(first[2] + second[2], weight, totals[2]),
    )


@helper
def _three_at(image: Any, y: int, xs: Any, step: int) -> Any:
    a, b = load(image, (y, xs[0] + step)), load(image, (y, xs[1] + step))
    return a, b, load(image, (y, xs[2] + step))


@helper
def _store_three(image: Any, y: int, xs: Any, step: int, values: Any) -> None:
    store(image, (y, xs[0] + step), values[0])
    store(image, (y, xs[1] + step), values[1])
    store(image, (y, xs[2] + step), values[2])


@helper
def _three_vectors(x: int, width: int) -> Any:
    """Three sums at once need not wait for each other. The last vectors overlap those before."""
    last = width - LANES
    return min(x, last), min(x + LANES, last), min(x + 2 * LANES, last)


@kernel(PLANE, _TAPS, _TAPS, types.boolean, PLANE)
def blur(image: Any, down: Any, across: Any, as_detail: bool, out: Any) -> None:
    """The blurred image, or with `as_detail` the image less that. The border is mirrored.

    `down` and `across` are each kernel's taps from its centre outward. Rows must be contiguous and
    at least LANES long, and no kernel may be longer than the image.
    """
    (height, width), radius = image.shape, across.size - 1
    left = -(-radius // LANES) * LANES
    lines = np.empty((2, left + width + radius), np.float32)
    # Each row is blurred across one turn later: a load that straddles fresh stores would stall.
    for y in range(height + 1):
        line = y & 1
        for x in range(0, width if y < height else 0, 3 * LANES):
            xs, weight = _three_vectors(x, width), load_one(down, (0,))
            a, b, c = _three_at(image, y, xs, 0)
            totals = (a * weight, b * weight, c * weight)
            for tap in range(1, down.size):
                above = _three_at(image, max(y - tap, tap - 1 - y), xs, 0)
                below = _three_at(image, min(y + tap, 2 * height - 1 - y - tap), xs, 0)
                totals = _add_pairs(totals, load_one(down, (tap,)), above, below)
            _store_three(lines, line, xs, left, totals)
        for x in range(0, width if y else 0, 3 * LANES):
            xs, weight = _three_vectors(x, width), load_one(across, (0,))
            a, b, c = _three_at(lines, 1 - line, xs, left)
            totals = (a * weight, b * weight, c * weight)
            for tap in range(1, across.size):
                before = _three_at(lines, 1 - line, xs, left - tap)
                after = _three_at(lines, 1 - line, xs, left + tap)
                totals = _add_pairs(totals, load_one(across, (tap,)), before, after)
            if as_detail:
                a, b, c = _three_at(image, y - 1, xs, 0)
                totals = (a - totals[0], b - totals[1], c - totals[2])
            _store_three(out, y - 1, xs, 0, totals)
        for step in range(radius):
            lines[line, left - 1 - step] = lines[line, left + step]
            lines[line, left + width + step] = lines[line, left + width - 1 - step]


@helper
def _mirrored(index: int, size: int) -> int:
    return max(-1 - index, min(index, 2 * size - 1 - index))


@kernel(PLANE, types.int64, _TAPS, types.int64, _TAPS, PLANE)
def shift(image: Any, top: int, down: Any, left: int, across: Any, out: Any) -> None:
    """out[y, x] = Σ down[i]·across[j]·image[top + y + i, left + x + j], for i and j from 0 to 3.

    The rows of both must be contiguous and at least LANES long. The border is mirrored, and may be
    read up to BORDER pixels out, which the image's sides must exceed.
    """
    (height, width), (rows, columns) = out.shape, image.shape
    lines = np.empty((2, columns + 2 * BORDER), np.float32)
    d0, d1, d2, d3 = down[0], down[1], down[2], down[3]
    a0, a1, a2, a3 = across[0], across[1], across[2], across[3]
    for y in range(height + 1):  # across one turn later, as in `blur`
        line, last = y & 1, 1 - (y & 1)
        y0, y1 = _mirrored(top + y, rows), _mirrored(top + y + 1, rows)
        y2, y3 = _mirrored(top + y + 2, rows), _mirrored(top + y + 3, rows)
        for start in range(0, columns if y < height else 0, LANES):
            x = min(start, columns - LANES)
            total = fma(load(image, (y0, x)), d0, load(image, (y1, x)) * d1)
            total = fma(load(image, (y2, x)), d2, fma(load(image, (y3, x)), d3, total))
            store(lines, (line, BORDER + x), total)
        for start in range(0, width if y else 0, LANES):
            x = min(start, width - LANES)
            at = BORDER + left + x
            total = fma(load(lines, (last, at)), a0, load(lines, (last, at + 1)) * a1)
            total = fma(load(lines, (last, at + 2)), a2, total)
            store(out, (y - 1, x), fma(load(lines, (last, at + 3)), a3, total))
        for step in range(BORDER):
            lines[line, BORDER - 1 - step] = lines[line, BORDER + step]
            lines[line, BORDER + columns + step] = lines[line, BORDER + columns - 1 - step]
