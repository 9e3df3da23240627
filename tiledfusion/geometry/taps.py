"""Banded matrices that filter or resample one axis."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.caching import cached_property
from tiledfusion.kernels.planes import LANES

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

GAUSSIAN_REACH = 4  # standard deviations
CUBIC_REACH = 2  # samples


@dataclass(frozen=True, eq=False)
class Taps:
    """Output i is Σₜ weights[i, t] · input[starts[i] + t]; the input has `size` samples."""

    starts: Integers
    weights: NDArray[np.float32]
    size: int

    @classmethod
    def from_entries(
        cls, outputs: Integers, inputs: Integers, values: NDArray, shape: tuple[int, int]
    ) -> "Taps":
        """From the entries of a matrix of `shape`; repeated ones add up."""
        outputs, inputs, values = np.broadcast_arrays(outputs, inputs, values)
        kept = values != 0
        outputs, inputs, values = outputs[kept], inputs[kept], values[kept]
        count, size = shape
        starts = np.full(count, size)
        np.minimum.at(starts, outputs, inputs)
        span = int((inputs - starts[outputs]).max(initial=0)) + 1
        starts = np.minimum(starts, size - span)
        weights = np.bincount(outputs * span + inputs - starts[outputs], values, count * span)
        return cls(starts, weights.reshape(count, span).astype(np.float32), size)

    def _entries(self) -> tuple[Integers, Integers]:
        count, span = self.weights.shape
        return np.arange(count)[:, None], self.starts[:, None] + np.arange(span)

    @cached_property
    def transposed(self) -> "Taps":
        outputs, inputs = self._entries()
        return Taps.from_entries(inputs, outputs, self.weights, (self.size, len(self.starts)))

    @cached_property
    def by_vector(self) -> tuple[Integers, NDArray[np.float32]]:
        """The same matrix as one dense block for each run of 16 outputs, for `filter_across`."""
        outputs, inputs = self._entries()
        runs = -(-len(self.starts) // LANES)
        hull = Taps.from_entries(outputs // LANES, inputs, np.abs(self.weights), (runs, self.size))
        starts, span = hull.starts, hull.weights.shape[1]
        run, lane = np.broadcast_arrays(outputs // LANES, outputs % LANES, inputs)[:2]
        kept = self.weights != 0
        table = np.zeros((runs, span, LANES), np.float32)
        table[run[kept], (inputs - starts[run])[kept], lane[kept]] = self.weights[kept]
        return starts, table.reshape(runs, -1)

    def gram_diagonals(self, reach: int) -> Floats:
        """Row `reach + lag` holds (A·Aᵀ)[i, i + lag] for every i, and 0 past the ends."""
        count, span = self.weights.shape
        padded = np.pad(self.weights.astype(np.float64), ((0, 0), (span, span)))
        diagonals = np.zeros((2 * reach + 1, count))
        for lag in range(min(reach, count - 1) + 1):
            apart = np.clip(self.starts[lag:] - self.starts[: count - lag], -span, span)
            if np.abs(apart).min() == span:  # no two rows this far apart overlap
                continue
            other = np.take_along_axis(
                padded[lag:], span - apart[:, None] + np.arange(span), axis=1
            )
            products = (self.weights[: count - lag] * other).sum(axis=1)
            diagonals[reach + lag, : count - lag] = diagonals[reach - lag, lag:] = products
        return diagonals


def mirror(indices: Integers, size: int) -> Integers:
    """Fold indices into range as … b a | a b …"""
    folded = indices % (2 * size)
    return np.where(folded < size, folded, 2 * size - 1 - folded)


def replicate(indices: Integers, size: int) -> Integers:
    return np.clip(indices, 0, size - 1)


Border = Callable[[Integers, int], Integers]


def _centred(
    centres: Floats, size: int, reach: float, shape: Callable[[Floats], Floats], border: Border
) -> Taps:
    first = np.floor(centres - reach).astype(np.int64)
    inputs = first[:, None] + np.arange(math.ceil(2 * reach) + 2)
    distance = np.abs(inputs - centres[:, None])
    values = np.where(distance < reach + 1 - 1e-9, shape(distance), 0)
    values /= values.sum(axis=1, keepdims=True)
    outputs = np.arange(len(centres))[:, None]
    return Taps.from_entries(outputs, border(inputs, size), values, (len(centres), size))


def sigma_of_mtf(gain: float, ratio: float) -> float:
    """The Gaussian, in pan pixels, that has this gain at the MS Nyquist frequency."""
    return ratio / math.pi * math.sqrt(-2 * math.log(gain))


def gaussian(centres: Floats, size: int, sigma: float, reach: float = GAUSSIAN_REACH) -> Taps:
    def bell(distance: Floats) -> Floats:
        exponent = (distance**2 - distance.min(axis=1, keepdims=True) ** 2) / (2 * sigma**2)
        return np.where(exponent < 25, np.exp(-exponent), 0)  # no denormals in the kernels

    return _centred(centres, size, reach * sigma, bell, mirror)


def keys(x: Floats) -> Floats:
    """The kernel of cubic convolution with a = −0.5, at distances from its centre."""
    outer = np.where(x < 2, ((-0.5 * x + 2.5) * x - 4) * x + 2, 0)
    return np.where(x <= 1, (1.5 * x - 2.5) * x * x + 1, outer)


def cubic(centres: Floats, size: int, stretch: float = 1) -> Taps:
    """Cubic convolution; stretched by the ratio, it shrinks an image."""
    return _centred(centres, size, CUBIC_REACH * stretch, lambda x: keys(x / stretch), mirror)


def linear(centres: Floats, size: int) -> Taps:
    return _centred(centres, size, 1, lambda distance: np.maximum(1 - distance, 0), replicate)


def convolution(kernel: Sequence[float], size: int, border: Border) -> Taps:
    """An odd-length kernel on the same grid."""
    outputs = np.arange(size)[:, None]
    inputs = border(outputs + np.arange(len(kernel)) - len(kernel) // 2, size)
    return Taps.from_entries(outputs, inputs, np.divide(kernel, sum(kernel)), (size, size))
