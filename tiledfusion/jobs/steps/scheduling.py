"""Where a job's tasks run."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import dask
from dask import threaded
from dask.system import CPU_COUNT

from tiledfusion.engine import cluster
from tiledfusion.errors import InputError
from tiledfusion.graphs import computing
from tiledfusion.jobs.settings.options import Options
from tiledfusion.kernels.planes import release_scratch


def threads(count: int | None = None) -> dask.config.set:
    """Run all of the process on threads, one a core by default. Only for the command."""
    # Given a name for it, dask would import distributed, which is slow.
    return dask.config.set(scheduler=threaded.get, num_workers=count or CPU_COUNT, pool=None)


@contextmanager
def _on_threads(count: int) -> Iterator[None]:
    if dask.config.get("pool", None) is None:
        with computing.using(threaded.get, count):
            yield
    else:  # dask would prefer the caller's pool to a number of threads
        with (
            ThreadPoolExecutor(count) as pool,
            computing.using(partial(threaded.get, pool=pool), count),
        ):
            yield


@contextmanager
def running_on(options: Options) -> Iterator[None]:
    """On `workers` threads, on the cluster of `scheduler`, or else on the active scheduler."""
    workers, scheduler, timeout = options.workers, options.scheduler, options.scheduler_timeout
    if scheduler and workers:
        raise InputError("--workers sets threads on this machine. With --scheduler, leave it out.")
    try:
        if workers:
            with _on_threads(workers):
                yield
        elif not scheduler:
            yield
        elif isinstance(scheduler, str | os.PathLike):
            with (
                cluster.connected(os.fspath(scheduler), timeout) as client,
                computing.using(client),
            ):
                yield
        elif hasattr(scheduler, "run_on_scheduler"):
            with computing.using(scheduler):
                yield
        else:
            raise InputError(
                f"scheduler must be an address, a scheduler file or a Client, not {scheduler!r}."
            )
    finally:
        release_scratch()
