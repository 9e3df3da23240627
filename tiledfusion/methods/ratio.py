"""The quickest methods: interpolation, and interpolation times a ratio of pans."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiledfusion.kernels import planes
from tiledfusion.kernels.pixels import modulate
from tiledfusion.kernels.planes import Plane
from tiledfusion.methods.base import WEIGHTS, Method, lowpass_reach, one_of, parameter
from tiledfusion.methods.statistical import Statistical
from tiledfusion.methods.statistics import combine, joint_moments, quotient
from tiledfusion.methods.tile import Tile

_CLEARLY_POSITIVE = 1e-3  # of the peak
_TINY = np.finfo(np.float32).tiny


def modulated(band: Plane, sharp: Plane, smooth: Plane, peak: float) -> Plane:
    """band·sharp/smooth, or the band alone where `smooth`, an image with this peak, is about 0.

    The result is valid until the thread's next call.
    """
    out = planes.scratch("modulated", band.shape)
    modulate(*map(planes.ensure, (band, sharp, smooth)), _CLEARLY_POSITIVE * peak, out)
    return out


def bounded_ratio(band: Plane, smooth: Plane, largest: float) -> Plane:
    """band/smooth, kept between 0 and `largest`, which it reaches as `smooth` falls to 0."""
    light: Plane = np.maximum(band, 0)
    divisor: Plane = np.maximum(smooth, _TINY)
    np.maximum(divisor, light / largest, out=divisor)
    return np.divide(light, divisor, out=light)


@dataclass(frozen=True)
class Cubic(Method):
    name = "cubic"
    summary = "Interpolation alone: the baseline that every method should beat."

    def fuse(self, tile: Tile, fitted: None) -> Iterator[Plane]:
        for band in tile.bands:
            yield band.enlarge(band.samples)


@dataclass(frozen=True)
class Lbf(Method):
    name = "lbf"
    summary = "Multiplies each band by the pan over the blurred pan: the best quick preview."

    def reach(self, ratio: float, sigma: float) -> float:
        return lowpass_reach(ratio, sigma)

    def fuse(self, tile: Tile, fitted: None) -> Iterator[Plane]:
        upsampled, lowpass = (
            planes.scratch(name, tile.pan.shape) for name in ("upsampled", "lowpass")
        )
        for band in tile.bands:
            band.enlarge(band.samples, upsampled)
            yield modulated(upsampled, tile.pan, tile.lowpass(band, lowpass), tile.peak)


@dataclass(frozen=True)
class Brovey(Statistical):
    name = "brovey"
    summary = "Scales all bands by pan over intensity: sharp and quick, but shifts the radiometry."
    couples_bands = True

    style: str = parameter(
        "paper",
        "paper: first match the pan to the bands' mean; gdal: use the pan as it is",
        one_of("paper", "gdal"),
    )
    weights: tuple[float, ...] | None = parameter(
        None, "each band's share of that mean, as W1,W2,... (auto: equal)", WEIGHTS
    )

    @property
    def needs_statistics(self) -> bool:
        return self.style == "paper"

    def _weights(self, tile: Tile) -> tuple[float, ...]:
        return self.weights or (1 / len(tile.bands),) * len(tile.bands)

    def statistics(self, sample: Sequence[Tile]) -> tuple[float, float]:
        """The gain and offset that give the pan the intensity's mean and deviation."""
        moments, intensity = joint_moments(sample), np.array([*self._weights(sample[0]), 0])
        gain = quotient(moments.spread_of(intensity), moments.deviation[-1])
        return gain, intensity @ moments.mean - gain * moments.mean[-1]

    def formula(self, tile: Tile, fitted: Any) -> Iterator[Plane]:
        weights = self._weights(tile)
        if self.style == "gdal" and tile.is_counts:  # GDAL interpolates in the bands' own type
            for band in tile.upsampled:
                np.rint(band, out=band)
        intensity = planes.scratch("intensity", tile.pan.shape)
        combine(weights, tile.upsampled, out=intensity)
        pan = tile.pan
        if fitted is not None:
            pan = combine(fitted[:1], [pan], fitted[1], out=planes.scratch("matched", pan.shape))
        peak = float(np.dot(weights, [band.peak for band in tile.bands]))
        for band in tile.upsampled:
            yield modulated(band, pan, intensity, peak)
