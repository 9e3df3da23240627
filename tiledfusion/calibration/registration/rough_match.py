"""A quick comparison of the pan with the bands' mean, in small squares at the MS's resolution.

It is too rough to calibrate on, but shows which parts of a scene move together.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from tiledfusion.calibration.registration.correlator import Correlator
from tiledfusion.calibration.registration.fitting import CAPTURE_RANGE, best_offsets, smooth
from tiledfusion.calibration.registration.repetition import Repeat
from tiledfusion.scene.excerpt import Excerpt

_SQUARE = 32  # original MS samples a side
_MOST_SQUARES = 128
_HIGH_PASS, _LOCAL_WINDOW = 1.0, 1.2  # standard deviations, in original MS samples
_LEAST_SIGNIFICANCE = 4.5  # standard deviations of a chance correlation
_LEAST_CORRELATION = 0.25
_MOST_RIVAL = 0.7  # of the peak; a detector's stripes over the sea reach 0.9


def _pan_at_ms_pixels(excerpt: Excerpt, image: NDArray) -> NDArray:
    """The mean of a pan-sized image under each MS pixel."""
    for index, axis in enumerate(excerpt.axes):
        width = math.ceil(axis.ratio)
        centres = axis.ratio * np.array(excerpt.ms_window[index]) + axis.origin
        first = np.floor(centres - excerpt.pan_window[index].start - width / 2 + 1).astype(int)
        lines = [image.take(first + step, index, mode="clip") for step in range(width)]
        image = np.asarray(np.mean(lines, axis=0, dtype=np.float32))
    return image


def coarse_pair(excerpt: Excerpt) -> tuple[NDArray, NDArray, NDArray]:
    """The pan and the bands' mean on the MS's grid, and where both have a value."""
    total = np.sum(excerpt.ms, axis=0, dtype=np.float64)
    count = np.zeros(total.shape, np.float32)
    for present in excerpt.present:
        count += 1 if present is None else present
    valid = count > 0
    if excerpt.pan_valid is not None:
        valid &= _pan_at_ms_pixels(excerpt, excerpt.pan_valid) > 0.99
    for index, axis in enumerate(excerpt.axes):
        centres = axis.ratio * np.array(excerpt.ms_window[index]) + axis.origin
        span = excerpt.pan_window[index]
        valid &= np.expand_dims((centres >= span.start) & (centres < span.stop), 1 - index)
    mean = (total / np.maximum(count, 1)).astype(np.float32)
    return _pan_at_ms_pixels(excerpt, excerpt.pan), mean, valid


def _three_by_three(image: NDArray, combine: np.ufunc) -> NDArray:
    padded = np.pad(image, [(0, 0)] * (image.ndim - 2) + [(1, 1), (1, 1)], "edge")
    rows = combine(combine(padded[..., :-2, :], padded[..., 1:-1, :]), padded[..., 2:, :])
    return combine(combine(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:])


def dilated(image: NDArray, steps: int) -> NDArray:
    """The largest value within `steps` pixels."""
    for _ in range(steps):
        image = _three_by_three(image, np.maximum)
    return image


def brightness(image: NDArray) -> NDArray:
    """The brightest 3 × 3 mean nearby: an edge counts with its bright side, and a roof little."""
    return dilated(_three_by_three(image, np.add) / 9, 1)


def even_detail(squares: NDArray, valid: NDArray, repeat: Repeat) -> NDArray:
    """Detail of local variance 1, so that faint ground has as much say as a cloud's edge."""
    mask = valid.astype(np.float32)

    def local_mean(images: NDArray, sigma: float) -> NDArray:
        sigmas = (sigma * repeat[0], sigma * repeat[1])
        return smooth(images * mask, sigmas) / np.maximum(smooth(mask, sigmas), np.float32(1e-3))

    squares = squares / (np.abs(squares).max() or 1)
    detail = (squares - local_mean(squares, _HIGH_PASS)) * mask
    return detail / np.sqrt(local_mean(detail * detail, _LOCAL_WINDOW) + np.float32(1e-9))


