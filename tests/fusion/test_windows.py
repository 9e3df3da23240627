"""A window has the whole run's pixels, and costs what it holds."""

import re

import numpy as np
import pytest
import rasterio
import xarray as xr
from dask.blockwise import Blockwise
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import scenes
from support.scenes import KNOWN, KNOWN_FLAGS

import tiledfusion as tf
from tiledfusion.fusion.pansharpen import fuse_scene
from tiledfusion.geometry.window import Window
from tiledfusion.methods import find_method
from tiledfusion.scene.pair import Scene

pytestmark = pytest.mark.slow

SIDE = 200
SPANS = st.lists(st.integers(0, SIDE), min_size=2, max_size=2, unique=True).map(sorted)


@pytest.mark.parametrize("ms_part", [slice(None), slice(0, 12), slice(38, None)])
@settings(max_examples=6)
@given(SPANS, SPANS, st.sampled_from([None, 0]))
@example([0, 1], [199, 200], None)
@example([48, 96], [190, 200], None)
def test_a_window_is_a_slice_of_the_whole(ms_part, rows, columns, halo):
    pan, ms = scenes.pair(*scenes.counts(SIDE))
    ms = ms[:, ms_part, ms_part].chunk({"y": 5, "x": 5})
    scene, calibration = Scene.of(pan, ms), tf.calibrate(pan, ms, **KNOWN)
    arguments = (scene, find_method("brovey", {}, 4), calibration, 48, halo)
    part = fuse_scene(*arguments, window=Window(range(*rows), range(*columns)))
    expected = fuse_scene(*arguments)[:, slice(*rows), slice(*columns)]
    assert part.chunks == expected.chunks
    xr.testing.assert_identical(part.compute(), expected.compute())


def sparse_pair(folder, side):
    """Files of any size, with pixels in their first corner alone."""
    paths = folder / f"pan{side}.tif", folder / f"ms{side}.tif"
    for path, pixels, ratio in zip(paths, scenes.counts(256), (1, 4), strict=True):
        size = side // ratio
        profile = {"crs": "EPSG:32636", "transform": scenes.transform(ratio), "dtype": "uint16"}
        blocks = {"tiled": True, "blockxsize": 512, "blockysize": 512, "sparse_ok": True}
        with rasterio.open(
            path, "w", "GTiff", size, size, len(pixels), **profile, **blocks
        ) as file:
            file.write(pixels, window=((0, 256 // ratio), (0, 256 // ratio)))
    return paths


@pytest.mark.parametrize("bands", [[0, 1, 2, 3], [2, 0]])
@pytest.mark.parametrize("tile", [128, 1024])
def test_a_window_has_as_many_tasks_in_any_scene(tmp_path, tile, bands):
    calibration = tf.calibrate(*scenes.pair(*scenes.counts()), **KNOWN).select(bands)
    counts = []
    for side in (16_384, 200_000):
        scene = Scene.of(*tf.open_scene(*sparse_pair(tmp_path, side))).select(bands)
        method = find_method("brovey", {}, len(bands))
        fused = fuse_scene(scene, method, calibration, tile, window=Window.of(256, 256))
        counts.append(len(fused.data.dask))
    assert counts[1] <= 1.2 * counts[0] < 1000


def test_the_command_lists_no_more_than_a_window_needs(tmp_path, fuse, monkeypatch):
    listed, list_keys = [0], Blockwise.get_output_keys

    def counting(layer):
        keys = list_keys(layer)
        listed.append(len(keys))
        return keys

    monkeypatch.setattr(Blockwise, "get_output_keys", counting)
    options = ("--method", "brovey", *KNOWN_FLAGS, "--tile", 128, "--window", "0,0,200,200")
    pixels = fuse(*sparse_pair(tmp_path, 200_000), *options, "--memory-limit", "1GB")
    assert pixels.shape == (4, 200, 200)
    assert max(listed) < 100


@pytest.mark.parametrize(
    "options",
    [("--tile", 128), ("--tile", 512), ("--tile", 256, "--window", "100,100,600,300")],
)
def test_the_tiles_announced_are_those_that_the_bar_counts(tmp_path, command, out, options):
    pan, ms = (np.tile(image, (1, 4, 4)) for image in scenes.counts(260))
    files = scenes.save_pair(tmp_path, pan, ms)
    said = command(
        "fuse", *files, "-o", out, "--method", "brovey", *KNOWN_FLAGS, *options, "-v"
    ).err
    count = re.search(r"written in (\d+) tiles", said)[1]
    assert f"out.tif: {count}/{count} tiles" in said
