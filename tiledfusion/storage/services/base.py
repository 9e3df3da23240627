"""The requests that a bucket takes. Each is safe to repeat, and is retried."""

import hashlib
import mimetypes
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from tiledfusion.errors import InputError
from tiledfusion.storage.address import Address
from tiledfusion.storage.overlapping import in_order
from tiledfusion.storage.retries import NotFound, Refused, StoreError, request

REQUESTS_AT_ONCE = 8
PARTS_AT_ONCE = 4
NAMES_A_PAGE = 1000
# S3 takes up to 10,000 parts of 5 MiB to 5 GiB, Azure 50,000 blocks, and Google any number of
# multiples of 256 KiB. These suit all three.
_MOST_PARTS = 10_000
_LEAST_PART = 8 << 20
_LARGEST_WHOLE = _LEAST_PART  # bytes that go up in one request


@dataclass(frozen=True)
class Entry:
    """What a listing tells of an object."""

    size: int
    checksum: str  # as `Service.put` gives it; empty if the service shows none


class Stat(NamedTuple):
    entry: Entry
    etag: str | None
    encoding: str | None  # its Content-Encoding


class Page(NamedTuple):
    """Of a listing, by whole keys."""

    objects: dict[str, Entry]
    folders: list[str]
    next_token: str | None


def content_type(address: Address) -> str:
    return mimetypes.guess_type(address.name)[0] or "application/octet-stream"


def md5_of(content: bytes) -> bytes:
    return hashlib.md5(content, usedforsecurity=False).digest()


def prefix_of(folder: Address) -> str:
    return f"{folder.key}/" if folder.key else ""


def writable_address(text: str) -> Address:
    address = Address.parse(text)
    if address.is_web:
        raise InputError(f"{address} cannot be written. Use s3://, gs:// or az://, or a path.")
    if "?" in text:
        raise InputError(f"Give {text} without a query: credentials come from the environment.")
    if {"", ".", ".."} & set(address.key.split("/")):
        raise InputError(f"{address} names no object. Give one such as s3://bucket/folder/out.tif.")
    return address


