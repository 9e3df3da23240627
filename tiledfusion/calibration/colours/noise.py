"""Measures the pan's noise, as the finest detail of the sample's quietest ground.

Ground has little detail at that scale, and noise has most of its own there. Where no ground is
smooth the figure is too high, so `methods.robust.texture` bounds it by what the bands leave
unexplained.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tiledfusion.methods.robust.samples import FLAT
from tiledfusion.methods.tile import Tile
from tiledfusion.solvers.operators import blurred

_BLOCK = 8  # pan pixels a side
_QUIETEST = 2  # percentile: enough to pass over the few blocks at the edge of a flat collar
_KEPT = 0.87  # the share of white noise's deviation that is finer than a blur of one pixel


def _blocks(image: NDArray) -> NDArray:
    """As (row of blocks, row, column of blocks, column)."""
    rows, columns = (size // _BLOCK for size in image.shape)
    return image[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)


def _deviations(tile: Tile) -> NDArray:
    """Of the finest detail, in each block that is neither flat nor clipped."""
    detail = _blocks(tile.pan - blurred(tile.pan, (1, 1)))
    deviations = np.sqrt(np.square(detail).sum(axis=1).mean(axis=2) / _BLOCK)
    tops = _blocks(tile.pan).max(axis=1).max(axis=2)
    is_clipped = tops >= (np.inf if tile.saturation is None else tile.saturation)
    return deviations[(deviations > FLAT * np.abs(tops)) & (tops != 0) & ~is_clipped]


def pan_noise(sample: Sequence[Tile]) -> float:
    """A deviation in the pan's units; 0 for a flat sample."""
    deviations = np.concatenate([_deviations(tile) for tile in sample])
    return float(np.percentile(deviations, _QUIETEST)) / _KEPT if deviations.size else 0.0
