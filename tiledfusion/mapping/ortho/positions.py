"""Where in the image each pixel of a map lies.

GDAL and PROJ are asked at the nodes of a lattice. Between nodes the answer is interpolated, except
in cells where second differences show that this would be wrong: there each pixel is asked.
With a DEM there are two lattices. A coarse one holds what is smooth: the longitude, the latitude,
and the position as a polynomial in the height. A fine one adds the DEM's heights.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from tiledfusion.geometry.grid import is_rotated
from tiledfusion.geometry.window import Window
from tiledfusion.kernels.sampling import lattices
from tiledfusion.mapping.ground.frames import Frame
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.terrain.terrain import Terrain

TOLERANCE = 0.04  # of a pixel

_FLAT_STEP = 32  # pixels between nodes without a DEM
_SMOOTH_STEP, _SMOOTH_METRES = 64, 128  # at most, between the coarse nodes
_HEIGHT_STEP = 4  # pixels between the DEM's samples, at most
_SAMPLES_A_POST = 3  # at least, so that no bump of the DEM falls between samples
_NODES_AT_ONCE = 1 << 17  # each takes some 200 bytes on the way to its position
_LEVELS = np.array([-1, -0.5, 0.5, 1])  # heights that fix a cubic, as shares of half their range
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_LEVELS))

Fields = Callable[[NDArray, NDArray], NDArray]  # rows and columns to (field, point)


def _power_of_two_below(value: float, most: int) -> int:
    return min(2 ** math.floor(math.log2(max(value, 1))), most)


def at_corners(nodes: NDArray) -> list[NDArray]:
    """Of (..., row, column) nodes, the values at each cell's four corners."""
    return [nodes[..., :-1, :-1], nodes[..., :-1, 1:], nodes[..., 1:, :-1], nodes[..., 1:, 1:]]


def interpolation_error(nodes: NDArray) -> NDArray:
    """For each cell but the outermost, how far bilinear interpolation can be off.

    A kink in a cell shows in the second differences at the cell's two ends, and its error is at
    most a quarter of their sum. A smooth bend's is half of that.
    """
    down = np.abs(np.diff(nodes[..., 1:-1], 2, axis=-2))
    across = np.abs(np.diff(nodes[..., 1:-1, :], 2, axis=-1))
    down, across = down[..., 1:, :] + down[..., :-1, :], across[..., 1:] + across[..., :-1]
    along_columns = np.maximum(down[..., 1:], down[..., :-1])
    along_rows = np.maximum(across[..., 1:, :], across[..., :-1, :])
    return (along_columns + along_rows) / 4


