"""Whatever array a user has, as one lazy (band, y, x) image."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from tiledfusion.errors import InputError
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.window import Window
from tiledfusion.graphs.cropping import with_bands
from tiledfusion.scene.data_types import fits
from tiledfusion.scene.foreign import (
    labelled,
    with_decoded_grid_mapping,
    with_standard_georeferencing,
)
from tiledfusion.scene.georeferencing import grid_of
from tiledfusion.scene.labelling.bands import band_coordinates, bands_of
from tiledfusion.scene.labelling.lasting import NODATA_LABELS
from tiledfusion.scene.labelling.value_labels import STORED_DTYPE, STORED_NODATA, with_true_labels
from tiledfusion.scene.labelling.witness import WITNESS
from tiledfusion.scene.limits import check_size
from tiledfusion.scene.time_axis import spatial_dimensions, time_dimension

SOURCE_FILES = "tiledfusion_files"  # in the encoding: what is read, which no output may replace

PROVENANCE = "tiledfusion"  # the attribute that says, as JSON, how an image was made
# Encoding keys. As attributes they would be written as tags, by which stored runs are known.
CLOUD_PERCENT = "tiledfusion_cloud_percent"  # as the vendor states it
PRODUCT_ID = "tiledfusion_product_id"  # the vendor's, or a STAC item's
FILE_PROVENANCE = "tiledfusion_file_provenance"  # the tag PROVENANCE of the file that was opened

Image = xr.DataArray | xr.Dataset | np.ndarray | da.Array

_GEOREFERENCING = ("_CRS", "crs", "grid_mapping", "spec", "transform")  # attributes
_CHUNK = 1024  # pixels a side, for an image that comes without chunks


def provenance_of_all_dates(record_of_one_date: str) -> dict[str, Any]:
    """The part of a fusion's record that does not depend on the date."""
    record = json.loads(record_of_one_date)
    return {key: record[key] for key in record if key not in ("calibration", "halo", "tile")}


def _with_standard_dimensions(array: xr.DataArray, role: str) -> xr.DataArray:
    """Rename and order the dimensions as (band, y, x), and drop others of length 1."""
    spatial = spatial_dimensions(array)
    non_spatial = [name for name in array.dims if name not in spatial]
    longer_than_one = [name for name in non_spatial if array.sizes[name] != 1]
    if array.ndim < 2 or len(longer_than_one) > 1 or not array.size:
        raise InputError(
            f"The {role} has dimensions {dict(array.sizes)}: select one image, of y, x and at most "
            'one axis of bands. An axis of dates must be named "time".'
        )
    band_axis = longer_than_one or [name for name in non_spatial if name == "band"]
    array = array.squeeze([name for name in non_spatial if name not in band_axis])
    if band_axis and band_axis != ["band"]:
        array = array.drop_vars("band", errors="ignore")
    renames = zip([*spatial, *band_axis], ["y", "x", "band"], strict=False)
    array = array.rename({old: new for old, new in renames if old != new})
    if not band_axis:
        array = array.expand_dims("band")
    return array.transpose("band", "y", "x")


def _checked(image: xr.DataArray, role: str) -> tuple[xr.DataArray, bool]:
    """Lazy, as (band, y, x) and without stale labels; and whether its values were changed."""
    array = _with_standard_dimensions(image, role)
    check_size(array.shape, f"The {role}")
    if array.dtype.kind not in "uif":
        raise InputError(f"The {role} holds {array.dtype} values, not integers or floats.")
    return with_true_labels(array.copy(deep=False, data=_lazy(array)), nodata_of(array), role)


def _variables_as_bands(dataset: xr.Dataset, role: str) -> tuple[xr.DataArray, bool]:
    """Stack a Dataset's 2-D variables, or take its only 3-D one. Returns as `_checked` does."""
    checked = {
        str(name): _checked(variable, role)
        for name, variable in with_decoded_grid_mapping(dataset).data_vars.items()
        if variable.ndim >= 2
    }
    images = {name: image for name, (image, _) in checked.items()}
    is_changed = any(is_changed for _, is_changed in checked.values())
    if not images or (len(images) > 1 and any(len(image) > 1 for image in images.values())):
        raise InputError(f"The {role} is a Dataset, so it needs one 2-D variable a band.")
    first = next(iter(images.values()))
    if len(first) > 1:
        return first, is_changed
    arrays = [image.data for image in images.values()]
    nodata = [nodata_of(image) for image in images.values()]
    same_nodata = len(set(nodata)) == 1
    if not same_nodata:
        arrays = [with_nan(*pair) for pair in zip(arrays, nodata, strict=True)]
    bands = [replace(bands_of(image)[0], name=name) for name, image in images.items()]
    georeferencing = {key: first.attrs[key] for key in _GEOREFERENCING if key in first.attrs}
    stacked = xr.DataArray(
        da.concatenate(arrays).rechunk({0: -1}),
        {**spatial_coordinates(first), **band_coordinates(bands)},
        ("band", "y", "x"),
        attrs={**dataset.attrs, **georeferencing},
    )
    stacked.name = None  # not the dask key
    if first.rio.grid_mapping in dataset.variables:
        stacked.coords[first.rio.grid_mapping] = dataset.variables[first.rio.grid_mapping]
    if same_nodata and nodata[0] is not None:
        stacked.attrs["_FillValue"] = nodata[0]
    stacked.encoding = {**first.encoding, "grid_mapping": first.rio.grid_mapping}
    for key in (STORED_DTYPE, "dtype"):
        if any(key not in image.encoding for image in images.values()):
            stacked.encoding.pop(key, None)
    return stacked, is_changed


