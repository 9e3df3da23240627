"""Opens an item's assets as one image, with the names, gains and facts that the item gives."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from urllib.parse import unquote

import numpy as np

from tiledfusion.errors import InputError, notify
from tiledfusion.readers.gdal_io.names import is_named_vrt
from tiledfusion.readers.rasters.source import Source, open_file, open_tile, stack
from tiledfusion.readers.vendors import landsat
from tiledfusion.readers.vendors.delivery import Member
from tiledfusion.readers.vendors.metadata import Record, read_record, time_or_none, understanding
from tiledfusion.readers.vendors.remote_delivery import member_at
from tiledfusion.readers.vendors.stac import values
from tiledfusion.readers.vendors.stac.assets import Asset, assets_of, keys_of
from tiledfusion.readers.vendors.stac.documents import Item, Json
from tiledfusion.redaction import redacted
from tiledfusion.scene.labelling.acquisition import BandTerms, Facts, with_facts
from tiledfusion.scene.labelling.bands import BandInfo
from tiledfusion.storage.address import is_address

FAMILY = "STAC"

_ANGLES = {
    "sun_elevation": "view:sun_elevation",
    "sun_azimuth": "view:sun_azimuth",
    "off_nadir": "view:off_nadir",
    "incidence": "view:incidence_angle",
    "view_azimuth": "view:azimuth",
}
_CLOUD_KEYS = ("eo:cloud_cover", "tile:clouds_percent")  # the second is Maxar's
_LANDSAT_NAMES = {"nir08": "nir", "swir16": "swir1", "swir22": "swir2"}


def landsat_number(item: Item) -> int | None:
    platform = str(item.properties.get("platform", ""))
    found = re.fullmatch(r"landsat\W?_?0?(\d)", platform.strip(), re.I) or re.match(
        r"L[CEOTM]0?(\d)(_L[12]|\d{13})", item.id
    )
    return int(found[1]) if found else None


def level_of(item: Item) -> str:
    stated = item.properties.get("landsat:correction") or item.properties.get("processing:level")
    in_id = re.search(r"_(L[12][A-Z]{2})_", item.id) if landsat_number(item) else None
    return str(stated or (in_id[1] if in_id else "")).upper()


def places_of(asset: Asset) -> list[str]:
    """Where its file may be. A copy on this machine comes before any other."""
    if not asset.hrefs:
        raise InputError(f"The {asset} has no href.")
    origin, (own, *alternates) = asset.item.origin, asset.hrefs
    places = origin.places(own)
    for href in alternates:
        if is_address(href) or not origin.is_remote:
            places += origin.places(href)
    # A gathered item's relative href is meant from its self link, wherever that is.
    first = places[:1] if not (asset.item.is_alone or is_address(own)) else []
    on_disk = [place for place in places if not is_address(place) and os.path.exists(place)]  # noqa: PTH110
    addresses = list(filter(is_address, places))
    if on_disk and (not first or not is_address(first[0])):
        return on_disk[:1]
    return list(dict.fromkeys(addresses + on_disk)) or places[:1]


def _in_archive(asset: Asset, file: Member) -> Member:
    """An archive is an order: nothing in it leads out of it."""
    href = next(iter(asset.hrefs), "")
    return file.beside(unquote(href)) or file.require(href)


def _file_of(asset: Asset) -> Source:
    item, failures = asset.item, []
    if item.file and item.is_archived:
        return _in_archive(asset, item.file).open_image()
    for place in places_of(asset):
        if is_address(place) and is_named_vrt(place):
            failures.append(f"{redacted(place)} is a remote VRT, which could lead to local files.")
            continue
        try:
            # A remote file is opened as a product's tile is, since it may be a VRT by any name.
            return (
                open_tile(place, redacted(place), None) if is_address(place) else open_file(place)
            )
        except InputError as error:
            failures.append(str(error))
    raise InputError(f"The {asset} cannot be opened. {' '.join(failures)}")


def _described_bands(asset: Asset, source: Source) -> list[Json]:
    count, bands = len(source.bands), list(asset.bands)
    if (alpha := source.pieces[0].alpha) and len(bands) == count + 1:
        del bands[alpha - 1]  # it is read as the mask
    if not bands:
        of_item = asset.item.properties.get("bands")
        if count > 1 and isinstance(of_item, list) and len(of_item) == count:
            return list(asset.with_bands(of_item).bands)
        bands = [asset.defaults] * (1 if any(asset.common_names) else count)
    if len(bands) != count:
        raise InputError(
            f"The {asset} lists {len(bands)} band{'s' * (len(bands) > 1)}, and its file "
            f"{source.label} has {count}. List every band of the file, in its order."
        )
    return bands


def _with_nodata(source: Source, stated: Sequence[float | None]) -> Source:
    """One value for each band. None leaves the file's own."""
    if len(set(map(str, stated))) == 1:
        return source.with_nodata(stated[0])
    pieces = []
    for piece in source.pieces:
        for position, index in enumerate(piece.indexes, piece.first_band):
            nodata = piece.nodata if stated[position] is None else stated[position]
            pieces.append(replace(piece, indexes=(index,), first_band=position, nodata=nodata))
    return replace(source, pieces=tuple(pieces))


def _names(described: Sequence[tuple[Asset, Json]], in_files: Sequence[BandInfo]) -> list[str]:
    """For each band the first that no other has: of its common name, name, key and number."""
    choices = [
        [
            asset.common_name(band),
            str(band.get("name", "")).strip(),
            in_file.name or "",
            asset.key if len(asset.bands) < 2 else "",
        ]
        for (asset, band), in_file in zip(described, in_files, strict=True)
    ]
    names: list[str] = []
    for number, own in enumerate(choices, 1):
        others = {name.lower() for each in choices if each is not own for name in each}
        usable = (
            name for name in own if name and not name.isdigit() and name.lower() not in others
        )
        names.append(next(usable, str(number)))
    return names


