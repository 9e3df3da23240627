"""`tf.fuse` is the command, and leaves the process as it found it."""

import copy
import os
from pathlib import Path

import dask
import pytest
from dask.callbacks import Callback
from dask.local import get_sync
from support.scenes import KNOWN

import tiledfusion as tf
from tiledfusion.fusion.task import Job
from tiledfusion.kernels import planes


@pytest.mark.parametrize(
    "keywords",
    [
        {"bands": [3, 1], "window": (8, 4, 64, 80), "shift": (1, 0), "sigma": 2, "mu": 9},
        {"bands": "3,1", "window": "8,4,64,80", "shift": "1,0", "sigma": "2", "param": {"mu": 9}},
    ],
)
def test_it_writes_the_same_bytes_as_the_command(keywords, files, command, out):
    flags = "--method nlvd --bands 3,1 --window 8,4,64,80 --shift 1,0 --sigma 2 --param mu=9"
    command("fuse", *files, "-o", out, *flags.split(), "--co", "BLOCKSIZE=256")
    output = out.with_name("python.tif")
    tf.fuse(*files, output=output, method="nlvd", co={"BLOCKSIZE": 256}, **keywords)
    assert output.read_bytes() == out.read_bytes()


@pytest.mark.parametrize(
    "keywords",
    [
        {"tile": 0},
        {"bands": []},
        {"window": (1, 2)},
        {"memory_limit": "much"},
        {"calibration": 3},
        {"scheduler": 3},
        {"overwite": True},
    ],
    ids=str,
)
def test_bad_options_are_refused(keywords, files, out):
    with pytest.raises(tf.InputError, match=next(iter(keywords))):
        tf.fuse(*files, output=out, **keywords)


def test_it_runs_on_the_active_scheduler(files, out):
    graphs = []

    def scheduler(graph, keys, **options):
        graphs.append(graph)
        return get_sync(graph, keys)

    calibration = tf.calibrate(*tf.open_scene(*files), **KNOWN)
    with dask.config.set(scheduler=scheduler):
        tf.fuse(*files, output=out, method="lbf", calibration=calibration)
    assert any("store-" in str(key) for graph in graphs for key in graph)


def test_dask_is_left_as_it_was_after_a_failure(files, out, monkeypatch):
    before = copy.deepcopy(dask.config.config), set(Callback.active)
    monkeypatch.setattr(Job, "__call__", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        tf.fuse(*files, output=out, method="lbf", workers=2, **KNOWN)
    assert (dask.config.config, Callback.active) == before


def test_scratch_memory_is_freed(files, out):
    fused = tf.pansharpen(*tf.open_scene(*files), "nlvd", **KNOWN)
    fused.compute()
    assert planes._scratch_by_thread
    tf.write(fused, out)
    assert not planes._scratch_by_thread
    tf.fuse(*files, output=out, method="nlvd", overwrite=True, **KNOWN)
    assert not planes._scratch_by_thread


@pytest.mark.slow
def test_mypy_checks_a_call(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    root = Path(tf.__file__).parents[1]
    monkeypatch.setenv("MYPYPATH", os.fspath(root))
    monkeypatch.chdir(root)  # for the project's settings and mypy's cache
    script = tmp_path / "user.py"
    script.write_text(
        "import tiledfusion as tf\n"
        "tf.fuse('a', output='b', bands=[3, 2], memory_limit='2GB', mu=9).exists()\n"
        "tf.fuse('a', output='b', tile='large')\n"
    )
    report = api.run([str(script)])[0]
    errors = [line for line in report.splitlines() if ": error:" in line]
    assert len(errors) == 1 and "user.py:3" in errors[0] and '"tile"' in errors[0]
