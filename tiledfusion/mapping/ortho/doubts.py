"""Reasons why a map may be misplaced, judged on the ground that it shows."""

import numpy as np
import shapely
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window
from tiledfusion.mapping.ground.frames import degrees
from tiledfusion.mapping.ortho.map_plan import MapPlan
from tiledfusion.mapping.terrain.heights import FAR, NOTICEABLE
from tiledfusion.mapping.terrain.meaning import beyond
from tiledfusion.mapping.terrain.terrain import Terrain

_POINTS_A_SIDE = 64
# A peak may lie far beyond the RPCs' heights, but wide ground only by a DEM's own error.
_WIDE, _DEM_ERROR = 0.1, 20.0  # a share of the ground, and metres


def _shown_ground(plan: MapPlan, terrain: Terrain, outline: shapely.Geometry | None) -> NDArray:
    """(longitude, latitude or height, point), evenly spread over the map's valid pixels."""
    shares = (np.arange(_POINTS_A_SIDE) + 0.5) / _POINTS_A_SIDE
    spans = plan.covered or Window.of(*plan.grid.shape)
    rows, columns = np.meshgrid(*(span.start + len(span) * shares for span in spans))
    assert plan.grid.transform is not None
    a, b, c, d, e, f = tuple(plan.grid.transform)[:6]
    points = np.array([a * columns + b * rows + c, d * columns + e * rows + f]).reshape(2, -1)
    ground = plan.frame.to(degrees(), points)
    heights = terrain.rough_heights(*ground)
    pixels = plan.placement.to_pixels(ground, degrees(), heights) + 0.5
    is_shown = ((pixels >= 0) & (pixels <= np.reshape(plan.placement.grid.shape, (2, 1)))).all(0)
    if outline is not None:
        is_shown &= shapely.contains_xy(outline, columns.ravel(), rows.ravel())
    return np.vstack([ground, heights])[:, is_shown]


def terrain_doubts(plan: MapPlan, outline: shapely.Geometry | None) -> list[str]:
    """`outline` is in the map's pixels, and the map is nodata outside it."""
    terrain, rpcs = plan.terrain, plan.placement.grid.rpcs
    if terrain is None or rpcs is None:
        return []
    lon, lat, heights = _shown_ground(plan, terrain, outline)
    if not heights.size:
        return []
    doubts = []
    lowest, highest = rpcs.height_off - rpcs.height_scale, rpcs.height_off + rpcs.height_scale
    excess = beyond((lowest, highest), heights)
    is_far = excess > (_DEM_ERROR if np.mean(excess > _DEM_ERROR) > _WIDE else FAR)
    if is_far.mean() > NOTICEABLE:
        doubts.append(
            f"{is_far.mean():.0%} of the ground is put at about {np.median(heights[is_far]):.0f} "
            f"m, outside the RPCs' heights of {lowest:.0f} to {highest:.0f} m. "
            + ("The DEM may be in feet, or have unmarked gaps." if terrain.dem else "See --height.")
        )
    if terrain.dem and (missing := terrain.dem.lacks(lon, lat).mean()) > NOTICEABLE:
        doubts.append(
            f"The DEM has no heights for {missing:.0%} of the ground, which may be misplaced."
        )
    return doubts
