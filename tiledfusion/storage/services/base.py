"""The requests that a bucket takes. Each is safe to repeat, and is retried."""

import base64
import hashlib
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from tiledfusion.errors import InputError
from tiledfusion.storage.address import Address
from tiledfusion.storage.overlapping import in_order
from tiledfusion.storage.retries import NotFound, StoreError, request

REQUESTS_AT_ONCE = 8
PARTS_AT_ONCE = 4
_COPY_WAITS = (0.1, 0.5, 2, 5, 15, 30, 60)  # seconds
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


class Service:
    """Any object store, by what all of fsspec's file systems offer."""

    def read(self, address: Address, span: range | None = None, is_exact: bool = False) -> bytes:
        """A span may end, but must not begin, beyond the object. If `is_exact`, it does neither."""
        ends = {} if span is None else {"start": span.start, "end": span.stop}

        def ask(system: Any) -> bytes:
            content = system.cat_file(address.path, **ends)
            return all_of(span, content) if span and is_exact else content

        return request(address, ask)

    def stat(self, address: Address) -> dict[str, Any]:
        """What fsspec tells of an object. Raises NotFound for a prefix too."""
        facts = request(address, lambda system: system.info(address.path)) if address.key else {}
        if facts.get("type") != "file":
            raise NotFound("the server has no file of that name (404)")
        return facts

    def entry(self, address: Address) -> Entry | None:
        try:
            return self._entry_from(self.stat(address))
        except NotFound:
            return None

    @staticmethod
    def _entry_from(facts: dict[str, Any]) -> Entry:
        of_google = base64.b64decode(facts.get("md5Hash") or "")
        of_azure = (facts.get("content_settings") or {}).get("content_md5") or b""
        return Entry(facts["size"], (of_google or bytes(of_azure)).hex())

    def check_bucket(self, address: Address) -> None:
        """Raises NotFound unless the address's bucket exists."""
        try:
            request(address, lambda system: system.ls(address.path))
        except NotFound:
            request(address, lambda system: system.ls(address.bucket))

    def names_in(self, folder: Address, start: str = "") -> Iterator[str]:
        """The objects and prefixes directly under a prefix, whose names begin with `start`."""
        try:
            paths = request(folder, lambda system: system.ls(folder.path, detail=False))
        except NotFound:
            return iter(())
        names = (path.strip("/").removeprefix(folder.path).lstrip("/") for path in paths)
        return (name for name in names if name and name.startswith(start))

    def objects_under(
        self, folder: Address, start: str = "", is_deep: bool = True
    ) -> dict[str, Entry]:
        """By the rest of their keys, which begins with `start`. At any depth, if `is_deep`."""
        depth = None if is_deep else 1
        try:
            found = request(folder, lambda fs: fs.find(folder.path, maxdepth=depth, detail=True))
        except NotFound:
            return {}
        if not isinstance(found, dict):  # adlfs's answer where the name is an object's
            return {}
        return {
            path.lstrip("/").removeprefix(f"{folder.path}/"): self._entry_from(facts)
            for path, facts in found.items()
            if path.lstrip("/").startswith(f"{folder.path}/{start}")
        }

    def put(self, address: Address, content: bytes) -> str:
        """Store an object, which appears whole. Returns the checksum that listings will show."""
        request(address, lambda system: system.pipe_file(address.path, content))
        return hashlib.md5(content, usedforsecurity=False).hexdigest()

    def copy(self, source: Address, target: Address) -> None:
        """Within the service: the bytes do not pass through this machine."""
        request(source, lambda system: system.cp_file(source.path, target.path))
        # Azure may answer before it has copied, and shows an empty object meanwhile.
        original, waits = self.entry(source), iter(_COPY_WAITS)
        while not (original and (copy := self.entry(target)) and copy.size == original.size):
            if (wait := next(waits, None)) is None:
                raise StoreError(f"the server did not finish copying {source}")
            time.sleep(wait)

    def remove(self, addresses: Sequence[Address]) -> None:
        """Objects of one bucket, whether or not they exist."""

        def remove_one(address: Address) -> None:
            with suppress(NotFound):
                request(address, lambda system: system.rm_file(address.path))

        list(in_order(remove_one, addresses, REQUESTS_AT_ONCE))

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

    def _upload_parts(
        self, address: Address, parts: Iterator[bytes], size: int, when_ready: Callable[[], None]
    ) -> None:
        """A buffered file's calls cannot be repeated. Its library retries the requests in them."""

        def once(method: Callable[..., Any], *arguments: Any) -> None:
            request(address, lambda _: method(*arguments), repeated=False)

        file = request(address, lambda fs: fs.open(address.path, "wb", block_size=part_size(size)))
        try:
            for part in parts:
                once(file.write, part)
            when_ready()
            once(file.close)
        except BaseException:
            try:
                with suppress(StoreError):  # the service drops what is left after a week
                    once(file.discard)
            finally:
                file.closed = True  # or the garbage collector would commit the first parts
            raise

    def abort_uploads(self, address: Address) -> None:
        """Those that killed runs left of an object. Google and Azure drop theirs themselves."""
