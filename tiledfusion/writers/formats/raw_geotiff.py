"""Uncompressed GeoTIFF. Every block's place is known beforehand, so tasks write straight to it.

Only on a disk: an object in a bucket cannot be written in place, and is joined from parts.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from tiledfusion.files import naming_failures, release_written, write_through
from tiledfusion.kernels.interleaving import fill_block
from tiledfusion.writers.formats import tiff
from tiledfusion.writers.formats.encoding import Encoding
from tiledfusion.writers.formats.sink import Sink
from tiledfusion.writers.formats.staging import tags_for
from tiledfusion.writers.workspace.image import Index
from tiledfusion.writers.workspace.workspace import checksum

_PAGE = 1 << 16  # blocks start on one, so that no two machines write to the same cached page


class _CheckedParts:
    """The parts that were read back as they were stored, while nobody else has touched the file."""

    def __init__(self) -> None:
        self._checksums: dict[Index, bytes] = {}
        self._lock = threading.Lock()
        self._stamp: tuple | None = None  # of the file, after our last write
        self._is_disturbed = False

    @staticmethod
    def _stamp_of(path: Path) -> tuple:
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _look_at(self, path: Path) -> None:
        self._is_disturbed |= self._stamp not in (None, self._stamp_of(path))

    def write(self, path: Path, file: BinaryIO, content: memoryview) -> None:
        with self._lock:  # or another thread's write would pass for a stranger's
            self._look_at(path)
            file.write(content)
            file.flush()
            self._stamp = self._stamp_of(path)

    def add(self, index: Index, part_checksum: bytes) -> None:
        self._checksums[index] = part_checksum

    def holds(self, path: Path, index: Index, part_checksum: bytes) -> bool:
        with self._lock:
            self._look_at(path)
        is_trusted = self._stamp is not None and not self._is_disturbed
        return is_trusted and self._checksums.get(index) == part_checksum


@dataclass(frozen=True, eq=False)
class RawGeoTiff(Sink):
    encoding: Encoding
    # None in a worker's copy: its machine may crash while the run goes on, so its parts are read
    # back at the end.
    _checked: _CheckedParts | None = field(default_factory=_CheckedParts, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_checked": None}

    @property
    def _path(self) -> Path:
        assert isinstance(self.workspace.folder, Path)
        return self.workspace.folder / "image.tif"

    @property
    def _block_bytes(self) -> int:
        return (
            math.prod(self.encoding.block)
            * len(self.image.bands)
            * self.image.storage.dtype.itemsize
        )

    @property
    def _block_counts(self) -> list[int]:
        return [
            math.ceil(size / block)
            for size, block in zip(self.parts.shape, self.encoding.block, strict=True)
        ]

    @property
    def _data_bytes(self) -> int:
        return math.prod(self._block_counts) * self._block_bytes

    def space_needed(self, share_left: float) -> tuple[float, float]:
        return self._data_bytes * share_left, self._data_bytes * share_left

    def begin(self) -> None:
        tags = tags_for(self._path, self.image, self.encoding)
        sizes = np.full(math.prod(self._block_counts), self._block_bytes)

        def header(start: int, big: bool) -> bytes:
            return tiff.header(
                [tiff.with_blocks(tags, start + sizes.cumsum() - sizes, sizes, big)], big, cog=False
            )

        start = math.ceil(len(header(0, big=True)) / _PAGE) * _PAGE
        self._path.touch()
        with self._path.open("r+b") as file:
            # Another release may have left more room for its header.
            earlier_start = file.seek(0, 2) - self._data_bytes
            if earlier_start % _PAGE == 0:
                start = max(start, earlier_start)
            if start != earlier_start and self.workspace.is_of_first_release:
                file.truncate(0)  # without checksums, nothing tells where its blocks lie
            end = start + self._data_bytes
            big = self.encoding.force_big or end > tiff.CLASSIC_LIMIT
            file.seek(0)
            file.write(header(start, big).ljust(start, b"\0"))
            file.truncate(end)

    def blocks(self, index: Index) -> Iterator[tuple[int, slice, slice]]:
        """A part's blocks: the offset of each from the file's end, and its place in the part."""
        across, size, end = self._block_counts[1], self._block_bytes, self._data_bytes
        for (row, column), place in self.parts.blocks(index, self.encoding.block):
            yield (row * across + column) * size - end, *place

    def read(self, index: Index) -> Iterator[bytes]:
        with self._path.open("rb") as file:
            for offset, _, _ in self.blocks(index):
                file.seek(offset, 2)
                yield file.read(self._block_bytes)

    def _write(self, index: Index, pixels: NDArray) -> Iterator[memoryview]:
        """Yields each block as it is written."""
        height, width = self.encoding.block
        unsigned = np.ascontiguousarray(pixels).view(f"u{pixels.itemsize}")
        block = np.empty((height, width * len(pixels)), unsigned.dtype)
        with self._path.open("r+b") as file:
            for offset, rows, columns in self.blocks(index):
                fill_block(unsigned, rows.start, columns.start, False, block)
                file.seek(offset, 2)
                if self._checked is None:
                    write_through(file, block.data)
                else:  # `store` sends the whole part off at once
                    self._checked.write(self._path, file, block.data)
                yield block.data

    def store(self, index: Index, pixels: NDArray) -> None:
        is_all_zeros = not any(pixels.strides) and pixels.flat[0] == 0
        zeros = bytes(self._block_bytes)
        with naming_failures(self._path):
            if is_all_zeros and all(block == zeros for block in self.read(index)):
                written = checksum(zeros for _ in self.blocks(index))  # the file stays sparse
            else:
                written = checksum(self._write(index, pixels))
        self.workspace.finish_part(index, written)
        if self._checked is None:
            return
        # Checked while it is still cached, a part need neither stay there nor come from the disk.
        with naming_failures(self._path):
            if checksum(self.read(index)) == written:
                self._checked.add(index, written)
            release_written(self._path)

    def is_sound(self, index: Index) -> bool:
        if (recorded := self.workspace.read_part(index)) is None:
            return False
        if self._checked and self._checked.holds(self._path, index, bytes(recorded)):
            return True
        return recorded == checksum(self.read(index))

    def finish(self, progress: bool) -> Path:
        return self._path
