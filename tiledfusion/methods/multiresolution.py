"""Multiresolution methods: each band gains the pan's high frequencies (the 2015 forms)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry import taps
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.kernels.windows import window_sums
from tiledfusion.methods.base import (
    ODD,
    Method,
    interpolation_reach,
    lowpass_reach,
    one_of,
    parameter,
)
from tiledfusion.methods.ratio import bounded_ratio, modulated
from tiledfusion.methods.statistical import Statistical
from tiledfusion.methods.statistics import Moments, band_moments, combine, dark_level, quotient
from tiledfusion.methods.tile import Band, Tile
from tiledfusion.solvers import operators
from tiledfusion.solvers.operators import Separable

_LARGEST_GAIN = 3  # of a band to the pan that is matched to it


def _box(tile: Tile) -> Separable:
    """The mean over the smallest odd square of side s or more."""
    side = math.ceil(tile.ratio - 0.01) | 1
    return operators.convolution(tile.pan.shape, (1,) * side, taps.replicate)


def _wavelet_radius(ratio: float) -> int:
    return 4 * max(math.ceil(math.log2(ratio) - 0.01), 1)


def wavelet_lowpass(tile: Tile) -> Separable:
    """[1, 4, 6, 4, 1]/16, twice for each octave of the ratio."""
    order = 2 * _wavelet_radius(tile.ratio)
    return operators.convolution(
        tile.pan.shape, tuple(math.comb(order, i) for i in range(order + 1))
    )


def _matches(band_statistics: list[Moments]) -> list[tuple[float, float]]:
    """For each band, the gain and offset that give the pan that band's mean and deviation."""
    matches = []
    for moments in band_statistics:
        gain = quotient(moments.deviation[1], moments.deviation[0])
        matches.append((gain, moments.mean[1] - gain * moments.mean[0]))
    return matches


@dataclass(frozen=True)
class _Matched(Statistical):
    """The statistics are a gain and an offset that give the pan each band's mean and deviation."""

    def statistics(self, sample: Sequence[Tile]) -> list[tuple[float, float]]:
        return _matches(band_moments(sample))

    def formula_reach(self, ratio: float, sigma: float) -> float:
        return max(interpolation_reach(ratio), _wavelet_radius(ratio))


@dataclass(frozen=True)
class _MatchedByLowpass(_Matched):
    """A band has no fine detail, so its deviation is comparable to P̃'s, not to the pan's."""

    matching: str = parameter(
        "lowpass",
        "match each band's contrast to the blurred pan (lowpass) or the sharp one (paper)",
        one_of("lowpass", "paper"),
    )

    def statistics(self, sample: Sequence[Tile]) -> list[tuple[float, float]]:
        return _matches(band_moments(sample, of_lowpass=self.matching == "lowpass"))


def _added(tile: Tile, lowpass: Separable, fitted: list) -> Iterator[Plane]:
    """Each band plus the pan's detail (the pan less its `lowpass`), times the band's gain."""
    detail = tile.pan - tile.smooth_pan(lowpass)
    for band, upsampled in zip(tile.bands, tile.upsampled, strict=True):
        yield upsampled + np.float32(fitted[band.index][0]) * detail


def _multiplied(tile: Tile, band: Band, smooth: Plane, fitted: list) -> Plane:
    """The band times pan/`smooth`, with both first matched to the band."""
    gain, offset = fitted[band.index]
    sharp, smooth = (combine([gain], [image], offset) for image in (tile.pan, smooth))
    return modulated(band.enlarge(band.samples), sharp, smooth, band.peak)


@dataclass(frozen=True)
class Hpf(_Matched):
    name = "hpf"
    summary = "Adds the pan less its box mean: keeps colours, and is the softest."

    def formula(self, tile: Tile, fitted: list) -> Iterator[Plane]:
        return _added(tile, _box(tile), fitted)


@dataclass(frozen=True)
class Sfim(_Matched):
    name = "sfim"
    summary = "Multiplies by the pan over its box mean: like hpf, with truer hues."

    def formula(self, tile: Tile, fitted: list) -> Iterator[Plane]:
        smooth = tile.smooth_pan(_box(tile))
        return (_multiplied(tile, band, smooth, fitted) for band in tile.bands)


