"""Working with a dask.distributed cluster that someone else started."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from dask.local import get_sync

from tiledfusion import __version__
from tiledfusion.errors import InputError, RunError, notify
from tiledfusion.graphs import computing
from tiledfusion.graphs.computing import active_client as active_client

_INSTALL = f"Install tiledfusion {__version__} for the scheduler and for every worker."

_sharing = ContextVar("sharing", default=(1, 0))  # how many scenes run at once; this one's turn


def alone() -> AbstractContextManager[None]:
    """Compute in this thread alone, as a step must that itself runs on a worker."""
    return computing.using(get_sync)


class Share(NamedTuple):
    """What one scene may expect of a cluster."""

    threads: int
    priority: int


@contextmanager
def shared_by(scenes: int, turn: int) -> Iterator[None]:
    """This thread's scene is one of `scenes` on the cluster. An earlier `turn` is served first."""
    token = _sharing.set((scenes, turn))
    try:
        yield
    finally:
        _sharing.reset(token)


def share_of(client: Any) -> Share:
    scenes, turn = _sharing.get()
    return Share(max(thread_count(client) // scenes, 1), -turn)


def thread_count(client: Any) -> int:
    return sum(client.nthreads().values())


@contextmanager
def connected(where: str, timeout: float) -> Iterator[Any]:
    """A client of the scheduler at an address or in a scheduler file. The cluster stays up."""
    from distributed import Client

    target = {"address": where}
    is_address = "://" in where or where.rpartition(":")[2].isdigit()
    if Path(where).exists() or not is_address:
        target = {"scheduler_file": where}
        deadline = time.monotonic() + timeout
        while not (Path(where).is_file() and Path(where).read_bytes().strip().endswith(b"}")):
            if time.monotonic() > deadline:  # dask itself would wait for ever
                raise RunError(
                    f"No scheduler file appeared at {where} in {timeout:g} s. Start `dask "
                    "scheduler --scheduler-file`, or raise --scheduler-timeout."
                )
            time.sleep(0.2)
    try:
        client = Client(timeout=timeout, set_as_default=False, **target)
    except OSError as error:
        raise RunError(
            f"No scheduler answered at {where} in {timeout:g} s. Check the address, or raise "
            "--scheduler-timeout."
        ) from error
    except ValueError as error:
        raise InputError(f"--scheduler {where}: {error}") from error
    with client:
        yield client


def check(client: Any, paths: Sequence[str] = ()) -> None:
    """Wait for a first worker, and make sure that the cluster can do the work."""

    # Nested, so that it is sent by value and runs where the package is missing.
    def probe() -> tuple[str | None, list[str]]:
        try:
            version = __import__("tiledfusion").__version__
        except ImportError:
            version = None
        return version, [path for path in paths if not os.access(path, os.R_OK)]

    if not thread_count(client):
        notify("The cluster has no workers yet: waiting for one.")
        client.wait_for_workers(1)
    answers = {
        f"Worker {name}": answer for name, answer in client.run(probe, on_error="ignore").items()
    }
    answers["The scheduler"] = (client.run_on_scheduler(probe)[0], [])
    for who, (version, unseen) in answers.items():
        if version != __version__:
            has = f"has tiledfusion {version}" if version else "lacks the tiledfusion package"
            raise RunError(f"{who} {has}. {_INSTALL}")
        if unseen:
            raise RunError(
                f"{who} cannot see the input {unseen[0]}. Put the inputs on a file system that "
                "the workers share, under the same path."
            )


@contextmanager
def explaining_failures() -> Iterator[None]:
    """Turn a cluster's usual failures into a RunError that names the cause."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        yield
    except ModuleNotFoundError as error:
        raise RunError(f"A worker lacks the package {error.name}. {_INSTALL}") from error
    except KilledWorker as error:
        raise RunError(
            "Several workers died on the same tile, most likely for lack of memory. Give them "
            "more, or use a smaller tile."
        ) from error
    except CancelledError as error:
        raise RunError(f"The cluster dropped the work: {error}") from error
