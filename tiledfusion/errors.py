"""Errors and notices."""

import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tiledfusion.redaction import redacted

# Packages that call ours on the user's behalf.
_GO_BETWEENS = {"concurrent", "contextlib", "dask", "threading", "xarray"}


class TiledFusionError(Exception):
    """The base of all errors that tiledfusion raises. The message names the cause.

    Examples
    --------
    >>> try:
    ...     pan, ms = tf.open_scene("missing.zip")
    ... except tf.TiledFusionError as error:
    ...     print(error)
    """

    def __init__(self, *details: object) -> None:
        super().__init__(*(redacted(text) if isinstance(text, str) else text for text in details))


class InputError(TiledFusionError, ValueError):
    """The inputs or options cannot be used. Also a ValueError; the command exits with status 2."""


class EmptyScene(InputError):
    """No valid pixel is shared by the pan and the MS."""


class ChangedRun(InputError):
    """An interrupted run had other inputs or options, so it cannot be resumed."""


class RunError(TiledFusionError, RuntimeError):
    """A run started and failed. Also a RuntimeError; the command exits with status 1."""


class TiledFusionWarning(UserWarning):
    """A notice: the work goes on, under an assumption that you should know of.

    Examples
    --------
    To stop at any notice:

    >>> import warnings
    >>> warnings.simplefilter("error", tf.TiledFusionWarning)
    """


class ConvergenceWarning(TiledFusionWarning):
    """A notice that the method ran out of iterations on a tile, whose pixels are less exact."""


Listener = Callable[[str, type[Warning]], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def notices_to(listener: Listener | None) -> Iterator[None]:
    """Hand this thread's notices to `listener`, in place of warning."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def copying_notices() -> Iterator[list[str]]:
    """A list that gains each of this thread's notices, which are given as usual too."""
    messages, outer = list[str](), _listener.get()

    def copy(message: str, category: type[Warning]) -> None:
        messages.append(message)
        with notices_to(outer):
            notify(message, category)

    with notices_to(copy):
        yield messages


def describe_failure(error: Exception) -> str:
    """What to tell the user of any error."""
    if isinstance(error, TiledFusionError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Set --memory-limit, or a smaller --tile."
    return redacted(f"{type(error).__name__}: {error}")


def _level_of_user() -> int:
    """For `notify`: the stack level of the line that called into the package."""
    frames = traceback.walk_stack(sys._getframe(1))
    packages = [str(frame.f_globals.get("__name__")).partition(".")[0] for frame, _ in frames]
    outermost = max(depth for depth, name in enumerate(packages) if name == __package__)
    callers = (d for d in range(outermost + 1, len(packages)) if packages[d] not in _GO_BETWEENS)
    return next(callers, 1) + 1  # a thread of dask's has no line of the user's


def notify(message: str, category: type[Warning] = TiledFusionWarning) -> None:
    """Warn the user, also from a task on a cluster."""
    message = redacted(message)
    if listener := _listener.get():
        listener(message, category)
        return
    distributed = sys.modules.get("distributed")
    # distributed sets `key` in a thread that runs a task, and passes warnings on to the client.
    if distributed is not None and distributed.worker.thread_state.__dict__.get("key"):
        distributed.warn(message, category)
    else:
        warnings.warn(message, category, stacklevel=_level_of_user())
