"""From separate bands to the order of a TIFF block, in which each pixel's values are together."""

from typing import Any

from numba import uint64

from tiledfusion.kernels.compiler import helper, kernel


@helper
def _after(values: Any, band: int, y: int, x: int, mask: Any) -> Any:
    """The value after column `x`, less the bits of `mask` in that column's."""
    at = uint64(x)  # unsigned, or a check for negative indices would keep the loop from vectors
    return values[band, y, at + uint64(1)] - (values[band, y, at] & mask)


@kernel()
def fill_block(pixels: Any, top: int, left: int, as_differences: bool, block: Any) -> None:
    """Fill a (y, x · bands + band) block from unsigned (band, y, x) pixels, and pad it with zeros.

    With `as_differences`, each value is less the one to its left, as in TIFF's predictor 2.
    """
    count = pixels.shape[0]
    width = min(block.shape[1] // count, pixels.shape[2] - left)
    height = min(block.shape[0], pixels.shape[1] - top)
    mask = block.dtype.type(-1 if as_differences else 0)
    for y in range(height):
        row = block[y]
        for band in range(count):
            row[band] = pixels[band, top + y, left]
        if count == 4:  # a count that the compiler knows lets it shuffle whole vectors
            for x in range(width - 1):
                for band in range(4):
                    row[uint64(4 * x + 4 + band)] = _after(pixels, band, top + y, left + x, mask)
        else:
            for band in range(count):
                for x in range(width - 1):
                    value = _after(pixels, band, top + y, left + x, mask)
                    row[uint64(count * (x + 1) + band)] = value
        for x in range(width * count, len(row)):
            row[x] = 0
    for y in range(height, len(block)):
        for x in range(block.shape[1]):
            block[y, x] = 0
