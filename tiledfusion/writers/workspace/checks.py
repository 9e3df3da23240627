"""Whether stored bytes are still those that were written."""

from collections.abc import Iterable

import xxhash

CHECKSUM_BYTES = 8


def checksum(pieces: Iterable[bytes | memoryview]) -> bytes:
    """XXH3, which keeps up with the memory, and lets other threads work meanwhile."""
    running = xxhash.xxh3_64()
    for piece in pieces:
        running.update(piece)
    return running.digest()
