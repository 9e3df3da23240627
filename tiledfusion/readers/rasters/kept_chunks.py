"""Chunks that were decoded for a sample, kept until the pass over the whole scene takes them.

JPEG 2000 takes longer to decode than to fuse, and a sample touches up to 32 of its large blocks.
"""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from numpy.typing import NDArray

MOST_BYTES = 96 << 20  # in a process

_lock = threading.Lock()
# By the opened image, so that they go with it, and a file that is opened anew is read anew.
_chunks: WeakKeyDictionary[object, dict[Hashable, NDArray]] = WeakKeyDictionary()
_samples_under_way = 0


@contextmanager
def sampling() -> Iterator[None]:
    """What this process reads meanwhile, in any thread, will be wanted again."""
    global _samples_under_way
    with _lock:
        _samples_under_way += 1
    try:
        yield
    finally:
        with _lock:
            _samples_under_way -= 1


def _room() -> int:
    return MOST_BYTES - sum(each.nbytes for chunks in _chunks.values() for each in chunks.values())


def room() -> int:
    """In bytes."""
    with _lock:
        return _room()


def is_sampled(image: object) -> bool:
    """Whether some of its chunks are kept, and no sample is being read."""
    with _lock:
        return image in _chunks and not _samples_under_way


def offer(image: object, place: Hashable, pixels: NDArray) -> None:
    """Keep a copy, if it is for a sample and there is room."""
    with _lock:
        if _samples_under_way and pixels.nbytes <= _room():
            _chunks.setdefault(image, {})[place] = pixels.copy()


def release() -> None:
    with _lock:
        _chunks.clear()


def take(image: object, place: Hashable) -> NDArray | None:
    """The caller may change it. Another sample gets a copy."""
    with _lock:
        chunks = _chunks.get(image, {})
        if _samples_under_way and place in chunks:
            return chunks[place].copy()
        return chunks.pop(place, None)
