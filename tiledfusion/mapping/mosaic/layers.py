"""Each map in its place on the mosaic's lattice of pixels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from tiledfusion.caching import cached_property
from tiledfusion.errors import InputError
from tiledfusion.geometry.grid import Grid, is_rotated, matrix_of
from tiledfusion.geometry.window import Window
from tiledfusion.mapping.ground.frames import Frame
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.ortho.extent import points_on_ground
from tiledfusion.mapping.ortho.given_grid import GivenGrid
from tiledfusion.mapping.ortho.map_plan import MapPlan
from tiledfusion.mapping.ortho.orthorectify import on_map
from tiledfusion.scene.excerpt import valid_pixels
from tiledfusion.scene.raster import Raster

_ON_LATTICE = 0.01  # pixels that a map's corners may be off, as in `Grid.corner_in`


@dataclass(frozen=True)
class Cutout:
    """Where some chunks of one map lie on the lattice. A task is given their pixels."""

    number: int  # of the map, from 0
    nodata: float | None
    chunks: dict[tuple[int, int], Window]  # by their row and column in the map


def chunks_of(cutouts: Sequence[Cutout]) -> list[tuple[int, int, int]]:
    """The map, row and column of each, in the order in which `filled` takes their pixels."""
    return [(cutout.number, *index) for cutout in cutouts for index in cutout.chunks]


@dataclass(frozen=True)
class MapPixels:
    """Some chunks of one map, in memory."""

    nodata: float | None
    chunks: list[tuple[Window, NDArray]]

    def parts_in(self, window: Window) -> Iterator[tuple[tuple[slice, slice], NDArray]]:
        """The place in `window`, and the pixels, of each chunk's part there."""
        for place, pixels in self.chunks:
            if all(part := place.overlap(window)):
                yield part.within(window), pixels[:, *part.within(place)]

    def values_in(self, window: Window) -> NDArray:
        """Only those that `valid_in` marks mean anything."""
        first = self.chunks[0][1]
        values = np.zeros((len(first), *window.shape), first.dtype)
        for place, pixels in self.parts_in(window):
            values[:, *place] = pixels
        return values

    def valid_in(self, window: Window) -> NDArray:
        """Where all bands have data."""
        mask = np.zeros(window.shape, bool)
        for place, pixels in self.parts_in(window):
            valid = valid_pixels(pixels, self.nodata)
            mask[place] = True if valid is None else valid.all(axis=0)
        return mask


def filled(cutouts: Sequence[Cutout], chunks: Sequence[NDArray]) -> list[MapPixels]:
    remaining = iter(chunks)
    return [
        MapPixels(cutout.nodata, [(place, next(remaining)) for place in cutout.chunks.values()])
        for cutout in cutouts
    ]


@dataclass(frozen=True, eq=False)
class Layer:
    number: int  # 0 lies on top
    data: da.Array  # (band, y, x), with one chunk of bands
    nodata: float | None
    window: Window  # on the lattice
    is_resampled: bool

    @classmethod
    def of(cls, number: int, raster: Raster, lattice: Grid) -> "Layer":
        """The whole map, whatever the extent of `lattice`."""
        window = _place_on(lattice, raster.grid)
        if window is not None:
            return cls(number, raster.data.rechunk({0: -1}), raster.nodata, window, False)
        try:
            window = _window_round(lattice, raster.grid)
            plan = MapPlan.of(raster.grid, like=GivenGrid(lattice.window(window), "The mosaic"))
        except InputError as error:
            raise InputError(
                f"The {raster.label} cannot be put on the mosaic's grid. {error}"
            ) from error
        floats = raster.array.astype(np.result_type(raster.data.dtype, np.float32))  # to round once
        data = on_map(replace(raster, array=floats), plan).data
        return cls(number, data.rechunk({0: -1}), raster.nodata, window, True)

    @cached_property
    def _edges(self) -> list[NDArray]:
        starts, sizes = self.window.corner, self.data.chunks[1:]
        return [np.cumsum([start, *along]) for start, along in zip(starts, sizes, strict=True)]

    def cutout(self, *windows: Window) -> Cutout:
        """The chunks that meet any of these windows."""
        rows, columns = (edges.tolist() for edges in self._edges)
        chunks = {}
        for part in filter(all, map(self.window.overlap, windows)):
            spans = (
                range(edges.searchsorted(span[0], "right") - 1, edges.searchsorted(span.stop))
                for edges, span in zip(self._edges, part, strict=True)
            )
            for i, j in product(*spans):
                chunks[i, j] = Window(range(*rows[i : i + 2]), range(*columns[j : j + 2]))
        return Cutout(self.number, self.nodata, chunks)


def hull(windows: Sequence[Window]) -> Window:
    """The smallest window that holds them all."""
    return Window(
        *(
            range(min(span.start for span in spans), max(span.stop for span in spans))
            for spans in zip(*windows, strict=True)
        )
    )


def lattice_of(first: Grid) -> Grid:
    """The first map's own pixels, or north-up ones if it is turned."""
    assert first.transform is not None
    return MapPlan.of(first).grid if is_rotated(first.transform) else first


def _in_pixels(lattice: Grid, points: NDArray) -> NDArray:
    """(row or column, point) from the lattice's corner, for (x or y, point) in its CRS."""
    assert lattice.transform is not None
    return np.linalg.solve(matrix_of(lattice.transform), [*points, np.ones(points.shape[1])])[1::-1]


def _frame_of(lattice: Grid) -> Frame:
    return Placement.of(lattice).frame


def _place_on(lattice: Grid, grid: Grid) -> Window | None:
    """None unless the grid's pixels are the lattice's."""
    if grid.crs != lattice.crs:
        return None
    assert grid.transform is not None
    height, width = grid.shape
    rows, columns = corners = np.array([[0, 0, height], [0, width, 0]])
    points = (matrix_of(grid.transform) @ [columns, rows, np.ones(3)])[:2]
    middle = points[:, 1:].mean(axis=1, keepdims=True)
    points += _frame_of(grid).to(_frame_of(lattice), middle) - middle  # across the antimeridian
    moves = _in_pixels(lattice, points) - corners
    top, left = corner = np.rint(moves[:, :1])
    is_on_lattice = np.abs(moves - corner).max() <= _ON_LATTICE
    return Window.of(height, width, int(top[0]), int(left[0])) if is_on_lattice else None


def _window_round(lattice: Grid, grid: Grid) -> Window:
    """The pixels that a map touches."""
    points = points_on_ground(Placement.of(grid), _frame_of(lattice), (0.0,))
    points = points[:, np.isfinite(points).all(axis=0)]
    if not points.size:
        raise InputError("It has no place in that CRS. Choose another with --like.")
    return Window(
        *(
            range(math.floor(along.min() + _ON_LATTICE), math.ceil(along.max() - _ON_LATTICE))
            for along in _in_pixels(lattice, points)
        )
    )
