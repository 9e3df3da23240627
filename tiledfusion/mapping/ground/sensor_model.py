"""Chooses an image's sensor model, and leads from it to any frame of the ground."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiledfusion.errors import InputError
from tiledfusion.geometry.grid import Grid, matrix_of
from tiledfusion.geometry.sensor_model import ModelKind, SensorModel
from tiledfusion.mapping.ground.frames import Frame, degrees


@dataclass(frozen=True)
class Placement:
    """Pixels are (row or column, ...), with centres on integers; ground is (x or y, ...).

    Heights are metres above the WGS 84 ellipsoid, and matter to RPCs only.
    """

    grid: Grid
    model: ModelKind
    frame: Frame  # in which the model states the ground

    @classmethod
    def of(cls, grid: Grid, prefer_rpcs: bool = False) -> "Placement":
        """A map grid outdoes RPCs, unless `prefer_rpcs`."""
        if grid.transform is not None and grid.crs and not (prefer_rpcs and grid.rpcs):
            centre = matrix_of(grid.transform)[0] @ [grid.shape[1] / 2, grid.shape[0] / 2, 1]
            return cls(grid, "map", Frame.of(grid.crs, centre))
        if grid.rpcs:
            return cls(grid, "rpcs", degrees(grid.rpcs.long_off))
        if grid.gcps and grid.gcps.crs:
            if not grid.gcps.span_an_area:
                raise InputError("The image's GCPs cannot place it: it takes three, not in a line.")
            return cls(grid, "gcps", Frame.of(grid.gcps.crs, grid.gcps.points[0].x))
        raise InputError(
            f"The image has {grid.describe()}{' but no CRS' if grid.is_mapped or grid.gcps else ''}"
            ", so it cannot be put on a map. That takes RPCs, or a CRS with a map grid or GCPs."
        )

    @property
    def centre(self) -> NDArray:
        """The middle pixel, as one point."""
        return (np.reshape(self.grid.shape, (2, 1)) - 1) / 2

    def to_ground(self, pixels: NDArray, frame: Frame, heights: Any = 0.0) -> NDArray:
        ground = self._sensor.to_ground(np.reshape(pixels, (2, -1)) + 0.5, heights)
        return self.frame.to(frame, ground).reshape(np.shape(pixels))

    def to_pixels(self, points: NDArray, frame: Frame, heights: Any = 0.0) -> NDArray:
        ground = frame.to(self.frame, np.reshape(points, (2, -1)))
        return self._sensor.to_pixels(ground, heights).reshape(np.shape(points)) - 0.5

    @property
    def _sensor(self) -> SensorModel:
        return SensorModel(self.grid, self.model)
