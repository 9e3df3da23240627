"""One nonlocal step in a single pass, with the weights of `weights.py` made and used on the way.

No weight is stored beyond a few rows, and every link is visited, so the time is the same on any
ground. The image is taken in strips narrow enough for those rows to stay in the CPU's own cache.
Within a strip, `x` counts from its left edge.
"""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import PLANE, STACK, helper, kernel
from tiledfusion.kernels.planes import LANES, Plane
from tiledfusion.kernels.simd import (
    fma,
    from_bits,
    if_above,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
)
from tiledfusion.kernels.solving.weights import (
    DOWN,
    LINKS,
    RIGHT,
    SEARCH_RADIUS,
    UNLINKED,
    link_steps,
    ring_offsets,
)

STRIP = 288  # pixels, at most
RING = 8  # rows kept: a row's distances become weights after 3 rows, which serve for 4
NEAREST, SHARE = 0, 1  # the layers of `norms`
_APRON = LANES // 2  # pixels beside a strip whose weights reach into it, rounded up
_OCTAVE = 2.0**23  # in a float's bits
_ONE, _NOTHING = 127 * _OCTAVE, 87 * _OCTAVE  # the bits of 1 and of 2⁻⁴⁰


@helper
def _likeness(nearest: Any, distance: Any, rate: float) -> Any:
    """2^(rate·(nearest − distance)/_OCTAVE), drawn straight between the powers of two.

    That is up to 6% too large, most of which cancels when the weights are normalised.
    """
    return from_bits(maximum(fma(nearest - distance, rate, np.float32(_ONE)), _NOTHING))


@helper
def _distances(images: Any, y: int, left: int, width: int, columns: Plane, ring: Plane) -> None:
    """Put in `ring` the sum of squared differences between the patches of row y's links."""
    pan, valid, has_gaps = images
    slot = y & (RING - 1)
    safe_until = 0 if has_gaps else pan.shape[1] - 2 * LANES
    for k in range(LINKS):
        other, dx = y + DOWN[k], RIGHT[k]
        if y < 0 or other >= pan.shape[0]:
            for x in range(-LANES, width + LANES, LANES):
                store(ring, (slot, k, x), splat(UNLINKED))
            continue
        # The distances matter from -_APRON - SEARCH_RADIUS on, and as far beyond the strip.
        for x in range(-LANES, width + LANES, LANES):
            p, q = left + x, left + x + dx
            above = load(pan, (y - 1, p)) - load(pan, (other - 1, q))
            level = load(pan, (y, p)) - load(pan, (other, q))
            below = load(pan, (y + 1, p)) - load(pan, (other + 1, q))
            store(columns, (0, x), fma(above, above, fma(level, level, below * below)))
        for x in range(-LANES, width + LANES, LANES):
            total = load(columns, (0, x - 1)) + load(columns, (0, x)) + load(columns, (0, x + 1))
            if not 0 < left + x < safe_until:
                linked = load(valid, (y, left + x)) * load(valid, (other, left + x + dx))
                total = if_above(linked, 0, total, UNLINKED)
            store(ring, (slot, k, x), total)


@helper
def _normalise(ring: Plane, offsets: Any, y: int, width: int, rate: float, norms: Plane) -> None:
    """Each pixel's least distance, and the share of its weight that such a link has."""
    ring_offsets(ring, y, offsets)
    for x in range(-_APRON, width + _APRON, LANES):
        # Starting below UNLINKED gives an isolated pixel no weights at all.
        ahead = behind = splat(UNLINKED / 2)
        for k in range(LINKS):
            ahead = minimum(ahead, load(ring, (0, 0, x + offsets[2 * k])))
            behind = minimum(behind, load(ring, (0, 0, x + offsets[2 * k + 1])))
        nearest = minimum(ahead, behind)
        ahead, behind = splat(1), splat(0)  # the pixel's self-weight is its nearest neighbour's
        for k in range(LINKS):
            ahead += _likeness(nearest, load(ring, (0, 0, x + offsets[2 * k])), rate)
            behind += _likeness(nearest, load(ring, (0, 0, x + offsets[2 * k + 1])), rate)
        store(norms, (y & (RING - 1), NEAREST, x), nearest)
        store(norms, (y & (RING - 1), SHARE, x), 1 / (ahead + behind))


