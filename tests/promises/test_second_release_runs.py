"""Runs and batches that the second release began, or finished, under today's `--resume`."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray
from support import acquisitions, scenes, views
from support.processes import finished_parts

import tiledfusion as tf
from tiledfusion.geometry.grid import Grid
from tiledfusion.writers.workspace.workspace import Workspace

from .interface import key_paths
from .runs import begin, equals_a_new_run

COMMON = ["--tile", 512, "--workers", 1, "--quiet", *scenes.KNOWN_FLAGS]
NLVD = ["--method", "nlvd", "--param", "tol=0.03"]
# A user's script. Its results' dask names are all that `tf.write` knows a run by.
SCRIPT = """
import tiledfusion as tf

def results(order, pan, ms, dem, calibration):
    options = {"calibration": tf.Calibration.load(calibration), "tile": 512}
    fused = tf.pansharpen(*tf.open_scene(pan, ms), "nlvd", tol=0.03, **options)
    return {
        "fused": fused,
        "rounded": tf.pansharpen(*tf.open_scene(pan, ms), "lbf", dtype="uint16", **options),
        "map": tf.orthorectify(fused, dem=dem),
        "reflectance": tf.to_units(tf.open_scene(order)[1], "reflectance"),
    }
"""
PRINT_NAMES = """
import sys
print(*(image.data.name for image in results(*sys.argv[1:]).values()))
"""


def wide_pair():
    return [np.tile(image, (1, 1, 8)) for image in scenes.counts()]


@pytest.fixture(scope="module")
def view(tmp_path_factory):
    """A sensor-level pan and MS, and their DEM."""
    folder, (pan, ms) = tmp_path_factory.mktemp("view"), wide_pair()
    rpcs, unmapped = views.oblique_rpcs(1024), {"crs": None, "transform": None}
    coarse = Grid(pan.shape[1:], rpcs=rpcs).resampled(ms.shape[1:], (0, 0), (4, 4)).rpcs
    return (
        scenes.save(folder / "pan.tif", pan, rpcs=rpcs, **unmapped),
        scenes.save(folder / "ms.tif", ms, rpcs=coarse, **unmapped),
        views.save_dem(folder / "dem.tif", views.hills(120, 3, relief=8), 10),
    )


@pytest.fixture(scope="module")
def runs(second_release, view, tmp_path_factory):
    """The command of each run, by its output's name. The output comes last."""
    folder = tmp_path_factory.mktemp("runs")
    files = scenes.save_pair(folder, *wide_pair())
    on_map = [*view[:2], "--dem", view[2], *NLVD]
    order = acquisitions.dimap(folder / "order")
    words = {
        "raw.tif": [*files, *NLVD, "--compress", "none"],
        "cog.tif": [*files, *NLVD, "--format", "cog"],
        "store.zarr": [*files, *NLVD],
        "map.tif": [*on_map, "--format", "cog"],
        "window-map.tif": [*on_map, "--window", "8,8,100,1000"],
        "blurred.tif": [*files, *NLVD],
        "default.tif": files,
        "guided.tif": [*files, "--method", "guided"],
        "finished-guided.tif": [*files, "--method", "guided"],
        "finished-map.tif": on_map,
        "finished-default.tif": files,
        "finished-picture.tif": [*files, "--stretch", "--bands", "1,2,3"],
        "finished-order.tif": [order, *NLVD],
    }
    commands = {
        name: [str(word) for word in ("fuse", *own, *COMMON, "-o", folder / name)]
        for name, own in words.items()
    }
    commands["blurred.tif"][-2:-2] = ["--sigma", "3"]
    begin(second_release, commands)
    return commands


@pytest.mark.parametrize("name", ["raw.tif", "cog.tif", "store.zarr"])
def test_an_interrupted_run_keeps_its_tiles(name, runs, command, fused_tiles):
    assert len(finished_parts(Path(runs[name][-1]))) == 1
    assert "made again" not in command(*runs[name], "--resume").err
    assert len(fused_tiles) == 1
    assert equals_a_new_run(command, runs[name])
    if name == "cog.tif":  # the old part brought its statistics, and its share of the overview
        old, new = Path(runs[name][-1]), Path(runs[name][-1]).with_name("new-cog.tif")
        with rasterio.open(old) as resumed, rasterio.open(new) as whole:
            assert resumed.tags(1) == whole.tags(1) and "STATISTICS_MEAN" in whole.tags(1)
        assert np.array_equal(*(scenes.read(path, overview_level=0) for path in (old, new)))


