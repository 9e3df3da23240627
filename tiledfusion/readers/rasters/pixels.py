"""Reads windows of an image that is spread over files, in any thread or process."""

import math
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import rasterio
from dask.array.core import normalize_chunks
from numpy.typing import NDArray
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from rasterio.session import DummySession

from tiledfusion.errors import RunError
from tiledfusion.files import digest
from tiledfusion.geometry.tiles import Cuts
from tiledfusion.geometry.window import Window
from tiledfusion.readers.gdal_io import libgdal, vsi_plugin
from tiledfusion.readers.gdal_io.archive_member import DamagedFile
from tiledfusion.readers.gdal_io.names import (
    address_in,
    is_archived,
    is_virtual,
    lasting_name,
    local_file_in,
)
from tiledfusion.readers.gdal_io.quiet import QuietReader
from tiledfusion.readers.rasters import kept_chunks
from tiledfusion.readers.rasters.jpeg_2000 import JPEG_2000
from tiledfusion.readers.rasters.soundness import ChangedFile, OpenedFile
from tiledfusion.redaction import redacted, redacted_about
from tiledfusion.scene.float_nodata import matches_nodata
from tiledfusion.storage.retries import StoreError, causes_of

_CHUNK = 1024  # pixels a side, for one band
_STRIP_SAMPLES = 1 << 23
_RETRY_DELAYS = (0.1, 0.4, 1.5)  # seconds
_ARCHIVE_CACHE = 64 << 20  # bytes
_MAX_OPEN_MEMBERS = 8  # in each thread

_open_archive_members = threading.local()


def open_quietly(
    path: Any, drivers: tuple[str, ...] | None = None, **options: Any
) -> DatasetReader:
    """Open for reading, without rasterio's warning: sensor-level images have no transform."""
    return QuietReader(os.fspath(path), driver=drivers and list(drivers), **options)


