"""A DEM or a geoid grid as it is stored: where its posts lie, and what its numbers mean."""

import os
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from numpy.typing import NDArray

from tiledfusion.errors import InputError, notify
from tiledfusion.geometry.grid import Grid, is_rotated, matrix_of
from tiledfusion.geometry.window import Window
from tiledfusion.readers.rasters.pixels import Mosaic
from tiledfusion.readers.rasters.source import open_file
from tiledfusion.scene.bands import BandInfo, bands_of
from tiledfusion.scene.raster import Raster

_FOLDER = "{} is a folder. Give one file: gdalbuildvrt joins several tiles into one."
HeightSource = str | os.PathLike | xr.DataArray

_METRES_IN = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["dm", "decimetre", "decimetres", "decimeter", "decimeters"], 0.1),
    **dict.fromkeys(["cm", "centimetre", "centimetres", "centimeter", "centimeters"], 0.01),
    **dict.fromkeys(["mm", "millimetre", "millimetres", "millimeter", "millimeters"], 0.001),
    **dict.fromkeys(["ft", "foot", "feet", "international foot"], 0.3048),
    **dict.fromkeys(["us survey foot", "us survey feet", "us-ft", "ftus", "foot_us"], 1200 / 3937),
}


@lru_cache(maxsize=16)
def _from_degrees(crs: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)


def _is_ellipsoidal(crs: pyproj.CRS) -> bool:
    """Whether the CRS says that heights are above the ellipsoid, as EPSG:4979 does."""
    if crs.is_compound:
        return "ellipsoid" in crs.sub_crs_list[-1].name.lower()
    return len(crs.axis_info) == 3


def _metres_a_unit(crs: pyproj.CRS, units: str, label: str) -> float:
    """Negative for depths."""
    vertical = crs.axis_info[2] if len(crs.axis_info) == 3 else None
    sign = -1 if vertical and vertical.direction == "down" else 1
    if (name := units.strip().lower()) in _METRES_IN:
        return sign * _METRES_IN[name]
    if vertical:
        return sign * vertical.unit_conversion_factor
    horizontal = crs.axis_info[0]
    remedy = "If that is wrong, state their unit: gdal_edit -units m (or ft)."
    if crs.is_projected and horizontal.unit_conversion_factor != 1:
        notify(
            f"{label} names no unit for its heights, so they are taken in that of its CRS, the "
            f"{horizontal.unit_name}. {remedy}"
        )
        return horizontal.unit_conversion_factor
    if name:
        notify(f"{label} gives its heights in {units!r}, which is taken as metres. {remedy}")
    return 1.0