@pytest.mark.parametrize("name", ["default.tif", "guided.tif", "blurred.tif"])
def test_tiles_of_a_corrected_method_are_made_again(name, runs, command, fused_tiles):
    assert len(finished_parts(Path(runs[name][-1]))) == 1
    assert "made again" in command(*runs[name], "--resume").err
    assert len(fused_tiles) == 2
    assert equals_a_new_run(command, runs[name])


def test_an_interrupted_map_keeps_its_tiles(runs, command, monkeypatch):
    (old,) = finished_parts(Path(runs["map.tif"][-1]))
    made, finish_part = [], Workspace.finish_part

    def spy(workspace, index, content, level=0, *others):
        made.append(workspace.part(index, level).name)
        return finish_part(workspace, index, content, level, *others)

    monkeypatch.setattr(Workspace, "finish_part", spy)
    command(*runs["map.tif"], "--resume")
    assert made and old.name not in made
    assert equals_a_new_run(command, runs["map.tif"])


def test_an_interrupted_map_of_a_window_is_made_again(runs, command):
    """Its edges now see the pixels round the window."""
    assert "made again" in command(*runs["window-map.tif"], "--resume").err
    assert equals_a_new_run(command, runs["window-map.tif"])


@pytest.mark.parametrize("name", ["map", "default", "guided", "picture", "order"])
def test_a_finished_output_is_left_alone(name, runs, command, fused_tiles):
    assert "complete already" in command(*runs[f"finished-{name}.tif"], "--resume").err
    assert not fused_tiles


@pytest.mark.filterwarnings("ignore:Scales differ")
def test_an_outputs_acquisition_still_gives_its_reflectance(runs):
    arguments = runs["finished-order.tif"]
    stored = rioxarray.open_rasterio(arguments[-1])
    ms = tf.open_scene(arguments[1])[1]
    means = [tf.to_units(image, "reflectance").mean(["y", "x"]) for image in (stored, ms)]
    np.testing.assert_allclose(*means, rtol=0.01)


def test_a_batch_goes_on_in_its_folder(second_release, command, fused_tiles, tmp_path):
    pairs = [scenes.save_pair(tmp_path / name, *wide_pair()) for name in ("north", "south")]
    lines = [" ".join(map(str, pair)) for pair in pairs]
    lists, folder = [tmp_path / "one.txt", tmp_path / "both.txt"], tmp_path / "fused"
    for count, path in enumerate(lists, 1):
        path.write_text("\n".join(lines[:count]))
    first, both = (
        [str(w) for w in ("batch", path, *NLVD, *COMMON, "-o", folder)] for path in lists
    )
    begin(second_release, {"finished": first, "interrupted": both})
    stored = json.loads((folder / "batch.json").read_text())

    command(*both)
    report = json.loads((folder / "batch.json").read_text())
    assert [scene["status"] for scene in report["scenes"]] == ["skipped", "resumed"]
    assert key_paths(stored) <= key_paths(report)
    assert len(fused_tiles) == 1
    assert np.array_equal(*(scenes.read(scene["output"]) for scene in report["scenes"]))


def test_results_keep_their_dask_names(second_release, view, tmp_path):
    """A token can hold the module of a function, so a file that moves could change it."""
    calibration = tmp_path / "calibration.json"
    measured = tf.calibrate(*tf.open_scene(*view[:2]), **scenes.KNOWN)
    # In the format that the release reads.
    replace(measured, colours=replace(measured.colours, pan_noise=None)).save(calibration)
    order = acquisitions.dimap(tmp_path / "order")
    script = [sys.executable, "-c", SCRIPT + PRINT_NAMES, order, *view, calibration]
    then, now = (subprocess.check_output(script, cwd=cwd) for cwd in (second_release, scenes.ROOT))
    assert now.split() == then.split()
