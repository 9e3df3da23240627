"""The vendors whose deliveries can be opened."""

from tiledfusion.readers.vendors import dimap, landsat, maxar
from tiledfusion.readers.vendors.stac import listing as stac

# A file that several claim belongs to the last of them.
VENDORS = [dimap.VENDOR, maxar.VENDOR, stac.VENDOR, landsat.VENDOR]


def is_metadata(name: str) -> bool:
    return any(name.lower().endswith(vendor.suffixes) for vendor in VENDORS)


def product_names() -> str:
    return _one_of([name for vendor in VENDORS for name in vendor.products])


def metadata_names() -> str:
    return _one_of([vendor.metadata_name for vendor in VENDORS])


def _one_of(names: list[str]) -> str:
    return f"{', '.join(names[:-1])} or {names[-1]}"
