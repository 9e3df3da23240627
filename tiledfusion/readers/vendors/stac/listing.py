"""Lists the images of STAC items, as a vendor's module does those of a delivery."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tiledfusion.errors import InputError, notify
from tiledfusion.files import digest
from tiledfusion.readers.vendors.delivery import Member
from tiledfusion.readers.vendors.orders import CONVERT_ADVICE, ImageKind, Listing
from tiledfusion.readers.vendors.stac import documents
from tiledfusion.readers.vendors.stac.assets import Asset, Images, assets_of, keys_of
from tiledfusion.readers.vendors.stac.documents import Item
from tiledfusion.readers.vendors.stac.images import (
    FAMILY,
    landsat_number,
    level_of,
    open_assets,
    places_of,
)
from tiledfusion.readers.vendors.vendor import Vendor
from tiledfusion.redaction import redacted


@dataclass(frozen=True)
class ItemListing(Listing):
    """Its title is the item's id."""

    file: str = ""  # the name by which the item's file opens, unless that is in an archive
    place: str = ""  # of its first asset


def _why_no_pan(item: Item, assets: Sequence[Asset]) -> str:
    satellite = landsat_number(item)
    if satellite and satellite < 7:
        return f"{item.label} is of Landsat {satellite}, which has no pan band."
    if satellite and level_of(item).startswith("L2"):
        return f"{item.label} is of Level 2, which has no pan. Get the Level 1 item."
    return (
        f"{item.label} has no pan among its assets ({keys_of(assets)}). If one of them is the "
        f'pan, give its band the common name "pan". {CONVERT_ADVICE}'
    )


def _images_of(item: Item, template: ItemListing) -> list[ItemListing]:
    def listing(kind: ImageKind, parts: list[Asset], why_alone: str) -> ItemListing:
        # Finding the places also refuses a remote item's local files, before any is opened.
        places = [""] if item.is_archived else [places_of(part)[0] for part in parts]
        opener = partial(open_assets, parts, kind == ImageKind.PAN)
        return replace(template, kind=kind, opener=opener, why_alone=why_alone, place=places[0])

    if item.problem:
        raise InputError(item.problem)
    assets = assets_of(item)
    images, listings = Images.among(assets), []
    if images.pan:
        no_ms = f"{item.label} has no MS among its assets ({keys_of(assets)}). {CONVERT_ADVICE}"
        listings.append(listing(ImageKind.PAN, images.pan, no_ms))
    if images.ms:
        listings.append(listing(ImageKind.MS, images.ms, _why_no_pan(item, assets)))
    if len(images.sharpened) == 1 and not listings:
        sharpened = f"{item.label} has only an image that is already sharpened. {CONVERT_ADVICE}"
        listings.append(listing(ImageKind.SHARPENED, images.sharpened, sharpened))
    if not listings:
        raise InputError(f"{item.label} has no pan and no MS among its assets ({keys_of(assets)}).")
    return listings


def _listed(item: Item) -> list[ItemListing]:
    file = item.file if not item.is_archived else None
    template = ItemListing(
        str(item.file or item.label),
        ImageKind.PAN,
        item.id,
        family="",
        file=file.delivery.gdal_path(file.name) if file else "",
    )
    try:
        return _images_of(item, template)
    except InputError as error:
        return [replace(template, problem=str(error))]


def _mark(item: Item, listings: Sequence[ItemListing]) -> str:
    """The same for two copies of an item, however their hrefs are spelled or signed."""
    assets = {
        key: {**fields, "href": None, "alternate": None} if isinstance(fields, Mapping) else fields
        for key, fields in documents.mapping_in(item.content, "assets").items()
    }
    places = [(redacted(image.place), image.problem) for image in listings]
    return digest(json.dumps([item.properties, assets, places], sort_keys=True, default=str))


def _listings(items: Sequence[Item]) -> list[Listing]:
    """An item that is there twice is listed once. Others of one id, in one file, are told apart."""
    for file in {item.file or "The collection" for item in items if item.has_later_pages}:
        notify(f"{file} is one page of a search. Later pages are not read.")
    unique: dict[tuple[str, str], list[ItemListing]] = {}
    for item in sorted(items, key=lambda item: not item.is_alone):
        listings = _listed(item)
        unique.setdefault((item.id, _mark(item, listings)), listings)
    uses = Counter((images[0].path, name) for (name, _), images in unique.items())
    return [
        replace(
            image,
            title=name if uses[image.path, name] == 1 else f"{name}-{mark[:8]}",
            family=f"{FAMILY} {name} {mark}",  # only the images of one item are a pair
        )
        for (name, mark), images in sorted(unique.items())
        for image in images
    ]


def list_found(files: Sequence[Member]) -> list[Listing]:
    """The items among any files, but for those of our own outputs."""
    candidates = (file for file in files if documents.is_stac_name(file.name))
    items = [item for file in candidates for item in documents.items_if_any(file)]
    return _listings([item for item in items if not item.is_our_output])


def list_by_id(file: Member, wanted: str) -> list[Listing]:
    """One item's images, or none. Each scene of a batch is spared listing all the others."""
    items = [item for item in documents.read_items(file) if item.id == wanted]
    return list(_listed(items[0])) if len(items) == 1 else []


def as_json(given: Any) -> Mapping[str, Any] | None:
    """An item or a collection of items that was given in Python, as a dict or as pystac's."""
    if type(given).__module__.startswith("pystac") or hasattr(given, "get_self_href"):
        return given.to_dict(transform_hrefs=False)  # which would fetch its catalogue
    return given if isinstance(given, Mapping) else None


def list_given(content: Mapping[str, Any]) -> list[Listing]:
    if not (items := documents.items_among([content], None)):
        raise InputError('The mapping is no STAC item, which has "type": "Feature" and "assets".')
    return _listings(items)


VENDOR = Vendor(
    family=FAMILY,
    products=("STAC",),
    metadata_name="STAC item",
    suffixes=(),  # `is_stac_name` also knows the addresses of an API
    claims=lambda file: documents.is_stac_name(str(file)),
    list_file=lambda file: _listings(documents.read_items(file)),
    list_delivery=list_found,
    keys={
        "gain": 'a scale whose unit is "W m-2 sr-1 um-1" or, for reflectance with the sun\'s '
        'elevation allowed for, "reflectance"',
        "irradiance": "the band's solar_illumination",
        "sun": "view:sun_elevation",
        "time": "datetime",
    },
    yields_to_others=True,
)
