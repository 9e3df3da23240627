"""Other libraries' conventions, turned into rioxarray's: pixel centres, and a grid mapping."""

from typing import Any

import dask.array as da
import numpy as np
import rioxarray  # noqa: F401  (registers the .rio accessor)
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from tiledfusion.errors import InputError, notify
from tiledfusion.scene.georeferencing import with_sensor_model_placed

_SLACK = 1e-3  # pixels
_MOST_TRAILING_BANDS = 16
_CRS_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_CENTRES_ADVICE = 'Load it with stackstac.stack(..., xy_coords="center").'


def labelled(image: Any, role: str) -> xr.DataArray | xr.Dataset:
    """An xarray object as it is, or a plain array as an image without georeferencing."""
    if isinstance(image, xr.DataArray | xr.Dataset):
        return image
    if not isinstance(image, np.ndarray | da.Array):
        raise InputError(
            f"The {role} must be an xarray DataArray or Dataset, or a NumPy or dask array, not "
            f"{type(image).__name__}. tiledfusion.open_scene opens files."
        )
    if not 2 <= image.ndim <= 4:
        raise InputError(
            f"The {role} has shape {image.shape}. Give (y, x), (band, y, x) or (time, band, y, x)."
        )
    dimensions = ("time", "band", "y", "x")[-image.ndim :]
    if image.ndim == 3 and image.shape[2] <= _MOST_TRAILING_BANDS < min(image.shape[:2]):
        dimensions = ("y", "x", "band")  # as picture libraries order them
    array = xr.DataArray(image, dims=dimensions)  # a masked array's masked pixels become NaN
    array.name = None  # not the dask key
    return array


def with_decoded_grid_mapping(dataset: xr.Dataset) -> xr.Dataset:
    """Make coordinates of the variables that hold a CRS, as decode_coords="all" would."""
    return dataset.set_coords(
        [
            name
            for name, variable in dataset.data_vars.items()
            if variable.ndim == 0 and _CRS_KEYS & variable.attrs.keys()
        ]
    )


def with_standard_georeferencing(array: xr.DataArray, role: str) -> xr.DataArray:
    """A (band, y, x) array whose coordinates are pixel centres, with its CRS in a grid mapping."""
    is_stackstac = _is_from_stackstac(array)
    array = with_sensor_model_placed(_with_crs_in_grid_mapping(array, role), role)
    loaded_on = _transform_at_loading(array)
    if not {"x", "y"} <= array.coords.keys():
        if array.shape[1:] != getattr(array.attrs.get("spec"), "shape", array.shape[1:]):
            raise InputError(f"The {role} was sliced, and has no coordinates. {_CENTRES_ADVICE}")
    elif loaded_on is not None:
        if _names_corners(array, loaded_on, role, is_stackstac):
            array = _moved_to_centres(array, loaded_on)
    elif is_stackstac and "GeoTransform" not in _grid_mapping(array):
        array = _centred_without_transform(array, role)
    return _without_stackstac_labels(array, loaded_on) if is_stackstac else array


def _is_from_stackstac(array: xr.DataArray) -> bool:
    if hasattr(array.attrs.get("spec"), "transform"):
        return True
    # Operations that drop the attributes leave this coordinate.
    return "epsg" in array.coords and array["epsg"].ndim == 0 and not _grid_mapping(array)


def _grid_mapping(array: xr.DataArray) -> dict[Any, Any]:
    mapping = array.coords.get(array.rio.grid_mapping)
    return {} if mapping is None else mapping.attrs


def _with_grid_mapping(array: xr.DataArray, **attributes: str) -> xr.DataArray:
    mapping = xr.Variable((), 0, {**_grid_mapping(array), **attributes})
    return array.assign_coords({array.rio.grid_mapping: mapping})


def _crs_elsewhere(array: xr.DataArray) -> CRS | None:
    """From where rioxarray, odc-geo, GDAL's Zarr driver or stackstac leave a copy."""
    if array.rio.crs:
        return array.rio.crs
    if "x" in array.coords and "crs" in array["x"].attrs:
        return CRS.from_user_input(array["x"].attrs["crs"])
    if isinstance(gdal_crs := array.attrs.get("_CRS"), dict) and "wkt" in gdal_crs:
        return CRS.from_wkt(gdal_crs["wkt"])
    return CRS.from_epsg(int(array["epsg"])) if _is_from_stackstac(array) else None


