"""How bright and how rough small places are, by which a survey tells the kinds of ground."""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import helper, kernel


@helper
def _with_bend(total: float, count: int, before: Any, at: Any, after: Any) -> tuple[float, int]:
    root = np.sqrt(np.abs((after - at) - (at - before)))
    return (total + root, count + 1) if root < np.inf else (total, count)


@kernel(types.float32[:, :, ::1], types.float64[::1], types.float64[::1])
def level_and_detail(places: Any, levels: Any, details: Any) -> None:
    """Of each (place, y, x): the mean, and the squared mean root of the second differences.

    What is not finite is left out, and the mean of nothing is NaN.
    """
    _, height, width = places.shape
    for index in range(len(places)):
        total, count, roots, bends = 0.0, 0, 0.0, 0
        for y in range(height):
            for x in range(width):
                at = places[index, y, x]
                if not np.isfinite(at):
                    continue
                total, count = total + at, count + 1
                if 0 < y < height - 1:
                    above, below = places[index, y - 1, x], places[index, y + 1, x]
                    roots, bends = _with_bend(roots, bends, above, at, below)
                if 0 < x < width - 1:
                    left, right = places[index, y, x - 1], places[index, y, x + 1]
                    roots, bends = _with_bend(roots, bends, left, at, right)
        levels[index] = total / count
        details[index] = (roots / bends) ** 2
