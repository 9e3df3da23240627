"""A symmetric blur on one grid, in one pass. The MS grid's many small means are made with it.

Unlike the other kernels it takes plain arrays, since laying out a plane would cost as much again.
"""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import PLANE, helper, kernel
from tiledfusion.kernels.planes import LANES
from tiledfusion.kernels.simd import fma, load, load_one, store

_HALF_KERNEL = types.float32[::1]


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


@kernel(PLANE, _HALF_KERNEL, _HALF_KERNEL, types.boolean, PLANE)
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
