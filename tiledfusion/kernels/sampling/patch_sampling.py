"""The sampling B on a batch of patches that each have their own shift, with its derivatives."""

import math
from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import helper, kernel
from tiledfusion.kernels.planes import LANES
from tiledfusion.kernels.simd import fma, load, load_one, splat, store

_REACH = 5  # in σ; a tap there is 4e-6 of the largest
_VALUE, _BY_POSITION, _BY_SIGMA = 0, 1, 2  # the kinds of taps
_DOWN_KINDS = (_VALUE, _BY_POSITION, _VALUE, _BY_SIGMA)  # for each layer
_CENTRES = types.float64[:, ::1]


@helper
def _set_taps(centres: Any, size: int, sigma: float, starts: Any, taps: Any) -> None:
    """Fill (kind, cell, tap) with a Gaussian that sums to 1 within the patch, and its slopes."""
    span, step = taps.shape[2], 1 / sigma
    bend = math.exp(-step * step)
    for cell in range(len(centres)):
        # Far beyond the patch a cell is of no use, and its taps would all be 0.
        centre = min(max(centres[cell], -sigma), size - 1 + sigma)
        starts[cell] = min(max(round(centre - (span - 1) / 2), 0), size - span)
        first = (starts[cell] - centre) * step
        bell, factor = math.exp(-first * first / 2), math.exp(-step * (first + step / 2))
        total = mean = square = 0.0
        for tap in range(span):
            distance = first + tap * step
            kept = bell if bell > 1e-9 else 0.0  # clear of denormals
            taps[_VALUE, cell, tap] = kept
            total, mean, square = total + kept, mean + kept * distance, square + kept * distance**2
            bell, factor = bell * factor, factor * bend
        scale = 1 / total
        for tap in range(span):
            distance, weight = first + tap * step, taps[_VALUE, cell, tap] * scale
            taps[_VALUE, cell, tap] = weight
            taps[_BY_POSITION, cell, tap] = weight * (distance - mean * scale) * step
            taps[_BY_SIGMA, cell, tap] = weight * (distance**2 - square * scale) * step


@helper
def _filter_and_turn(image: Any, width: int, starts: Any, taps: Any, line: Any, out: Any) -> None:
    """out[x, cell] = Σₜ taps[cell, t] · image[starts[cell] + t, x]."""
    for cell in range(len(taps)):
        top = starts[cell]
        for x in range(0, width, 2 * LANES):
            left = right = splat(0)
            for tap in range(taps.shape[1]):
                weight = load_one(taps, (cell, tap))
                left = fma(weight, load(image, (top + tap, x)), left)
                right = fma(weight, load(image, (top + tap, x + LANES)), right)
            store(line, (x,), left)
            store(line, (x + LANES,), right)
        for x in range(width):
            out[x, cell] = line[x]


@kernel(types.float32[:, :, ::1], _CENTRES, _CENTRES, types.float64, types.float32[:, :, :, ::1])
def sample_patches(images: Any, rows: Any, columns: Any, sigma: float, out: Any) -> None:
    """Blur each image, and read it at its own `rows` and `columns`.

    `out` is (layer, patch, row, column), with 1, 3 or 4 layers: the samples, their derivatives
    in dy and dx, and that in σ.
    """
    (count, height, width), (layers, _, down, across) = images.shape, out.shape
    span, spare = 2 * math.ceil(_REACH * sigma) + 1, 2 * LANES
    tops, lefts = np.empty(down, np.int64), np.empty(across, np.int64)
    row_taps = np.empty((3, down, min(span, height)), np.float32)
    column_taps = np.empty((3, across, min(span, width)), np.float32)
    image = np.zeros((height, width + spare), np.float32)
    turned = np.zeros((3, width, down + spare), np.float32)
    line = np.empty(max(width, down) + spare, np.float32)
    part = np.empty((down, across), np.float32)
    for patch in range(count):
        _set_taps(rows[patch], height, sigma, tops, row_taps)
        _set_taps(columns[patch], width, sigma, lefts, column_taps)
        for y in range(height):
            for x in range(width):
                image[y, x] = images[patch, y, x]
        for kind in range(max(layers - 1, 1)):
            _filter_and_turn(image, width, tops, row_taps[kind], line, turned[kind])
        for layer in range(layers):
            first, second = _DOWN_KINDS[layer], _BY_POSITION if layer == 2 else _VALUE
            result = out[layer, patch]
            _filter_and_turn(turned[first], down, lefts, column_taps[second], line, result)
        if layers == 4:  # σ widens the blur along both axes
            _filter_and_turn(turned[_VALUE], down, lefts, column_taps[_BY_SIGMA], line, part)
            for y in range(down):
                for x in range(across):
                    out[3, patch, y, x] += part[y, x]
