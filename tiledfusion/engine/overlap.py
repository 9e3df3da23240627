"""The one place that builds `map_overlap` graphs.

The pan and the MS go in at their own resolutions, cut into equally many blocks. dask must not
align, rechunk or trim them: it would do so for each array separately, and silently misplace the
MS. Each task finds its place from its block number, and trims its own result.
"""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from numpy.typing import NDArray

from tiledfusion.geometry.tiles import Cuts, TilePlan, cut
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.cropping import cropped
from tiledfusion.scene.excerpt import Excerpt, Layout, is_empty
from tiledfusion.scene.pair import Scene

_NO_PIXELS = (0, 0, 0)


def as_block(summary: Any) -> NDArray:
    """Any object as a 1 × 1 × 1 block of a dask array."""
    block = np.empty((1, 1, 1), object)
    block[0, 0, 0] = summary
    return block


def _blocked(image: da.Array, cuts: Sequence[Cuts], band_chunks: Any) -> da.Array:
    """Crop or pad an image to the outer edges of `cuts`, and chunk it along the inner ones."""
    sizes = image.shape[1:]
    spans = (range(max(axis.edges[0], 0), max(axis.edges[-1], 0)) for axis in cuts)
    image = cropped(image, Window(*spans))
    padding = [
        (max(-axis.edges[0], 0), max(axis.edges[-1] - size, 0))
        for axis, size in zip(cuts, sizes, strict=True)
    ]
    if not image.size:  # the cuts lie wholly beside the image
        shape = (len(image), *(sum(axis.sizes) for axis in cuts))
        image = da.zeros(shape, dtype=image.dtype, chunks=(image.chunks[0], -1, -1))
    elif np.any(padding):
        image = da.pad(image, [(0, 0), *padding], mode="constant")
    # A high threshold keeps this to one step, in which a block needs only the chunks under it.
    return image.rechunk(
        (band_chunks, *(axis.sizes for axis in cuts)), threshold=10**9, method="tasks"
    )


def _map_overlap(
    task: Any, arrays: list[da.Array], cuts: list[Sequence[Cuts]], **options: Any
) -> da.Array:
    return da.map_overlap(
        task,
        *arrays,
        depth=[(0, rows.depth, columns.depth) for rows, columns in cuts],
        boundary="none",
        align_arrays=False,
        allow_rechunk=False,
        trim=False,
        **options,
    )


@dataclass(frozen=True, eq=False)
class _TileTask:
    function: Callable[..., NDArray]
    layout: Layout
    plan: TilePlan
    band_edges: tuple[int, ...]

    def __call__(
        self, pan: NDArray, ms: NDArray, block_id: tuple[int, int, int], **extras: Any
    ) -> NDArray:
        band, row, column = block_id
        core, pan_window, ms_window = self.plan.windows(row, column)
        excerpt = None
        core_pan = pan[0, *core.overlap(self.layout.covered).within(pan_window)]
        if not is_empty(core_pan, self.layout.pan_nodata):
            excerpt = Excerpt.of(self.layout, pan[0], pan_window, ms, ms_window)
        bands = range(*self.band_edges[band : band + 2])
        return self.function(
            excerpt if excerpt and excerpt.has_values else None, core, bands, **extras
        )


def map_tiles(
    scene: Scene,
    plan: TilePlan,
    function: Callable[..., NDArray],
    label: str,
    *,
    all_bands: bool = False,
    output_bands: int | None = None,
    summary: bool = False,
    dtype: Any = np.float32,
    window: Window | None = None,
    **extras: Any,
) -> da.Array:
    """Call `function(excerpt, core, bands, **extras)` on each tile and chunk of bands.

    The excerpt is None for a tile without a valid pixel. The function returns the pixels of the
    window `core`, or with `summary` one object `as_block`. Extras may be delayed. With `all_bands`
    there is one chunk of bands, from which the function may make another number, `output_bands`.
    With a `window` of the pan, the result holds its pixels alone, and the graph its tiles alone.
    """
    if window is not None:
        plan = plan.around(window)
    pan = _blocked(scene.pan.data, plan.pan, 1)
    ms = _blocked(scene.ms.data, plan.ms, -1 if all_bands else scene.ms.data.chunks[0])
    task = _TileTask(function, scene.layout, plan, (0, *accumulate(ms.chunks[0])))
    name = f"{label}-{tokenize(function, astuple(scene.layout), astuple(plan), pan.name, ms.name)}"
    band_chunks = (output_bands,) if output_bands else ms.chunks[0]
    options = {"chunks": (band_chunks, *pan.chunks[1:]), "meta": np.empty(_NO_PIXELS, dtype)}
    if summary:
        options = {"chunks": (1, 1, 1), "meta": np.empty(_NO_PIXELS, object)}
    tiles = _map_overlap(task, [pan, ms], [plan.pan, plan.ms], name=name, **options, **extras)
    return tiles if summary else _in_equal_chunks(tiles, plan, window)


def _in_equal_chunks(tiles: da.Array, plan: TilePlan, window: Window | None) -> da.Array:
    """Zarr needs equal chunks, so a sliver that joined its neighbour is split off again."""
    chunks = {1: plan.tile, 2: plan.tile}
    if window is None:
        return tiles.rechunk(chunks, method="tasks")
    rows, columns = plan.under(window)
    without_rim = tiles.blocks[:, rows.start : rows.stop, columns.start : columns.stop]
    corner = plan.windows(rows.start, columns.start)[0]
    return without_rim.rechunk(chunks, method="tasks")[:, *window.within(corner)]


@dataclass(frozen=True, eq=False)
class _SummaryTask:
    function: Callable[..., Any]
    cuts: tuple[Cuts, Cuts]

    def __call__(self, *blocks: NDArray, block_id: tuple[int, int, int]) -> NDArray:
        _, row, column = block_id
        rows, columns = self.cuts
        haloed = Window(rows.haloed(row), columns.haloed(column))
        core = Window(rows.core(row), columns.core(column))
        assert all(block.shape[1:] == haloed.shape for block in blocks)
        return as_block(self.function(*blocks, core.within(haloed)))


def summarise_tiles(
    images: Sequence[da.Array], function: Callable[..., Any], tile: int, halo: int
) -> da.Array:
    """One object a tile, from `function(*haloed blocks, slices of the tile in them)`."""
    rows, columns = (cut(size, tile, halo) for size in images[0].shape[1:])
    arrays = [_blocked(image, (rows, columns), -1) for image in images]
    task = _SummaryTask(function, (rows, columns))
    name = f"summary-{tokenize(function, tile, halo, arrays)}"
    meta = np.empty(_NO_PIXELS, object)
    return _map_overlap(
        task, arrays, [(rows, columns)] * len(arrays), name=name, chunks=(1, 1, 1), meta=meta
    )
