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
    is_one_register,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
    straddling,
)
from tiledfusion.kernels.solving.weights import (
    DOWN,
    LINKS,
    RIGHT,
    SEARCH_RADIUS,
    UNLINKED,
)

STRIP = 384  # pixels, at most
RING = 8  # rows kept: a row's distances become weights after 3 rows, which serve for 4
NEAREST, SHARE = 0, 1  # the layers of `norms`
_APRON = LANES  # pixels beside a strip whose weights reach into it; a whole vector stays aligned
_SIDE = 2 * SEARCH_RADIUS + 1  # the link (dy, dx) is number _SIDE·dy + dx − 1
_BOX = types.UniTuple(types.int64, 4)
_OCTAVE = 2.0**23  # in a float's bits
_ONE, _NOTHING = 127 * _OCTAVE, 87 * _OCTAVE  # the bits of 1 and of 2⁻⁴⁰


@helper
def _likeness(nearest: Any, distance: Any, rate: float) -> Any:
    """2^(rate·(nearest − distance)/_OCTAVE), drawn straight between the powers of two.

    That is up to 6% too large, most of which cancels when the weights are normalised.
    """
    return from_bits(maximum(fma(nearest - distance, rate, np.float32(_ONE)), _NOTHING))


@helper
def _squares(own: Any, above: Any, level: Any, below: Any) -> Any:
    first, second, third = own[0] - above, own[1] - level, own[2] - below
    return fma(first, first, fma(second, second, third * third))


@helper
def _columns(pan: Plane, y: int, x: int, dx: int) -> Any:
    """The squared differences down one column of a patch, for the links (0, dx) to (3, dx)."""
    own, q = (load(pan, (y - 1, x)), load(pan, (y, x)), load(pan, (y + 1, x))), x + dx
    a, b, c = load(pan, (y - 1, q)), load(pan, (y, q)), load(pan, (y + 1, q))
    d, e, f = load(pan, (y + 2, q)), load(pan, (y + 3, q)), load(pan, (y + 4, q))
    return (
        _squares(own, a, b, c),
        _squares(own, b, c, d),
        _squares(own, c, d, e),
        _squares(own, d, e, f),
    )


@helper
def _sum_of_three(before: Any, here: Any, after: Any) -> Any:
    """Each pixel of `here` plus its two neighbours."""
    return straddling(before, here, 15) + here + straddling(here, after, 1)


@helper
def _distances(pan: Plane, y: int, left: int, width: int, ring: Plane) -> None:
    """Put in `ring` the sum of squared differences between the patches of row y's links."""
    slot = y & (RING - 1)
    for dx in range(-SEARCH_RADIUS, SEARCH_RADIUS + 1):
        before = here = _columns(pan, y, left - _APRON, dx)  # the apron's first pixel is not used
        for x in range(-_APRON, width + _APRON, LANES):
            after, k = _columns(pan, y, left + min(x + LANES, width), dx), dx - 1  # nor its last
            if dx > 0:
                store(ring, (slot, k, x), _sum_of_three(before[0], here[0], after[0]))
            store(ring, (slot, k + _SIDE, x), _sum_of_three(before[1], here[1], after[1]))
            store(ring, (slot, k + 2 * _SIDE, x), _sum_of_three(before[2], here[2], after[2]))
            store(ring, (slot, k + 3 * _SIDE, x), _sum_of_three(before[3], here[3], after[3]))
            before, here = here, after


@helper
def _unlink(valid: Plane, has_gaps: bool, y: int, left: int, width: int, ring: Plane) -> None:
    """Cut row y's links that lead into a gap or out of the image."""
    (height, image_width), slot = valid.shape, y & (RING - 1)
    is_clear = not has_gaps and 0 <= y < height - SEARCH_RADIUS
    row = min(y, height)  # below the image one row of the margin serves for all
    for x in range(-_APRON, width + _APRON, LANES):
        at = left + x
        if is_clear and 0 < at <= image_width - LANES - SEARCH_RADIUS:
            continue
        for k in range(LINKS):
            linked = load(valid, (row, at)) * load(valid, (row + DOWN[k], at + RIGHT[k]))
            store(ring, (slot, k, x), if_above(linked, 0, load(ring, (slot, k, x)), UNLINKED))


@helper
def _seven(ring: Plane, slot: int, k: int, turn: int, x: int, move: int) -> Any:
    return (
        load(ring, (slot, k - 3 * turn, x - 3 * move)),
        load(ring, (slot, k - 2 * turn, x - 2 * move)),
        load(ring, (slot, k - turn, x - move)),
        load(ring, (slot, k, x)),
        load(ring, (slot, k + turn, x + move)),
        load(ring, (slot, k + 2 * turn, x + 2 * move)),
        load(ring, (slot, k + 3 * turn, x + 3 * move)),
    )


