"""Pairs with a known answer: made from a reference image, or by Wald's protocol."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tiledfusion import operators
from tiledfusion.calibration.options import per_band
from tiledfusion.calibration.record import Calibration
from tiledfusion.errors import InputError
from tiledfusion.excerpt import valid_pixels
from tiledfusion.geometry.axes import Axes, Axis, Window, as_slices, shape_of
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.taps import GAUSSIAN_REACH
from tiledfusion.labelled.bands import BandInfo, band_coordinates, bands_of
from tiledfusion.labelled.grids import with_grid
from tiledfusion.labelled.raster import Raster, with_nan
from tiledfusion.operators import Separable
from tiledfusion.scene import Scene
from tiledfusion.tile import masked_mean

_CHUNK = 1024  # fine pixels

Filter = Callable[[Axes], Separable]


@dataclass(frozen=True)
class Pair:
    pan: xr.DataArray
    ms: xr.DataArray
    reference: xr.DataArray


def _labelled(data: da.Array, grid: Grid, bands: Sequence[BandInfo]) -> xr.DataArray:
    return with_grid(xr.DataArray(data, band_coordinates(bands), ("band", "y", "x")), grid)


def _reduce_block(block: NDArray, filters: Sequence[tuple[Filter, Axes]]) -> NDArray:
    """NaN where less than half of a filter falls on valid pixels."""
    bands = []
    for image, (make, axes) in zip(block, filters, strict=True):
        valid, operator = valid_pixels(image, None), make(axes)
        band = masked_mean(operator, np.nan_to_num(image), valid)
        bands.append(
            band
            if valid is None
            else np.where(operator(valid.astype(np.float32)) > 0.5, band, np.nan)
        )
    return np.array(bands, np.float32)


def _reduced(data: da.Array, filters: Sequence[tuple[Filter, Axes]], reach: float) -> da.Array:
    """Each band of a float32 image, filtered and read on its own coarse axes."""

    def block(cells: Window) -> da.Array:
        spans = []
        for i, part in enumerate(cells):
            ends = [axes[i].ms_centres()[[part[0], part[-1]]] for _, axes in filters]
            first, last = math.floor(np.min(ends) - reach) - 1, math.ceil(np.max(ends) + reach) + 1
            spans.append(range(max(first, 0), min(last + 1, data.shape[i + 1])))
        local: Any = [(make, tuple(map(Axis.window, axes, spans, cells))) for make, axes in filters]
        pixels = data[:, *as_slices((spans[0], spans[1]))].rechunk(-1)
        return pixels.map_blocks(
            partial(_reduce_block, filters=local),
            chunks=(len(data), *shape_of(cells)),
            meta=data._meta,
        )

    rows, columns = (
        [range(axis.ms_size)[start : start + step] for start in range(0, axis.ms_size, step)]
        for axis in filters[0][1]
        for step in [math.ceil(_CHUNK / axis.ratio)]
    )
    return da.block([[block((down, across)) for across in columns] for down in rows])


def _degraded(
    data: da.Array, grid: Grid, ratio: float, sigmas: NDArray, shifts: NDArray
) -> tuple[da.Array, Grid]:
    height, width = (int(size / ratio + 1e-9) for size in grid.shape)
    if not (ratio > 1 and min(height, width) >= 2 and sigmas.min() >= 0.1):
        raise InputError(
            f"Cannot reduce {grid.shape} pixels by {ratio:g} with a blur of {sigmas.min():g}: the "
            "ratio must be above 1 and leave 2 pixels, and the blur be 0.1 or more."
        )
    rows, columns = map(Axis.sharing_corner, (ratio, ratio), grid.shape, (height, width))
    filters = [
        (partial(operators.sampling, sigma=sigma), (rows.shifted(dy), columns.shifted(dx)))
        for sigma, (dy, dx) in zip(sigmas.tolist(), shifts.tolist(), strict=True)
    ]
    coarse = grid.resampled((height, width), (0, 0), (ratio, ratio))
    return _reduced(data, filters, GAUSSIAN_REACH * sigmas.max()), coarse


def _with_noise(data: da.Array, deviation: float, seed: int) -> da.Array:
    if not deviation:
        return data
    noise = da.random.default_rng(seed).standard_normal(data.shape, chunks=(-1, _CHUNK, _CHUNK))
    return (data.rechunk(noise.chunks) + deviation * noise).astype(np.float32)


def simulate(
    reference: Raster,
    ratio: float = 4,
    weights: Sequence[float] | None = None,
    sigma: float | Sequence[float] = 1.7,
    shift: Sequence = (0, 0),
    noise: float = 0,
    seed: int = 0,
) -> Pair:
    """The pan is the bands' weighted sum; each MS band is blurred and read at its own shift."""
    data, bands = with_nan(reference.data, reference.nodata), bands_of(reference.array)
    count = len(bands)
    mixing = per_band("weights", 1 / count if weights is None else weights, (), count, "numbers")
    sigmas = per_band("sigma", sigma, (), count, "a blur in pan pixels")
    shifts = per_band("shift", shift, (2,), count, "(dy, dx) in pan pixels")
    pan = (data * mixing.astype(np.float32)[:, None, None]).sum(axis=0, keepdims=True)
    ms, coarse = _degraded(data, reference.grid, ratio, sigmas, shifts)
    return Pair(
        _labelled(_with_noise(pan, noise, 2 * seed), reference.grid, [BandInfo("pan")]),
        _labelled(_with_noise(ms, noise, 2 * seed + 1), coarse, bands),
        reference.array,
    )


def wald(scene: Scene, calibration: Calibration) -> Pair:
    """The same scene one ratio coarser, with the MS as its truth.

    Both images are reduced with the bands' measured blur. The usual bicubic reduction would leave
    the pan sharper than the truth, and so favour methods that add too little detail.
    """
    shift = np.mean([band.shift for band in calibration.bands], axis=0).tolist()
    scene = scene.window(scene.layout.covered, -scene.ratio / 2 - max(map(abs, shift)))
    rows, columns = map(Axis.shifted, scene.layout.axes, shift)
    top, left = (axis.origin - (axis.ratio - 1) / 2 for axis in scene.layout.axes)
    grid = scene.pan.grid.resampled(scene.ms.grid.shape, (top, left), (rows.ratio, columns.ratio))
    pan, truth = (with_nan(raster.data, raster.nodata) for raster in (scene.pan, scene.ms))
    sigmas, bands = np.array([band.sigma for band in calibration.bands]), bands_of(scene.ms.array)
    sampling = partial(operators.sampling, sigma=float(sigmas.mean()))
    pan = _reduced(pan, [(sampling, (rows, columns))], GAUSSIAN_REACH * sigmas.mean())
    ms, coarse = _degraded(
        truth, grid, max(round(scene.ratio), 2), sigmas, np.zeros((len(bands), 2))
    )
    return Pair(
        _labelled(pan, grid, [BandInfo("pan")]),
        _labelled(ms, coarse, bands),
        _labelled(truth, grid, bands),
    )
