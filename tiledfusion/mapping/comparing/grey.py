"""A part of an image as one band of block means, with NaN for nodata."""

import math
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window
from tiledfusion.graphs.cropping import with_bands
from tiledfusion.graphs.origins import reader_of
from tiledfusion.readers.rasters.pixels import Mosaic
from tiledfusion.scene.float_nodata import could_be_data
from tiledfusion.scene.raster import Raster

_MOST_BANDS = 3  # the first are nearly always visible light, as most of a pan is
_LEAST_VALID = 0.75  # of a block's pixels
_READ_AT_ONCE = 1024  # pixels a side


def block_means(image: NDArray, side: int) -> NDArray:
    """Without the last rows and columns that fill no block."""
    if side == 1:
        return image
    height, width = (size // side for size in image.shape)
    image = image[: height * side, : width * side]
    valid = np.isfinite(image)
    totals, counts = (
        layer.reshape(height, side, width * side).sum(1).reshape(height, width, side).sum(2)
        for layer in (np.where(valid, image, np.float32(0)), valid.astype(np.float32))
    )
    return totals / np.where(counts >= _LEAST_VALID * side**2, counts, np.float32("nan"))


def at_reduced_level(image: Raster, most: float) -> Raster:
    """From a level of its files, if they have any, with pixels up to `most` times as large."""
    mosaic, bands = reader_of(image.data, Mosaic) or (None, [])
    if mosaic is None:
        return image
    most = min(most, *(piece.most_reduction for piece in mosaic.pieces))
    if most < 2:
        return image
    reduction = 2 ** int(math.log2(most))
    data = with_bands(mosaic.reduced(reduction), bands)
    grid = image.grid.resampled(data.shape[1:], (0, 0), (reduction, reduction))
    return replace(image, array=xr.DataArray(data, dims=image.array.dims), grid=grid)


def _grey(bands: NDArray, nodata: float | None, block: int) -> NDArray:
    # Zero in all bands is a collar, marked or not. Two collars' edges would match each other.
    is_void = (bands == 0).all(axis=0) | ~could_be_data(bands).all(axis=0)
    if nodata is not None:
        is_void |= (bands == nodata).any(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):  # only in voids
        mean = bands.mean(axis=0, dtype=np.float32)
    mean[is_void] = np.nan
    return block_means(mean, block)


def lazy_grey(data: da.Array, nodata: float | None, window: Window, block: int) -> da.Array:
    """Each chunk is reduced on its own, so a large window is never held whole."""
    rows, columns = (slice(span.start, span.stop - len(span) % block) for span in window)
    side = block * max(_READ_AT_ONCE // block, 1)
    part = data[:_MOST_BANDS, rows, columns].rechunk((-1, side, side))
    chunks = [tuple(size // block for size in sizes) for sizes in part.chunks[1:]]
    meta = np.empty((0, 0), np.float32)
    return part.map_blocks(_grey, nodata, block, chunks=chunks, drop_axis=0, meta=meta)


def _cubic_weights(fractions: NDArray) -> list[NDArray]:
    """Catmull and Rom's, for the pixels from one before a position to two after it."""
    t, s = fractions, 1 - fractions
    return [-t * s * s / 2, s + t * s * (1 - 1.5 * t), t + t * s * (1 - 1.5 * s), -t * t * s / 2]


@dataclass(frozen=True, eq=False)
class GreyPart:
    values: NDArray
    corner: tuple[float, float]  # in the whole image
    block: int  # the image's pixels along one of `values`

    def coarser(self, times: int) -> "GreyPart":
        return GreyPart(block_means(self.values, times), self.corner, self.block * times)

    def blurred(self, side: float) -> "GreyPart":
        """Means over about `side` of the image's pixels. They overlap, so that `at` is exact."""
        part = self.coarser(max(int(side / self.block / 2 + 0.01), 1))
        values, count = part.values, min(round(side / part.block), *part.values.shape)
        if count <= 1:
            return part
        for _ in range(2):
            last = len(values) - count + 1
            values = np.mean([values[first : first + last] for first in range(count)], axis=0).T
        top, left = (start + (count - 1) / 2 * part.block for start in self.corner)
        return GreyPart(values, (top, left), part.block)

    def at(self, pixels: NDArray) -> NDArray:
        """The values at (row or column, ...) pixels of the whole image; NaN beyond this part."""
        border = 4
        padded = np.pad(self.values, border, constant_values=np.nan)
        firsts, weights = [], []
        for positions, start, size in zip(pixels, self.corner, padded.shape, strict=True):
            own = np.nan_to_num((positions - start + 0.5) / self.block - 0.5 + border)
            own = np.clip(own, 1, size - 3)
            whole = own.astype(np.intp)
            firsts.append(whole - 1)
            weights.append(_cubic_weights((own - whole).astype(np.float32)))
        width = padded.shape[1]
        first, flat = firsts[0] * width + firsts[1], padded.ravel()
        total = np.zeros(first.shape, np.float32)
        for row, down in enumerate(weights[0]):
            for column, across in enumerate(weights[1]):
                total += down * across * flat[row * width + column :].take(first)
        return total
