"""How every kernel is compiled, and the array types in their signatures."""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from tiledfusion.errors import TiledFusionWarning

PLANE = types.float32[:, :]
STACK = types.float32[:, :, :]
TABLE = types.float32[:, ::1]
INDICES = types.int64[::1]
FLAGS = types.boolean[:, ::1]
LINK_LIST = types.Tuple((types.uint16[:, ::1], types.uint8[::1], types.int64[:, ::1]))
FORCES = types.Tuple((STACK, types.int64[:, ::1], types.float32[:, :, ::1]))

# dask supplies the threads, hence `nogil`. NumPy's error model lets division vectorise.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_compiling = threading.Lock()


def start_runtime() -> None:
    """Compile the memory management that all kernels call, if that is still to be done."""
    rtsys.initialize(cpu_target.target_context)


class _QuickCache(FunctionCache):
    """Loads machine code without setting up the compiler, as numba's own cache does first.

    That takes a third of a second, and imports SciPy. If the code is not here, the compiler sets
    itself up.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        start_runtime()
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def _dispatcher(function: Callable[..., Any], arguments: tuple) -> Any:
    dispatcher: Any = numba.njit(**OPTIONS)(function)
    if dispatcher is function:  # under NUMBA_DISABLE_JIT
        return function
    try:
        dispatcher._cache = _QuickCache(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        warnings.warn(
            "No writable folder for compiled code, so every run compiles again. "
            "Set NUMBA_CACHE_DIR to a writable folder.",
            TiledFusionWarning,
            stacklevel=1,
        )
    if arguments:
        dispatcher.compile(arguments)
        dispatcher.disable_compile()
    return dispatcher


def kernel(*arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first use and cache on disk: for the given types, or else for those that come."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled: list[Any] = []

        @functools.wraps(function)
        def call(*values: Any) -> Any:
            if not compiled:
                with _compiling:
                    if not compiled:
                        compiled.append(_dispatcher(function, arguments))
            return compiled[0](*values)

        vars(call)["signature"] = arguments
        return call

    return decorate


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call.

    It may not allocate: that spares the reference counting of its array arguments, which would
    otherwise sit in the callers' inner loops.
    """
    options = {**OPTIONS, "_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(**options)(function)
