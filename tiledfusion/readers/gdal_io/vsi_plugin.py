"""Lets GDAL read a remote file through `storage/`, by a file system that is plugged into it.

GDAL's own network code repeats few kinds of failed request, and takes a sidecar that it could not
fetch for one that does not exist. Here a failure is raised, whatever GDAL makes of it. rasterio's
`opener` is no substitute: it changes GDAL's table of file systems at each opening, in any thread.
"""

import ctypes
import importlib.util
import itertools
import os
import posixpath
import re
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ctypes import CFUNCTYPE, c_char_p, c_int, c_size_t, c_uint64, c_void_p
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from rasterio.env import getenv, hasenv

from tiledfusion.readers.gdal_io.archive_member import MemberFile, MemberPlace
from tiledfusion.readers.gdal_io.libgdal import gdal
from tiledfusion.readers.gdal_io.names import in_archive, link_in
from tiledfusion.storage.cached_file import CachedFile, Seekable
from tiledfusion.storage.reading import Link, ObjectFacts, facts_of
from tiledfusion.storage.retries import Denied, NotFound, causes_of
from tiledfusion.storage.services import service_of

_PREFIX = b"/vsirelay/"
_EMPTY_FILE = b"/vsimem/tiledfusion-empty"
# Not netCDF, HDF and the like, whose drivers read under a lock: see `archive_member.py`.
_FORMATS = ("", ".tif", ".tiff", ".jp2", ".j2k", ".ntf", ".vrt", ".gtx", ".hgt")
_LIBRARIES = {"s3": "s3fs", "gs": "gcsfs", "az": "adlfs", "http": "aiohttp", "https": "aiohttp"}
_ONLY_FOR_GDAL = re.compile(
    r"GDAL_HTTP_(AUTH|BEARER|COOKIE|HEADER|NETRC_FILE|PROXY|SSL|UNSAFESSL|USERPWD)|GDAL_CONFIG_FILE"
    r"|CPL_AWS_CREDENTIALS_FILE|GS_(SECRET|OAUTH2)|AZURE_STORAGE_ACCESS_TOKEN"
)
_ACCESS = re.compile(r"(AWS|GS|GOOGLE|AZURE)_(?!.*REGION|VIRTUAL_HOSTING|HTTPS)")

_thread = threading.local()  # .visit: the one whose file GDAL is working on
_installing = threading.Lock()


def is_suited(name: str) -> bool:
    """Whether to relay a plain file. If not, GDAL's own code fetches it."""
    link = link_in(name)
    is_image = link and link.address.suffix.lower() in _FORMATS and ".zarr/" not in link.address.key
    return bool(is_image) and is_reachable(name)


def is_reachable(name: str) -> bool:
    """Whether `storage/` has its library, and access is not set up as only GDAL knows how."""
    if (link := link_in(name)) is None:
        return False
    in_python = getenv() if hasenv() else {}
    is_set_for_gdal = any(map(_ONLY_FOR_GDAL.match, [*os.environ, *in_python])) or any(
        _ACCESS.match(key) and value != os.environ.get(key) for key, value in in_python.items()
    )
    return not is_set_for_gdal and bool(importlib.util.find_spec(_LIBRARIES[link.address.scheme]))


