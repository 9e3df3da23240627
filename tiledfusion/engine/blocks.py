"""Computes a large dask array block by block, in the way that suits the active scheduler."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import dask.array as da
import numpy as np

from tiledfusion.engine import batches, cluster, regions
from tiledfusion.engine.batches import BlockGraph, Index
from tiledfusion.graphs import computing


def compute_blocks(
    array: da.Array,
    wanted: Iterable[Index] | None = None,
    on_block: Callable[[], Any] = lambda: None,
) -> Iterator[tuple[Index, Any]]:
    """The (row, column) and value of each block of a 3-D array with one chunk of bands."""
    assert array.numblocks[0] == 1
    indices: list[Any] = list(np.ndindex(array.numblocks[1:]) if wanted is None else wanted)
    if not indices:
        return
    client = cluster.active_client()
    if client is None:
        size = batches.batch_size(computing.local_threads())
        graph = BlockGraph.of(array, indices)
        yield from batches.run_locally(computing.local_get(array), graph, size, on_block)
        return
    with cluster.explaining_failures():
        if regions.are_worth_it(len(indices), cluster.thread_count(client)):
            indices = yield from regions.run(client, array, indices, on_block)
        if indices:
            yield from batches.run_on_cluster(client, BlockGraph.of(array, indices), on_block)
