"""The files that a lazy array reads, found in its dask graph.

xarray drops an array's encoding, and with it the file's name, in most operations. The tasks
still hold the name, each library's in objects of its own, so those are searched for anything
that may be a path.
"""

import gc
import os
from collections.abc import Iterable, Iterator
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.blockwise import Blockwise

Reader = TypeVar("Reader")

# These lead to the state of the whole process, such as every file that it has open.
_UNRELATED_MODULES = (
    "asyncio",
    "concurrent",
    "distributed",
    "logging",
    "numba",
    "threading",
    "weakref",
    "xarray.backends.locks",
    "xarray.backends.lru_cache",
)
_WITHOUT_PATHS = (int, float, bytes, slice, range, type, ModuleType, BuiltinFunctionType)


def _held_by(item: Any) -> Iterable[Any]:
    if isinstance(item, dict):
        return item.values()
    if isinstance(item, np.memmap):
        return [item.filename]
    if isinstance(item, np.ndarray):  # stackstac keeps its addresses in a table
        return item.ravel().tolist() if item.dtype.hasobject else []
    if isinstance(item, FunctionType):
        return [item.__closure__, item.__defaults__]
    module, kind = str(type(item).__module__), type(item).__name__
    if module.startswith(_UNRELATED_MODULES):
        return []
    if module.startswith("fsspec") and kind.endswith("FileSystem"):
        return [getattr(item, "fo", None)]  # an archive's file, and not the cached listings
    if module.startswith("h5py") and kind == "Dataset":
        return [item.file.filename]
    if module.startswith("rasterio") and kind == "DatasetReader":
        return [item.name]
    return gc.get_referents(item)


def _found_in(layers: Iterable[Any], kinds: Any) -> Iterator[Any]:
    """The objects of these kinds that the layers' tasks hold, however deep."""
    waiting: list[Any] = [vars(layer) for layer in layers]
    seen: dict[int, Any] = {}  # holds the objects, so that no id is used twice
    while waiting:
        item = waiting.pop()
        if isinstance(item, _WITHOUT_PATHS) or id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, kinds):
            yield item
        else:
            waiting.extend(_held_by(item))


def paths_in_graph(data: da.Array) -> Iterator[str]:
    """Every text in the array's tasks that may name a file, a store or an address."""
    for item in _found_in(data.dask.layers.values(), (str, os.PathLike)):
        if not isinstance(item, str) or "." in item or os.sep in item:
            yield str(item)


def reader_of(data: da.Array, kind: type[Reader]) -> tuple[Reader, list[int]] | None:
    """The reader whose pixels the array still holds, and which of its bands. None if it has none.

    A reader has the `name` and the `shape` of the lazy array that it makes.
    """
    graph, name, choices = data.dask, data.name, []
    while len(earlier := graph.dependencies.get(name, ())) == 1:
        if name.startswith("_take_bands-"):
            layer: Any = graph.layers[name]
            choices += [getattr(value, "value", value) for value, axes in layer.indices if not axes]
        elif not name.startswith(("rechunk-merge-", "rechunk-split-")):
            return None
        [name] = earlier
    layer = graph.layers.get(name)
    reader: Any = next(_found_in([layer], kind), None) if isinstance(layer, Blockwise) else None
    if reader is None or reader.name != name:
        return None
    bands = list(range(reader.shape[0]))
    for chosen in reversed(choices):
        bands = [bands[position] for position in chosen]
    return reader, bands
