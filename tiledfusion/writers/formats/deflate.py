"""The default encoding of integers. ISA-L deflates twice as fast as GDAL's libdeflate."""

from itertools import product

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from tiledfusion.kernels.interleaving import fill_block
from tiledfusion.writers.formats import tiff

_LEVEL = 2  # of ISA-L's 0 to 3: as quick as 1, and on real scenes as small as 3


def encoded(pixels: NDArray, block: tuple[int, int], note: str) -> bytes:
    """As `Encoding.encode`, for deflate with the horizontal predictor."""
    unsigned = np.ascontiguousarray(pixels).view(f"u{pixels.itemsize}")
    differences = np.empty((block[0], block[1] * len(pixels)), unsigned.dtype)
    blocks = []
    for top, left in product(*map(range, (0, 0), pixels.shape[1:], block)):
        fill_block(unsigned, top, left, True, differences)
        blocks.append(isal_zlib.compress(differences, _LEVEL))
    tags = tiff.deflated_integers(pixels.shape, pixels.dtype, block, note)
    return tiff.file_of(tags, blocks)