@dataclass(frozen=True, eq=False)
class Lattice:
    nodes: NDArray  # (field, row, column)
    window: Window  # the nodes' pixels

    @classmethod
    def over(cls, window: Window, step: int, anchor: tuple[int, int], fields: Fields) -> "Lattice":
        """Nodes at whole steps from the pixel `anchor`, with a spare ring round the window."""
        rows, columns = (
            range(span[0] - (span[0] - origin) % step - step, span[-1] + 2 * step + 1, step)
            for span, origin in zip(window, anchor, strict=True)
        )
        some, strips = max(_NODES_AT_ONCE // len(columns), 1), []
        for top in range(0, len(rows), some):
            part = np.array(rows[top : top + some])
            values = fields(np.repeat(part, len(columns)), np.tile(np.array(columns), len(part)))
            strips.append(np.reshape(values, (-1, len(part), len(columns))))
        nodes = np.ascontiguousarray(np.concatenate(strips, axis=1))
        return cls(nodes, Window(rows, columns))

    @property
    def step(self) -> int:
        return self.window[0].step

    def at(self, rows: NDArray, columns: NDArray) -> NDArray:
        values = np.empty((len(self.nodes), rows.size))
        top, left = (span.start for span in self.window)
        lattices.fill_points(self.nodes, self.step, rows - top, columns - left, values)
        return values

    def within(self, window: Window) -> NDArray:
        values = np.empty((len(self.nodes), *window.shape))
        top, left = (span.start - own.start for span, own in zip(window, self.window, strict=True))
        lattices.fill_window(self.nodes, self.step, top, left, values)
        return values


@dataclass(frozen=True, eq=False)
class Positions:
    """The (row, column) in the image of each pixel of one part of a map."""

    lattice: Lattice
    is_rough: NDArray  # for each cell but the outermost
    exact: Fields

    def within(self, window: Window) -> NDArray:
        positions = self.lattice.within(window)
        rows, columns = (
            (np.arange(span.start, span.stop) - nodes.start) // nodes.step - 1
            for span, nodes in zip(window, self.lattice.window, strict=True)
        )
        if self.is_rough[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].any():
            y, x = np.nonzero(self.is_rough[rows][:, columns])
            positions[:, y, x] = self.exact(y + window[0].start, x + window[1].start)
        return positions


@dataclass(frozen=True, eq=False)
class Locator:
    """Leads from the pixels of a map to those of an image. Centres are integers."""

    placement: Placement
    terrain: Terrain | None  # only RPCs have one
    frame: Frame
    transform: Affine  # the map's
    pixel_metres: float  # the longer side of the map's pixel
    tolerance: float = TOLERANCE  # in the image's pixels

    @property
    def height_range(self) -> tuple[float, float]:
        return self.terrain.height_range if self.terrain else (0.0, 0.0)

    @property
    def _anchor(self) -> tuple[int, int]:
        """The pixel at the CRS's origin. With nodes counted from it, any window gets the same."""
        transform = self.transform
        if is_rotated(transform):
            return round((~transform).f), round((~transform).c)
        return round(-transform.f / transform.e), round(-transform.c / transform.a)

    def ground(self, rows: NDArray, columns: NDArray) -> NDArray:
        transform = self.transform
        x, y = transform.c + transform.a * (columns + 0.5), transform.f + transform.e * (rows + 0.5)
        if is_rotated(transform):
            x, y = x + transform.b * (rows + 0.5), y + transform.d * (columns + 0.5)
        return np.array([x, y])

    def at_height(self, rows: NDArray, columns: NDArray, height: float) -> NDArray:
        return self.placement.to_pixels(self.ground(rows, columns), self.frame, height)

    def over(self, window: Window) -> Positions:
        lowest, highest = self.height_range
        if self.terrain is None or lowest == highest:
            step = _FLAT_STEP
            exact: Fields = partial(self.at_height, height=lowest)
        else:
            posts = (self.terrain.spacing or math.inf) / self.pixel_metres
            step = _power_of_two_below(min(posts / _SAMPLES_A_POST, _HEIGHT_STEP), _HEIGHT_STEP)
            exact = self._on_terrain(self.terrain, window)

        lattice = Lattice.over(window, step, self._anchor, exact)
        errors = interpolation_error(lattice.nodes)
        is_rough = ~(errors[0] ** 2 + errors[1] ** 2 <= self.tolerance**2)
        is_rough &= np.any(at_corners(np.isfinite(lattice.nodes[0, 1:-1, 1:-1])), axis=0)
        return Positions(lattice, is_rough & (step > 1), exact)

    def _on_terrain(self, terrain: Terrain, window: Window) -> Fields:
        lowest, highest = terrain.height_range
        middle, half = (lowest + highest) / 2, (highest - lowest) / 2
        own = self.placement.frame

        def smooth(rows: NDArray, columns: NDArray) -> NDArray:
            ground = self.frame.to(own, self.ground(rows, columns))
            levels = [self.placement.to_pixels(ground, own, h) for h in middle + half * _LEVELS]
            coefficients = np.einsum("cl,lap->cap", _TO_COEFFICIENTS, levels)
            return np.vstack([ground, *coefficients])

        margin = 2 * _HEIGHT_STEP  # the fine lattice's spare ring
        step = _power_of_two_below(_SMOOTH_METRES / self.pixel_metres, _SMOOTH_STEP)
        coarse = Lattice.over(window.widened(margin), step, self._anchor, smooth)

        def exact(rows: NDArray, columns: NDArray) -> NDArray:
            ground, positions, *coefficients = coarse.at(rows, columns).reshape(-1, 2, rows.size)
            # Heights beyond the range lie off the image, and must not bring it into view.
            level = np.clip((terrain.heights(*ground) - middle) / half, -1, 1)
            for coefficient in coefficients:
                positions *= level
                positions += coefficient
            return positions

        return exact
