"""All that is settled, and checked, before an image is put on a map."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from tiledfusion.errors import InputError, notices_to, notify
from tiledfusion.geometry.grid import Grid, compose, is_rotated
from tiledfusion.geometry.window import Window
from tiledfusion.mapping.ground.frames import (
    Bounds,
    Frame,
    bounds_of,
    degrees,
    intersection,
    points_over,
)
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.ortho import map_grid
from tiledfusion.mapping.ortho.extent import extent, extent_on_terrain
from tiledfusion.mapping.ortho.given_grid import GivenGrid
from tiledfusion.mapping.ortho.map_grid import PixelSize
from tiledfusion.mapping.ortho.positions import TOLERANCE, Locator
from tiledfusion.mapping.ortho.tile_sources import Needs
from tiledfusion.mapping.terrain.sources import HeightSources
from tiledfusion.mapping.terrain.terrain import Terrain

_INTERPOLATED_UP_TO = 1.25  # image pixels a map pixel; a coarser map is averaged
_BLOCKS_A_PIXEL = 4  # at least, along a map pixel, where the image is first averaged in blocks
_MOST_SAMPLES = 32  # along a map pixel
_TILE = 1024  # samples a side
_TERRAIN_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class MapPlan:
    """A map pixel is the mean of `samples` values, read from means of `block`² image pixels."""

    placement: Placement  # of the image
    terrain: Terrain | None
    grid: Grid  # of the map
    frame: Frame
    block: int
    samples: tuple[int, int]  # down and across
    sample_metres: float
    covered: Window | None = None  # of a given grid, the pixels that can show the image

    @classmethod
    def of(
        cls,
        source: Grid,
        dem: Any = None,
        height: float | None = None,
        geoid: Any = "auto",
        crs: Any = None,
        resolution: Any = None,
        bbox: Any = None,
        default_height: float | None = None,
        like: GivenGrid | None = None,
    ) -> "MapPlan":
        """The options are those of `orthorectify`. No pixel of the image is read.

        `default_height` is the ground's height above the ellipsoid, if the product states it.
        With `like`, the `bbox` only says where the terrain is needed.
        """
        crs = None if crs is None else map_grid.checked_crs(crs)
        size = None if resolution is None else map_grid.checked_resolution(resolution)
        bbox = None if bbox is None else map_grid.checked_bbox(bbox)
        placement = _placement_for(source, dem, height, geoid)
        if default_height is None:
            default_height = source.rpcs.height_off if source.rpcs else 0.0

        if like:
            heights = {"dem": dem, "height": height, "geoid": geoid}
            return cls._on_given_grid(like, placement, bbox, default_height, heights)

        crs = crs or map_grid.default_crs(placement, default_height)
        frame = _frame_round(placement, crs, default_height)
        density = map_grid.pixels_per_unit(placement, frame, default_height)
        pixel_metres = frame.metres_per_unit / density[1]
        if size:
            map_grid.check_suits_image(size, placement, frame, density)
        origin = (0.0, 0.0)
        if size is None and placement.model == "map" and crs == source.crs:
            size, origin = _own_pixels(source)
        size = size or map_grid.default_size(placement, frame, density)

        terrain = None
        if placement.model == "rpcs":
            options = {"dem": dem, "height": height, "geoid": geoid}
            terrain, area = _terrain_for(placement, frame, size, bbox, default_height, options)
            bounds = extent_on_terrain(placement, frame, terrain, pixel_metres)
        else:
            bounds = extent(placement, frame)
            area = bbox and _area_in(frame, bbox, _ground_of(placement, (0.0,)))
        if bbox and area:
            bounds = intersection(bounds, area) or _missed(bbox, _ground_of(placement, (0.0,)))
        grid = map_grid.grid_over(bounds, crs, size, origin)
        if resolution is not None and grid.shape == (1, 1):
            raise InputError(
                "The map would be one pixel. Give a finer resolution or a larger area."
            )
        return cls(placement, terrain, grid, frame, *_sampling(frame, density, size))

    @classmethod
    def _on_given_grid(
        cls,
        like: GivenGrid,
        placement: Placement,
        bbox: Bounds | None,
        default_height: float,
        options: dict[str, Any],
    ) -> "MapPlan":
        frame, transform = like.frame, like.grid.transform
        assert transform is not None
        size, terrain = map_grid.pixel_size(transform), None
        if placement.model == "rpcs":
            terrain, _ = _terrain_for(placement, frame, size, bbox, default_height, options)
        heights = terrain.height_range if terrain else (0.0,)
        if (covered := like.pixels_under(placement, heights)) is None:
            raise like.missed(placement, heights)
        density = map_grid.pixels_per_unit(placement, frame, default_height, transform)
        map_grid.check_suits_image(size, placement, frame, density, "The pixel size of --like")
        return cls(placement, terrain, like.grid, frame, *_sampling(frame, density, size), covered)

    def corner_in(self, source: Grid) -> tuple[int, int] | None:
        """Where the map starts, if it is only a window of `source` and needs no resampling."""
        if self.placement.model != "map" or self.grid.crs != source.crs:
            return None
        height, width = self.grid.shape
        last = self.grid.window(Window.of(1, 1, height - 1, width - 1))
        # Pixels of nearly the same size drift apart along a large image.
        return None if last.corner_in(source) is None else self.grid.corner_in(source)

    def for_source(self, source: Grid) -> "MapPlan":
        """The same map from another grid of the scene: a window of it, or one band's."""
        placement = Placement.of(source, prefer_rpcs=self.placement.model == "rpcs")
        return replace(self, placement=placement)

    @property
    def tile(self) -> int:
        """The side of a tile of the map, which is smaller where a pixel takes many samples."""
        return _TILE // 2 ** math.ceil(math.log2(max(self.samples)))

    @property
    def locator(self) -> Locator:
        """Leads from the samples to the image's pixels."""
        assert self.grid.transform is not None
        down, across = self.samples
        transform = compose(self.grid.transform, Affine.scale(1 / across, 1 / down))
        tolerance = TOLERANCE * self.block
        return Locator(
            self.placement, self.terrain, self.frame, transform, self.sample_metres, tolerance
        )

    def needs(self, tile: int | None = None) -> Needs:
        return Needs.of(
            self.locator, self.grid.shape, tile or self.tile, self.samples, self.block, self.covered
        )

    def source_window(self) -> Window:
        """The rows and columns of the image that the map is made from."""
        return self.needs().window

    @property
    def record(self) -> dict[str, Any]:
        """For an output's provenance."""
        assert self.grid.transform is not None and self.grid.crs is not None
        given = {"transform": list(self.grid.transform)[:6], "shape": list(self.grid.shape)}
        return {
            "placed_by": self.placement.model,
            "crs": self.grid.crs.to_string(),
            "resolution": list(map_grid.pixel_size(self.grid.transform)),
            "resampling": "lanczos" if self.samples == (1, 1) else "average",
            **({"terrain": self.terrain.record} if self.terrain else {}),
            **({"like": given} if self.covered else {}),
        }


