"""Finds the damage in a JPEG 2000 file that its decoder would turn into wrong pixels.

The format has no checksum, and zeros decode without an error. But an unfinished download shows:
it breaks the chain of the tiles' headers, or leaves more zeros in a row than an encoder writes.
"""

import math
import re
import struct
from dataclasses import dataclass, field
from typing import IO

from tiledfusion.geometry.window import Window
from tiledfusion.readers.gdal_io.archive_member import DamagedFile

JPEG_2000 = re.compile(r"\.(jp2|j2k|ntf|nitf)($|\?)", re.I)  # which NITF mostly holds

_SIGNATURE_BOX = b"\0\0\0\x0cjP  \r\n\x87\n"
# The standard's markers.
_SOC, _SIZ, _COD, _COC, _CAP = b"\xff\x4f", b"\xff\x51", b"\xff\x52", b"\xff\x53", b"\xff\x50"
_SOT, _SOD, _EOC = b"\xff\x90", b"\xff\x93", b"\xff\xd9"
_TILE_PART = struct.Struct(">2xHI2x")  # after its marker: the tile's number and the part's length
_NITF_LENGTHS = (slice(354, 360), slice(363, 369), slice(369, 379))  # header, subheader, image
_LEAST_HOLE = 4096  # bytes: a disk's block. Coded samples look random, and have no such run.
_BITE = 1 << 20


def _damaged(position: int) -> DamagedFile:
    return DamagedFile(f"its JPEG 2000 data break off near byte {position:,}")


def _take(file: IO[bytes], count: int) -> bytes:
    content = file.read(max(count, 0))
    if len(content) != count:
        raise _damaged(file.tell())
    return content


def _codestream_in(file: IO[bytes], size: int) -> range | None:
    """Its bytes in a JP2, a bare codestream, or the first image of a NITF 2.1."""
    start, head = 0, file.read(_NITF_LENGTHS[-1].stop)
    if head.startswith((b"NITF02.10", b"NSIF")) and all(head[at].isdigit() for at in _NITF_LENGTHS):
        header, subheader, image = (int(head[at]) for at in _NITF_LENGTHS)
        start, size = header + subheader, min(size, header + subheader + image)
        file.seek(start)
        head = file.read(len(_SIGNATURE_BOX))
    if head.startswith(_SOC + _SIZ):
        return range(start, size)
    if not head.startswith(_SIGNATURE_BOX):
        return None
    while True:
        file.seek(start)
        length, kind = struct.unpack(">I4s", _take(file, 8))
        if length == 1:
            (length,) = struct.unpack(">Q", _take(file, 8))
        if kind == b"jp2c":  # a length of 0 is the rest of the file
            return range(file.tell(), min(start + length, size) if length >= 8 else size)
        if length < 8:
            raise _damaged(start)
        start += length


def _header(file: IO[bytes], last_marker: bytes) -> dict[bytes, bytes]:
    """The segments from here on by their markers. The file is left after `last_marker`."""
    segments = {}
    while (marker := _take(file, 2)) != last_marker:
        if marker[0] != 0xFF:
            raise _damaged(file.tell())
        segments[marker] = _take(file, int.from_bytes(_take(file, 2)) - 2)
    return segments


def _most_packets(coding: bytes, tile: tuple[int, int], bands: int) -> int:
    """In one tile. An empty packet may be one zero byte, so a blank tile is that many zeros."""
    layers, levels = int.from_bytes(coding[2:4]), coding[5]
    exponents = coding[10:] or b"\xff" * (levels + 1)  # of each level's precincts, coarsest first
    precincts = sum(
        (math.ceil(tile[0] / 2 ** (halvings + (both >> 4))) + 1)
        * (math.ceil(tile[1] / 2 ** (halvings + (both & 15))) + 1)
        for halvings, both in enumerate(reversed(exponents))
    )
    return layers * bands * precincts


@dataclass
class Codestream:
    """Where each tile's data lie."""

    tile: tuple[int, int]  # rows and columns
    origin: tuple[int, int]  # of the image, from the first tile's corner
    tiles_across: int
    least_hole: int | None  # bytes; None if sound data may hold any run of zeros
    unchecked: dict[int, list[range]] = field(default_factory=dict)  # by the tile's number

    @classmethod
    def of(cls, file: IO[bytes], size: int) -> "Codestream | None":
        """Follow the tiles' headers to the end, or raise DamagedFile. None for other formats."""
        span = _codestream_in(file, size)
        if span is None:
            return None
        file.seek(span.start + len(_SOC))
        try:
            codestream = cls._described_by(_header(file, _SOT))
        except (KeyError, IndexError, ZeroDivisionError, struct.error):
            raise _damaged(span.start) from None
        marker = _SOT
        while marker == _SOT:
            start = file.tell() - len(_SOT)
            number, length = _TILE_PART.unpack(_take(file, _TILE_PART.size))
            stop = start + length if length else span.stop - len(_EOC)
            if not file.tell() <= stop <= span.stop:
                raise _damaged(start)
            codestream.unchecked.setdefault(number, []).append(range(file.tell(), stop))
            file.seek(stop)
            marker = _EOC if stop == span.stop else file.read(2)  # some encoders leave it out
        if marker != _EOC:
            raise _damaged(stop)
        return codestream

    @classmethod
    def _described_by(cls, header: dict[bytes, bytes]) -> "Codestream":
        width, left, top, tile_width, tile_height, tile_left, tile_top, bands = struct.unpack_from(
            ">2xI4x6IH", header[_SIZ]
        )
        tile = tile_height, tile_width
        # A band may be cut into other packets, and high-throughput coding stores raw bits.
        is_plain = _COC not in header and _CAP not in header
        return cls(
            tile,
            (top - tile_top, left - tile_left),
            math.ceil((width - tile_left) / tile_width),
            _LEAST_HOLE + _most_packets(header[_COD], tile, bands) if is_plain else None,
        )

    def tiles_under(self, window: Window) -> list[int]:
        rows, columns = (
            range((part.start + origin) // side, (part.stop + origin - 1) // side + 1)
            for part, origin, side in zip(window, self.origin, self.tile, strict=True)
        )
        return [row * self.tiles_across + column for row in rows for column in columns]

    def check_tile(self, file: IO[bytes], number: int) -> None:
        """Raise DamagedFile for a hole of zeros. A sound tile is searched only once."""
        for part in self.unchecked.get(number, ()):
            if not part or self.least_hole is None:
                continue
            file.seek(part.start)
            if _header(file, _SOD).keys() & {_COD, _COC}:  # it has its own number of packets
                break
            hole, held = bytes(self.least_hole), b""
            while (left := part.stop - file.tell()) > 0:
                held = held[-len(hole) :] + _take(file, min(left, _BITE))
                if (found := held.find(hole)) >= 0:
                    raise _damaged(file.tell() - len(held) + found)
        self.unchecked.pop(number, None)
