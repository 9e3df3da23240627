"""The skeleton of a tiled TIFF: its tags, and where its blocks lie.

GDAL makes the tags and can encode the blocks, but only one process may write a file through it.
Writing the skeleton here lets any number of processes write blocks.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tiledfusion.writers.workspace.store import Location, store_of

_SUBFILE_TYPE, _WIDTH, _HEIGHT = 254, 256, 257
DESCRIPTION, OFFSETS, BYTE_COUNTS, JPEG_TABLES = 270, 324, 325, 347
_IS_OVERVIEW, _IS_MASK = 1, 4  # bits of the subfile type
# Tags that overviews leave out: description, software, georeferencing, GDAL's metadata, RPCs.
_FULL_IMAGE_ONLY = {270, 305, 33550, 33922, 34264, 34735, 34736, 34737, 42112, 50844}
_ASCII, _SHORT, _LONG, _LONG8 = 2, 3, 4, 16
_INTEGERS = {_SHORT: "<u2", _LONG: "<u4", _LONG8: "<u8"}
_BYTES_BY_TYPE = {
    1: 1,
    2: 1,
    3: 2,
    4: 4,
    5: 8,
    6: 1,
    7: 1,
    8: 2,
    9: 4,
    10: 8,
    11: 4,
    12: 8,
    16: 8,
    17: 8,
}

CLASSIC_LIMIT = 2**32 - 1

# How GDAL recognises a COG. The trailing space is its room to change NO to YES.
_COG_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_COG_MASK_LAYOUT = b"MASK_INTERLEAVED_WITH_IMAGERY=YES\n"


@dataclass(frozen=True)
class Tag:
    """A TIFF tag's value: its TIFF type code and its little-endian bytes."""

    kind: int
    content: bytes

    @classmethod
    def of(cls, numbers: ArrayLike, kind: int = _LONG) -> "Tag":
        return cls(kind, np.asarray(numbers).astype(_INTEGERS[kind]).tobytes())

    @property
    def numbers(self) -> NDArray:
        return np.frombuffer(self.content, _INTEGERS[self.kind]).astype(np.int64)


Directory = dict[int, Tag]


class DamagedTiff(ValueError):
    """A file is cut short, or is not the TIFF that it was written as."""


def read_directories(path: Location, count: int) -> list[Directory]:
    """The tags of the first `count` images of a little-endian TIFF or BigTIFF."""
    with store_of(path).reading(path) as read_span:

        def read(start: int, size: int) -> bytes:
            if len(content := read_span(start, size)) < size:
                raise DamagedTiff(f"{path.name} is cut short")
            return content

        def number(start: int, size: int) -> int:
            return int.from_bytes(read(start, size), "little")

        if (magic := read(0, 4)) not in (b"II+\0", b"II*\0"):
            raise DamagedTiff(f"{path.name} is no little-endian TIFF")
        word, counter, layout = (8, 8, "<HHQ8s") if magic == b"II+\0" else (4, 2, "<HHI4s")
        directories: list[Directory] = []
        link = word  # where the next directory's offset is stored
        while len(directories) < count:
            if not (start := number(link, word)):
                raise DamagedTiff(f"{path.name} lacks image {len(directories)}")
            table = read(start + counter, number(start, counter) * struct.calcsize(layout))
            link, tags = start + counter + len(table), {}
            for code, kind, length, value in struct.iter_unpack(layout, table):
                if kind not in _BYTES_BY_TYPE:
                    raise DamagedTiff(f"{path.name} has a tag of no known type")
                size = length * _BYTES_BY_TYPE[kind]
                if size > word:
                    value = read(int.from_bytes(value, "little"), size)
                tags[code] = Tag(kind, value[:size])
            directories.append(tags)
    return directories


def read_directory(path: Location) -> Directory:
    """The tags of the first image."""
    return read_directories(path, 1)[0]


