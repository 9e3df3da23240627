"""Shortens the start and the end of a process that runs one command and nothing else.

None of this is done to a program that calls the library, or that calls `main` with arguments.
"""

import atexit
import gc
import importlib
import math
import os
import platform
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from tiledfusion.cli import reporting

# dask and numba import these where they are installed, for sparse arrays, notebooks and C
# functions. No command needs that, and both work without them.
_OPTIONAL = ("scipy", "jinja2", "cffi")

_M_ARENA_MAX = -8  # from malloc.h
_CORES_AN_ARENA = 2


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


@contextmanager
def _without_borrowed_docstrings() -> Iterator[None]:
    """dask takes a tenth of a second to rewrite NumPy's docstrings for its own 300 functions."""
    utils: Any = importlib.import_module("dask.utils")
    derived_from = getattr(utils, "derived_from", None)
    utils.derived_from = lambda *_, **__: lambda function: function
    try:
        yield
    finally:
        utils.derived_from = derived_from


def import_libraries() -> None:
    """Those that every command's work needs. They leave no garbage worth looking for."""
    gc.disable()
    try:
        with ThreadPoolExecutor(1) as pool:
            with _as_if_absent(_OPTIONAL), _without_borrowed_docstrings():
                from tiledfusion.kernels.compiler import start_runtime

                started = pool.submit(start_runtime)  # LLVM works on another core meanwhile
                importlib.import_module("dask.array")
            importlib.import_module("xarray")
        started.result()
        importlib.import_module("tiledfusion.fusion.pansharpen")
    finally:
        gc.freeze()
        gc.enable()


def share_freed_memory() -> None:
    """Spares fresh pages. Left alone, glibc keeps apart what each thread has freed."""
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if is_tuned or platform.libc_ver()[0] != "glibc":
        return
    import ctypes

    from tiledfusion.kernels.planes import keep_freed_pages

    ctypes.CDLL(None).mallopt(_M_ARENA_MAX, math.ceil((os.cpu_count() or 1) / _CORES_AN_ARENA))
    keep_freed_pages()  # for the calibration's reads too, which come before any kernel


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
