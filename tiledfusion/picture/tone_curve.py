"""The curve from three bands' values to a picture's bytes, fitted to a sample of the land."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from tiledfusion.picture.land import land_values, valid_values, without_fill

_BLACK_PERCENTILE, _WHITE_PERCENTILE = 0.3, 99.5
_FOOTROOM = 0.05  # of the land's median, below the darkest values, so that shadows keep detail
_MID_GREY = 0.44  # what the land's median is shown as
_GAMMAS = (0.45, 1.15)
_TOE = 0.03  # keeps the slope finite at black, so that water's noise stays small
_KNEE = 0.7  # above it highlights are compressed, not clipped
_TABLE_SIZE, _TABLE_REACH = 16384, 4.0  # entries, up to this multiple of white


@dataclass(frozen=True)
class Curve:
    black: tuple[float, ...]  # for each band
    white: tuple[float, ...]  # of bright land; cloud and roofs go beyond it
    gamma: float

    def bytes_of(self, values: NDArray, band: int) -> NDArray:
        """From 1 to 255, since 0 marks nodata. What NaN gives is not defined."""
        step = (self.white[band] - self.black[band]) * _TABLE_REACH / _TABLE_SIZE
        places = (values - self.black[band]).astype(np.float32, copy=False)
        with np.errstate(invalid="ignore", over="ignore"):
            places *= 1 / step
            np.clip(places, 0, _TABLE_SIZE - 1, out=places)
            return _table(self.gamma).take(places.astype(np.intp), mode="clip")


def _lifted(shares: NDArray | float, gamma: float) -> NDArray:
    foot = _TOE**gamma
    return (np.add(shares, _TOE) ** gamma - foot) / ((1 + _TOE) ** gamma - foot)


@lru_cache(8)
def _table(gamma: float) -> NDArray:
    tones = _lifted((np.arange(_TABLE_SIZE) + 0.5) * _TABLE_REACH / _TABLE_SIZE, gamma)
    shoulder = _KNEE + (1 - _KNEE) * np.tanh((tones - _KNEE) / (1 - _KNEE))
    return np.rint(1 + 254 * np.where(tones > _KNEE, shoulder, tones)).astype(np.uint8)


def fit_curve(sites: Sequence[NDArray], gains: Sequence[float] | None = None) -> Curve | None:
    """Fit to (3, y, x) windows that have NaN for nodata. None if no pixel is valid.

    `gains` are in proportion to each band's reflectance per unit of value. With them grey ground
    stays grey; without, the brightest land is taken to be nearly white.
    """
    sites = [np.where(np.isfinite(site), site, np.nan).astype(float) for site in sites]
    ground = [without_fill(site) for site in sites]
    values = valid_values(ground)
    if not values.size:
        ground, values = list(sites), valid_values(sites)
    if not values.size:
        return None
    black = np.percentile(values, _BLACK_PERCENTILE, axis=1)
    land = land_values(ground, black, np.ones(3) if gains is None else np.asarray(gains))
    spans = np.percentile(land, _WHITE_PERCENTILE, axis=1)
    if spans.min() <= 0:  # a constant band
        spans = np.where(spans > 0, spans, spans.max() if spans.max() > 0 else 1.0)
    if gains is not None:
        spans = np.mean(spans * gains) / np.asarray(gains)
    footroom = _FOOTROOM * np.maximum(np.median(land, axis=1), 0)
    black, land, spans = black - footroom, land + footroom[:, None], spans + footroom
    median = float(np.median((land / spans[:, None]).mean(axis=0)))
    gammas = np.linspace(*_GAMMAS, 71)
    gamma = min(gammas, key=lambda gamma: abs(_lifted(max(median, 0), gamma) - _MID_GREY))
    return Curve(tuple(black.tolist()), tuple((black + spans).tolist()), round(float(gamma), 2))
