"""What one batch hands on to the next."""

import weakref
from itertools import product

import dask
import dask.array as da
import numpy as np
import pytest
from dask.highlevelgraph import HighLevelGraph

from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.graphs.gather import gather_blocks


def test_a_carried_chunk_is_freed_after_its_last_use():
    made, alive = [], []

    def make(block):
        chunk = block + 1
        made.append(weakref.ref(chunk))
        alive.append(sum(each() is not None for each in made))
        return chunk

    zeros = da.zeros((1, 12, 40), chunks=1)
    source = zeros.map_blocks(make, meta=zeros._meta)
    with dask.config.set(scheduler="synchronous", num_workers=1):
        blocks = dict(compute_blocks(source[:, 1:] + source[:, :-1]))
    assert len(made) == 12 * 40 and np.all(np.array(list(blocks.values())) == 2)
    assert max(alive) < 50  # one row of 40, not the row received and the row to hand on


def test_a_graph_is_flattened_without_a_search_for_each_key(monkeypatch):
    """A search goes through every layer, and a scene's graph can have one for each tile."""
    image = da.concatenate([da.full((1, 1, 3), row, chunks=1) for row in range(5)], axis=1)
    searched, search = [], HighLevelGraph.__getitem__
    monkeypatch.setattr(
        HighLevelGraph, "__getitem__", lambda graph, key: searched.append(key) or search(graph, key)
    )
    blocks = dict(compute_blocks(image))
    assert [blocks[row, 2].item() for row in range(5)] == [0, 1, 2, 3, 4]
    assert not searched


@pytest.mark.slow
@pytest.mark.parametrize("coarseness", [1, 2, 6])
def test_a_map_holds_few_chunks_of_a_wide_scene_at_any_resolution(coarseness):
    side, made, alive = 48, [], []

    def make(block):
        chunk = block + 1
        made.append(weakref.ref(chunk))
        alive.append(sum(each() is not None for each in made))
        return chunk

    def under(place):  # with one more chunk, which the next block needs too
        return range(side)[place * coarseness : (place + 1) * coarseness + 1]

    zeros, count = da.zeros((1, side, side), chunks=1), side // coarseness
    needs = {(y, x): list(product(under(y), under(x))) for y, x in np.ndindex(count, count)}
    mapped = gather_blocks(
        zeros.map_blocks(make, meta=zeros._meta),
        needs,
        lambda index, wanted, *chunks: sum(chunks),
        np.zeros,
        name="map",
        chunks=((1,) * count,) * 2,
        dtype=float,
    )
    with dask.config.set(scheduler="synchronous", num_workers=1):
        blocks = {index: block.item() for index, block in compute_blocks(mapped)}
    assert blocks == {index: len(chunks) for index, chunks in needs.items()}
    assert max(alive) < 1.5 * side  # a single strip holds up to two rows
    assert len(made) < 1.05 * side**2  # the column between two strips is made twice
