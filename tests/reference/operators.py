"""Filters as dense matrices, built entry by entry."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np


def mirrored(index, size):
    while not 0 <= index < size:
        index = -1 - index if index < 0 else 2 * size - 1 - index
    return index


def replicated(index, size):
    return min(max(index, 0), size - 1)


def matrix(centres, size, kernel, reach, border=mirrored):
    rows = np.zeros((len(centres), size))
    for row, centre in zip(rows, centres, strict=True):
        for index in range(math.floor(centre - reach), math.ceil(centre + reach) + 1):
            row[border(index, size)] += kernel(index - centre)
        row /= row.sum()
    return rows


def gaussian(centres, size, sigma, border=mirrored):
    return matrix(centres, size, lambda d: math.exp(-d * d / (2 * sigma**2)), 4 * sigma, border)


def keys(distance):
    x = abs(distance)
    if x <= 1:
        return 1.5 * x**3 - 2.5 * x**2 + 1
    return -0.5 * x**3 + 2.5 * x**2 - 4 * x + 2 if x < 2 else 0


def cubic(centres, size, stretch=1):
    return matrix(centres, size, lambda d: keys(d / stretch), 2 * stretch)


def apply(matrices, image):
    return matrices[0] @ image @ matrices[1].T


def convolve(image, taps, border):
    half = len(taps) // 2
    matrices = [
        matrix(range(size), size, lambda d: taps[d + half], half, border) for size in image.shape
    ]
    return apply(matrices, image)


def blur(image, sigma):
    return apply([gaussian(range(size), size, sigma, replicated) for size in image.shape], image)


@dataclass(frozen=True)
class Geometry:
    """One band over a pan whose corner it shares, but for `shift`."""

    shape: tuple
    ratio: float = 4
    shift: tuple = (0, 0)
    sigma: float = 1.7

    @cached_property
    def centres(self):
        s = self.ratio
        return [
            s * np.arange(round(size / s)) + (s - 1) / 2 + shift
            for size, shift in zip(self.shape, self.shift, strict=True)
        ]

    def _per_axis(self, make, *arguments):
        return [make(*pair, *arguments) for pair in zip(self.centres, self.shape, strict=True)]

    @cached_property
    def sampling(self):
        return self._per_axis(gaussian, self.sigma)

    def sample(self, image):
        return apply(self.sampling, image)

    def spread(self, samples):
        return apply([each.T for each in self.sampling], samples)

    def up(self, samples):
        def interpolation(centres, size):
            return cubic((np.arange(size) - centres[0]) / self.ratio, len(centres))

        return apply(self._per_axis(interpolation), samples)

    def shrink(self, image):
        return apply(self._per_axis(cubic, self.ratio), image)

    def decimate(self, image):
        return apply(self._per_axis(cubic), image)
