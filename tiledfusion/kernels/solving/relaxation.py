"""The steps of one sweep of the nonlocal solver; `solvers/sweeps.py` gives the equations.

State is a stack of (row, band, column). Work is done only in the 16 × 16 blocks flagged
`active`, and each step records in `error[block row, band, column]` how far it suggests the
solution still is.
"""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import FLAGS, FORCES, LINK_LIST, PLANE, STACK, helper, kernel
from tiledfusion.kernels.filters import force_at
from tiledfusion.kernels.planes import LANES, Mask, Plane
from tiledfusion.kernels.simd import (
    fma,
    lane_max,
    lane_sum,
    load,
    load_shorts,
    maximum,
    minimum,
    prefetch,
    record_largest,
    splat,
    sqrt,
    store,
)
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
def _spread_row(state: Any, limit: float, forces: Any, active: Mask, y: int) -> None:
    """Finish g = Bᵀδλ, whose horizontal half is given; then source += g and u += (ω/D)·g."""
    current, _, source, inverse, rates, error = state
    block = y >> BLOCK_SHIFT
    for band in range(current.shape[1]):
        for run in range(active.shape[2]):
            if active[band, block, run]:
                x = run * LANES
                at = (y, band, x)
                force = force_at(forces, y, band, x)
                step = _momentum(load(rates, at), limit) * load(inverse, at) * force
                store(source, at, load(source, at) + force)
                store(current, at, load(current, at) + step)
                record_largest(error, (block, band, x), step * LEFT_OVER)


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
def _advance(state: Any, limit: float, at: Any, neighbours: Any) -> None:
    """Relax the 16 pixels at `at` into `previous`, and record their estimated error."""
    current, previous, source, inverse, rates, error = state
    rate, old = load(rates, at), load(previous, at)
    momentum = _momentum(rate, limit)
    new = fma(momentum, (load(source, at) + neighbours) * load(inverse, at) - old, old)
    store(previous, at, new)
    # How many such steps the slowest local mode still is from its limit; ρ/(1 − ρ) is 2t/(1 − t)².
    steps_left = rate * fma(momentum, -2, 4) / ((1 - rate) * (1 - rate) * momentum) + LEFT_OVER
    cell = (at[0] >> BLOCK_SHIFT, at[1], at[2])
    record_largest(error, cell, (new - load(current, at)) * steps_left)


@helper
def _relax_row(links: Any, steps: Any, state: Any, limit: float, active: Mask, y: int) -> None:
    """previous += ω·((source + W·current)/D − previous)."""
    current, previous, source, inverse, rates, _ = state
    block, count = y >> BLOCK_SHIFT, current.shape[1]
    for run in range(active.shape[2]):
        x = run * LANES
        for first in range(0, count, 4):
            stop = min(first + 4, count)
            active_bands = 0
            for band in range(first, stop):
                if active[band, block, run]:
                    active_bands += 1
                    prefetch(previous, (y + 1, band, x))
                    ahead = (y + SEARCH_RADIUS + 1, band, x)
                    prefetch(current, ahead)
                    prefetch(source, ahead)
                    prefetch(inverse, ahead)
                    prefetch(rates, ahead)
            if active_bands > 1:
                last = stop - 1
                bands = (first, first + 1, min(first + 2, last), last)
                sums = _neighbours_of_four(links, steps, current, y, bands, run)
                for band in range(first, stop):
                    if active[band, block, run]:
                        _advance(state, limit, (y, band, x), sums[band - first])
            elif active_bands:
                for band in range(first, stop):
                    if active[band, block, run]:
                        total = _neighbours(links, steps, current, y, band, run)
                        _advance(state, limit, (y, band, x), total)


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
    is the largest ω.
    """
    height = current.shape[0]
    state = (current, previous, source, inverse, rates, error)
    steps = np.empty(2 * LINKS, np.int64)
    link_steps(current, steps)
    for y in range(height + SEARCH_RADIUS):
        if y < height:
            _spread_row(state, limit, forces, active, y)
        if y >= SEARCH_RADIUS:
            _relax_row(links, steps, state, limit, active, y - SEARCH_RADIUS)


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


@kernel(PLANE, FLAGS, PLANE)
def copy_blocks(image: Plane, blocks: Mask, out: Plane) -> None:
    """Copy the flagged 16 × 16 blocks of `image` into `out`."""
    for y in range(image.shape[0]):
        for run in range(blocks.shape[1]):
            if blocks[y >> BLOCK_SHIFT, run]:
                store(out, (y, run * LANES), load(image, (y, run * LANES)))


@kernel(PLANE, types.float32[:, ::1])
def take_block_errors(error: Plane, largest: Any) -> None:
    """Reduce `error` to the largest in each block, or NaN if any is not finite, and clear it."""
    for block in range(largest.shape[0]):
        for run in range(largest.shape[1]):
            at = (block, run * LANES)
            values = load(error, at)
            largest[block, run] = lane_max(values) + lane_sum(values * 0)
            store(error, at, splat(0))
