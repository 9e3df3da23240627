"""Decodes JPEG 2000 for the fusion on a core that the calibration leaves idle."""

import math
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask.array as da

from tiledfusion.graphs.origins import reader_of
from tiledfusion.readers.rasters import kept_chunks
from tiledfusion.readers.rasters.pixels import Mosaic

_POLL = 0.02  # seconds


def _keep_chunks(mosaic: Mosaic, stop: threading.Event) -> None:
    while not kept_chunks.is_sampled(mosaic):  # until then, every core is decoding
        if stop.wait(_POLL):
            return
    for window in mosaic.chunks():
        size = mosaic.shape[0] * math.prod(window.shape) * mosaic.dtype.itemsize
        if stop.is_set() or size > kept_chunks.room():
            return
        with kept_chunks.sampling():
            mosaic.read(window)


@contextmanager
def reading_ahead(image: da.Array) -> Iterator[None]:
    """Once a sample of the image is read, keep more of its chunks, as far as there is room."""
    mosaic, _ = reader_of(image, Mosaic) or (None, None)
    if mosaic is None or not all(piece.is_slow_to_decode for piece in mosaic.pieces):
        yield
        return
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(_keep_chunks, mosaic, stop)
        try:
            yield
        finally:
            stop.set()
    reading.result()
