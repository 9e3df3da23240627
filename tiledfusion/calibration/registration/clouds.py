"""Tells cloud from ground, so that the shift is measured on the ground.

Brightness alone cannot: snow, sand and roofs are bright too. But they lie where the darker ground
beside them lies, and a cloud, which stands high and moves, does not. So the sample is sliced by
brightness, and cloud begins at the first slice that parts from all that is darker.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tiledfusion.calibration.registration.rough_match import (
    Peaks,
    RoughMatch,
    brightness,
    coarse_pair,
    dilated,
)
from tiledfusion.scene.excerpt import Excerpt, both

_SLICES = (0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.93)  # shares of the sample below each
_LEAST_JUMP = 0.3  # original MS samples; on clear ground a rough match errs by nearly as much
_LEAST_CONTRAST = 1.3  # cloud over ground; Landsat's counts have a large offset, so it is low
_CLEAR_CONTRAST = 1.8  # for a jump of under twice the least, which a town's pale roofs can give
_LEAST_SAMPLES = 50  # for a failure to match to mean something
_LEAST_SQUARES = 4  # for a median of their shifts to mean something
_BORDER = 3  # MS pixels on either side of a cloud's outline


def only(excerpt: Excerpt, kept: NDArray) -> Excerpt:
    """The excerpt with these MS samples alone."""
    return replace(excerpt, present=[both(present, kept) for present in excerpt.present])


@dataclass(frozen=True)
class CloudScreen:
    """The brightness above which the pan, or the bands' mean, shows cloud."""

    pan_limit: float
    ms_limit: float

    def covers(self, pan_brightness: NDArray, ms_brightness: NDArray) -> NDArray:
        return (pan_brightness > self.pan_limit) | (ms_brightness > self.ms_limit)

    def applied_to(self, excerpt: Excerpt) -> Excerpt:
        """The excerpt without the MS samples that have cloud in either image."""
        pan, ms, _ = coarse_pair(excerpt)
        clear = ~self.covers(brightness(pan), brightness(ms))
        return only(excerpt, clear)


def _jump(ground: Peaks, bright: Peaks) -> float | None:
    """How far the bright pixels lie from the ground of their squares, in pan pixels.

    It is infinite if they match nowhere, and None if too few squares hold both.
    """
    compared = ground.found & (bright.found | (bright.samples >= _LEAST_SAMPLES))
    if compared.sum() < 2:
        return None
    matched = compared & bright.found
    if matched.sum() < 0.4 * compared.sum():
        return np.inf
    # Clouds are all displaced the same way, whereas errors and slopes cancel.
    return float(np.hypot(*np.median((bright.shifts - ground.shifts)[matched], axis=0)))


def _is_abrupt(rough: RoughMatch, bright: NDArray, jump: float) -> bool:
    """Whether the shift jumps at the outline itself. Up a snowy hill it changes gradually."""
    outside = rough.peaks(dilated(bright, _BORDER) & ~bright)
    inside = rough.peaks(dilated(~bright, _BORDER) & bright)
    at_outline = _jump(outside, inside)
    return at_outline is None or np.isinf(jump) or at_outline > 0.4 * jump


def _is_much_brighter(rough: RoughMatch, bright: NDArray, contrast: float) -> bool:
    """Fields beside a forest may match badly too, but are hardly brighter than it."""
    pan, valid = rough.pan_brightness, rough.valid
    return bool(pan[valid & bright].mean() > contrast * pan[valid & ~bright].mean())


def _candidate_screens(rough: RoughMatch) -> list[CloudScreen]:
    """From dark to bright, each leaving its share of `_SLICES` clear in both images."""
    pan = rough.pan_brightness[rough.valid][::7]
    ms = rough.ms_brightness[rough.valid][::7]
    sorted_pan, sorted_ms = np.sort(pan), np.sort(ms)
    ranks = np.maximum(np.searchsorted(sorted_pan, pan), np.searchsorted(sorted_ms, ms))
    limits = np.quantile(ranks, _SLICES).astype(int)
    return [CloudScreen(float(sorted_pan[rank]), float(sorted_ms[rank])) for rank in limits]


def _least_jump(rough: RoughMatch) -> float:
    return _LEAST_JUMP * np.multiply(rough.ratios, rough.repeat).max()


def _clear_shifts(peaks: Peaks, least_samples: int = 3 * _LEAST_SAMPLES) -> NDArray:
    return peaks.shifts[peaks.found & peaks.is_unique & (peaks.samples >= least_samples)]


def moves_beside_land(rough: RoughMatch) -> bool:
    """Whether the water or the pale ground has a shift of its own, as swell and cloud do."""
    if not (rough.valid & ~rough.is_land).any():
        return False
    land, other = (_clear_shifts(rough.peaks(part)) for part in (rough.is_land, ~rough.is_land))
    if min(len(land), len(other)) < _LEAST_SQUARES:
        return False
    return bool(np.hypot(*(np.median(other, 0) - np.median(land, 0))) > _least_jump(rough))


def find_clouds(rough: RoughMatch) -> CloudScreen | None:
    """None if what is bright moves with the ground."""
    if not rough.valid.any():
        return None
    least_jump = _least_jump(rough)
    screens = _candidate_screens(rough)
    masks = [screen.covers(rough.pan_brightness, rough.ms_brightness) for screen in screens]
    brighter_masks = [*masks[1:], np.zeros_like(rough.valid)]
    for screen, bright, brighter in zip(screens, masks, brighter_masks, strict=True):
        ground = rough.peaks(~bright)
        slice_jump = _jump(ground, rough.peaks(bright & ~brighter))
        if slice_jump is not None and slice_jump < least_jump:
            continue
        jump = _jump(ground, rough.peaks(bright))
        if jump is None or jump < least_jump:
            continue
        contrast = _LEAST_CONTRAST if jump > 2 * least_jump else _CLEAR_CONTRAST
        if _is_much_brighter(rough, bright, contrast) and _is_abrupt(rough, bright, jump):
            return screen
    return None


def ground_spread(rough: RoughMatch, screen: CloudScreen | None, band_shifts: NDArray) -> float:
    """How far the ground's shift strays from its median, in pan pixels; 0 if one shift will do."""
    clear = rough.is_land
    if screen:
        clear = clear & ~screen.covers(rough.pan_brightness, rough.ms_brightness)
    # Narrow gaps between clouds are mostly fringe and shadow, which move with the cloud.
    shifts = _clear_shifts(rough.peaks(clear), _LEAST_SAMPLES * (7 if screen else 3))
    if len(shifts) < _LEAST_SQUARES:
        return 0.0
    distances = np.hypot(*(shifts - np.median(shifts, axis=0)).T)
    # A slope moves much of the scene a little, and a hill a little of it far.
    widespread, farthest = np.percentile(distances, [80, 97])
    # Where the bands lie apart, their mean's shift varies with the ground's colour.
    slack = np.hypot(*band_shifts.std(axis=0)) / 2
    return float(farthest) if widespread > 1 + slack or farthest > 3 + slack else 0.0
