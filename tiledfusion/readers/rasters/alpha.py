"""Tells a mask from a data band that is only tagged as alpha.

GDAL tags the fourth of four 8-bit bands as alpha by default, and some vendors tag near infrared
so. Only the values can tell: a mask has one opaque value wherever it is not transparent.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader
from rasterio.windows import Window

from tiledfusion.errors import notify

_OPAQUE_VALUES = (1, 255, 2047, 4095, 32767, 65535, 2**31 - 1, 2**32 - 1)
_SIDE = 256  # pixels
_ENOUGH_WINDOWS = 16
_LEAST_OPAQUE_SHARE = 0.8  # leaves room for a feathered edge


def find_mask_band(dataset: DatasetReader) -> int | None:
    """GDAL's number of the alpha band that really is a mask, if there is one."""
    for index, colour in zip(dataset.indexes, dataset.colorinterp, strict=True):
        if colour == ColorInterp.alpha and dataset.count > 1 and _is_mask(dataset, index):
            return index
    return None


def _scattered_windows(dataset: DatasetReader) -> Iterator[Window]:
    """Windows that cover the image, in a fixed random order."""
    is_striped = dataset.block_shapes[0][1] >= dataset.width
    width = dataset.width if is_striped else _SIDE
    height = max(_SIDE**2 // width, 1)
    tops, lefts = range(0, dataset.height, height), range(0, dataset.width, width)
    for number in np.random.default_rng(0).permutation(len(tops) * len(lefts)):
        row, column = divmod(int(number), len(lefts))
        yield Window(lefts[column], tops[row], width, height).crop(*dataset.shape)


def _telling_values(dataset: DatasetReader, index: int) -> tuple[NDArray, bool]:
    """A sample of the band outside any fill, and whether the band was seen to be 0 anywhere."""
    samples = []
    has_zeros = False
    for window in _scattered_windows(dataset):
        # One by one, since rasterio reads only bands of one type together.
        pixels = np.array([dataset.read(number, window=window) for number in dataset.indexes])
        band = pixels[index - 1]
        has_zeros |= not band.all()
        # White fill and saturated cloud look opaque in a data band too.
        is_white = np.isin(band, _OPAQUE_VALUES) & (pixels == band).all(axis=0)
        is_telling = (band != 0) & (band != dataset.nodatavals[index - 1]) & ~is_white
        if is_telling.any():
            samples.append(band[is_telling])
        if len(samples) == _ENOUGH_WINDOWS:
            break
    return np.concatenate(samples or [np.empty(0)]), has_zeros


def _is_mask(dataset: DatasetReader, index: int) -> bool:
    values, has_zeros = _telling_values(dataset, index)
    if not values.size:
        return True
    opaque = values.max()
    opaque_share = np.mean(values == opaque)
    if opaque not in _OPAQUE_VALUES or opaque_share < _LEAST_OPAQUE_SHARE:
        return False
    if opaque_share > 0.99:
        return True
    if has_zeros:  # a feathered edge leads to something transparent
        notify(
            f"Band {index} of {dataset.name} is tagged as alpha and mostly opaque, so it is used "
            f"as a mask. If it holds data, retag it: gdal_edit -colorinterp_{index} undefined."
        )
    return has_zeros
