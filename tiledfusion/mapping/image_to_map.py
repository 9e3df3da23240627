"""`orthorectify`: from a labelled image or cube to a lazy map, or to an area of it."""

import json
import os
from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr

from tiledfusion.errors import InputError
from tiledfusion.fusion.cubes import Cube, ImageOrPath
from tiledfusion.geometry.grid import Grid
from tiledfusion.mapping.alignment.measuring import Control, Orthoimage, Unaligned
from tiledfusion.mapping.alignment.record import ALIGNMENT, MeasuredAlignment
from tiledfusion.mapping.area.area import Aoi, Area
from tiledfusion.mapping.area.cutting import cut_to
from tiledfusion.mapping.area.map_part import MapPart
from tiledfusion.mapping.ortho.given_grid import GivenGrid, Like, check_is_alone
from tiledfusion.mapping.ortho.map_grid import checked_bbox
from tiledfusion.mapping.ortho.orthorectify import on_map, storage_with_gaps
from tiledfusion.scene.labelling.acquisition import facts_of
from tiledfusion.scene.labelling.value_labels import STORED_DTYPE, vouched_for
from tiledfusion.scene.raster import PROVENANCE, SOURCE_FILES, Raster


def orthorectify(
    image: ImageOrPath,
    dem: Any = None,
    height: float | None = None,
    geoid: Any = "auto",
    crs: Any = None,
    resolution: float | tuple[float, float] | None = None,
    bbox: Sequence[float] | None = None,
    aoi: Aoi | None = None,
    like: Like | None = None,
    align_to: Orthoimage | None = None,
    gcps: str | os.PathLike[str] | None = None,
) -> xr.DataArray:
    """Put an image on a map: correct it for the view and the terrain, or reproject it.

    Parameters
    ----------
    image
        From `pansharpen`, or any array, Dataset, cube or file with RPCs, GCPs or a map grid.
        One with both a map grid and RPCs is placed by its RPCs only if given heights.
    dem
        The terrain: a raster's path, a folder of tiles or a DataArray, in any CRS. In a list of
        these, the first that has a height wins.
    height
        In place of a DEM, one height for all, in metres. By default the product's own.
    geoid
        What heights are above: "none" for the WGS 84 ellipsoid, "egm96", or a geoid grid's path.
        With "auto", a DEM is above EGM96 unless its CRS says otherwise, and `height` is above
        the ellipsoid.
    crs
        The map's coordinate system, such as "EPSG:3857". By default the image's own, or else its
        UTM zone, or polar stereographic near the poles.
    resolution
        The pixel size in the CRS's unit, or (x, y) sizes. By default the image's, rounded.
    bbox
        (west, south, east, north) in degrees: only the part of the image in this box.
    aoi
        Only the ground in these polygons: a file (GeoJSON, shapefile, GeoPackage, KML or KMZ), a
        mapping or a shapely geometry. Outside them is nodata.
    like
        A raster's path or a DataArray, whose CRS, pixels and extent the map takes, in place of
        `crs` and `resolution`. With `bbox` or `aoi`, only its pixels round that area.
    align_to
        An orthoimage, as a path or a DataArray. The image's position is corrected by matching
        patches of the two, at once. An attribute records the result as JSON: "tiledfusion"
        (under "alignment") if the image has it, and else "tiledfusion_alignment".
    gcps
        In its place, a file of control points: a table of row, column, lon, lat and optionally
        height, or a .points file from QGIS. Rows and columns count from this image's corner,
        also if it is a slice of another.

    Returns
    -------
    A lazy array with the image's bands, dates and type, north-up unless `like` is not. Values
    are interpolated once, by a Lanczos kernel in float32, or averaged if the map is over 1.25
    times as coarse. Ground beyond the image is nodata: the image's value, or else NaN or the
    type's lowest value.

    Examples
    --------
    >>> fused = tf.pansharpen(*tf.open_scene("order/"))
    >>> mapped = tf.orthorectify(fused, dem="dem.tif")
    >>> tf.write(mapped, "map.tif")
    """
    check_is_alone(like, crs, resolution)
    given = None if like is None else GivenGrid.of(like)
    cube = Cube.of(image)
    rasters, axis = cube.rasters, cube.axis
    stated_height = facts_of(rasters[0].array).height
    area = Area.of(None if bbox is None else checked_bbox(bbox), aoi)
    options = {"dem": dem, "height": height, "geoid": geoid, "crs": crs, "resolution": resolution}
    control, alignment = Control.of(gcps, align_to), None
    if control:
        if control.reads_pixels and len(rasters) > 1:
            raise InputError(
                "Each date has an error of its own. Align one at a time, with like= for one grid."
            )
        alignment = control.measured(Unaligned(rasters[0], dem, height, geoid, stated_height))
    corrected = alignment.correction.applied_to if alignment else lambda grid: grid
    part = MapPart.of(corrected(rasters[0].grid), area, None, stated_height, given, **options)
    dates = cube.each_date(lambda raster: _mapped(raster, part, area, corrected))
    for date in dates:
        date.encoding[SOURCE_FILES] += given.files if given else ()
        if control and alignment:
            _record(date, alignment, control)
    mapped = _stacked(dates, cube.joined(dates)) if axis else dates[0]
    if not isinstance(image, xr.DataArray) or "band" in image.dims:
        return mapped
    is_one_plane = image.ndim == (3 if axis else 2) and mapped.sizes["band"] == 1
    return mapped.squeeze("band") if is_one_plane else mapped


def _mapped(
    raster: Raster, part: MapPart, area: Area | None, corrected: Callable[[Grid], Grid]
) -> xr.DataArray:
    if area is None or part.outline is None:
        return on_map(raster, part.plan, corrected=corrected)
    mapped = on_map(raster, part.plan, gets_gaps=True, corrected=corrected)
    if provenance := mapped.attrs.get(PROVENANCE):
        mapped.attrs[PROVENANCE] = json.dumps({**json.loads(provenance), "area": area.record})
    mapped.encoding[SOURCE_FILES] += area.files
    return cut_to(mapped, part.outline, storage_with_gaps(raster))


def _record(mapped: xr.DataArray, alignment: MeasuredAlignment, control: Control) -> None:
    mapped.encoding[SOURCE_FILES] += control.files
    if provenance := mapped.attrs.get(PROVENANCE):
        mapped.attrs[PROVENANCE] = json.dumps(
            json.loads(provenance) | {ALIGNMENT: alignment.record}
        )
    else:
        mapped.attrs[f"{PROVENANCE}_{ALIGNMENT}"] = json.dumps(alignment.record)


def _stacked(dates: Sequence[xr.DataArray], cube: xr.DataArray) -> xr.DataArray:
    """The `cube` of these dates, with a stored type that suits them all."""
    if len({date.encoding.get(STORED_DTYPE) for date in dates}) > 1:
        cube.encoding[STORED_DTYPE] = cube.dtype.name  # some date's values have been changed
    return vouched_for(cube)
