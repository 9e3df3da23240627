"""Reads from a web server or a bucket alike: an object's facts, its bytes, and a listing."""

import gzip
import hashlib
import io
import os
import zlib
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from tiledfusion.storage import web
from tiledfusion.storage.address import Address, is_address
from tiledfusion.storage.retries import NotFound, Refused, StoreError, request
from tiledfusion.storage.services import service_of
from tiledfusion.storage.services.base import all_of

_FIRST_BYTES = 16384
_GZIP_START = b"\x1f\x8b"
_LARGEST_INFLATED = 64 << 20  # bytes; four such objects take as much memory as the cache of pages


@dataclass(frozen=True)
class Link:
    """An address as it was given. On the web that may include a login or a signature."""

    address: Address
    url: str = field(repr=False)

    @classmethod
    def parse(cls, name: "str | Address") -> "Link":
        address = Address.parse(name)
        return cls(address, str(name if address.is_web else address))

    @property
    def is_signed(self) -> bool:
        return self.address.is_web and "?" in self.url

    def at(self, key: str) -> "Link":
        """Another object of the same bucket or server, with the same login and signature."""
        address = replace(self.address, key=key)
        if address == self.address:
            return self
        if not address.is_web:
            return Link(address, str(address))
        given = urlsplit(self.url)
        return Link(address, given._replace(path=urlsplit(str(address)).path).geturl())


class ObjectFacts(NamedTuple):
    """What tells one version of an object from another."""

    size: int
    change_mark: str | None  # the ETag, or else the time
    start: str = ""  # on the web, where marks are weak: a hash of the first bytes


class _InflatedFacts(ObjectFacts):
    """Of an object that is stored with Content-Encoding: gzip. The size is that of its content."""


def _stored_facts(link: Link) -> tuple[ObjectFacts, bool]:
    """And whether it is labelled as gzipped."""
    if not link.address.is_web:
        if not link.address.key:
            raise NotFound("the server has no file of that name (404)")
        found = service_of(link.address).stat(link.address)
        return ObjectFacts(found.entry.size, found.etag), found.encoding == "gzip"
    try:
        start = request(link.address, lambda fs: web.fetch(fs, link.url, range(_FIRST_BYTES)))
    except Refused as error:  # web servers have many ways to say that a name is unknown
        raise NotFound(str(error)) from None
    mark = start.headers.get("ETag") or start.headers.get("Last-Modified")
    facts = ObjectFacts(start.size, mark, hashlib.sha256(start.content).hexdigest())
    return facts, web.is_gzipped(start.headers)


@lru_cache(maxsize=4)
def _inflated(link: Link, change_mark: str | None, start: str) -> bytes:
    """All of a version of an object, since no part of a gzip stream can be read alone."""
    span = range(_LARGEST_INFLATED + 1)
    if link.address.is_web:
        content = request(link.address, lambda fs: web.fetch(fs, link.url, span).content)
    else:
        content = service_of(link.address).read(link.address, span)
    if len(content) <= _LARGEST_INFLATED and content.startswith(_GZIP_START):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(len(span))
        except (OSError, EOFError, zlib.error) as error:
            raise StoreError(f"it is stored gzipped, and is damaged ({error})") from None
    if len(content) > _LARGEST_INFLATED:
        raise StoreError(
            "it is stored with Content-Encoding: gzip, so it cannot be read in parts, and is too "
            "large to be read whole. Store it without that, or download it first"
        )
    return content


def facts_of(link: Link) -> ObjectFacts:
    """Raises NotFound for a prefix too."""
    facts, is_gzipped = _stored_facts(link)
    # Some tools label a .tar.gz so, whose readers expect the gzip.
    if not is_gzipped or not facts.size or link.address.suffix.lower() in (".gz", ".tgz"):
        return facts
    return _InflatedFacts(len(_inflated(link, *facts[1:])), *facts[1:])


def read_range(link: Link, facts: ObjectFacts, start: int, stop: int) -> bytes:
    """`stop` must not lie past the object's end."""
    if not (span := range(start, stop)):
        return b""
    if isinstance(facts, _InflatedFacts):
        return _inflated(link, *facts[1:])[start:stop]
    if not link.address.is_web:
        return service_of(link.address).read(link.address, span, is_exact=True)
    return request(link.address, lambda fs: all_of(span, web.fetch(fs, link.url, span).content))


def read_answer(link: Link, size: int) -> bytes:
    """Up to `size` bytes from the web in one request, since an API sends no parts of an answer."""
    answer = request(link.address, lambda fs: web.fetch(fs, link.url, range(size)))
    if not answer.content.startswith(_GZIP_START):
        return answer.content
    return gzip.GzipFile(fileobj=io.BytesIO(answer.content)).read(size)


def read_whole(name: "str | os.PathLike[str] | Address") -> bytes:
    """A small file, local or remote. Any failure to read it is an OSError."""
    if not isinstance(name, Address) and not is_address(name):
        return Path(name).read_bytes()
    link = Link.parse(name if isinstance(name, Address) else os.fspath(name))
    facts = facts_of(link)
    return read_range(link, facts, 0, facts.size)


def names_under(folder: Address) -> list[str]:
    """The objects under a bucket's prefix, by their paths from it.

    A key may be any text, so those that are no plain path, as with `..`, are left out.
    """
    names = service_of(folder).objects_under(folder)
    return sorted(name for name in names if not {"", ".", ".."} & set(name.split("/")))
