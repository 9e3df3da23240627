"""Means, covariances and least squares over the valid pixels of a sample."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion import operators, planes
from tiledfusion.kernels.pixels import accumulate
from tiledfusion.planes import Mask, Plane
from tiledfusion.tile import Tile

_ROWS = 64  # at a time, to bound the float64 copy


@dataclass(frozen=True)
class Moments:
    mean: NDArray
    covariance: NDArray  # with divisor n − 1

    @classmethod
    def of(cls, samples: Iterable[tuple[Sequence[Plane], Mask | None]]) -> "Moments":
        """Each sample has one image a variable, and the mask of the pixels that count."""
        count, origin = 0, None
        for images, valid in samples:
            if origin is None:
                # Sums about a typical value, so that a constant has a variance of exactly 0.
                origin = np.array([[image.max()] for image in images], float)
                sums, products = np.zeros(len(images)), np.zeros((len(images),) * 2)
            for top in range(0, len(images[0]), _ROWS):
                rows = slice(top, top + _ROWS)
                values = np.array([image[rows] for image in images], float).reshape(len(images), -1)
                values = (values if valid is None else values[:, valid[rows].ravel()]) - origin
                count += values.shape[1]
                sums += values.sum(axis=1)
                products += values @ values.T
        assert origin is not None
        mean = sums / max(count, 1)
        covariance = (products - count * np.outer(mean, mean)) / max(count - 1, 1)
        mean += origin[:, 0]
        # What varies by no more than float32 rounding is a constant.
        varies = covariance.diagonal() > (1e-6 * mean) ** 2
        return cls(mean, covariance * np.outer(varies, varies))

    @property
    def deviation(self) -> NDArray:
        return np.sqrt(self.covariance.diagonal())

    @property
    def products(self) -> NDArray:
        """The mean of each product, for least squares without an intercept."""
        return self.covariance + np.outer(self.mean, self.mean)

    def spread_of(self, weights: NDArray) -> float:
        """The standard deviation of a linear combination."""
        return float(np.sqrt(max(weights @ self.covariance @ weights, 0)))

    def correlation(self, a: NDArray, b: NDArray) -> float:
        """Of two linear combinations."""
        return quotient(a @ self.covariance @ b, self.spread_of(a) * self.spread_of(b))


def quotient(a: float, b: float) -> float:
    """a/b, or 0 on a flat scene, where there is no detail to scale."""
    return float(a / b) if b else 0.0


def least_squares(gram: NDArray, right: NDArray) -> NDArray:
    """From the normal equations; the smallest solution if the predictors are dependent."""
    scale = np.sqrt(gram.diagonal())
    scale = np.where(scale > 0, scale, 1)
    return np.linalg.lstsq(gram / np.outer(scale, scale), right / scale, rcond=1e-10)[0] / scale


def band_moments(sample: Sequence[Tile]) -> list[Moments]:
    """Of (P, U) for each band, over that band's own valid pixels."""
    return [
        Moments.of(([tile.pan, tile.upsampled[k]], tile.bands[k].valid) for tile in sample)
        for k in range(len(sample[0].bands))
    ]


def joint_moments(sample: Sequence[Tile]) -> Moments:
    """Of (U₁ … U_B, P)."""
    return Moments.of(([*tile.upsampled, tile.pan], tile.valid) for tile in sample)


def coarse_bands(tile: Tile) -> list[Plane]:
    """The bands on the MS grid that they share."""
    return [
        operators.resampling(band.axes, tile.axes)(band.filled(band.samples)) for band in tile.bands
    ]


def coarse_valid(tile: Tile, sigma: float | None = None) -> Mask | None:
    """The pixels of that grid that are valid within a Gaussian of one MS pixel, or of `sigma`."""
    if tile.valid is None:
        return None
    share = operators.sampling(tile.axes, sigma or tile.ratio)(tile.valid.astype(np.float32))
    return share > 0.99 * min(share.max(), 1)


def combine(
    weights: Sequence[float], images: Sequence[Plane], constant: float = 0, out: Plane | None = None
) -> Plane:
    """Σ weight·image + constant."""
    out = planes.empty(images[0].shape) if out is None else out
    for index, (weight, image) in enumerate(zip(weights, images, strict=True)):
        accumulate(planes.ensure(image), weight, constant, index == 0, out)
    return out
