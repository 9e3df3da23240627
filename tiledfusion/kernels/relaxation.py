"""The steps of one sweep of the nonlocal solver; `solvers/sweeps.py` gives the equations.

State is a stack of (row, band, column). Work is done only in the 16 × 16 blocks flagged
`active`, and each step records in `error[block row, band, column]` how far it suggests the
solution still is.
"""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import FLAGS, FORCES, PLANE, STACK, helper, kernel
from tiledfusion.kernels.filters import force_at
from tiledfusion.kernels.simd import (
    fma,
    load,
    maximum,
    minimum,
    prefetch,
    record_largest,
    splat,
    sqrt,
    store,
)
from tiledfusion.kernels.weights import DOWN, LINKS, RIGHT, SEARCH_RADIUS
from tiledfusion.planes import LANES, Mask, Plane

BLOCK_SHIFT = 4
BLOCK = 1 << BLOCK_SHIFT
SMALLEST_DIAGONAL = 1e-6
_SLOWEST_RATE = 0.9993

# The share of a step that the inexact solve on the MS grid may leave undone.
_LEFT_OVER = 0.3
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
            band, low = load(current, at) * inside, load(previous, at)
            product = band * low * load(pan, at)
            diagonal = fma(low * low, strength, load(degree, at))
            store(source, at, product * strength)
            store(inverse, at, inside / maximum(diagonal, SMALLEST_DIAGONAL))
            store(current, at, fma(band, guard, product) / fma(low, low, guard))
            store(previous, at, splat(0))


@helper
def _jacobi_rate(state: Any, pace: Any, at: Any) -> Any:
    """ρ: the share of the slowest local error that a Jacobi step keeps.

    It is degree/D for a pixel in a small cluster. Broad links pass only low frequencies, which
    the data term holds down, so there it falls to `broad_share` of that.
    """
    degree, breadth, broad_share, _ = pace
    pixel = (at[0], at[2])
    narrowness = minimum(fma(load(breadth, pixel), -0.04, 2.1), 1)  # below 1 from 28 neighbours
    share = maximum(narrowness, broad_share[at[1]])
    return minimum(load(degree, pixel) * share * load(state[3], at), _SLOWEST_RATE)


@helper
def _momentum(rate: Any, limit: float) -> Any:
    return minimum(2 / (1 + sqrt(1 - rate * rate)), limit)


@helper
def _spread_row(state: Any, pace: Any, forces: Any, active: Mask, y: int) -> None:
    """Finish g = Bᵀδλ, whose horizontal half is given; then source += g and u += (ω/D)·g."""
    current, _, source, inverse, error = state
    block = y >> BLOCK_SHIFT
    for band in range(current.shape[1]):
        for run in range(active.shape[2]):
            if active[band, block, run]:
                x = run * LANES
                at = (y, band, x)
                force = force_at(forces, y, band, x)
                step = _momentum(_jacobi_rate(state, pace, at), pace[3]) * load(inverse, at) * force
                store(source, at, load(source, at) + force)
                store(current, at, load(current, at) + step)
                record_largest(error, (block, band, x), step * _LEFT_OVER)


@helper
def _link_offsets(weights: Plane, current: Plane, offsets: Any) -> None:
    """Where each of the 48 links keeps its weight and its other pixel, in floats from a pixel."""
    row, layer, image_row = (
        weights.strides[0] // 4,
        weights.strides[1] // 4,
        current.strides[0] // 4,
    )
    for k in range(LINKS):
        offsets[2 * k, 0] = k * layer
        offsets[2 * k, 1] = DOWN[k] * image_row + RIGHT[k]
        offsets[2 * k + 1, 0] = k * layer - DOWN[k] * row - RIGHT[k]
        offsets[2 * k + 1, 1] = -offsets[2 * k, 1]


@helper
def _neighbours(weights: Plane, offsets: Any, u: Plane, y: int, band: int, x: int) -> Any:
    total = splat(0)
    for link in range(2 * LINKS):
        prefetch(weights, (y + 1, link >> 1, x))
        weight = load(weights, (y, 0, x + offsets[link, 0]))
        total = fma(weight, load(u, (y, band, x + offsets[link, 1])), total)
    return total


@helper
def _neighbours_of_four(weights: Plane, offsets: Any, u: Plane, y: int, bands: Any, x: int) -> Any:
    """`_neighbours` for four bands with one load of each weight, and to the same last bit."""
    a = b = c = d = splat(0)
    for link in range(2 * LINKS):
        prefetch(weights, (y + 1, link >> 1, x))
        weight = load(weights, (y, 0, x + offsets[link, 0]))
        other = x + offsets[link, 1]
        a = fma(weight, load(u, (y, bands[0], other)), a)
        b = fma(weight, load(u, (y, bands[1], other)), b)
        c = fma(weight, load(u, (y, bands[2], other)), c)
        d = fma(weight, load(u, (y, bands[3], other)), d)
    return a, b, c, d