@helper
def _below(ring: Plane, y: int, dy: int, x: int) -> Any:
    """What the ring holds for the seven links from (y, x) to row y + dy, from left to right."""
    return _seven(ring, y & (RING - 1), _SIDE * dy - 1, 1, x, 0)


@helper
def _above(ring: Plane, y: int, dy: int, x: int) -> Any:
    """Likewise to row y − dy. A link is kept at its earlier pixel."""
    return _seven(ring, (y - dy) & (RING - 1), _SIDE * dy - 1, -1, x, 1)


@helper
def _beside(ring: Plane, y: int, x: int, own: Any) -> Any:
    """Likewise within row y, with `own` for the pixel itself."""
    slot = y & (RING - 1)
    return (
        load(ring, (slot, 2, x - 3)),
        load(ring, (slot, 1, x - 2)),
        load(ring, (slot, 0, x - 1)),
        own,
        load(ring, (slot, 0, x)),
        load(ring, (slot, 1, x)),
        load(ring, (slot, 2, x)),
    )


@helper
def _least(d: Any) -> Any:
    left, right = minimum(minimum(d[0], d[1]), d[2]), minimum(minimum(d[4], d[5]), d[6])
    return minimum(minimum(left, d[3]), right)


@helper
def _likenesses(nearest: Any, d: Any, rate: float) -> Any:
    total = _likeness(nearest, d[0], rate) + _likeness(nearest, d[1], rate)
    total += _likeness(nearest, d[2], rate) + _likeness(nearest, d[3], rate)
    total += _likeness(nearest, d[4], rate) + _likeness(nearest, d[5], rate)
    return total + _likeness(nearest, d[6], rate)


@helper
def _normalise(ring: Plane, y: int, width: int, rate: float, norms: Plane) -> None:
    """Each pixel's least distance, and the share of its weight that such a link has."""
    for x in range(-_APRON, width + _APRON, LANES):
        # Starting below UNLINKED gives an isolated pixel no weights at all.
        nearest = _least(_beside(ring, y, x, splat(UNLINKED / 2)))
        for dy in range(1, SEARCH_RADIUS + 1):
            least = minimum(_least(_above(ring, y, dy, x)), _least(_below(ring, y, dy, x)))
            nearest = minimum(nearest, least)
        # The pixel's self-weight is its nearest neighbour's.
        total = _likenesses(nearest, _beside(ring, y, x, nearest), rate)
        for dy in range(1, SEARCH_RADIUS + 1):
            total += _likenesses(nearest, _above(ring, y, dy, x), rate)
            total += _likenesses(nearest, _below(ring, y, dy, x), rate)
        store(norms, (y & (RING - 1), NEAREST, x), nearest)
        store(norms, (y & (RING - 1), SHARE, x), 1 / total)


@helper
def _weigh(ring: Plane, y: int, width: int, rate: float, norms: Plane) -> None:
    """Turn row y's distances into W(p,q) = w(p,q) + w(q,p)."""
    slot = y & (RING - 1)
    for x in range(-_APRON, width + _APRON, LANES):
        nearest, share = load(norms, (slot, NEAREST, x)), load(norms, (slot, SHARE, x))
        for dy in range(SEARCH_RADIUS + 1):
            other = (y + dy) & (RING - 1)
            for dx in range(-SEARCH_RADIUS, SEARCH_RADIUS + 1):
                k = _SIDE * dy + dx - 1
                if k >= 0:
                    distance = load(ring, (slot, k, x))
                    back = _likeness(load(norms, (other, NEAREST, x + dx)), distance, rate)
                    back *= load(norms, (other, SHARE, x + dx))
                    store(ring, (slot, k, x), fma(_likeness(nearest, distance, rate), share, back))


@helper
def row_of_window(v: Plane, y: int, band: int, x: int) -> Any:
    """One band's seven values in a row of the window."""
    here = load(v, (y, band, x))
    if not is_one_register():
        a, b, c = load(v, (y, band, x - 3)), load(v, (y, band, x - 2)), load(v, (y, band, x - 1))
        d, e, f = load(v, (y, band, x + 1)), load(v, (y, band, x + 2)), load(v, (y, band, x + 3))
        return a, b, c, here, d, e, f
    left, right = load(v, (y, band, x - LANES)), load(v, (y, band, x + LANES))
    a, b, c = straddling(left, here, 13), straddling(left, here, 14), straddling(left, here, 15)
    d, e, f = straddling(here, right, 1), straddling(here, right, 2), straddling(here, right, 3)
    return a, b, c, here, d, e, f


