"""What the finishing must know of the image that it will get, before any pixel of it exists."""

from dataclasses import dataclass

import xarray as xr
from numpy.typing import DTypeLike

from tiledfusion.fusion.pansharpen import storage_for
from tiledfusion.geometry.grid import Grid
from tiledfusion.scene.data_types import Storage, storable
from tiledfusion.scene.labelling.acquisition import facts_of
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import Raster


@dataclass(frozen=True, eq=False)
class Unfinished:
    """A scene's fusion, or an image that needs none."""

    source: Scene | Raster

    @property
    def sharpest(self) -> Raster:
        """A raster on the image's grid: a scene's pan."""
        return self.source.pan if isinstance(self.source, Scene) else self.source

    @property
    def grid(self) -> Grid:
        return self.sharpest.grid

    @property
    def values(self) -> Raster:
        """A raster with the image's bands and range of values: a scene's MS."""
        return self.source.ms if isinstance(self.source, Scene) else self.source

    @property
    def bands(self) -> xr.DataArray:
        return self.values.array

    @property
    def ground_height(self) -> float:
        """The product's own, in metres above the ellipsoid, or else the middle of its RPCs."""
        rpcs, stated = self.grid.rpcs, facts_of(self.bands).height
        return stated if stated is not None else rpcs.height_off if rpcs else 0.0

    def storage(self, dtype: DTypeLike | None) -> Storage:
        """Of the image as it is, or in another type."""
        if isinstance(self.source, Scene):
            return storage_for(self.source, dtype)
        own_dtype, nodata = self.source.stored_as
        has_gaps = nodata is not None or self.source.data.dtype.kind == "f"
        return Storage.of(storable(own_dtype) if dtype is None else dtype, nodata, has_gaps)
