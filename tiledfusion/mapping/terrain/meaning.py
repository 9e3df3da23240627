"""What a DEM's numbers mean: their unit, and what they are above."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyproj
from numpy.typing import ArrayLike, NDArray
from rasterio.crs import CRS

from tiledfusion.errors import notify

HeightRange = tuple[float, float]  # metres above the ellipsoid

_METRES_IN = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["dm", "decimetre", "decimetres", "decimeter", "decimeters"], 0.1),
    **dict.fromkeys(["cm", "centimetre", "centimetres", "centimeter", "centimeters"], 0.01),
    **dict.fromkeys(["mm", "millimetre", "millimetres", "millimeter", "millimeters"], 0.001),
    **dict.fromkeys(["ft", "foot", "feet", "international foot"], 0.3048),
    **dict.fromkeys(["us survey foot", "us survey feet", "us-ft", "ftus", "foot_us"], 1200 / 3937),
}
_SAME_UNIT = 1e-5  # relative: the two kinds of foot differ by 2e-6
_LARGEST_GEOID = 107.0  # metres from the ellipsoid, south of India


def beyond(expected: HeightRange, metres: ArrayLike) -> NDArray:
    """How far heights lie outside a range; 0 inside."""
    return np.abs(np.subtract(metres, np.clip(metres, *expected)))


@dataclass(frozen=True)
class Meaning:
    """All that a raster states. The band and the CRS may both name a unit, and disagree."""

    band_unit: str = ""
    crs_unit: tuple[str, float] | None = None  # the name, and the metres in one
    is_depth: bool = False
    is_ellipsoidal: bool = False
    has_vertical_crs: bool = False  # not only a third axis, which is always in metres

    @classmethod
    def of(cls, crs: CRS | None, band_unit: str) -> "Meaning":
        full = pyproj.CRS.from_wkt(crs.to_wkt(version="WKT2_2019")) if crs else None
        if full is None or len(full.axis_info) != 3:
            return cls(band_unit.strip())
        axis, is_ellipsoidal = full.axis_info[2], True
        if full.is_compound:
            vertical = full.sub_crs_list[-1]
            names = f"{vertical.name} {vertical.datum.name if vertical.datum else ''}"
            is_ellipsoidal = "ellipsoid" in names.lower()
        unit = (axis.unit_name, axis.unit_conversion_factor)
        is_depth = axis.direction == "down"
        return cls(band_unit.strip(), unit, is_depth, is_ellipsoidal, full.is_compound)

    def completed_by(self, source: "Meaning") -> "Meaning":
        """A VRT's, with what it leaves out taken from its source."""
        stated = self if self.crs_unit else source
        return replace(stated, band_unit=self.band_unit or source.band_unit)

    @property
    def essence(self) -> tuple:
        """Equal for rasters whose numbers mean the same, however they spell it."""
        sizes = [_METRES_IN.get(self.band_unit.lower()), self.crs_unit and self.crs_unit[1]]
        units = {round(size, 5) for size in sizes if size} or {1.0}
        return tuple(sorted(units)), self.is_depth, self.is_ellipsoidal

    def metres_a_unit(
        self, crs: pyproj.CRS, label: str, expected: HeightRange | None, usual: Callable[[], float]
    ) -> float:
        """Negative for depths. Where the unit is in doubt, the `usual` number must fit the RPCs."""
        sign = -1 if self.is_depth else 1

        def likeliest(*units: tuple[str, float]) -> tuple[str, float]:
            if expected is None or np.isnan(number := sign * usual()):
                return units[0]
            return min(units, key=lambda u: max(beyond(expected, number * u[1]), _LARGEST_GEOID))

        if size := _METRES_IN.get(self.band_unit.lower()):
            if self.crs_unit and abs(size / self.crs_unit[1] - 1) > _SAME_UNIT:
                # gdalwarp converts heights to a vertical CRS's unit, and keeps the band's old one.
                units = [(self.band_unit, size), self.crs_unit]
                name, size = likeliest(*(units[::-1] if self.has_vertical_crs else units))
                notify(
                    f"{label} names two units for its heights: {self.band_unit!r} in its band and "
                    f"{self.crs_unit[0]!r} in its CRS. They are taken in {name!r}. If that is "
                    "wrong, make the two agree: gdal_edit -units, or -a_srs."
                )
            return sign * size
        if self.crs_unit:
            return sign * self.crs_unit[1]
        horizontal = crs.axis_info[0]
        remedy = "If that is wrong, state their unit: gdal_edit -units m (or ft)."
        if crs.is_projected and horizontal.unit_conversion_factor != 1:
            name, size = likeliest(
                (f"that of its CRS, the {horizontal.unit_name}", horizontal.unit_conversion_factor),
                ("metres, which fit the RPCs", 1.0),
            )
            notify(f"{label} names no unit for its heights, so they are taken in {name}. {remedy}")
            return size
        if self.band_unit:
            notify(
                f"{label} gives its heights in {self.band_unit!r}, which is taken as metres. "
                f"{remedy}"
            )
        return 1.0
