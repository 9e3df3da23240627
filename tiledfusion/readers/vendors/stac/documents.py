"""Reads items from JSON: one, a list or collection of them, one a line, or a static catalogue."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from tiledfusion.errors import InputError
from tiledfusion.readers.vendors.delivery import Member
from tiledfusion.readers.vendors.metadata import decode
from tiledfusion.readers.vendors.remote_delivery import RemoteDelivery, member_at
from tiledfusion.readers.vendors.stac.hrefs import Whereabouts, path_of
from tiledfusion.redaction import redacted
from tiledfusion.storage.address import Address, is_address

SUFFIXES = (".json", ".geojson", ".ndjson", ".jsonl", ".geojsonl")

_API_PATH = re.compile(r"(^|/)(collections/[^/]+/items(/[^/]+)?|search)$")
_BETWEEN_DOCUMENTS = re.compile(r"[\s\x1e]*")  # the second starts each text of a GeoJSON sequence
_SIGN_OF_STAC = re.compile(r'"stac_version"|(?s:\A(?=.*"Feature")(?=.*"assets"))')
_MOST_LINKED = 20_000  # files of a catalogue, which a server could make up without end

Json = Mapping[str, Any]


def is_stac_name(name: str) -> bool:
    """Whether a path or an address is that of JSON, or of a STAC API's item or search."""
    if is_address(name):
        address = Address.parse(name)
        if address.is_web and _API_PATH.search(address.key):
            return not address.key.lower().endswith((".tif", ".tiff", ".jp2", ".zip"))
        name = address.key
    return name.lower().endswith(SUFFIXES) and not name.lower().endswith(("mtl.json", "zarr.json"))


def mapping_in(holder: Json, key: str) -> Json:
    value = holder.get(key)
    return value if isinstance(value, Mapping) else {}


def _links(document: Json, *relations: str) -> list[str]:
    links = document.get("links")
    return [
        link["href"]
        for link in (links if isinstance(links, list) else ())
        if isinstance(link, Mapping)
        and link.get("rel") in relations
        and isinstance(link.get("href"), str)
    ]


@dataclass(frozen=True, eq=False)
class Item:
    content: Json
    file: Member | None  # None if it was given in Python
    is_alone: bool  # in its file
    problem: str = ""  # why it could not be read
    has_later_pages: bool = False  # of the search that found it

    @property
    def id(self) -> str:
        stated = str(self.content.get("id") or "").strip()
        name = stated or (PurePosixPath(self.file.name).stem if self.file else "item")
        return "".join(letter if letter.isprintable() else "_" for letter in name)

    @property
    def label(self) -> str:
        if self.file is None:
            return f"STAC item {self.id}"
        return str(self.file) if self.is_alone else f"{self.file} (item {self.id})"

    @property
    def properties(self) -> Json:
        return mapping_in(self.content, "properties")

    @property
    def is_our_output(self) -> bool:
        return "tiledfusion" in mapping_in(self.properties, "processing:software")

    @property
    def is_archived(self) -> bool:
        return self.file is not None and not self.file.delivery.is_folder

    @property
    def origin(self) -> Whereabouts:
        """A file that was copied keeps its old self link, so its own place comes first.

        Items that were gathered into one file have left their places, which the links still give.
        """
        stated = [path_of(href.strip()) for href in _links(self.content, "self")[:1]]
        own = [href for href in stated if is_address(href) or Path(href).is_absolute()]
        if self.file is None:
            bases = own or [str(Path(href).absolute()) for href in stated or ["item.json"]]
            return Whereabouts(self.label, tuple(bases), is_address(bases[0]))
        place = self.file.delivery.gdal_path(self.file.name)
        is_remote = isinstance(self.file.delivery, RemoteDelivery)
        if self.is_alone:
            return Whereabouts(self.label, (place, *own), is_remote)
        if stated and not own and not is_remote:
            own = [str(Path(place).parent / stated[0])]
        return Whereabouts(self.label, (*own, place), is_remote)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON's readers let the last of two equal keys win in silence."""
    merged = dict(pairs)
    if len(merged) < len(pairs) and any(merged[key] != value for key, value in pairs):
        key, _ = Counter(key for key, _ in pairs).most_common(1)[0]
        raise ValueError(f"an object has the key {key!r} twice")
    return merged


