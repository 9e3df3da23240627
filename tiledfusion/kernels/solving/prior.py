"""The pan-grid steps of the robust methods' prior; `methods/robust` gives the equations."""

from typing import Any

from numba import types

from tiledfusion.kernels.compiler import INDICES, PLANE, TABLE, helper, kernel
from tiledfusion.kernels.filters import (
    column_sums,
    four_at,
    four_vectors,
    prefetch_four,
    store_four,
)
from tiledfusion.kernels.planes import LANES, Plane
from tiledfusion.kernels.simd import any_above, fma, if_above, load, load_one, splat, store

_FILTER = types.Tuple((INDICES, TABLE))


@kernel(PLANE, PLANE, INDICES, TABLE, PLANE, PLANE)
def follow_pan(offset: Plane, gain: Plane, starts: Any, taps: Any, pan: Plane, out: Plane) -> None:
    """out = offset + gain·pan, where both still have to be filtered down, as by `filter_down`."""
    zero = splat(0)
    for y in range(out.shape[0]):
        for x in range(0, out.shape[1], 4 * LANES):
            xs = four_vectors(x, out.shape[1])
            prefetch_four(pan, y + 1, xs)
            prefetch_four(out, y + 1, xs)
            g = column_sums(gain, starts, taps, y, xs, (zero, zero, zero, zero))
            p = four_at(pan, y, xs)
            products = (g[0] * p[0], g[1] * p[1], g[2] * p[2], g[3] * p[3])
            store_four(out, y, xs, column_sums(offset, starts, taps, y, xs, products))


@kernel(PLANE, PLANE, types.float32, PLANE, PLANE, PLANE, PLANE)
def prepare_pull(
    valid: Plane,
    degree: Plane,
    strength: float,
    current: Plane,
    previous: Plane,
    source: Plane,
    inverse: Plane,
) -> None:
    """Set one band up for the term (strength/2)·‖u − v‖². `current` holds v on entry."""
    for y in range(current.shape[0]):
        for x in range(0, current.shape[1], LANES):
            at = (y, x)
            inside = load(valid, at)
            prior = load(current, at) * inside
            store(current, at, prior)
            store(previous, at, splat(0))
            store(source, at, prior * strength)
            store(inverse, at, inside / (load(degree, at) + strength))


@helper
def _interpolated(samples: Plane, down: Any, across: Any, y: int, run: int) -> Any:
    """One vector of what `filter_down` and `filter_across` would make of `samples`."""
    (tops, row_taps), (lefts, table) = down, across
    total = splat(0)
    for tap in range(row_taps.shape[1]):
        line = splat(0)
        for j in range(table.shape[1] // LANES):
            sample = load_one(samples, (tops[y] + tap, lefts[run] + j))
            line = fma(load(table, (run, j * LANES)), sample, line)
        total = fma(load_one(row_taps, (y, tap)), line, total)
    return total


@kernel(PLANE, types.float32, PLANE, PLANE, _FILTER, _FILTER)
def soften_floor(
    image: Plane, highest: float, knees: Plane, depths: Plane, down: Any, across: Any
) -> None:
    """Bend the values below a knee smoothly, so that none lies its depth below it.

    `knees` and `depths` are on the MS grid, and `down` and `across` interpolate them. No knee is
    above `highest`.
    """
    for y in range(image.shape[0]):
        for x in range(0, image.shape[1], LANES):
            values = load(image, (y, x))
            if not any_above(highest, values):
                continue
            knee = _interpolated(knees, down, across, y, x // LANES)
            if any_above(knee, values):
                depth, below = _interpolated(depths, down, across, y, x // LANES), knee - values
                bent = knee - depth * below / (depth + below)
                store(image, (y, x), if_above(below, 0, bent, values))
