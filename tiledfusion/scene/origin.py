"""Which product an image was read from, and when it was taken."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import PurePosixPath

import xarray as xr

from tiledfusion.redaction import redacted
from tiledfusion.scene.labelling.acquisition import facts_of
from tiledfusion.scene.raster import FILE_PROVENANCE, PRODUCT_ID, PROVENANCE, provenance_in

PRODUCTS = "products"  # their ids, in an output's provenance


def product_id(image: xr.DataArray) -> str:
    """The product's, or else the file's name. No folder, host or query is told."""
    encoding = image.encoding
    return encoding.get(PRODUCT_ID) or PurePosixPath(redacted(str(encoding.get("source", "")))).stem


def products_behind(images: Iterable[xr.DataArray], or_files: bool = False) -> list[str]:
    """The ids of their products, which an output of ours records. Other files have only a name."""
    ids: list[str] = []
    for image in images:
        tag = image.encoding.get(FILE_PROVENANCE) or image.attrs.get(PROVENANCE)
        recorded = provenance_in(tag).get(PRODUCTS)
        if own := image.encoding.get(PRODUCT_ID):
            ids.append(own)
        elif recorded and isinstance(recorded, list):
            ids += map(str, recorded)
        elif or_files:
            ids.append(product_id(image))
    return list(dict.fromkeys(filter(None, ids)))


def time_taken(image: xr.DataArray) -> datetime | None:
    """By its metadata, or else by a DIMAP product's id, which holds the time in UTC.

    The id's time stays out of the facts, since stored runs are known by those.
    """
    facts, stamp = facts_of(image), re.search(r"_(\d{14})\d_", product_id(image))
    if facts.time is None and stamp and facts.family == "DIMAP":
        with suppress(ValueError):  # then the digits are no time
            return datetime.strptime(stamp[1], "%Y%m%d%H%M%S").replace(tzinfo=UTC)
    return facts.time
