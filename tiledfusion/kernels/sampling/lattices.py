"""Bilinear interpolation of (field, row, column) nodes that lie `step` pixels apart.

Pixels are counted from the first node, and lie before the last one.
"""

from typing import Any

from numba import types

from tiledfusion.kernels.compiler import INDICES, kernel

_FIELDS = types.float64[:, :, ::1]


@kernel(_FIELDS, types.int64, types.int64, types.int64, _FIELDS)
def fill_window(nodes: Any, step: int, top: int, left: int, out: Any) -> None:
    """The fields at each pixel of the window that starts at (`top`, `left`)."""
    width = out.shape[2]
    for field in range(out.shape[0]):
        for y in range(out.shape[1]):
            row, down = (top + y) // step, (top + y) % step / step
            above, below, values = nodes[field, row], nodes[field, row + 1], out[field, y]
            column, offset = left // step, left % step
            before = above[column] + down * (below[column] - above[column])
            x = 0
            while x < width:
                column += 1
                after = above[column] + down * (below[column] - above[column])
                slope = (after - before) / step
                while offset < step and x < width:
                    values[x] = before + offset * slope
                    offset += 1
                    x += 1
                before, offset = after, 0


@kernel(_FIELDS, types.int64, INDICES, INDICES, types.float64[:, ::1])
def fill_points(nodes: Any, step: int, rows: Any, columns: Any, out: Any) -> None:
    """The fields at the pixels (`rows`, `columns`), as (field, point)."""
    for point in range(rows.size):
        down, right = rows[point] / step, columns[point] / step
        row, column = types.uint64(down), types.uint64(right)
        next_row, next_column = row + types.uint64(1), column + types.uint64(1)
        down, right = down - row, right - column
        for field in range(out.shape[0]):
            above, below = nodes[field, row, column], nodes[field, next_row, column]
            above += right * (nodes[field, row, next_column] - above)
            below += right * (nodes[field, next_row, next_column] - below)
            out[field, point] = above + down * (below - above)
