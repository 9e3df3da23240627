"""BT-H: Brovey's ratio with the haze taken out (Lolli, Alparone, Garzelli and Vivone, 2017)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tiledfusion.kernels.planes import Plane
from tiledfusion.methods.statistical import Statistical
from tiledfusion.methods.statistics import (
    Moments,
    combine,
    dark_level,
    mean_lowpass,
    non_negative_least_squares,
    quotient,
)
from tiledfusion.methods.tile import Band, Tile

_DARK_GROUND = 0.1  # the share of a band's dark level that comes from the ground, not the haze
_LARGEST_RATIO = 3  # of the pan to the intensity, up to which a pixel's own colour is trusted
_NEGLIGIBLE = 1e-3  # of the mean intensity


@dataclass(frozen=True)
class _Fit:
    hazes: list[float]
    weights: list[float]
    pan_gain: float
    pan_offset: float
    mean_colour: list[float]  # each band above its haze, for an intensity of 1
    negligible: float


def _above_haze(band: Band, haze: float) -> Plane:
    """ũ − h, never negative."""
    return np.maximum(band.enlarge(np.maximum(band.samples - np.float32(haze), 0)), 0)


@dataclass(frozen=True)
class Bth(Statistical):
    name = "bth"
    summary = "Brovey's ratio with the haze taken out: the cleanest classic on real pairs."
    couples_bands = True

    def statistics(self, sample: Sequence[Tile]) -> _Fit:
        hazes = []
        for bands in zip(*(tile.bands for tile in sample), strict=True):
            dark = dark_level((band.samples, band.measured) for band in bands)
            hazes.append(dark - _DARK_GROUND * abs(dark))
        moments = Moments.of(
            ([*map(_above_haze, tile.bands, hazes), mean_lowpass(tile)], tile.valid)
            for tile in sample
        )
        covariance = moments.covariance
        weights = non_negative_least_squares(covariance[:-1, :-1], covariance[:-1, -1])
        mean_intensity = float(weights @ moments.mean[:-1])
        gain = quotient(moments.spread_of(np.append(weights, 0)), moments.deviation[-1])
        return _Fit(
            hazes,
            weights.tolist(),
            pan_gain=gain,
            pan_offset=mean_intensity - gain * moments.mean[-1],
            mean_colour=[quotient(mean, mean_intensity) for mean in moments.mean[:-1]],
            negligible=_NEGLIGIBLE * mean_intensity or 1.0,  # a flat scene has no intensity
        )

    def formula(self, tile: Tile, fitted: _Fit) -> Iterator[Plane]:
        lights = list(map(_above_haze, tile.bands, fitted.hazes))
        intensity = combine(fitted.weights, lights)
        matched = np.maximum(combine([fitted.pan_gain], [tile.pan], fitted.pan_offset), 0)
        ratio = (matched + fitted.negligible) / (intensity + fitted.negligible)
        np.minimum(ratio, _LARGEST_RATIO, out=ratio)
        # Where the bands are nearly black their hue is noise, which a large ratio would turn into
        # specks. The light that is then left over takes the scene's mean colour.
        left_over = np.maximum(matched - ratio * intensity, 0)
        for band, light, haze, share in zip(
            tile.bands, lights, fitted.hazes, fitted.mean_colour, strict=True
        ):
            # The haze, except on ground that is darker still, which keeps its own level.
            base = band.enlarge(np.minimum(band.samples, np.float32(haze)))
            yield base + light * ratio + share * left_over