@contextmanager
def reading(
    path: str, drivers: tuple[str, ...] | None, is_relayed: bool, versions: str | None = None
) -> Iterator[vsi_plugin.Visit | None]:
    """Set GDAL up to read one file. If it is relayed, the visit says what GDAL calls it.

    `drivers` marks a product's tile: GDAL must not parse the untrusted files beside it.
    """
    settings: dict[str, Any] = {"GDAL_NUM_THREADS": "1"}  # dask supplies the threads
    if drivers:
        settings["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
    if is_archived(path):
        settings |= {"GDAL_CACHEMAX": _ARCHIVE_CACHE, "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}
    settings |= libgdal.network_settings()
    if not is_relayed:
        # With AWS keys set, rasterio would take 50 ms to start boto3, even for a file on disk.
        with rasterio.Env(session=None if is_virtual(path) else DummySession(), **settings):
            yield None
        return
    # Without a session rasterio would start one of boto3's, for every chunk.
    with (
        rasterio.Env(session=DummySession(), **settings),
        vsi_plugin.visiting(path, versions) as visit,
    ):
        yield visit


def cause_of(error: BaseException, name: str = "") -> str:
    """GDAL's message about the file `name`, which rasterio keeps last in the chain of causes."""
    *_, root = causes_of(error)
    return redacted_about(name, str(root)).strip().rstrip(".")


def shown_cause(error: Exception, name: str) -> Exception | None:
    """The error to chain to ours: none if a traceback would show the secrets of `name`."""
    return error if redacted(name) == name else None


@contextmanager
def _naming_damage(name: str) -> Iterator[None]:
    try:
        yield
    except DamagedFile as error:
        raise RunError(f"Cannot read {name}: {error}. Get it again.") from None


@lru_cache(maxsize=1024)
def _forget_other_versions(addresses: tuple[str, ...], versions: str) -> None:
    """Once in each process: a worker may have cached an earlier file of the same address."""
    for address in addresses:
        libgdal.forget(address)


@dataclass(frozen=True)
class Piece:
    """Some bands of one file, and their place in the image."""

    path: str
    drivers: tuple[str, ...] | None
    indexes: tuple[int, ...]  # GDAL's band numbers
    window: Window
    block: tuple[int, int]
    nodata: float | None
    alpha: int | None = None  # the band number of the mask
    has_mask: bool = False
    first_band: int = 0
    stamp: tuple = ()  # the sizes and times of the plain local files that GDAL lists
    versions: str = ""  # a digest for all its files, if `stamp` does not cover them
    addresses: tuple[str, ...] = ()  # of those that GDAL fetches itself
    given_path: str = ""  # before it was made absolute
    is_relayed: bool = False
    most_reduction: int = 1  # of its coarsest level that cannot be out of date
    watched: tuple[OpenedFile, ...] = ()  # the file, and a VRT's sources

    @property
    def is_slow_to_decode(self) -> bool:
        return JPEG_2000.search(self.path) is not None

    @contextmanager
    def _opened(self, window: Window) -> Iterator[DatasetReader]:
        """To read `window` of the file, whose bytes are checked for damage."""
        for file in self.watched:
            if file.local_path and os.access(file.local_path, os.R_OK):  # or GDAL says why not
                with _naming_damage(file.name):
                    file.check_local(window if file.name == self.path else None)
        if self.addresses:
            _forget_other_versions(self.addresses, self.versions)
        with reading(self.path, self.drivers, self.is_relayed, self.versions) as visit:
            name = visit.gdal_name if visit else self.path
            if visit or not is_archived(
                self.path
            ):  # closing the file frees GDAL's cache of its blocks
                with open_quietly(name, self.drivers) as dataset:
                    yield dataset
                    for file in self.watched:
                        if visit and file.name == self.path:
                            file.check_relayed(visit, window, math.prod(self.window.shape))
                        elif file.address and not visit:
                            with _naming_damage(file.name):
                                file.check_fetched()
                return
            # Reopening a deflated member would mean inflating it from the start.
            handles = _open_archive_members.__dict__
            key = f"{name} {self.stamp} {self.versions}"
            dataset = handles.pop(key, None) or open_quietly(name, self.drivers)
            yield dataset
            handles[key] = dataset
            if len(handles) > _MAX_OPEN_MEMBERS:
                handles.pop(next(iter(handles))).close()

    def read_once(self, window: Window, out: NDArray, to_nan: bool) -> None:
        ranges = tuple((part.start, part.stop) for part in window.within(self.window))
        shape = out.shape[1:]  # smaller than the window's, for a reduced level
        with self._opened(Window(*(range(*ends) for ends in ranges))) as dataset:
            dataset.read(self.indexes, window=ranges, out=out)
            if self.nodata is not None:
                self._mark_nodata(out, np.dtype(dataset.dtypes[self.indexes[0] - 1]), to_nan)
            if self.alpha:
                out[:, dataset.read(self.alpha, window=ranges, out_shape=shape) == 0] = np.nan
            if self.has_mask:
                masks = dataset.read_masks(self.indexes, window=ranges, out_shape=out.shape)
                out[masks == 0] = np.nan

    def _mark_nodata(self, pixels: NDArray, file_dtype: np.dtype, to_nan: bool) -> None:
        """Give every nodata pixel exactly the value that stands for it: NaN, or `nodata`."""
        assert self.nodata is not None
        if file_dtype.kind == "f" and not math.isnan(self.nodata):
            is_nodata = matches_nodata(pixels.astype(file_dtype, copy=False), self.nodata)
            pixels[is_nodata] = np.nan if to_nan else self.nodata
        elif to_nan:
            pixels[pixels == self.nodata] = np.nan

    def read(self, window: Window, out: NDArray, to_nan: bool) -> None:
        for delay in (*_RETRY_DELAYS, None):
            try:
                try:
                    with _naming_damage(self.path):
                        return self.read_once(window, out, to_nan)
                finally:  # a change is the cause of any other fault
                    for file in self.watched:
                        file.check_unchanged()
            except ChangedFile as error:
                raise RunError(
                    f"{error} has changed since it was opened, so the result would mix two "
                    "versions. Start again once it is final."
                ) from None
            except StoreError as error:  # it has had its retries
                raise RunError(f"Cannot read {self.path}: {error}.") from None
            except (RasterioError, OSError) as error:
                is_refused = self.addresses and libgdal.is_refusal(cause_of(error, self.path))
                if delay is None or is_refused:
                    raise RunError(self._failure(window, error)) from shown_cause(error, self.path)
                time.sleep(delay)
                for address in self.addresses:  # GDAL remembers a failure too
                    libgdal.forget(address)

    def _failure(self, window: Window, error: Exception) -> str:
        is_local = (self.stamp or self.versions) and not (self.is_relayed or address_in(self.path))
        if is_local and not os.access(local_file_in(self.path) or self.path, os.R_OK):
            return (
                f"{socket.gethostname()} cannot see the input {self.path}. Every worker needs the "
                "inputs under the same path."
            )
        rows, columns = window.within(self.window)
        cause = cause_of(error, self.path)
        advice = libgdal.advice_for(cause) if self.addresses else None
        return (
            f"Cannot read {self.path} from row {rows.start}, column {columns.start}: "
            f"{cause}. {advice or 'The file may be damaged.'}"
        )


@dataclass(frozen=True, eq=False)
class Mosaic:
    """A (band, row, column) image. Where no piece lies it holds `fill`."""

    pieces: tuple[Piece, ...]
    shape: tuple[int, int, int]
    dtype: np.dtype
    fill: float
    to_nan: bool  # masks and nodata values become NaN

    def read(self, window: Window) -> NDArray:
        if (out := kept_chunks.take(self, window)) is not None:
            return out
        out = np.full((self.shape[0], *window.shape), self.fill, self.dtype)
        is_worth_keeping = False
        for piece in self.pieces:
            part = window.overlap(piece.window)
            if all(part):
                layers = out[piece.first_band : piece.first_band + len(piece.indexes)]
                piece.read(part, layers[:, *part.within(window)], self.to_nan)
                is_worth_keeping |= piece.is_slow_to_decode
        if is_worth_keeping:
            kept_chunks.offer(self, window, out)
        return out

    def _read_reduced(self, reduction: int, block_info: dict) -> NDArray:
        _, *spans = block_info[None]["array-location"]
        window = Window(*(range(start * reduction, stop * reduction) for start, stop in spans))
        out = np.full(block_info[None]["chunk-shape"], self.fill, self.dtype)
        for piece in self.pieces:
            part = window.overlap(piece.window)
            place = [
                slice(at.start // reduction, at.stop // reduction) for at in part.within(window)
            ]
            layers = out[piece.first_band : piece.first_band + len(piece.indexes), *place]
            if all(part) and layers.size:
                piece.read(part, layers, self.to_nan)
        return out

    def reduced(self, reduction: int) -> da.Array:
        """From the files' reduced levels, without the last rows and columns that fill no pixel."""
        count, *sizes = self.shape
        shape = (count, *(size // reduction for size in sizes))
        return da.map_blocks(
            partial(self._read_reduced, reduction),
            chunks=normalize_chunks((-1, _CHUNK // 2, _CHUNK // 2), shape),
            name=f"{self.name}-by-{reduction}",
            meta=np.empty((0, 0, 0), self.dtype),
        )

    def _edges(self) -> list[list[int]]:
        """The chunks' row and column edges, on the files' blocks so that each is decoded once."""
        count, _, width = self.shape
        block = np.max([piece.block for piece in self.pieces], axis=0).tolist()
        side = _CHUNK if count < 4 else _CHUNK // 2
        steps = [size * max(side // size, 1) for size in block]
        if block[1] >= width > side:  # strips
            rows = min(side, 2 ** int(math.log2(max(_STRIP_SAMPLES / (count * width), 1))))
            steps[0] = block[0] * max(rows // block[0], 1)
        edges = []
        for axis, (step, size) in enumerate(zip(steps, self.shape[1:], strict=True)):
            origins = sorted({0, size, *(piece.window[axis].start for piece in self.pieces)})
            edges.append(
                [edge for start, stop in pairwise(origins) for edge in range(start, stop, step)]
                + [size]
            )
        return edges

    def chunks(self) -> Iterator[Window]:
        """Those of `lazy`, row by row."""
        rows, columns = ([range(*ends) for ends in pairwise(edges)] for edges in self._edges())
        return (Window(down, across) for down in rows for across in columns)

    @property
    def name(self) -> str:
        """Interrupted runs know their inputs by this, so it must not change between releases."""
        return self.name_by(
            lambda piece: (
                [lasting_name(piece.path), piece.versions] if piece.versions else piece.path
            )
        )

    def name_by(self, file_of: Callable[[Piece], Any]) -> str:
        pieces = [
            [
                file_of(piece),
                piece.indexes,
                piece.first_band,
                piece.window[0].start,
                piece.window[1].start,
                piece.nodata,
                piece.stamp,
            ]
            for piece in self.pieces
        ]
        return f"read-{digest([pieces, self.shape, self.dtype.name])}"

    def lazy(self) -> da.Array:
        rows, columns = (Cuts(tuple(edges), 0) for edges in self._edges())
        return da.map_blocks(
            _ChunkReader(self, rows, columns),
            chunks=((self.shape[0],), rows.sizes, columns.sizes),
            name=self.name,
            meta=np.empty((0, 0, 0), self.dtype),
        )


@dataclass(frozen=True, eq=False)
class _ChunkReader:
    mosaic: Mosaic
    rows: Cuts
    columns: Cuts

    def __call__(self, block_id: tuple[int, int, int]) -> NDArray:
        _, row, column = block_id
        return self.mosaic.read(Window(self.rows.core(row), self.columns.core(column)))
