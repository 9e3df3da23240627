"""Reads from a web server or a bucket alike: an object's facts, its bytes, and a listing."""

import hashlib
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

from tiledfusion.storage.address import Address, is_address
from tiledfusion.storage.retries import StoreError, request
from tiledfusion.storage.services import all_of, service_of

_FIRST_BYTES = 16384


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


def _web_range(system: Any, url: str, start: int, stop: int) -> tuple[bytes, int, Any]:
    """The bytes, the whole file's size, and the headers. A signed link would refuse a HEAD.

    fsspec's own functions take a failing server for a missing file, and a whole file for a range.
    """
    from fsspec.asyn import sync

    async def get() -> tuple[bytes, int, Any]:
        session = await system.set_session()
        target = system.encode_url(quote(url, safe="%/:?@!$&'()*+,;=[]~"))
        headers = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
        async with session.get(target, headers=headers) as answer:
            if answer.status == 416 and start == 0:  # an empty file
                return b"", 0, answer.headers
            answer.raise_for_status()
            size = answer.headers.get("Content-Range", "").rpartition("/")[2]
            if answer.status == 206 and size.isdigit():
                return await answer.read(), int(size), answer.headers
            whole = b""
            while len(whole) <= stop and (more := await answer.content.read(stop)):
                whole += more
            if len(whole) > stop or answer.status != 200:
                raise StoreError("the server cannot send parts of a file. Download it first")
            return whole[start:], len(whole), answer.headers

    return sync(system.loop, get)


def facts_of(link: Link) -> ObjectFacts:
    """Raises NotFound for a prefix too."""
    if not link.address.is_web:
        found = service_of(link.address).stat(link.address)
        return ObjectFacts(int(found["size"]), found.get("ETag") or found.get("etag"))
    start, size, headers = request(
        link.address, lambda fs: _web_range(fs, link.url, 0, _FIRST_BYTES)
    )
    mark = headers.get("ETag") or headers.get("Last-Modified")
    return ObjectFacts(size, mark, hashlib.sha256(start).hexdigest())


def read_range(link: Link, start: int, stop: int) -> bytes:
    """`stop` must not lie past the object's end."""
    if not (span := range(start, stop)):
        return b""
    if not link.address.is_web:
        return service_of(link.address).read(link.address, span, is_exact=True)
    return request(link.address, lambda fs: all_of(span, _web_range(fs, link.url, start, stop)[0]))


def read_whole(name: "str | os.PathLike[str] | Address") -> bytes:
    """A small file, local or remote. Any failure to read it is an OSError."""
    if not isinstance(name, Address) and not is_address(name):
        return Path(name).read_bytes()
    link = Link.parse(name if isinstance(name, Address) else os.fspath(name))
    return read_range(link, 0, facts_of(link).size)


def names_under(folder: Address, *, is_deep: bool = True) -> list[str]:
    """The objects under a bucket's prefix, by their paths from it.

    A key may be any text, so those that are no plain path, as with `..`, are left out.
    """
    names = service_of(folder).objects_under(folder, is_deep=is_deep)
    return sorted(name for name in names if not {"", ".", ".."} & set(name.split("/")))
