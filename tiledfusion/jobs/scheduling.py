"""Where a job's tasks run. Each setting lasts for a `with` block, and is then undone."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import dask
from dask import threaded
from dask.base import get_scheduler
from dask.local import get_sync
from dask.system import CPU_COUNT

from tiledfusion.engine import cluster
from tiledfusion.errors import InputError
from tiledfusion.jobs.options import Options
from tiledfusion.kernels.planes import release_scratch


def threads(count: int | None = None) -> dask.config.set:
    """Run on this machine's threads; one a core by default."""
    # Given a name for it, dask would import distributed, which is slow.
    return dask.config.set(scheduler=threaded.get, num_workers=count or CPU_COUNT, pool=None)


def limited_to(count: int) -> AbstractContextManager:
    """Use at most `count` of this machine's threads. A cluster's are left as they are."""
    return nullcontext() if cluster.active_client() else dask.config.set(num_workers=count)


def local_thread_count() -> int:
    """How many tasks the active scheduler runs at once, if it is no cluster."""
    if get_scheduler() is get_sync:
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


@contextmanager
def running_on(options: Options) -> Iterator[None]:
    """On `workers` threads, on the cluster of `scheduler`, or else on the active scheduler."""
    workers, scheduler, timeout = options.workers, options.scheduler, options.scheduler_timeout
    if scheduler and workers:
        raise InputError("--workers sets threads on this machine. With --scheduler, leave it out.")
    try:
        if workers:
            with threads(workers):
                yield
        elif not scheduler:
            yield
        elif isinstance(scheduler, str | os.PathLike):
            with (
                cluster.connected(os.fspath(scheduler), timeout) as client,
                dask.config.set(scheduler=client),
            ):
                yield
        elif hasattr(scheduler, "run_on_scheduler"):
            with dask.config.set(scheduler=scheduler):
                yield
        else:
            raise InputError(
                f"scheduler must be an address, a scheduler file or a Client, not {scheduler!r}."
            )
    finally:
        release_scratch()
