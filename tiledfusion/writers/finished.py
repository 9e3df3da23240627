"""What an existing output says of the run that wrote it."""

import json
from typing import Any

from defusedxml import ElementTree
from rasterio.io import MemoryFile

from tiledfusion.readers.rasters.pixels import open_quietly
from tiledfusion.scene.raster import PROVENANCE
from tiledfusion.writers.formats import tiff
from tiledfusion.writers.workspace.identity import RUN_TAG
from tiledfusion.writers.workspace.store import Location, store_of


def _is_tiff(output: Location) -> bool:
    store = store_of(output)
    if not store.size(output):
        return False
    with store.reading(output) as read:
        return read(0, 2) == b"II"  # how a little-endian one begins


def _sidecar_of(output: Location) -> Location:
    return output.with_name(f"{output.name}.aux.xml")


def _tags_in_bucket(output: Location) -> dict[str, Any]:
    """From a TIFF's header or another format's sidecar, so that the image is not downloaded."""
    try:
        if _is_tiff(output):
            header = tiff.header([tiff.read_directory(output)], big=True, cog=False)
            with MemoryFile(header) as file, open_quietly(file.name) as dataset:
                return dataset.tags()
        sidecar = ElementTree.fromstring(store_of(output).read(_sidecar_of(output)))
    except (tiff.DamagedTiff, ElementTree.ParseError):
        return {}
    return {item.get("key"): item.text for item in sidecar.iterfind("Metadata/MDI")}


def tags_of(output: Location) -> dict[str, Any]:
    """Empty for a file of a kind that we do not write."""
    store = store_of(output)
    if store.size(output) is None:
        return json.loads(store.read(output / ".zattrs") or "{}")
    if not store.is_local:
        return _tags_in_bucket(output)
    if not _is_tiff(output) and not store.exists(_sidecar_of(output)):
        return {}
    with store.opening(output) as dataset:
        return dataset.tags()


def is_cut_short(output: Location) -> bool:
    """Whether a GeoTIFF of ours ends before its last block does."""
    if not _is_tiff(output):
        return False
    try:
        tags = tiff.read_directory(output)
    except tiff.DamagedTiff:
        return True
    offsets, sizes = tags[tiff.OFFSETS].numbers, tags[tiff.BYTE_COUNTS].numbers
    return not sizes.all() or (offsets + sizes).max() > store_of(output).size(output)


def finished_provenance(output: Location) -> dict[str, Any]:
    """The record of how an existing output was fused; empty if it has none."""
    tags, store = tags_of(output), store_of(output)
    if RUN_TAG not in tags:
        return {}
    record = tags.get(PROVENANCE)
    for name in store.names_in(output):  # in a Zarr store the array has it
        record = record or json.loads(store.read(output / name / ".zattrs") or "{}").get(PROVENANCE)
    return json.loads(record) if isinstance(record, str) else record or {}