def deflated_integers(
    shape: tuple[int, ...], dtype: np.dtype, block: tuple[int, int], description: str
) -> Directory:
    """The fewest tags that a reader needs for (band, y, x) pixels in interleaved blocks."""
    count, height, width = shape
    shorts: dict[int, int | list[int]] = {
        258: [8 * dtype.itemsize] * count,  # bits of each band
        259: 8,  # compression: deflate
        262: 1,  # photometric: black is 0
        277: count,
        284: 1,  # planar configuration: by pixel
        317: 2,  # predictor: horizontal differences
        322: block[1],
        323: block[0],
        338: [0] * (count - 1),  # the further bands are no alpha
        339: [2 if dtype.kind == "i" else 1] * count,  # signed or not
    }
    tags = {code: Tag.of(value, _SHORT) for code, value in shorts.items() if value}
    if description:
        tags[DESCRIPTION] = Tag(_ASCII, description.encode() + b"\0")
    return {**tags, _WIDTH: Tag.of(width), _HEIGHT: Tag.of(height)}


def overview_of(tags: Directory, shape: tuple[int, int]) -> Directory:
    """The tags of an overview of size `shape`, from those of the full image."""
    kept = {code: tag for code, tag in tags.items() if code not in _FULL_IMAGE_ONLY}
    return _resized(kept, shape, _IS_OVERVIEW)


def mask_of(tags: Directory, shape: tuple[int, int], is_overview: bool) -> Directory:
    """The tags of a mask of size `shape`, from those of a part's mask."""
    return _resized(tags, shape, _IS_MASK | _IS_OVERVIEW * is_overview)


def _resized(tags: Directory, shape: tuple[int, int], kind: int) -> Directory:
    return {
        **tags,
        _SUBFILE_TYPE: Tag.of(kind),
        _HEIGHT: Tag.of(shape[0]),
        _WIDTH: Tag.of(shape[1]),
    }


def with_blocks(tags: Directory, offsets: NDArray, sizes: NDArray, big: bool) -> Directory:
    return {**tags, OFFSETS: Tag.of(offsets, _LONG8 if big else _LONG), BYTE_COUNTS: Tag.of(sizes)}


def _even(content: bytes) -> bytes:
    """Pad to an even length: TIFF's offsets must be even."""
    return content + b"\0" * (len(content) % 2)


def header(directories: Sequence[Directory], big: bool, cog: bool, has_mask: bool = False) -> bytes:
    """All that comes before the blocks. Its length does not depend on the blocks' offsets."""
    word, counter = ("Q", "Q") if big else ("I", "H")
    size = struct.calcsize(word)
    magic = b"II+\0\x08\0\0\0" if big else b"II*\0"
    rules = _COG_LAYOUT + _COG_MASK_LAYOUT * has_mask
    layout = _even(b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n" % len(rules) + rules) * cog
    starts = [len(magic) + size + len(layout)]
    for tags in directories:
        starts.append(starts[-1] + struct.calcsize(counter) + len(tags) * (4 + 2 * size) + size)
    tables, values = bytearray(), bytearray()
    for tags, following in zip(directories, [*starts[1:-1], 0], strict=True):
        tables += struct.pack(f"<{counter}", len(tags))
        for code, tag in sorted(tags.items()):
            value = tag.content
            if len(value) > size:
                value = struct.pack(f"<{word}", starts[-1] + len(values))
                values += _even(tag.content)
            length = len(tag.content) // _BYTES_BY_TYPE[tag.kind]
            tables += struct.pack(f"<HH{word}{size}s", code, tag.kind, length, value)
        tables += struct.pack(f"<{word}", following)
    return magic + struct.pack(f"<{word}", starts[0]) + layout + tables + values


def file_of(tags: Directory, blocks: Sequence[bytes]) -> bytes:
    """A BigTIFF of one image."""
    sizes = np.array([len(block) for block in blocks])

    def head(start: int) -> bytes:
        offsets = start + sizes.cumsum() - sizes
        return header([with_blocks(tags, offsets, sizes, big=True)], big=True, cog=False)

    return b"".join([head(len(head(0))), *blocks])
