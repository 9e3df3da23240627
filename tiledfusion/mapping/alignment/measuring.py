"""From control points or a reference to a checked correction of one image."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import NDArray

from tiledfusion.errors import InputError, notices_to, notify
from tiledfusion.files import digest
from tiledfusion.fusion.cubes import Cube
from tiledfusion.mapping.alignment.fitting import LEAST_POINTS, PointFit, fitted
from tiledfusion.mapping.alignment.matching import matched_points
from tiledfusion.mapping.alignment.point_table import PointTable, is_inside
from tiledfusion.mapping.alignment.record import VERSION, MeasuredAlignment
from tiledfusion.mapping.ground.frames import degrees
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.ortho.map_plan import MapPlan
from tiledfusion.mapping.terrain.terrain import Terrain
from tiledfusion.redaction import redacted
from tiledfusion.scene.raster import Raster

Orthoimage = str | os.PathLike[str] | xr.DataArray

_PICKED_WITHIN = 2.0  # pixels, to which a control point is found by eye
_LEAST_AGREEING = 2 / 3  # of the points
# Points disagree if their residual is above both. Trees and a 30 m DEM leave a few metres.
_MOST_RESIDUAL_PIXELS, _MOST_RESIDUAL_METRES = 3.0, 5.0
# A fit is weak with half of those residuals, with few matches, or with many points left out.
_WEAK_RESIDUAL, _FEW_MATCHES, _MOST_LEFT_OUT = 0.5, 6, 0.25
_FARTHEST = 10_000  # metres. No product is so far off, so such a point is of other ground.
_DATUM_GAP = 10.0  # metres between a table's heights and the DEM's, more than a DEM's own error
_SPARE = 1e-5  # degrees of terrain round the control points, so that one point has some
_MOST_UNCOVERED = 0.25  # of the ground: less than the share of points that may be outliers
_EARTH = pyproj.Geod(ellps="WGS84")


@dataclass(frozen=True, eq=False)
class Unaligned:
    """An image, and the terrain on which it is to be mapped."""

    raster: Raster
    dem: Any
    height: float | None
    geoid: Any
    stated_height: float | None  # the product's own

    @property
    def default_height(self) -> float:
        if self.stated_height is not None:
            return self.stated_height
        return self.raster.grid.rpcs.height_off if self.raster.grid.rpcs else 0.0

    @property
    def placement(self) -> Placement:
        has_terrain = self.dem is not None or self.height is not None
        return Placement.of(self.raster.grid, prefer_rpcs=has_terrain)

    @property
    def terrain_options(self) -> dict[str, Any]:
        options = {"dem": self.dem, "height": self.height, "geoid": self.geoid}
        return options | {"default_height": self.default_height}

    def metres(self, start: NDArray, end: NDArray) -> NDArray:
        """(east or north, point) between the ground of pixels, counted from the outer corner."""
        place = partial(self.placement.to_ground, frame=degrees(), heights=self.default_height)
        azimuth, _, length = _EARTH.inv(*place(start - 0.5), *place(end - 0.5))
        return length * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])

    @property
    def pixel_metres(self) -> float:
        centre = np.repeat(self.placement.centre, 2, axis=1)
        return float(np.hypot(*self.metres(centre, centre + np.eye(2))).mean())


@dataclass(frozen=True, eq=False)
class _Sightings:
    """Known ground, and the pixels that show it."""

    pixels: NDArray  # (row or column, point), from the outer corner
    ground: NDArray  # (longitude or latitude, point)
    heights: NDArray  # above the ellipsoid
    precision: float  # pixels

    def modelled_in(self, image: Unaligned) -> NDArray:
        return image.placement.to_pixels(self.ground, degrees(), self.heights) + 0.5

    def are_on(self, image: Unaligned) -> NDArray:
        """For each, whether it can be of this image. Far from it, RPCs give any answer."""
        seen = image.placement.to_ground(self.pixels - 0.5, degrees(), image.default_height)
        is_near = _EARTH.inv(*seen, *self.ground)[2] < _FARTHEST
        return is_near & is_inside(self.pixels, image.raster.grid)

    def fit_to(self, image: Unaligned) -> PointFit | str:
        """Or why there is none."""
        count, modelled = len(self.heights), self.modelled_in(image)
        is_on = self.are_on(image) & np.isfinite(modelled).all(axis=0)
        least = max(LEAST_POINTS, _LEAST_AGREEING * count - 1e-9)
        if is_on.sum() < least:
            return f"{count - is_on.sum()} of {count} lie outside the image or far from its ground"
        shape = image.raster.grid.shape
        fit = fitted(modelled[:, is_on], self.pixels[:, is_on], shape, self.precision)
        if fit.count < least:
            return f"only {fit.count} of {count} agree"
        metres = fit.residual * image.pixel_metres
        if fit.residual > _MOST_RESIDUAL_PIXELS * self.precision and metres > _MOST_RESIDUAL_METRES:
            return f"they disagree by {metres:.1f} m"
        misses, is_used = np.full(count, np.nan), np.zeros(count, bool)
        misses[is_on], is_used[is_on] = fit.misses, fit.is_used
        return PointFit(fit.correction, misses, is_used)

    def record(self, image: Unaligned, fit: PointFit, doubts: list[str]) -> dict[str, Any]:
        """`doubts` are reasons why the correction may be wrong, beside its residual."""
        metres = fit.residual * image.pixel_metres
        pixels = fit.residual / self.precision
        if min(pixels / _MOST_RESIDUAL_PIXELS, metres / _MOST_RESIDUAL_METRES) > _WEAK_RESIDUAL:
            doubts = [*doubts, f"The alignment is weak: its points disagree by {metres:.1f} m."]
        centre = image.placement.centre + 0.5
        # The ground that the model had at the centre belongs to another pixel.
        east, north = image.metres(fit.correction.moved(centre), centre)[:, 0].tolist()
        corrected = fit.correction.moved(self.modelled_in(image)[:, fit.is_used])
        misses = np.hypot(*image.metres(corrected, self.pixels[:, fit.is_used]))
        return {
            "model": "offset" if fit.correction.is_offset else "affine",
            "correction": {"east": round(east, 3), "north": round(north, 3)},
            "points": fit.count,
            "residual": round(float(np.sqrt(np.mean(misses**2))), 3),
            "pixels": list(fit.correction.affine)[:6],
            **({"doubts": doubts} if doubts else {}),
        }


@dataclass(frozen=True, eq=False)
class Control:
    """What an image is aligned by: a table of control points, or a reference."""

    source: PointTable | xr.DataArray
    label: str
    files: tuple[str, ...]  # which no output may replace
    contents: str  # changes when the source does

    @classmethod
    def of(cls, gcps: Any, align_to: Any) -> "Control | None":
        """Reads the table, or opens the reference."""
        check_is_one(gcps, align_to)
        if gcps is not None:
            name = _path("gcps", gcps, "a table's path")
            table = PointTable.read(name)
            return cls(table, table.label, (name,), table.contents)
        if align_to is None:
            return None
        if not isinstance(align_to, xr.DataArray):
            align_to = _path("align_to", align_to, "a path or a DataArray")
        raster, *later = Cube.of(align_to, "Fuse it first, and give its map to --align-to.").rasters
        if later:
            raise InputError("The reference has several dates. Give one of them.")
        label = redacted(str(raster.array.encoding.get("source", "array")))
        contents = digest([raster.data.name, raster.grid.identity])
        return cls(raster.array, label, tuple(raster.files), contents)

    @property
    def reads_pixels(self) -> bool:
        return not isinstance(self.source, PointTable)

    def inputs_with(self, image: Raster) -> str:
        return digest([VERSION, self.contents, image.data.name, image.grid.identity])

    def kept(self, image: Raster, record: dict[str, Any] | None) -> MeasuredAlignment | None:
        """An earlier run's alignment, if its `record` is of this image and this source."""
        if record and record.get("inputs") == self.inputs_with(image):
            return MeasuredAlignment(record)
        return None

    def measured(self, image: Unaligned) -> MeasuredAlignment:
        if isinstance(self.source, PointTable):
            found = _by_table(image, self.source)
        else:
            found = _by_reference(image, self.source, self.label)
        name = PurePath(self.label.partition("?")[0]).name
        record = {"version": VERSION, **found, "source": name}
        return MeasuredAlignment(record | {"inputs": self.inputs_with(image.raster)})


