"""`mosaic`: from several maps to one lazy image."""

import os
from collections.abc import Iterable
from dataclasses import replace

import xarray as xr

from tiledfusion.errors import InputError
from tiledfusion.fusion.cubes import Cube, ImageOrPath
from tiledfusion.geometry.grid import Grid
from tiledfusion.mapping.mosaic.plan import MosaicPlan
from tiledfusion.mapping.ortho.given_grid import GivenGrid, Like
from tiledfusion.readers.opening import NoDelivery
from tiledfusion.redaction import redacted
from tiledfusion.scene.labelling.readable import with_readable_facts
from tiledfusion.scene.raster import Raster


def mosaic(
    maps: Iterable[ImageOrPath],
    like: Like | None = None,
    feather: int | None = None,
    balance: bool = True,
) -> xr.DataArray:
    """Join maps into one, without visible seams.

    Parameters
    ----------
    maps
        Arrays or files that have a map grid and the same units. Earlier ones lie on top. The
        first map's bands are found in the others by name.
    like
        A raster whose CRS, pixels and extent the mosaic is to have. By default it has the first
        map's CRS and pixels, and covers all the maps.
    feather
        Over how many pixels inside its edge a map fades into the next; 64 by default. 0 gives a
        hard edge.
    balance
        Give each later map a gain and an offset for each band, so that the overlaps agree. This
        reads a sample of the overlaps at once.

    Returns
    -------
    A lazy (band, y, x) array. Maps that are not on its pixels are resampled once, as by
    `orthorectify`. The attribute ``tiledfusion`` records the gains and offsets.

    Raises
    ------
    InputError
        If an image is on no map, lacks a band, or has other units than the first.

    Examples
    --------
    >>> city = tf.mosaic(["west.tif", "middle.tif", "east.tif"])
    >>> tf.write(city, "city.tif", format="cog")
    """
    plan = MosaicPlan.of(open_maps(maps), None if like is None else GivenGrid.of(like), feather)
    return with_readable_facts(plan.image(plan.balanced_lines() if balance else None))


def open_maps(maps: Iterable[ImageOrPath]) -> list[Raster]:
    """Each with its map grid alone, and a label that tells it from the others."""
    is_single = isinstance(maps, str | os.PathLike | xr.DataArray | xr.Dataset)
    if is_single or not isinstance(maps, Iterable) or not (images := list(maps)):
        raise InputError('Give the maps as a list, such as ["west.tif", "east.tif"].')
    return [_opened(number, image) for number, image in enumerate(images, 1)]


def _opened(number: int, image: ImageOrPath) -> Raster:
    is_path = isinstance(image, str | os.PathLike)
    label = f"map {redacted(str(image))}" if is_path else f"map number {number}"
    try:
        raster, *later_dates = Cube.of(image, "Fuse it first, and give its map.").rasters
    except NoDelivery as error:
        folder = redacted(str(image)).rstrip("/")
        raise InputError(
            f"{folder} is no map. Name each map that it holds, the best first. In a shell, "
            f"{folder}/*.tif names all those in a folder."
        ) from error
    if later_dates:
        raise InputError(f"The {label} has several dates. Give each as a map: .isel(time=0).")
    grid = raster.grid
    if grid.transform is None or not grid.crs or grid.transform.is_degenerate:
        is_placed = grid.rpcs or grid.gcps
        remedy = "Put it on one with `convert --ortho` (tf.orthorectify), best with --dem."
        raise InputError(
            f"The {label} has no map grid with a CRS (it has {grid.describe()}). "
            f"{remedy if is_placed else 'Give it its CRS and transform first.'}"
        )
    return replace(raster, grid=Grid(grid.shape, grid.transform, grid.crs), label=label)
