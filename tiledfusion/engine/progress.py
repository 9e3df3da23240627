"""Progress bars."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

Watcher = Callable[[float], None]  # takes the share of a bar that is done
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching_next_bar(watcher: Watcher | None) -> Iterator[None]:
    """Tell `watcher` of each step of the next bar that this thread makes, shown or not."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


class _Bar(tqdm):
    def __init__(self, what: str, total: int, done: int, **options: Any) -> None:
        super().__init__(desc=what, total=total, initial=done, **options)
        self._total, self._done, self._watcher = total, done, _watcher.get()
        _watcher.set(None)

    def update(self, n: Any = 1) -> Any:
        self._done += n
        if self._watcher:
            self._watcher(min(self._done / self._total, 1))
        return super().update(n)


def progress_bar(
    what: str, total: int, shown: bool, done: int = 0, least: int = 2, **options: Any
) -> tqdm:
    """On standard error, with the time remaining. A log file gets a line every ten seconds.

    A bar of fewer than `least` steps is not worth showing.
    """
    return _Bar(
        what,
        total,
        done,
        unit="tile",
        disable=not shown or total < least,
        mininterval=0.2 if sys.stderr.isatty() else 10,
        smoothing=0.05,
        **options,
    )
