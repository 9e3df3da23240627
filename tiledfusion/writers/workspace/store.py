"""Where an output and its parts are kept: on a disk, or in a bucket. The writers use both alike."""

import math
import os
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock
from rasterio.io import DatasetReader, MemoryFile

from tiledfusion.errors import InputError
from tiledfusion.files import replacing
from tiledfusion.readers.rasters.pixels import open_quietly
from tiledfusion.storage.address import Address, is_address
from tiledfusion.storage.lease import Lease, leased
from tiledfusion.storage.retries import Denied, NotFound
from tiledfusion.storage.services import REQUESTS_AT_ONCE, Service, service_of, writable_address

Location = Path | Address
SpanReader = Callable[[int, int], bytes]  # from a start and a size; shorter at the file's end

LOCK = "lock"  # the lock file's name, and how that of a lease begins
WORK_ENDING = ".partial"  # after an output's name, in that of its folder of work
ZARR_MARKERS = (".zgroup", ".zarray", "zarr.json")
_READ_AHEAD = 16 << 10  # bytes: enough for a part's tags
# Bytes. Linux caches a larger write in huge pages, which took five times as long on a VM.
_WRITTEN_AT_ONCE = 256 << 10
_MADE_A_PATH = re.compile(r"(s3|gs|gcs|az):/[^/]", re.I)


def location_of(name: str | os.PathLike | Address) -> Location:
    """An output's absolute path, or its address in a bucket."""
    text = str(name) if isinstance(name, Address) else os.fspath(name)
    if _MADE_A_PATH.match(text):
        raise InputError(f"{text} lacks a slash. Give an address as text: a Path drops one of two.")
    if not is_address(text):
        return Path(text).expanduser().absolute()
    return writable_address(text)


def as_returned(location: Location) -> Path | str:
    """For a caller: a Path, or an address as text."""
    return location if isinstance(location, Path) else str(location)


class Store(ABC):
    """Its methods take the locations for which `store_of` gives it."""

    is_local: bool  # a file there can be renamed, written in place, and cheaply read again
    reads_at_once: int

    @abstractmethod
    def size(self, path: Any) -> int | None:
        """None unless it is a file."""

    @abstractmethod
    def exists(self, path: Any) -> bool:
        """As a file or as a folder."""

    @abstractmethod
    def names_in(self, folder: Any, start: str = "") -> Iterator[str]:
        """None if the folder is missing. On a disk, `start` matches in any letter case."""

    @abstractmethod
    def read(self, path: Any) -> bytes:
        """Empty if it is missing."""

    @abstractmethod
    def reading(self, path: Any) -> AbstractContextManager[SpanReader]: ...

    @abstractmethod
    def opening(self, path: Any) -> AbstractContextManager[DatasetReader]:
        """For an image that is small enough to be held in memory."""

    @abstractmethod
    def put(self, path: Any, *pieces: bytes, synced: bool = False) -> str:
        """Write a file that appears whole. Returns a bucket's checksum of it."""

    @abstractmethod
    def move(self, source: Any, target: Any) -> None: ...

    @abstractmethod
    def make_folder(self, folder: Any) -> None: ...

    @abstractmethod
    def remove(self, paths: Sequence[Any]) -> None:
        """Files, whether or not they exist."""

    @abstractmethod
    def remove_all(self, path: Any) -> None:
        """A file, or a folder with all in it, whether or not it exists."""

    @abstractmethod
    def discard(self, folder: Any) -> None:
        """Remove what can be removed of a folder of work. A lease is left to its holder."""

    @abstractmethod
    def locking(self, folder: Any) -> AbstractContextManager[Lease | None]:
        """Hold a folder's lock. In a bucket it is a lease, which a silent run can lose."""

    def is_zarr(self, path: Any) -> bool:
        return any(self.size(path / marker) is not None for marker in ZARR_MARKERS)

    def link_target(self, path: Any) -> Path | None:
        """None unless it is a link."""
        return None

    def free_bytes(self, folder: Any) -> float:
        return math.inf


