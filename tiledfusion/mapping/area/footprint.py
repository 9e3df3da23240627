"""The outline of an image's grid on the ground."""

import json
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely import affinity

from tiledfusion.mapping.ground.frames import degrees
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.ortho.extent import wrapped
from tiledfusion.mapping.terrain.terrain import Terrain

_POINTS_A_SIDE = 16
_LEVELS = 257  # heights at which a line of sight is tested
_ROUNDING = 0.01  # metres
_DECIMALS = 7  # of a degree: about a centimetre


def footprint(
    placement: Placement,
    height: float,
    terrain: Terrain | None = None,
    part: shapely.Geometry | None = None,
) -> dict[str, Any] | None:
    """As a GeoJSON geometry with a bbox, split at the antimeridian. None if it is off the Earth.

    `height` is the ground's, in metres above the ellipsoid, if there is no `terrain`. `part` is
    polygons in (row, column) from the image's outer corner; by default it is the whole grid.
    """
    whole = shapely.box(0, 0, *placement.grid.shape)
    outline = _outline(placement, whole if part is None else part, height, terrain)
    if outline is None:
        return None
    # GeoJSON wants outlines anticlockwise, which is the reverse of GEOS's normal form.
    anticlockwise = _split_at_the_antimeridian(outline).normalize().reverse()
    rounded = shapely.transform(anticlockwise, lambda points: points.round(_DECIMALS))
    bbox = [round(side, _DECIMALS) for side in wrapped(outline.bounds)]
    return {**json.loads(shapely.to_geojson(rounded)), "bbox": bbox}


def _outline(
    placement: Placement, part: shapely.Geometry, height: float, terrain: Terrain | None
) -> shapely.Geometry | None:
    """In degrees, and not cut at the antimeridian: its longitudes may go on beyond ±180."""
    pieces: list[shapely.Geometry] = []
    for polygon in shapely.get_parts(part):
        rings = [_enclosed(placement, ring, height, terrain) for ring in shapely.get_rings(polygon)]
        if any(ring is None for ring in rings):
            return None
        first = pieces[0] if pieces else rings[0]
        shell, *holes = (_beside(first, ring) for ring in rings)
        pieces.append(shell - shapely.union_all(holes) if holes else shell)
    return shapely.union_all(pieces)


def _beside(first: shapely.Geometry, other: shapely.Geometry) -> shapely.Geometry:
    """`other`, moved by whole turns to the same side of the antimeridian."""
    return affinity.translate(other, 360 * round((first.centroid.x - other.centroid.x) / 360))


def _enclosed(
    placement: Placement, ring: shapely.Geometry, height: float, terrain: Terrain | None
) -> shapely.Geometry | None:
    """The ground in a ring of pixels."""
    rows, columns = placement.grid.shape
    edge = ring.segmentize(max(rows, columns) / _POINTS_A_SIDE)
    pixels = shapely.get_coordinates(edge).T - 0.5
    heights = _heights_seen(placement, pixels, terrain) if terrain else height
    lon, lat = placement.to_ground(pixels, degrees(), heights)
    if not np.isfinite(lon + lat).all():
        return None
    lon = np.unwrap(lon, period=360)
    goes_round_a_pole = abs(lon[-1] - lon[0]) > 180
    if goes_round_a_pole:  # then the pole's own parallel closes it
        pole = np.copysign(90, lat[0])
        lon, lat = np.append(lon, [lon[-1], lon[0]]), np.append(lat, [pole, pole])
    half_a_pixel = np.ptp(lat) / rows / 2
    return shapely.make_valid(shapely.Polygon(np.column_stack([lon, lat]))).simplify(half_a_pixel)


def _heights_seen(placement: Placement, pixels: NDArray, terrain: Terrain) -> NDArray:
    """Where each pixel's line of sight first meets the terrain."""
    lowest, highest = terrain.height_range
    heights = np.full(pixels.shape[1], lowest)
    if lowest == highest:
        return heights
    levels = np.linspace(highest, lowest, _LEVELS)
    ends = [placement.to_ground(pixels, placement.frame, height) for height in (highest, lowest)]
    sights = np.linspace(ends[0], ends[1], _LEVELS).T  # (point, longitude or latitude, level)
    for point in np.flatnonzero(np.isfinite(sights).all(axis=(1, 2))):  # small reads of the DEM
        ground = terrain.heights(*sights[point])
        heights[point] = ground[np.argmax(ground >= levels - _ROUNDING)]
    return heights


def _split_at_the_antimeridian(outline: shapely.Geometry) -> shapely.Geometry:
    world = shapely.box(-180, -90, 180, 90)
    sides = [affinity.translate(outline, turn) & world for turn in (-360, 0, 360)]
    return shapely.union_all([side for side in sides if side.area > 0])
