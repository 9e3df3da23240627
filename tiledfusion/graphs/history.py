"""What a lazy array's tasks do to the values that they start from.

A layer's name is its author's choice, so each task is known by the function that it calls. Any
function that is not known to move, mask, clip or round values is taken to compute new ones.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import NestedContainer, Task
from dask.array import chunk, core
from dask.blockwise import Blockwise
from dask.utils import M
from numpy.typing import NDArray

from tiledfusion.graphs.cropping import BAND_SELECTOR

_MARK = "labelled by tiledfusion"
_MOVING = (
    *(operator.getitem, chunk.getitem, core.getter, core.getter_nofancy, core.getter_inline),
    *(core.concatenate3, getattr(core, "concatenate_shaped", core.concatenate3), BAND_SELECTOR),
    *(np.transpose, np.broadcast_to, np.squeeze, np.expand_dims, M.reshape, M.copy),
)
_MOVING_MODULES = ("dask.array._shuffle", "distributed.shuffle")  # selections and rechunking
_ROUNDING = (np.round, np.around, np.rint)


@dataclass
class History:
    is_computed: bool = False  # some task makes new values
    is_masked: bool = False  # gaps may have been added
    reaches_origin: bool = False
    has_other_sources: bool = False  # some pixels come from no array that we labelled
    blocks: list[NDArray] = field(default_factory=list)  # those in this process's memory
    is_on_cluster: bool = False  # some are in the workers' memory


def mark_as_labelled(data: da.Array) -> None:
    """Lets `history_of` know this array among those that `xr.concat` has joined."""
    layer = data.dask.layers[data.name]
    layer.collection_annotations = {**(layer.collection_annotations or {}), _MARK: True}


def _tasks_of(layer: Any) -> list[Any]:
    return [layer.task] if isinstance(layer, Blockwise) else list(layer.values())


def _functions_in(task: Any) -> Iterator[Any]:
    """Of a task in either of dask's forms, and of the tasks among its arguments."""
    arguments: Any = ()
    if isinstance(task, Task):
        arguments = task.args
        if not isinstance(task, NestedContainer):
            yield task.kwargs.get("enforce_dtype_function", task.func)
    elif isinstance(task, tuple) and task and callable(task[0]):
        arguments = task[1:]
        yield task[0]
    elif isinstance(task, list):
        arguments = task
    for argument in arguments:
        yield from _functions_in(argument)


def _is_among(function: Any, known: tuple[Any, ...]) -> bool:
    return any(function is other for other in known)


def _is_of_moving_module(item: Any) -> bool:
    return str(getattr(item, "__module__", "")).startswith(_MOVING_MODULES)


def _only_moves(layer: Any) -> bool:
    return _is_of_moving_module(type(layer)) or all(
        _is_among(function, _MOVING) or _is_of_moving_module(function)
        for task in _tasks_of(layer)
        for function in _functions_in(task)
    )


def _literals_of(layer: Blockwise, start: int = 0) -> list[Any]:
    return [getattr(value, "value", value) for value, axes in layer.indices[start:] if axes is None]


def _is_gap(value: Any, nodata: float | None) -> bool:
    """0 counts as one, since every type holds it and `fillna(0)` changes no valid pixel."""
    return np.size(value) == 1 and bool(value != value or value == 0 or value == nodata)


def _is_all_gaps(layer: Any, nodata: float | None) -> bool:
    """As `da.full_like(data, np.nan)` is."""
    function = layer.task.func if isinstance(layer, Blockwise) else None
    if not isinstance(function, partial) or function.func.__module__ != "dask.array.wrap":
        return False
    return _is_gap(function.keywords.get("fill_value", 1), nodata)


def _keeps_meaning(layer: Blockwise, function: Any, dtype: np.dtype) -> bool:
    """Whether a layer only clips, or casts or rounds no more than storing as `dtype` would."""
    if function is chunk.astype:
        target = np.dtype(layer.task.kwargs["astype_dtype"])
        return np.can_cast(dtype, target) or (target.kind == "f" and target.itemsize >= 4)
    if _is_among(function, _ROUNDING):
        return dtype.kind in "iu" and layer.task.kwargs.get("decimals", 0) >= 0
    return function is np.clip


def _note_source(layer: Any, history: History) -> None:
    values = [getattr(task, "value", task) for task in _tasks_of(layer)]  # data may be in a node
    blocks = [value for value in values if isinstance(value, np.ndarray)]
    history.has_other_sources = True
    history.blocks += blocks
    # By its name, because distributed is slow to import.
    history.is_on_cluster |= any(type(value).__name__ == "Future" for value in values)
    history.is_masked |= not blocks  # a file, or a cluster's memory


def history_of(
    data: da.Array, origin: str | None, dtype: np.dtype, nodata: float | None
) -> History:
    """Follow the graph back to the array named `origin`, or else to where the pixels come from.

    `dtype` is the type that the original values are stored in, and `nodata` marks a gap now.
    """
    graph, history = data.dask, History()
    waiting, seen = {data.name}, set()
    while waiting and not history.is_computed:
        name = waiting.pop()
        seen.add(name)
        layer: Any = graph.layers[name]
        earlier = set(graph.dependencies[name])
        if name == origin or (origin and _MARK in (layer.collection_annotations or {})):
            history.reaches_origin |= name == origin
            continue
        function = next(_functions_in(layer.task)) if isinstance(layer, Blockwise) else None
        if _is_all_gaps(layer, nodata):
            history.is_masked = True
        elif not earlier:
            _note_source(layer, history)
        elif function is np.where:  # its first argument is the condition
            history.is_masked = True
            history.is_computed = not all(_is_gap(x, nodata) for x in _literals_of(layer, 1))
            earlier &= {source for source, axes in layer.indices[1:] if axes is not None}
        elif not (function and _keeps_meaning(layer, function, dtype)):
            history.is_computed = not _only_moves(layer)
        waiting |= earlier - seen
    return history
