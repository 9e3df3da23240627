"""A progress bar for a calibration, which appears only if it takes long."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tiledfusion.engine.progress import Progress

PATIENCE = 3.0  # seconds without a bar: about when a silent call starts to look stuck
_TICK = 1.0  # seconds


@contextmanager
def calibration_bar(dates: int, shown: bool) -> Iterator[Callable[[], object]]:
    """Yields what to call after each date. One date has no steps to count, so a clock runs."""
    is_over, unit = threading.Event(), "dates" if dates > 1 else None
    with Progress("Measuring shift and blur", dates, shown, unit=unit, delay=PATIENCE) as bar:

        def keep_time() -> None:
            while not is_over.wait(_TICK):
                bar.update(0)

        clock = threading.Thread(target=keep_time, daemon=True)
        clock.start()
        try:
            yield bar.update
        finally:
            is_over.set()
            clock.join()
