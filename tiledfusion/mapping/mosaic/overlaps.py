"""Samples the ground that two maps share."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations, product

import numpy as np
from dask.base import tokenize
from numpy.typing import NDArray

from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.engine.overlap import as_block
from tiledfusion.engine.progress import progress_bar
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.merging import Recipe, merged_blocks
from tiledfusion.mapping.mosaic.layers import Cutout, Layer, chunks_of, filled

Pair = tuple[int, int]  # two maps' numbers

_CELL = 8  # pixels a side that are averaged, so that noise and a small misalignment drop out
_PATCH = 256  # pixels a side that are read in one place
_PATCHES = 24  # with shared ground, for each pair: so many that a cloud is in few of them
_MOST_CELLS = 4000  # of a pair, which fix its gain far better than two dates ever agree
_GROWTH = 2  # of each further round of patches: slanted maps share little of their boxes


def _cell_sums(image: NDArray) -> NDArray:
    """(..., cell) from (..., y, x). The last cells of a row or column may be cut short."""
    *bands, height, width = image.shape
    image = np.pad(image, [(0, 0)] * len(bands) + [(0, -height % _CELL), (0, -width % _CELL)])
    rows = image.reshape(*bands, -1, _CELL, image.shape[-1]).sum(axis=-2, dtype=np.float64)
    return rows.reshape(*bands, -1, _CELL).sum(axis=-1)


def _shared_cells(patch: Window, cutouts: list[Cutout], *chunks: NDArray) -> NDArray:
    maps = filled(cutouts, chunks)
    is_shared = maps[0].valid_in(patch) & maps[1].valid_in(patch)
    counts = _cell_sums(is_shared)
    is_used = counts >= _CELL**2 / 4
    if not is_used.any():
        return as_block(np.empty(0))
    sums = np.array([_cell_sums(np.where(is_shared, each.values_in(patch), 0)) for each in maps])
    return as_block((sums[..., is_used] / counts[is_used]).astype(np.float32))


def _patches_in(box: Window) -> list[Window]:
    """All of them, in an order whose every beginning is spread over the box."""
    rows, columns = ([span[i : i + _PATCH] for i in range(0, len(span), _PATCH)] for span in box)
    patches = [Window(*spans) for spans in product(rows, columns)]
    golden_turns = np.arange(len(patches)) * (5**0.5 - 1) / 2 % 1
    return [patches[i] for i in golden_turns.argsort()]


def _read(
    layers: Sequence[Layer], wanted: list[tuple[Pair, Window]], progress: bool
) -> list[NDArray]:
    recipes: dict[tuple[int, int], Recipe] = {}
    for row, (pair, patch) in enumerate(wanted):
        cutouts = [layers[number].cutout(patch) for number in pair]
        recipes[row, 0] = partial(_shared_cells, patch, cutouts), chunks_of(cutouts)
    sources = [layer.data for layer in layers]
    known_by = [(layer.data.name, layer.nodata, layer.window) for layer in layers], wanted
    name, chunks = f"overlaps-{tokenize(repr(known_by))}", ((1,), (1,) * len(wanted), (1,))
    blocks = merged_blocks(sources, recipes, name=name, chunks=chunks, dtype=object)
    with progress_bar("Balancing", len(wanted), progress, least=4 * _PATCHES) as bar:
        found = dict(compute_blocks(blocks, None, bar.update))
    return [found[index].item() for index in recipes]


def _thinned(cells: NDArray) -> NDArray:
    return cells[..., np.random.default_rng(0).permutation(cells.shape[2])[:_MOST_CELLS]]


def sample_overlaps(layers: Sequence[Layer], progress: bool) -> dict[Pair, NDArray]:
    """The means of cells as (map, band, cell), for each pair of maps that has any in common."""
    boxes = {(a.number, b.number): a.window.overlap(b.window) for a, b in combinations(layers, 2)}
    unread = {pair: _patches_in(box) for pair, box in boxes.items() if all(box)}
    found: dict[Pair, list[NDArray]] = {pair: [] for pair in unread}
    count = _PATCHES
    while wanted := [(pair, patch) for pair in unread for patch in unread[pair][:count]]:
        for (pair, _), cells in zip(wanted, _read(layers, wanted, progress), strict=True):
            if cells.size:
                found[pair].append(cells)
        unread = {pair: unread[pair][count:] for pair in unread if len(found[pair]) < _PATCHES}
        count *= _GROWTH
    return {pair: _thinned(np.concatenate(cells, axis=2)) for pair, cells in found.items() if cells}
