"""The GeoTIFF that grows in the workspace, and the tags that GDAL makes for it."""

import glob
from pathlib import Path

from tiledfusion.errors import RunError
from tiledfusion.files import first_cause
from tiledfusion.readers.gdal_io.libgdal import GDAL_ERRORS
from tiledfusion.writers.formats import tiff
from tiledfusion.writers.formats.encoding import Encoding
from tiledfusion.writers.workspace.image import Description

_PROBE_BYTES = 1 << 16


def tags_for(path: Path, image: Description, encoding: Encoding) -> tiff.Directory:
    """The tags of the GeoTIFF `path`, which is left as it is. Its sidecar files are made anew."""
    empty = path.with_name("empty.tif")
    for old in (*path.parent.glob(f"{empty.name}*"), *path.parent.glob(f"{path.name}.*")):
        old.unlink()
    try:
        encoding.write_empty(image, empty)
        tags = tiff.read_directory(empty)
    except (*GDAL_ERRORS, tiff.DamagedTiff) as error:
        raise RunError(f"GDAL cannot write {path}: {first_cause(error)}") from error
    finally:
        # GDAL hides a full disk behind another message, or none. A plain write names it.
        with empty.open("ab") as file:
            file.write(bytes(_PROBE_BYTES))
        empty.unlink()
    for sidecar in path.parent.glob(f"{empty.name}.*"):
        sidecar.replace(path.with_name(sidecar.name.replace(empty.name, path.name)))
    return tags


def sidecars_beside(path: Path) -> dict[str, bytes]:
    """The files that GDAL wrote with an image, by what follows its name in theirs."""
    found = path.parent.glob(f"{glob.escape(path.name)}.*")
    return {sidecar.name.removeprefix(path.name): sidecar.read_bytes() for sidecar in found}
