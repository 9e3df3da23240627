"""Resamples MS bands whose RPCs or GCPs put them on no regular grid over the pan."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tiledfusion.geometry.axes import OVERHANG
from tiledfusion.geometry.fields import Field
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.window import Window
from tiledfusion.kernels import planes
from tiledfusion.kernels.pixels import grow
from tiledfusion.kernels.sampling import warping
from tiledfusion.scene.float_nodata import could_be_data
from tiledfusion.scene.georeferencing import with_grid
from tiledfusion.scene.labelling.value_labels import STORED_DTYPE, STORED_NODATA
from tiledfusion.scene.raster import Raster

_CHUNK = 512  # MS pixels a side


def rectified(ms: Raster, grid: Grid, fields: Sequence[Field]) -> Raster:
    """The MS on `grid`, lazily. Each band's field leads from that grid to the band's pixels.

    The result is floating-point, and NaN where a band has no value.
    """
    bands = [
        _rectified_band(band, ms.nodata, grid.shape, field)
        for band, field in zip(ms.data, fields, strict=True)
    ]
    band_coordinates = {
        name: coordinate.variable
        for name, coordinate in ms.array.coords.items()
        if set(coordinate.dims) <= {"band"} and name != ms.array.rio.grid_mapping
    }
    data = da.stack(bands).rechunk({0: -1})
    array = xr.DataArray(data, band_coordinates, ms.array.dims, attrs=ms.array.attrs)
    array = with_grid(array.rename(ms.array.name), grid)
    dtype, nodata = ms.stored_as
    array.encoding = {
        **ms.array.encoding,
        **array.encoding,
        STORED_DTYPE: dtype.name,
        STORED_NODATA: nodata,
    }
    return replace(ms, array=array, grid=grid, nodata=None)


def _rectified_band(
    band: da.Array, nodata: float | None, shape: tuple[int, int], field: Field
) -> da.Array:
    row_spans, column_spans = (
        [range(start, min(start + _CHUNK, size)) for start in range(0, size, _CHUNK)]
        for size in shape
    )
    name = f"rectify-{dask.base.tokenize(band, nodata, shape, *vars(field).values())}"
    rows_of_chunks: list[list[da.Array]] = [[] for _ in row_spans]
    for (row, rows), columns in product(enumerate(row_spans), column_spans):
        window = Window(rows, columns)
        source = _source_window(field, window, band.shape)
        pixels = band[source.slices].rechunk(-1).to_delayed(optimize_graph=False).item()
        resample = partial(_resampled, field, window, source, band.shape, nodata)
        key = f"{name}-{rows.start}-{columns.start}"
        chunk = dask.delayed(resample)(pixels, dask_key_name=key)
        rows_of_chunks[row].append(da.from_delayed(chunk, window.shape, np.float32))
    return da.block(rows_of_chunks)


def _source_window(field: Field, window: Window, band_shape: tuple[int, int]) -> Window:
    """The band's pixels that the resampling of `window` reads; one at least."""
    margin = 2 * warping.LOBES
    spans = []
    for span, size in zip(field.image_of(window), band_shape, strict=True):
        start = min(max(span.start - margin, 0), size - 1)
        spans.append(range(start, min(max(span.stop + margin, start + 1), size)))
    return Window(*spans)


def _resampled(
    field: Field,
    window: Window,
    source: Window,
    band_shape: tuple[int, int],
    nodata: float | None,
    pixels: NDArray,
) -> NDArray:
    """`window` of the new grid, from the `pixels` that lie at `source` in the band."""
    positions = field.moved(*(np.array(span, float) for span in window))
    is_covered = np.ones(window.shape, bool)
    for along, span, size in zip(positions, source, band_shape, strict=True):
        is_covered &= np.abs(along - (size - 1) / 2) <= size / 2 + OVERHANG
        along[...] = np.clip(along - span.start, 0, len(span) - 1)

    valid = could_be_data(pixels) & (pixels != nodata)
    filled = planes.copy_of(np.where(valid, pixels, 0))
    if not valid.all():
        grow(filled, valid, 2 * warping.LOBES)  # so that nodata does not bleed into its neighbours
    bordered = planes.copy_of(np.pad(filled, warping.LOBES, "symmetric"))
    result = planes.empty(window.shape)
    warping.resample(bordered, np.ascontiguousarray(positions), warping.TAPS, result)
    nearest_rows, nearest_columns = np.rint(positions).astype(np.intp)
    return np.where(is_covered & valid[nearest_rows, nearest_columns], result, np.float32("nan"))
