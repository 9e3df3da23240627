"""The data term's small problem on the MS grid: (I/κ + G·BBᵀ·G)·δλ = r, with G diagonal."""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import FLAGS, INDICES, PLANE, STACK, TABLE, helper, kernel
from tiledfusion.kernels.planes import LANES, Mask, Plane
from tiledfusion.kernels.simd import (
    any_above,
    fma,
    lane_max,
    load,
    load_one,
    maximum,
    minimum,
    prefetch,
    splat,
    sqrt,
    store,
)

# Layers of the stack that a band keeps on the MS grid.
TARGET, MULTIPLIER, MEAN_INVERSE, MEAN_MOMENTUM, MEASURED, LIVE = range(6)
LAYERS = 6
# Layers of the working space, which the bands share. An update's result, δλ, is left in STEP.
_GAIN, _SCALE, _RESIDUAL, _DIRECTION, STEP, _WEIGHTED, _NEXT_WEIGHTED = range(7)
WORKING_LAYERS = 7
_MOST_STEPS = 60
# An ill-conditioned system is solved as if its spectrum began up to this many times higher. The
# bound comes from the tile's most mobile pixels, and later sweeps finish the few modes below it.
_SHORTFALL, _ILL_CONDITIONED = 8, 0.05
_ROWS_AT_ONCE = 8  # of one iteration, so that the vertical filter reads from the nearest cache
_AHEAD = 3  # rows: how early a band's layers are fetched
TAPS_AT_ONCE = 9  # BBᵀ comes in such groups; one holds a blur of up to 0.85 MS pixels
_RANGES = types.int64[:, ::1]


@helper
def _mark_run(columns: Any, before: Any, left: int, line: Plane) -> None:
    """Set `line` to 1 for those of 16 MS columns whose blocks are all active, and else to 0."""
    right = min(left + LANES, len(columns))
    first, stop = columns[left, 0], columns[right - 1, 1] + 1
    count = before[stop] - before[first]
    store(line, (0, left), splat(count > 0))
    if 0 < count < stop - first:
        for x in range(np.uint64(left), np.uint64(right)):
            first, stop = columns[x, 0], columns[x, 1] + 1
            line[0, x] = before[np.uint64(stop)] - before[np.uint64(first)] == stop - first


@kernel(FLAGS, _RANGES, _RANGES, types.int64, STACK, FLAGS, FLAGS, PLANE)
def find_live(
    active: Mask,
    rows: Any,
    columns: Any,
    runs_read: int,
    cells: Plane,
    wanted: Mask,
    wanted_wide: Mask,
    line: Plane,
) -> None:
    """Mark as LIVE the measured MS pixels whose multipliers act only on `active` blocks.

    `rows[y]` and `columns[x]` are the first and last block that a multiplier acts on. `wanted`
    gets the runs that have a live pixel. `wanted_wide` gets, for each MS row, the runs of the pan
    within `runs_read` of one whose blocks are all active. `line` is working space.
    """
    blocks = active.shape[1]
    before = np.zeros(blocks + 1, np.int64)  # how many columns of blocks are all active up to each
    for y in range(len(rows)):
        if y and rows[y, 0] == rows[y - 1, 0] and rows[y, 1] == rows[y - 1, 1]:
            for block in range(blocks):
                wanted_wide[y, block] = wanted_wide[y - 1, block]
        else:
            for block in range(blocks):
                is_active = True
                for row in range(rows[y, 0], rows[y, 1] + 1):
                    is_active &= active[np.uint64(row), block]
                before[block + 1] = before[block] + is_active
            for block in range(blocks):
                first, stop = max(block - runs_read, 0), min(block + runs_read + 1, blocks)
                wanted_wide[y, block] = before[stop] > before[first]
            for run in range(wanted.shape[1]):
                _mark_run(columns, before, run * LANES, line)
        for run in range(wanted.shape[1]):
            wanted[y, run], x = False, run * LANES
            if any_above(load(line, (0, x)), 0):
                prefetch(cells, (y + _AHEAD, MEASURED, x))
                prefetch(cells, (y + _AHEAD, LIVE, x))
                live = load(line, (0, x)) * load(cells, (y, MEASURED, x))
                store(cells, (y, LIVE, x), live)
                wanted[y, run] = any_above(live, 0)


@helper
def _list_runs(wanted: Mask, y: int, margin: int, places: Any) -> None:
    """List the columns where runs start that are within `margin` (0 or 1) of a wanted one.

    `places[y, 0]` gets their number.
    """
    last, count = wanted.shape[1] - 1, 0
    for run in range(last + 1):
        if wanted[y, run] | wanted[y, max(run - margin, 0)] | wanted[y, min(run + margin, last)]:
            count += 1
            places[y, count] = run * LANES
    places[y, 0] = count


@helper
def _three(taps: Any, y: int, first: int) -> Any:
    return (
        load_one(taps, (y, first)),
        load_one(taps, (y, first + 1)),
        load_one(taps, (y, first + 2)),
    )


