"""Finds the file or the address inside a name that GDAL opens, such as /vsizip/a.zip/pan.tif."""

# ruff: noqa: PTH109, PTH110, PTH112, PTH113, PTH117, PTH118
# pathlib would merge the slashes of a name, and raises on one as long as a signed link.

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from rasterio._path import _parse_path

from tiledfusion.redaction import redacted
from tiledfusion.storage.address import Address, is_address
from tiledfusion.storage.reading import Link

ZARR_MARKS = (".zgroup", ".zarray", ".zmetadata", "zarr.json")

_NETWORK_SYSTEM = r"vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)(_streaming)?[/?]"
_NETWORK = re.compile(f"/?{_NETWORK_SYSTEM}")
_REMOTE = re.compile(f"(https?|s3|gs|az)://|/{_NETWORK_SYSTEM}")
_URL = re.compile(r"(https?|ftp)://", re.I)
_ARCHIVE_END = re.compile(r"\.(zip|kmz|tar|tgz|tar\.gz|7z|rar)(?=/)", re.I)
_BEFORE_A_PATH = re.compile(r'/vsi(?:zip|tar|gzip|7z|rar)/|://|[{":,]')
_AFTER_A_PATH = re.compile(r'[/\\}":?!]|$')
# What surrounds a path in /vsizip/{a.zip}/b, zip://a.zip!b, NETCDF:"a.nc":b, vrt://a.tif?bands=1
# and /vsisubfile/0_9,a.tif.
_WRAPPING = re.compile(r'/vsi[a-z0-9]+[/?]|[a-z+]+://|file=|[{}"!?&,:]')
# How `Delivery.gdal_path` names a member of an archive.
_IN_ZIP = re.compile(r"/vsizip/\{(?P<archive>.*?)\}/(?P<name>.*)", re.S)
_IN_TAR = re.compile(r"/vsisubfile/(\d+)_(\d+),(/vsigzip/)?(?P<archive>.*)", re.S)


def address_in(name: str) -> str | None:
    """GDAL's name of the remote file that holds the image, if there is one."""
    name = _parse_path(name).as_vsi()  # rasterio's s3:// and zip:// in GDAL's spelling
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


def in_archive(name: str) -> re.Match | None:
    return _IN_ZIP.fullmatch(name) or _IN_TAR.fullmatch(name)


def link_in(name: str) -> Link | None:
    address = found["archive"] if (found := in_archive(name)) else name
    return Link.parse(address) if is_address(address) else None


def is_archived(name: str) -> bool:
    return name.startswith(("/vsizip/", "/vsitar/", "/vsisubfile/"))


def is_virtual(name: str) -> bool:
    return name.startswith("/vsi") or "://" in name


def is_named_vrt(name: str) -> bool:
    return redacted(name).lower().endswith(".vrt")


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


def paths_on_disk(name: str) -> Iterator[Path]:
    """All that any text may point to or into. It errs towards more, as it guards the inputs."""
    if os.path.exists(name):
        yield Path(name)
    elif not _REMOTE.search(name):
        bare = re.sub(r"^(/vsi[a-z0-9]+/)+", "", name)  # a path may hold a comma or a colon
        parts = {bare, *_WRAPPING.split(name), *_WRAPPING.split(unquote(name))}
        for path in map(Path, filter(None, parts)):
            if os.path.isdir(path):
                yield path
            yield from filter(os.path.isfile, (path, *path.parents))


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


def leads_to(name: str, address: Address) -> bool:
    """Whether a name reads this object or one under it, by any of its spellings.

    They are s3://b/k, /vsis3/b/k, fsspec's b/k, https://host/b/k and https://b.host/k, alone or
    inside the name of an archive's member.
    """
    bucket, key = re.escape(address.bucket), re.escape(address.key)
    before = rf"^|\b{address.scheme}://|\bgcs://|/vsi[a-z0-9_]+/|https?://[^/]+/"
    pattern = rf"(({before}){bucket}|https?://{bucket}\.[^/]+)/{key}($|[/?&}}!\":])"
    return any(re.search(pattern, spelling) for spelling in (name, unquote(name)))