def _placement_for(source: Grid, dem: Any, height: Any, geoid: Any) -> Placement:
    has_geoid = not (geoid is None or (isinstance(geoid, str) and geoid.lower() == "auto"))
    has_terrain = dem is not None or height is not None or has_geoid
    placement = Placement.of(source, prefer_rpcs=has_terrain)
    if has_terrain and placement.model != "rpcs":
        state = "is on a map already" if placement.model == "map" else "is placed by GCPs"
        raise InputError(
            f"The image {state} and has no RPCs, so a DEM, height or geoid cannot correct it. "
            "Leave them out, or start from a sensor-level product."
        )
    if placement.model == "map" and source.rpcs:
        notify(
            "The image has RPCs beside its map grid, as an ortho-ready product has. Without a DEM "
            "no terrain is corrected, and the map no longer has the RPCs to do so. Give --dem."
        )
    return placement


def _frame_round(placement: Placement, crs: Any, height: float) -> Frame:
    if placement.model == "map" and crs == placement.grid.crs:
        return placement.frame
    centre = placement.to_ground(placement.centre, Frame.of(crs), height)[0, 0]
    return Frame.of(crs, np.nan_to_num(centre))


def _own_pixels(source: Grid) -> tuple[PixelSize | None, tuple[float, float]]:
    """A mapped image's pixel size and corner, which its map keeps unless it is rotated."""
    transform = source.transform
    if transform is None or is_rotated(transform):
        return None, (0.0, 0.0)
    return (abs(transform.a), abs(transform.e)), (transform.c, transform.f)


