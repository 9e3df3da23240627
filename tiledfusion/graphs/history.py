"""What has been done to an array since its encoding said how to store it.

xarray keeps the encoding through ``image /= 10000`` and ``image.rio.clip(...)``, after which it
is no longer true. The dask graph tells: each operation is a layer, named after its function.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

_MOVING = {
    "_take_bands",
    "array",
    "astype",
    "broadcast_to",
    "concatenate",
    "copy",
    "getitem",
    "open_dataset",
    "open_rasterio",
    "original",
    "rechunk",
    "reshape",
    "shuffle",
    "stack",
    "transpose",
    "with_exact_nodata",
    "xarray",
}
_MASKING = {"where", "full_like"}


@dataclass
class History:
    is_altered: bool = False  # values were computed from the original ones
    is_masked: bool = False  # gaps may have been added
    blocks: list[NDArray] = field(default_factory=list)  # pixels in memory, whose past is unknown
    is_on_cluster: bool = False  # such pixels are in the workers' memory


def step_of(name: str) -> str:
    """A dask layer's name without its token."""
    return name.rpartition("-")[0] or name


def layers_of(*arrays: da.Array) -> frozenset[str]:
    """The names of all the steps that made these arrays."""
    return frozenset(str(name) for array in arrays for name in array.dask.layers)


def _blocks_in(layer: Any) -> Iterator[NDArray]:
    for task in getattr(layer, "mapping", {}).values():
        value = getattr(task, "value", task)  # newer dask wraps data in a node
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.ndim:
            yield value


def _holds_futures(layer: Any) -> bool:
    tasks = getattr(layer, "mapping", {}).values()
    return any(type(task).__name__ == "Future" for task in tasks)  # distributed is slow to import


def _fills_with_a_number(layer: Any) -> bool:
    """As ``fillna(-9999)`` does. Every type holds 0."""
    literals = [getattr(value, "value", value) for value, _ in getattr(layer, "indices", ())]
    numbers = [np.asarray(x) for x in literals if isinstance(x, Real | np.ndarray)]
    return any(number.size == 1 and np.nan_to_num(number) != 0 for number in numbers)


def history_of(data: da.Array, origin: str | None) -> History:
    """Follow the graph back to the step `origin`, or else to where the pixels come from."""
    graph, history = data.dask, History()
    waiting, seen = {data.name}, set()
    while waiting and not history.is_altered:
        name = waiting.pop()
        seen.add(name)
        layer, earlier = graph.layers[name], graph.dependencies[name]
        is_condition = (layer.collection_annotations or {}).get("dtype") == np.dtype(bool)
        if step_of(name) == origin or is_condition:
            continue
        operation = name.partition("-")[0]
        if operation in _MASKING:
            history.is_masked = True
            history.is_altered = _fills_with_a_number(layer)
        elif earlier and operation not in _MOVING:
            history.is_altered = True
        if not earlier:
            blocks = list(_blocks_in(layer))
            history.blocks += blocks
            history.is_on_cluster |= _holds_futures(layer)
            history.is_masked |= not blocks  # a file, or a cluster's memory
        waiting |= earlier - seen
    return history