@dataclass(frozen=True, eq=False)
class HeightRaster:
    label: str  # for messages
    pixels: Mosaic | da.Array | NDArray  # (band, row, column)
    nodata: float | None  # besides NaN
    scale: float  # with the offset, from stored numbers to metres
    offset: float
    transform: Affine
    crs: str  # the horizontal part, as WKT
    turn: float | None  # 360 degrees in the CRS's unit, if it is geographic
    is_ellipsoidal: bool
    files: tuple[str, ...]

    @classmethod
    def open(cls, source: HeightSource, role: str) -> "HeightRaster":
        if isinstance(source, str | os.PathLike):
            try:
                file = open_file(os.fspath(source))
            except InputError as error:
                cause = _FOLDER.format(source) if Path(source).is_dir() else error
                raise InputError(f"The {role} cannot be used. {cause}") from error
            label = f"The {role} {file.label}"
            _check_bands(len(file.bands), file.dtype, label)
            shape = (len(file.bands), *file.grid.shape)
            mosaic = Mosaic(file.pieces, shape, np.dtype(np.float64), np.nan, to_nan=True)
            return cls._of(label, mosaic, None, file.grid, file.bands[0], file.files)
        raster, label = Raster.of(source, role), f"The {role}"
        _check_bands(len(raster.data), raster.data.dtype, label)
        band = bands_of(raster.array)[0]
        if raster.is_changed and not band.unit:  # it was converted by hand, but its CRS was not
            notify(f"{label} was changed after it was read, so its values are taken as metres.")
            band = replace(band, unit="m")
        return cls._of(label, raster.data[:1], raster.nodata, raster.grid, band, raster.files)

    @classmethod
    def _of(
        cls, label: str, pixels: Any, nodata: float | None, grid: Grid, band: BandInfo, files: Any
    ) -> "HeightRaster":
        crs = pyproj.CRS.from_wkt(grid.crs.to_wkt(version="WKT2_2019")) if grid.crs else None
        if grid.transform is None or crs is None or not (crs.is_geographic or crs.is_projected):
            raise InputError(
                f"{label} is not on a map: it has {grid.describe()}. Give it a geotransform and "
                "a CRS, as with gdal_edit -a_srs."
            )
        metres = _metres_a_unit(crs, band.unit, label)
        turn = 2 * np.pi / crs.axis_info[0].unit_conversion_factor if crs.is_geographic else None
        return cls(
            label=label,
            pixels=pixels,
            nodata=nodata,
            scale=band.scale * metres,
            offset=band.offset * metres,
            transform=grid.transform,
            crs=crs.to_2d().to_wkt(),
            turn=turn and round(turn, 6),
            is_ellipsoidal=_is_ellipsoidal(crs),
            files=tuple(files),
        )

    def without_pixels(self) -> "HeightRaster":
        """For when all the posts needed have been read."""
        return replace(self, pixels=np.empty((1, 0, 0)))

    def posts_at(self, lon: NDArray, lat: NDArray, middle_lon: float) -> tuple[NDArray, NDArray]:
        """Rows and columns, whole at the posts. They have no jump near `middle_lon`."""
        x, y = _from_degrees(self.crs).transform(lon, lat)
        x, y = np.asarray(x), np.asarray(y)
        with np.errstate(invalid="ignore"):  # PROJ gives infinity for what a CRS cannot show
            if self.turn:
                middle = middle_lon * self.turn / 360
                middle -= self.turn * round((middle - self.transform.c) / self.turn)
                x = x - self.turn * np.rint((x - middle) / self.turn)
            (a, b, c), (d, e, f), _ = np.linalg.inv(matrix_of(self.transform))
            return d * x + e * y + f - 0.5, a * x + b * y + c - 0.5

    def copies(self) -> list[Window]:
        """Where the raster lies: once, or in degrees also one turn of the Earth to each side."""
        _, height, width = self.pixels.shape
        starts = [0]
        if self.turn and not is_rotated(self.transform):
            turn = round(self.turn / abs(self.transform.a))
            starts = [-turn, turn, 0]
        return [Window.of(height, width, left=start) for start in starts]

    def read(self, window: Window) -> NDArray[np.float32]:
        """Metres, with NaN in voids and beyond the raster."""
        metres = np.full(window.shape, np.nan, np.float32)
        for copy in self.copies():
            if all(part := window.overlap(copy)):
                with np.errstate(over="ignore"):
                    stored = self._stored(part.moved(0, -copy.columns.start))
                    metres[part.within(window)] = stored * self.scale + self.offset
        return metres

    def _stored(self, window: Window) -> NDArray[np.float64]:
        if isinstance(self.pixels, Mosaic):
            return self.pixels.read(window)[0]
        # This may be inside a task, which must not wait for others.
        values = da.asarray(self.pixels)[0, *window.slices].compute(scheduler="synchronous")
        if self.nodata is None:
            return values.astype(np.float64)
        return np.where(values == self.nodata, np.nan, values.astype(np.float64))


def _check_bands(count: int, dtype: np.dtype, label: str) -> None:
    if count >= 3 and dtype == np.uint8:
        raise InputError(f"{label} is a colour picture. Give a raster whose values are heights.")
    if count > 1:
        notify(f"{label} has {count} bands. The first is taken as the heights.")
