"""One DEM or geoid grid, read in metres."""

import os
from dataclasses import dataclass, replace
from typing import Protocol

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from numpy.typing import NDArray

from tiledfusion.errors import InputError, notify
from tiledfusion.geometry.window import Window
from tiledfusion.mapping.terrain.meaning import HeightRange, Meaning
from tiledfusion.mapping.terrain.posts import Bounds, Posts
from tiledfusion.readers.rasters.pixels import Mosaic
from tiledfusion.readers.rasters.source import Source
from tiledfusion.scene.labelling.bands import BandInfo, bands_of
from tiledfusion.scene.raster import Raster

HeightSource = str | os.PathLike | xr.DataArray

_SAMPLE_SIDE = 1024  # posts, which tell a unit that is in doubt


class StoredHeights(Protocol):
    def read(self, window: Window) -> NDArray:
        """(band, row, column), with NaN in voids."""


@dataclass(frozen=True, eq=False)
class _ArrayHeights:
    values: da.Array | NDArray
    nodata: float | None  # besides NaN

    def read(self, window: Window) -> NDArray:
        # This may be inside a task, which must not wait for others.
        values = da.asarray(self.values)[:1, *window.slices].compute(scheduler="synchronous")
        if self.nodata is None:
            return values.astype(np.float64)
        return np.where(values == self.nodata, np.nan, values.astype(np.float64))


@dataclass(frozen=True, eq=False)
class _WithGaps:
    """A VRT, which gives 0 where it has no source."""

    mosaic: Mosaic
    covered: list[Window]

    def read(self, window: Window) -> NDArray:
        values = self.mosaic.read(window)[0]
        is_gap = values == 0
        for part in map(window.overlap, self.covered):
            if all(part):
                is_gap[part.within(window)] = False
        return np.where(is_gap, np.nan, values)[None]


@dataclass(frozen=True, eq=False)
class HeightRaster:
    label: str  # for messages
    pixels: StoredHeights | None
    posts: Posts
    files: tuple[str, ...]
    scale: float = 1.0  # with the offset, from stored numbers to metres
    offset: float = 0.0
    is_ellipsoidal: bool = False
    zero_is_void: bool = False

    @classmethod
    def of_file(cls, file: Source, label: str, covered: list[Window] | None) -> "HeightRaster":
        """Its stored numbers. `covered` is where a VRT has sources."""
        _check_bands(len(file.bands), file.dtype, label)
        shape = (len(file.bands), *file.grid.shape)
        mosaic = Mosaic(file.pieces, shape, np.dtype(np.float64), np.nan, to_nan=True)
        pixels = mosaic if covered is None else _WithGaps(mosaic, covered)
        return cls(label, pixels, Posts.of(file.grid, label), file.files)

    @classmethod
    def of_array(
        cls, array: xr.DataArray, role: str, bounds: Bounds, expected: HeightRange | None
    ) -> "HeightRaster":
        raster, label = Raster.of(array, role), f"The {role}"
        _check_bands(len(raster.data), raster.data.dtype, label)
        band = bands_of(raster.array)[0]
        meaning = Meaning.of(raster.grid.crs, band.unit)
        if raster.is_changed:  # it may have been converted by hand, but its CRS was not
            if not band.unit:
                notify(f"{label} was changed after it was read, so its values are taken as metres.")
            meaning = replace(meaning, band_unit=band.unit or "m", crs_unit=None)
        pixels = _ArrayHeights(raster.data[:1], raster.nodata)
        stored = cls(label, pixels, Posts.of(raster.grid, label), tuple(raster.files))
        return stored.in_metres(band, meaning, label, bounds, expected)

    def in_metres(
        self,
        band: BandInfo,
        meaning: Meaning,
        label: str,
        bounds: Bounds,
        expected: HeightRange | None,
    ) -> "HeightRaster":
        """`expected` is the range of the scene's RPCs."""
        crs = pyproj.CRS.from_wkt(self.posts.crs)
        metres = meaning.metres_a_unit(
            crs, label, expected, lambda: self._median(bounds) * band.scale + band.offset
        )
        scale, offset = band.scale * metres, band.offset * metres
        return replace(self, scale=scale, offset=offset, is_ellipsoidal=meaning.is_ellipsoidal)

    def _median(self, bounds: Bounds) -> float:
        """Of the middle of the part under the bounds."""
        for part in self.posts.under(bounds):
            middle = (axis[max(len(axis) - _SAMPLE_SIDE, 0) // 2 :][:_SAMPLE_SIDE] for axis in part)
            values = self.read(Window(*middle))
            if (known := values[np.isfinite(values)]).size:
                return float(np.median(known))
        return np.nan

    def without_pixels(self) -> "HeightRaster":
        """For when all the posts needed have been read."""
        return replace(self, pixels=None)

    def read(self, window: Window) -> NDArray[np.float32]:
        """Metres, with NaN in voids and beyond the raster."""
        assert self.pixels is not None
        metres = np.full(window.shape, np.nan, np.float32)
        for copy in self.posts.copies():
            if all(part := window.overlap(copy)):
                with np.errstate(over="ignore"):
                    stored = self.pixels.read(part.moved(0, -copy.columns.start))[0]
                    metres[part.within(window)] = stored * self.scale + self.offset
        if self.zero_is_void:
            metres[metres == 0] = np.nan
        return metres


def _check_bands(count: int, dtype: np.dtype, label: str) -> None:
    if count >= 3 and dtype == np.uint8:
        raise InputError(f"{label} is a colour picture. Give a raster whose values are heights.")
    if count > 1:
        notify(f"{label} has {count} bands. The first is taken as the heights.")
