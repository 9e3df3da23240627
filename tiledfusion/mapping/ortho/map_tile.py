"""One task: from chunks of an image to a tile of its map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tiledfusion.errors import RunError
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.gather import Index
from tiledfusion.kernels.sampling import resampling
from tiledfusion.kernels.sampling.resampling import BANDS, REACH
from tiledfusion.mapping.ortho.positions import Locator
from tiledfusion.scene.data_types import Storage

_PATCH = 256  # samples a side that are made at once, so that their source stays in the cache
_CHECK_STEP = 8  # samples between those that are checked to lie in the tile's chunks


class _Piece(NamedTuple):
    pixels: NDArray  # (band, y, x)
    top: int
    left: int

    @property
    def window(self) -> Window:
        height, width = self.pixels.shape[-2:]
        return Window.of(height, width, self.top, self.left)


@dataclass(frozen=True, eq=False)
class ChunkedImage:
    """How an image is cut and marked."""

    shape: tuple[int, int]
    starts: tuple[NDArray, NDArray]  # the chunks' first rows and columns
    nodata: float  # NaN if there is no other
    block: int  # if above 1, tiles get `block_sums` in place of chunks

    def corner(self, chunk: Index) -> tuple[int, int]:
        return int(self.starts[0][chunk[0]]), int(self.starts[1][chunk[1]])

    def check_holds(self, indices: Sequence[Index], positions: NDArray) -> None:
        """A chunk that the plan overlooked must not pass for nodata."""
        rows, columns = positions
        is_inside = (
            (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        )
        is_held = np.zeros([len(starts) for starts in self.starts], bool)
        is_held[*np.transpose(indices)] = True
        chunks = (
            np.searchsorted(starts, along[is_inside], "right") - 1
            for starts, along in zip(self.starts, positions, strict=True)
        )
        if not is_held[*chunks].all():
            raise RunError(
                "The map bends too sharply to tell which pixels a tile needs, or the DEM has "
                "changed since the run began. Run it again, or choose another CRS."
            )

    def block_sums(self, pixels: NDArray, block_id: tuple[int, int, int]) -> tuple[NDArray, ...]:
        """The sum and the count of a chunk's valid pixels, in each block that it touches."""
        top, left = (start % self.block for start in self.corner(block_id[1:]))
        shape = (math.ceil(size / self.block) for size in np.add((top, left), pixels.shape[1:]))
        sums = np.zeros((2, len(pixels), *shape), np.float32)
        resampling.add_to_blocks(pixels, self.nodata, top, left, self.block, sums)
        return sums[0].copy(), sums[1].astype(np.min_scalar_type(self.block**2))

    def pieces(self, indices: Sequence[Index], chunks: Sequence[Any]) -> list[_Piece]:
        """The chunks in their places; or their blocks' means, since a block may span chunks."""
        corners = [[start // self.block for start in self.corner(index)] for index in indices]
        if self.block == 1:
            return [_Piece(chunk, *corner) for chunk, corner in zip(chunks, corners, strict=True)]
        pieces = [_Piece(sums, *corner) for (sums, _), corner in zip(chunks, corners, strict=True)]
        rows, columns = (
            range(min(span.start for span in spans), max(span.stop for span in spans))
            for spans in zip(*(piece.window for piece in pieces), strict=True)
        )
        totals = np.zeros((2, len(pieces[0].pixels), len(rows), len(columns)), np.float32)
        for piece, sums_and_counts in zip(pieces, chunks, strict=True):
            totals[..., *piece.window.within(Window(rows, columns))] += sums_and_counts
        with np.errstate(invalid="ignore"):
            return [_Piece(totals[0] / totals[1], rows.start, columns.start)]


@dataclass(frozen=True, eq=False)
class MapTile:
    locator: Locator
    source: ChunkedImage
    shape: tuple[int, int]  # the map's
    tile: int
    samples: tuple[int, int]
    storage: Storage
    shown: Window | None = None  # of the image: pixels round it only serve the kernel
    covered: Window | None = None  # of the map: the rest is nodata, and is not located

    def __call__(self, index: Index, indices: Sequence[Index], *chunks: Any) -> NDArray:
        pieces = self.source.pieces(indices, chunks)
        rows, columns = (
            range(size)[place * self.tile : (place + 1) * self.tile]
            for size, place in zip(self.shape, index, strict=True)
        )
        whole = Window(rows, columns)
        out = np.empty((len(pieces[0].pixels), *whole.shape), self.storage.dtype)
        if self.covered and whole.overlap(self.covered) != whole:
            out[...] = self.storage.fill
            rows, columns = whole.overlap(self.covered)
        positions = self.locator.over(self._samples_in(Window(rows, columns)))
        height, width = (_PATCH // count for count in self.samples)
        for top in range(0, len(rows), height):
            for left in range(0, len(columns), width):
                patch = Window(rows[top : top + height], columns[left : left + width])
                in_image = positions.within(self._samples_in(patch))
                self.source.check_holds(indices, in_image[:, ::_CHECK_STEP, ::_CHECK_STEP])
                values = out[:, *patch.within(whole)]
                self._fill(values, in_image, pieces)
                if self.shown:
                    values[:, ~self._shows(self.shown, in_image)] = self.storage.fill
        return out

    def _shows(self, window: Window, positions: NDArray) -> NDArray:
        """For each pixel, whether any of its samples lies in a window of the image."""
        first = np.reshape(window.corner, (2, 1, 1)) - 0.5
        last = first + np.reshape(window.shape, (2, 1, 1))
        is_inside = np.all((positions >= first) & (positions < last), axis=0)
        down, across = self.samples
        return is_inside.reshape(len(is_inside) // down, down, -1, across).any(axis=(1, 3))

    def _samples_in(self, window: Window) -> Window:
        return Window(
            *(
                range(span.start * count, span.stop * count)
                for span, count in zip(window, self.samples, strict=True)
            )
        )

    def _fill(self, out: NDArray, positions: NDArray, pieces: Sequence[_Piece]) -> None:
        block = self.source.block
        if block > 1:
            positions = (positions + 0.5) / block - 0.5
        window = _window_round(positions, [math.ceil(size / block) for size in self.source.shape])
        pieces = [piece for piece in pieces if all(piece.window.overlap(window))]
        if not pieces:
            out[...] = self.storage.fill
            return

        nodata = self.source.nodata if block == 1 else math.nan
        top, left = window.corner
        image = np.empty((len(window[0]), len(window[1]) * BANDS), np.float32)
        covered = sum(math.prod(piece.window.overlap(window).shape) for piece in pieces)
        if covered < math.prod(window.shape):
            image.fill(np.nan)
        for first in range(0, len(out), BANDS):
            bands = slice(first, first + BANDS)
            for pixels, row, column in pieces:
                resampling.interleave(pixels[bands], nodata, row - top, column - left, image)
            values = np.empty((len(out[bands]), *positions.shape[1:]), np.float32)
            resampling.resample(
                image, top, left, positions, resampling.TAPS, resampling.LANE_TAPS, values
            )
            for band, stored in zip(values, out[bands], strict=True):
                self.storage.put(_averaged(band, self.samples), stored)


def _window_round(positions: NDArray, shape: Sequence[int]) -> Window:
    """The pixels that the kernel reads for those of `positions` that are on an image."""
    spans = []
    for along, size in zip(positions, shape, strict=True):
        low, high = np.fmin.reduce(along, axis=None), np.fmax.reduce(along, axis=None)
        if not (high >= -1 and low <= size):
            return Window.of(0, 0)
        first, last = math.floor(max(low, -1)), math.floor(min(high, size))
        spans.append(range(first + 1 - REACH, last + REACH + 1))
    return Window(*spans)


def _averaged(values: NDArray, samples: tuple[int, int]) -> NDArray:
    """The mean of each pixel's valid samples."""
    if samples == (1, 1):
        return values
    down, across = samples
    is_valid = ~np.isnan(values)
    totals = np.array([np.where(is_valid, values, 0), is_valid], np.float32)
    totals = totals.reshape(2, -1, down, values.shape[1]).sum(axis=2)
    sums, counts = np.add.reduce([totals[..., start::across] for start in range(across)])
    with np.errstate(invalid="ignore"):
        return sums / counts
