"""The grid of a map: its CRS, its pixel size and its corners."""

import math
from typing import Any

import numpy as np
import pyproj
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS

from tiledfusion.errors import InputError
from tiledfusion.geometry.grid import Grid, matrix_of
from tiledfusion.mapping.ground.frames import Bounds, Frame, degrees
from tiledfusion.mapping.ground.sensor_model import Placement

PixelSize = tuple[float, float]  # width and height, in the CRS's unit

_ROUND_SIZES = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10])
_UTM_LATITUDES = (-80, 84)
_ARCTIC, _ANTARCTIC = 3413, 3031  # polar stereographic
_MOST_PIXELS = 1e11
_MOST_ENLARGED = 20  # times: enough to put Landsat's 15 m on a grid of 1 m
_SLACK = 1e-6  # pixels


def checked_crs(crs: Any) -> CRS:
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"{crs!r} is not a CRS. Give one such as EPSG:32636.") from error
    if not (parsed.is_projected or parsed.is_geographic):
        raise InputError(f"{parsed.name} is not a map's CRS: give a projected or geographic one.")
    return CRS.from_wkt(parsed.to_2d().to_wkt())


def _numbers(values: Any) -> list[float]:
    """Empty unless all are finite numbers."""
    try:
        numbers = np.ravel(np.asarray(values, float))
    except (TypeError, ValueError):
        return []
    return numbers.tolist() if np.isfinite(numbers).all() else []


def checked_resolution(resolution: Any) -> PixelSize:
    sizes = _numbers(resolution)
    if len(sizes) not in (1, 2) or min(sizes) <= 0:
        raise InputError(
            f"The resolution must be a positive number in the CRS's unit, or a pair of them for x "
            f"and y, not {resolution!r}."
        )
    return sizes[0], sizes[-1]


def checked_bbox(bbox: Any) -> Bounds:
    """Across the antimeridian, the east is given as above 180."""
    if len(numbers := _numbers(bbox)) == 4:
        west, south, east, north = numbers
        if -90 <= south < north <= 90 and max(abs(west), abs(east)) <= 360 and west != east:
            return west, south, east + 360 * (east < west), north
    raise InputError(f"The bbox must be west, south, east and north in degrees, not {bbox!r}.")


def default_crs(placement: Placement, height: float) -> CRS:
    """The image's own map; or else its UTM zone, or polar stereographic beyond UTM."""
    grid = placement.grid
    if grid.crs and grid.transform is not None:
        return grid.crs
    if placement.model == "gcps" and grid.gcps and grid.gcps.crs and grid.gcps.crs.is_projected:
        return grid.gcps.crs
    longitude, latitude = placement.to_ground(placement.centre, degrees(), height)[:, 0]
    if not abs(latitude) <= 90:
        raise InputError(
            "The image's RPCs or GCPs put it nowhere on the Earth: are they of this image?"
        )
    if not _UTM_LATITUDES[0] <= latitude <= _UTM_LATITUDES[1]:
        return CRS.from_epsg(_ARCTIC if latitude > 0 else _ANTARCTIC)
    zone = int((longitude + 180) // 6) % 60 + 1
    return CRS.from_epsg((32600 if latitude >= 0 else 32700) + zone)


def pixel_size(transform: Affine) -> PixelSize:
    return math.hypot(transform.a, transform.d), math.hypot(transform.b, transform.e)


def pixels_per_unit(
    placement: Placement, frame: Frame, height: float, transform: Affine | None = None
) -> NDArray:
    """How many of the image's pixels one unit along the map's x, and one along its y, passes.

    With the map's `transform`, that is along its rows and along its columns.
    """
    shares = np.reshape(np.meshgrid(*[[0.3, 0.45, 0.7]] * 2), (2, -1))
    pixels = shares * np.reshape(placement.grid.shape, (2, 1)) - 0.5
    step = max(min(placement.grid.shape) / 100, 0.1)
    here, below, beside = (
        placement.to_ground(pixels + np.reshape(move, (2, 1)), frame, height)
        for move in ((0, 0), (step, 0), (0, step))
    )
    moves = np.array([below - here, beside - here]) / step
    if transform is not None:
        moves = np.linalg.inv(matrix_of(transform)[:2, :2] / pixel_size(transform)) @ moves
    (x_down, y_down), (x_across, y_across) = moves
    area = np.abs(x_down * y_across - x_across * y_down)
    if not (is_placed := area > 0).any():
        raise InputError("The image has no place in this CRS. Choose one that covers it.")
    lengths = np.array([np.hypot(y_down, y_across), np.hypot(x_down, x_across)])
    return np.median(lengths[:, is_placed] / area[is_placed], axis=1)


def default_size(placement: Placement, frame: Frame, density: NDArray) -> PixelSize:
    """Square pixels about as large as the image's. `density` is from `pixels_per_unit`."""
    # A degree of longitude is the shorter one, so pixels that suit the latitude lose nothing.
    size = 1 / (density.max() if frame.is_geographic else math.sqrt(density.prod()))
    if placement.model != "map":
        decade = 10 ** math.floor(math.log10(size))
        size = decade * _ROUND_SIZES[np.abs(np.log(_ROUND_SIZES * decade / size)).argmin()]
    size = float(f"{size:.2g}")
    return size, size


def check_suits_image(
    size: PixelSize,
    placement: Placement,
    frame: Frame,
    density: NDArray,
    of: str = "The resolution",
) -> None:
    """Refuse a resolution that must be a slip. `density` is from `pixels_per_unit`."""
    shrink = density * size
    # Near a pole, square pixels in degrees are narrow by nature.
    enlarged = 1 / (shrink.max() if frame.is_geographic else math.sqrt(shrink.prod()))
    if enlarged > _MOST_ENLARGED:
        fault = f"The map would be {enlarged:,.0f} times as fine as the image"
    elif np.all(shrink > placement.grid.shape[::-1]):
        fault = "One pixel of the map would be larger than the image"
    else:
        return
    raise InputError(
        f"{fault}. {of}, {min(size):g}, is in the CRS's unit"
        f"{', which is degrees' * frame.is_geographic}, and the image's pixels measure about "
        f"{default_size(placement, frame, density)[0]:g}."
    )


def grid_over(bounds: Bounds, crs: CRS, size: PixelSize, origin: tuple[float, float]) -> Grid:
    """The north-up grid that covers `bounds`, with corners at whole pixels from `origin`."""
    left, bottom, right, top = (np.subtract(bounds, origin * 2) / (size * 2)).tolist()
    if (right - left) * (top - bottom) > _MOST_PIXELS:
        raise InputError(
            f"The map would be {right - left:.3g} × {top - bottom:.3g} pixels of {size[0]:g}. Give "
            "a coarser resolution, in the CRS's unit, or a CRS that suits the place."
        )
    first_column, first_row = math.floor(left + _SLACK), math.ceil(top - _SLACK)
    shape = first_row - math.floor(bottom + _SLACK), math.ceil(right - _SLACK) - first_column
    west, north = origin[0] + first_column * size[0], origin[1] + first_row * size[1]
    transform = Affine(size[0], 0, west, 0, -size[1], north)
    return Grid((max(shape[0], 1), max(shape[1], 1)), transform, crs)