@helper
def _weighted(w: Any, v: Plane, y: int, band: int, x: int) -> Any:
    """The sum of one band over one row of the window."""
    n = row_of_window(v, y, band, x)
    total = fma(w[0], n[0], fma(w[1], n[1], fma(w[2], n[2], w[3] * n[3])))
    return fma(w[4], n[4], fma(w[5], n[5], fma(w[6], n[6], total)))


@helper
def _add_row(sums: Any, w: Any, v: Plane, y: int, bands: Any, x: int) -> Any:
    """Add a row of the window to the sums of four bands and, last, of the weights."""
    return (
        sums[0] + _weighted(w, v, y, bands[0], x),
        sums[1] + _weighted(w, v, y, bands[1], x),
        sums[2] + _weighted(w, v, y, bands[2], x),
        sums[3] + _weighted(w, v, y, bands[3], x),
        sums[4] + (w[0] + w[1] + w[2] + w[3] + w[4] + w[5] + w[6]),
    )


@helper
def _relax(
    ring: Plane, y: int, left: int, width: int, strength: float, v: Plane, out: Plane
) -> None:
    """out = (strength·v + W·v) / (strength + degree) on row y, four bands at a time."""
    last, zero = v.shape[1] - 1, splat(0)
    for first in range(0, last + 1, 4):
        bands = (first, min(first + 1, last), min(first + 2, last), min(first + 3, last))
        for x in range(0, width, LANES):
            at = left + x
            for band in bands:
                prefetch(v, (y + SEARCH_RADIUS + 1, band, at))
            level = _beside(ring, y, x, splat(strength))
            sums = _add_row((zero, zero, zero, zero, zero), level, v, y, bands, at)
            for dy in range(1, SEARCH_RADIUS + 1):
                sums = _add_row(sums, _below(ring, y, dy, x), v, y + dy, bands, at)
                sums = _add_row(sums, _above(ring, y, dy, x), v, y - dy, bands, at)
            inverse = 1 / sums[4]
            store(out, (y, bands[0], at), sums[0] * inverse)
            store(out, (y, bands[1], at), sums[1] * inverse)
            store(out, (y, bands[2], at), sums[2] * inverse)
            store(out, (y, bands[3], at), sums[3] * inverse)


@helper
def _copy(v: Plane, top: int, bottom: int, left: int, right: int, out: Plane) -> None:
    for y in range(top, bottom):
        for band in range(v.shape[1]):
            for x in range(left, right, LANES):
                store(out, (y, band, x), load(v, (y, band, x)))


@kernel(PLANE, PLANE, types.boolean, *[types.float32] * 2, _BOX, STACK, STACK, STACK, STACK)
def nonlocal_step(
    pan: Plane,
    valid: Plane,
    has_gaps: bool,
    rate: float,
    strength: float,
    box: tuple[int, int, int, int],
    ring: Plane,
    norms: Plane,
    v: Plane,
    out: Plane,
) -> None:
    """One step of Jacobi's method from `v`, a (row, band, column) stack, for ½uᵀLu + ½δ‖u − v‖².

    δ is `strength`. The step is taken in `box` (top, bottom, left, right), widened to whole
    vectors, and elsewhere `out` gets v. It may be `planes.behind(v)`. `pan`, `valid` and `rate` are
    as for `nonlocal_weights`. `ring` (RING, LINKS, STRIP) and `norms` (RING, 2, STRIP) are zeroed
    working space.
    """
    (height, image_width), top, bottom = pan.shape, box[0], box[1]
    first = box[2] // LANES
    runs = -(-box[3] // LANES) - first
    strips = -(-runs * LANES // STRIP)
    rate_in_bits = np.float32(rate * _OCTAVE)
    _copy(v, 0, top, 0, image_width, out)
    _copy(v, top, bottom, 0, first * LANES, out)
    for strip in range(strips):
        left = (first + strip * runs // strips) * LANES
        width = (first + (strip + 1) * runs // strips) * LANES - left
        for y in range(max(top - 2 * SEARCH_RADIUS, -SEARCH_RADIUS), bottom + SEARCH_RADIUS):
            if 0 <= y < height:
                _distances(pan, y, left, width, ring)
            _unlink(valid, has_gaps, y, left, width, ring)
            _normalise(ring, y, width, rate_in_bits, norms)
            if y >= top:
                _weigh(ring, y - SEARCH_RADIUS, width, rate_in_bits, norms)
            if y >= top + SEARCH_RADIUS:
                _relax(ring, y - SEARCH_RADIUS, left, width, strength, v, out)
    _copy(v, top, bottom, (first + runs) * LANES, image_width, out)
    _copy(v, bottom, height, 0, image_width, out)
