"""The result's name, coordinates and attributes: the grid is the pan's, the bands are the MS's."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from tiledfusion.scene.bands import bands_of
from tiledfusion.scene.georeferencing import keep_rpcs
from tiledfusion.scene.raster import DATE_PROVENANCE, spatial_coordinates

_DEFAULT_NAME = "fused"
_DASK_KEY = re.compile(r"-[0-9a-f]{32}$")

_GRID_LABELS = {
    "GeoTransform",
    "_CRS",
    "bounds",
    "crs",
    "epsg",
    "gsd",
    "height",
    "res",
    "resolution",
    "resolution_xy",
    "shape",
    "spatial_resolution",
    "spec",
    "transform",
    "width",
}
# How an input was stored or made, which says nothing of the result.
_STORAGE_LABELS = {
    "_FillValue",
    "coordinates",
    "fill_value",
    "grid_mapping",
    "missing_value",
    "nodata",
    "nodatavals",
    "raster:bands",
    DATE_PROVENANCE,
}


def describes_grid(label: Hashable) -> bool:
    """Whether an attribute or coordinate of this name is true of one grid only."""
    return label in _GRID_LABELS or str(label).startswith("proj:") or label == "raster:bands"


def _describes_storage(label: Hashable) -> bool:
    return label in _STORAGE_LABELS or str(label).startswith("STATISTICS_")


def _coordinates(pan: xr.DataArray, ms: xr.DataArray) -> dict[Hashable, Any]:
    of_pan = {
        name: variable
        for name, variable in spatial_coordinates(pan).items()
        # stackstac turns STAC's lists, such as proj:shape, into sets, which no format stores.
        if not _describes_storage(name) and not (describes_grid(name) and variable.dtype == object)
    }
    of_ms = {
        name: coordinate.variable
        for name, coordinate in ms.coords.items()
        if set(coordinate.dims) <= {"band"}
        and name not in (ms.rio.grid_mapping, pan.rio.grid_mapping)
        and not (describes_grid(name) or _describes_storage(name))
    }
    return {"band": np.arange(1, len(ms) + 1), **of_pan, **of_ms}


def _attributes(pan: xr.DataArray, ms: xr.DataArray) -> dict[Hashable, Any]:
    of_ms = {
        key: value
        for key, value in ms.attrs.items()
        if not (describes_grid(key) or _describes_storage(key))
    }
    return of_ms | {key: value for key, value in pan.attrs.items() if describes_grid(key)}


def _with_long_names(fused: xr.DataArray) -> xr.DataArray:
    """Put the band names where `.rio.to_raster` looks for them."""
    names = tuple(band.name or "" for band in bands_of(fused))
    previous = fused.attrs.get("long_name")
    if not any(names) or (isinstance(previous, str) and set(names) == {previous}):
        return fused
    is_selection = isinstance(previous, tuple | list) and tuple(previous) != names
    if is_selection and fused["band"].dtype.kind in "iu":
        # The bands' numbers will no longer index the attribute.
        fused = fused.assign_coords(description=("band", np.array(names, object)))
    return fused.assign_attrs(long_name=names if len(names) > 1 else names[0])


def labelled_result(pan: xr.DataArray, ms: xr.DataArray, data: Any) -> xr.DataArray:
    """Fused (band, y, x) pixels, labelled from the two inputs."""
    fused = xr.DataArray(
        data, _coordinates(pan, ms), ("band", "y", "x"), attrs=_attributes(pan, ms)
    )
    is_readable = ms.name is not None and not _DASK_KEY.search(str(ms.name))
    fused.name = ms.name if is_readable else _DEFAULT_NAME
    fused = _with_long_names(fused)
    if pan.rio.grid_mapping in fused.coords:
        fused.encoding["grid_mapping"] = pan.rio.grid_mapping
    return keep_rpcs(pan, fused)