def check_is_one(gcps: Any, align_to: Any) -> None:
    if gcps is not None and align_to is not None:
        raise InputError("Give control points (--gcps) or a reference (--align-to), not both.")


def _path(option: str, value: Any, wanted: str) -> str:
    """Absolute if it is a local file's, since the working folder may change."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{option} must be {wanted}, not a {type(value).__name__}.")
    name = os.path.expanduser(value)  # noqa: PTH111  (Path would alter an address)
    return os.path.abspath(name) if os.path.exists(name) else name  # noqa: PTH100, PTH110


def _quietly(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """The map's own plan gives the notices about the terrain."""
    with notices_to(lambda *_: None):
        return function(*arguments, **keywords)


def _report_cover(terrain: Terrain | None) -> None:
    """A DEM that was cut to a small area suits that area's map, but not points all over a scene."""
    if terrain and terrain.dem and terrain.dem.uncovered > _MOST_UNCOVERED:
        notify(
            f"{terrain.dem.raster.label} lacks some of the ground on which the alignment is "
            "measured, so the correction is less exact. Give a DEM of the whole scene."
        )


def _by_reference(image: Unaligned, reference: xr.DataArray, label: str) -> dict[str, Any]:
    plan_for = partial(_quietly, MapPlan.of, **image.terrain_options)
    if image.dem is not None:
        _report_cover(plan_for(image.raster.grid).terrain)
    matches = matched_points(image.raster, reference, plan_for)
    ground = np.array([matches.lon, matches.lat])
    points = _Sightings(matches.pixels + 0.5, ground, matches.height, matches.resolution)
    fit = points.fit_to(image)
    if isinstance(fit, str):
        raise InputError(
            f"The matches with {label} give no correction: {fit}. Give a DEM that suits the "
            "ground (--dem), another reference, or control points (--gcps)."
        )
    doubts = []
    if fit.count < _FEW_MATCHES:
        doubts.append(f"The alignment is weak: it rests on only {fit.count} matches.")
    return {"by": "reference", **points.record(image, fit, doubts), "tried": int(matches.tried)}


