"""A remote object as a seekable file. All such files of a process share one cache of pages.

Calibration, halos and every reopening of an image come back to bytes that were read before.
"""

import io
import os
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

from tiledfusion.storage.reading import Link, ObjectFacts, read_range

PAGE = 16 << 10  # bytes; small, since JPEG 2000 is searched by reading a few bytes of each tile
CACHE_SIZE = 256 << 20
_MOST_PAGES_AHEAD = 64
_MOST_PAGES_A_REQUEST = 1024


class _Pages:
    """The pages used last. One that a thread is fetching is waited for, not fetched twice."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._held: OrderedDict[tuple, bytes] = OrderedDict()
        self._coming: set[tuple] = set()
        self._changed = threading.Condition()

    def get_or_claim(self, file: Hashable, wanted: range) -> bytes | range:
        """The first wanted page; or else a run of absent ones, which the caller must `deliver`."""
        first = (file, wanted.start)
        with self._changed:
            self._changed.wait_for(lambda: first not in self._coming)
            if first in self._held:
                self._held.move_to_end(first)
                return self._held[first]
            known = (n for n in wanted if (file, n) in self._held or (file, n) in self._coming)
            run = range(wanted.start, next(known, wanted.stop))
            self._coming.update((file, number) for number in run)
            return run

    def deliver(self, file: Hashable, run: range, content: bytes) -> None:
        """`content` is empty if the request failed."""
        with self._changed:
            self._coming.difference_update((file, number) for number in run)
            for number, start in zip(run, range(0, len(content), PAGE), strict=False):
                self._held[file, number] = content[start : start + PAGE]
            while len(self._held) > CACHE_SIZE // PAGE:
                self._held.popitem(last=False)
            self._changed.notify_all()


pages = _Pages()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pages.clear)


class Seekable(io.RawIOBase):
    """A file of a known size. A read is short only at its end."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._position = 0

    def _bytes_from(self, position: int, stop: int) -> bytes | memoryview:
        """At least one byte, and as many more as are at hand."""
        raise NotImplementedError

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if position < 0:
            raise OSError("a position before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        start, stop = self._position, min(self._position + len(out), self.size)
        while self._position < stop:
            part = self._bytes_from(self._position, stop)[: stop - self._position]
            if not part:
                raise OSError("the file is cut short")
            out[self._position - start :][: len(part)] = part
            self._position += len(part)
        return self._position - start


class CachedFile(Seekable):
    """One version of an object."""

    def __init__(self, link: Link, facts: ObjectFacts) -> None:
        super().__init__(facts.size)
        self._link, self._facts = link, facts
        # Without a mark, equal facts from another time may be of other content.
        self._key = (link.url, facts, None if facts.change_mark else id(facts))
        self._last_run = range(0)
        self._streak = 0  # pages fetched in a row

    def _bytes_from(self, position: int, stop: int) -> memoryview:
        first, skipped = divmod(position, PAGE)
        return memoryview(self._from_page(first, -(-stop // PAGE)))[skipped:]

    def _from_page(self, first: int, stop: int) -> bytes:
        """One page or more. The longer a reader goes straight on, the more is fetched ahead."""
        streak = self._streak if first == self._last_run.stop else 0
        stop = max(stop, first + min(streak, _MOST_PAGES_AHEAD))
        stop = min(stop, first + _MOST_PAGES_A_REQUEST, -(-self.size // PAGE))
        run = pages.get_or_claim(self._key, range(first, stop))
        if isinstance(run, bytes):
            return run
        content = b""
        try:
            content = read_range(
                self._link, self._facts, run.start * PAGE, min(run.stop * PAGE, self.size)
            )
        finally:
            pages.deliver(self._key, run, content)
        self._last_run, self._streak = run, streak + len(run)
        return content
