"""The one GeoTIFF key that GDAL drops: GeoTIFF 1.0's code for heights above an ellipsoid."""

import ctypes
import os
import struct
from collections.abc import Callable

from tiledfusion.readers.gdal_io import libgdal

_KEY_DIRECTORY = 34735  # a TIFF tag
_VERTICAL_SYSTEM = 4096  # VerticalCSTypeGeoKey
_ELLIPSOIDS = (5019, 5030)  # GRS 1980 and WGS 84, which differ by 0.1 mm
_MOST = 4096  # tags or keys; a damaged header may claim any number


def says_ellipsoidal(gdal_name: str) -> bool:
    """For a TIFF that GDAL has opened, wherever it is kept."""
    library = libgdal.gdal()
    if not (file := library.VSIFOpenL(os.fsencode(gdal_name), b"rb")):
        return False  # no plain file, such as one image of several

    def read(start: int, size: int) -> bytes:
        buffer = ctypes.create_string_buffer(size)
        library.VSIFSeekL(file, start, os.SEEK_SET)
        library.VSIFReadL(buffer, 1, size, file)
        return buffer.raw

    try:
        return _vertical_system(read) in _ELLIPSOIDS
    finally:
        library.VSIFCloseL(file)


def _vertical_system(read: Callable[[int, int], bytes]) -> int | None:
    start = read(0, 16)
    order = "<" if start[:2] == b"II" else ">"
    is_big = struct.unpack_from(f"{order}H", start, 2)[0] == 43  # BigTIFF
    count_type, word = ("Q", "Q") if is_big else ("H", "I")
    (directory,) = struct.unpack_from(order + word, start, struct.calcsize(word))
    counter, entry = struct.Struct(order + count_type), struct.Struct(f"{order}HH{word}{word}")
    (count,) = counter.unpack(read(directory, counter.size))
    entries = read(directory + counter.size, min(count, _MOST) * entry.size)
    for tag, _, shorts, offset in entry.iter_unpack(entries):
        if tag == _KEY_DIRECTORY:
            keys = struct.iter_unpack(f"{order}4H", read(offset, min(shorts // 4, _MOST) * 8))
            return next((value for key, _, _, value in keys if key == _VERTICAL_SYSTEM), None)
    return None
