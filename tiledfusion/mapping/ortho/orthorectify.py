"""From a labelled image and a plan to a lazy map."""

import json
import math
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.gather import gather_blocks
from tiledfusion.mapping.ortho.map_plan import MapPlan
from tiledfusion.mapping.ortho.map_tile import ChunkedImage, MapTile
from tiledfusion.scene.data_types import Storage, storable
from tiledfusion.scene.georeferencing import band_grids_of, with_grid
from tiledfusion.scene.labelling.lasting import (
    BAND_MODELS,
    DATE_PROVENANCE,
    NODATA_LABELS,
    Step,
    outlasts,
)
from tiledfusion.scene.labelling.value_labels import (
    SCENE_SAMPLE,
    STORED_DTYPE,
    STORED_NODATA,
    vouched_for,
)
from tiledfusion.scene.raster import PROVENANCE, SOURCE_FILES, Raster
from tiledfusion.writers.workspace.image import converted

_MOST_BANDS = 16  # in a chunk. Bands that share a chunk share the work on their positions.
# What of an encoding says how values are stored. The rest is about the file and its grid.
_VALUE_ENCODING = ("dtype", "_FillValue", "scale_factor", "add_offset")


def storage_with_gaps(raster: Raster) -> Storage:
    """The type and the nodata value of an image's map."""
    return Storage.of(storable(raster.data.dtype), raster.nodata, may_have_gaps=True)


def on_map(
    raster: Raster,
    plan: MapPlan,
    tile: int | None = None,
    shown: Window | None = None,
    gets_gaps: bool = False,
    corrected: Callable[[Grid], Grid] = lambda grid: grid,
) -> xr.DataArray:
    """The lazy (band, y, x) map. `raster` is the plan's image, or a window of it.

    A window that holds `plan.source_window()` gives the same map as the whole image.
    Ground that is not in the `shown` pixels of the raster is nodata. With `gets_gaps`, even a
    plain cut of the image has a nodata value. If the plan is of an aligned image, `corrected`
    gives the raster's grids the same correction.
    """
    storage = storage_with_gaps(raster)
    if shown is None and (corner := plan.corner_in(corrected(raster.grid))) is not None:
        (top, left), (height, width) = corner, plan.grid.shape
        data = raster.data[:, top : top + height, left : left + width]
        if not gets_gaps:
            return _labelled(raster, data, plan, None)
        meta = np.empty((0, 0, 0), storage.dtype)
        data = data.map_blocks(converted, raster.nodata, storage, meta=meta)
        return _labelled(raster, data, plan, storage)

    grids = band_grids_of(raster.array) if BAND_MODELS in raster.array.coords else [raster.grid]
    groups = [raster.data] if len(grids) == 1 else [band[None] for band in raster.data]
    layers = [
        _resampled(bands, raster.nodata, plan.for_source(grid), tile or plan.tile, storage, shown)
        for bands, grid in zip(groups, map(corrected, grids), strict=True)
    ]
    return _labelled(raster, da.concatenate(layers), plan, storage)


def _resampled(
    data: da.Array,
    nodata: float | None,
    plan: MapPlan,
    tile: int,
    storage: Storage,
    shown: Window | None,
) -> da.Array:
    token = tokenize(
        data.name,
        repr((nodata, tile, plan.block, plan.samples, plan.placement.model, astuple(storage))),
        plan.placement.grid.identity,
        plan.grid.identity,
        plan.terrain,
        *([repr(shown)] if shown else []),
        *([repr(plan.covered)] if plan.covered else []),
    )
    if nodata is not None and data.dtype.kind == "f":
        with np.errstate(over="ignore"):
            nodata = float(data.dtype.type(nodata))
    data = data.astype(storage.dtype).rechunk({0: _MOST_BANDS})
    rows, columns = (np.cumsum([0, *sizes[:-1]]) for sizes in data.chunks[1:])
    marker = math.nan if nodata is None else nodata
    source = ChunkedImage(plan.placement.grid.shape, (rows, columns), marker, plan.block)
    if plan.block > 1:
        # Each chunk is reduced on its own, so a coarse tile never holds the pixels under it.
        data = data.map_blocks(source.block_sums, name=f"block-sums-{token}", meta=data)
    return gather_blocks(
        data,
        plan.needs(tile).chunks_by_tile(source.starts),
        MapTile(
            plan.locator, source, plan.grid.shape, tile, plan.samples, storage, shown, plan.covered
        ),
        storage.blank,
        name=f"orthorectify-{token}",
        chunks=da.core.normalize_chunks(tile, plan.grid.shape),
        dtype=storage.dtype,
    )


def _with_map(provenance: str, plan: MapPlan) -> str:
    """A record of how an image was made, with the map added. An empty one stays empty."""
    return provenance and json.dumps({**json.loads(provenance), "map": plan.record})


def _labelled(
    raster: Raster, data: da.Array, plan: MapPlan, storage: Storage | None
) -> xr.DataArray:
    """`storage` is None for pixels that were only cut out, and so have no new gaps."""
    array = raster.array
    coordinates = {
        name: coordinate.variable
        for name, coordinate in array.coords.items()
        if set(coordinate.dims) <= {"band"}
        and outlasts(name, Step.MAP)
        and name != array.rio.grid_mapping
    }
    attributes = {key: value for key, value in array.attrs.items() if outlasts(key, Step.MAP)}
    if PROVENANCE in attributes:
        attributes[PROVENANCE] = _with_map(attributes[PROVENANCE], plan)
    if DATE_PROVENANCE in coordinates and PROVENANCE in attributes:
        record = _with_map(coordinates[DATE_PROVENANCE].item(), plan)
        coordinates[DATE_PROVENANCE] = xr.Variable((), np.array(record, object))
    encoding = {
        key: value
        for key, value in array.encoding.items()
        if key in (*_VALUE_ENCODING, SCENE_SAMPLE)
    }
    encoding[SOURCE_FILES] = [*raster.files, *(plan.terrain.files if plan.terrain else ())]

    if storage is not None:
        for key in NODATA_LABELS:
            attributes.pop(key, None)
        if encoding.get("_FillValue") is None or not np.isnan(storage.fill):
            encoding.pop("_FillValue", None)  # xarray refuses one in both places
            attributes["_FillValue"] = storage.fill
    if data.dtype.kind == "f":
        encoding.update(_stored_like(raster, has_new_gaps=storage is not None))

    mapped = xr.DataArray(data, coordinates, ("band", "y", "x"), attrs=attributes)
    mapped = with_grid(mapped, plan.grid)
    mapped.name = array.name
    mapped.encoding.update(encoding)
    return vouched_for(mapped)


def _stored_like(raster: Raster, has_new_gaps: bool) -> dict[str, Any]:
    """Resampled values suit the type that the image's did, which `write` cannot tell by itself."""
    dtype, nodata = raster.stored_as
    has_gaps = has_new_gaps or not raster.is_known_complete
    stored = Storage.of(storable(dtype), nodata, may_have_gaps=has_gaps)
    return {STORED_DTYPE: stored.dtype.name, STORED_NODATA: stored.nodata}
