"""The nonlocal weights: a 7 × 7 search window and 3 × 3 patches (paper, section 3.3).

Only w(p,q) + w(q,p) enters the equations, so each pair is stored once, at the earlier pixel:
`weights[y, k, x]` links (y, x) to (y + DOWN[k], x + RIGHT[k]).
"""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import PLANE, STACK, helper, kernel
from tiledfusion.kernels.simd import (
    as_exponent,
    fma,
    if_above,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
)
from tiledfusion.planes import LANES, Plane

SEARCH_RADIUS = 3
PATCH_RADIUS = 1
_WINDOW = range(-SEARCH_RADIUS, SEARCH_RADIUS + 1)
_OFFSETS = [(dy, dx) for dy in _WINDOW for dx in _WINDOW if (dy, dx) > (0, 0)]
DOWN = np.array([dy for dy, _ in _OFFSETS])
RIGHT = np.array([dx for _, dx in _OFFSETS])
LINKS = len(_OFFSETS)

RING = 4  # rows of distances kept: the current one and SEARCH_RADIUS before it
UNLINKED = 1e30  # the distance to a pixel that is nodata or outside
_SMALLEST_EXPONENT = -30.0  # from here down a weight is 0, which also keeps denormals out
_ROUNDER = 1.5 * 2**23 + 127  # adding it rounds, and leaves a biased exponent in the lowest bits


@helper
def _exp2(exponent: Any) -> Any:
    """2ˣ − 2⁻³⁰ for x ≤ 0, to a relative error of 4e-6."""
    clamped = maximum(exponent, _SMALLEST_EXPONENT)
    rounded = clamped + _ROUNDER
    f = clamped - (rounded - _ROUNDER)
    series = fma(fma(fma(fma(f, 0.00958285, 0.05590642), f, 0.24024099), f, 0.69312419), f, 1)
    return fma(series, as_exponent(rounded), -(2.0**_SMALLEST_EXPONENT))


@helper
def _patch_distances(pan: Plane, valid: Plane, y: int, columns: Plane, ring: Plane) -> None:
    width = pan.shape[1]
    for k in range(LINKS):
        dy, dx = DOWN[k], RIGHT[k]
        for x in range(0, width + 2, LANES):
            above = load(pan, (y - 1, x - 1)) - load(pan, (y + dy - 1, x + dx - 1))
            level = load(pan, (y, x - 1)) - load(pan, (y + dy, x + dx - 1))
            below = load(pan, (y + 1, x - 1)) - load(pan, (y + dy + 1, x + dx - 1))
            store(columns, (0, x), fma(above, above, fma(level, level, below * below)))
        for x in range(0, width, LANES):
            total = load(columns, (0, x)) + load(columns, (0, x + 1)) + load(columns, (0, x + 2))
            linked = load(valid, (y, x)) * load(valid, (y + dy, x + dx))
            store(ring, (y % RING, k, x), if_above(linked, 0, total, UNLINKED))


@helper
def _normalised_row(ring: Plane, y: int, rate: float, raw: Any, weights: Plane) -> None:
    here = y % RING
    for x in range(0, weights.shape[2], LANES):
        # Starting below UNLINKED gives an isolated pixel no weights at all.
        ahead = behind = splat(UNLINKED / 2)
        for k in range(LINKS):
            ahead = minimum(ahead, load(ring, (here, k, x)))
            behind = minimum(behind, load(ring, ((y - DOWN[k]) & (RING - 1), k, x - RIGHT[k])))
        nearest = minimum(ahead, behind)

        total = splat(1)  # the pixel's own weight: that of its nearest neighbour
        for k in range(LINKS):
            prefetch(weights, (y + 1, k, x))
            store(raw, (2 * k, 0), (nearest - load(ring, (here, k, x))) * rate)
            behind = load(ring, ((y - DOWN[k]) & (RING - 1), k, x - RIGHT[k]))
            store(raw, (2 * k + 1, 0), (nearest - behind) * rate)
        for link in range(2 * LINKS):
            weight = _exp2(load(raw, (link, 0)))
            store(raw, (link, 0), weight)
            total += weight

        share = 1 / total
        for k in range(LINKS):
            store(weights, (y, k, x), load(raw, (2 * k, 0)) * share)
        for k in range(LINKS - 1, -1, -1):
            pair = (y - DOWN[k], k, x - RIGHT[k])
            store(weights, pair, fma(load(raw, (2 * k + 1, 0)), share, load(weights, pair)))


@helper
def _degree_row(weights: Plane, y: int, degree: Plane, breadth: Plane) -> None:
    for x in range(0, degree.shape[1], LANES):
        total, squares = splat(0), splat(1e-20)
        for k in range(LINKS):
            ahead, behind = load(weights, (y, k, x)), load(weights, (y - DOWN[k], k, x - RIGHT[k]))
            total += ahead + behind
            squares += fma(ahead, ahead, behind * behind)
        store(degree, (y, x), total)
        store(breadth, (y, x), total * total / squares)


@kernel(PLANE, PLANE, types.float32, STACK, PLANE, STACK, PLANE, PLANE)
def nonlocal_weights(
    pan: Plane,
    valid: Plane,
    rate: float,
    ring: Plane,
    columns: Plane,
    weights: Plane,
    degree: Plane,
    breadth: Plane,
) -> None:
    """Fill `weights` with w(p,q) + w(q,p), where w ∝ 2^(−rate·SSD), and `degree` with their sums.

    `breadth` gets each pixel's effective number of neighbours, from 1 to 48.
    `pan` needs one mirrored pixel in its margin; `valid` is 1 or 0. `ring` (RING, LINKS, width)
    and `columns` (1, width + 2) are working space.
    """
    height, width = pan.shape
    for slot in range(RING):
        for k in range(LINKS):
            for x in range(-LANES, width + LANES, LANES):
                store(ring, (slot, k, x), splat(UNLINKED))
    raw = np.empty((2 * LINKS, LANES), np.float32)
    for y in range(height + SEARCH_RADIUS):
        if y < height:
            _patch_distances(pan, valid, y, columns, ring)
            _normalised_row(ring, y, rate, raw, weights)
        if y >= SEARCH_RADIUS:
            _degree_row(weights, y - SEARCH_RADIUS, degree, breadth)