def _with_crs_in_grid_mapping(array: xr.DataArray, role: str) -> xr.DataArray:
    if _CRS_KEYS & _grid_mapping(array).keys():
        return array
    for name, coordinate in array.coords.items():
        if coordinate.ndim == 0 and _CRS_KEYS & coordinate.attrs.keys():
            return array.assign_coords({array.rio.grid_mapping: array[name].variable})
    if crs := _crs_elsewhere(array):
        return _with_grid_mapping(array, crs_wkt=crs.to_wkt(), spatial_ref=crs.to_wkt())
    mapping_name = array.attrs.get("grid_mapping")
    if mapping_name and mapping_name not in array.coords:
        notify(
            f"The {role} has no CRS: it is in the variable {mapping_name!r}, which was left "
            'behind. Open the dataset with decode_coords="all".'
        )
    return array


def _transform_at_loading(array: xr.DataArray) -> Affine | None:
    """The unrotated grid that the attributes record. Slicing leaves it unchanged."""
    terms = getattr(array.attrs.get("spec"), "transform", None)
    if terms is None and "GeoTransform" not in _grid_mapping(array):
        terms = array.attrs.get("transform")
    if terms is None:
        return None
    transform = Affine(*tuple(terms)[:6])
    return None if transform.b or transform.d or transform.is_degenerate else transform


def _are_whole(values: Any) -> bool:
    return bool(np.all(np.abs(values - np.rint(values)) < _SLACK))


def _names_corners(array: xr.DataArray, grid: Affine, role: str, is_stackstac: bool) -> bool:
    """Whether the coordinates lie on the edges of `grid`'s pixels, and not between them."""
    axes = [(array["x"].to_numpy() - grid.c) / grid.a, (array["y"].to_numpy() - grid.f) / grid.e]
    is_on_edges = all(map(_are_whole, axes))
    if not any(_may_be_coarsened(positions, is_on_edges) for positions in axes):
        return is_on_edges
    if is_stackstac:
        notify(
            f"The {role} was coarsened, so its coordinates may be pixel corners or centres, and "
            f"are taken for centres. If they are not: {_CENTRES_ADVICE}"
        )
    return False


def _may_be_coarsened(positions: np.ndarray, is_on_edges: bool) -> bool:
    """The mean of an even number of centres is on an edge, and that of corners is between two."""
    stride = abs(positions[1] - positions[0]) if len(positions) > 1 else 1
    mean_position = stride / 2 if is_on_edges else (stride - 1) / 2
    return _are_whole(stride / 2) and _are_whole((positions - mean_position) / max(stride, 1))


def _moved_to_centres(array: xr.DataArray, grid: Affine) -> xr.DataArray:
    half_pixel = {"x": grid.a / 2, "y": grid.e / 2}
    centres = {
        name: (name, array[name].to_numpy() + offset, array[name].attrs)
        for name, offset in half_pixel.items()
    }
    return array.assign_coords(centres)


def _centred_without_transform(array: xr.DataArray, role: str) -> xr.DataArray:
    """stackstac's defaults put the corners on multiples of the pixel size."""
    x, y = array["x"].to_numpy(), array["y"].to_numpy()
    if min(len(x), len(y)) < 2:
        return array
    grid = Affine.scale(abs(x[1] - x[0]), -abs(y[1] - y[0]))
    names_corners = _are_whole(x / grid.a) and _are_whole(y / grid.e)
    notify(
        f"The {role} has lost stackstac's attributes, so its coordinates are taken for pixel "
        f"{'corners' if names_corners else 'centres'}. To be sure, keep the attributes "
        "(keep_attrs=True)."
    )
    return _moved_to_centres(array, grid) if names_corners else array


def _without_stackstac_labels(array: xr.DataArray, loaded_on: Affine | None) -> xr.DataArray:
    """Drop what the grid mapping now says better, and prose that would pass for band names."""
    array = array.drop_vars("description", errors="ignore")
    if loaded_on is not None and not _are_reprojected(array, loaded_on):
        array = _with_grid_mapping(array, GeoTransform=" ".join(map(str, loaded_on.to_gdal())))
    array.attrs = {
        key: value for key, value in array.attrs.items() if key not in ("spec", "transform", "crs")
    }
    return array


def _are_reprojected(array: xr.DataArray, loaded_on: Affine) -> bool:
    """Whether the coordinates have left the pixel centres of the grid they were loaded on."""
    return "x" in array.coords and not _are_whole(
        (array["x"].to_numpy() - loaded_on.c) / loaded_on.a - 0.5
    )
