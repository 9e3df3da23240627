"""Between an image's pixels and the ground: by its map grid, its RPCs or its GCPs."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.session import DummySession
from rasterio.transform import RPCTransformer

from tiledfusion.geometry.grid import Grid, matrix_of

ModelKind = Literal["map", "rpcs", "gcps"]


@dataclass(frozen=True)
class SensorModel:
    """Pixels are (row or column, point), from the outer corner; ground is (x or y, point).

    Heights are metres above the WGS 84 ellipsoid, and matter to RPCs only. Where RPCs give no
    answer, the result is NaN.
    """

    grid: Grid
    kind: ModelKind
    tolerance: float = 1e-3  # pixels, to which RPCs are inverted

    @property
    def crs(self) -> CRS | None:
        """In which the model states the ground."""
        if self.kind == "rpcs":
            return CRS.from_epsg(4326)
        return self.grid.gcps.crs if self.kind == "gcps" and self.grid.gcps else self.grid.crs

    def to_ground(self, pixels: NDArray, heights: Any = 0.0) -> NDArray:
        if self.kind == "rpcs":
            return self._through_rpcs("xy", pixels, heights, offset="ul")
        if self.kind == "gcps" and self.grid.gcps:
            return self.grid.gcps.to_ground(pixels)
        return self._matrix[:2, :2] @ pixels[::-1] + self._matrix[:2, 2:]

    def to_pixels(self, ground: NDArray, heights: Any = 0.0) -> NDArray:
        if self.kind == "rpcs":
            return self._through_rpcs("rowcol", ground, heights, op=np.positive)
        if self.kind == "gcps" and self.grid.gcps:
            return self.grid.gcps.to_pixels(ground)
        return (np.linalg.inv(self._matrix[:2, :2]) @ (ground - self._matrix[:2, 2:]))[::-1]

    @property
    def _matrix(self) -> NDArray:
        assert self.grid.transform is not None
        return matrix_of(self.grid.transform)

    def _through_rpcs(self, way: str, points: NDArray, heights: Any, **options: Any) -> NDArray:
        heights = np.broadcast_to(np.ravel(heights), points.shape[1]).astype(float)
        # With AWS keys set, rasterio would start boto3 for each transformer: 10 ms, against 0.3.
        with (
            rasterio.Env(session=DummySession()),
            RPCTransformer(self.grid.rpcs, rpc_pixel_error_threshold=self.tolerance) as transformer,
        ):
            result = np.reshape(getattr(transformer, way)(*points, heights, **options), (2, -1))
        return np.where(np.isfinite(result), result, np.nan)
