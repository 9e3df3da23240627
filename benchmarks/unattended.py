"""What a batch's verdict, previews and STAC item add to a scene's run, timed from inside it."""

import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import UTC, datetime
from typing import Any
from unittest.mock import patch

from benchmarks.harness import Setting, Stopwatch, table
from tiledfusion.calibration import measure
from tiledfusion.catalogue.item import Lineage
from tiledfusion.jobs.batch.run import batch
from tiledfusion.jobs.steps.describing import Describing
from tiledfusion.jobs.steps.run import Run
from tiledfusion.writers.glimpse import Glimpse, Sieve

_WATCHED = {
    "quality": [(measure, "doubts_about"), (measure, "percentages")],
    "thinning each part": [(Sieve, "__call__"), (Glimpse, "add")],
    "preview and close-up": [(Describing, "add_pictures")],
    "footprint and item": [(Describing, "add_item")],
}
_ANY_DATE = datetime(2024, 3, 1, tzinfo=UTC)  # the scene has none, and an item needs one


def _seconds_of(work: Callable[[], Any]) -> tuple[float, float]:
    """On the clock, and of all threads' CPU time."""
    started, used = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - started, time.process_time() - used


def run(setting: Setting) -> None:
    listed, folder = setting.folder / "unattended.txt", setting.folder / "unattended"
    listed.write_text(" ".join(f'"{path}"' for path in setting.scene(side=40_000)))
    watches = {name: Stopwatch() for name in _WATCHED}

    def fuse(**options: Any) -> None:
        report = batch(listed, output=folder, workers=setting.threads, quiet=True, **options)
        assert report.scenes[0].preview, report.table

    fuse(window="0,0,64,64", overwrite=True)  # loads the kernels
    with ExitStack() as stack:
        lineage = Lineage([], _ANY_DATE, _ANY_DATE)
        stack.enter_context(patch.object(Run, "_lineage", lambda _: lineage))
        for name, places in _WATCHED.items():
            for owner, function in places:
                timed = watches[name].around(getattr(owner, function))
                stack.enter_context(patch.object(owner, function, timed))
        seconds, cpu_seconds = _seconds_of(lambda: fuse(stac=True, overwrite=True))
    shutil.rmtree(folder)
    costs = {name: watch.seconds for name, watch in watches.items()}
    costs["all of these"] = sum(costs.values())
    table(
        ["step", "s", f"of the run's {seconds:.1f} s", f"of its {cpu_seconds:.1f} s of CPU"],
        (
            [name, f"{cost:.2f}", f"{cost / seconds:.2%}", f"{cost / cpu_seconds:.2%}"]
            for name, cost in costs.items()
        ),
    )
