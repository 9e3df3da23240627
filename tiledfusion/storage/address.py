"""Where an object lies. An address holds no credentials, so it may be shown, stored and sent."""

import os
import posixpath
import re
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote, unquote

from tiledfusion.errors import InputError
from tiledfusion.redaction import redacted

_SCHEMES = {"s3": "s3", "gs": "gs", "gcs": "gs", "az": "az", "http": "http", "https": "https"}
_URL = re.compile(rf"({'|'.join(_SCHEMES)})://([^/]*)/?(.*)", re.I | re.S)


def is_address(name: Any) -> bool:
    """Whether a name is s3://…, gs://…, az://…, http://… or https://…."""
    if isinstance(name, os.PathLike):
        name = os.fspath(name)
    return isinstance(name, Address) or (isinstance(name, str) and bool(_URL.match(name)))


@dataclass(frozen=True, order=True)
class Address:
    """An object or a prefix. Its methods are named as `pathlib`'s, and make no request."""

    scheme: str  # s3, gs, az, http or https
    bucket: str  # Azure's container, or a web server's host and port
    key: str = ""  # with no slash at either end, and no %-escapes

    @classmethod
    def parse(cls, name: "str | Address") -> "Address":
        """A web link loses its login and its query. A bucket's address must not have a login."""
        if isinstance(name, Address):
            return name
        found = _URL.match(name)
        if not found or not found[2]:
            raise InputError(f"{name} is not an address such as s3://bucket/key.")
        scheme = _SCHEMES[found[1].lower()]
        if scheme in ("http", "https"):
            host, _, key = redacted(name.partition("?")[0]).partition("://")[2].partition("/")
            return cls(scheme, host, unquote(key).strip("/"))
        if "@" in found[2]:
            raise InputError(f"Give {name} without a login: credentials come from the environment.")
        return cls(scheme, found[2], found[3].strip("/"))

    def __str__(self) -> str:
        key = quote(self.key, safe="/~!$&'()*+,;=:@") if self.is_web else self.key
        return f"{self.scheme}://{self.bucket}/{key}".removesuffix("/")

    def __truediv__(self, name: str) -> "Address":
        return replace(self, key=f"{self.key}/{name}".strip("/"))

    @property
    def is_web(self) -> bool:
        return self.scheme in ("http", "https")

    @property
    def name(self) -> str:
        return posixpath.basename(self.key)

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.key)[1]

    @property
    def parent(self) -> "Address":
        return replace(self, key=posixpath.dirname(self.key))

    def with_name(self, name: str) -> "Address":
        return self.parent / name

    @property
    def path(self) -> str:
        """What its fsspec file system calls it."""
        return str(self) if self.is_web else f"{self.bucket}/{self.key}".removesuffix("/")
