"""A thinned copy of an output, kept while it is written, so that it need not be read again."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.engine.overlap import as_block
from tiledfusion.geometry.window import Window
from tiledfusion.scene.excerpt import valid_pixels
from tiledfusion.scene.raster import Raster
from tiledfusion.writers.workspace.image import Index, Parts

_THINNED_SIDE = 1200  # pixels, at most
_READ_TOGETHER = 1024  # pixels a side, at least


def with_gaps_as_nan(pixels: NDArray, nodata: float | None) -> NDArray:
    with np.errstate(over="ignore"):  # float64's usual nodata is beyond float32
        valid, floats = valid_pixels(pixels, nodata), pixels.astype(np.float32)
    return floats if valid is None else np.where(valid, floats, np.float32("nan"))


@dataclass(frozen=True, eq=False)
class Sieve:
    """Keeps of some bands the middle pixel of each square. It travels with the tasks."""

    shape: tuple[int, int]
    bands: list[int]
    step: int  # the squares' side. Those at the image's end may be smaller.

    def _kept(self, size: int) -> NDArray:
        starts = np.arange(0, size, self.step)
        return (starts + np.minimum(starts + self.step, size)) // 2

    def place_of(self, window: Window) -> list[slice]:
        """Where a window's kept pixels lie among all that are kept."""
        return [
            slice(*np.searchsorted(self._kept(size), [span.start, span.stop]))
            for size, span in zip(self.shape, window, strict=True)
        ]

    def __call__(self, pixels: NDArray, nodata: float | None, window: Window) -> NDArray:
        """From the (band, y, x) pixels of a window."""
        axes = zip(self.shape, self.place_of(window), window.corner, strict=True)
        lines = [self._kept(size)[place] - start for size, place, start in axes]
        return with_gaps_as_nan(pixels[np.ix_(np.array(self.bands), *lines)], nodata)


@dataclass(frozen=True, eq=False)
class _Sift:
    sieve: Sieve
    nodata: float | None
    parts: Parts

    def __call__(self, block: NDArray, block_id: tuple[int, int, int]) -> NDArray:
        return as_block(self.sieve(block, self.nodata, self.parts.window(block_id[1:])))


class Glimpse:
    """`thinned` is (band, y, x) floats, with NaN for nodata."""

    def __init__(self, shape: tuple[int, int], bands: list[int]) -> None:
        self.shape, self.step = shape, math.ceil(max(shape) / _THINNED_SIDE)
        self.sieve = Sieve(shape, bands, self.step)
        sides = (math.ceil(size / self.step) for size in shape)
        self.thinned = np.empty((len(bands), *sides), np.float32)
        self._parts: Parts | None = None
        self._seen: set[Index] = set()

    def add(self, parts: Parts, index: Index, sifted: NDArray) -> None:
        """`sifted` is what the sieve gave for this part."""
        self.thinned[:, *self.sieve.place_of(parts.window(index))] = sifted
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
