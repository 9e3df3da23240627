"""Finds the same ground in the pan and in the bands, through their RPCs or GCPs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from rasterio import warp
from rasterio.crs import CRS
from rasterio.rpc import RPC

from tiledfusion.errors import InputError
from tiledfusion.geometry.axes import Axes
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.sensor_model import SensorModel

# Pixels. The ground is projected into the pan again, so an inexact inversion does no harm.
_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class Ties:
    """Positions as (row or column, node row, node column), with pixel centres on integers."""

    pan: NDArray
    ms: NDArray

    def misfit(self, axes: Axes) -> NDArray:
        """How far the axes put each point's MS position beyond its pan position, in pan pixels."""
        placed = [
            axis.ratio * along + axis.origin for axis, along in zip(axes, self.ms, strict=True)
        ]
        return np.array(placed) - self.pan


def shared_model(pan: Grid, bands: Sequence[Grid]) -> str | None:
    """What ties the images to one another, apart from transforms alone: "RPCs" or "GCPs"."""
    grids = [pan, *bands]
    if all(grid.rpcs for grid in grids):
        return "RPCs"
    has_gcps = [bool(grid.gcps and grid.gcps.span_an_area) for grid in grids]
    has_map = [bool(grid.is_mapped and grid.crs) for grid in grids]
    return "GCPs" if any(has_gcps) and np.logical_or(has_gcps, has_map).all() else None


def tie_points(pan: Grid, bands: Sequence[Grid], model: str, count: int) -> list[Ties]:
    """For each band, `count` × `count` points spread evenly over the pan."""
    spans = (np.linspace(0, size, count) for size in pan.shape)
    nodes = np.reshape(np.meshgrid(*spans, indexing="ij"), (2, -1))
    grids, height = [pan, *bands], 0.0
    if model == "RPCs":
        sensors = [SensorModel(grid, "rpcs", _TOLERANCE) for grid in grids]
        pan_rpcs, *band_rpcs = (grid.rpcs for grid in grids if grid.rpcs)
        height = ground_height(pan_rpcs, band_rpcs)
    else:
        sensors = [SensorModel(grid, "gcps" if grid.gcps else "map") for grid in grids]
    ground = sensors[0].to_ground(nodes + 0.5, height)
    if not np.isfinite(ground).all():
        raise InputError(
            f"The pan's {model} cannot be inverted over the image: are they of this image?"
        )
    positions = np.array([_pixels_at(each, ground, sensors[0].crs, height) for each in sensors])
    if not np.isfinite(positions).all():
        raise InputError(f"The {model} cannot be inverted over the image: are they of this image?")
    in_pan, *in_bands = (positions - 0.5).reshape(-1, 2, count, count)
    return [Ties(in_pan, in_band) for in_band in in_bands]


def ground_height(pan: RPC, bands: Sequence[RPC]) -> float:
    """The likelier of the models' middle heights, in metres.

    A model is fitted either round the scene's terrain, or over a stock range such as 0 ± 5000 m.
    """
    ms_height = float(np.median([band.height_off for band in bands]))
    ms_range = float(np.median([abs(band.height_scale) for band in bands]))
    pan_height, pan_range = pan.height_off, abs(pan.height_scale)
    apart = abs(pan_height - ms_height)
    if pan_range >= max(2 * ms_range, apart):
        return ms_height
    if ms_range >= max(2 * pan_range, apart):
        return pan_height
    return pan_height or ms_height


def _pixels_at(sensor: SensorModel, ground: NDArray, crs: CRS | None, height: float) -> NDArray:
    if sensor.crs and crs and sensor.crs != crs:
        ground = np.array(warp.transform(crs, sensor.crs, *ground))
    return sensor.to_pixels(ground, height)
