"""Another raster's grid, which a map is to have exactly: the option `like`."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
import xarray as xr

from tiledfusion.errors import InputError
from tiledfusion.fusion.cubes import Cube
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.window import Window
from tiledfusion.mapping.ground.frames import Bounds, Frame, degrees
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.ortho import map_grid
from tiledfusion.mapping.ortho.extent import describe, extent, points_on_ground
from tiledfusion.redaction import redacted

Like = str | os.PathLike[str] | xr.DataArray | xr.Dataset


def check_is_alone(like: Any, crs: Any, resolution: Any) -> None:
    others = {"--crs": crs, "--resolution": resolution}
    given = " and ".join(flag for flag, value in others.items() if value is not None)
    if like is not None and given:
        raise InputError(f"--like sets the map's CRS and pixel size. Leave out {given}, or --like.")


def _box_in_degrees(placement: Placement, heights: tuple[float, ...] = (0.0,)) -> Bounds:
    longitude = placement.to_ground(placement.centre, degrees(), heights[0])[0, 0]
    return extent(placement, degrees(np.nan_to_num(longitude)), heights)


@dataclass(frozen=True, eq=False)
class GivenGrid:
    grid: Grid  # has a transform and a CRS, and no sensor model
    label: str  # for messages
    files: tuple[str, ...] = ()
    outline: shapely.Geometry | None = None  # as (column, row). Outside it is nodata.

    @classmethod
    def of(cls, like: "Like | GivenGrid") -> "GivenGrid":
        """No pixel is read."""
        if isinstance(like, GivenGrid):
            return like
        if not isinstance(like, str | os.PathLike | xr.DataArray | xr.Dataset):
            raise InputError(f"like must be a path or a DataArray, not a {type(like).__name__}.")
        label = "The --like raster"
        if isinstance(like, str | os.PathLike):
            label += f" {redacted(os.fspath(like))}"
        raster = Cube.of(like, "Give --like the file of one of them.").rasters[0]
        shape, transform, crs = raster.grid.shape, raster.grid.transform, raster.grid.crs
        if transform is None or not crs or transform.is_degenerate:
            raise InputError(
                f"{label} has no map grid with a CRS (it has {raster.grid.describe()}). Give a "
                "raster that is on a map, such as an output made with --ortho."
            )
        map_grid.checked_crs(crs)
        return cls(Grid(shape, transform, crs), label, tuple(raster.files))

    @property
    def frame(self) -> Frame:
        return Placement.of(self.grid).frame

    def box_in_degrees(self, pixels: Window | None = None) -> Bounds:
        return _box_in_degrees(Placement.of(self.grid.window(pixels) if pixels else self.grid))

    def pixels_under(self, image: Placement, heights: tuple[float, ...]) -> Window | None:
        """All that can show an image whose ground lies between these heights, if any can."""
        own = Placement.of(self.grid)
        rows, columns = own.to_pixels(points_on_ground(image, own.frame, heights), own.frame) + 0.5
        corners = np.transpose([columns, rows])[np.isfinite(rows + columns)]
        height, width = self.grid.shape
        shown = shapely.MultiPoint(corners).convex_hull & shapely.box(0, 0, width, height)
        if not shown.area or (self.outline and not shown.intersects(self.outline)):
            return None
        left, top, right, bottom = map(int, shown.bounds)
        pixels = Window(range(top, bottom + 1), range(left, right + 1))
        return pixels.widened(1).overlap(Window.of(height, width))

    def missed(self, image: Placement, heights: tuple[float, ...]) -> InputError:
        return InputError(
            f"{self.label} misses the image. It lies at {describe(self.box_in_degrees())}, and "
            f"the image at {describe(_box_in_degrees(image, heights))}."
        )
