"""PRACS: partial replacement adaptive component substitution (Choi, Yu and Kim, 2011)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.kernels.planes import Plane
from tiledfusion.methods.base import parameter
from tiledfusion.methods.statistical import Statistical
from tiledfusion.methods.statistics import Moments, combine, joint_moments, least_squares, quotient
from tiledfusion.methods.tile import Tile, masked_mean
from tiledfusion.solvers import operators


@dataclass(frozen=True)
class _Fitted:
    """A row for each band. Combinations are of (H₁ … H_B, P, 1)."""

    matching: NDArray  # the gain and offset from U to H
    smooth: NDArray  # Ĵ
    detail: NDArray  # w·δ
    correlation: NDArray  # ρ(I, U)


def _matched(tile: Tile, matching: NDArray) -> list[Plane]:
    return [
        np.maximum(combine([gain], [band], offset), 0)
        for band, (gain, offset) in zip(tile.upsampled, matching, strict=True)
    ]


@dataclass(frozen=True)
class Pracs(Statistical):
    name = "pracs"
    summary = "Mixes pan and band by their correlation: faithful colours, and softer detail."
    couples_bands = True

    beta: float = parameter(
        0.95, "how much pan detail is added; its authors use 1.95 on 8-bit data"
    )

    def statistics(self, sample: Sequence[Tile]) -> _Fitted:
        plain = joint_moments(sample)
        gains = np.array([quotient(plain.deviation[-1], spread) for spread in plain.deviation[:-1]])
        matching = np.column_stack([gains, plain.mean[-1] - gains * plain.mean[:-1]])

        def variables(tile: Tile) -> list[Plane]:
            sharp = [*_matched(tile, matching), tile.pan]
            shrink, enlarge = operators.shrinking(tile.axes), operators.interpolation(tile.axes)
            blurred = [enlarge(masked_mean(shrink, image, tile.valid)) for image in sharp]
            return [*sharp, *blurred, *tile.upsampled]

        moments = Moments.of((variables(tile), tile.valid) for tile in sample)
        count, units = len(gains), np.eye(len(moments.mean))
        # From here on an image is a row of weights on the variables, so no pixel is read again.
        sharp, blurred, bands = np.split(units, [count + 1, 2 * count + 2])

        def fitted_values(target: NDArray) -> NDArray:
            gram = moments.covariance[:count]
            return least_squares(gram[:, :count], gram @ target) @ sharp[:count]

        intensity, rows = fitted_values(blurred[-1]), []
        for k, band in enumerate(bands):
            share = moments.correlation(intensity, sharp[k])
            mixed, mixed_blur = (
                share * images[-1] + (1 - share) * images[k] for images in (sharp, blurred)
            )
            smooth = fitted_values(mixed_blur)
            contrast = quotient(plain.deviation[k], plain.deviation[:-1].mean())
            detail = self.beta * moments.correlation(smooth, band) * contrast * (mixed - smooth)
            rows.append(
                (
                    [*smooth[: count + 1], (mixed_blur - smooth) @ moments.mean],
                    [*detail[: count + 1], -detail @ moments.mean],
                    moments.correlation(intensity, band),
                )
            )
        return _Fitted(matching, *map(np.array, zip(*rows, strict=True)))

    def formula(self, tile: Tile, fitted: _Fitted) -> Iterator[Plane]:
        images = [*_matched(tile, fitted.matching), tile.pan]
        for k, band in enumerate(tile.upsampled):
            smooth, detail = (
                combine(row[:-1], images, row[-1]) for row in (fitted.smooth[k], fitted.detail[k])
            )
            ratio = np.float32(fitted.correlation[k]) * band / np.maximum(smooth, 1e-6 * tile.peak)
            # λ has no lower bound as published, and runs away where Ĵ nears 0.
            yield band + np.maximum(1 - np.abs(1 - ratio), -1) * (smooth > 0) * detail
