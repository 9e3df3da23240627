"""Planes: float32 images laid out for the vector kernels.

A plane is a view into a larger buffer. Its rows start on a cache line, and it has zeroed margins,
so a kernel can work on whole vectors and look a few pixels past any edge without a test.
"""

import math
import threading
import weakref
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

LANES = 16
MARGIN_ROWS = 4

Plane = NDArray[np.float32]
Mask = NDArray[np.bool_]
Shape = tuple[int, ...]

_LARGEST_KEPT = 1 << 27  # floats; a larger buffer (a single-image solve) goes back to the system
_BUFFER = np.dtype([("plane", np.float32)])  # marks the memory that has margins


_scratch_by_thread: weakref.WeakKeyDictionary[threading.Thread, dict[str, NDArray]] = (
    weakref.WeakKeyDictionary()
)


def vectors_in(width: int) -> int:
    return -(-width // LANES)


@lru_cache(maxsize=256)
def _padded_shape(shape: Shape) -> Shape:
    # An odd number of cache lines a row keeps successive rows out of the same cache set.
    return (shape[0] + 2 * MARGIN_ROWS, *shape[1:-1], ((vectors_in(shape[-1]) + 3) | 1) * LANES)


def _lay_out(buffer: NDArray, shape: Shape, clears_margins: bool = True) -> Plane:
    padded_shape = _padded_shape(shape)
    skip = -buffer.ctypes.data // 4 % LANES
    padded = buffer.view(np.float32)[skip : skip + math.prod(padded_shape)].reshape(padded_shape)
    if clears_margins:
        padded[:MARGIN_ROWS] = padded[-MARGIN_ROWS:] = 0
        padded[..., :LANES] = padded[..., LANES + shape[-1] :] = 0
    return padded[MARGIN_ROWS:-MARGIN_ROWS, ..., LANES : LANES + shape[-1]]


def _floats_for(shape: Shape) -> int:
    return math.prod(_padded_shape(shape)) + LANES


def empty(shape: Shape) -> Plane:
    """A plane of (rows, columns), or a stack of (rows, layers, columns), with unset pixels."""
    return _lay_out(np.empty(_floats_for(shape), _BUFFER), shape)


def zeros(shape: Shape) -> Plane:
    return _lay_out(np.zeros(_floats_for(shape), _BUFFER), shape, clears_margins=False)


def copy_of(image: NDArray) -> Plane:
    plane = empty(image.shape)
    plane[...] = image
    return plane


@cache
def keep_freed_pages() -> None:
    """Have the C library reuse a tile's temporary arrays, and not fetch fresh pages for the next.

    glibc keeps up to twice the largest block that was ever freed, if that is under 32 MiB. This
    one is never touched, so it costs nothing.
    """
    np.empty(31 << 20, np.uint8)


def scratch_memory(name: str, floats: int) -> NDArray:
    """Memory that this thread hands out again at its next call with `name`.

    Fresh pages would cost the solver about a tenth of its time.
    """
    keep_freed_pages()
    if floats > _LARGEST_KEPT:
        return np.empty(floats, _BUFFER)
    buffers = _scratch_by_thread.setdefault(threading.current_thread(), {})
    buffer = buffers.pop(name, None)
    if buffer is None or buffer.size < floats:
        del buffer  # freed before the larger one is made
        # With room to spare: the first tile lies in a corner, and has the least halo.
        buffer = np.empty(floats + floats // 4, _BUFFER)
    buffers[name] = buffer
    return buffer[:floats]


def release_scratch() -> None:
    """Free every thread's scratch memory. A solve that is under way keeps what it is using."""
    _scratch_by_thread.clear()


def scratch(name: str, shape: Shape) -> Plane:
    """Like `empty`, in `scratch_memory`."""
    return _lay_out(scratch_memory(name, _floats_for(shape)), shape)


def unframed_scratch(name: str, shape: Shape) -> Plane:
    """Like `scratch` with unset margins, for what only the separable filters write and read."""
    return _lay_out(scratch_memory(name, _floats_for(shape)), shape, clears_margins=False)


def zeroed_scratch(name: str, shape: Shape) -> Plane:
    buffer = scratch_memory(name, _floats_for(shape))
    buffer.view(np.uint8)[:] = 0
    return _lay_out(buffer, shape, clears_margins=False)


def with_margin(plane: Plane, margin: int) -> Plane:
    """The plane and `margin` (at most MARGIN_ROWS) pixels round it, as one writable view."""
    assert plane.base is not None
    start = plane.ctypes.data - plane.base.ctypes.data - margin * sum(plane.strides)
    shape = (plane.shape[0] + 2 * margin, plane.shape[1] + 2 * margin)
    return np.ndarray(shape, np.float32, plane.base, start, plane.strides)


def behind(plane: Plane) -> Plane:
    """The plane's memory, MARGIN_ROWS rows up and a vector to the left, with no zeroed margins.

    A kernel that works downward and to the right can write there over what it has finished with.
    """
    assert plane.base is not None
    step = MARGIN_ROWS * plane.strides[0] + LANES * plane.itemsize
    start = plane.ctypes.data - plane.base.ctypes.data - step
    return np.ndarray(plane.shape, np.float32, plane.base, start, plane.strides)


def ensure(image: NDArray) -> Plane:
    """`image` itself if vectors can be read from each of its rows, else a plane with its values."""
    is_plane = (
        image.dtype == np.float32
        and image.strides[-1] == image.itemsize
        and isinstance(image.base, np.ndarray)
        and image.base.dtype == _BUFFER
    )
    return image if is_plane else copy_of(image)
