"""The scenes in a batch's folders, archives and lists, each with its output's name."""

import os
import posixpath
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path, PurePosixPath

from tiledfusion.errors import InputError, describe_failure, notify
from tiledfusion.files import digest
from tiledfusion.jobs.batch.table import paths_by_row
from tiledfusion.readers.opening import (
    NoDelivery,
    files_in,
    items_in_folder,
    list_acquisitions,
    read_text,
)
from tiledfusion.readers.vendors import orders
from tiledfusion.readers.vendors.delivery import is_archive
from tiledfusion.readers.vendors.orders import Acquisition, ImageKind
from tiledfusion.readers.vendors.stac.listing import ItemListing
from tiledfusion.redaction import redacted
from tiledfusion.storage.address import is_address

_TABLE_SUFFIXES = (".csv", ".tsv")
_LIST_SUFFIXES = (".txt", ".lst", ".list", *_TABLE_SUFFIXES)
_LONGEST_NAME = 180  # characters
_MOST_BYTES = 224  # of a file system's 255. The rest is for suffixes such as _1a2b3c4d.zarr.partial


@dataclass(frozen=True)
class ListedScene:
    """One scene of a batch, or something that should have been one and why it is not."""

    inputs: tuple[str, ...]  # as `fuse` takes them
    acquisition: int | None = None  # from 1
    title: str = ""
    problem: str = ""
    name: str = ""  # of its output, without the suffix
    is_item: bool = False  # of STAC. Its title is then its id.

    @property
    def choice(self) -> int | str | None:
        """What `--acquisition` is for it. An id still holds if a search's items move meanwhile."""
        return self.title if self.is_item and not orders.is_number(self.title) else self.acquisition

    @property
    def shown_inputs(self) -> tuple[str, ...]:
        return tuple(map(redacted, self.inputs))


def _located(name: str, folder: str = "") -> str:
    """An address, or an absolute path. A relative name starts from `folder`."""
    if is_address(name):
        return name.rstrip("/")
    if is_address(folder):
        return posixpath.join(folder, name).rstrip("/")
    # Path.expanduser would raise for a note such as "~5 km".
    path = Path(folder, os.path.expanduser(name)).absolute()  # noqa: PTH111
    return (path.resolve() if ".." in path.parts else path).as_posix()


def _holds(folder: str, path: str) -> bool:
    return f"{path}/".startswith(f"{folder}/")


def _images_of(acquisition: Acquisition) -> tuple[str, ...]:
    return tuple(_located(image.path) for image in acquisition.images)


def _folder_of(acquisition: Acquisition) -> str:
    """The innermost folder that holds all its images."""
    first, *others = _images_of(acquisition)
    folder = posixpath.dirname(first)
    while not all(_holds(folder, path) for path in others):
        folder = posixpath.dirname(folder)
    return folder


def _is_sharpened(acquisition: Acquisition) -> bool:
    return acquisition.images[0].kind == ImageKind.SHARPENED


def _item_of(acquisition: Acquisition) -> ItemListing | None:
    first = acquisition.images[0]
    return first if isinstance(first, ItemListing) else None


def _is_another_scene(item: ItemListing, used: Sequence[str]) -> bool:
    """Whether an item describes none of the orders in these folders and archives."""
    file, image = _located(item.path), item.place and _located(item.place)
    if any(_holds(order, name) for order in used for name in (file, image)):
        return False
    folder = posixpath.dirname(file)
    has_own_files = _holds(folder, image) and (is_address(image) or os.access(image, os.F_OK))
    if has_own_files or not any(_holds(folder, order) for order in used):
        return True
    notify(f"{file} may describe an order beside it, and is left out. To fuse it, name it.")
    return False


