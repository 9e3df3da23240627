"""Smooth heights where a DEM has none."""

import numpy as np
from numpy.typing import NDArray

RELAXATIONS = 24  # each carries a height one post farther, so this is also their reach


def bilinear(values: NDArray, rows: NDArray, columns: NDArray) -> NDArray[np.float64]:
    """`values` between its posts, which are at whole numbers. Beyond them the edge goes on."""
    height, width = values.shape
    rows, columns = np.clip(rows, 0, height - 1), np.clip(columns, 0, width - 1)
    top, left = rows.astype(np.intp), columns.astype(np.intp)
    down, across = rows - top, columns - left
    flat = values.ravel()
    first, to_right = top * width + left, left < width - 1
    below = first + width * (top < height - 1)
    upper = flat[first] * (1 - across) + flat[first + to_right] * across
    lower = flat[below] * (1 - across) + flat[below + to_right] * across
    return upper + (lower - upper) * down


def enlarged(cells: NDArray, factor: int, rows: range, columns: range) -> NDArray[np.float64]:
    """Heights at these posts, from the means of cells of `factor` posts a side."""
    row, column = ((np.array(axis) + 0.5) / factor - 0.5 for axis in (rows, columns))
    return bilinear(cells, row[:, None], column[None, :])


def relaxed(heights: NDArray, guess: NDArray) -> NDArray:
    """`heights` with `guess` in place of NaN, bent to meet the known posts round each void."""
    is_void = np.isnan(heights)
    heights = np.where(is_void, guess, heights).astype(np.float32)
    for _ in range(RELAXATIONS):
        padded = np.pad(heights, 1, mode="edge")
        around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
        np.copyto(heights, (around + heights) / 5, where=is_void)
    return heights


def filled(heights: NDArray) -> NDArray:
    """`heights` with a membrane across its NaNs, found coarse to fine. One post must be known."""
    if not np.isnan(heights).any():
        return heights
    rows, columns = heights.shape
    even = np.pad(heights, ((0, rows % 2), (0, columns % 2)), constant_values=np.nan)
    cells = even.reshape(len(even) // 2, 2, -1, 2)
    with np.errstate(invalid="ignore"):
        halved = np.nansum(cells, (1, 3)) / np.isfinite(cells).sum((1, 3))
    return relaxed(heights, enlarged(filled(halved), 2, range(rows), range(columns)))
