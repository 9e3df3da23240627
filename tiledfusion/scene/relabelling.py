"""New values on an image's grid, without the labels that described the old ones."""

from collections.abc import Sequence
from dataclasses import fields

import dask.array as da
import xarray as xr

from tiledfusion.scene.acquisition import FACTS_TAG
from tiledfusion.scene.bands import BandInfo, band_coordinates
from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.raster import SCENE_SAMPLE, SOURCE_FILES

_BAND_COORDINATES = ["description", *(field.name for field in fields(BandInfo)[1:])]
_STALE_ATTRIBUTES = {
    *("_FillValue", "nodata", "nodatavals", "missing_value", "fill_value"),
    *("scale_factor", "add_offset", "scales", "offsets", "units", "long_name", "band_tags"),
    *("valid_range", "valid_min", "valid_max", "actual_range", FACTS_TAG),
}
_LASTING_ENCODING = ("grid_mapping", "source", SOURCE_FILES, SCENE_SAMPLE)


def with_values(
    image: xr.DataArray, data: da.Array, bands: Sequence[BandInfo], storage: Storage
) -> xr.DataArray:
    """`data` has the shape of the (band, y, x) `image`, and is to be written as it is."""
    result = image.copy(deep=False, data=data).drop_vars(_BAND_COORDINATES, errors="ignore")
    coordinates = band_coordinates(bands)
    if "band" in image.coords and not any(band.name for band in bands):
        del coordinates["band"]  # a selection keeps its numbers
    result = result.assign_coords(coordinates)
    result.attrs = {
        key: value
        for key, value in image.attrs.items()
        if key not in _STALE_ATTRIBUTES and not str(key).startswith("STATISTICS_")
    }
    if any(band.name for band in bands):  # where `.rio.to_raster` looks for them
        names = tuple(band.name or "" for band in bands)
        result.attrs["long_name"] = names if len(names) > 1 else names[0]
    result.attrs["_FillValue"] = storage.fill
    result.encoding = {k: image.encoding[k] for k in _LASTING_ENCODING if k in image.encoding}
    return result
