"""The ground that `--bbox` and `--aoi` choose, and where it lies in an image."""

import hashlib
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray
from shapely import affinity

from tiledfusion.errors import InputError
from tiledfusion.geometry.window import Window
from tiledfusion.mapping.area import geojson, vector_files
from tiledfusion.mapping.ground.frames import Bounds, Frame, degrees
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.ortho.extent import describe, extent, wrapped
from tiledfusion.redaction import redacted
from tiledfusion.storage.address import is_address

Aoi: TypeAlias = str | os.PathLike | Mapping[str, Any] | shapely.Geometry

_STEP = 100  # metres between the points of an edge, which another CRS bends
_DEGREE = 111_000  # metres
_MOST_STEPS = 100_000  # round one polygon
_MARGIN = 0.02  # of the image's extent
_SLACK = 1e-3  # pixels
_POLAR = 45  # degrees of latitude: nearer to a pole than to the equator
_RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".vrt", ".hgt")
_WHAT_AOI_TAKES = (
    "--aoi takes one file of polygons, such as a .shp or a .geojson. Heights go to --dem, and a "
    "raster whose extent you want to --like."
)


def _polygonal(geometry: shapely.Geometry) -> shapely.Geometry:
    """Valid, and without the lines and points that a repair or an intersection leaves."""
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(geometry)))
    return shapely.MultiPolygon([part for part in parts if part.area > 0])


def _inside(ring: NDArray, is_projected: bool) -> shapely.Geometry:
    """What a ring of longitudes and latitudes encloses, in one piece near longitude 0.

    An edge from 179° to −179° crosses the antimeridian. One from −180° to 180° does not.
    """
    lon, lat = np.vstack([ring, ring[:1]]).T
    steps = np.diff(lon, prepend=lon[0])
    turns = np.cumsum(np.where((np.abs(steps) > 180) & (np.abs(steps) < 360), np.sign(steps), 0))
    points = np.column_stack([lon - 360 * turns, lat])
    if turns[-1] and (is_projected or np.abs(lat).min() > _POLAR):
        points = _closed_at_the_pole(points)
    elif turns[-1]:  # it never crosses back, so its long edge is meant as it is written
        points = ring
    middle = (points[:, 0].min() + points[:, 0].max()) / 2
    return _polygonal(shapely.Polygon(points - [360 * round(middle / 360), 0]))


def _closed_at_the_pole(points: NDArray) -> NDArray:
    """Of a ring that ends one turn of the Earth from where it began."""
    pole = math.copysign(90, points[:, 1].mean())
    nearest = np.abs(points[:, 1] - pole).argmin()  # the ring cannot cross its way to the pole
    points = np.vstack([points[nearest:], points[1 : nearest + 1] + points[-1] - points[0]])
    return np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])


def _in_degrees(rings: geojson.Rings, crs: pyproj.CRS, label: str) -> shapely.Geometry:
    frame = Frame(crs.to_wkt())
    if crs.is_geographic:
        if any(np.abs(ring).max(axis=0)[1] > 90 or np.abs(ring).max() > 360 for ring in rings):
            raise InputError(
                f"{label} has the point {rings[0][0].tolist()}, among others that are no "
                "[longitude, latitude]. Save it in EPSG:4326, or with a crs member."
            )
    else:
        lines = [shapely.LinearRing(ring) for ring in rings]
        step = max(_STEP / frame.metres_per_unit, lines[0].length / _MOST_STEPS)
        rings = [shapely.get_coordinates(line.segmentize(step)) for line in lines]
    if not crs.equals("OGC:CRS84", ignore_axis_order=True):
        rings = [frame.to(degrees(), ring.T).T for ring in rings]
    if not all(np.isfinite(ring).all() for ring in rings):
        raise InputError(f"{label} has points that do not exist in its CRS, {crs.name}.")
    outline, *holes = (_inside(ring, not crs.is_geographic) for ring in rings)
    turned = [affinity.translate(hole, shift) for hole in holes for shift in (-360, 0, 360)]
    return _polygonal(outline - shapely.union_all(turned)) if holes else outline


def _read(name: Path | str, label: str) -> list[Any]:
    if isinstance(name, Path) and name.is_dir():
        raise InputError(f"{label} is a folder. {_WHAT_AOI_TAKES}")
    is_geojson = not vector_files.is_vector_file(name)
    try:
        return geojson.read(name) if is_geojson else vector_files.read(name, label)
    except InputError as error:  # only now, since GeoJSON may have any name
        if redacted(str(name)).lower().endswith(_RASTER_SUFFIXES):
            raise InputError(f"{label} is a raster. {_WHAT_AOI_TAKES}") from error
        raise


def _box(bbox: Bounds) -> shapely.Geometry:
    west, south, east, north = bbox
    east += 360 * (east < west)
    if east - west != 360 and not 0 < east - west <= 180:  # all the way round has no other side
        raise InputError(
            f"The --bbox runs {east - west:g}° eastward from longitude {west:g}, and may span 180° "
            "at most. Are its west and east swapped? The order is WEST,SOUTH,EAST,NORTH."
        )
    return shapely.box(west, south, east, north)


