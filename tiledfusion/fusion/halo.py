"""Drops the parts of a tile's halo that would do harm, or that its ground does not need."""

import math
from collections.abc import Callable
from dataclasses import replace

from tiledfusion.geometry.axes import Axis
from tiledfusion.geometry.window import Window
from tiledfusion.kernels.planes import Plane
from tiledfusion.scene.excerpt import Excerpt

_BLOCK = 8  # pan pixels; a smaller dark speck is constrained by its brighter neighbours
_BEYOND = 1.5  # MS pixels; a delivery's own MS overhangs its pan by less
_FOOTPRINT = 3  # in σ; the blur's tail beyond this is too weak to be worth more halo


def _darkest(strip: Plane) -> float:
    """The mean of the strip's darkest block; 0 if that is negative or no block fits."""
    rows, columns = (size // _BLOCK for size in strip.shape)
    if not rows * columns:
        return 0.0
    blocks = strip[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, -1)
    block_sums = blocks.sum(axis=1).reshape(-1, _BLOCK).sum(axis=1)
    return max(float(block_sums.min()) / _BLOCK**2, 0.0)


def trimmed(excerpt: Excerpt, core: Window, needed: Callable[[float], float]) -> Excerpt:
    """Crop the halo on each side of `core` to what the brightness there needs.

    The full halo is sized for dark ground, and is a fifth of a tile's work. `needed(darkest)`
    returns one side's halo in pan pixels from its darkest pan value. Nodata counts as dark.
    """
    kept = []
    for axis, (with_halo, core_span) in enumerate(zip(excerpt.pan_window, core, strict=True)):
        pan = excerpt.pan.swapaxes(0, axis)
        first, last = core_span.start - with_halo.start, core_span.stop - with_halo.start
        before, after = (
            math.ceil(needed(_darkest(strip)))
            for strip in (pan[: first + 2 * _BLOCK], pan[max(last - 2 * _BLOCK, 0) :])
        )
        kept.append(with_halo[max(first - before, 0) : last + after])
    return excerpt.cropped(Window(*kept))


def without_cut_samples(excerpt: Excerpt, core: Window, sigma: float) -> Excerpt:
    """Leave out the MS samples that see ground beyond the halo.

    No image of the tile explains them, and a solver that tried would ring far into the core.
    """
    margins = []
    for axis, with_halo, core_span in zip(excerpt.axes, excerpt.pan_window, core, strict=True):
        width, scene = math.ceil(_FOOTPRINT * sigma + axis.ratio / 2), axis.covered()
        before = (
            min(width, core_span.start - with_halo.start) if with_halo.start > scene.start else 0
        )
        after = min(width, with_halo.stop - core_span.stop) if with_halo.stop < scene.stop else 0
        margins.append((before, after))
    return replace(excerpt, unsampled=tuple(margins))


def ends_inside_ms(axis: Axis) -> tuple[bool, bool]:
    """Whether the MS goes on beyond the pan's start, and beyond its end."""
    last_centre = axis.origin + axis.ratio * (axis.ms_size - 1)
    margin = _BEYOND * axis.ratio
    return axis.origin < -margin, last_centre > axis.pan_size - 1 + margin


def without_outer_samples(excerpt: Excerpt) -> Excerpt:
    """Where the pan was cut from a larger scene, leave out the samples centred beyond it."""
    margins = []
    for axis, window, (before, after) in zip(
        excerpt.axes, excerpt.pan_window, excerpt.unsampled, strict=True
    ):
        width = min(math.ceil(axis.ratio / 2), axis.pan_size // 4)
        starts_inside, ends_inside = ends_inside_ms(axis)
        if starts_inside and window.start == 0:
            before = width
        if ends_inside and window.stop == axis.pan_size:
            after = width
        margins.append((before, after))
    return replace(excerpt, unsampled=tuple(margins))