@dataclass
class _Surroundings:
    """What is known of a file and of those round it, so that reopening it takes no request."""

    link: Link
    token: str = field(default_factory=lambda: secrets.token_hex(8))  # GDAL caches by name
    facts: dict[str, ObjectFacts | None] = field(default_factory=dict)
    listings: dict[str, list[str] | None] = field(default_factory=dict)
    crowded: set[str] = field(default_factory=set)  # folders with too many names to list
    places: dict[str, MemberPlace] = field(default_factory=dict)  # if it is an archive

    def file_at(self, key: str) -> CachedFile | None:
        facts = self._facts_at(key) if key else None
        return CachedFile(self.link.at(key), facts) if facts else None

    def _facts_at(self, key: str) -> ObjectFacts | None:
        if key not in self.facts:
            try:
                self.facts[key] = facts_of(self.link.at(key))
            except (NotFound, Denied) as error:
                # A store that may not be listed answers 403 for a file that it does not have.
                folder, name = posixpath.split(key)
                is_listed = name in (self.listings.get(folder) or ())
                is_withheld = isinstance(error, Denied) and folder in self.crowded
                if key == self.link.address.key or is_listed or is_withheld:
                    raise
                self.facts[key] = None
        return self.facts[key]

    def listing(self, key: str) -> list[str] | None:
        if self.link.is_signed:  # for one file, not for its sidecars
            return [self.link.address.name]
        if key not in self.listings and not self.link.address.is_web:
            folder = self.link.at(key).address
            try:
                self.listings[key] = service_of(folder).few_objects_in(folder)
                if self.listings[key] is None:
                    self.crowded.add(key)
            except Denied:
                self.listings[key] = None
        return self.listings.get(key)


@lru_cache(maxsize=1024)
def _surroundings(link: Link, versions: str) -> _Surroundings:
    return _Surroundings(link)


@dataclass
class Visit:
    """One use of a remote file by GDAL, in one thread."""

    name: str
    around: _Surroundings
    failure: BaseException | None = None

    @property
    def _root(self) -> str:
        return f"{_PREFIX.decode()}{self.around.token}/"

    @property
    def gdal_name(self) -> str:
        return self._root + self.key

    @property
    def key(self) -> str:
        key = self.around.link.address.key
        if found := in_archive(self.name):
            return posixpath.normpath(f"{key}/{found.groupdict().get('name', 'member')}")
        return key

    def file_at(self, key: str) -> Seekable | None:
        around, found = self.around, in_archive(self.name)
        if found is None:
            return around.file_at(key)
        if key != self.key:
            return None
        archive = around.file_at(around.link.address.key)
        assert archive is not None
        if self.name not in around.places:
            around.places[self.name] = (
                MemberPlace.in_zip(archive, found["name"])
                if "name" in found.groupdict()
                else MemberPlace.in_tar(int(found[1]), int(found[2]), bool(found[3]))
            )
        return MemberFile(archive, around.places[self.name])

    def outside_name(self, gdal_name: str) -> str:
        """What a file that GDAL lists is called anywhere else."""
        if gdal_name == self.gdal_name:
            return self.name
        before, root, key = gdal_name.partition(self._root)
        return before + self.around.link.at(posixpath.normpath(key)).url if root else gdal_name

    def in_plain_words(self, message: str) -> str:
        return message.replace(self._root, f"{self.around.link.at('').address}/")


@contextmanager
def visiting(name: str, versions: str | None = None) -> Iterator[Visit]:
    """GDAL can read the visit's `gdal_name` in this block. A failed request is raised at its end.

    Visits that give the same `versions` share what they learn about the server's files.
    """
    link = link_in(name)
    assert link
    with _installing:
        _installed()
        around = _Surroundings(link) if versions is None else _surroundings(link, versions)
    visit = Visit(name, around)
    visit.file_at(visit.key)
    outer, _thread.visit = getattr(_thread, "visit", None), visit
    try:
        yield visit
    except Exception as error:
        *_, root = causes_of(error)
        if hasattr(root, "errmsg"):  # GDAL's own error
            root.errmsg = visit.in_plain_words(root.errmsg)
        elif root.args and isinstance(root.args[0], str):
            root.args = (visit.in_plain_words(root.args[0]), *root.args[1:])
        if visit.failure is None:
            raise
    finally:
        _thread.visit = outer
    if visit.failure is not None:
        raise visit.failure


