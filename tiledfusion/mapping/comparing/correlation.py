"""How alike the detail of two images is at each shift. Images are (batch, y, x), NaN for nodata."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.calibration.registration.rough_match import even_detail

_DETAIL = (1.5, 1.5)  # times the rough match's filters: two sensors share less of the finest detail
_LEAST_SAMPLES = 100  # a correlation of fewer pixels says nothing
_PEAK_RADIUS = 2  # pixels: beyond it, a high score is another peak
# A peak is placed on a blurred surface. A sharp one draws it 0.14 pixel towards whole shifts.
_PEAK_BLUR = 0.8  # pixels
_TAPS = np.arange(-4, 5)
_FRACTIONS = np.linspace(-1, 1, 101)  # of a pixel
_WEIGHTS = np.exp(-0.5 * ((_FRACTIONS[:, None] - _TAPS) / _PEAK_BLUR) ** 2)


def _spectra(images: NDArray, shape: list[int]) -> NDArray:
    """Those of the detail, of its square, and of where there is any."""
    valid = np.isfinite(images)
    values = np.where(valid, images, np.float32(0))
    detail = np.asarray(even_detail(values, valid, _DETAIL), np.float32)
    return np.fft.rfft2(np.stack([detail, detail * detail, valid.astype(np.float32)]), shape)


@dataclass(frozen=True)
class BestShifts:
    """For each pair, the shift at which the image's detail is most like the reference's."""

    shifts: NDArray  # (pair, down or right): the reference has it that many pixels further on
    scores: NDArray  # the correlation times the root of the number of pixels; 0 if there is none
    rivals: NDArray  # the best score away from the peak
    chance: NDArray  # the root mean square of the scores away from the peak

    @classmethod
    def of(cls, images: NDArray, references: NDArray) -> "BestShifts":
        """Each reference is wider than its image, on every side, by the reach of the search."""
        correlations, counts = _correlations(images, references)
        scores = correlations * np.sqrt(counts)
        # What is dark in one band may be bright in another, as plants are in red and infrared.
        is_reversed = -scores.min(axis=(1, 2)) > scores.max(axis=(1, 2))
        scores[is_reversed] *= -1
        correlations[is_reversed] *= -1
        pairs, height, width = scores.shape
        rows, columns = np.unravel_index(scores.reshape(pairs, -1).argmax(axis=1), (height, width))
        down, across = (
            np.abs(np.arange(size) - peak[:, None]) > _PEAK_RADIUS
            for size, peak in ((height, rows), (width, columns))
        )
        others = scores * (down[:, :, None] | across[:, None])
        rivals, compared = others.max(axis=(1, 2)), np.count_nonzero(others, axis=(1, 2))
        chance = np.sqrt((others * others).sum(axis=(1, 2)) / np.maximum(compared, 1))
        # On the rim, the true peak may lie beyond the search.
        is_inside = (rows > 0) & (rows < height - 1) & (columns > 0) & (columns < width - 1)
        peaks = np.array(list(map(_between_pixels, correlations, rows, columns)))
        middle = (np.array([height, width]) - 1) / 2
        return cls(peaks - middle, scores.max(axis=(1, 2)) * is_inside, rivals, chance)


def _correlations(images: NDArray, references: NDArray) -> tuple[NDArray, NDArray]:
    """(pair, down, right): the correlation, and the number of pixels that both have."""
    shape = [-(-size // 16) * 16 for size in references.shape[1:]]
    height, width = np.subtract(references.shape[1:], images.shape[1:]) + 1
    own, other = _spectra(images, shape).conj(), _spectra(references, shape)
    products, own_energy, other_energy, counts = (
        np.fft.irfft2(own[i] * other[j], shape)[:, :height, :width]
        for i, j in ((0, 0), (1, 2), (2, 1), (2, 2))
    )
    # Detail has a variance near 1, so less energy than this is flat ground, or rounding.
    is_compared = np.minimum(own_energy, other_energy) > _LEAST_SAMPLES / 2
    is_compared &= counts > _LEAST_SAMPLES
    energy = np.sqrt(np.where(is_compared, own_energy * other_energy, np.inf))
    return products / energy, np.where(is_compared, counts, 0)


def _between_pixels(surface: NDArray, row: int, column: int) -> NDArray:
    """Where the interpolated surface is highest, near one of its pixels."""
    near = surface.take(row + _TAPS, 0, mode="clip").take(column + _TAPS, 1, mode="clip")
    fine = _WEIGHTS @ near @ _WEIGHTS.T
    down, right = np.unravel_index(fine.argmax(), fine.shape)
    return np.array([row + _FRACTIONS[down], column + _FRACTIONS[right]])
