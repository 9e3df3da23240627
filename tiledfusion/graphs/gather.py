"""Builds arrays whose blocks each read their own choice of another array's chunks."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from numpy.typing import NDArray

Index = tuple[int, int]


class _Gathering(partial):
    """Marks a task of `gather_blocks` in a graph."""


def count_gathered(tasks: Mapping[Any, Any]) -> int:
    """How many places of their source the tasks of `gather_blocks` read, among these tasks."""
    gathering = (
        task
        for task in tasks.values()
        if isinstance(task, Task) and isinstance(task.func, _Gathering)
    )
    return len({key[-2:] for task in gathering for key in task.dependencies})


def made_by(tasks: dict[Any, Any], name: str, source: da.Array) -> da.Array:
    """An array of the shape, chunks and type of `source`, whose blocks these tasks make from it."""
    inputs: list[Any] = [source]  # dask's own protocol does not fit its arrays
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=inputs)
    return da.Array(graph, name, source.chunks, meta=source)


def _culled(graph: HighLevelGraph, keys: set[Any], name: str) -> HighLevelGraph:
    """As one layer: dask's own result forgets their order, and loses tasks if culled again."""
    return HighLevelGraph({name: graph.cull(keys).to_dict()}, {name: set()})


def gather_blocks(
    source: da.Array,
    needs: Mapping[Index, Sequence[Index]],
    function: Callable[..., NDArray],
    blank: Callable[[tuple[int, ...]], NDArray],
    *,
    name: str,
    chunks: tuple[tuple[int, ...], tuple[int, ...]],
    dtype: Any,
) -> da.Array:
    """A (band, y, x) array with the bands of `source`, cut into `chunks` along y and x.

    Block `index` is `function(index, needs[index], *those chunks of source)`. One that needs
    nothing is `blank(shape)`. Chunks that no block needs are left out of the graph.
    """
    layer: dict[Any, Task] = {}
    used: set[Any] = set()
    for band, count in enumerate(source.chunks[0]):
        for row, height in enumerate(chunks[0]):
            for column, width in enumerate(chunks[1]):
                key = (name, band, row, column)
                if wanted := needs.get((row, column)):
                    inputs = [(source.name, band, *index) for index in wanted]
                    used.update(inputs)
                    call = _Gathering(function, (row, column), wanted)
                    layer[key] = Task(key, call, *map(TaskRef, inputs))
                else:
                    layer[key] = Task(key, partial(blank, (count, height, width)))

    graph = source.dask
    if len(used) < source.npartitions:
        graph = _culled(graph, used, f"chunks-under-{name}")
    graph = HighLevelGraph(
        {**graph.layers, name: layer}, {**graph.dependencies, name: set(graph.layers)}
    )
    return da.Array(graph, name, (source.chunks[0], *chunks), meta=np.empty((0, 0, 0), dtype))


def picked(block: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    return block.take(rows, 1).take(columns, 2)


def _picks(sizes: Sequence[int], lines: Callable[[range], NDArray]) -> dict[int, NDArray]:
    spans = (range(*edges) for edges in pairwise(accumulate(sizes, initial=0)))
    return {number: found for number, found in enumerate(map(lines, spans)) if found.size}


def from_chunks(
    source: da.Array,
    rows: Callable[[range], NDArray],
    columns: Callable[[range], NDArray],
    finish: Callable[[list], Any],
    name: str,
) -> Delayed:
    """`finish` of some rows and columns of a (band, y, x) array, in lists for `np.block`.

    `rows` and `columns` say which are wanted of a chunk's. Other chunks are left out of the graph.
    """
    in_rows, in_columns = _picks(source.chunks[1], rows), _picks(source.chunks[2], columns)
    layer: dict[Any, Task] = {}

    def part(band: int, row: int, column: int) -> TaskRef:
        key = (f"part-of-{name}", band, row, column)
        pick = partial(picked, rows=in_rows[row], columns=in_columns[column])
        layer[key] = Task(key, pick, TaskRef((source.name, band, row, column)))
        return TaskRef(key)

    parts = [
        List(*(List(*(part(band, row, column) for column in in_columns)) for row in in_rows))
        for band in range(source.numblocks[0])
    ]
    used = {key for task in layer.values() for key in task.dependencies}
    layer[name] = Task(name, finish, List(*parts))
    tasks = {**source.dask.cull(used).to_dict(), **layer}
    return Delayed(name, HighLevelGraph({name: tasks}, {name: set()}))
