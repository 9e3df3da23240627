"""A simulation of a batch of full scenes on 128 threads.

The scheduler, the workers, the client and the way it hands out scenes and regions are real. The
work is not: each step sleeps for the time that it is first measured to take on one thread.
"""

import time
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import cloudpickle
import dask.array as da
import numpy as np

import tiledfusion as tf
from benchmarks import clusters
from benchmarks.harness import Setting, Stopwatch, table
from tiledfusion.engine import cluster, errands, regions
from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.engine.scenes import run_scenes
from tiledfusion.jobs.fusion_run import FusionRun
from tiledfusion.jobs.steps.scheduling import threads
from tiledfusion.writers import run as writing

_WORKERS, _THREADS_EACH, _SCENES = 4, 32, 48


class _Times(NamedTuple):
    """Seconds on one thread, for a full scene."""

    preparing: float  # calibrating, and splitting the graph
    tile: float
    finishing: float  # checking, joining and syncing the parts


def _measure(setting: Setting, full: da.Array) -> _Times:
    calibrating, storing, whole = Stopwatch(), Stopwatch(), Stopwatch()
    with (
        threads(1),
        patch.object(FusionRun, "_calibrate", calibrating.around(FusionRun._calibrate)),
        patch.object(writing, "_store_parts", storing.around(writing._store_parts)),
    ):
        tf.fuse(*setting.scene(), output=setting.output, window=(0, 0, 64, 64), quiet=True)
        calibrating.laps.clear()
        storing.laps.clear()
        setting.output.unlink()
        whole.around(tf.fuse)(*setting.scene(), output=setting.output, quiet=True)
    setting.output.unlink()
    splitting, indices = Stopwatch(), list(np.ndindex(full.numblocks[1:]))
    splitting.around(regions.split_packed)(cloudpickle.dumps((full, indices)), 8)
    tiles = (setting.size / 1024) ** 2
    finishing = whole.seconds - calibrating.seconds - storing.seconds
    return _Times(
        calibrating.seconds + splitting.seconds,
        storing.seconds / tiles,
        finishing / tiles * full.npartitions,
    )


def _sleep(block: np.ndarray, seconds: float) -> np.ndarray:
    time.sleep(seconds)
    return block


def _scene(inputs: list[Path], calibration: tf.Calibration, times: _Times) -> None:
    """The client opens the scene and builds its real graph, and hands out a sleeping one."""
    pan, ms = tf.open_scene(*inputs)
    cluster.check(cluster.active_client(), list(map(str, inputs)))
    errands.on_one_worker(time.sleep, times.preparing)
    real = tf.pansharpen(pan, ms, calibration=calibration, dtype="uint16").data
    cloudpickle.dumps(real)
    blocks = da.zeros((1, *real.numblocks[1:]), chunks=1)
    list(compute_blocks(blocks.map_blocks(_sleep, times.tile, meta=np.empty((0, 0, 0)))))
    errands.on_one_worker(time.sleep, times.finishing)


def run(setting: Setting) -> None:
    setting.warm_up()
    inputs = setting.scene(side=40_000)
    calibration = tf.calibrate(*tf.open_scene(*inputs))
    full = tf.pansharpen(*tf.open_scene(*inputs), calibration=calibration, dtype="uint16").data
    times = _measure(setting, full)
    with clusters.started(_WORKERS, _THREADS_EACH) as started:
        started.client.run(exec, "import tiledfusion.engine.regions, benchmarks.simulation", {})
        watch = Stopwatch()
        watch.around(list)(run_scenes([partial(_scene, inputs, calibration, times)] * _SCENES))
    count = _WORKERS * _THREADS_EACH
    ideal = _SCENES * (times.preparing + full.npartitions * times.tile + times.finishing) / count
    steps = ["preparing, s", "a tile, s", "finishing, s"]
    row = [_SCENES, count, *(f"{seconds:.2f}" for seconds in times)]
    row += [f"{ideal:.0f}", f"{watch.seconds:.0f}", f"{ideal / watch.seconds:.0%}"]
    table(["scenes", "threads", *steps, "ideal, s", "taken, s", "efficiency"], [row])
