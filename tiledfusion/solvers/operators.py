"""Separable linear operators on planes: the sampling B, interpolation and smoothing."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry import taps
from tiledfusion.geometry.axes import Axes, Axis
from tiledfusion.geometry.taps import Border, Taps
from tiledfusion.kernels import planes
from tiledfusion.kernels.blur import BORDER, blur, shift
from tiledfusion.kernels.filters import filter_across, filter_down
from tiledfusion.kernels.planes import Mask, Plane, Shape

_ANY_ROW = 62  # a shift that sends every row to the first row of flags


@cache
def _all_runs(width: int) -> tuple[Mask, int]:
    return np.ones((1, planes.vectors_in(width)), bool), _ANY_ROW


@dataclass(frozen=True)
class Separable:
    """One banded matrix down the rows and one across the columns."""

    rows: Taps
    columns: Taps

    @property
    def shape(self) -> Shape:
        """The (rows, columns) of the result."""
        return len(self.rows.starts), len(self.columns.starts)

    @property
    def transposed(self) -> "Separable":
        """The adjoint, which maps the result's grid back to the input's."""
        return Separable(self.rows.transposed, self.columns.transposed)

    @property
    def norm_bound(self) -> float:
        """At least the largest eigenvalue of AᵀA, for an averaging filter."""
        return math.prod(
            float(t.transposed.weights.sum(axis=1).max()) for t in (self.rows, self.columns)
        )

    def across(self, image: Plane, out: Plane) -> None:
        """The horizontal pass alone."""
        filter_across(planes.ensure(image), *self.columns.by_vector, *_all_runs(out.shape[1]), out)

    def __call__(self, image: Plane, out: Plane | None = None) -> Plane:
        """Apply to a finite plane. The dearer horizontal pass gets the smaller number of rows."""
        assert image.shape == (self.rows.size, self.columns.size)
        out = planes.empty(self.shape) if out is None else out
        height, width = self.shape
        vertical = (self.rows.starts, self.rows.weights)
        if height <= image.shape[0]:
            image = planes.ensure(image)
            between = planes.unframed_scratch("between", (height, image.shape[1]))
            filter_down(image, *vertical, *_all_runs(image.shape[1]), between)
            self.across(between, out)
        else:
            between = planes.unframed_scratch("between", (image.shape[0], width))
            self.across(image, between)
            filter_down(between, *vertical, *_all_runs(width), out)
        return out


def _in_rows(image: NDArray) -> Plane:
    """As float32, with each row contiguous."""
    if image.dtype == np.float32 and image.strides[1] == image.itemsize:
        return image
    return np.ascontiguousarray(image, np.float32)


@lru_cache(maxsize=128)
def _sampling_taps(axis: Axis, sigma: float) -> Taps:
    return taps.gaussian(axis.ms_centres(), axis.pan_size, sigma)


@lru_cache(maxsize=128)
def _interpolation_taps(axis: Axis) -> Taps:
    return taps.cubic(axis.pan_centres(), axis.ms_size)


@lru_cache(maxsize=128)
def _linear_taps(axis: Axis) -> Taps:
    return taps.linear(axis.pan_centres(), axis.ms_size)


@lru_cache(maxsize=32)
def _shrinking_taps(axis: Axis) -> Taps:
    return taps.cubic(axis.ms_centres(), axis.pan_size, axis.ratio)


@lru_cache(maxsize=64)
def _convolution_taps(kernel: tuple[float, ...], size: int, border: Border) -> Taps:
    return taps.convolution(kernel, size, border)


def sampling(axes: Axes, sigma: float) -> Separable:
    """B: a Gaussian blur read at each MS pixel's position."""
    return Separable(*(_sampling_taps(axis, sigma) for axis in axes))


def interpolation(axes: Axes) -> Separable:
    """Cubic convolution from the MS pixels' positions to the pan grid."""
    return Separable(*(_interpolation_taps(axis) for axis in axes))


