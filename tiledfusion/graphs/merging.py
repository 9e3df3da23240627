"""Builds an array whose blocks each read their own choice of chunks from several arrays."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

Index = tuple[int, int]
# A function, and the chunks that are its arguments, each as (source, row, column).
Recipe = tuple[Callable[..., Any], Sequence[tuple[int, int, int]]]


def merged_blocks(
    sources: Sequence[da.Array],
    recipes: Mapping[Index, Recipe],
    *,
    name: str,
    chunks: tuple[tuple[int, ...], ...],
    dtype: Any,
) -> da.Array:
    """A (band, y, x) array with a recipe for each block. All arrays have one chunk of bands."""
    tasks: dict[Any, Task] = {}
    for index, (function, wanted) in recipes.items():
        key = (name, 0, *index)
        inputs = (TaskRef((sources[source].name, 0, row, column)) for source, row, column in wanted)
        tasks[key] = Task(key, function, *inputs)
    arrays: list[Any] = list(sources)  # dask's own protocol does not fit its arrays
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=arrays)
    return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), dtype))
