"""What GDAL says of a call that it goes on with."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

import rasterio
from rasterio.session import DummySession

from tiledfusion.readers.gdal_io.libgdal import gdal

_WARNING = 2  # GDAL's CE_Warning
_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_int, ctypes.c_char_p)


@contextmanager
def gdal_complaints() -> Iterator[list[str]]:
    """This thread's warnings and errors, however the caller has set up rasterio's logging."""
    messages: list[str] = []

    @_Handler
    def keep(level: int, _: int, message: bytes) -> None:
        if level >= _WARNING:
            messages.append(message.decode(errors="replace"))

    # Inside an environment, since the outermost one puts a handler of its own on top.
    with rasterio.Env(session=DummySession()):
        gdal().CPLPushErrorHandler(keep)
        try:
            yield messages
        finally:
            gdal().CPLPopErrorHandler()
