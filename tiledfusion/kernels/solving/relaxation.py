"""The steps of one sweep of the nonlocal solver; `solvers/sweeps.py` gives the equations.

State is a stack of (row, band, column). Work is done only in the 16 × 16 blocks flagged
`active`, and each step records in `error[block row, band, column]` how far it suggests the
solution still is.
"""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import FLAGS, FORCES, LINK_LIST, PLANE, STACK, helper, kernel
from tiledfusion.kernels.planes import LANES, Mask, Plane
from tiledfusion.kernels.simd import (
    fma,
    lane_max,
    lane_sum,
    load,
    load_one,
    load_shorts,
    maximum,
    minimum,
    prefetch,
    record_largest,
    splat,
    sqrt,
    store,
)
from tiledfusion.kernels.solving.smoothing import row_of_window
from tiledfusion.kernels.solving.weights import LINKS, SEARCH_RADIUS, UNIT, link_steps

BLOCK_SHIFT = 4
BLOCK = 1 << BLOCK_SHIFT
SMALLEST_DIAGONAL = 1e-6
_SLOWEST_RATE = 0.9993
_LARGEST_CLUSTER = 17  # links; a pixel with more is seldom cut off from its surroundings

# The share of a step that the inexact solve on the MS grid may leave undone.
LEFT_OVER = 0.3
_FLOAT = types.float32


@kernel(PLANE, PLANE, PLANE, _FLOAT, _FLOAT, PLANE, PLANE, PLANE, PLANE)
def prepare_ratio(
    pan: Plane,
    valid: Plane,
    degree: Plane,
    strength: float,
    guard: float,
    current: Plane,
    previous: Plane,
    source: Plane,
    inverse: Plane,
) -> None:
    """Set one band up for the term (strength/2)·(u P̃ − ũ P)².

    `current` holds ũ and `previous` holds P̃ on entry. On return `current` is the starting point:
    ũP/P̃, blended toward ũ where P̃² is not well above `guard`.
    """
    for y in range(pan.shape[0]):
        for x in range(0, pan.shape[1], LANES):
            at = (y, x)
            inside = load(valid, at)
            band, lowpass = load(current, at) * inside, load(previous, at)
            product = band * lowpass * load(pan, at)
            diagonal = fma(lowpass * lowpass, strength, load(degree, at))
            store(source, at, product * strength)
            store(inverse, at, inside / maximum(diagonal, SMALLEST_DIAGONAL))
            store(current, at, fma(band, guard, product) / fma(lowpass, lowpass, guard))
            store(previous, at, splat(0))


@kernel(PLANE, PLANE, _FLOAT, PLANE, PLANE)
def best_rates(
    degree: Plane, breadth: Plane, broad_share: float, inverse: Plane, out: Plane
) -> None:
    """t: the share of the slowest local error that a sweep keeps, at the best momentum ω = 1 + t².

    Jacobi's own rate ρ is degree/D for a pixel in a small cluster. Broad links pass only low
    frequencies, which the data term holds down, so there it falls toward `broad_share` of that.
    """
    for y in range(out.shape[0]):
        for x in range(0, out.shape[1], LANES):
            at = (y, x)
            narrowness = minimum(_LARGEST_CLUSTER / maximum(load(breadth, at), 1), 1)
            share = maximum(narrowness, broad_share)
            jacobi = minimum(load(degree, at) * share * load(inverse, at), _SLOWEST_RATE)
            store(out, at, jacobi / (1 + sqrt(1 - jacobi * jacobi)))


@helper
def _momentum(rate: Any, limit: float) -> Any:
    return minimum(fma(rate, rate, 1), limit)


@helper
def _list_active(active: Mask, block: int, places: Any, counts: Any) -> None:
    """List the columns where a row's active blocks start: for each band, and last for any band."""
    bands = len(active)
    for band in range(bands + 1):
        counts[block, band] = 0
    for run in range(active.shape[2]):
        in_any = False
        for band in range(bands):
            places[block, band, counts[block, band]] = run * LANES
            counts[block, band] += active[band, block, run]
            in_any |= active[band, block, run]
        places[block, bands, counts[block, bands]] = run * LANES
        counts[block, bands] += in_any


@helper
def _place(stack: Plane, y: int, band: int, x: int) -> Any:
    """An index to `stack[y, band, x]` that costs one sum for all the stacks, which are alike."""
    return 0, 0, y * (stack.strides[0] >> 2) + band * (stack.strides[1] >> 2) + x


