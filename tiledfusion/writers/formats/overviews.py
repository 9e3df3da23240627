"""Halves an image for an overview.

An overview spans the same ground as its image. So along an odd side of 2m − 1 pixels, its pixel i
of m covers the image's pixel 2i, the share i/m of the one before, and 1 − (i + 1)/m of the next.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window
from tiledfusion.kernels.summaries import halve
from tiledfusion.scene.data_types import Storage


def covered(window: Window, shape: tuple[int, int]) -> Window:
    """The pixels of an image of `shape` that lie under a window of its overview."""
    return Window(
        *(
            range(max(2 * span.start - size % 2, 0), min(2 * span.stop, size))
            for span, size in zip(window, shape, strict=True)
        )
    )


def _shares(span: range, size: int, kind: type) -> NDArray:
    """Of the image's pixels under each of `span`, as (tap, pixel). The image has `size` of them."""
    if size % 2 == 0:
        return np.ones((2, len(span)), kind)
    count, place = math.ceil(size / 2), np.arange(span.start, span.stop)
    return np.array([place / count, np.ones(len(span)), 1 - (place + 1) / count], kind)


def halved(
    pixels: NDArray,
    window: Window,
    shape: tuple[int, int],
    storage: Storage,
    corner: Sequence[int] | None = None,
) -> NDArray:
    """A window of the overview: the means of the valid ones of the `pixels` that it covers.

    If `pixels` lack the first row or column that it covers, `corner` is their place in the image.
    """
    kind = np.float32 if pixels.itemsize <= 2 else np.float64  # finer than the stored type
    corner = corner or [span.start for span in covered(window, shape)]
    top, left = (2 * window[i].start - shape[i] % 2 - corner[i] for i in (0, 1))
    down, across = (_shares(window[i], shape[i], kind) for i in (0, 1))
    nodata = math.nan if storage.nodata is None else float(storage.fill)
    means = np.empty(window.shape, kind)
    out = np.empty((len(pixels), *means.shape), storage.dtype)
    for values, layer in zip(pixels, out, strict=True):
        halve(np.ascontiguousarray(values), nodata, top, left, down, across, means)
        storage.put(means, layer)
    return out
