"""A result's name, coordinates and attributes: of a fusion, and of new values on the same grid."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import fields
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.georeferencing import keep_rpcs
from tiledfusion.scene.labelling.bands import BandInfo, band_coordinates
from tiledfusion.scene.labelling.lasting import Step, describes_grid, outlasts
from tiledfusion.scene.labelling.value_labels import SCENE_SAMPLE, vouched_for
from tiledfusion.scene.raster import SOURCE_FILES, spatial_coordinates

_DEFAULT_NAME = "fused"
_DASK_KEY = re.compile(r"-[0-9a-f]{32}$")
_BAND_COORDINATES = ["description", *(field.name for field in fields(BandInfo)[1:])]
_LASTING_ENCODING = ("grid_mapping", "source", SOURCE_FILES, SCENE_SAMPLE)


def _is_kept_from_ms(label: Hashable) -> bool:
    return outlasts(label, Step.FUSION) and not describes_grid(label)


def _coordinates(pan: xr.DataArray, ms: xr.DataArray) -> dict[Hashable, Any]:
    of_pan = {
        name: variable
        for name, variable in spatial_coordinates(pan).items()
        # stackstac turns STAC's lists, such as proj:shape, into sets, which no format stores.
        if outlasts(name, Step.FUSION) and not (describes_grid(name) and variable.dtype == object)
    }
    of_ms = {
        name: coordinate.variable
        for name, coordinate in ms.coords.items()
        if set(coordinate.dims) <= {"band"}
        and name not in (ms.rio.grid_mapping, pan.rio.grid_mapping)
        and _is_kept_from_ms(name)
    }
    return {"band": np.arange(1, len(ms) + 1), **of_pan, **of_ms}


def _attributes(pan: xr.DataArray, ms: xr.DataArray) -> dict[Hashable, Any]:
    of_ms = {key: value for key, value in ms.attrs.items() if _is_kept_from_ms(key)}
    return of_ms | {key: value for key, value in pan.attrs.items() if describes_grid(key)}


def labelled_result(pan: xr.DataArray, ms: xr.DataArray, data: Any) -> xr.DataArray:
    """Fused (band, y, x) pixels, with the pan's grid and the MS's bands."""
    fused = xr.DataArray(
        data, _coordinates(pan, ms), ("band", "y", "x"), attrs=_attributes(pan, ms)
    )
    is_readable = ms.name is not None and not _DASK_KEY.search(str(ms.name))
    fused.name = ms.name if is_readable else _DEFAULT_NAME
    if pan.rio.grid_mapping in fused.coords:
        fused.encoding["grid_mapping"] = pan.rio.grid_mapping
    return keep_rpcs(pan, fused)


def with_values(
    image: xr.DataArray, data: da.Array, bands: Sequence[BandInfo], storage: Storage
) -> xr.DataArray:
    """`data` has the shape of the (band, y, x) `image`, and is to be written as it is."""
    result = image.copy(deep=False, data=data).drop_vars(_BAND_COORDINATES, errors="ignore")
    coordinates = band_coordinates(bands)
    if "band" in image.coords and not any(band.name for band in bands):
        del coordinates["band"]  # a selection keeps its numbers
    result = result.assign_coords(coordinates)
    result.attrs = {k: value for k, value in image.attrs.items() if outlasts(k, Step.NEW_VALUES)}
    result.attrs["_FillValue"] = storage.fill
    result.encoding = {k: image.encoding[k] for k in _LASTING_ENCODING if k in image.encoding}
    return vouched_for(result)