def _parsed(text: str, file: Member) -> list[Any]:
    """One document, or several in a row."""
    decoder, documents, end = json.JSONDecoder(object_pairs_hook=_without_repeats), [], 0
    try:
        while (start := _BETWEEN_DOCUMENTS.match(text, end).end()) < len(text):  # type: ignore[union-attr]
            document, end = decoder.raw_decode(text, start)
            documents.append(document)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON: {error}.") from None
    return documents


def _is_catalogue(document: Any) -> bool:
    return isinstance(document, Mapping) and document.get("type") in ("Catalog", "Collection")


def _is_item(entry: Any) -> bool:
    if not isinstance(entry, Mapping) or _is_catalogue(entry):
        return False
    return "stac_version" in entry or (entry.get("type") == "Feature" and "assets" in entry)


def items_among(documents: list[Any], file: Member | None) -> list[Item]:
    """An entry that is no item, in a list of items, is kept with its problem."""
    entries = []
    for document in documents:
        listed = document.get("features", [document]) if isinstance(document, Mapping) else document
        entries += listed if isinstance(listed, list) else [listed]
    if not any(map(_is_item, entries)):
        return []
    goes_on = isinstance(documents[-1], Mapping) and bool(_links(documents[-1], "next"))
    is_alone = len(documents) == 1 and entries[0] is documents[0]
    return [
        Item(entry, file, is_alone, has_later_pages=goes_on and not is_alone)
        if _is_item(entry)
        else Item({"id": f"entry-{n}"}, file, False, f"Entry {n} of {file} is no STAC item.")
        for n, entry in enumerate(entries, 1)
    ]


def _linked(catalogue: Json, file: Member, seen: set[str]) -> Iterator[Item]:
    if not file.delivery.is_folder:
        return
    origin = Item(catalogue, file, is_alone=True).origin
    for href in _links(catalogue, "item", "child"):
        if len(seen) > _MOST_LINKED:
            raise InputError(
                f"{file} is in a catalogue of over {_MOST_LINKED:,} files. Give a part."
            )
        linked = file
        try:
            places = origin.places(href)
            place = next((p for p in places if is_address(p) or Path(p).exists()), places[0])
            place = place if is_address(place) else str(Path(place).resolve())
            if redacted(place) in seen:
                continue
            seen.add(redacted(place))
            linked = member_at(place)
            documents = _parsed(decode(linked.read_document()), linked)
        except InputError as error:
            yield Item({"id": PurePosixPath(redacted(href)).stem}, linked, False, str(error))
            continue
        yield from _items_from(documents, linked, seen)


def _items_from(documents: list[Any], file: Member, seen: set[str]) -> list[Item]:
    if len(documents) == 1 and _is_catalogue(documents[0]):
        return list(_linked(documents[0], file, seen))
    return items_among(documents, file)


def read_items(file: Member) -> list[Item]:
    """Those of a file that was named, with those that a catalogue links to."""
    try:
        items = _items_from(_parsed(decode(file.read_document()), file), file, set())
    except RecursionError:
        raise InputError(f"{file} leads to catalogues nested without end.") from None
    if not items:
        raise InputError(
            f'{file} holds no STAC item, which has "type": "Feature" and "assets". Any other file '
            "needs its option, such as --aoi or --calibration."
        )
    return items


def items_if_any(file: Member) -> list[Item]:
    """Those of a file that was found in a folder, and may be any JSON."""
    try:
        text = decode(file.read_document())
        return items_among(_parsed(text, file), file) if _SIGN_OF_STAC.search(text) else []
    except InputError as error:
        return [Item({}, file, True, str(error))]
