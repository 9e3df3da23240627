"""A DataArray's coordinates to a `Grid`, and back.

rioxarray leaves rotated transforms, RPCs and GCPs unchanged when an array is sliced. Such arrays
get pixel-centre coordinates here, so that a slice still knows where it starts.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio
import rioxarray  # noqa: F401  (registers the .rio accessor)
import xarray as xr
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import RasterioIOError
from rasterio.rpc import RPC

from tiledfusion.errors import InputError
from tiledfusion.geometry.control_points import ControlPoint, ControlPoints
from tiledfusion.geometry.grid import Grid, is_rotated, matrix_of
from tiledfusion.scene.labelling.lasting import BAND_MODELS

_SLACK = 1e-3  # pixels
# Attributes of the grid mapping. rioxarray would write those under its own name with any slice.
_OUR_RPCS, _RIOXARRAY_RPCS = "tiledfusion_rpcs", "rpcs"


def with_grid(array: xr.DataArray, grid: Grid) -> xr.DataArray:
    """Georeference a (band, y, x) array."""
    transform = grid.stated_transform
    axes = Affine.identity() if transform is None or is_rotated(transform) else transform
    array = array.assign_coords(
        y=axes.f + axes.e * (np.arange(grid.shape[0]) + 0.5),
        x=axes.c + axes.a * (np.arange(grid.shape[1]) + 0.5),
    )
    array.rio.write_transform(transform or axes, inplace=True)
    if grid.crs:
        array.rio.write_crs(grid.crs, inplace=True)
    elif grid.gcps:
        array.rio.write_gcps(grid.gcps.to_rasterio(), grid.gcps.crs, inplace=True)
    return _with_rpcs(array, grid.rpcs)


def with_band_models(array: xr.DataArray, grids: Sequence[Grid]) -> xr.DataArray:
    """Give each band the RPCs and GCPs of its grid."""
    models = [
        {
            "rpcs": grid.rpcs and grid.rpcs.to_dict(),
            "gcps": grid.gcps and grid.gcps.points,
            "gcp_crs": grid.gcps and grid.gcps.crs and grid.gcps.crs.to_wkt(),
        }
        for grid in grids
    ]
    texts = np.array([json.dumps(model) for model in models], object)
    return array.assign_coords({BAND_MODELS: ("band", texts)})


def _with_band_model(grid: Grid, text: str) -> Grid:
    model = json.loads(text)
    gcps = None
    if model["gcps"]:
        crs = CRS.from_wkt(model["gcp_crs"]) if model["gcp_crs"] else None
        gcps = ControlPoints(tuple(ControlPoint(*point) for point in model["gcps"]), crs)
    return replace(grid, rpcs=model["rpcs"] and RPC(**model["rpcs"]), gcps=gcps)


def _with_rpcs(array: xr.DataArray, rpcs: RPC | None, key: str = _OUR_RPCS) -> xr.DataArray:
    if rpcs is None:
        return array
    attributes = {
        name: value
        for name, value in _mapping_attributes(array).items()
        if name not in (_OUR_RPCS, _RIOXARRAY_RPCS)
    }
    attributes[key] = json.dumps(rpcs.to_dict())
    return array.assign_coords({array.rio.grid_mapping: xr.Variable((), 0, attributes)})


def with_public_rpcs(array: xr.DataArray) -> xr.DataArray:
    """With the RPCs where rioxarray looks for them, for a whole image that is to be stored."""
    return _with_rpcs(array, _stored_rpcs(array), _RIOXARRAY_RPCS)


def keep_rpcs(source: xr.DataArray, result: xr.DataArray) -> xr.DataArray:
    """Give `result` the RPCs of `source`, whose coordinates it has."""
    return _with_rpcs(result, _stored_rpcs(source))


def _file_behind(array: xr.DataArray) -> Grid | None:
    """The shape, transform and CRS of the file that rioxarray opened, if the array recalls it."""
    source = array.encoding.get("source")
    if "rasterio_dtype" not in array.encoding or not source:
        return None
    try:
        with rasterio.open(source) as dataset:
            return Grid(dataset.shape, dataset.transform, dataset.crs)
    except RasterioIOError:
        return None


def with_sensor_model_placed(array: xr.DataArray, role: str) -> xr.DataArray:
    """Give back what rioxarray takes from a file with RPCs or GCPs: x and y, and its own CRS."""
    attributes = _mapping_attributes(array)
    has_rpcs = _RIOXARRAY_RPCS in attributes
    has_coordinates = {"x", "y"} <= array.coords.keys() or "xc" in array.coords
    if not has_rpcs and (has_coordinates or "gcps" not in attributes):
        return array
    file = _file_behind(array)
    if not has_coordinates and (has_rpcs if file is None else file.shape != array.shape[1:]):
        raise InputError(
            f"The {role} has RPCs or GCPs but no x and y coordinates, and "
            f"{'may have been' if file is None else 'was'} sliced, so its place is not known. "
            "Open the file with tiledfusion.open_scene, whose arrays keep their place."
        )
    rpcs = _stored_rpcs(array)
    if not has_rpcs or file is None or file.transform != _stored_transform(array):
        return _with_rpcs(array, rpcs)
    grid = replace(_stored_grid(array), crs=file.crs)
    bare = array.drop_vars(array.rio.grid_mapping)
    placed = with_grid(bare, grid)
    kept = {name: array[name].variable for name in ("x", "y") if name in array.coords}
    return placed.assign_coords(kept)


def _mapping_attributes(array: xr.DataArray) -> dict:
    mapping = array.coords.get(array.rio.grid_mapping)
    return {} if mapping is None else mapping.attrs


def _stored_transform(array: xr.DataArray) -> Affine | None:
    if text := _mapping_attributes(array).get("GeoTransform"):
        return Affine.from_gdal(*map(float, text.split()))
    terms = array.attrs.get("transform")
    return None if terms is None else Affine(*tuple(terms)[:6])


def _stored_rpcs(array: xr.DataArray) -> RPC | None:
    """The RPCs of the image that the array was first opened as."""
    attributes = _mapping_attributes(array)
    if terms := attributes.get(_RIOXARRAY_RPCS) or attributes.get(_OUR_RPCS):
        return RPC(**(json.loads(terms) if isinstance(terms, str) else terms))
    # rioxarray before 0.23 drops RPCs, but remembers the file.
    source = array.encoding.get("source")
    if "rasterio_dtype" in array.encoding and source and Path(source).is_file():
        with rasterio.open(source) as dataset:
            return dataset.rpcs
    return None


def _spacing(array: xr.DataArray, name: str, stored_step: float) -> tuple[float, float]:
    """The first pixel's outer edge and the pixel size, from one axis's coordinates."""
    values = array[name].to_numpy()
    centres = values.astype(np.float64)
    step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else stored_step
    rounding = 2 * np.spacing(np.abs(values).max())
    if not step or np.abs(np.diff(centres) - step).max(initial=0) > abs(step) * 0.01 + rounding:
        raise InputError(f"The {name} coordinates are not evenly spaced: use a plain slice.")
    if abs(step - stored_step) * len(centres) < abs(step) * _SLACK + rounding:
        step = stored_step
    return float(centres[0] - step / 2), float(step)


def _from_coordinates(array: xr.DataArray, stored: Affine) -> Affine:
    (top, height), (left, width) = _spacing(array, "y", stored.e), _spacing(array, "x", stored.a)
    return Affine(width, 0, left, 0, height, top)


def _first_pixel(array: xr.DataArray, stored: Affine) -> tuple[np.ndarray, np.ndarray] | None:
    """The array's corner and pixel size as (row, column), in pixels of the stored grid."""
    if "xc" in array.coords and "yc" in array.coords:
        centre = [array[name][0, 0].item() for name in ("xc", "yc")]
        return np.linalg.solve(matrix_of(stored), [*centre, 1])[1::-1] - 0.5, np.ones(2)
    if "x" not in array.coords or "y" not in array.coords:
        return None
    if is_rotated(stored):
        relative: np.ndarray = matrix_of(_from_coordinates(array, Affine.identity()))
    else:
        relative = np.linalg.solve(matrix_of(stored), matrix_of(_from_coordinates(array, stored)))
    return relative[1::-1, 2], relative.diagonal()[1::-1]