def _by_table(image: Unaligned, table: PointTable) -> dict[str, Any]:
    if (count := len(table.names)) < LEAST_POINTS:
        raise InputError(
            f"{table.label} has {count} control point{'s' * (count != 1)}. It takes "
            f"{LEAST_POINTS} at least, so that a wrong one shows."
        )
    pixels = table.pixels_in(image.raster.grid)
    stated = _Sightings(pixels, table.ground, table.heights, _PICKED_WITHIN)
    points = _with_heights(stated, image)
    fit = points.fit_to(image)
    if isinstance(fit, str):
        raise InputError(
            f"The control points of {table.label} give no correction: {fit}. "
            f"{_remedy(stated, image)}"
        )
    left_out = np.flatnonzero(~fit.is_used)
    for at in left_out:
        metres = fit.misses[at] * image.pixel_metres
        state = f"{metres:.1f} m from where the others put it"
        notify(
            f"In {table.label}, the control point {table.names[at]} is left out: it is "
            f"{state if np.isfinite(metres) else 'not on the image'}."
        )
    doubts = []
    if len(left_out) > _MOST_LEFT_OUT * count:
        doubts.append(f"The alignment is weak: {len(left_out)} of {count} points are left out.")
    if abs(gap := _datum_gap(stated, fit, image)) > _DATUM_GAP:
        state = f"about {abs(gap):.0f} m {'above' if gap > 0 else 'below'} the DEM's"
        doubts.append(f"The control points' heights are {state}, so the map may be misplaced.")
        notify(
            f"The heights in {table.label} are {state}. They must be above the ellipsoid, not sea "
            "level, or the map is misplaced. Without that column, the DEM's are used."
        )
    names = [table.names[at] for at in left_out]
    return {"by": "gcps", **points.record(image, fit, doubts), "tried": count, "left_out": names}


def _terrain_heights(ground: NDArray, image: Unaligned) -> NDArray:
    lon, lat = degrees().to(image.placement.frame, ground)  # in one piece at the antimeridian
    bounds = (lon.min() - _SPARE, lat.min() - _SPARE, lon.max() + _SPARE, lat.max() + _SPARE)
    terrain: Terrain = _quietly(Terrain.of, **image.terrain_options, bounds=bounds)
    _report_cover(terrain)
    return terrain.heights(lon, lat)


def _with_heights(points: _Sightings, image: Unaligned) -> _Sightings:
    """The terrain's, where none is given."""
    heights, is_missing = np.nan_to_num(points.heights), np.isnan(points.heights)
    if image.placement.model == "rpcs" and (is_needed := is_missing & points.are_on(image)).any():
        heights[is_needed] = _terrain_heights(points.ground[:, is_needed], image)
    return replace(points, heights=heights)


def _datum_gap(points: _Sightings, fit: PointFit, image: Unaligned) -> float:
    """Heights above sea level move all points alike, so no residual shows that mistake."""
    is_stated = fit.is_used & np.isfinite(points.heights)
    if image.dem is None or image.placement.model != "rpcs" or not is_stated.any():
        return 0.0
    terrain = _terrain_heights(points.ground[:, is_stated], image)
    return float(np.median(points.heights[is_stated] - terrain))


def _remedy(points: _Sightings, image: Unaligned) -> str:
    pixels, ground = points.pixels, points.ground
    swaps = {
        "lon and lat": replace(points, ground=ground[::-1]),
        "row and column": replace(points, pixels=pixels[::-1]),
        "both lon and lat, and row and column,": replace(
            points, pixels=pixels[::-1], ground=ground[::-1]
        ),
    }
    for names, swapped in swaps.items():
        if isinstance(_with_heights(swapped, image).fit_to(image), PointFit):
            return f"They fit with {names} swapped, so swap those names in the header."
    advice = "Rows and columns are the whole pan's, and lon and lat are in degrees."
    if image.placement.model == "rpcs" and image.dem is None and np.isnan(points.heights).any():
        advice += " On uneven ground, give their heights or --dem."
    return advice
