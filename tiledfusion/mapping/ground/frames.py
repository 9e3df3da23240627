"""Coordinates in a CRS, kept in one piece across the antimeridian."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyproj
from numpy.typing import NDArray
from rasterio.crs import CRS

from tiledfusion.errors import InputError

Bounds = tuple[float, float, float, float]  # left, bottom, right, top

_EARTH_RADIUS = 6_378_137  # metres


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        names = " to ".join(pyproj.CRS(wkt).name for wkt in (source, target))
        raise InputError(
            f"PROJ cannot convert coordinates from {names}. Choose another CRS."
        ) from error


@lru_cache(maxsize=32)
def _period(wkt: str) -> float | None:
    """How far x runs once round the Earth, in a CRS whose x depends on the longitude alone."""
    crs = pyproj.CRS(wkt)
    if crs.is_geographic:
        return round(2 * math.pi / crs.axis_info[0].unit_conversion_factor, 6)
    if crs.geodetic_crs is None:
        return None
    longitudes, latitudes = np.meshgrid(np.arange(-175.0, 180, 10), [0.0, 45.0])
    x, _ = _transformer(crs.geodetic_crs.to_wkt(), wkt).transform(longitudes, latitudes)
    if not (np.isfinite(x).all() and np.allclose(x[0], x[1])):
        return None
    return abs(36 * float(np.median(np.diff(x[0]))))


@dataclass(frozen=True)
class Frame:
    """A CRS whose x, where it wraps round the Earth, stays within half a turn of `centre`."""

    wkt: str
    centre: float = 0.0

    @classmethod
    def of(cls, crs: CRS, centre: float = 0.0) -> "Frame":
        return cls(crs.to_wkt(version="WKT2_2019"), float(centre))

    @property
    def is_geographic(self) -> bool:
        return pyproj.CRS(self.wkt).is_geographic

    @property
    def metres_per_unit(self) -> float:
        """For degrees, along a meridian."""
        crs = pyproj.CRS(self.wkt)
        return crs.axis_info[0].unit_conversion_factor * (_EARTH_RADIUS if crs.is_geographic else 1)

    def to(self, other: "Frame", points: NDArray) -> NDArray:
        """(x or y, ...) `points` in the other frame; NaN where it has no place for them."""
        if self.wkt != other.wkt:
            x, y = np.asarray(points, float)
            points = np.array(_transformer(self.wkt, other.wkt).transform(x, y))
        points = np.where(np.isfinite(points).all(axis=0), points, np.nan)
        if self != other and (period := _period(other.wkt)):
            points[0] -= period * np.rint((points[0] - other.centre) / period)
        return points


def degrees(centre: float = 0.0) -> Frame:
    """Longitude and latitude on WGS 84."""
    return Frame(_WGS_84, float(centre))


_WGS_84 = Frame.of(CRS.from_epsg(4326)).wkt


def bounds_of(points: NDArray) -> Bounds | None:
    """The box round the finite ones of (x or y, ...) `points`, if there are any."""
    x, y = points[:, np.isfinite(points).all(axis=0)]
    return (float(x.min()), float(y.min()), float(x.max()), float(y.max())) if x.size else None


def intersection(a: Bounds, b: Bounds) -> Bounds | None:
    left, bottom, right, top = *map(max, a[:2], b[:2]), *map(min, a[2:], b[2:])
    return (left, bottom, right, top) if left < right and bottom < top else None


def points_over(bounds: Bounds, count: int = 65) -> NDArray:
    """(x or y, point): `count`² points that span a box, its edges included."""
    left, bottom, right, top = bounds
    axes = np.linspace(left, right, count), np.linspace(bottom, top, count)
    return np.reshape(np.meshgrid(*axes), (2, -1))
