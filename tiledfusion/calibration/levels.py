"""How bright a scene is."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.survey.ranks import high_percentile

_PEAK_PERCENTILE = 99.9
_SATURATED_SHARE = 2e-4
_MOST_WEIGHED = 20_000  # pixels of an image, about: a weighted percentile must sort them


@dataclass(frozen=True)
class Levels:
    mean_square: float
    peak: float
    saturation: float  # the largest value if many pixels have it, else infinity
    top: float  # the largest value

    @classmethod
    def of(
        cls, images: Iterable[tuple[Plane, Mask | None]], weights: Sequence[float] | None = None
    ) -> "Levels":
        """Over the valid pixels. An image with none, or only zeros, counts as having level 1.

        `weights` are the images' shares of the scene, if those differ.
        """
        parts = [image if valid is None else image[valid] for image, valid in images]
        if not any(part.any() for part in parts):
            return cls(1.0, 1.0, np.inf, 0.0)
        size = sum(part.size for part in parts)
        top = max(part.max() for part in parts if part.size)
        at_top = sum(np.count_nonzero(part == top) for part in parts)
        is_clipped = at_top > max(_SATURATED_SHARE * size, 16)
        if weights is None:
            mean_square = sum(np.square(part, dtype=np.float64).sum() for part in parts) / size
            peak = high_percentile(parts, _PEAK_PERCENTILE)
        else:
            mean_square, peak = _weighted([part.ravel() for part in parts], weights)
        peak = peak if peak > 0 else max(np.abs(part).max(initial=0) for part in parts)
        saturation = top if is_clipped else np.inf
        return cls(_rounded(mean_square), _rounded(peak), saturation, float(top))


def _weighted(parts: Sequence[Plane], weights: Sequence[float]) -> tuple[float, float]:
    """The mean square and the peak."""
    parts = [part[:: max(part.size // _MOST_WEIGHED, 1) | 1] for part in parts]
    each = [
        np.full(part.size, (weight + 1e-9) / max(part.size, 1))
        for part, weight in zip(parts, weights, strict=True)
    ]
    values, shares = np.concatenate(parts, dtype=float), np.concatenate(each)
    peak = np.percentile(values, _PEAK_PERCENTILE, weights=shares, method="inverted_cdf")
    return np.average(values * values, weights=shares), peak


def _rounded(value: float | np.floating) -> float:
    return float(f"{value:.7g}")
