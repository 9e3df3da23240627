"""The outline of an output's valid pixels, in few points."""

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import features
from shapely import geometry

from tiledfusion.writers.glimpse import Glimpse

_MOST_POINTS = 200
_MOST_EDGES = 20_000  # between valid and empty cells. Speckle would take long to trace.


def _edge_count(valid: NDArray) -> int:
    return sum(int(np.count_nonzero(np.diff(valid, axis=axis))) for axis in (0, 1))


def _halved(valid: NDArray) -> NDArray:
    for axis in (0, 1):
        valid = np.logical_or.reduceat(valid, range(0, valid.shape[axis], 2), axis)
    return valid


def _traced(valid: NDArray, step: int) -> shapely.Geometry:
    cells = np.ascontiguousarray(valid.T).view(np.uint8)  # so that x is the row
    polygons = [geometry.shape(shape) for shape, _ in features.shapes(cells, cells)]
    return shapely.transform(shapely.union_all(polygons), lambda points: points * step)


def valid_outline(glimpse: Glimpse) -> shapely.Geometry | None:
    """Polygons in (row, column), or None if no pixel is valid.

    They err outwards by about two of the glimpse's steps, so that a search misses no pixel.
    """
    valid, step = np.asarray(np.isfinite(glimpse.thinned).any(axis=0)), glimpse.step
    if not valid.any():
        return None
    whole = shapely.box(0, 0, *glimpse.shape)
    while True:
        if _edge_count(valid) <= _MOST_EDGES:
            # Smoothing the stairs cuts off up to 1.5 steps, and half a step lies unseen beyond.
            smooth = _traced(valid, step).simplify(1.5 * step)
            widened = smooth.buffer(2 * step, join_style="mitre", mitre_limit=2) & whole
            polygons = [part for part in shapely.get_parts(widened) if part.area]
            outline = shapely.MultiPolygon(polygons)
            if shapely.get_num_coordinates(outline) <= _MOST_POINTS:
                return outline
        valid, step = _halved(valid), 2 * step