def spatial_coordinates(array: xr.DataArray) -> dict[Any, xr.Variable]:
    """The coordinates that are the same for all bands."""
    return {
        name: coordinate.variable
        for name, coordinate in array.coords.items()
        if "band" not in coordinate.dims
    }


def _lazy(array: xr.DataArray) -> da.Array:
    """A copy, which a later assignment to the user's array does not reach."""
    lazy = array if array.chunks else array.chunk({"band": -1, "y": _CHUNK, "x": _CHUNK})
    return lazy.data.copy()


def nodata_of(array: xr.DataArray) -> float | None:
    """The value that marks nodata. NaN always does, so it is None here."""
    values = [np.ravel(array.attrs[key])[0] for key in NODATA_LABELS if key in array.attrs]
    return next(
        (float(value) for value in values if value is not None and not math.isnan(value)), None
    )


def with_nan(data: da.Array, nodata: float | None) -> da.Array:
    """As float32, with NaN in place of `nodata`."""
    floats = data.astype(np.float32)
    return floats if nodata is None else da.where(data == nodata, np.float32("nan"), floats)


@dataclass(frozen=True)
class Raster:
    """One image of one date, with its grid and nodata value."""

    array: xr.DataArray  # (band, y, x), backed by dask
    grid: Grid
    nodata: float | None
    label: str  # for messages
    is_changed: bool = False  # its values are not those it was labelled for, so labels were dropped

    @classmethod
    def of(cls, image: Image, role: str, nodata: float | None = None) -> "Raster":
        """`role` names the image in messages. `nodata` replaces the value that it declares."""
        image = labelled(image, role)
        if (time := time_dimension(image)) is not None:
            raise InputError(
                f"The {role} has {image.sizes[time]} dates: select one image, as with "
                f".isel({time}=0)."
            )
        if isinstance(image, xr.Dataset):
            array, is_changed = _variables_as_bands(image, role)
        else:
            array, is_changed = _checked(image, role)
        array = with_standard_georeferencing(array, role)
        source = array.encoding.get("source")
        label = f"{role} ({source})" if source else role
        nodata = nodata_of(array) if nodata is None else nodata
        return cls(array, grid_of(array), nodata, label, is_changed)

    @property
    def data(self) -> da.Array:
        return self.array.data

    def window(self, window: Window) -> "Raster":
        return replace(self, array=self.array[:, *window.slices], grid=self.grid.window(window))

    def select(self, positions: Sequence[int]) -> "Raster":
        """Some of the bands, in one chunk."""
        array = self.array
        labels = array.coords.to_dataset().isel(band=list(positions), missing_dims="ignore")
        chosen = xr.DataArray(
            with_bands(array.data, positions), labels.coords, array.dims, attrs=array.attrs
        )
        chosen.name, chosen.encoding = array.name, array.encoding
        return replace(self, array=chosen)

    @property
    def files(self) -> list[str]:
        """The files that the pixels are read from, as far as the encoding knows."""
        source = self.array.encoding.get("source")
        return [*self.array.encoding.get(SOURCE_FILES, ()), *([str(source)] if source else [])]

    @property
    def is_known_complete(self) -> bool:
        """Whether this is a fusion of images that have no nodata, and has gained no gap since."""
        encoding = self.array.encoding
        was_complete = PROVENANCE in self.array.attrs and encoding.get(STORED_NODATA, 0) is None
        if not was_complete or WITNESS not in encoding:
            return False
        history = encoding[WITNESS].history_of(self.data, self.nodata)
        return not (history.is_masked or any(np.isnan(block).any() for block in history.blocks))

    @cached_property
    def stored_as(self) -> tuple[np.dtype, float | None]:
        """The type and nodata value of the file behind the array, where masking has hidden them."""
        encoding = self.array.encoding
        was_scaled = encoding.get("scale_factor", 1) != 1 or encoding.get("add_offset", 0) != 0
        hint = encoding.get(STORED_DTYPE, None if was_scaled else encoding.get("dtype"))
        if self.data.dtype.kind != "f" or hint is None:
            return self.data.dtype, self.nodata
        dtype, declared = np.dtype(hint), nodata_of(self.array)
        if (fill := encoding.get("_FillValue")) is not None and not np.isnan(fill):
            declared = float(fill) if declared is None else declared
        if dtype.kind not in "uif":
            return self.data.dtype, self.nodata
        if declared is None:
            return dtype, encoding.get(STORED_NODATA, self.nodata)
        return dtype if fits(declared, dtype) else self.data.dtype, declared


def provenance_in(text: Any) -> dict[str, Any]:
    """The record in an image's attribute PROVENANCE. Empty if there is none of ours."""
    try:
        record = json.loads(text)
    except (TypeError, ValueError):  # none, or another program's text under the same name
        return {}
    return record if isinstance(record, dict) else {}