@helper
def _advance(state: Any, pace: Any, at: Any, neighbours: Any) -> None:
    current, previous, source, inverse, error = state
    rate = _jacobi_rate(state, pace, at)
    momentum = _momentum(rate, pace[3])
    old = load(previous, at)
    new = fma(momentum, (load(source, at) + neighbours) * load(inverse, at) - old, old)
    store(previous, at, new)
    # How many such steps the slowest local mode still is from its limit.
    steps_left = rate * (2 - momentum) / ((1 - rate) * momentum) + _LEFT_OVER
    cell = (at[0] >> BLOCK_SHIFT, at[1], at[2])
    record_largest(error, cell, (new - load(current, at)) * steps_left)


@helper
def _relax_row(weights: Plane, offsets: Any, state: Any, pace: Any, active: Mask, y: int) -> None:
    """previous += ω·((source + W·current)/D − previous)."""
    current, previous, source, inverse, _ = state
    block, count = y >> BLOCK_SHIFT, current.shape[1]
    for run in range(active.shape[2]):
        x = run * LANES
        for first in range(0, count, 4):
            stop = min(first + 4, count)
            busy = 0
            for band in range(first, stop):
                if active[band, block, run]:
                    busy += 1
                    prefetch(previous, (y + 1, band, x))
                    prefetch(current, (y + SEARCH_RADIUS + 1, band, x))
                    prefetch(source, (y + SEARCH_RADIUS + 1, band, x))
                    prefetch(inverse, (y + SEARCH_RADIUS + 1, band, x))
            if busy > 1:
                last = stop - 1
                bands = (first, first + 1, min(first + 2, last), last)
                sums = _neighbours_of_four(weights, offsets, current, y, bands, x)
                for band in range(first, stop):
                    if active[band, block, run]:
                        _advance(state, pace, (y, band, x), sums[band - first])
            elif busy:
                for band in range(first, stop):
                    if active[band, block, run]:
                        total = _neighbours(weights, offsets, current, y, band, x)
                        _advance(state, pace, (y, band, x), total)


@kernel(
    STACK,
    types.boolean[:, :, ::1],
    FORCES,
    types.Tuple((PLANE, PLANE, types.float32[::1], _FLOAT)),
    *[STACK] * 5,
)
def sweep(
    weights: Plane,
    active: Mask,
    forces: Any,
    pace: Any,
    current: Plane,
    previous: Plane,
    source: Plane,
    inverse: Plane,
    error: Plane,
) -> None:
    """Spread, then relax into `previous`, in one pass over the blocks `active[band]`.

    `forces` is the horizontal half of Bᵀδλ with the starts and taps of its vertical half. `pace`
    is the graph's degree and breadth, each band's `broad_share`, and the limit on ω.
    """
    height = current.shape[0]
    state = (current, previous, source, inverse, error)
    offsets = np.empty((2 * LINKS, 2), np.int64)
    _link_offsets(weights, current, offsets)
    for y in range(height + SEARCH_RADIUS):
        if y < height:
            _spread_row(state, pace, forces, active, y)
        if y >= SEARCH_RADIUS:
            _relax_row(weights, offsets, state, pace, active, y - SEARCH_RADIUS)


@kernel(STACK, STACK, STACK)
def neighbour_sums(weights: Plane, images: Plane, out: Plane) -> None:
    """out = W·images, band by band."""
    offsets = np.empty((2 * LINKS, 2), np.int64)
    _link_offsets(weights, images, offsets)
    for y in range(images.shape[0]):
        for x in range(0, images.shape[2], LANES):
            for band in range(images.shape[1]):
                store(out, (y, band, x), _neighbours(weights, offsets, images, y, band, x))


@kernel(PLANE, FLAGS, PLANE)
def copy_blocks(image: Plane, blocks: Mask, out: Plane) -> None:
    for y in range(image.shape[0]):
        for run in range(blocks.shape[1]):
            if blocks[y >> BLOCK_SHIFT, run]:
                store(out, (y, run * LANES), load(image, (y, run * LANES)))


@kernel(PLANE, types.float32[:, ::1])
def take_block_errors(error: Plane, largest: Any) -> None:
    """Reduce `error` to the largest in each block, keeping NaN, and clear it."""
    for block in range(largest.shape[0]):
        for run in range(largest.shape[1]):
            worst = np.float32(0)
            for x in range(run * LANES, min((run + 1) * LANES, error.shape[1])):
                if error[block, x] > worst or np.isnan(error[block, x]):
                    worst = error[block, x]
            largest[block, run] = worst
            store(error, (block, run * LANES), splat(0))