@dataclass(frozen=True)
class Peaks:
    """For each square, the best match of some of its pixels."""

    shifts: NDArray  # (square, dy or dx), in pan pixels
    correlations: NDArray
    samples: NDArray  # how many original MS samples were compared
    rivals: NDArray  # the best correlation away from the peak

    @property
    def found(self) -> NDArray:
        significance = self.correlations * np.sqrt(self.samples)
        return (significance > _LEAST_SIGNIFICANCE) & (self.correlations > _LEAST_CORRELATION)

    @property
    def is_unique(self) -> NDArray:
        """Stripes and waves match at many shifts, and chance picks the best of them."""
        return self.rivals < _MOST_RIVAL * self.correlations


class RoughMatch:
    """Images are (square, MS row, MS column). `land` says where each excerpt's MS shows land."""

    def __init__(
        self, excerpts: Sequence[Excerpt], land: Sequence[NDArray], repeat: Repeat
    ) -> None:
        self.repeat = repeat
        self.ratios = (excerpts[0].axes[0].ratio, excerpts[0].axes[1].ratio)
        layers = []
        for excerpt, is_land in zip(excerpts, land, strict=True):
            pan, ms, valid = coarse_pair(excerpt)
            layers.append(np.stack([pan, ms, brightness(pan), brightness(ms), is_land, valid]))
        shape = [
            min(round(_SQUARE * repeat[axis]), *(stack.shape[axis + 1] for stack in layers))
            for axis in range(2)
        ]
        squares = np.concatenate([_cut_into_squares(stack, shape) for stack in layers], axis=1)
        pan, ms, self.pan_brightness, self.ms_brightness, is_land, valid = _thinned(squares)
        self.valid, self.is_land = valid > 0, is_land > 0

        reaches = [
            min(math.ceil(CAPTURE_RANGE / ratio) + 1, size // 2)
            for ratio, size in zip(self.ratios, shape, strict=True)
        ]
        self._offsets = [np.arange(-reach, reach + 1) for reach in reaches]
        self._correlator = Correlator(shape, reaches)
        self._pan_spectrum = self._correlator.spectrum(even_detail(pan, self.valid, repeat))
        self._ms_detail = even_detail(ms, self.valid, repeat)

    def peaks(self, chosen: NDArray) -> Peaks:
        """Where the `chosen` MS pixels of each square match the pan best."""
        chosen = chosen & self.valid
        spectrum = self._correlator.spectrum(self._ms_detail * chosen)
        sums = self._correlator.sums(self._pan_spectrum, spectrum)
        counts = chosen.sum(axis=(1, 2))
        scores = np.maximum(sums, 0) / np.maximum(counts, 1)[:, None, None]
        shifts = best_offsets(scores * scores, self.ratios)
        down, across = (
            np.abs(offsets - shifts[:, axis, None] / self.ratios[axis]) > 2 * self.repeat[axis]
            for axis, offsets in enumerate(self._offsets)
        )
        rivals = (scores * (down[:, :, None] | across[:, None])).max(axis=(1, 2))
        return Peaks(shifts, scores.max(axis=(1, 2)), counts / math.prod(self.repeat), rivals)


def _cut_into_squares(layers: NDArray, shape: Sequence[int]) -> NDArray:
    """(layer, square, row, column), from the box in which the last layer is not 0."""
    starts = []
    for axis, side in enumerate(shape):
        used = np.flatnonzero(layers[-1].any(axis=1 - axis))
        first, stop = (used[0], used[-1] + 1) if used.size else (0, side)
        count = max(round((stop - first) / side), 1)
        last = max(stop - side, 0)
        starts.append(np.linspace(min(first, last), last, count).astype(int))
    windows = sliding_window_view(layers, tuple(shape), (1, 2))
    return windows[:, starts[0][:, None], starts[1]].reshape(len(layers), -1, *shape)


def _thinned(squares: NDArray) -> NDArray:
    """At most `_MOST_SQUARES` of those with values, scattered so as to skip no row or column."""
    occupied = np.flatnonzero(squares[-1].any(axis=(1, 2)))
    if not occupied.size:
        return squares[:, :1]
    golden_ratio = (1 + math.sqrt(5)) / 2
    scattered = np.argsort(np.arange(occupied.size) * golden_ratio % 1)
    return squares[:, occupied[scattered[:_MOST_SQUARES]]]
