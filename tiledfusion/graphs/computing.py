"""Computes graphs on the scheduler that this thread has chosen, or else on dask's active one.

dask's own settings hold for the whole process, so two jobs in two threads cannot both use them.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import dask
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.local import get_sync
from dask.system import CPU_COUNT

_scheduler: ContextVar[Any] = ContextVar("scheduler", default=None)
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def using(scheduler: Any = None, threads: int | None = None) -> Iterator[None]:
    """Choose a Client or a `get` function, and a number of local threads. None changes nothing."""
    scheduler_token = _scheduler.set(scheduler or _scheduler.get())
    threads_token = _threads.set(threads or _threads.get())
    try:
        yield
    finally:
        _threads.reset(threads_token)
        _scheduler.reset(scheduler_token)


def active_client() -> Any:
    """The distributed Client that this thread computes on, or None."""
    owner = getattr(get_scheduler(scheduler=_scheduler.get()), "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def local_threads() -> int:
    """How many threads of this machine may be used."""
    return _threads.get() or dask.config.get("num_workers", None) or CPU_COUNT


def tasks_at_once() -> int:
    """Where no cluster is active."""
    return 1 if get_scheduler(scheduler=_scheduler.get()) is get_sync else local_threads()


def local_get(*collections: Any) -> Any:
    """The function that computes these collections' graphs, where no cluster is active."""
    get = get_scheduler(scheduler=_scheduler.get(), collections=collections)
    return partial(get, num_workers=_threads.get()) if _threads.get() else get


def compute(*collections: Any) -> tuple[Any, ...]:
    """As `dask.compute`."""
    options: dict[str, Any] = {}
    if not active_client():
        # Left to itself, dask empties its list of callbacks meanwhile, for all threads.
        options["callbacks"] = [] if _scheduler.get() is get_sync else list(Callback.active)
        if _threads.get():
            options["num_workers"] = _threads.get()
    return dask.compute(*collections, scheduler=_scheduler.get(), **options)
