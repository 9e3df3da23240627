"""The names of an output's STAC item and preview, and how to tell ours from other files.

Images that differ only in their suffix share those names, so each file says which it describes.
"""

import json
import re
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import quote, unquote

from tiledfusion.writers.workspace.store import Location, store_of

ITEM_ENDING, PREVIEW_ENDING = ".stac.json", ".preview.jpg"
DATA_ASSET = "data"
ITEM_VERSION_KEY = "tiledfusion:format"  # among an item's properties, and in a collection

_MARK = re.compile(rb"tiledfusion 1 shows (\S+) of run (\w*)\.")  # 1 is the format's version
_MARK_WITHIN = 2048  # bytes from a JPEG's start


def stem_of(output: Location) -> str:
    return PurePosixPath(output.name).stem


def item_path(output: Location) -> Location:
    return output.with_name(stem_of(output) + ITEM_ENDING)


def preview_path(output: Location) -> Location:
    return output.with_name(stem_of(output) + PREVIEW_ENDING)


def href_of(file: Location) -> str:
    """From a file beside it. pystac undoes no escapes, so only what URLs would misread has one."""
    return "./" + re.sub(r"[%#?\\\x00-\x1f]", lambda found: quote(found[0]), file.name)


def mark_for(output: Location, run: str) -> str:
    """The comment in a JPEG of `output`, whose tag names this `run`."""
    return f"tiledfusion 1 shows {quote(output.name)} of run {run}."


def shown_in(picture: Location) -> tuple[str, str] | None:
    """The name and the run of the output that a JPEG of ours shows."""
    store = store_of(picture)
    if not store.size(picture):
        return None
    with store.reading(picture) as read:
        found = _MARK.search(read(0, _MARK_WITHIN))
    return (unquote(found[1].decode()), found[2].decode()) if found else None


def our_record(path: Location) -> dict[str, Any] | None:
    """An item or a collection; None if the file is missing or another program's."""
    store = store_of(path)
    try:
        record = json.loads(store.read(path)) if store.size(path) else {}
        return record if ITEM_VERSION_KEY in record.get("properties", record) else None
    except (ValueError, AttributeError, TypeError):
        return None


def described_in(path: Location) -> str | None:
    """The name of the output that an item or a preview of ours is about."""
    if path.name.endswith(PREVIEW_ENDING):
        shown = shown_in(path)
        return shown[0] if shown else None
    href = (our_record(path) or {}).get("assets", {}).get(DATA_ASSET, {}).get("href")
    return unquote(href).removeprefix("./") if href else None


def existing(output: Location) -> list[Location]:
    """The files that have the names of the output's item and preview, in this order."""
    names = set(store_of(output).names_in(output.parent, f"{stem_of(output)}."))
    return [path for path in (item_path(output), preview_path(output)) if path.name in names]


def describing(output: Location) -> list[Location]:
    """The item and preview that we wrote for an image of this name."""
    return [path for path in existing(output) if described_in(path) == output.name]
