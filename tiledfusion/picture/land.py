"""Finds the land in a sample: what is neither collar, cloud nor water.

A site is a (band, y, x) window with NaN for nodata.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_CELL = 8  # pixels a side of the squares whose texture is judged
_FLAT = 5  # pixels a side; ground is never constant over so many
_LEAST_TEXTURE = 0.3  # of that of the roughest cells
_CLOUD_OVER_HAZE = 2.8  # in every band; in blue, even sand stays below this
_CLOUD_COLOUR_SPREAD = 0.02
_CLOUD_TINT = 1.5  # its brightest band over its darkest, at most
_LEAST_CLOUD, _LEAST_CLEAR = 0.003, 0.03  # shares of the sample
_CLOUD_EDGE = 0.35  # of the way from black to the cloud's brightness
_CLOUD_FRINGE = 2  # pixels
_FRINGE_CONTRAST = 6  # times the brightness of the darker land, above black


def _spread(mask: NDArray, reach: int) -> NDArray:
    for axis in (0, 1):
        padded = np.pad(mask, [(reach, reach) if a == axis else (0, 0) for a in (0, 1)])
        mask = np.asarray(sliding_window_view(padded, 2 * reach + 1, axis).any(axis=-1))
    return mask


def without_fill(site: NDArray) -> NDArray:
    """With NaN on constant areas and their rims: an unmarked collar, or saturated cloud."""
    varies = np.zeros(site.shape[1:], bool)
    varies[1:] |= (site[:, 1:] != site[:, :-1]).any(axis=0)
    varies[:, 1:] |= (site[:, :, 1:] != site[:, :, :-1]).any(axis=0)
    return np.where(_spread(~_spread(varies, _FLAT // 2), 2 * _FLAT), np.nan, site)


def _cells(image: NDArray) -> NDArray:
    """(…, y, x) as (…, cell, pixel), without the last rows and columns that fill no cell."""
    *bands, height, width = image.shape
    rows, columns = height // _CELL, width // _CELL
    whole = image[..., : rows * _CELL, : columns * _CELL]
    squares = whole.reshape(*bands, rows, _CELL, columns, _CELL).swapaxes(-3, -2)
    return squares.reshape(*bands, rows * columns, _CELL**2)


def _textured(sites: Sequence[NDArray], black: NDArray) -> NDArray:
    """The (band, pixel) values of the cells with fine detail, which cloud and water lack."""
    cells, details = [], []
    for site in sites:
        level = site.mean(axis=0)
        around = level[:-2, 1:-1] + level[2:, 1:-1] + level[1:-1, :-2] + level[1:-1, 2:]
        details.append(np.median(_cells(np.abs(around - 4 * level[1:-1, 1:-1])), axis=-1))
        cells.append(_cells(site[:, 1:-1, 1:-1]))
    values, detail = np.concatenate(cells, axis=1), np.concatenate(details)
    values, detail = values[:, np.isfinite(detail)], detail[np.isfinite(detail)]
    if not detail.size:
        return np.empty((len(black), 0))
    # Against the brightness, but not in full: that would make dark water's noise a texture.
    above_black = np.maximum(values.mean(axis=(0, 2)) - black.mean(), 0)
    texture = detail / (above_black + np.percentile(above_black, 25) + np.finfo(np.float32).tiny)
    is_textured = texture >= _LEAST_TEXTURE * np.percentile(texture, 95)
    return values[:, is_textured].reshape(len(black), -1)


def valid_values(sites: Sequence[NDArray]) -> NDArray:
    values = np.concatenate([site.reshape(len(site), -1) for site in sites], axis=1)
    return values[:, np.isfinite(values).all(axis=0)]


def _colour_spread(values: NDArray) -> float:
    """How much the bands' proportions vary among (band, pixel) values."""
    proportions = values / np.maximum(values.mean(axis=0), np.finfo(np.float32).tiny)
    low, high = np.percentile(proportions, [15, 85], axis=1)
    return float((high - low).max() / 2)


def _cloud_limit(values: NDArray, black: NDArray, gains: NDArray) -> float:
    """Where cloud begins, in brightness: it is whitish, of one colour, and far above the haze."""
    brightness = values.mean(axis=0)
    halfway = (black.mean() + np.percentile(brightness, 99.5)) / 2
    is_cloud = (brightness > halfway) & (values > _CLOUD_OVER_HAZE * black[:, None]).all(axis=0)
    if is_cloud.mean() < _LEAST_CLOUD:
        return np.inf
    colour = np.median(values[:, is_cloud], axis=1) * gains
    if colour.max() > _CLOUD_TINT * colour.min():
        return np.inf
    limit = black.mean() + _CLOUD_EDGE * (np.median(brightness[is_cloud]) - black.mean())
    # A few white roofs pass for cloud, and must not take all pale ground with them.
    limit = max(limit, np.quantile(brightness, max(1 - 3 * is_cloud.mean(), 0)))
    is_clear = brightness <= limit
    if is_clear.mean() < _LEAST_CLEAR:
        return np.inf
    # In a grey image all is of one colour, and that tells nothing.
    most = min(_CLOUD_COLOUR_SPREAD, _colour_spread(values[:, is_clear]) / 1.5)
    return float(limit) if _colour_spread(values[:, is_cloud]) + 1e-6 < most else np.inf


def land_values(sites: Sequence[NDArray], black: NDArray, gains: NDArray) -> NDArray:
    """The land's (band, pixel) values above `black`. The sites must have a valid pixel.

    `gains` make the bands of a white surface about equal.
    """
    values = valid_values(sites)
    limit = _cloud_limit(values, black, gains)
    clear = [np.where(_spread(s.mean(axis=0) > limit, _CLOUD_FRINGE), np.nan, s) for s in sites]
    land = _textured(clear, black)
    if land.shape[1] < _LEAST_CLEAR * values.shape[1]:  # the gaps hold few whole cells
        land = valid_values(clear)
    land = (land if land.size else values) - black[:, None]
    brightness = land.mean(axis=0)
    is_clear = brightness <= _FRINGE_CONTRAST * np.percentile(brightness, 40)
    return land[:, is_clear] if is_clear.mean() > 0.4 else land
