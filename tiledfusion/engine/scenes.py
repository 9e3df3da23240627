"""Runs the scenes of a batch: in turn on one machine, and side by side on a cluster."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextvars import copy_context
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from tiledfusion.engine import cluster

Result = TypeVar("Result")

# A scene's calibration and join keep one thread busy for about a twentieth of its whole work.
_THREADS_A_SCENE = 8
_MOST_SCENES = 64
_LOOK_FOR_WORKERS = 10  # seconds


def scenes_at_once(threads: int) -> int:
    """Enough that some always have tiles to offer, while others calibrate or join."""
    return min(2 + threads // _THREADS_A_SCENE, _MOST_SCENES)


def run_scenes(scenes: Sequence[Callable[[], Result]]) -> Iterator[Result]:
    """Each scene's result, as it finishes."""
    client = cluster.active_client()
    if client is None:
        yield from (scene() for scene in scenes)
        return
    finished: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()

    def drive(turn: int, at_once: int) -> None:
        try:
            with cluster.shared_by(min(at_once, len(scenes) - turn), turn):
                finished.put((scenes[turn](), None))
        except BaseException as error:
            finished.put((None, error))

    started = ended = 0
    while ended < len(scenes):
        with cluster.explaining_failures():
            at_once = scenes_at_once(cluster.thread_count(client))  # workers come and go
        while started < len(scenes) and started - ended < at_once:
            # Daemons, so that Ctrl-C need not wait for them. What they leave can be resumed.
            in_context = copy_context().run  # which holds the choice of the cluster
            threading.Thread(target=in_context, args=(drive, started, at_once), daemon=True).start()
            started += 1
        try:
            result, error = finished.get(timeout=_LOOK_FOR_WORKERS)
        except Empty:
            continue
        if error is not None:
            raise error
        ended += 1
        yield result
