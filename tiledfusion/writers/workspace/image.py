"""What is to be written: pixels, and what is known of them."""

import math
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.tiles import cut
from tiledfusion.geometry.window import Window
from tiledfusion.scene.data_types import Storage, storable
from tiledfusion.scene.excerpt import is_empty
from tiledfusion.scene.labelling.bands import BandInfo, bands_of
from tiledfusion.scene.labelling.lasting import Step, outlasts
from tiledfusion.scene.raster import Raster

Index = tuple[int, int]

_LARGEST_PART = 4096


@dataclass(frozen=True)
class Description:
    """Everything about an output but its pixels."""

    grid: Grid
    bands: list[BandInfo]
    storage: Storage
    tags: dict[str, Any]

    @classmethod
    def of(cls, raster: Raster, dtype: Any) -> "Description":
        stored_dtype, nodata = raster.stored_as
        kind = storable(stored_dtype) if dtype is None else dtype
        may_have_gaps = raster.data.dtype.kind == "f" and not raster.is_known_complete
        tags = {
            str(key): value.item() if isinstance(value, np.generic) else value
            for key, value in raster.array.attrs.items()
            if isinstance(value, str | Real) and outlasts(key, Step.FILE_TAG)
        }
        return cls(
            raster.grid, bands_of(raster.array), Storage.of(kind, nodata, may_have_gaps), tags
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.bands), *self.grid.shape

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.storage.dtype.itemsize


@dataclass(frozen=True)
class Parts:
    """The squares that are written, and resumed, as units. Each is whole blocks of the file."""

    shape: tuple[int, int]
    side: int

    @classmethod
    def fitting(cls, data: da.Array, block: int) -> "Parts":
        """Parts about as large as the array's chunks, rounded up to a multiple of `block`."""
        side = min(max(*data.chunks[1], *data.chunks[2]), _LARGEST_PART)
        return cls(data.shape[1:], math.ceil(side / block) * block)

    @property
    def counts(self) -> tuple[int, int]:
        return math.ceil(self.shape[0] / self.side), math.ceil(self.shape[1] / self.side)

    @property
    def indices(self) -> list[Index]:
        return [(row, column) for row in range(self.counts[0]) for column in range(self.counts[1])]

    def window(self, index: Index) -> Window:
        return Window(
            *(cut(size, self.side, 0).core(i) for size, i in zip(self.shape, index, strict=True))
        )

    def mapped(self, data: da.Array, task: Callable[..., NDArray], name: str) -> da.Array:
        """One object for each part, which `task` makes of its pixels and its `block_id`."""
        return data.rechunk((-1, self.side, self.side), threshold=10**9, method="tasks").map_blocks(
            task,
            chunks=(1, 1, 1),
            name=f"{name}-{secrets.token_hex(16)}",  # a cluster must not answer from memory
            meta=np.empty((0, 0, 0), object),
        )

    def blocks(
        self, index: Index, block: tuple[int, int]
    ) -> Iterator[tuple[Index, tuple[slice, slice]]]:
        """A part's blocks: the row and column of each in the file, and its place in the part."""
        (height, width), (rows, columns) = block, self.window(index)
        for top in range(0, len(rows), height):
            for left in range(0, len(columns), width):
                down = slice(top, min(top + height, len(rows)))
                across = slice(left, min(left + width, len(columns)))
                yield (rows[top] // height, columns[left] // width), (down, across)

    def crossed(self, span: range) -> dict[int, tuple[int, int]]:
        """The parts that a span of pixels crosses, and where it starts and stops in each."""
        side = self.side
        return {
            number: (max(span.start - number * side, 0), min(span.stop - number * side, side))
            for number in range(span.start // side, span[-1] // side + 1)
        }

    def halved(self) -> "Parts":
        """The parts of the next overview, which has half the height and width."""
        return Parts((math.ceil(self.shape[0] / 2), math.ceil(self.shape[1] / 2)), self.side)


def converted(block: NDArray, nodata: float | None, storage: Storage) -> NDArray:
    """A block whose nodata is `nodata` or NaN, as it is to be stored."""
    is_constant = not any(block.strides)  # one value, broadcast
    if is_constant and is_empty(block[:1, :1, :1], nodata):
        return storage.blank(block.shape)
    if block.dtype == storage.dtype and block.dtype.kind != "f" and nodata == storage.nodata:
        # The sinks take a broadcast block for a blank one.
        return block.copy() if is_constant else block
    floats = block.astype(np.result_type(block.dtype, np.float32), copy=False)
    if nodata is not None:
        floats = np.where(block == nodata, np.nan, floats)
    out = np.empty(block.shape, storage.dtype)
    for values, layer in zip(floats, out, strict=True):
        storage.put(values, layer)
    return out
