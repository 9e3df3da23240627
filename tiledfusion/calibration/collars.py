"""Finds a collar of constant fill that is not marked as nodata."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tiledfusion.calibration.saturation import FULL_SCALES
from tiledfusion.errors import notify
from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.scene.excerpt import Excerpt, both
from tiledfusion.scene.labelling.bands import bands_of
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import Raster

_LEAST_SHARE = 0.005  # of the sample
_LEAST_BORDER = 0.02  # of the pixels along the sample's borders
_BRIGHTEST_CLOUD = 12  # times the ground's median
_STEP = 3  # pixels; far enough to cross an edge that resampling has blurred

Image = tuple[Plane, Mask | None]


def _valid_values(image: NDArray, valid: NDArray | None, part: tuple) -> NDArray:
    return image[part].ravel() if valid is None else image[part][valid[part]]


def _commonest_at_the_border(images: Sequence[Image]) -> float | None:
    """A collar reaches the border of any window that sees it."""
    sides = (np.s_[0, :], np.s_[-1, :], np.s_[:, 0], np.s_[:, -1])
    border = np.concatenate([_valid_values(*image, side) for image in images for side in sides])
    values, counts = np.unique(border, return_counts=True)
    is_common = border.size and counts.max() > _LEAST_BORDER * border.size
    return float(values[counts.argmax()]) if is_common else None


def _fill_of(images: Sequence[Image]) -> float | None:
    """A value that covers flat areas, and ends at a cliff: calm water and cloud fade out."""
    fill = _commonest_at_the_border(images) if all(image.size for image, _ in images) else None
    if fill is None:
        return None
    flat_count = valid_count = 0
    ground, shores = [], []
    for image, valid in images:
        coarse = image[::_STEP, ::_STEP]
        is_valid = np.ones(coarse.shape, bool) if valid is None else valid[::_STEP, ::_STEP]
        is_fill, is_ground = is_valid & (coarse == fill), is_valid & (coarse != fill)
        is_flat = is_fill[1:, 1:] & is_fill[:-1, 1:] & is_fill[1:, :-1] & is_fill[:-1, :-1]
        flat_count, valid_count = flat_count + is_flat.sum(), valid_count + is_valid.sum()
        # The ground pixels that touch a flat 2 × 2, which lies one or two pixels up and left.
        flat = np.pad(is_flat, 2)
        height, width = coarse.shape
        near = [flat[y : y + height, x : x + width] for y in range(4) for x in range(4)]
        shores.append(coarse[is_ground & np.any(near, axis=0)])
        ground.append(coarse[is_ground])
    shore, land = np.concatenate(shores), np.concatenate(ground)
    if flat_count <= _LEAST_SHARE * valid_count or not land.size:
        return None
    if not shore.size or fill == 0:  # whole sites of it, or the usual fill
        return fill
    cliff = np.median(np.abs(shore - fill))
    # The second bound tells fill from calm water, whose noise is a count or two.
    is_cliff = cliff > 0.75 * np.median(np.abs(land - fill)) and cliff > 0.1 * abs(fill)
    return fill if is_cliff else None


def _may_be_cloud(fill: float | None, images: Sequence[Image]) -> bool:
    """Whether flat ground of this value would be bright, but within the scene's own range."""
    if fill is None:
        return False
    values = np.concatenate([_valid_values(*image, np.s_[::_STEP, ::_STEP]) for image in images])
    land = values[values != fill]
    return bool(land.size and np.median(land) < fill < _BRIGHTEST_CLOUD * np.median(land))


def _without(image: Image, fill: float | None) -> Image:
    values, valid = image
    if fill is None or not (values == fill).any():
        return image
    is_ground = np.ascontiguousarray(values != fill)
    return planes.copy_of(np.where(is_ground, values, 0)), both(valid, is_ground)


def _ms_fill(excerpts: Sequence[Excerpt]) -> float | None:
    """A collar has one value in all the bands that have any."""
    fills = set()
    for band in range(len(excerpts[0].ms)):
        images = [(excerpt.ms[band], excerpt.present[band]) for excerpt in excerpts]
        if any(valid is None or valid.any() for _, valid in images):
            fills.add(_fill_of(images))
    return fills.pop() if len(fills) == 1 else None


def _is_clipped_ground(
    fill: float, raster: Raster, images: Sequence[Image], is_shared: bool
) -> bool:
    """Whether the flat areas are cloud, snow, salt or glint, at the top of the image's range.

    `is_shared` says that the other image has flat areas of the same value, as under a collar.
    """
    if any(band.saturation == fill for band in bands_of(raster.array)):
        return True
    if any((image > fill).any() for image, _ in images):
        return False
    return fill in FULL_SCALES or (not is_shared and _may_be_cloud(fill, images))


def without_collars(scene: Scene, excerpts: list[Excerpt]) -> list[Excerpt]:
    """The sample with an unmarked collar masked, after a notice. The fusion still sees it."""
    pans = [(excerpt.pan, excerpt.pan_valid) for excerpt in excerpts]
    all_bands = [band for each in excerpts for band in zip(each.ms, each.present, strict=True)]
    pan_fill, ms_fill = _fill_of(pans), _ms_fill(excerpts)
    suspects = {
        role: fill
        for role, raster, images, fill in (
            ("pan", scene.pan, pans, pan_fill),
            ("MS", scene.ms, all_bands, ms_fill),
        )
        if fill is not None and not _is_clipped_ground(fill, raster, images, pan_fill == ms_fill)
    }
    pan_fill, ms_fill = suspects.get("pan"), suspects.get("MS")
    for fill in sorted(set(suspects.values())):
        roles = [role for role, value in suspects.items() if value == fill]
        text = f"{fill:.9g}"
        notify(
            f"Part of the {' and the '.join(roles)} is {text} throughout, and not marked as "
            f"nodata. If that is the empty collar round the scene, use --nodata {text} "
            f"(nodata={text} in Python)."
        )
    if ms_fill in (None, pan_fill) and _may_be_cloud(pan_fill, pans):
        return excerpts  # then it belongs in the scene's levels
    masked = []
    for excerpt in excerpts:
        pan, pan_valid = _without((excerpt.pan, excerpt.pan_valid), pan_fill)
        bands = [_without(band, ms_fill) for band in zip(excerpt.ms, excerpt.present, strict=True)]
        ms, present = [values for values, _ in bands], [valid for _, valid in bands]
        masked.append(replace(excerpt, pan=pan, pan_valid=pan_valid, ms=ms, present=present))
    return masked
