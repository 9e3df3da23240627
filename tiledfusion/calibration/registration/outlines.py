"""Tells a pan and an MS of different ground from a pair that merely has no detail to match.

Neither fits at the scale of a pixel. But in coarse blocks, noise and waves vanish, and cloud and
snow have the same outlines in both images, whereas different ground has different ones.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.axes import cells_under
from tiledfusion.scene.excerpt import Excerpt

_BLOCKS = (8, 4, 2)  # MS pixels a side: the largest of which there are enough
_ENOUGH_BLOCKS, _LEAST_STEPS = 64, 20
# Steps between blocks over steps between pixels, as variances, beyond twice what white noise gives.
# Pléiades, WorldView and Landsat pairs of land have over 0.8.
_LEAST_STRUCTURE = 0.15
_LEAST_CORRELATION = 0.6  # of those steps. Such pairs have over 0.9, and mirrored under 0.2.
_MOST_KURTOSIS = 4  # of the steps on a plain surface. A normal distribution has 3.
_MOST_CONTRAST = 0.1  # its standard deviation over its mean


def _layers(excerpt: Excerpt) -> NDArray:
    """The pan's mean under each MS pixel, and then the bands, with NaN for nodata."""
    cells = cells_under(excerpt.axes, excerpt.pan_window).overlap(excerpt.ms_window)
    pan = excerpt.pan
    if excerpt.pan_valid is not None:
        pan = np.where(excerpt.pan_valid, pan, np.nan)
    for index, (axis, span) in enumerate(zip(excerpt.axes, excerpt.pan_window, strict=True)):
        starts = np.searchsorted(axis.nearest_ms(span), cells[index]).clip(max=len(span) - 1)
        counts = np.diff(starts, append=len(span)).clip(min=1)
        pan = np.add.reduceat(pan, starts, index) / np.expand_dims(counts, 1 - index)
    part = cells.within(excerpt.ms_window)
    bands = [
        band[part] if present is None else np.where(present[part], band[part], np.nan)
        for band, present in zip(excerpt.ms, excerpt.present, strict=True)
    ]
    return np.array([pan, *bands], float)


def _block_means(layers: NDArray, side: int) -> NDArray:
    """NaN where under half is valid, so that Landsat 7's gaps leave some blocks."""
    count, rows, columns = len(layers), layers.shape[1] // side, layers.shape[2] // side
    blocks = layers[:, : rows * side, : columns * side].reshape(count, rows, side, columns, side)
    is_valid = np.isfinite(blocks).all(axis=0)
    valid = is_valid.sum(axis=(1, 3))
    return blocks.sum(axis=(2, 4), where=is_valid) / np.where(2 * valid > side**2, valid, np.nan)


def _steps(sites: Sequence[NDArray], axis: int) -> NDArray:
    """(layer, step): the valid differences between neighbours along an axis."""
    steps = np.hstack([np.diff(site, axis=axis).reshape(len(site), -1) for site in sites])
    return steps[:, np.isfinite(steps).all(axis=0)]


def outlines_differ(excerpts: Sequence[Excerpt]) -> bool:
    """Whether the pan or the MS has coarse shapes that the other lacks."""
    sites = list(map(_layers, excerpts))
    has_values = np.any([np.isfinite(site).any(axis=(1, 2)) for site in sites], axis=0)
    sites = [site[has_values] for site in sites]
    if not has_values[0] or has_values.sum() < 2:
        return False
    size = sum(site[0].size for site in sites)
    side = next((side for side in _BLOCKS if size >= _ENOUGH_BLOCKS * side**2), _BLOCKS[-1])
    blocks = [_block_means(site, side) for site in sites]
    fine, coarse = ([_steps(images, axis) for axis in (1, 2)] for images in (sites, blocks))
    if min(steps.shape[1] for steps in coarse) < _LEAST_STEPS:
        return False
    least = _LEAST_STRUCTURE + 2 / side**2
    # Both ways, since a detector's stripes are shapes in one direction alone.
    has_shapes = np.all(
        [c.var(1) > least * f.var(1) for c, f in zip(coarse, fine, strict=True)], axis=0
    )
    if not (has_shapes[0] or has_shapes[1:].all()):
        return False
    covariances = np.cov(np.hstack([steps - steps.mean(1, keepdims=True) for steps in coarse]))
    limits = _LEAST_CORRELATION * np.sqrt(covariances[0, 0] * covariances.diagonal()[1:])
    return not (np.abs(covariances[0, 1:]) > limits).any()


def is_plain(excerpts: Sequence[Excerpt]) -> bool:
    """Whether every image is faint and has no edges, as swell and a deck of cloud are.

    Those move between the pan's and the MS's moment, so how they match says nothing of the pair.
    """
    for layer in zip(*map(_layers, excerpts), strict=True):
        values = np.concatenate([site[np.isfinite(site)] for site in layer])
        steps = np.hstack([_steps([site[None] for site in layer], axis) for axis in (1, 2)])
        if not steps.size:
            continue
        has_edges = np.mean(steps**4) > _MOST_KURTOSIS * np.mean(steps**2) ** 2
        if has_edges or values.std() > _MOST_CONTRAST * abs(values.mean()):
            return False
    return True