def bilinear(axes: Axes) -> Separable:
    """As `interpolation`, but never beyond the range of the four nearest samples."""
    return Separable(*(_linear_taps(axis) for axis in axes))


def shrinking(axes: Axes) -> Separable:
    """Bicubic reduction from the pan grid to the MS pixels' positions."""
    return Separable(*(_shrinking_taps(axis) for axis in axes))


@lru_cache(maxsize=128)
def _resampling_taps(source: Axis, target: Axis) -> Taps:
    return taps.cubic((target.ms_centres() - source.origin) / source.ratio, source.ms_size)


def resampling(source: Axes, target: Axes) -> Separable:
    """Cubic convolution between two MS grids over one pan; exact where they coincide."""
    return Separable(*map(_resampling_taps, source, target))


@lru_cache(maxsize=128)
def _shift_taps(source: Axis, target: Axis) -> tuple[int, NDArray] | None:
    """The first input and the four taps that serve every output; None if `shift` cannot do it."""
    whole, fraction = divmod((target.origin - source.origin) / source.ratio, 1)
    first = int(whole) - 1
    is_within = first >= -BORDER and first + target.ms_size + 3 <= source.ms_size + BORDER
    is_long = min(source.ms_size, target.ms_size) >= planes.LANES
    if source.ratio != target.ratio or not (is_within and is_long):
        return None
    return first, taps.keys(np.abs(np.arange(-1, 3) - fraction)).astype(np.float32)


def resampled(image: NDArray, source: Axes, target: Axes) -> Plane:
    """`resampling(source, target)(image)` as a plain array, and sooner."""
    down, across = map(_shift_taps, source, target)
    if down is None or across is None:
        return resampling(source, target)(image)
    assert image.shape == (source[0].ms_size, source[1].ms_size)
    out = np.empty((target[0].ms_size, target[1].ms_size), np.float32)
    shift(_in_rows(image), *down, *across, out)
    return out


def decimation(axes: Axes) -> Separable:
    """The pan-grid image at the MS pixels' positions, by cubic convolution."""
    return Separable(*(taps.cubic(axis.ms_centres(), axis.pan_size) for axis in axes))


def convolution(shape: Shape, kernel: tuple[float, ...], border: Border = taps.mirror) -> Separable:
    """Smoothing on one grid; the kernel is scaled to sum to 1."""
    return Separable(*(_convolution_taps(kernel, size, border) for size in shape))


@lru_cache(maxsize=256)
def _blur_taps(size: int, sigma: float, reach: float, border: Border) -> Taps:
    radius = int(np.ceil(reach * sigma))
    kernel = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps.convolution(tuple(kernel), size, border)


def gaussian_blur(
    shape: Shape, sigma: float, reach: float = 3, border: Border = taps.mirror
) -> Separable:
    """A Gaussian blur of `sigma` pixels on one grid, cut off at `reach` times `sigma`."""
    return Separable(*(_blur_taps(size, sigma, reach, border) for size in shape))


@lru_cache(maxsize=64)
def _half_gaussian(sigma: float) -> NDArray:
    half = np.exp(-0.5 * (np.arange(math.ceil(3 * sigma) + 1) / sigma) ** 2)
    return (half / (2 * half.sum() - half[0])).astype(np.float32)


def blurred(image: NDArray, sigmas: tuple[float, float], as_detail: bool = False) -> Plane:
    """The image under a Gaussian blur with `sigmas` in pixels: (vertical, horizontal).

    With `as_detail`, the image less that.
    """
    (height, width), (down, across) = image.shape, map(_half_gaussian, sigmas)
    if height < len(down) or width < max(len(across), planes.LANES):
        vertical, horizontal = (gaussian_blur(image.shape, sigma) for sigma in sigmas)
        mean = Separable(vertical.rows, horizontal.columns)(image)
        return image - mean if as_detail else mean
    out = np.empty(image.shape, np.float32)
    blur(_in_rows(image), down, across, as_detail, out)
    return out
