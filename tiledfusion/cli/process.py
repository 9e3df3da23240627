"""Shortens the start and the end of a process that runs one command and nothing else.

None of this is done to a program that calls the library, or that calls `main` with arguments.
"""

import atexit
import gc
import importlib
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from tiledfusion.cli import reporting

# dask and numba import these where they are installed, for sparse arrays, notebooks and C
# functions. No command needs that, and both work without them.
_OPTIONAL = ("scipy", "jinja2", "cffi")
_LARGEST_REUSED = 30 << 20  # bytes; glibc's limit is 32 MB


@contextmanager
def _as_if_absent(packages: Sequence[str]) -> Iterator[None]:
    """Whatever needs them afterwards finds them."""
    hidden = [name for name in packages if name not in sys.modules]
    modules: dict = sys.modules
    modules.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        for name in hidden:
            del modules[name]


def import_libraries() -> None:
    """Those that every command's work needs. They leave no garbage worth looking for."""
    gc.disable()
    try:
        with _as_if_absent(_OPTIONAL):
            importlib.import_module("numba")
            importlib.import_module("dask.array")
        importlib.import_module("tiledfusion.fusion.pansharpen")
    finally:
        gc.freeze()
        gc.enable()


def reuse_freed_memory() -> None:
    """glibc takes fresh pages for each block that is larger than any that was freed before."""
    import numpy as np

    np.empty(_LARGEST_REUSED, np.uint8)  # freed at once, and never touched


def _leave(status: int) -> None:
    atexit.unregister(_leave)
    atexit._run_exitfuncs()
    reporting.flush_streams()
    os._exit(status)


def skip_teardown(status: int) -> None:
    """Python takes a tenth of a second to free its modules, which the system does at once.

    Threads are still awaited, and the libraries' exit functions still run.
    """
    atexit.register(_leave, status)
