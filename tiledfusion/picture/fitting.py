"""Fits a picture's curve to a survey, so that each kind of ground lies between black and white."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tiledfusion.picture.exposure import exposed_for
from tiledfusion.picture.tone_curve import Curve, tones
from tiledfusion.survey.account import Cover, Survey

_EXTREMES = (0.3, 99.9)  # percentiles of all the ground, and of the land however rare it is
# These were chosen by eye, on the real scenes of docs/background/quality.md.
_FOOTROOM = 0.07  # of the land's height above the darkest values: shadows and water keep detail
_HEADROOM = 0.1  # of the span: a fusion has brighter peaks than the MS that was surveyed
_MOST_FOOTROOM = 0.3  # where water is noisy; more would veil the land
_MID_GREY = 0.44  # the land's median tone
_PALEST_LAND = 0.6  # that tone at most, where the land has little contrast of its own
_WATER_NOISE = 0.03  # of the land's height above black, at most: about three levels of grain
_PALE, _PALEST_OVER_MEDIAN = 97, 2  # a percentile, of the land up to this brightness
_NEAR_CLIPPING = 0.05  # of the span
_KNEES = np.geomspace(0.005, 20, 200)  # from a land at a 200th of white, to a straight line


def _valid(pixels: NDArray) -> NDArray:
    """(band, …) pixels as (band, pixel), without those that lack a band."""
    values = pixels.reshape(len(pixels), -1)
    return values[:, np.isfinite(values).all(axis=0)].astype(float)


def _without_fill(pixels: NDArray, fill: NDArray) -> NDArray:
    """A place on the edge of an unmarked collar, or of saturation, holds some of it.

    Those have a band's lowest or highest value. Any other constant value is also the ground's.
    """
    is_fill = np.zeros(pixels.shape[1:], bool)
    for band, constants in zip(pixels, fill, strict=True):
        for end in (np.fmin.reduce(band, axis=None), np.fmax.reduce(band, axis=None)):
            if end in constants:
                is_fill |= band == end
    return np.where(is_fill, np.nan, pixels)


def _noise(water: NDArray) -> NDArray:
    """Each band's deviation in the calmest of (band, place, pixel) places, or 0 without any."""
    deviations = _valid(water.std(axis=-1, dtype=float))
    return np.percentile(deviations, 10, axis=1) if deviations.size else np.zeros(len(water))


def _is_saturated(fill: NDArray, seen: NDArray, spans: NDArray) -> bool:
    """Whether the ground runs up into constant places, which a bright collar lies far above."""
    if not fill.size:
        return False
    gaps = fill.max(axis=1) - seen.max(axis=1)
    return bool((gaps >= 0).all() and (gaps < _NEAR_CLIPPING * spans).any())


def _positive(spans: NDArray) -> NDArray:
    """A constant band takes the others' span."""
    return np.where(spans > 0, spans, spans.max() if spans.max() > 0 else 1.0)


def _pale(land: NDArray) -> NDArray:
    """The colour of the brighter land, without the sand or cloud in places on its border."""
    brightness = land.mean(axis=0)
    limit = _PALEST_OVER_MEDIAN * np.median(brightness)
    return np.percentile(land[:, brightness <= max(limit, brightness.min())], _PALE, axis=1)


def _likely_grey(*brightest: NDArray) -> NDArray:
    """The bands' proportions in grey ground, where the metadata does not give them.

    The brightest land, the brightest of all and equal values each have a vote. So neither sand nor
    green fields, nor a sensor with unequal gains, tint the rest.
    """
    votes = np.log([np.ones(3), *map(_positive, brightest)])
    return np.exp(np.median(votes - votes.mean(axis=1, keepdims=True), axis=0))


def knee_for(share: float, tone: float) -> float:
    """The knee that comes nearest to giving `tone` at this share of the way to white."""
    knee = min(_KNEES, key=lambda knee: abs(tones(share, knee) - tone))
    return float(f"{knee:.3g}")


def fit_curve(survey: Survey, bands: Sequence[int], gains: Sequence[float] | None) -> Curve | None:
    """For three of the survey's bands. None if no pixel is valid.

    `gains` are in proportion to each band's reflectance per unit of value.
    """
    pixels, kinds = survey.pixels[list(bands)], survey.kinds
    fill = _valid(pixels[:, kinds == Cover.CONSTANT])
    if np.isfinite((ground := _without_fill(pixels, fill))[:, kinds == Cover.LAND]).all(0).any():
        pixels = ground
    else:  # nothing varies, or only the edges between constant areas
        kinds = np.full_like(kinds, Cover.LAND)
    if not (seen := _valid(pixels[:, kinds != Cover.CONSTANT])).size:
        return None
    darkest, brightest = np.percentile(seen, _EXTREMES, axis=1)
    water = pixels[:, kinds == Cover.WATER]
    land = _valid(exposed_for(pixels[:, kinds == Cover.LAND], water, darkest))
    is_upper_half = seen.mean(axis=0) >= np.median(land.mean(axis=0))  # leaves out any sea
    low = np.percentile(land, _EXTREMES[0], axis=1)
    high = np.percentile(seen[:, is_upper_half] if is_upper_half.any() else land, _EXTREMES[1], 1)
    darkest, brightest = np.minimum(darkest, low), np.maximum(brightest, high)
    land, spans = land - darkest[:, None], _positive(brightest - darkest)
    grey = _likely_grey(_pale(land), spans) if gains is None else 1 / np.asarray(gains)

    # From here on all bands are on one scale: their height above the darkest, in units of `grey`.
    height = max(np.median((land / grey[:, None]).mean(axis=0)), 0)
    quiet_height = np.mean(_noise(water) / grey) / _WATER_NOISE
    footroom = np.clip(quiet_height - height, _FOOTROOM * height, _MOST_FOOTROOM * height)
    if _is_saturated(fill, seen, spans):  # beyond the first band's limit, colours are false
        top = np.min(_positive(fill.max(axis=1) - darkest) / grey)
    else:
        top = (1 + _HEADROOM) * np.max(spans / grey)
    span = max(footroom + top, (footroom + height) / _PALEST_LAND)
    knee = knee_for((footroom + height) / span, _MID_GREY)
    black = darkest - footroom * grey
    limits = zip(black.tolist(), (black + span * grey).tolist(), strict=True)
    return Curve(tuple(limits), knee)
