"""The nonlocal weights: a 7 × 7 search window and 3 × 3 patches (paper, section 3.3).

Only W(p,q) = w(p,q) + w(q,p) enters the equations. A pixel's link 2k leads to
(y + DOWN[k], x + RIGHT[k]), and its link 2k + 1 the opposite way.

On textured ground few of the 48 links weigh anything, so the result (weights, kinds, starts) lists
only those that some pixel of a run of 16 has. The entries from starts[y, run] to starts[y, run + 1]
are that run's: each is a link's number, and its 16 weights in UNITs.
A run that has many links lists all 48.
"""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import LINK_LIST, PLANE, STACK, helper, kernel
from tiledfusion.kernels.planes import LANES, Plane
from tiledfusion.kernels.simd import (
    any_above,
    as_exponent,
    fma,
    if_above,
    load,
    lowest_bit,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
    store_shorts,
)

SEARCH_RADIUS = 3
PATCH_RADIUS = 1
_WINDOW = range(-SEARCH_RADIUS, SEARCH_RADIUS + 1)
_OFFSETS = [(dy, dx) for dy in _WINDOW for dx in _WINDOW if (dy, dx) > (0, 0)]
DOWN = np.array([dy for dy, _ in _OFFSETS])
RIGHT = np.array([dx for _, dx in _OFFSETS])
LINKS = len(_OFFSETS)
_MOST_LISTED = 24  # links; with all 48 in their places, each costs the solver about half as much

RING = 4  # rows of distances kept: the current one and SEARCH_RADIUS before it
PAIR_RING = 8  # rows of W kept: a row is whole SEARCH_RADIUS rows on, and needed as many again
UNIT = 1 / 65535  # W is at most 1, and the solver's speed is that of reading it
UNLINKED = 1e30  # the distance to a pixel that is nodata or outside
_SMALLEST_EXPONENT = -20.0  # from here down a weight is 0, being well below UNIT
_ROUNDER = 1.5 * 2**23 + 127  # adding it rounds, and leaves a biased exponent in the lowest bits


@helper
def _exp2(exponent: Any) -> Any:
    """2ˣ − 2⁻²⁰ for x ≤ 0, to a relative error of 4e-6."""
    clamped = maximum(exponent, _SMALLEST_EXPONENT)
    rounded = clamped + _ROUNDER
    f = clamped - (rounded - _ROUNDER)
    series = fma(fma(fma(fma(f, 0.00958285, 0.05590642), f, 0.24024099), f, 0.69312419), f, 1)
    return fma(series, as_exponent(rounded), -(2.0**_SMALLEST_EXPONENT))


@helper
def ring_offsets(ring: Plane, y: int, offsets: Any) -> None:
    """Where each link of row y is kept, in floats from `ring[0, 0, x]`: at its earlier pixel."""
    slot, layer, last = ring.strides[0] // 4, ring.strides[1] // 4, ring.shape[0] - 1
    for k in range(LINKS):
        offsets[2 * k] = (y & last) * slot + k * layer
        offsets[2 * k + 1] = ((y - DOWN[k]) & last) * slot + k * layer - RIGHT[k]


