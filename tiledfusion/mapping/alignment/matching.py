"""Finds points of an image in a reference. docs/background/alignment.md has the method."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from dask.delayed import delayed
from numpy.typing import NDArray

from tiledfusion.errors import InputError, notices_to
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.computing import compute
from tiledfusion.mapping.comparing import choice
from tiledfusion.mapping.comparing.grey import at_reduced_level, lazy_grey
from tiledfusion.mapping.comparing.sight import Sight
from tiledfusion.mapping.comparing.site import (
    PatchMatches,
    Scales,
    SiteMatch,
    largest_agreement,
)
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.ortho.map_plan import MapPlan
from tiledfusion.readers.opening import open_image
from tiledfusion.scene.raster import Raster

_SITES_AT_ONCE, _ENOUGH_SITES, _MOST_SITES = 4, 12, 48
_ONE_SITE_AMONG = 4  # if more sites were compared, a single match may be a lookalike
_SITES_AGREE = 3  # pixels of the search
_LEAST_MAJORITY = 0.75  # of the sites that match
_LEAST_SIDE = 24  # pixels of the finest level, for two patches side by side
# At least, along one of the image's. A reduced level may lie half of its own pixel off.
_LEVEL_PIXELS = 4
_ADVICE = "Give a clear reference of the same ground, or control points (--gcps)."


@dataclass(frozen=True, eq=False)
class Matches:
    """Points of the image, and where the reference puts them."""

    pixels: NDArray  # (row or column, point), with centres on integers
    lon: NDArray
    lat: NDArray
    height: NDArray  # metres above the ellipsoid; 0 for an image that needs no terrain
    tried: int  # patches
    resolution: float  # the image's pixels along one pixel of the matching
    files: tuple[str, ...]  # of the reference


def matched_points(
    image: Raster,
    reference: str | os.PathLike | xr.DataArray,
    plan_for: Callable[[Grid], MapPlan],
) -> Matches:
    """Only matches that agree. `plan_for` gives the uncorrected map plan of a grid.

    Raises InputError if the reference does not show the image's ground.
    """
    if not isinstance(reference, xr.DataArray):
        reference = open_image(reference, "Give one of them as the reference.").to_array()
    other = Raster.of(reference, "reference")
    files = tuple(dict.fromkeys(other.files))
    with notices_to(lambda *_: None):  # the map's own plan gives them
        other, sight, scales, side = _laid_out(image, other, plan_for)
    windows = choice.windows_to_try(image, sight, scales, side, _ENOUGH_SITES, _MOST_SITES)
    if not windows:
        raise _elsewhere(other)

    sites: list[SiteMatch] = []
    while windows and sum(bool(site.agreeing) for site in sites) < _ENOUGH_SITES:
        sites += _matched_sites(image, other, windows[:_SITES_AT_ONCE], sight, scales)
        del windows[:_SITES_AT_ONCE]
    agreeing = _agreeing_sites(sites, scales, other.label)
    level = _best_level(agreeing, scales)
    patches = [site.agreeing[level] for site in agreeing if level in site.agreeing]
    centres = np.concatenate([each.centres for each in patches]).T
    shifts = np.concatenate([each.shifts for each in patches]).T
    (lon, lat), height = sight.ground(centres + shifts)
    tried = sum(site.tried.get(level, 0) for site in sites)
    return Matches(centres, lon, lat, height, tried, level, files)


def _elsewhere(reference: Raster) -> InputError:
    return InputError(
        f"The {reference.label} lies elsewhere than the image. Check its CRS, or give a reference "
        "of the same ground."
    )


def _laid_out(
    image: Raster, reference: Raster, plan_for: Callable[[Grid], MapPlan]
) -> tuple[Raster, Sight, Scales, int]:
    """The level of the reference to read, the geometry, the scales, and the side of a site."""
    plan, shape = plan_for(image.grid), image.grid.shape
    sight = Sight(plan.placement, plan.terrain, _placement_of(reference, plan))
    pixel_metres, in_reference = sight.pixel_sizes(plan.placement.centre)
    if not 0 < in_reference < math.inf:
        raise _elsewhere(reference)
    reference = at_reduced_level(reference, in_reference / _LEVEL_PIXELS)
    sight = replace(sight, reference=Placement.of(reference.grid))
    in_reference = sight.pixel_sizes(plan.placement.centre)[1]
    scales, side = choice.scales_for(shape, pixel_metres, 1 / in_reference)
    if min(shape) < _LEAST_SIDE * scales.levels[-1]:
        across = min(shape) // scales.levels[-1]
        raise InputError(
            f"At the resolution that it shares with the {reference.label}, the image is {across} "
            f"pixels across, and matching takes {_LEAST_SIDE}. Give a finer reference, a larger "
            "image, or control points (--gcps)."
        )
    if plan.terrain is not None and plan.terrain.dem is not None:
        # The image's true ground may lie beyond that of its uncorrected model.
        searched = image.grid.window(Window.of(*shape).widened(scales.reach))
        sight = replace(sight, terrain=plan_for(searched).terrain)
    return reference, sight, scales, side


def _placement_of(reference: Raster, plan: MapPlan) -> Placement:
    grid = reference.grid
    if not (
        (grid.transform is not None and grid.crs) or grid.rpcs or (grid.gcps and grid.gcps.crs)
    ):
        raise InputError(
            f"The {reference.label} is not on a map, so it cannot place the image. Give one with "
            "a CRS and a map grid."
        )
    placement = Placement.of(grid)
    if placement.model == "rpcs" and plan.terrain is None:
        raise InputError(f"The {reference.label} has only RPCs. Put it on a map first, with a DEM.")
    return placement


def _matched_sites(
    image: Raster, reference: Raster, windows: list[Window], sight: Sight, scales: Scales
) -> list[SiteMatch]:
    finest = scales.levels[-1]
    sites = [site for window in windows if (site := choice.site_at(window, sight, scales))]
    tasks = [
        delayed(site.match)(
            lazy_grey(image.data, image.nodata, site.window, finest),
            lazy_grey(reference.data, reference.nodata, site.under, scales.reference_block),
        )
        for site in sites
    ]
    return list(compute(*tasks))


def _agreeing_sites(sites: list[SiteMatch], scales: Scales, label: str) -> list[SiteMatch]:
    matched = [site for site in sites if site.agreeing]
    compared = sum(site.is_compared for site in sites)
    if not compared:
        raise InputError(
            f"The {label} and the image have no detail to compare where they overlap. {_ADVICE}"
        )
    if len(matched) < (1 if compared <= _ONE_SITE_AMONG else 2):
        raise InputError(
            f"The {label} does not show the image's ground within {choice.LARGEST_ERROR} m of "
            f"where the image puts it: {len(matched)} of {compared} places match. It may be of "
            f"other ground, or cloudy, or too unlike the image. {_ADVICE}"
        )
    coarsest: list[PatchMatches] = [site.agreeing[max(site.agreeing)] for site in matched]
    centres = np.array([each.centres.mean(axis=0) for each in coarsest])
    shifts = np.array([np.median(each.shifts, axis=0) for each in coarsest])
    agree = largest_agreement(centres, shifts, _SITES_AGREE * scales.levels[0])
    if agree.mean() < _LEAST_MAJORITY:
        raise InputError(
            f"The matches with the {label} disagree: only {agree.sum()} of {len(agree)} places "
            f"give one shift. It may be pieced together, or lack terrain correction. {_ADVICE}"
        )
    return [site for site, agrees in zip(matched, agree, strict=True) if agrees]


def _best_level(sites: list[SiteMatch], scales: Scales) -> int:
    """The finest with half as many matches as any: a reference may be blurrier than its pixels."""
    counts = {
        level: sum(len(site.agreeing[level].centres) for site in sites if level in site.agreeing)
        for level in scales.levels
    }
    return min(level for level, count in counts.items() if 2 * count >= max(counts.values()))
