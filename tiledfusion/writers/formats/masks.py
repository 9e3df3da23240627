"""A mask in place of the nodata value, which lossy compression would not keep."""

import numpy as np
from numpy.typing import NDArray

_CELL = 16  # pixels a side that JPEG and WebP compress together


def split(pixels: NDArray, nodata: float) -> tuple[NDArray, NDArray]:
    """The 8-bit (band, y, x) pixels to compress, and where all their bands are valid.

    A gap beside valid pixels takes their mean colour. Black would bleed into them.
    """
    valid = (pixels != nodata).all(axis=0)
    if valid.all() or not valid.any():
        return pixels, valid
    height, width = valid.shape
    starts = [np.arange(0, size, _CELL) for size in valid.shape]

    def cell_sums(values: NDArray) -> NDArray:
        down = np.add.reduceat(values, starts[0], axis=-2, dtype=np.uint32)
        return np.add.reduceat(down, starts[1], axis=-1)

    means = (cell_sums(pixels * valid) // np.maximum(cell_sums(valid), 1)).astype(pixels.dtype)
    fill = means.repeat(_CELL, axis=1).repeat(_CELL, axis=2)[:, :height, :width]
    return np.where(valid, pixels, fill), valid


def joined(pixels: NDArray, valid: NDArray, nodata: float) -> NDArray:
    """Decoded pixels with the nodata value where they are not valid, and nowhere else."""
    value = int(nodata)
    nearest = value - 1 if value else 1
    return np.where(valid, np.where(pixels == value, nearest, pixels), value).astype(pixels.dtype)