def _sampling(
    frame: Frame, density: NDArray, size: PixelSize
) -> tuple[int, tuple[int, int], float]:
    """A plan's `block`, `samples` and `sample_metres`."""
    shrink = density * size  # image pixels along a map pixel's width and height
    block = _block_for(shrink.min())
    across, down = (_samples_for(pixels / block) for pixels in shrink)
    pixel_metres = frame.metres_per_unit / density[1]
    return block, (down, across), float(pixel_metres * max(shrink[0] / across, shrink[1] / down))


def _block_for(shrink: float) -> int:
    """Blocks that divide the map's pixel, if there are any, so that its mean is exact."""
    largest = max(math.floor(shrink / _BLOCKS_A_PIXEL + 1e-6), 1)
    sides = range(largest, largest // 2, -1)
    return next((side for side in sides if abs(math.remainder(shrink, side)) < 1e-6), largest)


def _samples_for(shrink: float) -> int:
    return 1 if shrink <= _INTERPOLATED_UP_TO else min(math.ceil(shrink - 1e-6), _MOST_SAMPLES)


def _ground_of(placement: Placement, heights: tuple[float, ...]) -> Bounds:
    """The image's box in degrees, which may run past 180."""
    longitude = placement.to_ground(placement.centre, degrees(), heights[0])[0, 0]
    return extent(placement, degrees(np.nan_to_num(longitude)), heights)


def _missed(bbox: Bounds, ground: Bounds) -> Bounds:
    area, image = (",".join(f"{edge:.5f}" for edge in box) for box in (bbox, ground))
    raise InputError(f"The area {area} misses the image, which lies at {image} (W,S,E,N).")


def _area_in(frame: Frame, bbox: Bounds, ground: Bounds) -> Bounds:
    """The map's box round the part of `bbox` that is near the image: a CRS may not hold all."""
    west, south, east, north = bbox
    parts = [
        part
        for turn in (-360, 0, 360)
        if (part := intersection((west + turn, south, east + turn, north), ground))
    ]
    points = [degrees().to(frame, points_over(part)) for part in parts]
    return (bounds_of(np.hstack(points)) if parts else None) or _missed(bbox, ground)


def _terrain_for(
    placement: Placement,
    frame: Frame,
    size: PixelSize,
    bbox: Bounds | None,
    default_height: float,
    options: dict[str, Any],
) -> tuple[Terrain, Bounds | None]:
    """The terrain under the map, and the map's box round `bbox`.

    Which ground the image shows depends on its heights, so they are first surveyed over all that
    the RPCs allow.
    """

    def under(heights: tuple[float, float]) -> Terrain:
        ground = _ground_of(placement, heights)
        if bbox:
            area = np.add(_area_in(frame, bbox, ground), [-size[0], -size[1], *size]).tolist()
            own = degrees((ground[0] + ground[2]) / 2)
            shown = bounds_of(frame.to(own, points_over(tuple(area))))
            ground = (shown and intersection(shown, ground)) or ground
        return Terrain.of(**options, bounds=ground, default_height=default_height)

    rpcs = placement.grid.rpcs
    assert rpcs is not None
    heights = (rpcs.height_off - rpcs.height_scale, rpcs.height_off + rpcs.height_scale)
    if options["dem"] is not None:
        options = options | {"dem": HeightSources(options["dem"], "DEM", heights)}
    with notices_to(lambda *_: None):  # the last survey gives the notices
        for _ in range(_TERRAIN_ROUNDS):
            lowest, highest = under(heights).height_range
            if heights[0] <= lowest and highest <= heights[1]:
                break
            heights = (min(heights[0], lowest), max(heights[1], highest))
    area = bbox and _area_in(frame, bbox, _ground_of(placement, heights))
    return under((lowest, highest)), area
