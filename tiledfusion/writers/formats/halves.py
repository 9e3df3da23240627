"""A part's share of the next overview, made while its pixels are in hand.

It follows the encoded part in its file, under the same checksum, and spares decoding the part.
Along an odd side, a half's first row or column also covers pixels of the part before. So each part
keeps its rims too, and those seams are made from them when the halves are put together.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window
from tiledfusion.scene.data_types import Storage
from tiledfusion.writers.formats import overviews
from tiledfusion.writers.workspace.image import Index, Parts

_MARK = b"TFHALF1:"  # ends the record, and gives its version
BLANK = b"TFBLANK1:"  # the whole record of a part that is all nodata
_RIM = 3  # the first two rows or columns, and the last


@dataclass(frozen=True)
class Halves:
    """Of the parts of one level."""

    parts: Parts
    bands: int
    storage: Storage

    def _window(self, index: Index) -> Window:
        """A half's place in the overview."""
        return Window(*(range(s.start // 2, (s.stop + 1) // 2) for s in self.parts.window(index)))

    @property
    def _dtype(self) -> np.dtype:
        return self.storage.dtype.newbyteorder("<")

    def record(self, index: Index, pixels: NDArray) -> bytes:
        """The half, the rim of rows, the rim of columns, and the mark."""
        corner = tuple(span.start for span in self.parts.window(index))
        half = overviews.halved(pixels, self._window(index), self.parts.shape, self.storage, corner)
        rims = [pixels.take([0, 1, pixels.shape[axis] - 1], axis, mode="clip") for axis in (1, 2)]
        arrays = (np.ascontiguousarray(array, self._dtype) for array in (half, *rims))
        return b"".join([*(array.data for array in arrays), _MARK])

    def _read(
        self, index: Index, with_half: bool, read_end: Callable[[Index, int], bytes]
    ) -> list[NDArray] | None:
        """A part's record as arrays; None if it has none."""
        height, width = self.parts.window(index).shape
        shapes = [self._window(index).shape] * with_half + [(_RIM, width), (height, _RIM)]
        if read_end(index, len(BLANK)) == BLANK:
            return [self.storage.blank((self.bands, *shape)) for shape in shapes]
        counts = [self.bands * math.prod(shape) for shape in shapes]
        size = sum(counts) * self._dtype.itemsize + len(_MARK)
        content = read_end(index, size)
        if len(content) != size or not content.endswith(_MARK):
            return None
        arrays = np.split(np.frombuffer(content, self._dtype, sum(counts)), np.cumsum(counts[:-1]))
        return [a.reshape(self.bands, *shape) for a, shape in zip(arrays, shapes, strict=True)]

    def joined(self, window: Window, read_end: Callable[[Index, int], bytes]) -> NDArray | None:
        """One part of the overview; None unless all the parts under it have their record.

        `read_end` gives so many of a part's last bytes.
        """
        shape, side = self.parts.shape, self.parts.side
        pixels = np.empty((self.bands, *window.shape), self.storage.dtype)
        rims, is_blank = {}, True
        for row, column in product(*map(self.parts.crossed, overviews.covered(window, shape))):
            place = self._window((row, column))
            is_inside = place[0].start in window[0] and place[1].start in window[1]
            if (arrays := self._read((row, column), is_inside, read_end)) is None:
                return None
            rims[row, column] = arrays[-2:]
            is_blank &= not any(arrays[0].strides)
            if is_inside:
                pixels[:, *place.within(window)] = arrays[0]
        if is_blank:
            return self.storage.blank(pixels.shape)
        for axis in (0, 1):
            for start in window[axis][:: side // 2] if shape[axis] % 2 else ():
                line = range(start, start + 1)
                seam = Window(window.rows, line) if axis else Window(line, window.columns)
                pixels[:, *seam.within(window)] = self._seam(seam, axis, rims)
        return pixels

    def _seam(self, seam: Window, axis: int, rims: dict[Index, list[NDArray]]) -> NDArray:
        """One row (`axis` 0) or column of the overview, which lies where two parts meet."""
        rows, columns = map(self.parts.crossed, overviews.covered(seam, self.parts.shape))

        def read(row: int, column: int) -> NDArray:
            cuts = [slice(*rows[row]), slice(*columns[column])]
            if cuts[axis].start:
                cuts[axis] = slice(-1, None)
            return rims[row, column][axis][:, *cuts]

        pixels = np.block([[read(row, column) for column in columns] for row in rows])
        return overviews.halved(pixels, seam, self.parts.shape, self.storage)
