"""The files of a delivery, in a folder or an archive. Nothing in it is trusted."""

import gzip
import os
import posixpath
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from tiledfusion.errors import InputError
from tiledfusion.readers.rasters.source import Source, open_tile
from tiledfusion.storage.address import Address
from tiledfusion.storage.retries import StoreError

METADATA_LIMIT = 16 << 20  # bytes
_DOCUMENT_LIMIT = 128 << 20  # bytes: some thousands of STAC items
MAX_FOLDER_DEPTH = 6
_TARS = (".tar", ".tar.gz", ".tgz")
_ARCHIVE_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
)

_files_read: ContextVar[list[str] | None] = ContextVar("files_read", default=None)


@contextmanager
def noting_files_read() -> Iterator[list[str]]:
    """A list that receives the name of each metadata file that is read in the block."""
    names: list[str] = []
    token = _files_read.set(names)
    try:
        yield names
    finally:
        _files_read.reset(token)


def is_archive(path: Path | Address) -> bool:
    return path.name.lower().endswith((".zip", *_TARS))


def is_local(reference: str) -> bool:
    """Whether a reference stays in its folder: it has no URL, root, drive or `..`."""
    parts = reference.replace("\\", "/").split("/")
    return bool(parts[0]) and ".." not in parts and ":" not in reference


@dataclass(frozen=True)
class Delivery:
    """A vendor's product as it was delivered: a folder, a zip or a tar."""

    root: Any  # an absolute Path; a RemoteDelivery's is an Address

    @property
    def is_folder(self) -> bool:
        return self.root.is_dir()

    @property
    def parent(self) -> "Delivery":
        return Delivery(self.root.parent)

    def _location(self, name: str = "") -> str:
        """Of a file in the folder, or of the archive itself."""
        return str(self.root / name)

    def _open(self, name: str = "") -> IO[bytes]:
        return (self.root / name).open("rb")

    def _has_file(self, name: str) -> bool:
        return (self.root / name).is_file()

    def _names_in_folder(self) -> list[str]:
        names = []
        for folder, subfolders, files in os.walk(self.root, followlinks=True):
            relative = Path(folder).relative_to(self.root)
            names += [(relative / name).as_posix() for name in files]
            if len(relative.parts) >= MAX_FOLDER_DEPTH:
                subfolders.clear()
        return names

    @property
    def _kind(self) -> str:
        if self.is_folder:
            return "folder"
        return "tar" if self.root.name.lower().endswith(_TARS) else "zip"

    @cached_property
    def _tar_entries(self) -> dict[str, tarfile.TarInfo]:
        with self._open() as packed, tarfile.open(fileobj=packed) as tar:
            entries = {entry.name: entry for entry in tar if entry.isfile()}
            # Listing has inflated nearly all of it. The checksum is compared at the very end.
            while isinstance(tar.fileobj, gzip.GzipFile) and tar.fileobj.read(1 << 20):
                pass
            return entries

    @cached_property
    def members(self) -> list["Member"]:
        try:
            if self._kind == "zip":
                with self._open() as packed, zipfile.ZipFile(packed) as archive:
                    names = archive.namelist()
            elif self._kind == "tar":
                names = list(self._tar_entries)
            else:
                names = self._names_in_folder()
        except StoreError as error:
            raise InputError(f"Cannot read {self.root}: {error}.") from None
        except _ARCHIVE_ERRORS as error:
            raise InputError(
                f"Cannot open {self.root}: {error}. Is the download complete?"
            ) from error
        return [
            Member(self, name)
            for name in sorted(names)
            if not posixpath.basename(name).startswith(".")
        ]

    def find(self, name: str) -> "Member | None":
        """Look a file up, ignoring case: copies between systems often change it."""
        if self._kind == "folder" and self._has_file(name):
            return Member(self, name)
        wanted = posixpath.normpath(name).lower()
        return next((m for m in self.members if posixpath.normpath(m.name).lower() == wanted), None)

    def read(self, name: str, size: int) -> bytes:
        if self._kind == "zip":
            with (
                self._open() as packed,
                zipfile.ZipFile(packed) as archive,
                archive.open(name) as file,
            ):
                return file.read(size)
        if self._kind == "tar":
            with self._open() as packed, tarfile.open(fileobj=packed) as tar:
                content = tar.extractfile(self._tar_entries[name])
                return content.read(size) if content else b""
        with self._open(name) as file:
            return file.read(size)

    def read_document(self, name: str, size: int) -> bytes:
        """As `read`, for a file that a server may compose on request."""
        return self.read(name, size)

    def gdal_path(self, name: str) -> str:
        if self._kind == "folder":
            return self._location(name)
        if self._kind == "zip":
            return f"/vsizip/{{{self._location()}}}/{posixpath.normpath(name)}"
        # By position: GDAL's own tar reader misses long and accented names in pax headers.
        entry = self._tar_entries[name]
        inflate = "" if self.root.suffix.lower() == ".tar" else "/vsigzip/"
        return f"/vsisubfile/{entry.offset_data}_{entry.size},{inflate}{self._location()}"

    @property
    def archive(self) -> str | None:
        return None if self.is_folder else self._location()


@dataclass(frozen=True)
class Member:
    """One file of a delivery. `name` is its path from the delivery's root."""

    delivery: Delivery
    name: str

    def __str__(self) -> str:
        return str(self.delivery.root / self.name)

    @property
    def basename(self) -> str:
        return posixpath.basename(self.name)

    def beside(self, reference: str) -> "Member | None":
        """The file that `reference` names, relative to this file's folder, or None."""
        relative = reference.strip().replace("\\", "/")
        if not is_local(relative):
            raise InputError(
                f"{self} refers to {reference!r}, outside the product. It is not followed."
            )
        return self.delivery.find(posixpath.join(posixpath.dirname(self.name), relative))

    def require(self, reference: str) -> "Member":
        """Like `beside`, but a missing file is an InputError."""
        member = self.beside(reference)
        if member is None:
            raise InputError(
                f"The file {reference} is missing: {self} lists it. Get the whole delivery."
            )
        return member

    def read(self, size: int = METADATA_LIMIT + 1) -> bytes:
        """The whole file, or its first `size` bytes."""
        if (names := _files_read.get()) is not None:
            names.append(str(self))
        return self._read_by(self.delivery.read, size, METADATA_LIMIT)

    def read_document(self) -> bytes:
        """The whole of a catalogue's file, which may be large and need not be a file at all."""
        return self._read_by(self.delivery.read_document, _DOCUMENT_LIMIT + 1, _DOCUMENT_LIMIT)

    def _read_by(self, reader: Callable[[str, int], bytes], size: int, limit: int) -> bytes:
        try:
            content = reader(self.name, size)
        except _ARCHIVE_ERRORS as error:
            raise InputError(f"Cannot read {self}: {error}.") from error
        if len(content) > limit:
            raise InputError(f"{self} is too large: the limit for metadata is {limit >> 20} MiB.")
        return content

    def open_image(self) -> Source:
        return open_tile(self.delivery.gdal_path(self.name), str(self), self.delivery.archive)