def part_size(size: int) -> int:
    """The bytes in each part of an upload of `size` bytes, but for the last."""
    return _LEAST_PART * max(-(-size // (_MOST_PARTS * _LEAST_PART)), 1)


def _in_parts(pieces: Iterable[bytes], size: int) -> Iterator[bytes]:
    """The same bytes in parts of `part_size`. It fails unless there are `size` of them."""
    each, waiting, count = part_size(size), bytearray(), 0
    for piece in pieces:
        waiting += piece
        count += len(piece)
        while len(waiting) >= each:
            yield bytes(waiting[:each])
            del waiting[:each]
    if count != size:
        raise StoreError(f"it came to {count} bytes, and not the {size} that were planned")
    if waiting:
        yield bytes(waiting)


def all_of(span: range, content: bytes) -> bytes:
    """Within a request: a short answer counts as a dropped connection, and so is repeated."""
    if len(content) != len(span):
        raise ConnectionError(f"it sent {len(content)} bytes of {len(span)}")
    return content


class Service(ABC):
    """An object store. Only `retries.py` repeats a request: no library may do so as well."""

    @abstractmethod
    def _fetch(self, system: Any, address: Address, span: range | None) -> bytes:
        """One try. The bytes are as stored, whatever their Content-Encoding."""

    def read(self, address: Address, span: range | None = None, is_exact: bool = False) -> bytes:
        """A span may end, but must not begin, beyond the object. If `is_exact`, it does neither."""

        def ask(system: Any) -> bytes:
            content = self._fetch(system, address, span)
            return all_of(span, content) if span and is_exact else content

        return request(address, ask)

    @abstractmethod
    def stat(self, address: Address) -> Stat:
        """Raises NotFound for a prefix too."""

    def entry(self, address: Address) -> Entry | None:
        try:
            return self.stat(address).entry
        except NotFound:
            return None

    @abstractmethod
    def _page(self, folder: Address, prefix: str, is_deep: bool, token: str | None) -> Page: ...

    def _pages(self, folder: Address, start: str, is_deep: bool) -> Iterator[Page]:
        """They hold the names that begin with `start`, and may hold others of the folder."""
        prefix = prefix_of(folder) + start
        try:
            page = self._page(folder, prefix, is_deep, None)
        except Refused:  # S3 Express lists only whole folders
            if not start:
                raise
            prefix = prefix_of(folder)
            page = self._page(folder, prefix, is_deep, None)
        yield page
        while page.next_token:
            page = self._page(folder, prefix, is_deep, page.next_token)
            yield page

    def check_bucket(self, address: Address) -> None:
        """Raises NotFound unless the address's bucket exists."""
        next(self._pages(address, "", is_deep=False))

    def names_in(self, folder: Address, start: str = "") -> Iterator[str]:
        """The objects and prefixes directly under a prefix, whose names begin with `start`."""
        for page in self._pages(folder, start, is_deep=False):
            keys = [*page.objects, *page.folders]
            names = dict.fromkeys(key.removeprefix(folder.key).strip("/") for key in keys)
            yield from (name for name in names if name and name.startswith(start))

    def has_objects_under(self, folder: Address) -> bool:
        return any(page.objects for page in self._pages(folder, "", is_deep=True))

    def few_objects_in(self, folder: Address) -> list[str] | None:
        """The names of those directly under a prefix, or None if it holds over a page of names."""
        names, count = [], 0
        for page in self._pages(folder, "", is_deep=False):
            names += [key.removeprefix(prefix_of(folder)) for key in page.objects]
            count += len(page.objects) + len(page.folders)
            if page.next_token and count >= NAMES_A_PAGE:
                return None
        return list(filter(None, names))  # without the folder's own marker

    def objects_under(self, folder: Address, start: str = "") -> dict[str, Entry]:
        """By the rest of their keys, which begins with `start`. At any depth."""
        prefix = prefix_of(folder)
        return {
            key.removeprefix(prefix): entry
            for page in self._pages(folder, start, is_deep=True)
            for key, entry in page.objects.items()
            if key.startswith(prefix + start)
        }

    @abstractmethod
    def put(self, address: Address, content: bytes) -> str:
        """Store an object, which appears whole. Returns the checksum that listings will show."""

    @abstractmethod
    def copy(self, source: Address, target: Address) -> None:
        """Within the service: the bytes do not pass through this machine."""

    @abstractmethod
    def _remove_one(self, address: Address) -> None: ...

    def remove(self, addresses: Sequence[Address]) -> None:
        """Objects of one bucket, whether or not they exist. What lies under their names stays."""

        def remove_if_there(address: Address) -> None:
            with suppress(NotFound):
                self._remove_one(address)

        list(in_order(remove_if_there, addresses, REQUESTS_AT_ONCE))

    def remove_empty_folders(self, folder: Address) -> None:  # noqa: B027
        """This one and those in it, on a service where a folder outlasts its objects."""

    def upload(
        self, address: Address, pieces: Iterable[bytes], size: int, when_ready: Callable[[], None]
    ) -> None:
        """Store an object of any size, with a few parts in memory.

        `when_ready` is called last before the object appears, and may stop that by raising.
        """
        parts = _in_parts(pieces, size)
        if size > _LARGEST_WHOLE:
            self._upload_parts(address, parts, size, when_ready)
        else:
            content = b"".join(parts)
            when_ready()
            self.put(address, content)

    @abstractmethod
    def _upload_parts(
        self, address: Address, parts: Iterator[bytes], size: int, when_ready: Callable[[], None]
    ) -> None: ...

    def abort_uploads(self, address: Address) -> None:  # noqa: B027
        """Those that killed runs left of an object. Google and Azure drop theirs themselves."""
