"""Which files an image is read from, and which version of each."""

import os
from collections.abc import Iterable
from pathlib import Path

from rasterio.env import getenv, hasenv

from tiledfusion.errors import notify
from tiledfusion.files import digest
from tiledfusion.readers.gdal_io import libgdal, vsi_plugin
from tiledfusion.readers.gdal_io.names import (
    ZARR_MARKS,
    address_in,
    is_zarr,
    link_in,
    local_file_in,
)
from tiledfusion.storage.overlapping import in_order
from tiledfusion.storage.reading import facts_of
from tiledfusion.storage.retries import Denied, NotFound
from tiledfusion.storage.services import REQUESTS_AT_ONCE


def file_stamp(name: str | Path) -> tuple:
    """The size and time of a local file; empty for anything else."""
    if not os.path.isfile(name):  # noqa: PTH113 (pathlib raises on a long address)
        return ()
    status = Path(name).stat()
    return status.st_size, status.st_mtime_ns


def _local_version(name: str) -> tuple:
    path = local_file_in(name)
    if path is None:
        return ()
    if Path(path).name in ZARR_MARKS:
        path = str(Path(path).parent)
    if is_zarr(path):  # a folder's own time does not follow the chunks in it
        return (digest([file_stamp(file) for file in sorted(Path(path).rglob("*"))]),)
    return file_stamp(path)


def _remote_version(address: str, settings: dict) -> tuple:
    link = link_in(address)
    if link is None:
        return libgdal.version_of(address, settings)
    try:
        return tuple(facts_of(link))
    except (NotFound, Denied):  # a VRT's source, which matters only if its pixels are read
        return ()


def _remote_versions(addresses: list[str]) -> dict[str, tuple]:
    at_once = REQUESTS_AT_ONCE if len(addresses) >= REQUESTS_AT_ONCE else 1
    settings = getenv() if hasenv() and at_once > 1 else {}  # they are the calling thread's alone
    versions = in_order(lambda address: _remote_version(address, settings), addresses, at_once)
    return dict(zip(addresses, versions, strict=True))


def address_to_ask(name: str, is_relayed: bool) -> str | None:
    """A URL for `storage/`, or a /vsi name for GDAL."""
    link = link_in(name)
    return link.url if link and (is_relayed or vsi_plugin.is_reachable(name)) else address_in(name)


def versions_of(names: Iterable[str], is_relayed: bool = False) -> tuple[tuple, ...]:
    """For each name, facts that change when its file does. They hold nothing of the name."""
    addresses = {name: address_to_ask(name, is_relayed) for name in names}
    of_address = _remote_versions(list({address for address in addresses.values() if address}))
    for address, version in of_address.items():
        if version and version[1] is None:
            notify(
                f"The server gives no ETag or time for {address}, so --resume would notice only "
                "a change of its size or of its first bytes."
            )
    return tuple(
        of_address[address] if address else _local_version(name)
        for name, address in addresses.items()
    )
