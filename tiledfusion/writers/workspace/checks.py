"""Whether stored bytes are still those that were written."""

from collections.abc import Iterable

import numpy as np
import xxhash
from numpy.typing import NDArray

CHECKSUM_BYTES = 8
_PAGE = 4096  # bytes: the least that a file system loses
_SECTOR = 256  # bytes: divides a page, and every uncompressed block


def checksum(pieces: Iterable[bytes | memoryview]) -> bytes:
    """XXH3, which keeps up with the memory, and lets other threads work meanwhile."""
    running = xxhash.xxh3_64()
    for piece in pieces:
        running.update(piece)
    return running.digest()


def has_lost_page(content: bytes) -> bool:
    """Whether a compressed file has a page of zeros, as a crash leaves of an unwritten one."""
    pages = (content[start : start + _PAGE] for start in range(0, len(content), _PAGE))
    return any(page.count(0) == len(page) for page in pages)


def has_lost_pixels(block: NDArray, height: int, width: int) -> bool:
    """Whether an uncompressed (y, x, ...) block has a run of zeros in its `height` × `width`."""
    is_pixel = np.zeros(block.shape, bool)
    is_pixel[:height, :width] = True
    sectors = block.view(np.uint8).reshape(-1, _SECTOR)
    has_pixels = is_pixel.repeat(block.itemsize).reshape(-1, _SECTOR).any(axis=1)
    return bool((has_pixels & ~sectors.any(axis=1)).any())
