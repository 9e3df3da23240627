"""Progress: a bar on a terminal or in a notebook, and else a dated line now and then."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self, TypeVar

from tqdm import tqdm

from tiledfusion import console

LOG_EVERY = 30.0  # seconds: a run is seen to be alive, and an hour takes only 120 lines
Step = TypeVar("Step")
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


class Progress:
    """Counts steps, from any thread. With no `unit`, only the time is shown."""

    def __init__(
        self,
        what: str,
        total: int,
        shown: bool,
        *,
        unit: str | None,
        done: int = 0,
        delay: float = 0,
    ) -> None:
        """`done` steps were taken by an earlier run. Nothing shows for `delay` seconds."""
        self._what, self._total, self._unit, self._delay = what, total, unit, delay
        self._done_before, self._lock = done, threading.Lock()
        self._started = self._logged = time.monotonic()
        self.done: float = done
        self.watcher: Watcher | None = None
        self._is_logged = shown and not console.is_watched()
        self._bar = self._new_bar() if shown and not self._is_logged else None

    def _new_bar(self) -> tqdm:
        counted = "{l_bar}{bar}| {n:.6g}/{total} {unit} [{elapsed}<{remaining}]"
        return tqdm(
            desc=self._what,
            total=self._total,
            initial=self.done,
            unit=self._unit or "",
            bar_format=counted if self._unit else "{desc} [{elapsed}]",
            delay=self._delay,
            mininterval=0.2,
            miniters=0,
            smoothing=0.05,
        )

    def update(self, steps: float = 1) -> None:
        with self._lock:
            self.done = min(round(self.done + steps, 2), self._total)  # a step may be a share
            if self.watcher:
                self.watcher(self.done / self._total)
            if self._bar is not None:
                self._bar.update(self.done - self._bar.n)
            is_due = time.monotonic() - self._logged >= LOG_EVERY
            if self._is_logged and is_due and self.done < self._total:
                self._log()

    def each(self, steps: Iterable[Step]) -> Iterator[Step]:
        """A step counts when the next is asked for."""
        for step in steps:
            yield step
            self.update()

    def _log(self) -> None:
        self._logged = time.monotonic()
        elapsed, left = self._logged - self._started, self._total - self.done
        count = f"{self.done:.6g}/{self._total} {self._unit} in " if self._unit else ""
        line = f"{self._what}: {count}{tqdm.format_interval(elapsed)}"
        if left and (taken := self.done - self._done_before):
            line += f", about {tqdm.format_interval(elapsed * left / taken)} left"
        console.log(line)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._is_logged and time.monotonic() - self._started >= self._delay:
            self._log()


def progress_bar(what: str, total: int, shown: bool, done: int = 0, least: int = 2) -> Progress:
    """Of tiles, on standard error. Fewer than `least` are not worth showing."""
    progress = Progress(what, total, shown and total >= least, unit="tiles", done=done)
    progress.watcher = _watcher.get()
    _watcher.set(None)
    return progress
