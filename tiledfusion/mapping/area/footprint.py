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
    rows, columns = placement.grid.shape
    edge = shapely.box(0, 0, rows, columns).segmentize(max(rows, columns) / _POINTS_A_SIDE)
    lon, lat = placement.to_ground(shapely.get_coordinates(edge).T - 0.5, degrees(), height)
    if not np.isfinite(lon + lat).all():
        return None
    lon = np.unwrap(lon, period=360)
    if abs(lon[-1] - lon[0]) > 180:  # it goes round a pole
        lon, lat = np.append(lon, lon[[-1, 0]]), np.append(lat, [np.copysign(90, lat[0])] * 2)
    shape = shapely.make_valid(shapely.Polygon(np.column_stack([lon, lat])))
    shape = shape.simplify(np.ptp(lat) / rows / 2)  # by about half a pixel
    world = shapely.box(-180, -90, 180, 90)
    sides = [affinity.translate(shape, shift) & world for shift in (-360, 0, 360)]
    whole = shapely.union_all([side for side in sides if side.area > 0])
    # GeoJSON wants outlines anticlockwise, which is the reverse of GEOS's normal form.
    whole = shapely.transform(whole.normalize().reverse(), lambda xy: xy.round(_DECIMALS))
    bbox = [round(side, _DECIMALS) for side in wrapped(shape.bounds)]
    return {**json.loads(shapely.to_geojson(whole)), "bbox": bbox}
