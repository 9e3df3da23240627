"""The data term's small problem on the MS grid: (I/κ + G·BBᵀ·G)·δλ = r, with G diagonal."""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import FLAGS, INDICES, PLANE, STACK, TABLE, helper, kernel
from tiledfusion.kernels.filters import column_sum
from tiledfusion.kernels.planes import LANES, Mask, Plane
from tiledfusion.kernels.simd import fma, lane_max, load, maximum, minimum, splat, sqrt, store

# Layers of the stack that a band keeps on the MS grid.
TARGET, MULTIPLIER, MEAN_INVERSE, MEAN_MOMENTUM, GAIN, SCALE, RESIDUAL, DIRECTION = range(8)
LAYERS = 8
_MOST_STEPS = 60


@helper
def _gram_row(gram: Any, image: Plane, wanted: Mask, y: int, line: Plane) -> None:
    """The vertical half of BBᵀ·image for one row; `image` is 0 away from the wanted runs."""
    last = wanted.shape[1] - 1
    for run in range(last + 1):
        if wanted[y, run] | wanted[y, max(run - 1, 0)] | wanted[y, min(run + 1, last)]:
            store(line, (0, run * LANES), column_sum(image, gram[0], gram[1], y, run * LANES))


@helper
def _gram_vector(diagonals: Plane, line: Plane, x: int) -> Any:
    """The horizontal half of BBᵀ·image, for the 16 pixels from column x of `line`."""
    total = splat(0)
    reach = diagonals.shape[0] // 2
    for lag in range(diagonals.shape[0]):
        total = fma(load(diagonals, (lag, x)), load(line, (0, x + lag - reach)), total)
    return total


@helper
def _chebyshev(lowest: float, coefficients: Any) -> None:
    """Each step's shares of the last direction and of the residual, for a spectrum up to 1."""
    centre, radius = (1 + lowest) / 2, (1 - lowest) / 2
    ratio, direction_share, residual_share = radius / centre, 0.0, 1 / centre
    for iteration in range(len(coefficients)):
        coefficients[iteration, 0], coefficients[iteration, 1] = direction_share, residual_share
        next_ratio = 1 / (2 * centre / radius - ratio)
        ratio, direction_share, residual_share = (
            next_ratio,
            next_ratio * ratio,
            2 * next_ratio / radius,
        )


@kernel(
    STACK,
    PLANE,
    PLANE,
    FLAGS,
    INDICES,
    TABLE,
    PLANE,
    *[types.float32] * 3,
    PLANE,
    PLANE,
    PLANE,
    PLANE,
)
def update_multipliers(
    cells: Plane,
    sampled: Plane,
    live: Plane,
    wanted: Mask,
    row_starts: Any,
    row_taps: Any,
    column_diagonals: Plane,
    slack: float,
    floor: float,
    limit: float,
    line: Plane,
    weighted: Plane,
    next_weighted: Plane,
    step: Plane,
) -> None:
    """Solve for `step` = δλ on the `live` pixels to about 4%, and add it to the multipliers.

    `sampled` is Bu, `slack` is 1/κ, and `floor` bounds the spectrum of BBᵀ from below, relative
    to its row sums. The method is Chebyshev iteration scaled by the row sums. The last four
    arguments must come in as zeros.
    """
    height, runs = wanted.shape
    gram = (row_starts, row_taps)
    for y in range(height):
        for run in range(runs):
            if wanted[y, run]:
                x = run * LANES
                mobility = minimum(load(cells, (y, MEAN_MOMENTUM, x)), limit)
                gain = sqrt(mobility * load(cells, (y, MEAN_INVERSE, x))) * load(live, (y, x))
                store(cells, (y, GAIN, x), gain)
                store(next_weighted, (y, x), gain)

    largest = splat(slack)
    for y in range(height):
        _gram_row(gram, next_weighted, wanted, y, line)
        for run in range(runs):
            if wanted[y, run]:
                x = run * LANES
                total = fma(
                    load(cells, (y, GAIN, x)), _gram_vector(column_diagonals, line, x), slack
                )
                largest = maximum(largest, total)
                misfit = load(cells, (y, TARGET, x)) - load(sampled, (y, x))
                store(cells, (y, SCALE, x), load(live, (y, x)) / total)
                store(cells, (y, RESIDUAL, x), misfit - load(cells, (y, MULTIPLIER, x)) * slack)
                store(cells, (y, DIRECTION, x), splat(0))

    lowest = min(slack / lane_max(largest) + floor, 0.9)
    count = min(int((0.6 + limit) / np.sqrt(lowest)) + 1, _MOST_STEPS)
    coefficients = np.empty((count, 2), np.float32)
    _chebyshev(lowest, coefficients)

    # All iterations move down the image together, each just behind the rows that it needs from the
    # one before, so that those are still in the cache.
    lag = row_taps.shape[1] // 2 + 1
    for front in range(height + lag * count):
        for iteration in range(count):
            y = front - lag * iteration
            if 0 <= y < height:
                old, new = (
                    (weighted, next_weighted) if iteration % 2 == 0 else (next_weighted, weighted)
                )
                if iteration:
                    _gram_row(gram, old, wanted, y, line)
                direction_share, residual_share = (
                    coefficients[iteration, 0],
                    coefficients[iteration, 1],
                )
                for run in range(runs):
                    if wanted[y, run]:
                        x = run * LANES
                        gain, solution = load(cells, (y, GAIN, x)), load(step, (y, x))
                        residual = load(cells, (y, RESIDUAL, x))
                        if iteration:
                            residual -= fma(
                                gain, _gram_vector(column_diagonals, line, x), solution * slack
                            )
                        direction = load(cells, (y, DIRECTION, x)) * direction_share
                        direction = fma(
                            residual * load(cells, (y, SCALE, x)), residual_share, direction
                        )
                        solution += direction
                        store(cells, (y, DIRECTION, x), direction)
                        store(step, (y, x), solution)
                        store(new, (y, x), gain * solution)
                        if iteration == count - 1:
                            store(
                                cells,
                                (y, MULTIPLIER, x),
                                load(cells, (y, MULTIPLIER, x)) + solution,
                            )
