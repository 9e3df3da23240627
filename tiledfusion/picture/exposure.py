"""Which of the land gets the steep part of the curve.

To a survey, rippled snow or sand can be land too. Bright ground has its contrast on the straight
part, so the picture is exposed for what has most detail for its light.
"""

import numpy as np
from numpy.typing import NDArray

# Chosen on the real scenes of docs/background/quality.md, and on those of tests/picture.
_LEAST_SHARED = 0.2  # of a place's detail, in variance; the bands share none of their noise
_RICHEST, _RICH = 99.8, 0.3  # a percentile of contrast, and the share of it that is still rich
_DARK, _FAR_BRIGHTER = 25, 8  # a percentile of brightness, and the multiple that is cloud's edge
_LEAST_LOW = 2 / 3  # of the rich places' pixels; with fewer, they are mostly such edges


def _shared_detail(places: NDArray) -> NDArray:
    """The usual step between neighbours in each place, or 0 if it is mostly noise."""
    steps = np.diff(places, axis=-1)
    shared = np.median((steps * np.roll(steps, 1, axis=0)).mean(axis=0), axis=-1)
    whole = np.median(np.square(steps).mean(axis=0), axis=-1)
    return np.sqrt(np.where(shared > _LEAST_SHARED * whole, shared, 0))


def _whole(places: NDArray) -> NDArray:
    return places[:, np.isfinite(places).all(axis=(0, 2))].astype(float)


def _may_be_land(water: NDArray) -> NDArray:
    """The places of the survey's water, if they differ as fields do and waves do not.

    Beside broken cloud, land is the smoother and darker ground.
    """
    if not water.size or water.shape[2] < 2:
        return water
    brightness = water.mean(axis=0)
    low, high = np.percentile(brightness.mean(axis=1), [25, 75])
    has_detail = np.mean(_shared_detail(water) > 0) > 0.5
    return water if has_detail and high - low > np.median(brightness.std(axis=1)) else water[:, :0]


def exposed_for(land: NDArray, water: NDArray, darkest: NDArray) -> NDArray:
    """(band, …) values among a survey's (band, place, pixel) places, with NaN for nodata."""
    places = np.concatenate([_whole(land), _may_be_land(_whole(water))], axis=1)
    if places.shape[1] == 0 or places.shape[2] < 2:
        return land
    heights = (places - darkest[:, None, None]).mean(axis=0)
    light, detail = heights.max(axis=1), _shared_detail(places)  # a shadow's mean may be near 0
    has_detail = (detail > 0) & (light > 0)
    if not has_detail.any():
        return land
    places, heights, light = places[:, has_detail], heights[has_detail], light[has_detail]
    contrast = detail[has_detail] / light
    is_rich = contrast >= _RICH * np.percentile(contrast, _RICHEST)
    is_rich_or_darker = is_rich | (light < np.median(light[is_rich]))
    dark = np.percentile(heights[is_rich_or_darker], _DARK)
    is_low = heights <= (_FAR_BRIGHTER * dark if dark > 0 else np.inf)
    # Broken cloud can have more contrast than the land between it.
    is_wanted = is_rich if is_low[is_rich].mean() > _LEAST_LOW else is_rich_or_darker
    return places[:, is_wanted[:, None] & is_low]
