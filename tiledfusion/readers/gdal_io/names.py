"""Finds the file or the address inside a name that GDAL opens, such as /vsizip/a.zip/pan.tif."""

# ruff: noqa: PTH109, PTH110, PTH112, PTH113, PTH117, PTH118
# pathlib would merge the slashes of a name, and raises on one as long as a signed link.

import os
import re

from rasterio._path import _parse_path

from tiledfusion.redaction import redacted

ZARR_MARKS = (".zgroup", ".zarray", ".zmetadata", "zarr.json")

_NETWORK = re.compile(r"/?vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)(_streaming)?[/?]")
_URL = re.compile(r"(https?|ftp)://", re.I)
_ARCHIVE_END = re.compile(r"\.(zip|kmz|tar|tgz|tar\.gz|7z|rar)(?=/)", re.I)
_BEFORE_A_PATH = re.compile(r'/vsi(?:zip|tar|gzip|7z|rar)/|://|[{":,]')
_AFTER_A_PATH = re.compile(r'[/\\}":?!]|$')


def as_gdal_name(name: str) -> str:
    """With rasterio's schemes, such as s3:// and zip://, in GDAL's spelling."""
    return _parse_path(name).as_vsi()


def address_in(name: str) -> str | None:
    """GDAL's name of the remote file that holds the image, if there is one."""
    name = as_gdal_name(name)
    if found := _NETWORK.search(name):
        address = "/" + name[found.start() :].lstrip("/")
    elif found := _URL.search(name):
        address = "/vsicurl/" + name[found.start() :]
    else:
        return None
    wrapper = name[: found.start()]
    if wrapper and os.path.isdir(wrapper):  # a local folder that happens to be named so
        return None
    if wrapper.endswith(("{", '"')):
        return re.split(r'[}"]', address)[0]
    if wrapper.startswith("vrt://"):
        address = address.partition("?")[0]
    if "/vsi" in wrapper and (end := _ARCHIVE_END.search(address)):
        return address[: end.end()]
    return address


def is_zarr(path: str) -> bool:
    return any(os.path.isfile(os.path.join(path, mark)) for mark in ZARR_MARKS)


def _local_span(name: str) -> slice | None:
    if os.path.exists(name):
        return slice(0, len(name))
    if address_in(name):
        return None
    for before in _BEFORE_A_PATH.finditer(name):
        for after in _AFTER_A_PATH.finditer(name, before.end() + 1):
            span = slice(before.end(), after.start())
            if os.path.isfile(name[span]) or is_zarr(name[span]):
                return span
    return None


def local_file_in(name: str) -> str | None:
    """The file or Zarr store that holds the image, if it is on this machine."""
    span = _local_span(name)
    return name[span] if span else None


def made_absolute(name: str) -> str:
    """A name that means the same file to a worker in another folder."""
    span = _local_span(name)
    if span is None or os.path.isabs(name[span]):
        return name
    return name[: span.start] + os.path.join(os.getcwd(), name[span]) + name[span.stop :]


def lasting_name(name: str) -> str:
    """What stays the same when a link is signed again. The query of vrt:// chooses pixels."""
    options = name.partition("?")[2] if name.startswith("vrt://") else ""
    return redacted(name) + options