class Disk(Store):
    is_local = True
    reads_at_once = 1

    def size(self, path: Path) -> int | None:
        return path.stat().st_size if path.is_file() else None

    def exists(self, path: Path) -> bool:
        return path.exists()

    def names_in(self, folder: Path, start: str = "") -> Iterator[str]:
        try:
            names = [path.name for path in folder.iterdir()]
        except (FileNotFoundError, NotADirectoryError):
            names = []
        return (name for name in names if name.lower().startswith(start.lower()))

    def read(self, path: Path) -> bytes:
        try:
            return path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return b""

    @contextmanager
    def reading(self, path: Path) -> Iterator[SpanReader]:
        with path.open("rb") as file:
            end = file.seek(0, os.SEEK_END)

            def read(start: int, size: int) -> bytes:
                file.seek(min(start, end))  # a damaged file may ask for anything
                return file.read(min(size, end))

            yield read

    def opening(self, path: Path) -> AbstractContextManager[DatasetReader]:
        return open_quietly(path)

    def put(self, path: Path, *pieces: bytes, synced: bool = False) -> str:
        with replacing(path, synced=synced) as temporary, temporary.open("wb") as file:
            for piece in pieces:
                for start in range(0, len(piece), _WRITTEN_AT_ONCE):
                    file.write(memoryview(piece)[start : start + _WRITTEN_AT_ONCE])
        return ""

    def move(self, source: Path, target: Path) -> None:
        source.replace(target)

    def make_folder(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)

    def remove(self, paths: Sequence[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)

    def remove_all(self, path: Path) -> None:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def discard(self, folder: Path) -> None:
        # A failed run's tasks may still be writing; the next run clears what is left.
        shutil.rmtree(folder, ignore_errors=True)

    @contextmanager
    def locking(self, folder: Path) -> Iterator[None]:
        with FileLock(folder / LOCK).acquire(timeout=0):
            yield

    def is_zarr(self, path: Path) -> bool:
        markers = (path / name for name in ZARR_MARKERS)
        return any(map(os.path.exists, markers))  # unlike Path's, false in an unreadable folder

    def link_target(self, path: Path) -> Path | None:
        return Path(os.path.realpath(path)) if path.is_symlink() else None

    def free_bytes(self, folder: Path) -> float:
        return shutil.disk_usage(folder).free


class Bucket(Store):
    """A folder is a prefix, and exists while an object's key begins with it."""

    is_local = False
    reads_at_once = REQUESTS_AT_ONCE

    def __init__(self, service: Service):
        self._service = service

    def size(self, path: Address) -> int | None:
        entry = self._service.entry(path)
        return None if entry is None else entry.size

    def exists(self, path: Address) -> bool:
        return self.size(path) is not None or any(self.names_in(path))

    def names_in(self, folder: Address, start: str = "") -> Iterator[str]:
        try:
            yield from self._service.names_in(folder, start)
        except Denied:
            # A search for out.RPB reaches beyond out.tif*, which is all that a run must be granted.
            if not start or f"{WORK_ENDING}/" in f"{folder.key}/":
                raise

    def read(self, path: Address) -> bytes:
        try:
            return self._service.read(path)
        except NotFound:
            return b""

    @contextmanager
    def reading(self, path: Address) -> Iterator[SpanReader]:
        first, kept = 0, b""

        def read(start: int, size: int) -> bytes:
            nonlocal first, kept
            if not first <= start <= start + size <= first + len(kept):
                span = range(start, start + max(size, _READ_AHEAD))
                first, kept = start, self._service.read(path, span)
            return kept[start - first : start - first + size]

        yield read

    @contextmanager
    def opening(self, path: Address) -> Iterator[DatasetReader]:
        with MemoryFile(self._service.read(path)) as file, open_quietly(file.name) as dataset:
            yield dataset

    def put(self, path: Address, *pieces: bytes, synced: bool = False) -> str:
        return self._service.put(path, b"".join(pieces))

    def move(self, source: Address, target: Address) -> None:
        self._service.copy(source, target)
        self.remove([source])

    def make_folder(self, folder: Address) -> None:
        """It appears with its first object."""

    def remove(self, paths: Sequence[Address]) -> None:
        self._service.remove(paths)

    def remove_all(self, path: Address) -> None:
        # Not by `/`, which would drop the last slash of a folder's marker.
        keys = [f"{path.key}/{rest}" for rest in self._service.objects_under(path)]
        self.remove([*(replace(path, key=key) for key in keys), path])
        self._service.remove_empty_folders(path)

    def discard(self, folder: Address) -> None:
        names = [name for name in self._service.objects_under(folder) if not name.startswith(LOCK)]
        self.remove([replace(folder, key=f"{folder.key}/{name}") for name in names])

    def locking(self, folder: Address) -> AbstractContextManager[Lease]:
        return leased(folder)


def store_of(location: Location) -> Store:
    return Disk() if isinstance(location, Path) else Bucket(service_of(location))
