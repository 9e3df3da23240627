"""The ground's height above the WGS 84 ellipsoid, which is what RPCs take."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tiledfusion.errors import InputError, notify
from tiledfusion.mapping.terrain.height_raster import HeightSource
from tiledfusion.mapping.terrain.heights import Surface
from tiledfusion.mapping.terrain.joining import joined
from tiledfusion.mapping.terrain.posts import Bounds
from tiledfusion.mapping.terrain.sources import Dem, HeightSources

# By NGA and NASA, in the public domain. tools/make_geoid.py makes the file.
_EGM96 = Path(__file__).with_name("egm96.tif")
_LAND = (-600.0, 9000.0)  # metres: with room round the Dead Sea and Everest
_GEOIDS = (-150.0, 150.0)  # metres above the ellipsoid


def _checked_height(height: Any) -> float:
    try:
        metres = float(height)
    except (TypeError, ValueError):
        metres = math.nan
    if not _LAND[0] <= metres <= _LAND[1]:
        raise InputError(f"The height must be {_LAND[0]:g} to {_LAND[1]:g} metres, not {height!r}.")
    return metres


def _geoid_surface(geoid: HeightSource, bounds: Bounds) -> Surface:
    grids = HeightSources(geoid, "geoid")
    return Surface.of(joined(grids.under(bounds), grids.label, bounds, _GEOIDS), bounds, _GEOIDS)


def _geoid_over(
    bounds: Bounds, geoid: HeightSource | None, by_default: bool
) -> tuple[Surface | None, str]:
    """The geoid's surface, and its name for the record."""
    word = geoid.lower() if isinstance(geoid, str) else "auto" if geoid is None else None
    if word == "none" or (word == "auto" and not by_default):
        return None, "none"
    if geoid is None or word in ("auto", "egm96"):
        return _geoid_surface(_EGM96, bounds), "egm96"
    surface = _geoid_surface(geoid, bounds)
    surface.report_gaps()
    return surface, _name_of(surface)


def _name_of(surface: Surface) -> str:
    """Without folders, and without a link's signature."""
    files = surface.raster.files
    return Path(files[0].partition("?")[0]).name if files else "array"


@dataclass(frozen=True, eq=False)
class Terrain:
    """Small enough to send with tasks. A large DEM is read in windows, as they are asked for."""

    dem: Surface | None
    height: float  # of flat ground, if there is no DEM
    geoid: Surface | None  # is added to either
    geoid_name: str

    @classmethod
    def of(
        cls,
        dem: Dem | HeightSources | None = None,
        height: float | None = None,
        geoid: HeightSource | None = "auto",
        *,
        bounds: Bounds,
        default_height: float,
    ) -> "Terrain":
        """Check the heights over `bounds`, whose west is above their east across the antimeridian.

        `geoid` is what the heights are above: "none" for the ellipsoid, "egm96", or a grid. With
        "auto" a DEM is above EGM96 unless its CRS says otherwise, and `height` is above the
        ellipsoid. `default_height` is always above the ellipsoid.
        """
        if dem is not None and height is not None:
            raise InputError("Give a DEM (--dem) or one height for all (--height), not both.")
        if dem is not None:
            sources = dem if isinstance(dem, HeightSources) else HeightSources(dem, "DEM")
            return cls._of_dem(sources, geoid, bounds)
        if height is not None:
            return cls(None, _checked_height(height), *_geoid_over(bounds, geoid, False))
        if _geoid_over(bounds, geoid, False)[0] is not None:
            raise InputError("--geoid says what --dem or --height is above. Give one of them too.")
        notify(
            f"Without a DEM the ground is taken as flat, {default_height:.0f} m above the "
            "ellipsoid. Ground 10 m higher or lower is misplaced by 2 m in a view 11° from the "
            "vertical, and by 6 m at 30°. Give --dem."
        )
        return cls(None, float(default_height), None, "none")

    @classmethod
    def _of_dem(cls, dem: HeightSources, geoid: HeightSource | None, bounds: Bounds) -> "Terrain":
        rasters = dem.under(bounds)
        is_ellipsoidal = all(raster.is_ellipsoidal for raster in rasters)
        level, name = _geoid_over(bounds, geoid, not is_ellipsoidal)
        surface = Surface.of(joined(rasters, dem.label, bounds, _LAND, level), bounds, _LAND)
        sea_level = float(level.summary.mean()) if level else 0.0
        if dem.expected and surface.is_filled_with_zeros(dem.expected, sea_level):
            notify(
                f"{dem.label} has heights of exactly 0, where the RPCs rule out sea level. They "
                "are taken as a mosaic's gaps, and filled in."
            )
            rasters = [replace(raster, zero_is_void=True) for raster in rasters]
            surface = Surface.of(joined(rasters, dem.label, bounds, _LAND, level), bounds, _LAND)
        surface.report_gaps()
        if dem.expected:
            surface.report_misfit(dem.expected, sea_level)
        return cls(surface, 0.0, level, name)

    def heights(self, lon: ArrayLike, lat: ArrayLike) -> NDArray[np.float64]:
        """Metres above the ellipsoid, at these degrees. Beyond the bounds, those at their edge."""
        lon, lat = np.broadcast_arrays(np.asarray(lon, np.float64), np.asarray(lat, np.float64))
        metres = np.full(lon.shape, self.height)
        for surface in self._surfaces:
            metres += surface.at(lon.ravel(), lat.ravel()).reshape(lon.shape)
        return metres

    def rough_heights(self, lon: NDArray, lat: NDArray) -> NDArray:
        """As `heights`, but without reading a large DEM again."""
        flat = np.full(lon.shape, self.height)
        return sum((surface.roughly_at(lon, lat) for surface in self._surfaces), flat)

    @property
    def _surfaces(self) -> list[Surface]:
        return [surface for surface in (self.dem, self.geoid) if surface is not None]

    @property
    def spacing(self) -> float | None:
        """Metres between the DEM's posts. None for flat ground."""
        return None if self.dem is None else self.dem.spacing

    @property
    def height_range(self) -> tuple[float, float]:
        """No height is below the first or above the second."""
        return (
            self.height + sum(surface.extremes[0] for surface in self._surfaces),
            self.height + sum(surface.extremes[1] for surface in self._surfaces),
        )

    def ranges_within(self, lon: NDArray, lat: NDArray) -> NDArray[np.float64]:
        """(lowest or highest, ...): limits to the heights in small areas given as (corner, ...)."""
        limits = np.full((2, *lon.shape[1:]), self.height)
        for surface in self._surfaces:
            limits += surface.extremes_within(lon, lat)
        return np.clip(limits, *self.height_range)

    @property
    def files(self) -> tuple[str, ...]:
        """The user's files, which no output may replace."""
        files = (file for surface in self._surfaces for file in surface.raster.files)
        return tuple(file for file in files if file != str(_EGM96))

    @property
    def files_of_tasks(self) -> tuple[str, ...]:
        """Those that are too large to travel with this value, and which `heights` reads."""
        large = [surface for surface in self._surfaces if surface.factor > 1]
        return tuple(file for surface in large for file in surface.raster.files)

    @property
    def record(self) -> dict[str, Any]:
        """For an output's provenance. `heights` is a hash of all the heights that are used."""
        ground = {"height": self.height} if self.dem is None else {"dem": _name_of(self.dem)}
        contents = "-".join(surface.contents[:16] for surface in self._surfaces)
        return {**ground, "geoid": self.geoid_name, **({"heights": contents} if contents else {})}

    def __dask_tokenize__(self) -> tuple:
        return "terrain", self.height, [surface.contents for surface in self._surfaces]