def _time_in(fields: Json) -> datetime | None:
    text = str(fields.get("datetime") or fields.get("start_datetime") or "").strip()
    time = time_or_none(text)
    if text and time is None:
        raise ValueError(f"datetime is {text!r}, not a time such as 2024-03-01T10:45:12Z")
    return time


def _facts(asset: Asset) -> Facts:
    item = asset.item
    fields = {**item.properties, **asset.fields}
    angles: dict = {name: values.number_in(fields, key) for name, key in _ANGLES.items()}
    return Facts(
        family=FAMILY,
        satellite=str(fields.get("platform") or ""),
        level=level_of(item),
        time=_time_in(fields),
        **angles,
    )


def _mtl_of(item: Item, is_pan: bool) -> Record | None:
    """USGS's own items have no gains, and link to the file that has."""
    listed = [
        asset
        for asset in assets_of(item)
        if any(redacted(href).lower().endswith(landsat.VENDOR.suffixes) for href in asset.hrefs[:1])
    ]
    failure = None
    for asset in sorted(listed, key=lambda asset: asset.key):
        try:
            if item.file and item.is_archived:
                return read_record(_in_archive(asset, item.file))
            return read_record(member_at(_readable_place(asset)))
        except InputError as error:
            failure = failure or error
    if failure and not is_pan:  # whose gains reach no fusion's output
        notify(f"{failure} So --units has only the gains that the item itself gives.")
    return None


def _readable_place(asset: Asset) -> str:
    *likelier, last = places_of(asset)
    for place in likelier:
        try:
            member_at(place).read(1)
        except InputError:  # the last one's failure is reported
            continue
        return place
    return last


def _is_landsat_level_1(item: Item) -> bool:
    return landsat_number(item) is not None and not level_of(item).startswith("L2")


def _opened(asset: Asset) -> tuple[Source, list[Json]]:
    """With the nodata, scales and units that the item states; and what it says of each band."""
    source = _file_of(asset)
    bands = _described_bands(asset, source)
    if landsat_number(asset.item) and source.pieces[0].nodata is None:
        source = source.with_nodata(0)  # older files do not declare it
    with understanding(asset):
        source = _with_nodata(source, [values.nodata_in(band) for band in bands])
        stated = tuple(map(values.as_stated, bands, source.bands))
    if _is_landsat_level_1(asset.item) and source.dtype.kind == "u":
        top = float(np.iinfo(source.dtype).max)  # where USGS clips
        stated = tuple(replace(band, saturation=top) for band in stated)
    return replace(source, bands=stated), bands


def _stacked(sources: Sequence[Source], assets: Sequence[Asset]) -> Source:
    try:
        return stack(sources)
    except InputError as error:
        raise InputError(
            f"The assets {keys_of(assets)} of {assets[0].item.label} are not one MS: remove those "
            f"that do not belong from the item. {error}"
        ) from None


def _with_landsat_terms(
    terms: dict[str, BandTerms], item: Item, is_pan: bool
) -> dict[str, BandTerms]:
    is_complete = all(own.radiance and own.solar_irradiance for own in terms.values())
    mtl = None if is_complete else _mtl_of(item, is_pan)
    satellite, completed = landsat_number(item) or 0, {}
    for name, own in terms.items():
        in_mtl = landsat.level_1_terms(mtl, satellite, _LANDSAT_NAMES.get(name, name))
        completed[name] = values.of_landsat_level_1(own, satellite, in_mtl)
    return completed


def _with_facts_of(item: Item, image: Source, asset: Asset, terms: dict[str, BandTerms]) -> Source:
    with understanding(item.label):
        facts = replace(_facts(asset), bands=terms)
        clouds = [values.number_in(item.properties, key) for key in _CLOUD_KEYS]
    # A file of many items may grow, and a server's answer vary. Their labels tell of a change.
    is_own_file = item.is_alone and os.path.isfile(str(item.file))  # noqa: PTH113
    return replace(
        image,
        bands=with_facts(image.bands, facts),
        files=(*image.files, *[str(item.file)] * is_own_file),
        cloud_percent=next((percent for percent in clouds if percent is not None), None),
        product_id=item.id,
    )


def open_assets(assets: Sequence[Asset], is_pan: bool) -> Source:
    item = assets[0].item
    if item.is_our_output:  # whose file says more than its item can
        return _file_of(assets[0])
    sources, described, own_terms = [], [], []
    for asset in assets:
        source, bands = _opened(asset)
        sources.append(source)
        described += [(asset, band) for band in bands]
        is_reflectance = "reflectance" in asset.roles
        for band, info in zip(bands, source.bands, strict=True):
            with understanding(asset):
                irradiance = values.number_in(band, "solar_illumination")
            own_terms.append(values.terms_of(info, source.dtype, irradiance, is_reflectance))
    image = _stacked(sources, assets)
    names = ["pan"] if is_pan and len(described) == 1 else _names(described, image.bands)
    terms = dict(zip(names, own_terms, strict=True))
    if _is_landsat_level_1(item):
        terms = _with_landsat_terms(terms, item, is_pan)
    # A file's colours may be only GDAL's default, so the item's common names overrule them.
    is_named = any(asset.common_name(band) for asset, band in described)
    labelled = tuple(
        replace(
            values.labelled(info, terms[name]),
            name=None if name.isdigit() else name,
            colour="" if is_named else info.colour,
        )
        for name, info in zip(names, image.bands, strict=True)
    )
    return _with_facts_of(item, replace(image, bands=labelled), assets[0], terms)
