"""Cross-correlates stacks of small images, at the offsets within a reach."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def _transforms(size: int, reach: int) -> tuple[NDArray, NDArray]:
    """Fourier's along one axis: forward as (frequency, cell), and back as (offset, frequency)."""
    period = size + reach + (size + reach) % 2  # even, and no offset wraps
    angles = np.arange(period) * math.tau / period
    forward = np.exp(-1j * np.outer(angles, np.arange(size)))
    back = np.exp(1j * np.outer(np.arange(-reach, reach + 1), angles)) / period
    return forward.astype(np.complex64), back.astype(np.complex64)


class Correlator:
    """Transforms by matrices, which on small images beat the FFT."""

    def __init__(self, shape: Sequence[int], reach: Sequence[int]) -> None:
        (self._down, self._up), (across, back) = map(_transforms, shape, reach)
        half = len(across) // 2 + 1  # of a real image, the rest are these conjugated
        self._across = np.ascontiguousarray(across[:half].T).view(np.float32)
        self._back = back[:, :half].T * np.r_[1, [2] * (half - 2), 1].astype(np.float32)[:, None]

    def spectrum(self, images: NDArray) -> NDArray:
        """Of real (…, y, x)."""
        lines = images.astype(np.float32, copy=False) @ self._across
        return self._down @ lines.view(np.complex64)

    def sums(self, moved: NDArray, fixed: NDArray) -> NDArray:
        """From two spectra, Σ moved[y + dy, x + dx] · fixed[y, x] as (…, dy, dx)."""
        return (self._up @ (moved * fixed.conj()) @ self._back).real
