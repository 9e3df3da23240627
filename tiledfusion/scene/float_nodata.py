"""Which floating-point pixels are nodata."""

import numpy as np
from numpy.typing import NDArray

_TOLERANCE = 2 * np.finfo(np.float32).eps
# No sensor's values come near this, and the usual fills (1e20, 1e30, ±3.4e38) lie beyond it.
# A tile's sum of squares of smaller values still fits float32.
_LARGEST_VALUE = np.float32(1e15)


def could_be_data(pixels: NDArray) -> NDArray[np.bool_]:
    """False for NaN, infinity, and values so huge that they are fill whether declared or not."""
    return (pixels > -_LARGEST_VALUE) & (pixels < _LARGEST_VALUE)


def matches_nodata(pixels: NDArray, nodata: float) -> NDArray[np.bool_]:
    """As GDAL compares them: within a few float32 steps, in the pixels' type.

    Near the end of the type's range the sum overflows, so a tag with too few digits, such as
    -3.40282e38, matches the lowest float32.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        value = pixels.dtype.type(nodata)
        return (pixels == value) | (np.abs(pixels - value) < _TOLERANCE * np.abs(pixels + value))


def with_exact_nodata(pixels: NDArray, nodata: float) -> NDArray:
    return np.where(matches_nodata(pixels, nodata), pixels.dtype.type(nodata), pixels)
