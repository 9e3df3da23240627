"""Chooses the scales of the matching, and the sites that are read for it."""

import math

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window
from tiledfusion.graphs.computing import compute
from tiledfusion.mapping.comparing.sight import Sight
from tiledfusion.mapping.comparing.site import MARGIN, Scales, Site
from tiledfusion.mapping.ortho.positions import at_corners
from tiledfusion.scene.raster import Raster
from tiledfusion.survey.account import spread_squares
from tiledfusion.survey.look import survey_of

LARGEST_ERROR = 200  # metres
_SPARE_REACH = 1.1  # for pixels that are not square
_LEAST_REACH = 32  # pixels of the finest level, for images of which 200 m are only a few
_SITE = 1024  # pixels a side: a chunk of most files
_SITE_SIDES = (48, 2048)  # at least, in the finest level's pixels; at most, in the reference's
_SEARCHED = 256  # pixels a side of a site, and of the reach, at the search's level
_SMOOTH_WEIGHT = 0.05  # of a site without texture, beside one that is all textured land
_NEARBY_WEIGHT = 0.001  # of a site that the reference shows only if the model is off


def reach_for(pixel_metres: float, finest: int) -> int:
    """In the image's pixels."""
    return max(math.ceil(_SPARE_REACH * LARGEST_ERROR / pixel_metres), _LEAST_REACH * finest)


def scales_for(
    shape: tuple[int, int], pixel_metres: float, reference_pixel: float
) -> tuple[Scales, int]:
    """And the side of a site. `reference_pixel` is in the image's pixels."""
    finest = max(round(reference_pixel), 1)
    reach = reach_for(pixel_metres, finest)
    side = max(min(_SITE, _SITE_SIDES[1] * reference_pixel), _SITE_SIDES[0] * finest, reach)
    side = 2 ** math.ceil(math.log2(side))
    levels = [finest]
    while max(min(side, *shape), reach) > _SEARCHED * levels[0]:
        levels.insert(0, 2 * levels[0])
    reach = levels[0] * math.ceil(reach / levels[0])
    # Three levels are enough: the finest, the search's, and one between them.
    kept = sorted({levels[0], levels[len(levels) // 2], finest}, reverse=True)
    return Scales(tuple(kept), reach, reference_pixel), side


def _edges(size: int, side: int) -> NDArray:
    """The last site takes what is left over."""
    return np.append(np.arange(max(round(size / side), 1)) * side, size)


def _shares_shown(corners: NDArray, shape: tuple[int, int], margin: float) -> NDArray:
    """Of each site's box in the reference, the share within `margin` of the reference's pixels."""
    low, high = np.min(at_corners(corners), axis=0), np.max(at_corners(corners), axis=0)
    inside = np.minimum(high, np.reshape(shape, (2, 1, 1)) + margin) - np.maximum(low, -margin)
    return np.nan_to_num((np.maximum(inside, 0) / np.maximum(high - low, 1e-9)).prod(axis=0))


def _textured_shares(image: Raster, edges: list[NDArray]) -> NDArray:
    """Of each site, by the survey's places nearest to 4 × 4 points of it."""
    [survey] = compute(survey_of(image))
    nearest = []
    for lines, places in zip(edges, (survey.rows, survey.columns), strict=True):
        points = lines[:-1, None] + np.diff(lines)[:, None] * (np.arange(4) + 0.5) / 4
        nearest.append(np.abs(points[..., None] - places).argmin(axis=-1))
    return survey.account.is_textured[nearest[0][:, :, None, None], nearest[1]].mean(axis=(1, 3))


def windows_to_try(
    image: Raster, sight: Sight, scales: Scales, side: int, enough: int, most: int
) -> list[Window]:
    """The best first: textured land that the reference covers, far from the sites before it."""
    edges = [_edges(size, side) for size in image.grid.shape]
    nodes = np.array(np.meshgrid(*edges, indexing="ij"), float)
    corners = sight.in_reference(nodes.reshape(2, -1) - 0.5).reshape(nodes.shape) + 0.5
    shown, nearby = (
        _shares_shown(corners, sight.reference.grid.shape, margin)
        for margin in (0, scales.reach / scales.reference_pixel)
    )
    weights = shown + _NEARBY_WEIGHT * nearby
    if np.count_nonzero(weights) > enough:
        weights *= _SMOOTH_WEIGHT + _textured_shares(image, edges)
    return [
        Window(*(range(at, lines[at // side + 1]) for at, lines in zip(corner, edges, strict=True)))
        for corner in spread_squares(edges[0][:-1], edges[1][:-1], weights, side, most)
    ]


def site_at(window: Window, sight: Sight, scales: Scales) -> Site | None:
    """None where the reference has nothing to read for it."""
    searched = window.widened(scales.reach + MARGIN * scales.levels[0])
    lattice = sight.lattice(searched)
    known = lattice.nodes[:, np.isfinite(lattice.nodes).all(axis=0)]
    if not known.size:
        return None
    box = Window(*(range(math.floor(line.min()), math.ceil(line.max()) + 1) for line in known))
    under = box.overlap(Window.of(*sight.reference.grid.shape))
    # A site on the seam of a map of the world lies at both its ends.
    is_torn = max(under.shape) > 4 * max(searched.shape) / scales.reference_pixel
    is_sliver = min(under.shape) < 2 * scales.levels[0] / scales.reference_pixel
    if is_torn or is_sliver or min(window.shape) < scales.levels[0]:
        return None
    return Site(window, under, lattice, scales)
