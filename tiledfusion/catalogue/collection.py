"""The STAC collection of a batch's folder. It is made from the items there, so of all shards."""

import json
from datetime import datetime

from tiledfusion.catalogue.item import FORMAT_VERSION, STAC_VERSION, Record
from tiledfusion.errors import InputError
from tiledfusion.files import naming_failures
from tiledfusion.storage.overlapping import in_order
from tiledfusion.writers.stac_files import (
    ITEM_ENDING,
    ITEM_VERSION_KEY,
    described_in,
    href_of,
    item_path,
    our_record,
)
from tiledfusion.writers.workspace.store import Location, store_of

_FILE_NAME = "collection.json"
_WORLD = [-180, -90, 180, 90]


def put_record(path: Location, record: Record) -> None:
    with naming_failures(path):
        store_of(path).put(
            path, json.dumps(record, indent=2, allow_nan=False).encode(), synced=True
        )


def _id_of(folder: Location) -> str:
    """It stays when the folder is renamed, as the items name it."""
    earlier = our_record(folder / _FILE_NAME)
    return earlier["id"] if earlier else folder.name or "tiledfusion"


def _link(relation: str, path: Location, media_type: str = "application/json") -> Record:
    return {"rel": relation, "href": href_of(path), "type": media_type}


def as_member(item: Record, folder: Location) -> Record:
    links = [_link(relation, folder / _FILE_NAME) for relation in ("collection", "parent")]
    return item | {"collection": _id_of(folder), "links": links}


def is_member(output: Location) -> bool:
    """Whether its item is in the collection of its folder."""
    path = item_path(output)
    return "collection" in (our_record(path) or {}) and described_in(path) == output.name


def check_collection_is_free(folder: Location) -> None:
    path = folder / _FILE_NAME
    if store_of(path).exists(path) and our_record(path) is None:
        raise InputError(
            f"{path} exists, and tiledfusion did not write it. Move it, or choose another folder."
        )


def _box_round(boxes: list[list[float]]) -> list[float]:
    """The narrowest, which may cross the antimeridian."""
    if not boxes:
        return list(_WORLD)
    spans = sorted((west, east + 360 * (east < west)) for west, _, east, _ in boxes)
    reached = max(east for _, east in spans) - 360
    gaps = []  # each one's width, and the west and east of the box that leaves it out
    for west, east in spans:
        gaps.append((west - reached, west, reached + 360 * (reached <= -180)))
        reached = max(reached, east)
    width, west, east = max(gaps)
    west, east = (west, round(east, 7)) if width > 0 else _WORLD[::2]
    return [west, min(box[1] for box in boxes), east, max(box[3] for box in boxes)]


def _collection(folder: Location, items: dict[str, Record]) -> Record:
    properties = [item["properties"] for item in items.values()]
    keys = ("datetime", "start_datetime", "end_datetime")
    times = [each[key] for each in properties for key in keys if each.get(key)]
    times.sort(key=datetime.fromisoformat)
    platforms = sorted({each["platform"] for each in properties if "platform" in each})
    boxes = [item["bbox"] for item in items.values() if "bbox" in item]
    return {
        "type": "Collection",
        "stac_version": STAC_VERSION,
        "id": _id_of(folder),
        "description": "Scenes that were pansharpened by tiledfusion.",
        "license": "other",  # the vendors' own
        ITEM_VERSION_KEY: FORMAT_VERSION,
        "extent": {
            "spatial": {"bbox": [_box_round(boxes)]},
            "temporal": {"interval": [[times[0], times[-1]]]},
        },
        "summaries": {"platform": platforms} if platforms else {},
        "links": [
            _link("root", folder / _FILE_NAME),
            *(_link("item", folder / name, "application/geo+json") for name in items),
        ],
    }


def _members(folder: Location) -> dict[str, Record]:
    store = store_of(folder)
    names = sorted(name for name in store.names_in(folder) if name.endswith(ITEM_ENDING))
    items = in_order(our_record, [folder / name for name in names], store.reads_at_once)
    found = zip(names, items, strict=True)
    return {name: item for name, item in found if item and "collection" in item}


def update_collection(folder: Location, is_wanted: bool) -> None:
    """Even if none `is_wanted`, an earlier one must lose the items of replaced outputs."""
    path, written = folder / _FILE_NAME, None
    if not (is_wanted or our_record(path)):
        return
    # Another shard may add an item, and write its collection, between our reading and writing.
    while (items := _members(folder)) != written:
        if items:
            put_record(path, _collection(folder, items))
        else:
            store_of(path).remove([path])
        written = items
