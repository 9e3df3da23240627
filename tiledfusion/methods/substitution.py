"""Component substitution: each band gains a linear combination of the bands and the pan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry import taps
from tiledfusion.kernels.planes import Plane
from tiledfusion.methods.multiresolution import wavelet_lowpass
from tiledfusion.methods.statistical import Statistical, where_details_agree
from tiledfusion.methods.statistics import (
    Moments,
    coarse_bands,
    coarse_valid,
    combine,
    joint_moments,
    least_squares,
    quotient,
)
from tiledfusion.methods.tile import Tile
from tiledfusion.solvers import operators

_PAN_MTF = 0.15


@dataclass(frozen=True)
class _Substitution(Statistical):
    """The statistics are a row for each band: the weights of (U₁ … U_B, P, 1) in its detail."""

    couples_bands = True

    def formula(self, tile: Tile, fitted: NDArray) -> Iterator[Plane]:
        for row in fitted + np.eye(*fitted.shape):
            yield combine(row[:-1], [*tile.upsampled, tile.pan], row[-1])


def _injection(gains: NDArray, detail: NDArray, moments: Moments) -> NDArray:
    """Each band's gain times one detail, a combination of (U₁ … U_B, P) less its mean."""
    return np.outer(gains, [*detail, -detail @ moments.mean])


@dataclass(frozen=True)
class Pca(_Substitution):
    name = "pca"
    summary = "Replaces the first principal component: sharp, with colour errors over vegetation."

    def statistics(self, sample: Sequence[Tile]) -> NDArray:
        moments = joint_moments(sample)
        axis = np.linalg.eigh(moments.covariance[:-1, :-1])[1][:, -1]
        axis = axis if axis @ moments.covariance[:-1, -1] >= 0 else -axis
        gain = quotient(moments.spread_of(np.append(axis, 0)), moments.deviation[-1])
        return _injection(axis, np.append(-axis, gain), moments)


@dataclass(frozen=True)
class Gsa(_Substitution):
    name = "gsa"
    summary = "Adaptive Gram-Schmidt: a sharp, dependable classic when the bands span the pan."

    def statistics(self, sample: Sequence[Tile]) -> NDArray:
        def coarse(tile: Tile) -> list[Plane]:
            low = tile.smooth_pan(wavelet_lowpass(tile))
            return [*coarse_bands(tile), operators.decimation(tile.axes)(low)]

        covariance = Moments.of((coarse(tile), coarse_valid(tile)) for tile in sample).covariance
        weights = least_squares(covariance[:-1, :-1], covariance[:-1, -1])
        moments = joint_moments(sample)
        with_intensity = moments.covariance[:-1, :-1] @ weights
        gains = with_intensity * quotient(1, weights @ with_intensity)
        return _injection(gains, np.append(-weights, 1), moments)


@dataclass(frozen=True)
class Bdsd(_Substitution):
    name = "bdsd"
    summary = "Learns each band's detail one scale down, in one global fit: good on varied scenes."

    def fit(self, sample: Sequence[Tile]) -> Any:
        return super().fit(where_details_agree(sample))

    def statistics(self, sample: Sequence[Tile]) -> NDArray:
        def coarse(tile: Tile) -> list[Plane]:
            bands = [operators.shrinking(tile.axes)(band) for band in tile.upsampled]
            blurred = [
                operators.gaussian_blur(
                    image.shape, band.sigma, taps.GAUSSIAN_REACH, taps.replicate
                )(image)
                for image, band in zip(bands, tile.bands, strict=True)
            ]
            sampling = operators.sampling(tile.axes, taps.sigma_of_mtf(_PAN_MTF, tile.ratio))
            details = [image - low for image, low in zip(bands, blurred, strict=True)]
            return [*blurred, tile.smooth_pan(sampling), *details]

        # The blur on the MS grid reaches s times as far into nodata.
        products = Moments.of(
            (coarse(tile), coarse_valid(tile, tile.ratio**2)) for tile in sample
        ).products
        known = len(sample[0].bands) + 1
        return np.array(
            [
                [*least_squares(products[:known, :known], right), 0]
                for right in products[known:, :known]
            ]
        )