class _FileSystem:
    """The functions that GDAL calls. It knows an open file by a number."""

    def __init__(self) -> None:
        self._files: dict[int, Seekable] = {}
        self._at_end: set[int] = set()
        self._numbers = itertools.count(1)

    @staticmethod
    def _key(name: bytes) -> str:
        return posixpath.normpath("/" + name.decode().partition("/")[2]).strip("/")

    def stat(self, _: int, name: bytes, status: int, flags: int) -> int:
        file = _thread.visit.file_at(self._key(name))
        if file is None:
            return -1
        # The layout of `struct stat` differs between systems, so GDAL is made to fill it in.
        return gdal().VSIStatL(b"/vsisubfile/0_%d,%s" % (file.size, _EMPTY_FILE), status)

    def read_dir(self, _: int, name: bytes, most: int) -> int | None:
        names = _thread.visit.around.listing(self._key(name))
        if not names or 0 < most < len(names):  # GDAL then asks for each sidecar by name
            return None
        encoded = [name.encode() for name in names]
        return gdal().CSLDuplicate((c_char_p * (len(names) + 1))(*encoded, None))

    def open(self, _: int, name: bytes, mode: bytes) -> int | None:
        file = None if set(mode) & set(b"wa+") else _thread.visit.file_at(self._key(name))
        if file is None:
            return None
        number = next(self._numbers)
        self._files[number] = file
        return number

    def tell(self, number: int) -> int:
        return self._files[number].tell()

    def seek(self, number: int, offset: int, whence: int) -> int:
        self._at_end.discard(number)
        self._files[number].seek(ctypes.c_int64(offset).value, whence)
        return 0

    def read(self, number: int, buffer: int, size: int, count: int) -> int:
        if not size * count or _thread.visit.failure:
            return 0
        got = self._files[number].readinto((ctypes.c_char * (size * count)).from_address(buffer))
        if got < size * count:
            self._at_end.add(number)
        return got // size

    def eof(self, number: int) -> int:
        return number in self._at_end

    def close(self, number: int) -> int:
        self._at_end.discard(number)
        del self._files[number]
        return 0


def _callback(function: Callable, on_failure: Any, *types: Any) -> Any:
    def guarded(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except BaseException as error:  # it cannot pass through GDAL, so `visiting` raises it
            with suppress(AttributeError):
                _thread.visit.failure = _thread.visit.failure or error
            return on_failure

    return CFUNCTYPE(*types)(guarded)


@lru_cache(maxsize=1)
def _installed() -> dict[int, Any]:
    """The callbacks, which must stay alive, by their place in VSIFilesystemPluginCallbacksStruct.

    GDAL only ever adds to the end of that struct. The last two came with 3.10.
    """
    system, library = _FileSystem(), gdal()
    callbacks = {
        1: _callback(system.stat, -1, c_int, c_void_p, c_char_p, c_void_p, c_int),
        6: _callback(system.read_dir, None, c_void_p, c_void_p, c_char_p, c_int),
        7: _callback(system.open, None, c_void_p, c_void_p, c_char_p, c_char_p),
        8: _callback(system.tell, 0, c_uint64, c_void_p),
        9: _callback(system.seek, -1, c_int, c_void_p, c_uint64, c_int),
        10: _callback(system.read, 0, c_size_t, c_void_p, c_void_p, c_size_t, c_size_t),
        14: _callback(system.eof, 1, c_int, c_void_p),
        17: _callback(system.close, -1, c_int, c_void_p),
    }
    if int(library.GDALVersionInfo(b"VERSION_NUM")) >= 3_100_000:
        callbacks[22] = _callback(lambda number: 0, 0, c_int, c_void_p)  # error
        callbacks[23] = _callback(lambda number: None, None, None, c_void_p)  # clear_err
    table = library.VSIAllocFilesystemPluginCallbacksStruct()
    for place, callback in callbacks.items():
        table[place] = ctypes.cast(callback, c_void_p)
    library.VSIFCloseL(library.VSIFOpenL(_EMPTY_FILE, b"wb"))
    library.VSIInstallPluginHandler(_PREFIX, table)
    return callbacks
