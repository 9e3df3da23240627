"""A delivery in a bucket or on a web server."""

import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import IO

from tiledfusion.errors import InputError
from tiledfusion.readers.vendors.delivery import MAX_FOLDER_DEPTH, Delivery, Member, is_archive
from tiledfusion.storage.address import Address, is_address
from tiledfusion.storage.cached_file import CachedFile
from tiledfusion.storage.reading import Link, ObjectFacts, facts_of, names_under, read_answer
from tiledfusion.storage.retries import Denied, NotFound, StoreError


@contextmanager
def _naming(address: Address) -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        raise InputError(f"Cannot read {address}: {error}.") from None


def is_prefix(address: Address) -> bool:
    """Whether the address is no object's, but has objects under it."""
    if address.is_web:
        return False
    with _naming(address):
        try:
            facts_of(Link.parse(address))
        except (NotFound, Denied):  # a policy may grant only what lies under the prefix
            if names_under(address):
                return True
            raise
    return False


@dataclass(frozen=True)
class RemoteDelivery(Delivery):
    """`link` is what the user named: the prefix, the archive, or a metadata file in `root`."""

    root: Address
    link: Link

    @property
    def is_folder(self) -> bool:
        return not (self.root == self.link.address and is_archive(self.root))

    @property
    def parent(self) -> "RemoteDelivery":
        return replace(self, root=self.root.parent)

    @cached_property
    def _facts(self) -> dict[str, ObjectFacts]:
        return {}

    def _link_to(self, name: str) -> Link:
        return self.link.at((self.root / posixpath.normpath(name) if name else self.root).key)

    def _location(self, name: str = "") -> str:
        return self._link_to(name).url

    def _open(self, name: str = "") -> IO[bytes]:
        if name not in self._facts:
            self._facts[name] = facts_of(self._link_to(name))
        return CachedFile(self._link_to(name), self._facts[name])  # type: ignore[return-value]

    def read_document(self, name: str, size: int) -> bytes:
        if self.root.is_web and self.is_folder:
            return read_answer(self._link_to(name), size)
        return self.read(name, size)

    def _has_file(self, name: str) -> bool:
        with _naming(self.root / name):
            try:
                self._open(name)
            except (NotFound, Denied) as error:
                # A store that may not be listed answers 403 for a file that it does not have.
                if isinstance(error, Denied) and self.link.is_signed:
                    raise
                return False
        return True

    def _names_in_folder(self) -> list[str]:
        if self.root.is_web:
            return []
        try:
            names = names_under(self.root)
        except Denied:
            if self.root == self.link.address:
                raise
            return []  # the metadata names the files that matter
        return [name for name in names if name.count("/") <= MAX_FOLDER_DEPTH]

    def check_readable(self) -> None:
        """Name a 403 or a 404 for the file that was given, before it passes for an absent part."""
        with _naming(self.link.address):
            self._open(self.link.address.name)


def member_at(name: str) -> Member:
    """A file in its folder, from its absolute path or its address. No request is made."""
    if not is_address(name):
        return Member(Delivery(Path(name).parent), Path(name).name)
    link = Link.parse(name)
    return Member(RemoteDelivery(link.address.parent, link), link.address.name)
