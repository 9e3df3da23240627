"""Blocks that read some of another array's chunks."""

import dask.array as da
import numpy as np

from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.graphs.gather import gather_blocks


def test_a_graph_that_leaves_chunks_out_can_be_culled_again():
    values = np.arange(64.0).reshape(1, 8, 8)
    source = da.from_array(values, (1, 4, 4))
    for step in range(8):  # so many layers that a wrong order cannot pass by chance
        source = source.rechunk((1, 2, 2) if step % 2 else (1, 4, 4)) + 1
    gathered = gather_blocks(
        source,
        {(0, 0): [(3, 3)]},
        lambda index, wanted, chunk: chunk,
        np.zeros,
        name="corner",
        chunks=((2,), (2,)),
        dtype=float,
    )
    assert np.array_equal(gathered.compute(), values[:, 6:, 6:] + 8)
    assert np.array_equal(dict(compute_blocks(gathered))[0, 0], values[:, 6:, 6:] + 8)