@helper
def _gram_row(gram: Any, places: Any, working: Plane, layer: int, y: int, lines: Plane) -> None:
    """lines[1] = row y of BBᵀ·layer, on the wanted runs. The layer is 0 away from them.

    The innermost loops have a constant length, so they are unrolled, and the runs overlap in time.
    """
    (starts, taps, diagonals), (wanted, near) = gram, places
    row, reach = np.uint64(y), len(diagonals) // 2
    start, stride = starts[row], working.strides[0] >> 2
    for first in range(0, taps.shape[1], TAPS_AT_ONCE):
        w = _three(taps, y, first) + _three(taps, y, first + 3) + _three(taps, y, first + 6)
        top = (start + first) * stride
        for i in range(np.uint64(near[row, 0])):
            x = near[row, i + np.uint64(1)]
            total = load(lines, (0, x)) if first else splat(0)
            for tap in range(TAPS_AT_ONCE):
                total = fma(w[tap], load(working, (0, layer, top + tap * stride + x)), total)
            store(lines, (0, x), total)
    for first in range(0, len(diagonals), TAPS_AT_ONCE):
        for i in range(np.uint64(wanted[row, 0])):
            x = wanted[row, i + np.uint64(1)]
            total = load(lines, (1, x)) if first else splat(0)
            for tap in range(TAPS_AT_ONCE):
                values = load(lines, (0, x + first - reach + tap))
                total = fma(load(diagonals, (first + tap, x)), values, total)
            store(lines, (1, x), total)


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


@kernel(STACK, PLANE, FLAGS, INDICES, TABLE, PLANE, *[types.float32] * 3, PLANE, STACK, FLAGS)
def update_multipliers(
    cells: Plane,
    sampled: Plane,
    wanted: Mask,
    row_starts: Any,
    row_taps: Any,
    column_diagonals: Plane,
    slack: float,
    floor: float,
    limit: float,
    lines: Plane,
    working: Plane,
    used: Mask,
) -> None:
    """Solve roughly for δλ on the live pixels, and add it to the multipliers.

    `sampled` is Bu, `slack` is 1/κ, and `floor` bounds the spectrum of BBᵀ from below, relative
    to its row sums. The method is Chebyshev iteration scaled by the row sums. `lines` (two rows)
    and `working` are working space, which may be larger than `cells`. `working` must be 0 but
    for the runs flagged `used`; the flags are kept up to date.
    """
    height, runs = wanted.shape
    gram = (row_starts, row_taps, column_diagonals)
    listed, near = np.empty((height, runs + 1), np.int64), np.empty((height, runs + 1), np.int64)
    places = (listed, near)
    for y in range(len(used)):
        for run in range(used.shape[1]):
            is_wanted = y < height and run < runs and wanted[y, run]
            if used[y, run] and not is_wanted:
                for layer in (STEP, _WEIGHTED, _NEXT_WEIGHTED):
                    store(working, (y, layer, run * LANES), splat(0))
            used[y, run] = is_wanted
    for y in range(height):
        _list_runs(wanted, y, 0, listed)
        _list_runs(wanted, y, 1, near)
        for i in range(1, listed[y, 0] + 1):
            x = listed[y, i]
            mobility = minimum(load(cells, (y, MEAN_MOMENTUM, x)), limit)
            gain = sqrt(mobility * load(cells, (y, MEAN_INVERSE, x))) * load(cells, (y, LIVE, x))
            store(working, (y, _GAIN, x), gain)
            store(working, (y, _WEIGHTED, x), gain)
            store(working, (y, _NEXT_WEIGHTED, x), splat(0))  # another band may have left NaN
            for layer in (MEAN_INVERSE, MEAN_MOMENTUM):
                prefetch(cells, (y + _AHEAD, layer, x))

    largest = splat(slack)
    for y in range(height):
        _gram_row(gram, places, working, _WEIGHTED, y, lines)
        for i in range(1, listed[y, 0] + 1):
            x = listed[y, i]
            total = fma(load(working, (y, _GAIN, x)), load(lines, (1, x)), slack)
            largest = maximum(largest, total)
            prefetch(cells, (y + _AHEAD, TARGET, x))
            prefetch(cells, (y + _AHEAD, MULTIPLIER, x))
            misfit = load(cells, (y, TARGET, x)) - load(sampled, (y, x))
            store(working, (y, _SCALE, x), load(cells, (y, LIVE, x)) / total)
            store(working, (y, _RESIDUAL, x), misfit - load(cells, (y, MULTIPLIER, x)) * slack)

    lowest = min(slack / lane_max(largest) + floor, 0.9)
    lowest = max(lowest, min(_SHORTFALL * lowest, _ILL_CONDITIONED))
    count = min(int((0.6 + limit) / np.sqrt(lowest)) + 1, _MOST_STEPS)
    coefficients = np.empty((count, 2), np.float32)
    _chebyshev(lowest, coefficients)

    # All iterations move down the image together, each just behind the rows that it needs from the
    # one before, so that those are still in the cache.
    lag = row_taps.shape[1] // 2 + 1
    for front in range(0, height + lag * count, _ROWS_AT_ONCE):
        for iteration in range(count):
            old, new = _WEIGHTED + iteration % 2, _NEXT_WEIGHTED - iteration % 2
            direction_share, residual_share = coefficients[iteration, 0], coefficients[iteration, 1]
            first = front - lag * iteration
            for y in range(max(first, 0), min(first + _ROWS_AT_ONCE, height)):
                if iteration and listed[y, 0]:
                    _gram_row(gram, places, working, old, y, lines)
                for i in range(1, listed[y, 0] + 1):
                    x = listed[y, i]
                    gain, scale = load(working, (y, _GAIN, x)), load(working, (y, _SCALE, x))
                    residual, step, direction = load(working, (y, _RESIDUAL, x)), splat(0), splat(0)
                    if iteration:
                        step = load(working, (y, STEP, x))
                        residual -= fma(gain, load(lines, (1, x)), step * slack)
                        direction = load(working, (y, _DIRECTION, x)) * direction_share
                    direction = fma(residual * scale, residual_share, direction)
                    step += direction
                    store(working, (y, _DIRECTION, x), direction)
                    store(working, (y, STEP, x), step)
                    store(working, (y, new, x), gain * step)
                    if iteration == count - 1:
                        store(cells, (y, MULTIPLIER, x), load(cells, (y, MULTIPLIER, x)) + step)
