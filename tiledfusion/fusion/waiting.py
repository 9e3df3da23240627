"""A progress bar for a calibration, which appears only if it takes long."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

PATIENCE = 3.0  # seconds without a bar: about when a silent call starts to look stuck
_TICK = 1.0  # seconds


@contextmanager
def calibration_bar(dates: int, shown: bool) -> Iterator[Callable[[], object]]:
    """Yields what to call after each date. One date has no steps to count, so a clock runs."""
    form = "{desc}: {n}/{total} dates [{elapsed}]" if dates > 1 else "{desc} [{elapsed}]"
    is_over = threading.Event()
    with tqdm(
        desc="Measuring shift and blur",
        total=dates,
        bar_format=form,
        delay=PATIENCE,
        miniters=0,
        disable=not shown,
    ) as bar:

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
