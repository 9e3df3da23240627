"""Small files that appear whole or not at all, and digests to know them by."""

import errno
import glob
import hashlib
import json
import os
import secrets
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from tiledfusion.errors import RunError

_SYNCS_AT_ONCE = 16  # a file system commits those that wait together
_SYNC_EVERY = 16 << 20  # bytes, at the most often
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)  # from a file system that lacks a call


def digest(record: Any) -> str:
    """A hash of a JSON-serialisable value, in 32 hex digits, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:32]


def first_cause(error: BaseException) -> str:
    """The message at the root of a chain: rasterio's own says only that a write failed."""
    while error.__cause__ is not None:
        error = error.__cause__
    return (getattr(error, "strerror", None) or str(error)).rstrip(".")


@contextmanager
def naming_failures(path: object) -> Iterator[None]:
    """Report a failure to write, such as a full disk, with the file's name."""
    try:
        yield
    except OSError as error:
        raise RunError(f"Cannot write {path}: {first_cause(error)}.") from error


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    is_folder = path.is_dir()
    if is_folder and not (os.name == "posix" and os.access(path, os.R_OK)):
        return  # it cannot be opened
    descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def sync_with_contents(path: Path) -> None:
    """`sync` a file or a whole folder, and the sidecar files that are named after it."""
    paths = [path, *path.parent.glob(f"{glob.escape(path.name)}.*"), *path.rglob("*")]
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
        list(pool.map(sync, paths))


def _release(file: BinaryIO, start: int, size: int) -> None:
    """Drop a span's written pages from the cache. The others set off for the disk, unawaited."""
    if not hasattr(os, "posix_fadvise"):
        return
    try:
        os.posix_fadvise(file.fileno(), start, size, os.POSIX_FADV_DONTNEED)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def write_through(file: BinaryIO, content: memoryview) -> None:
    """Write, and start sending it to the disk, so that a last `sync` finds little to do."""
    start = file.tell()
    file.write(content)
    file.flush()
    _release(file, start, content.nbytes)


def release_written(path: Path) -> None:
    """`_release` the whole file, so that later writes reuse the pages that are on the disk."""
    with path.open("rb") as file:
        _release(file, 0, 0)  # a size of 0 stands for all


def write_syncing(path: Path, pieces: Iterable[bytes]) -> None:
    """Write a large file, and send it to the disk meanwhile: a last `sync` finds little to do.

    What is sent leaves the cache, so that it does not push out the files that it is made from.
    """

    def send(size: int) -> None:
        sync(path)
        _release(file, 0, size)

    syncing: Future[None] | None = None
    unsynced = 0
    with path.open("wb", buffering=1 << 16) as file, ThreadPoolExecutor(1) as pool:
        for piece in pieces:
            unsynced += file.write(piece)
            if unsynced >= _SYNC_EVERY and (syncing is None or syncing.done()):
                if syncing:
                    syncing.result()  # the system reports a failed write only once
                syncing, unsynced = pool.submit(send, file.tell()), 0
    if syncing:
        syncing.result()


@contextmanager
def replacing(path: Path, *, synced: bool = True) -> Iterator[Path]:
    """A temporary name that takes the place of `path` if the block succeeds.

    Unless it is `synced`, a crash of the machine may leave `path` with part of its content.
    """
    temporary = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    with naming_failures(path):
        try:
            yield temporary
            if synced:
                sync(temporary)
            temporary.replace(path)
            if synced:
                sync(path.parent)
        finally:
            temporary.unlink(missing_ok=True)
