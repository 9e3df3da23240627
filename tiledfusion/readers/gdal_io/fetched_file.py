"""A remote file that GDAL fetches itself, with its credentials and from its cache."""

import ctypes
import os

from tiledfusion.readers.gdal_io.libgdal import gdal, headers_of
from tiledfusion.storage.cached_file import Seekable


def change_mark_of(address: str) -> str | None:
    """The ETag or else the time, as in `libgdal.version_of`. The cache is left as it is."""
    headers = headers_of(address)
    return headers.get("etag") or headers.get("last-modified")


class FetchedFile(Seekable):
    def __init__(self, address: str, size: int) -> None:
        super().__init__(size)
        self._handle = gdal().VSIFOpenL(address.encode(), b"rb")
        if not self._handle:
            raise OSError("it cannot be opened again")

    def _bytes_from(self, position: int, stop: int) -> bytes:
        buffer = ctypes.create_string_buffer(stop - position)
        gdal().VSIFSeekL(self._handle, position, os.SEEK_SET)
        count = gdal().VSIFReadL(buffer, 1, len(buffer), self._handle)
        return buffer.raw[:count]

    def close(self) -> None:
        if self._handle:
            gdal().VSIFCloseL(self._handle)
            self._handle = None
        super().close()
