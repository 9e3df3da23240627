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

from tiledfusion.calibration.options import per_band
from tiledfusion.calibration.record import Calibration
from tiledfusion.errors import InputError
from tiledfusion.geometry.axes import Axes, Axis
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.taps import CUBIC_REACH, GAUSSIAN_REACH, Taps
from tiledfusion.geometry.window import Window
from tiledfusion.methods.tile import masked_mean
from tiledfusion.scene.excerpt import valid_pixels
from tiledfusion.scene.georeferencing import with_grid
from tiledfusion.scene.labelling.bands import BandInfo, band_coordinates, bands_of
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import Raster, with_nan
from tiledfusion.solvers import operators
from tiledfusion.solvers.operators import Separable

_CHUNK = 1024  # fine pixels

Filter = Callable[[Axes], Separable]


def _nearest(axes: Axes) -> Separable:
    def taps(axis: Axis) -> Taps:
        closest = np.floor(axis.ms_centres() + 0.5).astype(np.int64)
        return Taps(closest, np.ones((axis.ms_size, 1), np.float32), axis.pan_size)

    return Separable(*map(taps, axes))


@dataclass(frozen=True)
class _Vendor:
    """How the MS is sampled, and then resampled. Lengths are pan pixels at a ratio of 4."""

    pitch: float
    sigma: float
    resampling: Filter
    bands_share_phase: bool


_IDEAL_SIGMA = 1.7
_VENDORS = {
    "maxar": _Vendor(4.15, 1.5, operators.decimation, bands_share_phase=True),
    "pleiades": _Vendor(5.6, 2.7, operators.decimation, bands_share_phase=False),
    "nearest": _Vendor(4.15, 1.7, _nearest, bands_share_phase=True),
}
_EXTRA_DETECTORS = CUBIC_REACH + 1  # detectors past each edge, for the resampling to read


@dataclass(frozen=True)
class Pair:
    """A pan and an MS, and the image that a perfect fusion of them would give."""

    pan: xr.DataArray
    ms: xr.DataArray
    reference: xr.DataArray


def _labelled(data: da.Array, grid: Grid, bands: Sequence[BandInfo]) -> xr.DataArray:
    return with_grid(xr.DataArray(data, band_coordinates(bands), ("band", "y", "x")), grid)


def _reduce_block(block: NDArray, filters: Sequence[tuple[Filter, Axes]]) -> NDArray:
    """NaN where less than half of a filter falls on valid pixels."""
    bands = []
    for image, (make_filter, axes) in zip(block, filters, strict=True):
        valid, operator = valid_pixels(image, None), make_filter(axes)
        band = masked_mean(operator, np.nan_to_num(image), valid)
        if valid is not None:
            valid_share = operator(valid.astype(np.float32))
            band = np.where(valid_share > 0.5, band, np.nan)
        bands.append(band)
    return np.array(bands, np.float32)


def _reduced(data: da.Array, filters: Sequence[tuple[Filter, Axes]], reach: float) -> da.Array:
    """Each band of a float32 image, filtered and read on its own coarse axes."""

    def block(cells: Window) -> da.Array:
        """One chunk of the coarse image, from the span of fine pixels that its filters read."""
        spans = []
        for i, part in enumerate(cells):
            ends = [axes[i].ms_centres()[[part[0], part[-1]]] for _, axes in filters]
            first, last = math.floor(np.min(ends) - reach) - 1, math.ceil(np.max(ends) + reach) + 1
            size = data.shape[i + 1]
            # What lies past an edge is mirrored, and so must be read from as far inside it.
            first, last = min(first, 2 * size - 1 - last), max(last, -1 - first)
            spans.append(range(max(first, 0), min(last + 1, size)))
        block_filters: Any = [
            (make_filter, tuple(map(Axis.window, axes, spans, cells)))
            for make_filter, axes in filters
        ]
        pixels = data[:, *Window(spans[0], spans[1]).slices].rechunk(-1)
        return pixels.map_blocks(
            partial(_reduce_block, filters=block_filters),
            chunks=(len(data), *cells.shape),
            meta=data,
        )

    def chunks_along(axis: Axis) -> list[range]:
        step = math.ceil(_CHUNK / axis.ratio)
        return [range(axis.ms_size)[start : start + step] for start in range(0, axis.ms_size, step)]

    _, first_band_axes = filters[0]  # every band has the same size and ratio
    rows, columns = map(chunks_along, first_band_axes)
    return da.block([[block(Window(down, across)) for across in columns] for down in rows])


def _coarse_grid(grid: Grid, ratio: float, sigmas: NDArray) -> Grid:
    height, width = (int(size / ratio + 1e-9) if ratio > 1 else 0 for size in grid.shape)
    if not (min(height, width) >= 2 and sigmas.min() >= 0.1):
        raise InputError(
            f"Cannot reduce {grid.shape} pixels by {ratio:g} with a blur of {sigmas.min():g}: the "
            "ratio must be above 1 and leave 2 pixels, and the blur be 0.1 or more."
        )
    return grid.resampled((height, width), (0, 0), (ratio, ratio))


