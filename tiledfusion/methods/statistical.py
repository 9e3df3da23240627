"""Methods that rest on scene-wide statistics, which are used only on ground like the sample's.

Gains learnt on waves say nothing of a town. So the sample's range of colours is kept with the
statistics, and beyond it each band takes the pan's detail by a local regression instead. The whole
sample lies within its own range, so there a method is exactly its published formula.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.methods.base import Method, interpolation_reach, lowpass_reach
from tiledfusion.methods.statistics import Moments, coarse_bands, combine, least_squares
from tiledfusion.methods.tile import Band, Tile, masked_mean
from tiledfusion.scene.excerpt import both
from tiledfusion.solvers import operators

# How far beyond the sample's range, in widths of that range, the statistics begin to give way and
# are no longer used. A town lies 0.5 to 1 beyond the sand and the snow of the composed scenes.
_NEAR, _FAR = 0.1, 0.3
_LEAST_WIDTH = 1e-3  # of the peak: a flat sample's range, far above float32's rounding
_LEAST_EXPLAINED = 0.5  # of the blurred pan's variance by the bands; real land gives over 0.8
_MOST_CLIPPED = 0.01  # of a site's pan; fewer pixels are glints, which the formulas put up with
_NEARLY_BEST = 0.8  # of the best site's agreement, which on land is 0.8 to 1
# Filters on the MS grid. The first two together reach as far as the third.
_DETAIL, _REGRESSION, _FADE = (1, 2, 1), (1, 1, 1, 1, 1), (1, 6, 15, 20, 15, 6, 1)
_CELLS = len(_FADE) // 2


@dataclass(frozen=True)
class _Look:
    """Some bands and, last, the pan as they would see it, on one MS grid."""

    grid: Band
    images: list[Plane]
    counted: Mask | None

    @classmethod
    def _on(cls, grid: Band, bands: list[Plane], pan: Plane) -> "_Look":
        counted = grid.measured
        if counted is not None and grid.support is not None:
            counted = counted & (grid.support > 0.5)
        return cls(grid, [*bands, grid.reduce(pan)], counted)

    @classmethod
    def at_band(cls, tile: Tile, band: Band) -> "_Look":
        return cls._on(band, [band.samples], tile.pan)

    @classmethod
    def at_all(cls, tile: Tile) -> "_Look":
        bands, sigma = coarse_bands(tile), float(np.mean([band.sigma for band in tile.bands]))
        grid = replace(
            tile.bands[0],
            axes=tile.axes,
            sigma=sigma,
            samples=bands[0],
            present=None,
            valid=tile.valid,
        )
        return cls._on(grid, bands, tile.pan)

    def smoothed(self, image: Plane, kernel: tuple[int, ...]) -> Plane:
        return masked_mean(operators.convolution(image.shape, kernel), image, self.counted)

    @property
    def details(self) -> list[Plane]:
        """What is finest in each image."""
        return [image - self.smoothed(image, _DETAIL) for image in self.images]


@dataclass(frozen=True)
class _Range:
    """A box round the sample's values, along their principal axes.

    Sea and cloud span a town's level in every band, but it lies far off the line between them.
    """

    axes: NDArray  # a row of weights on a look's images for each
    centres: NDArray
    widths: NDArray

    @classmethod
    def of(cls, looks: list[_Look], peaks: list[float], must_explain: bool) -> "_Range | None":
        """None if the statistics of this sample are of no use anywhere."""
        looks = [look for look in looks if look.images[0].size]
        looks = [look for look in looks if look.counted is None or look.counted.any()]
        if not looks:
            return None
        covariance = Moments.of((look.images, look.counted) for look in looks).covariance
        if must_explain and not _explains_the_pan(covariance):
            return None
        scales = np.array([abs(peak) or 1.0 for peak in peaks])
        axes = np.linalg.eigh(covariance / np.outer(scales, scales))[1].T / scales
        ends = []
        for axis in axes:
            values = [combine(axis, look.images)[_where(look.counted)] for look in looks]
            ends.append((min(each.min() for each in values), max(each.max() for each in values)))
        lows, highs = np.array(ends, float).T
        return cls(axes, (lows + highs) / 2, np.maximum(highs - lows, _LEAST_WIDTH))

    def strangeness(self, look: _Look) -> Plane | None:
        """On the pan grid, from 0 within the range to 1 far beyond it; None if all is within."""
        beyond = np.zeros(look.images[0].shape, np.float32)
        for axis, centre, width in zip(self.axes, self.centres, self.widths, strict=True):
            from_centre = np.abs(combine(axis / width, look.images, -centre / width))
            np.maximum(beyond, from_centre - (0.5 + _NEAR), out=beyond)
        if not beyond[_where(look.counted)].any():
            return None
        # Very strange ground takes its neighbours with it, as a town does its sea-dark shadows.
        faded = np.minimum(look.smoothed(beyond, _FADE) / (_FAR - _NEAR), 1)
        return operators.bilinear(look.grid.axes)(faded)


def _where(mask: Mask | None) -> Any:
    return ... if mask is None else mask


def _explains_the_pan(covariance: NDArray) -> bool:
    with_pan = covariance[:-1, -1]
    explained = least_squares(covariance[:-1, :-1], with_pan) @ with_pan
    return bool(explained >= _LEAST_EXPLAINED * covariance[-1, -1])


def _where_unclipped(tile: Tile) -> Tile:
    """A site with its clipped pan masked, and one MS pixel round it: no mix of bands gives that."""
    if (
        tile.saturation is None
        or np.mean(is_clipped := tile.pan >= tile.saturation) <= _MOST_CLIPPED
    ):
        return tile
    spread = operators.convolution(tile.pan.shape, (1,) * (2 * math.ceil(tile.ratio) + 1))
    is_clear = np.ascontiguousarray(spread(planes.copy_of(is_clipped)) == 0)
    bands = [replace(band, valid=both(band.valid, is_clear)) for band in tile.bands]
    pan, pan_valid = planes.copy_of(tile.pan * is_clear), both(tile.pan_valid, is_clear)
    return replace(tile, pan=pan, pan_valid=pan_valid, bands=bands, all_bands=bands)


def where_details_agree(sample: Sequence[Tile]) -> list[Tile]:
    """The sites whose bands follow the pan's detail best: waves and clouds move between the two."""

    def agreement(look: _Look) -> float:
        moments = Moments.of([(look.details, look.counted)])
        pan = np.eye(len(look.images))[-1]
        return max(moments.correlation(1 - pan, pan), 0)

    agreements = [agreement(_Look.at_all(tile)) for tile in sample]
    least = _NEARLY_BEST * max(agreements)
    return [tile for tile, found in zip(sample, agreements, strict=True) if found >= least]


