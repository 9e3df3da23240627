"""Checks, as pixels are read, that their files are whole and still those that were opened.

GDAL checks neither: it ignores a zip's checksums unless it reads a member straight through, and
it reads whatever a name holds now.
"""

import os
import posixpath
import re
import socket
import threading
import zipfile
import zlib
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from tiledfusion.geometry.window import Window
from tiledfusion.readers.gdal_io.archive_member import DamagedFile, MemberFile, MemberPlace
from tiledfusion.readers.gdal_io.fetched_file import FetchedFile, change_mark_of
from tiledfusion.readers.gdal_io.names import address_in, in_archive, link_in, local_file_in
from tiledfusion.readers.gdal_io.vsi_plugin import Visit
from tiledfusion.readers.rasters.jpeg_2000 import JPEG_2000, Codestream
from tiledfusion.readers.rasters.versions import file_stamp
from tiledfusion.storage.reading import facts_of

_BITE = 1 << 20  # bytes
# A remote member up to this size is checked at once: the cache keeps it for the pixels.
_SMALL_MEMBER = 32 << 20
_IN_ZIP = re.compile(r"/vsizip/|zip(\+file)?://")


class ChangedFile(OSError):
    """Its argument is the name of the file."""


@dataclass(frozen=True)
class OpenedFile:
    """A file as it was when an image was opened."""

    name: str  # as GDAL knows it
    version: tuple  # of a local file or archive, its stamp; else its size, change mark and hash
    local_path: str | None = None
    address: str = ""  # if it is remote: a URL for `storage/`, or a /vsi name for GDAL
    host: str = field(default_factory=socket.gethostname)

    @classmethod
    def on_disk(cls, name: str) -> "OpenedFile | None":
        path = local_file_in(name)
        return cls(name, stamp, path) if path and (stamp := file_stamp(path)) else None

    def check_unchanged(self) -> None:
        """Call it after a read, which it vouches for."""
        if self.local_path is None:
            link = link_in(self.address)  # if there is none, `check_fetched` asks GDAL
            is_same = link is None or tuple(facts_of(link)) == self.version
        elif not (now := file_stamp(self.local_path)):
            return  # reading says that it is missing
        elif self.host == socket.gethostname():
            is_same = now == self.version
        else:  # a worker may have a copy, with a time of its own
            first = _progress_of(self).stamps.setdefault(self.local_path, now)
            is_same = now == first and now[0] == self.version[0]
        if not is_same:
            raise ChangedFile(self.local_path or self.name)

    def check_local(self, window: Window | None) -> None:
        """Raise DamagedFile if the pixels in `window`, or else any, would be wrong."""
        assert self.local_path
        progress = _progress_of(self)
        if _IN_ZIP.match(self.name):
            with progress.lock:
                if not progress.is_whole:
                    member = self.name.partition(self.local_path)[2].lstrip("}!/")
                    _check_zip_member(self.local_path, member)
                    progress.is_whole = True
        elif self.name == self.local_path and (progress.codestream or not progress.is_surveyed):
            with Path(self.local_path).open("rb") as file:
                progress.check_codestream(file, os.fstat(file.fileno()).st_size, window)
        elif (in_tar := in_archive(self.name)) and not in_tar[3]:  # listing checks a gzipped one
            place = MemberPlace.in_tar(int(in_tar[1]), int(in_tar[2]), is_gzipped=False)
            with Path(self.local_path).open("rb") as archive:
                file_in_tar: Any = MemberFile(archive, place)
                progress.check_codestream(file_in_tar, place.size, window)

    def check_fetched(self) -> None:
        """For a file that GDAL fetches itself. Call it after a read, under the same settings."""
        if link_in(self.address) is None:
            mark = change_mark_of(self.address)
            if mark and self.version[1] and mark != self.version[1]:
                raise ChangedFile(self.name)
        progress, address = _progress_of(self), address_in(self.name)
        with progress.lock:
            if address and JPEG_2000.search(self.name) and not progress.is_surveyed:
                # Only the headers: GDAL's cache is too small to search the tiles from it.
                file: Any = FetchedFile(address, self.version[0])
                with file:
                    Codestream.of(file, file.size)
                progress.is_surveyed = True

    def check_relayed(self, visit: Visit, window: Window, pixel_count: int) -> None:
        """Call it after `window` was read, so that it finds the bytes in the cache."""
        progress = _progress_of(self)
        file: Any = visit.file_at(visit.key)
        is_member = isinstance(file, MemberFile)
        if not (is_member and file.is_deflated):  # a pass over its headers would fetch it all
            progress.check_codestream(file, file.size, window)
        if not is_member:
            return
        with progress.lock:
            if progress.is_whole:
                return
            if window not in progress.windows:
                progress.windows.add(window)
                progress.pixels_read += window.shape[0] * window.shape[1]
            # A checksum covers a whole member, which a run on a part of it should not fetch.
            is_all_wanted = progress.pixels_read >= pixel_count
            if is_all_wanted or file.is_all_seen or file.size <= _SMALL_MEMBER:
                file.verify()
                progress.is_whole = True


@dataclass
class _Progress:
    """How far this process has checked one file."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    stamps: dict[str, tuple] = field(default_factory=dict)  # the first that was seen here
    is_whole: bool = False  # by its checksum
    windows: set[Window] = field(default_factory=set)
    pixels_read: int = 0
    is_surveyed: bool = False
    codestream: Codestream | None = None

    def check_codestream(self, file: IO[bytes], size: int, window: Window | None) -> None:
        with self.lock:
            if not self.is_surveyed:
                self.codestream, self.is_surveyed = Codestream.of(file, size), True
        if found := self.codestream:
            for tile in list(found.unchecked) if window is None else found.tiles_under(window):
                found.check_tile(file, tile)


_finding = threading.Lock()


@lru_cache(maxsize=1024)
def _kept_progress(file: OpenedFile) -> _Progress:
    return _Progress()


def _progress_of(file: OpenedFile) -> _Progress:
    with _finding:
        return _kept_progress(file)


def _check_zip_member(path: str, name: str) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            by_name = {posixpath.normpath(info.filename): info for info in archive.infolist()}
            info = by_name.get(name)
            # GDAL also reads Deflate64, and spells some names otherwise.
            if info is None or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                return
            with archive.open(info) as member:
                while member.read(_BITE):  # zipfile compares the checksum at the end
                    pass
            with archive.open(info) as member:  # it may have been packed half downloaded
                Codestream.of(member, info.file_size)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise DamagedFile(f"the archive is damaged ({error})") from error
