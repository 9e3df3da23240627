"""Reads many windows of lazy images in one small graph, which is far quicker than slicing each."""

import secrets
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window
from tiledfusion.graphs.cropping import chunks_under


def _cuts(sizes: Sequence[int], span: range) -> dict[int, slice]:
    """By its number, the part of each chunk along an axis that lies in `span`."""
    starts = list(accumulate(sizes, initial=0))
    return {
        number: slice(max(span.start - starts[number], 0), span.stop - starts[number])
        for number in chunks_under(sizes, span)
    }


def _copied(rows: slice, columns: slice, chunk: NDArray) -> NDArray:
    """A view would keep the whole chunk in memory."""
    return chunk[:, rows, columns].copy()


def _joined(finish: Callable[..., Any], *pieces: list) -> Any:
    return finish(*map(np.block, pieces))


def from_windows(
    images: Sequence[da.Array], places: Sequence[tuple[Sequence[Window], Callable[..., Any]]]
) -> Delayed:
    """A list with, for each place, its function of its window of each (band, y, x) image.

    No window may be empty. Chunks keep their keys, so other graphs share them.
    """
    name = f"windows-{secrets.token_hex(16)}"
    tasks: dict[Any, Any] = {}
    used: dict[str, set[Any]] = {image.name: set() for image in images}

    def piece(image: da.Array, index: tuple[int, int, int], rows: slice, columns: slice) -> TaskRef:
        key, chunk = (f"piece-of-{name}", len(tasks)), (image.name, *index)
        tasks[key] = Task(key, partial(_copied, rows, columns), TaskRef(chunk))
        used[image.name].add(chunk)
        return TaskRef(key)

    def pieces(image: da.Array, window: Window) -> List:
        rows, columns = map(_cuts, image.chunks[1:], window)

        def line(band: int, y: int) -> List:
            return List(*(piece(image, (band, y, x), rows[y], columns[x]) for x in columns))

        return List(*(List(*(line(band, y) for y in rows)) for band in range(image.numblocks[0])))

    keys = [(f"place-of-{name}", number) for number in range(len(places))]
    for key, (windows, finish) in zip(keys, places, strict=True):
        tasks[key] = Task(key, partial(_joined, finish), *map(pieces, images, windows))
    tasks[name] = Task(name, list, List(*map(TaskRef, keys)))
    for image in images:
        if used[image.name]:
            tasks |= image.dask.cull(used[image.name]).to_dict()
    return Delayed(name, HighLevelGraph({name: tasks}, {name: set()}))
