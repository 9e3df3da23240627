"""Separable filtering with a tap table per axis: blur, sampling and interpolation alike.

`wanted[row >> shift, vector]` says which 16-pixel runs of the output to compute; the others are
left as they are.
"""

from typing import Any

from numba import types

from tiledfusion.kernels.compiler import FLAGS, INDICES, PLANE, TABLE, helper, kernel
from tiledfusion.kernels.planes import LANES, Mask, Plane
from tiledfusion.kernels.simd import fma, load, load_one, prefetch, splat, store

_NEAREST_CACHE = 384  # vectors: 24 KiB, which leaves room in any first-level cache
_AHEAD = 3  # output rows: how early an input row is fetched


@helper
def column_sum(source: Plane, starts: Any, taps: Any, row: int, x: int) -> Any:
    """One vector of the vertical filter's output."""
    total = splat(0)
    start = starts[row]
    for tap in range(taps.shape[1]):
        total = fma(load_one(taps, (row, tap)), load(source, (start + tap, x)), total)
    return total


@helper
def four_vectors(x: int, width: int) -> Any:
    """Where the four vectors from x on start. At a row's end the last one is repeated."""
    last = (width - 1) // LANES * LANES
    return x, min(x + LANES, last), min(x + 2 * LANES, last), min(x + 3 * LANES, last)


@helper
def four_at(image: Plane, row: int, xs: Any) -> Any:
    a, b = load(image, (row, xs[0])), load(image, (row, xs[1]))
    return a, b, load(image, (row, xs[2])), load(image, (row, xs[3]))


@helper
def prefetch_four(image: Plane, row: int, xs: Any) -> None:
    for x in xs:
        prefetch(image, (row, x))


@helper
def store_four(image: Plane, row: int, xs: Any, values: Any) -> None:
    store(image, (row, xs[0]), values[0])
    store(image, (row, xs[1]), values[1])
    store(image, (row, xs[2]), values[2])
    store(image, (row, xs[3]), values[3])


@helper
def column_sums(source: Plane, starts: Any, taps: Any, row: int, xs: Any, totals: Any) -> Any:
    """`totals` plus `column_sum` at `four_vectors`, which share the taps and need not wait."""
    (a, b, c, d), start = totals, starts[row]
    for tap in range(taps.shape[1]):
        weight, values = load_one(taps, (row, tap)), four_at(source, start + tap, xs)
        a, b = fma(weight, values[0], a), fma(weight, values[1], b)
        c, d = fma(weight, values[2], c), fma(weight, values[3], d)
    return a, b, c, d


@helper
def force_at(forces: Any, y: int, band: int, x: int) -> Any:
    """One vector of Bᵀf, from `solvers.forces.Forces`."""
    wide, starts, taps = forces
    total = splat(0)
    start = starts[band, y]
    for tap in range(taps.shape[2]):
        total = fma(load_one(taps, (band, y, tap)), load(wide, (start + tap, band, x)), total)
    return total


@kernel(PLANE, INDICES, TABLE, FLAGS, types.int64, PLANE)
def filter_down(
    source: Plane, starts: Any, taps: Any, wanted: Mask, shift: int, out: Plane
) -> None:
    """out[i, x] = Σₜ taps[i, t] · source[starts[i] + t, x]."""
    last, span, runs = out.shape[0] - 1, taps.shape[1], wanted.shape[1]
    # In strips, so that the rows which successive outputs share are still in the nearest cache.
    strip, zero = max(_NEAREST_CACHE // span // 4, 1) * 4, splat(0)
    for left in range(0, runs, strip):
        for row in range(last + 1):
            flags = wanted[row >> shift]
            soon = (
                starts[min(row + _AHEAD - 1, last)] + span,
                starts[min(row + _AHEAD, last)] + span,
            )
            for first in range(left, min(left + strip, runs), 4):
                stop, count = min(first + 4, runs), 0
                for run in range(first, stop):
                    count += flags[run]
                if not count:
                    continue
                xs = four_vectors(first * LANES, stop * LANES)
                for new in range(soon[0], soon[1]):  # too many streams for the CPU to foresee
                    prefetch_four(source, new, xs)
                if count == stop - first:
                    sums = column_sums(source, starts, taps, row, xs, (zero, zero, zero, zero))
                    store_four(out, row, xs, sums)
                    continue
                for run in range(first, stop):
                    if flags[run]:
                        x = run * LANES
                        store(out, (row, x), column_sum(source, starts, taps, row, x))


@kernel(PLANE, INDICES, TABLE, PLANE)
def add_filtered_down(source: Plane, starts: Any, taps: Any, total: Plane) -> None:
    """Add to `total` what `filter_down` would give."""
    for row in range(total.shape[0]):
        for x in range(0, total.shape[1], 4 * LANES):
            xs = four_vectors(x, total.shape[1])
            prefetch_four(total, row + 1, xs)
            sums = column_sums(source, starts, taps, row, xs, four_at(total, row, xs))
            store_four(total, row, xs, sums)


@kernel(PLANE, INDICES, TABLE, FLAGS, types.int64, PLANE)
def filter_across(
    source: Plane, starts: Any, table: Any, wanted: Mask, shift: int, out: Plane
) -> None:
    """out[y, 16r + l] = Σⱼ table[r, 16j + l] · source[y, starts[r] + j].

    Each run of 16 outputs is a small dense matrix times the inputs it touches, so any ratio
    vectorises without gathers. Four rows share each load of the table.
    """
    last = out.shape[0] - 1
    for a in range(0, last + 1, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        for run in range(wanted.shape[1]):
            if not (
                wanted[a >> shift, run]
                | wanted[b >> shift, run]
                | wanted[c >> shift, run]
                | wanted[d >> shift, run]
            ):
                continue
            sum_a = sum_b = sum_c = sum_d = splat(0)
            start = starts[run]
            for j in range(table.shape[1] // LANES):
                taps = load(table, (run, j * LANES))
                sum_a = fma(taps, load_one(source, (a, start + j)), sum_a)
                sum_b = fma(taps, load_one(source, (b, start + j)), sum_b)
                sum_c = fma(taps, load_one(source, (c, start + j)), sum_c)
                sum_d = fma(taps, load_one(source, (d, start + j)), sum_d)
            store(out, (a, run * LANES), sum_a)
            store(out, (b, run * LANES), sum_b)
            store(out, (c, run * LANES), sum_c)
            store(out, (d, run * LANES), sum_d)