@dataclass(frozen=True)
class Atwt(_Matched):
    name = "atwt"
    summary = "Adds the pan's à trous wavelet detail: a steady all-rounder."

    def formula(self, tile: Tile, fitted: list) -> Iterator[Plane]:
        return _added(tile, wavelet_lowpass(tile), fitted)


@dataclass(frozen=True)
class Awlp(_MatchedByLowpass):
    name = "awlp"
    summary = "Wavelet detail in proportion to each band's share of the light: keeps hues."
    couples_bands = True

    def formula(self, tile: Tile, fitted: list) -> Iterator[Plane]:
        detail = tile.pan - tile.smooth_pan(wavelet_lowpass(tile))
        count = len(tile.bands)
        mean = combine([1 / count] * count, tile.upsampled)
        peak = sum(band.peak for band in tile.bands) / count
        for (gain, _), band in zip(fitted, tile.upsampled, strict=True):
            if self.matching == "paper":
                yield modulated(band, mean + np.float32(gain) * detail, mean, peak)
            else:  # only a band that undershoots 0 can give another more than all the light
                yield band + bounded_ratio(band, mean, count) * np.float32(gain) * detail


@dataclass(frozen=True)
class Glp(_MatchedByLowpass):
    name = "glp"
    summary = "Laplacian pyramid matched to the sensor's blur: true colours, even with RGB alone."

    def formula_reach(self, ratio: float, sigma: float) -> float:
        return lowpass_reach(ratio, sigma)

    def statistics(self, sample: Sequence[Tile]) -> list[tuple[float, float]]:
        matches = super().statistics(sample)
        if self.matching == "paper":
            return matches
        # The matched pan is a divisor, so its zero must lie well below the darkest ground.
        dark = dark_level((tile.pan, tile.pan_valid) for tile in sample)
        highest_zero = dark - abs(dark) / 2
        return [(gain, max(offset, -gain * highest_zero)) for gain, offset in matches]

    def formula(self, tile: Tile, fitted: list) -> Iterator[Plane]:
        for band in tile.bands:
            lowpass = tile.lowpass(band)
            if self.matching == "paper":
                yield _multiplied(tile, band, lowpass, fitted)
                continue
            gain, offset = fitted[band.index]
            upsampled = band.enlarge(band.samples)
            # Beside a bright object, interpolation can still take P̃ down to 0.
            share = bounded_ratio(upsampled, combine([gain], [lowpass], offset), _LARGEST_GAIN)
            yield upsampled + share * combine([gain, -gain], [tile.pan, lowpass])


@dataclass(frozen=True)
class Lmvm(Method):
    name = "lmvm"
    summary = "Gives the pan each band's local mean and variance: true colours, flat contrast."
    working_bytes = (150, 12)

    window: int = parameter(9, "the side of the local window, in pan pixels", ODD)

    def reach(self, ratio: float, sigma: float) -> float:
        return interpolation_reach(ratio) + self.window // 2

    def _local_moments(self, image: Plane, valid: Mask | None) -> tuple[NDArray, NDArray]:
        def sums(values: NDArray) -> NDArray:
            return window_sums(np.pad(values, self.window // 2, "edge"), self.window, 1)

        values = (image if valid is None else image * valid).astype(float)
        count = self.window**2 if valid is None else np.maximum(sums(valid.astype(float)), 1)
        total = sums(values)
        scaled_variance = np.maximum(count * sums(values * values) - total * total, 0)
        return total / count, np.sqrt(scaled_variance) / count

    def _standard_pan(self, tile: Tile, valid: Mask | None) -> NDArray:
        mean, deviation = self._local_moments(tile.pan, valid)
        # Below this the pan is flat, and its deviation is rounding error.
        return (tile.pan - mean) / np.where(deviation > 1e-6 * np.abs(mean), deviation, np.inf)

    def fuse(self, tile: Tile, fitted: None) -> Iterator[Plane]:
        standard = self._standard_pan(tile, tile.pan_valid)
        for band in tile.bands:
            mean, deviation = self._local_moments(band.enlarge(band.samples), band.valid)
            yield (mean + standard * deviation).astype(np.float32)
