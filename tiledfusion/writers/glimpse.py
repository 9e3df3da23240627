"""A few of an output's pixels, kept while it is written, so that it need not be read again."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.engine.overlap import as_block
from tiledfusion.geometry.window import Window
from tiledfusion.scene.excerpt import valid_pixels
from tiledfusion.scene.raster import Raster
from tiledfusion.survey.account import Survey
from tiledfusion.survey.lattice import Lines
from tiledfusion.writers.workspace.image import Index, Parts

_THINNED_SIDE = 1200  # pixels, at most
_READ_TOGETHER = 1024  # pixels a side, at least
_PLACES_A_SIDE = 64  # of the survey. The usual number would take most of a preview's time.


def with_gaps_as_nan(pixels: NDArray, nodata: float | None) -> NDArray:
    valid, floats = valid_pixels(pixels, nodata), pixels.astype(np.float32)
    return floats if valid is None else np.where(valid, floats, np.float32("nan"))


@dataclass(frozen=True, eq=False)
class Sieve:
    """Picks some bands' pixels at the crossings of rows and columns. It travels with the tasks."""

    bands: list[int]
    lattices: list[tuple[Lines, Lines]]

    def __call__(self, pixels: NDArray, nodata: float | None, window: Window) -> list[NDArray]:
        """For each lattice, from the (band, y, x) pixels of a window."""
        places = [map(Lines.within, lattice, window) for lattice in self.lattices]
        return [
            with_gaps_as_nan(pixels[np.ix_(np.array(self.bands), *at)], nodata) for at in places
        ]


def _thinned_lines(size: int, step: int) -> Lines:
    """The middle one of every `step` lines, and of those that are left at the end."""
    starts = np.arange(0, size, step)
    return Lines((starts + np.minimum(starts + step, size)) // 2, 1)


def _surveyed_lines(size: int) -> Lines:
    lines = Lines.over([range(size)])
    return Lines(lines.starts[:: math.ceil(len(lines.starts) / _PLACES_A_SIDE)], lines.length)


def _count_before(lines: Lines, end: int) -> int:
    return len(lines.within(range(end)))


class Glimpse:
    """A thinned copy of some bands, and a survey's places. Both have NaN for nodata."""

    def __init__(self, shape: tuple[int, int], bands: list[int]) -> None:
        self.shape, (height, width) = shape, shape
        self.step = math.ceil(max(shape) / _THINNED_SIDE)  # pixels between those of `thinned`
        thinned = _thinned_lines(height, self.step), _thinned_lines(width, self.step)
        self.sieve = Sieve(bands, [thinned, (_surveyed_lines(height), _surveyed_lines(width))])
        self.thinned, self._places = (
            np.empty((len(bands), *map(_count_before, lattice, shape)), np.float32)
            for lattice in self.sieve.lattices
        )
        self._parts: Parts | None = None
        self._seen: set[Index] = set()

    def add(self, parts: Parts, index: Index, sifted: list[NDArray]) -> None:
        """`sifted` is what the sieve gave for this part."""
        images = self.thinned, self._places
        for image, lattice, piece in zip(images, self.sieve.lattices, sifted, strict=True):
            corner = map(_count_before, lattice, parts.window(index).corner)
            image[:, *Window.of(piece.shape[1], piece.shape[2], *corner).slices] = piece
        self._parts = parts
        self._seen.add(index)

    @property
    def is_complete(self) -> bool:
        return self._parts is not None and len(self._seen) == len(self._parts.indices)

    def complete_from(self, output: Raster) -> None:
        """Reads the parts that an earlier run made."""
        parts = self._parts or Parts.fitting(output.data, _READ_TOGETHER)
        missing = [index for index in parts.indices if index not in self._seen]
        sifted = parts.mapped(output.data, _Sift(self.sieve, output.nodata, parts), "glimpse")
        for index, block in compute_blocks(sifted, missing):
            self.add(parts, index, block.item())

    @property
    def survey(self) -> Survey:
        rows, columns = self.sieve.lattices[1]
        return Survey.of(self.shape, rows.centres, columns.centres, self._places, reduction=1)


@dataclass(frozen=True, eq=False)
class _Sift:
    sieve: Sieve
    nodata: float | None
    parts: Parts

    def __call__(self, block: NDArray, block_id: tuple[int, int, int]) -> NDArray:
        return as_block(self.sieve(block, self.nodata, self.parts.window(block_id[1:])))
