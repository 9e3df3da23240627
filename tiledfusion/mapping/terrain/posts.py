"""Where a raster's posts lie on the Earth."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyproj
from affine import Affine
from numpy.typing import NDArray

from tiledfusion.errors import InputError
from tiledfusion.geometry.grid import Grid, is_rotated, matrix_of
from tiledfusion.geometry.window import Window

Bounds = tuple[float, float, float, float]  # west, south, east, north in degrees

MARGIN = 2  # posts round the bounds
_LATTICE = 65  # points a side, at which the bounds are compared with the raster


@lru_cache(maxsize=128)
def from_degrees(crs: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)


@lru_cache(maxsize=128)
def _horizontal(wkt: str) -> tuple[str, float | None] | None:
    crs = pyproj.CRS.from_wkt(wkt)
    if not (crs.is_geographic or crs.is_projected):
        return None
    turn = 2 * np.pi / crs.axis_info[0].unit_conversion_factor if crs.is_geographic else None
    return crs.to_2d().to_wkt(), turn and round(turn, 6)


def lattice(bounds: Bounds) -> tuple[NDArray, NDArray]:
    west, south, east, north = bounds
    east += 360 * (east < west)
    lon, lat = np.meshgrid(np.linspace(west, east, _LATTICE), np.linspace(south, north, _LATTICE))
    return lon, lat


@lru_cache(maxsize=128)
def _outline(bounds: Bounds, crs: str) -> tuple[NDArray, NDArray]:
    """A few points of the bounds in a CRS. Thousands of tiles may share it."""
    lon, lat = (values[::8, ::8] for values in lattice(bounds))
    return from_degrees(crs).transform(lon, lat)


def span(positions: NDArray, margin: int = 0) -> range:
    return range(math.floor(positions.min()) - margin, math.floor(positions.max()) + 2 + margin)


def described(bounds: Bounds) -> str:
    return "longitude {0:.4f} to {2:.4f}, latitude {1:.4f} to {3:.4f}".format(*bounds)


def missed(label: str, bounds: Bounds) -> InputError:
    return InputError(f"{label} does not cover the scene, which lies at {described(bounds)}.")


@dataclass(frozen=True)
class Posts:
    shape: tuple[int, int]
    transform: Affine
    crs: str  # the horizontal part, as WKT
    turn: float | None  # 360 degrees in the CRS's unit, if it is geographic

    @classmethod
    def of(cls, grid: Grid, label: str) -> "Posts":
        horizontal = _horizontal(grid.crs.to_wkt(version="WKT2_2019")) if grid.crs else None
        if grid.transform is None or horizontal is None:
            raise InputError(
                f"{label} is not on a map: it has {grid.describe()}. Give it a geotransform and "
                "a CRS, as with gdal_edit -a_srs."
            )
        return cls(grid.shape, grid.transform, *horizontal)

    def at(self, lon: NDArray, lat: NDArray, middle_lon: float) -> tuple[NDArray, NDArray]:
        """Rows and columns, whole at the posts. They have no jump near `middle_lon`."""
        x, y = from_degrees(self.crs).transform(lon, lat)
        return self._at_point(np.asarray(x), np.asarray(y), middle_lon)

    def _at_point(self, x: NDArray, y: NDArray, middle_lon: float) -> tuple[NDArray, NDArray]:
        with np.errstate(invalid="ignore"):  # PROJ gives infinity for what a CRS cannot show
            if self.turn:
                middle = middle_lon * self.turn / 360
                middle -= self.turn * round((middle - self.transform.c) / self.turn)
                x = x - self.turn * np.rint((x - middle) / self.turn)
            (a, b, c), (d, e, f), _ = np.linalg.inv(matrix_of(self.transform))
            return d * x + e * y + f - 0.5, a * x + b * y + c - 0.5

    def degrees_at(self, rows: NDArray, columns: NDArray) -> tuple[NDArray, NDArray]:
        a, b, c, d, e, f = self.transform[:6]
        rows, columns = rows + 0.5, columns + 0.5
        x, y = a * columns + b * rows + c, d * columns + e * rows + f
        return from_degrees(self.crs).transform(x, y, direction="INVERSE")

    def copies(self) -> list[Window]:
        """Where the raster lies: once, or in degrees also one turn of the Earth to each side."""
        starts = [0]
        if self.turn and not is_rotated(self.transform):
            turn = round(self.turn / abs(self.transform.a))
            starts = [-turn, turn, 0]
        return [Window.of(*self.shape, left=start) for start in starts]

    def around(self, bounds: Bounds) -> Window | None:
        """Ample posts for the bounds, also beyond the raster. None if the CRS cannot show them."""
        west, _, east, _ = bounds
        middle = (west + east + 360 * (east < west)) / 2
        rows, columns = self._at_point(*_outline(tuple(bounds), self.crs), middle)
        if not np.isfinite(rows + columns).all():
            return None
        # One more than is needed, as an edge may bulge between the points.
        return Window(span(rows, MARGIN + 1), span(columns, MARGIN + 1))

    def under(self, bounds: Bounds) -> list[Window]:
        """The parts of the raster that the bounds need: two across its seam, or one, or none."""
        if (window := self.around(bounds)) is None:
            return []
        parts = (window.overlap(copy).moved(0, -copy.columns.start) for copy in self.copies())
        return [part for part in parts if all(part)]

    def spacing(self, lon: float, lat: float) -> float:
        """Metres between posts, along the denser axis."""
        step = 10.0  # metres
        lons, lats, _ = pyproj.Geod(ellps="WGS84").fwd(
            [lon] * 3, [lat] * 3, [0, 0, 90], [0, step, step]
        )
        positions = np.array(self.at(np.array(lons), np.array(lats), lon))
        posts_a_step = np.hypot(*(positions[:, 1:] - positions[:, :1]).T)
        return float(step / posts_a_step.max())
