"""Computes the blocks of a large dask array in batches, in bounded memory.

Given a whole scene's graph, dask holds about six rows of tiles, and a cluster's scheduler takes
long to start. So the graph goes out a few rows at a time, down strips of bounded width. What two
batches share, such as the chunks under a halo, is carried over and not read again.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import dask.array as da
from dask.callbacks import Callback
from dask.core import get_dependencies
from dask.task_spec import Task

from tiledfusion.engine import cluster
from tiledfusion.graphs.borders import with_merged_borders
from tiledfusion.graphs.gather import count_gathered

Index = tuple[int, int]

STRIP = 48  # tiles
MAP_STRIP = 24  # fused tiles; fewer, since each is kept until the map over it is made
_BATCH = 64  # tiles, at least
_TILES_A_THREAD = 8  # in a batch, so that little time is lost at its end


@dataclass(frozen=True)
class BlockGraph:
    """The tasks that make some blocks of a 3-D array with one chunk of bands."""

    name: str  # the array's
    indices: list[Index]
    tasks: dict[Any, Any]

    @classmethod
    def of(cls, array: da.Array, indices: list[Index]) -> "BlockGraph":
        keys = {(array.name, 0, *index) for index in indices}
        tasks = array.dask.cull(keys).to_dict()  # `dict` would search every layer for each key
        return cls(array.name, indices, with_merged_borders(tasks))

    def key(self, index: Index) -> Hashable:
        return (self.name, 0, *index)


@dataclass
class _Batch:
    outputs: dict[Hashable, Index]
    tasks: dict[Hashable, Any]
    inherited: set[Hashable]  # computed by the batch before


def _batch_shape(graph: BlockGraph, columns: int, size: int) -> tuple[int, int]:
    """A batch's height and width in blocks, for about `size` tiles of work.

    A map's memory follows the fused tiles under it, of which a coarse map has many to a block.
    """
    tiles_a_block = count_gathered(graph.tasks) / len(graph.indices)  # 0 unless it is a map
    tiles_across = columns * math.sqrt(tiles_a_block)
    strips = math.ceil(max(columns / STRIP, tiles_across / MAP_STRIP))
    width = math.ceil(columns / strips)
    return math.ceil(size / (width * max(tiles_a_block, 1))), width


def _batches(graph: BlockGraph, size: int) -> Iterator[tuple[_Batch, list]]:
    """Each batch, with the keys that it must hand on to the next."""
    first_column = min(column for _, column in graph.indices)
    columns = max(column for _, column in graph.indices) + 1 - first_column
    height, width = _batch_shape(graph, columns, size)

    def batch_position(index: Index) -> Index:
        return (index[1] - first_column) // width, index[0] // height

    previous = None
    for _, indices in groupby(sorted(graph.indices, key=batch_position), batch_position):
        batch = _Batch({graph.key(index): index for index in indices}, {}, set())
        pending: list[Any] = list(batch.outputs)
        while pending:
            key = pending.pop()
            if previous and (key in previous.tasks or key in previous.inherited):
                batch.inherited.add(key)
            elif key not in batch.tasks:
                batch.tasks[key] = graph.tasks[key]
                pending.extend(get_dependencies(graph.tasks, key))
        if previous:
            yield previous, list(batch.inherited)
        previous = batch
    if previous:
        yield previous, []


def batch_size(threads: int) -> int:
    return max(_BATCH, _TILES_A_THREAD * threads)


def run_locally(
    get: Any, graph: BlockGraph, size: int, on_block: Callable[[], Any]
) -> Iterator[tuple[Index, Any]]:
    """Compute one batch of `size` blocks after another with a local scheduler's `get`."""

    def count(key: Any, *_: Any) -> None:
        if isinstance(key, tuple) and key[0] == graph.name:
            on_block()

    # Passed by hand, since dask's own list of callbacks is shared by all threads.
    callbacks = [*Callback.active, (None, None, None, count, None)]
    carried: Mapping[Hashable, Any] = {}
    for batch, handed_on in _batches(graph, size):
        keys = [list(batch.outputs), handed_on]
        results, shared = get({**batch.tasks, **carried}, keys, callbacks=callbacks)
        # Each value leaves its list when it is asked for, so dask can free it after its last use.
        carried = {
            key: Task(key, [value].pop) for key, value in zip(handed_on, shared, strict=True)
        }
        del shared
        yield from zip(batch.outputs.values(), results, strict=True)


def run_on_cluster(
    client: Any, graph: BlockGraph, on_block: Callable[[], Any]
) -> Iterator[tuple[Index, Any]]:
    """Submit each batch while the one before still runs, so that workers stay busy."""
    from distributed import as_completed

    running: dict[Any, Index] = {}
    finished = as_completed(loop=client.loop)

    def collect(down_to: int) -> Iterator[tuple[Index, Any]]:
        while len(running) > down_to:
            futures = finished.next_batch()
            for future, result in zip(futures, client.gather(futures), strict=True):
                on_block()
                yield running.pop(future), result

    carried: Mapping[Hashable, Any] = {}
    try:
        for batch, handed_on in _batches(graph, _BATCH // 2):
            keys = [list(batch.outputs), handed_on]
            futures, shared = client.get(
                {**batch.tasks, **carried}, keys, sync=False, fifo_timeout="0ms"
            )
            carried = dict(zip(handed_on, shared, strict=True))
            running.update(zip(futures, batch.outputs.values(), strict=True))
            finished.update(futures)
            del futures, shared
            yield from collect(down_to=max(_BATCH // 2, 2 * cluster.thread_count(client)))
        yield from collect(down_to=0)
    finally:
        # A traceback would otherwise keep the futures, and the cluster at work on them.
        for future in [*running, *carried.values()]:
            future.release()