@helper
def _forces_on_four(forces: Any, y: int, band: int, columns: Any) -> Any:
    """`filters.force_at` for four runs, with one load of each tap."""
    wide, starts, taps = forces
    a = b = c = d = splat(0)
    start = starts[band, y]
    for tap in range(taps.shape[2]):
        weight = load_one(taps, (band, y, tap))
        a = fma(weight, load(wide, (start + tap, band, columns[0])), a)
        b = fma(weight, load(wide, (start + tap, band, columns[1])), b)
        c = fma(weight, load(wide, (start + tap, band, columns[2])), c)
        d = fma(weight, load(wide, (start + tap, band, columns[3])), d)
    return a, b, c, d


@helper
def _spread_row(state: Any, limit: float, forces: Any, listed: Any, y: int, line: Plane) -> None:
    """Finish g = Bᵀδλ, whose horizontal half is given; then source += g and u += (ω/D)·g."""
    current, _, source, inverse, rates, error = state
    (places, counts), block, (wide, starts, taps) = listed, y >> BLOCK_SHIFT, forces
    for band in range(current.shape[1]):
        count, xs = np.uint64(counts[block, band]), places[block, band]
        to_come = starts[band, y] + taps.shape[2]  # the next row of `wide` to be needed
        for i in range(0, np.int64(count), 4):
            sums = _forces_on_four(forces, y, band, (xs[i], xs[i + 1], xs[i + 2], xs[i + 3]))
            for j in range(4):
                store(line, (i + j, 0), sums[j])
        for i in range(count):
            at, force = _place(current, y, band, xs[i]), load(line, (i, 0))
            step = _momentum(load(rates, at), limit) * load(inverse, at) * force
            store(source, at, load(source, at) + force)
            prefetch(wide, (to_come, band, xs[i]))
            store(current, at, load(current, at) + step)
            record_largest(error, _place(current, block, band, xs[i]), step * LEFT_OVER)


@helper
def _neighbours(links: Any, steps: Any, u: Plane, y: int, band: int, run: int) -> Any:
    """W·u for one band, on one run of 16 pixels in row y."""
    weights, kinds, starts = links
    total, below = splat(0), starts[y + 1, run] - starts[y, run]
    for entry in range(np.uint64(starts[y, run]), np.uint64(starts[y, run + 1])):
        prefetch(weights, (np.int64(entry) + below, 0))
        other = run * LANES + steps[kinds[entry]]
        total = fma(load_shorts(weights, (entry, 0)), load(u, (y, band, other)), total)
    return total * UNIT


@helper
def _neighbours_of_four(links: Any, steps: Any, u: Plane, y: int, bands: Any, run: int) -> Any:
    """`_neighbours` for four bands with one load of each weight, and to the same last bit."""
    weights, kinds, starts = links
    a = b = c = d = splat(0)
    below = starts[y + 1, run] - starts[y, run]
    for entry in range(np.uint64(starts[y, run]), np.uint64(starts[y, run + 1])):
        prefetch(weights, (np.int64(entry) + below, 0))
        weight, other = load_shorts(weights, (entry, 0)), run * LANES + steps[kinds[entry]]
        a = fma(weight, load(u, (y, bands[0], other)), a)
        b = fma(weight, load(u, (y, bands[1], other)), b)
        c = fma(weight, load(u, (y, bands[2], other)), c)
        d = fma(weight, load(u, (y, bands[3], other)), d)
    return a * UNIT, b * UNIT, c * UNIT, d * UNIT


@helper
def _six_weights(weights: Any, entry: int, below: int) -> Any:
    """Six entries from `entry` on. Meanwhile those `below` entries further are fetched."""
    for pair in range(3):  # two entries fill a cache line
        prefetch(weights, (0, (entry + below + 2 * pair) * LANES))
    at = entry * LANES
    return (
        load_shorts(weights, (0, at)),
        load_shorts(weights, (0, at + LANES)),
        load_shorts(weights, (0, at + 2 * LANES)),
        load_shorts(weights, (0, at + 3 * LANES)),
        load_shorts(weights, (0, at + 4 * LANES)),
        load_shorts(weights, (0, at + 5 * LANES)),
    )


@helper
def _own_row(w: Any, u: Plane, y: int, band: int, x: int) -> Any:
    """W·u over the six links within row y."""
    row, total = row_of_window(u, y, band, x), splat(0)
    for k in range(3):
        total = fma(w[2 * k + 1], row[2 - k], fma(w[2 * k], row[4 + k], total))
    return total


