"""What a method sees: one haloed window of the pan and of each band, with their geometry."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tiledfusion.caching import cached_property
from tiledfusion.geometry.axes import Axes
from tiledfusion.geometry.taps import CUBIC_REACH
from tiledfusion.geometry.window import Window
from tiledfusion.kernels import planes
from tiledfusion.kernels.pixels import grow, masked
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.solvers import operators
from tiledfusion.solvers.operators import Separable

if TYPE_CHECKING:
    from tiledfusion.methods.robust.colours import Colours

_LEAST_SUPPORT = 1e-4  # the share of a filter that must fall on valid pixels to say anything


def masked_mean(operator: Separable, image: Plane, valid: Mask | None) -> Plane:
    """Apply an averaging filter to the valid pixels alone; 0 where it meets none."""
    if valid is None:
        return operator(image)
    support = operator(planes.copy_of(valid))
    total = operator(masked(image, valid))
    return np.where(support > _LEAST_SUPPORT, total / np.maximum(support, _LEAST_SUPPORT), 0)


@dataclass(frozen=True)
class Band:
    """One band in a tile. A mask is None where everything is valid."""

    index: int  # among the scene's bands
    axes: Axes  # where the samples truly lie: their nominal position plus the shift
    displacement: float  # the largest distance from the nominal position, in pan pixels
    sigma: float  # the blur's standard deviation, in pan pixels
    peak: float
    noise: float
    samples: Plane  # y, on the MS grid; 0 on nodata
    present: Mask | None  # on the MS grid
    valid: Mask | None  # on the pan grid: where the band gets a value
    name: str
    saturation: float | None  # samples at or above it are clipped

    @cached_property
    def sampling(self) -> Separable:
        """The operator B: blurs a pan-grid plane and samples it at the MS pixels."""
        return operators.sampling(self.axes, self.sigma)

    @cached_property
    def support(self) -> Plane | None:
        """The share of each MS pixel's blur that falls on valid pan pixels."""
        return None if self.valid is None else self.sampling(planes.copy_of(self.valid))

    @cached_property
    def measured(self) -> Mask | None:
        """The MS pixels that count: present, and over some valid pan."""
        if self.support is None:
            return self.present
        supported = np.ascontiguousarray(self.support > _LEAST_SUPPORT)
        return supported if self.present is None else supported & self.present

    def reduce(self, image: Plane) -> Plane:
        """B·image, from the valid pixels alone."""
        if self.valid is None or self.support is None:
            return self.sampling(image)
        reduced = self.sampling(masked(image, self.valid))
        reduced /= np.maximum(self.support, _LEAST_SUPPORT)
        return reduced

    def filled(self, samples: Plane) -> Plane:
        """MS-grid values, extended into nodata as far as interpolation can reach."""
        if self.measured is None:
            return samples
        extended = planes.copy_of(samples * self.measured)
        cells = math.ceil(self.displacement / min(axis.ratio for axis in self.axes))
        grow(extended, self.measured, CUBIC_REACH + 1 + cells)
        return extended

    def enlarge(self, samples: Plane, out: Plane | None = None) -> Plane:
        """Interpolate MS-grid values to the pan grid from their true positions."""
        return operators.interpolation(self.axes)(self.filled(samples), out)


@dataclass(frozen=True)
class Tile:
    """The pan and the bands over one core and its halo. A mask is None if all is valid."""

    pan: Plane  # 0 on nodata
    pan_valid: Mask | None
    bands: list[Band]  # those to fuse
    axes: Axes  # one MS grid for all bands, at their mean shift
    peak: float  # of the scene's pan
    mean_square: float  # of the scene's pan
    corner: tuple[int, int]  # the scene's (row, column) of pan[0, 0]
    is_counts: bool  # the MS came as integers
    all_bands: list[Band]  # with those that are read only to help the others
    repeat: tuple[float, float]  # MS rows and columns in one of the sensor's pixels
    saturation: float | None  # of the pan
    colours: "Colours | None"  # if the calibration has them for `all_bands`
    core: Window | None = None  # the part of `pan` whose result is used, if that is known

    @property
    def ratio(self) -> float:
        """The side of an MS pixel in pan pixels (s): the geometric mean of the two axes."""
        return math.sqrt(self.axes[0].ratio * self.axes[1].ratio)

    @cached_property
    def upsampled(self) -> list[Plane]:
        """Each band on the pan grid, by cubic convolution (ũ or U in the formulas)."""
        return [band.enlarge(band.samples) for band in self.bands]

    @cached_property
    def valid(self) -> Mask | None:
        """Where every band gets a value."""
        masks = [band.valid for band in self.bands if band.valid is not None]
        return np.logical_and.reduce(masks) if masks else None

    @cached_property
    def clipped(self) -> Plane | None:
        """1 where the pan is saturated and 0 elsewhere; None if it is nowhere."""
        if self.saturation is None or self.pan.max() < self.saturation:
            return None
        return planes.copy_of(self.pan >= self.saturation)

    def near_core(self, reach: float) -> Window:
        """The part of `pan` within `reach` pan pixels of the core."""
        whole = Window.of(*self.pan.shape)
        return whole if self.core is None else self.core.widened(math.ceil(reach)).overlap(whole)

    def on_shared_ground(self, band: Band) -> Band:
        """A copy of the band that is valid only where every band is."""
        return replace(band, valid=self.valid)

    def smooth_pan(self, operator: Separable) -> Plane:
        """Apply an averaging filter to the pan, ignoring nodata."""
        return masked_mean(operator, self.pan, self.pan_valid)

    def lowpass(self, band: Band, out: Plane | None = None) -> Plane:
        """P̃: the pan as the band sees it, back on the pan grid."""
        return band.enlarge(band.reduce(self.pan), out)
