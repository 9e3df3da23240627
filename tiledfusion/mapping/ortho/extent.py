"""The ground that an image covers."""

import math

import numpy as np
from numpy.typing import NDArray

from tiledfusion.errors import InputError
from tiledfusion.mapping.ground.frames import Bounds, Frame, bounds_of, degrees, points_over
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.terrain.terrain import Terrain

_POINTS_A_SIDE = 256
_MOST_POINTS_A_SIDE = 2048
_POINTS_A_READ = 256  # so that each read of the DEM is small
_LEVELS = 33  # heights at which a line of sight is tested against the terrain


def _edge(shape: tuple[int, int], count: int) -> NDArray:
    """(row or column, point): a walk round the image's outer edge, with `count` points a side."""
    rising, ones = np.linspace(0, 1, count, endpoint=False), np.ones(count)
    shares = np.hstack(
        [[0 * ones, rising], [rising, ones], [ones, 1 - rising], [1 - rising, 0 * ones]]
    )
    return shares * np.reshape(shape, (2, 1)) - 0.5


def _checked(bounds: Bounds | None) -> Bounds:
    if bounds is None:
        raise InputError(
            "No part of the image has a place on this map. Check its georeferencing, and the CRS."
        )
    return bounds


def extent(placement: Placement, frame: Frame, heights: tuple[float, ...] = (0.0,)) -> Bounds:
    """The box that holds the image, if the ground lies between these heights."""
    return _checked(bounds_of(points_on_ground(placement, frame, heights)))


def points_on_ground(placement: Placement, frame: Frame, heights: tuple[float, ...]) -> NDArray:
    """(x or y, point): the image's edge and some of its inside, at each of these heights."""
    shape = placement.grid.shape
    inside = points_over((-0.5, -0.5, shape[0] - 0.5, shape[1] - 0.5), 17)
    pixels = np.hstack([_edge(shape, _POINTS_A_SIDE), inside])
    points = [placement.to_ground(pixels, frame, height) for height in heights]
    if placement.model == "map":
        points += [_round_pole(placement, frame, latitude) for latitude in (-90, 90)]
    return np.hstack(points)


def _round_pole(placement: Placement, frame: Frame, latitude: float) -> NDArray:
    """The pole's points on a map of longitudes, if the image holds it. No edge shows those."""
    if frame.is_geographic and not placement.frame.is_geographic:
        pole = placement.to_pixels(np.array([[0.0], [latitude]]), degrees())
        if np.all(np.abs(pole - placement.centre) < placement.centre + 0.5):
            return np.array([[frame.centre - 180, frame.centre + 180], [latitude, latitude]])
    return np.empty((2, 0))


def extent_on_terrain(
    placement: Placement, frame: Frame, terrain: Terrain, pixel_metres: float
) -> Bounds:
    """The box round the places where the lines of sight of the image's edge meet the terrain."""
    lowest, highest = terrain.height_range
    if terrain.spacing is None or lowest == highest:
        return extent(placement, frame, (lowest, highest))
    posts = max(placement.grid.shape) * pixel_metres / terrain.spacing
    count = min(max(math.ceil(2 * posts), _POINTS_A_SIDE), _MOST_POINTS_A_SIDE)
    edge = _edge(placement.grid.shape, count)
    low, high = (placement.to_ground(edge, placement.frame, h) for h in (lowest, highest))
    is_found = np.isfinite(low + high).all(axis=0)
    low, high = low[:, is_found, None], high[:, is_found, None]

    shares = np.linspace(0, 1, _LEVELS)
    sights = low + shares * (high - low)  # (longitude or latitude, point, level)
    meetings = [np.empty((2, 0))]
    for start in range(0, sights.shape[1], _POINTS_A_READ):
        some = sights[:, start : start + _POINTS_A_READ]
        ground = terrain.heights(*some.reshape(2, -1)).reshape(some.shape[1:])
        is_above = lowest + shares * (highest - lowest) > ground
        is_above[:, 0], is_above[:, -1] = False, True
        crosses = is_above[:, 1:] != is_above[:, :-1]
        meetings += [some[:, :, 1:][:, crosses], some[:, :, :-1][:, crosses]]
    return _checked(bounds_of(placement.frame.to(frame, np.hstack(meetings))))


def describe(bounds: Bounds) -> str:
    west, south, east, north = wrapped(bounds)
    return f"longitude {west:.5f} to {east:.5f}, latitude {south:.5f} to {north:.5f}"


def wrapped(bounds: Bounds) -> Bounds:
    """With longitudes from −180 to 180: across the antimeridian, the west is above the east."""
    west, south, east, north = bounds
    if east - west >= 360:
        return -180, south, 180, north
    west -= 360 * math.floor((west + 180) / 360)
    east -= 360 * math.ceil((east - 180) / 360)
    return west, south, east, north
