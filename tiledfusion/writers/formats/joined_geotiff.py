"""Compressed GeoTIFF and COG. Tasks encode parts as small files; their blocks are joined last."""

import math
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiledfusion.engine import cluster
from tiledfusion.engine.progress import progress_bar
from tiledfusion.errors import RunError
from tiledfusion.files import first_cause, write_syncing
from tiledfusion.geometry.window import Window
from tiledfusion.readers.gdal_io.libgdal import GDAL_ERRORS
from tiledfusion.storage.overlapping import in_order
from tiledfusion.writers.formats import deflate, overviews, statistics, tiff
from tiledfusion.writers.formats.encoding import Encoding
from tiledfusion.writers.formats.halves import BLANK, Halves
from tiledfusion.writers.formats.sink import BEST_COMPRESSION, Sink, Stream, Streamer
from tiledfusion.writers.formats.staging import sidecars_beside, tags_for
from tiledfusion.writers.formats.statistics import BandSummary
from tiledfusion.writers.workspace.image import Index, Parts
from tiledfusion.writers.workspace.store import Location

_blank_parts: dict[str, bytes] = {}

PartTags = dict[Index, list[tiff.Directory]]  # of one level: each part's, by layer


@dataclass(frozen=True, eq=False)
class JoinedGeoTiff(Sink):
    encoding: Encoding
    cog: bool

    @cached_property
    def _levels(self) -> list[Parts]:
        """The parts of the full image, and then those of each overview."""
        levels, wanted = [self.parts], self.encoding.overviews
        while (
            max(levels[-1].shape) > (1 if wanted else min(self.encoding.block))
            and len(levels) - 1 != wanted
        ):
            levels.append(levels[-1].halved())
        return levels

    @property
    def _path(self) -> Location:
        return self.workspace.folder / "image.tif"

    @property
    def _layers(self) -> int:
        """How many TIFF images a level has: its pixels, and perhaps its mask."""
        return 2 if self.encoding.has_mask else 1

    @property
    def _keeps_halves(self) -> bool:
        """Not in a bucket, where bytes cost more than decoding, nor if decoding alters values."""
        is_on_disk = self.workspace.store.is_local
        return len(self._levels) > 1 and is_on_disk and not self.encoding.may_lose_values

    def _halves(self, level: int) -> Halves:
        return Halves(self._levels[level], len(self.image.bands), self.image.storage)

    def space_needed(self, share_left: float) -> tuple[float, float]:
        most = self.image.nbytes * (4 / 3 if self.cog else 1) * (1 + share_left)
        ratio = 1 if self.encoding.options["COMPRESS"] == "NONE" else BEST_COMPRESSION
        halves = self.image.nbytes / 3 * share_left * self._keeps_halves  # blank parts have none
        return most * ratio, most + halves

    def begin(self) -> None:
        """The header needs the blocks' sizes, so it waits. An unfinished join only takes room."""
        self.workspace.store.remove([self._path])

    def is_sound(self, index: Index) -> bool:
        return self.workspace.read_part(index, self.level) is not None

    def _summaries(self, pixels: NDArray) -> list[BandSummary]:
        return [BandSummary.of(band, self.image.storage.nodata) for band in pixels]

    def _summaries_of_part(self, index: Index, tags: tiff.Directory) -> list[BandSummary]:
        path, note = self.workspace.part(index), tags.get(tiff.DESCRIPTION)
        if note and (summaries := statistics.from_note(note.content.rstrip(b"\0").decode())):
            return summaries
        with self.workspace.store.opening(path) as part:  # from a release that took no statistics
            return self._summaries(self.encoding.decode(part))

    def _encode(self, pixels: NDArray) -> bytes:
        note = statistics.to_note(self._summaries(pixels)) if self.cog and self.level == 0 else ""
        if self.encoding.is_quickest_deflate and pixels.dtype.kind != "f":
            return deflate.encoded(pixels, self.encoding.block, note)
        try:
            return self.encoding.encode(pixels, note)
        except GDAL_ERRORS as error:
            raise RunError(f"GDAL cannot encode a tile: {first_cause(error)}.") from error

    def store(self, index: Index, pixels: NDArray) -> None:
        level = self.level
        has_half = self._keeps_halves and level + 1 < len(self._levels)
        if any(pixels.strides):
            content = self._encode(pixels)
            if has_half:
                content += self._halves(level).record(index, pixels)
        else:  # nodata, broadcast: all such parts are encoded once
            noted = self.cog and level == 0, self.image.storage.nodata
            key = repr((self.encoding, noted, pixels.shape, pixels.dtype, pixels.flat[0]))
            if key not in _blank_parts:
                _blank_parts[key] = self._encode(np.array(pixels))
            content = _blank_parts[key] + BLANK * has_half
        self.workspace.finish_part(index, content, level)

    def _make_from_level_below(self, index: Index) -> None:
        window, below, pixels = self._levels[self.level].window(index), self.level - 1, None
        if self._keeps_halves:
            read_end = partial(self.workspace.read_end_of_part, level=below)
            pixels = self._halves(below).joined(window, read_end)
        self.store(index, self._decoded_and_halved(window, below) if pixels is None else pixels)

    def _decoded_and_halved(self, window: Window, level: int) -> NDArray:
        shape = self._levels[level].shape
        rows, columns = map(self.parts.crossed, overviews.covered(window, shape))

        def read(row: int, column: int) -> NDArray:
            with self.workspace.store.opening(self.workspace.part((row, column), level)) as part:
                return self.encoding.decode(part, (rows[row], columns[column]))

        pixels = np.block([[read(row, column) for column in columns] for row in rows])
        return overviews.halved(pixels, window, shape, self.image.storage)

    def _make_overviews(self) -> None:
        for level, parts in enumerate(self._levels[1:], 1):
            overview = replace(self, level=level)
            make = partial(self.workspace.on_all_workers, overview._make_from_level_below)
            overview.make_checked(overview.unsound(parts.indices), make)

    def finish(self, progress: bool) -> Location | Streamer:
        self._make_overviews()
        progress = progress and not cluster.active_client()  # a worker's bar would not be seen
        if self.workspace.store.is_local:
            return self.workspace.on_one_worker(self._write_file, self._path, progress)
        return partial(self._streamed, progress)

    def _write_file(self, path: Path, progress: bool) -> Path:
        """Make the output on a disk, at `path` or beside it."""
        try:
            with self._joined(path, progress) as stream:
                write_syncing(path, stream.pieces)
        except BaseException:
            path.unlink(missing_ok=True)  # it may be what filled the disk
            raise
        return path

    @contextmanager
    def _streamed(self, progress: bool) -> Iterator[Stream]:
        with (
            tempfile.TemporaryDirectory() as folder,
            self._joined(Path(folder, self._path.name), progress) as stream,
        ):
            yield stream

    def _tags_of_parts(self, level: int) -> PartTags:
        def read(index: Index) -> list[tiff.Directory]:
            return tiff.read_directories(self.workspace.part(index, level), self._layers)

        indices = self._levels[level].indices
        tags = in_order(read, indices, self.workspace.store.reads_at_once)
        return dict(zip(indices, tags, strict=True))

    def _locate(self, level: int, part_tags: PartTags) -> NDArray:
        """Where each block lies in its part's file.

        The axes are (0 for offset or 1 for size, plane, block row, block column). With a mask,
        each block of the image is followed in its row by that of the mask, as in a COG.
        """
        parts, block = self._levels[level], self.encoding.block
        planes = len(self.image.bands) if self.encoding.is_planar else 1
        rows = []
        for row in range(parts.counts[0]):
            tables = []
            for column in range(parts.counts[1]):
                across = math.ceil(len(parts.window((row, column))[1]) / block[1])
                numbers = [
                    np.column_stack([tags[code].numbers for tags in part_tags[row, column]])
                    for code in (tiff.OFFSETS, tiff.BYTE_COUNTS)
                ]
                tables.append(np.reshape(numbers, (2, planes, -1, across * self._layers)))
            rows.append(tables)
        return np.block(rows)

    def _directories(
        self, path: Path, part_tags: PartTags
    ) -> dict[tuple[int, int], tiff.Directory]:
        """The tags of each level and layer, in the order in which a COG lists them."""
        image = self.image
        if self.cog:
            parts = (self._summaries_of_part(index, tags[0]) for index, tags in part_tags.items())
            image = statistics.with_statistics(image, parts, not self.encoding.may_lose_values)
        tags = tags_for(path, image, self.encoding)
        first = part_tags[0, 0]
        if tiff.JPEG_TABLES in first[0]:
            tags[tiff.JPEG_TABLES] = first[0][tiff.JPEG_TABLES]
        directories = {}
        for level, of_level in enumerate(self._levels):
            directories[level, 0] = tiff.overview_of(tags, of_level.shape) if level else tags
            if self.encoding.has_mask:
                directories[level, 1] = tiff.mask_of(first[1], of_level.shape, level > 0)
        order = sorted(directories, key=lambda key: (key[0] > 0, key[1], key[0]))
        return {key: directories[key] for key in order}

    @property
    def _frame(self) -> int:
        """A COG has each block's size in 4 bytes before it, and its last 4 bytes again after it."""
        return 4 if self.cog else 0

    def _data_bytes(self, tables: list[NDArray]) -> int:
        return int(sum((sizes + 2 * self._frame).sum() for _, sizes in tables))

    def _header(self, directories: dict[Any, tiff.Directory], tables: list[NDArray]) -> bytes:
        frame = self._frame

        def header(start: int, big: bool) -> bytes:
            placed = dict(directories)
            for level, table in reversed(list(enumerate(tables))):
                sizes = table[1].ravel()
                ends = start + (sizes + 2 * frame).cumsum()
                for layer in range(self._layers):
                    own = slice(layer, None, self._layers)
                    offsets = (ends - sizes - frame)[own]
                    tags = directories[level, layer]
                    placed[level, layer] = tiff.with_blocks(tags, offsets, sizes[own], big)
                start = ends[-1]
            return tiff.header(list(placed.values()), big, self.cog, self.encoding.has_mask)

        data_bytes = self._data_bytes(tables)
        big = self.encoding.force_big or len(header(0, True)) + data_bytes > tiff.CLASSIC_LIMIT
        return header(len(header(0, big)), big)

    @contextmanager
    def _joined(self, path: Path, progress: bool) -> Iterator[Stream]:
        """The parts' blocks as one file. GDAL makes its tags, and any sidecar, beside `path`."""
        part_tags = [self._tags_of_parts(level) for level in range(len(self._levels))]
        tables = [self._locate(level, tags) for level, tags in enumerate(part_tags)]
        header = self._header(self._directories(path, part_tags[0]), tables)
        total = sum(map(len, part_tags))
        with progress_bar("finishing", total, progress and total > 64) as bar:

            def pieces() -> Iterator[bytes]:
                yield header
                rows = self._rows_of_blocks(tables, bar.update)
                at_once = self.workspace.store.reads_at_once
                for blocks in in_order(lambda row: self._read_blocks(*row), rows, at_once):
                    yield from blocks

            yield Stream(len(header) + self._data_bytes(tables), pieces(), sidecars_beside(path))

    def _rows_of_blocks(
        self, tables: list[NDArray], on_parts: Callable[[int], Any]
    ) -> Iterator[tuple[Location, list[list[int]]]]:
        """A part, and the offsets and sizes of one row of its blocks, in the order of the output.

        The smallest level comes first, row by row, as a COG requires.
        """
        down, across = (self.parts.side // size for size in self.encoding.block)
        across *= self._layers
        for level, table in reversed(list(enumerate(tables))):
            for plane, row in np.ndindex(table.shape[1:3]):
                blocks = table[:, plane, row].T.tolist()
                for first in range(0, len(blocks), across):
                    path = self.workspace.part((row // down, first // across), level)
                    yield path, blocks[first : first + across]
                if plane == 0 and row % down == 0:
                    on_parts(self._levels[level].counts[1])

    def _read_blocks(self, path: Location, blocks: list[list[int]]) -> list[bytes]:
        """Each with its frame. Neighbours in the part are read together, as one request."""
        runs: list[list[list[int]]] = []
        for block in sorted(blocks):
            if not runs or sum(runs[-1][-1]) != block[0]:
                runs.append([])
            runs[-1].append(block)
        contents: dict[int, bytes] = {}
        with self.workspace.store.reading(path) as read:
            for run in runs:
                start = run[0][0]
                span = read(start, sum(run[-1]) - start)
                contents |= {at: span[at - start : at - start + size] for at, size in run}
        pieces = []
        for offset, size in blocks:
            if not size or len(content := contents[offset]) != size:
                self.workspace.store.remove([path])
                raise OSError(f"the part {path} was cut short; --resume makes it again")
            pieces += [struct.pack("<I", size), content, content[-4:]] if self.cog else [content]
        return pieces