def _sampled(data: da.Array, axes: Sequence[Axis], sigmas: NDArray, shifts: NDArray) -> da.Array:
    """Each band blurred by its sigma, and read on the coarse axes moved by its shift."""
    rows, columns = axes
    filters = [
        (partial(operators.sampling, sigma=sigma), (rows.shifted(dy), columns.shifted(dx)))
        for sigma, (dy, dx) in zip(sigmas.tolist(), shifts.tolist(), strict=True)
    ]
    return _reduced(data, filters, GAUSSIAN_REACH * sigmas.max())


def _degraded(
    data: da.Array, grid: Grid, ratio: float, sigmas: NDArray, shifts: NDArray
) -> tuple[da.Array, Grid]:
    """The bands sampled on a grid `ratio` times coarser with the same corner, and that grid."""
    coarse = _coarse_grid(grid, ratio, sigmas)
    axes = list(map(Axis.sharing_corner, (ratio, ratio), grid.shape, coarse.shape))
    return _sampled(data, axes, sigmas, shifts), coarse


def _with_noise(data: da.Array, deviation: float, seed: int) -> da.Array:
    if not deviation:
        return data
    noise = da.random.default_rng(seed).standard_normal(data.shape, chunks=(-1, _CHUNK, _CHUNK))
    return (data.rechunk(noise.chunks) + deviation * noise).astype(np.float32)


def _delivered(
    vendor: _Vendor,
    data: da.Array,
    grid: Grid,
    ratio: float,
    sigmas: NDArray,
    shifts: NDArray,
    noise: float,
    seed: int,
) -> tuple[da.Array, Grid]:
    """The bands as detectors of another pitch and phase see them, resampled to the MS grid."""
    coarse, pitch = _coarse_grid(grid, ratio, sigmas), vendor.pitch * ratio / 4
    phases = np.random.default_rng(seed).uniform(0, pitch, (len(data), 2))
    if vendor.bands_share_phase:
        phases[:] = phases[0]
    detectors = [
        Axis(pitch, -_EXTRA_DETECTORS * pitch, size, math.ceil(size / pitch) + 2 * _EXTRA_DETECTORS)
        for size in grid.shape
    ]
    samples = _with_noise(_sampled(data, detectors, sigmas, phases + shifts), noise, 2 * seed + 1)

    def over_detectors(axis: Axis, phase: float, ms_size: int) -> Axis:
        origin = ((ratio - 1) / 2 - axis.origin - phase) / pitch
        return Axis(ratio / pitch, origin, axis.ms_size, ms_size)

    filters: Any = [
        (vendor.resampling, tuple(map(over_detectors, detectors, phase, coarse.shape)))
        for phase in phases.tolist()
    ]
    return _reduced(samples, filters, CUBIC_REACH), coarse


def simulate(
    reference: Raster,
    ratio: float = 4,
    weights: Sequence[float] | None = None,
    sigma: float | Sequence[float] | None = None,
    shift: Sequence = (0, 0),
    noise: float = 0,
    seed: int = 0,
    kind: str = "ideal",
) -> Pair:
    """The pan is the bands' weighted sum; each MS band is blurred and read at its own shift.

    An ideal MS is read on its own grid, as the fusion's model assumes. The other kinds are read on
    the detectors' grid and then resampled, so their aliasing does not match the pan's.
    """
    vendor = _VENDORS.get(kind)
    if vendor is None and kind != "ideal":
        raise InputError(f"There is no kind {kind!r}. Choose from ideal, {', '.join(_VENDORS)}.")
    if sigma is None:
        sigma = vendor.sigma * ratio / 4 if vendor else _IDEAL_SIGMA
    data, bands = with_nan(reference.data, reference.nodata), bands_of(reference.array)
    count = len(bands)
    mixing = per_band("weights", 1 / count if weights is None else weights, (), count, "numbers")
    sigmas = per_band("sigma", sigma, (), count, "a blur in pan pixels")
    shifts = per_band("shift", shift, (2,), count, "(dy, dx) in pan pixels")
    pan = (data * mixing.astype(np.float32)[:, None, None]).sum(axis=0, keepdims=True)
    if vendor:
        ms, coarse = _delivered(vendor, data, reference.grid, ratio, sigmas, shifts, noise, seed)
    else:
        ms, coarse = _degraded(data, reference.grid, ratio, sigmas, shifts)
        ms = _with_noise(ms, noise, 2 * seed + 1)
    return Pair(
        _labelled(_with_noise(pan, noise, 2 * seed), reference.grid, [BandInfo("pan")]),
        _labelled(ms, coarse, bands),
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
    whole_ratio, no_shifts = max(round(scene.ratio), 2), np.zeros((len(bands), 2))
    ms, coarse = _degraded(truth, grid, whole_ratio, sigmas, no_shifts)
    return Pair(
        _labelled(pan, grid, [BandInfo("pan")]),
        _labelled(ms, coarse, bands),
        _labelled(truth, grid, bands),
    )