class _Finder:
    def __init__(self, wanted: int | str | None, output_folder: str) -> None:
        self._wanted, self._output_folder = wanted, output_folder
        self._acquisitions = cache(list_acquisitions)

    def _of_order(self, order: str, kept: Sequence[Acquisition] | None = None) -> list[ListedScene]:
        """All of an order's acquisitions, or those that are `kept`."""
        found = self._acquisitions(order)
        if _item_of(found[0]):
            wanted = found if self._wanted is None else [orders.choose(found, self._wanted, order)]
            return self._of_items(order, wanted)
        if self._wanted is not None:
            chosen = [orders.choose(found, self._wanted, order)]
        else:  # the vendor's own sharpened image is no failure beside a bundle
            chosen = [item for item in found if not _is_sharpened(item)] or found
        if kept is not None:
            chosen = [item for item in chosen if _images_of(item) in map(_images_of, kept)]
        return [
            ListedScene((order,), found.index(item) + 1, item.title, item.problem)
            for item in chosen
        ]

    def _of_items(self, source: str, found: Sequence[Acquisition]) -> list[ListedScene]:
        """Each by its own file, so that no scene reads a whole folder or catalogue again."""
        entries = []
        for acquisition in found:
            item = _item_of(acquisition)
            file = _located(item.file) if item and item.file else source
            entry = ListedScene((file,), None, acquisition.title, acquisition.problem, is_item=True)
            if entry.choice is None and not entry.problem:  # its id would pass for a number
                titles = [each.title for each in self._acquisitions(file)]
                entry = replace(entry, acquisition=titles.index(entry.title) + 1)
            entries.append(entry)
        return entries

    def _items_beside(self, folder: str, used: Sequence[str]) -> list[ListedScene]:
        """`used` are the folders and archives of the vendors' orders in `folder`."""
        found = [
            acquisition
            for acquisition in items_in_folder(folder)
            if (item := _item_of(acquisition)) and _is_another_scene(item, used)
        ]
        return self._of_items(folder, found)

    def _or_problem(
        self, order: str, kept: Sequence[Acquisition] | None = None
    ) -> list[ListedScene]:
        try:
            return self._of_order(order, kept)
        except (InputError, OSError) as error:
            return [ListedScene((order,), problem=describe_failure(error))]

    def _has_no_delivery(self, archive: str) -> bool:
        try:
            self._acquisitions(archive)
        except InputError as error:
            return isinstance(error, NoDelivery)
        return False

    def _in_folder(self, folder: str, files: list[str]) -> list[ListedScene]:
        """Unpacked orders and archives, at any depth."""
        try:
            found = self._acquisitions(folder)
        except NoDelivery:
            found = []
        has_only_items = bool(found and _item_of(found[0]))
        found = [] if has_only_items else found
        bundles = {_folder_of(item) for item in found if not _is_sharpened(item)}
        by_order: dict[str, list[Acquisition]] = {}
        for item in found:
            order = _folder_of(item)
            if not (_is_sharpened(item) and posixpath.dirname(order) in bundles):
                by_order.setdefault(order, []).append(item)
        entries = [entry for item in by_order.items() for entry in self._or_problem(*item)]
        for archive in (name for name in files if is_archive(Path(name))):
            is_in_an_order = any(_holds(order, archive) for order in by_order)
            if not (
                (is_in_an_order or has_only_items) and self._has_no_delivery(archive)
            ):  # such as its shapefiles
                entries += self._or_problem(archive)
        if has_only_items or (by_order and folder not in by_order):
            packed = [entry.inputs[0] for entry in entries if is_archive(Path(entry.inputs[0]))]
            entries += self._items_beside(folder, [*by_order, *packed])
        if entries and folder not in by_order and not has_only_items:
            self._notice_other_folders(folder, files, entries)
        return entries

    def _notice_other_folders(
        self, folder: str, files: list[str], entries: list[ListedScene]
    ) -> None:
        relative = (name.removeprefix(f"{folder}/") for name in files)
        for child in sorted({name.partition("/")[0] for name in relative if "/" in name}):
            path = f"{folder}/{child}"
            used = (self._output_folder, *(entry.inputs[0] for entry in entries))
            if not any(_holds(path, other) for other in used):
                notify(f"{path} holds no delivery, and is left out.")

    def in_source(self, source: str) -> list[ListedScene]:
        """A folder, an archive or a metadata file."""
        try:
            files = files_in(source)
            return (files and self._in_folder(source, files)) or self._of_order(source)
        except (InputError, OSError) as error:
            return [ListedScene((source,), problem=describe_failure(error))]

    def in_list(self, path: str) -> Iterator[ListedScene]:
        for names in names_in_list(path):
            yield from self.in_source(names[0]) if len(names) == 1 else [ListedScene(tuple(names))]


