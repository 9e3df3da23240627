"""Which parts of a run of the first release can be kept. They have no checksum to tell."""

import zlib
from functools import partial

import numpy as np
import rasterio
from numpy.typing import NDArray

from tiledfusion.readers.gdal_io.libgdal import GDAL_ERRORS
from tiledfusion.writers.formats import tiff
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff
from tiledfusion.writers.formats.raw_geotiff import RawGeoTiff
from tiledfusion.writers.formats.sink import Sink
from tiledfusion.writers.workspace.image import Index
from tiledfusion.writers.workspace.workspace import is_sealed

_PAGE = 4096  # bytes: the least that a file system loses
_SECTOR = 256  # bytes: divides a page, and every uncompressed block


def still_missing(sink: Sink, unsound: list[Index]) -> list[Index]:
    """Without the parts that fail their check only because they were stored with no checksum."""
    if not sink.workspace.is_of_first_release:
        return unsound
    verdicts = sink.workspace.on_all_workers(partial(_looks_whole, sink), unsound)
    return [index for index, is_whole in zip(unsound, verdicts, strict=True) if not is_whole]


def _looks_whole(sink: Sink, index: Index) -> bool:
    content = sink.workspace.store.read(sink.files_of(index)[0])
    if not content or is_sealed(content):
        return False
    if isinstance(sink, JoinedGeoTiff):
        return not _has_lost_page(content) and _tiff_decodes(sink, index)
    if isinstance(sink, RawGeoTiff):
        return not any(
            _has_lost_pixels(np.frombuffer(block, np.uint8).reshape(*sink.encoding.block, -1), *cut)
            for block, (_, *cut) in zip(sink.read(index), sink.blocks(index), strict=True)
        )
    return _chunks_decode(sink, index)


def _tiff_decodes(sink: JoinedGeoTiff, index: Index) -> bool:
    path = sink.workspace.part(index)
    try:
        sizes = tiff.read_directory(path)[tiff.BYTE_COUNTS].numbers
        with rasterio.open(path) as part:
            is_of_size = part.read().shape[1:] == sink.parts.window(index).shape
    except (*GDAL_ERRORS, tiff.DamagedTiff, KeyError):
        return False
    return is_of_size and bool(sizes.all()) and not sink.encoding.has_mask


def _chunks_decode(sink: Sink, index: Index) -> bool:
    """A chunk that is left out cannot be told from a lost one."""
    from tiledfusion.writers.formats.zarr_store import CHUNK, CODECS, ZarrStore  # optional

    assert isinstance(sink, ZarrStore)
    codec, dtype = CODECS[sink.compress], sink.image.storage.dtype
    for path, (_, rows, columns) in sink.chunks(index):
        content = sink.workspace.store.read(path)
        if not content or (codec and _has_lost_page(content)):
            return False
        try:
            values = np.frombuffer(codec.decode(content) if codec else content, dtype)
            chunk = values.reshape(CHUNK, CHUNK)
        except (zlib.error, RuntimeError, ValueError):
            return False
        if codec is None and _has_lost_pixels(chunk, rows, columns):
            return False
    return True


def _has_lost_page(content: bytes) -> bool:
    """Whether a compressed file has a page of zeros, as a crash leaves of an unwritten one."""
    pages = (content[start : start + _PAGE] for start in range(0, len(content), _PAGE))
    return any(page.count(0) == len(page) for page in pages)


def _has_lost_pixels(block: NDArray, rows: slice, columns: slice) -> bool:
    """Whether an uncompressed (y, x, ...) block has a run of zeros among its pixels."""
    is_pixel = np.zeros(block.shape, bool)
    is_pixel[: rows.stop - rows.start, : columns.stop - columns.start] = True
    sectors = block.view(np.uint8).reshape(-1, _SECTOR)
    has_pixels = is_pixel.repeat(block.itemsize).reshape(-1, _SECTOR).any(axis=1)
    return bool((has_pixels & ~sectors.any(axis=1)).any())