@helper
def _add_two_rows(total: Any, w: Any, u: Plane, y: int, dy: int, band: int, x: int) -> Any:
    """`total` plus W·u over the fourteen links to rows y ± dy."""
    below, above = row_of_window(u, y + dy, band, x), row_of_window(u, y - dy, band, x)
    for k in range(7):
        total = fma(w[2 * k + 1], above[6 - k], fma(w[2 * k], below[k], total))
    return total


@helper
def _window_of_four(links: Any, u: Plane, y: int, bands: Any, run: int) -> Any:
    """`_neighbours_of_four`, to the same last bit, for a run that lists all its links."""
    weights, _, starts = links
    first, below, x = starts[y, run], starts[y + 1, run] - starts[y, run], run * LANES
    w = _six_weights(weights, first, below)
    a, b = _own_row(w, u, y, bands[0], x), _own_row(w, u, y, bands[1], x)
    c, d = _own_row(w, u, y, bands[2], x), _own_row(w, u, y, bands[3], x)
    for dy in range(1, SEARCH_RADIUS + 1):
        entry = first + 6 + 14 * (dy - 1)
        prefetch(weights, (entry + below + 12, 0))
        twelve = _six_weights(weights, entry, below) + _six_weights(weights, entry + 6, below)
        last_two = load_shorts(weights, (entry + 12, 0)), load_shorts(weights, (entry + 13, 0))
        a = _add_two_rows(a, twelve + last_two, u, y, dy, bands[0], x)
        b = _add_two_rows(b, twelve + last_two, u, y, dy, bands[1], x)
        c = _add_two_rows(c, twelve + last_two, u, y, dy, bands[2], x)
        d = _add_two_rows(d, twelve + last_two, u, y, dy, bands[3], x)
    return a * UNIT, b * UNIT, c * UNIT, d * UNIT


@helper
def _advance(state: Any, limit: float, y: int, band: int, x: int, neighbours: Any) -> None:
    """Relax 16 pixels into `previous`, and record their estimated error."""
    current, previous, source, inverse, rates, error = state
    at = _place(current, y, band, x)
    rate, old = load(rates, at), load(previous, at)
    momentum = _momentum(rate, limit)
    new = fma(momentum, (load(source, at) + neighbours) * load(inverse, at) - old, old)
    store(previous, at, new)
    prefetch(previous, _place(current, y + 1, band, x))
    # How many such steps the slowest local mode still is from its limit; ρ/(1 − ρ) is 2t/(1 − t)².
    steps_left = rate * fma(momentum, -2, 4) / ((1 - rate) * (1 - rate) * momentum) + LEFT_OVER
    cell = _place(current, y >> BLOCK_SHIFT, band, x)
    record_largest(error, cell, (new - load(current, at)) * steps_left)


@helper
def _fetch(state: Any, y: int, x: int) -> None:
    """Start reading a run that is soon to be spread."""
    current, _, source, inverse, rates, _ = state
    for band in range(current.shape[1]):
        at = _place(current, y, band, x)
        prefetch(current, at)
        prefetch(source, at)
        prefetch(inverse, at)
        prefetch(rates, at)


