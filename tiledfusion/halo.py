"""Drops the part of a tile's halo that its ground does not need.

The derived halo is sized for dark ground, and is a fifth of a tile's work.
"""

import math
from collections.abc import Callable

from tiledfusion.excerpt import Excerpt
from tiledfusion.geometry.axes import Window
from tiledfusion.planes import Plane

_BLOCK = 8  # pan pixels; darker specks are held in place by what is round them


def _darkest(strip: Plane) -> float:
    """The least mean of a block."""
    rows, columns = (size // _BLOCK for size in strip.shape)
    if not rows * columns:
        return 0.0
    blocks = strip[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, -1)
    return max(float(blocks.sum(axis=1).reshape(-1, _BLOCK).sum(axis=1).min()) / _BLOCK**2, 0.0)


def trimmed(excerpt: Excerpt, core: Window, needed: Callable[[float], float]) -> Excerpt:
    """`needed(darkest)` is the halo for one side. Nodata counts as dark."""
    kept = []
    for axis, (held, own) in enumerate(zip(excerpt.pan_window, core, strict=True)):
        pan = excerpt.pan.swapaxes(0, axis)
        first, last = own.start - held.start, own.stop - held.start
        before, after = (
            math.ceil(needed(_darkest(strip)))
            for strip in (pan[: first + 2 * _BLOCK], pan[max(last - 2 * _BLOCK, 0) :])
        )
        kept.append(held[max(first - before, 0) : last + after])
    return excerpt.cropped((kept[0], kept[1]))
