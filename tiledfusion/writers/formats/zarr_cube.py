"""A Zarr store with a time axis, written a date at a time."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from tiledfusion.redaction import redacted
from tiledfusion.scene.time_axis import TimeAxis
from tiledfusion.writers.formats.zarr_store import ZarrStore


@dataclass(frozen=True, eq=False)
class ZarrCube(ZarrStore):
    """The sink of one date. `begin` and `finish`, on any date's, act on the whole store."""

    axis: TimeAxis

    @property
    def _leading_index(self) -> tuple[int, ...]:
        return (self.level,)

    def space_needed(self, share_left: float) -> tuple[float, float]:
        return super().space_needed(share_left * self.axis.length)

    def _template(self) -> xr.DataArray:
        cube = super()._template().expand_dims({self.axis.dimension: self.axis.length})
        return cube.assign_coords(
            {name: _storable(variable) for name, variable in self.axis.coordinates.items()}
        )


def _storable(variable: xr.Variable) -> xr.Variable:
    """Without the encoding of another store. STAC's lists and missing values become text."""
    values = variable.to_numpy()
    if values.dtype.kind in "OU" and not hasattr(
        values.flat[0], "calendar"
    ):  # cftime's are encoded
        texts = ["" if value is None else redacted(str(value)) for value in values.flat]
        values = np.array(texts, str).reshape(values.shape)
    return xr.Variable(variable.dims, values, variable.attrs)
