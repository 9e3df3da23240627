"""Asks GDAL about a remote file, so that its credentials and settings apply as they do to pixels.

rasterio has no functions for this, so they are called in the library that it has loaded.
"""

import ctypes
import hashlib
import os
import re
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import rasterio
import rasterio._base
from rasterio._err import CPLE_BaseError
from rasterio.env import get_gdal_config
from rasterio.errors import RasterioError

from tiledfusion.storage.stores import s3_endpoint

GDAL_ERRORS = (RasterioError, CPLE_BaseError)  # rasterio lets some of GDAL's through unwrapped

_FIRST_BYTES = 16384  # what GDAL fetches anyway to open a file
_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "CSLDestroy": (None, [c_void_p]),
    "CSLDuplicate": (c_void_p, [c_void_p]),
    "GDALVersionInfo": (c_char_p, [c_char_p]),
    "VSIAllocFilesystemPluginCallbacksStruct": (POINTER(c_void_p), []),
    "VSICurlPartialClearCache": (None, [c_char_p]),
    "VSIFCloseL": (c_int, [c_void_p]),
    "VSIFOpenL": (c_void_p, [c_char_p, c_char_p]),
    "VSIFReadL": (c_size_t, [c_void_p, c_size_t, c_size_t, c_void_p]),
    "VSIFSeekL": (c_int, [c_void_p, c_uint64, c_int]),
    "VSIFTellL": (c_uint64, [c_void_p]),
    "VSIGetFileMetadata": (POINTER(c_char_p), [c_char_p, c_char_p, c_void_p]),
    "VSIInstallPluginHandler": (c_int, [c_char_p, c_void_p]),
    "VSIStatL": (c_int, [c_char_p, c_void_p]),
}
# By what GDAL's message holds. The first that matches counts.
_ADVICE = {
    r"InvalidCredentials|(SECRET_ACCESS_KEY|ACCESS_KEY_ID|AZURE_STORAGE_\w+).*(defined|set)"
    r"|No valid \w+ credentials|Missing AZURE": (
        "No access key is set. Give the store's credentials, or for a public bucket set "
        "AWS_NO_SIGN_REQUEST=YES (GS_ or AZURE_ for those stores)."
    ),
    r"(code|HTTP|error)\D{0,8}40[13]\b|Access ?Denied|signature|Access Key Id|expired": (
        "The server refuses access. Check the credentials, or sign the link again if it expired."
    ),
    r"(code|HTTP|error)\D{0,8}(404|410)\b|does not exist|No such file|NoSuch(Key|Bucket)": (
        "The server has no file of that name."
    ),
    r"(code|HTTP|error)\D{0,8}(429|5\d\d)\b": "The server is failing or busy. Try again later.",
    r"CURL error|resolve host|connect|timed out": "The server cannot be reached.",
    r"Range downloading": "The server cannot send parts of a file. Download it first.",
}


@cache
def gdal() -> ctypes.CDLL:
    # An extension module gives access to the libraries that it links, except on Windows.
    bundled = Path(rasterio.__file__).parent.with_name("rasterio.libs").glob("gdal*.dll")
    library = ctypes.CDLL(
        str(next(bundled, "gdal" if os.name == "nt" else rasterio._base.__file__))
    )
    for name, (result, arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def network_settings() -> dict[str, str]:
    """For what GDAL fetches itself, such as a VRT's /vsis3/ sources. The user's own settings stay.

    Before 3.11, GDAL does not know AWS_ENDPOINT_URL, and would send the request to Amazon.
    """
    settings = {"GDAL_HTTP_MAX_RETRY": "4", "GDAL_HTTP_RETRY_DELAY": "0.1"}
    if (endpoint := s3_endpoint()) and get_gdal_config("AWS_S3_ENDPOINT") is None:
        scheme, _, host = endpoint.rstrip("/").partition("://")
        settings |= {"AWS_S3_ENDPOINT": host, "AWS_VIRTUAL_HOSTING": "FALSE"}
        settings["AWS_HTTPS"] = "NO" if scheme == "http" else "YES"
    return {key: value for key, value in settings.items() if get_gdal_config(key) is None}


def forget(address: str) -> None:
    """Drop what GDAL has cached of a file. It would never ask whether that is still current."""
    gdal().VSICurlPartialClearCache(address.encode())


def headers_of(address: str) -> dict[str, str]:
    lines = gdal().VSIGetFileMetadata(address.encode(), b"HEADERS", None)
    headers: dict[str, str] = {}
    index = 0
    while lines and lines[index]:
        key, _, value = lines[index].decode("latin-1").partition("=")
        headers[key.lower()] = value.strip()
        index += 1
    gdal().CSLDestroy(lines)
    return headers


def version_of(address: str, settings: dict[str, Any]) -> tuple:
    """The size, the ETag or else the time, and a hash of the first bytes. Empty if unreadable.

    The hash tells apart files whose addresses differ only in their queries.
    """
    library = gdal()
    settings = network_settings() | settings
    with rasterio.Env(**{**settings, "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}):
        forget(address)
        file = library.VSIFOpenL(address.encode(), b"rb")
        if not file:
            return ()
        try:
            start = ctypes.create_string_buffer(_FIRST_BYTES)
            count = library.VSIFReadL(start, 1, _FIRST_BYTES, file)
            library.VSIFSeekL(file, 0, os.SEEK_END)
            size = library.VSIFTellL(file)
        finally:
            library.VSIFCloseL(file)
        headers = headers_of(address)
    change_mark = headers.get("etag") or headers.get("last-modified")
    return size, change_mark, hashlib.sha256(start.raw[:count]).hexdigest()


def is_refusal(cause: str) -> bool:
    """Whether GDAL's message tells of a 403 or a 404, which another try would meet again."""
    return bool(re.search(r"(code|HTTP|error)\D{0,8}40[134]\b|Access ?Denied|NoSuchKey", cause))


def advice_for(cause: str) -> str | None:
    """What GDAL's failure to read a remote file means, if the fault is not the file's."""
    return next((text for sign, text in _ADVICE.items() if re.search(sign, cause, re.I)), None)
