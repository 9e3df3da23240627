"""Runs that the first release began, or finished, under today's `--resume`.

A run knows its inputs by their paths and times, so it cannot be a fixture. The release is exported
from git and makes the runs here.
"""

from pathlib import Path

import numpy as np
import pytest
from support import scenes
from support.processes import finished_parts

from tiledfusion.writers.workspace import revisions

from .runs import begin, equals_a_new_run

FORMATS = {
    "raw.tif": ["--compress", "none"],
    "deflate.tif": [],
    "cog.tif": ["--format", "cog"],
    "store.zarr": [],
}
ROUGH = ["--param", "tol=0.03"]
RUNS = {
    **{f"default-{name}": [*flags, *ROUGH] for name, flags in FORMATS.items()},
    **{f"glp-{name}": [*flags, "--method", "glp"] for name, flags in FORMATS.items()},
    "all-outdated.tif": ROUGH,
    "finished.tif": ROUGH,
    "finished.zarr": ROUGH,
    "finished-guided.tif": ["--method", "guided"],
}


@pytest.fixture(scope="module")
def runs(first_release, tmp_path_factory):
    """The command of each run, by its output's name. The output comes last."""
    folder = tmp_path_factory.mktemp("runs")
    files = scenes.save_pair(folder, *(np.tile(x, (1, 1, 8)) for x in scenes.counts()))
    common = ["fuse", *files, "--tile", 512, "--workers", 1, "--quiet", *scenes.KNOWN_FLAGS]
    commands = {
        name: [str(word) for word in (*common, *flags, "-o", folder / name)]
        for name, flags in RUNS.items()
    }
    begin(first_release, commands)
    return commands


@pytest.mark.parametrize("name", FORMATS)
def test_a_run_continues_with_the_method_it_began_with(name, runs, command, fused_tiles):
    arguments = runs[f"default-{name}"]
    assert len(finished_parts(Path(arguments[-1]))) == 1
    assert "began with the method nlvd," in command(*arguments, "--resume").err
    assert fused_tiles == ["nlvd"]
    assert equals_a_new_run(command, arguments, "--method", "nlvd")


@pytest.mark.parametrize("name", FORMATS)
def test_tiles_of_a_corrected_method_are_made_again(name, runs, command, fused_tiles):
    arguments = runs[f"glp-{name}"]
    assert "made again" in command(*arguments, "--resume").err
    assert fused_tiles == ["glp", "glp"]
    assert equals_a_new_run(command, arguments)


def test_all_methods_can_be_outdated(runs, command, fused_tiles, monkeypatch):
    monkeypatch.setattr(revisions, "ALL_METHODS", revisions.ALL_METHODS + 1)
    assert "made again" in command(*runs["all-outdated.tif"], "--resume").err
    assert fused_tiles == ["nlvd", "nlvd"]


@pytest.mark.parametrize("name", [name for name in RUNS if name.startswith("finished")])
def test_a_finished_output_is_left_alone(name, runs, command, fused_tiles):
    output = Path(runs[name][-1])
    written = output.stat().st_mtime_ns
    assert "complete already" in command(*runs[name], "--resume").err
    assert "exists" in command(*runs[name], "--resume", "--bands", 1, status=2).err
    assert output.stat().st_mtime_ns == written and not fused_tiles