@helper
def _weigh(ring: Plane, y: int, width: int, rate: float, norms: Plane) -> None:
    """Turn row y's distances into W(p,q) = w(p,q) + w(q,p)."""
    slot = y & (RING - 1)
    for k in range(LINKS):
        other, dx = (y + DOWN[k]) & (RING - 1), RIGHT[k]
        for x in range(-_APRON, width + _APRON, LANES):
            distance = load(ring, (slot, k, x))
            there = _likeness(load(norms, (slot, NEAREST, x)), distance, rate)
            back = _likeness(load(norms, (other, NEAREST, x + dx)), distance, rate)
            back *= load(norms, (other, SHARE, x + dx))
            store(ring, (slot, k, x), fma(there, load(norms, (slot, SHARE, x)), back))


@helper
def _relax(
    ring: Plane, tables: Any, y: int, left: int, width: int, strength: float, v: Plane, out: Plane
) -> None:
    """out = (strength·v + W·v) / (strength + degree) on row y, four bands at a time."""
    offsets, steps = tables
    ring_offsets(ring, y, offsets)
    last = v.shape[1] - 1
    for first in range(0, last + 1, 4):
        bands = (first, min(first + 1, last), min(first + 2, last), min(first + 3, last))
        for x in range(0, width, LANES):
            at, diagonal = left + x, splat(strength)
            for band in bands:
                prefetch(v, (y + SEARCH_RADIUS + 1, band, at))
                prefetch(out, (y + 1, band, at))
            a, b = load(v, (y, bands[0], at)) * strength, load(v, (y, bands[1], at)) * strength
            c, d = load(v, (y, bands[2], at)) * strength, load(v, (y, bands[3], at)) * strength
            for link in range(2 * LINKS):
                weight, other = load(ring, (0, 0, x + offsets[link])), at + steps[link]
                a = fma(weight, load(v, (y, bands[0], other)), a)
                b = fma(weight, load(v, (y, bands[1], other)), b)
                c = fma(weight, load(v, (y, bands[2], other)), c)
                d = fma(weight, load(v, (y, bands[3], other)), d)
                diagonal += weight
            inverse = 1 / diagonal
            store(out, (y, bands[0], at), a * inverse)
            store(out, (y, bands[1], at), b * inverse)
            store(out, (y, bands[2], at), c * inverse)
            store(out, (y, bands[3], at), d * inverse)


@kernel(PLANE, PLANE, types.boolean, *[types.float32] * 2, STACK, STACK, PLANE, STACK, STACK)
def nonlocal_step(
    pan: Plane,
    valid: Plane,
    has_gaps: bool,
    rate: float,
    strength: float,
    ring: Plane,
    norms: Plane,
    columns: Plane,
    v: Plane,
    out: Plane,
) -> None:
    """One step of Jacobi's method from `v`, a (row, band, column) stack, for ½uᵀLu + ½δ‖u − v‖².

    δ is `strength`. `pan`, `valid` and `rate` are as for `nonlocal_weights`. `ring` (RING, LINKS,
    STRIP), `norms` (RING, 2, STRIP) and `columns` (1, STRIP) are zeroed working space.
    """
    height, runs = pan.shape[0], -(-pan.shape[1] // LANES)
    strips = -(-runs * LANES // STRIP)
    offsets, steps = np.empty(2 * LINKS, np.int64), np.empty(2 * LINKS, np.int64)
    link_steps(v, steps)
    rate_in_bits = np.float32(rate * _OCTAVE)
    for strip in range(strips):
        left = strip * runs // strips * LANES
        width = (strip + 1) * runs // strips * LANES - left
        for y in range(-SEARCH_RADIUS, height + SEARCH_RADIUS):
            _distances((pan, valid, has_gaps), y, left, width, columns, ring)
            _normalise(ring, offsets, y, width, rate_in_bits, norms)
            if y >= 0:
                _weigh(ring, y - SEARCH_RADIUS, width, rate_in_bits, norms)
            if y >= SEARCH_RADIUS:
                _relax(ring, (offsets, steps), y - SEARCH_RADIUS, left, width, strength, v, out)
