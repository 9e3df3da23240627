"""The Euclidean distance to the nearest marked pixel."""

import numpy as np
from numpy.typing import NDArray

from tiledfusion.kernels.compiler import kernel


@kernel()
def _squared_distances(marked: NDArray, limit: int, out: NDArray) -> None:
    """First down the columns. Then each row is the lower envelope of a parabola for each pixel."""
    height, width = marked.shape
    for y in range(height):
        for x in range(width):
            out[y, x] = 0 if marked[y, x] else min(out[y - 1, x] + 1, limit) if y else limit
    for y in range(height - 2, -1, -1):
        for x in range(width):
            out[y, x] = min(out[y, x], out[y + 1, x] + 1)

    apexes, lows = np.empty(width, np.int64), np.empty(width, np.int64)
    starts = np.empty(width, np.float64)  # where each parabola becomes the lowest
    for y in range(height):
        count = 0
        for x in range(width):
            if out[y, x] >= limit:
                continue
            low, start = np.int64(out[y, x]) ** 2, -1.0
            while count:
                last = apexes[count - 1]
                start = (low + x * x - lows[count - 1] - last * last) / (2 * (x - last))
                if start > starts[count - 1]:
                    break
                count, start = count - 1, -1.0
            apexes[count], lows[count], starts[count] = x, low, start
            count += 1
        lowest = 0
        for x in range(width):
            while lowest + 1 < count and starts[lowest + 1] <= x:
                lowest += 1
            squared = lows[lowest] + (x - apexes[lowest]) ** 2 if count else limit * limit
            out[y, x] = min(squared, limit * limit)


def distances_to(marked: NDArray, limit: int) -> NDArray:
    """In pixels, as float32. Those above `limit` are given as `limit`."""
    squared = np.empty(marked.shape, np.int32)
    _squared_distances(np.ascontiguousarray(marked), limit, squared)
    return np.sqrt(squared, dtype=np.float32)