@helper
def _relax_row(
    links: Any, steps: Any, state: Any, limit: float, active: Mask, listed: Any, y: int
) -> None:
    """previous += ω·((source + W·current)/D − previous)."""
    (places, counts), current, (_, kinds, starts) = listed, state[0], links
    block, count = np.uint64(y >> BLOCK_SHIFT), current.shape[1]
    ahead = min(y + SEARCH_RADIUS + 1, len(current) - 1)
    next_block = np.uint64(ahead >> BLOCK_SHIFT)
    here, to_come = counts[block, count], counts[next_block, count]
    for i in range(max(here, to_come)):
        if i < to_come:
            _fetch(state, ahead, places[next_block, count, i])
        if i >= here:
            continue
        x = places[block, count, i]
        run = np.uint64(x // LANES)
        is_whole = starts[y, run + np.uint64(1)] - starts[y, run] == 2 * LINKS
        prefetch(starts, (y + 2, run))
        prefetch(kinds, (starts[y + 1, run],))
        for first in range(0, count, 4):
            stop = min(first + 4, count)
            active_bands = 0
            for band in range(first, stop):
                active_bands += active[np.uint64(band), block, run]
            if active_bands > 1:
                last = stop - 1
                bands = (first, first + 1, min(first + 2, last), last)
                if is_whole:
                    sums = _window_of_four(links, current, y, bands, x // LANES)
                else:
                    sums = _neighbours_of_four(links, steps, current, y, bands, x // LANES)
                for i_band in range(4):
                    band = first + i_band
                    if band < stop and active[np.uint64(band), block, run]:
                        _advance(state, limit, y, band, x, sums[i_band])
            elif active_bands:
                for band in range(first, stop):
                    if active[np.uint64(band), block, run]:
                        total = _neighbours(links, steps, current, y, band, x // LANES)
                        _advance(state, limit, y, band, x, total)


@kernel(LINK_LIST, types.boolean[:, :, ::1], FORCES, _FLOAT, *[STACK] * 6)
def sweep(
    links: Any,
    active: Mask,
    forces: Any,
    limit: float,
    current: Plane,
    previous: Plane,
    source: Plane,
    inverse: Plane,
    rates: Plane,
    error: Plane,
) -> None:
    """Spread, then relax into `previous`, in one pass over the blocks `active[band]`.

    `forces` is the horizontal half of Bᵀδλ with the starts and taps of its vertical half. `limit`
    is the largest ω. The six stacks have the same bands and width.
    """
    height = current.shape[0]
    state = (current, previous, source, inverse, rates, error)
    steps = np.empty(2 * LINKS, np.int64)
    link_steps(current, steps)
    bands, blocks, width = active.shape
    places = np.zeros((blocks, bands + 1, width + 3), np.int64)  # they are read in fours
    listed = places, np.empty((blocks, bands + 1), np.int64)
    for block in range(blocks):
        _list_active(active, block, places, listed[1])
    line = np.empty((width + 3, LANES), np.float32)
    for y in range(height + SEARCH_RADIUS):
        if y < height:
            _spread_row(state, limit, forces, listed, y, line)
        if y >= SEARCH_RADIUS:
            _relax_row(links, steps, state, limit, active, listed, y - SEARCH_RADIUS)


@kernel(LINK_LIST, STACK, STACK)
def neighbour_sums(links: Any, images: Plane, out: Plane) -> None:
    """out = W·images, band by band."""
    steps = np.empty(2 * LINKS, np.int64)
    link_steps(images, steps)
    for y in range(images.shape[0]):
        for run in range(links[2].shape[1] - 1):
            for band in range(images.shape[1]):
                total = _neighbours(links, steps, images, y, band, run)
                store(out, (y, band, run * LANES), total)


@helper
def _dilate(flags: Mask, value: bool, reach: int, out: Mask) -> None:
    """Mark the blocks within `reach` of one whose flag is `value`."""
    height, width = flags.shape
    for block in range(height):
        above, below = max(block - reach, 0), min(block + reach + 1, height)
        for run in range(width):
            out[block, run] = False
        for row in range(np.uint64(above), np.uint64(below)):
            for shift in range(-reach, reach + 1):
                first, source = np.uint64(max(-shift, 0)), np.uint64(max(shift, 0))
                for i in range(np.uint64(max(width - abs(shift), 0))):
                    out[block, first + i] |= flags[row, source + i] == value


@kernel(FLAGS, types.int64, FLAGS, PLANE, PLANE)
def rest_blocks(unsettled: Mask, reach: int, active: Mask, current: Plane, previous: Plane) -> None:
    """After a sweep, leave `active` only the blocks within `reach` of an `unsettled` one."""
    beside_resting, still_active = np.empty_like(active), np.empty_like(active)
    _dilate(active, False, reach, beside_resting)
    _dilate(unsettled, True, reach, still_active)
    for block in range(active.shape[0]):
        rows = range(block * BLOCK, min((block + 1) * BLOCK, current.shape[0]))
        for run in range(active.shape[1]):
            if active[block, run] and not unsettled[block, run]:
                x = run * LANES
                # Beside a resting block the multipliers are frozen, and without them dark flat
                # ground would drift. So a step there only tests whether the block is still settled.
                if beside_resting[block, run]:
                    for y in rows:
                        store(current, (y, x), load(previous, (y, x)))
                # A resting block needs its value in both buffers, since they swap every sweep.
                elif not still_active[block, run]:
                    for y in rows:
                        store(previous, (y, x), load(current, (y, x)))
            active[block, run] = still_active[block, run]


@kernel(PLANE, FLAGS, types.float32[:, ::1])
def take_block_errors(error: Plane, active: Mask, largest: Any) -> None:
    """Reduce `error` to the largest in each block, or NaN if any is not finite, and clear it."""
    for block in range(largest.shape[0]):
        for run in range(largest.shape[1]):
            largest[block, run] = 0
            if active[block, run]:
                at = (block, run * LANES)
                values = load(error, at)
                largest[block, run] = lane_max(values) + lane_sum(values * 0)
                store(error, at, splat(0))