def _by_local_regression(tile: Tile, band: Band) -> Plane:
    """ũ + g·(P − P̃), where g is the slope of the band's detail on the pan's, times |correlation|.

    Where the two have nothing in common this is plain interpolation.
    """
    look = _Look.at_band(tile, band)
    own, pans = look.details
    shared, own_power, pan_power = (
        look.smoothed(product, _REGRESSION).astype(float)
        for product in (own * pans, own * own, pans * pans)
    )
    # Detail below float32's rounding is none.
    own_power += (1e-5 * band.peak) ** 2 + np.finfo(np.float32).tiny
    pan_power += (1e-5 * tile.peak) ** 2 + np.finfo(np.float32).tiny
    gain = shared / pan_power * np.abs(shared) / np.sqrt(own_power * pan_power)
    # In place, and in two planes: fresh ones would cost more than the arithmetic.
    detail, fused = planes.scratch("fallback", tile.pan.shape), planes.empty(tile.pan.shape)
    np.subtract(tile.pan, band.enlarge(look.images[-1], detail), out=detail)
    detail *= operators.bilinear(band.axes)(planes.copy_of(gain), fused)
    band.enlarge(band.samples, fused)
    fused += detail
    return fused


def _blended(formula: Plane, fallback: Plane, share: Plane | float) -> Plane:
    """(1 − share)·formula + share·fallback, in `fallback`'s memory."""
    rest = np.subtract(1, share, out=planes.scratch("fallback", formula.shape))
    rest *= formula
    fallback *= share
    fallback += rest
    return fallback


@dataclass(frozen=True)
class _Learnt:
    statistics: Any
    ranges: list[_Range | None]  # one for each band, or one for all if the method couples them


@dataclass(frozen=True)
class Statistical(Method):
    """A subclass defines `statistics` and `formula`, in place of `fit` and `fuse`."""

    @abstractmethod
    def statistics(self, sample: Sequence[Tile]) -> Any:
        """As `Method.fit`."""

    @abstractmethod
    def formula(self, tile: Tile, fitted: Any) -> Iterable[Plane]:
        """As `Method.fuse`."""

    def formula_reach(self, ratio: float, sigma: float) -> float:
        """As `Method.reach`."""
        return interpolation_reach(ratio)

    def reach(self, ratio: float, sigma: float) -> float:
        regression = lowpass_reach(ratio, sigma) + _CELLS * ratio if self.needs_statistics else 0
        return max(self.formula_reach(ratio, sigma), regression)

    def fit(self, sample: Sequence[Tile]) -> _Learnt:
        sample = list(map(_where_unclipped, sample))
        bands, pan_peak = sample[0].bands, sample[0].peak
        if self.couples_bands:
            looks, peaks = list(map(_Look.at_all, sample)), [band.peak for band in bands]
            ranges = [_Range.of(looks, [*peaks, pan_peak], must_explain=True)]
        else:  # one band may well have little in common with the pan
            ranges = [
                _Range.of(
                    [_Look.at_band(tile, tile.bands[k]) for tile in sample],
                    [band.peak, pan_peak],
                    must_explain=False,
                )
                for k, band in enumerate(bands)
            ]
        return _Learnt(self.statistics(sample), ranges)

    def _strangeness(self, tile: Tile, fitted: _Learnt) -> Iterable[Plane | float | None]:
        """For each band, the local regression's share of the result."""
        if self.couples_bands:
            (known,) = fitted.ranges
            return [known.strangeness(_Look.at_all(tile)) if known else 1.0] * len(tile.bands)
        ranges = [fitted.ranges[band.index] for band in tile.bands]
        return (
            known.strangeness(_Look.at_band(tile, band)) if known else 1.0
            for band, known in zip(tile.bands, ranges, strict=True)
        )

    def fuse(self, tile: Tile, fitted: _Learnt | None) -> Iterator[Plane]:
        if fitted is None:  # the parameters left nothing to learn
            yield from self.formula(tile, None)
            return
        shares, results = self._strangeness(tile, fitted), self.formula(tile, fitted.statistics)
        for band, share, fused in zip(tile.bands, shares, results, strict=True):
            if share is not None:
                fused = _blended(fused, _by_local_regression(tile, band), share)
            yield fused
