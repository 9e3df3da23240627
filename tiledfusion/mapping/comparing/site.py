"""Matches one site: first as a whole over a wide search, and then in patches at finer levels.

The reference is drawn as the uncorrected model would see it. An error of the model is then the
same shift on a hill as in a valley.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window
from tiledfusion.mapping.comparing.correlation import BestShifts
from tiledfusion.mapping.comparing.grey import GreyPart
from tiledfusion.mapping.ortho.positions import Lattice

# docs/background/alignment.md has what right and wrong references score.
_LEAST_SIGNIFICANCE = 8  # a site's score, over that of chance
_MOST_RIVAL = 0.7  # of a site's score: rows of trees or houses match at many shifts
_LEAST_PATCH_SCORE = 4.5
_MOST_PATCH_RIVAL = 0.8  # a straight edge matches all along itself
_LEAST_PATCHES = 4  # that agree, in a site
_AGREEMENT = 1.0  # pixels of the level

_PATCH_SIDES = (16, 48)  # pixels of the level: the least and the most
_PATCHES_A_SIDE = 5
_PATCH_REACH = 3  # pixels of the search, round the site's shift
MARGIN = _PATCH_REACH + 4  # pixels of the search that patches may need beyond its reach
MOST_SLOPE = 0.005  # of a shift across the image: a turn of 0.3°, or a scale that is 0.5% off


@dataclass(frozen=True)
class Scales:
    """In the image's pixels."""

    levels: tuple[int, ...]  # the sides of a pixel: the search's first, and the finest last
    reach: int  # of the search; a multiple of its pixel
    reference_pixel: float

    @property
    def reference_block(self) -> int:
        """The reference is read in means of so many pixels a side: half the finest level's."""
        return max(int(self.levels[-1] / self.reference_pixel / 2 + 0.01), 1)


@dataclass(frozen=True, eq=False)
class PatchMatches:
    """Both are (patch, row or column), in the image's pixels."""

    centres: NDArray
    shifts: NDArray  # to the pixel at which the uncorrected model has the centre's ground


@dataclass(frozen=True, eq=False)
class SiteMatch:
    is_compared: bool  # both images have detail there
    tried: dict[int, int]  # patches, by level
    agreeing: dict[int, PatchMatches]  # by level, where enough agree


def largest_agreement(centres: NDArray, shifts: NDArray, tolerance: float) -> NDArray:
    """Which of the (point, 2) shifts agree with the one that most agree with."""
    apart, unlike = (np.linalg.norm(each[:, None] - each, axis=2) for each in (centres, shifts))
    agree = unlike <= tolerance + MOST_SLOPE * apart
    return agree[agree.sum(axis=1).argmax()]


@dataclass(frozen=True, eq=False)
class Site:
    window: Window  # of the image
    under: Window  # of the reference
    lattice: Lattice  # from the one to the other
    scales: Scales

    def match(self, image: NDArray, reference: NDArray) -> SiteMatch:
        """Of the two windows' grey block means at the finest level."""
        search, finest = self.scales.levels[0], self.scales.levels[-1]
        own = GreyPart(image, self.window.corner, finest)
        other = GreyPart(reference, self.under.corner, self.scales.reference_block)
        whole, reach = own.coarser(search // finest).values, self.scales.reach
        corner = np.subtract([self.window.corner], reach)
        shape = np.add(whole.shape, 2 * reach // search)
        rough = other.blurred(search / self.scales.reference_pixel)
        best = BestShifts.of(whole[None], self._drawn(rough, corner, shape, search))
        score, chance = best.scores[0], best.chance[0]
        found = SiteMatch(bool(chance > 0), {}, {})
        if score <= _LEAST_SIGNIFICANCE * chance or best.rivals[0] > _MOST_RIVAL * score:
            return found
        shift = np.rint(best.shifts[0] * search).astype(int)
        is_shown = np.isfinite(self._drawn(rough, corner + reach + shift, whole.shape, search)[0])
        for level in self.scales.levels:
            pixels, times = own.coarser(level // finest).values, search // level
            shared = is_shown.repeat(times, 0).repeat(times, 1)
            shared &= np.isfinite(pixels[: len(shared), : shared.shape[1]])
            as_sharp = other.blurred(level / self.scales.reference_pixel)
            found.tried[level], patches = self._patches(pixels, as_sharp, shared, shift, level)
            if patches:
                found.agreeing[level] = patches
        return found

    def _drawn(self, reference: GreyPart, corners: NDArray, shape: Any, level: int) -> NDArray:
        """(corner, y, x): the reference in blocks of the image's pixels, from these corners on."""
        halves = 2 * corners.T[:, :, None, None] + (2 * np.indices(shape)[:, None] + 1) * level
        pixels = self.lattice.at(*halves.reshape(2, -1)).reshape(halves.shape)
        return reference.at(pixels)

    def _patches(
        self, image: NDArray, reference: GreyPart, shared: NDArray, shift: NDArray, level: int
    ) -> tuple[int, PatchMatches | None]:
        """How many patches were tried round the site's shift, and those that agree."""
        side = min(int(np.clip(np.sqrt(shared.sum()) // 3, *_PATCH_SIDES)), *shared.shape)
        starts = _patch_starts(shared, side)
        if not len(starts):
            return 0, None
        patches = sliding_window_view(image, (side, side))[*starts.T]
        corners = self.window.corner + starts * level
        reach = _PATCH_REACH * self.scales.levels[0] // level + 1
        shape = np.full(2, side + 2 * reach)
        drawn = self._drawn(reference, corners + shift - reach * level, shape, level)
        best = BestShifts.of(patches, drawn)
        is_found = best.scores > np.maximum(_LEAST_PATCH_SCORE, best.rivals / _MOST_PATCH_RIVAL)
        if is_found.sum() < _LEAST_PATCHES:
            return len(starts), None
        centres = corners[is_found] + (side * level - 1) / 2
        shifts = shift + best.shifts[is_found] * level
        agree = largest_agreement(centres, shifts, _AGREEMENT * level)
        if agree.sum() < _LEAST_PATCHES:
            return len(starts), None
        return len(starts), PatchMatches(centres[agree], shifts[agree])


def _patch_starts(shared: NDArray, side: int) -> NDArray:
    """(patch, row or column), over the box of what is shared. Patches overlap by half at most."""
    if not shared.any():
        return np.empty((0, 2), int)
    lines = []
    for axis, size in enumerate(shared.shape):
        used = np.flatnonzero(shared.any(axis=1 - axis))
        first = min(used[0], size - side)
        last = max(used[-1] + 1 - side, first)
        count = min(2 * (last - first) // side + 1, _PATCHES_A_SIDE)
        lines.append(np.linspace(first, last, count).astype(int))
    starts = np.reshape(np.meshgrid(*lines, indexing="ij"), (2, -1)).T
    return starts[sliding_window_view(shared, (side, side))[*starts.T].mean(axis=(1, 2)) > 0.5]