def _stored_grid(array: xr.DataArray) -> Grid:
    """The georeferencing of the image that the array was first opened as."""
    shape = (array.sizes["y"], array.sizes["x"])
    transform, crs = _stored_transform(array), array.rio.crs
    has_origin = transform is not None and not transform.is_identity
    gcps = None
    if "gcps" in _mapping_attributes(array) and not (has_origin and crs):
        # rioxarray gives the points' CRS as the array's.
        gcps, crs = ControlPoints.from_rasterio(array.rio.get_gcps(), crs), None
    if transform is not None and transform.is_identity and crs and crs.is_geographic:
        crs = None  # how GDAL reports a sensor-level DIMAP product
    return Grid(shape, transform, crs, _stored_rpcs(array), gcps, has_origin)


def _sliced(array: xr.DataArray, stored: Grid) -> Grid:
    """The part of the stored grid that the array's coordinates name."""
    transform = stored.transform or Affine.identity()
    first_pixel = _first_pixel(array, transform)
    if first_pixel is None:
        return replace(stored, crs=stored.crs if stored.transform else None).without_placeholders()
    corner, step = first_pixel
    # Whole offsets keep the stored numbers exact, which coordinates alone would not.
    whole_corner, whole_step = _snapped(corner), _snapped(step)
    if stored.transform is not None and np.all(np.abs(whole_step - step) * stored.shape <= _SLACK):
        corner, step = whole_corner, whole_step
    whole = replace(stored, transform=transform).without_placeholders()
    return whole.resampled(stored.shape, tuple(corner.tolist()), tuple(step.tolist()))


def _snapped(values: np.ndarray) -> np.ndarray:
    nearest = np.rint(values)
    return np.where(np.abs(values - nearest) < _SLACK, nearest, values)


def band_grids_of(array: xr.DataArray) -> list[Grid]:
    """A grid for each band, or one for all of them if they share their georeferencing."""
    stored = _stored_grid(array)
    if BAND_MODELS not in array.coords:
        return [_sliced(array, stored)]
    texts = np.broadcast_to(array[BAND_MODELS].to_numpy(), array.sizes.get("band", 1))
    return [_sliced(array, _with_band_model(stored, text)) for text in texts]


def grid_of(array: xr.DataArray) -> Grid:
    """The first band's grid."""
    return band_grids_of(array)[0]
