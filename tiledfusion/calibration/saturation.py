"""The value at which an image's samples are clipped."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from tiledfusion.calibration.levels import Levels
from tiledfusion.kernels.planes import Plane
from tiledfusion.scene.labelling.bands import bands_of
from tiledfusion.scene.raster import Raster

FULL_SCALES = [2**bits - 1 for bits in (11, 12, 14)]  # of sensors
_LEAST_VALUES = 32  # a flat or drawn image has fewer, and its top is no limit
_NEIGHBOURS = 8  # the values just below it that a pile-up must dwarf
_PILE = 4  # times their count
_RIVAL = 0.25  # of the top's count; smaller piles are ignored


def saturation_of(
    raster: Raster, band: int, levels: Levels, images: Sequence[Plane]
) -> float | None:
    """The product's own value, else a pile-up at the top, else a full scale that is reached."""
    top, declared = levels.top, bands_of(raster.array)[band].saturation
    # Coordinates outlive arithmetic: the product's value holds only while these are its counts.
    if declared is not None and top <= declared and top.is_integer():
        return declared
    stored, _ = raster.stored_as
    is_full_scale = top in FULL_SCALES or (stored.kind in "ui" and top == np.iinfo(stored).max)
    if not is_full_scale and np.isinf(levels.saturation):
        return None
    values, counts = np.unique(np.concatenate(images, axis=None), return_counts=True)
    counts = counts[(values != 0) & (values <= top)]  # nodata is 0
    if len(counts) < _LEAST_VALUES:
        return None
    return top if is_full_scale or _only_the_top_piles_up(counts) else None


def _only_the_top_piles_up(counts: NDArray) -> bool:
    """Of each value's count, in order. Piles at other bright values mean plateaus, not a limit."""
    windows = sliding_window_view(counts[len(counts) // 2 :], _NEIGHBOURS + 1)
    windows = windows[windows[:, -1] >= counts[-1] * _RIVAL]
    is_pile = windows[:, -1] > _PILE * np.median(windows[:, :-1], axis=1)
    return bool(is_pile[-1] and not is_pile[:-1].any())