def names_in_list(path: str) -> list[list[str]]:
    """Each line is a source, or a pan and its MS files. Names start from the list's folder."""
    folder, text = posixpath.dirname(path), read_text(path)

    def located(name: str) -> str:
        as_written = _located(name, folder)
        is_from_windows = not is_address(name) and not os.access(as_written, os.F_OK)
        return _located(name.replace("\\", "/"), folder) if is_from_windows else as_written

    @cache
    def exists(name: str) -> bool:
        """An address is believed."""
        if is_address(name):
            return not re.search(r"[\t;,|]", name)  # or it is several cells
        return os.access(located(name), os.F_OK)

    if redacted(path).lower().endswith(_TABLE_SUFFIXES):
        rows = paths_by_row(text, path, exists)
    else:
        lines = [line for line in map(str.strip, text.splitlines()) if line and line[0] != "#"]
        rows = [[line] if os.access(located(line), os.F_OK) else _words(line) for line in lines]
    return [list(map(located, row)) for row in rows]


def _words(line: str) -> list[str]:
    """Split at blanks outside quotes. A backslash is part of a name."""
    try:
        return [word.strip("\"'") for word in shlex.split(line, posix=False)]
    except ValueError:  # a lone quote
        return [line]


def _is_list(name: str) -> bool:
    name = redacted(name).lower()
    return name.endswith(_LIST_SUFFIXES) and not name.endswith("mtl.txt")


def _plain_name(entry: ListedScene) -> str:
    """From the scene alone, so that it is the same whatever else the batch holds."""
    source = PurePosixPath(entry.shown_inputs[0])
    order = re.sub(r"\.(tar\.gz|tgz|tar|zip|xml|txt|tiff?|jp2)$", "", source.name, flags=re.I)
    words = [source.parent.name, order]
    title = PurePosixPath(entry.title).name
    if title not in order:
        words.append(title)
    if entry.is_item:
        words = [entry.title if re.search(r"[^\W_]", entry.title) else "item"]
    name = re.sub(r"[^\w-]+", "_", "_".join(words)).strip("_-")[-_LONGEST_NAME:]
    return name.encode()[-_MOST_BYTES:].decode(errors="ignore")  # without half a character


def _named(entries: list[ListedScene]) -> list[ListedScene]:
    """Names that differ even where a file system ignores letter case."""
    uses = Counter(_plain_name(entry).lower() for entry in entries)
    named = []
    for entry in entries:
        name = _plain_name(entry)
        if uses[name.lower()] > 1:
            name += f"_{digest([entry.shown_inputs, entry.choice])[:8]}"
        named.append(replace(entry, name=name))
    return named


def find_scenes(
    inputs: Sequence[str], acquisition: int | str | None, output_folder: str
) -> list[ListedScene]:
    """Every scene once, in an order that does not depend on how the inputs were given."""
    sources = [_located(name) for name in inputs]
    for source in sources:
        if not is_address(source) and not Path(source).exists():
            raise InputError(f"{source} does not exist.")
        if source.lower().endswith((".xlsx", ".xls", ".ods")):
            raise InputError(f"{source} is a workbook. Save its list of scenes as CSV.")
    finder, entries = _Finder(acquisition, _located(output_folder)), list[ListedScene]()
    for source in sources:
        entries += finder.in_list(source) if _is_list(source) else finder.in_source(source)
    if not entries:
        raise InputError(f"There is no scene in {', '.join(sources)}.")
    if len(entries) == 1 and entries[0].problem and entries[0].inputs[0] in sources:
        raise InputError(entries[0].problem)
    unique = {(e.shown_inputs, e.title * e.is_item, e.acquisition or 0): e for e in entries}
    return _named([unique[key] for key in sorted(unique)])


def shard_of(entries: list[ListedScene], number: int, count: int) -> list[ListedScene]:
    """Shard `number`, from 1, of `count`.

    Orders are dealt out in turn. So one that a shard cannot read moves no other order's scenes.
    """
    turns = {inputs: turn for turn, inputs in enumerate(dict.fromkeys(e.inputs for e in entries))}
    dealt, earlier = [], Counter[tuple[str, ...]]()
    for entry in entries:
        place = earlier[entry.inputs] if entry.is_item else (entry.acquisition or 1) - 1
        earlier[entry.inputs] += 1
        if (turns[entry.inputs] + place) % count == number - 1:
            dealt.append(entry)
    return dealt
