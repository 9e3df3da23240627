"""The outline of an image's grid on the ground."""

import json
from typing import Any

import numpy as np
import shapely
from shapely import affinity

from tiledfusion.mapping.area.area import wrapped
from tiledfusion.mapping.ground.frames import degrees
from tiledfusion.mapping.ground.sensor_model import Placement

_POINTS_A_SIDE = 16
_DECIMALS = 7  # of a degree: about a centimetre


def footprint(placement: Placement, height: float) -> dict[str, Any] | None:
    """As a GeoJSON geometry with a bbox, split at the antimeridian. None if it is off the Earth.

    `height` is the ground's, in metres above the ellipsoid.
    """
    outline = _outline(placement, height)
    if outline is None:
        return None
    # GeoJSON wants outlines anticlockwise, which is the reverse of GEOS's normal form.
    anticlockwise = _split_at_the_antimeridian(outline).normalize().reverse()
    rounded = shapely.transform(anticlockwise, lambda points: points.round(_DECIMALS))
    bbox = [round(side, _DECIMALS) for side in wrapped(outline.bounds)]
    return {**json.loads(shapely.to_geojson(rounded)), "bbox": bbox}


def _outline(placement: Placement, height: float) -> shapely.Geometry | None:
    """In degrees, and in one piece: its longitudes may go on beyond ±180."""
    rows, columns = placement.grid.shape
    edge = shapely.box(0, 0, rows, columns).segmentize(max(rows, columns) / _POINTS_A_SIDE)
    lon, lat = placement.to_ground(shapely.get_coordinates(edge).T - 0.5, degrees(), height)
    if not np.isfinite(lon + lat).all():
        return None
    lon = np.unwrap(lon, period=360)
    goes_round_a_pole = abs(lon[-1] - lon[0]) > 180
    if goes_round_a_pole:  # then the pole's own parallel closes it
        pole = np.copysign(90, lat[0])
        lon, lat = np.append(lon, [lon[-1], lon[0]]), np.append(lat, [pole, pole])
    half_a_pixel = np.ptp(lat) / rows / 2
    return shapely.make_valid(shapely.Polygon(np.column_stack([lon, lat]))).simplify(half_a_pixel)


def _split_at_the_antimeridian(outline: shapely.Geometry) -> shapely.Geometry:
    world = shapely.box(-180, -90, 180, 90)
    sides = [affinity.translate(outline, turn) & world for turn in (-360, 0, 360)]
    return shapely.union_all([side for side in sides if side.area > 0])
