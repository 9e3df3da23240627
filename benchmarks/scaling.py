"""One and two single-thread workers under a real scheduler, and what a tile costs outside them."""

import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
import xarray as xr
from distributed import Client
from support import processes

import tiledfusion as tf
from benchmarks import machine
from benchmarks.harness import Setting, Stopwatch, table
from tiledfusion.writers.joined_geotiff import JoinedGeoTiff


def _cpu_seconds(process: int) -> float:
    return sum(psutil.Process(process).cpu_times()[:2])


def _measure(
    setting: Setting, fused: xr.DataArray, count: int
) -> tuple[float, float, float, float]:
    """Seconds in all; of the scheduler's and the client's CPU; and of joining the parts."""
    joining = Stopwatch()
    with ExitStack() as stack:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "scheduler.json"
        scheduler = stack.enter_context(processes.scheduler(file))
        for _ in range(count):
            stack.enter_context(processes.worker(file))
        client = stack.enter_context(Client(scheduler_file=str(file)))
        client.wait_for_workers(count)
        tf.write(fused[:, :2048, :2048], setting.output)  # the workers load the package
        setting.output.unlink()
        finish = joining.around(JoinedGeoTiff.finish)
        stack.enter_context(patch.object(JoinedGeoTiff, "finish", finish))

        def spent(work: Callable[[], object]) -> np.ndarray:
            before = time.perf_counter(), _cpu_seconds(scheduler.pid), time.process_time()
            work()
            after = time.perf_counter(), _cpu_seconds(scheduler.pid), time.process_time()
            return np.subtract(after, before)

        idle, busy = spent(lambda: time.sleep(5)), spent(lambda: tf.write(fused, setting.output))
    setting.output.unlink()
    # What they spend while idle does not grow with the tiles.
    _, scheduling, driving = busy - idle * busy[0] / idle[0]
    return busy[0], scheduling, max(driving - joining.seconds, 0), joining.seconds


def run(setting: Setting) -> None:
    setting.warm_up()
    fused = tf.pansharpen(*tf.open_scene(*setting.scene()), dtype="uint16")
    rounds = [[_measure(setting, fused, n) for n in (1, 2)] for _ in range(setting.repeats)]
    one, two = (
        [statistics.median(each) for each in zip(*runs, strict=True)]
        for runs in zip(*rounds, strict=True)
    )
    limits = [measure(2) / measure(1) for measure in (machine.arithmetic, machine.bandwidth)]
    print(
        f"\nOne worker takes {one[0]:.1f} s and two {two[0]:.1f} s: {one[0] / two[0]:.2f} times as "
        f"fast. A second thread multiplies this machine's arithmetic by {limits[0]:.2f} and its "
        f"bandwidth by {limits[1]:.2f}."
    )
    tiles, solving = fused.data.npartitions, one[0] - one[3]
    places = ["The scheduler's CPU", "The client's CPU", "Joining the parts, at the end"]
    table(
        ["where", "ms a tile", "workers that it keeps up with"],
        [
            ["A worker: read, solve, compress, write", f"{solving / tiles * 1e3:.0f}", ""],
            *(
                [place, f"{seconds / tiles * 1e3:.1f}", f"{solving / max(seconds, 1e-3):.0f}"]
                for place, seconds in zip(places, two[1:], strict=True)
            ),
        ],
    )