def _near(shape: shapely.Geometry, box: shapely.Geometry) -> shapely.Geometry:
    """The part of `shape` in `box`, whichever turn of the Earth each is counted in."""
    turns = [affinity.translate(shape, shift) & box for shift in (-360, 0, 360)]
    return _polygonal(shapely.union_all(turns))


def _ground_of(placement: Placement, heights: tuple[float, ...]) -> Bounds:
    lon = placement.to_ground(placement.centre, degrees(), heights[0])[0, 0]
    return extent(placement, degrees(lon), heights)


def ground_round(placement: Placement, heights: tuple[float, ...]) -> Bounds:
    """An image's box in degrees, with a margin that passes no pole and does not overlap itself."""
    west, south, east, north = _ground_of(placement, heights)
    across = min(_MARGIN * (east - west), (360 - (east - west)) / 2)
    down = _MARGIN * (north - south)
    return west - across, max(south - down, -90), east + across, min(north + down, 90)


@dataclass(frozen=True, eq=False)
class Area:
    shape: shapely.Geometry  # in degrees, which may go on beyond ±180
    has_outline: bool  # outside it is nodata. A box only chooses a window.
    label: str  # for messages
    record: dict[str, Any]  # for an output's provenance
    files: tuple[str, ...] = ()

    @classmethod
    def of(cls, bbox: Bounds | None, aoi: Aoi | None) -> "Area | None":
        """With both, the ground that is in both."""
        record: dict[str, Any] = {} if bbox is None else {"bbox": list(bbox)}
        if aoi is None:
            return None if bbox is None else cls(_box(bbox), False, "The --bbox", record)
        label, crs = "The area", "OGC:CRS84"
        files: tuple[str, ...] = ()
        content: Any
        if isinstance(aoi, str) and is_address(aoi):
            label = f"The area {redacted(aoi)}"
            content = _read(aoi, label)
        elif isinstance(aoi, str | os.PathLike):
            path = Path(aoi).expanduser()
            label, files = f"The area {path}", (str(path.absolute()),)
            content = _read(path, label)
        else:  # GeoPandas leaves the CRS out of its GeoJSON
            content, crs = getattr(aoi, "__geo_interface__", aoi), getattr(aoi, "crs", None) or crs
        polygons = geojson.polygons_in(content, crs, label)
        shape = shapely.union_all([_in_degrees(*polygon, label) for polygon in polygons])
        if shape.is_empty:
            raise InputError(f"{label} has only polygons without any area.")
        if bbox is not None and (shape := _near(shape, _box(bbox))).is_empty:
            raise InputError(f"{label} lies outside the --bbox.")
        corners = np.concatenate([ring for rings, _ in polygons for ring in rings])
        contents = corners.tobytes() + np.round(shape.bounds, 6).tobytes()
        contents += repr([[len(ring) for ring in rings] for rings, _ in polygons]).encode()
        record["aoi"] = hashlib.sha256(contents).hexdigest()[:16]
        return cls(shape, True, label, record, files)

    def _round(self, placement: Placement, heights: tuple[float, ...]) -> shapely.Geometry:
        """The part on and near an image. Far from it, RPCs and projections mean nothing."""
        box = shapely.box(*ground_round(placement, heights))
        if (part := _near(self.shape, box)).is_empty:
            raise self._missed(_ground_of(placement, heights))
        return part

    def _missed(self, scene: Bounds) -> InputError:
        west, south, east, north = self.shape.bounds
        is_swapped = shapely.box(south, west, north, east).intersects(shapely.box(*scene))
        return InputError(
            f"{self.label} misses the scene. It lies at {describe(self.shape.bounds)}, and the "
            f"scene at {describe(scene)}.{' The longitude comes first.' * is_swapped}"
        )

    def is_near(self, placement: Placement, heights: tuple[float, ...]) -> bool:
        """Whether it meets the box of an image whose ground lies between these heights."""
        return not _near(self.shape, shapely.box(*_ground_of(placement, heights))).is_empty

    def bounds_on(self, placement: Placement, heights: tuple[float, ...]) -> Bounds:
        """In degrees, of the part near an image whose ground lies between these heights."""
        return wrapped(self._round(placement, heights).bounds)

    def outline_in(self, placement: Placement, height: float = 0) -> shapely.Geometry:
        """The part on an image, as (column, row) from its outer corner."""
        part = self._round(placement, (height,)).segmentize(_STEP / _DEGREE)
        frame = degrees(part.centroid.x)

        def to_pixels(points: NDArray) -> NDArray:
            return placement.to_pixels(points.T, frame, height)[::-1].T + 0.5

        rows, columns = placement.grid.shape
        image = shapely.box(0, 0, columns, rows)
        outline = _polygonal(_polygonal(shapely.transform(part, to_pixels)) & image)
        if outline.is_empty:
            raise self._missed(extent(placement, frame, (height,)))
        return outline


def window_round(outline: shapely.Geometry) -> Window:
    """The pixels that an outline touches."""
    left, top, right, bottom = outline.bounds
    return Window(
        *(
            range(first := math.floor(low + _SLACK), max(math.ceil(high - _SLACK), first + 1))
            for low, high in ((top, bottom), (left, right))
        )
    )
