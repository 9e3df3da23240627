"""The kernels of the guided method; `methods/guided.py` gives the equations."""

from typing import Any

import numpy as np
from numba import types

from tiledfusion.kernels.compiler import FORCES, PLANE, STACK, TABLE, helper, kernel
from tiledfusion.kernels.filters import force_at
from tiledfusion.kernels.planes import LANES, Plane
from tiledfusion.kernels.simd import fma, load, load_one, splat, store

DOWN, RIGHT, INVERSE = range(3)  # the layers of `links`
_FLOAT = types.float32
_WEAKEST_LINK = 0.005


@helper
def _link(pan: Plane, valid: Plane, a: Any, b: Any, edge: float, strength: float) -> Any:
    step = (load(pan, a) - load(pan, b)) * (1 / edge)
    return (1 / fma(step, step, 1) + _WEAKEST_LINK) * strength * load(valid, a) * load(valid, b)


@kernel(PLANE, PLANE, _FLOAT, _FLOAT, PLANE, PLANE, _FLOAT, STACK)
def edge_links(
    pan: Plane,
    valid: Plane,
    edge: float,
    strength: float,
    by_row: Plane,
    by_column: Plane,
    anchor: float,
    links: Plane,
) -> None:
    """Each pixel's links down and right, and the inverse of a bound on its row of the system.

    The data term's share of that bound is by_row[0, y]·by_column[0, x].
    """
    for y in range(pan.shape[0]):
        for x in range(0, pan.shape[1], LANES):
            store(links, (y, DOWN, x), _link(pan, valid, (y, x), (y + 1, x), edge, strength))
            store(links, (y, RIGHT, x), _link(pan, valid, (y, x), (y, x + 1), edge, strength))
        for x in range(0, pan.shape[1], LANES):
            degree = load(links, (y, DOWN, x)) + load(links, (y - 1, DOWN, x))
            degree += load(links, (y, RIGHT, x)) + load(links, (y, RIGHT, x - 1))
            bound = fma(load_one(by_row, (0, y)), load(by_column, (0, x)), fma(degree, 2, anchor))
            store(links, (y, INVERSE, x), load(valid, (y, x)) / bound)


@kernel(STACK, FORCES, TABLE, _FLOAT, _FLOAT, _FLOAT, STACK, STACK)
def colour_step(
    links: Plane,
    forces: Any,
    mixing: Any,
    anchor: float,
    step: float,
    momentum: float,
    current: Plane,
    previous: Plane,
) -> None:
    """previous += momentum·(r + step·(mixing·Bᵀf − (L + anchor)·r)/bound − previous).

    r is `current`.
    """
    height, count, width = current.shape
    spread = np.empty((count, LANES), np.float32)
    for y in range(height):
        for x in range(0, width, LANES):
            for band in range(count):
                store(spread, (band, 0), force_at(forces, y, band, x))
            down, up = load(links, (y, DOWN, x)), load(links, (y - 1, DOWN, x))
            right, left = load(links, (y, RIGHT, x)), load(links, (y, RIGHT, x - 1))
            diagonal, step_size = (
                down + up + right + left + anchor,
                load(links, (y, INVERSE, x)) * step,
            )
            for band in range(count):
                pull = splat(0)
                for other in range(count):
                    pull = fma(load_one(mixing, (band, other)), load(spread, (other, 0)), pull)
                pull = fma(down, load(current, (y + 1, band, x)), pull)
                pull = fma(up, load(current, (y - 1, band, x)), pull)
                pull = fma(right, load(current, (y, band, x + 1)), pull)
                pull = fma(left, load(current, (y, band, x - 1)), pull)
                value, old = load(current, (y, band, x)), load(previous, (y, band, x))
                new = fma(pull - diagonal * value, step_size, value)
                store(previous, (y, band, x), fma(new - old, momentum, old))
