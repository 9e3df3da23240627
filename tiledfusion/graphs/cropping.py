"""Parts of a lazy image, at a cost that follows the part and not the image."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate, product

import dask.array as da
from dask.blockwise import Blockwise
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window


def chunks_under(sizes: Sequence[int], span: range) -> range:
    """The numbers of the chunks, along one axis, that hold `span`."""
    ends = list(accumulate(sizes))
    return range(bisect_right(ends, span.start), min(bisect_left(ends, span.stop) + 1, len(ends)))


def cropped(image: da.Array, window: Window, band: int | slice = slice(None)) -> da.Array:
    """`image[band, rows, columns]`, under the same name, without the other chunks in its graph.

    A plain slice keeps them, and dask lists them all whenever it computes anything from it.
    """
    part = image[band, *window.slices]
    is_made_on_demand = all(isinstance(layer, Blockwise) for layer in image.dask.layers.values())
    if not is_made_on_demand or not part.size or 2 * part.npartitions > image.npartitions:
        return part
    rows, columns = map(chunks_under, image.chunks[1:], window)
    keys = set(product([image.name], range(image.numblocks[0]), rows, columns))
    tasks = {**image.dask.cull(keys).to_dict(), **part.dask.layers[part.name]}
    return da.Array(tasks, part.name, part.chunks, meta=part)


def with_bands(image: da.Array, positions: Sequence[int]) -> da.Array:
    """Some bands, in one chunk. Indexing with a list would make each chunk's task at once."""
    if list(positions) == list(range(len(image))):
        return image.rechunk({0: -1})
    if image.numblocks[0] > 1:
        return image[list(positions)].rechunk({0: -1})
    chunks = ((len(positions),), *image.chunks[1:])
    return image.map_blocks(_take_bands, tuple(positions), chunks=chunks, meta=image)


def _take_bands(block: NDArray, positions: tuple[int, ...]) -> NDArray:
    return block[list(positions)]


BAND_SELECTOR = _take_bands  # the name of the function is part of dask names that are stored
