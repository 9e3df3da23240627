"""Which pixels of an image each tile of its map is made from."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.errors import InputError
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.gather import Index
from tiledfusion.kernels.sampling.resampling import REACH
from tiledfusion.mapping.ortho.positions import Locator, at_corners, interpolation_error

_CELLS = 8  # a side of a tile. A rotated tile's own box would hold up to twice its pixels.
_SPARE = 2  # pixels beyond the kernel's reach, for rounding and for bends between the nodes


@dataclass(frozen=True, eq=False)
class Needs:
    """For each cell of the map that shows the image, a box of the image's pixels."""

    tiles: NDArray  # (row or column, cell): the tile that the cell is in
    first: NDArray  # (row or column, cell)
    last: NDArray
    block: int

    @classmethod
    def of(
        cls,
        locator: Locator,
        shape: tuple[int, int],
        tile: int,
        samples: tuple[int, int],
        block: int,
        covered: Window | None = None,
    ) -> "Needs":
        """The map has `shape` pixels, and the `locator` leads from their samples.

        Only the `covered` pixels can show the image.
        """
        (row_edges, tile_rows), (column_edges, tile_columns) = (
            _cells(size, tile, span)
            for size, span in zip(shape, covered or Window.of(*shape), strict=True)
        )
        nodes = np.meshgrid(row_edges * samples[0], column_edges * samples[1], indexing="ij")
        rows, columns = np.subtract(nodes, 0.5)
        corners, bend = _corners_in_image(locator, rows, columns)

        margin = bend + (REACH + _SPARE) * block
        first, last = corners.min(axis=(0, 1)) - margin, corners.max(axis=(0, 1)) + margin
        limits = np.reshape(locator.placement.grid.shape, (2, 1, 1)) - 1
        # At the rim of what a CRS can show, a cell may need any pixel.
        first, last = np.nan_to_num(first, nan=0), np.where(np.isnan(last), limits, last)
        shows_image = np.isfinite(corners).any(axis=(0, 1, 2))
        shows_image &= np.all((last >= 0) & (first <= limits), axis=0)
        first, last = (np.clip(end, 0, limits)[:, shows_image].astype(int) for end in (first, last))
        tiles = np.array(np.meshgrid(tile_rows, tile_columns, indexing="ij"))[:, shows_image]
        return cls(tiles, first, last, block)

    @property
    def window(self) -> Window:
        """The box round them all. It starts on a whole block."""
        if not self.tiles.size:
            raise InputError("The area holds no pixel of the image.")
        top, left = (self.first.min(axis=1) // self.block * self.block).tolist()
        bottom, right = self.last.max(axis=1).tolist()
        return Window(range(top, bottom + 1), range(left, right + 1))

    def chunks_by_tile(self, starts: tuple[NDArray, NDArray]) -> dict[Index, list[Index]]:
        """The chunks of each tile that has any. `starts` holds their first rows and columns."""
        spans = [
            np.searchsorted(starts[axis], end[axis], "right") - 1
            for axis in (0, 1)
            for end in (self.first, self.last)
        ]
        chunks: dict[Index, set[Index]] = {}
        cells = np.vstack([self.tiles, spans]).T.tolist()
        for row, column, top, bottom, left, right in dict.fromkeys(map(tuple, cells)):
            chunks.setdefault((row, column), set()).update(
                (y, x) for y in range(top, bottom + 1) for x in range(left, right + 1)
            )
        return {tile: sorted(indices) for tile, indices in chunks.items()}


def _cells(size: int, tile: int, span: range) -> tuple[NDArray, NDArray]:
    """Of the cells over `span`: their edges with a spare one at each end, and each one's tile."""
    tile = min(tile, size)
    per_tile = _CELLS * math.ceil(tile / 1024)
    first, stop = span.start * per_tile // tile, math.ceil(span.stop / tile * per_tile)
    return np.arange(first - 1, stop + 2) * tile / per_tile, np.arange(first, stop) // per_tile


def _corners_in_image(locator: Locator, rows: NDArray, columns: NDArray) -> tuple[NDArray, NDArray]:
    """Where each cell's corners are seen at its lowest and its highest ground.

    Returns those as (height, corner, row or column, cell row, cell column), and how far the cell
    can bend beyond them. On a slope its inside bulges, but never out of the range of its heights.
    """
    lowest, highest = locator.height_range
    low = locator.at_height(rows, columns, lowest)
    bend = 2 * interpolation_error(low)
    rows, columns, low = rows[1:-1, 1:-1], columns[1:-1, 1:-1], low[:, 1:-1, 1:-1]
    if locator.terrain is None or lowest == highest:
        return np.array([at_corners(low)]), bend

    rise = locator.at_height(rows, columns, highest) - low
    some = np.s_[::_CELLS, ::_CELLS]
    halfway = locator.at_height(rows[some], columns[some], (lowest + highest) / 2)
    sag = np.nan_to_num(np.abs(halfway - (low + rise / 2)[:, *some])).max()
    ground = locator.frame.to(locator.placement.frame, locator.ground(rows, columns))
    heights = locator.terrain.ranges_within(*np.stack(at_corners(ground), axis=1))
    shares = (heights[:, None, None] - lowest) / (highest - lowest)
    return np.array(at_corners(low)) + shares * np.array(at_corners(rise)), bend + 2 * sag
