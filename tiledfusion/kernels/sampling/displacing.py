"""The resampling of `warping.py`, several times as fast where neighbouring pixels move alike."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from tiledfusion.kernels.compiler import FLAGS, INDICES, STACK, TABLE, helper, kernel
from tiledfusion.kernels.planes import LANES, Mask, Plane
from tiledfusion.kernels.sampling.warping import LOBES
from tiledfusion.kernels.simd import (
    any_above,
    fma,
    if_above,
    load,
    load_one,
    maximum,
    minimum,
    splat,
    store,
)

_TAPS = 2 * LOBES
_TERMS = 8  # of a tap's polynomial, which is then right to 1e-5
_ROUNDER = np.float32(1.5 * 2**23)  # adding it leaves no bit for a fraction
_DOWN, _RIGHT, _PENDING = 0, 1, 2


class Moves(NamedTuple):
    """Each output pixel's (dy, dx) to its place in the image.

    Row y's are those of `lines[above[y]]`, moved by `shares[y]` toward the next line's.
    """

    lines: Plane  # (line, dy or dx, column)
    above: NDArray
    shares: NDArray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.above), self.lines.shape[2]


_MOVES = (STACK, INDICES, types.float32[::1])


def _polynomials() -> Any:
    """Row t: tap t in powers of the position, counted from midway between the middle taps.

    The other half of the taps are these mirrored.
    """
    positions = np.cos(np.linspace(0, np.pi, _TERMS)) / 2
    distance = np.arange(_TAPS) - (LOBES - 0.5) - positions[:, None]
    taps = np.sinc(distance) * np.sinc(distance / LOBES)
    taps /= taps.sum(axis=1, keepdims=True)
    powers = np.linalg.solve(np.vander(positions, increasing=True), taps[:, :LOBES])
    return np.ascontiguousarray(powers.T, np.float32)


POLYNOMIALS = _polynomials()


@helper
def _locate(move: Any, own: Any, size: int, polynomials: Any, taps: Any, axis: int) -> Any:
    """Fill `taps[axis]`, and return the whole pixels of a move from the position `own`."""
    move = minimum(maximum(move, -0.5 - own), size - 0.5 - own) - 0.5
    whole = (move + _ROUNDER) - _ROUNDER
    fraction = move - whole
    square = fraction * fraction
    for tap in range(LOBES):
        even = odd = splat(0)
        for power in range(_TERMS - 2, -1, -2):
            even = fma(even, square, load_one(polynomials, (tap, power)))
            odd = fma(odd, square, load_one(polynomials, (tap, power + 1)))
        store(taps, (axis, tap * LANES), even + odd * fraction)
        store(taps, (axis, (_TAPS - 1 - tap) * LANES), even - odd * fraction)
    return whole


@helper
def _weighted_sum(image: Plane, top: int, layer: int, left: int, taps: Any) -> Any:
    total = splat(0)
    for row in range(0, _TAPS, 4):  # four rows share each load of a tap
        a = b = c = d = splat(0)
        for column in range(_TAPS):
            tap = load(taps, (_RIGHT, column * LANES))
            a = fma(tap, load(image, (top + row, layer, left + column)), a)
            b = fma(tap, load(image, (top + row + 1, layer, left + column)), b)
            c = fma(tap, load(image, (top + row + 2, layer, left + column)), c)
            d = fma(tap, load(image, (top + row + 3, layer, left + column)), d)
        a = fma(a, load(taps, (_DOWN, row * LANES)), b * load(taps, (_DOWN, (row + 1) * LANES)))
        c = fma(c, load(taps, (_DOWN, (row + 2) * LANES)), a)
        total += fma(d, load(taps, (_DOWN, (row + 3) * LANES)), c)
    return total


@helper
def _move(lines: Plane, line: int, share: float, axis: int, x: int) -> Any:
    first = load(lines, (line, axis, x))
    return fma(load(lines, (line + 1, axis, x)) - first, share, first)


@kernel(STACK, *_MOVES, TABLE, STACK)
def resample(
    bordered: Plane, lines: Plane, above: Any, shares: Any, polynomials: Any, out: Plane
) -> None:
    """Fill `out` with a (row, layer, column) stack's values at the `Moves`, clamped to its edges.

    `bordered` is the stack with LOBES more pixels on every side. The pixels of a vector that move
    by the same whole pixels are made together, and in a smooth field those are nearly always all.
    """
    height, width = bordered.shape[0] - _TAPS, bordered.shape[2] - _TAPS
    taps, notes = np.empty((2, _TAPS * LANES), np.float32), np.empty((3, LANES), np.float32)
    for lane in range(LANES):
        notes[0, lane] = lane
    lanes = load(notes, (0, 0))
    for y in range(out.shape[0]):
        for x in range(0, out.shape[2], LANES):
            move = _move(lines, above[y], shares[y], _DOWN, x)
            down = _locate(move, splat(y), height, polynomials, taps, _DOWN)
            move = _move(lines, above[y], shares[y], _RIGHT, x)
            right = _locate(move, lanes + x, width, polynomials, taps, _RIGHT)
            store(notes, (_DOWN, 0), down)
            store(notes, (_RIGHT, 0), right)
            pending, lane = if_above(out.shape[2] - x, lanes, 1, 0), 0
            while True:
                dy, dx = notes[_DOWN, lane], notes[_RIGHT, lane]
                apart = fma(down - dy, down - dy, (right - dx) * (right - dx))
                for layer in range(out.shape[1]):
                    total = _weighted_sum(bordered, y + int(dy) + 1, layer, x + int(dx) + 1, taps)
                    so_far = load(out, (y, layer, x)) if lane else splat(0)
                    store(out, (y, layer, x), if_above(pending, apart, total, so_far))
                pending = minimum(pending, apart)
                if not any_above(pending, 0):
                    break
                store(notes, (_PENDING, 0), pending)
                while not notes[_PENDING, lane]:
                    lane += 1


@kernel(FLAGS, *_MOVES, types.boolean, FLAGS)
def nearest(mask: Mask, lines: Plane, above: Any, shares: Any, extends: bool, out: Mask) -> None:
    """The mask at the `Moves`. Beyond it lies its edge if it `extends`, and else False."""
    last_row, last_column = mask.shape[0] - 1, mask.shape[1] - 1
    for y in range(out.shape[0]):
        first, second, share = lines[above[y]], lines[above[y] + 1], shares[y]
        for x in range(out.shape[1]):
            dy = first[_DOWN, x] + (second[_DOWN, x] - first[_DOWN, x]) * share
            dx = first[_RIGHT, x] + (second[_RIGHT, x] - first[_RIGHT, x]) * share
            row, column = y + int(np.floor(dy + 0.5)), x + int(np.floor(dx + 0.5))
            i, j = min(max(row, 0), last_row), min(max(column, 0), last_column)
            out[y, x] = mask[i, j] and (extends or (i == row and j == column))


@helper
def _between(nodes: Any, position: float, before: int) -> tuple[int, float]:
    """The node before a position, sought from `before`, and the share of the one after."""
    while before > 0 and position < nodes[before]:
        before -= 1
    while before < len(nodes) - 2 and position > nodes[before + 1]:
        before += 1
    return before, (position - nodes[before]) / (nodes[before + 1] - nodes[before])


@kernel(types.float64[:], types.float64[:], types.float64[:, :, :], types.float64[:, :, :])
def displace(rows: Any, columns: Any, values: Any, positions: Any) -> None:
    """Move (y or x, row, column) positions by a `geometry.fields.Field`, in place."""
    i = j = 0
    for y in range(positions.shape[1]):
        for x in range(positions.shape[2]):
            i, down = _between(rows, positions[0, y, x], i)
            j, right = _between(columns, positions[1, y, x], j)
            for axis in range(2):
                upper = values[axis, i, j] * (1 - right) + values[axis, i, j + 1] * right
                lower = values[axis, i + 1, j] * (1 - right) + values[axis, i + 1, j + 1] * right
                positions[axis, y, x] += upper * (1 - down) + lower * down