@helper
def link_steps(image: Plane, steps: Any) -> None:
    """How far each link leads, in floats."""
    for k in range(LINKS):
        steps[2 * k] = DOWN[k] * (image.strides[0] // 4) + RIGHT[k]
        steps[2 * k + 1] = -steps[2 * k]


@helper
def _fill_row(stack: Plane, y: int, value: float) -> None:
    for k in range(LINKS):
        for x in range(-LANES, stack.shape[2] + LANES, LANES):
            store(stack, (y, k, x), splat(value))


@helper
def _patch_distances(
    pan: Plane, valid: Plane, has_gaps: bool, y: int, columns: Plane, ring: Plane
) -> None:
    """Put in `ring` the sum of squared differences between the patches of row y's links."""
    height, width = pan.shape
    for k in range(LINKS):
        dy, dx = DOWN[k], RIGHT[k]
        for x in range(0, width + 2, LANES):
            above = load(pan, (y - 1, x - 1)) - load(pan, (y + dy - 1, x + dx - 1))
            level = load(pan, (y, x - 1)) - load(pan, (y + dy, x + dx - 1))
            below = load(pan, (y + 1, x - 1)) - load(pan, (y + dy + 1, x + dx - 1))
            store(columns, (0, x), fma(above, above, fma(level, level, below * below)))
        safe_until = 0 if has_gaps or y + dy >= height else width - 2 * LANES
        for x in range(0, width, LANES):
            total = load(columns, (0, x)) + load(columns, (0, x + 1)) + load(columns, (0, x + 2))
            if x == 0 or x >= safe_until:
                linked = load(valid, (y, x)) * load(valid, (y + dy, x + dx))
                total = if_above(linked, 0, total, UNLINKED)
            store(ring, (y % RING, k, x), total)


@helper
def _add_normalised(ring: Plane, y: int, rate: float, tables: Any, pairs: Plane) -> None:
    """Add w(p, ·) for each pixel p of a row to W."""
    in_ring, in_pairs, raw = tables
    ring_offsets(ring, y, in_ring)
    ring_offsets(pairs, y, in_pairs)
    for x in range(0, pairs.shape[2], LANES):
        # Starting below UNLINKED gives an isolated pixel no weights at all.
        ahead = behind = splat(UNLINKED / 2)
        for k in range(LINKS):
            ahead = minimum(ahead, load(ring, (0, 0, x + in_ring[2 * k])))
            behind = minimum(behind, load(ring, (0, 0, x + in_ring[2 * k + 1])))
        nearest = minimum(ahead, behind)

        # Gathered as bits, since no CPU could predict a branch on each link.
        near, too_far = 0, fma(nearest, 1.0001, -_SMALLEST_EXPONENT / rate)
        for link in range(2 * LINKS - 1, -1, -1):
            near = 2 * near + any_above(too_far, load(ring, (0, 0, x + in_ring[link])))

        total, remaining = splat(1), near  # the pixel's self-weight is its nearest neighbour's
        while remaining:
            link, remaining = lowest_bit(remaining), remaining & (remaining - 1)
            weight = _exp2((nearest - load(ring, (0, 0, x + in_ring[link]))) * rate)
            store(raw, (link, 0), weight)
            total += weight
        share, remaining = (1 / UNIT) / total, near
        while remaining:
            link, remaining = lowest_bit(remaining), remaining & (remaining - 1)
            pair = (0, 0, x + in_pairs[link])
            store(pairs, pair, fma(load(raw, (link, 0)), share, load(pairs, pair)))


@helper
def _list_row(
    pairs: Plane, y: int, in_pairs: Any, links: Any, degree: Plane, breadth: Plane
) -> None:
    """Append the finished row y of W to `links`, and fill its `degree` and `breadth`."""
    weights, kinds, starts = links
    ring_offsets(pairs, y, in_pairs)
    entry = starts[y, 0] = starts[y - 1, -1] if y else 0
    for run in range(starts.shape[1] - 1):
        x, remaining, count = run * LANES, 0, 0
        for link in range(2 * LINKS - 1, -1, -1):
            weighs = any_above(load(pairs, (0, 0, x + in_pairs[link])), 0.5)
            remaining, count = 2 * remaining + weighs, count + weighs
        if count > _MOST_LISTED:
            remaining = (1 << 2 * LINKS) - 1
        total, squares = splat(0), splat(1e-10)
        while remaining:
            link, remaining = lowest_bit(remaining), remaining & (remaining - 1)
            weight = (load(pairs, (0, 0, x + in_pairs[link])) + 2.0**23) - 2.0**23
            store_shorts(weights, (entry, 0), weight)
            prefetch(weights, (entry + 4 * LINKS, 0))
            kinds[np.uint64(entry)] = link
            total, squares, entry = total + weight, fma(weight, weight, squares), entry + 1
        starts[y, run + 1] = entry
        store(degree, (y, x), total * UNIT)
        store(breadth, (y, x), total * total / squares)


@kernel(PLANE, PLANE, types.boolean, types.float32, STACK, STACK, PLANE, LINK_LIST, PLANE, PLANE)
def nonlocal_weights(
    pan: Plane,
    valid: Plane,
    has_gaps: bool,
    rate: float,
    ring: Plane,
    pairs: Plane,
    columns: Plane,
    links: Any,
    degree: Plane,
    breadth: Plane,
) -> None:
    """List W in `links`, where w ∝ 2^(−rate·SSD), and fill `degree` with each pixel's sum of it.

    `breadth` gets each pixel's effective number of neighbours, from 1 to 48.
    `pan` needs one mirrored pixel in its margin; `valid` is 1 or 0. `ring` (RING, LINKS, width),
    `pairs` (PAIR_RING, LINKS, width) and `columns` (1, width + 2) are working space.
    """
    height = pan.shape[0]
    in_ring, in_pairs = np.empty(2 * LINKS, np.int64), np.empty(2 * LINKS, np.int64)
    raw = np.empty((2 * LINKS, LANES), np.float32)
    for y in range(-SEARCH_RADIUS, height + SEARCH_RADIUS):
        _fill_row(pairs, y % PAIR_RING, 0.0)
        if y <= 0:
            _fill_row(ring, y % RING, UNLINKED)
        if 0 <= y < height:
            _patch_distances(pan, valid, has_gaps, y, columns, ring)
            _add_normalised(ring, y, rate, (in_ring, in_pairs, raw), pairs)
        if y >= SEARCH_RADIUS:
            _list_row(pairs, y - SEARCH_RADIUS, in_pairs, links, degree, breadth)
