"""A member of a remote zip or tar, as a seekable file.

GDAL's own readers of archives hold a lock while they fetch, which rasterio waits for in other
threads without letting Python go on. Stacked on `vsi_plugin.py`, they would hang.
"""

import posixpath
import struct
import zipfile
import zlib
from dataclasses import dataclass, field
from functools import reduce
from operator import xor
from typing import IO, Any

from tiledfusion.storage.cached_file import CachedFile, Seekable

_DEFLATE, _GZIP = -zlib.MAX_WBITS, 16 + zlib.MAX_WBITS  # zlib's names for the two framings
_LEAST_SPAN = 1 << 20  # inflated bytes between two marks
_MOST_MARKS = 1024  # of about 70 kB each
_BITE = 32 << 10
_ZIP_HEADER = struct.Struct("<26xHH")  # it ends with the lengths of the name and the extra field
_SUMMED_SPAN = 64 << 10  # bytes of a stored member under one checksum, so read in any order


class DamagedFile(OSError):
    """The bytes are wrong, so another try is no use. The message follows "Cannot read NAME: "."""


@dataclass
class MemberPlace:
    """Where a member lies. Its marks let any thread take up the inflating in the middle."""

    size: int
    start: int  # in the archive, or in the inflated stream if there is one
    framing: int | None = None
    stream_start: int = 0
    checksum: int | None = None  # the CRC-32 that a zip states
    # By span, as it is first read: its CRC-32; if deflated, that of all up to its end.
    sums: dict[int, int] = field(default_factory=dict)
    marks: dict[int, tuple[int, Any]] = field(default_factory=dict)  # position and zlib's state

    @classmethod
    def in_tar(cls, start: int, size: int, is_gzipped: bool) -> "MemberPlace":
        return cls(size, start, _GZIP if is_gzipped else None)

    @classmethod
    def in_zip(cls, archive: CachedFile, name: str) -> "MemberPlace":
        with zipfile.ZipFile(archive) as listing:
            found = [i for i in listing.infolist() if posixpath.normpath(i.filename) == name]
        if not found:
            raise OSError(f"the archive no longer holds {name}")
        info = found[-1]
        if info.flag_bits & 1 or info.compress_type not in (0, zipfile.ZIP_DEFLATED):
            raise OSError("it is encrypted, or packed by another method than deflate. Unpack it")
        archive.seek(info.header_offset)
        lengths = _ZIP_HEADER.unpack(archive.read(_ZIP_HEADER.size))
        start = archive.tell() + sum(lengths)
        if info.compress_type == zipfile.ZIP_STORED:
            return cls(info.file_size, start, checksum=info.CRC)
        return cls(info.file_size, 0, _DEFLATE, start, info.CRC)


class MemberFile(Seekable):
    def __init__(self, archive: CachedFile | IO[bytes], place: MemberPlace) -> None:
        super().__init__(place.size)
        self._archive, self._place = archive, place
        self._span = max(_LEAST_SPAN, (place.start + place.size) // _MOST_MARKS)
        self._held = (-1, b"")
        if place.framing:
            place.marks.setdefault(0, (place.stream_start, zlib.decompressobj(place.framing)))

    @property
    def is_deflated(self) -> bool:
        return bool(self._place.framing)

    @property
    def _checked_span(self) -> int:
        return self._span if self.is_deflated else _SUMMED_SPAN

    @property
    def is_all_seen(self) -> bool:
        return len(self._place.sums) * self._checked_span >= self.size

    def verify(self) -> None:
        """Raise DamagedFile unless the checksum holds. Only bytes not yet seen are read."""
        place = self._place
        if place.checksum is None or not self.size:
            return
        span = self._checked_span
        count = -(-self.size // span)
        for number in range(count):
            if number not in place.sums:
                self._bytes_from(number * span, number * span + 1)
        sums = [place.sums[number] for number in range(count)]
        if (sums[-1] if self.is_deflated else _joined(sums, self.size)) != place.checksum:
            raise DamagedFile("the archive is damaged (a member fails its checksum)")

    def _summed(self, position: int, stop: int) -> memoryview:
        """Of a stored member, in whole spans."""
        first, skipped = divmod(position, _SUMMED_SPAN)
        stop = min(-(-stop // _SUMMED_SPAN) * _SUMMED_SPAN, self.size)
        self._archive.seek(self._place.start + position - skipped)
        content = memoryview(self._archive.read(stop - position + skipped))
        for number, start in enumerate(range(0, len(content), _SUMMED_SPAN), first):
            if number not in self._place.sums:
                self._place.sums[number] = zlib.crc32(content[start : start + _SUMMED_SPAN])
        return content[skipped:]

    def _bytes_from(self, position: int, stop: int) -> bytes | memoryview:
        if not self._place.framing:
            spans = range(position // _SUMMED_SPAN, (stop - 1) // _SUMMED_SPAN + 1)
            if self._place.checksum is not None and any(n not in self._place.sums for n in spans):
                return self._summed(position, stop)
            self._archive.seek(self._place.start + position)
            return self._archive.read(stop - position)
        number, skipped = divmod(self._place.start + position, self._span)
        if number != self._held[0]:
            for next_number in range(min(number, len(self._place.marks) - 1), number + 1):
                self._held = (next_number, self._inflated(next_number))
        return memoryview(self._held[1])[skipped:]

    def _inflated(self, number: int) -> bytes:
        """The span after one mark. It leaves the next mark."""
        position, state = self._place.marks[number]
        state = state.copy()
        wanted = min(self._span, self._place.start + self.size - number * self._span)
        content = bytearray()
        while len(content) < wanted:
            if state.eof and self._place.framing == _GZIP:  # a gzip file may be several, joined
                state = zlib.decompressobj(_GZIP)
            if state.eof:
                raise DamagedFile("the archive holds less than it says")
            self._archive.seek(position)
            packed = self._archive.read(_BITE)
            try:
                more = state.decompress(packed, wanted - len(content))
            except zlib.error as error:
                raise DamagedFile(f"the archive is damaged ({error})") from error
            if not packed and not more:
                raise OSError("the archive is cut short")
            content += more
            position += len(packed) - len(state.unused_data if state.eof else state.unconsumed_tail)
        if self._place.checksum is not None and number not in self._place.sums:
            self._place.sums[number] = zlib.crc32(content, self._place.sums.get(number - 1, 0))
        self._place.marks.setdefault(number + 1, (position, state))
        return bytes(content)


def _joined(sums: list[int], size: int) -> int:
    """The CRC-32 of `size` bytes, from those of its spans.

    A CRC is linear: what came before a span adds what it would add before as many zeros.
    """
    zeros = bytes(_SUMMED_SPAN)
    effects = [zlib.crc32(zeros, 1 << bit) ^ zlib.crc32(zeros) for bit in range(32)]
    total = 0
    for span_sum in sums[:-1]:
        total = reduce(xor, (e for bit, e in enumerate(effects) if total >> bit & 1), span_sum)
    last = zeros[: size - (len(sums) - 1) * _SUMMED_SPAN]
    return zlib.crc32(last, total) ^ zlib.crc32(last) ^ sums[-1]
